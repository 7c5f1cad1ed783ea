"""The shape of the posterior as the moves see it: a diagonal, stretched along a few directions.

With gradients the estimate is the geometric mean of the draws' covariance and the inverse of the
gradients'. For a normal posterior that is exact however few the draws, so it settles within tens of
steps. It is the estimate that nutpie uses.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxmc.runtime.arrays import cast_like, matmul, namespace
from jaxmc.runtime.pytrees import Array, is_traced

# Up to this dimension the metric is dense. More directions cost as much as a cheap gradient does.
DENSE = 32
RANK = 16
# If no variance is further than this factor from 1, the directions would cost more than they save.
ROUND_ENOUGH = 1.8
LONGEST = 1e4  # in scales, so that products of outliers stay within the range of float32
RIDGE = 1e-5  # keeps a covariance of few draws invertible in float32


class Metric(NamedTuple):
    """The covariance S (I + U (diag(v) − I) Uᵀ) S. Vectors are columns."""

    scale: Array  # the diagonal of S, as a column
    directions: Array  # U, orthonormal
    variances: Array  # v, as a column

    @classmethod
    def unit(cls, size: int, dtype: DTypeLike) -> "Metric":
        rank = size if size <= DENSE else RANK
        return cls(
            np.ones((size, 1), dtype), np.eye(size, rank, dtype=dtype), np.ones((rank, 1), dtype)
        )

    def _stretch(self, vectors: Array, power: float) -> Array:
        def stretched() -> Array:
            along = matmul(self.directions.T, vectors)
            return vectors + matmul(self.directions, (self.variances**power - 1) * along)

        if not len(self.variances):
            return vectors
        needed = (self.variances != 1).any()
        if is_traced(self, vectors):
            return jax.lax.cond(needed, stretched, lambda: vectors)
        return stretched() if needed else vectors

    def colour(self, noise: Array) -> Array:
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


def _deviations(draws: Array) -> Array:
    """Columns whose outer products sum to the covariance."""
    return (draws - draws.mean(axis=1, keepdims=True)) * draws.shape[1] ** -0.5


def _lengths(rows: Array) -> Array:
    return namespace(rows).linalg.vecdot(rows, rows)[:, None] ** 0.5


def _leading(columns: Array, count: int) -> Array:
    """Roughly the span of the leading principal directions, by subspace iteration."""
    xp = namespace(columns)
    span = columns[:, np.linspace(0, columns.shape[1] - 1, count).astype(int)]
    for _ in range(2):
        span = matmul(columns, xp.linalg.qr(matmul(columns.T, span))[0])
    return span


def _power(matrix: Array, power: float) -> Array:
    xp = namespace(matrix)
    values, vectors = xp.linalg.eigh(matrix)
    return matmul(vectors * xp.maximum(values, RIDGE**2) ** power, vectors.T)


def _sandwich(outer: Array, inner: Array) -> Array:
    return matmul(outer, matmul(inner, outer))


def diagonal(old: Array, deviation: Array, steepness: Array | None) -> Array:
    """Scales, from the draws' standard deviations and the gradients' root mean squares."""
    xp = namespace(old, deviation)
    scale = (
        deviation if steepness is None else xp.minimum(xp.sqrt(deviation / steepness), deviation)
    )
    return xp.where((scale > 0) & xp.isfinite(scale), scale, old)


def estimate(old: Metric, draws: Array, gradients: Array | None) -> Metric:
    """From finite draws in columns."""
    xp = namespace(old, draws)
    size, rank = old.directions.shape
    count = draws.shape[1]
    spread = _deviations(draws)
    # The gradients' mean is left in, since against a wall it is all that there is.
    steepness = None if gradients is None else _lengths(gradients) * count**-0.5
    scale = diagonal(old.scale, _lengths(spread), steepness)
    sides = [spread / scale] + ([] if gradients is None else [gradients * (scale * count**-0.5)])
    sides = [xp.clip(side, -LONGEST, LONGEST) for side in sides]

    if size <= DENSE:
        basis = xp.eye(size, dtype=scale.dtype)
    else:
        basis = xp.linalg.qr(xp.concatenate([_leading(side, rank) for side in sides], axis=1))[0]
    projected = [matmul(basis.T, side) for side in sides]
    wide = [matmul(p, p.T).astype(float if xp is np else p.dtype) for p in projected]
    covariance, *precision = (each + RIDGE * xp.eye(len(each)) for each in wide)
    shape = covariance
    if precision:
        root = _power(precision[0], 0.5)
        inverse = _power(precision[0], -0.5)
        shape = _sandwich(inverse, _power(_sandwich(root, covariance), 0.5))
    variances, vectors = xp.linalg.eigh(shape)
    variances = xp.clip(variances, RIDGE, xp.sum(vectors * matmul(covariance, vectors), axis=0))
    if not precision:
        # With draws alone, noise spreads the eigenvalues of as many dimensions as there are draws.
        noise = xp.log1p((size / count) ** 0.5) * 4
        variances = xp.where(xp.abs(xp.log(variances)) > noise, variances, 1)
    variances = xp.where(xp.max(xp.abs(xp.log(variances))) > np.log(ROUND_ENOUGH), variances, 1)
    best = xp.argsort(-xp.abs(xp.log(variances)))[:rank]
    return cast_like(Metric(scale, basis @ vectors[:, best], variances[best, None]), old)


def widest(metric: Metric, draws: Array, num_chains: int) -> Array:
    """The largest standard deviation in the metric, which sets how far a trajectory must go.

    The direction comes from half of the chains and its width from the rest, since in many
    dimensions some direction always looks wide in the draws that chose it.
    """
    xp = namespace(metric, draws)
    white = xp.clip(metric.whiten(_deviations(draws)), -LONGEST, LONGEST)
    lengths = _lengths(white)
    widths = [xp.max(lengths)]
    row = white[xp.argmax(lengths)]
    first_half = np.arange(draws.shape[1]) % num_chains < num_chains // 2
    for half in (first_half, ~first_half) if num_chains > 1 else ():
        along = row
        for _ in range(4):  # of the power method
            direction = white @ (along * half)
            along = direction / (xp.linalg.norm(direction) + 1e-30) @ white
        widths.append(xp.linalg.norm(along * ~half) / np.mean(~half) ** 0.5)
    return xp.max(xp.stack(widths))
