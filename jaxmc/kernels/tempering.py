"""Densities on the way from a simple base to the target."""

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxmc.graph.closures import has_gradient
from jaxmc.model.density import Density
from jaxmc.runtime.pytrees import Array, Record, Scalar, static


class Tempering(Record):
    """base^(1 − beta) · target^beta."""

    log_base: Partial  # of positions
    beta: Scalar
    is_prior: bool = static(default=False)  # and so comes in the target's own terms

    def mixed(self, log_base: Array, log_target: Array) -> jax.Array:
        """Zero wherever either is, and NaN where the target is."""
        mixed = (1 - self.beta) * log_base + self.beta * log_target
        inside = jnp.isfinite(log_target - log_base) | jnp.isnan(log_target)
        return jnp.where(inside, mixed, -jnp.inf)

    def gradient(self, of_target: jax.Array, continuous: Array, discrete: Array) -> jax.Array:
        def total(continuous: jax.Array) -> jax.Array:
            return jnp.sum(self.log_base(jnp.concatenate([continuous, discrete])))

        own = jnp.nan_to_num(jax.grad(total)(continuous)) if has_gradient(total, continuous) else 0
        return (1 - self.beta) * own + self.beta * of_target

    def terms(self, density: Density, joint: Array, single: Array) -> jax.Array:
        terms = density.terms(joint, single)
        if self.is_prior:
            return jnp.where(density.terms_graph(len(single))[2][:, None], 1, self.beta) * terms
        log_base = self.log_base(jnp.concatenate([joint, single]))
        return ((1 - self.beta) * log_base + self.beta * terms.sum(axis=0))[None]
