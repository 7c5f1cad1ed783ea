"""Laplace's marginal of the hyperparameters, and the mixture that is fitted to it.

It is a small density like any other, but that it has no gradient and can be dear. So the optimiser
takes differences, and a budget decides how many runs and rays the search can afford.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxmc.marginal.curvature import Curvature
from jaxmc.optimize import parabolas
from jaxmc.proposals import ridges, valleys
from jaxmc.proposals.nested import conditional
from jaxmc.proposals.nested.conditional import Solved, Task
from jaxmc.proposals.nested.proposal import Doubts
from jaxmc.proposals.ridges import Stations
from jaxmc.proposals.student import MAX_COMPONENTS, Component, Geometry, StudentMixture
from jaxmc.runtime.arrays import cast_like, logsumexp, namespace
from jaxmc.runtime.control import branch, repeat
from jaxmc.runtime.pytrees import Array, Integer, on_host, select, take, unfinished

MOST_ROUNDS = 4  # each but the first climbs from beyond the valleys around the heaviest mode
BUDGET = 4e6  # sparse updates in one turn of the search, or some tens of milliseconds
SCALE_RANGE = 12.0  # to either side of a scale's logarithm, however narrow its prior is
MOST_UNREAD = 0.008  # of the mass; the weights still find some of it
COMPONENTS_PER_SCALE = 3  # for its plateau
TABLED_DF = 32  # light tails, since each draw beyond the table needs a Hessian
NUM_PROBED = 8  # of the last pivots, which are those that cancellation eats
MOST_MISFIT = 0.1  # nats, as from a pivot that is a quarter too large


class Findings(NamedTuple):
    mixture: StudentMixture
    frame: Component  # of the heaviest mode
    points: Array  # with the field at its mode: there, and then by each component
    ends: Array  # of the optimiser's runs, for chains to go on from
    doubts: Doubts


def _start(curvature: Curvature, hyper: Array, x: Array) -> Array:
    """The field `x` or the origin, whichever is more probable.

    At a much larger scale, the old effects would saturate a link, where Newton's method crawls.
    """
    xp = namespace(hyper, x)
    given = curvature.field.joined(hyper.T, x.T).T
    if curvature.is_gaussian:
        return given
    origin = given * ~curvature.field.is_field
    values = curvature.density.densities(xp.concatenate([given, origin])).reshape(2, -1)
    return select(values[1] > xp.nan_to_num(values[0], nan=-np.inf), origin, given)


def evaluate(
    curvature: Curvature, hyper: Array, fields: Array, slack: float = 0.0, checks: bool = False
) -> tuple[Array, Array]:
    """An `Objective`, whose warm starts are the field's modes. `slack` adds to the tolerance.

    Any point of a Gaussian field has the marginal for its weight. With `checks`, a value is NaN
    where rounding has parted the two.
    """
    xp = namespace(hyper, fields)
    count, each, size = hyper.shape
    hyper = hyper.reshape(count * each, size)
    wanted = xp.isfinite(hyper).all(axis=1)
    points = _start(curvature, xp.nan_to_num(hyper), xp.repeat(fields, each, axis=0))
    task = Task.of(points, conditional.tolerance(curvature) + slack, conditional.MOST_STEPS)
    is_probed = checks & (np.arange(fields.shape[1]) >= fields.shape[1] - NUM_PROBED)
    solved = conditional.modes(curvature, task, wanted, is_probed)
    values = solved.log_marginal
    if checks:
        weights = on_host(curvature.density.densities(solved.points)) - solved.log_conditional
        is_off = xp.abs(weights - values) > MOST_MISFIT * parabolas.resolution(values)
        values = xp.where(is_off & xp.isfinite(values), np.nan, values)
    found = curvature.field.split(solved.points.T)[1].T
    return values.reshape(count, each), found.reshape(count, each, -1)


def _affordable(curvature: Curvature, evaluations: int, least: int, most: int) -> int:
    """How many things, of so many evaluations each, fit in one turn."""
    return int(np.clip(BUDGET / curvature.cost / max(evaluations, 1), least, most))


class _Search(NamedTuple):
    starts: Array
    fields: Array
    ends: Stations  # of each round and run
    done: Array


def _heaviest(stations: Stations) -> Stations:
    return take(stations, namespace(stations).argmax(stations.log_masses))


def _leads(curvature: Curvature, mode: Stations, pool: Array) -> valleys.ExtraStarts:
    """Along each scale over its whole range, and towards as much of the pool as is affordable."""
    layout = curvature.field.others
    size = layout.size
    rays = valleys.Rays(
        oblique=_affordable(curvature, len(valleys.STATIONS), 1, valleys.NUM_EXTRA) * (size > 1),
        interleaved=_affordable(curvature, 2 * size * len(valleys.STATIONS), 1, 8),
        scale_range=SCALE_RANGE,
    )

    def roughly(points: Array) -> Array:
        return evaluate(curvature, points[None], mode.warm_starts[None], slack=0.1)[0][0]

    return valleys.beyond_valleys(roughly, layout, mode.points, pool, rays)


def _climbed(curvature: Curvature, pool: Array, fields: Array) -> Stations:
    """The ends of runs from the first points of the pool, and from beyond any valley."""
    xp = namespace(pool, fields)
    count, size = valleys.NUM_EXTRA, pool.shape[1]
    bounded = curvature.field.others.per_coordinate("bounded")
    most_runs = _affordable(curvature, len(parabolas.stencil(size)), 1, count)
    objective = functools.partial(evaluate, curvature)

    def one_round(index: Integer, old: _Search) -> _Search:
        runs = parabolas.maximize(objective, old.starts, old.fields, bounded, most_runs)
        before = xp.max(old.ends.log_masses)
        ends = old.ends.with_turn(index, Stations(*runs[:4]))
        mode = _heaviest(ends)
        is_new = mode.log_masses > before + parabolas.resolution(mode.values)
        leads = branch(is_new, lambda: _leads(curvature, mode, pool), valleys.no_extra_starts(size))
        starts = xp.where(leads.found[:, None], leads.points, np.nan)
        warm_starts = xp.tile(mode.warm_starts, (count, 1))
        return cast_like(_Search(starts, warm_starts, ends, ~xp.any(leads.found)), old)

    none = Stations.none(MOST_ROUNDS * count, size, fields.shape[1])
    first = _Search(pool[:count], fields[:count], none, unfinished())
    return repeat(one_round, first, MOST_ROUNDS).ends


def _without_hyperparameters(curvature: Curvature, fields: Array) -> Findings:
    values, found = evaluate(curvature, fields[:, None, :0], fields)
    best = found[namespace(values).argmax(values[:, 0])]
    mixture = StudentMixture.blank(Geometry.of(curvature.field.others), 1)
    mixture = mixture.put(0, mixture.main, 0.0, mixture.anchors[0])
    no = unfinished()
    return Findings(mixture, mixture.main, best[[0, 0], :], found[:, 0], Doubts(no, no, no))


def search(curvature: Curvature, starts: Array) -> Findings:
    """`starts` are points of the whole model, of which the first few are climbed from."""
    xp = namespace(starts)
    field = curvature.field
    pool, fields = (part.T for part in field.split(starts.T))
    size = field.num_hyperparameters
    if not size:
        return _without_hyperparameters(curvature, fields[: valleys.NUM_EXTRA])
    ends = _climbed(curvature, pool, fields)
    mode = _heaviest(ends)
    capacity = max(MAX_COMPONENTS, COMPONENTS_PER_SCALE * size)
    blank = StudentMixture.blank(Geometry.of(field.others), capacity)
    if conditional.suits_a_table(curvature):
        blank = blank._replace(df=TABLED_DF)
    modes, left_out = ridges.cover(blank, ends, mode.log_masses, mode.points)
    log_total = logsumexp(modes.log_masses)

    num_far = field.program.has_steps * _affordable(curvature, 2 * size**2, 0, len(pool))
    objective = functools.partial(evaluate, curvature, checks=curvature.is_gaussian)
    bounded = field.others.per_coordinate("bounded")
    walkers, stations = ridges.walk(
        objective, modes, log_total, bounded, mode.warm_starts, pool[:num_far]
    )
    mixture = ridges.cover(modes, stations, log_total, mode.points).mixture
    is_unread = walkers.log_unread + log_total > logsumexp(mixture.log_masses) + np.log(MOST_UNREAD)

    # Each component lies at one of these points, whose field its draws can start from.
    known = jax.tree.map(lambda *parts: xp.concatenate(parts), ends, stations)
    gaps = xp.abs(known.points - mixture.components.loc[:, None]).sum(axis=-1)
    nearest = take(known, xp.argmin(xp.where(known.values > -np.inf, gaps, np.inf), axis=1))
    points = (field.joined(each.points.T, each.warm_starts.T).T for each in (mode, nearest, ends))
    top, by_components, at_ends = points
    return Findings(
        mixture=mixture,
        frame=take(mixture.components, 0),
        points=xp.concatenate([top[None], by_components]),
        ends=select(ends.values > -np.inf, at_ends, top + 0 * at_ends)[: 2 * valleys.NUM_EXTRA],
        doubts=Doubts(
            misses_a_mode=xp.max(left_out) > -np.inf,
            is_endless=xp.any(is_unread & ~walkers.is_blind) | (modes.count == 0),
            is_rounded=xp.any(is_unread & walkers.is_blind),
        ),
    )


def other_field_modes(curvature: Curvature, ends: Solved) -> Array:
    """Whether the ends of Newton's method from many starts leave room for another mode than the
    first, because one has another height or lies beyond a valley, or because few arrive anywhere.
    """
    xp = namespace(ends)
    halfway = (ends.points + ends.points[0]) / 2
    heights = on_host(curvature.density.densities(xp.concatenate([ends.points, halfway])))
    gaps = xp.abs(heights - heights[0]).reshape(2, -1)
    same = xp.all(gaps < parabolas.resolution(heights[0]), axis=0)
    arrived = ends.decrement < 1
    return xp.any(arrived & ~same) | (xp.mean(arrived) < 0.25)
