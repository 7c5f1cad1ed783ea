"""A Gaussian of sparse precision, in which a few sums of the variables are variables too.

A sum of thousands would make the precision dense. As one more variable it adds only a row, and the
Gaussian is then conditioned on its being that sum (Rue and Held, 2005, section 2.3.3). In whitened
coordinates the condition removes a direction, which a reflection turns onto the last axis.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxmc.marginal.linalg.cholesky import Factor
from jaxmc.marginal.linalg.differences import Difference, innovations
from jaxmc.runtime.pytrees import Array


def _reflected(vectors: Array, normal: Array) -> Array:
    return vectors - 2 * normal * jnp.sum(normal * vectors, axis=0)


def _for_states(differences: Sequence[Difference], gradients: Array) -> Array:
    for each in differences:
        gradients = each.transposed_times(gradients)
    return gradients


class Gaussian(NamedTuple):
    """Its covariance is R Rᵀ. Vectors have axes (variable, right-hand side, Gaussian)."""

    factor: Factor
    differences: list[Difference]  # from the variables of the factor to the Gaussian's own
    sums: Array  # the coefficients of each, along the second axis
    normals: list[Array]  # of the reflections, each one shorter than the last
    log_volume: Array  # log det R

    @classmethod
    def of(cls, factor: Factor, sums: Array, differences: Sequence[Difference] = ()) -> "Gaussian":
        sums = _for_states(differences, sums)
        count = sums.shape[1]
        normals = []
        log_volume = -factor.log_determinant
        if count:
            own = jnp.broadcast_to(-jnp.eye(count)[..., None], (count, *sums.shape[1:]))
            conditions = factor.forward(jnp.concatenate([sums, own]))
        for _ in range(count):
            first = jnp.asarray(conditions[:, :1])
            length = jnp.linalg.norm(first, axis=0)
            normal = first.at[-1].add(jnp.where(first[-1] < 0, -length, length))
            normals.append(normal / jnp.linalg.norm(normal, axis=0))
            conditions = _reflected(conditions[:, 1:], normals[-1])[:-1]
            log_volume -= jnp.log(length[0])
        return cls(factor, list(differences), sums, normals, log_volume)

    @property
    def is_singular(self) -> Array:
        """To rounding. Each sum's condition can supply one direction that the factor lacks."""
        return self.factor.num_lost > len(self.normals)

    def _on_plane(self, white: Array) -> Array:
        for normal in self.normals:
            white = _reflected(white, normal)[:-1]
        return white

    def whiten(self, gradients: Array) -> Array:
        """Rᵀ g: the gradients in standard normal coordinates."""
        padding = (0, len(self.normals)), (0, 0), (0, 0)
        gradients = _for_states(self.differences, gradients)
        return self._on_plane(self.factor.forward(jnp.pad(gradients, padding)))

    def unwhiten(self, white: Array) -> Array:
        """R z."""
        for normal in reversed(self.normals):
            white = _reflected(jnp.pad(white, ((0, 1), (0, 0), (0, 0))), normal)
        return innovations(self.differences, self.factor.backward(white)[: len(self.sums)])

    def standardise(self, deviations: Array) -> Array:
        """R⁻¹ x."""
        for each in self.differences:
            deviations = each.solve(deviations)
        totals = jnp.einsum("vsg,vrg->srg", self.sums, deviations)
        return self._on_plane(self.factor.transposed_times(jnp.concatenate([deviations, totals])))
