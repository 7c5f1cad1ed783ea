"""The record of a search's modes: which maxima are new, and which deserve a component of the
mixture.
"""

import math

import jax
import numpy as np

from jaxmc.optimize.bfgs import NUM_STARTS
from jaxmc.optimize.newton import Maximum
from jaxmc.proposals.student import Component, Geometry, StudentMixture
from jaxmc.runtime.arrays import bookkeeping, namespace, put
from jaxmc.runtime.pytrees import Array, Record, float_type, select, take

NEGLIGIBLE = math.log(1e-4)  # a mode's mass, relative to the heaviest


class ModeList(Record):
    """The modes found so far, and the maxima of the present round that have yet to be looked at."""

    mixture: StudentMixture
    peaks: Array
    settled: Array
    num_found: Array
    highest: tuple[Array, Array]  # of all maxima, true modes or not, and its value
    maxima: Maximum
    upcoming: Maximum
    done: Array


def no_modes(geometry: Geometry, with_factors: bool) -> ModeList:
    """`with_factors`, the maxima will come with their shapes, and need no Newton steps."""
    mixture = StudentMixture.blank(geometry)
    no = np.array(False)
    size = mixture.anchors.shape[1]
    lowest = np.array(-np.inf, float_type())
    point = np.zeros(size, float_type())
    maximum = Maximum(point, lowest, np.diag(point) if with_factors else point[:0], no, no)
    return ModeList(
        mixture=mixture,
        peaks=mixture.log_masses,
        settled=np.zeros(len(mixture.log_masses), bool),
        num_found=np.zeros((), int),
        highest=(point, lowest),
        maxima=jax.tree.map(lambda leaf: np.stack([leaf] * NUM_STARTS), maximum),
        upcoming=maximum,
        done=no,
    )


def _are_known(modes: ModeList, points: Array, values: Array) -> Array:
    """Whether some component gives a point about as much density, relative to the target's, as it
    gives its own mode.
    """
    xp = namespace(modes, points)
    mixture = modes.mixture
    white = mixture.whitened(points)
    squared = xp.sum(white**2, axis=2).T
    drop = mixture.log_radial(squared) - mixture.log_radial(xp.zeros((), squared.dtype))
    # A spike that is no true mode may be arbitrarily high, and speaks for its close neighbours
    # alone.
    explained = values[:, None] - modes.peaks < drop + 2
    covered = xp.where(modes.settled, explained, drop > -2 - white.shape[2])
    return xp.any((xp.arange(len(white)) < mixture.count) & covered, axis=1)


def _queue(modes: ModeList) -> ModeList:
    """Put up the highest maximum that may be a new mode of some weight."""
    xp = namespace(modes)
    maxima = modes.maxima
    known = _are_known(modes, maxima.point, maxima.value)
    # A lower mode can outweigh a higher one by being wider in every direction.
    floor = xp.max(xp.where(modes.settled, modes.peaks, -np.inf)) - 20 - 5 * maxima.point.shape[1]
    values = xp.where(known | (maxima.value < floor), -np.inf, maxima.value)
    best = xp.argmax(values)
    done = xp.max(values) == -np.inf
    return modes._replace(
        maxima=maxima._replace(value=put(values, best, -np.inf)),
        upcoming=take(maxima, best),
        done=done,
    )


def component_at(geometry: Geometry, point: Array, factor: Array) -> Component:
    """With the covariance `factor @ factor.T`."""
    xp = namespace(point, factor)
    triangle = xp.linalg.qr(geometry.smooth_part(factor.T), mode="r").T
    tables = geometry.even_tables
    if geometry.categorical:
        own = geometry.categories(point)[:, None] == np.arange(tables.shape[1])
        tables = (tables + own) / 2
    signed = triangle * xp.sign(xp.diagonal(triangle))
    return Component.of(geometry.smooth_part(point), signed, tables)


@bookkeeping()
def record(modes: ModeList, maximum: Maximum) -> ModeList:
    xp = namespace(modes, maximum)
    mixture = modes.mixture
    component = component_at(mixture.geometry, maximum.point, maximum.factor)
    log_mass = maximum.value + component.log_scale
    heaviest = xp.max(xp.where(modes.settled, mixture.log_masses, -np.inf))
    wanted = (
        xp.isfinite(log_mass)
        & (log_mass > heaviest + NEGLIGIBLE)
        & ~_are_known(modes, maximum.point[None], maximum.value[None])[0]
    )
    digits = (
        xp.diagonal(component.scale_tril) / xp.abs(component.loc) / xp.finfo(log_mass.dtype).eps
    )
    wanted &= maximum.converged | xp.all(digits > 100)  # otherwise it is made of rounding errors
    slot = xp.argmin(mixture.log_masses)
    placed = modes._replace(
        mixture=mixture.put(slot, component, log_mass, maximum.point),
        peaks=put(modes.peaks, slot, maximum.value),
        settled=put(modes.settled, slot, maximum.converged),
    )
    new = select(wanted & (log_mass > mixture.log_masses[slot]), placed, modes)
    is_mode = wanted & maximum.converged
    left_out = xp.where(
        is_mode & modes.settled[slot], xp.minimum(log_mass, mixture.log_masses[slot]), -np.inf
    )
    mixture = new.mixture._replace(log_missed=xp.logaddexp(mixture.log_missed, left_out))
    # Runs that ended at the same place need no second look, even if it got no component.
    squared = xp.sum(component.whiten(mixture.geometry.smooth_part(modes.maxima.point)) ** 2, 1)
    same = maximum.converged & (squared < 1) & (not mixture.geometry.categorical)
    maxima = modes.maxima._replace(value=xp.where(same, -np.inf, modes.maxima.value))
    return _queue(new._replace(mixture=mixture, maxima=maxima, num_found=modes.num_found + is_mode))


@bookkeeping()
def open_round(modes: ModeList, points: Array, values: Array, factors: Array | None) -> ModeList:
    xp = namespace(modes, points)
    maxima = modes.maxima._replace(point=points, value=values)
    if factors is not None:
        maxima = maxima._replace(factor=factors, converged=values > -np.inf)
    top = xp.argmax(values)
    highest = select(values[top] > modes.highest[1], (points[top], values[top]), modes.highest)
    return _queue(modes._replace(maxima=maxima, highest=highest))
