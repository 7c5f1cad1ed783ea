"""The density that a fit's own is compared with: by one plain `jax.vmap`, and in float64 if it can.

A difference shows rounding, or a fault in jaxmc's own batching.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.diagnostics import precision
from jaxmc.model import stored
from jaxmc.model.density import Density
from jaxmc.model.graph.graph import Data
from jaxmc.model.line import Line
from jaxmc.model.numpyro.recording import has_jumps
from jaxmc.model.program import Program
from jaxmc.model.target import Target
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.cache import cached
from jaxmc.runtime.control import outside_traces
from jaxmc.runtime.pytrees import Array, is_traced, on_host, shapes_of

MOST_UNITS = 100  # of eps or tiny, in a number that is taken for a clamp
LOOSER = 16  # changes the log of a clamped probability by more than the offset that is allowed


class Reference(NamedTuple):
    gaps: Array  # its log densities, less the fit's own
    is_wider: bool  # if not, only its clamps have moved
    is_same_model: Callable[[], bool] | None = None  # unless that is known


def _gaps(other: Density, like: Density | Line, points: Array, seen: Array) -> Array:
    """At points in the coordinates of `like`."""
    plain = other._replace(plan=dataclasses.replace(other.plan, mesh=None, brief=True))
    dtype = plain.program.dtype
    with jax.enable_x64(dtype == np.float64), np.errstate(invalid="ignore", over="ignore"):
        found = on_host(like.of_model(plain).densities(points.astype(dtype)))
        return (found - seen.astype(dtype)).astype(seen.dtype)


def _with_looser_clamps(target: Target) -> Target:
    """NumPyro keeps probabilities a few `eps` or `tiny` away from 0 and 1.

    If moving those limits changes the density at a draw, it is the limit's and not the model's.
    """
    info = np.finfo(target.program.dtype)
    limits = np.outer(np.arange(1, MOST_UNITS + 1), [info.eps, info.tiny]).astype(info.dtype)
    data = list(target.data)
    for place in target.program.scalar_leaves:
        if data[place].dtype == info.dtype:
            values = on_host(data[place])
            xp = namespace(values)
            end = xp.clip(xp.round(values), 0, 1)
            gap = values - end
            data[place] = xp.where(xp.isin(xp.abs(gap), limits), end + LOOSER * gap, values)
    return target._replace(data=tuple(data))


class _Widening(NamedTuple):
    """A program in float64 for data that are traced, and so cannot be read by the model again."""

    program: Program
    scalars: dict[int, tuple[Array, Array]]  # in float32 and 64; the clamps are here

    @classmethod
    def of(cls, program: Program) -> "_Widening | None":
        """From the call that first gave the program."""
        if isinstance(call := program.origin[0], str) or has_jumps(program.recorded.density):
            return None
        source = cloudpickle.loads(call)
        same, narrow = stored.run(source)
        with jax.enable_x64(True):
            wider, wide = stored.run(precision.widened(source))
        kinds = [[leaf.shape for leaf in each.shapes] for each in (program, wider)]
        if same is not program or kinds[0] != kinds[1] or wider.layout.size != program.layout.size:
            return None
        return cls(wider, {n: on_host((narrow[n], wide[n])) for n in program.scalar_leaves})

    def gaps(self, data: Data, like: Density | Line, points: Array, seen: Array) -> Array:
        wide = [
            leaf.astype(kind.dtype) for leaf, kind in zip(data, self.program.shapes, strict=True)
        ]
        for place, (narrow, exact) in self.scalars.items():
            wide[place] = jnp.where(data[place] == narrow, exact, wide[place])
        return _gaps(
            Density(tuple(wide), None, self.program, self.program.plan), like, points, seen
        )


def _exported(program: Program, structure: Any, shapes: Any) -> jax.export.Exported | None:
    """It is lowered at once, since JAX cannot batch or lower float64 once that is off again."""
    try:
        if (widening := _Widening.of(program)) is None:
            return None
        with jax.enable_x64(True):
            function = jax.jit(lambda *leaves: widening.gaps(*structure.unflatten(leaves)))
            return jax.export.export(function)(*shapes)
    except Exception:  # the model names float32 itself, or calls code that cannot be exported
        return None


def _traced(target: Target, *inputs: Any) -> Reference | None:
    leaves, structure = jax.tree.flatten((target.data, *inputs))
    shapes = tuple(shapes_of(leaves))
    make = functools.partial(_exported, target.program, structure, shapes)
    exported = cached((_exported, target.program, structure, shapes), lambda: outside_traces(make))
    if exported is None:
        return None
    # A program that is lowered for another kind of machine goes without.
    gaps = jax.lax.platform_dependent(
        *jax.lax.stop_gradient(leaves),
        default=lambda *leaves: jnp.zeros_like(leaves[-1]),
        **dict.fromkeys(exported.platforms, jax.custom_batching.sequential_vmap(exported.call)),
    )
    return Reference(gaps, True)


def references(
    target: Target, like: Density | Line, points: Array, seen: Array
) -> Iterator[Reference]:
    """For the log densities that were `seen` at these points, the better first."""
    inputs = like, points, seen
    if precision.can_be_widened(target):
        if is_traced(target, seen):
            yield from filter(None, [_traced(target, *inputs)])
        elif (wide := precision.in_float64(target)) is not None:
            is_same = functools.partial(precision.is_same_model, target, wide)
            yield Reference(_gaps(wide, *inputs), True, is_same)
    yield Reference(_gaps(_with_looser_clamps(target), *inputs), False)
