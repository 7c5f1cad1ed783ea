"""Where a graph takes `table[i]`, with indices that come from its data."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxmc.model.graph.graph import Graph, Node
from jaxmc.runtime.pytrees import Array

SHAPING = "broadcast_in_dim", "concatenate", "convert_element_type", "reshape"


class Indices(NamedTuple):
    """Those of one lookup. Their last axis has an entry for each axis that is indexed."""

    index: Array  # type: ignore[assignment]
    has_negative: Any


class Lookup(NamedTuple):
    """Values of a graph."""

    table: int
    values: tuple[int, ...]  # the index, and then wherever that is tested for being negative
    is_plain: bool  # it silently takes the last entry for an index past the end

    def indices(self, known: dict[int, Any]) -> Indices:
        index, *negative = (known[value] for value in self.values)
        return Indices(index, sum(each.any() for each in negative) > 0)


def _sign_tests(graph: Graph, makers: dict[int, Node], index: int) -> list[int]:
    """JAX computes where(i < 0, i + length, i), and then gives the indices their shape."""
    found = []
    waiting = [index]
    while waiting:
        maker = makers.get(waiting.pop())
        if maker is not None and maker.name in SHAPING:
            waiting += maker.inputs
        elif maker is not None and maker.name == "select_n" and graph.types[maker.inputs[0]].shape:
            found.append(maker.inputs[0])
    return found


def of(graph: Graph, unknown: Iterable[int]) -> list[Lookup]:
    """Those whose indices do not depend on the `unknown` inputs."""
    varying = graph.depending_on(unknown)
    makers = {value: node for node in graph.nodes for value in node.outputs}
    found = []
    for node in graph.nodes:
        if node.name != "gather" or node.inputs[1] in varying:
            continue
        table, index = node.inputs
        is_plain = node.params["mode"].name == "PROMISE_IN_BOUNDS"
        found.append(Lookup(table, (index, *_sign_tests(graph, makers, index)), is_plain))
    return found
