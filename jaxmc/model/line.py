"""A target with one scalar latent, as a function on its own scale."""

from typing import cast

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxmc.model.density import Density, or_missing
from jaxmc.model.numpyro.sites import Layout, Values
from jaxmc.model.target import Target
from jaxmc.runtime.batching import map_rows
from jaxmc.runtime.pytrees import Array, Record


class Line(Record):
    target: Target

    @classmethod
    def of(cls, target: Target, method: str, continuous: bool = False) -> "Line":
        sites = target.layout.sites
        if len(sites) > 1 or any(size != 1 for size in sites[0].shape):
            raise ValueError(
                f"{method} needs a target with one scalar latent, not {target}. Use jaxmc.sample."
            )
        if continuous and sites[0].discrete:
            raise ValueError(
                f"{method} needs a continuous target, and {sites[0].name!r} is discrete. Use "
                "jaxmc.inverse_transform."
            )
        return cls(target)

    def latents(self, x: Array) -> Values:
        site = self.target.layout.sites[0]
        return {site.name: jnp.reshape(jnp.round(x) if site.discrete else x, site.shape)}

    def log_density(self, x: Array) -> Array:
        return self.target.density_of(self.latents(x))

    @property
    def layout(self) -> Layout:
        return self.target.layout

    def of_model(self, other: Density) -> "Line":
        return Line(cast(Target, other))

    def densities(self, points: Array) -> Array:
        return map_rows(Partial(Line.log_density, self), points[:, 0], self.target.plan)

    def bounds(self) -> Array:
        return self.target.program.scalar_bounds(self.target.data)

    def start(self) -> Array:
        values = (
            self.target.latents_at(jnp.zeros(1)) if self.target.guess is None else self.target.guess
        )
        return jax.tree.leaves(values)[0].reshape(()).astype(self.target.program.dtype)

    def position(self, x: Array) -> Values:
        """One draw, with its deterministic sites."""
        values = self.target.program.outputs(self.latents(x), self.target.data)
        return self.target.position(or_missing(~jnp.isnan(x), values))
