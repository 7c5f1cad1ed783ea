"""The field given the hyperparameters: Newton's method for its mode, and the Gaussian there.

Each point's steps depend on nothing but that point, so any number of them gives a valid proposal.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.marginal.curvature import Curvature
from jaxmc.marginal.linalg.cholesky import Cores
from jaxmc.marginal.linalg.gaussian import Gaussian
from jaxmc.proposals.nested import annealing
from jaxmc.proposals.nested.interpolation import Interpolated, Table
from jaxmc.proposals.nested.skew import Skew, Trend
from jaxmc.runtime.arrays import choose, namespace
from jaxmc.runtime.batching import map_blocks
from jaxmc.runtime.pytrees import Array, PyTree, Scalar, is_traced, on_host

CALL_COST = 2**21  # in the units of `Curvature.cost`: a few milliseconds
MOST_ROWS = 512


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


def _advance(
    use: Use, is_last: bool, old: _State, limits: tuple[Array, Array], local: Any, given: Array
) -> _State:
    """One step of Newton's method, which is shortened where the density has fallen."""
    value, gradient, gaussian = local
    tolerance, most_steps = limits
    white = gaussian.whiten(gradient[:, None])[:, 0]
    wanted = [white + given] if is_last else [white + given, white]
    unwhitened = jnp.unstack(gaussian.unwhiten(jnp.stack(wanted, 1)), axis=1)
    step = unwhitened[-1]
    found = use(gaussian, old.trial, white, unwhitened[0], given)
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
    hyper, start = _exact(source).field.split(task.points.T)
    zeros = jnp.zeros_like(task.tolerance)

    def turn(state: _State) -> _State:
        local = source.at(hyper, state.trial)
        # A table serves only where one step does, so the step is not needed by itself.
        return _advance(use, isinstance(source, Interpolated), state, task[1:], local, given)

    blank = _Iterate(start, zeros - np.inf, start, zeros + np.inf, zeros, start)
    first = _State(np.zeros((), np.int32), blank, zeros + 1, start, task.most_steps < 1)
    return jax.lax.while_loop(lambda state: ~state.done.all(), turn, first).best


def _drawn(gaussian: Gaussian, start: Array, white: Array, move: Array, _: Array) -> Array:
    return start + move


def _standardised(gaussian: Gaussian, start: Array, white: Array, _: Array, x: Array) -> Array:
    return gaussian.standardise((x - start)[:, None])[:, 0] - white


def _skewed(trend: Trend, rows: tuple[Array, Array]) -> tuple[Array, Array]:
    offsets, noise = rows
    skew = trend.at(offsets)
    return skew(noise.T).T, skew.log_density(noise.T)


def _solved(source: Source, rows: tuple[Task, Array]) -> tuple[Solved, Array]:
    """For standard normal coordinates of the field, with the log volume of each Gaussian."""
    task, z = rows
    field = _exact(source).field
    last = _newton(source, task, _drawn, z.T)
    constant = z.shape[1] * math.log(2 * math.pi) / 2
    rise = jnp.minimum(last.decrement, task.tolerance) / 2
    log_marginal = last.value + rise + last.log_volume + constant
    solved = Solved(
        field.joined(field.split(task.points.T)[0], last.found).T,
        jnp.where(jnp.isfinite(log_marginal), log_marginal, -np.inf),
        last.decrement,
        -annealing.energy(z.T) - constant - last.log_volume,
    )
    return solved, last.log_volume


def rows_per_call(source: Source) -> int:
    """Enough blocks to repay a call from Python."""
    wanted = min(int(CALL_COST / _exact(source).cost), MOST_ROWS)
    return source.width * max(wanted // source.width, 1)


def _in_blocks(function: Partial, source: Source, rows: PyTree) -> Any:
    plan = dataclasses.replace(_exact(source).density.plan, block=source.width)
    return on_host(map_blocks(function, rows, plan, rows_per_call(source)))


def draws(source: Source, task: Task, trend: Trend, offsets: Array, noise: Array) -> Solved:
    """`offsets` are the standardised hyperparameters."""
    solve = Partial(_solved, source)
    if not is_traced(trend) and not trend.coefficients.any():
        return _in_blocks(solve, source, (task, noise))[0]
    z, log_density = _in_blocks(Partial(_skewed, trend), source, (offsets, noise))
    solved, log_volume = _in_blocks(solve, source, (task, z))
    return solved._replace(log_conditional=log_density - log_volume)


def modes(source: Source, task: Task) -> Solved:
    shape = len(task.points), _exact(source).field.layout.size
    zeros = namespace(task).zeros(shape, task.points.dtype)
    return _in_blocks(Partial(_solved, source), source, (task, zeros))[0]


class _Expansion(NamedTuple):
    """The Gaussians at a block of the field's modes, and their standard normal coordinates z."""

    exact: Curvature
    hyper: Array
    mode: Array
    gaussian: Gaussian

    @classmethod
    def of(cls, source: Source, at_modes: Array) -> "_Expansion":
        hyper, mode = _exact(source).field.split(at_modes.T)
        return cls(_exact(source), hyper, mode, source.at(hyper, mode)[2])

    def field_at(self, z: Array) -> Array:
        return self.mode + self.gaussian.unwhiten(z[:, None])[:, 0]

    def score(self, z: Array) -> Array:
        gradient = self.exact.derivatives(self.hyper, self.field_at(z)).gradient
        return self.gaussian.whiten(gradient[:, None])[:, 0]


def _scores(source: Source, rows: tuple[Array, Array]) -> Array:
    at_modes, noise = rows
    return _Expansion.of(source, at_modes).score(noise.T).T


def scores(source: Source, at_modes: Array, noise: Array) -> Array:
    """The density's gradient in the field's standard normal coordinates, at `noise`."""
    return _in_blocks(Partial(_scores, source), source, (at_modes, noise))


def _annealed(source: Source, spread: Array, rows: tuple[Array, Array]) -> tuple[Array, Array]:
    at_modes, noise = rows
    local = _Expansion.of(source, at_modes)
    z, log_density = annealing.anneal(local.score, jnp.moveaxis(noise, 0, -1), spread)
    points = local.exact.field.joined(local.hyper, local.field_at(z)).T
    return points, log_density - local.gaussian.log_volume


def annealed(source: Source, task: Task, spread: Array, noise: Array) -> Solved:
    """Draws that have a weight, but no density of their own."""
    solved = modes(source, task)
    anneal = Partial(_annealed, source, spread)
    points, log_conditional = _in_blocks(anneal, source, (solved.points, noise))
    return solved._replace(points=points, log_conditional=log_conditional)


def _factors(exact: Curvature, at_modes: Array) -> tuple[Array, ...]:
    factor = _Expansion.of(exact, at_modes).gaussian.factor
    assert isinstance(factor.cores, Cores)
    return factor.ratios.T, factor.roots.T, factor.cores.upper


def table(exact: Curvature, at_modes: Array) -> Table:
    parts = _in_blocks(Partial(_factors, exact), exact, at_modes)
    return Table.of(on_host(exact.plan), *map(np.array, parts))


def log_conditional(source: Source, task: Task, skew: Skew, points: Array) -> Array:
    """The density that `draws` gives to the field of these points."""
    last = _newton(source, task, _standardised, _exact(source).field.split(points.T)[1])
    return skew.log_density(skew.inverse(last.found)) - last.log_volume
