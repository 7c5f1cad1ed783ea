"""The same posterior with its discrete latents summed out, or with none summed out.

Nothing is run again: the recorded graph gets another list of summed sites. Their sum is the forward
pass of `conditionals.py`, so it needs no annotation, no plates and no funsor.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxmc.marginal import conditionals
from jaxmc.marginal.conditionals import Elimination
from jaxmc.model import observations
from jaxmc.model.graph import closures
from jaxmc.model.graph.graph import Data
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.program import Program
from jaxmc.model.target import Target
from jaxmc.runtime.cache import cached, memoised
from jaxmc.runtime.control import numerics
from jaxmc.runtime.errors import Unsuitable
from jaxmc.runtime.pytrees import Array, shapes_of

Sizes = tuple[tuple[str, int], ...]  # for each summed site, its values are those from 0 below this


@memoised
def _listing(program: Program, sizes: Sizes) -> Program:
    """It knows which sites are summed, but not yet how."""
    old = program.computations.recordings
    new = dataclasses.replace(old, key=(old.key, sizes), summed=sizes, marginal=None)
    try:
        with numerics():
            return program.derived(new, program.shapes)
    except ValueError as error:  # no other site is left, or its support depends on them
        raise Unsuitable(str(error)) from None


def _summing(listing: Program, like: Elimination) -> Program:
    """The elimination's indices are further data, so other groups need no other program."""

    def marginal(latents: Values, data: Data, elimination: Elimination) -> Array:
        return conditionals.log_marginal(listing, elimination, latents, data)

    shapes = *listing.shapes, *jax.tree.leaves(like)
    with numerics():
        graph, _ = closures.trace(marginal, None, listing.latent_shapes, listing.shapes, like)
        first = len(listing.latent_shapes)
        reads: dict[int, Any] = {
            value: (place, None) for place, value in enumerate(graph.inputs[first:])
        }
        graph = dataclasses.replace(graph, inputs=graph.inputs[:first], reads=reads)
        recordings = dataclasses.replace(listing.computations.recordings, marginal=graph)
        return listing.derived(recordings, shapes)


def listed(target: Target, sizes: Sizes) -> Target:
    """With the sites and the `info` that `marginalised` would give, but no density."""
    return target._replace(program=_listing(target.program, sizes))


def marginalised(target: Target, sizes: Sizes) -> Target:
    """Raises `Unsuitable` if the sum would be too costly."""
    program = _listing(target.program, sizes)
    data = target.data
    elimination = None
    if sizes:
        elimination = conditionals.plan(listed(target, sizes), is_optional=True)
        if elimination is None:
            raise Unsuitable("the sum over its discrete sites would cost more than sampling them")
        like = shapes_of(elimination)
        key = program, "summing", *jax.tree.leaves(like)
        program = cached(key, lambda: _summing(program, like))
        data += tuple(jax.device_put(jax.tree.leaves(elimination)))
    plan = dataclasses.replace(target.plan, block=min(target.plan.block, program.plan.block))
    known = {"snapshot": target.snapshot, "elimination": elimination}
    memo = None if target.memo is None else known
    return target._replace(data=data, program=program, plan=plan, memo=memo)


def elimination_of(target: Target) -> Elimination | None:
    """For its summed sites. None if the tables would be too large."""
    return (target.memo or {}).get("elimination") or conditionals.plan(target)


def sizes_for(target: Target, bound: int) -> Sizes:
    """Of all its discrete sites, with counts below `bound`; or none, if one cannot be summed."""
    sites = [site for site in target.layout.sites if site.discrete]
    info = target.program.info
    if target.structure is not None or info.enumerated or info.masked_finite:
        return ()
    if target.program.calls_python or not all(
        site.from_zero and site.used is None for site in sites
    ):
        return ()
    return tuple(sorted((s.name, bound if s.limits is None else s.limits[1] + 1) for s in sites))


def largest_count(target: Target) -> int:
    whole = (np.asarray(each.value) for each in observations.of(target).values())
    return int(max((each.max(initial=0) for each in whole if np.all(each % 1 == 0)), default=0))
