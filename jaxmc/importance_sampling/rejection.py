"""Rejection sampling."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxmc.diagnostics.estimates import Estimate
from jaxmc.diagnostics.geometry import strided
from jaxmc.diagnostics.report import Report, density_problems
from jaxmc.diagnostics.verdicts import Diagnostics, Problem, Verdict
from jaxmc.model import requests
from jaxmc.model.target import Target
from jaxmc.proposals import bounds, default
from jaxmc.proposals.base import Batch, Proposal, propose
from jaxmc.proposals.resolving import resolve
from jaxmc.proposals.student import StudentMixture
from jaxmc.results.delivery import deliver
from jaxmc.results.draws import Draws
from jaxmc.results.finish import Examined, finish
from jaxmc.results.independent import IndependentState
from jaxmc.runtime import arguments, streams
from jaxmc.runtime import progress as bars
from jaxmc.runtime.batching import CHUNK
from jaxmc.runtime.control import driver, repeat, stage
from jaxmc.runtime.pytrees import (
    Array,
    Flag,
    Integer,
    Record,
    Scalar,
    filled,
    float_type,
    select,
    unfinished,
)
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import finite_only
from jaxmc.weights.resampling import first_true
from jaxmc.weights.running import RunningWeights

PROPOSALS_PER_DRAW = 200  # the default budget; below this rate, other samplers are better
LEAST_BUDGET = 2**22  # so that a few draws may still have a very low rate
# Beyond a ratio that broke an estimated bound, since its neighbours may be higher still.
RAISE_BY = 0.05


class _State(Record):
    """Each draw keeps its threshold, log ratio − log uniform. It is accepted under any bound up to
    that threshold.

    So raising the bound and dropping the draws below it leaves exactly what the higher bound would
    have accepted.
    """

    points: Array
    thresholds: Array
    log_bound: Array
    num_accepted: Array
    num_violations: Array
    running: RunningWeights
    done: Array


@stage("estimated", "may_give_up")
def _sift(
    stream: Stream,
    old: _State,
    batch: Batch,
    budget: Scalar,
    estimated: bool,
    may_give_up: bool,
) -> _State:
    size = jnp.minimum(len(batch.points), budget - old.running.count)
    wanted = len(old.points)
    ratios = jnp.where(
        jnp.arange(len(batch.points)) < size, finite_only(batch.log_weights), -jnp.inf
    )
    rounding = (
        8
        * jnp.finfo(ratios.dtype).eps
        * (1 + jnp.abs(batch.log_target) + jnp.abs(batch.log_proposal))
    )
    violations = jnp.sum(ratios > old.log_bound + rounding + 1e-6, dtype=jnp.int32)
    log_bound = jnp.where(estimated & (violations > 0), jnp.max(ratios) + RAISE_BY, old.log_bound)
    thresholds = jnp.concatenate(
        [old.thresholds, ratios - streams.log_uniform(stream, ratios.shape)]
    )
    kept, count = first_true((thresholds >= log_bound) & (thresholds > -jnp.inf), wanted)
    # Raising the bound may drop old draws, and move the rest up.
    earlier = old.points[jnp.minimum(kept, wanted - 1)]
    later = batch.points[jnp.clip(kept - wanted, 0, len(ratios) - 1)]
    points = jnp.where(
        (kept < len(thresholds))[:, None], select(kept < wanted, earlier, later), jnp.nan
    )
    running = old.running.add(batch.log_weights, size)
    # Even at the top of its confidence range, the acceptance rate would not finish within the
    # budget.
    hopeless = (count + 4 * jnp.sqrt(count) + 10) * (budget / running.size) < wanted
    done = (
        (count >= wanted)
        | (running.count >= budget)
        | (running.num_infinite > 0)
        | (may_give_up & hopeless)
    )
    thresholds = thresholds.at[kept].get(mode="fill", fill_value=-jnp.inf)
    return _State(
        points, thresholds, log_bound, count, old.num_violations + violations, running, done
    )


@stage("estimated")
def _report(state: _State, unbounded: Flag, estimated: bool) -> tuple[Report, Array]:
    running = state.running
    accepted = state.num_accepted.astype(float_type())
    rate = accepted / running.size
    problems = density_problems(running) | {
        Problem.INCOMPLETE: accepted < len(state.points),
        Problem.UNBOUNDED_RATIO: unbounded,
        Problem.BOUND_VIOLATED: (state.num_violations > 0) & (not estimated),
    }
    figures = Diagnostics(
        num_proposals=running.count,
        num_nan=running.num_nan,
        acceptance_rate=rate,
        log_bound=state.log_bound,
        bound_estimated=jnp.array(estimated),
        max_log_ratio=running.top[0],
        num_violations=state.num_violations,
    )
    evidence = Estimate(state.log_bound + jnp.log(rate), jnp.sqrt((1 - rate) / accepted))
    report = Report(
        jnp.minimum(accepted, len(state.points)), Verdict.of(problems), figures, evidence
    )
    return report, strided(state.points)


@stage()
def _or_culprit(some: Array, bound: bounds.Bound) -> Array:
    """If nothing was accepted, the point that set the bound may show why, as rounding does."""
    ratios = finite_only(bound.witnesses.log_weights)
    to_blame = jnp.isnan(some).all() & ~bound.unbounded & jnp.isfinite(ratios.max())
    return jnp.where(to_blame, bound.witnesses.points[jnp.argmax(ratios)], some)


@driver("num_samples", "max_proposals")
def _rejection(
    stream: Stream,
    target: Target,
    given: Proposal | None,
    fitted: StudentMixture,
    log_bound: Any,
    num_samples: int,
    max_proposals: int | None,
) -> Draws:
    tuning = streams.fork(stream, "bound")
    estimated = log_bound is None
    proposal = given
    unbounded = filled(dtype=bool)
    if proposal is None:
        proposal, bound = bounds.tighten(tuning, target, fitted)
    elif estimated:
        bound = bounds.search(tuning, target, proposal, fitted)
    if estimated:
        log_bound = bound.log_bound
        unbounded = bound.unbounded
    budget = max_proposals or min(
        max(PROPOSALS_PER_DRAW * num_samples, LEAST_BUDGET), arguments.LARGEST_COUNT // 2
    )
    size = min(CHUNK * max(2, -(-num_samples // (2 * CHUNK))), budget)

    def one_round(index: Integer, state: _State) -> _State:
        batch = propose(streams.fork(draws, "proposals", index), target, proposal, size)
        return _sift(
            streams.fork(draws, "acceptance", index),
            state,
            batch,
            budget,
            estimated,
            max_proposals is None,
        )

    draws = streams.fork(stream, "draws")
    none = filled(dtype=jnp.int32)
    points = filled((num_samples, target.layout.size), jnp.nan)
    thresholds = filled((num_samples,), -jnp.inf)
    empty = _State(
        points,
        thresholds,
        jnp.asarray(log_bound, float_type()),
        none,
        none,
        RunningWeights.empty(),
        unfinished(),
    )
    state = repeat(one_round, empty, -(-budget // size), "rejection rounds")
    report, some = _report(state, unbounded, estimated)
    if estimated:
        some = _or_culprit(some, bound)
    examined = Examined(target, some, fitted, given, log_ceiling=state.log_bound)
    values = target.map(Target.draw_at, state.points)
    again = IndependentState.of(_again, proposal, fitted, None if estimated else log_bound)
    return finish(stream, "rejection", target, values, report, examined, _continuation=again)


def _again(
    stream: Stream, old: Draws, proposal: Proposal, fitted: Any, log_bound: Any, num_samples: int
) -> Draws:
    return _rejection(stream, old.target, proposal, fitted, log_bound, num_samples, None)


def rejection(
    key: jax.Array,
    target: Target,
    num_samples: int,
    *,
    proposal: Any = None,
    log_bound: Any = None,
    max_proposals: int | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Draws:
    """Independent draws: accept x ~ q with probability target(x) / (M · q(x)).

    This is von Neumann's (1951) method. Every proposal is checked against the bound M. If one
    exceeds an estimated bound, the bound is raised and the earlier draws are thinned to match. If
    one exceeds a supplied bound, or the ratio is unbounded, the result is unreliable, with a
    warning. The evidence is M times the acceptance rate.

    Args:
        key: A PRNG key.
        target: What to sample.
        num_samples: How many draws to return.
        proposal: As for `importance`. By default, a fit whose tails are then shaped for the lowest
            bound.
        log_bound: log M, for a supplied proposal. By default it is searched for from 32 starts.
        max_proposals: The budget. By default 200 a draw and at least 2²², and a hopeless run stops
            early.
        batch_size: Densities evaluated at once. By default it follows from the model's size.
        mesh: Devices to share the work.
        progress: Whether to show progress bars. By default, for slow steps in a terminal or
            notebook.

    Raises:
        SamplingError: If the budget is spent first. Its `result` keeps the draws that were
            accepted.

    Examples:
        >>> result = jaxmc.rejection(key, target, 4_000)
        >>> float(result.ess), bool(result.diagnostics.bound_estimated)
        (4000.0, True)
    """
    stream, target, num_samples = requests.begin(key, target, num_samples, batch_size, mesh)
    if log_bound is not None:
        if proposal is None:
            raise ValueError(
                "log_bound needs the proposal that it belongs to. Pass proposal too, or neither."
            )
        log_bound = arguments.scalar("log_bound", log_bound)
    if max_proposals is not None:
        max_proposals = arguments.count("max_proposals", max_proposals)
    given = resolve(proposal, target)
    with bars.shown(progress):
        fitted = default.reference(stream, target, given)
        return deliver(
            _rejection(stream, target, given, fitted, log_bound, num_samples, max_proposals)
        )
