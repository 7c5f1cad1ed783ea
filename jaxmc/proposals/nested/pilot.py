"""Trial draws, which refit the hyperparameters' mixture and choose how the field is drawn."""

from typing import NamedTuple

import numpy as np

from jaxmc.marginal.curvature import Curvature
from jaxmc.proposals.base import Batch, log_ratio
from jaxmc.proposals.fitting import refit_mixture
from jaxmc.proposals.nested import conditional
from jaxmc.proposals.nested.conditional import Solved
from jaxmc.proposals.nested.proposal import Correction, NestedLaplace
from jaxmc.proposals.nested.skew import Trend
from jaxmc.proposals.student import StudentMixture
from jaxmc.runtime import arrays, streams
from jaxmc.runtime.arrays import cast_like, namespace
from jaxmc.runtime.control import branch, repeat
from jaxmc.runtime.pytrees import (
    Array,
    Integer,
    filled,
    on_host,
    select,
    surely,
    take,
    unfinished,
)
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import drop_nan

PILOT = 256  # draws
DRAWS_PER_SQUARE = 16  # of the number of hyperparameters, for their mixture's covariances
MOST_ROUNDS = 8
NUM_COMPARED = 32
# Standard deviations along each hyperparameter. A table is tried at each but the first.
STATIONS = np.array([2.5, 3, 4, 5.5])
MOST_ERROR = 0.5  # in a log weight
GOOD = 0.6  # an efficiency of the field's weights at which a skew would not repay its compilation
LEAST_CORRECTED = 64  # elements of the field; fewer have too few errors to add up
BULK = 2.0  # standard deviations, beyond the typical distance of a draw from the centre


def _log_weights(proposal: NestedLaplace, solved: Solved) -> Array:
    """Unbiased estimates of the hyperparameters' true marginal."""
    exact = on_host(proposal.curvature.density.densities(solved.points))
    return drop_nan(log_ratio(exact, solved.log_conditional))


def no_correction(curvature: Curvature) -> Correction | None:
    field = curvature.field
    if curvature.is_gaussian or field.layout.size < LEAST_CORRECTED:
        return None
    skew = Trend.none(field.layout.size, field.num_hyperparameters)
    return Correction(skew, filled(dtype=bool), filled((), 1))


def with_table(stream: Stream, plain: NestedLaplace) -> NestedLaplace:
    """It serves as far out as it gives nearly the weights that the exact factor gives.

    One weak scale can spoil it on one side alone, where few draws lie. So each side is tried too.
    """
    xp = namespace(stream, plain)
    curvature = plain.curvature
    if not conditional.suits_a_table(curvature):
        return plain
    hyper = plain.marginal.points(streams.fork(stream, "hyperparameters"), 4 * PILOT)
    shares = 1 - np.geomspace(0.5, 0.01, NUM_COMPARED)  # of the draws that lie closer
    hyper = hyper[xp.argsort(plain.distances(hyper))[(shares * len(hyper)).astype(int)]]
    size, root = hyper.shape[1], plain.frame.scale_tril
    deviations = xp.linalg.norm(root, axis=1)
    ridges = xp.stack([-root @ root.T, root @ root.T]) / deviations[:, None]
    sides = (plain.frame.loc + STATIONS[1:, None, None, None] * ridges).astype(hyper.dtype)
    tried = xp.concatenate([hyper, sides.reshape(2 * size * len(sides), size)])

    table = conditional.table(curvature, plain.nodes)
    tabled = plain._replace(table=table, reach=plain.reach + np.inf)
    own = streams.fork(stream, "field")
    exact, found = (_log_weights(each, each.given(own, tried)[0]) for each in (plain, tabled))
    is_off = ~(xp.abs(found - exact) < MOST_ERROR)
    num_close = xp.sum(xp.cumsum(is_off[:NUM_COMPARED]) < 2)  # one may be chance
    serves = num_close >= NUM_COMPARED / 4
    # A little beyond that draw, since with no hyperparameters every distance is zero.
    reach = serves * (plain.distances(hyper)[num_close - 1] + 1e-3)
    passed = xp.sum(xp.cumsum(is_off[NUM_COMPARED:].reshape(sides.shape[:3]), axis=0) == 0, axis=0)
    margins = xp.asarray(np.append(STATIONS[:-1], np.inf))[passed] * deviations
    fields = cast_like({"reach": reach, "margins": margins}, {"reach": hyper, "margins": hyper})
    return plain if surely(~serves) else tabled._replace(**fields)


class _Pilot(NamedTuple):
    batch: Batch  # of the hyperparameters
    weights: Array  # even over the bulk of those, where trends are linear
    energy_slope: Array  # of the field's log weights, on the energy of its noise
    efficiency: Array  # of the field's weights, once their trends are mended

    @classmethod
    def of(cls, stream: Stream, proposal: NestedLaplace) -> "_Pilot":
        squares = proposal.curvature.field.num_hyperparameters**2
        count = PILOT * int(np.clip(DRAWS_PER_SQUARE * squares // PILOT, 1, 16))
        hyper = proposal.marginal.points(streams.fork(stream, "hyperparameters"), count)
        hyper = hyper[proposal.outwards(hyper)]
        solved, energies = proposal._for_weights().given(streams.fork(stream, "field"), hyper)
        xp = namespace(solved)
        batch = Batch(hyper, _log_weights(proposal, solved), proposal.marginal.log_probs(hyper))
        errors = batch.log_target - solved.log_marginal
        distances = xp.linalg.norm(proposal.marginal.main.whiten(hyper), axis=1)
        in_bulk = (distances < hyper.shape[1] ** 0.5 + BULK) & xp.isfinite(errors)
        weights = xp.nan_to_num(in_bulk / in_bulk.sum()).astype(hyper.dtype)
        errors = xp.where(in_bulk, errors - errors[xp.argmax(in_bulk)], 0).clip(-30, 30)
        terms = xp.column_stack([proposal.frame.whiten(hyper), energies])
        terms = terms - weights @ terms
        gram = (terms.T * weights) @ terms + 0.01 * xp.eye(terms.shape[1])
        slopes = xp.nan_to_num(xp.linalg.solve(gram, (terms.T * weights) @ errors))
        excess = (errors - weights @ errors - terms @ slopes).clip(0, 30)
        # As for a log-normal. Kish's own formula flatters poor weights, whose largest are rare.
        efficiency = xp.exp(-2 * weights @ excess**2)
        return cls(batch, weights, slopes[-1], xp.nan_to_num(efficiency))


def _skew(stream: Stream, proposal: NestedLaplace, pilot: _Pilot) -> Trend:
    hyper, weights = take(
        (pilot.batch.points, pilot.weights), slice(0, None, len(pilot.weights) // PILOT)
    )
    # The few draws beyond a table are left out, which spares the compilation of exact gradients.
    is_used = proposal.is_tabled(hyper) | (proposal.reach == 0)
    hyper = namespace(is_used).where(is_used[:, None], hyper, proposal.frame.loc)
    noise = arrays.normal(stream, (PILOT, proposal.curvature.field.layout.size))
    scores = proposal.scores(hyper, noise)
    return Trend.fit(proposal.frame.whiten(hyper), noise, scores, weights / weights.sum() * is_used)


class _Refinement(NamedTuple):
    marginal: StudentMixture
    correction: Correction | None
    efficiency: Array  # of the whole weights, at best: one large weight can spoil a round
    field_efficiency: Array
    done: Array


def _corrected(stream: Stream, proposal: NestedLaplace, pilot: _Pilot) -> tuple[Correction, Array]:
    """And whether it is of a new kind: poor weights get a skew, and if need be are annealed."""
    assert proposal.correction is not None
    skew, anneals, spread = proposal.correction
    is_plain = ~anneals & ~skew.coefficients.any()
    skews = is_plain & (pilot.efficiency < GOOD)
    # The efficiency counts twice: poor weights have heavy tails, and some keys fare far worse.
    could_gain = proposal.cost(True) * pilot.efficiency**2 < proposal.cost(False)
    starts_annealing = ~is_plain & ~anneals & could_gain
    skew = branch(skews, lambda: cast_like(_skew(stream, proposal, pilot), skew), skew)
    precision = spread**-2 * (1 - pilot.energy_slope / proposal.curvature.field.layout.size**0.5)
    new = Correction(skew, anneals | starts_annealing, precision.clip(0.5, 2) ** -0.5)
    return new, skews | starts_annealing


def refined(stream: Stream, plain: NestedLaplace) -> NestedLaplace:
    """The exact weights move the mixture, since Laplace's marginal is biased by a skewed field."""

    def one_round(index: Integer, old: _Refinement) -> _Refinement:
        own = streams.fork(stream, index)
        proposal = plain._replace(marginal=old.marginal, correction=old.correction)
        pilot = _Pilot.of(own, proposal)
        fit = refit_mixture(old.marginal, old.marginal.maximum, pilot.batch)
        efficiencies = namespace(old, fit).maximum(old.efficiency, fit.efficiency), pilot.efficiency
        if old.correction is None:
            return cast_like(_Refinement(fit.mixture, None, *efficiencies, fit.done), old)
        correction, is_new = _corrected(streams.fork(own, "skew"), proposal, pilot)
        # Weights that are about to be replaced by better ones would only add noise.
        marginal = select(is_new, old.marginal, fit.mixture)
        return cast_like(_Refinement(marginal, correction, *efficiencies, fit.done & ~is_new), old)

    first = _Refinement(plain.marginal, plain.correction, filled(), filled(), unfinished())
    last = repeat(one_round, first, MOST_ROUNDS)._asdict()
    del last["done"]
    return plain._replace(**last)
