"""A log density over flat points, which is all that optimisers, fits and chains see of a model.

Many points are evaluated at once as *positions*, a matrix with a column for each. Where a method
takes *points*, they are any number of rows, which it cuts into such blocks.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.model.graph import batching
from jaxmc.model.graph.graph import Data, Graph
from jaxmc.model.graph.rerolling import rerolled
from jaxmc.model.numpyro.centring import Centring
from jaxmc.model.numpyro.coordinates import Evaluation, Place, Summation
from jaxmc.model.numpyro.sites import Layout, Values
from jaxmc.model.program import Program
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.batching import Plan, map_blocks, map_rows
from jaxmc.runtime.pytrees import Array, PyTree, Record, is_traced, select, shapes_of, static


class Density(Record):
    """A program with its data. It knows nothing of the user's objects: `Target` adds those."""

    data: Data
    guess: Values | None  # from_log_density's start
    program: Program = static()
    plan: Plan = static()
    centring: Centring | None = None  # of the first coordinates; None leaves them the model's own
    summation: Summation | None = None  # of the discrete ones, for `marginal` and `gradient`

    @property
    def layout(self) -> Layout:
        return self.program.layout

    def centred(self) -> Self:
        """With a centring that changes nothing yet, if any site can have one."""
        zeros = np.zeros(self.program.coordinates.centred.size, self.program.dtype)
        return self._replace(centring=Centring(zeros, zeros + 1, zeros) if len(zeros) else None)

    def briefly(self) -> Self:
        """For a check at a few points."""
        return self._replace(plan=dataclasses.replace(self.plan, brief=True))

    def of_model(self, other: "Density") -> "Density":
        """The density of the same model in another precision, in these coordinates."""
        centring = jax.tree.map(lambda part: part.astype(other.program.dtype), self.centring)
        return other._replace(centring=centring)

    # One point, in the model's own coordinates, under any JAX transformation.

    def at(self, point: Array) -> Evaluation:
        return self.program.evaluate(point, self.data)

    def density_at(self, point: Array) -> Array:
        return self.at(point).log_density

    def values_at(self, point: Array) -> Values:
        return self.at(point).values

    def latents_at(self, point: Array) -> Values:
        return self.layout.latents_in(self.values_at(point))

    def draw_at(self, point: Array) -> Values:
        return or_missing(jnp.all(jnp.isfinite(point)), self.values_at(point))

    def density_of(self, latents: Values) -> Array:
        density = self.program.log_density(latents, self.data)
        for site in self.layout.sites:
            if site.discrete and jnp.issubdtype(latents[site.name].dtype, jnp.floating):
                density = jnp.where(jnp.all(latents[site.name] % 1 == 0), density, -jnp.inf)
        return density

    def point_of(self, latents: Values) -> Array:
        """All NaN if a value is outside its support."""
        return self.program.unconstrain(latents, self.data)

    def map(self, method: Callable[..., PyTree], rows: PyTree, *shared: PyTree) -> PyTree:
        """`method(self, *shared, row)` for each row, in blocks.

        `method` must be hashable by identity.
        """
        return map_rows(Partial(method, self, *shared), rows, self.plan)

    # Positions, inside a stage.

    def graph(
        self, function: Callable[..., Any], sizes: Sequence[int], *shared: PyTree
    ) -> tuple[Graph, Any]:
        """Of a method of `Coordinates`, for a point in parts of these sizes."""
        parts = (jax.ShapeDtypeStruct((size,), self.program.dtype) for size in sizes)
        return self.program.graph(function, *parts, *shapes_of((*shared, self.centring)))

    def run(
        self,
        function: Callable[..., Any],
        wanted: Callable[[Any], Any],
        parts: Sequence[Array],
        *shared: PyTree,
        is_gradient: bool = False,
        regroup: bool = False,
    ) -> Any:
        """What is `wanted` of a function's outputs, for each column of the `parts`."""
        whole, outputs = self.graph(function, [len(part) for part in parts], *shared)
        values, structure = jax.tree.flatten(wanted(outputs))
        numbers = dict(zip(whole.outputs, rerolled(whole).outputs, strict=True))
        whole = rerolled(whole)
        graph = whole.pruned([numbers[value] for value in values])
        inputs = [*parts, *jax.tree.leaves((shared, self.centring)), *self.data]

        def one(point: Sequence[Array]) -> list[Any]:
            return graph((), [*point, *inputs[len(parts) :]])

        if self.program.needs_loop:
            rows = jax.lax.map(one, [part.T for part in parts])
            return jax.tree.unflatten(structure, [jnp.moveaxis(each, 0, -1) for each in rows])
        if self.plan.brief:
            return jax.tree.unflatten(structure, jax.vmap(one, -1, -1)(parts))
        absorbing = self._absorbing(whole, len(parts)) if is_gradient else frozenset()
        found = batching.evaluate(graph, inputs, len(parts), absorbing=absorbing, regroup=regroup)
        return jax.tree.unflatten(structure, found)

    def _absorbing(self, graph: Graph, num_parts: int) -> frozenset[int]:
        """The values of a gradient in which zero times anything is zero.

        Behind a mask, or for `Binomial(n, z * p)` at z = 0, that is all of them. For a count of
        zero at a rate of zero, it is those that take the count from the data.
        """
        info = self.program.info
        forward = {value for node in graph.needed_for(graph.outputs[:1]) for value in node.outputs}
        nodes = [node for node in graph.nodes if forward.isdisjoint(node.outputs)]
        if not (self.layout.has_discrete or info.enumerated or info.has_masks):
            varying = graph.depending_on(graph.inputs[:num_parts])
            nodes = [n for n in nodes if info.has_counts and not varying.issuperset(n.inputs)]
        return frozenset(value for node in nodes for value in node.outputs)

    def split(self, positions: Array) -> tuple[Array, Array]:
        """The continuous coordinates, and the discrete ones."""
        return positions[: self.layout.num_continuous], positions[self.layout.num_continuous :]

    def log_densities(self, positions: Array) -> Array:
        return self.run(self.program.coordinates.evaluate, lambda e: e.log_density, [positions])

    def draws(self, positions: Array) -> tuple[Values, Array, Array]:
        """The sites' values, the log Jacobian, and whether each latent site lies on an edge."""
        function = self.program.coordinates.evaluate
        return self.run(function, lambda e: (e.values, e.log_jacobian, e.on_edge), [positions])

    def marginal(self, positions: Array) -> Array:
        """The log density, summed over `summation` if that is set."""
        if self.summation is None:
            return self.log_densities(positions)
        function = self.program.coordinates.summed
        found = self.run(function, lambda out: out[0][0], self.split(positions), self.summation)
        return jnp.where(jnp.all(jnp.isfinite(positions), axis=0), found, -jnp.inf)

    def gradient(self, continuous: Array, discrete: Array) -> Array:
        """Of `marginal`. It only guides proposals, so it can be zero where it is not finite."""
        flat = self.program.coordinates
        summed = () if self.summation is None else (self.summation,)
        function = flat.summed if summed else flat.gradient
        parts = continuous, discrete
        found = self.run(
            function, lambda out: out[1], parts, *summed, is_gradient=True, regroup=True
        )
        return jnp.where(jnp.isfinite(found), found, 0)

    def log_odds(self, positions: Array) -> list[Array]:
        """Of each row of `summation.candidates`, against each element's likeliest value."""
        function = self.program.coordinates.summed
        return self.run(function, lambda out: out[0][1], self.split(positions), self.summation)

    def terms_graph(self, num_single: int) -> tuple[Graph, tuple[bool, ...], np.ndarray]:
        """The terms that the last coordinates can change, which of all arrays of terms those are,
        and which of their entries belong to the prior.
        """
        sizes = self.layout.size - num_single, num_single
        graph, (prior, _) = self.graph(self.program.coordinates.terms, sizes)
        reached = graph.depending_on(graph.inputs[1:2])
        kept = [(n, value) for n, value in enumerate(graph.outputs) if value in reached]
        in_prior = np.concatenate([np.full(graph.types[v].shape, n < len(prior)) for n, v in kept])
        varying = tuple(value in reached for value in graph.outputs)
        return graph.pruned([value for _, value in kept]), varying, in_prior

    def terms(self, joint: Array, single: Array) -> Array:
        """Those that the `single` coordinates can change."""
        values = self.terms_graph(len(single))[0].outputs
        function = self.program.coordinates.terms
        return jnp.concatenate(self.run(function, lambda _: values, (joint, single)))

    def place(self, positions: Array) -> Place:
        if self.centring is None:
            return Place(positions, positions[:0], positions[:0])
        return self.run(self.program.coordinates.place, lambda place: place, [positions])

    def positions(self, place: Place) -> Array:
        """The inverse of `place`."""
        if self.centring is None:
            return place.point
        count = len(place.scale)
        each = Centring(*(part[:, None] for part in self.centring))
        moved = each.coordinates(place.point[:count], place.location, place.scale)
        return namespace(moved).concatenate([moved, place.point[count:]])

    # Points.

    def gradients(self, points: Array) -> tuple[Array, Array]:
        """The log densities of one block of points, and their gradients."""
        finite = jnp.isfinite(points.T)
        parts = self.split(jnp.where(finite, points.T, 0).astype(self.program.dtype))
        function = self.program.coordinates.gradient
        values, slopes = self.run(function, lambda both: both, parts, is_gradient=True)
        return jnp.where(jnp.all(finite, axis=0), values, -jnp.inf), slopes.T

    def densities(self, points: Array) -> Array:
        return map_blocks(Partial(_block_of_densities, self), points, self.plan)


def _block_of_densities(density: Density, points: Array) -> Array:
    return density.log_densities(points.astype(density.program.dtype).T)


def or_missing(present: Array, values: PyTree) -> PyTree:
    """Missing draws are NaN. Integers cannot be, and take their smallest value instead."""

    def blank(leaf: Array) -> Array:
        if leaf.dtype.kind in "iu":
            return jnp.full_like(leaf, jnp.iinfo(leaf.dtype).min)
        return jnp.full_like(leaf, False if leaf.dtype == bool else jnp.nan)

    if not is_traced(present) and np.all(present):
        return values
    return select(present, values, jax.tree.map(blank, values))
