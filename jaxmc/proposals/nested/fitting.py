"""From a target to its nested Laplace proposal."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmc.model import curvature as curvatures
from jaxmc.model.curvature import Curvature
from jaxmc.model.field import Field
from jaxmc.model.target import Target, prepared
from jaxmc.proposals.base import Proposal, log_ratio
from jaxmc.proposals.nested import conditional, interpolation, search
from jaxmc.proposals.nested.conditional import Solved
from jaxmc.proposals.nested.marginal import KNOTS, Marginal, axes_of
from jaxmc.proposals.nested.proposal import NestedLaplace
from jaxmc.proposals.nested.skew import Skew
from jaxmc.runtime import progress as bars
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import cast_like, namespace, softmax
from jaxmc.runtime.control import driver
from jaxmc.runtime.errors import SamplingError, Unsuitable
from jaxmc.runtime.pytrees import Array, is_traced, on_host, select
from jaxmc.runtime.streams import Stream
from jaxmc.search import starts
from jaxmc.weights.arithmetic import drop_nan

NUM_CANDIDATES = 34  # as for the chains of `sample`, whose compiled program they share
NUM_CLIMBERS = 8
NUM_FIELD_STARTS = 15
PILOT = 256  # draws
COSTLY = 3e4  # sparse updates a draw, from which a table of factors repays its compilation
LARGEST_TABLE = 2**26  # numbers
NUM_COMPARED = 32
MOST_ERROR = 0.5  # in a log weight
GOOD = 0.6  # an efficiency of the field's weights at which a skew would not repay its compilation
COVERED = 1.5  # the most by which the log weight at another mode may exceed that at the best
# In nats. Laplace's estimate of a mode's mass is taken to be within 7 of the truth, and a share of
# 10⁻⁴ to be negligible.
NEGLIGIBLE = 16.0
FALLEN = 8.0  # nats, by the end of a profile


class Fitted(NamedTuple):
    proposal: NestedLaplace
    seen: Array  # where the searches ended and some more starts, for chains to go on from


def _uncorrected(curvature: Curvature, ends: search.Climbers) -> NestedLaplace:
    xp = namespace(ends)
    field = curvature.field
    best = xp.argmax(ends.values)
    mode, peak = ends.points[best], ends.values[best]
    axes = axes_of(ends.frames[best]) if field.num_hyperparameters else ends.frames[best]
    rises = xp.zeros((0, len(KNOTS)), mode.dtype)
    if len(axes):
        along = KNOTS[:, None] * axes[:, None]
        centres = xp.tile(mode, (len(axes), 1))
        rises = search.beside(curvature, centres, along, slack=KNOTS**2 / 100).log_marginal - peak
    marginal = Marginal.of(field.split(mode)[0], axes, rises)
    nodes = search.beside(curvature, mode[None], (interpolation.nodes(len(axes)) @ axes)[None])

    ratios = ends.values - marginal.log_density(field.split(ends.points.T)[0].T)
    masses = ends.values + xp.linalg.slogdet(ends.frames)[1]
    rivals = (ratios > ratios[best] + COVERED) & (masses > masses[best] - NEGLIGIBLE)
    return NestedLaplace(
        curvature,
        marginal,
        xp.where(xp.isfinite(nodes.points[0]), nodes.points[0], mode),
        None,
        xp.zeros((), mode.dtype),
        Skew.none(field.layout.size, mode.dtype),
        efficiency=xp.zeros((), mode.dtype),
        misses_a_mode=rivals.any(),
        falls_off=xp.all(rises[:, np.array([0, -1])] < -FALLEN),
    )


def _log_weights(proposal: NestedLaplace, solved: Solved) -> Array:
    """Of the field alone."""
    exact = on_host(proposal.curvature.density.densities(solved.points))
    return drop_nan(log_ratio(exact, solved.log_conditional))


def _with_table(stream: Stream, plain: NestedLaplace) -> NestedLaplace:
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
    return tabled._replace(reach=np.asarray(plain.distances(hyper)[num_close - 1]))


class _Pilot(NamedTuple):
    hyper: Array
    weights: Array  # of the hyperparameters, by their Laplace marginal
    errors: Array  # what the field adds to each log weight
    efficiency: Array

    @classmethod
    def of(cls, stream: Stream, proposal: NestedLaplace) -> "_Pilot":
        hyper = proposal.marginal.draw(streams.fork(stream, "hyperparameters"), PILOT)
        solved = proposal.given(hyper, proposal.noise(streams.fork(stream, "field"), PILOT))
        xp = namespace(solved)
        exact = _log_weights(proposal, solved)
        own = proposal.marginal.log_density(hyper)
        weights = xp.nan_to_num(softmax(solved.log_marginal - own))
        errors = xp.nan_to_num(exact - solved.log_marginal, nan=-np.inf)
        middle = xp.median(errors)
        efficiency = xp.nan_to_num(1 / xp.sum(softmax(exact - own) ** 2) / PILOT)
        return cls(hyper, weights, (errors - middle).clip(-10, 10), efficiency)

    def tilt(self, marginal: Marginal) -> Marginal:
        """Laplace's marginal is biased where the field is skewed. The errors' trend shows how."""
        xp = namespace(self)
        t = marginal.standardised(self.hyper)
        t -= self.weights @ t
        weighted = t.T * self.weights
        slopes = xp.linalg.solve(weighted @ t + 0.05 * xp.eye(t.shape[1]), weighted @ self.errors)
        return marginal.tilted(xp.nan_to_num(slopes))


def _corrected(stream: Stream, plain: NestedLaplace) -> NestedLaplace:
    """With a skew and a tilt, if the pilot calls for them and gains by them."""
    pilot = _Pilot.of(streams.fork(stream, "plain"), plain)
    plain = plain._replace(efficiency=pilot.efficiency)
    xp = namespace(pilot)
    as_is = 1 / xp.sum(pilot.weights**2) / PILOT
    if plain.curvature.is_gaussian or (xp is np and pilot.efficiency > GOOD * as_is):
        return plain
    noise = plain.noise(streams.fork(stream, "scores"), PILOT)
    source: conditional.Source = plain.curvature
    weights = pilot.weights
    if plain.table is not None:
        source = plain.interpolated
        weights = weights * (plain.distances(pilot.hyper) < plain.reach)
    at_modes = conditional.modes(source, plain.task(pilot.hyper, near=plain.table is not None))
    skew = Skew.fit(noise, conditional.scores(source, at_modes.points, noise), weights)
    skewed = plain._replace(skew=cast_like(skew, plain.skew))
    pilot = _Pilot.of(streams.fork(stream, "skewed"), skewed)
    skewed = skewed._replace(marginal=pilot.tilt(skewed.marginal))
    efficiency = _Pilot.of(streams.fork(stream, "tilted"), skewed).efficiency
    parts = [(each.marginal, each.skew) for each in (skewed, plain)]
    marginal, skew = select(efficiency > plain.efficiency, *parts)
    return plain._replace(
        marginal=marginal, skew=skew, efficiency=xp.maximum(efficiency, plain.efficiency)
    )


@driver()
def fit(stream: Stream, curvature: Curvature) -> Fitted:
    density = curvature.density
    own = streams.fork(stream, "starts")

    def guesses(attempt: Any) -> Array:
        return starts.candidates(own, attempt, attempt // 2, density, NUM_CANDIDATES)

    with np.errstate(all="ignore"):
        points = starts.find(density, NUM_CANDIDATES, guesses).shared().points
        xp = namespace(points)
        ends = search.climb(curvature, points[:NUM_CLIMBERS])
        proposal = _uncorrected(curvature, ends)
        others, several = search.other_field_modes(
            curvature, proposal.modes[0], points[-NUM_FIELD_STARTS:]
        )
        proposal = proposal._replace(misses_a_mode=proposal.misses_a_mode | several)
        seen = xp.concatenate([ends.points, others, points[NUM_CLIMBERS:]])
        if xp is np:
            proposal = _with_table(streams.fork(stream, "table"), proposal)
        return Fitted(_corrected(streams.fork(stream, "pilot"), proposal), seen)


def _names(target: Target, field: str | Sequence[str] | None) -> list[str] | None:
    if field is None:
        return None
    names = [field] if isinstance(field, str) else list(field)
    known = [site.name for site in target.layout.sites]
    if not names or not all(name in known for name in names):
        raise ValueError(f"field must name one or more of the latent sites {known}, not {field!r}.")
    return names


def nested_laplace(
    key: jax.Array,
    target: Target,
    *,
    field: str | Sequence[str] | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Proposal:
    """A proposal for a model of a few hyperparameters θ and a large, nearly Gaussian field x.

    θ is drawn from a heavy-tailed fit to its Laplace marginal, and x from the Gaussian at its mode
    given θ, with a sparse Cholesky factor. These are the approximations of INLA (Rue, Martino and
    Chopin, 2009). Here they only propose, and the weights make the result exact. A poor choice of
    field therefore gives poor weights, which the samplers report.

    Args:
        key: A PRNG key.
        target: What to fit. Its latent sites must be continuous.
        field: The names of the sites that form the field. By default, the largest site and all that
            only add to it. For `from_log_density`, the keys of the start.
        batch_size: Densities evaluated at once. By default it follows from the model's size.
        mesh: Devices to share the work.
        progress: Whether to show progress bars. By default, for slow steps in a terminal or
            notebook.

    Raises:
        ValueError: If there is no field, more than 16 other coordinates are left, the factor would
            not be sparse, or the indices of the groups are traced.
        SamplingError: If no point of positive density is found.

    Examples:
        >>> def groups(y):
        ...     tau = numpyro.sample("tau", dist.HalfNormal())
        ...     with numpyro.plate("group", len(y)):
        ...         effect = numpyro.sample("effect", dist.Normal(0, tau))
        ...         numpyro.sample("y", dist.Normal(effect, 1), obs=y)
        >>> hierarchy = jaxmc.from_numpyro(groups, jnp.linspace(-3, 3, 50))
        >>> proposal = jaxmc.proposals.nested_laplace(key, hierarchy)
        >>> bool(jaxmc.sir(key, hierarchy, 4_000, proposal=proposal).reliable)
        True
    """
    stream = streams.fork(streams.from_key(key), "proposal")
    target = prepared(target, batch_size, mesh)
    try:
        curvature = curvatures.of(target, Field.of(target.program, _names(target, field)))
    except Unsuitable as reason:
        raise ValueError(
            f"nested_laplace cannot serve this target: {reason}. Name the sites of the field with "
            "field=, or use jaxmc.sample, which then runs chains."
        ) from None
    with bars.shown(progress):
        proposal = fit(stream, curvature).proposal
    if not is_traced(proposal) and not np.isfinite(target.densities(proposal.modes[:1])).all():
        raise SamplingError(target.why_no_density())
    return proposal
