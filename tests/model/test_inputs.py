"""Arguments mean what they do under NUTS, and inputs that would fit another model are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.distributions import constraints
from numpyro.infer.util import log_density

import jaxmc

GROUP = np.array([0, 2, 1, 2, 0])
Y = np.array([0.3, -1.2, 0.8, 2.0, -0.4])


def assert_same_density(model, args, plain_args):
    with numpyro.handlers.seed(rng_seed=0):
        trace = numpyro.handlers.trace(model).get_trace(*plain_args)
    latents = {name: site["value"] for name, site in trace.items() if name == "x"}
    known, _ = log_density(model, plain_args, {}, latents)
    found = jaxmc.from_numpyro(model, *args).log_density(latents)
    np.testing.assert_allclose(found, known, rtol=1e-5)


def in_a_plate(n):
    with numpyro.plate("group", n):
        return numpyro.sample("x", dist.Normal())


PRIORS = [
    in_a_plate,
    lambda n: numpyro.sample("x", dist.Normal().expand([n])),
    lambda n: numpyro.sample("x", dist.Normal().expand([n]).to_event(1)),
    lambda n: numpyro.sample("x", dist.Normal().expand_by((n,))),
    lambda n: numpyro.sample("x", dist.Normal(), sample_shape=(n,)),
    lambda n: numpyro.sample("x", dist.Normal(jnp.zeros(n), 1 / n)),
    lambda n: numpyro.sample("x", dist.ZeroSumNormal(1.0, (n,))),
    lambda n: numpyro.sample("x", dist.GaussianRandomWalk(1.0, int(n))),
    lambda n: numpyro.sample("x", dist.LKJCholesky(n))[-1],
    lambda n: numpyro.sample("x", dist.Dirichlet(jnp.ones(n))),
]
SIZES = int, np.int64, np.int32, np.asarray, jnp.asarray, lambda n: pd.Series([n - 1]).max() + 1
ARRAYS = np.asarray, jnp.asarray, pd.Series, np.ndarray.tolist


@pytest.mark.parametrize("prior", PRIORS)
def test_sizes_indices_and_data_of_any_kind(prior):
    def model(n, group, y):
        numpyro.sample("y", dist.Normal(prior(n)[np.asarray(group)]), obs=y)

    rng = np.random.default_rng(PRIORS.index(prior))
    for size in SIZES:
        as_index, as_data = (ARRAYS[n] for n in rng.integers(len(ARRAYS), size=2))
        assert_same_density(model, (size(3), as_index(GROUP), as_data(Y)), (3, GROUP, Y))


def test_a_size_that_the_model_computes_in_jax():
    def model(group, y):
        x = numpyro.sample("x", dist.Normal().expand([group.max() + 1]))
        numpyro.sample("y", dist.Normal(x[group]), obs=y)

    assert_same_density(model, (jnp.asarray(GROUP), Y), (GROUP, Y))


def test_a_constraint_of_the_user_s_own():
    class AboveOne(constraints.Constraint):
        def __call__(self, value):
            return value > 1

    class Wide(dist.Distribution):
        arg_constraints = {"width": AboveOne()}  # noqa: RUF012
        support = AboveOne()

        def __init__(self, width):
            self.width = width
            super().__init__(jnp.shape(width))

        def log_prob(self, value):
            return dist.Normal(0, self.width).log_prob(value)

    def model(y):
        numpyro.sample("y", Wide(1 + numpyro.sample("x", dist.HalfNormal())), obs=y)

    assert_same_density(model, (Y + 3,), (Y + 3,))


LOOKUPS = {
    "index": lambda x, g: x[g],
    "a table of data": lambda x, g: jnp.eye(3)[g] @ x,
    "one_hot": lambda x, g: jax.nn.one_hot(g, 3) @ x,
    "vmap": lambda x, g: jax.vmap(lambda i: x[i])(g),
    "jit": jax.jit(lambda x, g: x[g]),
    "scan": lambda x, g: jax.lax.scan(lambda total, i: (total + x[i],) * 2, 0.0, g)[1],
    "one_hot in a scan": lambda x, g: jax.lax.map(lambda i: jax.nn.one_hot(i, 3) @ x, g),
}


def looking_up(lookup, group, counted=True):
    def model(y):
        slope = numpyro.sample("slope", dist.Normal())
        effects = lookup(numpyro.sample("x", dist.Normal().expand([3])), group)
        numpyro.sample("y", dist.Normal(slope * effects).mask(counted), obs=y)

    return model


@pytest.mark.parametrize("name", LOOKUPS)
def test_labels_that_count_from_one(name):
    jaxmc.from_numpyro(looking_up(LOOKUPS[name], GROUP), Y)
    with pytest.raises(ValueError, match=r"index 3 of an axis of length 3.*subtract 1"):
        jaxmc.from_numpyro(looking_up(LOOKUPS[name], GROUP + 1), Y)
    padded = np.array([1, 2, 1, 3, 3])
    jaxmc.from_numpyro(looking_up(LOOKUPS[name], padded, padded < 3), Y)


def test_labels_that_are_concrete_under_vmap():
    def ess(y):
        return jaxmc.from_numpyro(looking_up(LOOKUPS["index"], GROUP + 1), y).data[0]

    with pytest.raises(ValueError, match="index 3 of an axis of length 3"):
        jax.vmap(ess)(np.stack([Y, Y]))


@pytest.mark.parametrize(
    "lookup",
    [
        lambda x, g: jax.nn.one_hot(g, 2) @ x[:2],  # the last group is the baseline
        lambda x, g: jnp.take(x, g + 1, mode="clip"),
        lambda x, g: x.at[g + 1].get(mode="fill", fill_value=0),
        lambda x, g: jnp.where(g < 2, x[g + 1], 0),
    ],
)
def test_an_index_past_the_end_that_is_meant(lookup):
    assert jaxmc.from_numpyro(looking_up(lookup, GROUP), Y).unconstrained.size == 4
