"""Labelled xarray datasets, with dimensions taken from plates and names that netCDF can store."""

import copy
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target
from jaxmc.runtime.errors import warn

SAMPLE_DIMS = ("chain", "draw")


class Namer:
    def __init__(
        self, target: Target, coords: dict[str, Any] | None, dims: dict[str, Sequence[str]] | None
    ) -> None:
        info = target.program.info
        self.plates = info.plates
        self.dims = dims or {}
        named = {*info.outputs, *info.recovered, *info.observed, *info.factors}
        self.sites = {_clean(name) for name in named}
        others = self.dims.keys() - named
        if others and (unknown := sorted(others - target.constants.keys())):
            raise ValueError(f"dims names {unknown[0]!r}, which is not a site of the model.")
        self.coords = {self._dim(name): _storable(each) for name, each in (coords or {}).items()}
        self.used: set[str] = set()

    def unlabelled(self) -> "Namer":
        """For values at other arguments, to which the fit's labels do not belong."""
        twin = copy.copy(self)
        twin.coords, twin.used = {}, set()
        return twin

    def warn_of_unused_coords(self) -> None:
        for name in sorted(self.coords.keys() - self.used):
            warn(
                f"coords[{name!r}] matches none of the dimensions {sorted(self.used)}, and is left "
                "out. Give a plate that name, or use it in dims.",
                UserWarning,
            )

    def _dim(self, name: str) -> str:
        # A variable with the name of a dimension would be taken for its labels.
        return _clean(name) + "_dim" * (_clean(name) in self.sites or name in SAMPLE_DIMS)

    def _axes(self, site: str, name: str, ndim: int, partial: bool) -> list[str]:
        given = self.dims.get(site, self.plates.get(site, ()))
        if site in self.dims and (isinstance(given, str) or (len(given) > ndim and not partial)):
            raise ValueError(
                f"dims[{site!r}] must be a list of at most {ndim} names, not {given!r}."
            )
        if site not in self.dims and len(given) > ndim and not partial:
            given = ()
        names = [*given[:ndim], *[None] * (ndim - len(given))]
        return [
            f"{name}_dim_{axis}" if dim is None else self._dim(dim)
            for axis, dim in enumerate(names)
        ]

    def dataset(self, values: Values, leading: tuple[str, ...], partial: bool = False) -> Any:
        """`partial` arrays lack their site's event axes."""
        import xarray

        variables: dict[str, Any] = {}
        sizes: dict[str, int] = {}
        for site, value in values.items():
            for path, leaf in jax.tree.leaves_with_path(value):
                name = _clean(
                    site + "." * bool(path) + jax.tree_util.keystr(path, simple=True, separator=".")
                )
                while name in variables or name in (*SAMPLE_DIMS, *sizes):
                    name += "_"
                axes = [*leading, *self._axes(site, name, np.ndim(leaf) - len(leading), partial)]
                for axis, size in enumerate(np.shape(leaf)):
                    # Two plates of one name, or a broadcast axis.
                    if sizes.setdefault(axes[axis], size) != size:
                        axes[axis] = f"{name}_dim_{axis - len(leading)}"
                        sizes[axes[axis]] = size
                variables[name] = (axes, np.asarray(leaf))
        self.used.update(sizes)
        for dim, size in sizes.items():
            if dim in self.coords and len(self.coords[dim]) != size:
                raise ValueError(
                    f"coords[{dim!r}] has {len(self.coords[dim])} labels, but the dimension has "
                    f"{size}."
                )
        return xarray.Dataset(
            variables, {dim: self.coords.get(dim, np.arange(size)) for dim, size in sizes.items()}
        )


def _storable(labels: Any) -> np.ndarray:
    """netCDF has numbers, strings and dates with no time zone. Other labels become strings."""
    import pandas as pd  # xarray requires it

    if isinstance(labels, np.ndarray | jax.Array) and labels.dtype != object:
        return np.asarray(labels)
    index = pd.Index(list(np.asarray(labels) if hasattr(labels, "dims") else labels))
    if isinstance(index, pd.MultiIndex):
        return np.array([", ".join(map(str, levels)) for levels in index])
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        index = index.tz_convert(None)
    values = index.to_numpy()
    return np.array([str(each) for each in values]) if values.dtype == object else values


def variable_of(site: str) -> str:
    """The name under which a site is stored."""
    return _clean(site) + "_" * (site in SAMPLE_DIMS)


def _clean(name: str) -> str:
    return name.replace("/", ".")
