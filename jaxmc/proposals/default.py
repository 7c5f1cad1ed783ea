"""What the samplers do alike, before and after they draw."""

from jaxmc.model.target import Target
from jaxmc.proposals.base import Proposal
from jaxmc.proposals.fitted import own_fit, same_density
from jaxmc.proposals.fitting import Fit, fit_mixture, strengthen
from jaxmc.proposals.nested.proposal import NestedLaplace
from jaxmc.proposals.student import StudentMixture
from jaxmc.runtime import streams
from jaxmc.runtime.pytrees import Array
from jaxmc.runtime.streams import Stream

# Weights from one fit lose to chains about here, and a dense fit takes seconds beyond the second.
SMALL = 16
LARGE = 64


def is_large(target: Target) -> bool:
    return target.layout.size > LARGE


def suits_chains(target: Target) -> bool:
    """From what is known before the model is evaluated."""
    return target.layout.size > SMALL or target.program.info.hierarchical


def fit(stream: Stream, target: Target, known: Array | None = None) -> Fit:
    """It is called outside each sampler's driver, so that under `vmap` they share its program."""
    return fit_mixture(streams.fork(stream, "fit"), target, known)


def reference(stream: Stream, target: Target, given: Proposal | None) -> StudentMixture:
    """A fit, to look for mass that `given` misses. It is made only if that is not one already."""
    return own_fit(given, target) or fit(stream, target).mixture


def is_own_check(given: Proposal | None, target: Target) -> bool:
    """A nested proposal has searched for modes itself, and a dense fit of a field is too costly."""
    return isinstance(given, NestedLaplace) and (
        is_large(target) or same_density(given.curvature.density, target)
    )


def proposal_and_fit(
    stream: Stream, target: Target, given: Proposal | None
) -> tuple[Proposal, StudentMixture | None]:
    if given is not None:
        return given, None if is_own_check(given, target) else reference(stream, target, given)
    fitted = fit(stream, target)
    return strengthen(streams.fork(stream, "flow"), target, fitted), fitted.mixture
