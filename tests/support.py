"""Models and assertions that the tests share.

Reusing a model and a size reuses its compiled stages.
"""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions import constraints
from scipy import special, stats

import jaxmc
from jaxmc.automatic.methods import Methods, Options
from jaxmc.automatic.plan import Method
from jaxmc.diagnostics.estimates import Weighting
from jaxmc.diagnostics.report import Report
from jaxmc.diagnostics.verdicts import Problem, Verdict
from jaxmc.mcmc.hmc import default_budget
from jaxmc.results.delivery import deliver
from jaxmc.results.weighted import result_of
from jaxmc.runtime import streams
from jaxmc.runtime.pytrees import as_columns

N = 4_000
SIGMAS = 4.5  # a right answer misses by this many standard errors once in 150,000 comparisons
LEAST_P = 1e-4
Y = np.array([1.0, 2.0, 1.0])
LOG_EVIDENCE = stats.multivariate_normal(np.zeros(3), 1 + np.eye(3)).logpdf(Y)
ONE_PRECISION_IN_CI = ["float32", pytest.param("float64", marks=pytest.mark.study)]


def key(seed=0):
    return jax.random.key(seed)


def model(y):
    """For Y, the posterior is Normal(1, 0.5)."""
    mu = numpyro.sample("mu", dist.Normal(0, 1))
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", dist.Normal(mu, 1), obs=y)


def conjugate(y=Y):
    return jaxmc.from_numpyro(model, y)


def _scaled(x, distribution, shift):
    return jnp.sum(distribution.log_prob(x)) + shift


def density_of(distribution, shift=0.0, start=0.0, support=None):
    return jaxmc.from_log_density(_scaled, start, distribution, shift, support=support)


def drawn(model, *args, size=N, **draws):
    """A reliable result that holds these independent draws, with no sampler compiled.

    One that lacks the leading axis is the same in every draw.
    """
    target = jaxmc.from_numpyro(model, *args)
    latents = {
        site.name: np.broadcast_to(draws[site.name], (size, *site.shape)).astype(site.dtype)
        for site in target.layout.sites
    }
    values = latents
    if latents.keys() != target.program.info.outputs.keys():
        values = jax.vmap(target.program.outputs, (0, None))(latents, target.data)
    report = Report(np.asarray(size, target.program.dtype), Verdict.of({}), jaxmc.Diagnostics())
    return result_of("exact", target, values, report, Weighting())


def by_chains(key, target, num_samples=N, follows_up=False):
    """The chains of `sample`, for a model that would not need them."""
    budget = default_budget(num_samples)
    methods = Methods(streams.from_key(key), target, None, Options(num_samples, None, budget))
    result = methods.run(Method.CHAINS, budget).outcome
    if follows_up and result._verdict.problems == Problem.UNWEIGHED:
        result = methods.run(Method.MODES, budget).outcome
    return deliver(result)


@contextlib.contextmanager
def compilations():
    """A list of the programs that are lowered or compiled meanwhile."""
    events = []

    def listen(event, seconds, **_):
        if "backend_compile" in event or "mlir" in event:
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def optimised_jit(function):
    """At XLA's default level, which the tests otherwise turn down."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 3})


def flat(name, support=constraints.real, shape=()):
    return numpyro.sample(name, dist.ImproperUniform(support, (), shape))


def assert_close(estimate, truth, error):
    misses = np.abs(np.asarray(estimate, float) - truth) / error
    assert np.all(misses < SIGMAS), f"{estimate} is {misses} standard errors from {truth}"


def assert_mean(draws, mean, sd, ess):
    assert ess > 300
    assert_close(
        np.mean(np.asarray(draws, float), axis=0), mean, np.asarray(sd) / np.sqrt(float(ess))
    )


def assert_moments(draws, known, ess):
    """Mean and variance against a frozen SciPy distribution."""
    mean, variance, kurtosis = known.stats("mvk")
    assert_mean(draws, mean, np.sqrt(variance), ess)
    assert_mean(
        (np.asarray(draws, float) - mean) ** 2, variance, variance * np.sqrt(kurtosis + 2), ess
    )


def assert_chance(events, chance, ess):
    assert_mean(events, chance, np.sqrt(chance * (1 - chance)), ess)


def assert_evidence(result, truth):
    assert result.log_evidence.standard_error < 0.25
    assert_close(result.log_evidence.value, truth, result.log_evidence.standard_error + 1e-4)


def assert_fits(draws, known):
    assert stats.kstest(np.asarray(draws, float), known.cdf).pvalue > LEAST_P


def scale_posterior(errors, y):
    """The mean and sd of log tau, and the log evidence, of a normal hierarchy.

    mu ~ Normal(0, 5), tau ~ HalfCauchy(5), theta ~ Normal(mu, tau) and y ~ Normal(theta, errors).
    With the normal layers integrated out, a one-dimensional integral is left.
    """
    grid, step = np.linspace(-12, 5, 4_000, retstep=True)
    variances = errors**2 + np.exp(2 * grid)[:, None]
    precision, weighted = (1 / variances).sum(1) + 1 / 25, (y / variances).sum(1)
    squares = (y**2 / variances).sum(1) - weighted**2 / precision
    log_densities = -(np.log(2 * np.pi * variances).sum(1) + np.log(25 * precision) + squares) / 2
    log_densities += stats.halfcauchy.logpdf(np.exp(grid), scale=5) + grid
    weights = special.softmax(log_densities)
    mean = weights @ grid
    return (
        mean,
        np.sqrt(weights @ (grid - mean) ** 2),
        special.logsumexp(log_densities) + np.log(step),
    )


def chain_ess(draws, num_chains=1):
    draws = np.asarray(draws, float)
    return np.nanmin(effective_sample_size(draws.reshape(num_chains, -1, *draws.shape[1:])))


def moment_ess(result):
    """Good for means and variances. Trajectories forget a sign sooner than they do a distance."""
    if result.method != "hmc":
        return result.ess
    columns = np.asarray(as_columns(result._latents))
    squares = (columns - columns.mean(axis=0))[:, columns.std(axis=0) > 0] ** 2
    count = (
        result._weighting.num_chains
    )  # the draws are interleaved, and the last row may be partial
    by_chain = squares[: len(squares) // count * count].reshape(-1, count, squares.shape[1])
    return min(result.ess, effective_sample_size(by_chain.swapaxes(0, 1).astype(float)).min())


def equally_weighted(result):
    return result.resample(key(9), N) if isinstance(result, jaxmc.WeightedDraws) else result


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxmc.ReliabilityWarning)
        yield


def whatever_comes(sampler, *args, **kwargs):
    """The result, reliable or not."""
    with quietly():
        try:
            return sampler(*args, **kwargs)
        except jaxmc.SamplingError as error:
            return error.result


def says(result, *phrases):
    text = " ".join(result.problems)
    return not result.reliable and any(phrase in text for phrase in phrases)
