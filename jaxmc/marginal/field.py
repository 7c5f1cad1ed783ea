"""Which sites form a model's field, and the derivatives of the density in them.

The density is G(u), where u = A x + b is the part of the graph that is affine in the field x. Its
Hessian is Aᵀ W, where W is the Jacobian of ∇G. Both have few entries in a row, so a few directional
derivatives give all of them, even for crossed effects.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.marginal import walks
from jaxmc.marginal.linalg.differences import Difference, innovations
from jaxmc.marginal.walks import Walk
from jaxmc.model.graph import affine, closures, scans
from jaxmc.model.graph.graph import Data, Graph, Node, apply
from jaxmc.model.numpyro.sites import Layout
from jaxmc.model.program import Program
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.cache import memoised
from jaxmc.runtime.control import numerics
from jaxmc.runtime.errors import Unsuitable
from jaxmc.runtime.pytrees import Array

# The search for their mode costs their number squared, and a proposal for more is seldom good.
MOST_HYPERPARAMETERS = 32
# Beside a small field, more than so many coordinates are as a rule effects of another kind.
FEW_HYPERPARAMETERS = 16
ELEMENTS_PER_HYPERPARAMETER = 10
SMALLEST = 3  # elements of the field's largest site


@memoised
def _graph(program: Program) -> Graph:
    """Of the density. Its first inputs are the sites' coordinates, and the rest are the data."""
    parts = [jax.ShapeDtypeStruct((site.size,), program.dtype) for site in program.layout.sites]
    graph, _ = program.graph(program.coordinates.unguarded, parts, final=False)
    if all(node.name != "scan" for node in graph.nodes):
        return graph
    with numerics():
        flat, _ = closures.trace(
            lambda *inputs: graph((), inputs, scans.side_by_side), None, *parts, *program.shapes
        )
    return flat.pruned(flat.outputs)


@memoised
def _cut(program: Program, names: tuple[str, ...]) -> affine.Cut:
    graph = _graph(program)
    pairs = zip(program.layout.sites, graph.inputs, strict=False)
    return affine.cut(graph, [value for site, value in pairs if site.name in names])


@memoised
def _chosen(program: Program) -> tuple[str, ...]:
    """The largest site, and each other one that only adds to it. Scales multiply, so stay out."""
    sites = sorted(enumerate(program.layout.sites), key=lambda pair: -pair[1].size)
    sites = [(n, s) for n, s in sites if not s.bounded or s.size > FEW_HYPERPARAMETERS / 2]
    if not sites or sites[0][1].size < SMALLEST:
        raise Unsuitable("it has no array of effects or coefficients")
    graph = _graph(program)
    found = [sites[0][0]]
    for index, _ in sites[1:]:
        if affine.only_adds(graph, [graph.inputs[n] for n in found], graph.inputs[index]):
            found.append(index)
    return tuple(program.layout.sites[n].name for n in sorted(found))


class Derivatives(NamedTuple):
    value: Array
    gradient: Array
    sums: Array  # the coefficients of each long sum, in columns
    differences: list[Difference]  # one for each of the `walks`
    slopes: list[Array]  # for each of the `curved` arrays, a row of A · seed for each seed
    hessian_products: list[Array]  # likewise for W


@dataclasses.dataclass(frozen=True)
class Field:
    """Called with the hyperparameters, the field and some seeds, it gives the `Derivatives`.

    Each element of its `sums` counts as one more variable, after the field's own, in the seeds.
    For a site that drives a walk, the seeds are of the states.
    """

    program: Program
    names: tuple[str, ...]
    curved: tuple[int, ...]  # the arrays of u that count
    sums: tuple[int, ...]

    @classmethod
    def of(cls, program: Program, names: Sequence[str] | None = None) -> "Field":
        if program.layout.has_discrete or program.info.enumerated:
            raise Unsuitable("it has discrete latent sites")
        if program.calls_python or not program.has_gradient:
            raise Unsuitable("it has no second derivatives")
        names = _chosen(program) if names is None else names
        names = tuple(site.name for site in program.layout.sites if site.name in names)
        others = [site for site in program.layout.sites if site.name not in names]
        count = sum(site.size for site in others)
        share = (program.layout.size - count) // ELEMENTS_PER_HYPERPARAMETER
        if count > (most := np.clip(share, FEW_HYPERPARAMETERS, MOST_HYPERPARAMETERS)):
            raise Unsuitable(
                f"beside the field {', '.join(names)} it has {count:,} other coordinates, of which "
                f"at most {most} can be hyperparameters"
            )
        cut = _cut(program, names)
        return cls(program, names, tuple(range(len(cut.inner.outputs))), tuple(cut.sums))

    def __str__(self) -> str:
        count = self.num_hyperparameters
        return (
            f"a field of {self.layout.size:,} in {', '.join(self.names)}, "
            f"and {count} hyperparameter{'s' * (count != 1)}"
        )

    @property
    def cut(self) -> affine.Cut:
        return _cut(self.program, self.names)

    @property
    def acts_as_effects(self) -> bool:
        """Not so if it drives a recurrence or shapes a covariance, and is then seldom Gaussian."""
        outer = self.cut.outer
        border = outer.inputs[len(outer.inputs) - len(self.cut.inner.outputs) :]
        nodes = outer.downstream(border)
        return not any(node.rule.dependence in ("scan", "by_matrix") for node in nodes)

    @functools.cached_property
    def walks(self) -> list[Walk]:
        sites = zip(self.program.layout.sites, self.cut.inner.inputs, strict=False)
        return walks.find(self.cut.inner, [(s, v) for s, v in sites if s.name in self.names])

    @functools.cached_property
    def is_state(self) -> np.ndarray:
        """For each element of the field, whether a state of a walk stands for it."""
        found = np.zeros(self.layout.size, bool)
        for walk in self.walks:
            steps = found[self.layout.slices[walk.site]].reshape(walk.shape)
            steps[:, -walk.length :] = True
        return found

    @property
    def walk_starts(self) -> np.ndarray:
        """The other elements that the walks depend on."""
        inner = self.cut.inner
        names = [
            site.name
            for site, value in zip(self.program.layout.sites, inner.inputs, strict=False)
            if not inner.depending_on([value]).isdisjoint(walk.value for walk in self.walks)
        ]
        return np.flatnonzero(np.isin(self.layout.per_coordinate("name"), names) & ~self.is_state)

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout(tuple(site for site in self.program.layout.sites if site.name in self.names))

    @functools.cached_property
    def others(self) -> Layout:
        """Of the hyperparameters."""
        sites = self.program.layout.sites
        return Layout(tuple(site for site in sites if site.name not in self.names))

    @functools.cached_property
    def is_field(self) -> np.ndarray:
        """For each coordinate of a point."""
        return np.isin(self.program.layout.per_coordinate("name"), self.names)

    @property
    def num_hyperparameters(self) -> int:
        return self.others.size

    def sizes(self, values: Sequence[int]) -> list[int]:
        return [math.prod(self.cut.inner.types[value].shape) for value in values]

    def parts(self, hyper: Array, field: Array) -> list[Array]:
        """Each site's coordinates, along the first axis."""
        rest = {False: hyper, True: field}
        found = []
        for site in self.program.layout.sites:
            side = site.name in self.names
            found.append(rest[side][: site.size])
            rest[side] = rest[side][site.size :]
        return found

    def split(self, positions: Array) -> tuple[Array, Array]:
        """The hyperparameters and the field, along the first axis."""
        xp = namespace(positions)
        slices = self.program.layout.slices.items()
        sides = (
            [positions[at] for name, at in slices if (name in self.names) == own]
            for own in (False, True)
        )
        hyper, field = (xp.concatenate([positions[:0], *parts]) for parts in sides)
        return hyper, field

    def joined(self, hyper: Array, field: Array) -> Array:
        return namespace(hyper, field).concatenate(self.parts(hyper, field))

    def follows_indices(self, leaves: Sequence[bool]) -> bool:
        """Whether the flagged data choose which elements of the field a term depends on."""
        inner = self.cut.inner
        data = inner.inputs[len(inner.inputs) - len(leaves) :]
        reached = inner.depending_on(itertools.compress(data, leaves))
        indexed = (node for node in inner.nodes if node.rule.first_index)
        return any(
            value in reached and inner.types[value].dtype.kind in "iu"
            for node in indexed
            for value in node.inputs[node.rule.first_index :]
        )

    def __call__(self, hyper: Array, field: Array, seeds: Array, _: None, data: Data) -> Any:
        cut = self.cut
        size = self.layout.size
        ends = size + np.cumsum([0, *self.sizes(self.sums)])
        places = dict(zip(self.sums, map(slice, ends, ends[1:]), strict=False))
        sites = zip(self.program.layout.sites, self.parts(hyper, field), strict=True)
        others = [*(part for site, part in sites if site.name not in self.names), *data]

        def inner(x: Array, wanted: Sequence[int]) -> list[Array]:
            def freed(node: Node, operands: list[Any], _: Any) -> list[Any] | None:
                if len(x) == size or (place := places.get(node.outputs[0])) is None:
                    return None
                total = jax.lax.stop_gradient(apply(node, operands)[0])
                return [total + x[place].reshape(total.shape)]

            return cut.inner.pruned(wanted)((), [*self.parts(hyper, x), *data], freed)

        def rows(extended: Array) -> tuple[Any, Any]:
            border = inner(extended, cut.inner.outputs)
            value, slopes = jax.value_and_grad(lambda u: cut.outer((), others + u)[0])(border)
            kept = [[each[n].ravel() for n in self.curved] for each in (border, slopes)]
            return kept, (value, slopes)

        extended = jnp.pad(field, (0, ends[-1] - size))
        _, along, (value, slopes) = jax.linearize(rows, extended, has_aux=True)
        (gradient,) = jax.vjp(lambda x: inner(x, cut.inner.outputs), field)[1](slopes)
        sums = jax.jacrev(inner)(field, self.sums) if self.sums else []
        sums = jnp.concatenate([jnp.zeros((0, size)), *(each.reshape(-1, size) for each in sums)])
        differences: list[Difference] = []
        for walk in self.walks:
            states = jax.linearize(functools.partial(inner, wanted=[walk.value]), field)[1]
            differences.append(walk.difference(states, self.layout, differences, field))
        own = innovations(differences, seeds[:, :size].T).T
        seeds = jnp.concatenate([own, seeds[:, size:]], axis=1)
        return Derivatives(value, gradient, sums.T, differences, *jax.vmap(along)(seeds))
