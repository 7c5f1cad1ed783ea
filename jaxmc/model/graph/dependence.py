"""Which elements of an input each element of a graph's outputs is computed from.

The answer comes from the operations themselves, never from a plate, and errs towards dependence.
Each array of the graph gets a *map*: one more axis, of the input elements that reach each entry,
padded with −1. An input element that would make a map too wide is set aside as `entangled`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.model.graph.graph import Graph, Node, apply
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array, is_traced

WIDEST = 12  # a site on a lattice, its eight neighbours, and a few shared parameters
Map = Any  # an array, or None where no input element arrives


class Dependence(NamedTuple):
    owners: np.ndarray  # the map of the outputs, laid end to end
    entangled: np.ndarray  # input elements that may reach any output, whatever `owners` says


@stage("graph", "wanted")
def _evaluate(graph: Graph, wanted: tuple[int, ...], inputs: list[Any]) -> list[Any]:
    return graph.pruned(wanted)((), inputs)


def _index_values(graph: Graph, data: dict[int, Any]) -> dict[int, np.ndarray]:
    """The indices that follow from concrete data alone."""
    unknown = graph.depending_on(v for v in graph.inputs if v not in data or is_traced(data[v]))
    wanted = {
        value
        for node in graph.nodes
        if node.rule.first_index is not None
        for value in node.inputs[node.rule.first_index :]
        if value not in unknown and graph.types[value].dtype.kind in "iu"
    }
    if not wanted:
        return {}
    inputs = [None if value in unknown else data[value] for value in graph.inputs]
    with jax.ensure_compile_time_eval():
        found = _evaluate(graph, tuple(sorted(wanted)), inputs)
    return dict(zip(sorted(wanted), map(np.asarray, found), strict=True))


class Step(NamedTuple):
    """One node, with what is known of its operands."""

    node: Node
    maps: list[Map]
    values: list[Any]  # None unless the data alone give it
    inputs: list[tuple[int, ...]]  # shapes
    outputs: list[tuple[int, ...]]


class Analysis:
    """Each method that takes a `Step` is a rule for dependence, and gives the outputs' maps."""

    def __init__(self, size: int, declared: bool) -> None:
        self.entangled = np.zeros(size + 1, bool)  # the last is for −1
        self.declared = declared

    def tidy(self, found: np.ndarray) -> Map:
        """Each element once, and no more of them than fit. The most widely shared go first."""
        if found.shape[-1] == 1 or not found.size:
            return found if found.size else None
        for attempt in range(WIDEST + 1):
            found = -np.sort(-np.where(self.entangled[found], -1, found), axis=-1)
            found[..., 1:][found[..., 1:] == found[..., :-1]] = -1
            found = -np.sort(-found, axis=-1)
            widths = np.sum(found >= 0, axis=-1)
            if widths.max() <= WIDEST:
                break
            crowded = found[widths > WIDEST]
            counts = np.bincount(crowded[crowded >= 0], minlength=len(self.entangled))
            self.entangled |= counts >= (counts.max() if attempt < WIDEST - 1 else 1)
        return found[..., : widths.max()] if widths.max() else None

    def union(self, maps: Sequence[Map], shape: tuple[int, ...]) -> Map:
        present = [np.broadcast_to(m, (*shape, m.shape[-1])) for m in maps if m is not None]
        if len(present) < 2:
            return present[0] if present else None
        return self.tidy(np.concatenate(present, axis=-1))

    def over(self, found: Map, axes: Sequence[int]) -> Map:
        """The union along some axes, which are kept with length one."""
        if found is None or not found.size:
            return None
        shape = [1 if axis in axes else n for axis, n in enumerate(found.shape[:-1])]
        moved = np.moveaxis(found, axes, range(-1 - len(axes), -1))
        return self.tidy(moved.reshape(*shape, -1))

    def elementwise(self, step: Step) -> list[Map]:
        return [self.union(step.maps, step.outputs[0])]

    def identity(self, step: Step) -> list[Map]:
        return step.maps

    def broadcast(self, step: Step) -> list[Map]:
        (shape,) = step.outputs
        new = np.setdiff1d(range(len(shape)), step.node.params["broadcast_dimensions"])
        return [self.union([np.expand_dims(step.maps[0], new.astype(int).tolist())], shape)]

    def reshape(self, step: Step) -> list[Map]:
        return [step.maps[0].reshape(*step.outputs[0], -1)]

    def slice(self, step: Step) -> list[Map]:
        params = step.node.params
        strides = params["strides"] or [1] * len(step.outputs[0])
        where = map(slice, params["start_indices"], params["limit_indices"], strides)
        return [step.maps[0][tuple(where)]]

    def window(self, step: Step) -> list[Map]:
        if any(start is None for start in step.values[1:]):
            return self.opaque(step)
        (shape,) = step.outputs
        starts = np.clip(step.values[1:], 0, np.subtract(step.inputs[0], shape))
        return [step.maps[0][tuple(map(slice, starts, starts + shape))]]

    def reduction(self, step: Step) -> list[Map]:
        found = self.over(step.maps[0], step.node.params["axes"])
        return [None if found is None else found.reshape(*step.outputs[0], -1)]

    def along_axis(self, step: Step) -> list[Map]:
        axis: Any = step.node.params.get("axis", step.node.params.get("dimension"))
        merged = [self.over(each, [axis]) for each in step.maps]
        return [self.union(merged, shape) for shape in step.outputs]

    def moved(self, step: Step) -> list[Map]:
        """Apply the operation to the numbers of the entries, to see where each goes."""
        count = step.node.rule.first_index or len(step.maps)
        indices = step.values[count:]
        if any(each is None for each in indices):
            return self.opaque(step)
        width = max(each.shape[-1] for each in step.maps if each is not None)
        rows = [np.full((1, width), -1, np.int32)]
        numbered = []
        start = 1
        for found, shape in zip(step.maps[:count], step.inputs, strict=False):
            size = math.prod(shape)
            numbered.append(np.arange(start, start + size, dtype=np.int32).reshape(shape))
            rows.append(np.full((size, width), -1, np.int32))
            if found is not None:
                rows[-1][:, : found.shape[-1]] = found.reshape(size, -1)
            start += size
        with jax.ensure_compile_time_eval():
            sources = apply(step.node, [*map(jnp.asarray, numbered + indices)])
        return [np.concatenate(rows)[np.asarray(source)] for source in sources]

    def gather(self, step: Step) -> list[Map]:
        axes = step.node.params["dimension_numbers"]
        table, chosen = step.maps
        index = step.values[1]
        if index is None:  # any entry along the indexed axes may be taken
            table = self.union([self.over(table, axes.start_index_map)], step.inputs[0])
            index = np.zeros(step.inputs[1], np.int32)
        if table is not None:
            node = step.node._replace(params=step.node.params | {"fill_value": 0})
            (table,) = self.moved(step._replace(node=node, maps=[table], values=[None, index]))
        if (chosen := self.over(chosen, [len(step.inputs[1]) - 1])) is not None:
            chosen = np.expand_dims(chosen[..., 0, :], axes.offset_dims)
        return [self.union([table, chosen], step.outputs[0])]

    def scatter(self, step: Step) -> list[Map]:
        """Each update reaches the entry that a gather with the same indices would read."""
        (shape,) = step.outputs
        params = step.node.params
        index = step.values[1]
        old, _, updates = step.maps
        if index is None or math.prod(shape) >= 2**24:  # floats number the entries exactly so far
            return self.opaque(step)
        if updates is None:
            return [old]

        def total(values: Array) -> Array:
            axes = params["dimension_numbers"]
            return jax.lax.scatter_add(jnp.zeros(shape), index, values, axes, mode=params["mode"])

        with jax.ensure_compile_time_eval():
            numbers = jnp.arange(1.0, math.prod(shape) + 1).reshape(shape)
            (places,) = jax.vjp(total, jnp.zeros(step.inputs[2]))[1](numbers)
        places = np.repeat(np.asarray(places, int).ravel() - 1, updates.shape[-1])
        pairs = np.unique(np.stack([places, updates.ravel()]), axis=1)
        places, elements = pairs[:, np.all(pairs >= 0, axis=0)]
        slots = np.arange(len(places)) - np.searchsorted(places, places)
        self.entangled[elements[np.isin(places, places[slots >= WIDEST])]] = True
        found = np.full((math.prod(shape), WIDEST), -1, np.int32)
        found[places, np.minimum(slots, WIDEST - 1)] = elements
        return [self.union([old, self.tidy(found.reshape(*shape, -1))], shape)]

    def product(self, step: Step) -> list[Map]:
        summed, batch = step.node.params["dimension_numbers"]
        free = [
            [size for axis, size in enumerate(shape) if axis not in (*summed[side], *batch[side])]
            for side, shape in enumerate(step.inputs)
        ]
        sides = []
        for side, own in enumerate(free):
            if (found := self.over(step.maps[side], summed[side])) is not None:
                found = np.moveaxis(found, batch[side], range(len(batch[side])))
                ones = [1] * len(free[1 - side])
                leading = found.shape[: len(batch[side])]
                sides.append(found.reshape(*leading, *(ones + own if side else own + ones), -1))
        return [self.union(sides, step.outputs[0])]

    def scan(self, step: Step) -> list[Map]:
        params = step.node.params
        (body,) = step.node.bodies
        first, count = params["num_consts"], params["num_carry"]
        carry = step.maps[first : first + count]
        rows = {}
        for turn in range(params["length"])[:: -1 if params["reverse"] else 1]:
            maps, values = (
                [None if each is None else each[turn] for each in part[first + count :]]
                for part in (step.maps, step.values)
            )
            known = zip(body.inputs, [*step.values[:first], *[None] * count, *values], strict=True)
            outputs = self.run(body, [*step.maps[:first], *carry, *maps], dict(known))
            carry, rows[turn] = outputs[:count], outputs[count:]
        stacked: list[Map] = []
        for index, shape in enumerate(step.outputs[count:]):
            present = {turn: row[index] for turn, row in rows.items() if row[index] is not None}
            width = max((found.shape[-1] for found in present.values()), default=0)
            stacked.append(np.full((*shape, width), -1, np.int32))
            for turn, found in present.items():
                stacked[-1][turn, ..., : found.shape[-1]] = found
        return carry + stacked

    def cond(self, step: Step) -> list[Map]:
        branches = [self.run(body, step.maps[1:], {}) for body in step.node.bodies]
        outputs = zip(step.outputs, *branches, strict=True)
        return [self.union([step.maps[0], *each], shape) for shape, *each in outputs]

    def by_word(self, step: Step) -> list[Map]:
        """Elementwise, but for a last axis that holds the parts of a wider number."""
        return self.opaque(step, min(len(step.inputs[0]), len(step.outputs[0])))

    def by_matrix(self, step: Step) -> list[Map]:
        return self.opaque(step, len(step.inputs[0]) - 2)

    def opaque(self, step: Step, num_batch_axes: int = 0) -> list[Map]:
        """Anything may reach anything, unless the user says that a callback keeps rows apart."""
        by_row = self.declared and step.node.rule.role == "callback"

        def spread(found: Map, shape: tuple[int, ...]) -> Map:
            kept = max(num_batch_axes, by_row and found.ndim > 1 and found.shape[:1] == shape[:1])
            if (merged := self.over(found, range(kept, found.ndim - 1))) is None:
                return None
            return merged.reshape(*shape[:kept], *[1] * (len(shape) - kept), -1)

        present = [each for each in step.maps if each is not None]
        return [self.union([spread(m, shape) for m in present], shape) for shape in step.outputs]

    def run(self, graph: Graph, inputs: Sequence[Map], known: dict[int, Any]) -> list[Map]:
        maps = dict(zip(graph.inputs, inputs, strict=True))
        for node in graph.nodes:
            operands = [maps.get(value) for value in node.inputs]
            shapes = [[graph.types[v].shape for v in each] for each in (node.inputs, node.outputs)]
            if all(each is None for each in operands) or not any(map(math.prod, shapes[1])):
                continue
            values = [known.get(value, graph.literals.get(value)) for value in node.inputs]
            found = getattr(self, node.rule.dependence)(Step(node, operands, values, *shapes))
            outputs = zip(node.outputs, found, strict=True)
            maps.update((v, each) for v, each in outputs if each is not None and each.size)
        return [maps.get(value) for value in graph.outputs]


def analyse(graph: Graph, vector: int, data: dict[int, Any], declared: bool = False) -> Dependence:
    """`vector` is one of the graph's inputs, and `data` holds the values of some others.

    With `declared`, row i of a callback's output is taken to need only row i of its inputs.
    """
    (size,) = graph.types[vector].shape
    return follow(graph, {vector: np.arange(size)}, size, data, declared)


def follow(
    graph: Graph,
    numbers: dict[int, np.ndarray],
    size: int,
    data: dict[int, Any],
    declared: bool = False,
) -> Dependence:
    """For several inputs, whose entries have these `numbers`: below `size`, or −1 for none."""
    analysis = Analysis(size, declared)
    own = {value: each.astype(np.int32)[..., None] for value, each in numbers.items()}
    inputs = [own.get(value) for value in graph.inputs]
    maps = analysis.run(graph, inputs, _index_values(graph, data))
    sizes = [math.prod(graph.types[value].shape) for value in graph.outputs]
    width = max((found.shape[-1] for found in maps if found is not None), default=1)
    owners = np.full((sum(sizes), width), -1, np.int32)
    for found, end, count in zip(maps, np.cumsum(sizes), sizes, strict=True):
        if found is not None and count:
            owners[end - count : end, : found.shape[-1]] = found.reshape(count, -1)
    return Dependence(np.where(analysis.entangled[owners], -1, owners), analysis.entangled[:-1])


def colouring(dependence: Dependence) -> np.ndarray:
    """Greedy colours under which no two elements of one term are alike."""
    owners, entangled = dependence
    shared = np.unique(owners[np.sum(owners >= 0, axis=1) > 1], axis=0)
    terms, slots = np.nonzero(shared >= 0)
    order = np.argsort(shared[terms, slots], kind="stable")
    elements, starts = np.unique(shared[terms, slots][order], return_index=True)
    colours = np.zeros(len(entangled), np.int32)
    taken = [0] * len(shared)
    for element, own in zip(elements, np.split(terms[order], starts[1:]), strict=False):
        own = own.tolist()
        used = 0
        for term in own:
            used |= taken[term]
        free = ~used & (used + 1)  # its lowest bit that is not set
        colours[element] = free.bit_length() - 1
        for term in own:
            taken[term] |= free
    first = colours[~entangled].max(initial=-1) + 1
    colours[entangled] = first + np.arange(entangled.sum())
    return colours
