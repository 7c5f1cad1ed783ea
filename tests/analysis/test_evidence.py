"""Bridge sampling for any result, and NumPyro's own runs as results."""

import copy

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import AIES, MCMC, NUTS, SA, DiscreteHMCGibbs
from scipy import special, stats
from support import (
    LOG_EVIDENCE,
    N,
    Y,
    assert_chance,
    assert_close,
    assert_evidence,
    assert_moments,
    conjugate,
    flat,
    key,
    model,
    says,
    scale_posterior,
    whatever_comes,
)

import jaxmc

ERRORS = np.ones(50)
GROUPS = np.random.default_rng(0).normal(3, 5**0.5, 50)


def hierarchy(errors, y):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("group", len(y)):
        theta = numpyro.sample("theta", dist.Normal(mu, tau))
        numpyro.sample("y", dist.Normal(theta, errors), obs=y)


def run(kernel, *args, num_samples=1_000, num_chains=4, **options):
    mcmc = MCMC(
        kernel,
        num_warmup=500,
        num_samples=num_samples,
        num_chains=num_chains,
        chain_method="vectorized" if num_chains > 1 else "sequential",
        progress_bar=False,
    )
    mcmc.run(key(), *args, **options)
    return mcmc


def assert_estimate(estimate, truth, most_error=0.06):
    assert estimate.reliable and estimate.standard_error < most_error
    assert_close(estimate.value, truth, estimate.standard_error + 1e-4)


@pytest.fixture(scope="module")
def nuts():
    return run(NUTS(model), Y)


@pytest.mark.parametrize("sampler", [jaxmc.sir, jaxmc.importance, jaxmc.metropolis])
def test_the_evidence_of_any_result(sampler):
    result = sampler(key(), conjugate(), N)
    assert_estimate(jaxmc.bridge_sampling(key(1), result), LOG_EVIDENCE, 0.01)
    assert_estimate(jaxmc.bridge_sampling(key(1), result, num_proposals=300), LOG_EVIDENCE)


@pytest.mark.slow
def test_a_batch_of_evidences():
    results = [jaxmc.sir(key(seed), conjugate(), N) for seed in range(3)]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)
    found = jax.jit(jax.vmap(jaxmc.bridge_sampling))(jax.random.split(key(9), 3), batch)
    assert found.reliable.all()
    assert_close(found.value, LOG_EVIDENCE, found.standard_error + 1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.study
def test_annealing_rescues_a_bridge_with_no_overlap():
    def skewed():  # normalised, and in 300 dimensions far from any normal
        numpyro.sample("x", dist.Gamma(1.0).expand([300]))

    result = jaxmc.sample(key(), jaxmc.from_numpyro(skewed))
    with pytest.warns(jaxmc.ReliabilityWarning, match="overlaps too little"):
        assert not jaxmc.bridge_sampling(key(1), result, num_proposals=200).reliable
    assert_estimate(jaxmc.bridge_sampling(key(1), result), 0, 0.1)


def test_an_improper_prior_has_no_evidence_and_an_unreliable_fit_no_reliable_one():
    def improper(y):
        numpyro.sample("y", dist.Normal(flat("mu")), obs=y)

    with pytest.raises(ValueError, match="'mu' has an improper prior"):
        jaxmc.bridge_sampling(key(), jaxmc.sir(key(), jaxmc.from_numpyro(improper, Y), N))
    narrow = whatever_comes(jaxmc.sir, key(), conjugate(), N, proposal=dist.Normal(3.0, 0.2))
    with pytest.warns(jaxmc.ReliabilityWarning, match="unreliable"):
        assert not jaxmc.bridge_sampling(key(), narrow).reliable


def test_a_comparison_bridges_where_there_is_no_evidence():
    walked, weighed = jaxmc.metropolis(key(), conjugate(), N), jaxmc.sir(key(), conjugate(), N)
    assert_estimate(jaxmc.log_bayes_factor(walked, weighed), 0)


@pytest.mark.stacks
def test_a_run_of_nuts_as_a_result(nuts):
    result = jaxmc.from_mcmc(nuts, Y)
    assert result.method == "NUTS" and result.diagnostics.num_divergences == 0
    assert_moments(result.samples["mu"], stats.norm(1, 0.5), result.ess)
    assert_evidence(result, LOG_EVIDENCE)
    idata = result.to_arviz(log_likelihood=True)
    np.testing.assert_array_equal(idata.posterior["mu"], nuts.get_samples(True)["mu"])
    assert idata.sample_stats["diverging"].shape == (4, 1_000)
    assert_close(result.ess / az.ess(idata, method="mean")["mu"].item(), 1, 0.03)
    value, error = jaxmc.leave_one_out(result).mean
    assert_close(value["mu"], (4 - Y) / 3, error["mu"])
    value, error = jaxmc.reweight(result, conjugate(Y + 0.2)).expectation()
    assert_close(value["mu"], 1.15, error["mu"])


def test_arguments_that_are_not_those_of_the_run(nuts):
    for args in [(Y + 0.1,), (Y[:2],), ()]:
        with pytest.raises(ValueError, match=r"that mcmc\.run had"):
            jaxmc.from_mcmc(nuts, *args)
    changed = copy.copy(nuts)
    changed._args = (Y + 1,)  # as after a change in place
    with pytest.raises(ValueError, match="no longer gives the energy"):
        jaxmc.from_mcmc(changed, Y + 1)
    with pytest.raises(ValueError, match="no draws"):
        jaxmc.from_mcmc(MCMC(NUTS(model), num_warmup=1, num_samples=1), Y)
    with pytest.raises(TypeError, match="MCMC"):
        jaxmc.from_mcmc(nuts.get_samples(), Y)


@pytest.mark.slow
def test_draws_outside_the_true_support_are_flagged():
    def shifted():
        base = dist.Uniform(validate_args=False)
        shift = dist.transforms.AffineTransform(2.0, 1.0)
        x = numpyro.sample("x", dist.TransformedDistribution(base, shift, validate_args=False))
        numpyro.sample("y", dist.Normal(x), obs=1.0)

    assert says(whatever_comes(jaxmc.from_mcmc, run(NUTS(shifted), num_chains=1)), "site 'x'")


@pytest.mark.slow
@pytest.mark.study
def test_a_hierarchy_and_a_funnel_from_nuts():
    result = jaxmc.from_mcmc(run(NUTS(hierarchy), ERRORS, GROUPS), ERRORS, GROUPS)
    assert_estimate(result.log_evidence, scale_posterior(ERRORS, GROUPS)[2])
    weak = 10 * ERRORS[:8], GROUPS[:8]
    funnel = whatever_comes(jaxmc.from_mcmc, run(NUTS(hierarchy), *weak), *weak)
    assert says(funnel, "divergent") and not funnel.log_evidence.reliable


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "num_chains", "num_samples"),
    # SA replaces one point of its population at a step, so its draws are the least independent.
    [(SA, 1, 25 * N), (AIES, 8, N), (jaxmc.RandomWalkMetropolis, 4, N), (jaxmc.HMC, 4, N)],
)
@pytest.mark.study
def test_other_kernels(kernel, num_chains, num_samples):
    mcmc = run(kernel(model), Y, num_samples=num_samples, num_chains=num_chains)
    assert_evidence(jaxmc.from_mcmc(mcmc, Y), LOG_EVIDENCE)


@pytest.mark.slow
def test_a_potential_in_the_place_of_a_model():
    mcmc = run(NUTS(potential_fn=lambda x: jnp.sum(x**2) / 2), init_params=jnp.ones((4, 2)))
    result = jaxmc.from_mcmc(mcmc)
    assert result.samples.shape == (N, 2)
    assert_evidence(result, np.log(2 * np.pi))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("gibbs", [False, True])
@pytest.mark.study
def test_discrete_latents_that_were_drawn_or_summed_out(gibbs):
    def mixture(y):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("row", len(y)):
            z = numpyro.sample("z", dist.Bernoulli(0.3))
            numpyro.sample("y", dist.Normal(mu + z), obs=y)

    states = np.array(list(np.ndindex(2, 2, 2)))
    joint = stats.multivariate_normal(np.zeros(3), 1 + np.eye(3)).logpdf(Y - states)
    joint += stats.bernoulli(0.3).logpmf(states).sum(axis=1)
    kernel = DiscreteHMCGibbs(NUTS(mixture)) if gibbs else NUTS(mixture)
    result = jaxmc.from_mcmc(run(kernel, Y, num_samples=N, num_chains=1), Y)
    assert_chance(result.samples["z"], special.softmax(joint) @ states, result.ess)
    assert_evidence(result, special.logsumexp(joint))
