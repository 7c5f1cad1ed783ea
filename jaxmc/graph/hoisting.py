"""Normalising constants that follow from the data alone, taken out of the density.

XLA spells out a log-gamma function in about a hundred operations, compiles them again in every copy
of the density, and runs them again for every chain and step.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence

from jaxmc.graph.graph import Graph
from jaxmc.graph.keys import static_key
from jaxmc.runtime.pytrees import Array


def _numbered(
    graph: Graph, data: Sequence[int], number_of: Callable[[Hashable], int | None]
) -> dict[int, int]:
    """Value numbering of what follows from the data: equal computations get one number."""
    numbers: dict[int, int] = {}

    def add(value: int, computation: Hashable) -> None:
        if (number := number_of(computation)) is not None:
            numbers[value] = number

    for place, value in enumerate(data):
        add(value, ("data", place))
    for value, literal in graph.literals.items():
        add(value, ("literal", static_key(literal)))
    for node in graph.nodes:
        if node.rule.role != "callback" and not node.bodies and numbers.keys() >= set(node.inputs):
            operands = tuple(numbers[value] for value in node.inputs)
            for place, value in enumerate(node.outputs):
                add(value, (node.operation, operands, place))
    return numbers


class Invariants:
    """Those of a density whose last `count` inputs are the data. `graph` computes them."""

    def __init__(self, density: Graph, count: int) -> None:
        self._count = count
        self._table: dict[Hashable, int] = {}
        data = density.inputs[len(density.inputs) - count :]
        numbers = _numbered(
            density, data, lambda key: self._table.setdefault(key, len(self._table))
        )
        gammas = [node.outputs[0] for node in density.nodes if node.rule.hoisted]
        costly = density.depending_on(numbers.keys() & gammas) & numbers.keys()
        varying = [node for node in density.nodes if numbers.keys().isdisjoint(node.outputs)]
        outputs = sorted(costly.intersection(value for node in varying for value in node.inputs))
        self._places = {numbers[value]: place for place, value in enumerate(outputs)}
        self.graph = dataclasses.replace(density.pruned(outputs), inputs=data)

    def substituted(self, graph: Graph, values: Sequence[Array]) -> tuple[Graph, list[Array]]:
        """A graph of the same data that takes these `values` as further inputs, and their order."""
        numbers = _numbered(graph, graph.inputs[len(graph.inputs) - self._count :], self._table.get)
        given = {v: values[self._places[n]] for v, n in numbers.items() if n in self._places}
        nodes = [node for node in graph.nodes if not given.keys() >= set(node.outputs)]
        shorter = dataclasses.replace(graph, inputs=(*graph.inputs, *given), nodes=nodes)
        return shorter.pruned(graph.outputs), list(given.values())
