"""Mapping a function over many rows: in `vmap` blocks, on every core, or across a mesh."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.sharding import Mesh
from jax.tree_util import Partial
from jax.typing import DTypeLike

from jaxmc.runtime import progress
from jaxmc.runtime.control import BRIEF_OPTIONS, CPU_OPTIONS, stage
from jaxmc.runtime.devices import block_numbers, num_cores, on_cpu
from jaxmc.runtime.pytrees import (
    Array,
    Integer,
    PyTree,
    float_type,
    is_traced,
    is_transformed,
    length,
    on_host,
    padded,
    select,
    take,
)
from jaxmc.runtime.sharding import sharded

T = TypeVar("T")

CHUNK = 2048  # rows that share one random stream
# Rows that repay a second compilation, for larger pieces and fewer calls from Python.
LONG_RUN = 16 * CHUNK
# The most rows in a block on a CPU. More would leave the cache, and a search's few hundred
# points would pay for a whole chunk. Fewer would spend their time on the loop.
CPU_BLOCK = 64
PIECE_NUMBERS = 2**18  # in the rows of one call from Python, which are padded to a fixed number
WORKERS = "jaxmc-worker"  # how their threads' names begin


@dataclasses.dataclass(frozen=True)
class Plan:
    """How rows are processed. It affects time and memory, never which random numbers are used."""

    block: int  # rows per vmap
    mesh: Mesh | None = None
    # Off for models that call back into Python, whose code need not be thread-safe.
    threads: bool = True
    # For a check at a few points, which is compiled quickly and batched by `jax.vmap` alone.
    brief: bool = False


def default_plan(footprint: int, matrix: int, calls_python: bool, has_open_loop: bool) -> Plan:
    """The block keeps the largest array (`footprint` numbers a row) in cache, or a GPU full.

    Where a `matrix` of data is larger than the cache, rows share each pass over it.
    """
    numbers = max(block_numbers(2**20), min(matrix, 8 * footprint))
    most = CHUNK if on_cpu() else 65_536
    if calls_python:
        most = 64  # Python is slow, so little should be spent on padding
    elif has_open_loop and on_cpu():
        most = 8  # a whole block waits for its longest loop
    return Plan(
        min(most, 1 << max(0, (numbers // max(footprint, 1)).bit_length() - 1)),
        threads=not calls_python,
    )


def in_blocks(function: Callable[[Any], Any], rows: PyTree, block: int) -> PyTree:
    return by_blocks(jax.vmap(function), rows, block)


def in_turn(function: Callable[[Any], Any], rows: PyTree, numbers: int) -> PyTree:
    """For rows that take so many `numbers` each: one at a time on a CPU, and blocks on a GPU."""
    if on_cpu():
        return jax.lax.map(function, rows)
    return in_blocks(function, rows, max(block_numbers(0) // numbers, 1))


def by_blocks(batched: Callable[[Any], Any], rows: PyTree, block: int) -> PyTree:
    size = length(rows)
    num_blocks = -(-size // block)
    if num_blocks == 1:
        return batched(rows)
    return _by_padded_blocks(batched, rows, -(-size // num_blocks))


def _by_padded_blocks(batched: Callable[[Any], Any], rows: PyTree, block: int) -> PyTree:
    """Padding, unlike a remainder block, keeps the function from being compiled twice."""
    size = length(rows)
    num_blocks = -(-size // block)
    blocks = jax.tree.map(
        lambda leaf: leaf.reshape(num_blocks, block, *leaf.shape[1:]),
        padded(rows, num_blocks * block),
    )
    output = jax.lax.map(batched, blocks)
    return jax.tree.map(
        lambda leaf: leaf.reshape(num_blocks * block, *leaf.shape[2:])[:size], output
    )


@stage()
def _called(batched: Callable[..., Any], block: PyTree) -> PyTree:
    return batched(block)


def _out_of_line(batched: Callable[..., Any], block: PyTree) -> PyTree:
    """XLA compiles equal operations once. Inlined, each use would be fused in its own way."""
    return set_xla_metadata(_called(batched, block), inlineable="false")


@stage("plan")
def _map_compiled(batched: Callable[..., Any], rows: PyTree, plan: Plan) -> PyTree:
    mapper = functools.partial(by_blocks, block=plan.block)
    if on_cpu():  # all of a program's blocks are equal, and so are compiled once
        batched = Partial(_out_of_line, batched)
        mapper = functools.partial(_by_padded_blocks, block=min(plan.block, CPU_BLOCK))
    return sharded(mapper, batched, rows, plan.mesh)


def _map_piece(batched: Callable[..., Any], rows: PyTree, needed: Integer, block: int) -> PyTree:
    """Map the blocks that hold the first `needed` rows.

    One compilation serves every number of rows.
    """
    size = length(rows)
    if block == size:
        return batched(rows)

    def window(start: Any) -> PyTree:
        return batched(
            jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, block), rows)
        )

    def fill(index: Array, output: Any) -> PyTree:
        write = functools.partial(
            jax.lax.dynamic_update_slice_in_dim, start_index=index * block, axis=0
        )
        return jax.tree.map(write, output, window(index * block))

    window = jax.jit(window)  # traced once for its shapes and for the loop
    shapes = jax.eval_shape(window, jnp.zeros((), int))
    empty = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype), shapes)
    return jax.lax.fori_loop(jnp.zeros((), int), -(-needed // block), fill, empty)


_TUNED_PIECE = stage("block", options=CPU_OPTIONS)(_map_piece)
_BRIEF_PIECE = stage("block", options=BRIEF_OPTIONS)(_map_piece)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """JAX adopts memory that is aligned to 64 bytes without copying it."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def _room_for(rows: PyTree, size: int) -> PyTree:
    return jax.tree.map(lambda leaf: aligned_empty((size, *leaf.shape[1:]), leaf.dtype), rows)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(num_cores(), WORKERS)


def on_cores(work: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
    """`work` for each item, on threads, in the present precision.

    Items that have not begun are dropped along with the iterator, as on Ctrl-C.
    """
    x64 = float_type() == jnp.float64

    def one(item: Any) -> T:
        with jax.enable_x64(x64), np.errstate(all="ignore"):
            return work(item)

    # A worker that waited for other workers could wait for ever.
    is_worker = threading.current_thread().name.startswith(WORKERS)
    return (_pool().map if len(items) > 1 and not is_worker else map)(one, items)


def can_share(plan: Plan) -> bool:
    """Whether a direct call may give its pieces to threads."""
    return plan.threads and plan.mesh is None and on_cpu() and not is_transformed()


def _gathered(work: Callable[[int], T], order: Array, piece: int, plan: Plan) -> T:
    """`work(start)` gives the rows that belong at `order[start : start + piece]`."""
    output: Any = None
    starts = range(0, len(order), piece)
    parts = (on_cores if can_share(plan) and not plan.brief else map)(work, starts)
    with progress.task("evaluating", len(order)) as advance:
        for start, part in zip(starts, parts, strict=True):
            if output is None:
                output = _room_for(part, len(order))
            for whole, leaf in zip(*map(jax.tree.leaves, (output, part)), strict=True):
                whole[order[start : start + piece]] = leaf
            advance(length(part))
    return output


def _each_row(function: Partial, rows: PyTree) -> PyTree:
    return jax.vmap(function)(rows)


def map_rows(function: Partial, rows: PyTree, plan: Plan, piece: int | None = None) -> PyTree:
    return map_blocks(Partial(_each_row, function), rows, plan, piece)


def _piece_size(rows: PyTree, block: int) -> int:
    size = length(rows)
    # A small block means costly rows, of which a few hundred should already reach every core.
    most = min(CHUNK if size < LONG_RUN else 4 * CHUNK, 64 * block)
    numbers = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(rows))
    return min(most, max(PIECE_NUMBERS // max(numbers, 1), CPU_BLOCK))


def map_blocks(function: Partial, rows: PyTree, plan: Plan, piece: int | None = None) -> PyTree:
    """Apply `function` to each block of rows. Every other way of batching is made of this.

    A direct call on a CPU works in pieces, on threads, and returns NumPy arrays.
    """
    if plan.mesh is not None or not on_cpu() or is_traced(function, rows):
        return _map_compiled(function, rows, plan)
    size = length(rows)
    piece = piece or (CPU_BLOCK if plan.brief else _piece_size(rows, plan.block))
    block = min(plan.block, piece, CPU_BLOCK)
    piece -= piece % block
    rows = jax.tree.map(np.asarray, rows)
    compiled = _BRIEF_PIECE if plan.brief else _TUNED_PIECE

    def compute(start: int) -> PyTree:
        part = take(rows, slice(start, start + piece))
        values = compiled(function, padded(part, piece), length(part), block)
        if is_traced(values):
            return values
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: size - start], values)

    if size <= piece or is_transformed():
        first = compute(0)
        if is_traced(first):  # the function closes over a traced value
            return _map_compiled(function, rows, plan)
        if size <= piece:
            return first
    return _gathered(compute, np.arange(size), piece, plan)


@stage("block")
def _map_wanted(
    function: Partial, rows: PyTree, wanted: Array, otherwise: PyTree, block: int
) -> PyTree:
    function = Partial(_out_of_line, function) if on_cpu() else function
    order = jnp.argsort(~wanted, stable=True)
    ordered = take(rows, padded(order, max(len(order), block)))
    found = take(_map_piece(function, ordered, jnp.sum(wanted), block), jnp.argsort(order))
    return found if otherwise is None else select(wanted, found, otherwise)


def map_wanted(
    function: Partial, rows: PyTree, wanted: Array, otherwise: PyTree, plan: Plan, piece: int
) -> PyTree:
    """`map_blocks` at the cost of the `wanted` rows alone. The rest get `otherwise`, if given."""
    if is_traced(function, rows, wanted) or not on_cpu():
        return on_host(_map_wanted(function, rows, wanted, otherwise, plan.block))
    if not wanted.any() and otherwise is not None:
        return otherwise
    if wanted.all():
        return on_host(map_blocks(function, rows, plan, piece))
    places = np.flatnonzero(wanted) if wanted.any() else np.zeros(1, int)
    found = on_host(map_blocks(function, take(on_host(rows), places), plan, piece))
    whole = (
        _room_for(found, len(wanted)) if otherwise is None else jax.tree.map(np.array, otherwise)
    )
    for leaf, part in zip(*map(jax.tree.leaves, (whole, found)), strict=True):
        leaf[places] = part
    return whole


def in_chunks(work: Callable[[int, Array], T], order: Array, size: int, plan: Plan) -> T:
    """`work(start, rows)` for the rows in this `order`, put back into their own.

    A direct call gives each core so many at a time.
    """
    if is_traced(order):
        return take(work(0, order), jnp.argsort(order))
    return _gathered(lambda start: work(start, order[start : start + size]), order, size, plan)


def member_by_member(function: Callable[..., T], *args: Any) -> T:
    """Under `vmap` a CPU takes the members in turn, for work that is itself done in blocks.

    None then waits for another's loops, and memory is that of one member and of the results.
    """
    if on_cpu() and is_traced(args):
        return jax.custom_batching.sequential_vmap(function)(*args)
    return function(*args)


def _one_group(function: Partial, rows: PyTree) -> PyTree:
    return take(function(*take(rows, 0)), None)


def map_groups(
    function: Partial, columns: PyTree, width: int, plan: Plan, piece: int = 1
) -> PyTree:
    """`function(index, group)` for each `width` entries of the last axis, joined along it again.

    Each group is one row of `map_blocks`. A direct call returns NumPy arrays.
    """
    size = jax.tree.leaves(columns)[0].shape[-1]
    count = -(-size // width)

    def split(leaf: Array) -> Array:
        if size < count * width:  # the first columns are known to be safe inputs
            leaf = leaf[..., np.arange(count * width) % size]
        grouped = leaf.reshape(*leaf.shape[:-1], count, width)
        return grouped.transpose(-2, *range(leaf.ndim - 1), -1)

    def join(leaf: Array) -> Array:
        grouped = leaf.transpose(*range(1, leaf.ndim - 1), 0, -1)
        return grouped.reshape(*leaf.shape[1:-1], count * width)[..., :size]

    groups = np.arange(count, dtype=np.int32), jax.tree.map(split, on_host(columns))
    one_by_one = dataclasses.replace(plan, block=1)
    output = map_blocks(Partial(_one_group, function), groups, one_by_one, piece)
    return jax.tree.map(join, on_host(output))
