"""A log density over flat points, which is all that optimisers, fits and moves see of a model."""

from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxmc.frontend.computations import Evaluation
from jaxmc.frontend.sites import Layout, Values
from jaxmc.graph.graph import Data
from jaxmc.model.program import Program
from jaxmc.runtime.batching import Plan, map_blocks, map_rows
from jaxmc.runtime.pytrees import Array, PyTree, Record, is_traced, select, static


class Density(Record):
    """A program with its data. It knows nothing of the user's objects: `Target` adds those."""

    data: Data
    guess: Values | None  # from_log_density's start
    program: Program = static()
    plan: Plan = static()

    @property
    def layout(self) -> Layout:
        return self.program.layout

    def first_use(self, purpose: Hashable) -> bool:
        """True once for a program, if compiling for `purpose` on other threads is safe."""
        key = purpose, self.plan
        if (
            key in self.program.derived
            or is_traced(self)
            or self.plan.mesh
            or not self.plan.threads
        ):
            return False
        self.program.derived[key] = True
        return True

    def at(self, point: jax.Array) -> Evaluation:
        return self.program.evaluate(point, self.data)

    def density_at(self, point: jax.Array) -> jax.Array:
        return self.at(point).log_density

    def values_at(self, point: jax.Array) -> Values:
        return self.at(point).values

    def latents_at(self, point: jax.Array) -> Values:
        return self.layout.latents_in(self.values_at(point))

    def draw_at(self, point: jax.Array) -> Values:
        return or_missing(jnp.all(jnp.isfinite(point)), self.values_at(point))

    def density_of(self, latents: Values) -> jax.Array:
        density = self.program.log_density(latents, self.data)
        for site in self.layout.sites:
            if site.discrete and jnp.issubdtype(latents[site.name].dtype, jnp.floating):
                density = jnp.where(jnp.all(latents[site.name] % 1 == 0), density, -jnp.inf)
        return density

    def point_of(self, latents: Values) -> jax.Array:
        """All NaN if a value is outside its support."""
        return self.program.unconstrain(latents, self.data)

    def map(self, method: Callable[..., PyTree], rows: PyTree, *shared: PyTree) -> PyTree:
        """`method(self, *shared, row)` for each row, in blocks.

        `method` must be hashable by identity.
        """
        return map_rows(Partial(method, self, *shared), rows, self.plan)

    def gradients(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The log densities of one block of points, and their gradients."""
        return self.program.gradients(points, self.data)

    def densities(self, points: Array) -> jax.Array:
        return map_blocks(Partial(_block_of_densities, self), points, self.plan)


def _block_of_densities(density: Density, points: jax.Array) -> jax.Array:
    return density.program.log_densities(points, density.data)


def or_missing(present: jax.Array, values: PyTree) -> PyTree:
    """Missing draws are NaN. Integers cannot be, and take their smallest value instead."""

    def blank(leaf: jax.Array) -> jax.Array:
        if leaf.dtype.kind in "iu":
            return jnp.full_like(leaf, jnp.iinfo(leaf.dtype).min)
        return jnp.full_like(leaf, False if leaf.dtype == bool else jnp.nan)

    return select(present, values, jax.tree.map(blank, values))
