"""Where every sampler ends: the checks that all share, and then the result."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxmc.diagnostics import coverage, geometry, rounding
from jaxmc.diagnostics.estimates import Weighting, as_evidence
from jaxmc.diagnostics.report import Report
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.model.density import Density
from jaxmc.model.line import Line
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target
from jaxmc.proposals.base import Proposal, log_probs
from jaxmc.proposals.nested.proposal import NestedLaplace
from jaxmc.proposals.student import StudentMixture
from jaxmc.results.weighted import result_of
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import bookkeeping, namespace
from jaxmc.runtime.pytrees import Array, Scalar
from jaxmc.runtime.streams import Stream


class Examined(NamedTuple):
    """What the checks need beside a sampler's own report."""

    density: Density | Line  # whose coordinates the points are in
    points: Array  # `geometry.NUM_EXAMINED` fair draws
    fitted: StudentMixture | None = None  # can show mass that the run has missed
    supplied: Proposal | None = None  # whose reach is to be tested, by that fit
    prior: Proposal | None = None  # from which the run began
    log_ceiling: Array | None = None  # these two are those of `coverage.with_coverage`
    reach: Scalar = 1.0
    compared: Array | None = None  # more draws, if the fit's own are to contradict them
    on_edge: Array | None = None  # for each point and latent site, if that is known
    log_peak: Array | None = None  # for an exact sampler on a line, the size of its log density


def _with_fit(stream: Stream, report: Report, examined: Examined) -> Report:
    density, fitted = examined.density, examined.fitted
    if isinstance(nested := examined.supplied, NestedLaplace):
        misses_a_mode, is_endless, is_rounded = nested.doubts
        problems = {Problem.MISSED_MODE: misses_a_mode | is_endless, Problem.SINGULAR: is_rounded}
        report = report.adding(problems)
    if fitted is None or isinstance(density, Line):
        return report
    if examined.compared is not None:
        own = streams.fork(stream, "cross-check")
        report = coverage.with_cross_check(own, density, report, fitted, examined.compared)
    if examined.supplied is None:
        return report if examined.prior else coverage.with_modes(report, fitted)
    log_proposal = functools.partial(log_probs, density, examined.supplied)
    ceiling = examined.log_ceiling, examined.reach
    own = streams.fork(stream, "coverage")
    return coverage.with_coverage(own, density, report, fitted, log_proposal, *ceiling)


@bookkeeping()
def _with_final_evidence(report: Report) -> Report:
    if (evidence := report.log_evidence) is None:
        return report
    xp = namespace(report)
    offset = report.diagnostics._rounding_offset
    value = evidence.value + (0 if offset is None else offset)
    error = xp.hypot(evidence.standard_error, np.finfo(value.dtype).eps * xp.abs(value))
    return report._replace(
        log_evidence=as_evidence(value, error, evidence.reliable & report.verdict.reliable)
    )


def judged(stream: Stream, target: Target, report: Report, examined: Examined | None) -> Report:
    """The report, with the findings of every check that applies."""
    if examined is not None:
        density, points = examined.density, examined.points
        report = _with_fit(stream, report, examined)
        if isinstance(density, Line):
            assert examined.log_peak is not None
            independent = len(points) >= 8
            report = rounding.check(
                report, target, density, points, examined.log_peak, None, independent
            )
        else:
            context = examined.fitted, examined.prior, examined.on_edge
            report = geometry.check(report, target, density, points, *context)
    return _with_final_evidence(
        report if target.has_evidence else report._replace(log_evidence=None)
    )


def finish(
    stream: Stream,
    method: str,
    target: Target,
    values: Values,
    report: Report,
    examined: Examined | None,
    weighting: Weighting | None = None,
    **fields: Any,
) -> Any:
    """`WeightedDraws` if the `weighting` has weights, and otherwise `Draws`."""
    report = judged(stream, target, report, examined)
    return result_of(method, target, values, report, weighting or Weighting(), **fields)
