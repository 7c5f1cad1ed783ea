"""Densities on the way from a simple base to the target."""

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxmc.model.density import Density
from jaxmc.model.graph.closures import has_gradient
from jaxmc.runtime.pytrees import Array, Record, Scalar, static


def tempered(beta: Scalar, log_base: Array, log_target: Array) -> Array:
    """Zero wherever either density is, and NaN where the target is."""
    inside = jnp.isfinite(log_target - log_base) | jnp.isnan(log_target)
    return jnp.where(inside, (1 - beta) * log_base + beta * log_target, -jnp.inf)


class Tempering(Record):
    """base^(1 − beta) · target^beta."""

    log_base: Partial  # of positions
    beta: Scalar
    is_prior: bool = static(default=False)  # and so comes in the target's own terms

    def gradient(self, of_target: Array, continuous: Array, discrete: Array) -> Array:
        def total(continuous: Array) -> Array:
            return jnp.sum(self.log_base(jnp.concatenate([continuous, discrete])))

        own = jnp.nan_to_num(jax.grad(total)(continuous)) if has_gradient(total, continuous) else 0
        return (1 - self.beta) * own + self.beta * of_target

    def terms(self, density: Density, joint: Array, single: Array) -> Array:
        terms = density.terms(joint, single)
        if self.is_prior:
            return jnp.where(density.terms_graph(len(single))[2][:, None], 1, self.beta) * terms
        log_base = self.log_base(jnp.concatenate([joint, single]))
        return ((1 - self.beta) * log_base + self.beta * terms.sum(axis=0))[None]
