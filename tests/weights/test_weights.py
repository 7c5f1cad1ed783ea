import importlib.metadata

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special, stats
from support import LEAST_P, assert_close, key

from jaxmc import weights
from jaxmc.mcmc.kernels.accept import accept
from jaxmc.runtime import streams
from jaxmc.weights.resampling import SCHEMES, _fine_totals, spread_out
from jaxmc.weights.running import RunningWeights

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)
vectors = arrays(
    np.float32, 20, elements=st.floats(-30, 30, width=32) | st.sampled_from([-np.inf, np.nan])
).filter(lambda values: np.isfinite(values).any())


def chances(log_weights):
    return special.softmax(np.where(np.isnan(log_weights), -np.inf, log_weights).astype(float))


def arviz_psis(log_weights):
    if importlib.metadata.version("arviz").startswith("0."):
        import arviz

        return arviz.psislw(log_weights)
    from arviz_stats.base import array_stats

    return array_stats.psislw(-log_weights)  # it expects log likelihoods


@pytest.mark.parametrize("spread", [0.2, 1.0, 3.0])
def test_psis_agrees_with_arviz(spread, precision):
    # A square number, because ArviZ 0.x rounds the tail's length 3√S up and 1.x rounds it down.
    log_weights = spread * np.random.default_rng(0).normal(size=3_600)
    (ours, k), (theirs, their_k) = weights.psis(log_weights), arviz_psis(log_weights)
    tolerance = 1e-8 if precision == "float64" else 1e-3
    np.testing.assert_allclose(k, their_k, atol=tolerance)
    np.testing.assert_allclose(ours, theirs, atol=tolerance)


def test_psis_of_equal_weights():
    smoothed, k = weights.psis(jnp.zeros(4_000))
    assert k == -np.inf
    np.testing.assert_allclose(smoothed, -np.log(4_000), rtol=1e-6)


@pytest.mark.parametrize("shift", [-1_500, 1_500])
def test_a_shift_changes_nothing(shift, float64):
    log_weights = np.random.default_rng(0).normal(size=4_000)
    np.testing.assert_allclose(weights.ess(log_weights + shift), weights.ess(log_weights))
    np.testing.assert_allclose(
        weights.psis(log_weights + shift)[0], weights.psis(log_weights)[0], atol=1e-8
    )
    np.testing.assert_array_equal(
        *(weights.resample(key(), log_weights + each, 100) for each in (0, shift))
    )


@seeded
@given(vectors)
def test_ess_and_psis_treat_nan_as_zero(log_weights):
    known = chances(log_weights)
    np.testing.assert_allclose(weights.ess(log_weights), 1 / np.sum(known**2), rtol=1e-4)
    smoothed = np.exp(weights.psis(log_weights)[0])
    assert smoothed.sum() == pytest.approx(1, abs=1e-5) and not smoothed[known == 0].any()


@seeded
@given(vectors, vectors)
def test_running_weights_equal_the_sums_over_all_its_rounds(first, second):
    running = jax.jit(lambda a, b: RunningWeights.empty(20).add(a).add(b))(first, second)
    joined = np.concatenate([first, second])
    known = chances(joined)
    assert running.num_nan == np.isnan(joined).sum() and running.count == 40
    np.testing.assert_allclose(
        running.log_mean + np.log(running.count), special.logsumexp(joined[known > 0]), atol=1e-4
    )
    np.testing.assert_allclose(running.relative_error, stats.sem(known) * 40, rtol=1e-3, atol=1e-5)


@seeded
@given(vectors, st.integers(0, 1_000), st.sampled_from(SCHEMES[:4]))
def test_counts_stay_within_each_scheme_s_limits(log_weights, seed, scheme):
    counts = np.bincount(weights.resample(key(seed), log_weights, 50, scheme=scheme), minlength=20)
    expected = 50 * chances(log_weights)
    below, above = {
        "systematic": (1, 1),
        "stratified": (2, 2),
        "residual": (1, 50),
        "multinomial": (50, 50),
    }[scheme]
    assert counts.sum() == 50 and len(counts) == 20 and not counts[expected == 0].any()
    assert np.all(counts > expected - below - 1e-3) and np.all(counts < expected + above + 1e-3)


@seeded
@given(vectors, st.integers(0, 1_000))
def test_without_replacement_never_repeats(log_weights, seed):
    if np.isfinite(log_weights).sum() < 8:
        with pytest.raises(ValueError, match="without_replacement"):
            weights.resample(key(seed), log_weights, 8, scheme="without_replacement")
    else:
        chosen = np.asarray(
            weights.resample(key(seed), log_weights, 8, scheme="without_replacement")
        )
        assert len(set(chosen)) == 8 and np.isfinite(log_weights[chosen]).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_is_unbiased(scheme):
    known, runs = np.arange(1, 13) / 78, 20_000
    chosen = jax.vmap(lambda key: weights.resample(key, jnp.log(known), 5, scheme=scheme))(
        jax.random.split(key(), runs)
    )
    assert_close(
        np.bincount(chosen.ravel()) / (5 * runs), known, np.sqrt(known * (1 - known) / (5 * runs))
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_millions_of_float32_weights(scheme):
    positive = np.arange(7_000_000) % 7 < 5
    positive[-2:], size = False, 500_000
    chosen = np.asarray(
        weights.resample(
            key(), np.where(positive, 0, -np.inf).astype(np.float32), size, scheme=scheme
        )
    )
    assert positive[chosen].all()
    assert stats.chisquare(np.bincount(chosen // 70_000, minlength=100)).pvalue > LEAST_P
    assert scheme != "without_replacement" or len(np.unique(chosen)) == size


@pytest.mark.parametrize(
    "function", [weights.ess, weights.psis, lambda values: weights.resample(key(), values, 3)]
)
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([-np.inf] * 3, "all -inf"),
        ([0, np.inf], r"\+inf"),
        ([np.nan], "NaN"),
        ([], "non-empty"),
        ([[0.0]], "vector"),
    ],
)
def test_hopeless_weights_are_refused(function, values, message):
    with pytest.raises(ValueError, match=message):
        function(np.array(values))


def test_hopeless_weights_under_jit_give_no_valid_answer():
    nothing = jnp.full(20, -jnp.inf)
    assert jnp.isnan(jax.jit(weights.ess)(nothing))
    assert (jax.jit(lambda values: weights.resample(key(), values, 3))(nothing) == -1).all()


@pytest.mark.parametrize("size", [1, 2, 7, 100, 4_001])
def test_spreading_is_a_permutation(size):
    assert sorted(spread_out(streams.from_key(key()), size).tolist()) == list(range(size))


def accepts(log_ratio, log_uniform):
    return accept(log_ratio, log_uniform, (), ())[1]


def test_the_smallest_uniform_accepts_no_zero_density_and_resolves_tiny_chances():
    zero = jnp.zeros((), jnp.uint32)
    assert not accepts(-jnp.inf, jnp.log(streams.to_fine_uniform(zero, zero)))
    # A chance of 2⁻⁴⁰ must be met by one in 256 of the draws whose leading word is zero.
    low = jnp.arange(2**16, dtype=jnp.uint32) << 16
    assert accepts(-40 * np.log(2), jnp.log(streams.to_fine_uniform(zero, low))).sum() in (256, 257)


def test_forked_streams_are_distinct_and_uncorrelated():
    roots = jax.vmap(streams.from_key)(jax.vmap(key)(jnp.arange(300)))
    forks = jax.vmap(lambda root: streams.forks(root, 300))(roots)
    assert len(np.unique(np.asarray(forks).reshape(-1, 2), axis=0)) == 90_000
    noise = np.asarray(jax.vmap(jax.vmap(lambda stream: streams.normal(stream, ())))(forks))
    assert stats.kstest(noise.ravel(), "norm").pvalue > LEAST_P
    assert_close(
        [np.mean(noise[1:] * noise[:-1]), np.mean(noise[:, 1:] * noise[:, :-1])], 0, 1 / 300
    )


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual", "multinomial"])
@pytest.mark.parametrize(
    ("size", "count"),
    [
        (10, 10_000),
        pytest.param(100_000, 2, marks=pytest.mark.slow),
        pytest.param(1_000_000, 1, marks=pytest.mark.slow),
    ],
)
def test_every_stretch_of_indices_is_drawn_at_its_own_rate(scheme, size, count):
    log_weights = jnp.zeros(size).at[::2].set(-0.7)
    chances = np.exp(np.asarray(log_weights, float)).reshape(10, -1).sum(axis=1)

    def draw(one):
        return weights.resample(one, log_weights, count, scheme=scheme)

    indices = np.ravel(jax.jit(jax.vmap(draw))(jax.random.split(key(), 100)))
    found = np.bincount(indices // (size // 10), minlength=10)
    assert stats.chisquare(found, len(indices) * chances / chances.sum()).pvalue > LEAST_P


def test_the_running_total_of_many_small_shares_ends_where_it_should():
    whole, fractions = _fine_totals(jnp.full(1_000_000, 1e-6), 1)
    assert abs(int(whole[-1]) + int(fractions[-1]) / 2**32 - 1) < 1e-7
