"""Which masked elements of finite sites are mere padding.

NumPyro gives a masked element the density 1 at each of its K values, so a sum over them gains
log K. That is wrong for padding, on which nothing depends. It is right for an element whose prior
is written elsewhere, such as in a factor.
"""

import functools

import jax
import jax.numpy as jnp

from jaxmc.model.graph.graph import Data
from jaxmc.model.numpyro import densities, sites, supports
from jaxmc.model.numpyro.computations import Computations
from jaxmc.model.numpyro.handlers import Message, Steps, is_open, site_stream, value_shape
from jaxmc.runtime import streams
from jaxmc.runtime.batching import in_blocks
from jaxmc.runtime.pytrees import Array

TRIALS = 8  # other values of an element that are tried, from a random position
BLOCK = 64  # elements that are tried at once


def in_use(compute: Computations, data: Data, one_by_one: bool) -> Data:
    """For each of `info.masked_finite`, whether some term changes with its masked elements."""

    def choose(site: Message, steps: Steps) -> Array | None:
        if not is_open(site):
            return None
        support = supports.of(site["fn"])
        own = site_stream(streams.fixed(), site, steps)
        return sites.constrain(
            support, 0.5 + streams.normal(own, sites.free_shape(support, value_shape(site)))
        )

    trace = compute.recordings.density.replay(data, choose)
    values = {
        name: trace[name]["value"] for name in (*compute.layout.slices, *compute.info.enumerated)
    }
    before = compute.pointwise(values, data)

    def of_site(name: str) -> Array:
        old = values[name]
        masked = jnp.broadcast_to(densities.is_masked(trace[name]["fn"]), old.shape)
        low, high = supports.bounds(supports.of(trace[name]["fn"]))

        def matters(chosen: Array) -> Array:
            def changes(shift: Array) -> Array:
                new = jnp.where(chosen & masked, low + (old - low + shift) % (high - low + 1), old)
                after = compute.pointwise(values | {name: new.astype(old.dtype)}, data)
                same = functools.partial(jnp.allclose, rtol=1e-6, atol=1e-6, equal_nan=True)
                return ~jnp.array(jax.tree.leaves(jax.tree.map(same, before, after))).all()

            return jax.lax.map(changes, 1 + jnp.arange(TRIALS)).any()

        if not one_by_one:
            return jnp.broadcast_to(matters(masked), old.shape)
        numbers = jnp.arange(old.size)
        alone = in_blocks(lambda n: matters(numbers.reshape(old.shape) == n), numbers, BLOCK)
        return alone.reshape(old.shape)

    return tuple(map(of_site, compute.info.masked_finite))
