"""Fitting a proposal to a target. All adaptation happens here, before any draw that is kept."""

import numpy as np

from jaxmc.model.density import Density
from jaxmc.proposals import flow as flows
from jaxmc.proposals.base import Batch, Proposal, propose
from jaxmc.proposals.modes import find_modes
from jaxmc.proposals.moments import match
from jaxmc.proposals.student import StudentMixture
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import bookkeeping, count_up, logsumexp, namespace
from jaxmc.runtime.batching import CHUNK
from jaxmc.runtime.control import branch, driver, repeat
from jaxmc.runtime.pytrees import Array, Integer, Record, filled, select, surely, take, unfinished
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import finite_only, finite_peak, kish, tempering_power

MAX_ROUNDS = 30  # a good fit needs one or two; a poor one is left to the verdict
TEMPERED_SHARE = 0.1  # weights are flattened until this share of the draws counts
SETTLED = 0.1  # nats moved in one round
POOR_EFFICIENCY = 0.25  # below it, a flow repays its training
GOOD_EFFICIENCY = 0.5  # above it, the fitted mode is taken for the true one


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


@driver()
def fit_mixture(stream: Stream, target: Density, known: Array | None = None) -> Fit:
    modes = find_modes(streams.fork(stream, "modes"), target, known)

    def refine(index: Integer, state: Fit) -> Fit:
        batch = propose(
            streams.fork(stream, "refinement", index), target, state.mixture, round_size(target)
        )
        new = refit_mixture(state.mixture, modes.maximum, batch)
        return new._replace(evaluations=state.evaluations + new.evaluations)

    first = Fit(modes, filled(), filled(dtype=np.int32), unfinished())
    return repeat(refine, first, MAX_ROUNDS, "fitting")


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
