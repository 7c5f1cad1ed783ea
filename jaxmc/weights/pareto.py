"""Pareto-smoothed importance sampling. ArviZ's version cannot be traced."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmc.runtime.arrays import bookkeeping, namespace, put, softmax
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array
from jaxmc.weights.arithmetic import checked, drop_nan, finite_peak, normalize

SHORTEST_TAIL = 5  # as in Vehtari et al. (2024)


def tail_length(size: int) -> int:
    return min(math.ceil(min(size / 5, 3 * math.sqrt(size))), size - 1)


def largest(log_weights: Array, count: int) -> tuple[Array, Array]:
    """The largest values, in descending order, and where they are."""
    if isinstance(log_weights, np.ndarray):
        # Ties go to the first, as in top_k.
        least = np.partition(log_weights, -count)[-count]
        where: Array = np.flatnonzero(~(log_weights < least))
        where = where[np.argsort(-log_weights[where], kind="stable")[:count]]
        return log_weights[where], where
    # On a CPU top_k is 40 times quicker in float32; the shift keeps the resolution where it
    # matters.
    _, where = jax.lax.top_k((log_weights - finite_peak(log_weights)).astype(jnp.float32), count)
    return log_weights[where], where


def fit_tail(top: Array) -> tuple[Array, Array]:
    """Fit a generalised Pareto to the excess of descending log weights over the last of them.

    Returns the shape k and the smoothed log weights. The estimator is Zhang and Stephens's, shrunk
    towards 0.5.
    """
    xp = namespace(top)
    peak = finite_peak(top)
    relative = xp.exp(top - peak)
    excess = relative - relative[-1]
    in_tail = excess > 0
    size = xp.sum(in_tail).astype(top.dtype)

    def mean_log(theta: Array) -> Array:
        return xp.sum(xp.log1p(-theta[..., None] * excess), axis=-1) / size

    quartile = excess[xp.minimum(size - xp.floor(size / 4 + 0.5), len(top) - 1).astype(int)]
    grid_size = 30 + xp.floor(xp.sqrt(size))
    grid = xp.arange(30 + math.isqrt(len(top)), dtype=top.dtype) + 0.5
    thetas = 1 / excess[0] + (1 - xp.sqrt(grid_size / grid)) / (3 * quartile)
    shapes = mean_log(thetas)
    profile = drop_nan(size * (xp.log(-thetas / shapes) - shapes - 1))
    theta = xp.sum(thetas * softmax(xp.where(grid < grid_size, profile, -np.inf)))
    shape = mean_log(theta)
    k = (size * shape + 5) / (size + 10)

    survival = (xp.arange(len(top), dtype=top.dtype) + 0.5) / size
    expected = -shape / theta * xp.expm1(-k * xp.log(survival)) / k
    smoothed = xp.minimum(xp.log(relative[-1] + expected), 0) + peak
    fitted = (size >= SHORTEST_TAIL) & xp.isfinite(k)
    # Ties all the way down mean that there is no tail; a few outliers, that it cannot be judged.
    k = xp.where(fitted, k, xp.where((size == 0) & (len(top) > SHORTEST_TAIL), -np.inf, np.inf))
    return k, xp.where(in_tail & fitted, smoothed, top)


@bookkeeping(bulk=True)
def smooth(log_weights: Array) -> tuple[Array, Array]:
    xp = namespace(log_weights)
    log_weights = drop_nan(log_weights)
    log_weights = log_weights - xp.max(log_weights)
    top, where = largest(log_weights, tail_length(len(log_weights)) + 1)
    k, smoothed = fit_tail(top)
    return normalize(put(log_weights, where, smoothed)), k


_compiled_smooth = stage()(smooth)


def is_heavy(k: Array, largest_share: Array, size: Any) -> Array:
    """Whether k exceeds min(1 − 1/log₁₀ S, 0.7) in a tail that matters.

    k ignores scale, so rounding noise on equal weights can give any value. The tail matters once
    its largest weight could move a mean by a tenth of the Monte Carlo error.
    """
    xp = namespace(k, largest_share, size)
    threshold = xp.minimum(1 - 1 / xp.log10(size), 0.7)
    return (k > threshold) & (largest_share > xp.maximum(0.1 / xp.sqrt(size), 3 / size))


def psis(log_weights: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """Replace the largest weights by the quantiles of a generalised Pareto fitted to them.

    Of S weights, the largest min(S/5, 3√S) are smoothed. Estimates are trustworthy while the fitted
    shape k is below min(1 − 1/log₁₀ S, 0.7) (Vehtari et al., 2024).

    Args:
        log_weights: A vector, with any additive constant.

    Returns:
        Smoothed log weights whose exponentials sum to one, and k. It is -inf if the largest weights
        are all equal, and +inf if fewer than five stand out, in which case nothing is smoothed.

    Raises:
        ValueError: If no weight is positive, or one is infinite. Under `jit` the weights are NaN
            instead.

    Examples:
        >>> smoothed, k = jaxmc.weights.psis(0.3 * jax.random.normal(key, (4_000,)))
        >>> bool(k < 0.7)
        True
    """
    return jax.device_put(_compiled_smooth(checked(log_weights)))
