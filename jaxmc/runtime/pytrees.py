"""Immutable records that pass through JAX transformations."""

import dataclasses
import math
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.extend.core import get_opaque_trace_state
from jax.typing import DTypeLike

from jaxmc.runtime import private

T = TypeVar("T")
Array = jax.Array | np.ndarray  # NumPy's in a direct call, and JAX's inside a stage
PyTree = Any  # arrays in any nest of containers, for which Python has no type
# Single numbers, which are Python's or NumPy's in a direct call and traced inside a program.
Integer = int | np.integer | np.ndarray | jax.Array
Index = Integer | slice | tuple[Any, ...] | None
Scalar = float | np.number | np.ndarray | jax.Array
Flag = bool | np.bool_ | np.ndarray | jax.Array


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that is part of the compiled program rather than an input to it."""
    return dataclasses.field(default=default, metadata={"static": True})


def transient(*, default: Any) -> Any:
    """A field that is lost when the record is flattened."""
    return dataclasses.field(default=default, metadata={"transient": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, transient))
class Record:
    """Subclasses become frozen dataclasses and pytrees."""

    def __init_subclass__(cls, kw_only: bool = False) -> None:
        dataclasses.dataclass(
            frozen=True, eq=False, kw_only=kw_only, repr=cls.__repr__ is object.__repr__
        )(cls)
        kinds: dict[str, list[str]] = {"data": [], "static": [], "transient": []}
        for field in dataclasses.fields(cls):  # type: ignore[arg-type]
            kinds[next(iter(field.metadata), "data")].append(field.name)
        jax.tree_util.register_dataclass(cls, *kinds.values())

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def is_traced(*trees: PyTree) -> bool:
    kinds = set(map(type, jax.tree_util.tree_leaves(trees)))
    return any(issubclass(kind, private.Tracer) for kind in kinds)


def surely(flag: Flag) -> bool:
    """Whether it is known to hold, so that work which would change nothing can be skipped."""
    return not is_traced(flag) and bool(flag)


def select(condition: Array, chosen: T, other: T) -> T:
    """`where` over pytrees, with `condition` lined up with each leaf's leading axes."""
    on_host = isinstance(condition, np.ndarray | np.bool_) and not is_traced(chosen, other)
    if on_host and not condition.ndim:
        return chosen if condition else other
    xp = np if on_host else jnp

    def pick(left: Any, right: Any) -> Array:
        trailing = (1,) * (np.ndim(left) - np.ndim(condition))
        return xp.where(xp.reshape(condition, np.shape(condition) + trailing), left, right)

    return jax.tree.map(pick, chosen, other)


def take(tree: T, index: Index) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def length(tree: PyTree) -> int:
    return jax.tree.leaves(tree)[0].shape[0]


def padded(rows: T, size: int) -> T:
    """With the last row repeated, which is known to be a safe input."""

    def pad(leaf: Array) -> Array:
        if not (extra := size - len(leaf)):
            return leaf
        if isinstance(leaf, np.ndarray):
            return np.concatenate([leaf, np.broadcast_to(leaf[-1:], (extra, *leaf.shape[1:]))])
        # XLA would warn of a concatenation of shards.
        longer = jnp.pad(leaf, [(0, extra)] + [(0, 0)] * (leaf.ndim - 1))
        return select(jnp.arange(size) < len(leaf), longer, leaf[-1])

    return jax.tree.map(pad, rows)


def shapes_of(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def row_shapes(rows: PyTree) -> PyTree:
    """The shapes of one row, in JAX's present precision."""

    def shape(leaf: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape[1:], jax.dtypes.canonicalize_dtype(leaf.dtype))

    return jax.tree.map(shape, rows)


def float_type() -> Any:
    return jax.dtypes.canonicalize_dtype(float)


# It gives a tracer while a program is being traced, and is quicker than `device_put`.
_nothing = jax.jit(lambda: False)
with private.eval_context():
    _TOP_LEVEL = get_opaque_trace_state()


def is_transformed() -> bool:
    """Whether any JAX transformation is under way."""
    return get_opaque_trace_state() != _TOP_LEVEL


def is_tracing() -> bool:
    """Whether operations are being staged, and so give tracers even for concrete inputs."""
    return is_transformed() and is_traced(_nothing())


def placed(tree: T) -> T:
    """NumPy arrays, unless a program is being traced, whose loops must start from traced values."""
    return jax.device_put(tree) if is_tracing() else tree


def filled(shape: tuple[int, ...] = (), value: Any = 0, dtype: DTypeLike | None = None) -> Array:
    """`jnp.full` for use between stages, where that would be compiled for each shape."""
    scalar = placed(np.asarray(value, jax.dtypes.canonicalize_dtype(dtype or float)))
    if is_traced(scalar):
        return jnp.full(shape, scalar)
    # Zeros cost nothing until they are used.
    return np.full(shape, scalar) if scalar else np.zeros(shape, scalar.dtype)


def unfinished() -> Array:
    return filled(dtype=bool)


def as_columns(tree: PyTree) -> Array:
    """Leaves with a shared leading axis, side by side as one float matrix."""
    leaves = [leaf.reshape(len(leaf), -1).astype(float_type()) for leaf in jax.tree.leaves(tree)]
    if all(isinstance(leaf, np.ndarray) for leaf in leaves):
        # NumPy is several times quicker along a column that is contiguous.
        shape = len(leaves[0]), sum(leaf.shape[1] for leaf in leaves)
        return np.concatenate(leaves, axis=1, out=np.empty(shape, float_type(), order="F"))
    return jnp.concatenate(leaves, axis=1)


def from_columns(columns: Array, like: PyTree) -> PyTree:
    """Give the last axis of `columns` the structure of one row of `like`."""
    leaves, structure = jax.tree.flatten(like)
    parts = []
    start = 0
    for leaf in leaves:
        stop = start + math.prod(leaf.shape[1:])
        parts.append(columns[..., start:stop].reshape(columns.shape[:-1] + leaf.shape[1:]))
        start = stop
    return jax.tree.unflatten(structure, parts)


def _fetched(leaf: Array) -> np.ndarray:
    if type(leaf) is np.ndarray:
        return leaf
    if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:  # it spans several hosts
        return np.asarray(multihost_utils.process_allgather(leaf, tiled=True))
    return np.asarray(leaf)


def _all_numpy(leaves: list[Any]) -> bool:
    """Rebuilding a pytree costs more than most bookkeeping does."""
    return set(map(type, leaves)) <= {np.ndarray}


def on_host(tree: T) -> T:
    leaves, structure = jax.tree.flatten(tree)
    if _all_numpy(leaves) or is_traced(leaves):
        return tree
    return jax.tree.unflatten(structure, map(_fetched, leaves))
