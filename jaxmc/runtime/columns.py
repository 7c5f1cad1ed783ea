"""Applying a function to groups of columns, such as chains: on every core, or across a mesh."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxmc.runtime.arrays import namespace, on_host
from jaxmc.runtime.batching import Plan, on_cores
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Integer, PyTree, is_traced
from jaxmc.runtime.sharding import sharded


@stage(tuned=True)
def _group(function: Partial, index: Integer, columns: PyTree) -> PyTree:
    return function(index, columns)


@stage("width", "mesh")
def _all_groups(function: Partial, columns: PyTree, width: int, mesh: Mesh | None) -> PyTree:
    def each(function: Partial, groups: Any) -> PyTree:
        return jax.lax.map(lambda group: function(*group), groups)

    def split(leaf: jax.Array) -> jax.Array:
        return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], count, width), -2, 0)

    def join(leaf: jax.Array) -> jax.Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], count * width)

    count = jax.tree.leaves(columns)[0].shape[-1] // width
    groups = jnp.arange(count), jax.tree.map(split, columns)
    return jax.tree.map(join, sharded(each, function, groups, mesh))


def _filled(columns: PyTree, size: int) -> PyTree:
    """Repeat the first columns, which are known to be safe inputs."""
    xp = namespace(columns)
    present = jax.tree.leaves(columns)[0].shape[-1]
    if present == size:
        return columns
    return jax.tree.map(lambda leaf: xp.take(leaf, np.arange(size) % present, axis=-1), columns)


def map_groups(function: Partial, columns: PyTree, width: int, plan: Plan) -> PyTree:
    """`function(index, group)` for each `width` entries of the last axis, joined along it again.

    A direct call returns NumPy arrays.
    """
    size = jax.tree.leaves(columns)[0].shape[-1]
    if plan.mesh is not None or is_traced(function, columns):
        devices = 1 if plan.mesh is None else plan.mesh.size
        filled = _filled(columns, size + -size % (width * devices))
        joined = on_host(_all_groups(function, filled, width, plan.mesh))
        return jax.tree.map(lambda leaf: leaf[..., :size], joined)

    def one(index: int) -> PyTree:
        group = jax.tree.map(lambda leaf: leaf[..., index * width : (index + 1) * width], columns)
        return on_host(_group(function, np.int32(index), _filled(group, width)))

    indices = range(-(-size // width))
    parts = [*(on_cores if plan.threads else map)(one, indices)]
    parts[-1] = jax.tree.map(lambda leaf: leaf[..., : size - indices[-1] * width], parts[-1])
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *parts)
