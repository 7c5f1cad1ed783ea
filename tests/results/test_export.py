"""Masks, labels and the log prior in ArviZ's output."""

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats
from support import N, conjugate, drawn, key, whatever_comes

import jaxmc

pytestmark = pytest.mark.stacks
ROWS = np.random.default_rng(0).normal(size=12)
KEPT = np.arange(12) % 4 > 0


def masked(y, kept):
    mu = numpyro.sample("mu", dist.Normal())
    with numpyro.plate_stack("row", y.shape), numpyro.handlers.mask(mask=kept):
        numpyro.sample("y", dist.Normal(mu), obs=y)


def fit(y, kept):
    return jaxmc.sir(key(), jaxmc.from_numpyro(masked, y, kept), N)


@pytest.mark.parametrize("shape", [(12,), (3, 4)])
def test_masked_rows_are_no_observations(shape, tmp_path):
    y, kept = np.where(KEPT, ROWS, np.nan).reshape(shape), KEPT.reshape(shape)
    idata = fit(y, kept).to_arviz(log_likelihood=True)
    terms = idata.log_likelihood["y"]
    np.testing.assert_array_equal(terms[terms.dims[-1]], np.flatnonzero(KEPT))
    known = stats.norm(idata.posterior["mu"].values[..., None]).logpdf(ROWS[KEPT])
    np.testing.assert_allclose(terms, known, 1e-5)
    assert az.loo(idata).n_data_points == 9
    idata.to_netcdf(tmp_path / "fit.nc")


def test_missing_rows_are_no_observations():
    def gaps(y):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("row", 12):
            numpyro.sample("y", dist.Normal(mu), obs=y, obs_mask=KEPT)
            numpyro.sample("other", dist.Normal(mu), obs=y)

    result = jaxmc.sir(key(), jaxmc.from_numpyro(gaps, ROWS), N)
    terms = result.to_arviz(log_likelihood=True).log_likelihood
    assert (terms["y_observed"].shape[-1], terms["other"].shape[-1]) == (9, 12)
    assert not any(np.isnan(each).any() for each in terms.data_vars.values())


@pytest.mark.filterwarnings("error:The models observe")
def test_masks_count_when_data_are_compared():
    jaxmc.log_bayes_factor(fit(ROWS, KEPT), fit(np.where(KEPT, ROWS, 7), KEPT))
    for y in (ROWS, np.ones(12)):
        with pytest.warns(UserWarning, match="same masks"):
            jaxmc.log_bayes_factor(fit(y, KEPT), fit(y, np.roll(KEPT, 1)))


def test_event_dimensions_have_their_names():
    def league():
        numpyro.sample("skill", dist.ZeroSumNormal(1.0, (3,)), infer={"event_dims": ["team"]})

    result = jaxmc.sir(key(), jaxmc.from_numpyro(league), N)
    skill = result.to_arviz(coords={"team": list("abc")}).posterior["skill"]
    assert skill.dims == ("chain", "draw", "team") and list(skill.team) == list("abc")


DAYS = pd.date_range("2020-01-01", periods=3)


@pytest.mark.parametrize(
    ("labels", "first"),
    [
        (dict.fromkeys("abc").keys(), "a"),
        (pd.Categorical(list("cab")), "c"),
        (pd.MultiIndex.from_arrays([list("aab"), [1, 2, 1]]), "a, 1"),
        (DAYS.to_period("D"), "2020-01-01"),
        (DAYS, np.datetime64("2020-01-01")),
        (DAYS.tz_localize("Etc/GMT-2"), np.datetime64("2019-12-31T22")),
    ],
    ids=["keys", "categories", "levels", "periods", "dates", "zone"],
)
def test_labels_of_any_kind_are_saved(labels, first, tmp_path):
    idata = jaxmc.sir(key(), conjugate(), N).to_arviz(coords={"row": labels})
    idata.to_netcdf(tmp_path / "fit.nc")
    assert az.from_netcdf(tmp_path / "fit.nc").observed_data["row"].values[0] == first


def test_labels_for_no_dimension_are_warned_of():
    with pytest.warns(UserWarning, match=r"coords\['rows'\] matches none"):
        jaxmc.sir(key(), conjugate(), N).to_arviz(coords={"rows": list("abc")})


def test_the_log_prior_serves_power_scaling():
    idata = jaxmc.sir(key(), conjugate(), N).to_arviz(log_prior=True, log_likelihood=True)
    np.testing.assert_allclose(
        idata.log_prior["mu"], stats.norm.logpdf(idata.posterior["mu"]), 1e-5
    )
    if az.__version__.startswith("0."):
        sensitivity = az.psens(idata, component="prior")
    else:
        sensitivity = az.psense(idata, group="prior")
    assert 0.05 < sensitivity["mu"] < 0.3  # the prior is a quarter of the information


@pytest.mark.parametrize("is_centred", [True, False])
def test_the_effects_of_groups_are_no_prior_to_scale(is_centred):
    def groups(y):
        beta = numpyro.sample("beta", dist.Normal().expand([2]))
        tau = numpyro.sample("tau", dist.HalfNormal(5))
        with numpyro.plate("group", len(y)):
            effect = numpyro.sample("effect", dist.Normal(0, tau if is_centred else 1))
            effect = effect if is_centred else tau * effect
            numpyro.sample("y", dist.Normal(effect + np.ones((12, 2)) @ beta), obs=y)

    idata = drawn(groups, ROWS, size=8, beta=0.0, tau=1.0, effect=ROWS).to_arviz(log_prior=True)
    assert set(idata.log_prior.data_vars) == {"beta", "tau"}
    np.testing.assert_allclose(
        idata.log_prior_effects["effect"][0, 0], stats.norm.logpdf(ROWS), 1e-5
    )


def by_rows(mu, y):
    with numpyro.plate("row", 12):
        numpyro.sample("y", dist.Poisson(mu), obs=y, obs_mask=KEPT)


def by_steps(mu, y):
    def step(_, row):
        return None, numpyro.sample("y", dist.Poisson(mu), obs=row[0], obs_mask=row[1])

    scan(step, None, (y, KEPT))


def as_one_event(mu, y):
    numpyro.sample("y_observed", dist.Poisson(mu).expand([12]).mask(KEPT).to_event(1), obs=y)


@pytest.mark.parametrize("observe", [by_rows, by_steps, as_one_event])
def test_no_placeholder_passes_for_data(observe):
    def counts(y):
        observe(numpyro.sample("mu", dist.Exponential()), y)

    result = drawn(counts, np.where(KEPT, 3, 0), size=8, mu=2.0, y_unobserved=1)
    idata = result.to_arviz(log_likelihood=True)
    np.testing.assert_array_equal(idata.observed_data["y_observed"], np.where(KEPT, 3, np.nan))
    terms = idata.log_likelihood["y_observed"].values[0, 0]
    assert terms.all() and terms.sum() == pytest.approx(9 * stats.poisson.logpmf(3, 2))


def test_resampled_draws_have_no_r_hat_and_warn_when_exported():
    def two_peaks(x):
        return jnp.logaddexp(-((x - 8) ** 2) / 2, -((x + 8) ** 2) / 2)

    target = jaxmc.from_log_density(two_peaks, 0.0)
    half = whatever_comes(jaxmc.sir, key(), target, N, proposal=dist.Normal(8.0, 1.2))
    assert "r_hat" not in str(half) and half.summary()["r_hat"].isna().all()
    with pytest.warns(jaxmc.ReliabilityWarning, match="to_arviz: .* of the target lies"):
        half.to_arviz()
