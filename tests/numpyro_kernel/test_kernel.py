"""RandomWalkMetropolis and HMC inside numpyro.infer.MCMC."""

import pickle

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Gibbs, init_to_median, init_to_value
from numpyro.infer.util import potential_energy
from scipy import stats
from support import N, Y, assert_mean, assert_moments, chain_ess, key, model, scale_posterior

import jaxmc


def positive(y):
    rate = numpyro.sample("rate", dist.Gamma(2, 1))
    numpyro.deterministic("wait", 1 / rate)
    numpyro.sample("y", dist.Poisson(rate), obs=y)


POSTERIOR = stats.gamma(6, scale=1 / 4)


def runner(kernel=None, **options):
    options = {"num_warmup": 500, "num_samples": N, "progress_bar": False} | options
    return MCMC(kernel or jaxmc.RandomWalkMetropolis(positive), **options)


def assert_right(mcmc, site="rate", known=POSTERIOR):
    draws = mcmc.get_samples()[site]
    assert_moments(draws, known, chain_ess(draws, mcmc.num_chains))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_several_chains(method, capsys):
    mcmc = runner(num_chains=3, chain_method=method, thinning=2)
    mcmc.run(key(), Y, extra_fields=("accept_prob", "potential_energy", "adapt_state.log_step"))
    assert_right(mcmc)
    samples = mcmc.get_samples(group_by_chain=True)
    extra = mcmc.get_extra_fields(group_by_chain=True)
    assert samples["rate"].shape == (3, N // 2) and len(set(samples["rate"][:, -1].tolist())) == 3
    np.testing.assert_allclose(samples["wait"], 1 / samples["rate"], rtol=1e-5)
    assert abs(extra["accept_prob"].mean() - 0.44) < 0.1
    steps = np.asarray(extra["adapt_state.log_step"])
    assert np.all(steps == steps[:, :1]) and len(set(steps[:, 0])) == 3
    mcmc.print_summary()
    assert "rate" in capsys.readouterr().out
    idata = az.from_numpyro(mcmc, log_likelihood=True)
    assert idata.log_likelihood["y"].shape == (3, N // 2, 3) and "wait" in idata.posterior


def test_warm_up_then_run_then_pickle_then_resume():
    mcmc = runner()
    mcmc.warmup(key(), Y)
    tuned = mcmc.post_warmup_state.adapt_state.log_step
    mcmc.run(key(1), Y)
    first = mcmc.get_samples()["rate"]
    mcmc = pickle.loads(pickle.dumps(mcmc))
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.post_warmup_state.rng_key, Y)
    assert_right(mcmc)
    assert mcmc.last_state.i == 500 + 2 * N and mcmc.last_state.adapt_state.log_step == tuned
    assert abs(np.corrcoef(first, mcmc.get_samples()["rate"])[0, 1]) < 0.15


def test_jit_model_args_with_a_progress_bar(capsys):
    mcmc = runner(jit_model_args=True)
    mcmc.progress_bar = True
    for y, known in ((Y, POSTERIOR), (Y + 10, stats.gamma(36, scale=1 / 4))):
        mcmc.run(key(), y)
        assert_right(mcmc, known=known)
    assert "acc. prob" in capsys.readouterr().err


def test_starts():
    def start(params=None, **options):
        kernel = jaxmc.RandomWalkMetropolis(positive, **options)
        return np.exp(kernel.init(key(), 10, params, (Y,), {}).z["rate"])

    assert start({"rate": jnp.log(7.0)}) == pytest.approx(7)
    assert start(init_strategy=init_to_value(values={"rate": 7.0})) == pytest.approx(7)
    assert 0.5 < start(init_strategy=init_to_median) < 4
    with pytest.raises(ValueError, match="init_strategy's start has no finite"):
        start(init_strategy=init_to_value(values={"rate": -1.0}))
    with pytest.raises(ValueError, match="init_params needs"):
        start({"mu": 0.0})


def test_potential_fn_and_a_fixed_move():
    kernel = jaxmc.RandomWalkMetropolis(
        potential_fn=lambda z: 2 * (z["a"] - 1) ** 2,
        proposal=jaxmc.proposals.random_walk(scale=1.0),
    )
    mcmc = runner(kernel)
    mcmc.run(key(), init_params={"a": 0.0})
    assert_right(mcmc, "a", stats.norm(1, 0.5))
    with pytest.raises(ValueError, match="needs init_params"):
        runner(kernel).run(key())
    with pytest.raises(ValueError, match="exactly one"):
        jaxmc.RandomWalkMetropolis()


@pytest.mark.slow
def test_as_a_block_of_gibbs_beside_nuts():
    def blocks():
        rate = numpyro.sample("rate", dist.Gamma(4, 1))
        count = numpyro.sample("count", dist.Poisson(rate))
        numpyro.sample("under", dist.Uniform(0, rate))  # a bound that belongs to the other block
        numpyro.deterministic("double", 2 * count)

    mcmc = runner(
        Gibbs([(NUTS(blocks), ["rate"]), (jaxmc.RandomWalkMetropolis(blocks), ["count", "under"])]),
        num_samples=20_000,
    )
    mcmc.run(key())
    assert_right(mcmc, "count", stats.nbinom(4, 0.5))
    samples = mcmc.get_samples()
    assert samples["count"].dtype == np.int32 and np.all(samples["under"] < samples["rate"])
    assert_mean(samples["under"], 2, np.sqrt(8 / 3), chain_ess(samples["under"]))


def test_bad_data_and_impossible_models_are_errors():
    with pytest.raises(ValueError, match="site 'y' contain NaN"):
        runner(jaxmc.RandomWalkMetropolis(model)).run(key(), Y * np.nan)
    with pytest.raises(jaxmc.SamplingError, match="No point"):
        runner(jaxmc.RandomWalkMetropolis(model)).run(key(), Y * 1e30)


def hierarchy(y):
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    numpyro.deterministic("variance", tau**2)
    with numpyro.plate("group", len(y)):
        numpyro.sample("y", dist.Normal(numpyro.sample("theta", dist.Normal(mu, tau))), obs=y)


GROUPS = np.random.default_rng(0).normal(1, 1.1, 12)


def assert_funnel(mcmc, y=GROUPS):
    draws = np.log(mcmc.get_samples()["tau"])
    assert_mean(
        draws,
        *scale_posterior(np.ones(12), y)[:2],
        min(chain_ess(draws, mcmc.num_chains), len(draws)),
    )


@pytest.mark.stacks
@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_hmc_in_the_place_of_nuts(method):
    mcmc = runner(jaxmc.HMC(hierarchy), num_chains=3, chain_method=method, thinning=2)
    fields = "accept_prob", "potential_energy", "energy", "num_steps", "adapt_state.step_size"
    mcmc.run(key(), GROUPS, extra_fields=fields)
    assert_funnel(mcmc)
    samples, extra = mcmc.get_samples(), mcmc.get_extra_fields(group_by_chain=True)
    np.testing.assert_allclose(samples["variance"], samples["tau"] ** 2, rtol=1e-5)
    assert extra["diverging"].mean() < 1e-3 and abs(extra["accept_prob"].mean() - 0.9) < 0.05
    steps = np.asarray(extra["adapt_state.step_size"])
    assert np.all(steps == steps[:, :1])
    # A vectorised exp and the scalar one for the remainder can differ in the last bit.
    shared = np.ptp(steps[:, 0]) <= 2 * np.spacing(steps.max())
    assert shared == (method == "vectorized")
    free = {"tau": np.log(samples["tau"][0]), "mu": samples["mu"][0], "theta": samples["theta"][0]}
    np.testing.assert_allclose(
        extra["potential_energy"][0, 0], potential_energy(hierarchy, (GROUPS,), {}, free), 1e-3
    )
    assert az.from_numpyro(mcmc, log_likelihood=True).log_likelihood["y"].shape == (3, N // 2, 12)


@pytest.mark.slow
def test_hmc_resumes_pickles_and_takes_traced_arguments():
    mcmc = runner(jaxmc.HMC(hierarchy), jit_model_args=True)
    mcmc.progress_bar = True
    mcmc.warmup(key(), GROUPS)
    tuned = mcmc.post_warmup_state.adapt_state.step_size
    mcmc = pickle.loads(pickle.dumps(mcmc))
    mcmc.run(key(1), GROUPS)
    assert_funnel(mcmc)
    assert mcmc.last_state.adapt_state.step_size == tuned
    mcmc.post_warmup_state = None
    mcmc.run(key(), 3 * GROUPS)
    assert_funnel(mcmc, 3 * GROUPS)


@pytest.mark.slow
@pytest.mark.study
def test_hmc_with_starts_a_potential_and_gibbs():
    kernel = jaxmc.HMC(positive, init_strategy=init_to_value(values={"rate": 7.0}))
    assert kernel.init(key(), 10, None, (Y,), {}).z["rate"] == pytest.approx(np.log(7))
    assert kernel.init(key(), 10, {"rate": 3.0}, (Y,), {}).z["rate"] == pytest.approx(3)
    mcmc = runner(jaxmc.HMC(potential_fn=lambda z: 2 * (z["a"] - 1) ** 2))
    mcmc.run(key(), init_params={"a": 0.0})
    assert_moments(
        mcmc.get_samples()["a"], stats.norm(1, 0.5), chain_ess((mcmc.get_samples()["a"] - 1) ** 2)
    )
    with pytest.raises(jaxmc.SamplingError, match="No point"):
        runner(jaxmc.HMC(model)).run(key(), Y * 1e30)

    def blocks():
        numpyro.sample("count", dist.Poisson(numpyro.sample("rate", dist.Gamma(4, 1))))

    mcmc = runner(Gibbs([(jaxmc.HMC(blocks), ["rate"]), (jaxmc.HMC(blocks), ["count"])]))
    mcmc.run(key())
    assert_right(mcmc, "count", stats.nbinom(4, 0.5))
