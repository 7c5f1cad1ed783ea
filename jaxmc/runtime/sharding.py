"""Rows that are dealt out over the devices of a mesh.

If it spans processes the outputs are gathered, so that any one process can read them alone.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh, PartitionSpec

from jaxmc.runtime.devices import on_cpu
from jaxmc.runtime.pytrees import PyTree, length, padded, take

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
    if mesh.is_multi_process and on_cpu() and cached:
        raise ValueError(
            "CPU processes that load their collectives from JAX's persistent compilation cache can "
            "wait for ever. Call jax.config.update('jax_enable_compilation_cache', False) first."
        )
    return Mesh(mesh.devices.reshape(-1), ("rows",))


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
    return take(mapped(shared, padded(rows, size + -size % mesh.size)), slice(size))
