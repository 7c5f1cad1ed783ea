"""The proposal for the hyperparameters.

Along each axis it is a histogram of the Laplace marginal's own profile, so it follows the long tail
of a scale near zero. A share goes to a wide Student-t, for what lies off the axes.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxmc.runtime import arrays, streams
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.pytrees import Array
from jaxmc.runtime.streams import Stream

_HALF = np.array([1, 2, 3, 4.5, 7, 12, 20, 35])
KNOTS = np.concatenate([-_HALF[::-1], _HALF])  # of a profile, in standard deviations
EDGES = np.sinh(np.linspace(-1, 1, 81) * np.arcsinh(KNOTS[-1]))
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
FLATTENING = 0.9  # the power of the profile, since a marginal is wider than a slice
DEFENCE = 0.1  # the Student-t's share, its degrees of freedom and its scale
DF = 4
WIDTH = 1.3


def _normalised(log_masses: Array) -> Array:
    xp = namespace(log_masses)
    masses = xp.exp(log_masses - log_masses.max(axis=1, keepdims=True)) + 1e-30
    return masses / masses.sum(axis=1, keepdims=True)


class Marginal(NamedTuple):
    """Of t, where the hyperparameters are `centre + t @ axes`."""

    centre: Array
    axes: Array
    masses: Array  # (axis, cell)

    @classmethod
    def of(cls, centre: Array, axes: Array, rises: Array) -> "Marginal":
        """`rises` are those of the log marginal from the centre, at the `KNOTS` of each axis."""
        xp = namespace(centre, axes, rises)
        # Interpolating the slopes of the chords is exact for parabolas and for straight lines.
        weights = np.stack([np.interp(MIDDLES, KNOTS, each) for each in np.eye(len(KNOTS))])
        profile = (xp.maximum(rises, -(KNOTS**2) * 4) / KNOTS) @ weights * MIDDLES
        masses = _normalised(FLATTENING * profile + np.log(np.diff(EDGES)))
        return cls(centre, axes, masses.astype(centre.dtype))

    def tilted(self, slopes: Array) -> "Marginal":
        xp = namespace(self, slopes)
        reach = 4 + xp.abs(slopes)[:, None]  # as far as a normal that they move has any mass
        rises = slopes[:, None] * xp.clip(MIDDLES, -reach, reach)
        masses = _normalised(xp.log(self.masses) + rises)
        return self._replace(masses=masses.astype(self.masses.dtype))

    def standardised(self, hyper: Array) -> Array:
        return (hyper - self.centre) @ namespace(self).linalg.inv(self.axes)

    def draw(self, stream: Stream, count: int) -> Array:
        xp = namespace(self, stream)
        size = len(self.centre)
        uniform = arrays.uniform(streams.fork(stream, "cells"), (count, 2 * size + 1))
        normal = arrays.normal(streams.fork(stream, "defence"), (count, size + DF))
        ends = xp.cumsum(self.masses, axis=1)[:, :-1]
        cells = xp.sum(uniform[:, :size, None] >= ends, axis=-1)
        own = xp.take(EDGES, cells) + uniform[:, size:-1] * xp.take(np.diff(EDGES), cells)
        wide = WIDTH * normal[:, :size] / xp.mean(normal[:, size:] ** 2, 1, keepdims=True) ** 0.5
        found = self.centre + xp.where(uniform[:, -1:] < DEFENCE, wide, own) @ self.axes
        return found.astype(self.centre.dtype)

    def log_density(self, hyper: Array) -> Array:
        xp = namespace(self, hyper)
        t = self.standardised(hyper)
        size = len(self.centre)
        cells = xp.sum(t[..., None] >= EDGES[1:-1], axis=-1)
        own = xp.log(xp.asarray(self.masses / np.diff(EDGES)))[np.arange(size), cells]
        own = xp.where(xp.abs(t) <= EDGES[-1], own, -np.inf).sum(axis=-1)
        wide = math.lgamma((DF + size) / 2) - math.lgamma(DF / 2)
        wide -= size * math.log(DF * math.pi * WIDTH**2) / 2
        wide -= (DF + size) / 2 * xp.log1p(xp.sum((t / WIDTH) ** 2, axis=-1) / DF)
        both = xp.logaddexp(math.log(1 - DEFENCE) + own, math.log(DEFENCE) + wide)
        return (both - xp.linalg.slogdet(self.axes)[1]).astype(hyper.dtype)


def axes_of(frame: Array) -> Array:
    """Of those with the covariance of this `frame`, the nearest to the coordinates' own."""
    xp = namespace(frame)
    scales = xp.linalg.norm(frame, axis=0)
    _, widths, turn = xp.linalg.svd(xp.nan_to_num(frame / scales))
    return (turn.T * xp.maximum(widths, 1e-4)) @ turn * scales
