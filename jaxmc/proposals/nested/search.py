"""The search for the modes of the hyperparameters' Laplace marginal, and of the field given them.

The marginal's gradient would need that of the Cholesky factor. There are few hyperparameters, so
Newton's method takes differences instead, over about a standard deviation, which noise survives.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.marginal.curvature import Curvature
from jaxmc.proposals.nested import conditional
from jaxmc.proposals.nested.conditional import Solved, Task
from jaxmc.proposals.nested.interpolation import stencil
from jaxmc.runtime.arrays import cast_like, namespace
from jaxmc.runtime.control import repeat
from jaxmc.runtime.pytrees import Array, Flag, select, take, unfinished

MOST_ITERATIONS = 40
MOST_STEPS = 50  # of the field; under a log link each gains only one unit from a start far above
LENGTHS = np.array([0.1, 0.35, 1, 2.2])  # of a Newton step, which are tried together
FIRST_RADIUS = 2.0  # of the trust region
WIDEST = 1.0  # a difference in a logarithm or a logit, beyond which no parabola holds
CHEAP = 4e6  # sparse updates in an iteration of all climbers, or some tens of milliseconds
LEADERS = 2
RAY = np.array([0.05, 0.12, 0.25, 0.45, 0.7])  # of the way from the mode to a start
CLOSE = 0.25  # nats below the mode, by the parabola


class OptimiserStarts(NamedTuple):
    points: Array  # with the field at its mode
    values: Array
    frames: Array  # for each, rows that are steps of one standard deviation
    radii: Array
    finished: Array
    done: Flag


def _some(climbers: OptimiserStarts, index: Any) -> OptimiserStarts:
    return OptimiserStarts(*take(climbers[:-1], index), climbers.done)


def tolerance(curvature: Curvature) -> float:
    """One step reaches a Gaussian's mode, but a long one loses digits."""
    return (
        0.01 * np.finfo(curvature.density.program.dtype).eps ** -0.5
        if curvature.is_gaussian
        else 1e-3
    )


def resolution(values: Array) -> Array:
    """The least difference of log densities that stands well clear of their rounding."""
    xp = namespace(values)
    return xp.maximum(1, 300 * np.finfo(values.dtype).eps * xp.abs(xp.nan_to_num(values, neginf=0)))


def _start(curvature: Curvature, hyper: Array, x: Array) -> Array:
    """The field `x` or the origin, whichever is more probable.

    At a much larger scale, the old effects would saturate a link, where Newton's method crawls.
    """
    xp = namespace(hyper, x)
    given, origin = (curvature.field.joined(hyper, each).T for each in (x, 0 * x))
    if curvature.is_gaussian:
        return given
    values = curvature.density.densities(xp.concatenate([given, origin])).reshape(2, -1)
    return select(values[1] > xp.nan_to_num(values[0], nan=-np.inf), origin, given)


def beside(
    curvature: Curvature, points: Array, offsets: Array, wanted: Any = True, slack: Any = 0.0
) -> Solved:
    """At each point with each of its offsets, of axes (point, offset, hyperparameter).

    Where a rough value will do, `slack` is added to the tolerance.
    """
    xp = namespace(points, offsets)
    count, each, size = offsets.shape
    hyper, x = curvature.field.split(xp.repeat(points, each, axis=0).T)
    hyper = hyper + offsets.reshape(count * each, size).T.astype(x.dtype)
    steps = xp.repeat(MOST_STEPS * xp.broadcast_to(wanted, count), each)
    tolerances = tolerance(curvature) + xp.broadcast_to(slack, (count, each)).ravel()
    solved = conditional.modes(curvature, Task.of(_start(curvature, hyper, x), tolerances, steps))
    return Solved(*(part.reshape(count, each, *part.shape[1:]) for part in solved))


def _parabola(curvature: Curvature, old: OptimiserStarts) -> tuple[Array, Array, Array]:
    """Its principal directions, and its slope and curvature along each."""
    xp = namespace(old)
    size = old.frames.shape[-1]
    unit = np.eye(size)
    first, second = np.triu_indices(size, 1)
    reach = resolution(old.values)[:, None]
    offsets = stencil(size) @ old.frames * reach[..., None] ** 0.5
    rises = beside(curvature, old.points, offsets, ~old.finished).log_marginal - old.values[:, None]
    rises = xp.where(xp.isfinite(rises), rises, -10 * reach)
    plus, minus, pairs = xp.split(rises, [size, 2 * size], axis=1)
    mixed = plus[:, first] + plus[:, second] - pairs
    bends = xp.einsum("sp,pi,pj->sij", mixed, unit[first], unit[second])
    bends = (bends + bends.swapaxes(1, 2) - (plus + minus)[..., None] * unit) / reach[..., None]
    bends, turns = xp.linalg.eigh(bends)
    slopes = xp.einsum("si,sij->sj", (plus - minus) / 2 / reach**0.5, turns)
    return turns.swapaxes(1, 2) @ old.frames, slopes, xp.abs(bends)


def _iteration(curvature: Curvature, old: OptimiserStarts) -> OptimiserStarts:
    xp = namespace(old)
    field = curvature.field
    directions, slopes, bends = _parabola(curvature, old)
    lengths = xp.linalg.norm(directions, axis=-1)
    along = slopes / (xp.maximum(bends, xp.abs(slopes) * lengths / old.radii[:, None]) + 1e-30)
    step = xp.einsum("sj,sjk->sk", along, directions)
    tried = beside(curvature, old.points, LENGTHS[:, None] * step[:, None], ~old.finished)
    choice = xp.argmax(tried.log_marginal, axis=1)
    best = take(tried, (np.arange(len(choice)), choice))
    rose = best.log_marginal > old.values

    bounded = field.program.layout.per_coordinate("bounded")[~field.is_field]
    widest = WIDEST / (xp.linalg.norm(directions * bounded, axis=-1) + 1e-30)
    growth = xp.minimum((bends + 1e-30) ** -0.5, xp.minimum(widest, 8))
    settled = xp.all((growth > 0.6) & (growth < 1.6), axis=1)
    gain = xp.sum(slopes * along, axis=1) / 2
    radii = xp.where(rose, xp.where(choice == len(LENGTHS) - 1, 1.5, 1), 0.25) * old.radii
    finished = settled & ((gain < CLOSE) | ~rose & (gain < 2 * resolution(old.values)))
    new = old._replace(
        points=select(rose, best.points, old.points),
        values=xp.where(rose, best.log_marginal, old.values),
        frames=directions * growth[..., None],
        radii=radii,
        finished=finished | (radii < FIRST_RADIUS / 4**5),
    )
    kept = select(old.finished, old[:-1], new[:-1])
    return cast_like(OptimiserStarts(*kept, kept[-1].all()), old)


def climb(curvature: Curvature, starts: Array) -> OptimiserStarts:
    """From each of the `starts` to a mode of the marginal."""
    size = curvature.field.num_hyperparameters
    starts = _start(curvature, *curvature.field.split(starts.T))
    first = conditional.modes(curvature, Task.of(starts, tolerance(curvature), MOST_STEPS))
    xp = namespace(first)
    ones = xp.ones_like(first.log_marginal)
    frames = ones[:, None, None] * xp.eye(size, dtype=ones.dtype) / 4
    lost = first.log_marginal == -np.inf
    state = OptimiserStarts(
        first.points, first.log_marginal, frames, FIRST_RADIUS * ones, lost, unfinished()
    )

    def climbed(state: OptimiserStarts) -> OptimiserStarts:
        return repeat(
            lambda _, old: _iteration(curvature, old), state, MOST_ITERATIONS, "searching"
        )

    if not size:
        return state
    is_cheap = curvature.cost * len(starts) * len(stencil(size)) < CHEAP
    if xp is not np or is_cheap:
        return climbed(state)
    # The best starts go first. Another follows only if a valley parts it from where they end.
    state = _some(state, np.argsort(-state.values))
    count = LEADERS if LEADERS * len(stencil(size)) <= 2 * curvature.width else 1
    leaders, others = (_some(state, each) for each in (slice(count), slice(count, None)))
    leaders = climbed(leaders)
    best = leaders.points[np.argmax(leaders.values)]
    ways = curvature.field.split((others.points - best).T)[0].T
    line = beside(curvature, np.tile(best, (len(ways), 1)), RAY[:, None] * ways[:, None], slack=0.1)
    values = np.column_stack([line.log_marginal, others.values])
    parted = np.any(np.diff(values) > resolution(values[:, 1:]), axis=1)
    others = others._replace(
        finished=others.finished | ~parted, values=np.where(parted, others.values, -np.inf)
    )
    others = climbed(others._replace(done=others.finished.all()))
    both = leaders._replace(done=others.done), others
    return jax.tree.map(lambda a, b: np.concatenate([a, b]) if np.ndim(a) else a, *both)


def other_field_modes(curvature: Curvature, best: Array, starts: Array) -> tuple[Array, Array]:
    """Where the field goes from each start, at the `best` hyperparameters; and whether that leaves
    room for a second mode, because a valley lies on the way or because few arrive anywhere.
    """
    xp = namespace(best, starts)
    points = xp.where(curvature.field.is_field, xp.concatenate([best[None], starts]), best)
    ends = conditional.modes(curvature, Task.of(points, 1e-3, MOST_STEPS))
    halfway = conditional.modes(curvature, Task.of((ends.points + ends.points[0]) / 2, 1e-3, 1))
    both = xp.stack([ends.log_marginal, halfway.log_marginal])
    same = xp.all(xp.abs(both - both[0, 0]) < resolution(both[0, 0]), axis=0)
    arrived = ends.decrement < 1
    return ends.points[1:], xp.any(arrived & ~same) | (xp.mean(arrived) < 0.25)
