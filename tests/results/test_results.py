"""Estimates, re-weighting, ArviZ output, pickling and plots."""

import dataclasses
import functools
import pickle
from pathlib import Path
from xml.etree import ElementTree

import arviz as az
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from scipy import stats
from support import (
    N,
    Y,
    assert_close,
    assert_evidence,
    assert_mean,
    conjugate,
    density_of,
    flat,
    key,
    model,
    says,
    whatever_comes,
)

import jaxmc
from jaxmc.analysis import influence
from jaxmc.diagnostics.verdicts import Problem, Verdict
from jaxmc.runtime.pytrees import take

SAMPLERS = [
    jaxmc.sir,
    jaxmc.importance,
    jaxmc.rejection,
    jaxmc.metropolis,
    jaxmc.smc,
    jaxmc.adaptive_rejection,
    jaxmc.inverse_transform,
]


@pytest.fixture(params=[jaxmc.sir, jaxmc.importance, jaxmc.metropolis])
def result(request):
    return request.param(key(), conjugate(), N)


def test_quantiles_and_running_estimates(result):
    value, error = result.quantile([0.05, 0.5])
    assert_close(value["mu"], stats.norm(1, 0.5).ppf([0.05, 0.5]), error["mu"])
    counts, running = result.running_expectation(lambda draw: draw["mu"])
    assert len(counts) == 100 and running.value[-1] == pytest.approx(
        float(result.expectation().value["mu"]), abs=1e-4
    )
    assert 1.3 < running.standard_error[24] / running.standard_error[-1] < 3
    with pytest.raises(ValueError, match="q must lie"):
        result.quantile(95)


def test_estimates_that_the_draws_cannot_support(result):
    def undefined(draw):
        return jnp.log(draw["mu"] - 0.5)

    for estimate in (result.expectation, functools.partial(result.quantile, 0.5)):
        with pytest.warns(jaxmc.ReliabilityWarning, match="NaN or infinite"):
            assert not estimate(undefined).reliable
    with pytest.warns(jaxmc.ReliabilityWarning, match="beyond this quantile"):
        assert not result.quantile(1 - 1e-6).reliable
    never = result.expectation(lambda draw: draw["mu"] > 40)
    assert never.value == 0 and stats.binom.pmf(
        0, int(result.ess), never.interval()[1]
    ) == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda fit: fit.expectation(lambda draw: np.exp(draw["mu"])), "must be written in JAX"),
        (lambda fit: fit.expectation(lambda draw: 0 < draw["mu"] < 1), "must be written in JAX"),
        (lambda fit: fit.expectation(lambda draw: None), "f must return"),
        (lambda fit: fit.quantile(jnp.exp, 0.5), "q must be a probability"),
        (lambda fit: fit.samples, "need their weights"),
        (lambda fit: fit.get_samples(), "Use samples"),
        (lambda fit: jaxmc.plots.envelope(fit.particles), "what a jaxmc sampler returned"),
        (lambda fit: jaxmc.reweight(fit.target, fit), "what a jaxmc sampler returned"),
        (lambda fit: jaxmc.model_probabilities(fit), "a list or a dict"),
        (lambda fit: jaxmc.weights.ess(fit), "array of numbers"),
        (
            lambda fit: jaxmc.metropolis_step(key(), {"mu": 0.0}, fit.target, None),
            "metropolis_init",
        ),
    ],
)
def test_mistakes_with_a_result(mistake, message):
    with pytest.raises((TypeError, ValueError, AttributeError), match=message):
        mistake(jaxmc.importance(key(), conjugate(), N))


def test_results_are_immutable_and_weighted_ones_have_no_samples():
    weighted = jaxmc.importance(key(), conjugate(), N)
    assert not hasattr(weighted, "samples") and np.exp(weighted.log_weights).sum() == pytest.approx(
        1, abs=1e-4
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        weighted.ess = 0
    assert weighted.resample(key(), 10 * N).ess < 1.1 * weighted.ess
    assert Predictive(model, weighted.resample(key(), N).samples)(key(), Y)["y"].shape == (N, 3)


def test_reweighting_to_new_data(result):
    y = np.array([1.0, 3.0, 1.0])
    changed = jaxmc.reweight(result, conjugate(y))
    estimate = changed.expectation()
    assert_close(estimate.value["mu"], 1.25, estimate.standard_error["mu"])
    assert changed.ess < result.ess * 1.1
    if result.log_evidence is not None:
        assert_evidence(changed, stats.multivariate_normal(np.zeros(3), 1 + np.eye(3)).logpdf(y))
    assert not whatever_comes(jaxmc.reweight, result, conjugate(Y + 4)).reliable


def test_reweighting_to_a_wider_support_or_other_sites():
    def boxed(high):
        numpyro.deterministic("share", numpyro.sample("mu", dist.Uniform(0, high)) / high)

    result = jaxmc.sir(key(), jaxmc.from_numpyro(boxed, 1.0), N)
    assert says(
        whatever_comes(jaxmc.reweight, result, jaxmc.from_numpyro(boxed, 1.2)), "no support"
    )
    share = jaxmc.reweight(result, jaxmc.from_numpyro(boxed, 0.5)).expectation(
        lambda draw: draw["share"]
    )
    assert_close(share.value, 0.5, share.standard_error)
    with pytest.raises(ValueError, match="same latent sites"):
        jaxmc.reweight(result, density_of(dist.Normal()))


def test_leave_one_out_matches_refits(result, monkeypatch):
    # Two blocks, the second padded.
    monkeypatch.setattr(influence, "BLOCK_NUMBERS", 2 * result._size())
    without, known = jaxmc.leave_one_out(result), stats.norm((Y.sum() - Y)[:, None] / 3, 3**-0.5)
    assert_close(without.mean.value["mu"], known.mean()[:, 0], without.mean.standard_error["mu"])
    assert_close(
        without.quantiles["mu"],
        known.ppf([0.05, 0.5, 0.95]),
        3 * without.mean.standard_error["mu"][:, None],
    )


def test_leave_one_out_marks_an_outlier():
    with pytest.warns(jaxmc.ReliabilityWarning, match="fails for observations"):
        without = jaxmc.leave_one_out(jaxmc.sir(key(), conjugate(np.array([2.0, 2.0, 12.0])), N))
    assert not without.reliable[2] and without.pareto_k[2] > 0.7
    assert "re-weighting failed" in jaxmc.plots.influence(without).get_legend_handles_labels()[1]


def test_comparisons_need_evidence_and_the_same_data():
    fit = jaxmc.sir(key(), conjugate(), N)
    improper = jaxmc.from_numpyro(lambda: numpyro.sample("y", dist.Normal(flat("mu")), obs=Y))
    with pytest.raises(ValueError, match="no evidence"):
        jaxmc.log_bayes_factor(fit, jaxmc.sir(key(), improper, N))
    with pytest.warns(UserWarning, match="observe different values"):
        jaxmc.log_bayes_factor(fit, jaxmc.sir(key(1), conjugate(np.log(Y)), N))
    value, error = jaxmc.model_probabilities(
        iter([fit, jaxmc.sir(key(1), conjugate(), N)]), prior_probabilities=[0.2, 0.8]
    )
    assert_close(value, [0.2, 0.8], error)


def groups_of(idata):
    return {
        name: idata[name]
        for name in (idata.children if hasattr(idata, "children") else idata.groups())
    }


@pytest.mark.slow
@pytest.mark.stacks
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_arviz_summary_plot_and_round_trip(sampler, scratch):
    result = sampler(key(), conjugate(), N)
    idata = result.to_arviz(coords={"row": list("abc")}, log_likelihood=True)
    summary = az.summary(idata).astype(float).loc["mu"]
    assert_mean([summary["mean"]], 1, 0.6, result.ess)
    assert summary["r_hat"] < 1.015 and 0.6 < summary["ess_bulk"] / idata.attrs["ess"] < 1.4
    az.plot_trace(idata)
    idata.to_netcdf("saved.nc")
    loaded = az.from_netcdf("saved.nc")
    assert groups_of(loaded).keys() == groups_of(idata).keys() and (
        "weighted_draws" in groups_of(loaded)
    ) == (sampler is jaxmc.importance)
    assert (
        loaded.posterior.attrs["method"] == sampler.__name__
        and loaded.posterior.attrs["reliable"] == 1
    )
    mu = loaded.posterior["mu"].values
    np.testing.assert_array_equal(mu, idata.posterior["mu"])
    np.testing.assert_allclose(
        loaded.log_likelihood["y"].sel(row="b"), stats.norm.logpdf(2, mu), atol=1e-5
    )
    np.testing.assert_allclose(
        loaded.sample_stats["lp"], stats.norm.logpdf([0, *Y], mu[..., None]).sum(-1), atol=1e-4
    )
    np.testing.assert_array_equal(loaded.observed_data["y"], Y)


def test_arviz_sees_the_duplicates_of_resampling():
    result = jaxmc.importance(key(), conjugate(), N).resample(key(), 10 * N)
    idata = result.to_arviz()
    assert (
        float(az.ess(idata)["mu"]) < 1.25 * result.ess
        and "ancestor" in idata.posterior.attrs["note"]
    )


def test_predictive_groups_and_loo(scratch):
    idata = jaxmc.sir(key(), conjugate(), N).to_arviz(
        log_likelihood=True, prior=True, posterior_predictive=True
    )
    assert_mean(idata.prior_predictive["y"].values[0] ** 2, 2, 8**0.5, N)
    assert_mean(
        (idata.posterior_predictive["y"].values.reshape(N, 3) - 1) ** 2, 1.25, 1.25 * 2**0.5, N / 2
    )
    loo = az.loo(idata)
    known = stats.norm.logpdf(Y, (Y.sum() - Y) / 3, (4 / 3) ** 0.5).sum()
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(known, abs=0.06)
    if hasattr(az, "plot_ppc_dist"):
        az.plot_ppc_dist(idata)
    else:
        az.plot_ppc(idata, num_pp_samples=50)


def test_awkward_names_survive_and_bad_labels_are_refused(scratch):
    def named():
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.handlers.scope(prefix="block"):
            numpyro.deterministic("mu", mu)
        for name in ("draw", "group"):
            numpyro.deterministic(name, mu + jnp.arange(2) > 0)

    result = jaxmc.sir(key(), jaxmc.from_numpyro(named), N)
    result.to_arviz(dims={"group": ["group"]}, coords={"group": ["a", "b"]}).to_netcdf("saved.nc")
    posterior = az.from_netcdf("saved.nc").posterior
    assert set(posterior.data_vars) == {"mu", "block.mu", "draw_", "group"} and posterior[
        "group_dim"
    ].values.tolist() == ["a", "b"]
    for options, message in [
        ({"dims": {"nu": ["a"]}}, "dims names 'nu'"),
        ({"dims": {"mu": ["a"]}}, "at most 0 names"),
        ({"dims": {"group": ["g"]}, "coords": {"g": [1]}}, "has 1 labels"),
        ({"log_likelihood": True}, "observed sites"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.to_arviz(**options)


def test_a_file_of_format_one_opens_whole():
    idata = az.from_netcdf(str(Path(__file__).parents[1] / "data" / "format_1.nc"))
    assert groups_of(idata).keys() == {
        *("posterior", "sample_stats", "observed_data", "log_likelihood", "posterior_predictive"),
        *("prior", "prior_predictive", "weighted_draws", "weighted_stats"),
    }
    assert idata.posterior.attrs["jaxmc_format"] == 1 and idata.posterior["mu"].shape == (4, 50)
    np.testing.assert_array_equal(idata.observed_data["y"], Y)
    today = jaxmc.importance(key(), conjugate(), N).to_arviz(
        log_likelihood=True, prior=True, posterior_predictive=True
    )
    for name, stored in groups_of(idata).items():
        assert stored.attrs.keys() <= today[name].attrs.keys()
        assert all(
            today[name][variable].dims == stored[variable].dims for variable in stored.data_vars
        )


def test_results_pickle_with_their_model():
    result = jaxmc.sir(key(), jaxmc.from_numpyro(lambda y: model(y), Y), N)
    loaded = pickle.loads(pickle.dumps(result))
    assert str(loaded) == str(result)
    assert loaded.target.log_density({"mu": 0.0}) == result.target.log_density({"mu": 0.0})


def test_plots_draw_on_the_axes_that_they_are_given(scratch):
    weighted, wide = jaxmc.importance(key(), conjugate(), N), dist.Normal(1.0, 0.8)
    _, (first, second, third) = plt.subplots(3)
    assert jaxmc.plots.weights(weighted, ax=first) is first
    assert first.lines[0].get_ydata()[0] == pytest.approx(
        np.exp(weighted.log_ratios.max() - weighted.log_evidence.value), rel=1e-3
    )
    assert jaxmc.plots.running_expectation(weighted, ax=second).lines[0].get_xdata()[-1] == N
    target, envelope = jaxmc.plots.envelope(
        jaxmc.rejection(key(), conjugate(), N, proposal=wide), wide, ax=third
    ).lines
    assert np.all(envelope.get_ydata() >= target.get_ydata()) and envelope.get_ydata().max() < 1.01


def test_a_notebook_shows_the_printed_figures_as_a_table():
    result = jaxmc.sir(key(), conjugate(), N)
    page = ElementTree.fromstring(f"<body>{result._repr_html_()}</body>")
    cells = [cell.text for cell in page.findall("table/tbody/tr/td")]
    assert cells == str(result).splitlines()[2].split() and page[-1].text == "reliable"


def test_a_verdict_holds_every_problem_under_jit_and_vmap():
    def verdict(number):
        return Verdict.of({problem: number == n for n, problem in enumerate(Problem)})

    batch = jax.jit(jax.vmap(verdict))(np.arange(len(Problem) + 1))
    assert [take(batch, n).problems for n in range(len(Problem) + 1)] == [*Problem, Problem(0)]
    assert batch.reliable.tolist() == [False] * len(Problem) + [True]


@pytest.mark.parametrize(
    ("estimate", "text"),
    [
        ((1.23456, 0.0123), "1.235 ± 0.012"),
        ((-31312.4, 280.0, False), "-31312 ± 280 (not reliable)"),
        ((2.87e-7, 4.1e-9), "2.870e-07 ± 4.1e-09"),
        ((0.5, np.inf), "0.5 ± inf"),
        (({"a": np.arange(2.0)}, {"a": np.full(2, 0.5)}), "{'a': [0.00 ± 0.50, 1.00 ± 0.50]}"),
    ],
)
def test_an_estimate_prints_with_its_error(estimate, text):
    assert str(jaxmc.Estimate(*estimate)) == text
