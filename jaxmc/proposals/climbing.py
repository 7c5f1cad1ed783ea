"""Maximising a function from many starts with its gradient, and measuring the curvature at the top."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial

from jaxmc.runtime.batching import Plan, in_blocks, map_rows
from jaxmc.runtime.control import repeat, stage
from jaxmc.runtime.pytrees import Record, float_type, select

NUM_STARTS = 16
MAX_EVALUATIONS = 300
TURNS = 30  # evaluations between returns to Python
MAX_TRIALS = 16  # in one line search
MAX_NEWTON_STEPS = 12

_lbfgs = optax.scale_by_lbfgs(memory_size=10)


def _value_and_gradient(objective: Partial, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    value, gradient = jax.value_and_grad(objective)(point)
    return jnp.where(jnp.isfinite(value), value, -jnp.inf), gradient


def _gradients(objective: Partial, points: jax.Array, plan: Plan) -> tuple[jax.Array, jax.Array]:
    return map_rows(Partial(_value_and_gradient, objective), points, dataclasses.replace(plan, mesh=None), NUM_STARTS)


def _resolution(value: jax.Array) -> jax.Array:
    return 1e-4 + 2 * jnp.finfo(value.dtype).eps * jnp.abs(value)


class _Climber(Record):
    """L-BFGS with its line search unrolled into the main loop.

    Each turn evaluates one trial point. The model is thus compiled once, where `optax.lbfgs` traces it at several
    places, and no start waits for another's line search.
    """

    trial: jax.Array
    point: jax.Array
    value: jax.Array
    direction: jax.Array
    slope: jax.Array
    step: jax.Array
    too_short: jax.Array
    too_long: jax.Array
    trials: jax.Array
    stalls: jax.Array
    memory: Any
    best: tuple[jax.Array, jax.Array]
    done: jax.Array


@stage()
@jax.vmap
def _begin(start: jax.Array) -> _Climber:
    zero, none = jnp.zeros((), start.dtype), jnp.zeros((), int)
    line = {"slope": zero, "step": zero, "too_short": zero, "too_long": zero + jnp.inf, "trials": none}
    lowest, memory = zero - jnp.inf, _lbfgs.init(start)
    return _Climber(
        start, start, lowest, 0 * start, **line, stalls=none, memory=memory, best=(start, lowest), done=none > 0
    )


@jax.vmap
def _turn(old: _Climber, value: jax.Array, gradient: jax.Array) -> _Climber:
    usable = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
    rose = usable & (value >= old.value + 1e-4 * old.step * old.slope)
    accepted = rose & (gradient @ old.direction <= 0.9 * old.slope)  # the weak Wolfe conditions

    descent, memory = _lbfgs.update(-gradient, old.memory, old.trial)
    stalls = jnp.where(value - old.value < _resolution(value), old.stalls + 1, 0)
    zero = jnp.zeros_like(old.step)
    line = {"slope": -gradient @ descent, "step": zero + 1, "too_short": zero, "too_long": zero + jnp.inf}
    moved = old._replace(
        point=old.trial, value=value, direction=-descent, trials=0, stalls=stalls, memory=memory, **line
    )

    short, long = jnp.where(rose, old.step, old.too_short), jnp.where(rose, old.too_long, old.step)
    step = jnp.where(long == jnp.inf, 4 * short, jnp.where(short == 0, long / 5, (short + long) / 2))
    new = select(accepted, moved, old._replace(step=step, too_short=short, too_long=long, trials=old.trials + 1))
    flat = ~(new.slope > 1e-4 * _resolution(new.value))
    new = new._replace(
        trial=new.point + new.step * new.direction,
        best=select(value > old.best[1], (old.trial, value), old.best),
        done=(new.stalls >= 3) | (new.trials >= MAX_TRIALS) | flat,
    )
    return select(old.done, old, new._replace(trial=jnp.where(new.done, new.best[0], new.trial)))


@stage("block")
def _turns(objective: Partial, climbers: _Climber, block: int) -> _Climber:
    def turn(state: tuple[Any, _Climber]) -> tuple[Any, _Climber]:
        count, climbers = state
        return count + 1, _turn(climbers, *in_blocks(Partial(_value_and_gradient, objective), climbers.trial, block))

    return jax.lax.while_loop(lambda state: (state[0] < TURNS) & ~jnp.all(state[1].done), turn, (0, climbers))[1]


def climb(objective: Partial, starts: jax.Array, plan: Plan) -> tuple[jax.Array, jax.Array]:
    """The highest point reached from each start, and the value there."""
    calls = MAX_EVALUATIONS // TURNS
    return repeat(lambda _, climbers: _turns(objective, climbers, plan.block), _begin(starts), calls, "optimising").best


class Summit(Record):
    point: jax.Array
    value: jax.Array
    factor: jax.Array  # factor @ factor.T is the inverse of the negative Hessian
    converged: jax.Array
    done: jax.Array


def _spacing() -> float:
    """Of the differences, in standard deviations: wide enough to stand clear of rounding."""
    return 0.02 if float_type() == jnp.float64 else 0.1


def _stencil(summit: Summit) -> jax.Array:
    offsets = _spacing() * summit.factor.T
    return summit.point + jnp.concatenate([offsets, -offsets, jnp.zeros_like(offsets[:1])])


@stage()
def _first_guess(point: jax.Array, value: jax.Array) -> tuple[Summit, jax.Array]:
    summit = Summit(point, value, jnp.diag(0.1 + 0.01 * jnp.abs(point)), jnp.array(False), ~jnp.isfinite(value))
    return summit, _stencil(summit)


@stage()
def _newton_line(summit: Summit, values: jax.Array, gradients: jax.Array) -> tuple[Summit, jax.Array]:
    size = len(summit.point)
    usable = jnp.isfinite(values) & jnp.all(jnp.isfinite(gradients), axis=1)
    white = jnp.where(usable[:, None], gradients, 0) @ summit.factor
    # Beside a wall of zero density one side still gives a difference.
    sides = usable[:size].astype(int) + usable[size:-1]
    ends = jnp.where(usable[:-1, None], white[:-1], white[-1])
    curvature = (ends[size:] - ends[:size]) / (_spacing() * jnp.maximum(sides, 1))[:, None]
    eigenvalues, axes = jnp.linalg.eigh(curvature + jnp.diag(jnp.where(sides == 0, 100.0, 0.0)))
    rescale = axes / jnp.sqrt(jnp.maximum(jnp.abs(eigenvalues), 1e-4))
    factor, slope = summit.factor @ rescale, white[-1] @ rescale
    sound = jnp.max(jnp.abs(factor)) < 1e15
    settled = jnp.all((eigenvalues > 0.5) & (eigenvalues < 2))
    steps = np.append(2.0 ** np.arange(1, 2 - NUM_STARTS, -1), 0).astype(factor.dtype)
    line = summit.point + steps[:, None] * jnp.where(sound, factor @ slope, 0)
    factor = jnp.where(sound, factor, summit.factor)
    return summit._replace(factor=factor, converged=settled & (slope @ slope < 1), done=settled | ~sound), line


@stage()
def _take_best(summit: Summit, line: jax.Array, values: jax.Array) -> tuple[Summit, jax.Array]:
    best = jnp.argmax(values)
    done = summit.done & (values[best] - summit.value < 10 * _resolution(summit.value))
    summit = summit._replace(point=line[best], value=values[best], done=done)
    return summit, _stencil(summit)


class _Polishing(Record):
    summit: Summit
    stencil: jax.Array

    @property
    def done(self) -> jax.Array:
        return self.summit.done


def polish(objective: Partial, point: jax.Array, value: jax.Array, plan: Plan) -> Summit:
    """Newton's method, which finishes what L-BFGS leaves on a badly scaled problem.

    The Hessian comes from differences of gradients along its own last axes. That needs no further compilation, and
    works for ODE solvers and other code that can be differentiated only once.
    """

    def step(_: Any, state: _Polishing) -> _Polishing:
        summit, line = _newton_line(state.summit, *_gradients(objective, state.stencil, plan))
        return _Polishing(*_take_best(summit, line, _gradients(objective, line, plan)[0]))

    return repeat(step, _Polishing(*_first_guess(point, value)), MAX_NEWTON_STEPS).summit
