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

from jaxmc.marginal.curvature import Curvature, block_for
from jaxmc.marginal.linalg.cholesky import Cores
from jaxmc.marginal.linalg.gaussian import Gaussian
from jaxmc.proposals.nested import annealing
from jaxmc.proposals.nested.interpolation import Interpolated, Table, nodes
from jaxmc.proposals.nested.skew import Skew, Trend
from jaxmc.runtime.arrays import choose, namespace
from jaxmc.runtime.batching import Plan, map_blocks, map_wanted
from jaxmc.runtime.pytrees import Array, PyTree, Scalar, on_host
from jaxmc.weights.arithmetic import finite_only

CALL_COST = 2**21  # in the units of `Curvature.cost`: a few milliseconds
MOST_ROWS = 512
SKEWED_BLOCKS = 4  # in a call
MOST_STEPS = 50  # under a log link each gains only one unit from a start far above
COSTLY = 3e4  # sparse updates a draw, from which a table of factors repays its compilation
LARGEST_TABLE = 2**26  # numbers


class Task(NamedTuple):
    """A row for each point."""

    points: Array  # the hyperparameters, with a start for the field
    tolerance: Array  # of Newton's decrement, the squared length of a step in standard deviations
    most_steps: Array

    @classmethod
    def of(cls, points: Array, tolerance: Scalar, most_steps: Any) -> "Task":
        xp = namespace(points, tolerance, most_steps)
        dtype = jax.dtypes.canonicalize_dtype(float)
        each = (xp.broadcast_to(a, len(points)).astype(dtype) for a in (tolerance, most_steps))
        return cls(points.astype(dtype), *each)


class Solved(NamedTuple):
    points: Array
    log_marginal: Array  # of the hyperparameters, by Laplace's approximation; NaN if rounded away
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
    is_singular: Array
    found: Array


class _State(NamedTuple):
    turns: Array
    best: _Iterate
    length: Array  # of its step, as far as the next `trial`
    trial: Array
    done: Array


def tolerance(curvature: Curvature) -> float:
    """For a search. One step reaches a Gaussian's mode, but a long one loses digits."""
    eps = np.finfo(curvature.density.program.dtype).eps
    return 0.01 * eps**-0.5 if curvature.is_gaussian else 1e-3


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
    decrement = jnp.sum(white**2, axis=0)
    new = _Iterate(
        old.trial, value, step, decrement, gaussian.log_volume, gaussian.is_singular, found
    )
    rounding = 8 * jnp.finfo(value.dtype).eps * jnp.abs(value)
    rose = (old.turns == 0) | (value >= old.best.value - rounding) & jnp.isfinite(new.decrement)
    best = choose(~old.done & rose, new, old.best)
    stalled = (old.best.decrement < 1) & ~(new.decrement < old.best.decrement / 2)
    done = old.done | ~(best.decrement > tolerance) | stalled | (old.turns + 1 >= most_steps)
    done |= is_last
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

    blank = _Iterate(start, zeros - np.inf, start, zeros + np.inf, zeros, zeros > 0, start)
    first = _State(np.zeros((), np.int32), blank, zeros + 1, start, zeros > 0)
    return jax.lax.while_loop(lambda state: ~state.done.all(), turn, first).best


def _drawn(gaussian: Gaussian, start: Array, white: Array, move: Array, _: Array) -> Array:
    return start + move


def _standardised(gaussian: Gaussian, start: Array, white: Array, _: Array, x: Array) -> Array:
    return gaussian.standardise((x - start)[:, None])[:, 0] - white


def solved(source: Source, rows: tuple[Task, Array]) -> Solved:
    """For standard normal coordinates z of the field."""
    task, z = rows
    field = _exact(source).field
    last = _newton(source, task, _drawn, z.T)
    constant = z.shape[1] * math.log(2 * math.pi) / 2
    rise = jnp.minimum(last.decrement, task.tolerance) / 2
    log_marginal = finite_only(last.value + rise + last.log_volume + constant)
    return Solved(
        field.joined(field.split(task.points.T)[0], last.found).T,
        jnp.where(last.is_singular & jnp.isfinite(last.value), np.nan, log_marginal),
        last.decrement,
        -annealing.energy(z.T) - constant - last.log_volume,
    )


def standardised(source: Source, rows: tuple[Task, Array]) -> tuple[Array, Array]:
    """The z for which `solved` gives these fields, and the log volume of each Gaussian."""
    task, x = rows
    last = _newton(source, task, _standardised, x.T)
    return last.found.T, last.log_volume


def rows_per_call(source: Source) -> int:
    """Enough blocks to repay a call from Python."""
    wanted = min(int(CALL_COST / _exact(source).cost), MOST_ROWS)
    return source.width * max(wanted // source.width, 1)


def _plan(source: Source) -> Plan:
    return dataclasses.replace(_exact(source).density.plan, block=source.width)


def in_blocks(
    function: Callable[..., Any],
    source: Source,
    rows: PyTree,
    wanted: Array | None = None,
    otherwise: PyTree = None,
) -> Any:
    """`function(source, block)` for the `wanted` rows, and `otherwise` for the rest."""
    work = Partial(function, source)
    if wanted is None:
        return on_host(map_blocks(work, rows, _plan(source), rows_per_call(source)))
    return map_wanted(work, rows, wanted, otherwise, _plan(source), rows_per_call(source))


def _skewed(trend: Trend, rows: tuple[Array, Array]) -> tuple[Array, Array]:
    offsets, noise = rows
    skew = trend.at(offsets)
    z = skew(noise.T)
    return z.T, skew.log_density(noise.T) - Skew.none().log_density(z)


def skewed(exact: Curvature, trend: Trend, offsets: Array, noise: Array) -> tuple[Array, Array]:
    """At standardised hyperparameters: z, and the log of its density over a standard normal's."""
    plan = dataclasses.replace(exact.density.plan, block=block_for(noise.shape[1]))
    work = Partial(_skewed, trend)
    return on_host(map_blocks(work, (offsets, noise), plan, SKEWED_BLOCKS * plan.block))


def modes(exact: Curvature, task: Task, wanted: Array | None = None, z: Any = 0.0) -> Solved:
    """Or the points that are `z` from them. Those not `wanted` stay, and have no density."""
    xp = namespace(task, wanted)
    offsets = xp.zeros((len(task.points), exact.field.layout.size), task.points.dtype) + z
    nothing = xp.full(len(offsets), -np.inf, offsets.dtype)
    skipped = Solved(task.points, nothing, -nothing, nothing)
    return in_blocks(solved, exact, (task, offsets), wanted, skipped)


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


def scores(source: Source, rows: tuple[Array, Array]) -> Array:
    """The density's gradient in the field's standard normal coordinates."""
    at_modes, z = rows
    return _Expansion.of(source, at_modes).score(z.T).T


def annealed(source: Source, rows: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    """Draws that have a weight but no density of their own, and the energy of their noise."""
    at_modes, noise, momenta, spread = rows
    local = _Expansion.of(source, at_modes)
    z, log_density = annealing.anneal(local.score, noise.T, momenta.T, spread)
    points = local.exact.field.joined(local.hyper, local.field_at(z)).T
    energies = annealing.energy(noise.T) + annealing.energy(momenta.T)
    return points, log_density - local.gaussian.log_volume, energies / len(z) ** 0.5


def _factors(exact: Curvature, at_modes: Array) -> tuple[Array, ...]:
    factor = _Expansion.of(exact, at_modes).gaussian.factor
    assert isinstance(factor.cores, Cores)
    return factor.ratios.T, factor.roots.T, factor.cores.upper


def suits_a_table(exact: Curvature) -> bool:
    num_nodes = len(nodes(exact.field.num_hyperparameters))
    return exact.cost >= COSTLY and num_nodes * exact.plan.length <= LARGEST_TABLE


def table(exact: Curvature, at_modes: Array) -> Table:
    return jax.device_put(Table.of(exact.plan, *in_blocks(_factors, exact, at_modes)))
