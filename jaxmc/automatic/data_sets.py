"""A model's arguments, of which some have an axis for the data sets."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.model.numpyro.arguments import as_numpy
from jaxmc.runtime.pytrees import PyTree, is_traced, take

MOST_ROUNDING = 1e-4  # of an array, against its own range


def _with_members_first(value: Any, axis: int, number: int) -> PyTree:
    def one(leaf: Any) -> np.ndarray:
        is_ragged = isinstance(leaf, list) and len({np.shape(item) for item in leaf}) > 1
        is_stack = isinstance(leaf, list) and not is_ragged and any(map(np.ndim, leaf))
        array = None if is_ragged else as_numpy(np.stack(leaf) if is_stack else leaf)
        if array is None or not -array.ndim <= axis < array.ndim:
            raise ValueError(
                f"Argument {number} has no axis {axis} of data sets of one shape. If all share it, "
                "give it None in in_axes. If they differ in length, pad them and mask the padding."
            )
        return np.moveaxis(array, axis, 0)

    return jax.tree.map(one, value, is_leaf=lambda node: isinstance(node, list))


class DataSets(NamedTuple):
    args: tuple[Any, ...]
    mapped: dict[int, PyTree]  # by their places among those, with the data sets along axis 0

    @classmethod
    def of(cls, args: tuple[Any, ...], in_axes: int | Sequence[int | None]) -> "DataSets":
        if is_traced(args):
            raise TypeError("sample_many cannot be traced. Under jit, use jax.vmap of sample.")
        axes = in_axes if isinstance(in_axes, Sequence) else [in_axes] * len(args)
        if len(axes) != len(args) or not all(isinstance(axis, int | None) for axis in axes):
            raise ValueError(
                f"in_axes must be an axis, or an axis or None for each of {len(args)} arguments."
            )
        given = ((n, axis) for n, axis in enumerate(axes) if axis is not None)
        mapped = {n: _with_members_first(args[n], axis, n) for n, axis in given}
        counts = sorted({len(leaf) for leaf in jax.tree.leaves(mapped)})
        if len(counts) != 1 or not counts[0]:
            raise ValueError(
                f"The mapped arguments must have one number of data sets, not {counts}. Give None "
                "in in_axes for an argument that all data sets share."
            )
        return cls(args, mapped)

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.mapped)[0])

    def joined(self, own: dict[int, PyTree]) -> list[Any]:
        """All the arguments, from one data set's."""
        return [own.get(n, shared) for n, shared in enumerate(self.args)]

    def loses_digits(self, index: int) -> bool:
        """Whether JAX's precision spoils a data set. Only a direct fit sees the original."""

        def loses(array: np.ndarray) -> bool:
            narrow = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
            if array.dtype.kind != "f":
                return not np.array_equal(narrow, array)
            finite = np.isfinite(array)
            spread = np.ptp(array[finite]) if finite.any() else 0
            return spread > 0 and np.abs(narrow - array)[finite].max() > MOST_ROUNDING * spread

        with np.errstate(all="ignore"):
            return any(map(loses, jax.tree.leaves(take(self.mapped, index))))
