"""Settling on a maximum by Newton's method, and measuring the curvature there."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxmc.optimize.bfgs import NUM_STARTS, resolution
from jaxmc.runtime.arrays import bookkeeping, namespace, or_nan, put
from jaxmc.runtime.control import branch, repeat
from jaxmc.runtime.pytrees import Array, Integer, Record, filled, float_type

MAX_NEWTON_STEPS = 12  # a true mode needs a few; a funnel would take any number


class Maximum(Record):
    point: Array
    value: Array
    factor: Array  # factor @ factor.T is the inverse of the negative Hessian
    converged: Array
    done: Array


def _spacing() -> float:
    """Of the differences, in standard deviations: wide enough to stand clear of rounding."""
    return 0.02 if float_type() == jnp.float64 else 0.1


def _stencil(maximum: Maximum) -> Array:
    xp = namespace(maximum)
    offsets = _spacing() * maximum.factor.T
    return maximum.point + xp.concatenate([offsets, -offsets, xp.zeros_like(offsets[:1])])


@bookkeeping()
def _first_guess(point: Array, value: Array) -> tuple[Maximum, Array]:
    xp = namespace(point, value)
    maximum = Maximum(
        point, value, xp.diag(0.1 + 0.01 * xp.abs(point)), xp.array(False), ~xp.isfinite(value)
    )
    return maximum, _stencil(maximum)


@bookkeeping()
def _newton_line(maximum: Maximum, values: Array, gradients: Array) -> tuple[Maximum, Array, Array]:
    """The new curvature, points along the step, and whether that could gain anything."""
    xp = namespace(maximum, values)
    size = len(maximum.point)
    usable = xp.isfinite(values) & xp.all(xp.isfinite(gradients), axis=1)
    white = xp.where(usable[:, None], gradients, 0) @ maximum.factor
    # Beside a wall of zero density one side still gives a difference.
    sides = usable[:size].astype(int) + usable[size:-1]
    ends = xp.where(usable[:-1, None], white[:-1], white[-1])
    curvature = (ends[size:] - ends[:size]) / (_spacing() * xp.maximum(sides, 1))[:, None]
    walls = xp.diag(xp.where(sides == 0, 100.0, 0.0))
    eigenvalues, axes = or_nan(xp.linalg.eigh, (curvature + curvature.T) / 2 + walls)
    rescale = axes / xp.sqrt(xp.maximum(xp.abs(eigenvalues), 1e-4))
    factor = maximum.factor @ rescale
    slope = white[-1] @ rescale
    sound = xp.max(xp.abs(factor)) < 1e15
    settled = xp.all((eigenvalues > 0.5) & (eigenvalues < 2))
    steps = np.append(2.0 ** np.arange(1, 2 - NUM_STARTS, -1), 0).astype(factor.dtype)
    line = maximum.point + steps[:, None] * xp.where(sound, factor @ slope, 0)
    factor = xp.where(sound, factor, maximum.factor)
    gain = slope @ slope
    curved = maximum._replace(factor=factor, converged=settled & (gain < 1), done=settled | ~sound)
    return curved, line, gain > resolution(maximum.value)


@bookkeeping()
def _take_best(maximum: Maximum, line: Array, values: Array) -> tuple[Maximum, Array]:
    xp = namespace(maximum, values)
    best = xp.argmax(values)
    done = maximum.done & (values[best] - maximum.value < 10 * resolution(maximum.value))
    maximum = maximum._replace(point=line[best], value=values[best], done=done)
    return maximum, _stencil(maximum)


class _Iterate(Record):
    maximum: Maximum
    stencil: Array

    @property
    def done(self) -> Array:
        return self.maximum.done


def newton(
    gradients: Callable[[Array], tuple[Array, Array]], point: Array, value: Array
) -> Maximum:
    """Newton's method, which finishes what BFGS leaves on a badly scaled problem.

    The Hessian comes from differences of gradients along its own last axes. That needs no further
    compilation, and works for ODE solvers and other code that can be differentiated only once.
    """

    def step(_: Integer, state: _Iterate) -> _Iterate:
        maximum, line, worthwhile = _newton_line(state.maximum, *gradients(state.stencil))
        staying = put(filled((len(line),), -np.inf), -1, maximum.value)
        values = branch(worthwhile, lambda: gradients(line)[0], staying)
        return _Iterate(*_take_best(maximum, line, values))

    return repeat(step, _Iterate(*_first_guess(point, value)), MAX_NEWTON_STEPS).maximum
