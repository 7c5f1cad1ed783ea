"""One result from a result and the draws that continue it."""

from typing import Any

import jax
import numpy as np

from jaxmc.diagnostics import estimates, verdicts
from jaxmc.diagnostics.estimates import Estimate, Weighting
from jaxmc.diagnostics.report import Report, weight_report
from jaxmc.diagnostics.verdicts import Diagnostics, Problem
from jaxmc.model.numpyro.sites import Values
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
        elif name == "weight_ess":  # unless the evidence tells the weights' scales
            changes[name] = first + second
    return old._replace(**changes)


def _mean(parts: Estimate, shares: Array) -> tuple[Array, Array]:
    """Of estimates of a log evidence, on the scale of the evidence; and its relative error."""
    xp = namespace(parts, shares)
    peak = xp.max(xp.where(shares > 0, parts.value, -np.inf))
    terms = xp.where(shares > 0, shares * xp.exp(parts.value - peak), 0)
    errors = xp.where(shares > 0, terms * parts.standard_error, 0)
    return peak + xp.log(terms.sum()), xp.linalg.norm(errors) / terms.sum()


def _evidence(old: Result, new: Result, figures: Diagnostics) -> tuple[Estimate | None, Any, Any]:
    """The evidence of both runs, whether they contradict each other, and the ESS of their weights.

    Each counts by its size. Its estimated precision would favour a run that has missed the largest
    weights, and is therefore too low.
    """
    first, second = on_host((old.log_evidence, new.log_evidence))
    if first is None or second is None:
        return first or second, False, figures.weight_ess
    xp = namespace(first, second, figures)

    def both(name: str) -> Array:
        pair = on_host([getattr(each.diagnostics, name) for each in (old, new)])
        return xp.stack(pair).astype(first.value.dtype)

    parts = jax.tree.map(lambda *pair: xp.stack(pair), first, second)
    weight_ess = None
    if figures.weight_ess is None:
        sizes = xp.where(
            parts.reliable | ~parts.reliable.any(), xp.array([old._size(), new._size()]), 0
        )
        sizes = sizes.astype(first.value.dtype)
    else:  # the mean of all the weights, even of a run that was too short to be reliable alone
        sizes = both("num_proposals")
        squares = xp.maximum(1 / both("weight_ess") - 1 / sizes, 0)
        parts = parts._replace(standard_error=xp.sqrt(squares), reliable=xp.ones(2, bool))
        shares = sizes * xp.exp(parts.value - parts.value.max())
        weight_ess = shares.sum() ** 2 / xp.sum(shares**2 / both("weight_ess"))
    value, error = _mean(parts, sizes / sizes.sum())
    error = xp.hypot(error, np.finfo(value.dtype).eps * xp.abs(value))
    variance = first.standard_error**2 + second.standard_error**2
    contradict = (first.value - second.value) ** 2 > SIGMAS**2 * variance
    return Estimate(value, error, parts.reliable.any()), contradict, weight_ess


def report_of_both(old: Result, new: Result, ess: Array, mended: Problem) -> Report:
    """It has the problems of either, apart from those `mended`, which the caller judges anew."""
    figures = _figures(*on_host((old.diagnostics, new.diagnostics)))
    evidence, contradict, weight_ess = _evidence(old, new, figures)
    verdict = (old._verdict | new._verdict).without(mended | Problem.GAVE_UP)
    report = Report(ess, verdict, figures, evidence)
    return report.adding({Problem.DISAGREEMENT: contradict}, weight_ess=weight_ess)


def whole(old: Result, values: Values, report: Report, weighting: Weighting, **fields: Any) -> Any:
    if (evidence := report.log_evidence) is not None:
        report = report._replace(log_evidence=estimates.only_if(evidence, report.verdict.reliable))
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
