"""Coordinates for location-scale sites, anywhere between centred and non-centred.

An element x ~ (m, s) whose children act like one normal observation y of precision λ has, given m
and s, the mean w·m + (1 − w)·y and the standard deviation s·√w, where w = 1 / (1 + λs²). Its
coordinate is x standardised by these. λ = 0 is the non-centred form, and a large λ the centred one.
In between, the element is non-centred in the neck of its funnel and centred in the mouth. Any λ and
y give a valid change of variables (Kleppe, 2019, arXiv:1806.02068).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxmc.model.numpyro.handlers import Message
from jaxmc.model.numpyro.supports import layers
from jaxmc.runtime.pytrees import Array, is_traced

LOCATION_SCALE = (
    dist.Normal,
    dist.LogNormal,  # its coordinate is the logarithm
    dist.StudentT,
    dist.Cauchy,
    dist.Laplace,
    dist.Logistic,
    dist.Gumbel,
)
# Their elements depend on each other, even when no other latent comes in.
SEQUENCES = (dist.MultivariateNormal, dist.GaussianRandomWalk)


class Centring(NamedTuple):
    """For each element. `prior` is 1, or 0 for coordinates that are the model's own."""

    prior: Array
    precision: Array
    observation: Array

    def standardiser(self, scale: Array) -> tuple[Array, Array]:
        """The weight of the prior's location, and the conditional standard deviation."""
        ratio = self.ratio(scale)
        return self.prior * ratio**2, scale * ratio

    def ratio(self, scale: Array) -> Array:
        """Of the conditional standard deviation to the prior's."""
        inverse = self.prior + self.precision * scale**2
        return jax.lax.rsqrt(inverse) if is_traced(inverse) else 1 / np.sqrt(inverse)

    def coordinates(self, value: Array, location: Array, scale: Array) -> Array:
        weight, spread = self.standardiser(scale)
        return (value - weight * location - (1 - weight) * self.observation) / spread


def parameters(distribution: dist.Distribution) -> tuple[Any, Any] | None:
    """The location and the scale, for a distribution that has them."""
    core = layers(distribution)[-1]
    if type(core) in LOCATION_SCALE:
        return core.loc, core.scale
    if type(core) is dist.MultivariateNormal:
        return core.loc, core.scale_tril
    if type(core) is dist.GaussianRandomWalk:
        return jnp.zeros(()), jnp.expand_dims(core.scale, -1)
    return None


def _solve(lower: Array, vector: Array) -> Array:
    lower = jnp.broadcast_to(lower, (*vector.shape, vector.shape[-1]))
    solved = jax.lax.linalg.triangular_solve(lower, vector[..., None], left_side=True, lower=True)
    return solved[..., 0]


def _diagonal(matrix: Array) -> Array:
    return jnp.sum(matrix * jnp.eye(matrix.shape[-1]), axis=-1)


def value(site: Message, coordinates: Array, centring: Centring) -> Array:
    """The site's value, on the unconstrained scale."""
    core = layers(site["fn"])[-1]
    location, scale = parameters(core)  # type: ignore[misc]
    multivariate = isinstance(core, dist.MultivariateNormal)
    weight, spread = centring.standardiser(_diagonal(scale) if multivariate else scale)
    own = (1 - weight) * centring.observation + spread * coordinates
    if multivariate:  # each element is centred given those before it
        system = scale - weight[..., None] * jnp.tril(scale, -1)
        noise = _solve(system, own - (1 - weight) * location)
        return location + jnp.sum(scale * noise[..., None, :], axis=-1)
    if isinstance(core, dist.GaussianRandomWalk):

        def step(previous: Array, row: tuple[Array, Array]) -> tuple[Any, Any]:
            return (row[0] * previous + row[1],) * 2

        rows = jnp.moveaxis(weight, -1, 0), jnp.moveaxis(own, -1, 0)
        return jnp.moveaxis(jax.lax.scan(step, jnp.zeros(own.shape[:-1]), rows)[1], 0, -1)
    return weight * location + own


def conditionals(site: Message) -> tuple[Array, Array]:
    """The location and the scale of each element, given all that comes before it.

    They broadcast.
    """
    core = layers(site["fn"])[-1]
    drawn = site["value"]
    location, scale = parameters(core)  # type: ignore[misc]
    if isinstance(core, dist.MultivariateNormal):
        location = drawn - _diagonal(scale) * _solve(scale, drawn - location)
        scale = _diagonal(scale)
    elif isinstance(core, dist.GaussianRandomWalk):
        location = jnp.concatenate([jnp.zeros_like(drawn[..., :1]), drawn[..., :-1]], axis=-1)
    return location, scale


def log_densities(site: Message, coordinates: Array, centring: Centring) -> tuple[Any, Any]:
    """The site's `log_prob`, and the log Jacobian of each element.

    Deep in a funnel x − m rounds to zero, and NumPyro's own term would no longer hold the
    coordinate back. So the standardised residual is computed from the coordinate itself.
    """
    core = layers(site["fn"])[-1]
    location, scale = conditionals(site)
    ratio = centring.ratio(scale)
    pull = centring.precision * scale * ratio * (centring.observation - location)
    residual = ratio * (pull + coordinates)
    family = dist.Normal if isinstance(core, (dist.LogNormal, *SEQUENCES)) else type(core)
    shape = {"df": core.df} if family is dist.StudentT else {}
    terms = family(**shape, loc=0.0, scale=1.0, validate_args=False).log_prob(residual)
    terms -= jnp.log(scale) + (jnp.log(site["value"]) if isinstance(core, dist.LogNormal) else 0)
    terms = jnp.sum(terms, axis=range(-site["fn"].event_dim, 0))
    log_spread = jnp.log(scale) + jnp.log(ratio)
    return terms if site["scale"] is None else terms * site["scale"], log_spread
