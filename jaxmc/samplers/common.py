"""What the samplers do alike, before and after they draw."""

import functools
from typing import Any

import jax
import numpy as np

from jaxmc.checks import density_checks
from jaxmc.model import precision
from jaxmc.model.target import Target
from jaxmc.proposals.base import Proposal, log_probs
from jaxmc.proposals.fitted import own_fit
from jaxmc.proposals.fitting import Fit, fit_mixture, strengthen
from jaxmc.proposals.student import StudentMixture
from jaxmc.results import assembly, cross_checks
from jaxmc.results.assembly import Report
from jaxmc.runtime import streams
from jaxmc.runtime.control import meanwhile
from jaxmc.runtime.pytrees import is_traced
from jaxmc.runtime.streams import Stream

# Weights from one fit lose to chains about here, and a dense fit takes seconds beyond the second.
SMALL = 16
LARGE = 64


def is_large(target: Target) -> bool:
    return target.layout.size > LARGE


def suits_chains(target: Target) -> bool:
    """From what is known before the model is evaluated."""
    return target.layout.size > SMALL or target.program.info.hierarchical


def fit(stream: Stream, target: Target) -> Fit:
    """The fit of a run, beside which a first one compiles the check in float64.

    It is called outside each sampler's driver, so that under `vmap` they share its compiled code.
    """
    check = None
    if not is_traced(stream) and target.first_use("float64 check"):
        origin = np.zeros((1, target.layout.size), target.program.dtype)
        check = precision.rehearsal(target, lambda wide: wide.densities(origin))
    with meanwhile(check):
        return fit_mixture(streams.fork(stream, "fit"), target)


def reference(stream: Stream, target: Target, given: Proposal | None) -> StudentMixture:
    """A fit, to look for mass that `given` misses. It is made only if that is not one already."""
    return own_fit(given, target) or fit(stream, target).mixture


def proposal_and_fit(
    stream: Stream, target: Target, given: Proposal | None
) -> tuple[Proposal, StudentMixture]:
    if given is not None:
        return given, reference(stream, target, given)
    fitted = fit(stream, target)
    return strengthen(streams.fork(stream, "flow"), target, fitted), fitted.mixture


def with_coverage(
    stream: Stream,
    target: Target,
    report: Report,
    given: Proposal | None,
    fitted: StudentMixture,
    **ceiling: Any,
) -> Report:
    if given is None:
        return cross_checks.with_modes(report, fitted)
    log_proposal = functools.partial(log_probs, target, given)
    return cross_checks.with_coverage(
        streams.fork(stream, "coverage"), target, report, fitted, log_proposal, **ceiling
    )


def conclude(
    target: Target,
    report: Report,
    some: jax.Array,
    fitted: StudentMixture,
    prior: Proposal | None = None,
) -> dict[str, Any]:
    """Check the density around `some` fair draws, and give the fields that all results have."""
    findings = density_checks.examine(target, precision.reference(target), some, fitted, prior)
    return assembly.conclude(target, report, findings)
