"""The kernel that takes the route of `sample`, through the whole contract of `MCMC`."""

import pickle

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import stats
from support import N, Y, assert_mean, assert_moments, chain_ess, key, model, scale_posterior

import jaxmc

GROUP = np.arange(40) // 2


def runner(model, **options):
    usual = {"num_warmup": 50, "num_samples": N, "progress_bar": False}
    return MCMC(jaxmc.Auto(model), **usual | options)


def assert_by_weights(mcmc, mean=1):
    draws = mcmc.get_samples()["mu"]
    assert np.isnan(mcmc.last_state.adapt_state.step_size).all()
    assert_moments(draws, stats.norm(mean, 0.5), min(chain_ess(draws), len(draws)))


@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_several_chains(method):
    mcmc = runner(model, num_chains=2, chain_method=method)
    mcmc.run(key(), Y)
    assert_by_weights(mcmc)
    first, second = mcmc.get_samples(group_by_chain=True)["mu"]
    assert not np.isin(first, second).all() and abs(np.corrcoef(first, second)[0, 1]) < 0.1


def groups(group, y):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    effects = numpyro.sample("effects", dist.Normal(mu, tau).expand([20]))
    numpyro.sample("y", dist.Normal(effects[group]), obs=y)


@pytest.mark.slow
def test_a_field_with_traced_indices_new_data_a_pickle_and_a_progress_bar():
    mcmc = runner(groups, jit_model_args=True, progress_bar=True, num_samples=2_000)
    rng = np.random.default_rng(0)
    for tau in (1, 5):
        y = rng.normal(rng.normal(0, tau, 20)[GROUP])
        mcmc.warmup(key(), GROUP, y)
        resumed = pickle.loads(pickle.dumps(mcmc)) if tau == 5 else mcmc
        resumed.run(key(1), GROUP, y, extra_fields=("accept_prob", "num_steps"))
        draws = np.log(resumed.get_samples()["tau"])
        known = scale_posterior(np.full(20, 0.5**0.5), y.reshape(20, 2).mean(axis=1))
        assert_mean(draws, *known[:2], chain_ess(draws))
        assert resumed.get_extra_fields()["num_steps"].max() == 1


@pytest.mark.slow
def test_runs_under_vmap():
    def fit(key, y):
        mcmc = runner(model)
        mcmc.run(key, y)
        return mcmc.get_samples()["mu"]

    fits = jax.vmap(fit)(jax.random.split(key()), np.stack([Y, Y + 4]))
    for draws, mean in zip(fits, (1, 4), strict=True):
        assert_moments(draws, stats.norm(mean, 0.5), min(chain_ess(draws), N))


@pytest.mark.slow
def test_rounding_is_spoken_of_and_the_chains_take_over():
    def offset(y):
        model(y)
        numpyro.factor("large", -1e7)

    with pytest.warns(jaxmc.ReliabilityWarning) as said:
        state = jaxmc.Auto(offset).init(key(), 0, None, (Y,), {})
    assert "Rounding in float32" in str(said[0].message) and state.adapt_state.step_size > 0
