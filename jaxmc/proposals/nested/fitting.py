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
from jaxmc.proposals.nested import conditional, interpolation, marginal, pilot
from jaxmc.proposals.nested.conditional import Task
from jaxmc.proposals.nested.proposal import NestedLaplace
from jaxmc.runtime import progress as bars
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import namespace, put
from jaxmc.runtime.batching import member_by_member
from jaxmc.runtime.control import driver
from jaxmc.runtime.errors import SamplingError, Unsuitable
from jaxmc.runtime.pytrees import Array, filled, is_traced, take
from jaxmc.runtime.streams import Stream

NUM_CANDIDATES = 34  # as for the chains of `sample`, whose compiled program they share
NUM_KNOWN = 4  # of the eight starts that are climbed from
NUM_FIELD_STARTS = 15


class Fitted(NamedTuple):
    proposal: NestedLaplace
    seen: Array  # where the searches ended and some more starts, for chains to go on from


def _plain(curvature: Curvature, starts: Array) -> Fitted:
    """With no table and no correction."""
    xp = namespace(starts)
    field = curvature.field
    found = marginal.search(curvature, starts)
    top, outposts = found.points[0], found.points[1:]
    size = field.num_hyperparameters
    hyper = found.frame.loc + interpolation.nodes(size) @ found.frame.scale_tril.T
    by_nodes = put(xp.tile(top, (len(hyper), 1)), (..., np.flatnonzero(~field.is_field)), hyper)
    # With no hyperparameters to climb, the whole search for other modes is the field's.
    count = 0 if curvature.is_gaussian else NUM_FIELD_STARTS if size else 2 * NUM_FIELD_STARTS + 1
    scattered = xp.where(field.is_field, starts[len(starts) - count :], top)
    tolerance = conditional.tolerance(curvature)
    task = Task.of(xp.concatenate([by_nodes[::-1], scattered]), tolerance, conditional.MOST_STEPS)
    solved = conditional.modes(curvature, task)
    nodes, others = solved.points[: len(hyper)][::-1], take(solved, slice(len(hyper) - 1, None))
    doubts = found.doubts
    if count:
        several = marginal.other_field_modes(curvature, others)
        doubts = doubts._replace(misses_a_mode=doubts.misses_a_mode | several)
    proposal = NestedLaplace(
        marginal=found.mixture,
        frame=found.frame,
        nodes=xp.where(xp.isfinite(nodes), nodes, top),
        outposts=outposts,
        reach=filled(),
        margins=filled((2, size), np.inf),
        correction=pilot.no_correction(curvature),
        efficiency=filled(),
        field_efficiency=filled(),
        doubts=doubts,
        names=field.names,
        curvature=curvature,
        table=None,
    )
    return Fitted(proposal, xp.concatenate([found.ends, others.points[1:], starts]))


@driver()
def _fit(stream: Stream, curvature: Curvature, known: Array | None) -> tuple[Any, ...]:
    density = curvature.density
    own = streams.fork(stream, "starts")

    def guesses(attempt: Any) -> Array:
        found = starts.candidates(own, attempt, attempt // 2, density, NUM_CANDIDATES)
        return starts.with_known(found, None if known is None else known[:NUM_KNOWN], attempt)

    with np.errstate(all="ignore"):
        plain, seen = _plain(
            curvature, starts.find(density, NUM_CANDIDATES, guesses).shared().points
        )
        tabled = pilot.with_table(streams.fork(stream, "table"), plain)
        proposal = pilot.refined(streams.fork(stream, "pilot"), tabled)
        return proposal._light(), proposal.table, seen


def fit(stream: Stream, curvature: Curvature, known: Array | None = None) -> Fitted:
    """`known` points are among the starts."""
    state, table, seen = member_by_member(_fit, stream, curvature, known)
    return Fitted(state.with_factors(curvature, table), seen)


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
        ValueError: If there is no field, too many other coordinates are left, the factor would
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
    if not is_traced(proposal) and not np.isfinite(target.densities(proposal.nodes[:1])).all():
        raise SamplingError(target.why_no_density())
    return proposal
