"""A check that jaxmc's own batching gives a model's plain density."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc.graph.graph import Node
from jaxmc.graph.rerolling import rerolled
from jaxmc.model.density import Density
from jaxmc.model.program import Program
from jaxmc.runtime import cache
from jaxmc.runtime.control import ahead, numerics
from jaxmc.runtime.errors import warn
from jaxmc.runtime.pytrees import Array, is_traced, is_transformed, on_host
from jaxmc.weights.arithmetic import drop_nan

NUM_POINTS = 4  # the highest of the first that are evaluated, where no large term hides a fault
NUDGE = 4  # in units of the last place; what so small a change of a point does is rounding


def _sliced(node: Node, operands: list[Any], _: Any) -> list[Any] | None:
    """In NumPy, since JAX would compile a program for each offset."""
    if node.name != "slice":
        return None
    starts, stops, steps = (node.params[n] for n in ("start_indices", "limit_indices", "strides"))
    return [np.asarray(operands[0])[*map(slice, starts, stops, steps or [1] * len(starts))]]


def _plain(density: Density) -> Callable[[np.ndarray], Any]:
    """The model's operations one after another, for one point. It is compiled for few calls."""
    program = density.program
    graph, outputs = density.graph(program.coordinates.evaluate, [program.layout.size])
    is_long = rerolled(graph) is not graph
    graph = graph.pruned([outputs.log_density])
    shared = [*jax.tree.leaves(density.centring), *density.data]
    if is_long:  # it would take minutes to compile
        return numerics()(lambda point: graph((), [point, *shared], _sliced)[0])
    with numerics():
        lowered = jax.jit(lambda *inputs: graph((), inputs)[0]).lower(program.point_shape, *shared)
    compiled = lowered.compile({"xla_backend_optimization_level": 0})
    return lambda point: compiled(point, *shared)


def _differ(plain: Callable[[np.ndarray], Any], points: np.ndarray, batched: np.ndarray) -> bool:
    eps = np.finfo(points.dtype).eps

    def at(nudge: int) -> np.ndarray:
        return np.array([plain(point) for point in points * (1 + nudge * eps)])

    def most_agree(noise: float) -> bool:
        agree = np.abs(batched - exact) <= eps**0.5 * (1 + np.abs(exact)) + 10 * noise
        return bool(np.mean(agree | ~np.isfinite(batched) & ~np.isfinite(exact)) > 0.5)

    with np.errstate(all="ignore"):
        exact = at(0)
        if most_agree(0):
            return False
        return not most_agree(np.nan_to_num(np.abs([at(NUDGE), at(-NUDGE)] - exact)).max())


def distrust(program: Program) -> None:
    """From now on, `jax.vmap` batches it."""
    if program.batches_itself:
        program.batches_itself = False
        cache.clear()


def densities(density: Density, points: Array) -> Array:
    """`density.densities`. A program's first direct call also compares a few with plain ones."""
    program = density.program
    direct = not is_transformed() and not is_traced(density, points)
    if not (direct and program.batches_itself and cache.is_first(program, "guard")):
        return density.densities(points)
    with ahead(_plain, density) as plain:
        found = np.asarray(on_host(density.densities(points)))
    best = np.argsort(-drop_nan(found))[:NUM_POINTS]
    if not _differ(plain.result(), np.asarray(on_host(points))[best], found[best]):
        return found
    distrust(program)
    warn(
        "jaxmc's batched density of this model differs from the plain one, so the slower jax.vmap "
        "is used instead. The results are not affected. Please report the model as a bug.",
        RuntimeWarning,
    )
    return density.densities(points)
