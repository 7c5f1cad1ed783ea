"""How far rounding moves a log density, to first order, without a wider type to compare with.

Each sum, and each of its terms, is given a relative error like that of rounding, and forward-mode
differentiation carries these to the end (Linnainmaa, 1976). This sees a difference of huge terms
even where it has collapsed to a constant, and so shows no noise.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.model.density import Density
from jaxmc.model.graph.graph import Graph, Node, apply
from jaxmc.runtime.cache import memoised
from jaxmc.runtime.pytrees import Array

SUMS = "add", "sub"
PERIOD = 101  # of the errors along an array


@jax.custom_jvp
def _rounded(value: Array, relative_error: Array) -> Array:
    return value


@_rounded.defjvp
def _with_error(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[0], tangents[0] + primals[0] * tangents[1]


@memoised
def _cancelling(graph: Graph) -> frozenset[int]:
    """The identities of the nodes that make a sum or a term, and that depend on the point."""
    pairs = [
        (id(own), own.types, node) for own, node in graph.walk(graph.downstream(graph.inputs[:1]))
    ]
    summed = {
        (own, value)
        for own, _, node in pairs
        if node.name in SUMS
        for value in (*node.inputs, *node.outputs)
    }
    return frozenset(
        id(node)
        for own, types, node in pairs
        if len(node.outputs) == 1
        and not node.bodies
        and (own, node.outputs[0]) in summed
        and types[node.outputs[0]].dtype.kind == "f"
    )


def _error_at(density: Density, point: Array) -> Array:
    whole, outputs = density.graph(density.program.coordinates.evaluate, [len(point)])
    graph = whole.pruned([outputs.log_density])
    chosen = _cancelling(whole)
    inputs = [point, *jax.tree.leaves(density.centring), *density.data]
    rng = np.random.default_rng(0)

    def log_density(unit: Array) -> Array:
        def rounded(node: Node, operands: list[Any], _: Any) -> list[Any] | None:
            if id(node) not in chosen:
                return None
            (value,) = apply(node, operands)
            shares = rng.uniform(-0.5, 0.5, min(value.size, PERIOD)) * jnp.finfo(value.dtype).eps
            errors = unit.astype(value.dtype) * shares.astype(value.dtype)
            return [_rounded(value, jnp.resize(errors, value.shape))]

        return graph((), inputs, rounded)[0]

    one = jnp.ones((), point.dtype)
    try:
        error = jax.jvp(log_density, (one,), (one,))[1]
    except (NotImplementedError, TypeError, ValueError):  # an operation has no derivative
        return 0 * one
    return jnp.where(jnp.isfinite(error), jnp.abs(error), 0)


def errors(density: Density, points: Array) -> Array:
    """For each row. It is 0 where nothing can be said, as for a model with a callback."""
    if density.program.calls_python:
        return np.zeros(len(points))
    return density._replace(summation=None).briefly().map(_error_at, points)
