"""ArviZ output. The groups are built with xarray, because `from_dict` differs between ArviZ's generations."""

import importlib.metadata
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmc.results.draws import Draws, Result, WeightedDraws, _resample
from jaxmc.results.verdicts import reported
from jaxmc.runtime import arguments, streams
from jaxmc.runtime.pytrees import length
from jaxmc.runtime.streams import Stream
from jaxmc.targets.program import Values
from jaxmc.targets.target import Target

FORMAT_VERSION = 1
SAMPLE_DIMS = ("chain", "draw")
MOST_PRIOR_DRAWS = 4_000
RESAMPLED_NOTE = (
    "Draws that share an ancestor are adjacent, so that ArviZ's autocorrelation ESS sees most of their dependence. "
    "The ess attribute accounts for all of it."
)


class _Namer:
    """Gives arrays their dimensions and names that netCDF can store."""

    def __init__(self, target: Target, coords: dict[str, Any] | None, dims: dict[str, Sequence[str]] | None) -> None:
        anatomy = target.program.anatomy
        self.plates, self.dims = anatomy.plates, dims or {}
        self.sites = {_clean(name) for name in (*anatomy.outputs, *anatomy.observed)}
        if unknown := sorted(self.dims.keys() - anatomy.outputs.keys() - set(anatomy.observed)):
            raise ValueError(f"dims names {unknown[0]!r}, which is not a site of the model.")
        self.coords = {self._dim(name): np.asarray(labels) for name, labels in (coords or {}).items()}

    def _dim(self, name: str) -> str:
        # A variable with the name of a dimension would be taken for its labels.
        return _clean(name) + "_dim" * (_clean(name) in self.sites or name in SAMPLE_DIMS)

    def _axes(self, site: str, name: str, ndim: int, partial: bool) -> list[str]:
        given = self.dims.get(site, self.plates.get(site, ()))
        if site in self.dims and (isinstance(given, str) or (len(given) > ndim and not partial)):
            raise ValueError(f"dims[{site!r}] must be a list of at most {ndim} names, not {given!r}.")
        if site not in self.dims and len(given) > ndim and not partial:
            given = ()
        names = [*given[:ndim], *[None] * (ndim - len(given))]
        return [f"{name}_dim_{axis}" if dim is None else self._dim(dim) for axis, dim in enumerate(names)]

    def dataset(self, values: Values, leading: tuple[str, ...], partial: bool = False) -> Any:
        """`partial` arrays lack their site's event axes."""
        import xarray

        variables: dict[str, Any] = {}
        sizes: dict[str, int] = {}
        for site, value in values.items():
            for path, leaf in jax.tree.leaves_with_path(value):
                name = _clean(site + "." * bool(path) + jax.tree_util.keystr(path, simple=True, separator="."))
                while name in variables or name in SAMPLE_DIMS:
                    name += "_"
                axes = [*leading, *self._axes(site, name, np.ndim(leaf) - len(leading), partial)]
                for axis, size in enumerate(np.shape(leaf)):
                    if sizes.setdefault(axes[axis], size) != size:  # two plates of one name, or a broadcast axis
                        axes[axis] = f"{name}_dim_{axis - len(leading)}"
                        sizes[axes[axis]] = size
                variables[name] = (axes, np.asarray(leaf))
        for dim, size in sizes.items():
            if dim in self.coords and len(self.coords[dim]) != size:
                raise ValueError(f"coords[{dim!r}] has {len(self.coords[dim])} labels, but the dimension has {size}.")
        return xarray.Dataset(variables, {dim: self.coords.get(dim, np.arange(size)) for dim, size in sizes.items()})


def _clean(name: str) -> str:
    return name.replace("/", ".")


def _chain_order(draws: Draws) -> np.ndarray:
    """Indices of the draws, by chain and draw. Unchained draws are cut into equal parts so that R-hat exists."""
    size, design = length(draws.samples), draws._design
    order = np.arange(size)
    if design.num_chains:
        return order.reshape(-1, design.num_chains).T
    if design.lineage is not None:
        # Large families tend to have small labels, so the families are shuffled.
        order = np.argsort(np.random.default_rng(0).permutation(size)[np.asarray(design.lineage)], kind="stable")
    parts = next((parts for parts in (4, 5, 3, 2, 7) if size % parts == 0 and size >= 4 * parts), 1)
    if parts == 1 and size >= 100:
        parts, order = 4, order[: size - size % 4]
    return order.reshape(parts, -1)


def _attributes(result: Result) -> dict[str, Any]:
    """Only strings and numbers, which every netCDF back end can store."""
    figures = reported(result.diagnostics) | {"ess": result.ess, "reliable": result.reliable}
    if result.log_evidence is not None:
        figures["log_evidence"], figures["log_evidence_standard_error"] = result.log_evidence
    numbers = {name: np.asarray(value).item() + 0 for name, value in figures.items()}
    texts = {
        "inference_library": "jaxmc",
        "inference_library_version": importlib.metadata.version("jaxmc"),
        "method": result.method,
        "problems": "\n".join(result.problems),
        "attempts": "\n".join(result.attempts),
    }
    return texts | numbers | {"jaxmc_format": FORMAT_VERSION}


def pointwise(target: Target, latents: Values) -> Values:
    terms = target.program.pointwise(latents, target.data)
    return {name: terms[name] for name in target.program.anatomy.observed}


def observations(target: Target) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each observed site, its data and which of its terms are not masked out."""
    if not target.program.anatomy.observed:
        return {}
    found = target.program.observations(np.zeros(target.layout.size, target.program.dtype), target.data)
    return {name: (np.asarray(value), np.asarray(counted)) for name, (value, _, _, counted) in found.items()}


def require_pointwise(target: Target, what: str) -> None:
    if summed := target.program.anatomy.enumerated:
        raise ValueError(
            f"{what} is not available, because site {summed[0]!r} is summed out. Remove its enumerate mark."
        )


def _predict(target: Target, stream: Stream, row: tuple[jax.Array, Values]) -> Values:
    index, latents = row
    draw = target.program.draw_observed if latents else target.program.draw_everything
    return draw(streams.fork(stream, index), latents, target.data)


def to_arviz(
    result: Result,
    coords: dict[str, Any] | None,
    dims: dict[str, Sequence[str]] | None,
    log_likelihood: bool,
    prior: bool,
    posterior_predictive: bool,
    key: jax.Array | None,
) -> Any:
    target, size = result.target, result._size()
    anatomy, namer, observed = target.program.anatomy, _Namer(target, coords, dims), observations(target)
    stream = streams.fixed() if key is None else streams.from_key(key)
    for option, wanted in (("log_likelihood", log_likelihood), ("posterior_predictive", posterior_predictive)):
        if wanted:
            require_pointwise(target, option)
            if not observed:
                raise ValueError(f"{option} needs a NumPyro model with observed sites. Factors do not count.")
            arguments.fits_in_memory(option, size * sum(8 * value.size for value, _ in observed.values()))
    if prior and (improper := [site.name for site in target.layout.sites if site.improper]):
        raise ValueError(f"prior=True needs proper priors to draw from, and site {improper[0]!r} has none.")

    draws, groups = result, {}
    if isinstance(result, WeightedDraws):
        result = result._for_whole_target()
        weights = {"log_weight": result.log_weights, "log_ratio": result.log_ratios}
        groups["weighted_draws"] = namer.dataset(result._values, ("particle",))
        groups["weighted_stats"] = namer.dataset(weights, ("particle",))
        draws = _resample(streams.fork(stream, 0), result, size, "systematic")
    assert isinstance(draws, Draws)
    attrs = _attributes(result._replace(ess=draws.ess))
    if draws._design.lineage is not None:
        attrs["note"] = RESAMPLED_NOTE

    order = _chain_order(draws)
    values = jax.tree.map(lambda leaf: np.asarray(leaf)[order.ravel()], draws._values)
    latents = {site.name: values[site.name] for site in target.layout.sites}

    def group(rows: Values, names: Any, shape: tuple[int, ...] = order.shape, partial: bool = False) -> Any:
        chained = {name: jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), rows[name]) for name in names}
        return namer.dataset(chained, SAMPLE_DIMS, partial)

    stats = {"lp": target.map(Target.density_of, latents)}
    if draws._design.lineage is not None:
        stats["ancestor"] = np.asarray(draws._design.lineage)[order.ravel()]
    groups["posterior"] = group(values, anatomy.outputs).assign_attrs(attrs)
    groups["sample_stats"] = group(stats, stats).assign_attrs(attrs)
    if observed:
        groups["observed_data"] = namer.dataset(
            {name: np.atleast_1d(value) for name, (value, _) in observed.items()}, ()
        )
    if log_likelihood:
        groups["log_likelihood"] = group(target.map(pointwise, latents), observed, partial=True)
    if posterior_predictive:
        predicted = target.map(_predict, (np.arange(order.size), latents), streams.fork(stream, 1))
        groups["posterior_predictive"] = group(predicted, observed)
    if prior:
        count = min(size, MOST_PRIOR_DRAWS)
        predicted = target.map(_predict, (np.arange(count), {}), streams.fork(stream, 2))
        groups["prior"] = group(predicted, anatomy.outputs, (1, count))
        if observed:
            groups["prior_predictive"] = group(predicted, observed, (1, count))
    return _container(groups, attrs)


def _container(groups: dict[str, Any], attrs: dict[str, Any]) -> Any:
    if importlib.metadata.version("arviz").startswith("0."):
        import arviz

        return arviz.InferenceData(attrs=attrs, **groups)
    import xarray

    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=attrs)} | groups)
