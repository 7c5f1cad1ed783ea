"""Data that are passed are data: against closed forms, and against NumPyro's `Predictive`."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from scipy import stats
from support import LEAST_P, N, assert_moments, drawn, key

import jaxmc

RNG = np.random.default_rng(0)
X = RNG.normal(10, 2, 6)
SERIES = np.array([1.0, -1.0, 2.0, 4.0])
PHI = RNG.normal(0.7, 0.05, N)
SEEN = np.arange(6) % 3 > 0


def covariate(x, y=None, seen=None):
    b = numpyro.sample("b", dist.Normal())
    with numpyro.plate("row", len(x)):
        x = numpyro.sample("x", dist.Normal(10, 2), obs=x, obs_mask=seen)
        numpyro.sample("y", dist.Normal(b * x, 0.5), obs=y)


def test_an_observed_covariate_is_used_and_replicated_beside():
    result = drawn(covariate, X, 2 * X, b=2.0)
    found = result.predict(key(), np.array([15.0, np.nan]))
    assert_moments(found["y"], stats.norm([30, 20], np.sqrt([0.25, 16.25])), N)
    assert_moments(found["x"], stats.norm(10, 2), N)
    assert_moments(found["y"][:, 1] - 2 * found["x"][:, 1], stats.norm(0, 0.5), N)
    replicates = result.to_arviz(posterior_predictive=True).posterior_predictive["y"]
    assert_moments(replicates.values.reshape(N, -1), stats.norm(2 * X, 0.5), N)


def test_a_covariate_with_gaps():
    imputed = np.where(SEEN, 0, X)
    result = drawn(covariate, np.where(SEEN, X, 0), 2 * X, SEEN, b=2.0, x_unobserved=imputed)
    new = result.predict(key(), np.array([0.0, 15.0]), None, np.array([False, True]))
    assert_moments(new["y"], stats.norm([20, 30], np.sqrt([16.25, 0.25])), N)
    fitted = result.predict(key(), np.where(SEEN, X, 0), None, SEEN)
    assert_moments(fitted["y"], stats.norm(2 * X, 0.5), N)


def autoregression(y):
    phi = numpyro.sample("phi", dist.Normal())

    def step(last, reading):
        return numpyro.sample("y", dist.Normal(phi * last), obs=reading), None

    numpyro.deterministic("next", phi * scan(step, 0.0, y)[0])


def conditioned(y, future=0):
    phi = numpyro.sample("phi", dist.Normal())

    def step(last, _):
        return (numpyro.sample("y", dist.Normal(phi * last)),) * 2

    with handlers.condition(data={"y": y}):
        _, path = scan(step, 0.0, None, length=len(y) + future)
    if future:
        numpyro.deterministic("forecast", path[-future:])


def test_a_series_goes_on_from_its_data():
    result = drawn(autoregression, SERIES, phi=PHI)
    found = result.predict(key(), SERIES)
    np.testing.assert_allclose(found["next"], 4 * PHI, 1e-5)
    assert_moments(found["y"] - np.outer(PHI, [0, *SERIES[:-1]]), stats.norm(), N)
    path = result.predict(key(), np.append(SERIES, [np.nan] * 2))["y"]
    assert_moments(path[:, 4] - 4 * PHI, stats.norm(), N)
    assert_moments(path[:, 5] - PHI * path[:, 4], stats.norm(), N)


def test_a_scan_that_runs_beyond_its_condition():
    found = drawn(conditioned, SERIES, phi=PHI).predict(key(), SERIES, future=3)
    np.testing.assert_array_equal(found["y"][:, 4:], found["forecast"])
    before = np.column_stack([np.full(N, 4.0), found["forecast"][:, :-1]])
    assert_moments(found["forecast"] - PHI[:, None] * before, stats.norm(), N)
    with pytest.raises(ValueError, match="runs on beyond its data"):
        jaxmc.from_numpyro(conditioned, SERIES, 3)


def censored(is_censored, time=None):
    rate = numpyro.sample("phi", dist.Exponential())
    lifetimes = dist.Exponential(jnp.full(is_censored.shape, rate))
    numpyro.sample("y", dist.RightCensoredDistribution(lifetimes, is_censored), obs=time)


def hurdle(size, y=None):
    rate = numpyro.sample("phi", dist.Exponential())
    numpyro.sample("y", dist.HurdleGamma(0.3, 2.0, rate).expand([size]), obs=y)


def masked(x, kept, y=None):
    phi = numpyro.sample("phi", dist.Normal())
    with numpyro.plate("row", len(x)), handlers.mask(mask=kept):
        numpyro.sample("y", dist.Poisson(jnp.exp(phi * x / 5)), obs=y)


def given_x(x, y=None):
    def model():
        phi = numpyro.sample("phi", dist.Normal())
        x = numpyro.sample("x", dist.Normal(10, 2).expand([6]))
        numpyro.sample("y", dist.Normal(phi * x), obs=y)

    handlers.condition(model, {"x": x})()


def gaps(x, y=None, seen=None):
    phi = numpyro.sample("phi", dist.Normal())
    with numpyro.plate("row", len(x)):
        numpyro.sample("y", dist.Normal(phi * x), obs=y, obs_mask=seen)


ALIKE = {
    "condition": (given_x, (X, X), (X + 5,), "y"),
    "scan": (conditioned, (SERIES,), (SERIES, 3), "forecast"),
    "mask": (masked, (X, SEEN, np.ones(6, int)), (X + 1, ~SEEN), "y"),
    "obs_mask": (gaps, (X, X, SEEN), (X[:4] + 3,), "y"),
    "censoring": (censored, (SEEN, X), (SEEN[:4],), "y"),
    "a point mass": (hurdle, (6, X), (3,), "y"),
}


@pytest.mark.parametrize("name", ALIKE)
def test_the_distribution_is_that_of_numpyro_s_predictive(name):
    model, fitted, new, site = ALIKE[name]
    ours = drawn(model, *fitted, phi=PHI, y_unobserved=0.0).predict(key(), *new)[site]
    theirs = Predictive(model, {"phi": PHI})(key(1), *new)[site]
    assert ours.shape == theirs.shape and ours.dtype == theirs.dtype
    assert np.all(stats.ks_2samp(ours, theirs).pvalue > LEAST_P)
