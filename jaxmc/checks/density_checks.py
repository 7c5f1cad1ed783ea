"""Checks of the density around the draws: for an improper direction, rounding, or a funnel."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.adapt import lockstep
from jaxmc.adapt.lockstep import Kernel
from jaxmc.checks import rounding
from jaxmc.frontend.sites import Layout
from jaxmc.model.density import Density
from jaxmc.model.flat import FlatDensity
from jaxmc.model.precision import Reference
from jaxmc.proposals.base import Proposal, log_probs
from jaxmc.proposals.student import StudentMixture
from jaxmc.runtime.arrays import bookkeeping, namespace, on_host
from jaxmc.runtime.control import repeat, stage
from jaxmc.runtime.pytrees import Array, Record, float_type, is_traced
from jaxmc.weights.arithmetic import finite_only

NUM_EXAMINED = 1_024  # draws; more would see rarer faults, and slow every fit
NUM_LINES = 64  # of those, for the checks that take many evaluations a draw
MOST_ON_EDGE = 0.01  # of the draws
MAX_RUNGS = 8  # the budget of the walk outwards along an improper direction


class Findings(Record):
    runaway: Array  # for each coordinate
    rounding_error: Array
    summit_gap: jax.Array | None
    edge_shares: jax.Array  # for each latent site
    rounding_offset: jax.Array | None = None

    @classmethod
    def none(cls, layout: Layout) -> "Findings":
        zeros: Any = np.zeros(len(layout.sites), float_type())
        return cls(np.zeros(layout.size, bool), zeros[0], None, zeros)

    def with_rounding(self, found: rounding.Rounding | None) -> "Findings":
        if found is None:
            return self
        error = namespace(self).fmax(self.rounding_error, found.error)
        return self._replace(rounding_error=error, rounding_offset=found.offset)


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


def _four_steps(points: Array, differences: Array, continuous: Array) -> Array:
    """Four points by each draw, too close for curvature or for most jumps to show."""
    xp = namespace(points, differences)
    step = 0.002 * differences
    step += xp.where(step < 0, -4, 4) * np.finfo(points.dtype).eps * xp.abs(points)
    # Neighbouring integers may truly differ, so they are compared only where they can round.
    step = xp.where(continuous, step, xp.abs(points) > 1e5).astype(points.dtype)
    return xp.concatenate([points + index * step for index in range(4)])


@bookkeeping()
def _lines(points: Array, continuous: np.ndarray, fitted: StudentMixture) -> Array:
    xp = namespace(points, fitted)
    points = points[:: NUM_EXAMINED // NUM_LINES]
    lines = _four_steps(points, _local_differences(points, fitted), continuous)
    return xp.concatenate([lines, fitted.maximum[None]])


def coarseness(points: Array, log_density: Array, discrete: Any, must_vary: bool = False) -> Array:
    """The steps of a density whose own size, or a coordinate's, leaves few digits for its changes.

    Draws that `must_vary` are independent, so only rounding can have made them all equal.
    """
    xp = namespace(points, log_density)
    spread = xp.mean(xp.abs(points - points[0]), axis=0)
    unit = xp.where(discrete, 10, xp.where((spread > 0) | must_vary, 2 * spread, np.inf))
    size = xp.fmax(xp.abs(log_density) / 4, xp.max(xp.nan_to_num(xp.abs(points[0]) / unit)))
    return np.finfo(points.dtype).eps * size


def _findings(points: Array, along: Array, discrete: Array, far: Array, on_edge: Array) -> Findings:
    """`along` has the log densities at the ends of `_four_steps`."""
    xp = namespace(points, along)
    a, b, c, d = along.reshape(4, -1)
    # Smooth terms cancel, and white noise keeps its size.
    third = xp.abs((a - d) - 3 * (b - c)) / 20**0.5
    noise = xp.sort(xp.where(xp.isfinite(third), third, 0))[-1 - len(a) // 4]
    height = xp.mean(xp.where(xp.isfinite(a), xp.abs(a), 0))
    beyond = xp.mean(xp.abs(points) > far, axis=0) > MOST_ON_EDGE
    return Findings(
        runaway=beyond,
        rounding_error=xp.fmax(noise, coarseness(points, height, discrete)).astype(points.dtype),
        summit_gap=None,
        edge_shares=xp.mean(on_edge, axis=0, dtype=points.dtype),
    )


@bookkeeping()
def _judge(
    points: Array,
    along: Array,
    base: Any,
    discrete: np.ndarray,
    far: np.ndarray,
    runaway: Array,
    on_edge: Array,
) -> Findings:
    xp = namespace(points, along)
    found = _findings(points, along[:-1], discrete, far, on_edge)
    heights = finite_only(along - base)
    gap = xp.nan_to_num(heights[-1] - xp.max(heights[:-1]), posinf=0, neginf=0)
    return found._replace(runaway=found.runaway | runaway, summit_gap=gap)


def away_from_edges(on_edge: Array) -> Array:
    """For each draw, from a row of sites. It is false only at an edge that holds too few to matter.

    The density is clamped there, so one such draw would pass for an error in the whole posterior.
    """
    on_edge = on_host(on_edge)
    return ~(on_edge & (on_edge.mean(axis=0) <= MOST_ON_EDGE)).any(axis=1)


def _in_chart(kernel: Kernel, positions: Array, target: Density) -> Array:
    centring = jax.tree.map(lambda part: np.asarray(part, float), kernel.density.centring)
    density = FlatDensity.of(target, smooth=kernel.density.chart.smooth)
    return _log_density(density._replace(centring=centring), np.asarray(positions, float))


_log_density = stage()(FlatDensity.log_density)


def rehearse(kernel: Kernel, wide: Density) -> Array:
    """Compile what `examine_chains` will ask of its reference."""
    return _in_chart(kernel, np.zeros((wide.layout.size, rounding.NUM_CHECKED)), wide)


def examine_chains(
    reference: Reference | None,
    kernel: Kernel,
    draws: Array,
    log_densities: Array,
    on_edge: Array,
    counted: Array = True,
) -> Findings:
    """`draws` are positions in columns. An improper direction shows in their R-hat.

    Each row of `on_edge` averages to a site's share at a bound. Only the draws that are `counted`
    are compared with float64.
    """
    chart = kernel.density.chart
    points = draws.T
    discrete = chart.layout.per_coordinate("discrete")
    some = points[-NUM_LINES:]
    lines = _four_steps(some, some - namespace(some).roll(some, 1, axis=0), ~discrete)
    along, _ = lockstep.evaluate(lockstep.DENSITY, kernel, lines.T)
    found = _findings(points, along, discrete, _far(chart.layout), on_edge.T)
    found = found._replace(runaway=found.runaway[np.argsort(chart.order)])
    last = slice(-rounding.NUM_CHECKED, None)
    exactly = functools.partial(_in_chart, kernel, draws[:, last])
    counted = namespace(counted).broadcast_to(counted, len(points))[last]
    error = rounding.compare(reference, lambda: log_densities[last], exactly, counted)
    return found.with_rounding(error)


class _Ladder(Record):
    """Rays from a draw along each coordinate with a flat prior, in both directions, a hundred times
    further a rung.
    """

    rungs: jax.Array
    peak: jax.Array  # of the mass per unit of log distance
    done: jax.Array
    runaway: jax.Array


@stage()
def _next_rung(
    index: Array,
    old: _Ladder | None,
    points: jax.Array,
    values: Any,
    where: np.ndarray,
    far: np.ndarray,
) -> _Ladder:
    centre = points[0]
    coordinates = jnp.tile(where, 2)
    unit = jnp.maximum(jnp.mean(jnp.abs(points - centre), axis=0), 1e-6 * jnp.abs(centre) + 1e-30)[
        coordinates
    ]
    signs = jnp.repeat(jnp.array([1, -1]), len(where))
    limit = far[coordinates]
    rays = jnp.arange(len(coordinates))
    if old is None:
        peak = jnp.full(len(rays), -jnp.inf, centre.dtype)
        done = rays < 0
        runaway = done
        distance = 0
    else:
        reached = old.rungs[rays, coordinates]
        mass = finite_only(values) + jnp.log(
            jnp.maximum(jnp.abs(reached - centre[coordinates]), unit)
        )
        fallen = ~(mass > old.peak - 8)
        last = (jnp.abs(reached) >= limit) | (index == MAX_RUNGS - 1)
        runaway = old.runaway | (~old.done & last & (mass > old.peak - 3))
        peak = jnp.maximum(old.peak, mass)
        done = old.done | fallen | last
        distance = 10 * 100.0**index
    moved = jnp.where(
        done,
        centre[coordinates],
        jnp.clip(centre[coordinates] + signs * distance * unit, -limit, limit),
    )
    return _Ladder(
        jnp.tile(centre, (len(rays), 1)).at[rays, coordinates].set(moved), peak, done, runaway
    )


@stage("size")
def _by_coordinate(runaway: jax.Array, where: np.ndarray, size: int) -> jax.Array:
    return jnp.zeros(size, bool).at[where].set(jnp.any(runaway.reshape(2, -1), axis=0))


def _on_edge(target: Density, point: jax.Array) -> jax.Array:
    return target.at(point).on_edge


def examine(
    target: Density,
    reference: Reference | None,
    points: jax.Array,
    fitted: StudentMixture,
    prior: Proposal | None = None,
) -> Findings:
    """`points` are a few draws from the target.

    If they began as draws from a `prior`, its own funnels are covered.
    """
    layout = target.layout
    far = _far(target.layout)
    discrete = layout.per_coordinate("discrete")
    # A proper prior keeps its own site in check, and external code need not be tried at extreme
    # values.
    flat = np.flatnonzero(layout.per_coordinate("improper") & ~layout.per_coordinate("categorical"))
    runaway: Any = np.zeros(layout.size, bool)
    if len(flat):

        def rung(index: Array, ladder: _Ladder) -> _Ladder:
            return _next_rung(index, ladder, points, target.densities(ladder.rungs), flat, far)

        ladder = repeat(rung, _next_rung(0, None, points, None, flat, far), MAX_RUNGS)
        runaway = _by_coordinate(ladder.runaway, flat, layout.size)
    lines = _lines(points, ~discrete, fitted)
    base = 0.0 if prior is None else log_probs(target, prior, lines)
    on_edge: Any = np.zeros((1, len(layout.sites)), bool)
    if any(site.has_edge for site in layout.sites):
        on_edge = target.map(_on_edge, points)
    found = _judge(points, target.densities(lines), base, discrete, far, runaway, on_edge)
    if is_traced(found):
        return found
    some = slice(None, None, NUM_EXAMINED // rounding.NUM_CHECKED)
    counted = away_from_edges(on_edge)[some]
    return found.with_rounding(
        rounding.at_points(target, reference, on_host(points)[some], counted)
    )
