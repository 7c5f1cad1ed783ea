"""Looking outwards from a mode for ground that rises again, which a few random starts can easily
miss.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmc.model.numpyro.sites import Layout
from jaxmc.optimize.bfgs import NUM_STARTS
from jaxmc.runtime.arrays import bookkeeping, namespace, put, running_minimum
from jaxmc.runtime.pytrees import Array, Record, filled
from jaxmc.weights.arithmetic import finite_only
from jaxmc.weights.pareto import largest

NUM_EXTRA = NUM_STARTS // 2
SPACING = 1.5
STATIONS = SPACING ** np.arange(-7.0, 1)  # shares of a ray's length
LEAST_RISE = 0.5  # nats


class ExtraStarts(Record):
    points: Array
    found: Array


def no_extra_starts(size: int) -> ExtraStarts:
    return ExtraStarts(filled((NUM_EXTRA, size)), filled((NUM_EXTRA,), dtype=bool))


class Rays(NamedTuple):
    oblique: int
    # Along each half of an axis that is no scale's, where a narrow peak can lie between stations.
    interleaved: int
    scale_range: float = 0  # the least length of those along a scale's logarithm


@bookkeeping("positive", "rays")
def _stations(
    mode: Array, pool: Array, ordered: np.ndarray, positive: tuple[int, ...], rays: Rays
) -> Array:
    """Straight to each candidate from the prior, and along each axis as far as any candidate lies.

    Off the axes, the fall in other coordinates can hide a valley in one. The first kind are
    straight in a positive value, not in its logarithm: a location-scale likelihood then has no
    valleys, since it is log-concave in (location / scale, 1 / scale), where such a line is one too.
    """
    xp = namespace(mode, pool)
    offsets = xp.where(xp.isfinite(pool) & ordered, pool - mode, 0)
    shares = STATIONS.astype(mode.dtype)[:, None]
    ends = offsets[1::2, None][: rays.oblique]
    logged = np.array(positive, int)
    logarithms = xp.logaddexp(xp.log1p(-shares), xp.log(shares) + ends[..., logged])
    oblique = put(shares * ends, (..., logged), logarithms)

    is_scale = np.isin(np.arange(len(mode)), logged)
    shorter = SPACING ** -np.linspace(0, 1, rays.interleaved, endpoint=False)[1:, None, None]
    units = np.eye(len(mode))
    units = np.concatenate([units, *(shorter * units[~is_scale])]).astype(mode.dtype)
    least = (rays.scale_range * is_scale).astype(mode.dtype)
    limits = xp.minimum(offsets.min(axis=0), -least), xp.maximum(offsets.max(axis=0), least)
    axes = xp.concatenate([units * limit for limit in limits])
    return (mode + xp.concatenate([oblique, shares * axes[:, None]])).reshape(-1, len(mode))


@bookkeeping()
def _beyond_valleys(points: Array, densities: Array) -> ExtraStarts:
    """On each ray, the highest point that lies above some nearer one.

    The highest of these are the extra starts.
    """
    xp = namespace(points, densities)
    log_densities = finite_only(densities).reshape(-1, len(STATIONS))
    rounding = 1e3 * xp.finfo(log_densities.dtype).eps * xp.abs(log_densities)
    lowest = running_minimum(log_densities)
    risen = xp.where(log_densities - rounding > lowest + LEAST_RISE, log_densities, -np.inf)
    highest = xp.concatenate([xp.max(risen, axis=1), xp.full(NUM_EXTRA, -np.inf, risen.dtype)])
    values, rays = largest(highest, NUM_EXTRA)
    rays = xp.minimum(rays, len(risen) - 1)
    return ExtraStarts(
        points[rays * len(STATIONS) + xp.argmax(risen[rays], axis=1)], values > -np.inf
    )


def beyond_valleys(
    densities: Callable[[Array], Array], layout: Layout, mode: Array, pool: Array, rays: Rays
) -> ExtraStarts:
    """Starts that a valley parts from the mode. A log-concave density has none."""
    has = layout.per_coordinate
    positive = np.flatnonzero(has("bounded") & ~has("has_edge"))
    points = _stations(mode, pool, ~has("categorical"), tuple(positive.tolist()), rays)
    return _beyond_valleys(points, densities(points))
