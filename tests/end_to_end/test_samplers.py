"""What every sampler promises: purity, transformations, and quick errors."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import (
    LOG_EVIDENCE,
    N,
    Y,
    assert_close,
    assert_evidence,
    assert_moments,
    conjugate,
    density_of,
    equally_weighted,
    key,
    model,
    moment_ess,
    says,
    whatever_comes,
)

import jaxmc

GENERAL = [jaxmc.sample, jaxmc.sir, jaxmc.importance, jaxmc.rejection, jaxmc.metropolis, jaxmc.smc]


def hmc(key, target, num_samples, **options):
    """With about as many draws in all as the others give."""
    rows = num_samples // 8 if num_samples == N else num_samples
    return jaxmc.hmc(key, target, rows, **{"num_chains": 8} | options)


SAMPLERS = [*GENERAL, hmc, jaxmc.adaptive_rejection, jaxmc.inverse_transform]


def rows(result):
    return np.asarray(
        jax.tree.leaves(result.samples if hasattr(result, "samples") else result.particles)[0]
    )


@pytest.mark.parametrize(
    "precision", ["float32", pytest.param("float64", marks=pytest.mark.slow)], indirect=True
)
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_direct_calls_are_right_and_repeatable(sampler, precision):
    result = sampler(key(), conjugate(), N)
    assert rows(result).dtype == precision and len(rows(result)) == N * (
        8 if sampler is jaxmc.metropolis else 1
    )
    np.testing.assert_array_equal(
        rows(result), rows(sampler(jax.random.PRNGKey(0), conjugate(), N))
    )
    assert np.mean(rows(result) == rows(sampler(key(1), conjugate(), N))) < 0.01
    draws = equally_weighted(result)
    assert_moments(draws.samples["mu"], stats.norm(1, 0.5), moment_ess(draws))
    assert_close(
        np.mean(draws.samples["mu"][:400]), 1, 0.5 / np.sqrt(400 * draws.ess / len(rows(draws)))
    )
    if result.log_evidence is not None:
        assert_evidence(result, LOG_EVIDENCE)
    assert "reliable" in str(result) and "mu" in str(result)


@pytest.mark.parametrize(
    "precision", ["float32", pytest.param("float64", marks=pytest.mark.study)], indirect=True
)
@pytest.mark.parametrize(  # test_calibration.py and test_traced.py have the others
    "sampler",
    [
        pytest.param(jaxmc.smc, marks=pytest.mark.study),
        hmc,
        jaxmc.adaptive_rejection,
        jaxmc.inverse_transform,
    ],
)
@pytest.mark.slow
def test_under_jit_and_vmap_one_bad_member_fails_alone(sampler, precision):
    data = np.stack([Y, Y + 4, Y * np.nan])
    results = jax.jit(jax.vmap(lambda key, y: sampler(key, conjugate(y), N)))(
        jax.random.split(key(), 3), data
    )
    assert results.reliable.tolist() == [True, True, False] and rows(results).dtype == precision
    assert_close(results.expectation().value["mu"][:2], [1, 4], 0.5 / np.sqrt(results.ess[:2]))
    assert np.isnan(results.expectation().value["mu"][2])
    assert len(results.problems) == 1 and results.problems[0].startswith("Member [2]: No point")
    assert "2 of 3 members are reliable" in str(results)
    direct = sampler(jax.random.split(key(), 3)[0], conjugate(), N)
    assert direct.method == results.method and 0.7 < direct.ess / results.ess[0] < 1 / 0.7


@pytest.mark.slow
@pytest.mark.parametrize("sampler", SAMPLERS[1:])
def test_loops_keep_their_types_in_float64(sampler, float64):
    shapes = jax.eval_shape(lambda key, y: sampler(key, conjugate(y), N), key(), Y)
    assert shapes.ess.dtype == np.float64


@pytest.mark.slow
def test_jit_gives_the_draws_of_a_direct_call():
    def run(key, target):
        return jaxmc.importance(key, target, N, proposal=dist.Normal(1.0, 0.8))

    traced, direct = jax.jit(run)(key(), conjugate()), run(key(), conjugate())
    np.testing.assert_allclose(traced.particles["mu"], direct.particles["mu"], atol=1e-5)
    np.testing.assert_allclose(traced.log_weights, direct.log_weights, atol=1e-3)


@pytest.mark.slow
@pytest.mark.study
def test_a_shared_key_and_a_density_that_closes_over_a_traced_value():
    def mean(centre):
        return jaxmc.sir(
            key(), jaxmc.from_log_density(lambda x: -((x - centre) ** 2) / 2, 0.0), N
        ).samples.mean()

    assert_close(jax.vmap(mean)(jnp.array([0.0, 5.0])), [0, 5], 1 / np.sqrt(N / 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler", [*SAMPLERS[1:], lambda key, _, n: jaxmc.truncated(key, dist.Normal(), n, low=1.0)]
)
def test_lowering_for_cuda_needs_no_host(sampler):
    program = jax.export.export(
        jax.jit(lambda key, y: sampler(key, conjugate(y), N).reliable), platforms=["cuda"]
    )
    text = program(key(), Y).mlir_module()
    assert "callback" not in text and "while" in text
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general %" in line)


@pytest.mark.parametrize("shift", [-1_500.0, 1_500.0])
@pytest.mark.parametrize("sampler", [jaxmc.sir, jaxmc.rejection, jaxmc.metropolis, hmc])
@pytest.mark.slow
def test_a_shifted_density_is_the_same_distribution(sampler, shift):
    result = sampler(key(), density_of(dist.Normal(1.0, 0.5), shift), N)
    assert_moments(result.samples, stats.norm(1, 0.5), moment_ess(result))
    if sampler is not jaxmc.metropolis:
        assert_evidence(result, shift)


@pytest.mark.parametrize(
    "sampler", [jaxmc.sir, jaxmc.importance, jaxmc.rejection, jaxmc.metropolis, hmc]
)
@pytest.mark.parametrize(
    ("shift", "phrase"), [(-np.inf, "No point with a finite"), (np.nan, "No point with a finite")]
)
def test_no_density_is_an_error_that_keeps_its_result(sampler, shift, phrase):
    with pytest.raises(jaxmc.SamplingError, match=phrase) as caught:
        sampler(key(), density_of(dist.Normal(1.0, 0.5), shift), N)
    assert says(caught.value.result, phrase)
    assert np.isnan(equally_weighted(caught.value.result).samples).all()


def test_the_site_with_no_density_is_named():
    def impossible(y):
        model(y)
        numpyro.factor("never", -jnp.inf)

    with pytest.raises(jaxmc.SamplingError, match="at site 'never'"):
        jaxmc.sample(key(), jaxmc.from_numpyro(impossible, Y))


@pytest.mark.parametrize("sampler", [jaxmc.sir, jaxmc.importance])
def test_nan_is_counted_and_infinity_is_fatal(sampler):
    def patchy(x, value):
        return jnp.where(x > 2, value, dist.Normal().log_prob(x))

    result = sampler(
        key(), jaxmc.from_log_density(patchy, 0.0, np.nan), N, proposal=dist.Normal(0.0, 1.0)
    )
    share = result.diagnostics.num_nan / result.diagnostics.num_proposals
    assert_close(share, stats.norm.sf(2), 0.15 / np.sqrt(N))
    assert equally_weighted(result).samples.max() <= 2 and "NaN densities" in str(result)
    with pytest.raises(jaxmc.SamplingError, match=r"\+inf"):
        sampler(
            key(), jaxmc.from_log_density(patchy, 0.0, np.inf), N, proposal=dist.Normal(0.0, 1.0)
        )


def test_blocks_and_progress_bars_do_not_change_the_draws(capsys):
    for sampler in (jaxmc.sir, jaxmc.metropolis):
        plain = sampler(key(), conjugate(), N)
        assert not capsys.readouterr().err
        np.testing.assert_array_equal(
            rows(sampler(key(), conjugate(), N, progress=True)), rows(plain)
        )
        assert "optimising" in capsys.readouterr().err
    small = jaxmc.importance(key(), conjugate(), N, proposal=dist.Normal(1.0, 0.8), batch_size=100)
    np.testing.assert_allclose(
        rows(small), rows(jaxmc.importance(key(), conjugate(), N, proposal=dist.Normal(1.0, 0.8)))
    )


def test_progress_of_the_chains(capsys):
    plain = hmc(key(), conjugate(), N)
    np.testing.assert_array_equal(rows(hmc(key(), conjugate(), N, progress=True)), rows(plain))
    assert {"warm-up", "sampling"} <= set(capsys.readouterr().err.replace(":", " ").split())


@pytest.mark.parametrize("sampler", [jaxmc.metropolis, hmc])
@pytest.mark.slow
def test_an_interrupt_ends_a_run_that_would_take_hours(sampler):
    def interrupt(*_):
        raise KeyboardInterrupt

    sampler(key(), conjugate(), N)
    previous = signal.signal(signal.SIGALRM, interrupt)
    try:
        signal.alarm(2)
        with pytest.raises(KeyboardInterrupt):
            sampler(key(), conjugate(), N, num_warmup=2_000_000_000)
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, previous)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"key": 0}, TypeError, "key must be a PRNG key"),
        ({"key": np.zeros((3, 2), np.uint32)}, ValueError, "key must be a single"),
        ({"target": model}, TypeError, "target must come from"),
        ({"batch_size": 0}, ValueError, "batch_size"),
        ({"mesh": 2}, TypeError, "mesh must be"),
        ({"progress": "yes"}, TypeError, "progress must be"),
        ({"num_samples": 0}, ValueError, "num_samples must be at least 1"),
        ({"num_samples": 1e4}, TypeError, "num_samples must be an integer"),
        ({"num_samples": 10**13}, ValueError, "num_samples.* too large for memory"),
    ],
)
def test_bad_common_arguments(sampler, changes, error, message):
    with pytest.raises(error, match=message):
        sampler(**({"key": key(), "target": conjugate(), "num_samples": N} | changes))


@pytest.mark.parametrize(
    ("sampler", "options", "message"),
    [
        (
            jaxmc.importance,
            {"proposal": dist.Normal().expand([2])},
            r"proposal has shape \(2,\) at site 'mu'",
        ),
        (jaxmc.sir, {"proposal": {"nu": dist.Normal()}}, "proposal names 'nu'"),
        (jaxmc.rejection, {"proposal": dist.Poisson(1.0)}, "proposal must be continuous"),
        (jaxmc.smc, {"proposal": "prior"}, "proposal must be a NumPyro"),
        (jaxmc.sir, {"proposal": jaxmc.proposals.fit}, "proposal must be a NumPyro"),
        (jaxmc.sir, {"proposal": dist.Normal}, "not Normal itself"),
        (jaxmc.sir, {"proposal": jaxmc.proposals.random_walk(scale=1.0)}, "is a Metropolis move"),
        (jaxmc.metropolis, {"proposal": 0.5}, r"random_walk\(scale=0.5\)"),
        (jaxmc.sir, {"proposal": dist.ImproperUniform(dist.constraints.real, (), ())}, "improper"),
        (jaxmc.sir, {"scheme": "best"}, "scheme must be one of"),
        (jaxmc.sir, {"num_proposals": 0}, "num_proposals"),
        (jaxmc.sir, {"num_proposals": 10, "scheme": "without_replacement"}, "exceeds"),
        (jaxmc.rejection, {"log_bound": 0.0}, "log_bound needs the proposal"),
        (jaxmc.rejection, {"log_bound": np.nan, "proposal": dist.Normal()}, "log_bound must be"),
        (jaxmc.rejection, {"max_proposals": -1}, "max_proposals"),
        (jaxmc.metropolis, {"num_chains": 0}, "num_chains"),
        (jaxmc.metropolis, {"num_chains": 10**9}, "num_chains is too large: the run needs"),
        (jaxmc.metropolis, {"num_warmup": -1}, "num_warmup"),
        (jaxmc.metropolis, {"thinning": 0}, "thinning"),
        (jaxmc.metropolis, {"init": {"nu": 0.0}}, "init names 'nu', which is no site"),
        (jaxmc.metropolis, {"init": {"mu": np.zeros(3)}}, "init has shape"),
        (jaxmc.metropolis, {"init": {"mu": np.nan}}, "init has no finite"),
        (hmc, {"num_chains": 0}, "num_chains"),
        (hmc, {"num_warmup": -1}, "num_warmup"),
        (hmc, {"thinning": 0}, "thinning"),
        (hmc, {"init": {"mu": np.nan}}, "init has no finite"),
        (jaxmc.smc, {"num_particles": 10}, "num_particles must be at least"),
        (jaxmc.sample, {"max_evaluations": 0}, "max_evaluations"),
    ],
)
def test_bad_options(sampler, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sampler(key(), conjugate(), N, **options)


def test_mistakes_with_transformations():
    with pytest.raises(TypeError, match="num_samples sets a shape"):
        jax.jit(jaxmc.sir)(key(), conjugate(), N)
    with pytest.raises(ValueError, match="batch of targets"):
        jaxmc.sir(key(), jax.vmap(conjugate)(np.stack([Y, Y])), N)
    target = conjugate()
    with jax.enable_x64(), pytest.raises(ValueError, match="made in float32"):
        jaxmc.sir(key(), target, N)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.study
def test_a_single_draw(sampler):
    result = whatever_comes(sampler, key(), conjugate(), 1)
    # Only `metropolis` runs no longer than it is asked to, and so has too little to judge.
    assert result.reliable == (sampler is not jaxmc.metropolis)
    assert abs(rows(result) - 1).max() < 4
    assert "mu" in str(result)
    assert whatever_comes(result.to_arviz).posterior["mu"].size == len(rows(result))
