"""A target's data: its observed sites, checks on them and on indices, and pointwise likelihoods."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.frontend.computations import Observation
from jaxmc.frontend.sites import Values
from jaxmc.graph import closures
from jaxmc.graph.graph import Data, Graph
from jaxmc.model.program import Program
from jaxmc.model.target import Target
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array, is_traced

SHAPING = "broadcast_in_dim", "concatenate", "convert_element_type", "reshape"


def of(target: Target) -> dict[str, Observation]:
    return target.program.observations(target.data) if target.program.info.observed else {}


def _first(flags: Array) -> list[int]:
    return np.argwhere(np.asarray(flags))[0].tolist()


def _lookups(graph: Graph) -> tuple[list[int], list[np.ndarray], list[int]]:
    """For each `a[i]` with indices from the data: `i`, its largest valid value, and where i < 0."""
    varying = graph.depending_on(graph.inputs[:1])
    makers = {value: node for node in graph.nodes for value in node.outputs}
    indices = []
    limits = []
    negative = []
    for node in graph.nodes:
        plain = node.name == "gather" and node.params["mode"].name == "PROMISE_IN_BOUNDS"
        if not plain or node.inputs[1] in varying:
            continue
        room = np.subtract(graph.types[node.inputs[0]].shape, node.params["slice_sizes"])
        indices.append(node.inputs[1])
        limits.append(room[list(node.params["dimension_numbers"].start_index_map)])
        # JAX computes where(i < 0, i + length, i), and then gives the indices their shape.
        waiting = [node.inputs[1]]
        while waiting:
            maker = makers.get(waiting.pop())
            if maker is not None and maker.name in SHAPING:
                waiting += maker.inputs
            elif maker is not None and maker.name == "select_n":
                negative += [maker.inputs[0]] * bool(graph.types[maker.inputs[0]].shape)
    return indices, limits, negative


def lookups(
    function: Callable[[Array, Data], Any], point: Array, data: Data
) -> tuple[list[tuple[Array, Array]], list[Array]]:
    """The values of what `_lookups` finds in a function: indices with limits, and signs."""
    graph, _ = closures.trace(function, None, point, data)
    indices, limits, negative = _lookups(graph)
    found = graph.pruned(indices + negative)((), [point, *data])
    return list(zip(found, limits, strict=False)), found[len(indices) :]


def overruns(found: list[tuple[Array, Array]]) -> Iterator[tuple[int, int]]:
    """An index that lies past the end of its axis, and that axis's length."""
    for indices, limit in found:
        if np.any(beyond := indices > limit):
            yield int(indices[beyond][0]), int(np.broadcast_to(limit, beyond.shape)[beyond][0]) + 1


@stage("program")
def _inspect(program: Program, data: Data) -> tuple[Any, ...]:
    """Whether any observation is invalid, and the `lookups` of the density."""
    seen = program.observations(data).values()
    invalid = [jnp.any(each.missing | each.impossible) for each in seen]
    point = jnp.zeros(program.layout.size)
    return invalid, *lookups(lambda *a: program.evaluate(*a).log_density, point, data)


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
        invalid, indices, negative = jax.device_get(found)
        if any(invalid):
            _refuse_observations(target)
        for index, length in overruns(indices):
            cautions.append(
                f"The model takes index {index} of an axis of length {length}, and JAX silently "
                "gives the last entry instead. Indices count from 0: subtract 1 from labels that "
                "count from 1."
            )
        if any(map(np.any, negative)) and not info.has_masks:
            cautions.append(
                "The model takes a negative index from its data, which counts from the end. If -1 "
                "stands for a missing label, as in pandas' codes, drop or mask those rows."
            )
    for caution in cautions:
        warnings.warn(caution, stacklevel=3)


def log_likelihood(target: Target, latents: Values) -> Values:
    terms = target.program.pointwise(latents, target.data)
    return {name: terms[name] for name in target.program.info.observed}


def log_prior(target: Target, latents: Values) -> Values:
    terms = target.program.pointwise(latents, target.data)
    return {name: terms[name] for name in latents}


def unknowns(target: Target, values: Values, what: str) -> Values:
    """The latent sites among `values`, with those that were summed out and drawn again."""
    summed = target.program.info.enumerated
    if missing := [name for name in summed if name not in values]:
        raise ValueError(
            f"{what} is not available, because site {missing[0]!r} is summed out, and too many of "
            "its elements depend on each other to draw it. Remove its enumerate mark."
        )
    return target.layout.latents_in(values) | {name: values[name] for name in summed}
