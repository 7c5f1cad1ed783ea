"""Sampling importance resampling, in rounds whose draws are merged as they come, so that memory
stays fixed.
"""

import functools
import math
from typing import Any

import jax
from jax.sharding import Mesh

from jaxmc.diagnostics import estimates, verdicts
from jaxmc.diagnostics.estimates import Weighting
from jaxmc.diagnostics.report import Report, weight_report
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.importance_sampling.reservoir import Reservoir, Round, Tally
from jaxmc.model import requests
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target
from jaxmc.proposals import default
from jaxmc.proposals.base import Batch, Proposal, part_size, propose_in_parts
from jaxmc.proposals.resolving import resolve
from jaxmc.proposals.student import StudentMixture
from jaxmc.results.delivery import attended, deliver
from jaxmc.results.draws import Draws
from jaxmc.results.finish import Examined, finish
from jaxmc.results.independent import IndependentState
from jaxmc.runtime import arguments, interruption, streams
from jaxmc.runtime import progress as bars
from jaxmc.runtime.arrays import bookkeeping
from jaxmc.runtime.batching import CHUNK, member_by_member
from jaxmc.runtime.control import driver, repeat
from jaxmc.runtime.pytrees import Array, Integer, Record, filled, unfinished
from jaxmc.runtime.streams import Stream
from jaxmc.weights.resampling import check_scheme

MAX_ROUNDS = 48  # more would serve a poorer proposal, and delay its verdict
PROPOSALS_PER_DRAW = 1.2  # in a round


class _State(Record):
    reservoir: Reservoir
    ess: Array
    done: Array


@bookkeeping(bulk=True)
def _assess(latents: Values, tally: Tally, most_proposals: float) -> tuple[Array, Array]:
    """The ESS, and whether it is enough or never can be.

    Σw grows with the number of proposals, and Σw² cannot fall.
    """
    ess = estimates.worst_ess(latents, Weighting(lineage=tally.lineage), copies=True)
    wanted = len(tally.lineage) / 2
    running = tally.running
    at_best = running.ess * (most_proposals / running.size) ** 2
    return ess, (ess >= wanted) | (at_best < wanted) | (running.num_infinite > 0)


@bookkeeping("adaptive", bulk=True)
def _report(tally: Tally, ess: Array, adaptive: bool) -> Report:
    size = len(tally.lineage)
    short = ~(ess >= size / 2) if adaptive else verdicts.too_few(ess, size)
    problems = {Problem.LOW_ESS: short, Problem.CAPPED: tally.capped}
    return weight_report(tally.running, ess).adding(problems)


def default_round(num_samples: int, scheme: str = "systematic") -> int:
    """Enough that one round serves a good proposal.

    Without replacement, no draw may deserve two copies.
    """
    wanted = num_samples * (8 if scheme == "without_replacement" else PROPOSALS_PER_DRAW)
    return CHUNK * math.ceil(wanted / CHUNK)


@driver("num_samples", "round_size", "max_rounds", "scheme", "adaptive")
def _resample_in_rounds(
    stream: Stream,
    target: Target,
    proposal: Proposal,
    fitted: StudentMixture | None,
    given: Proposal | None,
    num_samples: int,
    round_size: int,
    max_rounds: int,
    scheme: str = "systematic",
    adaptive: bool = True,
) -> Draws:
    def resampled(index: Integer, old: Reservoir, parts: list[Batch]) -> Round:
        return Round(streams.fork(draws, "merging", index), target, old, parts, scheme)

    def assessed(reservoir: Reservoir) -> _State:
        latents = target.layout.latents_in(reservoir.values)
        return _State(reservoir, *_assess(latents, reservoir.tally, 1.0 * max_rounds * round_size))

    def result(state: _State, adaptive: bool = False) -> Draws:
        values, tally = state.reservoir.values, state.reservoir.tally
        report = _report(tally, state.ess, adaptive)
        points = state.reservoir.examined
        examined = Examined(target, points, fitted, given, reach=tally.running.count)
        weighting = Weighting(lineage=tally.lineage)
        again = IndependentState.of(_again, proposal, fitted)
        return finish(
            stream, "sir", target, values, report, examined, weighting, _continuation=again
        )

    def from_parts(parts: list[Batch]) -> Draws:
        size = sum(len(part.points) for part in parts)
        count = max(size * num_samples // max(round_size, num_samples), 1)
        empty = Reservoir.empty(target.program, count, size)
        return result(assessed(resampled(0, empty, parts).merged()))

    def proposed(index: Integer) -> list[Batch]:
        own = streams.fork(draws, "proposals", index)
        parts: list[Batch] = []
        with bars.task("drawing" if has_parts else None, round_size) as advance:
            for part in propose_in_parts(own, target, weighed, round_size):
                parts.append(part)
                if has_parts and index == 0:  # later, the rounds so far have given more
                    interruption.keep(functools.partial(from_parts, parts[:]))
                advance(len(part.points))
        return parts

    def one_round(index: Integer, state: _State) -> _State:
        new = resampled(index, state.reservoir, proposed(index))
        interruption.keep(lambda: result(assessed(new.merged())))
        reservoir = new.merged()
        interruption.keep(lambda: result(assessed(reservoir)))
        return assessed(reservoir)

    draws = streams.fork(stream, "draws")
    weighed = proposal._for_weights()
    has_parts = part_size(draws, target, weighed, round_size) < round_size
    first = _State(Reservoir.empty(target.program, num_samples, round_size), filled(), unfinished())
    state = repeat(one_round, first, max_rounds, None if has_parts else "resampling")
    return result(state, adaptive)


def resample_in_rounds(
    stream: Stream,
    target: Target,
    proposal: Proposal,
    fitted: StudentMixture | None,
    given: Proposal | None,
    *options: Any,
) -> Draws:
    """The `options` are the static arguments of `_resample_in_rounds`."""

    def run(*inputs: Any) -> Draws:
        return _resample_in_rounds(*inputs + options)

    inputs = stream, target, proposal, fitted, given
    return member_by_member(run, *inputs) if proposal._draws_in_blocks else run(*inputs)


def _again(
    stream: Stream, old: Draws, proposal: Proposal, fitted: Any, _: None, num_samples: int
) -> Draws:
    size = default_round(num_samples)
    rounds = min(MAX_ROUNDS, arguments.LARGEST_COUNT // size)
    return resample_in_rounds(stream, old.target, proposal, fitted, None, num_samples, size, rounds)


def sir(
    key: jax.Array,
    target: Target,
    num_samples: int,
    *,
    proposal: Any = None,
    num_proposals: int | None = None,
    scheme: str = "systematic",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Draws:
    """Draw from a proposal q, then resample in proportion to w = target / q.

    This is Rubin's (1987) sampling importance resampling. The result is unreliable, with a warning,
    if a few weights dominate, the proposal misses part of the target, or `ess` falls short.

    Args:
        key: A PRNG key.
        target: What to sample.
        num_samples: How many equally weighted draws to return.
        proposal: As for `importance`.
        num_proposals: How many to draw. By default, rounds of 1.2 · `num_samples` until `ess` is
            half of `num_samples`, or 48 rounds could not make it so.
        scheme: As for `jaxmc.weights.resample`.
        batch_size: Densities evaluated at once. By default it follows from the model's size.
        mesh: Devices to share the work.
        progress: Whether to show progress bars. By default, for slow steps in a terminal or
            notebook.

    Raises:
        SamplingError: If no proposal has a positive weight, or one is infinite.

    Examples:
        >>> result = jaxmc.sir(key, target, 4_000)
        >>> bool(result.ess >= 2_000), round(float(result.samples["mu"].mean()), 1)
        (True, 1.0)
    """
    stream, target, num_samples = requests.begin(key, target, num_samples, batch_size, mesh)
    if num_proposals is not None:
        num_proposals = arguments.count("num_proposals", num_proposals)
        requests.require_room("num_proposals", target, num_proposals)
    check_scheme(scheme, num_samples, num_proposals or num_samples)
    given = resolve(proposal, target)
    size = num_proposals or default_round(num_samples, scheme)
    rounds = 1 if num_proposals else min(MAX_ROUNDS, arguments.LARGEST_COUNT // size)
    with attended(progress):
        chosen, fitted = default.proposal_and_fit(stream, target, given)
        options = num_samples, size, rounds, scheme, not num_proposals
        return deliver(resample_in_rounds(stream, target, chosen, fitted, given, *options))
