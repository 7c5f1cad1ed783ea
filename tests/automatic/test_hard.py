"""Posteriors on which one Student-t fails: `sample` and `smc` must be right, or say why not."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from numpyro.infer import MCMC, NUTS
from scipy import special, stats
from support import (
    N,
    Y,
    assert_chance,
    assert_close,
    assert_evidence,
    assert_mean,
    assert_moments,
    chain_ess,
    conjugate,
    flat,
    key,
    model,
    moment_ess,
    says,
    scale_posterior,
    whatever_comes,
)

import jaxmc


def squared():
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(1, 3)) ** 2, 1), obs=25.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler", [jaxmc.sample, pytest.param(jaxmc.smc, marks=pytest.mark.study), jaxmc.rejection]
)
def test_two_modes_get_their_masses(sampler):
    for seed in range(3):
        result = sampler(key(seed), jaxmc.from_numpyro(squared), N)
        assert_chance(result.samples["x"] > 0, 0.752, result.ess)


def mixture(y, size):
    means = numpyro.sample("means", dist.Normal(0, 10).expand([size]))
    numpyro.sample(
        "y",
        dist.MixtureSameFamily(dist.Categorical(np.ones(size) / size), dist.Normal(means)),
        obs=y,
    )


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, pytest.param(4, marks=pytest.mark.study)])
def test_every_labelling_of_a_mixture(size):
    y = np.random.default_rng(0).normal(np.repeat(6 * np.arange(size) - 3 * size, 15))
    result = jaxmc.sample(key(), jaxmc.from_numpyro(mixture, y, size))
    labellings, which = np.unique(
        np.argsort(result.samples["means"], axis=1), axis=0, return_inverse=True
    )
    assert len(labellings) == special.factorial(size)
    assert_chance(np.eye(len(labellings))[which.ravel()], 1 / len(labellings), result.ess)
    # The mixture proposal has room for two modes, but not for 24.
    assert result.method == "sir" if size == 2 else "missed mode" in result.attempts[0]


def banana(x):
    return dist.Normal(0, 2).log_prob(x[0]) + dist.Normal(x[0] ** 2, 0.5).log_prob(x[1])


@pytest.mark.parametrize("sampler", [jaxmc.sample, jaxmc.sir])
@pytest.mark.slow
@pytest.mark.study
def test_a_banana(sampler):
    result = sampler(key(), jaxmc.from_log_density(banana, np.zeros(2)), N)
    x, y = result.samples.T
    assert result.ess >= N / 2
    assert_moments(x, stats.norm(0, 2), moment_ess(result))
    assert_moments(y - x**2, stats.norm(0, 0.5), moment_ess(result))
    assert_evidence(result, 0)


@pytest.mark.slow
def test_a_small_budget_is_kept_and_explained():
    result = whatever_comes(
        jaxmc.sample, key(), jaxmc.from_log_density(banana, np.zeros(2)), max_evaluations=10_000
    )
    assert says(result, "raise max_evaluations") and all(
        "skipped" in attempt for attempt in result.attempts[1:]
    )
    assert says(
        whatever_comes(jaxmc.smc, key(), jaxmc.from_numpyro(squared), N, max_evaluations=10_000),
        "budget ran out",
    )


def funnel(x):
    return (
        dist.Normal(0, 3).log_prob(x[0]) + dist.Normal(0, jnp.exp(x[0] / 2)).log_prob(x[1:]).sum()
    )


@pytest.mark.slow
def test_neal_s_funnel_is_flagged():
    result = whatever_comes(jaxmc.sample, key(), jaxmc.from_log_density(funnel, np.zeros(10)))
    assert says(result, "Reparameterise")


def centred(error, effect):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    numpyro.sample(
        "effect",
        dist.Normal(numpyro.sample("theta", dist.Normal(mu, tau).expand([len(error)])), error),
        obs=effect,
    )


@pytest.mark.parametrize(
    ("error", "effect"),
    [
        (np.array([15.0, 10, 16, 11, 9, 11, 10, 18]), np.array([28.0, 8, -3, 7, -1, 1, 18, 12])),
        (np.ones(100), np.random.default_rng(0).normal(1, 3, 100)),
    ],
    ids=["eight schools", "a hundred groups"],
)
@pytest.mark.slow
def test_a_centred_hierarchy_is_right(error, effect):
    mean, sd, _ = scale_posterior(error, effect)
    for seed in range(3):
        result = jaxmc.sample(key(seed), jaxmc.from_numpyro(centred, error, effect))
        assert_mean(np.log(result.samples["tau"]), mean, sd, result.ess)


@pytest.mark.slow
@pytest.mark.study
def test_logistic_regression_with_fifty_coefficients_agrees_with_nuts():
    def logistic(x, y):
        numpyro.sample(
            "y",
            dist.Bernoulli(logits=x @ numpyro.sample("beta", dist.Normal().expand([50]))),
            obs=y,
        )

    rng = np.random.default_rng(0)
    x = rng.normal(size=(2_000, 50))
    y = rng.random(2_000) < special.expit(x @ rng.normal(0, 0.3, 50))
    result = jaxmc.sample(key(), jaxmc.from_numpyro(logistic, x, y))
    nuts = MCMC(NUTS(logistic), num_warmup=300, num_samples=1_500, progress_bar=False)
    nuts.run(key(), x, y.astype(int))
    known = np.asarray(nuts.get_samples()["beta"])
    assert result.ess >= N / 2
    assert_close(
        result.samples["beta"].mean(0),
        known.mean(0),
        known.std(0) * np.sqrt(1 / result.ess + 1 / chain_ess(known)),
    )
    spread_ess = chain_ess((known - known.mean(0)) ** 2)
    assert_close(
        result.samples["beta"].std(0) / known.std(0),
        1,
        np.sqrt(0.5 / result.ess + 0.5 / spread_ess),
    )


def ignoring(y, positive):
    model(y)
    flat("ignored", constraints.positive if positive else constraints.real)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "positive"),
    [(jaxmc.sample, False), (jaxmc.sample, True), (jaxmc.metropolis, False)],
)
def test_an_improper_posterior_names_its_site(sampler, positive):
    assert says(
        whatever_comes(sampler, key(), jaxmc.from_numpyro(ignoring, Y, positive), N),
        "site 'ignored'",
    )


@pytest.mark.slow
@pytest.mark.study
def test_a_sum_of_flat_parameters_is_flagged():
    ridge = jaxmc.from_log_density(lambda x: -(x.sum() ** 2), np.zeros(2))
    assert not whatever_comes(jaxmc.sample, key(), ridge, max_evaluations=2_000_000).reliable


def test_an_easy_model_gets_the_draws_of_sir():
    np.testing.assert_array_equal(
        jaxmc.sample(key(), conjugate()).samples["mu"],
        jaxmc.sir(key(), conjugate(), N).samples["mu"],
    )


@pytest.mark.slow
@pytest.mark.study
def test_smc_evidence_through_the_funnel_that_tempering_makes():
    def regression(x, y):
        variance = numpyro.sample("variance", dist.InverseGamma(1.0, 0.01))
        beta = numpyro.sample("beta", dist.Normal(0, 300 * jnp.sqrt(variance)).expand([5]))
        numpyro.sample("y", dist.Normal(x @ beta, jnp.sqrt(variance)), obs=y)

    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 5))
    y = x @ np.ones(5) + rng.normal(0, 0.1, 60)
    known = stats.multivariate_t(np.zeros(60), 0.01 * (np.eye(60) + 300**2 * x @ x.T), df=2).logpdf(
        y
    )
    for seed in range(3):
        assert_evidence(jaxmc.smc(key(seed), jaxmc.from_numpyro(regression, x, y), N), known)


@pytest.mark.slow
@pytest.mark.study
def test_tempering_keeps_the_evidence_where_the_mass_moves_into_a_neck():
    """With vague priors, the noise scale collapses within a few temperatures."""

    def regression(x, y):
        beta = numpyro.sample("beta", dist.Normal(0, 10).expand([x.shape[1]]))
        numpyro.sample("y", dist.Normal(x @ beta, numpyro.sample("s", dist.HalfCauchy(2.5))), obs=y)

    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 6))
    y = rng.normal(x.sum(axis=1), 0.15)
    scales, step = np.linspace(0.08, 0.3, 60, retstep=True)
    heights = [
        stats.multivariate_normal.logpdf(y, cov=100 * x @ x.T + s**2 * np.eye(200)) for s in scales
    ]
    truth = special.logsumexp(heights + stats.halfcauchy.logpdf(scales, scale=2.5), b=step)
    target = jaxmc.from_numpyro(regression, x, y)
    values, errors = np.array(
        [tuple(jaxmc.smc(key(n), target, 4_000).log_evidence) for n in range(12)]
    ).T
    assert_close(values.mean(), truth, errors.mean() / len(values) ** 0.5)
