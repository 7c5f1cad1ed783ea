"""Standard errors and ESS against the spread between keys."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import LEAST_P, SIGMAS, N, conjugate, key, optimised_jit, whatever_comes

import jaxmc

pytestmark = pytest.mark.slow

KEYS = 800  # the coverage then has a standard error of 0.8%, so 92–98% is nearly four either side
BATCH = 50
POSTERIOR = stats.gamma(14, scale=1 / 2)
LOG_EVIDENCE = stats.nbinom(2, 0.5).logpmf(12)


def surprising_count(count=12):
    """Skewed, and far enough from its prior to need several temperatures."""
    numpyro.sample("count", dist.Poisson(numpyro.sample("rate", dist.Gamma(2, 1))), obs=count)


def covers(estimate, truth):
    low, high = estimate.interval(0.95)
    return (low < truth) & (truth < high)


def figures(result):
    mean, median = result.expectation(), result.quantile(0.5)
    evidence = (
        covers(result.log_evidence, LOG_EVIDENCE) if result.log_evidence is not None else np.nan
    )
    of_rate = [
        jaxmc.Estimate(each.value["rate"], each.standard_error["rate"]) for each in (mean, median)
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
        (jaxmc.importance, {}),
        (jaxmc.sir, {}),
        (jaxmc.rejection, {}),
        (jaxmc.metropolis, {"num_chains": 4}),
        pytest.param(jaxmc.importance, {"proposal": dist.Gamma(4.0, 0.7)}, marks=pytest.mark.study),
        pytest.param(jaxmc.sir, {"proposal": dist.Exponential(0.1)}, marks=pytest.mark.study),
        pytest.param(jaxmc.smc, {}, marks=pytest.mark.study),
    ],
    ids=["importance", "sir", "rejection", "metropolis", "a given proposal", "in rounds", "smc"],
)
def test_intervals_cover_and_ess_is_honest_under_jit_and_vmap(sampler, options):
    def fit(key, count):
        size = N // options.get("num_chains", 1)
        return sampler(key, jaxmc.from_numpyro(surprising_count, count), size, **options)

    batch = optimised_jit(jax.vmap(lambda *member: figures(fit(*member))))
    # A fit with no search is cheap enough for more keys.
    count = KEYS * (4 if "proposal" in options and sampler is jaxmc.importance else 1)
    keys = jax.random.split(key(), (count // BATCH, BATCH + 1))
    counts = np.append(np.full(BATCH, 12.0), np.nan)  # one bad member, which must fail alone
    runs = np.array([batch(each, counts) for each in keys], float).swapaxes(0, 1)
    assert not runs[2, :, -1].any() and np.isnan(runs[0, :, -1]).all()
    means, ess, reliable, *covered = runs[..., :-1].reshape(len(runs), -1)
    assert reliable.mean() > 0.95
    shares = np.mean(covered, axis=1)
    assert all(0.92 <= share <= 0.98 for share in shares if not np.isnan(share)), shares
    assert ess.mean() < 1.25 * POSTERIOR.var() / np.mean((means - 7) ** 2)
    direct = [float(whatever_comes(fit, each, 12.0).ess) for each in keys[0, :20]]
    assert abs(np.mean(direct) - ess.mean()) <= SIGMAS * ess.std() / len(direct) ** 0.5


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
@pytest.mark.study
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
