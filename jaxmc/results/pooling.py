"""One result from a result and the draws that continue it."""

from typing import Any

import jax
import numpy as np

from jaxmc.checks import estimates, verdicts
from jaxmc.checks.estimates import Estimate, Weighting
from jaxmc.checks.report import Report, weight_report
from jaxmc.checks.verdicts import Diagnostics, Problem, Verdict
from jaxmc.frontend.sites import Values
from jaxmc.results.base import Result
from jaxmc.results.weighted import WeightedDraws, result_of
from jaxmc.runtime import arguments
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.pytrees import Array, PyTree, on_host
from jaxmc.weights.pareto import smooth
from jaxmc.weights.running import RunningWeights

SIGMAS = 5  # by which two estimates of the evidence must differ to contradict each other
COUNTS = "num_proposals", "num_nan", "num_divergences", "num_violations"
LARGEST = "pareto_k", "max_log_ratio", "rounding_error", "edge_share", "uncovered_mass", "r_hat"


def joined(old: PyTree, new: PyTree) -> PyTree:
    xp = namespace(old, new)
    return jax.tree.map(lambda *both: xp.concatenate(both), *on_host((old, new)))


def _figures(old: Diagnostics, new: Diagnostics) -> Diagnostics:
    """Counts add up, and a fault shows at its worst. The other figures stay the first run's."""
    xp = namespace(old, new)
    changes = {}
    for name, first in verdicts.reported(old).items():
        if (second := getattr(new, name)) is None:
            continue
        if name in COUNTS:
            changes[name] = first + xp.minimum(second, arguments.LARGEST_COUNT - first)
        elif name in LARGEST:
            changes[name] = xp.maximum(first, second)
        elif name == "weight_ess":
            changes[name] = first + second
    return old._replace(**changes)


def _evidence(old: Estimate | None, new: Estimate | None) -> tuple[Estimate | None, Any]:
    """Their precision-weighted mean, and whether they contradict each other."""
    if old is None or new is None:
        return old or new, False
    xp = namespace(old, new)
    variances = xp.stack([old.standard_error, new.standard_error]) ** 2
    precision = xp.sum(1 / variances)
    share = xp.nan_to_num(1 / variances[1] / precision)
    gap = xp.where(share > 0, new.value - old.value, 0)
    value = xp.where(share < 1, old.value + share * gap, new.value)
    pooled = Estimate(value, precision**-0.5, old.reliable | new.reliable)
    return pooled, gap**2 > SIGMAS**2 * variances.sum()


def report_of_both(old: Result, new: Result, ess: Array, mended: Problem) -> Report:
    """It has the problems of either, apart from those `mended`, which the caller judges anew."""
    evidence, contradict = _evidence(*on_host((old.log_evidence, new.log_evidence)))
    verdict = (old._verdict | new._verdict).without(mended | Problem.GAVE_UP)
    figures = _figures(*on_host((old.diagnostics, new.diagnostics)))
    return Report(ess, verdict | Verdict.of({Problem.DISAGREEMENT: contradict}), figures, evidence)


def whole(old: Result, values: Values, report: Report, weighting: Weighting, **fields: Any) -> Any:
    if (evidence := report.log_evidence) is not None:
        report = report._replace(log_evidence=estimates.only_if(evidence, report.verdict.sound))
    fields = {"attempts": old.attempts, "_continuation": old._continuation} | fields
    return result_of(old.method, old.target, values, report, weighting, **fields)


def independent(old: Result, new: Result) -> Any:
    """For two runs of one sampler and proposal that share no randomness."""
    values = joined(old._values, new._values)
    size = old._size() + new._size()
    weighting = Weighting()
    ess: Array = old.ess + new.ess
    fields = {}
    if isinstance(old, WeightedDraws):
        log_ratios = joined(old._log_ratios, new._log_ratios)
        fields = {"log_ratios": log_ratios, "_normalized": old._normalized}
        weighting = Weighting(smooth(log_ratios)[0])
    elif (first := old._weighting.lineage) is not None and (
        second := new._weighting.lineage
    ) is not None:
        weighting = Weighting(lineage=joined(first, old._size() + on_host(second)))
    if jax.tree.leaves(weighting):
        ess = estimates.worst_ess(old.target.layout.latents_in(values), weighting)
    with np.errstate(all="ignore"):
        report = report_of_both(old, new, ess, Problem.LOW_ESS)
    report = report.adding({Problem.LOW_ESS: verdicts.too_few(ess, size)})
    if fields:  # the weights of both runs can be judged as one sample
        own = weight_report(RunningWeights.empty(size).add(log_ratios), ess)
        verdict = report.verdict.without(Problem.HEAVY_TAIL) | own.verdict
        report = report._replace(verdict=verdict).adding({}, pareto_k=own.diagnostics.pareto_k)
    return whole(old, values, report, weighting, **fields)
