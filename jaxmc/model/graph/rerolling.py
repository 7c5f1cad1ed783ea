"""Turning the copies that a Python loop leaves in a graph back into operations on arrays.

XLA's time grows faster than the number of operations, so hundreds of scalar sites would compile for
many minutes. Operations have the same *form* if they do the same to operands of the same forms.
None of them can then depend on another, and one `vmap` computes them all.
"""

import collections
import functools
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.model.graph import closures
from jaxmc.model.graph.graph import Graph, Node, apply
from jaxmc.model.graph.keys import static_key
from jaxmc.runtime.cache import memoised
from jaxmc.runtime.control import numerics
from jaxmc.runtime.pytrees import Array

SHORT_GRAPH = 1_000  # operations, which compile in a few seconds as they are
LEAST_COPIES = 8
MOST_NUMBERS = 2**14  # in a stack, since the size of a block was chosen without it


def _folds(node: Node) -> str | None:
    """What it does, if that may be done to any number of operands at once."""
    if node.name == "concatenate":
        return "join" if node.params["dimension"] == 0 else None
    return "add" if node.name in ("add", "add_any") else None


def _flattened(graph: Graph) -> list[Node]:
    """With one node for each long sum or concatenation, which then has all of its operands."""
    uses = collections.Counter(value for node in graph.nodes for value in node.inputs)
    uses.update(graph.outputs)
    makers = {node.outputs[0]: node for node in graph.nodes}
    absorbed: set[int] = set()
    found = []
    for node in reversed(graph.nodes):
        if node.outputs[0] in absorbed:
            continue
        leaves, inner, waiting = [], [], list(node.inputs) if _folds(node) else []
        while waiting:
            maker = makers.get(value := waiting.pop())
            if maker is not None and uses[value] == 1 and _folds(maker) == _folds(node):
                inner.append(value)
                waiting += maker.inputs
            else:
                leaves.append(value)
        if len(leaves) >= LEAST_COPIES:
            absorbed.update(inner)
            node = node._replace(inputs=tuple(leaves[::-1]))
        found.append(node)
    return found[::-1]


def _is_window(node: Node) -> bool:
    return node.name == "slice" and set(node.params["strides"] or ()) <= {1}


def _stands_alone(node: Node) -> bool:
    """`vmap` would take both branches, call Python otherwise, or merge two derivatives."""
    if node.rule.role == "custom":
        return not closures.is_from_a_library(node)
    inner = (each for _, each in Graph().walk([node]))
    return any(each.name == "cond" or each.rule.role == "callback" for each in inner)


def _groups(graph: Graph) -> tuple[list[list[Node]], list[int]]:
    """The distinct nodes of each form, in an order of evaluation, and the graph's outputs."""
    kinds = [(each.shape, each.dtype) for each in graph.types]
    firsts: dict[Hashable, Any] = {}
    same = {v: firsts.setdefault(static_key(each), v) for v, each in graph.literals.items()}
    forms: dict[int, Hashable] = {}  # an input or a literal has only its kind
    numbers: dict[Hashable, int] = {}
    groups = collections.defaultdict(list)
    for node in _flattened(graph):
        node = node._replace(inputs=tuple(same.get(value, value) for value in node.inputs))
        if node.name == "optimization_barrier" and len(node.inputs) >= LEAST_COPIES:
            same.update(zip(node.outputs, node.inputs, strict=True))
            continue
        operation = node.outputs if _stands_alone(node) else node.operation
        if (first := firsts.setdefault((operation, node.inputs), node)) is not node:
            same.update(zip(node.outputs, first.outputs, strict=True))
            continue
        operands = tuple(forms.get(value, kinds[value]) for value in node.inputs)
        form = kinds[node.outputs[0]] if _is_window(node) else operation
        number = numbers.setdefault((form, operands), len(numbers))
        for place, value in enumerate(node.outputs):
            forms[value] = number, kinds[value] if node.name in ("unstack", "split") else place
        groups[number].append(node)
    return list(groups.values()), [same.get(value, value) for value in graph.outputs]


def _is_rolled(graph: Graph, group: list[Node]) -> bool:
    """An operand that all share is not stacked."""
    columns = zip(*(node.inputs + node.outputs for node in group), strict=True)
    sizes = (math.prod(graph.types[each[0]].shape) for each in columns if len(set(each)) > 1)
    return len(group) >= LEAST_COPIES and len(group) * max(sizes) <= MOST_NUMBERS


def _applied(node: Node, *operands: Any) -> Sequence[Any]:
    if _folds(node) == "add":
        return [functools.reduce(jax.lax.add, operands)]
    return apply(node, operands)


class _Values:
    """Each is known by itself, or as a row of a stack."""

    def __init__(self, graph: Graph, inputs: Sequence[Any]) -> None:
        self.graph = graph
        self.known = graph.literals | dict(zip(graph.inputs, inputs, strict=True))
        self.places: dict[int, tuple[int, int]] = {}  # the stack and the row
        self.stacks: list[Array] = []

    def one(self, value: int) -> Any:
        if value not in self.known:
            stack, row = self.places[value]
            self.known[value] = jax.lax.index_in_dim(self.stacks[stack], row, 0, False)
        return self.known[value]

    def stacked(self, values: Sequence[int]) -> jax.Array:
        loose = dict.fromkeys(value for value in values if value not in self.places)
        parts = {
            self.places[v][0]: self.stacks[self.places[v][0]] for v in values if v not in loose
        }
        if loose:
            arrays = [self.known[value] for value in loose]
            is_concrete = all(isinstance(each, np.ndarray) for each in arrays)
            parts[-1] = (np if is_concrete else jnp).stack(arrays)
        starts = dict(zip(parts, np.cumsum([0, *map(len, parts.values())]), strict=False))
        places = collections.ChainMap({v: (-1, n) for n, v in enumerate(loose)}, self.places)
        rows = np.array([starts[places[v][0]] + places[v][1] for v in values], np.int32)
        whole = jnp.concatenate(list(parts.values()))
        if np.all(np.diff(rows) == 1):
            return jax.lax.slice_in_dim(whole, int(rows[0]), int(rows[-1]) + 1)
        return whole.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def add_group(self, group: list[Node]) -> None:
        first = group[0]
        columns = list(zip(*(node.inputs for node in group), strict=True))
        axes = [0 if len(set(each)) > 1 else None for each in columns]
        operands = [
            self.one(each[0]) if axis is None else self.stacked(each)
            for each, axis in zip(columns, axes, strict=True)
        ]
        if _is_window(first):
            starts = np.array([node.params["start_indices"] for node in group], np.int32)
            operands, axes = [*operands, starts], [*axes, 0]
            function = functools.partial(_window, self.graph.types[first.outputs[0]].shape)
        else:
            function = functools.partial(_applied, first)
        results = jax.vmap(function, axes)(*operands)
        for place, result in enumerate(results):
            for row, node in enumerate(group):
                self.places[node.outputs[place]] = len(self.stacks), row
            self.stacks.append(result)

    def add_node(self, node: Node) -> None:
        if node.name == "unstack":
            self.places.update((v, (len(self.stacks), n)) for n, v in enumerate(node.outputs))
            self.stacks.append(jnp.moveaxis(self.one(*node.inputs), node.params["axis"], 0))
            return
        if len(node.inputs) >= LEAST_COPIES and _folds(node):
            operands = self._terms(node) if _folds(node) == "add" else self._pieces(node)
        else:
            operands = [*map(self.one, node.inputs)]
        self.known.update(zip(node.outputs, _applied(node, *operands), strict=True))

    def _terms(self, node: Node) -> list[Array]:
        """Of a long sum, with those from each stack added up."""
        by_stack = collections.defaultdict(list)
        for value in filter(self.places.__contains__, node.inputs):
            by_stack[self.places[value][0]].append(value)
        dtype = self.graph.types[node.outputs[0]].dtype
        sums = [self.stacked(each).sum(axis=0, dtype=dtype) for each in by_stack.values()]
        return sums + [self.known[value] for value in node.inputs if value not in self.places]

    def _pieces(self, node: Node) -> list[Any]:
        """Of a long concatenation, with each run of one shape joined."""
        pieces = []
        for _, each in itertools.groupby(node.inputs, lambda v: self.graph.types[v].shape):
            pieces.append(jax.lax.collapse(self.stacked(list(each)), 0, 2))
        return pieces


def _window(shape: tuple[int, ...], array: Array, start: Array) -> Sequence[Any]:
    return [jax.lax.dynamic_slice(array, start, shape, allow_negative_indices=False)]


@memoised
def rerolled(graph: Graph) -> Graph:
    """One with the same inputs and outputs, or itself unless it is long and mostly copies."""
    if len(graph.nodes) <= SHORT_GRAPH:
        return graph
    groups, outputs = _groups(graph)
    rolled = [_is_rolled(graph, group) for group in groups]
    if 2 * sum(map(len, itertools.compress(groups, rolled))) < sum(map(len, groups)):
        return graph

    def evaluate(*inputs: Array) -> list[Any]:
        values = _Values(graph, inputs)
        for group, is_rolled in zip(groups, rolled, strict=True):
            if is_rolled:
                values.add_group(group)
            else:
                for node in group:
                    values.add_node(node)
        return [*map(values.one, outputs)]

    like = (jax.ShapeDtypeStruct(graph.types[v].shape, graph.types[v].dtype) for v in graph.inputs)
    with numerics():
        return closures.trace(evaluate, None, *like)[0]
