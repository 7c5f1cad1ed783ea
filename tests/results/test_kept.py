"""Results that are kept: in netCDF, in a pickle of today, and in one of the first release."""

import importlib
import pickle
import sys
from pathlib import Path

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import N, Y, assert_close, assert_moments, conjugate, drawn, key, model, quietly

import jaxmc

pytestmark = pytest.mark.stacks
DATA = Path(__file__).parents[1] / "data"
POSTERIOR = stats.norm(1, 0.5)
PREDICTIVE = stats.norm(1, 1.25**0.5)


@pytest.mark.parametrize("sampler", [jaxmc.sir, jaxmc.importance, jaxmc.metropolis])
def test_a_file_becomes_a_result_again(sampler, tmp_path):
    result = sampler(key(), conjugate(), N)
    result.to_arviz().to_netcdf(tmp_path / "fit.nc")
    kept = jaxmc.from_arviz(tmp_path / "fit.nc", conjugate()).check()
    assert kept.method == result.method and 0.5 < kept.ess / result.ess <= 1
    ours, theirs = (each.expectation(lambda draw: draw["mu"]) for each in (kept, result))
    assert_close(ours.value, theirs.value, theirs.standard_error)
    assert 0.9 < ours.standard_error / theirs.standard_error < 1.3
    assert str(kept.log_evidence) == str(result.log_evidence)
    np.testing.assert_allclose(kept.to_arviz().posterior["mu"].mean(), ours.value, 1e-5)
    assert_moments(kept.predict(key(), Y)["y"], PREDICTIVE, kept.ess)
    known = stats.norm.logpdf(Y, (Y.sum() - Y) / 3, (4 / 3) ** 0.5)
    assert_close(jaxmc.leave_one_out(kept).pointwise, known, kept.ess**-0.5)
    assert jaxmc.sample(key(), conjugate(Y + 0.1), init=kept).attempts[0].startswith("a refit")


def test_a_file_keeps_its_verdict_and_a_part_of_it_claims_less():
    with quietly():
        short = jaxmc.metropolis(key(), conjugate(), 40)
    with pytest.warns(jaxmc.ReliabilityWarning, match="to_arviz: .* too slowly"):
        data = short.to_arviz()
    with pytest.warns(jaxmc.ReliabilityWarning, match="too slowly"):
        kept = jaxmc.from_arviz(data, conjugate())
    assert not kept.reliable and kept.problems == short.problems
    np.testing.assert_array_equal(kept.samples["mu"], short.samples["mu"])
    part = jaxmc.sir(key(), conjugate(), N).to_arviz().isel(draw=slice(100))
    assert jaxmc.from_arviz(part, conjugate()).ess <= 400


def test_a_file_is_refused_for_another_target():
    def varied(y, prior=1.0, name="mu", power=1):
        mu = numpyro.sample(name, dist.Normal(0, prior))
        numpyro.deterministic("derived", mu**power)
        numpyro.sample("y", dist.Normal(mu), obs=y)

    data = drawn(varied, Y, mu=POSTERIOR.rvs(N, 0)).to_arviz()
    for arguments, message in [
        ({"y": Y[[1, 0, 2]]}, "observes other values"),
        ({"y": Y, "prior": 1.1}, "differs from the lp"),
        ({"y": Y, "name": "nu"}, "no draws of the latent site 'nu'"),
        ({"y": Y, "power": 2}, "gives site 'derived' other values"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxmc.from_arviz(data, jaxmc.from_numpyro(varied, **arguments))
    with pytest.raises(ValueError, match="use jaxmc.from_mcmc"):  # noqa: RUF043
        jaxmc.from_arviz({"mu": np.zeros(3)}, conjugate())


def test_a_file_of_format_one_becomes_a_result():
    kept = jaxmc.from_arviz(DATA / "format_1.nc", conjugate())
    stored = az.from_netcdf(str(DATA / "format_1.nc")).posterior
    np.testing.assert_array_equal(kept.samples["mu"], stored["mu"].values.ravel())
    assert kept.reliable and kept.log_evidence.value == stored.attrs["log_evidence"]


MODULE = """
import jax.numpy as jnp, numpy as np, numpyro, numpyro.distributions as dist

def wave(x, y=None):
    phase = numpyro.sample("phase", dist.Normal())
    numpyro.sample("y", dist.Normal(jnp.sin(phase) + np.tanh(x), 0.5), obs=y)
"""


@pytest.mark.parametrize(
    "change", [("sin", "cos"), ("tanh", "exp"), ("0.5", "0.75"), ("def wave", "def other")]
)
def test_a_pickle_whose_model_has_changed(change, tmp_path, monkeypatch):
    def imported(text):
        (tmp_path / "waves.py").write_text(text)
        monkeypatch.delitem(sys.modules, "waves", raising=False)
        importlib.invalidate_caches()
        return importlib.import_module("waves")

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    wave = imported(MODULE).wave
    result = drawn(wave, Y, Y, phase=POSTERIOR.rvs(N, 0))
    stored = pickle.dumps(result)
    expected = result.predict(key(), Y)["y"]
    np.testing.assert_array_equal(pickle.loads(stored).predict(key(), Y)["y"], expected)

    imported(MODULE.replace(*change))
    loaded = pickle.loads(stored)
    assert str(loaded) == str(result) and loaded.summary().equals(result.summary())
    for use in (lambda: loaded.predict(key(), Y), lambda: jaxmc.leave_one_out(loaded)):
        with pytest.raises(ValueError, match="has changed since it was pickled"):
            use()
    with pytest.warns(UserWarning, match="lost its model"):
        mended = jaxmc.from_arviz(loaded.to_arviz(), jaxmc.from_numpyro(wave, Y, Y))
    np.testing.assert_array_equal(mended.predict(key(), Y)["y"], expected)


def test_a_pickle_of_another_python_runs_none_of_its_code(monkeypatch):
    result = jaxmc.sir(key(), jaxmc.from_numpyro(lambda y: model(y), Y), N)
    with monkeypatch.context() as patch:
        patch.setattr("importlib.util.MAGIC_NUMBER", b"else")
        stored = pickle.dumps(result)
    monkeypatch.delattr("cloudpickle.loads")
    loaded = pickle.loads(stored)
    assert str(loaded) == str(result)
    with pytest.raises(ValueError, match="another version of Python"):
        loaded.extend(key(), N)


def test_a_pickle_whose_classes_have_gone(monkeypatch):
    result = jaxmc.importance(key(), conjugate(), N)
    stored = pickle.dumps(result)
    monkeypatch.delattr("jaxmc.model.stored.Recipe")
    loaded = pickle.loads(stored)
    assert str(loaded) == str(result)
    with pytest.warns(UserWarning, match="lost its model"):
        data = loaded.to_arviz()
    assert_moments(jaxmc.from_arviz(data, conjugate()).samples["mu"], POSTERIOR, result.ess / 2)


def test_a_model_that_cannot_be_pickled_costs_no_draws():
    rows = (row for row in Y)

    def holding(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("held", dist.Normal(0, 3))), obs=y)
        return rows

    result = drawn(holding, Y, held=POSTERIOR.rvs(N, 0))
    with pytest.warns(UserWarning, match="cannot be pickled"):
        loaded = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(loaded.samples["held"], result.samples["held"])


def test_a_pickle_keeps_its_precision():
    with jax.enable_x64():
        wide = pickle.dumps(drawn(model, Y, mu=POSTERIOR.rvs(N, 0)))
    narrow = pickle.dumps(drawn(model, Y, mu=POSTERIOR.rvs(N, 0)))
    assert pickle.loads(wide).predict(key(), Y)["y"].dtype == np.float64
    with jax.enable_x64():
        assert pickle.loads(narrow).predict(key(), Y)["y"].dtype == np.float32


def test_pickles_of_the_first_release_keep_their_draws_and_verdicts():
    """The figures are those that the release gave for these results."""
    fits = pickle.loads((DATA / "results_format_1.pickle").read_bytes())
    sums = {"sir": 198.43636, "hmc": 411.29233, "short": 82.70604, "batch": 203.69153}
    for name, total in sums.items():
        assert float(fits[name].samples["mu"].sum()) == pytest.approx(total)
    assert float(fits["importance"].particles["mu"].sum()) == pytest.approx(196.30628)
    assert float(fits["nested"].samples["tau"].sum()) == pytest.approx(149.33586)
    assert float(fits["bare"].samples.sum()) == pytest.approx(-3.00515, abs=1e-4)
    for name, fit in fits.items():
        assert np.all(fit.reliable) == (name != "short") and "reliable" in str(fit).lower()
    assert "R-hat = 1.483" in fits["short"].problems[0]
    assert str(fits["sir"].log_evidence).startswith("-4.44")
    assert fits["scores"].mean.value["mu"].shape == (3,)
    assert fits["importance"].resample(key(), 100).summary().shape == (1, 7)
    with pytest.raises(ValueError, match="earlier jaxmc"):
        fits["sir"].predict(key(), Y)
    assert jaxmc.sample(key(), conjugate(), init=fits["sir"]).reliable
    with pytest.warns(UserWarning, match="lost its model"):
        mended = jaxmc.from_arviz(fits["hmc"].to_arviz(), conjugate())
    assert mended.predict(key(), Y)["y"].shape == (400, 3)
