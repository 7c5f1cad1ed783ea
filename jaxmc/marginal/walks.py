"""Sites that are the innovations of a recurrence: a `cumsum`, or an affine `scan`."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxmc.marginal.linalg.differences import Difference, innovations, lags_of
from jaxmc.model.graph.graph import Graph
from jaxmc.model.numpyro.sites import Layout, Site
from jaxmc.runtime.pytrees import Array

SHORTEST = 8  # steps; fewer make only a small dense block


class Walk(NamedTuple):
    """The site and the states end together. Either may have a few more elements at its start."""

    site: str
    value: int  # the states
    shape: tuple[int, int, int]  # of the site, with the steps in the middle
    length: int  # of the states

    def difference(
        self,
        states: Callable[[Array], list[Array]],
        layout: Layout,
        earlier: Sequence[Difference],
        like: Array,
    ) -> Difference:
        """`states` is linear in the whole field. A walk on a walk sees the `earlier` one undone."""
        before, count, after = self.shape
        shared = min(count, self.length)

        def placed(steps: Array) -> Array:
            own = jnp.pad(steps.swapaxes(0, 1), ((0, 0), (count - shared, 0), (0, 0)))
            return jnp.zeros_like(like).at[layout.slices[self.site]].set(own.ravel())

        def response(steps: Array) -> Array:
            (found,) = states(innovations(earlier, placed(steps)))
            return found.reshape(before, self.length, after)[:, -shared:].swapaxes(0, 1)

        steps = jnp.zeros((shared, before, after), like.dtype)
        return Difference(placed(lags_of(response, steps)), after)


def find(graph: Graph, sites: Sequence[tuple[Site, int]]) -> list[Walk]:
    """In a graph that is affine in the sites, each of which is given with its input."""
    reached = {site.name: graph.depending_on([value]) for site, value in sites}
    found = []
    for node in graph.nodes:
        if node.name not in ("cumsum", "scan") or node.params["reverse"]:
            continue
        value, axis = node.outputs[-1], node.params.get("axis", 0)
        shape = graph.types[value].shape
        if not shape or shape[axis] < SHORTEST:
            continue
        before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
        for site, _ in sites:
            count, rest = divmod(site.size, before * after or 1)
            if value in reached[site.name] and not rest and abs(count - shape[axis]) < SHORTEST / 2:
                found.append(Walk(site.name, value, (before, count, after), shape[axis]))
    return found
