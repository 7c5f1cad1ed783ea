"""The search for a target's modes, which ends in a mixture of Laplace approximations."""

import functools
from typing import Any

import numpy as np
from jax.tree_util import Partial

from jaxmc.model.density import Density
from jaxmc.optimize import stopping
from jaxmc.optimize.bfgs import NUM_STARTS, Ends, maximize, values_and_gradients
from jaxmc.optimize.evolution import Population, evolve
from jaxmc.optimize.newton import newton
from jaxmc.optimize.starts import POOL, Starts, for_search, limits
from jaxmc.proposals.mode_list import NEGLIGIBLE, ModeList, no_modes, open_round, record
from jaxmc.proposals.student import Component, Geometry, StudentMixture
from jaxmc.proposals.valleys import NUM_EXTRA, ExtraStarts, Rays, beyond_valleys, no_extra_starts
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import bookkeeping, namespace, or_nan, put
from jaxmc.runtime.control import branch, driver, repeat
from jaxmc.runtime.pytrees import Array, Integer, Record, filled, on_host, select, take
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import finite_only

LEVEL = 0.1  # the squared slope, per standard deviation, below which a run has come to a top
FINE_RAYS = 32  # along all the axes together, which then cost half as much as the oblique ones


class _Search(Record):
    modes: ModeList
    shape: Component  # of the heaviest mode so far
    extras: ExtraStarts  # starts for the next round
    progress: stopping.Progress

    @property
    def done(self) -> Array:
        return self.progress.done


@bookkeeping("geometry", "with_factors")
def _begin(geometry: Geometry, with_factors: bool) -> _Search:
    modes = on_host(no_modes(geometry, with_factors))
    return _Search(
        modes=modes,
        shape=take(modes.mixture.components, 0),
        extras=no_extra_starts(len(modes.upcoming.point)),
        progress=stopping.no_progress(),
    )


def _widened(mixture: StudentMixture, starts: Starts) -> StudentMixture:
    """A funnel or a wall has no true mode.

    A wide component then competes with the maxima for the weights.
    """
    xp = namespace(mixture, starts)
    geometry = mixture.geometry
    centre = geometry.smooth_part(starts.centre)
    scale = geometry.smooth_part(starts.scale)
    wide = Component(centre, xp.diag(scale), xp.diag(1 / scale), xp.asarray(geometry.even_tables))
    log_mass = xp.where(mixture.count > 0, xp.max(mixture.log_masses) - 1, 0)
    return mixture.put(xp.argmin(mixture.log_masses), wide, log_mass, starts.points[0])


def _with_extras(extras: ExtraStarts, theirs: Any, others: Array) -> Array:
    return put(others, slice(NUM_EXTRA), select(extras.found, theirs, others[:NUM_EXTRA]))


@bookkeeping()
def _line_up(extras: ExtraStarts, starts: Starts) -> Array:
    return _with_extras(extras, extras.points, starts.points)


@bookkeeping()
def _close_round(
    index: Integer,
    search: _Search,
    modes: ModeList,
    starts: Starts,
    ends: Ends,
    extras: ExtraStarts,
) -> _Search:
    xp = namespace(search, modes, ends)
    mixture = modes.mixture
    any_mode = xp.any(modes.settled)
    heaviest = xp.argmax(xp.where(modes.settled, mixture.log_masses, -np.inf))
    shape = select(any_mode, take(mixture.components, heaviest), search.shape)
    slopes = mixture.geometry.smooth_part(ends.gradient) @ shape.scale_tril
    weighty = modes.settled & (mixture.log_masses > xp.max(mixture.log_masses) + NEGLIGIBLE)
    last = stopping.Round(
        peaks=_with_extras(search.extras, xp.full(NUM_EXTRA, -np.inf), ends.value),
        level=xp.sum(slopes**2, axis=1) < LEVEL,
        floor=xp.where(any_mode, modes.peaks[heaviest] - 1 - ends.point.shape[1] / 2, -np.inf),
        new_mode=modes.num_found > search.modes.num_found,
        several_modes=xp.sum(weighty) > 1,
        too_many_modes=mixture.misses_modes,
        has_lead=any_mode & xp.any(extras.found),
    )
    progress = stopping.after(index, search.progress, last)
    extras = extras._replace(found=extras.found & any_mode & ~progress.rugged)
    # If the best mode was found by luck, as much mass again may have been missed.
    log_missed = xp.where(progress.lucky, xp.max(mixture.log_masses), mixture.log_missed)
    mixture = select(any_mode | (starts.num_pools == 0), mixture, _widened(mixture, starts))
    mixture = mixture._replace(maximum=modes.highest[0], log_missed=log_missed)
    return _Search(modes._replace(mixture=mixture), shape, extras, progress)


@driver()
def find_modes(stream: Stream, target: Density, known: Array | None = None) -> StudentMixture:
    """`known` points are extra starts. The mixture is empty if no point has a positive density."""
    objective = Partial(Density.gradients, target)
    smooth = target.program.differentiable
    rays = Rays(POOL // 2, int(np.clip(FINE_RAYS // target.layout.size, 1, 8)))

    def one_round(index: Integer, search: _Search) -> _Search:
        gradients = functools.partial(values_and_gradients, objective, target.plan, search.shape)

        def look(_: Integer, modes: ModeList) -> ModeList:
            maximum = modes.upcoming
            return record(
                modes, newton(gradients, maximum.point, maximum.value) if smooth else maximum
            )

        starts = for_search(streams.fork(stream, "starts", index), target, search.progress.sift)
        points = _line_up(search.extras, starts)
        if smooth:
            ends = maximize(objective, points, target.plan, search.shape)
            factors = None
        else:
            spread = 1 + target.layout.size / 2
            own = streams.fork(stream, "evolution", index)
            runs = evolve(own, target.densities, points, starts.scale, spread, limits(target))
            ends = Ends(runs.best, runs.value, filled(runs.best.shape))
            factors = _shapes(target, runs)
        modes = repeat(look, open_round(search.modes, ends.point, ends.value, factors), NUM_STARTS)
        extras = branch(
            index == 0,
            lambda: beyond_valleys(
                target.densities, target.layout, modes.mixture.top, starts.pool, rays
            ),
            no_extra_starts(target.layout.size),
        )
        return _close_round(index, search, modes, starts, ends, extras)

    first = _begin(Geometry.of(target.layout), not smooth)
    if known is not None:
        rows = np.arange(NUM_EXTRA) % len(known)
        possible = on_host(target.densities(known))[rows] > -np.inf
        extras = ExtraStarts(on_host(known)[rows], possible & (np.arange(NUM_EXTRA) < len(known)))
        first = first._replace(extras=extras)
    return repeat(one_round, first, stopping.MAX_ROUNDS).modes.mixture


@bookkeeping()
def _next_integers(points: Array, counts: Array) -> Array:
    xp = namespace(points)
    steps = xp.eye(points.shape[1], dtype=points.dtype)[counts]
    return (points[:, None] + xp.concatenate([steps, -steps])).reshape(-1, points.shape[1])


@bookkeeping()
def _narrowed(runs: Population, counts: Array, beside: Array) -> Array:
    """A log-concave density that falls by d to both neighbours is at most 1 / d wide.

    A run that has landed on a point mass keeps whatever width it had, since it never hits it again.
    """
    xp = namespace(runs, beside)
    factors = runs.factor
    falls = runs.value[:, None] - finite_only(beside).reshape(len(factors), 2, -1).max(axis=1)
    whiteners = xp.stack([or_nan(xp.linalg.inv, each) for each in factors])
    given_the_rest = 1 / xp.linalg.norm(whiteners, axis=1)[:, counts]
    ratios = xp.fmin(xp.maximum(2 / xp.maximum(falls, 0), 0.1) / given_the_rest, 1)
    return put(xp.ones_like(runs.best), (slice(None), counts), ratios)[..., None] * factors


@bookkeeping()
def _cover_cells(factors: Array, discrete: Array) -> Array:
    """Widen integer coordinates to reach their neighbours, however sharp the mode."""
    xp = namespace(factors)
    cells = xp.broadcast_to(xp.diag(0.5 * discrete), factors.shape)
    return xp.linalg.qr(xp.concatenate([factors.mT, cells], axis=1), mode="r").mT


def _shapes(target: Density, runs: Population) -> Array:
    """Of the modes at which the runs of the evolution strategy ended."""
    discrete = target.layout.per_coordinate("discrete")
    factors = runs.factor
    counts = np.flatnonzero(discrete & ~target.layout.per_coordinate("categorical"))
    if len(counts):
        factors = _narrowed(runs, counts, target.densities(_next_integers(runs.best, counts)))
    return _cover_cells(factors, discrete)
