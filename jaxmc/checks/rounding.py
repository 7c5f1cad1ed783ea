"""Whether rounding has changed the posterior: the density in float32 beside that in float64."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmc.model.density import Density
from jaxmc.model.precision import Reference
from jaxmc.runtime.arrays import on_host
from jaxmc.runtime.pytrees import Array, float_type, is_traced

NUM_CHECKED = 128  # draws; false mass shows from about 2% on, for 2% of a small fit's evaluations
MOST_ERROR = 0.1  # which bounds the bias of any mean, in standard deviations
# In nats. A smaller constant error is taken off the evidence, and a larger one may be a false mode.
MOST_OFFSET = 1.0


class Rounding(NamedTuple):
    error: Array
    offset: Array  # the log of the true evidence over that in float32


def compare(
    reference: Reference | None,
    narrow: Callable[[], Array],
    log_densities: Callable[[Density], Array],
    counted: Array = True,
) -> Rounding | None:
    """`narrow` gives the log densities that the sampler saw at some of its draws.

    The error is the standard deviation of the weights that would carry those draws to the float64
    posterior. By Cauchy–Schwarz, no mean is off by more standard deviations than that.
    """
    if reference is None or is_traced(seen := narrow()):
        return None
    exact = reference.evaluate(log_densities)
    if is_traced(exact):
        return None
    seen, exact, counted = on_host((seen, exact, counted))
    drawn = np.isfinite(seen) & counted
    if not drawn.any():
        return None
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(exact[drawn] - seen[drawn], nan=-1e30, posinf=1e30, neginf=-1e30)
        weights = np.exp(gaps - gaps.max())
    offset = gaps.max() + np.log(weights.mean())
    error = max(weights.std() / weights.mean(), abs(offset) * MOST_ERROR / MOST_OFFSET)
    # Only a difference that would be acted on is worth a third run of the model.
    matters = max(error, abs(offset)) > MOST_ERROR / 10
    if reference.is_wider and matters and not reference.is_current():
        return None
    offset = offset if reference.is_wider and error <= MOST_ERROR else 0
    return Rounding(*np.array([error, offset], float_type()))


def at_points(
    target: Density, reference: Reference | None, points: Array, counted: Array = True
) -> Rounding | None:
    return compare(
        reference, lambda: target.densities(points), lambda wide: wide.densities(points), counted
    )
