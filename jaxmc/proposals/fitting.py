"""Fitting a proposal to a target. All adaptation happens here, before any draw that is kept."""

import math
from typing import NamedTuple

import numpy as np

from jaxmc.model.density import Density
from jaxmc.optimize import starts
from jaxmc.proposals import flow as flows
from jaxmc.proposals import ridges
from jaxmc.proposals.base import Batch, Proposal, propose
from jaxmc.proposals.modes import find_modes
from jaxmc.proposals.moments import match
from jaxmc.proposals.student import StudentMixture
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import bookkeeping, count_up, logsumexp, namespace
from jaxmc.runtime.batching import CHUNK
from jaxmc.runtime.control import branch, driver, repeat
from jaxmc.runtime.pytrees import (
    Array,
    Integer,
    Record,
    filled,
    on_host,
    select,
    surely,
    take,
    unfinished,
)
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import finite_only, finite_peak, kish, tempering_power

MAX_ROUNDS = 30  # a good fit needs one or two; a poor one is left to the verdict
TEMPERED_SHARE = 0.1  # weights are flattened until this share of the draws counts
SETTLED = 0.1  # nats moved in one round
POOR_EFFICIENCY = 0.25  # below it, a flow repays its training
GOOD_EFFICIENCY = 0.5  # above it, the fitted mode is taken for the true one
MOST_WALKED = 32  # coordinates; a turn along their ridges costs four times their number squared
ALONG_STEPS = 8_192  # evaluations, in each such turn for a density with steps


class Fit(Record):
    mixture: StudentMixture
    efficiency: Array  # weight ESS per draw, in the last round
    evaluations: Array  # in the refinement
    done: Array


def round_size(target: Density) -> int:
    """A covariance has about D²/2 entries, and each needs several effective draws."""
    return CHUNK * min(max(1, round(4 * target.layout.size**2 / CHUNK)), 32)


@bookkeeping()
def refit_mixture(mixture: StudentMixture, highest: Array, batch: Batch) -> Fit:
    """One step of weighted expectation–maximisation."""
    xp = namespace(mixture, batch)
    log_weights = finite_only(batch.log_weights)
    power = tempering_power(log_weights, TEMPERED_SHARE)
    tempered = power * (log_weights - finite_peak(log_weights))

    def update(slot: Array, state: tuple[StudentMixture, Array]) -> tuple[StudentMixture, Array]:
        updated, distance = state
        own = finite_only(tempered + mixture.log_joint(slot, batch.points) - batch.log_proposal)
        old = take(mixture.components, slot)
        mass = logsumexp(own)
        new, moved = match(old, mixture.geometry, batch.points, xp.exp(own - mass))
        new, moved = select(kish(own) >= 4, (new, moved), (old, xp.zeros_like(moved)))
        share = xp.exp(mass - logsumexp(tempered))
        moved = share * moved + (xp.sqrt(share) - xp.sqrt(mixture.shares[slot])) ** 2
        # The total stays as it was, so that it can still be compared with the mass of missed modes.
        log_mass = xp.log(xp.maximum(share, 1e-30)) + logsumexp(mixture.log_masses)
        return updated.put(slot, new, log_mass, mixture.anchors[slot]), distance + moved

    updated, distance = count_up(mixture.count, update, (mixture, xp.zeros((), tempered.dtype)))
    # Too few hits to learn from means that the density fills a small part of the proposal.
    starved = xp.sum(log_weights > -np.inf) < 4
    parts = mixture.components
    narrowed = parts._replace(
        loc=mixture.geometry.smooth_part(mixture.anchors),
        scale_tril=parts.scale_tril / 4,
        whitener=parts.whitener * 4,
    )
    updated = select(starved, mixture._replace(components=narrowed), updated)
    efficiency = xp.nan_to_num(kish(log_weights)) / len(log_weights)
    # Around a mode that fits well, a spike elsewhere is a separate matter, and has next to no mass.
    maximum = xp.where(
        efficiency > GOOD_EFFICIENCY, updated.anchors[xp.argmax(updated.log_masses)], highest
    )
    return Fit(
        updated._replace(maximum=maximum),
        efficiency,
        xp.asarray(len(log_weights), np.int32),
        (mixture.count == 0) | (~starved & (distance < SETTLED)),
    )


@bookkeeping()
def _log_mass(batch: Batch) -> Array:
    """The evidence, in the units of a mixture's masses."""
    count, size = batch.points.shape
    return logsumexp(finite_only(batch.log_weights)) - math.log(count * math.tau ** (size / 2))


def can_walk(target: Density) -> bool:
    return target.layout.size <= MOST_WALKED and not target.layout.has_discrete


def along_ridges(
    stream: Stream, target: Density, mixture: StudentMixture, log_total: Array
) -> ridges.Stations:
    def objective(points: Array, nothing: Array) -> tuple[Array, Array]:
        values = on_host(target.densities(points.reshape(-1, size))).reshape(points.shape[:2])
        return values, nothing[:, None]

    size = target.layout.size
    far = filled((0, size))
    if target.program.has_steps:
        own = streams.fork(stream, "steps")
        far = starts.candidates(own, 0, 0, target, starts.POOL)[: ALONG_STEPS // (2 * size**2)]
    bounded = target.layout.per_coordinate("bounded")
    return ridges.walk(objective, mixture, log_total, bounded, filled((0,)), far).stations


def _with_ridges(stream: Stream, target: Density, fit: Fit, batch: Batch) -> Fit:
    """With components for any mass that the fit leaves out. It is then not done."""
    log_total = _log_mass(batch)
    stations = along_ridges(stream, target, fit.mixture, log_total)
    mixture = ridges.cover(fit.mixture, stations, log_total, fit.mixture.top).mixture
    return fit._replace(mixture=mixture, done=mixture.count == fit.mixture.count)


def outskirts(stream: Stream, target: Density, mixture: StudentMixture) -> Array:
    """Points all along the ridges, as far as their mass has not fallen away. For a direct call."""
    log_total = _log_mass(propose(stream, target, mixture, round_size(target)))
    stations = along_ridges(stream, target, mixture, log_total)
    stations = take(stations, stations.log_masses > log_total + ridges.FALLEN)
    onwards = np.linspace(0, ridges.GROWTH, 16)[:, None, None] * stations.frames[:, 0]
    points = (stations.points + onwards).astype(stations.points.dtype)
    values = on_host(target.densities(points.reshape(-1, target.layout.size)))
    log_masses = stations._replace(values=values.reshape(points.shape[:2])).log_masses
    return np.concatenate([mixture.top[None], points[log_masses > log_total + ridges.FALLEN]])


class _Refinement(NamedTuple):
    fit: Fit
    has_walked: Array

    @property
    def done(self) -> Array:
        return self.fit.done


@driver()
def fit_mixture(stream: Stream, target: Density, known: Array | None = None) -> Fit:
    modes = find_modes(streams.fork(stream, "modes"), target, known)

    def refine(index: Integer, old: _Refinement) -> _Refinement:
        own = streams.fork(stream, "refinement", index)
        batch = propose(own, target, old.fit.mixture, round_size(target))
        new = refit_mixture(old.fit.mixture, modes.maximum, batch)
        new = new._replace(evaluations=old.fit.evaluations + new.evaluations)
        is_due = can_walk(target) and new.done & ~old.has_walked & (new.efficiency > 0)
        walked = branch(is_due, lambda: _with_ridges(stream, target, new, batch), new)
        return _Refinement(walked, old.has_walked | new.done)

    first = Fit(modes, filled(), filled(dtype=np.int32), unfinished())
    return repeat(refine, _Refinement(first, unfinished()), MAX_ROUNDS, "fitting").fit


@driver("flow")
def strengthen(stream: Stream, target: Density, fitted: Fit, flow: bool | None = None) -> Proposal:
    """By default, a flow is trained if the mixture's weights are poor."""
    mixture = fitted.mixture
    is_poor = (fitted.efficiency > 0) & (fitted.efficiency < POOR_EFFICIENCY)
    wanted = is_poor if flow is None else np.bool_(flow)
    if not flows.suits(target) or surely(~wanted):
        return mixture
    untrained = flows.untrained(stream, mixture)
    return branch(wanted, lambda: flows.train(stream, target, untrained), untrained)
