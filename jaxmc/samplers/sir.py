"""Sampling importance resampling, in rounds whose draws are merged as they come, so that memory
stays fixed.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxmc.checks import estimates, verdicts
from jaxmc.checks.estimates import Weighting
from jaxmc.checks.geometry import strided
from jaxmc.checks.report import Report, weight_report
from jaxmc.checks.verdicts import Problem
from jaxmc.frontend.sites import Values
from jaxmc.model import requests
from jaxmc.model.target import Target
from jaxmc.proposals.base import PART_NUMBERS, Batch, Proposal, propose_in_parts
from jaxmc.proposals.resolving import resolve
from jaxmc.proposals.student import StudentMixture
from jaxmc.results.delivery import attended, deliver
from jaxmc.results.draws import Draws
from jaxmc.results.finish import Examined, finish
from jaxmc.runtime import arguments, arrays, interruption, streams
from jaxmc.runtime.arrays import bookkeeping, namespace
from jaxmc.runtime.batching import CHUNK
from jaxmc.runtime.control import driver, repeat
from jaxmc.runtime.pytrees import Array, Integer, Record, filled, is_traced, select, unfinished
from jaxmc.runtime.sharding import take_rows
from jaxmc.runtime.streams import Stream
from jaxmc.samplers import common
from jaxmc.samplers.again import Again
from jaxmc.weights.arithmetic import finite_only
from jaxmc.weights.resampling import check_scheme, pick
from jaxmc.weights.running import RunningWeights

MAX_ROUNDS = 48  # more would serve a poorer proposal, and delay its verdict


class _Reservoir(Record):
    points: Array
    lineage: Array
    running: RunningWeights
    capped: Array


class _State(Record):
    reservoir: _Reservoir
    values: Values
    ess: Array
    done: Array


@bookkeeping("scheme", "mesh", bulk=True)
def _merge(
    stream: Stream, old: _Reservoir, batch: Batch, scheme: str, mesh: Mesh | None
) -> _Reservoir:
    """Each place takes one of this round's resampled draws, with the round's share of all the
    weight so far.
    """
    xp = namespace(stream, old, batch)
    size = len(old.points)
    log_weights = batch.log_weights
    running = old.running.add(log_weights)
    log_weights = finite_only(log_weights)
    chosen, capped = pick(streams.fork(stream, "resampling"), log_weights, size, scheme)
    kept_share = (
        xp.exp(old.running.top[0] - running.top[0])
        * old.running.mean
        * old.running.size
        / (running.mean * running.size)
    )
    points = take_rows(batch.points, chosen, mesh)
    lineage = size + chosen
    if xp is not np or kept_share != 0:
        replaced = arrays.uniform(streams.fork(stream, "replacement"), (size,)) > kept_share
        points = select(replaced, points, old.points)
        lineage = xp.where(replaced, lineage, old.lineage)
    lineage = estimates.compact(lineage, size + len(log_weights))
    present = (running.num_infinite == 0) & (running.top[0] > -np.inf)
    points = select(
        present, points, xp.broadcast_to(xp.asarray(np.nan, points.dtype), points.shape)
    )
    return _Reservoir(points, lineage, running, old.capped | capped)


@bookkeeping(bulk=True)
def _assess(lineage: Array, latents: Values, running: RunningWeights) -> tuple[Array, Array]:
    ess = estimates.worst_ess(latents, Weighting(lineage=lineage), copies=True)
    return ess, (ess >= len(lineage) / 2) | (running.num_infinite > 0)


@bookkeeping("adaptive", "mesh", bulk=True)
def _report(
    reservoir: _Reservoir, ess: Array, adaptive: bool, mesh: Mesh | None
) -> tuple[Report, Array]:
    size = len(reservoir.points)
    short = ~(ess >= size / 2) if adaptive else verdicts.too_few(ess, size)
    report = weight_report(reservoir.running, ess).adding(
        {Problem.LOW_ESS: short, Problem.CAPPED: reservoir.capped}
    )
    return report, strided(reservoir.points, mesh=mesh)


def default_round(num_samples: int, scheme: str = "systematic") -> int:
    """Enough that one round serves a good proposal.

    Without replacement, no draw may deserve two copies.
    """
    wanted = num_samples * (8 if scheme == "without_replacement" else 1.2)
    return CHUNK * int(-(-wanted // CHUNK))


def _empty(target: Target, num_samples: int, round_size: int) -> _State:
    points = filled((num_samples, target.layout.size))
    lineage = filled((num_samples,), dtype=jnp.int32)
    values = jax.tree.map(
        lambda leaf: filled((num_samples, *leaf.shape), dtype=leaf.dtype),
        target.program.info.outputs,
    )
    return _State(
        _Reservoir(points, lineage, RunningWeights.empty(round_size), unfinished()),
        values,
        filled(),
        unfinished(),
    )


@driver("num_samples", "round_size", "max_rounds", "scheme", "adaptive")
def resample_in_rounds(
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
    def merged(index: Integer, old: _Reservoir, batch: Batch) -> _Reservoir:
        return _merge(streams.fork(draws, "merging", index), old, batch, scheme, target.plan.mesh)

    def assessed(reservoir: _Reservoir) -> _State:
        values = target.map(Target.draw_at, reservoir.points)
        latents = target.layout.latents_in(values)
        return _State(reservoir, values, *_assess(reservoir.lineage, latents, reservoir.running))

    def result(state: _State, adaptive: bool = False) -> Draws:
        report, some = _report(state.reservoir, state.ess, adaptive, target.plan.mesh)
        examined = Examined(target, some, fitted, given, reach=state.reservoir.running.count)
        weighting = Weighting(lineage=state.reservoir.lineage)
        again = Again.of(_again, proposal, fitted)
        return finish(
            stream, "sir", target, state.values, report, examined, weighting, _continuation=again
        )

    def from_part(batch: Batch) -> Draws:
        size = len(batch.points)
        fewer = _empty(target, max(size * num_samples // max(round_size, num_samples), 1), size)
        return result(assessed(merged(0, fewer.reservoir, batch)))

    def one_round(index: Integer, state: _State) -> _State:
        def keep(part: Batch) -> None:
            if index == 0:  # later, the rounds so far have given more
                interruption.keep(lambda: from_part(part))

        own = streams.fork(draws, "proposals", index)
        batch = propose_in_parts(own, target, proposal._for_weights(), round_size, keep)
        reservoir = merged(index, state.reservoir, batch)
        if not is_traced(reservoir):
            interruption.keep(lambda: result(assessed(reservoir)))
        del batch  # of a large model it is as big as the result
        return assessed(reservoir)

    draws = streams.fork(stream, "draws")
    empty = _empty(target, num_samples, round_size)
    has_parts = round_size * target.program.footprint > 2 * PART_NUMBERS  # with a bar of their own
    state = repeat(one_round, empty, max_rounds, None if has_parts else "resampling")
    return result(state, adaptive)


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
            half of `num_samples`, for at most 48 rounds.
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
        chosen, fitted = common.proposal_and_fit(stream, target, given)
        options = num_samples, size, rounds, scheme, not num_proposals
        return deliver(resample_in_rounds(stream, target, chosen, fitted, given, *options))
