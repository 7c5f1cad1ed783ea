"""A float32 target's model, run again in float64 on its original data."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxmc.marginal import summing
from jaxmc.model.building import target_for
from jaxmc.model.numpyro import arguments
from jaxmc.model.numpyro.functions import DensityModel
from jaxmc.model.numpyro.recording import Source, decisions
from jaxmc.model.target import Target, is_given_by, mapped, source_of
from jaxmc.runtime.devices import device
from jaxmc.runtime.pytrees import float_type, is_traced

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

HAVE_FLOAT64 = "cpu", "gpu"
DATA_TOLERANCE = 1e-3  # of an array's largest entry; rounding in its preparation stays below it


def widened(source: Source) -> Source:
    """Call it with float64 turned on."""
    model = source.model.widened() if isinstance(source.model, DensityModel) else source.model
    return Source(model, *arguments.widened(source[1:]))


def can_be_widened(target: Target) -> bool:
    """A callback declares the types of its outputs, and its thread has the global setting."""
    program = target.program
    has_float64 = device().platform in HAVE_FLOAT64
    return has_float64 and program.dtype != np.float64 and not program.calls_python


def _widened(target: Target, source: Source) -> Target | None:
    in_use = target.data[len(target.data) - len(target.program.info.masked_finite) :]
    try:
        with jax.enable_x64(True):
            wide = target_for(widened(source), in_use)
            if (own := target.program.computations.recordings) is not target.program.recorded:
                wide = summing.marginalised(wide, own.summed)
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
    """None if it is in float64 already, or cannot be had in it."""
    source = target.own_source
    memo = target.memo
    if source is None or memo is None or is_traced(target) or not can_be_widened(target):
        return None
    if "float64" not in memo:
        memo["float64"] = _widened(target, source)
    return memo["float64"] and memo["float64"]._replace(plan=target.plan)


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
