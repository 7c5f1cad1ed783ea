"""The leapfrog proposal of Hamiltonian Monte Carlo (Neal, 2011, arXiv:1206.1901)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.kernels.metric import Metric
from jaxmc.runtime.pytrees import Integer, Scalar

DIVERGENCE = 1_000.0  # the error in energy from which Stan and NumPyro count one


class Trajectory(NamedTuple):
    end: jax.Array
    first_kinetic: jax.Array
    last_kinetic: jax.Array

    def diverged(self, log_ratio: jax.Array) -> jax.Array:
        """Running into a wall of zero density at an ordinary speed is no divergence."""
        gain = self.last_kinetic - self.first_kinetic
        return jnp.where(jnp.isfinite(log_ratio), log_ratio < -DIVERGENCE, ~(gain < DIVERGENCE))


def leapfrog(
    gradient: Callable[[jax.Array], jax.Array],
    metric: Metric,
    start: jax.Array,
    noise: jax.Array,
    step_size: Scalar,
    num_steps: Integer,
) -> Trajectory:
    """Half a drift, then kicks and drifts in turn. In this order no gradient need be kept.

    The map is reversible and keeps volume for any function in the place of `gradient`.
    """

    def step(index: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        position, momentum = state
        position += jnp.where(index == 0, 0.5, 1) * step_size * metric.velocity(momentum)
        return position, momentum + step_size * gradient(position)

    position, momentum = jax.lax.fori_loop(0, num_steps, step, (start, metric.momentum(noise)))
    velocity = metric.velocity(momentum)
    kinetic = jnp.sum(noise**2, axis=0) / 2, jnp.sum(momentum * velocity, axis=0) / 2
    return Trajectory(position + step_size / 2 * velocity, *kinetic)
