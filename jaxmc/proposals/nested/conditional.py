"""The field given the hyperparameters: Newton's method for its mode, and the Gaussian there.

Each point's steps depend on nothing but that point, so any number of them gives a valid proposal.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.linalg.cholesky import BlendedCores, Cores
from jaxmc.linalg.gaussian import Gaussian
from jaxmc.model.curvature import Curvature
from jaxmc.proposals.nested import annealing
from jaxmc.proposals.nested.interpolation import Interpolated, Table
from jaxmc.proposals.nested.skew import Skew
from jaxmc.runtime.arrays import choose, loop, namespace
from jaxmc.runtime.batching import drive_blocks
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array, PyTree, Scalar, on_host


class Task(NamedTuple):
    """A row for each point."""

    points: Array  # the hyperparameters, with a start for the field
    tolerance: Array  # of Newton's decrement, the squared length of a step in standard deviations
    most_steps: Array  # with none, the point is skipped

    @classmethod
    def of(cls, points: Array, tolerance: Scalar, most_steps: Any) -> "Task":
        xp = namespace(points, tolerance, most_steps)
        dtype = jax.dtypes.canonicalize_dtype(float)
        each = (xp.broadcast_to(a, len(points)).astype(dtype) for a in (tolerance, most_steps))
        return cls(points.astype(dtype), *each)


class Solved(NamedTuple):
    points: Array
    log_marginal: Array  # of the hyperparameters, by Laplace's approximation
    decrement: Array
    log_conditional: Array  # the proposal's density of the field that was drawn


Source = Curvature | Interpolated
# Of the start of a step, the step whitened, the step plus the deviation, and what is `given`.
Use = Callable[[Gaussian, Array, Array, Array, Array], Array]


class _Iterate(NamedTuple):
    start: Array
    value: Array
    step: Array
    decrement: Array
    log_volume: Array
    found: Array


class _State(NamedTuple):
    turns: Array
    best: _Iterate
    length: Array  # of its step, as far as the next `trial`
    trial: Array
    done: Array


def _exact(source: Source) -> Curvature:
    return source.exact if isinstance(source, Interpolated) else source


@stage(tuned=True)
def _expand(source: Source, hyper: Array, x: Array) -> tuple[Array, Array, Gaussian]:
    value, gradient, gaussian = source.at(hyper, x)
    return value, gradient, _with_tables(gaussian, None)  # as outputs, they would be copied


def _with_tables(gaussian: Gaussian, source: Any) -> Gaussian:
    """With the parts that all points share taken from `source`, or with None left out."""
    factor = gaussian.factor._replace(plan=source and _exact(source).plan)
    if isinstance(factor.cores, BlendedCores):
        factor = factor._replace(
            cores=factor.cores._replace(inverses=source and source.table.inverses)
        )
    return gaussian._replace(factor=factor)


@stage("use", "is_last", tuned=True)
def _advance(
    use: Use, is_last: bool, old: _State, limits: tuple[Array, Array], local: Any, given: Array
) -> _State:
    """One step of Newton's method, which is shortened where the density has fallen."""
    value, gradient, gaussian = local
    tolerance, most_steps = limits
    white = gaussian.whiten(gradient[:, None])[:, 0]
    wanted = [white + given] if is_last else [white + given, white]
    coloured = jnp.unstack(gaussian.colour(jnp.stack(wanted, 1)), axis=1)
    step = coloured[-1]
    found = use(gaussian, old.trial, white, coloured[0], given)
    new = _Iterate(old.trial, value, step, jnp.sum(white**2, axis=0), gaussian.log_volume, found)
    rounding = 8 * jnp.finfo(value.dtype).eps * jnp.abs(value)
    rose = (old.turns == 0) | (value >= old.best.value - rounding) & jnp.isfinite(new.decrement)
    best = choose(~old.done & rose, new, old.best)
    stalled = (old.best.decrement < 1) & ~(new.decrement < old.best.decrement / 2)
    done = old.done | ~(best.decrement > tolerance) | stalled | (old.turns + 1 >= most_steps)
    length = jnp.where(rose, jnp.minimum(4 * old.length, 1), old.length / 4)
    return _State(old.turns + 1, best, length, best.start + length * best.step, done)


def _newton(source: Source, task: Task, use: Use, given: Array) -> _Iterate:
    """With what `use` made of each point's last accepted step."""
    xp = namespace(task, given)
    hyper, start = _exact(source).field.split(task.points.T)
    zeros = xp.zeros_like(task.tolerance)

    def turn(state: _State) -> _State:
        value, gradient, gaussian = _expand(source, hyper, state.trial)
        local = value, gradient, _with_tables(gaussian, source)
        # A table serves only where one step does, so the step is not needed by itself.
        return _advance(use, isinstance(source, Interpolated), state, task[1:], local, given)

    blank = _Iterate(start, zeros - np.inf, start, zeros + np.inf, zeros, start)
    first = _State(np.zeros((), np.int32), blank, zeros + 1, start, task.most_steps < 1)
    return on_host(loop(lambda s: ~on_host(s.done).all(), turn, first, source, task, given).best)


def _drawn(gaussian: Gaussian, start: Array, white: Array, move: Array, _: Array) -> Array:
    return start + move


def _standardised(gaussian: Gaussian, start: Array, white: Array, _: Array, x: Array) -> Array:
    return gaussian.standardise((x - start)[:, None])[:, 0] - white


@stage(tuned=True)
def _skewed(skew: Skew, noise: Array) -> tuple[Array, Array]:
    return skew(noise.T), skew.log_density(noise.T)


def _draws(source: Source, skew: Skew | None, rows: tuple[Task, Any]) -> Solved:
    task, noise = rows
    xp = namespace(source, rows)
    field = _exact(source).field
    hyper, x = field.split(task.points.T)
    z, log_density = (xp.zeros_like(x), 0) if skew is None else on_host(_skewed(skew, noise))
    last = _newton(source, task, _drawn, z)
    rise = xp.minimum(last.decrement, task.tolerance) / 2
    log_marginal = last.value + rise + last.log_volume + len(x) * math.log(2 * math.pi) / 2
    return Solved(
        xp.concatenate([part.T for part in field.parts(hyper, last.found)], axis=1),
        xp.where(xp.isfinite(log_marginal), log_marginal, -np.inf),
        last.decrement,
        log_density - last.log_volume,
    )


def _in_blocks(function: Callable[..., Any], source: Source, rows: PyTree, *shared: Any) -> Any:
    plan = dataclasses.replace(_exact(source).density.plan, block=source.width)
    return drive_blocks(Partial(function, source, *shared), rows, plan)


def draws(source: Source, task: Task, skew: Skew, noise: Array) -> Solved:
    return _in_blocks(_draws, source, (task, noise), skew)


def modes(source: Source, task: Task) -> Solved:
    return _in_blocks(_draws, source, (task, None), None)


def _field_at(gaussian: Gaussian, mode: Array, z: Array) -> Array:
    return mode + gaussian.colour(z[:, None])[:, 0]


@stage(tuned=True)
def _score(source: Source, gaussian: Gaussian, hyper: Array, mode: Array, z: Array) -> Array:
    gaussian = _with_tables(gaussian, source)
    gradient = _exact(source).derivatives(hyper, _field_at(gaussian, mode, z)).gradient
    return gaussian.whiten(gradient[:, None])[:, 0]


def _scores(source: Source, rows: tuple[Array, Array]) -> Array:
    hyper, mode = _exact(source).field.split(rows[0].T)
    return on_host(_score(source, _expand(source, hyper, mode)[2], hyper, mode, rows[1].T)).T


def scores(source: Source, at_modes: Array, noise: Array) -> Array:
    """The density's gradient in the field's standard normal coordinates, at `noise`."""
    return _in_blocks(_scores, source, (at_modes, noise))


@stage(tuned=True)
def _trajectory(
    source: Source, gaussian: Gaussian, hyper: Array, mode: Array, noise: Array, spread: Array
) -> tuple[Array, Array]:
    score = functools.partial(_score, source, gaussian, hyper, mode)
    z, log_density = annealing.anneal(score, jnp.moveaxis(noise, 0, -1), spread)
    return _field_at(_with_tables(gaussian, source), mode, z), log_density - gaussian.log_volume


def _annealed(source: Source, spread: Array, rows: tuple[Task, Array]) -> Solved:
    task, noise = rows
    field = _exact(source).field
    solved = _draws(source, None, (task, None))
    hyper, mode = field.split(solved.points.T)
    gaussian = _expand(source, hyper, mode)[2]
    x, log_density = on_host(_trajectory(source, gaussian, hyper, mode, noise, spread))
    return solved._replace(points=field.joined(hyper, x).T, log_conditional=log_density)


def annealed(source: Source, task: Task, spread: Array, noise: Array) -> Solved:
    """Draws that have a weight, but no density of their own."""
    return _in_blocks(_annealed, source, (task, noise), spread)


def _factors(exact: Curvature, at_modes: Array) -> tuple[Array, ...]:
    factor = on_host(_expand(exact, *exact.field.split(at_modes.T))[2].factor)
    assert isinstance(factor.cores, Cores)
    return factor.ratios.T, factor.roots.T, factor.cores.upper


def table(exact: Curvature, at_modes: Array) -> Table:
    return Table.of(on_host(exact.plan), *map(np.array, _in_blocks(_factors, exact, at_modes)))


def log_conditional(source: Source, task: Task, skew: Skew, points: Array) -> Array:
    """The density that `draws` gives to the field of these points."""
    last = _newton(source, task, _standardised, _exact(source).field.split(points.T)[1])
    return skew.log_density(skew.inverse(last.found)) - last.log_volume
