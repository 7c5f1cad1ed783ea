"""Checking a run against an independent fit, which can see mass that the run never reached."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.diagnostics import estimates
from jaxmc.diagnostics.estimates import Estimate, Weighting
from jaxmc.diagnostics.report import Report
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.model.density import Density
from jaxmc.proposals.base import Batch, propose
from jaxmc.proposals.student import StudentMixture
from jaxmc.runtime.arrays import bookkeeping
from jaxmc.runtime.batching import CHUNK
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array, Scalar, on_host
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import finite_only, kish
from jaxmc.weights.pareto import is_heavy, smooth
from jaxmc.weights.running import RunningWeights

REFERENCE_DRAWS = 4 * CHUNK  # more would see a smaller missing mass, at one evaluation each
SAME_BY_ORDER = 0.02  # of the distance between two modes, which is left once both are sorted


@stage()
def _uncovered(
    batch: Batch, log_proposal: Array, log_ceiling: Array | None, reach: Scalar
) -> Array:
    log_weights = finite_only(batch.log_weights)
    if log_ceiling is None:
        log_ceiling = jax.nn.logsumexp(log_weights) + jnp.log(reach / len(log_weights))
    within = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ceiling + log_proposal - batch.log_target, 0)))
    return jnp.nan_to_num(jax.nn.softmax(log_weights) @ (1 - within))


@stage()
def _with_uncovered(report: Report, mass: Array) -> Report:
    # Losing more, from a few standard deviations out, could rival the Monte Carlo error.
    matters = mass > jnp.minimum(0.25 / jnp.sqrt(report.ess), 0.02)
    return report.adding({Problem.UNCOVERED: matters}, uncovered_mass=mass)


def with_coverage(
    stream: Stream,
    target: Density,
    report: Report,
    reference: StudentMixture,
    log_proposal: Callable[[Array], Array],
    log_ceiling: Array | None = None,
    reach: Scalar = 1.0,
) -> Report:
    """Add the share of the target that lies above ceiling · proposal.

    By default the ceiling is `reach` · evidence.
    """
    batch = propose(stream, target, reference, REFERENCE_DRAWS)
    return _with_uncovered(
        report, _uncovered(batch, log_proposal(batch.points), log_ceiling, reach)
    )


@bookkeeping()
def with_modes(report: Report, fitted: StudentMixture) -> Report:
    return report.adding({Problem.MISSED_MODE: fitted.misses_modes})


def are_relabellings(target: Density, fitted: StudentMixture) -> bool:
    """Whether some mode is the first, but for the order of each site's elements."""
    values = on_host(target.map(Density.draw_at, fitted.anchors))
    sites = target.layout.latents_in(values).values()
    tables = [each.reshape(len(each), -1)[: int(fitted.count)] for each in sites]
    before, after = (
        np.abs(rows[1:] - rows[:1]).sum(axis=1)
        for rows in (np.hstack(tables), np.hstack([*map(np.sort, tables)]))
    )
    return bool(np.any(after < SAME_BY_ORDER * before))


@stage()
def _disagrees(
    batch: Batch,
    reference: StudentMixture,
    points: Array,
    discrete: Array,
    ess: Array,
    evidence: Estimate | None,
) -> Array:
    log_weights, k = smooth(finite_only(batch.log_weights))
    weights = jnp.exp(log_weights)
    trusted = (
        (kish(log_weights) > 400)
        & ~is_heavy(k, jnp.max(weights), len(weights))
        & ~reference.misses_modes
    )

    def features(rows: Array) -> Array:
        # A chain that takes whole steps keeps its first place within a cell, which means nothing.
        rows = jnp.where(discrete, jnp.round(rows), rows)
        return jnp.concatenate(
            [rows, jax.nn.one_hot(jax.vmap(reference.owner)(rows), len(reference.log_masses))],
            axis=1,
        )

    theirs = features(batch.points)
    ours = features(points)
    value, error = estimates.mean(theirs, Weighting(log_weights))
    variance = jnp.maximum(
        jnp.var(ours, axis=0), weights @ estimates.centred(theirs, weights)[1] ** 2
    )
    rounding = 4 * jnp.finfo(value.dtype).eps * jnp.abs(value)
    noise = jnp.sqrt(error**2 + variance * (1 / ess + 1 / len(points))) + rounding
    allowed = jnp.maximum(5 * noise, 0.1 * jnp.sqrt(variance))
    apart = trusted & jnp.any(jnp.abs(value - jnp.mean(ours, axis=0)) > allowed)
    if evidence is None:
        return apart
    # Missing mass can only lower an estimate of the evidence, so the higher of two is the one to
    # believe.
    running = RunningWeights.empty().add(batch.log_weights)
    gap = running.log_mean - evidence.value
    noise = jnp.hypot(running.relative_error, evidence.standard_error)
    return (gap > 5 * noise + 0.05) | (apart & (gap > -2 * noise))


@stage()
def _with_disagreement(report: Report, disagrees: Array) -> Report:
    return report.adding({Problem.DISAGREEMENT: disagrees})


def with_cross_check(
    stream: Stream, target: Density, report: Report, reference: StudentMixture, points: Array
) -> Report:
    """Add whether the reference's importance draws contradict the means, mode masses or evidence of
    `points`.
    """
    batch = propose(stream, target, reference, REFERENCE_DRAWS)
    discrete = target.layout.per_coordinate("discrete")
    return _with_disagreement(
        report, _disagrees(batch, reference, points, discrete, report.ess, report.log_evidence)
    )
