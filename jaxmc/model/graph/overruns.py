"""Indices from the data that lie past the end of an axis, however the lookup is spelt.

JAX gives the last entry for them, and `one_hot` gives none. Both silently fit another model.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.model.graph import lookups
from jaxmc.model.graph.graph import Graph, Node, apply, through
from jaxmc.runtime.pytrees import Array


class Range(NamedTuple):
    """Of the indices of one lookup, with an entry for each axis that it indexes."""

    lowest: Array
    highest: Array
    length: Array
    is_one_hot: Array

    @property
    def overruns(self) -> Array:
        """`one_hot` may leave out a baseline on purpose, but then the labels begin at 0."""
        is_shifted = (self.lowest > 0) & (self.highest == self.length)
        return (self.highest >= self.length) & (~self.is_one_hot | is_shifted)


def _clamps(node: Node) -> bool:
    """Without being asked to. `vmap` makes a gather that clips of a scalar index's slice."""
    if node.name != "gather":
        return node.name == "dynamic_slice"
    mode, numbers = node.params["mode"].name, node.params["dimension_numbers"]
    return mode == "PROMISE_IN_BOUNDS" or (mode == "CLIP" and not numbers.collapsed_slice_dims)


def _indices(
    graph: Graph, makers: dict[int, Node], varying: set[int], node: Node, operands: list[Any]
) -> tuple[Array, Any] | None:
    """If it is a lookup by data: its indices, and the lengths of the axes along their last one."""
    if _clamps(node) and node.inputs[1:] and varying.isdisjoint(node.inputs[1:]):
        is_single = np.equal(node.params["slice_sizes"], 1)  # a window may be meant to stop short
        lengths = np.where(is_single, operands[0].shape, np.iinfo(np.int32).max)
        if node.name == "dynamic_slice":
            return jnp.stack(operands[1:]), lengths
        return operands[1], lengths[list(node.params["dimension_numbers"].start_index_map)]
    if node.name == "eq" and varying.isdisjoint(node.inputs):
        classes = makers.get(node.inputs[1])
        while classes is not None and classes.name in lookups.SHAPING:
            classes = makers.get(classes.inputs[0])
        if classes is not None and classes.name == "iota":
            length = classes.params["shape"][classes.params["dimension"]]
            return jnp.asarray(operands[0], int)[..., None], np.array([length])
    return None


def _disturbed(node: Node, operands: list[Any], is_beyond: Array) -> Array:
    """The lookup, with other values wherever its index `is_beyond`."""
    (usual,) = apply(node, operands)
    if node.name == "gather":
        is_beyond = jnp.expand_dims(is_beyond, node.params["dimension_numbers"].offset_dims)
    other = ~usual if usual.dtype == bool else usual + (1 if usual.dtype.kind in "iu" else 0.25)
    return jnp.where(is_beyond, other, usual)


def replay(
    graph: Graph, inputs: Sequence[Any], unknown: list[bool], disturbs: Iterator[Any]
) -> tuple[list[Any], list[Range]]:
    """The outputs, and the range of each lookup whose index no `unknown` input reaches.

    `disturbs` says for each in turn whether its overruns are to give other values than they do.
    """
    varying = graph.depending_on(itertools.compress(graph.inputs, unknown))
    makers = {value: node for node in graph.nodes for value in node.outputs}
    ranges: list[Range] = []

    def scan(node: Node, operands: list[Any]) -> list[Any]:
        flags = [value in varying for value in node.inputs]
        through(node, flags)  # which adds the carried values that are reached later
        first, count = node.params["num_consts"], node.params["num_carry"]

        def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], Any]:
            own = [*operands[:first], *carry, *row]
            outputs, found = replay(node.bodies[0], own, flags, disturbs)
            return outputs[:count], (outputs[count:], found)

        carry, rows = operands[first : first + count], operands[first + count :]
        options = node.params["length"], node.params["reverse"]
        last, (stacked, found) = jax.lax.scan(step, carry, rows, *options)
        if node.params["length"]:
            ranges.extend(
                Range(each.lowest.min(0), *(part.max(0) for part in each[1:])) for each in found
            )
        return [*last, *stacked]

    def override(node: Node, operands: list[Any], _: Any) -> Sequence[Any]:
        if node.name == "scan":
            return scan(node, operands)
        found = _indices(graph, makers, varying, node, operands)
        if found is None or not found[0].size:
            return apply(node, operands)
        index, lengths = found
        rows = index.reshape(-1, len(lengths))
        ranges.append(Range(rows.min(0), rows.max(0), lengths, np.asarray(node.name == "eq")))
        if (is_disturbed := next(disturbs, None)) is None:
            return apply(node, operands)
        return [_disturbed(node, operands, is_disturbed & jnp.any(index >= lengths, axis=-1))]

    return graph((), inputs, override), ranges
