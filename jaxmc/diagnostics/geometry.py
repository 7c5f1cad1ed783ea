"""Checks of the density around the draws: for an improper direction, an edge, or a funnel."""

import numpy as np

from jaxmc.diagnostics import rounding
from jaxmc.diagnostics.report import Report
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.model.density import Density
from jaxmc.model.numpyro.sites import Layout
from jaxmc.model.target import Target
from jaxmc.proposals.base import Proposal, log_probs
from jaxmc.proposals.student import StudentMixture
from jaxmc.runtime.arrays import bookkeeping, namespace, put
from jaxmc.runtime.control import repeat
from jaxmc.runtime.pytrees import Array, Integer, Record, filled, float_type, on_host
from jaxmc.weights.arithmetic import finite_only

NUM_EXAMINED = 1_024  # draws; more would see rarer faults, and slow every fit
NUM_LINES = 64  # of those, for the checks that take many evaluations a draw
MOST_ON_EDGE = 0.01  # of the draws
MAX_RUNGS = 8  # the budget of the walk outwards along an improper direction
GOLDEN = 0.618034


def strided(points: Array, count: int = NUM_EXAMINED) -> Array:
    return points[spread_over(len(points), count)]


def spread_over(size: int, count: int = NUM_EXAMINED) -> np.ndarray:
    """Indices from across a whole range. Uneven steps keep them from staying on one chain."""
    steps = np.arange(count)
    return ((steps + steps * GOLDEN % 1) * (size / count)).astype(int)


def _far(layout: Layout) -> np.ndarray:
    """The size of a coordinate beyond which the square of its value would overflow or vanish."""
    exponent = 0.45 * np.log(np.finfo(float_type()).max.item())
    return np.where(layout.per_coordinate("bounded"), exponent, np.exp(exponent)).astype(
        float_type()
    )


def _local_differences(points: Array, fitted: StudentMixture) -> Array:
    """From each draw towards another, but no further than across its own mode."""
    xp = namespace(points, fitted)
    white = fitted.whitened(points)
    nearest = xp.argmin(xp.where(fitted.in_use[:, None], xp.sum(white**2, axis=-1), np.inf), axis=0)
    gaps = (white - xp.roll(white, 1, axis=1))[nearest, xp.arange(len(points))]
    squared = xp.sum(gaps**2, axis=-1) / max(gaps.shape[-1], 1)
    return (points - xp.roll(points, 1, axis=0)) / xp.fmax(xp.sqrt(squared) / 4, 1)[:, None]


@bookkeeping()
def _lines(points: Array, continuous: np.ndarray, fitted: StudentMixture | None) -> Array:
    """Four points by each of some draws, and last the highest point that is known."""
    xp = namespace(points, fitted)
    points = points[:: NUM_EXAMINED // NUM_LINES]
    differences = (
        points - xp.roll(points, 1, axis=0)
        if fitted is None
        else _local_differences(points, fitted)
    )
    highest = points[0] if fitted is None else fitted.maximum
    return xp.concatenate([rounding.four_steps(points, differences, continuous), highest[None]])


@bookkeeping()
def _findings(
    report: Report,
    points: Array,
    far: Array,
    flat: Array,
    runaway: Array,
    on_edge: Array,
    along: Array | None,
) -> Report:
    xp = namespace(report, points, runaway, on_edge, along)
    runaway = runaway | (xp.mean((points > far) | (points < -far), axis=0) > MOST_ON_EDGE)
    shares = xp.mean(on_edge, axis=0, dtype=points.dtype)
    gap = None
    if along is not None:
        along = finite_only(along)
        gap = xp.nan_to_num(along[-1] - xp.max(along[:-1]), posinf=0, neginf=0)
    problems = {
        Problem.IMPROPER: xp.any(runaway & flat),
        Problem.OUT_OF_RANGE: xp.any(runaway) & ~xp.any(runaway & flat),
        Problem.ON_EDGE: xp.max(shares) > MOST_ON_EDGE,
        # A log-concave density's typical draws lie at most its dimension below its mode.
        Problem.FUNNEL: gap is not None and gap > len(flat) + 5,
    }
    return report.adding(
        problems,
        summit_gap=gap,
        edge_share=xp.max(shares),
        _edge_site=xp.argmax(shares),
        _runaway=xp.argmax(runaway * (1 + flat)),
    )


def away_from_edges(on_edge: Array) -> Array:
    """For each draw, from a row of sites. It is false only at an edge that holds too few to matter.

    The density is clamped there, so one such draw would pass for an error in the whole posterior.
    """
    on_edge = on_host(on_edge)
    return ~(on_edge & (on_edge.mean(axis=0) <= MOST_ON_EDGE)).any(axis=1)


class _Ladder(Record):
    """Rays from a draw along each coordinate with a flat prior, in both directions, a hundred times
    further a rung.
    """

    rungs: Array
    peak: Array  # of the mass per unit of log distance
    done: Array
    runaway: Array


def _first_rung(centre: Array, count: int) -> _Ladder:
    xp = namespace(centre)
    no = filled((count,), dtype=bool)
    return _Ladder(xp.tile(centre, (count, 1)), filled((count,), -np.inf), no, no)


@bookkeeping()
def _next_rung(
    index: Integer, old: _Ladder, points: Array, values: Array, where: Array, far: Array
) -> _Ladder:
    xp = namespace(old, points, values)
    centre = points[0]
    coordinates = xp.tile(where, 2)
    rays = xp.arange(len(coordinates))
    start, limit = centre[coordinates], far[coordinates]
    spread = xp.mean(xp.abs(points[:, coordinates] - start), axis=0)
    unit = xp.maximum(spread, 1e-6 * xp.abs(start) + 1e-30)
    reached = old.rungs[rays, coordinates]
    mass = finite_only(values) + xp.log(xp.maximum(xp.abs(reached - start), unit))
    fallen = ~(mass > old.peak - 8)
    last = (xp.abs(reached) >= limit) | (index == MAX_RUNGS - 1)
    runaway = old.runaway | (~old.done & last & (mass > old.peak - 3))
    done = old.done | fallen | last
    steps = np.repeat([10, -10], len(where)) * 100.0**index * unit
    moved = xp.where(done, start, xp.clip(start + steps, -limit, limit)).astype(centre.dtype)
    rungs = put(old.rungs, (rays, coordinates), moved)
    return _Ladder(rungs, xp.maximum(old.peak, mass), done, runaway)


def _on_edge(density: Density, point: Array) -> Array:
    return density.at(point).on_edge


def _runaway(density: Density, points: Array) -> Array:
    """For each coordinate, whether the mass fails to fall off along it."""
    layout = density.layout
    # A proper prior keeps its site in check, and external code need not meet extreme values.
    flat = np.flatnonzero(layout.per_coordinate("improper") & ~layout.per_coordinate("categorical"))
    if not len(flat):
        return np.zeros(layout.size, bool)
    far = _far(layout)

    def rung(index: Array, ladder: _Ladder) -> _Ladder:
        return _next_rung(index, ladder, points, density.densities(ladder.rungs), flat, far)

    ladder = repeat(rung, _first_rung(on_host(points)[0], 2 * len(flat)), MAX_RUNGS)
    return put(np.zeros(layout.size, bool), flat, ladder.runaway.reshape(2, -1).any(axis=0))


def check(
    report: Report,
    target: Target,
    density: Density,
    points: Array,
    fitted: StudentMixture | None,
    prior: Proposal | None,
    on_edge: Array | None,
) -> Report:
    """`points` are `NUM_EXAMINED` fair draws.

    Without a fit, an improper direction is left to R-hat and a funnel to divergences. If the draws
    began as those of a `prior`, its own funnels are covered.
    """
    layout = density.layout
    if on_edge is None:
        on_edge = np.zeros((len(points), len(layout.sites)), bool)
        if any(site.has_edge for site in layout.sites):
            on_edge = density.briefly().map(_on_edge, points)
    lines = _lines(points, ~layout.per_coordinate("discrete"), fitted)
    along = on_host(density.densities(lines))
    runaway = np.zeros(layout.size, bool) if fitted is None else _runaway(density, points)
    relative = along if prior is None else along - log_probs(density, prior, lines)
    flat = layout.per_coordinate("improper")
    report = _findings(
        report, points, _far(layout), flat, runaway, on_edge, relative if fitted else None
    )
    return rounding.check(report, target, density, points, along[:-1], away_from_edges(on_edge))
