"""No region in which a chain has settled is lost without a word."""

import jax
import jax.numpy as jnp
import modes
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import special, stats
from support import (
    ONE_PRECISION_IN_CI,
    assert_chance,
    assert_evidence,
    assert_mean,
    key,
    says,
    whatever_comes,
)

import jaxmc

pytestmark = pytest.mark.slow


def quantiles(count):
    return stats.norm.ppf((np.arange(count) + 0.5) / count)


def correlated_or_narrow(size=60):
    """The first mode has 90% of the mass, but its correlations make it look the smaller."""
    x = numpyro.sample("x", dist.Normal().expand([size]))
    pairs = dist.MultivariateNormal(-np.ones(2), np.array([[1, 0.99], [0.99, 1]]))
    first = np.log(0.9) + pairs.log_prob(x.reshape(-1, 2)).sum()
    second = np.log(0.1) + dist.Normal(0.3, 0.15).log_prob(x).sum()
    numpyro.factor("both", jnp.logaddexp(first, second) - dist.Normal().log_prob(x).sum())


@pytest.mark.parametrize("precision", ONE_PRECISION_IN_CI, indirect=True)
def test_a_mode_that_looks_small_is_weighed(precision):
    result = jaxmc.sample(key(), jaxmc.from_numpyro(correlated_or_narrow))
    assert "in each of 2 modes, with weights" in result.attempts[-1]
    assert_chance(result.samples["x"].std(axis=1) > 0.4, 0.9, result.ess)
    assert_evidence(result, 0)
    share = result.expectation(lambda draw: draw["x"].std() > 0.4)
    assert share.standard_error >= 0.9 * np.sqrt(0.09 / result.ess)


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.study)])
def test_chains_alone_say_that_they_have_seen_it(compiled):
    def run(key):
        return jaxmc.hmc(key, jaxmc.from_numpyro(correlated_or_narrow), 100)

    result = whatever_comes(jax.jit(run) if compiled else run, key())
    assert says(result, "settled in another region", "not mixed")
    assert result.log_evidence.standard_error == np.inf


def test_the_numpyro_kernel_says_so_too():
    mcmc = MCMC(jaxmc.HMC(correlated_or_narrow), num_warmup=10, num_samples=10, progress_bar=False)
    with pytest.warns(jaxmc.ReliabilityWarning, match="settled in another region"):
        mcmc.run(key())


def test_a_mode_whose_mass_is_the_entropy_of_its_discrete_latents():
    def outliers(y):
        mu = numpyro.sample("mu", dist.Normal(0, 3))
        with numpyro.plate("row", len(y)):
            numpyro.sample("y", dist.Normal(numpyro.sample("z", dist.Bernoulli(0.2)) * mu), obs=y)

    y = np.concatenate([quantiles(200), 1.6 + quantiles(90), -5 + 0.3 * quantiles(8)])
    grid, step = np.linspace(-8, 8, 3_201, retstep=True)
    each = 0.8 * stats.norm.pdf(y) + 0.2 * stats.norm.pdf(y, grid[:, None])
    log_densities = np.log(each).sum(axis=1) + stats.norm.logpdf(grid, 0, 3)
    weights = special.softmax(log_densities)
    result = jaxmc.sample(key(), jaxmc.from_numpyro(outliers, y))
    mean = weights @ grid
    assert_mean(result.samples["mu"], mean, np.sqrt(weights @ grid**2 - mean**2), result.ess)
    assert_evidence(result, special.logsumexp(log_densities, b=step))


def two_normals(x, distance, log_odds):
    return jnp.logaddexp(-2 * (x - distance) ** 2, log_odds - 2 * (x + distance) ** 2)


def test_few_draws_are_judged_as_strictly_as_many():
    target = jaxmc.from_log_density(two_normals, 0.0, 4.0, np.log(4e-6))
    for seed in range(5):
        result = whatever_comes(jaxmc.hmc, key(seed), target, 7)
        # The share of the draws in the small mode is exactly what decides the verdict.
        assert bool(result.reliable) == bool((result.samples > 0).all())


def test_every_start_is_used():
    target = jaxmc.from_log_density(two_normals, 0.0, 8.0, 0.0)
    starts = np.repeat([8.0, -8.0], 16)
    result = whatever_comes(jaxmc.hmc, key(), target, 10, num_chains=32, init=starts)
    assert says(result, "not mixed") and 0.25 < np.mean(result.samples > 0) < 0.75


def test_swapped_labels_are_named():
    def mixture(y):
        means = numpyro.sample("means", dist.Normal(0, 10).expand([3]))
        parts = dist.MixtureSameFamily(dist.Categorical(logits=np.zeros(3)), dist.Normal(means))
        numpyro.sample("y", parts, obs=y)

    y = np.add.outer([-6, 0, 6], quantiles(15)).ravel()
    result = whatever_comes(jaxmc.hmc, key(), jaxmc.from_numpyro(mixture, y), 100)
    assert says(result, "swap labels") and says(result, "ordered constraint")


@pytest.mark.parametrize("num_modes", [1, pytest.param(2, marks=pytest.mark.study), 3])
def test_generated_targets(num_modes):
    mixtures = [modes.generate(seed, num_modes, 20) for seed in range(3)]
    assert [modes.outcome(each)[0] for each in mixtures] == ["right"] * 3
