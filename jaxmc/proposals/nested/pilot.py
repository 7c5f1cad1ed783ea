"""Trial draws, which measure a proposal's weights and choose its refinements."""

from typing import NamedTuple

import numpy as np

from jaxmc.proposals.base import log_ratio
from jaxmc.proposals.nested import annealing, conditional
from jaxmc.proposals.nested.conditional import Solved
from jaxmc.proposals.nested.proposal import NestedLaplace
from jaxmc.proposals.nested.skew import Trend
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import cast_like, namespace, softmax
from jaxmc.runtime.pytrees import Array, on_host, select
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import drop_nan

PILOT = 256  # draws
COSTLY = 3e4  # sparse updates a draw, from which a table of factors repays its compilation
LARGEST_TABLE = 2**26  # numbers
NUM_COMPARED = 32
MOST_ERROR = 0.5  # in a log weight
GOOD = 0.6  # an efficiency of the field's weights at which a skew would not repay its compilation
# Of an annealed draw over a plain one, which has a Hessian to pay for unless there is a table.
ANNEALING_COST = 3.0
TABLED_ANNEALING_COST = 6.0


def _log_weights(proposal: NestedLaplace, solved: Solved) -> Array:
    """Of the field alone."""
    exact = on_host(proposal.curvature.density.densities(solved.points))
    return drop_nan(log_ratio(exact, solved.log_conditional))


def with_table(stream: Stream, plain: NestedLaplace) -> NestedLaplace:
    """It serves as far out as it gives nearly the weights that the exact factor gives."""
    curvature = plain.curvature
    if curvature.cost < COSTLY or len(plain.modes) * curvature.plan.length > LARGEST_TABLE:
        return plain
    hyper = plain.marginal.draw(streams.fork(stream, "hyperparameters"), 4 * PILOT)
    shares = 1 - np.geomspace(0.5, 0.025, NUM_COMPARED)  # of the draws that lie closer
    hyper = hyper[np.argsort(plain.distances(hyper))[(shares * len(hyper)).astype(int)]]
    noise = plain.noise(streams.fork(stream, "field"), len(hyper))
    tabled = plain._replace(
        table=conditional.table(curvature, plain.modes), reach=plain.reach + np.inf
    )
    exact, found = (_log_weights(each, each.given(hyper, noise)) for each in (plain, tabled))
    num_close = np.sum(np.cumsum(~(np.abs(found - exact) < MOST_ERROR)) < 2)  # one may be chance
    if num_close < NUM_COMPARED / 4:
        return plain
    # A little beyond that draw, since with no hyperparameters every distance is zero.
    return tabled._replace(reach=np.asarray(plain.distances(hyper)[num_close - 1] + 1e-3))


class _Pilot(NamedTuple):
    offsets: Array  # each draw's hyperparameters, and then its noise's energy, in standard units
    hyper: Array
    weights: Array  # of the hyperparameters, by their Laplace marginal
    shares: Array  # of the whole draws, by the exact density
    errors: Array  # what the field adds to each log weight
    efficiency: Array

    @classmethod
    def of(cls, stream: Stream, proposal: NestedLaplace) -> "_Pilot":
        hyper = proposal.marginal.draw(streams.fork(stream, "hyperparameters"), PILOT)
        noise = proposal.noise(streams.fork(stream, "field"), PILOT)
        solved = proposal.given(hyper, noise)
        xp = namespace(solved)
        exact = _log_weights(proposal, solved)
        own = proposal.marginal.log_density(hyper)
        weights = xp.nan_to_num(softmax(solved.log_marginal - own))
        errors = xp.nan_to_num(exact - solved.log_marginal, nan=-np.inf)
        middle = xp.median(errors)
        shares = softmax(exact - own)
        efficiency = xp.nan_to_num(1 / xp.sum(shares**2) / PILOT)
        energies = annealing.energy(noise.reshape(PILOT, -1).T) / (noise[0].size / 2) ** 0.5
        offsets = xp.column_stack([proposal.marginal.standardised(hyper), energies])
        errors = (errors - middle).clip(-20, 20)
        return cls(offsets, hyper, weights, xp.nan_to_num(shares), errors, efficiency)

    def slopes(self) -> Array:
        """Laplace's marginal is biased where the field is skewed. The errors' trend shows how."""
        xp = namespace(self)
        # The trend matters where the posterior is, but its own weights may rest on a few draws.
        weights = (self.weights + self.shares) / 2
        t = self.offsets - weights @ self.offsets
        weighted = t.T * weights
        gram = weighted @ t + 0.01 * xp.eye(t.shape[1])
        return xp.nan_to_num(xp.linalg.solve(gram, weighted @ self.errors))


def _skewed(stream: Stream, plain: NestedLaplace, pilot: _Pilot) -> NestedLaplace:
    noise = plain.noise(streams.fork(stream, "scores"), PILOT)
    source: conditional.Source = plain.curvature
    weights = pilot.weights
    if plain.table is not None:
        source = plain.interpolated
        weights = weights * (plain.distances(pilot.hyper) < plain.reach)
    at_modes = conditional.modes(source, plain.task(pilot.hyper, near=plain.table is not None))
    scores = conditional.scores(source, at_modes.points, noise)
    skew = Trend.fit(pilot.offsets[:, :-1], noise, scores, weights)
    skewed = plain._replace(skew=cast_like(skew, plain.skew))
    slopes = _Pilot.of(streams.fork(stream, "skewed"), skewed).slopes()
    skewed = skewed._replace(marginal=plain.marginal.tilted(slopes[:-1]))
    return skewed._replace(efficiency=_Pilot.of(streams.fork(stream, "tilted"), skewed).efficiency)


def _annealed(stream: Stream, plain: NestedLaplace) -> NestedLaplace:
    first = plain._replace(spread=np.ones_like(plain.reach))
    slopes = _Pilot.of(streams.fork(stream, "annealed"), first._for_weights()).slopes()
    precision = 1 - slopes[-1] / plain.curvature.field.layout.size**0.5
    tuned = plain._replace(
        marginal=plain.marginal.tilted(slopes[:-1]),
        spread=np.asarray(precision.clip(0.5, 2) ** -0.5, plain.reach.dtype),
    )
    pilot = _Pilot.of(streams.fork(stream, "spread"), tuned._for_weights())
    return tuned._replace(efficiency=pilot.efficiency)


def refined(stream: Stream, plain: NestedLaplace) -> NestedLaplace:
    """With a skew, or else with annealing, if the pilot calls for it and gains by it."""
    pilot = _Pilot.of(streams.fork(stream, "plain"), plain)
    plain = plain._replace(efficiency=pilot.efficiency)
    xp = namespace(pilot)
    at_best = 1 / xp.sum(pilot.weights**2) / PILOT
    if plain.curvature.is_gaussian or (xp is np and pilot.efficiency > GOOD * at_best):
        return plain
    skewed = _skewed(stream, plain, pilot)
    parts = [(each.marginal, each.skew, each.efficiency) for each in (skewed, plain)]
    marginal, skew, efficiency = select(skewed.efficiency > plain.efficiency, *parts)
    best = plain._replace(marginal=marginal, skew=skew, efficiency=efficiency)
    cost = ANNEALING_COST if plain.table is None else TABLED_ANNEALING_COST
    if xp is not np or cost * efficiency > at_best:
        return best
    annealed = _annealed(stream, plain._replace(skew=skew))
    return annealed if annealed.efficiency > cost * efficiency else best
