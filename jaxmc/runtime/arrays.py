"""Bookkeeping that is written once: in NumPy for concrete values, and in JAX for traced ones.

NumPy compiles nothing, which is most of what small arithmetic would cost in a direct call.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import lapack

from jaxmc.runtime import streams
from jaxmc.runtime.batching import on_cores
from jaxmc.runtime.control import stage
from jaxmc.runtime.devices import on_cpu
from jaxmc.runtime.pytrees import (
    Array,
    Index,
    Integer,
    PyTree,
    Scalar,
    as_columns,
    float_type,
    is_traced,
    length,
    on_host,
)
from jaxmc.runtime.streams import Stream

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


def namespace(*trees: PyTree) -> Any:
    return jnp if is_traced(*trees) else np


def bookkeeping(*static_names: str, bulk: bool = False) -> Callable[[F], F]:
    """A stage that a direct call runs in NumPy. One on `bulk` arrays leaves them on a GPU."""

    def decorate(function: F) -> F:
        compiled = stage(*static_names)(function)
        names = list(inspect.signature(function).parameters)

        @functools.wraps(function)
        def run(*args: Any, **kwargs: Any) -> Any:
            given = dict(zip(names, args, strict=False)) | kwargs
            statics = {name: given.pop(name) for name in static_names if name in given}
            if is_traced(given) or (bulk and not on_cpu()):
                return compiled(*args, **kwargs)
            with np.errstate(all="ignore"):
                return _as_jax_would(function(**statics, **on_host(given)))

        return cast(F, run)

    return decorate


def _as_jax_would(tree: T) -> T:
    leaves, structure = jax.tree.flatten(tree)
    if is_traced(leaves):
        return tree
    arrays = [*map(np.asarray, leaves)]
    dtypes = {own: jax.dtypes.canonicalize_dtype(own) for own in {each.dtype for each in arrays}}
    return jax.tree.unflatten(
        structure, [each.astype(dtypes[each.dtype], copy=False) for each in arrays]
    )


def put(array: Array, index: Index, value: Scalar) -> Array:
    """A copy with `value` at `index`."""
    if is_traced(array, index, value):
        return jnp.asarray(array).at[index].set(value)
    array = np.array(array)
    array[index] = value
    return array


def take_rows(rows: Array, indices: Array) -> Array:
    """For indices within range."""
    return namespace(rows, indices).take(rows, indices, axis=0, mode="clip")


def write(buffer: Array, rows: Array, first: Integer, count: Integer) -> Array:
    """The first `count` of the `rows`, from the place `first` on. NumPy's buffer itself changes."""
    if is_traced(buffer, rows, first, count):
        numbers = jnp.arange(len(rows))
        places = jnp.where(numbers < count, first + numbers, len(buffer))
        return jnp.asarray(buffer).at[places].set(rows, mode="drop")
    buffer[first : first + count] = rows[:count]  # type: ignore[misc]
    return buffer


def running_minimum(values: Array) -> Array:
    """Along the last axis."""
    if is_traced(values):
        return jax.lax.cummin(jnp.asarray(values), values.ndim - 1)
    return np.minimum.accumulate(values, -1)


def sums_by(labels: Array, values: Array, count: int) -> Array:
    """Rows with the same label are added up. Labels lie below `count`."""
    if is_traced(labels, values):
        return jax.ops.segment_sum(values, labels, count)
    columns = np.asarray(values).reshape(len(labels), math.prod(values.shape[1:])).T
    labels = np.asarray(labels, np.intp)
    sums = np.array([np.bincount(labels, column, count) for column in columns], values.dtype)
    return sums.T.reshape(count, *values.shape[1:])


def by_columns(function: Callable[[Array], Array], rows: PyTree, *inputs: Any) -> Array:
    """One value for each of `as_columns(rows)`.

    Each core takes a few at a time, which then stay in its cache.
    """
    if is_traced(rows, inputs):
        return function(as_columns(rows))
    step = max(2**15 // length(rows), 1)
    matrices = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(rows)]
    groups = [each[:, n : n + step] for each in matrices for n in range(0, each.shape[1], step)]
    return np.concatenate(list(on_cores(lambda group: function(as_columns(group)), groups)))


def logsumexp(values: Array) -> Array:
    if is_traced(values):
        return jax.nn.logsumexp(values)
    peak = np.max(values)
    return peak + np.log(np.sum(np.exp(values - peak))) if np.isfinite(peak) else peak


def softmax(values: Array) -> Array:
    xp = namespace(values)
    with np.errstate(invalid="ignore"):  # with no finite value, it is NaN
        weights = xp.exp(values - xp.max(values))
    return weights / xp.sum(weights)


def or_nan(routine: Callable[[Array], T], matrix: Array) -> T:
    """Where a factorisation fails JAX gives NaN, and NumPy would raise."""
    try:
        return routine(matrix)
    except np.linalg.LinAlgError:
        return jax.tree.map(
            lambda leaf: leaf * np.nan, routine(np.eye(len(matrix), dtype=matrix.dtype))
        )


def inverse_of_lower(triangle: Array) -> Array:
    if is_traced(triangle):
        return jax.scipy.linalg.solve_triangular(triangle, jnp.eye(len(triangle)), lower=True)
    if not triangle.size:
        return triangle
    inverse, failure = lapack.get_lapack_funcs("trtri", (triangle,))(triangle, lower=True)
    return inverse * np.nan if failure else inverse


def loop(going: Callable[[T], Any], body: Callable[[T], T], state: T, *inputs: Any) -> T:
    """`jax.lax.while_loop`, for functions that read `inputs`."""
    if is_traced(state, inputs):
        return jax.lax.while_loop(going, body, state)
    while going(state):
        state = body(state)
    return state


def cast_like(new: T, old: T) -> T:
    """NumPy widens freely, but a loop's state and a compiled program's inputs must not change."""
    xp = namespace(new, old)
    return jax.tree.map(lambda leaf, like: xp.asarray(leaf, getattr(like, "dtype", None)), new, old)


def choose(condition: Array, chosen: T, other: T) -> T:
    """`where` over pytrees, with `condition` lined up with each leaf's last axes."""
    xp = namespace(condition, chosen, other)
    return jax.tree.map(lambda left, right: xp.where(condition, left, right), chosen, other)


def matmul(left: Array, right: Array) -> Array:
    """On the host, a product is cut into pieces too small for BLAS to start its threads.

    They would go on spinning, on the cores that XLA needs next.
    """
    if is_traced(left, right) or not 2**18 < left.size * right.shape[1] < 2**25:
        return left @ right
    if right.shape[1] >= left.shape[1]:
        step = max(2**18 // left.size, 1)
        return np.concatenate(
            [left @ right[:, n : n + step] for n in range(0, right.shape[1], step)], 1
        )
    step = max(2**18 // (len(left) * right.shape[1]), 1)
    return np.sum(
        [left[:, n : n + step] @ right[n : n + step] for n in range(0, len(right), step)], 0
    )


def count_up(count: Integer, body: Callable[[Any, T], T], state: T) -> T:
    """`jax.lax.fori_loop` from zero."""
    if is_traced(count, state):
        return jax.lax.fori_loop(0, count, body, state)
    for index in range(count):
        state = body(index, state)
    return state


def _generator(stream: Stream) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(np.asarray(stream)))


def normal(stream: Stream, shape: tuple[int, ...]) -> Array:
    if is_traced(stream):
        return streams.normal(stream, shape)
    return _generator(stream).standard_normal(shape, float_type())


def uniform(stream: Stream, shape: tuple[int, ...]) -> Array:
    if is_traced(stream):
        return streams.uniform(stream, shape)
    return _generator(stream).random(shape, float_type())


def normal_and_uniform(stream: Stream, rows: tuple[int, int], size: int) -> tuple[Array, Array]:
    """So many rows of each, and no uniform of zero. A program draws once, to compile sooner."""
    if is_traced(stream):
        words = streams.bits(stream, (sum(rows), size))
        return streams.to_normal(words[: rows[0]]), streams.to_uniform(words[rows[0] :])
    generator = _generator(stream)
    normals = generator.standard_normal((rows[0], size), float_type())
    return normals, 1 - generator.random((rows[1], size), float_type())
