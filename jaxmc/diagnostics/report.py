"""What a sampler has to say of its own run."""

from typing import Any

import numpy as np

from jaxmc.diagnostics.estimates import Estimate
from jaxmc.diagnostics.verdicts import Diagnostics, Problem, Verdict
from jaxmc.runtime.arrays import bookkeeping
from jaxmc.runtime.pytrees import Array, Record
from jaxmc.weights.pareto import fit_tail, is_heavy
from jaxmc.weights.running import RunningWeights


class Report(Record):
    ess: Array
    verdict: Verdict
    diagnostics: Diagnostics
    log_evidence: Estimate | None = None

    def adding(self, problems: dict[Problem, Any], **figures: Any) -> "Report":
        verdict = self.verdict | Verdict.of(problems)
        return self._replace(verdict=verdict, diagnostics=self.diagnostics._replace(**figures))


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
        ess, Verdict.of(problems), figures, Estimate(running.log_mean, running.relative_error)
    )
