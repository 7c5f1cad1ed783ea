"""The shape of the posterior as the moves see it: a diagonal, stretched along a few directions."""

from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxmc.runtime.arrays import matmul, namespace
from jaxmc.runtime.devices import on_cpu
from jaxmc.runtime.pytrees import Array, is_traced

# Up to this dimension the metric is dense. More directions cost as much as a cheap gradient does.
DENSE = 32
RANK = 16


class Metric(NamedTuple):
    """The covariance S (I + U (diag(v) − I) Uᵀ) S. Vectors are columns."""

    scale: Array  # the diagonal of S, as a column
    directions: Array  # U, orthonormal
    variances: Array  # v, as a column

    @classmethod
    def unit(cls, size: int, dtype: DTypeLike, rank: int | None = None) -> "Metric":
        rank = (size if size <= DENSE else RANK) if rank is None else rank
        directions = np.eye(size, rank, dtype=dtype)
        return cls(np.ones((size, 1), dtype), directions, np.ones((rank, 1), dtype))

    @classmethod
    def of(cls, factor: Array) -> "Metric":
        """The dense one with the covariance `factor @ factor.T`."""
        xp = namespace(factor)
        scale = xp.linalg.norm(factor, axis=1, keepdims=True)
        directions, widths, _ = xp.linalg.svd(xp.nan_to_num(factor / scale), full_matrices=False)
        return cls(
            scale, directions, xp.maximum(widths, 100 * np.finfo(scale.dtype).eps)[:, None] ** 2
        )

    def _stretch(self, vectors: Array, power: float) -> Array:
        def stretched() -> Array:
            along = matmul(self.directions.T, vectors)
            return vectors + matmul(self.directions, (self.variances**power - 1) * along)

        if not len(self.variances):
            return vectors
        needed = (self.variances != 1).any()
        if not is_traced(self, vectors):
            return stretched() if needed else vectors
        # A GPU would ask the host which way to go, in every leapfrog step.
        return jax.lax.cond(needed, stretched, lambda: vectors) if on_cpu() else stretched()

    def unwhiten(self, noise: Array) -> Array:
        return self.scale * self._stretch(noise, 0.5)

    def whiten(self, deviations: Array) -> Array:
        return self._stretch(deviations / self.scale, -0.5)

    def momentum(self, noise: Array) -> Array:
        return self._stretch(noise, -0.5) / self.scale

    def velocity(self, momentum: Array) -> Array:
        return self.scale * self._stretch(self.scale * momentum, 1)

    @property
    def log_volume(self) -> Array:
        xp = namespace(self)
        return xp.sum(xp.log(self.scale)) + xp.sum(xp.log(self.variances)) / 2
