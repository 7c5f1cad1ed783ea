"""From a target to its nested Laplace proposal."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmc.marginal import curvature as curvatures
from jaxmc.marginal.curvature import Curvature
from jaxmc.marginal.field import Field
from jaxmc.model.target import Target, prepared
from jaxmc.optimize import starts
from jaxmc.proposals.base import Proposal
from jaxmc.proposals.nested import interpolation, pilot, search
from jaxmc.proposals.nested.marginal import KNOTS, Marginal, axes_of
from jaxmc.proposals.nested.proposal import NestedLaplace
from jaxmc.proposals.nested.skew import Trend
from jaxmc.runtime import progress as bars
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.control import driver
from jaxmc.runtime.errors import SamplingError, Unsuitable
from jaxmc.runtime.pytrees import Array, is_traced
from jaxmc.runtime.streams import Stream

NUM_CANDIDATES = 34  # as for the chains of `sample`, whose compiled program they share
NUM_OPTIMISER_STARTS = 8
NUM_FIELD_STARTS = 15
COVERED = 1.5  # the most by which the log weight at another mode may exceed that at the best
# In nats. Laplace's estimate of a mode's mass is taken to be within 7 of the truth, and a share of
# 10⁻⁴ to be negligible.
NEGLIGIBLE = 16.0
FALLEN = 8.0  # nats, by the end of a profile


class Fitted(NamedTuple):
    proposal: NestedLaplace
    seen: Array  # where the searches ended and some more starts, for chains to go on from


def _plain(curvature: Curvature, ends: search.OptimiserStarts) -> NestedLaplace:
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
        Trend.none(field.layout.size, field.num_hyperparameters, mode.dtype),
        spread=None,
        efficiency=xp.zeros((), mode.dtype),
        misses_a_mode=rivals.any(),
        falls_off=xp.all(rises[:, np.array([0, -1])] < -FALLEN),
    )


@driver()
def fit(stream: Stream, curvature: Curvature, known: Array | None = None) -> Fitted:
    """`known` points are among the starts."""
    density = curvature.density
    own = streams.fork(stream, "starts")

    def guesses(attempt: Any) -> Array:
        found = starts.candidates(own, attempt, attempt // 2, density, NUM_CANDIDATES)
        return starts.with_known(found, known, attempt)

    with np.errstate(all="ignore"):
        points = starts.find(density, NUM_CANDIDATES, guesses).shared().points
        xp = namespace(points)
        ends = search.climb(curvature, points[:NUM_OPTIMISER_STARTS])
        proposal = _plain(curvature, ends)
        # With no hyperparameters to climb, the whole search for other modes is the field's.
        count = (
            NUM_FIELD_STARTS if curvature.field.num_hyperparameters else 2 * NUM_FIELD_STARTS + 1
        )
        others, several = search.other_field_modes(curvature, proposal.modes[0], points[-count:])
        proposal = proposal._replace(misses_a_mode=proposal.misses_a_mode | several)
        seen = xp.concatenate([ends.points, others, points[NUM_OPTIMISER_STARTS:]])
        if xp is np:
            proposal = pilot.with_table(streams.fork(stream, "table"), proposal)
        return Fitted(pilot.refined(streams.fork(stream, "pilot"), proposal), seen)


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
