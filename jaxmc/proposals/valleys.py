"""Looking outwards from a mode for ground that rises again, which a few random starts can easily
miss.
"""

import numpy as np

from jaxmc.model.density import Density
from jaxmc.optimize.bfgs import NUM_STARTS
from jaxmc.proposals.student import StudentMixture
from jaxmc.runtime.arrays import bookkeeping, namespace, put, running_minimum
from jaxmc.runtime.pytrees import Array, Record, filled
from jaxmc.weights.arithmetic import finite_only
from jaxmc.weights.pareto import largest

NUM_EXTRA = NUM_STARTS // 2
STATIONS = 1.5 ** np.arange(-7.0, 1)  # shares of a ray's length
LEAST_RISE = 0.5  # nats


class ExtraStarts(Record):
    points: Array
    found: Array


def no_extra_starts(size: int) -> ExtraStarts:
    return ExtraStarts(filled((NUM_EXTRA, size)), filled((NUM_EXTRA,), dtype=bool))


@bookkeeping("positive")
def _rays(
    modes: StudentMixture, pool: Array, ordered: np.ndarray, positive: tuple[int, ...]
) -> Array:
    """Straight to each candidate from the prior, and along each axis as far as any candidate lies.

    Off the axes, the fall in other coordinates can hide a valley in one. The first kind are
    straight in a positive value, not in its logarithm: a location-scale likelihood then has no
    valleys, since it is log-concave in (location / scale, 1 / scale), where such a line is one too.
    """
    xp = namespace(modes, pool)
    mode = modes.anchors[xp.argmax(modes.log_masses)]
    offsets = xp.where(xp.isfinite(pool) & ordered, pool - mode, 0)
    shares = STATIONS.astype(mode.dtype)[:, None]
    ends = offsets[1::2, None]
    logged = np.array(positive, int)
    logarithms = xp.logaddexp(xp.log1p(-shares), xp.log(shares) + ends[..., logged])
    oblique = put(shares * ends, (..., logged), logarithms)
    axes = xp.concatenate([xp.diag(xp.min(offsets, axis=0)), xp.diag(xp.max(offsets, axis=0))])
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
    values, rays = largest(xp.max(risen, axis=1), NUM_EXTRA)
    return ExtraStarts(
        points[rays * len(STATIONS) + xp.argmax(risen[rays], axis=1)], values > -np.inf
    )


def beyond_valleys(target: Density, modes: StudentMixture, pool: Array) -> ExtraStarts:
    """Starts that a valley parts from the heaviest mode. A log-concave density has none."""
    has = target.layout.per_coordinate
    positive = np.flatnonzero(has("bounded") & ~has("has_edge"))
    points = _rays(modes, pool, ~has("categorical"), tuple(positive.tolist()))
    return _beyond_valleys(points, target.densities(points))
