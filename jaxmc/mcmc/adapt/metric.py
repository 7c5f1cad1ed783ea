"""Learning the metric.

With gradients the estimate is the geometric mean of the draws' covariance and the inverse of the
gradients'. For a normal posterior that is exact however few the draws, so it settles within tens of
steps. It is the estimate that nutpie uses.
"""

import numpy as np

from jaxmc.mcmc.kernels.metric import Metric
from jaxmc.proposals.moments import shrunk_factor
from jaxmc.runtime.arrays import cast_like, matmul, namespace
from jaxmc.runtime.pytrees import Array, Scalar

# If no variance is further than this factor from 1, the directions would cost more than they save.
ROUND_ENOUGH = 1.8
LONGEST = 1e4  # in scales, so that products of outliers stay within the range of float32
RIDGE = 1e-5  # keeps a covariance of few draws invertible in float32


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

    if rank == size:
        basis = xp.eye(size, dtype=scale.dtype)
    else:
        basis = xp.linalg.qr(xp.concatenate([_leading(side, rank) for side in sides], axis=1))[0]
    projected = [matmul(basis.T, side) for side in sides]
    wide = [matmul(p, p.T).astype(float) for p in projected]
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


def updated(old: Metric, draws: Array, ess: Scalar) -> Metric:
    """A dense metric from draws alone, which stays near the `old` one as far as noise goes."""
    white = old.whiten(_deviations(draws)).clip(-LONGEST, LONGEST)
    return cast_like(Metric.of(old.unwhiten(shrunk_factor(matmul(white, white.T), ess))), old)
