"""Whether rounding has changed the posterior: the one check, from the density's own digits and
from its difference to float64.
"""

from collections.abc import Iterable

import numpy as np

from jaxmc.checks.report import Report
from jaxmc.checks.verdicts import Problem
from jaxmc.model import roundoff
from jaxmc.model.density import Density
from jaxmc.model.line import Line
from jaxmc.model.precision import Reference
from jaxmc.runtime.arrays import bookkeeping, namespace
from jaxmc.runtime.pytrees import Array, Flag, float_type, is_traced, on_host

NUM_CHECKED = 128  # draws; false mass shows from about 2% on, for 2% of a small fit's evaluations
MOST_ERROR = 0.1  # which bounds the bias of any mean, in standard deviations
# In nats. A smaller constant error is taken off the evidence, and a larger one may be a false mode.
MOST_OFFSET = 1.0
# A logarithm from which the value's fourth power, beside 1, takes all the digits of float64.
FAR_OUT = 9.0


def four_steps(points: Array, differences: Array, continuous: Array) -> Array:
    """Four points by each draw, too close for curvature or for most jumps to show."""
    xp = namespace(points, differences)
    step = 0.002 * differences
    step += xp.where(step < 0, -4, 4) * np.finfo(points.dtype).eps * xp.abs(points)
    # Neighbouring integers may truly differ, so they are compared only where they can round.
    step = xp.where(continuous, step, xp.abs(points) > 1e5).astype(points.dtype)
    return xp.concatenate([points + index * step for index in range(4)])


@bookkeeping("independent")
def _own_error(points: Array, near: Array, discrete: Array, independent: bool) -> Array:
    """The noise in the density, or the steps of one that has few digits left for its changes."""
    xp = namespace(points, near)
    noise = 0
    if near.ndim:
        a, b, c, d = near.reshape(4, -1)
        third = xp.abs((a - d) - 3 * (b - c)) / 20**0.5  # smooth terms cancel, and noise does not
        noise = xp.sort(xp.where(xp.isfinite(third), third, 0))[-1 - len(a) // 4]
        near = xp.mean(xp.where(xp.isfinite(a), xp.abs(a), 0))
    spread = xp.mean(xp.abs(points[:: max(len(points) // NUM_CHECKED, 1)] - points[0]), axis=0)
    # Only rounding can have made independent draws all equal.
    unit = xp.where(discrete, 10, xp.where((spread > 0) | independent, 2 * spread, np.inf))
    size = xp.fmax(xp.abs(near) / 4, xp.max(xp.nan_to_num(xp.abs(points[0]) / unit)))
    return xp.fmax(noise, np.finfo(points.dtype).eps * size).astype(points.dtype)


def compare(
    density: Density | Line, reference: Reference, points: Array, counted: Flag
) -> tuple[float, float] | None:
    """The error, and the log of the true evidence over that in float32.

    The error is the standard deviation of the weights that would carry the draws to the float64
    posterior. By Cauchy–Schwarz, no mean is off by more standard deviations than that.
    """
    seen, exact = on_host((density.densities(points), reference.densities(density, points)))
    if is_traced(seen, exact) or not (drawn := np.isfinite(seen) & counted).any():
        return None
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(exact[drawn] - seen[drawn], nan=-1e30, posinf=1e30, neginf=-1e30)
        weights = np.exp(gaps - gaps.max())
    offset = gaps.max() + np.log(weights.mean())
    error = max(weights.std() / weights.mean(), abs(offset) * MOST_ERROR / MOST_OFFSET)
    # Only a difference that would be acted on is worth a third run of the model.
    matters = max(error, abs(offset)) > MOST_ERROR / 10
    if matters and not reference.is_same_model():
        return None
    return error, offset if reference.is_wider and error <= MOST_ERROR else 0


def _estimated(density: Density, points: Array, counted: Flag) -> Array:
    """The error counts as an offset, since noise is seen anyway. 1% of the draws may have more."""
    if points.dtype == np.float64 and not np.any(np.abs(points) > FAR_OUT):
        return np.zeros((), points.dtype)  # it would add a tenth to a first fit
    errors = on_host(roundoff.errors(density, points))
    if is_traced(errors):
        return np.zeros((), points.dtype)
    return np.asarray(np.quantile(errors * counted, 0.99) * MOST_ERROR / MOST_OFFSET, points.dtype)


def check(
    report: Report,
    density: Density | Line,
    references: Iterable[Reference],
    points: Array,
    near: Array,
    counted: Array | None = None,
    independent: bool = False,
) -> Report:
    """`points` are fair draws, of which those that are `counted` are compared with float64.

    `near` has the log densities at their `four_steps`, or one typical log density.
    """
    error = _own_error(points, near, density.layout.per_coordinate("discrete"), independent)
    offset = None
    in_float64 = points.dtype == np.float64
    some = np.arange(NUM_CHECKED) * len(points) // NUM_CHECKED
    if not is_traced(error, density):
        points = np.asarray(on_host(points))[some]
        kept = True if counted is None else counted[some]
        was_widened = False
        for reference in references:
            if found := compare(density, reference, points, kept):
                difference, offset = np.array(found, float_type())
                error = np.fmax(error, difference)
                was_widened = reference.is_wider
                break
        if not was_widened and isinstance(density, Density):
            error = np.fmax(error, _estimated(density, points, kept))
        in_float64 |= was_widened
    figures = {
        "rounding_error": error,
        "checked_in_float64": np.asarray(in_float64),
        "_rounding_offset": offset,
    }
    return report.adding({Problem.ROUNDING: error > MOST_ERROR}, **figures)
