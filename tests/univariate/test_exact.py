"""Rejection, adaptive rejection, inversion and truncation, against SciPy's distributions."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import betaln, gammaln
from numpyro.distributions import constraints
from scipy import stats
from support import (
    LEAST_P,
    ONE_PRECISION_IN_CI,
    N,
    assert_close,
    assert_evidence,
    assert_fits,
    assert_mean,
    assert_moments,
    density_of,
    key,
    says,
    whatever_comes,
)

import jaxmc
from jaxmc.model.line import Line
from jaxmc.proposals import bounds
from jaxmc.proposals.base import Batch
from jaxmc.univariate import inversion, scalar

DEATHS = np.array([0, 0, 2, 0, 1, 1, 0, 2, 1, 3, 0, 1, 1, 1, 54, 0, 0, 1, 3, 0])
AT_RISK = np.array(
    [
        1083,
        855,
        3461,
        657,
        1208,
        1025,
        527,
        1668,
        583,
        582,
        917,
        857,
        680,
        917,
        53637,
        874,
        395,
        581,
        588,
        383,
    ]
)


def by_gamma_functions(a, b):
    """Its gradient is far quicker to compile than that of JAX's betaln."""
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def naive_cancer(theta, betaln=betaln):
    rate, precision = jax.nn.sigmoid(theta[0]), jnp.exp(theta[1])
    a, b = precision * rate, precision * (1 - rate)
    return (
        jnp.sum(betaln(a + DEATHS, b + AT_RISK - DEATHS) - betaln(a, b))
        + theta[1]
        - 2 * jnp.log1p(precision)
    )


def naive_slice(log_precision):
    """The same density at θ₁ = -6.82.

    Beyond θ₂ = 22 the likelihood has reached its limit, and is held there.
    """
    held = jnp.minimum(log_precision, 22)
    return naive_cancer([-6.82, held], by_gamma_functions) - (log_precision - held)


def normal():
    return density_of(dist.Normal(1.0, 0.5))


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "num_keys"), [(jaxmc.rejection, 3), (jaxmc.sir, 1)])
@pytest.mark.study
def test_a_density_that_loses_its_digits_says_so(sampler, num_keys):
    naive = functools.partial(naive_cancer, betaln=by_gamma_functions)
    target = jaxmc.from_log_density(naive, np.array([-7.0, 6.0]))
    for seed in range(num_keys):  # both end in the same check
        result = whatever_comes(sampler, key(seed), target, N)
        assert says(result, "Rounding")


@pytest.mark.slow
@pytest.mark.study
def test_a_false_mode_of_both_precisions_is_never_taken_for_the_posterior():
    """Whether the search meets it depends on the key, and the verdict must follow the draws."""
    target = jaxmc.from_log_density(naive_cancer, np.array([-7.0, 6.0]))
    for seed in range(6):
        # Chains that begin in a false mode spend whatever budget they are given.
        result = whatever_comes(jaxmc.sample, key(seed), target, max_evaluations=1_000_000)
        if np.mean(result.samples[:, 1] > 25) > 0.01:
            assert says(result, "Rounding in float64")
        else:
            assert_mean(result.check().samples, [-6.8154, 7.9393], [0.2942, 1.4268], result.ess)


@pytest.mark.slow
def test_light_tails_are_called_unbounded_and_heavy_ones_work(float64):
    target = jaxmc.from_log_density(naive_slice, 8.0)
    result = jaxmc.rejection(key(), target, N, proposal=dist.StudentT(4.0, 8.0, 2.0))
    assert_mean(result.samples, 8.2727, result.samples.std(), N)
    assert says(
        whatever_comes(jaxmc.rejection, key(), target, N, proposal=dist.Normal(8.0, 2.0)),
        "heavier tails",
    )


def test_a_bound_that_is_too_low_is_flagged_and_fails_the_fit_test():
    options, true_bound = {"proposal": dist.Normal(1.0, 2.0)}, np.log(4)
    right = jaxmc.rejection(key(), normal(), N, log_bound=true_bound, **options)
    assert_fits(right.samples, stats.norm(1, 0.5))
    assert_evidence(right, 0)
    assert jaxmc.rejection(key(), normal(), N, **options).diagnostics.log_bound == pytest.approx(
        true_bound, abs=0.005
    )
    wrong = whatever_comes(jaxmc.rejection, key(), normal(), N, log_bound=0.0, **options)
    assert says(wrong, "largest log ratio seen is 1.386") and wrong.diagnostics.num_violations > 0
    assert stats.kstest(wrong.samples, stats.norm(1, 0.5).cdf).pvalue < LEAST_P


@pytest.mark.slow
def test_an_estimated_bound_that_breaks_late_thins_the_earlier_draws(monkeypatch):
    def spiked(x):
        return dist.Normal().log_prob(x) + jnp.where(abs(x) < 4e-5, np.log(30), 0)

    found = bounds.Bound(
        jnp.zeros(()), jnp.array(False), Batch(jnp.zeros((1, 1)), *jnp.zeros((2, 1)))
    )
    monkeypatch.setattr(bounds, "search", lambda *_: found)
    target, spike = jaxmc.from_log_density(spiked, 0.0), 8e-5 * stats.norm.pdf(0)
    results = [
        whatever_comes(jaxmc.rejection, key(seed), target, N, proposal=dist.Normal(0.0, 1.0))
        for seed in range(60)
    ]
    raised = [result for result in results if result.diagnostics.num_violations]
    assert raised
    for result in raised:
        assert result.reliable and result.diagnostics.log_bound > np.log(30)
        assert_evidence(result, np.log1p(29 * spike))
        assert_fits(result.samples, stats.norm)


def test_a_spent_budget_keeps_what_was_accepted():
    with pytest.raises(jaxmc.SamplingError, match="max_proposals") as caught:
        jaxmc.rejection(key(), normal(), N, proposal=dist.Normal(1.0, 2.0), max_proposals=5_000)
    result = caught.value.result
    assert (
        result.diagnostics.num_proposals == 5_000
        and np.isnan(result.samples[int(result.ess) :]).all()
    )
    assert_fits(result.samples[: int(result.ess)], stats.norm(1, 0.5))
    nothing = whatever_comes(
        jaxmc.rejection, key(), normal(), N, proposal=dist.Normal(1.0, 2.0), log_bound=80.0
    )
    assert (
        says(nothing, "jaxmc.sample")
        and nothing.ess == 0
        and nothing.diagnostics.num_proposals < 2**22
    )


def family(x, kind):
    """Several densities behind one signature, so that they share a compilation."""
    logs = [
        -(((x - 1_000) / 0.01) ** 2) / 2,
        jnp.where(x > 0, -x, -jnp.inf),
        jnp.where((x > 2) & (x < 5), 0, -jnp.inf),
        -abs(x - 3),
        jnp.where(x > 0, 2 * jnp.log(abs(x)) - x, -jnp.inf),
        -((x / 1e5) ** 2) / 2,
        jnp.logaddexp(-((x + 8) ** 2) / 2, -((x - 8) ** 2) / 2),
        -jnp.log1p(x**2),
        0 * x,
    ]
    return jax.lax.switch(kind, [lambda value=value: value for value in logs])


KNOWN = [
    stats.norm(1_000, 0.01),
    stats.expon(),
    stats.uniform(2, 3),
    stats.laplace(3),
    stats.gamma(3),
    stats.norm(0, 1e5),
]
TWO_MODES = SimpleNamespace(cdf=lambda x: (stats.norm.cdf(x, -8) + stats.norm.cdf(x, 8)) / 2)


def member(kind):
    return jaxmc.from_log_density(family, 0.5, np.array(kind))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [jaxmc.adaptive_rejection, jaxmc.inverse_transform])
@pytest.mark.parametrize("kind", range(len(KNOWN)))
def test_log_concave_densities_need_no_hints(sampler, kind, precision):
    assert_fits(sampler(key(), member(kind), 20_000).samples, KNOWN[kind])


@pytest.mark.slow
@pytest.mark.study
def test_the_first_draws_of_fresh_envelopes():
    first = jax.jit(
        jax.vmap(lambda key, target: jaxmc.adaptive_rejection(key, target, 1), (0, None))
    )
    for kind, known in enumerate(KNOWN):
        results = first(jax.random.split(key(kind), 20_000), member(kind))
        assert results.reliable.all()
        assert_fits(results.samples[:, 0], known)
    assert not first(jax.random.split(key(), 20_000), member(6)).reliable.any()


@pytest.mark.parametrize("kind", [6, 7])
def test_loss_of_concavity_is_reported(kind):
    assert says(
        whatever_comes(jaxmc.adaptive_rejection, key(), member(kind), 20_000), "not log-concave"
    )


def test_a_flat_density_is_flagged():
    assert says(
        whatever_comes(jaxmc.adaptive_rejection, key(), member(8), 20_000), "does not fall off"
    )
    assert says(whatever_comes(jaxmc.inverse_transform, key(), member(8), 20_000), "proper")


def test_breakpoints_and_declared_bounds():
    target = jaxmc.from_log_density(
        lambda x: -((abs(x) - 8) ** 2) / 2, 0.0, support=constraints.interval(-20.0, 8.0)
    )
    result = jaxmc.adaptive_rejection(key(), target, N, breakpoints=[0.0, 50.0])
    assert_fits(TWO_MODES.cdf(np.asarray(result.samples, float)) / 0.75, stats.uniform)


@pytest.mark.parametrize(
    ("kind", "known"), [*enumerate(KNOWN[1:], 1), (6, TWO_MODES), (7, stats.cauchy())]
)
def test_the_error_of_inversion_is_as_stated(kind, known, precision):
    probabilities = jnp.linspace(1e-5, 1 - 1e-5, 20_001)
    quantiles, stated = tabulated(Line(member(kind)), probabilities)
    error = np.abs(known.cdf(np.asarray(quantiles, float)) - np.asarray(probabilities, float)).max()
    assert error <= stated < (1e-6 if precision == "float64" else 1e-5)


@jax.jit
def tabulated(line, probabilities):
    table = inversion.Table.of(inversion.tabulate(line), line.bounds())
    return table.quantile(probabilities), table.error


@pytest.mark.slow
def test_inversion_of_a_singular_density_and_of_unbounded_counts():
    arcsine = density_of(dist.Beta(0.5, 0.5), start=0.5, support=constraints.unit_interval)
    assert_fits(jaxmc.inverse_transform(key(), arcsine, N).samples, stats.arcsine)
    counts = jaxmc.inverse_transform(
        key(), density_of(dist.Poisson(500.0), start=0, support=constraints.nonnegative_integer), N
    )
    assert counts.samples.dtype == np.int32 and abs(counts.log_evidence.value) < 1e-3
    assert_moments(counts.samples, stats.poisson(500), N)


def test_inversion_counts_the_mass_that_a_pole_hides_from_float32():
    def invert(a, b):
        beta = density_of(dist.Beta(a, b), start=0.5, support=constraints.unit_interval)
        return whatever_comes(jaxmc.inverse_transform, key(), beta, N)

    at_zero, at_one = invert(0.1, 10.0), invert(10.0, 0.1)
    assert_fits(at_zero.check().samples, stats.beta(0.1, 10))
    assert_close(at_zero.log_evidence.value, 0, at_zero.log_evidence.standard_error)
    assert says(at_one, "turn on float64") and at_one.diagnostics.cdf_error > stats.beta(
        0.1, 10
    ).cdf(2**-24)


@pytest.mark.parametrize(
    ("low", "high", "mean"),
    [
        (5.5, 1e6, 5.6714),
        (30, np.inf, 30.0333),
        (-1e6, -5.5, -5.6714),
        (-np.inf, -30, -30.0333),
        (-1, 2, 0.22964),
        (2, 2.001, 2.0005),
    ],
)
def test_a_truncated_normal_far_into_both_tails(low, high, mean):
    result = jaxmc.truncated(key(), dist.Normal(), N, low=low, high=high)
    known = stats.truncnorm(low, high)
    assert (
        result.samples.dtype == np.float32
        and low <= result.samples.min()
        and result.samples.max() <= high
    )
    assert_mean(result.samples, mean, known.std(), N)
    assert_fits(result.samples, known)
    assert result.log_evidence.value == pytest.approx(
        stats.norm.logpdf(mean) - known.logpdf(mean), abs=1e-3
    )


@pytest.mark.parametrize("low", [2.0, 40.0])
def test_truncation_with_no_inverse_cdf(low):
    result, gamma = jaxmc.truncated(key(), dist.Gamma(3.0), N, low=low), stats.gamma(3)
    assert_fits(gamma.sf(np.asarray(result.samples, float)) / gamma.sf(low), stats.uniform)
    assert_evidence(result, gamma.logsf(low))


@pytest.mark.parametrize("low", [2, 25])
def test_truncated_counts(low):
    result, values = jaxmc.truncated(key(), dist.Poisson(3.0), N, low=low), np.arange(low, 99)
    assert result.samples.min() == low and result.samples.dtype == np.int32
    assert_mean(
        result.samples,
        np.average(values, weights=stats.poisson(3).pmf(values)),
        result.samples.std(),
        N,
    )


@pytest.mark.parametrize("precision", ONE_PRECISION_IN_CI, indirect=True)
@pytest.mark.slow
def test_truncation_under_jit_and_vmap(precision):
    def cut(key, centre):
        return jaxmc.truncated(key, dist.Normal(centre), N, low=0.0)

    centres = np.array([1.0, -20.0])
    results = jax.jit(jax.vmap(cut))(jax.random.split(key(), 2), centres)
    known = stats.truncnorm(-centres, np.inf, centres)
    assert results.reliable.all() and results.samples.dtype == precision
    assert_close(results.samples.mean(axis=1), known.mean(), known.std() / np.sqrt(N))
    np.testing.assert_array_equal(cut(key(), 1.0).samples, cut(key(), 1.0).samples)


def test_what_the_scalar_samplers_refuse():
    plane = density_of(dist.Normal(), start=np.zeros(2))
    counts = density_of(dist.Poisson(3.0), start=np.int32(0))
    for call, message in [
        (lambda: jaxmc.inverse_transform(key(), plane, N), "one scalar latent"),
        (lambda: jaxmc.adaptive_rejection(key(), counts, N), "inverse_transform"),
        (lambda: jaxmc.adaptive_rejection(key(), normal(), N, breakpoints=[np.nan]), "breakpoints"),
        (lambda: jaxmc.truncated(key(), dist.Normal().expand([2]), N), "must be scalar"),
        (lambda: jaxmc.truncated(key(), dist.Exponential(), N, high=-1), "leave nothing"),
        (lambda: jaxmc.truncated(key(), dist.Normal(), N, low=np.nan), "low must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_very_long_run_comes_in_independent_pieces(monkeypatch, capsys):
    monkeypatch.setattr(scalar, "CACHED_PIECE", 20_000)
    result = jaxmc.adaptive_rejection(key(), member(4), 59_999, progress=True)
    assert (
        result.samples.shape == (59_999,)
        and result.ess == 59_999
        and "drawing" in capsys.readouterr().err
    )
    assert result.diagnostics.num_proposals >= 59_999
    assert_fits(result.samples, KNOWN[4])
    assert_close(
        np.corrcoef(result.samples[:20_000], result.samples[20_000:40_000])[0, 1], 0, 20_000**-0.5
    )
    assert says(
        whatever_comes(jaxmc.adaptive_rejection, key(), member(6), 59_999), "not log-concave"
    )
