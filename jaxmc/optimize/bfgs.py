"""Maximising a function from many starts with its gradient, by self-scaling BFGS.

With a step s and a fall y in the gradient, the inverse Hessian H becomes

    γ (I − ρ s yᵀ) H (I − ρ y sᵀ) + ρ s sᵀ,    ρ = 1 / sᵀy,    γ = max(1, sᵀy / yᵀH y).

BFGS soon mends an H that is too large, but not one that is too small, as it is after a start far
down a steep slope. Hence γ (Al-Baali, 1998, Computational Optimization and Applications 9).
"""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.runtime.arrays import bookkeeping, choose, namespace
from jaxmc.runtime.batching import Plan, by_blocks, map_blocks
from jaxmc.runtime.control import CPU_OPTIONS, repeat, stage
from jaxmc.runtime.pytrees import Array, Integer, Record, is_traced, on_host

NUM_STARTS = 16  # more find more modes, and cost as many more gradients
MAX_EVALUATIONS = 300  # for each run; Newton's method finishes what is left
TURNS = 30  # evaluations between returns to Python
MAX_TRIALS = 16  # in one line search
MAX_STALLS = 3  # steps in a row that gain less than rounding could


def _evaluate(objective: Partial, points: Array) -> tuple[Array, Array]:
    values, gradients = objective(points)
    return jnp.where(jnp.isfinite(values), values, -jnp.inf), gradients


def resolution(value: Array) -> Array:
    return 1e-4 + 2 * jnp.finfo(value.dtype).eps * abs(value)


class Shape(Protocol):
    """A scale matrix, in whose coordinates the function is about round."""

    @property
    def scale_tril(self) -> Array: ...


class Ends(NamedTuple):
    """The highest point of each run."""

    point: Array
    value: Array
    gradient: Array


class _Line(NamedTuple):
    """The state of a search for a step that meets the weak Wolfe conditions."""

    step: Array
    too_short: Array
    too_long: Array
    trials: Array

    @classmethod
    def unit(cls, zeros: Array) -> "_Line":
        return cls(zeros + 1, zeros, zeros + np.inf, zeros)

    def bisected(self, rose: Array) -> "_Line":
        short = jnp.where(rose, self.step, self.too_short)
        long = jnp.where(rose, self.too_long, self.step)
        between = jnp.where(short == 0, long / 5, (short + long) / 2)
        return _Line(jnp.where(long == jnp.inf, 4 * short, between), short, long, self.trials + 1)


class _Runs(Record):
    """BFGS with its line search unrolled into the main loop, and the runs along the last axis.

    Each turn evaluates one trial point. The model is thus compiled once, and no start waits for
    another's line search. Gradients and directions are in the coordinates of the `Shape`.
    """

    trial: Array
    point: Array
    value: Array
    gradient: Array
    inverse_hessian: Array  # zero until a step has shown the scale
    direction: Array
    line: _Line
    stalls: Array
    best: Ends
    done: Array


@bookkeeping()
def _begin(starts: Array) -> _Runs:
    xp = namespace(starts)
    count, size = starts.shape
    zeros = xp.zeros(count, starts.dtype)
    nowhere = Ends(starts.T, zeros - np.inf, xp.zeros_like(starts.T))
    return _Runs(
        trial=nowhere.point,
        point=nowhere.point,
        value=nowhere.value,
        gradient=nowhere.gradient,
        inverse_hessian=xp.zeros((size, size, count), starts.dtype),
        direction=nowhere.gradient,
        line=_Line.unit(zeros),
        stalls=zeros,
        best=nowhere,
        done=zeros > 0,
    )


def _dot(left: Array, right: Array) -> Array:
    return jnp.sum(left * right, axis=-2)


def _updated(inverse: Array, step: Array, fall: Array) -> Array:
    # The update depends only on their ratio, and the square of a gradient may overflow.
    unit = jnp.max(jnp.abs(fall), axis=0)
    step = step / unit
    fall = fall / unit
    curvature = _dot(step, fall)
    first = jnp.eye(len(step), dtype=step.dtype)[..., None] * curvature / _dot(fall, fall)
    old = jnp.where(inverse[0, 0] > 0, inverse, first)
    image = _dot(old, fall)
    ratio = _dot(fall, image) / curvature
    growth = jnp.maximum(1 / ratio, 1)
    half = (step * (1 + growth * ratio) / 2 - growth * image) / curvature
    new = growth * old + (step[:, None] * half + half[:, None] * step)
    return jnp.where((ratio > 0) & (ratio < jnp.inf), new, 0)


def _turn(old: _Runs, tried: Ends, scale: Array | None) -> _Runs:
    gradient = tried.gradient if scale is None else scale.T @ tried.gradient
    slope = _dot(old.gradient, old.direction)
    usable = jnp.isfinite(tried.value) & jnp.all(jnp.isfinite(gradient), axis=0)
    rose = usable & (tried.value >= old.value + 1e-4 * old.line.step * slope)
    accepted = rose & (_dot(gradient, old.direction) <= 0.9 * slope)

    inverse = _updated(old.inverse_hessian, old.line.step * old.direction, old.gradient - gradient)
    direction = _dot(inverse, gradient)
    # At the start, and if rounding has spoilt the matrix, it goes straight uphill.
    ascends = _dot(gradient, direction) > 0
    uphill = gradient / jnp.maximum(jnp.max(jnp.abs(gradient), axis=0), 1)
    moved = old._replace(
        point=old.trial,
        value=tried.value,
        gradient=gradient,
        inverse_hessian=jnp.where(ascends, inverse, 0),
        direction=jnp.where(ascends, direction, uphill),
        line=_Line.unit(jnp.zeros_like(slope)),
        stalls=jnp.where(tried.value - old.value < resolution(tried.value), old.stalls + 1, 0),
    )
    new = choose(accepted, moved, old._replace(line=old.line.bisected(rose)))

    best = choose(~old.done & (tried.value > old.best.value), tried, old.best)
    flat = ~(_dot(new.gradient, new.direction) > 1e-4 * resolution(new.value))
    done = old.done | flat | (new.stalls >= MAX_STALLS) | (new.line.trials >= MAX_TRIALS)
    move = new.line.step * (new.direction if scale is None else scale @ new.direction)
    return new._replace(trial=jnp.where(done, best.point, new.point + move), best=best, done=done)


@stage("block", options=CPU_OPTIONS)
def _turns(objective: Partial, runs: _Runs, scale: Array | None, most: int, block: int) -> _Runs:
    def turn(state: tuple[int, _Runs]) -> tuple[int, _Runs]:
        count, runs = state
        values, gradients = by_blocks(Partial(_evaluate, objective), runs.trial.T, block)
        return count + 1, _turn(runs, Ends(runs.trial, values, gradients.T), scale)

    def going(state: tuple[int, _Runs]) -> Array:
        count, runs = state
        return ~jnp.all(runs.done) & (count < most)

    return jax.lax.while_loop(going, turn, (0, runs))[1]


def _ends(runs: _Runs) -> Ends:
    point, value, gradient = on_host(runs.best)
    return Ends(point.T, value, gradient.T)


def maximize(objective: Partial, starts: Array, plan: Plan, shape: Shape | None = None) -> Ends:
    """`objective` gives values and gradients for rows of points.

    Given the `shape` of one mode, it learns in that mode's coordinates.
    """
    scale = None if shape is None else shape.scale_tril

    def turns(_: Integer, runs: _Runs) -> _Runs:
        return _turns(objective, runs, scale, TURNS, plan.block)

    return _ends(repeat(turns, _begin(starts), MAX_EVALUATIONS // TURNS, "optimising"))


def values_and_gradients(
    objective: Partial, plan: Plan, shape: Shape, points: Array
) -> tuple[Array, Array]:
    """A direct call takes them from the first turn of BFGS, and so compiles the model once."""
    if is_traced(objective, shape, points):
        alone = dataclasses.replace(plan, mesh=None)
        return map_blocks(Partial(_evaluate, objective), points, alone)
    size = len(points)
    padded = np.asarray(points)[np.arange(size + -size % NUM_STARTS) % size]
    ends = [
        _ends(_turns(objective, _begin(group), shape.scale_tril, 1, plan.block))
        for group in padded.reshape(-1, NUM_STARTS, padded.shape[1])
    ]
    xp = namespace(ends)
    _, values, gradients = (xp.concatenate(parts)[:size] for parts in zip(*ends, strict=True))
    return values, gradients
