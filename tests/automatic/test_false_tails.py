"""Densities that rounding spoils far from the posterior, where starts and warm-up can reach."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import special, stats
from support import N, assert_mean, chain_ess, key

import jaxmc

pytestmark = pytest.mark.slow


def moments(values, log_densities):
    weights = special.softmax(log_densities)
    mean = np.sum(weights * values)
    return mean, np.sqrt(np.sum(weights * (values - mean) ** 2))


def draws_by(method, name, model, *args):
    if method == "kernel":
        mcmc = MCMC(jaxmc.HMC(model), num_warmup=100, num_samples=N, progress_bar=False)
        mcmc.run(key(), *args)
        return mcmc.get_samples()[name], min(chain_ess(mcmc.get_samples()[name]), N)
    count = 100 if method == "hmc" else N
    result = getattr(jaxmc, method)(key(), jaxmc.from_numpyro(model, *args), count)
    return result.samples[name], result.ess


def at_least_two(y):
    rate = numpyro.sample("rate", dist.LogNormal(1, 1))
    numpyro.sample("y", dist.Poisson(rate), obs=y)
    numpyro.factor("seen", -len(y) * jnp.log(1 - jnp.exp(-rate) * (1 + rate)))


@pytest.mark.parametrize("method", ["sample", "hmc", "kernel"])
def test_a_normaliser_that_underflows(method):
    y = np.random.default_rng(0).poisson(3.5, 2_000)
    y, rate = y[y >= 2][:1_000], np.linspace(3, 4, 1_000)
    heights = stats.poisson.logpmf(y[:, None], rate).sum(0) - len(y) * stats.poisson.logsf(1, rate)
    known = moments(rate, heights + stats.lognorm(1, scale=np.e).logpdf(rate))
    draws, ess = draws_by(method, "rate", at_least_two, y)
    assert_mean(draws, *known, ess)


def overdispersed(size, y):
    a = numpyro.sample("a", dist.Normal(1, 1))
    b, phi = (numpyro.sample(name, dist.Exponential(1)) for name in ("b", "phi"))
    numpyro.sample("y", dist.GammaPoisson(jnp.exp(a) * size**b / phi, 1 / phi), obs=y)


@pytest.mark.parametrize(
    "method", ["sample", "hmc", pytest.param("kernel", marks=pytest.mark.study)]
)
def test_log_gammas_that_cancel(method):
    size = np.geomspace(1e3, 3e5, 10)
    y = np.random.default_rng(0).negative_binomial(2 * size**0.28, 0.5)
    a, b, log_phi = np.ix_(*(np.linspace(*ends, 90) for ends in ((-2, 4), (0, 0.6), (-9, 3))))
    phi = np.exp(log_phi)
    heights = stats.norm.logpdf(a, 1) - b - phi + log_phi
    for each, count in zip(size, y, strict=True):
        heights = heights + stats.nbinom.logpmf(count, np.exp(a) * each**b / phi, 1 / (1 + phi))
    draws, ess = draws_by(method, "b", overdispersed, size, y)
    assert_mean(draws, *moments(b, heights), ess)


def test_a_concentration_with_no_finite_variance():
    def rates(hits):
        mean = numpyro.sample("mean", dist.Uniform())
        concentration = numpyro.sample("concentration", dist.Pareto(1, 1.5))
        with numpyro.plate("player", len(hits)):
            each = dist.Beta(mean * concentration, (1 - mean) * concentration)
            numpyro.sample("hits", dist.Binomial(45, numpyro.sample("rate", each)), obs=hits)

    hits = np.arange(18) * 2 // 3 + 7
    mean, logs = np.ix_(np.linspace(0.1, 0.6, 200), np.linspace(0, 14, 400))
    shapes = mean * np.exp(logs), (1 - mean) * np.exp(logs)
    heights = stats.betabinom.logpmf(hits[:, None, None], 45, *shapes).sum(axis=0) - 1.5 * logs
    result = jaxmc.sample(key(), jaxmc.from_numpyro(rates, hits))
    assert_mean(np.log(result.samples["concentration"]), *moments(logs, heights), result.ess)


def test_areas_with_no_exposure():
    def areas(exposure, y):
        tau = numpyro.sample("tau", dist.HalfNormal())
        effects = numpyro.sample("effects", dist.Normal(0, tau).expand([len(y)]))
        numpyro.sample("y", dist.Poisson(exposure * jnp.exp(effects)), obs=y)

    rng = np.random.default_rng(0)
    exposure = np.append([0, 0], rng.uniform(5, 20, 38))
    y = rng.poisson(exposure * np.exp(rng.normal(0, 0.5, 40)))
    tau, nodes = np.linspace(0.1, 1.2, 200), np.linspace(-7, 7, 300)
    rates = exposure[2:, None, None] * np.exp(tau[:, None] * nodes)
    each = stats.poisson.pmf(y[2:, None, None], rates) @ stats.norm.pdf(nodes)
    result = jaxmc.sample(key(), jaxmc.from_numpyro(areas, exposure, y))
    assert result.method == "sir"
    known = moments(tau, np.log(each).sum(axis=0) - tau**2 / 2)
    assert_mean(result.samples["tau"], *known, result.ess)
