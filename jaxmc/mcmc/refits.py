"""What `init` gives: further starts, from an earlier result or from values of some sites."""

from typing import Any

import jax
import numpy as np

from jaxmc.diagnostics.geometry import spread_over
from jaxmc.mcmc import setup
from jaxmc.model.target import Target
from jaxmc.results.base import Result
from jaxmc.results.draws import Draws
from jaxmc.runtime import streams
from jaxmc.runtime.pytrees import Array, is_traced, on_host, take
from jaxmc.runtime.streams import Stream

NUM_HINTS = 4  # of the earlier draws
SHIFT = "a refit: the means have moved by up to"


def points_of(stream: Stream, target: Target, result: Result, count: int) -> Array | None:
    """Some of its draws, as far as their sites have the shapes of the target's."""
    draws = result._equally_weighted(streams.fork(stream, "resampling"))._values
    some = take(on_host(draws), spread_over(result._size(), count))
    sites = [site for site in target.layout.sites if some[site.name].shape[1:] == site.shape]
    if not sites:
        return None
    latents = target.latents(target.position(some), "init", (count,), sites)
    return setup.located(streams.fork(stream, "init"), target, latents)[0]


def _require_same_model(target: Target, earlier: Result) -> None:
    info = target.program.info
    ours = target.layout.slices.keys() - earlier._values.keys()
    theirs = earlier._latents.keys() - info.outputs.keys() - info.recovered.keys()
    if differing := sorted(ours or theirs):
        raise ValueError(
            f"init is a result of another model: only one of the two has site {differing[0]!r}. "
            "Leave init out, or pass a dict with values for the sites that they share."
        )


def points_from(stream: Stream, target: Target, init: Any, count: int) -> Array | None:
    """`init` is None, a result, or values for some sites of `count` chains."""
    if not isinstance(init, Result):
        return None if init is None else setup.given_starts(stream, target, init, count)
    _require_same_model(target, init._unbatched("init"))
    return points_of(stream, target, init, NUM_HINTS)


def origin_from(stream: Stream, target: Target, init: Any, count: int) -> setup.Origin:
    """Values start all chains. A result starts a few, since a change may have made a new mode."""
    points = points_from(stream, target, init, count)
    return setup.Hints(points) if isinstance(init, Result) and points is not None else points


def with_shift(result: Draws, init: Any) -> Draws:
    """After an earlier result, its `attempts` begin with how far the posterior has moved."""
    if not isinstance(init, Result) or is_traced(result, init):
        return result
    if any(init._values[k].shape[1:] != v.shape[1:] for k, v in result._latents.items()):
        return result
    earlier = init._equally_weighted(streams.fixed())._values

    def largest(old: np.ndarray, new: np.ndarray) -> float:
        unit = np.maximum(*(each[:: max(len(each) // 256, 1)].std(axis=0) for each in (old, new)))
        gaps = np.abs(new.mean(axis=0, dtype=float) - old.mean(axis=0, dtype=float))
        return np.max(gaps / np.where(unit > 0, unit, np.inf), initial=0)

    with np.errstate(all="ignore"):
        pairs = on_host(({name: earlier[name] for name in result._latents}, result._latents))
        shifts = jax.tree.map(largest, *pairs)
    site = max(shifts, key=shifts.get)
    note = f"{SHIFT} {shifts[site]:.2g} sd, at site {site!r}"
    return result._replace(attempts=(note, *result.attempts))
