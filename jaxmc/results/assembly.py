"""The last steps that samplers share: from points and figures to a result with its verdict."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmc.checks import density_checks, rounding
from jaxmc.checks.verdicts import Diagnostics, Problem, flags_of
from jaxmc.frontend.sites import Layout
from jaxmc.model.target import Target
from jaxmc.results.estimates import Estimate
from jaxmc.runtime.arrays import bookkeeping, namespace, on_host
from jaxmc.runtime.pytrees import Array, Record
from jaxmc.runtime.sharding import take_rows
from jaxmc.weights.pareto import fit_tail, is_heavy
from jaxmc.weights.running import RunningWeights


class Report(Record):
    """What a sampler has to say of its own run."""

    ess: jax.Array
    flags: jax.Array
    diagnostics: Diagnostics
    log_evidence: Estimate | None = None

    def adding(self, problems: dict[Problem, Any], **figures: Any) -> "Report":
        return self._replace(
            flags=self.flags | flags_of(problems), diagnostics=self.diagnostics._replace(**figures)
        )


def density_problems(running: RunningWeights) -> dict[Problem, Array]:
    infinite = running.num_infinite > 0
    return {
        Problem.NO_DENSITY: (running.top[0] == -np.inf) & ~infinite,
        Problem.INFINITE_DENSITY: infinite,
    }


@bookkeeping()
def weight_report(running: RunningWeights, ess: Array) -> Report:
    k, _ = fit_tail(running.top)
    problems = density_problems(running) | {
        Problem.HEAVY_TAIL: is_heavy(k, running.largest_share, running.size)
    }
    figures = Diagnostics(
        num_proposals=running.count, num_nan=running.num_nan, pareto_k=k, weight_ess=running.ess
    )
    return Report(
        ess, flags_of(problems), figures, Estimate(running.log_mean, running.relative_error)
    )


def _settle(report: Report, findings: density_checks.Findings | None, layout: Layout) -> Report:
    report, findings = on_host((report, findings))
    xp = namespace(report, findings)
    if findings is not None:
        gap = findings.summit_gap
        flat = layout.per_coordinate("improper")
        problems = {
            Problem.IMPROPER: xp.any(findings.runaway & flat),
            Problem.OUT_OF_RANGE: xp.any(findings.runaway) & ~xp.any(findings.runaway & flat),
            Problem.ROUNDING: findings.rounding_error > rounding.MOST_ERROR,
            Problem.ON_EDGE: xp.max(findings.edge_shares) > density_checks.MOST_ON_EDGE,
            # A log-concave density's typical draws lie at most its dimension below its mode.
            Problem.FUNNEL: gap is not None and gap > layout.size + 5,
        }
        report = report.adding(
            problems,
            _runaway=xp.argmax(findings.runaway * (1 + flat)),
            rounding_error=findings.rounding_error,
            _rounding_offset=findings.rounding_offset,
            summit_gap=gap,
            edge_share=xp.max(findings.edge_shares),
            _edge_site=xp.argmax(findings.edge_shares),
        )
    if (evidence := report.log_evidence) is None:
        return report
    if findings is not None and findings.rounding_offset is not None:
        evidence = evidence._replace(value=evidence.value + findings.rounding_offset)
    last_digit = np.finfo(evidence.value.dtype).eps * xp.abs(evidence.value)
    error = xp.hypot(evidence.standard_error, last_digit)
    reliable = evidence.reliable & (report.flags == 0)
    return report._replace(log_evidence=Estimate(evidence.value, error, reliable))


def conclude(
    target: Target, report: Report, findings: density_checks.Findings | None = None
) -> dict[str, Any]:
    """The fields that all results have."""
    report = _settle(report, findings, target.layout)
    return {
        "ess": report.ess,
        "log_evidence": report.log_evidence if target.has_evidence else None,
        "diagnostics": report.diagnostics,
        "_flags": report.flags,
        "target": target,
    }


def strided(
    points: Array, count: int = density_checks.NUM_EXAMINED, mesh: Mesh | None = None
) -> Array:
    """`count` rows from across the whole array."""
    return take_rows(points, (np.arange(count) * (len(points) / count)).astype(int), mesh)
