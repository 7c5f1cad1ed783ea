"""Re-using a fit: without an observation, or for another target."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import N, assert_close, key, quietly, says, whatever_comes

import jaxmc


def visited(visits, marks):
    z = numpyro.sample("z", dist.Bernoulli(0.5), infer=marks)
    with numpyro.plate("visit", len(visits)):
        rate = numpyro.sample("rate", dist.Uniform(0.39, 0.41))
        numpyro.sample("seen", dist.Bernoulli(rate * z), obs=visits)


@pytest.mark.slow
@pytest.mark.parametrize("marks", [{}, {"enumerate": "parallel"}], ids=["drawn", "summed"])
@pytest.mark.study
def test_an_observation_that_alone_rules_a_value_out(marks):
    def reliable(visits):
        result = jaxmc.sample(key(), jaxmc.from_numpyro(visited, np.array(visits), marks))
        with quietly():
            return jaxmc.leave_one_out(result).reliable.tolist()

    assert reliable([1, 0, 0, 0]) == [False, True, True, True]
    assert reliable([1, 0, 1, 0]) == [True] * 4


@pytest.mark.slow
def test_a_wall_that_only_a_function_shows():
    y = np.array([0.3, 0.9, 0.5, 0.6])

    def terms(theta):
        return jnp.where(y < theta, -jnp.log(theta), -jnp.inf)

    target = jaxmc.from_log_density(lambda x: terms(x).sum() - x, 1.0)
    with pytest.warns(jaxmc.ReliabilityWarning, match=r"observations \[1\]"):
        jaxmc.leave_one_out(jaxmc.sample(key(), target), log_likelihood_fn=terms)


def test_no_observations():
    prior = jaxmc.from_numpyro(lambda: numpyro.sample("mu", dist.Normal()))
    with pytest.raises(ValueError, match="no observed site"):
        jaxmc.leave_one_out(jaxmc.sir(key(), prior, N))


def grouped(y, top):
    numpyro.sample("other", dist.Uniform(0, top))
    with numpyro.plate("group", y.shape[1]):
        theta = numpyro.sample("theta", dist.Normal())
        with numpyro.plate("row", len(y)):
            numpyro.sample("y", dist.Normal(theta), obs=y)


@pytest.mark.slow
@pytest.mark.study
def test_a_large_fit(monkeypatch):
    y = np.random.default_rng(0).normal(size=(20, 100)).clip(-2, 2)
    result = jaxmc.sample(key(), jaxmc.from_numpyro(grouped, y, 1.0))
    monkeypatch.setattr("jaxmc.analysis.influence.BLOCK_NUMBERS", 700 * N)  # several passes
    without, own = jaxmc.leave_one_out(result), (np.arange(y.size), ..., np.arange(y.size) % 100)
    truth = stats.norm((y.sum(axis=0) - y).ravel() / 20, 20**-0.5)
    error = truth.std() / np.sqrt(without.ess)
    assert_close(without.mean.value["theta"][own], truth.mean(), error)
    ends = truth.ppf(np.array([[0.05], [0.5], [0.95]])).T
    assert_close(without.quantiles["theta"][own], ends, 3 * error[:, None])

    moved = y.copy()
    moved[0, 0] += 1
    value, error = jaxmc.reweight(result, jaxmc.from_numpyro(grouped, moved, 1.0)).expectation()
    assert_close(value["theta"], moved.sum(axis=0) / 21, error["theta"])
    wider = jaxmc.from_numpyro(grouped, y, 2.0)
    assert says(whatever_comes(jaxmc.reweight, result, wider), "has no support")
