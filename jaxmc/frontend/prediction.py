"""Replaying a model at other arguments, with the latent values of a fit.

Elements are matched by position. Where a site has grown, its new elements come from their prior,
given the elements that the fit has seen.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from jaxmc.frontend import supports
from jaxmc.frontend.handlers import (
    Message,
    Steps,
    Trace,
    at_step,
    draw_site,
    is_factor,
    is_open,
    replicate,
    value_shape,
)
from jaxmc.frontend.recording import Recordings
from jaxmc.frontend.sites import Values
from jaxmc.graph.graph import Data
from jaxmc.runtime.errors import Refusal
from jaxmc.runtime.pytrees import Array
from jaxmc.runtime.streams import Stream


def _continued(core: Any, known: Array, drawn: Array) -> Array | None:
    """What must be added to a prior draw of a longer vector, for it to begin with `known`."""
    count = known.shape[-1]
    gap = known - drawn[..., :count]
    if isinstance(core, dist.GaussianRandomWalk):
        return gap[..., -1:]
    if isinstance(core, dist.MultivariateNormal):
        factor = jnp.broadcast_to(core.scale_tril, (*drawn.shape, drawn.shape[-1]))[..., :count]
        noise = jax.lax.linalg.triangular_solve(
            factor[..., :count, :], gap[..., None], left_side=True, lower=True
        )
        return (factor @ noise)[..., 0]
    return None


def _resized(stream: Stream, site: Message, steps: Steps, known: Array) -> Array:
    name, shape = site["name"], value_shape(site)
    if known.shape == shape:
        return known
    refusal = f"Site {name!r} has shape {shape} at these arguments, and {known.shape} in the fit"
    if known.ndim != len(shape):
        raise Refusal(f"{refusal}. Pass arguments with the axes of those that were fitted.")
    core = supports.layers(site["fn"])[-1]
    first_event = len(shape) - core.event_dim
    shared = tuple(slice(min(pair)) for pair in zip(known.shape, shape, strict=True))
    same_event = known.shape[first_event:] == shape[first_event:]
    if same_event and known[shared].shape == shape:
        return known[shared]
    try:
        drawn = jnp.asarray(draw_site(stream, site, steps))
    except NotImplementedError:
        raise Refusal(f"{refusal}. New elements need a prior that can be drawn from.") from None
    if not same_event:
        same_batch = known.shape[:-1] == shape[:-1]
        shift = _continued(core, known[shared], drawn) if same_batch else None
        if shift is None:
            raise Refusal(
                f"{refusal}. The elements of a {type(core).__name__} depend on each other, so none "
                "can be added or dropped. Keep its size, or fit again with the new groups masked."
            )
        drawn += shift
    return drawn.at[shared].set(known[shared].astype(drawn.dtype))


def _refuse_other_rows(values: Values, trace: Trace, rows: frozenset[int]) -> None:
    for name, value in values.items():
        if name not in trace or trace[name]["type"] != "sample":
            continue
        pairs = zip(value.shape, jnp.shape(trace[name]["value"]), strict=False)
        if any(new < old and old in rows for old, new in pairs):
            raise Refusal(
                f"Site {name!r} has an element for each fitted row, and these arguments have fewer "
                "rows. Elements are matched by position, so put the new rows after the fitted ones."
            )


def predicted(
    recordings: Recordings, data: Data, stream: Stream, values: Values, rows: frozenset[int]
) -> Values:
    """Every site but the fit's own latents, `values`. `rows` are the lengths of its data's axes."""
    opened = set()

    def choose(site: Message, steps: Steps) -> Array:
        if is_open(site):
            opened.add(site["name"])
        if site["name"] not in values or not is_open(site):
            return draw_site(stream, site, steps)
        whole = values[site["name"]]
        known = _resized(stream, site, steps, at_step(whole, steps[: whole.ndim]))
        if not steps:
            return known
        is_fitted = jnp.all(
            jnp.array([n < size for n, size in zip(steps, whole.shape, strict=False)])
        )
        try:
            return jnp.where(is_fitted, known, draw_site(stream, site, steps))
        except NotImplementedError:
            return jnp.where(is_fitted, known, jnp.nan)

    trace = recordings.generative.replay(data, choose)
    _refuse_other_rows(values, trace, rows)
    found = {}
    for name, site in trace.items():
        if site["type"] == "deterministic" or (name in opened and name not in values):
            found[name] = site["value"]
        elif site["is_observed"] and not is_factor(site):
            found[name] = replicate(stream, site)
    return found
