"""Scripts that were written for NUTS, with nothing but the kernel's name changed."""

import inspect
import warnings

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, CustomGibbs, Gibbs, Predictive, init_to_median, log_likelihood
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import initialize_model
from scipy import stats
from support import N, Y, assert_mean, assert_moments, chain_ess, key

import jaxmc

pytestmark = pytest.mark.slow
POSTERIOR = stats.gamma(6, scale=1 / 4)


def counts(y=None):
    rate = numpyro.sample("rate", dist.Gamma(2, 1))
    numpyro.deterministic("wait", 1 / rate)
    with numpyro.plate("row", 3):
        numpyro.sample("y", dist.Poisson(rate), obs=y)


def runner(kernel, **options):
    return MCMC(kernel, **{"num_warmup": 200, "num_samples": N, "progress_bar": False} | options)


def assert_right(draws, known=POSTERIOR):
    assert_moments(draws, known, min(chain_ess(draws), chain_ess((draws - known.mean()) ** 2)))


@pytest.fixture(scope="module", params=[jaxmc.HMC, jaxmc.Auto])
def NUTS(request):
    return request.param


@pytest.fixture(scope="module")
def mcmc(NUTS):
    mcmc = runner(NUTS(counts, target_accept_prob=0.97, max_tree_depth=2, dense_mass=True))
    mcmc.run(key(), y=Y, extra_fields=("z.rate", "num_steps", "accept_prob", "diverging"))
    return mcmc


def test_a_fit_with_the_usual_options(NUTS, mcmc, capsys):
    assert_right(mcmc.get_samples()["rate"])
    extra = mcmc.get_extra_fields()
    if NUTS is jaxmc.HMC:
        assert extra["num_steps"].max() == 3 and extra["accept_prob"].mean() > 0.94
    else:  # an independence move
        assert extra["num_steps"].max() == 1 and not extra["diverging"].any()
    mcmc.print_summary(exclude_deterministic=False)
    assert "wait" in capsys.readouterr().out


def test_unconstrained_draws_as_an_extra_field(mcmc):
    logged = mcmc.get_extra_fields()["z.rate"]
    np.testing.assert_allclose(np.exp(logged), mcmc.get_samples()["rate"], rtol=1e-5)


def test_a_second_run_from_the_last_state(mcmc):
    start = mcmc.sampler.init(key(), 0, mcmc.last_state.z, (Y,), {})
    values = mcmc.sampler.postprocess_fn((Y,), {})(start.z)
    np.testing.assert_allclose(values["rate"], mcmc.get_samples()["rate"][-1], 1e-5)


def test_predictive_checks_and_scores(mcmc):
    samples = mcmc.get_samples()
    replicates = Predictive(counts, samples)(key())["y"]
    assert_mean(replicates, 1.5, np.sqrt(1.875), chain_ess(replicates))
    terms = log_likelihood(counts, samples, Y)["y"]
    np.testing.assert_allclose(terms, stats.poisson.logpmf(Y, samples["rate"][:, None]), 1e-4)


@pytest.mark.stacks
def test_arviz_and_the_evidence(mcmc):
    np.testing.assert_array_equal(
        az.from_numpyro(mcmc).posterior["rate"][0], mcmc.get_samples()["rate"]
    )
    value, error = jaxmc.from_mcmc(mcmc, y=Y).log_evidence
    assert abs(value - np.log(60 / 4**6)) < 4.5 * error


def test_initialize_model_and_a_potential(NUTS):
    start, potential, constrain, _ = initialize_model(key(), counts, model_args=(Y,))
    mcmc = runner(NUTS(potential_fn=potential), postprocess_fn=constrain)
    mcmc.run(key(), init_params=start)
    assert_right(mcmc.get_samples()["rate"])


@pytest.mark.study
def test_a_postprocess_fn_where_numpyro_declares_too_wide_a_support(NUTS):
    def shifted():
        moved = dist.transforms.AffineTransform(-1, 2)
        numpyro.sample("x", dist.TransformedDistribution(dist.Beta(2, 3), moved))
        numpyro.sample("share", dist.Dirichlet(np.array([1.0, 2, 3])))

    start, _, constrain, _ = initialize_model(key(), shifted, init_strategy=init_to_median)
    mcmc = runner(NUTS(shifted), postprocess_fn=constrain)
    mcmc.run(key(), init_params=start)
    assert_right(mcmc.get_samples()["x"], stats.beta(2, 3, -1, 2))
    assert_right(mcmc.get_samples()["share"][:, 2], stats.beta(3, 3))


def test_a_loop_of_one_s_own(NUTS):
    kernel = NUTS(counts, init_strategy=init_to_median)
    state = kernel.init(key(), 100, None, (Y,), {})

    def step(state, _):
        state = kernel.sample(state, (Y,), {})
        return state, state.z

    draws = jax.lax.scan(step, state, length=N)[1]
    assert_right(jax.vmap(kernel.postprocess_fn((Y,), {}))(draws)["rate"][100:])


def test_a_fixed_step_size(NUTS):
    mcmc = runner(NUTS(counts, step_size=0.3, adapt_step_size=False))
    mcmc.run(key(), Y, extra_fields=("adapt_state.step_size",))
    assert_right(mcmc.get_samples()["rate"])
    expected = 0.3 if NUTS is jaxmc.HMC else np.nan
    np.testing.assert_allclose(mcmc.get_extra_fields()["adapt_state.step_size"], expected, 1e-6)


def test_a_reparameterised_funnel(NUTS):
    def funnel():
        scale = jnp.exp(numpyro.sample("y", dist.Normal(0, 3)) / 2)
        numpyro.sample("x", dist.Normal(jnp.zeros(9), scale))

    mcmc = runner(NUTS(numpyro.handlers.reparam(funnel, {"x": LocScaleReparam(0)})))
    mcmc.run(key(), extra_fields=("~z.x_decentered",))
    assert mcmc.get_samples().keys() == {"x", "y"}
    assert_right(mcmc.get_samples()["y"], stats.norm(0, 3))


def test_the_line_that_replaces_hmcgibbs(NUTS):
    def pair():
        x, y = (numpyro.sample(name, dist.Normal(0, 2)) for name in "xy")
        numpyro.sample("total", dist.Normal(x + y), obs=1.0)

    def gibbs_fn(rng_key, gibbs_sites, hmc_sites):
        return {"x": dist.Normal(0.8 * (1 - hmc_sites["y"]), 0.8**0.5).sample(rng_key)}

    mcmc = runner(Gibbs([(CustomGibbs(gibbs_fn), ["x"]), (NUTS(pair), None)]))
    mcmc.run(key())
    assert_right(mcmc.get_samples()["y"], stats.norm(4 / 9, np.sqrt(20 / 9)))


def test_every_argument_of_nuts_is_taken(NUTS):
    defaults = inspect.signature(numpyro.infer.NUTS).parameters
    with warnings.catch_warnings(action="error"):
        NUTS(counts, **{name: each.default for name, each in list(defaults.items())[1:]})
    with pytest.warns(UserWarning, match="does not need step_size, regularize_mass_matrix") as said:
        NUTS(counts, step_size=0.1, regularize_mass_matrix=False, max_tree_depth=(8, 10))
    assert len(said) == 1
    with pytest.raises(ValueError, match="target_accept_prob must be below 1"):
        NUTS(counts, target_accept_prob=95)
