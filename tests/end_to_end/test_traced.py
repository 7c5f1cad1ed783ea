"""`jit` and `vmap` change only the speed. These programs are compiled as users' are."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import N, assert_close, assert_mean, assert_moments, key, optimised_jit

import jaxmc

pytestmark = pytest.mark.slow


def effects(y):
    mu = numpyro.sample("mu", dist.Normal(0, 2))
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(mu, 0.3))), obs=y)


def test_chains_under_vmap_with_a_shared_key():
    def fit(y):
        return jaxmc.sample(key(), jaxmc.from_numpyro(effects, y))

    data = np.random.default_rng(0).normal(size=(8, 80))
    data[-1] = np.nan
    results = optimised_jit(jax.vmap(fit))(data)
    assert results.method == "hmc" and results.reliable.tolist() == [True] * 7 + [False]
    precision = 1 / 4 + 80 / 1.09
    means = data[:-1].sum(axis=1) / 1.09 / precision
    errors = (precision * results.ess[:-1]) ** -0.5
    assert_close(results.samples["mu"][:-1].mean(axis=1), means, errors)


def banana(x):
    return dist.Normal(0, 2).log_prob(x[0]) + dist.Normal(x[0] ** 2, 0.5).log_prob(x[1])


@pytest.mark.study
def test_poor_weights_get_a_flow_either_way():
    def fit(key):
        return jaxmc.sir(key, jaxmc.from_log_density(banana, np.zeros(2)), N)

    for result in (fit(key()), jax.jit(fit)(key()).check()):
        x, y = result.samples.T
        assert_moments(y - x**2, stats.norm(0, 0.5), result.ess)
        assert result.diagnostics.num_proposals < 4 * N  # the mixture alone takes over ten times


@pytest.mark.stacks
def test_the_check_in_float64():
    def survival(times):
        rate = numpyro.sample("rate", dist.Gamma(1.0, 1.0))
        lifetime = dist.RightCensoredDistribution(dist.Exponential(rate), np.arange(101) == 100)
        numpyro.sample("time", lifetime, obs=times)

    lifetimes = stats.expon.ppf((np.arange(100) + 0.5) / 100)
    data = np.stack([np.append(lifetimes, last) for last in (2, 60)])
    fit = optimised_jit(jax.vmap(lambda y: jaxmc.sample(key(), jaxmc.from_numpyro(survival, y))))
    results = fit(data)
    assert results.diagnostics.checked_in_float64.all()
    assert results.reliable.tolist() == [True, False] and "Rounding" in results.problems[0]
    known = stats.gamma(101, scale=1 / (1 + data[0].sum()))
    assert_mean(results.samples["rate"][0], known.mean(), known.std(), results.ess[0])
