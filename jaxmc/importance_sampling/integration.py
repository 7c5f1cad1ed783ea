"""Importance sampling that keeps sums and no draws."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxmc.diagnostics import estimates, geometry, verdicts
from jaxmc.diagnostics.estimates import Estimate
from jaxmc.diagnostics.report import Report, weight_report
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.model.graph.closures import Closure
from jaxmc.model.target import Target, prepared
from jaxmc.proposals import default
from jaxmc.proposals.base import Batch, Proposal, propose
from jaxmc.proposals.resolving import resolve
from jaxmc.proposals.student import StudentMixture
from jaxmc.results import integrands
from jaxmc.results.base import problems_of
from jaxmc.results.finish import Examined, judged
from jaxmc.runtime import arguments, streams
from jaxmc.runtime import progress as bars
from jaxmc.runtime.batching import CHUNK, map_rows
from jaxmc.runtime.control import driver, repeat, stage
from jaxmc.runtime.pytrees import (
    Array,
    Integer,
    Record,
    as_columns,
    filled,
    from_columns,
    is_traced,
    unfinished,
)
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import finite_only, finite_peak
from jaxmc.weights.pareto import fit_tail, is_heavy
from jaxmc.weights.resampling import choose
from jaxmc.weights.running import RunningWeights

ROUND = 128 * CHUNK  # draws held at once; more save calls from Python, and take more memory


class _Sums(Record):
    """With d = f − centre, sums of w, w·d, w², w²·d and w²·d², in units of the largest weight."""

    centre: Array  # the first round's estimate, which keeps the squares from cancelling
    sums: Array
    weights: RunningWeights
    terms: RunningWeights  # for each column, of the sizes of the terms
    some_points: Array
    done: Array


@stage("normalized")
def _add(
    stream: Stream, old: _Sums, batch: Batch, values: Any, total: Any, normalized: bool
) -> _Sums:
    size = jnp.minimum(len(batch.points), total - old.weights.count)
    log_weights = jnp.where(
        jnp.arange(len(batch.points)) < size, finite_only(batch.log_weights), -jnp.inf
    )
    running = old.weights.add(batch.log_weights, size)
    first = old.weights.top[0] == -jnp.inf
    columns: Array = jnp.where(log_weights[:, None] > -jnp.inf, as_columns(values), 0)
    if normalized:  # a plain mean of w·f
        columns = estimates.products(columns, log_weights)
        weights = (jnp.arange(len(columns)) < size).astype(columns.dtype)
        rescale = jnp.ones(())
    else:
        peak = finite_peak(running.top)
        weights = jnp.exp(log_weights - peak)
        rescale = jnp.exp(old.weights.top[0] - peak)
    centre = jnp.where(first, jnp.nan_to_num(weights @ columns / jnp.sum(weights)), old.centre)
    # Squares of a tiny probability would underflow.
    unit = jnp.where(normalized & (centre != 0), jnp.abs(centre), 1)
    w = jnp.broadcast_to(weights[:, None], columns.shape)
    d = (columns - centre) / unit
    added = jnp.stack([jnp.sum(part, axis=0) for part in (w, w * d, w**2, w**2 * d, (w * d) ** 2)])
    log_terms = (
        jnp.log(jnp.abs(columns)) if normalized else log_weights[:, None] + jnp.log(jnp.abs(d))
    )
    return _Sums(
        centre=centre,
        sums=old.sums * rescale ** jnp.array([[1], [1], [2], [2], [2]]) + added,
        weights=running,
        terms=jax.vmap(RunningWeights.add, (0, 1, None))(old.terms, log_terms, size),
        some_points=jnp.where(
            first,
            batch.points[choose(stream, log_weights, geometry.NUM_EXAMINED)],
            old.some_points,
        ),
        done=running.count >= total,
    )


@stage("normalized")
def _expectation(state: _Sums, normalized: bool) -> tuple[Any, ...]:
    w, wd, ww, wwd, wwdd = state.sums
    terms = state.terms
    offset = wd / w
    unit = jnp.where(normalized & (state.centre != 0), jnp.abs(state.centre), 1)
    error = jnp.sqrt(jnp.maximum(wwdd - 2 * offset * wwd + offset**2 * ww, 0)) / w
    k, _ = jax.vmap(fit_tail)(terms.top)
    heavy = jnp.where(
        terms.mean > 0, is_heavy(k, 1 / (terms.size * terms.mean), terms.size), normalized
    )
    return (
        state.centre + unit * offset,
        unit * error,
        k,
        {
            Problem.NOT_FINITE: ~jnp.all(jnp.isfinite(offset)),
            Problem.HEAVY_INTEGRAND: jnp.any(heavy),
        },
    )


def _integrand(target: Target, f: Callable[[Any], Any] | None, point: Array) -> Any:
    return jnp.zeros(()) if f is None else f(target.position(target.values_at(point)))


def _empty(target: Target, width: int, round_size: int) -> _Sums:
    terms = jax.tree.map(lambda leaf: jnp.stack([leaf] * width), RunningWeights.empty(round_size))
    some = filled((geometry.NUM_EXAMINED, target.layout.size))
    return _Sums(
        filled((width,)),
        filled((5, width)),
        RunningWeights.empty(round_size),
        terms,
        some,
        unfinished(),
    )


@driver("total", "normalized")
def _integrate(
    stream: Stream,
    target: Target,
    given: Proposal | None,
    proposal: Proposal,
    fitted: StudentMixture | None,
    f: Closure | None,
    total: int,
    normalized: bool,
) -> tuple[Estimate, Report]:
    integrand = Partial(_integrand, target, f)
    like = jax.eval_shape(
        lambda point: jax.vmap(integrand)(point[None]), target.program.point_shape
    )
    width = sum(leaf.size for leaf in jax.tree.leaves(like))
    size = min(total, max(CHUNK, ROUND // -(-max(width, target.layout.size) // 32)))
    draws = streams.fork(stream, "draws")

    def one_round(index: Integer, state: _Sums) -> _Sums:
        batch = propose(streams.fork(draws, index), target, proposal._for_weights(), size)
        values = map_rows(integrand, batch.points, target.plan)
        return _add(streams.fork(stream, "examined"), state, batch, values, total, normalized)

    state = repeat(one_round, _empty(target, width, size), -(-total // size), "integrating")
    report = weight_report(state.weights, state.weights.ess)
    report = report.adding({Problem.LOW_ESS: verdicts.too_few(report.ess, total)})
    report = judged(
        stream, target, report, Examined(target, state.some_points, fitted, given, reach=total)
    )
    if f is None:
        assert report.log_evidence is not None
        return report.log_evidence, report
    *figures, faults = _expectation(state, normalized)
    value, error, k = (from_columns(figure, like) for figure in figures)
    error = estimates.allow_for_unseen(error, like, report.ess)
    if normalized:
        report = report._replace(verdict=report.verdict.without(verdicts.ABOUT_WEIGHTS))
    report = report.adding(faults)
    return Estimate(value, error, report.verdict.reliable, k), report


def integrate(
    key: jax.Array,
    target: Target,
    num_proposals: int,
    f: Callable[[Any], Any] | None = None,
    *,
    proposal: Any = None,
    normalized: bool = False,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The mean of `f`, or without `f` the log evidence, by importance sampling in memory that does
    not grow.

    The weights are raw, since smoothing needs them all. The estimate is unreliable, with a warning,
    for the same reasons as one from `importance`.

    Args:
        key: A PRNG key.
        target: What to integrate over.
        num_proposals: How many draws to use, up to about two billion.
        f: Maps one draw to an array or a pytree.
        proposal: As for `importance`.
        normalized: As for `importance`.
        batch_size: Densities evaluated at once. By default it follows from the model's size.
        mesh: Devices to share the work.
        progress: Whether to show progress bars. By default, for slow steps in a terminal or
            notebook.

    Raises:
        ValueError: If the evidence is asked for and a prior is improper.
        SamplingError: If no draw has a positive weight, or one is infinite.

    Examples:
        >>> square = jaxmc.integrate(key, target, 1_000_000, lambda draw: draw["mu"] ** 2)
        >>> round(float(square.value), 2)
        1.25
    """
    stream = streams.from_key(key)
    target = prepared(target, batch_size, mesh)
    total = arguments.count("num_proposals", num_proposals)
    given = resolve(proposal, target)
    if f is None and not target.has_evidence:
        raise ValueError("The evidence needs proper priors. Pass f to get an expectation instead.")
    like = target.position(target.program.info.outputs)
    traced = None if f is None else integrands.checked(f, like)
    with bars.shown(progress):
        chosen, fitted = default.proposal_and_fit(stream, target, given)
        estimate, report = _integrate(
            stream, target, given, chosen, fitted, traced, total, bool(normalized and f)
        )
    if not is_traced(report) and not report.verdict.reliable:
        problems = problems_of(report.verdict, report.diagnostics, report.ess, target)
        verdicts.enforce("integrate", report.verdict, problems, estimate)
    return estimate
