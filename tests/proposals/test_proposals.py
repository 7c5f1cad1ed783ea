"""Proposals, and the verdicts on poor ones."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro.infer import SVI, Trace_ELBO, autoguide
from scipy import stats
from support import (
    LOG_EVIDENCE,
    N,
    assert_close,
    assert_evidence,
    assert_fits,
    assert_moments,
    conjugate,
    density_of,
    equally_weighted,
    flat,
    key,
    moment_ess,
    quietly,
    says,
    whatever_comes,
)

import jaxmc
from jaxmc.proposals import default
from jaxmc.weights.resampling import SCHEMES


def normal():
    return density_of(dist.Normal(1.0, 0.5))


@pytest.mark.parametrize("sampler", [jaxmc.importance, jaxmc.sir, jaxmc.rejection])
def test_a_proposal_that_equals_the_target(sampler):
    result = sampler(key(), normal(), N, proposal=dist.Normal(1.0, 0.5))
    assert result.reliable and result.ess > 0.99 * N
    assert abs(result.log_evidence.value) < 3e-3


@pytest.mark.parametrize("sampler", [jaxmc.importance, jaxmc.sir])
@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_proposal_is_flagged(sampler, seed):
    with pytest.warns(jaxmc.ReliabilityWarning, match="too thin|too narrow") as caught:
        result = sampler(key(seed), normal(), N, proposal=dist.Normal(1.0, 0.2))
    assert caught[0].filename == __file__ and "NOT RELIABLE" in str(result)
    with pytest.raises(jaxmc.SamplingError):
        result.check()


@pytest.mark.parametrize(
    "sampler", [jaxmc.importance, jaxmc.sir, jaxmc.rejection, jaxmc.metropolis, jaxmc.smc]
)
def test_a_proposal_that_misses_part_of_the_support_is_flagged(sampler):
    result = whatever_comes(sampler, key(), normal(), N, proposal=dist.Uniform(0.0, 4.0))
    assert says(result, "has no support")
    assert result.diagnostics.uncovered_mass == pytest.approx(stats.norm.cdf(-2), abs=0.008)


def test_a_proposal_that_misses_a_mode_is_flagged():
    two_modes = dist.MixtureSameFamily(
        dist.Categorical(np.array([0.8, 0.2])), dist.Normal(np.array([-6.0, 6.0]))
    )
    result = whatever_comes(
        jaxmc.importance, key(), density_of(two_modes), N, proposal=dist.Normal(-6.0, 1.2)
    )
    assert result.diagnostics.pareto_k < 0.5 and says(result, "every mode")


@pytest.fixture
def fits(monkeypatch):
    """The fits that samplers make for themselves."""
    made, fit = [], default.fit
    monkeypatch.setattr(default, "fit", lambda *args: (made.append(1), fit(*args))[1])
    return made


@pytest.mark.parametrize(
    "sampler", [jaxmc.importance, jaxmc.sir, jaxmc.rejection, jaxmc.metropolis, jaxmc.smc]
)
def test_a_fitted_proposal_is_not_fitted_again(sampler, fits):
    result = sampler(key(1), normal(), N, proposal=jaxmc.proposals.fit(key(), normal()))
    assert not fits
    draws = equally_weighted(result)
    assert_moments(draws.samples, stats.norm(1, 0.5), moment_ess(draws))


def test_a_proposal_fitted_to_other_data_is_checked(fits):
    def two_modes(share):
        weights = dist.Categorical(np.array([1 - share, share]))
        return density_of(dist.MixtureSameFamily(weights, dist.Normal(np.array([-6.0, 6.0]))))

    old, new = two_modes(1e-30), two_modes(0.3)
    assert old.program is new.program
    kept = jaxmc.proposals.fit(key(), old)
    result = whatever_comes(jaxmc.importance, key(), new, N, proposal=kept)
    assert len(fits) == 1 and not result.reliable


@pytest.mark.parametrize("scheme", SCHEMES)
def test_sir_draws_enough_for_every_scheme(scheme):
    wide = dist.Normal(0.0, 2.0 if scheme == "without_replacement" else 8.0)
    result = jaxmc.sir(key(), normal(), N, proposal=wide, scheme=scheme)
    assert result.ess >= N / 2 and result.diagnostics.num_proposals > 4 * N
    assert_moments(result.samples, stats.norm(1, 0.5), result.ess)
    assert_evidence(result, 0)
    assert scheme != "without_replacement" or len(np.unique(result._weighting.lineage)) == N


def test_sir_says_when_its_budget_or_scheme_falls_short():
    spent = whatever_comes(jaxmc.sir, key(), normal(), N, proposal=dist.Normal(0.0, 500.0))
    assert says(spent, "effective sample size") and spent.diagnostics.num_proposals <= 48 * 6_144
    options = {
        "proposal": dist.Normal(0.0, 2.0),
        "num_proposals": 5_000,
        "scheme": "without_replacement",
    }
    capped = whatever_comes(jaxmc.sir, key(), normal(), N, **options)
    assert says(capped, "without replacement") and capped.diagnostics.num_proposals == 5_000


@pytest.mark.parametrize("df", [4, 2.5])
def test_laplace_is_the_student_t_that_was_asked_for(df):
    proposal = jaxmc.proposals.laplace(key(), normal(), df=df, inflation=4)
    known = stats.t(df, 1, 1)
    assert_fits(proposal.sample(key(1), normal(), N), known)
    assert proposal.log_density(normal(), 2.5) == pytest.approx(known.logpdf(2.5), abs=2e-3)


def test_a_kept_proposal_serves_new_data_and_refuses_other_shapes():
    proposal = jax.tree.map(np.asarray, jaxmc.proposals.fit(key(), conjugate()))
    result = jaxmc.sir(key(), conjugate(np.array([1.0, 2, 2])), N, proposal=proposal)
    assert_moments(result.samples["mu"], stats.norm(1.25, 0.5), result.ess)
    with pytest.raises(ValueError, match="other sites or shapes"):
        jaxmc.sir(key(), density_of(dist.Normal(), start=np.zeros(2)), N, proposal=proposal)


def test_the_prior_as_proposal():
    assert_evidence(
        jaxmc.importance(key(), conjugate(), N, proposal=jaxmc.proposals.prior(conjugate())),
        LOG_EVIDENCE,
    )
    with pytest.raises(ValueError, match="site 'x' is improper"):
        jaxmc.proposals.prior(jaxmc.from_numpyro(lambda: flat("x")))


def two_sites():
    """The sites are out of alphabetical order and on very different scales, so that a mix-up would
    show.
    """
    rate = numpyro.sample("rate", dist.Gamma(20, 1))
    numpyro.sample("count", dist.Poisson(rate), obs=30)
    numpyro.sample("level", dist.Normal(-4, 2))


def by_hand():
    numpyro.sample("rate", dist.Gamma(numpyro.param("shape", 5.0), 1))
    numpyro.sample("level", dist.Normal(-4, 3))


def trained(family):
    guide = family(two_sites)
    return guide, SVI(
        two_sites, guide, optax.adam(optax.cosine_decay_schedule(0.1, 2_000)), Trace_ELBO(8)
    ).run(key(), 2_000, progress_bar=False).params


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["dict", "by hand", "AutoNormal", "AutoMultivariateNormal", "AutoLaplaceApproximation"]
)
def test_distributions_and_guides_give_the_posterior_and_evidence(kind):
    if kind == "dict":
        # Some rates are negative.
        proposal = {"rate": dist.Normal(25.0, 12.0), "level": dist.Normal(-4.0, 3.0)}
    else:
        proposal = jaxmc.proposals.from_guide(
            *(
                (by_hand, {"shape": 25.0})
                if kind == "by hand"
                else trained(getattr(autoguide, kind))
            )
        )
    result = jaxmc.sir(key(), jaxmc.from_numpyro(two_sites), N, proposal=proposal)
    assert_moments(result.samples["rate"], stats.gamma(50, scale=0.5), result.ess)
    assert_moments(result.samples["level"], stats.norm(-4, 2), result.ess)
    assert_evidence(result, stats.nbinom(20, 0.5).logpmf(30))
    assert result.diagnostics.num_nan == 0


def test_guides_that_cannot_give_weights():
    target = jaxmc.from_numpyro(two_sites)
    with pytest.raises(ValueError, match="must be trained"):
        jaxmc.sir(key(), target, N, proposal=autoguide.AutoNormal(two_sites))
    with pytest.raises(ValueError, match="point mass"):
        jaxmc.sir(
            key(), target, N, proposal=jaxmc.proposals.from_guide(*trained(autoguide.AutoDelta))
        )
    with pytest.raises(ValueError, match="site 'level' is latent in only one"):
        jaxmc.sir(key(), target, N, proposal=lambda: numpyro.sample("rate", dist.Exponential()))


def test_streamed_integrals():
    size = 600_001  # three rounds, the last of them partial
    square = jaxmc.integrate(key(), conjugate(), size, lambda draw: {"square": draw["mu"] ** 2})
    assert_close(square.value["square"], 1.25, square.standard_error["square"])
    assert 0.8 < square.standard_error["square"] / np.sqrt(1.125 / size) < 1.2
    evidence = jaxmc.integrate(key(), conjugate(), size)
    assert_close(evidence.value, LOG_EVIDENCE, evidence.standard_error)
    options = {"proposal": dist.Normal(3.5, 0.5), "normalized": True}
    tail = jaxmc.integrate(key(), normal(), size, lambda x: x > 3.5, **options)
    assert tail.reliable and tail.standard_error < 0.004 * tail.value
    assert_close(tail.value, stats.norm.sf(5), tail.standard_error)
    with pytest.warns(jaxmc.ReliabilityWarning, match="dominate this expectation"):
        assert not jaxmc.integrate(key(), normal(), size, lambda x: x < 0, **options).reliable


def test_a_tail_proposal_is_judged_by_what_it_is_used_for():
    aimed = jaxmc.importance(key(), normal(), N, proposal=dist.Normal(3.5, 0.5), normalized=True)
    assert aimed.expectation(lambda x: x > 3.5).reliable
    assert aimed.running_expectation(lambda x: x > 3.5)[1].value[-1] == pytest.approx(
        float(aimed.expectation(lambda x: x > 3.5).value), rel=1e-3
    )
    for misuse in (
        aimed.expectation,
        lambda: aimed.quantile(0.5),
        lambda: aimed.resample(key(), N),
    ):
        with pytest.warns(jaxmc.ReliabilityWarning):
            assert not misuse().reliable


def test_an_integrand_with_a_heavy_tail_is_flagged():
    result = jaxmc.importance(key(), normal(), N)
    with quietly():
        estimate = result.expectation(lambda x: jnp.exp(3 * (x - 1) ** 2))  # its mean is infinite
    assert result.reliable and not estimate.reliable and estimate.pareto_k > 0.7


def test_the_density_of_a_closed_over_proposal_under_jit():
    target = conjugate()
    proposal = jaxmc.proposals.fit(key(), target)
    grid, step = np.linspace(-40, 40, 4_001, retstep=True)
    densities = jax.jit(jax.vmap(lambda mu: proposal.log_density(target, {"mu": mu})))(grid)
    assert np.exp(densities).sum() * step == pytest.approx(1, 1e-4)
