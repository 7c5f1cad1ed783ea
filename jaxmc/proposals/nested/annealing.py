"""A trajectory that carries a draw of the field's Gaussian towards its true conditional.

In standard normal coordinates z the log density is −z²/2 + r(z). With a momentum, the first term
alone turns z in a circle, and over one turn the remainder r is switched on by kicks. Every step
keeps volume, so the weight is exact whatever the kicks are (Jarzynski, 1997).

Each term of r, such as a group's skew, is a sum of waves in the angle. The kicks cancel those of
the first four frequencies, and so the errors of thousands of groups no longer add up.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.pytrees import Array

NUM_KICKS = 9  # two for each frequency, and one
ANGLE = 2 * math.pi / NUM_KICKS
_waves = np.arange(1, NUM_KICKS // 2 + 1)
_angles = ANGLE * (np.arange(NUM_KICKS) + 0.5)
# A ramp from 0 to 1, by its Fourier series.
STRENGTHS = ANGLE * (0.5 - np.sin(np.outer(_angles, _waves)) @ (1 / _waves) / math.pi)
LARGEST_FORCE = 10.0  # so that a draw far out in a tail does not overflow


def _turned(z: Array, momentum: Array, angle: float) -> tuple[Array, Array]:
    cos, sin = math.cos(angle), math.sin(angle)
    return cos * z + sin * momentum, cos * momentum - sin * z


def energy(z: Array) -> Array:
    """Of each column."""
    return namespace(z).sum(z * z, axis=0) / 2


def anneal(
    score: Callable[[Array], Array], noise: Array, momenta: Array, spread: Array
) -> tuple[Array, Array]:
    """The end of each trajectory, and what stands for its log density in the weight.

    The noise has a column for each. A term of r that does not wave changes the energy that a
    trajectory should start with, and `spread` scales the start for that.
    """

    def kick(state: tuple[Array, Array], strength: Array) -> tuple[tuple[Array, Array], None]:
        z, momentum = state
        force = jnp.clip(score(z) + z, -LARGEST_FORCE, LARGEST_FORCE)
        return _turned(z, momentum + strength * jnp.where(jnp.isnan(force), 0, force), ANGLE), None

    start = spread * noise, spread * momenta
    end, _ = jax.lax.scan(kick, start, STRENGTHS.astype(noise.dtype))
    z, momentum = _turned(*end, -ANGLE / 2)
    log_volume = len(z) * (2 * jnp.log(spread) + math.log(2 * math.pi) / 2)
    return z, energy(momentum) - energy(noise) - energy(momenta) - log_volume
