"""A float32 target's model, run again in float64 on its original data."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

from jaxmc.frontend import arguments
from jaxmc.frontend.functions import DensityModel
from jaxmc.frontend.recording import Source, decisions
from jaxmc.model import guard, summing
from jaxmc.model.building import target_for
from jaxmc.model.density import Density
from jaxmc.model.line import Line
from jaxmc.model.target import Target, is_given_by, mapped, source_of
from jaxmc.runtime.pytrees import Array, float_type, is_traced

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

HAVE_FLOAT64 = "cpu", "gpu"
MOST_UNITS = 100  # of eps or tiny, in a number that is taken for a clamp
DATA_TOLERANCE = 1e-3  # of an array's largest entry; rounding in its preparation stays below it
LOOSER = 16  # changes the log of a clamped probability by more than the offset that is allowed


def _widened(target: Target, source: Source) -> Target | None:
    model = source.model.widened() if isinstance(source.model, DensityModel) else source.model
    try:
        with jax.enable_x64(True):
            wide = target_for(Source(model, *arguments.widened(source[1:])))
            if (own := target.program.computations.recordings) is not target.program.recorded:
                wide = summing.resummed(wide, own.summed)
    except Exception:  # the model names float32 itself, as the type of a loop's state
        return None
    shapes = [[(site.name, site.size) for site in each.layout.sites] for each in (target, wide)]
    if shapes[0] != shapes[1]:
        return None
    guess = jax.tree.map(np.asarray, target.guess)
    return wide._replace(
        guess=guess, structure=target.structure, memo={"snapshot": target.snapshot}
    )


def in_float64(target: Target) -> Target | None:
    """None if it is in float64 already, or cannot be had in it.

    A callback declares the types of its outputs, and runs on a thread with the global setting.
    """
    source = target.own_source
    memo = target.memo
    if source is None or memo is None or target.program.dtype == np.float64:
        return None
    if target.program.calls_python or jax.default_backend() not in HAVE_FLOAT64:
        return None
    if is_traced(target):
        return None
    if "float64" not in memo:
        memo["float64"] = _widened(target, source)
    return memo["float64"] and memo["float64"]._replace(plan=target.plan)


class Reference(NamedTuple):
    """A density that rounds otherwise than a target's does."""

    density: Density
    is_wider: bool  # if not, only its clamps have moved
    is_same_model: Callable[[], bool]

    def densities(self, like: Density | Line, points: Array) -> Array:
        """At points in the coordinates of `like`."""
        alone = self.density._replace(plan=dataclasses.replace(self.density.plan, mesh=None))
        dtype = alone.program.dtype
        with jax.enable_x64(dtype == np.float64):
            return like.of_model(alone).densities(np.asarray(points, dtype))


def references(target: Target) -> Iterator[Reference]:
    """The better first."""
    if (wide := in_float64(target)) is not None:
        if not target.program.batches_itself:
            guard.distrust(wide.program)
        yield Reference(wide, True, functools.partial(is_same_model, target, wide))
    if (looser := with_looser_clamps(target)) is not None:
        yield Reference(looser, False, lambda: True)


def with_looser_clamps(target: Target) -> Target | None:
    """For a target that has nothing wider to be compared with. None if there is no clamp.

    NumPyro keeps probabilities a few `eps` or `tiny` away from 0 and 1. If moving those limits
    changes the density at a draw, the density there is the limit's and not the model's.
    """
    if is_traced(target):
        return None
    info = np.finfo(target.program.dtype)
    data: list[Array] = list(target.data)
    for place, leaf in enumerate(data):
        if leaf.dtype == info.dtype and place in target.program.scalar_leaves:
            values = np.asarray(leaf)
            end = np.clip(np.round(values), 0, 1)
            gap = values - end
            limits = np.outer(np.arange(1, MOST_UNITS + 1), [info.eps, info.tiny]).astype(
                info.dtype
            )
            clamps = np.isin(np.abs(gap), limits)
            data[place] = np.where(clamps, end + LOOSER * gap, values) if clamps.any() else leaf
    changed = any(new is not old for new, old in zip(data, target.data, strict=True))
    return target._replace(data=tuple(data)) if changed else None


def _arrays(target: Target) -> list[np.ndarray]:
    """Its data, apart from single numbers, among which are the clamps."""
    leaves = (leaf for n, leaf in enumerate(target.data) if n not in target.program.scalar_leaves)
    return [np.asarray(leaf, float) for leaf in leaves if isinstance(leaf.dtype, np.dtype)]


def is_same_model(target: Target, wide: Target) -> bool:
    """Whether `wide` differs by nothing but rounding.

    In float64 a key gives other random numbers, and a comparison of data can come out otherwise.
    """
    ours, theirs = _arrays(target), _arrays(wide)
    for array in theirs:
        slack = DATA_TOLERANCE * np.abs(array).max(initial=0, where=np.isfinite(array))
        alike = (own for own in ours if own.shape == array.shape)
        if not any(np.allclose(own, array, 0, slack, equal_nan=True) for own in alike):
            return False
    narrow = decisions(target.program.computations.recordings.density, target.data)
    with jax.enable_x64(True):
        same = narrow == decisions(wide.program.computations.recordings.density, wide.data)
    return same and is_given_by(target, source_of(target))


def same_in_float64(target: Target) -> Target | None:
    """The target in which a fit can be repeated, if there is one."""
    wide = in_float64(target)
    return wide if wide is not None and is_same_model(target, wide) else None


def is_wider(target: Target) -> bool:
    return target.program.dtype.itemsize > float_type().itemsize


def as_numpy(tree: T) -> T:
    """Where float64 is off, JAX takes NumPy's float64 arrays everywhere, but not its own."""
    return mapped(np.asarray, tree)


def in_own_precision(method: F) -> F:
    """For a function of a result, whose precision may not be the one that JAX is now set to.

    `sample` may have made it in float64 where that is off, or it may come from a pickle.
    """

    @functools.wraps(method)
    def run(*args: Any, **kwargs: Any) -> Any:
        targets = (getattr(each, "target", None) for each in (*args, *kwargs.values()))
        dtypes = {each.program.dtype for each in targets if isinstance(each, Target)}
        if dtypes <= {float_type()} or is_traced(args, kwargs):
            return method(*args, **kwargs)
        with jax.enable_x64(np.dtype(np.float64) in dtypes):
            output = method(*args, **kwargs)
        return mapped(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, output)

    return cast(F, run)
