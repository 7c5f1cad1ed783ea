"""What `sample` does with a model's field: whether to use it, and the draws if so."""

import numpy as np

from jaxmc.checks import rounding
from jaxmc.checks.verdicts import Problem
from jaxmc.model import curvature as curvatures
from jaxmc.model import precision
from jaxmc.model.curvature import Curvature
from jaxmc.model.field import Field
from jaxmc.model.target import Target
from jaxmc.proposals.nested.proposal import NestedLaplace
from jaxmc.results.draws import Draws
from jaxmc.runtime import interruption, streams
from jaxmc.runtime.errors import Unsuitable
from jaxmc.runtime.pytrees import is_traced
from jaxmc.runtime.streams import Stream
from jaxmc.samplers.sir import default_round, resample_in_rounds

# Chains spend some tens of gradients on an effective draw, and a proposal costs a few.
LEAST_EFFICIENCY = 0.12
# In gradients. Fitting takes some hundreds of Hessians, and chains some hundred thousand gradients.
MOST_COST = 400
SMALL_MODEL = 5_000  # numbers in an array, below which a gradient costs no less
MOST_ROUNDS = 6
ROUND_NUMBERS = 2**28
MOST_COEFFICIENTS = 200  # beyond them a dense fit has too few draws for its covariance
SQUARES_PER_ROW = 8  # about where a logistic regression's fit costs as much as its chains
LONG_DRAW = 2**30  # numbers computed, which take some tens of seconds


def _any_field(target: Target) -> Field | None:
    try:
        return Field.of(target.program)
    except Unsuitable:
        return None


def field_of(target: Target) -> Field | None:
    """One with hyperparameters. Without any, a nested proposal is slower than a plain one."""
    field = _any_field(target)
    return field if field and field.num_hyperparameters else None


def is_long_regression(target: Target) -> bool:
    """Whether it has no hyperparameters, and so many rows that it should be nearly normal.

    The variance of its log weights grows as the number of coefficients squared, over the rows.
    """
    size = target.layout.size
    rows = target.program.largest_matrix / size
    if size > MOST_COEFFICIENTS or size**2 > SQUARES_PER_ROW * rows:
        return False
    field = _any_field(target)
    return field is not None and not field.num_hyperparameters


def affordable(target: Target, field: Field) -> Curvature:
    curvature = curvatures.of(target, field)
    if curvature.cost > MOST_COST * max(target.program.footprint, SMALL_MODEL):
        raise Unsuitable("its Hessian would cost more than chains do")
    return curvature


def for_a_trace(target: Target) -> Curvature | None:
    """No chains can follow poor weights there, so only an exactly Gaussian field is used."""
    field = field_of(target)
    try:
        curvature = field and affordable(target, field)
    except Unsuitable:
        return None
    return curvature if curvature and curvature.is_gaussian else None


def objection(proposal: NestedLaplace) -> str | None:
    if proposal.misses_a_mode:
        return "it may have several modes"
    if not proposal.falls_off:
        return "the hyperparameters' marginal does not fall off"
    if not proposal.efficiency >= LEAST_EFFICIENCY:
        return f"the pilot's weights have an efficiency of {float(proposal.efficiency):.2f}"
    return None


def spoilt_trial(
    stream: Stream, target: Target, proposal: NestedLaplace, num_samples: int
) -> Draws | None:
    """Before a long draw, a few that show that it would have to be repeated in float64."""
    if num_samples * target.program.footprint < LONG_DRAW or precision.in_float64(target) is None:
        return None
    own, size = streams.fork(stream, "trial"), rounding.NUM_CHECKED
    with interruption.paused():
        trial = resample_in_rounds(own, target, proposal, None, proposal, size, size, 1)
    is_spoilt = trial._verdict.has(Problem.ROUNDING)
    return trial if is_spoilt and precision.same_in_float64(target) is not None else None


def resample(
    stream: Stream, target: Target, proposal: NestedLaplace, num_samples: int, budget: int
) -> Draws:
    """One round should do, since merging several repeats more draws."""
    size = default_round(num_samples)
    if not is_traced(proposal):
        wanted = int(np.ceil(num_samples / float(proposal.efficiency)))
        size = max(min(wanted, ROUND_NUMBERS // target.layout.size, budget), num_samples, 1_024)
    rounds = min(MOST_ROUNDS, max(1, budget // size))
    return resample_in_rounds(stream, target, proposal, None, proposal, num_samples, size, rounds)
