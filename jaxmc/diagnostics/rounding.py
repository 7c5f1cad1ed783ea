"""Whether rounding has changed the posterior: the one check, from the density's own digits and
from its difference to float64.
"""

import numpy as np

from jaxmc.diagnostics import roundoff
from jaxmc.diagnostics.reference import references
from jaxmc.diagnostics.report import Report
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.model.density import Density
from jaxmc.model.line import Line
from jaxmc.model.target import Target
from jaxmc.runtime.arrays import bookkeeping, namespace
from jaxmc.runtime.control import branch
from jaxmc.runtime.pytrees import Array, Flag, on_host

NUM_CHECKED = 128  # draws; false mass shows from about 2% on, for 2% of a small fit's evaluations
MOST_ERROR = 0.1  # which bounds the bias of any mean, in standard deviations
NEGLIGIBLE = MOST_ERROR / 10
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


@bookkeeping()
def _compared(gaps: Array, counted: Array) -> tuple[Array, Array]:
    """The error, and the log of the reference's evidence over the fit's.

    The error is the standard deviation of the weights that would carry the draws to the reference's
    posterior. By Cauchy–Schwarz, no mean is off by more standard deviations than that.
    """
    xp = namespace(gaps, counted)
    gaps = xp.nan_to_num(gaps, nan=-1e30, posinf=1e30, neginf=-1e30)
    peak = xp.max(gaps, where=counted, initial=-np.inf)
    weights = xp.exp(xp.where(counted, gaps - peak, -np.inf))
    mean = xp.sum(weights) / xp.sum(counted)
    spread = xp.sqrt(xp.sum((weights - mean) ** 2 * counted) / xp.sum(counted))
    offset = xp.nan_to_num(peak + xp.log(mean))
    return xp.fmax(spread / mean, xp.abs(offset) * MOST_ERROR / MOST_OFFSET), offset


def compare(
    target: Target, density: Density | Line, points: Array, counted: Flag
) -> tuple[Array, Array, bool]:
    """Those two figures by the first reference that is the same model, and whether it is wider."""
    seen = on_host(density.densities(points))
    counted = namespace(seen, counted).isfinite(seen) & counted
    for reference in references(target, density, points, seen):
        error, offset = _compared(reference.gaps, counted)
        is_same_model = reference.is_same_model
        # Only a difference that would be acted on is worth a third run of the model.
        if is_same_model is None or np.abs([error, offset]).max() < NEGLIGIBLE or is_same_model():
            break
    offset = namespace(error).where(reference.is_wider & (error <= MOST_ERROR), offset, 0)
    return error, offset, reference.is_wider


def _estimated(density: Density, points: Array, counted: Flag) -> Array:
    """The error counts as an offset, since noise is seen anyway. 1% of the draws may have more."""

    def estimate() -> Array:
        errors = on_host(roundoff.errors(density, points)) * counted
        worst = namespace(errors).quantile(errors, 0.99)
        return (worst * MOST_ERROR / MOST_OFFSET).astype(points.dtype)

    # Near the origin float64 has digits to spare, and this would add a tenth to a first fit.
    may_matter = (points.dtype != np.float64) | (namespace(points).abs(points) > FAR_OUT).any()
    nothing: Array = np.zeros((), points.dtype)
    return branch(may_matter, estimate, nothing)


def check(
    report: Report,
    target: Target,
    density: Density | Line,
    points: Array,
    near: Array,
    counted: Array | None = None,
    independent: bool = False,
) -> Report:
    """`points` are fair draws, of which those that are `counted` are compared with a reference.

    `near` has the log densities at their `four_steps`, or one typical log density.
    """
    own = _own_error(points, near, density.layout.per_coordinate("discrete"), independent)
    some = np.arange(NUM_CHECKED) * len(points) // NUM_CHECKED
    points = on_host(points)[some]
    kept = True if counted is None else counted[some]
    difference, offset, is_wider = compare(target, density, points, kept)
    xp = namespace(own, difference)
    error = xp.fmax(own, difference)
    if not is_wider and isinstance(density, Density):
        error = xp.fmax(error, _estimated(density, points, kept))
    figures = {
        "rounding_error": error,
        "checked_in_float64": np.asarray(is_wider or points.dtype == np.float64),
        "_rounding_offset": offset,
    }
    return report.adding({Problem.ROUNDING: error > MOST_ERROR}, **figures)
