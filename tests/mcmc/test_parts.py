"""The public parts, from which users make their own samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import N, Y, assert_mean, assert_moments, chain_ess, conjugate, key, scale_posterior

import jaxmc

GROUPS = np.random.default_rng(0).normal(1, 1.1, 12)


def hierarchy(y):
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    numpyro.sample(
        "y", dist.Normal(numpyro.sample("theta", dist.Normal(mu, tau).expand([12]))), obs=y
    )


def test_the_flat_density_is_numpyro_s():
    flat = jaxmc.from_numpyro(hierarchy, GROUPS).unconstrained
    position = {"tau": 2.0, "mu": 0.5, "theta": GROUPS / 2}
    point = flat.unconstrain(position)
    known = numpyro.infer.util.potential_energy(
        hierarchy, (GROUPS,), {}, position | {"tau": np.log(2)}
    )
    assert flat.size == 14 and flat.log_density(point) == pytest.approx(-float(known), rel=1e-5)
    for name, value in jax.jit(lambda flat: flat.constrain(point))(flat).items():
        np.testing.assert_allclose(value, position[name], rtol=1e-6)
    assert np.isnan(flat.unconstrain(position | {"tau": -1.0})).all()
    with pytest.raises(ValueError, match=r"point must have shape \(14,\)"):
        flat.log_density(np.zeros(3))


def test_warm_up_and_steps_cross_a_funnel():
    target = jaxmc.from_numpyro(hierarchy, GROUPS)
    start = jaxmc.hmc_init(target, {"tau": 1.0, "mu": 0.0, "theta": np.zeros(12)})
    warm = jaxmc.hmc_warm_up(key(), start, target)
    again = jaxmc.hmc_init(target, warm.position, tuning=warm.tuning)
    np.testing.assert_allclose(again.chain.position, warm.chain.position, atol=1e-3)

    def step(state, key):
        state, info = jaxmc.hmc_step(key, state, target)
        return state, (jnp.log(state.position["tau"]), info)

    _, (draws, info) = jax.lax.scan(step, again, jax.random.split(key(1), N))
    assert_mean(draws, *scale_posterior(np.ones(12), GROUPS)[:2], min(chain_ess(draws), N))
    np.testing.assert_array_equal(np.diff(draws) != 0, info.accepted[1:])
    assert info.diverging.mean() < 1e-3 and info.acceptance_probability.mean() > 0.8


@pytest.mark.slow
def test_the_parts_under_jit_and_vmap():
    def chain(key, y):
        target = conjugate(y)
        state = jaxmc.hmc_warm_up(key, jaxmc.hmc_init(target, {"mu": 0.0}), target)

        def step(state, key):
            state, _ = jaxmc.hmc_step(key, state, target)
            return state, state.position["mu"]

        return jax.lax.scan(step, state, jax.random.split(key, N))[1]

    draws = jax.jit(jax.vmap(chain))(jax.random.split(key()), np.stack([Y, Y + 4]))
    for each, mean in zip(draws, (1, 4), strict=True):
        assert_moments(each, stats.norm(mean, 0.5), min(chain_ess((each - mean) ** 2), N))


def test_bad_arguments():
    state = jaxmc.hmc_init(conjugate(), {"mu": 0.0})
    with pytest.raises(TypeError, match=r"must come from jaxmc\.hmc_init"):
        jaxmc.hmc_step(key(), {"mu": 0.0}, conjugate())
    with pytest.raises(ValueError, match="position has no finite log density"):
        jaxmc.hmc_init(conjugate(), {"mu": np.nan})
    with pytest.raises(ValueError, match="tuning must be that of"):
        jaxmc.hmc_init(jaxmc.from_numpyro(hierarchy, GROUPS), {}, tuning=state.tuning)
