"""Standard errors and ESS against the spread between keys."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import LEAST_P, N, conjugate, key, whatever_comes

import jaxmc

pytestmark = pytest.mark.slow

KEYS = 800  # the coverage then has a standard error of 0.8%, so 92–98% is nearly four either side
POSTERIOR = stats.gamma(14, scale=1 / 2)
LOG_EVIDENCE = stats.nbinom(2, 0.5).logpmf(12)


def surprising_count():
    """Skewed, and far enough from its prior to need several temperatures."""
    numpyro.sample("count", dist.Poisson(numpyro.sample("rate", dist.Gamma(2, 1))), obs=12)


def covers(estimate, truth):
    low, high = estimate.interval(0.95)
    return (low < truth) & (truth < high)


def figures(result):
    mean, median = result.expectation(), result.quantile(0.5)
    evidence = (
        covers(result.log_evidence, LOG_EVIDENCE) if result.log_evidence is not None else np.nan
    )
    of_rate = [
        jaxmc.Estimate(each.value["rate"], each.standard_error["rate"])
        for each in jax.device_get((mean, median))
    ]
    return (
        of_rate[0].value,
        result.ess,
        result.reliable,
        covers(of_rate[0], 7),
        covers(of_rate[1], POSTERIOR.median()),
        evidence,
    )


@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        pytest.param(jaxmc.importance, {"proposal": dist.Gamma(4.0, 0.7)}, marks=pytest.mark.study),
        pytest.param(jaxmc.sir, {"proposal": dist.Exponential(0.1)}, marks=pytest.mark.study),
        (jaxmc.sir, {}),
        pytest.param(jaxmc.rejection, {}, marks=pytest.mark.study),
        pytest.param(jaxmc.metropolis, {"num_chains": 4}, marks=pytest.mark.study),
        pytest.param(jaxmc.smc, {}, marks=pytest.mark.study),
    ],
    ids=["importance", "sir in rounds", "sir", "rejection", "metropolis", "smc"],
)
def test_intervals_cover_and_ess_is_honest(sampler, options):
    target = jaxmc.from_numpyro(surprising_count)
    runs = [
        figures(whatever_comes(sampler, key(seed), target, N, **options)) for seed in range(KEYS)
    ]
    means, ess, reliable, *covered = np.array(runs, float).T
    assert reliable.mean() > 0.95
    assert all(
        0.92 <= share <= 0.98 for share in np.mean(covered, axis=1) if not np.isnan(share)
    ), np.mean(covered, axis=1)
    assert ess.mean() < 1.25 * POSTERIOR.var() / np.mean((means - 7) ** 2)


@pytest.mark.study
@pytest.mark.parametrize("sampler", [jaxmc.adaptive_rejection, jaxmc.inverse_transform])
def test_intervals_of_the_scalar_samplers(sampler):
    estimates = [sampler(key(seed), conjugate(), N).expectation() for seed in range(KEYS)]
    assert (
        0.92
        <= np.mean(
            [abs(float(value["mu"]) - 1) < 1.96 * float(error["mu"]) for value, error in estimates]
        )
        <= 0.98
    )


def counts_in_groups(y):
    mu, tau = numpyro.sample("mu", dist.Normal()), numpyro.sample("tau", dist.HalfNormal())
    with numpyro.plate("group", 6):
        effect = numpyro.sample("effect", dist.Normal(mu, tau))
        numpyro.sample("y", dist.Poisson(jnp.exp(1 + effect)), obs=y)


def occupancy(y):
    share, p = numpyro.sample("share", dist.Uniform()), numpyro.sample("p", dist.Uniform())
    present = numpyro.sample("present", dist.Bernoulli(share).expand([20]))
    numpyro.sample("y", dist.Binomial(4, present * p), obs=y)


@pytest.mark.parametrize(
    ("model", "names"), [(counts_in_groups, ("mu", "tau", "effect")), (occupancy, ("share", "p"))]
)
def test_simulation_based_calibration(model, names):
    """Ranks of the truth among the draws are uniform (Talts et al., 2018)."""
    truth = jax.device_get(numpyro.infer.Predictive(model, num_samples=80)(key(1), None))
    fits = [
        whatever_comes(jaxmc.sample, key(seed), jaxmc.from_numpyro(model, y), 2_000)
        for seed, y in enumerate(truth["y"])
    ]
    assert np.mean([fit.reliable for fit in fits]) > 0.95
    for name in names:
        draws = np.stack([fit.samples[name] for fit in fits])
        ranks = np.mean(draws < truth[name][:, None], axis=1).reshape(len(fits), -1)[:, 0]
        assert stats.kstest(ranks, "uniform").pvalue > LEAST_P
        # That test is weak against draws that are too narrow, and this sum is not.
        squares = np.sum(stats.norm.ppf(ranks.clip(1e-4, 1 - 1e-4)) ** 2)
        assert LEAST_P < stats.chi2(len(fits)).cdf(squares) < 1 - LEAST_P
