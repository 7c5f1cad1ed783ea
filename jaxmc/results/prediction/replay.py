"""One run of a model at other arguments, with some elements of its latent sites taken from a fit.

Data that are passed are data: later sites see them, and a replicate is drawn beside them. A new
element comes from its prior, given the elements before it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import transforms

from jaxmc.model.graph.graph import Data
from jaxmc.model.numpyro import densities, supports
from jaxmc.model.numpyro.handlers import (
    Message,
    Steps,
    Trace,
    at_step,
    draw_site,
    is_factor,
    is_open,
)
from jaxmc.model.numpyro.recording import Recordings
from jaxmc.model.numpyro.sites import Values
from jaxmc.runtime import streams
from jaxmc.runtime.errors import Refusal
from jaxmc.runtime.pytrees import Array, Record, static
from jaxmc.runtime.streams import Stream

# Under these, each element follows from the same one and from those before it.
CAUSAL = (
    transforms.AffineTransform,
    transforms.ExpTransform,
    transforms.LowerCholeskyAffine,
    transforms.OrderedTransform,
    transforms.RecursiveLinearTransform,
)
Bijection = tuple[Callable[[Array], Array], Callable[[Array], Array]]  # and its inverse


class Call(Record):
    """The model at the new arguments, and where its latent sites come from."""

    data: Data
    fixed: Values  # by the user
    kept: Values  # for each site that has new elements too, which are the fitted ones
    recordings: Recordings = static()
    outcomes: frozenset[str] = static()  # the sites that the fit observed


def _innovations(fn: dist.Distribution, old: tuple[int, ...], new: tuple[int, ...]) -> Any:
    """The bijections from independent innovations to a site that has grown, or None if none."""
    core = supports.layers(fn)[-1]
    first_event = len(new) - core.event_dim
    if old[first_event:] == new[first_event:]:
        return []
    if isinstance(core, dist.GaussianRandomWalk):
        return [(lambda steps: jnp.cumsum(steps, -1), lambda x: jnp.diff(x, prepend=0))]
    if isinstance(core, dist.MultivariateNormal):
        factor = jnp.broadcast_to(core.scale_tril, (*new, new[-1]))

        def whitened(x: Array) -> Array:
            gaps = (x - core.loc)[..., None]
            return jax.lax.linalg.triangular_solve(factor, gaps, left_side=True, lower=True)[..., 0]

        return [(lambda noise: core.loc + (factor @ noise[..., None])[..., 0], whitened)]
    if not isinstance(core, dist.TransformedDistribution):
        return None
    parts = list(supports.parts_of(core.transforms))
    if not all(isinstance(each, CAUSAL) or not each.domain.event_dim for each in parts):
        return None
    inner = _innovations(core.base_dist, old, new)
    return None if inner is None else [*inner, *((each, each.inv) for each in parts)]


def _extended(site: Message, known: Array, kept: Array, drawn: Array, old: Any) -> Array:
    """A draw from the prior given the elements that are `kept`, whose innovations stay."""
    bijections: list[Bijection] | None = _innovations(site["fn"], old, drawn.shape)
    if bijections is None:
        kind = type(supports.layers(site["fn"])[-1]).__name__
        raise Refusal(
            f"Site {site['name']!r} has shape {drawn.shape} at these arguments, and {old} in the "
            f"fit. The elements of a {kind} depend on each other, so none can be added or dropped. "
            "Keep its size, or fit again with the new groups masked."
        )
    fitted: Array = jnp.where(kept, known, drawn)
    for _, inverse in reversed(bijections):
        fitted, drawn = inverse(fitted), inverse(drawn)
    value: Array = jnp.where(kept, fitted, drawn)
    for forward, _ in bijections:
        value = forward(value)
    return jnp.where(kept, known, value)


def resized(array: Array, shape: tuple[int, ...]) -> Array:
    """Cut, or padded with zeros, at the end of each axis."""
    array = array[tuple(map(slice, shape))]
    widths = [(0, new - old) for old, new in zip(array.shape, shape, strict=True)]
    return (np if isinstance(array, np.ndarray) else jnp).pad(array, widths) if shape else array


def _is_missing(site: Message, step: Any) -> Array:
    """Where an observed site has no data: a NaN, or a step of a scan beyond their end."""
    missing = jnp.isnan(site["value"]) & ~densities.is_masked(site["fn"])
    if (span := site["infer"].get("steps_with_data")) is not None:
        missing |= (step < span[0]) | (step >= span[1])
    return missing


def _drawn(stream: Stream, site: Message, steps: Steps) -> Array:
    try:
        return jnp.asarray(draw_site(stream, site, steps))
    except NotImplementedError:
        raise Refusal(
            f"Site {site['name']!r} has to be drawn at these arguments, and its distribution has "
            "no way to draw. Give it one that has, or keep the rows and groups of the fit."
        ) from None


def _trace(call: Call, stream: Stream, for_latents: Stream, values: Values) -> Trace:
    def choose(site: Message, steps: Steps) -> Array | None:
        name = site["name"]
        if not is_open(site):
            missing = _is_missing(site, steps[-1] if steps else None)
            return jnp.where(missing, _drawn(stream, site, steps), site["value"])
        if name in call.fixed:
            return at_step(call.fixed[name], steps)
        if name in values and name not in call.kept:
            return at_step(values[name], steps)
        drawn = _drawn(stream if name in call.outcomes else for_latents, site, steps)
        if name not in values:
            return drawn
        kept = call.kept[name]
        known = at_step(resized(values[name], kept.shape), steps)
        return _extended(site, known, at_step(kept, steps), drawn, values[name].shape[len(steps) :])

    return call.recordings.generative.replay(call.data, choose, stream)


def _as_passed(call: Call, trace: Trace) -> Trace:
    """The same run, with the observed sites' data as they were passed."""

    def choose(site: Message, steps: Steps) -> Array | None:
        return at_step(trace[site["name"]]["value"], steps) if is_open(site) else None

    return call.recordings.generative.replay(call.data, choose)


def _replicate(stream: Stream, site: Message, passed: Message) -> Array:
    """Where data are missing, it is the draw that later sites saw."""
    beside = _drawn(stream, site, ())
    if not site["redrawn"]:  # outside a scan, the same stream has given the same draw
        if "steps_with_data" in site["infer"]:
            raise Refusal(f"Site {site['name']!r} needs data of its own shape for each step.")
        return beside
    step = jnp.arange(len(beside)).reshape(-1, *[1] * (beside.ndim - 1)) if beside.ndim else None
    return jnp.where(_is_missing(passed, step), site["value"].astype(beside.dtype), beside)


def predicted(call: Call, names: frozenset[str], stream: Stream, values: Values) -> Values:
    """The observed and deterministic sites, and the open ones among `names`."""
    trace = _trace(call, stream, stream, values)
    passed = _as_passed(call, trace)
    found = {}
    for name, site in trace.items():
        if site["type"] == "deterministic" or name in names:
            found[name] = site["value"]
        elif site["is_observed"] and not is_factor(site):
            found[name] = _replicate(stream, site, passed[name])
    return found


def witnesses(call: Call, constraints: frozenset[str], values: Values, trial: Array) -> Values:
    """By site, what must not change with the new elements if their prior is their conditional.

    That is a factor, a constraint, an observed value, and the density of a fitted element.
    """
    stream = streams.fixed()
    trace = _trace(call, stream, streams.fork(stream, trial), values)
    passed = _as_passed(call, trace)
    found: Values = {}
    for name, site in trace.items():
        if site["type"] != "sample":
            continue
        if is_factor(site) or name in constraints:
            found[name] = site["log_prob"]
        elif site["is_observed"]:
            found[name] = passed[name]["value"]
        elif name in values and not _innovations(
            site["fn"], values[name].shape, site["value"].shape
        ):
            terms = densities.element_terms(site)
            counts = call.kept.get(name, True) & ~densities.is_masked(site["fn"])
            counts = jnp.broadcast_to(counts, site["value"].shape)
            found[name] = jnp.where(counts.all(range(terms.ndim, counts.ndim)), terms, 0)
        elif name in values:
            found[name] = densities.parameters(site["fn"])
    return found
