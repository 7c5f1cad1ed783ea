"""Importance sampling."""

from typing import Any

import jax
from jax.sharding import Mesh

from jaxmc.diagnostics import estimates, geometry, verdicts
from jaxmc.diagnostics.estimates import Weighting
from jaxmc.diagnostics.report import Report, weight_report
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.model import requests
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target
from jaxmc.proposals import default
from jaxmc.proposals.base import Batch, Proposal, propose
from jaxmc.proposals.resolving import resolve
from jaxmc.proposals.student import StudentMixture
from jaxmc.results.delivery import deliver
from jaxmc.results.finish import Examined, finish
from jaxmc.results.independent import IndependentState
from jaxmc.results.weighted import WeightedDraws
from jaxmc.runtime import progress as bars
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import bookkeeping, take_rows
from jaxmc.runtime.control import driver
from jaxmc.runtime.pytrees import Array
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import drop_nan
from jaxmc.weights.pareto import smooth
from jaxmc.weights.resampling import choose
from jaxmc.weights.running import RunningWeights


@bookkeeping(bulk=True)
def _weigh(stream: Stream, batch: Batch, latents: Values) -> tuple[Array, Weighting, Report, Array]:
    size = len(batch.points)
    log_ratios = drop_nan(batch.log_weights)
    weighting = Weighting(smooth(log_ratios)[0])
    ess = estimates.worst_ess(latents, weighting)
    report = weight_report(RunningWeights.empty(size).add(batch.log_weights), ess)
    some = take_rows(batch.points, choose(stream, log_ratios, geometry.NUM_EXAMINED))
    return (
        log_ratios,
        weighting,
        report.adding({Problem.LOW_ESS: verdicts.too_few(ess, size)}),
        some,
    )


@driver("num_samples", "normalized")
def _importance(
    stream: Stream,
    target: Target,
    given: Proposal | None,
    proposal: Proposal,
    fitted: StudentMixture | None,
    num_samples: int,
    normalized: bool,
) -> WeightedDraws:
    batch = propose(streams.fork(stream, "draws"), target, proposal._for_weights(), num_samples)
    values = target.map(Target.values_at, batch.points)
    latents = target.layout.latents_in(values)
    own = streams.fork(stream, "examined")
    log_ratios, weighting, report, some = _weigh(own, batch, latents)
    examined = Examined(target, some, fitted, given, reach=num_samples)
    fields: dict[str, Any] = {"log_ratios": log_ratios, "_normalized": normalized}
    fields["_continuation"] = IndependentState.of(_again, proposal, fitted)
    return finish(stream, "importance", target, values, report, examined, weighting, **fields)


def _again(
    stream: Stream, old: Any, proposal: Proposal, fitted: Any, _: None, num_samples: int
) -> WeightedDraws:
    return _importance(stream, old.target, None, proposal, fitted, num_samples, old._normalized)


def importance(
    key: jax.Array,
    target: Target,
    num_samples: int,
    *,
    proposal: Any = None,
    normalized: bool = False,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> WeightedDraws:
    """Draw from a proposal q, and weigh each draw by w = target / q.

    Estimates are Σwf / Σw, with Pareto-smoothed weights (Vehtari et al., 2024). The evidence is the
    mean of the raw ones. The result is unreliable, with a warning, if a few weights dominate or the
    proposal misses part of the target.

    Args:
        key: A PRNG key.
        target: What to sample.
        num_samples: How many weighted draws to return.
        proposal: A NumPyro distribution, a dict of them by site, a guide, or a `jaxmc.proposals`
            object. By default, `proposals.fit`.
        normalized: Declares that the target integrates to one. Expectations are then the unbiased
            Σwf / n, and each is judged by its own integrand, so the proposal may be aimed at a rare
            event.
        batch_size: Densities evaluated at once. By default it follows from the model's size.
        mesh: Devices to share the work.
        progress: Whether to show progress bars. By default, for slow steps in a terminal or
            notebook.

    Raises:
        SamplingError: If no draw has a positive weight, or one is infinite.

    Examples:
        >>> normal = jaxmc.from_log_density(dist.Normal().log_prob, 0.0)
        >>> far = dist.Normal(5.0)
        >>> tail = jaxmc.importance(key, normal, 100_000, proposal=far, normalized=True)
        >>> print(f"{tail.expectation(lambda z: z > 5).value:.0e}")
        3e-07
    """
    stream, target, num_samples = requests.begin(key, target, num_samples, batch_size, mesh)
    given = resolve(proposal, target)
    with bars.shown(progress):
        chosen, fitted = default.proposal_and_fit(stream, target, given)
        return deliver(
            _importance(stream, target, given, chosen, fitted, num_samples, bool(normalized))
        )
