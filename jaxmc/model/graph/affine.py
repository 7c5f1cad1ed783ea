"""The part of a graph that is affine in some of its inputs, and the rest."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp

from jaxmc.model.graph.graph import Graph, Node, through

LONG_SUM = 12  # terms; fewer make only a small dense block
MOST_SUMS = 8  # in one operation


def _is_affine(node: Node, flags: list[bool]) -> bool:
    if node.name != "scan":
        return node.is_linear_in(itertools.compress(itertools.count(), flags))
    (body,) = node.bodies
    flags = flags.copy()
    outputs = through(node, flags)  # which also flags the carried values that come to depend
    inside = affine_values(body, itertools.compress(body.inputs, flags))
    return inside.issuperset(itertools.compress(body.outputs, outputs))


def affine_values(graph: Graph, inputs: Iterable[int]) -> set[int]:
    """Those that depend on the `inputs`, and only as an affine function of them all."""
    affine = set(inputs)
    reached = graph.depending_on(affine)
    used = {value for node in graph.nodes for value in node.inputs}.union(graph.outputs)
    for node in graph.nodes:
        flags = [value in reached for value in node.inputs]
        outputs = used.intersection(node.outputs)
        if (
            outputs <= reached
            and affine.issuperset(itertools.compress(node.inputs, flags))
            and all(jnp.issubdtype(graph.types[v].dtype, jnp.floating) for v in outputs)
            and _is_affine(node, flags)
        ):
            affine |= outputs
    return affine


def only_adds(graph: Graph, old: list[int], new: int) -> bool:
    """Whether an input can join others: it spoils no affine value, and meets them only linearly."""
    if not affine_values(graph, old) <= affine_values(graph, [*old, new]):
        return False
    theirs, own = graph.depending_on(old), graph.depending_on([new])
    for node in graph.nodes:
        kinds = {n: (v in theirs, v in own) for n, v in enumerate(node.inputs)}
        kinds = {n: kind for n, kind in kinds.items() if any(kind)}
        if len(set(kinds.values())) > 1 and not node.bodies and not node.is_linear_in(kinds):
            return False
    return True


class Cut(NamedTuple):
    """The graph is `outer(*other inputs, *inner(*inputs))`."""

    inner: Graph
    outer: Graph
    sums: list[int]  # values of `inner` that add up many elements, none of them another such value


def _long_sums(inner: Graph, affine: set[int]) -> list[int]:
    def size(value: int) -> int:
        return math.prod(inner.types[value].shape)

    sums: list[int] = []
    for node in inner.nodes:
        first = node.outputs[0]
        if node.rule.dependence in ("reduction", "product") and first in affine:
            longest = max(size(value) for value in node.inputs if value in affine)
            is_long = 0 < size(first) <= MOST_SUMS and longest >= LONG_SUM
            if is_long and first not in inner.depending_on(sums):
                sums.append(first)
    return sums


def cut(graph: Graph, inputs: Iterable[int]) -> Cut:
    """At the last values that are affine in the `inputs`."""
    affine = affine_values(graph, inputs)
    nodes = [node for node in graph.nodes if affine.isdisjoint(node.outputs)]
    read = {value for node in nodes for value in node.inputs}.union(graph.outputs)
    border = sorted(affine & read)
    others = [value for value in graph.inputs if value not in affine]
    outer = dataclasses.replace(graph, inputs=(*others, *border), nodes=nodes)
    inner = graph.pruned(border)
    return Cut(inner, outer.pruned(graph.outputs), _long_sums(inner, affine))
