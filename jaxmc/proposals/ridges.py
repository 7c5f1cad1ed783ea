"""Following the ridges that lead away from a mode, and covering the mass that lies along them.

A weak scale has a plateau towards zero, which bends as the noise takes up its variance. A fit at
the mode never draws there, so its weights look sound. *Walkers* therefore profile the density along
each coordinate, with the others maximised, until its mass has fallen away.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxmc.optimize.parabolas import Objective, resolution
from jaxmc.proposals.mode_list import NEGLIGIBLE, component_at
from jaxmc.proposals.student import StudentMixture
from jaxmc.runtime.arrays import bookkeeping, cast_like, logsumexp, loop, namespace, put, write
from jaxmc.runtime.control import repeat
from jaxmc.runtime.pytrees import Array, Integer, Scalar, filled, on_host, select
from jaxmc.weights.arithmetic import finite_only

MOST_TURNS = 32
FIRST_STRIDE = 3.0  # standard deviations
GROWTH = 1.6  # of each stride over the last
LONGEST_STRIDE = 1.5  # in a logarithm or a logit, over which a ridge can turn a corner
MOST_CORRECTIONS = 3  # turns spent on climbing back to the ridge, at one station
FALLEN = -12.0  # the log share of the mass at a station, below which its walker stops
MOST_WEIGHT = 8.0  # over the mean weight, at a point that counts as covered


class Stations(NamedTuple):
    """Points, each of which stands for the mass around it."""

    points: Array
    warm_starts: Array
    values: Array
    frames: Array  # rows that are steps of one standard deviation

    @classmethod
    def none(cls, count: int, size: int, num_warm: int) -> "Stations":
        points, warm_starts = filled((count, size)), filled((count, num_warm))
        return cls(points, warm_starts, filled((count,), -np.inf), filled((count, size, size)))

    def with_turn(self, index: Integer, new: "Stations") -> "Stations":
        count = len(new.points)
        return jax.tree.map(lambda kept, rows: write(kept, rows, index * count, count), self, new)

    @property
    def log_masses(self) -> Array:
        """In the units of a mixture's, which lack the normal's constant."""
        return finite_only(self.values + namespace(self).linalg.slogdet(self.frames)[1])


class Walkers(NamedTuple):
    origins: Array  # on the ridge, by the last station
    trials: Array
    warm_starts: Array
    across: Array  # steps of one standard deviation that leave the walker's coordinate alone
    own: Array  # which coordinate that is, as a unit vector, or zeros if strides have no limit
    corrections: Array
    log_shares: Array  # of the mass, at the last two stations
    is_blind: Array  # it has met a density that is not a number
    done: Array

    @property
    def log_unread(self) -> Array:
        """The share at the stations that it could not read, if the last decline went on."""
        xp = namespace(self)
        earlier, last = self.log_shares.T
        decline = xp.fmin(last - earlier, -0.1)
        # A station's own mass is that of about e strides.
        beyond = last - 1 + decline - xp.log1p(-xp.exp(decline))
        return xp.where(self.is_blind | ~self.done, beyond, -np.inf)


class Walk(NamedTuple):
    walkers: Walkers
    stations: Stations  # of each turn and walker

    @property
    def done(self) -> Array:
        return self.walkers.done


def _limited(strides: Array, own: Array) -> Array:
    xp = namespace(strides, own)
    lengths = xp.abs(xp.sum(strides * own, axis=1, keepdims=True))
    return strides / xp.maximum(lengths / LONGEST_STRIDE, 1)


def _directions(frame: Array) -> tuple[Array, Array]:
    """For each coordinate, a step along it that the others follow, and the steps across that."""
    xp = namespace(frame)
    unit = np.eye(len(frame))
    whitened = (frame / xp.linalg.norm(frame, axis=0)).T
    # A reflection turns the first whitened axis onto the coordinate, and the rest across it.
    normals = whitened + xp.where(whitened[:, :1] < 0, -1, 1) * unit[0]
    normals = normals / xp.linalg.norm(normals, axis=1, keepdims=True)
    return whitened @ frame, (unit[1:] - 2 * normals[:, 1:, None] * normals[:, None]) @ frame


@bookkeeping()
def _set_out(centre: Array, frame: Array, warm_start: Array, bounded: Array, far: Array) -> Walkers:
    xp = namespace(centre, frame, far)
    size = len(centre)
    axes = np.tile(np.arange(size), 2 + len(far))
    own = (np.eye(size) * bounded)[axes]
    along, across = _directions(frame)
    far = xp.sort(far, axis=0)
    places = np.arange(len(far))
    gaps = far[np.minimum(places + 1, len(far) - 1)] - far[np.maximum(places - 1, 0)]
    jumps, gaps = (
        (each[..., None] * np.eye(size)).reshape(-1, size) for each in (far - centre, gaps)
    )
    near = FIRST_STRIDE * xp.concatenate([along, -along])
    strides = _limited(xp.concatenate([near, xp.sign(jumps) * gaps]), own)
    trials = centre + xp.concatenate([strides[: len(near)], jumps])
    zeros = xp.zeros(len(axes))
    return Walkers(
        origins=trials - strides,
        trials=trials,
        warm_starts=xp.tile(warm_start, (len(axes), 1)),
        across=across[axes],
        own=own,
        corrections=zeros,
        log_shares=xp.zeros((len(axes), 2)),
        is_blind=zeros > 0,
        done=zeros > 0,
    )


@bookkeeping()
def _probes(walkers: Walkers, reach: Array) -> Array:
    """Each trial, and points to either side of it."""
    xp = namespace(walkers, reach)
    sides = walkers.across * reach**0.5
    offsets = xp.concatenate([0 * walkers.trials[:, None], sides, -sides], axis=1)
    return xp.where(walkers.done[:, None, None], np.nan, walkers.trials[:, None] + offsets)


@bookkeeping()
def _read(
    old: Walkers, values: Array, warm_starts: Array, reach: Array, log_total: Array
) -> tuple[Walkers, Stations]:
    xp = namespace(old, values)
    centre = values[:, 0]
    rises = values[:, 1:] - centre[:, None]
    rises = xp.where(xp.isfinite(rises), rises, -10 * reach).reshape(len(rises), 2, -1)
    slopes = (rises[:, 0] - rises[:, 1]) / 2 / reach**0.5
    curvatures = xp.clip(-rises.sum(axis=1) / reach, 1 / 4, 1e4)
    ridge = old.trials + xp.sum((slopes / curvatures)[..., None] * old.across, axis=1)
    gains = xp.sum(slopes**2 / curvatures, axis=1) / 2
    across = old.across / xp.sqrt(curvatures)[..., None]
    strides = ridge - old.origins
    frames = xp.concatenate([strides[:, None], across], axis=1)
    stations = Stations(old.trials, warm_starts, finite_only(centre), frames)

    log_shares = stations.log_masses - log_total
    # A parabola sees only half of the height of an exponential wall.
    is_alive = log_shares + 2 * gains > FALLEN
    stays = is_alive & (gains > 1) & (old.corrections < MOST_CORRECTIONS)
    read = old._replace(warm_starts=warm_starts, across=across)
    staying = read._replace(trials=ridge, corrections=old.corrections + 1)
    moved = read._replace(
        origins=ridge,
        trials=ridge + _limited(GROWTH * strides, old.own),
        corrections=0 * gains,
        log_shares=xp.stack([old.log_shares[:, 1], log_shares], axis=1),
        done=~(log_shares > FALLEN),
    )
    blind = old._replace(is_blind=~old.done, done=old.done | True)
    new = select(xp.isnan(centre), blind, select(stays, staying, moved))
    kept = xp.where(stays | old.done, -np.inf, stations.values)
    return cast_like(select(old.done, old, new), old), stations._replace(values=kept)


def walk(
    objective: Objective,
    mixture: StudentMixture,
    log_total: Array,
    bounded: np.ndarray,
    warm_start: Array,
    far: Array,
) -> Walk:
    """Both ways along each coordinate from the heaviest component, and from each entry of `far`.

    Those are for a density with steps, whose ridges do not lead to all of its mass.
    """
    main = on_host(mixture).main
    walkers = _set_out(main.loc, main.scale_tril.T, warm_start, bounded, far)
    reach = resolution(log_total)
    count, size = walkers.trials.shape

    def turn(index: Integer, old: Walk) -> Walk:
        values, found = objective(_probes(old.walkers, reach), old.walkers.warm_starts)
        walkers, new = _read(old.walkers, values, found[:, 0], reach, log_total)
        return Walk(walkers, old.stations.with_turn(index, new))

    none = Stations.none(MOST_TURNS * count, size, len(warm_start))
    return repeat(turn, Walk(walkers, none), MOST_TURNS)


class Covered(NamedTuple):
    mixture: StudentMixture
    log_masses: Array  # of the stations that it still does not cover, or −inf


@bookkeeping()
def cover(mixture: StudentMixture, stations: Stations, log_total: Scalar, anchor: Array) -> Covered:
    """Give a component to each station of some mass whose weight is too large, the heaviest first.

    `log_total` is the target's mass, in the stations' units.
    """
    xp = namespace(mixture, stations)
    capacity, size = mixture.anchors.shape
    log_evidence = log_total + size / 2 * math.log(2 * math.pi)
    unit = xp.where(mixture.count > 0, logsumexp(mixture.log_masses) - log_total, 0)

    def judged(mixture: StudentMixture, log_masses: Array) -> Covered:
        log_weights = stations.values - log_evidence - mixture.log_probs(stations.points)
        is_covered = (log_weights < math.log(MOST_WEIGHT)) & (mixture.count > 0)
        return Covered(mixture, xp.where(is_covered, -np.inf, log_masses))

    def going(old: Covered) -> Array:
        return (old.mixture.count < capacity) & (xp.max(old.log_masses) > -np.inf)

    def add(old: Covered) -> Covered:
        best = xp.argmax(old.log_masses)
        component = component_at(mixture.geometry, stations.points[best], stations.frames[best].T)
        added = old.mixture.put(old.mixture.count, component, old.log_masses[best] + unit, anchor)
        return cast_like(judged(added, put(old.log_masses, best, -np.inf)), old)

    log_masses = stations.log_masses
    log_masses = xp.where(log_masses > log_total + NEGLIGIBLE, log_masses, -np.inf)
    return loop(going, add, judged(mixture, log_masses), stations)
