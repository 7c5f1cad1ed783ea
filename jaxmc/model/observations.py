"""A target's data: its observed sites, checks on them and on indices, and pointwise likelihoods."""

import itertools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.model.graph import closures, lookups, overruns
from jaxmc.model.graph.graph import Data, Graph
from jaxmc.model.graph.overruns import Range
from jaxmc.model.numpyro.computations import Observation
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.program import Program
from jaxmc.model.target import Target
from jaxmc.runtime.control import outside_traces, stage
from jaxmc.runtime.pytrees import Array, is_traced


def of(target: Target) -> dict[str, Observation]:
    return target.program.observations(target.data) if target.program.info.observed else {}


def _first(flags: Array) -> list[int]:
    return np.argwhere(np.asarray(flags))[0].tolist()


def _density_graph(program: Program) -> Graph:
    return closures.trace(program._density_at, None, program.point_shape, program.shapes)[0]


def _inputs(program: Program, data: Data) -> list[Array]:
    """At a point that is not the origin, where a product of latents would hide its factors."""
    return [np.linspace(0.1, 0.3, program.layout.size, dtype=program.dtype), *data]


@stage("program", "unknown")
def _inspect(program: Program, data: Data, unknown: tuple[bool, ...]) -> tuple[Any, ...]:
    """Whether any observation is invalid, any index is negative, and the range of each lookup."""
    seen = program.observations(data).values()
    graph, inputs = _density_graph(program), _inputs(program, data)
    found = lookups.of(graph, itertools.compress(graph.inputs, unknown))
    wanted = [value for each in found for value in each.values]
    known = dict(zip(wanted, graph.pruned(wanted)((), inputs), strict=True))
    return (
        [jnp.any(each.missing | each.impossible) for each in seen],
        [each.indices(known).has_negative for each in found if each.is_plain],
        overruns.replay(graph, inputs, list(unknown), iter(()))[1],
    )


@stage("program", "unknown")
def _disturbed(program: Program, data: Data, unknown: tuple[bool, ...], which: list[Any]) -> Array:
    graph, inputs = _density_graph(program), _inputs(program, data)
    return overruns.replay(graph, inputs, list(unknown), iter(which))[0][0]


def _refuse_overruns(
    program: Program, data: Data, unknown: tuple[bool, ...], ranges: list[Range]
) -> None:
    """Unless the density does not depend on them, as in rows that are masked."""
    for number, each in enumerate(ranges):
        if not each.overruns.any():
            continue
        which = np.arange(len(ranges)) == number
        usual, other = (_disturbed(program, data, unknown, [*which & on]) for on in (False, True))
        if not (np.isfinite(usual) and usual == other):
            axis = each.overruns.argmax()
            raise ValueError(
                f"The model takes index {each.highest[axis]} of an axis of length "
                f"{each.length[axis]}, for which JAX would silently give the last entry or none. "
                "Indices count from 0: subtract 1 from labels that count from 1. If the rows are "
                "padding, mask them."
            )


def _refuse_observations(target: Target) -> None:
    for name, observed in of(target).items():
        if np.asarray(observed.missing).any():
            raise ValueError(
                f"The observations at site {name!r} contain NaN (first at index "
                f"{_first(observed.missing)}). Drop those rows, or mark them with obs_mask= or "
                "numpyro.handlers.mask."
            )
        if np.asarray(observed.impossible).any():
            raise ValueError(
                f"An observation at site {name!r} is outside the support of its distribution "
                f"(first at index {_first(observed.impossible)}). Correct the data, or choose a "
                "distribution that allows it."
            )


def _stand_in(leaf: Array) -> Array:
    """For traced data. A mask among them is taken to leave everything out."""
    return np.full(leaf.shape, leaf.dtype != bool, leaf.dtype) if is_traced(leaf) else leaf


def _refuse_data(target: Target) -> bool:
    """As far as they are not traced. It gives whether any index is negative."""
    unknown = True, *map(is_traced, target.data)
    data = tuple(map(_stand_in, target.data))
    invalid, negative, ranges = jax.device_get(_inspect(target.program, data, unknown))
    if any(invalid) and not is_traced(target):
        _refuse_observations(target)
    _refuse_overruns(target.program, data, unknown, ranges)
    return any(negative)


def check(target: Target) -> None:
    """Refuse what cannot be meant, and warn of what seldom is."""
    info = target.program.info
    if info.repeated:
        raise ValueError(info.repeated[0])
    if outside_traces(lambda: _refuse_data(target)) and not info.has_masks:
        warnings.warn(
            "The model takes a negative index from its data, which counts from the end. If -1 "
            "stands for a missing label, as in pandas' codes, drop or mask those rows.",
            stacklevel=3,
        )


def terms_of(target: Target, names: Values, latents: Values) -> Values:
    """The log densities of the sites that are the keys of `names`."""
    terms = target.program.pointwise(latents, target.data)
    return {name: terms[name] for name in names}


def unknowns(target: Target, values: Values, what: str) -> Values:
    """The latent sites among `values`, with those that were summed out and drawn again."""
    summed = target.program.info.enumerated
    if missing := [name for name in summed if name not in values]:
        raise ValueError(
            f"{what} is not available, because site {missing[0]!r} is summed out, and too many of "
            "its elements depend on each other to draw it. Remove its enumerate mark."
        )
    return target.layout.latents_in(values) | {name: values[name] for name in summed}
