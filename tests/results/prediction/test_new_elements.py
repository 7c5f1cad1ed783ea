"""A new element comes from its conditional, or the call is refused."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.distributions.transforms import AffineTransform, RecursiveLinearTransform
from scipy import stats
from support import N, assert_fits, assert_moments, drawn, key

import jaxmc

PATH = np.array([1.0, 3.0, 2.0, 4.0])


def recursion(noise, length):
    innovations = noise.expand([length, 1]).to_event(2)
    return dist.TransformedDistribution(innovations, RecursiveLinearTransform(np.array([[0.5]])))


def scanned(length):
    def step(level, _):
        return (numpyro.sample("x", dist.Normal(0.5 * level)),) * 2

    return scan(step, 0.0, None, length=length)[1]


# From the number of steps to the prior, and then the distribution of the step after PATH.
SERIES = {
    "walk": (lambda n: dist.GaussianRandomWalk(2.0, n), stats.norm(4, 2)),
    "shifted walk": (
        lambda n: dist.TransformedDistribution(
            dist.GaussianRandomWalk(1.0, n), AffineTransform(5.0, 3.0)
        ),
        stats.norm(4, 3),
    ),
    "autoregression": (lambda n: recursion(dist.Normal(), n), stats.norm(2)),
    "heavy tails": (lambda n: recursion(dist.StudentT(3.0), n), stats.t(3, 2)),
    "state space": (
        lambda n: dist.GaussianStateSpace(n, np.array([[0.5]]), np.array([[4.0]])),
        stats.norm(2, 2),
    ),
    "scan": (None, stats.norm(2)),
}


@pytest.mark.parametrize("name", SERIES)
def test_one_more_step(name):
    prior, known = SERIES[name]

    def series(length, y=None):
        x = scanned(length) if prior is None else numpyro.sample("x", prior(length))
        numpyro.sample("y", dist.Normal(numpyro.deterministic("level", x.ravel())), obs=y)

    shape = (4,) if prior is None else prior(4).shape()
    level = drawn(series, 4, PATH, x=PATH.reshape(shape)).predict(key(), 5)["level"]
    np.testing.assert_array_equal(level[:, :4], np.broadcast_to(PATH, (N, 4)))
    assert_fits(level[:, 4], known)


def by_factor(x):
    numpyro.factor("smooth", dist.Normal(0, 0.3).log_prob(jnp.diff(x)))


def by_value(x):
    numpyro.sample("smooth", dist.Normal(0, 0.3), obs=jnp.diff(x))


def by_zeros(x):
    numpyro.sample("smooth", dist.Normal(jnp.diff(x), 0.3), obs=np.zeros(len(x) - 1))


def smoothed(smooth, length, y=None, seen=True):
    x = numpyro.sample("x", dist.Normal(0, 10).expand([length]))
    smooth(x)
    numpyro.sample("y", dist.Normal(x, 0.2).mask(seen), obs=y)


@pytest.mark.parametrize("smooth", [by_factor, by_value, by_zeros])
def test_a_prior_that_is_written_elsewhere_is_not_ignored(smooth):
    y = np.linspace(0, 5, 20)
    result = drawn(smoothed, smooth, 20, y, x=y)
    assert_moments(result.predict(key(), smooth, 20)["y"], stats.norm(y, 0.2), N)
    with pytest.raises(ValueError, match=r"site 'smooth' bears.*outcomes masked"):
        result.predict(key(), smooth, 21)


@pytest.mark.slow
def test_the_remedy_of_masked_outcomes_gives_the_conditional():
    y, seen = np.append(np.linspace(0, 5, 20), 0), np.arange(21) < 20
    steps = np.diff(np.eye(21), axis=0)
    covariance = np.linalg.inv(np.eye(21) / 100 + steps.T @ steps / 0.09 + np.diag(seen / 0.04))
    known = stats.norm(covariance[20] @ y / 0.04, covariance[20, 20] ** 0.5)
    result = jaxmc.sample(key(), jaxmc.from_numpyro(smoothed, by_factor, 21, y, seen))
    assert_moments(result.samples["x"][:, 20], known, result.ess)


def test_a_covariate_that_was_imputed_with_no_prior():
    def imputed(x, y=None):
        gaps = np.flatnonzero(np.isnan(x))
        filled = numpyro.sample("filled", dist.Normal().expand([len(gaps)]).mask(False))
        x = jnp.asarray(x).at[gaps].set(filled)
        numpyro.sample("x", dist.Normal(10, 2), obs=x)
        numpyro.sample("y", dist.Normal(2 * x, 0.5), obs=y)

    x = np.array([9.0, np.nan, 12.0, 8.0])
    result = drawn(imputed, x, np.full(4, 20.0), filled=11.0)
    assert_moments(result.predict(key(), x)["y"], stats.norm([18, 22, 24, 16], 0.5), N)
    assert_moments(result.predict(key(), np.array([15.0]))["y"], stats.norm(30, 0.5), N)
    with pytest.raises(ValueError, match=r"mask removes its prior.*obs_mask"):
        result.predict(key(), np.array([np.nan]))


def test_a_fitted_child_of_a_new_element():
    def nested(school, y=None):
        level = numpyro.sample("level", dist.Normal().expand([2]))
        effect = numpyro.sample("effect", dist.Normal(level[np.array([0, 0, 1])]))
        numpyro.sample("y", dist.Normal(effect[school]), obs=y)

    rows = np.array([0, 1, 2, 2])
    result = drawn(nested, rows, PATH, level=5.0, effect=7.0)
    with pytest.raises(ValueError, match="Add 'effect' to redraw"):
        result.predictive(redraw="level")(key(), rows)
    found = result.predictive(redraw=["level", "effect"])(key(), rows)
    assert_moments(found["y"], stats.norm(0, 3**0.5), N)
