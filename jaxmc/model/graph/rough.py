"""Random draws that need only be roughly right, as starting points do, and so compile quickly.

JAX's generator takes hundreds of operations at each use, and its gamma sampler a second to compile.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.model.graph.graph import Node
from jaxmc.runtime import streams
from jaxmc.runtime.pytrees import Array


def _gamma(key: jax.Array, shape: Array, log_space: bool) -> Array:
    """Wilson and Hilferty's cube of a normal for shape + 1, times U^(1 / shape)."""
    words = streams.rough_bits(jax.random.key_data(key), (2, *shape.shape))
    mean = shape + 2 / 3
    root = jnp.abs(1 + streams.to_normal(words[0]) * jax.lax.rsqrt(9 * mean))
    logarithm = jnp.log(mean * root**3) + jnp.log(streams.to_uniform(words[1])) / shape
    return (logarithm if log_space else jnp.exp(logarithm)).astype(shape.dtype)


def roughly(node: Node, operands: list[Any], _: Any) -> list[Any] | None:
    """An `Override` for a graph that draws."""
    if node.name not in ("random_bits", "random_split", "random_gamma") or operands[0].ndim:
        return None
    key = operands[0]
    if node.name == "random_gamma":
        return [_gamma(key, jnp.asarray(operands[1]), node.params["log_space"])]
    own = jax.random.key_data(key)
    shape = node.params["shape"]
    if node.name == "random_split":
        words = jnp.asarray(streams.rough_bits(own, (*shape, len(own))))
        return [jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))]
    width = node.params["bit_width"]
    if width > 32:
        return [jax.lax.bitcast_convert_type(streams.rough_bits(own, (*shape, 2)), jnp.uint64)]
    return [streams.rough_bits(own, shape).astype(f"uint{width}")]
