"""The Metropolis–Hastings decision, which every move shares."""

from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxmc.runtime.pytrees import Array

T = TypeVar("T")


def chance(log_ratio: Array) -> Array:
    return jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))


def accept(log_ratio: Array, log_uniform: Array, new: T, old: T) -> tuple[T, Array]:
    """Take `new` with probability min(1, ratio), and say where. Decisions lie along the last axes.

    A NaN or zero density never passes, and any positive one does if the chain has none yet.
    """
    accepted = log_uniform <= log_ratio
    return jax.tree.map(lambda left, right: jnp.where(accepted, left, right), new, old), accepted
