"""Rounding is noticed, and `sample` then gets the right answer in float64."""

import pickle
import threading

import arviz as az
import jax
import jax.numpy as jnp
import limits
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from numpyro.infer import Predictive
from scipy import special, stats
from support import (
    LOG_EVIDENCE,
    ONE_PRECISION_IN_CI,
    N,
    Y,
    assert_chance,
    assert_close,
    assert_evidence,
    assert_mean,
    assert_moments,
    density_of,
    key,
    model,
    says,
    whatever_comes,
)

import jaxmc
from jaxmc.diagnostics import precision, roundoff
from jaxmc.model.target import is_given_by

TIMES = np.append(limits.LIFETIMES, 40.0)
RATE = stats.gamma(41, scale=1 / (1 + TIMES.sum()))


def survival(times, shape=1.0):
    rate = numpyro.sample("rate", dist.Gamma(shape, 1.0))
    lifetime = dist.RightCensoredDistribution(dist.Exponential(rate), limits.CENSORED)
    numpyro.sample("time", lifetime, obs=times)


@pytest.fixture(scope="module")
def refitted():
    return jaxmc.sample(key(), jaxmc.from_numpyro(survival, TIMES))


@pytest.mark.slow
def test_a_clamp_at_the_epsilon_of_float32_is_seen_and_mended(refitted):
    assert "rounding" in refitted.attempts[0] and refitted.attempts[-1].startswith("in float64")
    assert_moments(refitted.samples["rate"], RATE, refitted.ess)
    assert_evidence(refitted, special.gammaln(41) - 41 * np.log1p(TIMES.sum()))
    assert jnp.zeros(()).dtype == np.float32


@pytest.mark.slow
@pytest.mark.stacks
@pytest.mark.filterwarnings("error:.*float64")
def test_a_float64_result_works_where_float64_is_off(refitted):
    result = pickle.loads(pickle.dumps(refitted))
    value, error = result.expectation(lambda draw: draw["rate"])
    assert_close(value, RATE.mean(), error)
    median, error = result.quantile(0.5)
    assert_close(median["rate"], RATE.median(), error["rate"])
    assert "in float64" in str(result)
    assert Predictive(survival, result.samples)(key(), None)["time"].shape == (N, 41)

    idata = result.to_arviz(log_likelihood=True, prior=True)
    last, rate = idata.log_likelihood["time"].values[..., -1], idata.posterior["rate"].values
    clear = rate < 0.7  # of NumPyro's floor in float64, and beyond that in float32
    np.testing.assert_allclose(last[clear], -40 * rate[clear], atol=1e-3)
    assert az.ess(idata)["rate"] > N / 3

    bridged = jaxmc.bridge_sampling(key(), result)
    assert_close(bridged.value, result.log_evidence.value, 0.02)
    assert jaxmc.log_bayes_factor(result, refitted).value == 0
    changed = jaxmc.reweight(result, jaxmc.from_numpyro(survival, TIMES, 2.0))
    value, error = changed.expectation(lambda draw: draw["rate"])
    assert_close(value, RATE.mean() * 42 / 41, error)
    with pytest.warns(jaxmc.ReliabilityWarning, match=r"observations \[40\]"):
        value, error = jaxmc.leave_one_out(result).mean
    assert_close(value["rate"][0], 40 / (1 + TIMES[1:].sum()), error["rate"][0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler", [jaxmc.importance, jaxmc.hmc, jaxmc.metropolis, jaxmc.inverse_transform]
)
def test_other_samplers_flag_it_and_say_what_to_do(sampler):
    count = 200 if sampler is jaxmc.hmc else N
    result = whatever_comes(sampler, key(), jaxmc.from_numpyro(survival, TIMES), count)
    assert says(result, "Rounding") and says(result, "jaxmc.sample")


def test_other_threads_keep_their_precision_during_a_refit():
    seen = []

    def watched(times):
        other = threading.Thread(target=lambda: seen.append(jnp.zeros(()).dtype.name))
        other.start()
        other.join()
        seen.append(jnp.result_type(float).name + " here")
        survival(times)

    jaxmc.sample(key(), jaxmc.from_numpyro(watched, TIMES))
    assert set(seen) == {"float32", "float32 here", "float64 here"}


def test_data_that_change_after_the_target_is_made_are_not_taken_for_rounding():
    y = Y.copy()
    target = jaxmc.from_numpyro(model, y)
    y += 5
    result = jaxmc.sample(key(), target)
    assert len(result.attempts) == 1
    assert_moments(result.samples["mu"], stats.norm(1, 0.5), result.ess)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param("negative binomial, 1 / s²", marks=pytest.mark.study), "left-censored normal"],
)
def test_limiting_cases_against_quadrature(name):
    limit = limits.LIMITS[name]
    assert [limits.outcome(limit, limits.fit(limit, seed)) for seed in range(2)] == ["right"] * 2


@pytest.mark.slow
def test_a_clamp_that_float64_has_too_is_flagged():
    far = jaxmc.from_numpyro(survival, np.append(limits.LIFETIMES, 400.0))
    assert says(whatever_comes(jaxmc.sample, key(), far), "Rounding in float64")


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.study
def test_a_proper_prior_that_is_piled_at_a_bound(masked):
    def rare():
        prior = dist.Beta(0.1, 0.9)
        p = numpyro.sample("p", prior.mask(True) if masked else prior)
        numpyro.sample("y", dist.Binomial(12, p), obs=0)

    result = jaxmc.sample(key(), jaxmc.from_numpyro(rare))
    assert "improper" not in " ".join(result.attempts)
    # Its log has the long tail that a short range would cut.
    mean = special.digamma(0.1) - special.digamma(13)
    assert_mean(np.log(result.samples["p"]), mean, special.polygamma(1, 0.1) ** 0.5, result.ess)
    assert_mean(result.samples["p"], 0.1 / 13, stats.beta(0.1, 12.9).std(), result.ess)
    assert_evidence(result, special.betaln(0.1, 12.9) - special.betaln(0.1, 0.9))


@pytest.mark.parametrize(
    "sampler",
    [jaxmc.sir, jaxmc.importance, pytest.param(jaxmc.metropolis, marks=pytest.mark.study)],
)
@pytest.mark.slow
def test_mass_within_rounding_of_a_bound_is_flagged(sampler):
    def run(b):
        beta = density_of(dist.Beta(10.0, b), start=0.5, support=constraints.unit_interval)
        return whatever_comes(sampler, key(), beta, N)

    assert run(0.5).reliable and says(run(0.1), "as close to a bound as float32")


@pytest.mark.slow
def test_a_point_mass_far_from_the_rest_is_found_on_every_key():
    target = jaxmc.from_numpyro(lambda: numpyro.sample("x", dist.ZeroInflatedPoisson(0.1, 500.0)))
    for seed in range(8):
        result = jaxmc.sample(key(seed), target)
        assert_chance(result.samples["x"] == 0, 0.1, result.ess)


@pytest.mark.slow
def test_twenty_million_trials():
    def binomial(trials, successes):
        p = numpyro.sample("p", dist.Uniform())
        numpyro.sample("y", dist.Binomial(trials, p), obs=successes)

    counts = jnp.array([20_000_000, 6_000_000])  # of 32 bits, which float64 must not inherit
    result = jaxmc.sample(key(), jaxmc.from_numpyro(binomial, *counts))
    assert_moments(result.samples["p"], stats.beta(6e6 + 1, 14e6 + 1), result.ess)
    assert_evidence(result, -np.log(20_000_001))


def test_a_small_constant_error_is_taken_off_the_evidence():
    def shifted(y, large):
        model(y)
        numpyro.factor("lost", (jnp.asarray(large) + 0.5) - large)  # 0 in float32

    result = jaxmc.sample(key(), jaxmc.from_numpyro(shifted, Y, 2.0**25))
    assert len(result.attempts) == 1
    assert_evidence(result, LOG_EVIDENCE + 0.5)


def test_a_prior_that_is_made_outside_the_model_does_not_look_like_a_change():
    prior = dist.LogNormal(0.0, 5.0)
    target = jaxmc.from_numpyro(lambda: numpyro.sample("s", prior))
    assert is_given_by(target, target.source)
    prior.base_dist.loc = np.float32(1)
    assert not is_given_by(target, target.source)


DOSES = np.tile(np.float32([0, 0.1, 0.2, 0.3]), 10)
FEATURES = {
    "random": lambda doses: jax.random.normal(jax.random.key(3), (40,)),
    "equal": lambda doses: (doses == 0.3) + 0.1,
    "greater, in JAX": lambda doses: (jnp.asarray(doses) > 0.1) + 0.1,
    "equal to a float32": lambda doses: (doses == np.float32(0.3)) + 0.1,
    "computed, in JAX": lambda doses: (jnp.asarray(doses) + 0.7 == 0.8) + 0.1,
}


def beside_a_clamp(feature, doses, y, times):
    survival(times)
    b = numpyro.sample("b", dist.Normal(0, 10))
    numpyro.sample("y", dist.Normal(b * feature(doses), 0.1), obs=y)


@pytest.mark.parametrize("name", FEATURES)
def test_float64_stands_in_only_for_the_same_model(name):
    y = 2 * np.asarray(FEATURES[name](DOSES), float)
    target = jaxmc.from_numpyro(beside_a_clamp, FEATURES[name], DOSES, y, TIMES)
    wide = precision.in_float64(target)
    with jax.enable_x64():
        gap = float(wide.log_density({"rate": 0.1, "b": 2.0}))
    gap -= float(target.log_density({"rate": 0.1, "b": 2.0}))
    assert precision.is_same_model(target, wide) == (abs(gap) < 0.01)
    assert (abs(gap) < 0.01) == (name in ("equal", "greater, in JAX"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["random", "equal"])
def test_a_repeat_is_of_the_same_model_or_is_not_made(name):
    x = np.asarray(FEATURES[name](DOSES), float)
    target = jaxmc.from_numpyro(beside_a_clamp, FEATURES[name], DOSES, 2 * x, TIMES)
    result = whatever_comes(jaxmc.sample, key(), target)
    information = x @ x / 0.01 + 0.01
    assert_mean(result.samples["b"], 2 - 0.02 / information, information**-0.5, result.ess)
    if name == "random":
        assert says(result, "Rounding in float32") and "not checked in float64" in str(result)
    else:
        assert_moments(result.check().samples["rate"], RATE, result.ess)


@pytest.mark.slow
def test_a_model_that_cannot_run_in_float64_still_has_its_clamps_checked():
    def pinned(times):
        survival(times)
        jax.lax.scan(lambda total, time: (total + time, None), jnp.float32(0), times)

    result = whatever_comes(jaxmc.sample, key(), jaxmc.from_numpyro(pinned, TIMES))
    assert says(result, "Rounding in float32") and not result.diagnostics.checked_in_float64


def collapsing(feature, doses, y):
    """As s falls to 0 the factor is 0, but its huge terms round it up to a smooth plateau."""
    s = numpyro.sample("s", dist.HalfNormal())
    numpyro.factor("nothing", 200 * (1 - ((1 + s**-2) - s**-2)))
    b = numpyro.sample("b", dist.Normal(0, 10))
    numpyro.sample("y", dist.Normal(b * feature(doses), 0.1), obs=y)


@pytest.mark.parametrize("precision", ONE_PRECISION_IN_CI, indirect=True)
@pytest.mark.slow
def test_a_smooth_false_mode_is_seen_where_nothing_wider_can_be_compared(precision):
    # The random feature makes the model another one in float64.
    y = 2 * np.asarray(FEATURES["random"](DOSES), float)
    target = jaxmc.from_numpyro(collapsing, FEATURES["random"], DOSES, y)
    result = whatever_comes(jaxmc.hmc, key(), target, 100, init={"s": 1e-10, "b": 2.0})
    assert says(result, f"Rounding in {precision}")


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_a_factor_that_has_collapsed_at_every_draw_shows_no_noise_but_is_flagged():
    def collapsed():
        s = numpyro.sample("s", dist.LogNormal(-30.0, 0.5))
        numpyro.factor("nothing", 200 * (1 - ((1 + s**-2) - s**-2)))

    result = whatever_comes(jaxmc.sample, key(), jaxmc.from_numpyro(collapsed))
    assert says(result, "Rounding in float64"), result.log_evidence


@pytest.mark.parametrize("name", ["cancellation", "in a scan"])
def test_the_estimated_error_has_the_size_of_the_true_one(name):
    def cancelled(x, big):
        return (x + big) - big

    def log_density(x, big):
        if name == "cancellation":
            return jnp.sum(cancelled(x, big))
        return jax.lax.scan(lambda total, row: (total + cancelled(row, big), None), 0.0, x)[0]

    points = np.random.default_rng(0).normal(size=(64, 1)).astype(np.float32)
    for big in (1e3, 1e6):
        target = jaxmc.from_log_density(log_density, np.zeros(1), np.float32(big))
        true = np.std(cancelled(points, np.float32(big)) - points)
        assert true / 10 < np.mean(roundoff.errors(target, points)) < 10 * true
