"""A target's data: its observed sites, checks on them and on indices, and pointwise likelihoods."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.model.graph import closures, lookups
from jaxmc.model.graph.graph import Data
from jaxmc.model.graph.lookups import Indices
from jaxmc.model.numpyro.computations import Observation
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.program import Program
from jaxmc.model.target import Target
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array, is_traced


def of(target: Target) -> dict[str, Observation]:
    return target.program.observations(target.data) if target.program.info.observed else {}


def _first(flags: Array) -> list[int]:
    return np.argwhere(np.asarray(flags))[0].tolist()


def _indices(program: Program, data: Data) -> list[Indices]:
    point = jnp.zeros(program.layout.size)
    graph, _ = closures.trace(lambda *a: program.evaluate(*a).log_density, None, point, data)
    found = lookups.of(graph, graph.inputs[:1])
    wanted = [value for each in found for value in each.values]
    known = dict(zip(wanted, graph.pruned(wanted)((), [point, *data]), strict=True))
    return [each.indices(known) for each in found if each.is_plain]


@stage("program")
def _inspect(program: Program, data: Data) -> tuple[Any, ...]:
    """Whether any observation is invalid, and the indices that the density takes from its data."""
    seen = program.observations(data).values()
    return [jnp.any(each.missing | each.impossible) for each in seen], _indices(program, data)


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


def check(target: Target) -> None:
    """Refuse impossible observations, and warn of what is usually a mistake."""
    info = target.program.info
    cautions = list(info.cautions)
    if not is_traced(target) and not is_traced(found := _inspect(target.program, target.data)):
        invalid, indices = jax.device_get(found)
        if any(invalid):
            _refuse_observations(target)
        for index, length in (each.overrun() for each in indices if each.are_beyond.any()):
            cautions.append(
                f"The model takes index {index} of an axis of length {length}, and JAX silently "
                "gives the last entry instead. Indices count from 0: subtract 1 from labels that "
                "count from 1."
            )
        if any(each.has_negative for each in indices) and not info.has_masks:
            cautions.append(
                "The model takes a negative index from its data, which counts from the end. If -1 "
                "stands for a missing label, as in pandas' codes, drop or mask those rows."
            )
    for caution in cautions:
        warnings.warn(caution, stacklevel=3)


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
