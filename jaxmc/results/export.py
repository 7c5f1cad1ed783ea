"""ArviZ output. The groups are built with xarray, because `from_dict` differs between ArviZ's
generations.
"""

import importlib.metadata
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.diagnostics.estimates import Weighting
from jaxmc.model import likelihood, observations
from jaxmc.model.likelihood import Likelihood
from jaxmc.model.numpyro.computations import Observation
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target
from jaxmc.results import hierarchy
from jaxmc.results.naming import SAMPLE_DIMS, Namer
from jaxmc.runtime import arguments, streams
from jaxmc.runtime.errors import warn
from jaxmc.runtime.pytrees import Array, length
from jaxmc.runtime.streams import Stream

FORMAT_VERSION = 2
MOST_PRIOR_DRAWS = 4_000  # enough for a plot; more only enlarge the file
RESAMPLED_NOTE = (
    "Draws that share an ancestor are adjacent, so that ArviZ's autocorrelation ESS sees most of "
    "their dependence. The ess attribute accounts for all of it."
)


class Contents(NamedTuple):
    """What a result holds."""

    values: Values  # equally weighted
    weighting: Weighting
    statistics: dict[str, Any] | None
    attributes: dict[str, Any]
    # Those of a weighted result, before it was resampled.
    particles: Values | None = None
    weights: dict[str, Any] | None = None


def chain_order(size: int, weighting: Weighting) -> np.ndarray:
    """Indices of the draws, by chain and draw.

    Unchained draws are cut into equal parts so that R-hat exists.
    """
    order: Any = np.arange(size)
    if weighting.num_chains:
        count = weighting.num_chains
        parts = math.gcd(size, count)
        if parts < min(count, 4):
            return order[: size - size % count].reshape(-1, count).T
        # Chains of unequal length are joined end to end into fewer, so that no draw is lost.
        return np.lexsort((order % count, order % parts)).reshape(parts, -1)
    order = weighting.in_sequence(size)
    parts = next((parts for parts in (4, 5, 3, 2, 7) if size % parts == 0 and size >= 4 * parts), 1)
    if parts == 1 and size >= 100:
        parts = 4
        order = order[: size - size % 4]
    return order.reshape(parts, -1)


def as_data(observation: Observation) -> np.ndarray:
    """With NaN for what a mask leaves out, which may be a mere placeholder."""
    value, left_out = np.asarray(observation.value), np.asarray(observation.left_out)
    return np.atleast_1d(np.where(left_out, np.nan, value) if left_out.any() else value)


def _replicated(target: Target, stream: Stream, row: tuple[Array, Values]) -> Values:
    return target.program.draw_observed(streams.fork(stream, row[0]), row[1], target.data)


def _simulated(target: Target, stream: Stream, index: Array) -> Values:
    return target.program.draw_everything(streams.fork(stream, index), target.data)


def _totals(_: Target, likelihood: Likelihood, latents: Values) -> Array:
    return likelihood(latents)


def _log_likelihood(target: Target, sites: Any, unknowns: Values) -> tuple[Values, Values]:
    """The terms by variable, and which of them count."""
    info = target.program.info
    if not isinstance(sites, str | Sequence):
        names = dict.fromkeys((*info.observed, *info.factors))
        counted = target.program.counted(target.data)
        terms = target.map(observations.terms_of, unknowns, names)
        return terms, {name: np.asarray(counted[name]) for name in names}
    chosen = likelihood.of(target, sites, "log_likelihood")
    name, shape = chosen.sites[0], chosen.shapes[0]
    if chosen.size != math.prod(shape):
        name, shape = "_and_".join(chosen.sites), (chosen.size,)
    terms = target.map(_totals, unknowns, chosen).reshape(-1, *shape)
    return {name: terms}, {name: np.asarray(chosen.is_counted).reshape(shape)}


class Groups(NamedTuple):
    """Which of the optional groups are wanted."""

    log_likelihood: bool | str | Sequence[str]
    log_prior: bool
    prior: bool
    posterior_predictive: bool
    predictions: Values | None


def _require_available(target: Target, values: Values, wanted: Groups, observed: Values) -> None:
    if any(wanted[:4]):
        target.require_model()
    has_factors = target.structure is None and target.program.info.factors
    for option in ("log_likelihood", "posterior_predictive"):
        if not getattr(wanted, option):
            continue
        observations.unknowns(target, values, option)
        if not (observed or (has_factors and option == "log_likelihood")):
            raise ValueError(f"{option} needs a NumPyro model with observed sites.")
        numbers = length(values) * sum(value.size for value in observed.values())
        arguments.fits_in_memory(option, 8 * numbers)
    if wanted.log_prior and target.structure is not None:
        raise ValueError("log_prior needs a NumPyro model. A bare log density has no prior.")
    improper = [site.name for site in target.layout.sites if site.improper]
    if wanted.prior and improper:
        raise ValueError(
            f"prior=True needs proper priors to draw from, and site {improper[0]!r} has none."
        )


def _only(group: Any, chosen: dict[str, np.ndarray], first_axis: int) -> Any:
    """With only the `chosen` observations of these variables, which then lie along one axis."""
    for name, kept in chosen.items():
        variable = group[name]
        axes = variable.dims[first_axis : first_axis + kept.ndim]
        group = group.drop_vars(name)
        used = {dim for other in group.data_vars.values() for dim in other.dims}
        group = group.drop_vars([axis for axis in axes if axis not in used])
        if len(axes) == 1:
            dim = f"{name}_{axes[0]}" if axes[0] in used else axes[0]
            labels = variable[axes[0]].values[kept]
        else:
            dim = f"{name}_entry"
            labels = np.flatnonzero(kept)
        if kept.any():
            dims = *variable.dims[:first_axis], dim, *variable.dims[first_axis + kept.ndim :]
            group = group.assign(
                {name: (dims, variable.values[(slice(None),) * first_axis + (kept,)])}
            )
            group = group.assign_coords({dim: labels})
    return group


def _without_masked(groups: dict[str, Any], counted: Values) -> dict[str, Any]:
    """A term that is zero in every draw has no Pareto tail, and is no observation.

    `az.loo_pit` needs the same rows in three groups. The others' draws get a group of their own.
    """
    names = groups["log_likelihood"].data_vars
    kept = {k: each for k, each in zip(names, counted.values(), strict=True) if not each.all()}
    changed = {"log_likelihood": _only(groups["log_likelihood"], kept, len(SAMPLE_DIMS))}
    drawn = groups.get("posterior_predictive", ())
    if kept := {name: each for name, each in kept.items() if name in drawn}:
        left_out = {name: ~each for name, each in kept.items()}
        changed["masked_predictive"] = _only(drawn[list(kept)], left_out, len(SAMPLE_DIMS))
        changed["posterior_predictive"] = _only(drawn, kept, len(SAMPLE_DIMS))
        changed["observed_data"] = _only(groups["observed_data"], kept, 0)
    return groups | changed


def _constants(target: Target, seen: dict[str, Observation]) -> Values:
    """The model's arguments, apart from those that it observes."""
    observed = [np.atleast_1d(each.value) for each in seen.values()]

    def is_observed(array: np.ndarray) -> bool:
        alike = (each for each in observed if each.shape == np.atleast_1d(array).shape)
        return any(np.array_equal(np.atleast_1d(array).astype(a.dtype), a, True) for a in alike)

    with np.errstate(invalid="ignore"):
        return {name: each for name, each in target.constants.items() if not is_observed(each)}


def _require_predictions(predictions: Any, size: int) -> None:
    leaves = jax.tree.leaves(predictions)
    if not isinstance(predictions, dict) or any(np.shape(a)[:1] != (size,) for a in leaves):
        raise ValueError(
            f"predictions must be a dict of arrays with {size:,} draws each, as this result's "
            "predict returns it."
        )


def to_arviz(stream: Stream, target: Target, draws: Contents, namer: Namer, wanted: Groups) -> Any:
    size = length(draws.values)
    info = target.program.info
    has_model = target.has_model
    seen = observations.of(target) if has_model else {}
    observed = {name: as_data(each) for name, each in seen.items()}
    _require_available(target, draws.values, wanted, observed)
    if not has_model:
        warn("to_arviz: this result has lost its model, so its data are left out.", UserWarning)

    groups = {}
    if draws.particles is not None and draws.weights is not None:
        groups["weighted_draws"] = namer.dataset(draws.particles, ("particle",))
        groups["weighted_stats"] = namer.dataset(draws.weights, ("particle",))
    attrs = library() | draws.attributes | {"jaxmc_format": FORMAT_VERSION}
    if draws.weighting.lineage is not None:
        attrs["note"] = RESAMPLED_NOTE
    order = chain_order(size, draws.weighting)
    attrs |= {"num_draws": order.size, "has_chains": int(draws.weighting.num_chains > 0)}
    values = jax.tree.map(lambda leaf: np.asarray(leaf)[order.ravel()], draws.values)
    latents = unknowns = target.layout.latents_in(values)
    if wanted.log_likelihood or wanted.log_prior or wanted.posterior_predictive:
        unknowns = observations.unknowns(target, values, "This group")
    kept = [*info.outputs, *(name for name in info.recovered if name in values)]

    def group(
        rows: Values, names: Any, shape: tuple[int, ...] = order.shape, partial: bool = False
    ) -> Any:
        chained = {
            name: jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), rows[name])
            for name in names
        }
        return namer.dataset(chained, SAMPLE_DIMS, partial)

    stats = {
        name: np.asarray(each)[order.ravel()] for name, each in (draws.statistics or {}).items()
    }
    if "lp" not in stats and has_model:
        stats["lp"] = target.map(Target.density_of, latents)
    if draws.weighting.lineage is not None:
        stats["ancestor"] = np.asarray(draws.weighting.lineage)[order.ravel()]
    groups["posterior"] = group(values, kept).assign_attrs(attrs)
    groups["sample_stats"] = group(stats, stats).assign_attrs(attrs)
    if observed:
        groups["observed_data"] = namer.dataset(observed, ())
    if wanted.log_likelihood:
        terms, counted = _log_likelihood(target, wanted.log_likelihood, unknowns)
        groups["log_likelihood"] = group(terms, counted, partial=True)
    if wanted.log_prior:
        terms = target.map(observations.terms_of, unknowns, dict.fromkeys(unknowns))
        effects = hierarchy.effects(target)
        groups["log_prior"] = group(terms, [k for k in terms if k not in effects], partial=True)
        if effects:
            groups["log_prior_effects"] = group(terms, effects, partial=True)
    if wanted.posterior_predictive:
        own = streams.fork(stream, "posterior predictive")
        predicted = target.map(_replicated, (np.arange(order.size), unknowns), own)
        groups["posterior_predictive"] = group(predicted, observed)
    if wanted.prior:
        count = min(size, MOST_PRIOR_DRAWS)
        own = streams.fork(stream, "prior predictive")
        predicted = target.map(_simulated, np.arange(count), own)
        groups["prior"] = group(predicted, kept, (1, count))
        if observed:
            groups["prior_predictive"] = group(predicted, observed, (1, count))
    if wanted.log_likelihood:
        groups = _without_masked(groups, counted)
    if has_model and (constants := _constants(target, seen)):
        groups["constant_data"] = namer.dataset(constants, ())
    if wanted.predictions is not None:
        _require_predictions(wanted.predictions, size)
        chained = jax.tree.map(lambda leaf: np.asarray(leaf)[order], wanted.predictions)
        groups["predictions"] = namer.unlabelled().dataset(chained, SAMPLE_DIMS, partial=True)
    namer.warn_of_unused_coords()
    return container(groups, attrs)


def library() -> dict[str, str]:
    version = importlib.metadata.version("jaxmc")
    return {"inference_library": "jaxmc", "inference_library_version": version}


def groups_of(data: Any) -> dict[str, Any]:
    """The inverse of `container`."""
    if callable(data.groups):
        return {name: data[name] for name in data.groups()}
    return {name: node.to_dataset() for name, node in data.children.items()}


def container(groups: dict[str, Any], attrs: dict[str, Any]) -> Any:
    if importlib.metadata.version("arviz").startswith("0."):
        import arviz

        return arviz.InferenceData(attrs=attrs, **groups)
    import xarray

    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=attrs)} | groups)
