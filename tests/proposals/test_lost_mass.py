"""Posteriors with mass that a fit at the mode never visits, so that its weights look sound."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scales
from scipy import special, stats
from support import assert_chance, assert_evidence, assert_mean, key, says, whatever_comes

import jaxmc
from jaxmc.automatic.methods import Methods, Options
from jaxmc.automatic.plan import Method
from jaxmc.runtime import streams
from jaxmc.tempering import smc

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("design", "prior"),
    [
        (scales.uneven_groups, "exponential"),
        pytest.param(scales.walk, "half-normal", marks=pytest.mark.study),
    ],
)
def test_generated_models_with_two_scales(design, prior):
    for seed in range(4):
        verdict, result = scales.outcome(scales.generate(seed, design, prior), seed)
        assert verdict == "right", (seed, result.attempts)


def noisy_walks(y):
    steps, noise = (numpyro.sample(n, dist.HalfNormal().expand([len(y), 1])) for n in "ab")
    z = numpyro.sample("z", dist.Normal().expand(y.shape))
    numpyro.sample("y", dist.Normal(steps * jnp.cumsum(z, axis=1), noise), obs=y)


def walks_case(count, length=40):
    """Each series has a plateau in its noise. With the moments of log b and the log evidence."""
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(0, 0.6, (count, length)), axis=1) + rng.normal(0, 0.5, (count, length))
    grid, step = np.linspace(-14, 2, 300, retstep=True)
    eigenvalues, axes = np.linalg.eigh(np.minimum.outer(*[np.arange(1, length + 1)] * 2))
    variances = np.exp(2 * grid[:, None, None]) * eigenvalues + np.exp(2 * grid[:, None])
    prior = stats.halfnorm.logpdf(np.exp(grid)) + grid
    heights = np.stack([stats.norm.logpdf(row @ axes, 0, variances**0.5).sum(-1) for row in y])
    heights = special.logsumexp(heights + prior[:, None] + prior, axis=1, b=step)
    weights = special.softmax(heights, axis=1)
    mean = weights @ grid
    log_evidence = special.logsumexp(heights, axis=1, b=step).sum()
    return (
        jaxmc.from_numpyro(noisy_walks, y),
        mean,
        (weights @ grid**2 - mean**2) ** 0.5,
        log_evidence,
    )


@pytest.mark.parametrize("count", [5, pytest.param(9, marks=pytest.mark.study)])
@pytest.mark.usefixtures("optimised")
def test_many_scales_with_a_plateau_each(count):
    target, mean, sd, log_evidence = walks_case(count)
    result = jaxmc.sample(key(), target)
    assert result.method in ("sir", "smc")
    assert_mean(np.log(result.samples["b"][..., 0]), mean, sd, result.ess)
    assert_evidence(result, log_evidence)


def test_moves_on_the_marginal_mend_a_proposal_that_is_too_narrow():
    target, mean, sd, log_evidence = walks_case(1)
    proposal = jaxmc.proposals.nested_laplace(key(), target)
    mixture = proposal.marginal
    log_masses = np.where(np.arange(len(mixture.log_masses)) == 0, 0, -np.inf).astype(np.float32)
    mixture = mixture._replace(count=0 * mixture.count + 1, log_masses=log_masses)
    narrow = proposal._replace(marginal=mixture._replace(widths=mixture.widths / 2))
    assert not whatever_comes(jaxmc.sir, key(), target, 4_000, proposal=narrow).reliable
    result = jaxmc.smc(key(), target, 4_000, proposal=narrow)
    assert_mean(np.log(result.samples["b"][..., 0]), mean, sd, result.ess)
    assert_evidence(result, log_evidence)


@pytest.mark.study
def test_particles_that_are_only_too_few_are_doubled(monkeypatch):
    temper, counts = smc.temper, []

    def short_at_first(*args):
        counts.append(args[-2])
        result = temper(*args)
        return result._replace(ess=result.ess / 4) if len(counts) == 1 else result

    monkeypatch.setattr(smc, "temper", short_at_first)
    target, mean, sd, _ = walks_case(1)
    methods = Methods(streams.fixed(), target, None, Options(4_000, None, 10**7))
    methods.run(Method.NESTED, 10**7)
    result = methods.run(Method.MARGINAL, 10**7).outcome
    assert counts == [4_096, 8_192] and result.ess > 2_000
    assert_mean(np.log(result.samples["b"][..., 0]), mean, sd, result.ess)


def test_effects_that_round_to_their_mean_do_not_pass_for_mass():
    """Moves stay where a scale is below the spacing of float32, even if the search saw no risk."""

    def level(y):
        tau = numpyro.sample("tau", dist.LogNormal(-5, 2))
        x = numpyro.sample("x", dist.Normal(300, tau).expand([len(y)]))
        numpyro.sample("y", dist.Normal(x), obs=y)

    target = jaxmc.from_numpyro(level, np.full(100, 300.0))
    proposal = jaxmc.proposals.nested_laplace(key(), target)
    proposal = proposal._replace(doubts=proposal.doubts._replace(is_rounded=np.False_))
    assert says(whatever_comes(jaxmc.smc, key(), target, 4_000, proposal=proposal), "singular")


def test_data_far_from_the_prior_are_explained_by_a_large_scale():
    def temperatures(y):
        mu = numpyro.sample("mu", dist.Normal(0, 10))
        tau = numpyro.sample("tau", dist.HalfCauchy(2.5))
        with numpyro.plate("row", len(y)):
            numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(mu, tau)), 0.5), obs=y)

    target = jaxmc.from_numpyro(temperatures, 290 + 2 * np.random.default_rng(0).normal(size=60))
    for seed in range(6):
        result = jaxmc.sample(key(seed), target)
        assert_mean(result.samples["tau"], 268.4, result.samples["tau"].std(), result.ess)
        assert abs(result.log_evidence.value + 429.61) < 0.05


def test_a_weak_peak_does_not_hide_a_strong_one():
    x, batch = np.linspace(0, 100, 200), np.arange(200) % 10

    def peak(place):
        return jnp.exp(-(((x - place) / 2) ** 2) / 2)

    def spectrum(y):
        place = numpyro.sample("place", dist.Uniform(0, 100))
        height = numpyro.sample("height", dist.HalfNormal(5))
        tau = numpyro.sample("tau", dist.HalfNormal())
        effects = numpyro.sample("effects", dist.Normal(0, tau).expand([10]))
        numpyro.sample("y", dist.Normal(height * peak(place) + effects[batch], 0.3), obs=y)

    noise = 0.3 * np.random.default_rng(0).normal(size=200)
    weak = jaxmc.sample(key(), jaxmc.from_numpyro(spectrum, 2 * peak(45) + noise))
    target = jaxmc.from_numpyro(spectrum, 2 * peak(45) + 4 * peak(88) + noise)
    for seed in range(20):
        result = jaxmc.sample(key(seed), target, init=weak if seed % 2 else None)
        assert np.all(abs(result.samples["place"] - 88) < 1), seed


def test_a_rate_that_switches_at_a_continuous_time():
    def switch(counts):
        rates = numpyro.sample("rates", dist.Exponential(0.05).expand([2]))
        time = numpyro.sample("time", dist.Uniform(0, len(counts)))
        rate = jnp.where(np.arange(len(counts)) < time, *rates)
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)

    # The last days are high enough to make a late switch possible, behind a deep valley.
    counts = np.repeat([18, 23, 17, 29], [40, 22, 8, 4])
    days = np.arange(1, len(counts) + 1)
    shapes = 1 + np.stack([counts.cumsum(), counts.sum() - counts.cumsum()])
    rates = 0.05 + np.stack([days, len(counts) - days])
    chances = special.softmax((special.gammaln(shapes) - shapes * np.log(rates)).sum(axis=0))
    late = chances[62:].sum()
    assert 0.005 < late < 0.5
    for seed in range(6):
        result = jaxmc.sample(key(seed), jaxmc.from_numpyro(switch, counts))
        assert_chance(result.samples["time"] > 62, late, result.ess)


@pytest.mark.parametrize("budget", [8_000, pytest.param(None, marks=pytest.mark.study)])
def test_a_ridge_beyond_the_bound_on_a_count(budget):
    def abundance(y):
        mean = numpyro.sample("mean", dist.Uniform(0, 1e4))
        logit = numpyro.sample("logit", dist.Normal(0, 10))
        total = numpyro.sample("total", dist.Poisson(mean).expand([y.shape[1]]))
        numpyro.sample("y", dist.Binomial(total, logits=logit), obs=y)

    rng = np.random.default_rng(2)
    y = rng.binomial(rng.poisson(3, 60), 0.55, (2, 60))
    # The counts are those seen on both visits, plus those seen on one alone.
    log_mean, log_seen = np.linspace(0, np.log(1e4), 400)[:, None], np.linspace(0, 1, 100)
    p = np.exp(log_seen - log_mean).clip(max=1 - 1e-9)
    both, one = np.exp(log_mean) * p * p, np.exp(log_mean) * p * (1 - p)
    heights = log_mean + stats.norm.logpdf(special.logit(p), 0, 10) - np.log1p(-p)
    for pair in y.T:
        shared = np.arange(pair.min() + 1)[:, None, None]
        alone = sum(stats.poisson.logpmf(count - shared, one) for count in pair)
        heights += special.logsumexp(stats.poisson.logpmf(shared, both) + alone, axis=0)
    beyond = special.softmax(heights)[log_mean[:, 0] > np.log(100)].sum()
    assert 0.005 < beyond < 0.1, beyond
    target = jaxmc.from_numpyro(abundance, y)
    result = whatever_comes(jaxmc.sample, key(), target, max_evaluations=budget)
    assert says(result, "give its rate a prior with a lighter tail")


@pytest.mark.parametrize("is_imputed", [pytest.param(False, marks=pytest.mark.study), True])
def test_a_walk_with_gaps_whose_noise_may_be_zero(is_imputed):
    size = 120
    seen, season = ~np.isin(np.arange(size), [0, 14, 15, 30, 110, 111]), np.arange(size) % 4

    def ratings(y):
        step, noise = (numpyro.sample(name, dist.HalfNormal(10)) for name in ("step", "noise"))
        level = numpyro.sample("level", dist.GaussianRandomWalk(step, size))
        seasons = numpyro.sample("seasons", dist.ZeroSumNormal(5, (4,)))
        start = numpyro.sample("start", dist.Normal(50, 30))
        each = dist.Normal(start + level + seasons[season], noise)
        with numpyro.plate("quarter", size):
            if is_imputed:
                numpyro.sample("y", each, obs=y, obs_mask=seen)
            else:
                numpyro.sample("y", each.mask(seen), obs=y)

    rng = np.random.default_rng(0)
    y = 80 + 8 * rng.normal(size=size).cumsum() + 2 * rng.normal(size=size)
    result = jaxmc.sample(key(), jaxmc.from_numpyro(ratings, y))
    assert result.method == "sir"
    fixed = 900 + 25 * ((season[:, None] == season) - 0.25)
    walk = np.tri(size) @ np.tri(size).T
    steps, noises = np.arange(4, 12, 0.1), np.arange(0.025, 8, 0.05)
    heights = []
    for step in steps:
        values, vectors = np.linalg.eigh((fixed + step**2 * walk)[np.ix_(seen, seen)])
        sds = np.sqrt(values + noises[:, None] ** 2)
        heights.append(stats.norm.logpdf((y[seen] - 50) @ vectors, 0, sds).sum(axis=1))
    prior = stats.halfnorm(scale=10).logpdf
    heights = np.array(heights) + prior(steps)[:, None] + prior(noises)
    low = special.softmax(heights)[:, noises < 0.3].sum()
    assert low > 0.01
    assert_chance(result.samples["noise"] < 0.3, low, result.ess)
    assert_evidence(result, special.logsumexp(heights, b=0.1 * 0.05))
