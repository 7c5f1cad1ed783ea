"""Handing a result to the user."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.diagnostics import verdicts
from jaxmc.diagnostics.precision import in_own_precision
from jaxmc.marginal import conditionals, summing
from jaxmc.model.density import or_missing
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target, mapped
from jaxmc.results.base import Result
from jaxmc.results.draws import Draws
from jaxmc.runtime import interruption, streams
from jaxmc.runtime import progress as bars
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Record, as_columns, is_traced, length
from jaxmc.runtime.streams import Stream

R = TypeVar("R", bound=Result)


def summed_sites(target: Target, latents: Values) -> Values:
    """Drawn from their conditional, given each draw of the others."""
    if (elimination := summing.elimination_of(target)) is None:
        return {}
    entries = sum(each.entries.size for each in elimination.rounds)
    block = min(target.plan.block, max(2**20 // entries, 1))
    cramped = target._replace(plan=dataclasses.replace(target.plan, block=block))
    rows = np.arange(length(latents)), latents
    return cramped.map(conditionals.draw, rows, elimination, stream_of(latents))


def with_summed_sites(result: R) -> R:
    target = result.target
    field = "samples" if isinstance(result, Draws) else "particles"
    if target.program.info.recovered.keys() <= result._values.keys():
        return result
    drawn = summed_sites(target, result._latents)
    drawn = or_missing(~result._verdict.has(verdicts.NO_DRAWS), drawn)
    return result._replace(**{field: result._values | drawn})


@stage()
def stream_of(latents: Values) -> Stream:
    """From all the digits of all the draws, so that it differs between keys as they do."""
    words = jax.lax.bitcast_convert_type(as_columns(latents).astype(np.float32), np.uint32).ravel()
    return streams.fork(
        streams.fixed(), jnp.sum(words * (2 * jnp.arange(len(words), dtype=np.uint32) + 1))
    )


def _finished(result: Any) -> Any:
    """With the sites that were summed out, as JAX arrays, and with no memory of a mesh."""
    result = result if result._verdict.batch_shape else with_summed_sites(result)
    if (target := result.target).plan.mesh is not None:
        plan = dataclasses.replace(target.plan, mesh=None)
        result = result._replace(target=target._replace(plan=plan))
    if is_traced(result) or result._verdict.batch_shape:
        return result
    leaves = jax.tree.leaves(result)
    moved = iter(jax.device_put([leaf for leaf in leaves if not isinstance(leaf, jax.Array)]))
    return mapped(lambda leaf: leaf if isinstance(leaf, jax.Array) else next(moved), result)


def deliver(result: Any) -> Any:
    """Hand a result to the user, with its verdict enforced if it is a single concrete one."""
    result = _finished(result)
    if not (is_traced(result) or result._verdict.batch_shape or result._active_verdict.reliable):
        verdicts.enforce(result.method, result._verdict, result.problems, result)
    return result


class SamplerState(Record):
    """Where a sampler stood when it stopped."""

    def extended(self, stream: Stream, old: Any, num_samples: int) -> Any:
        """The draws of `old` and so many more."""
        raise NotImplementedError

    def delivered(self, stream: Stream, old: Result, num_samples: int) -> Result:
        return deliver(self.extended(stream, old, num_samples))


@contextlib.contextmanager
def attended(progress: bool | None) -> Iterator[None]:
    """Around a fit that a user may watch, and may interrupt."""
    with bars.shown(progress), interruption.salvaged(in_own_precision(_finished)):
        yield
