"""Maximising a smooth function of a few variables that has no gradient, and is dear to evaluate.

Newton's method takes its parabola from differences over about a standard deviation, which noise
survives. Turns measure a parabola and step along it alternately, so the function is compiled once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmc.runtime.arrays import cast_like, namespace
from jaxmc.runtime.control import either, repeat
from jaxmc.runtime.pytrees import Array, Integer, select, take
from jaxmc.weights.arithmetic import finite_only

MOST_TURNS = 80
LENGTHS = np.array([1, 0.1, 0.35, 2.2])  # of a Newton step, which are tried together
FIRST_RADIUS = 2.0  # of the trust region
WIDEST = 1.0  # a difference in a logarithm or a logit, beyond which no parabola holds
CLOSE = 0.25  # nats below the mode, by the parabola

# From points of axes (run, point, variable) and a warm start for each run, to the points' values
# and their own warm starts. A point that is NaN is skipped.
Objective = Callable[[Array, Array], tuple[Array, Array]]


class Runs(NamedTuple):
    points: Array
    warm_starts: Array
    values: Array
    frames: Array  # rows that are steps of one standard deviation
    steps: Array
    gains: Array  # that the steps promise, or infinity while the frames still change
    radii: Array
    done: Array


def stencil(size: int) -> np.ndarray:
    """With the origin, as many points as a quadratic has terms."""
    unit = np.eye(size)
    first, second = np.triu_indices(size, 1)
    return np.concatenate([unit, -unit, unit[first] + unit[second]])


def resolution(values: Array) -> Array:
    """The least difference of log densities that stands well clear of their rounding."""
    xp = namespace(values)
    return xp.maximum(1, 300 * np.finfo(values.dtype).eps * xp.abs(xp.nan_to_num(values, neginf=0)))


def _parabola(old: Runs, values: Array) -> tuple[Array, Array, Array]:
    """Its principal directions, and its slope and curvature along each."""
    xp = namespace(old, values)
    size = old.frames.shape[-1]
    unit = np.eye(size)
    first, second = np.triu_indices(size, 1)
    reach = resolution(old.values)[:, None]
    rises = values[:, : len(stencil(size))] - old.values[:, None]
    rises = xp.where(xp.isfinite(rises), rises, -10 * reach)
    plus, minus, pairs = xp.split(rises, [size, 2 * size], axis=1)
    mixed = plus[:, first] + plus[:, second] - pairs
    hessians = xp.einsum("sp,pi,pj->sij", mixed, unit[first], unit[second])
    hessians += hessians.swapaxes(1, 2) - (plus + minus)[..., None] * unit
    curvatures, turns = xp.linalg.eigh(hessians / reach[..., None])
    slopes = xp.einsum("si,sij->sj", (plus - minus) / 2 / reach**0.5, turns)
    return turns.swapaxes(1, 2) @ old.frames, slopes, xp.abs(curvatures)


def _measured(old: Runs, values: Array, bounded: np.ndarray) -> Runs:
    xp = namespace(old, values)
    directions, slopes, curvatures = _parabola(old, values)
    least = xp.abs(slopes) * xp.linalg.norm(directions, axis=-1) / old.radii[:, None]
    along = slopes / (xp.maximum(curvatures, least) + 1e-30)
    widest = WIDEST / (xp.linalg.norm(directions * bounded, axis=-1) + 1e-30)
    growth = xp.minimum((curvatures + 1e-30) ** -0.5, xp.minimum(widest, 8))
    settled = xp.all((growth > 0.6) & (growth < 1.6), axis=1)
    return old._replace(
        frames=directions * growth[..., None],
        steps=xp.einsum("sj,sjk->sk", along, directions),
        gains=xp.where(settled, xp.sum(slopes * along, axis=1) / 2, np.inf),
    )


def _stepped(old: Runs, points: Array, warm_starts: Array, values: Array) -> Runs:
    xp = namespace(old, values)
    choice = xp.argmax(values[:, : len(LENGTHS)], axis=1)
    best = take((points, warm_starts, values), (np.arange(len(choice)), choice))
    rose = best[-1] > old.values
    radii = xp.where(rose, xp.where(choice == len(LENGTHS) - 1, 1.5, 1), 0.25) * old.radii
    new = Runs(*select(rose, best, old[:3]), *old[3:])
    done = (old.gains < CLOSE) | ~rose & (old.gains < 2 * resolution(old.values))
    return new._replace(
        radii=radii, done=done | (radii < FIRST_RADIUS / 4**5) | (new.values == -np.inf)
    )


def _padded(rows: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([rows, np.full((count - len(rows), rows.shape[1]), np.nan)])


def maximize(
    objective: Objective, starts: Array, warm_starts: Array, bounded: np.ndarray, most_runs: int
) -> Runs:
    """Only the `most_runs` highest of the starts are followed. The others end with no value."""
    xp = namespace(starts, warm_starts)
    count, size = starts.shape
    width = max(len(stencil(size)), len(LENGTHS))
    lengths, around = _padded(LENGTHS[:, None], width), _padded(stencil(size), width)

    def turn(index: Integer, old: Runs) -> Runs:
        is_step = index % 2 == 0
        line = xp.where((index > 0) | (lengths == 1), lengths, np.nan) * old.steps[:, None]
        spaced = around @ old.frames * resolution(old.values)[:, None, None] ** 0.5
        points = old.points[:, None] + xp.where(is_step, line, spaced)
        points = xp.where(old.done[:, None, None], np.nan, points).astype(starts.dtype)
        values, found = objective(points, old.warm_starts)
        values = finite_only(values)
        new = either(
            is_step,
            lambda: _stepped(old, points, found, values),
            lambda: _measured(old, values, bounded),
        )
        is_dropped = xp.sum(new.values > new.values[:, None], axis=1) >= most_runs
        new = new._replace(
            values=xp.where(is_dropped, -np.inf, new.values), done=new.done | is_dropped
        )
        return cast_like(select(old.done, old, new), old)

    ones = xp.ones(count, starts.dtype)
    frames = ones[:, None, None] * xp.eye(size, dtype=starts.dtype) / 4
    parts = -np.inf * ones, frames, 0 * starts, np.inf * ones, FIRST_RADIUS * ones, ones < 0
    return repeat(turn, Runs(starts, warm_starts, *parts), MOST_TURNS, "searching")
