"""A shift, a scale and a skew for each standard normal coordinate of the field.

Where each group has little data, its posterior is a little skewed, and the errors of hundreds of
Gaussians add up. Most of each error lies along one coordinate, and shows in the gradient there.
"""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.pytrees import Array

KNEE = 3.0  # where the parabola of `_bowl` turns into straight lines, so that the map is monotone
BOWL_MEAN = 0.935  # under a standard normal
BOWL_SLOPE = 0.875  # its regression on ε²
MOST_SKEW = 0.4 / KNEE


def _bowl(noise: Array) -> Array:
    return 2 * KNEE * ((KNEE**2 + noise**2) ** 0.5 - KNEE) - BOWL_MEAN


class Skew(NamedTuple):
    """z = shift + scale · (ε + skew · (ε² − 1)), nearly. Each is a column."""

    shift: Array
    scale: Array
    skew: Array

    @classmethod
    def none(cls, size: int, dtype: DTypeLike) -> "Skew":
        zeros = np.zeros((size, 1), dtype)
        return cls(zeros, zeros + 1, zeros)

    @classmethod
    def fit(cls, noise: Array, scores: Array, weights: Array) -> "Skew":
        """Score matching (Hyvärinen, 2005), from the gradients at standard normal draws in rows.

        If the log density is −z²/2 + αz + βz²/2 + γ(z³ − 3z)/3, then to first order the shift is α,
        the precision 1 − β, and the skew γ/3.
        """
        xp = namespace(noise, scores, weights)
        residuals = xp.nan_to_num(scores + noise, posinf=0, neginf=0).clip(-10, 10)
        basis = xp.ones_like(noise), noise, noise**2 - 1
        products = xp.stack([xp.stack([weights @ (a * b) for a in basis], -1) for b in basis], -1)
        sides = xp.stack([weights @ (each * residuals) for each in basis], -1)[..., None]
        found = xp.linalg.solve(products + 1e-6 * xp.eye(3), sides).astype(noise.dtype)
        alpha, beta, gamma = xp.moveaxis(found, 1, 0)
        skew = (gamma / 3 / BOWL_SLOPE).clip(-MOST_SKEW, MOST_SKEW)
        return cls(alpha, (1 - beta).clip(0.25, 4) ** -0.5, skew)

    def __call__(self, noise: Array) -> Array:
        return self.shift + self.scale * (noise + self.skew * _bowl(noise))

    def inverse(self, z: Array) -> Array:
        slope = 2 * KNEE * self.skew
        level = (z - self.shift) / self.scale + slope * KNEE + self.skew * BOWL_MEAN
        return (level - slope * (level**2 + KNEE**2 * (1 - slope**2)) ** 0.5) / (1 - slope**2)

    def log_density(self, noise: Array) -> Array:
        """Of the z that each column of `noise` gives."""
        xp = namespace(self, noise)
        slopes = self.scale * (1 + 2 * KNEE * self.skew * noise / (KNEE**2 + noise**2) ** 0.5)
        return -xp.sum(noise**2 / 2 + xp.log(slopes) + float(np.log(2 * np.pi) / 2), axis=0)
