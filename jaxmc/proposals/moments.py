"""Updating a location and a covariance from noisy draws."""

import numpy as np

from jaxmc.proposals.student import Component, Geometry
from jaxmc.runtime.arrays import namespace, or_nan, sums_by
from jaxmc.runtime.pytrees import Array, Scalar


def shrunk_factor(covariance: Array, ess: Scalar) -> Array:
    """The Cholesky factor of a whitened covariance, pulled towards the identity by as much as noise
    explains.

    Variances and correlations are shrunk apart, so that one wrong scale does not let in the noise
    of all the rest.
    """
    xp = namespace(covariance, ess)
    size = len(covariance)
    least = size / (size + ess)

    def kept(departure: Array, noise: Scalar) -> Array:
        return departure * xp.clip(1 - noise / (xp.sum(departure**2) + 1e-30), 0, 1 - least)

    variances = xp.maximum(xp.diagonal(covariance), 1e-4)
    correlations = covariance / xp.sqrt(variances[:, None] * variances) * (1 - xp.eye(size))
    scales = xp.exp(kept(xp.log(variances), 2 * size / ess) / 2)
    factor = scales[:, None] * or_nan(
        xp.linalg.cholesky, xp.eye(size) + kept(correlations, size * (size - 1) / ess)
    )
    return xp.where(xp.all(xp.isfinite(factor)), factor, xp.eye(size))


def tables_from(geometry: Geometry, points: Array, weights: Array) -> Array:
    """Weighted frequencies, with some mass on every value so that none can be lost."""
    xp = namespace(points, weights)
    even = geometry.even_tables
    if not geometry.categorical:
        return xp.asarray(even)
    cells = geometry.categories(points).clip(0, even.shape[1] - 1)
    cells += even.shape[1] * np.arange(len(even))
    frequencies = sums_by(cells.ravel(), xp.repeat(weights, len(even)), even.size)
    frequencies = frequencies.reshape(even.shape)
    floor = min(0.1, 0.5 / len(even))
    return (1 - floor) * frequencies + floor * even


def match(
    component: Component, geometry: Geometry, points: Array, weights: Array
) -> tuple[Component, Array]:
    """Move a component to the moments of points with normalised weights.

    Also returns how far, as a divergence.
    """
    xp = namespace(component, points, weights)
    ess = 1 / xp.sum(weights**2)
    white = xp.where(weights[:, None] > 0, component.whiten(geometry.smooth_part(points)), 0)
    mean = weights @ white
    size = white.shape[1]
    factor = shrunk_factor(((white - mean) * weights[:, None]).T @ (white - mean), ess)
    trust = ess / (ess + 10)
    tables = trust * tables_from(geometry, points, weights) + (1 - trust) * component.tables
    moved = (xp.sum(factor**2) - size + mean @ mean - size / ess) / 2 - xp.sum(
        xp.log(xp.diagonal(factor))
    )
    moved += xp.sum((xp.sqrt(tables) - xp.sqrt(component.tables)) ** 2) - sum(geometry.counts) / (
        2 * ess
    )
    return Component.of(
        component.loc + component.scale_tril @ mean, component.scale_tril @ factor, tables
    ), moved
