"""A shift, a scale and a skew for each standard normal coordinate of the field.

Where each group has little data, its posterior is a little skewed, and the errors of hundreds of
Gaussians add up. Most of each error lies along one coordinate, and shows in the gradient there.
"""

from typing import NamedTuple

import numpy as np

from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.pytrees import Array, filled

KNEE = 3.0  # where the parabola of `_bowl` turns into straight lines, so that the map is monotone
BOWL_MEAN = 0.935  # under a standard normal
BOWL_SLOPE = 0.875  # its regression on ε²
MOST_SKEW = 0.4 / KNEE
MOST_SCALE = 2.0
REACH = 5.0  # standard deviations, as far as a trend follows the hyperparameters


def _hyperbola(noise: Array) -> Array:
    return namespace(noise).sqrt(KNEE**2 + noise**2)


def _bowl(noise: Array) -> Array:
    return 2 * KNEE * (_hyperbola(noise) - KNEE) - BOWL_MEAN


class Skew(NamedTuple):
    """z = shift + scale · (ε + skew · (ε² − 1)), nearly. Each has a column for each draw."""

    shift: Array
    scale: Array
    skew: Array

    @classmethod
    def none(cls) -> "Skew":
        return cls(filled(), filled((), 1), filled())

    def __call__(self, noise: Array) -> Array:
        return self.shift + self.scale * (noise + self.skew * _bowl(noise))

    def inverse(self, z: Array) -> Array:
        slope = 2 * KNEE * self.skew
        level = (z - self.shift) / self.scale + slope * KNEE + self.skew * BOWL_MEAN
        return (level - slope * (level**2 + KNEE**2 * (1 - slope**2)) ** 0.5) / (1 - slope**2)

    def log_density(self, noise: Array) -> Array:
        """Of the z that each column of `noise` gives."""
        xp = namespace(self, noise)
        slopes = self.scale * (1 + 2 * KNEE * self.skew * noise / _hyperbola(noise))
        return -xp.sum(noise**2 / 2 + xp.log(slopes) + float(np.log(2 * np.pi) / 2), axis=0)


class Trend(NamedTuple):
    """The parts of a `Skew`, as linear functions of the standardised hyperparameters.

    A group's skew grows with the scale of the effects, so one that is fixed would fit only the
    middle of that scale's posterior.
    """

    coefficients: Array  # (part, coordinate, a constant and then each hyperparameter)

    @classmethod
    def none(cls, size: int, num_hyperparameters: int) -> "Trend":
        return cls(filled((3, size, 1 + num_hyperparameters)))

    @classmethod
    def fit(cls, offsets: Array, noise: Array, scores: Array, weights: Array) -> "Trend":
        """Score matching (Hyvärinen, 2005), from the gradients at standard normal draws in rows.

        If the log density is −z²/2 + αz + βz²/2 + γ(z³ − 3z)/3, then to first order the shift is α,
        the precision 1 − β, and the skew γ/3.
        """
        xp = namespace(offsets, noise, scores, weights)
        residuals = xp.nan_to_num(scores + noise, posinf=0, neginf=0).clip(-10, 10)
        basis = xp.ones_like(noise), noise, noise**2 - 1
        products = xp.stack([xp.stack([weights @ (a * b) for a in basis], -1) for b in basis], -1)
        sides = xp.stack([weights @ (each * residuals) for each in basis], -1)[..., None]
        inverses = xp.linalg.inv(products + 1e-6 * xp.eye(3))
        levels = inverses @ sides
        # The noise is independent of the hyperparameters, so the slopes can be fitted afterwards.
        residuals -= sum(each * levels[:, n, 0] for n, each in enumerate(basis))
        offsets = offsets.clip(-REACH, REACH)
        middle = weights @ offsets / weights.sum()
        weighted = (offsets - middle).T * weights
        gram = weighted @ (offsets - middle) + 0.01 * xp.eye(len(middle))
        regression = xp.linalg.solve(gram, weighted) * weights.sum()
        slopes = inverses @ xp.stack([(regression @ (each * residuals)).T for each in basis], 1)
        found = xp.concatenate([levels - slopes @ middle[:, None], slopes], axis=-1)
        return cls(xp.nan_to_num(found.swapaxes(0, 1)).astype(noise.dtype))

    def at(self, offsets: Array) -> Skew:
        """For each row of standardised hyperparameters."""
        xp = namespace(self, offsets)
        slopes = self.coefficients[..., 1:] @ offsets.clip(-REACH, REACH).T
        alpha, beta, gamma = self.coefficients[..., :1] + slopes
        precision = (1 - beta).clip(MOST_SCALE**-2, MOST_SCALE**2)
        skew = (gamma / 3 / BOWL_SLOPE).clip(-MOST_SKEW, MOST_SKEW)
        return Skew(alpha, 1 / xp.sqrt(precision), skew)
