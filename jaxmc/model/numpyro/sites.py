"""Latent sites, and the flat vector of unconstrained coordinates (a *point*) that samplers see in
their place.

A discrete site's value is its coordinate, rounded. The density is thus constant over each integer's
cell, and its integral over points equals the sum over integers.
"""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from jaxmc.model.numpyro.supports import Image, bijection, bounds, elementwise
from jaxmc.runtime.pytrees import Array, float_type

Values = dict[str, Any]  # by site name, on the model's own scale


def _is_multinomial(support: constraints.Constraint) -> bool:
    return isinstance(elementwise(support), constraints.multinomial)


def free_shape(support: constraints.Constraint, shape: tuple[int, ...]) -> tuple[int, ...]:
    if support.is_discrete:
        return (*shape[:-1], shape[-1] - 1) if _is_multinomial(support) else shape
    return tuple(bijection(support).inverse_shape(shape))


def constrain(support: constraints.Constraint, free: Array) -> Array:
    if not support.is_discrete:
        return bijection(support)(free)
    # The model only ever sees valid integers; `log_jacobian` gives the others zero density.
    if _is_multinomial(support):
        total = jnp.asarray(elementwise(support).upper_bound)[..., None]
        running = jnp.minimum(jnp.cumsum(jnp.maximum(jnp.round(free), 0), axis=-1), total)
        ends = jnp.broadcast_to(total, (*free.shape[:-1], 1)).astype(running.dtype)
        return jnp.diff(running, prepend=0, append=ends).astype(int)
    return jnp.clip(jnp.round(free), *bounds(support)).astype(int)


def unconstrain(support: constraints.Constraint, value: Array) -> Array:
    value = jnp.asarray(value).astype(float_type())
    if support.is_discrete:
        return value[..., :-1] if _is_multinomial(support) else value
    return bijection(support).inv(value)


def log_jacobian(
    support: constraints.Constraint, free: Array, value: Array, used: tuple[int, ...] | None
) -> Array:
    if support.is_discrete:
        terms = jnp.where(unconstrain(support, value) == jnp.round(free), 0.0, -jnp.inf)
    else:
        terms = jnp.asarray(bijection(support).log_abs_det_jacobian(free, value))
    if used is None:
        return terms
    # Each term belongs to a run of coordinates, which are all in use or all unused.
    in_use = np.isin(np.arange(terms.size), np.array(used, int) // (free.size // terms.size))
    return jnp.where(in_use.reshape(terms.shape), terms, 0)


def has_edge(support: constraints.Constraint) -> bool:
    """Whether values run out of digits near a bound.

    Near zero they do not, until they underflow.
    """
    base = elementwise(support)
    if isinstance(base, Image):
        return True
    if support.is_discrete or base is constraints.simplex:
        return base is constraints.simplex
    low = getattr(base, "lower_bound", 0)
    high = getattr(base, "upper_bound", None)
    return high is not None or not isinstance(low, int | float) or low != 0


def on_edge(support: constraints.Constraint, free: Array, value: Array) -> Array:
    """Whether the value has been rounded so close to a bound that it no longer follows its
    coordinate.
    """
    if elementwise(support) is constraints.simplex:  # its inverse has fewer digits than it has
        info = jnp.finfo(value.dtype)
        rest = jnp.cumsum(value[..., ::-1], axis=-1)[..., ::-1]
        return jnp.any(rest[..., 1:] < 5 * info.eps * rest[..., :-1]) | jnp.any(
            value < 100 * info.tiny
        )
    return ~jnp.all(jnp.abs(unconstrain(support, value) - free) < 0.1)


@dataclasses.dataclass(frozen=True)
class Site:
    name: str
    shape: tuple[int, ...]
    dtype: Any
    free_shape: tuple[int, ...]
    discrete: bool = False
    bounded: bool = False  # its coordinates are logarithms or logits
    has_edge: bool = False
    improper: bool = False
    independent: bool = False  # the user's word that callbacks keep its elements apart
    masked: bool = False  # some of its prior's terms are left out
    limits: tuple[int, int] | None = None  # of a discrete site, when they are known while tracing
    # It has few values, or values with no order, and is proposed from a table of probabilities.
    categorical: bool = False
    # For obs_mask, the entries of the free array that are not observed.
    used: tuple[int, ...] | None = None
    from_zero: bool = False  # it can be summed over, from 0 upwards

    @property
    def size(self) -> int:
        return math.prod(self.free_shape) if self.used is None else len(self.used)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each site lies in a point.

    A model's sites come in this order: those that can be re-centred, the other continuous ones,
    counts, and categorical ones.
    """

    sites: tuple[Site, ...]

    @functools.cached_property
    def size(self) -> int:
        return sum(site.size for site in self.sites)

    @functools.cached_property
    def slices(self) -> dict[str, slice]:
        ends = np.cumsum([site.size for site in self.sites]).tolist()
        return {s.name: slice(end - s.size, end) for s, end in zip(self.sites, ends, strict=True)}

    def split(self, point: Array) -> dict[str, Array]:
        parts = {}
        for site in self.sites:
            part = point[self.slices[site.name]]
            if site.used is not None:
                part = (
                    jnp.zeros(math.prod(site.free_shape), point.dtype)
                    .at[np.array(site.used, int)]
                    .set(part)
                )
            parts[site.name] = part.reshape(site.free_shape)
        return parts

    def join(self, parts: dict[str, Any]) -> Array:
        if not self.sites:
            return jnp.zeros(0)
        flat = [
            (jnp.ravel(parts[site.name]).astype(float_type()), site.used) for site in self.sites
        ]
        return jnp.concatenate(
            [part if used is None else part[np.array(used, int)] for part, used in flat]
        )

    @functools.cached_property
    def num_continuous(self) -> int:
        return sum(site.size for site in self.sites if not site.discrete)

    def latents_in(self, values: Values) -> Values:
        return {site.name: values[site.name] for site in self.sites}

    def per_coordinate(self, attribute: str) -> np.ndarray:
        return np.repeat(
            [getattr(site, attribute) for site in self.sites], [site.size for site in self.sites]
        )

    def indices(self, attribute: str, value: bool = True) -> np.ndarray:
        return np.flatnonzero(self.per_coordinate(attribute) == value)

    @property
    def categories(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest value and the number of values of each categorical coordinate."""
        limits = [site.limits for site in self.sites if site.categorical for _ in range(site.size)]
        low, high = np.array(limits, np.int32).reshape(-1, 2).T
        return low, high - low + 1

    @property
    def has_discrete(self) -> bool:
        return any(site.discrete for site in self.sites)
