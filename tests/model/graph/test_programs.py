"""Models whose graphs hold unusual operations, and the check behind the rules."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental.ode import odeint
from jax.scipy.special import exp1, hyp1f1, log_ndtr
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import special, stats
from support import Y, assert_mean, assert_moments, key, says, whatever_comes

import jaxmc
from jaxmc.mcmc.kernels import gibbs
from jaxmc.model.graph import batching


def test_a_broadcast_that_transposes():
    def model(y):
        x = numpyro.sample("x", dist.Normal().expand([2, 2]))
        numpyro.sample("y", dist.Normal(jax.lax.broadcast_in_dim(x, (2, 2, 3), (1, 0)), 0.3), obs=y)

    y = np.repeat([[[0.0], [2.0]], [[-2.0], [1.0]]], 3, axis=2)
    result = jaxmc.sample(key(), jaxmc.from_numpyro(model, y))
    precision = 1 + 3 / 0.09
    assert_mean(result.samples["x"], y.sum(2).T / 0.09 / precision, precision**-0.5, result.ess)


def decays(rates):
    return jax.vmap(
        lambda rate: odeint(lambda y, t, rate: -rate * y, 1.0, jnp.arange(2.0), rate)[1]
    )(rates)


def halvings(values):
    return jax.vmap(lambda x: jax.lax.while_loop(lambda x: x > 0.1, lambda x: x / 2, x))(values)


def printing(values):
    def step(total, value):
        jax.debug.print("{}", value)
        return total + value, total

    return jax.lax.scan(step, 0.0, values)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "function", [decays, halvings, exp1, lambda x: hyp1f1(1.5, 2.5, x), printing]
)
def test_loops_with_a_condition_for_each_element_or_a_print(function):
    def model():
        x = numpyro.sample("x", dist.LogNormal().expand([3]))
        numpyro.sample("y", dist.Normal(function(x)), obs=Y)

    points = np.random.default_rng(0).normal(size=(5, 3)).astype(np.float32)
    known = jax.jit(jax.vmap(lambda x: log_density(model, (), {}, {"x": jnp.exp(x)})[0] + x.sum()))
    np.testing.assert_allclose(
        jaxmc.from_numpyro(model).densities(points), known(points), rtol=1e-4
    )


@pytest.mark.slow
def test_a_fit_through_a_batch_of_differential_equations():
    def model():
        rate = numpyro.sample("rate", dist.Uniform(0, 2).expand([2]))
        numpyro.sample("y", dist.Normal(decays(rate), 0.1), obs=0.5)

    grid = np.linspace(0, 2, 2_001)
    weights = special.softmax(stats.norm.logpdf(0.5, np.exp(-grid), 0.1))
    mean = weights @ grid
    result = jaxmc.sample(key(), jaxmc.from_numpyro(model))
    assert_mean(result.samples["rate"], mean, np.sqrt(weights @ grid**2 - mean**2), result.ess)


@pytest.mark.parametrize(
    "through",
    [
        lambda z: jnp.roll(z, 0),
        lambda z: jnp.delete(z, 0),
        lambda z: jnp.concatenate([z[:0], z]),
        lambda z: jnp.log2(1.0 + z),
        lambda z: jnp.polyval(jnp.arange(3.0), 1.0 * z),
        lambda z: dist.Normal().cdf(1.0 * z),
        lambda z: log_ndtr(1.0 * z),
        lambda z: jax.checkpoint(jnp.sin)(1.0 * z),
    ],
)
def test_independent_elements_are_updated_all_at_once(through):
    def model():
        z = numpyro.sample("z", dist.Bernoulli(0.5).expand([50]))
        numpyro.sample("y", dist.Normal(through(z)), obs=0.0)

    assert gibbs.blocks_for(jaxmc.from_numpyro(model)).num_colours == 1


@pytest.mark.slow
def test_an_obs_mask_from_the_rows_of_a_scan():
    def model(y, seen):
        def step(last, row):
            return numpyro.sample("y", dist.Normal(last), obs=row[0], obs_mask=row[1]), None

        scan(step, 0.0, (y, seen))

    y = np.array([1.0, 0.0, 3.0, 0.0])
    result = jaxmc.sample(key(), jaxmc.from_numpyro(model, y, y > 0))
    assert_moments(result.samples["y"][:, 1], stats.norm(2, 0.5**0.5), result.ess)
    assert_moments(result.samples["y"][:, 3], stats.norm(3), result.ess)
    assert result.target.unconstrained.size == 2


def with_jvp(slope):
    function = jax.custom_jvp(lambda x: -(x**2))
    function.defjvp(lambda x, dx: (function(*x), slope * dx[0]))
    return function


def with_vjp(slope):
    function = jax.custom_vjp(lambda x: -(x**2))
    function.defvjp(lambda x: (function(x), None), lambda _, cotangent: (slope * cotangent,))
    return function


def around_a_library_function(slope):
    function = jax.custom_jvp(jnp.sin)
    function.defjvps(lambda dx, *_: slope * dx)
    return function


@pytest.mark.parametrize("custom", [with_jvp, with_vjp, around_a_library_function])
def test_targets_that_differ_only_in_a_derivative(custom):
    targets = [jaxmc.from_log_density(custom(slope), 0.0) for slope in (-10.0, -2.0, -2.0)]
    assert [jax.grad(each.log_density)(1.0) for each in targets] == [-10, -2, -2]
    assert targets[1].program is targets[2].program


def test_a_mutable_reference_is_refused():
    def log_density(x):
        total = jax.new_ref(0.0)
        total[...] = -(x**2)
        return total[...]

    with pytest.raises(ValueError, match="mutable array reference"):
        jaxmc.from_log_density(log_density, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [jaxmc.sample, jaxmc.hmc])
def test_a_faulty_rule_is_never_silent(sampler, monkeypatch):
    def model():
        x = numpyro.sample(sampler.__name__, dist.Normal().expand([2, 2]))
        numpyro.sample("y", dist.Normal(x.T), obs=y)

    y = np.array([[0.0, 4.0], [-4.0, 0.0]])
    monkeypatch.setattr(
        batching.Replay, "transpose", lambda self, node: [self.known[node.inputs[0]]]
    )
    result = whatever_comes(sampler, key(), jaxmc.from_numpyro(model), 100)
    assert says(result, "distorts the log density")
