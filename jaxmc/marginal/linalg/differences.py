"""From the states of a recurrence to its innovations: x[t] = y[t] − lag[t] · y[t − stride].

A walk that is built from its steps has a dense Hessian in them, and a banded one in its states.
The map has a determinant of 1. Vectors have their variables along the first axis.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.runtime.pytrees import Array, Record, static


class Difference(Record):
    lags: Array  # zero where a series begins, and outside all series
    stride: int = static()

    def _lags(self, vectors: Array) -> Array:
        return self.lags[:, None] if vectors.ndim > self.lags.ndim else self.lags

    def times(self, vectors: Array) -> Array:
        return vectors - self._lags(vectors) * jnp.roll(vectors, self.stride, 0)

    def transposed_times(self, vectors: Array) -> Array:
        return vectors - jnp.roll(self._lags(vectors) * vectors, -self.stride, 0)

    def solve(self, vectors: Array) -> Array:
        def doubled(level: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
            lags, sums = state
            earlier_lags, earlier = (jnp.roll(each, self.stride << level, 0) for each in state)
            return lags * earlier_lags, sums + lags * earlier

        levels = (len(vectors) // self.stride).bit_length()
        return jax.lax.fori_loop(0, levels, doubled, (self._lags(vectors), vectors))[1]


def innovations(differences: Sequence[Difference], states: Array) -> Array:
    for each in reversed(differences):
        states = each.times(states)
    return states


def lags_of(response: Callable[[Array], Array], like: Array) -> Array:
    """Of a linear recurrence along the first axis, s[t] = a[t] · s[t − 1] + b[t] · x[t].

    With every other innovation at zero, a is a ratio of states. The states are y = s / b.
    """
    steps = jnp.arange(len(like)).reshape(-1, *[1] * (like.ndim - 1))
    # Signs alternate, so that no state grows or vanishes.
    pulses = jnp.where(steps < 2, 0.53, jnp.where(steps % 4 < 2, 1, -1)) + jnp.zeros_like(like)
    is_even = steps % 2 == 0
    even, odd = jax.vmap(response)(jnp.stack([pulses * is_even, pulses * ~is_even]))
    pulsed, coasting = jnp.where(is_even, even, odd), jnp.where(is_even, odd, even)
    a = jnp.where(steps > 0, coasting / jnp.roll(pulsed, 1, 0), 0)
    b = (pulsed - a * jnp.roll(coasting, 1, 0)) / pulses
    lags = a * jnp.roll(b, 1, 0) / b
    return jnp.where(jnp.isfinite(lags), lags, 0)
