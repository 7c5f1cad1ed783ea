"""ArviZ output. The groups are built with xarray, because `from_dict` differs between ArviZ's
generations.
"""

import importlib.metadata
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.checks.estimates import Weighting
from jaxmc.frontend.sites import Values
from jaxmc.model import observations
from jaxmc.model.target import Target
from jaxmc.results.naming import SAMPLE_DIMS, Namer
from jaxmc.runtime import arguments, streams
from jaxmc.runtime.pytrees import Array, length
from jaxmc.runtime.streams import Stream

FORMAT_VERSION = 1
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


def _predict(target: Target, stream: Stream, row: tuple[Array, Values]) -> Values:
    index, latents = row
    draw = target.program.draw_observed if latents else target.program.draw_everything
    return draw(streams.fork(stream, index), latents, target.data)


class Groups(NamedTuple):
    """Which of the optional groups are wanted."""

    log_likelihood: bool
    log_prior: bool
    prior: bool
    posterior_predictive: bool
    predictions: Values | None


def _require_available(target: Target, values: Values, wanted: Groups, observed: Values) -> None:
    for option in ("log_likelihood", "posterior_predictive"):
        if not getattr(wanted, option):
            continue
        observations.unknowns(target, values, option)
        if not observed:
            raise ValueError(
                f"{option} needs a NumPyro model with observed sites. Factors do not count."
            )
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


def _without_masked(groups: dict[str, Any], counted: list[np.ndarray]) -> dict[str, Any]:
    """A term that is zero in every draw has no Pareto tail, and is no observation.

    `az.loo_pit` needs the same rows in three groups. The others' draws get a group of their own.
    """
    names = list(groups["log_likelihood"].data_vars)
    kept = {name: each for name, each in zip(names, counted, strict=True) if not each.all()}
    changed = {"log_likelihood": _only(groups["log_likelihood"], kept, len(SAMPLE_DIMS))}
    if kept and (drawn := groups.get("posterior_predictive")) is not None:
        left_out = {name: ~each for name, each in kept.items()}
        changed["masked_predictive"] = _only(drawn[list(kept)], left_out, len(SAMPLE_DIMS))
        changed["posterior_predictive"] = _only(drawn, kept, len(SAMPLE_DIMS))
        changed["observed_data"] = _only(groups["observed_data"], kept, 0)
    return groups | changed


def _constants(target: Target, observed: Values) -> Values:
    """The model's arguments, apart from those that it observes."""

    def is_observed(array: np.ndarray) -> bool:
        alike = (each for each in observed.values() if each.shape == np.atleast_1d(array).shape)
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
    seen = observations.of(target)
    observed = {name: np.atleast_1d(each.value) for name, each in seen.items()}
    _require_available(target, draws.values, wanted, observed)

    groups = {}
    if draws.particles is not None and draws.weights is not None:
        groups["weighted_draws"] = namer.dataset(draws.particles, ("particle",))
        groups["weighted_stats"] = namer.dataset(draws.weights, ("particle",))
    library = {
        "inference_library": "jaxmc",
        "inference_library_version": importlib.metadata.version("jaxmc"),
    }
    attrs = library | draws.attributes | {"jaxmc_format": FORMAT_VERSION}
    if draws.weighting.lineage is not None:
        attrs["note"] = RESAMPLED_NOTE
    order = chain_order(size, draws.weighting)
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
    if "lp" not in stats:
        stats["lp"] = target.map(Target.density_of, latents)
    if draws.weighting.lineage is not None:
        stats["ancestor"] = np.asarray(draws.weighting.lineage)[order.ravel()]
    groups["posterior"] = group(values, kept).assign_attrs(attrs)
    groups["sample_stats"] = group(stats, stats).assign_attrs(attrs)
    if observed:
        groups["observed_data"] = namer.dataset(observed, ())
    if wanted.log_likelihood:
        terms = target.map(observations.log_likelihood, unknowns)
        groups["log_likelihood"] = group(terms, observed, partial=True)
    if wanted.log_prior:
        terms = target.map(observations.log_prior, unknowns)
        groups["log_prior"] = group(terms, terms, partial=True)
    if wanted.posterior_predictive:
        predicted = target.map(
            _predict,
            (np.arange(order.size), unknowns),
            streams.fork(stream, "posterior predictive"),
        )
        groups["posterior_predictive"] = group(predicted, observed)
    if wanted.prior:
        count = min(size, MOST_PRIOR_DRAWS)
        predicted = target.map(
            _predict, (np.arange(count), {}), streams.fork(stream, "prior predictive")
        )
        groups["prior"] = group(predicted, kept, (1, count))
        if observed:
            groups["prior_predictive"] = group(predicted, observed, (1, count))
    if wanted.log_likelihood:
        groups = _without_masked(groups, [np.asarray(each.counted) for each in seen.values()])
    if constants := _constants(target, observed):
        groups["constant_data"] = namer.dataset(constants, ())
    if wanted.predictions is not None:
        _require_predictions(wanted.predictions, size)
        chained = jax.tree.map(lambda leaf: np.asarray(leaf)[order], wanted.predictions)
        groups["predictions"] = namer.unlabelled().dataset(chained, SAMPLE_DIMS, partial=True)
    namer.warn_of_unused_coords()
    return _container(groups, attrs)


def _container(groups: dict[str, Any], attrs: dict[str, Any]) -> Any:
    if importlib.metadata.version("arviz").startswith("0."):
        import arviz

        return arviz.InferenceData(attrs=attrs, **groups)
    import xarray

    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=attrs)} | groups)
