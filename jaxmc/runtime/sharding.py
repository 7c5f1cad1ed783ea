"""Rows that are dealt out over the devices of a mesh, and stay there.

A mesh that spans processes is the exception: its outputs are gathered, so that any one process can
read them without the others' help.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmc.runtime.pytrees import Array, PyTree, is_traced, length, padded, select, take

ROWS = PartitionSpec("rows")


def flat_mesh(mesh: Mesh | None) -> Mesh | None:
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            "mesh must be a jax.sharding.Mesh, such as jax.make_mesh((2,), ('draws',)), not "
            f"{mesh!r}."
        )
    cached = jax.config.jax_enable_compilation_cache and jax.config.jax_compilation_cache_dir
    if mesh.is_multi_process and jax.default_backend() == "cpu" and cached:
        raise ValueError(
            "CPU processes that load their collectives from JAX's persistent compilation cache can "
            "wait for ever. Call jax.config.update('jax_enable_compilation_cache', False) first."
        )
    return Mesh(mesh.devices.reshape(-1), ("rows",))


def _divisible(rows: PyTree, mesh: Mesh) -> PyTree:
    return jax.tree.map(lambda leaf: padded(leaf, len(leaf) + -len(leaf) % mesh.size), rows)


def sharded(
    function: Callable[[Any, Any], Any], shared: PyTree, rows: PyTree, mesh: Mesh | None
) -> PyTree:
    """`function(shared, rows)`, with the rows dealt out to the devices."""
    if mesh is None:
        return function(shared, rows)
    gathers = mesh.is_multi_process

    def on_device(shared: PyTree, rows: PyTree) -> PyTree:
        output = function(shared, rows)
        return jax.lax.all_gather(output, "rows", tiled=True) if gathers else output

    size = length(rows)
    mapped = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), ROWS),
        out_specs=PartitionSpec() if gathers else ROWS,
        check_vma=False,
    )
    return take(mapped(shared, _divisible(rows, mesh)), slice(size))


def spread(rows: PyTree, mesh: Mesh | None) -> PyTree:
    """The same arrays, in as many equal shards as their length allows."""
    if mesh is None or mesh.is_multi_process:
        return rows

    def place(leaf: Array) -> Array:
        count = math.gcd(len(leaf), mesh.size)
        sharding = NamedSharding(Mesh(mesh.devices.reshape(count, -1), ("rows", "copies")), ROWS)
        if is_traced(leaf):
            return jax.lax.with_sharding_constraint(leaf, sharding)
        return jax.device_put(leaf, sharding)

    return jax.tree.map(place, rows)


def take_rows(rows: Array, indices: Array, mesh: Mesh | None) -> Array:
    """`rows[indices]`, for indices within range.

    The shards go round a ring, since XLA's own gather puts all rows on every device.
    """
    if not is_traced(rows, indices):
        return rows.take(indices, axis=0)
    if mesh is None or mesh.is_multi_process:
        return jnp.asarray(rows)[indices]
    ring = [(n, (n - 1) % mesh.size) for n in range(mesh.size)]

    def on_device(held: Array, wanted: Array) -> Array:
        owners, places = jnp.divmod(wanted, len(held))

        def pass_on(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            held, found = state
            here = owners == (jax.lax.axis_index("rows") + step) % mesh.size
            return jax.lax.ppermute(held, "rows", ring), select(here, held[places], found)

        return jax.lax.fori_loop(0, mesh.size, pass_on, (held, held[places]))[1]

    mapped = jax.shard_map(on_device, mesh=mesh, in_specs=ROWS, out_specs=ROWS, check_vma=False)
    return mapped(*_divisible((rows, indices), mesh))[: len(indices)]
