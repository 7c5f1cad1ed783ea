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

from jaxmc.graph.graph import ELEMENTWISE, Graph, Node, apply
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Integer, is_traced

WIDEST = 12  # a site on a lattice, its eight neighbours, and a few shared parameters
Map = Any  # an array, or None where no input element arrives
# These only move entries about. The operands before this position are moved; the rest are indices.
MOVES = {"concatenate": None, "stack": None, "pad": 2, "dynamic_update_slice": 2} | dict.fromkeys(
    ("rev", "split", "tile", "transpose", "unstack"), 1
)


class Dependence(NamedTuple):
    owners: np.ndarray  # the map of the outputs, laid end to end
    entangled: np.ndarray  # input elements that may reach any output, whatever `owners` says


@stage("graph")
def _evaluate(graph: Graph, inputs: list[Any]) -> list[Any]:
    return graph((), inputs)


def _index_values(graph: Graph, data: dict[int, Any]) -> dict[int, np.ndarray]:
    """The indices that follow from concrete data alone."""
    unknown = graph.depending_on(v for v in graph.inputs if v not in data or is_traced(data[v]))
    indexing = ("gather", "scatter", "dynamic_", "scan")
    wanted = {
        value
        for node in graph.nodes
        if node.name.startswith(indexing)
        for value in node.inputs
        if value not in unknown and graph.types[value].dtype.kind in "iu"
    }
    if not wanted:
        return {}
    inputs = [None if value in unknown else data[value] for value in graph.inputs]
    with jax.ensure_compile_time_eval():
        found = _evaluate(graph.selection(tuple(sorted(wanted))), inputs)
    return dict(zip(sorted(wanted), map(np.asarray, found), strict=True))


class _Analysis:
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

    def everything(self, maps: Sequence[Map], keep: int = 0) -> list[Map]:
        """Each map's union along all axes but the first `keep`, which are then dropped."""
        merged = [None if m is None else self.over(m, range(keep, m.ndim - 1)) for m in maps]
        return [None if m is None else m.reshape(*m.shape[:keep], -1) for m in merged]

    def moved(
        self, node: Node, maps: list[Map], shapes: list[Any], indices: list[Any]
    ) -> list[Map]:
        """Apply the operation to the numbers of the entries, to see where each goes."""
        width = max(each.shape[-1] for each in maps if each is not None)
        rows = [np.full((1, width), -1, np.int32)]
        numbered = []
        start = 1
        for found, shape in zip(maps, shapes, strict=True):
            size = math.prod(shape)
            numbered.append(np.arange(start, start + size, dtype=np.int32).reshape(shape))
            rows.append(np.full((size, width), -1, np.int32))
            if found is not None:
                rows[-1][:, : found.shape[-1]] = found.reshape(size, -1)
            start += size
        if node.name == "gather":
            node = node._replace(params=node.params | {"fill_value": 0})
        with jax.ensure_compile_time_eval():
            sources = apply(node, [*map(jnp.asarray, numbered + indices)])
        return [np.concatenate(rows)[np.asarray(source)] for source in sources]

    def gather(
        self, node: Node, maps: list[Map], types: list[Any], index: Integer, shape: Any
    ) -> Map:
        axes = node.params["dimension_numbers"]
        table, chosen = maps
        if table is not None:
            if index is None:  # any entry along the indexed axes may be taken
                table = self.union([self.over(table, axes.start_index_map)], types[0].shape)
                index = np.zeros(types[1].shape, np.int32)
            table = (
                None if table is None else self.moved(node, [table], [types[0].shape], [index])[0]
            )
        if (chosen := self.over(chosen, [len(types[1].shape) - 1])) is not None:
            chosen = np.expand_dims(chosen[..., 0, :], axes.offset_dims)
        return self.union([table, chosen], shape)

    def scatter(self, node: Node, maps: list[Map], types: list[Any], index: Integer) -> Map:
        """Each update reaches the entry that a gather with the same indices would read."""
        shape = types[0].shape
        updates = maps[2]
        if updates is None:
            return maps[0]

        def total(values: jax.Array) -> jax.Array:
            axes = node.params["dimension_numbers"]
            return jax.lax.scatter_add(
                jnp.zeros(shape), index, values, axes, mode=node.params["mode"]
            )

        with jax.ensure_compile_time_eval():
            numbers = jnp.arange(1.0, math.prod(shape) + 1).reshape(shape)
            (places,) = jax.vjp(total, jnp.zeros(types[2].shape))[1](numbers)
        places = np.repeat(np.asarray(places, int).ravel() - 1, updates.shape[-1])
        pairs = np.unique(np.stack([places, updates.ravel()]), axis=1)
        places, elements = pairs[:, np.all(pairs >= 0, axis=0)]
        slots = np.arange(len(places)) - np.searchsorted(places, places)
        self.entangled[elements[np.isin(places, places[slots >= WIDEST])]] = True
        found = np.full((math.prod(shape), WIDEST), -1, np.int32)
        found[places, np.minimum(slots, WIDEST - 1)] = elements
        return self.union([maps[0], self.tidy(found.reshape(*shape, -1))], shape)

    def product(self, node: Node, maps: list[Map], types: list[Any], shape: Any) -> Map:
        summed, batch = node.params["dimension_numbers"]
        free = [len(types[n].shape) - len(summed[n]) - len(batch[n]) for n in (0, 1)]
        sides = []
        for side in (0, 1):
            if (found := self.over(maps[side], summed[side])) is not None:
                found = np.moveaxis(found, batch[side], range(len(batch[side])))
                own = [
                    n
                    for axis, n in enumerate(types[side].shape)
                    if axis not in (*summed[side], *batch[side])
                ]
                ones = [1] * free[1 - side]
                leading = found.shape[: len(batch[side])]
                sides.append(found.reshape(*leading, *(ones + own if side else own + ones), -1))
        return self.union(sides, shape)

    def scan(self, node: Node, maps: list[Map], shapes: list[Any], values: list[Any]) -> list[Map]:
        first, count, length = (node.params[k] for k in ("num_consts", "num_carry", "length"))
        carry = maps[first : first + count]
        rows = []
        for step in reversed(range(length)) if node.params["reverse"] else range(length):
            sliced = [None if each is None else each[step] for each in maps[first + count :]]
            rowwise = [None if each is None else each[step] for each in values[first + count :]]
            known = dict(
                zip(
                    node.bodies[0].inputs, [*values[:first], *[None] * count, *rowwise], strict=True
                )
            )
            outputs = self.run(node.bodies[0], [*maps[:first], *carry, *sliced], known)
            carry = outputs[:count]
            rows.append((step, outputs[count:]))
        stacked: list[Map] = []
        for index, shape in enumerate(shapes[count:]):
            present = [(step, row[index]) for step, row in rows if row[index] is not None]
            width = max((found.shape[-1] for _, found in present), default=0)
            whole = np.full((*shape, width), -1, np.int32)
            for step, found in present:
                whole[step, ..., : found.shape[-1]] = found
            stacked.append(whole if width else None)
        return carry + stacked

    def through(
        self, graph: Graph, node: Node, maps: list[Map], known: dict[int, Any]
    ) -> list[Map]:
        name = node.name
        params = node.params
        first = maps[0]
        types = [graph.types[value] for value in node.inputs]
        shapes = [graph.types[value].shape for value in node.outputs]
        values: list[Any] = [known.get(value, graph.literals.get(value)) for value in node.inputs]
        if name in ELEMENTWISE:
            return [self.union(maps, shapes[0])]
        if name == "broadcast_in_dim":
            new = [n for n in range(len(shapes[0])) if n not in params["broadcast_dimensions"]]
            return [self.union([np.expand_dims(first, tuple(new))], shapes[0])]
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return [first.reshape(*shapes[0], first.shape[-1])]
        if name == "slice":
            strides = params["strides"] or [1] * len(shapes[0])
            return [
                first[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]
            ]
        if name.startswith(("reduce_", "argm")) and "axes" in params:
            found = self.over(first, params["axes"])
            return [None if found is None else found.reshape(*shapes[0], -1)]
        if name.startswith("cum") or name == "sort":
            axis = params["dimension" if name == "sort" else "axis"]
            return [self.union([self.over(m, [axis]) for m in maps], shape) for shape in shapes]
        if name == "dot_general":
            return [self.product(node, maps, types, shapes[0])]
        if name == "gather":
            return [self.gather(node, maps, types, values[1], shapes[0])]
        # Floats number the entries of a scatter, and are exact only so far.
        if name.startswith("scatter") and values[1] is not None and math.prod(shapes[0]) < 2**24:
            return [self.scatter(node, maps, types, values[1])]
        if name == "dynamic_slice" and all(value is not None for value in values[1:]):
            starts = np.clip(values[1:], 0, np.subtract(types[0].shape, shapes[0]))
            return [first[tuple(map(slice, starts, starts + shapes[0]))]]
        if name in MOVES:
            count = MOVES[name] or len(maps)
            if all(value is not None for value in values[count:]):
                return self.moved(
                    node, maps[:count], [t.shape for t in types[:count]], values[count:]
                )
        if name == "scan":
            return self.scan(node, maps, shapes, values)
        if name == "cond":
            branches = [self.run(body, maps[1:], {}) for body in node.bodies]
            return [
                self.union([first, *each], shape)
                for shape, *each in zip(shapes, *branches, strict=True)
            ]
        return [self.opaque(maps, shape, self.declared and "callback" in name) for shape in shapes]

    def opaque(self, maps: list[Map], shape: tuple[int, ...], by_row: bool) -> Map:
        """Anything may reach anything, unless the user has said that rows are kept apart."""
        parts = []
        for found in (each for each in maps if each is not None):
            keep = int(by_row and found.ndim > 1 and found.shape[:1] == shape[:1])
            if (merged := self.everything([found], keep)[0]) is not None:
                parts.append(np.expand_dims(merged, tuple(range(keep, len(shape)))))
        return self.union(parts, shape)

    def run(self, graph: Graph, inputs: Sequence[Map], known: dict[int, Any]) -> list[Map]:
        maps = dict(zip(graph.inputs, inputs, strict=True))
        for node in graph.nodes:
            operands = [maps.get(value) for value in node.inputs]
            if any(each is not None and each.size for each in operands):
                maps.update(
                    zip(node.outputs, self.through(graph, node, operands, known), strict=True)
                )
        return [maps.get(value) for value in graph.outputs]


def analyse(graph: Graph, vector: int, data: dict[int, Any], declared: bool = False) -> Dependence:
    """`vector` is one of the graph's inputs, and `data` holds the values of some others.

    With `declared`, row i of a callback's output is taken to need only row i of its inputs.
    """
    (size,) = graph.types[vector].shape
    analysis = _Analysis(size, declared)
    own = np.arange(size, dtype=np.int32)[:, None]
    inputs = [own if value == vector else None for value in graph.inputs]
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
