"""Normalising, counting and tempering log weights."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmc.runtime.arrays import logsumexp, loop, namespace, softmax
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array, Scalar, float_type, is_traced


def checked(log_weights: ArrayLike) -> Array:
    """A user's log weights as a float vector. Concrete ones must be possible to normalise."""
    values = jnp.asarray(log_weights) if is_traced(log_weights) else np.asarray(log_weights)
    if values.dtype.kind not in "iuf":
        raise TypeError(
            f"log_weights must be an array of numbers, not {type(log_weights).__name__}."
        )
    if values.ndim != 1 or not values.size:
        raise ValueError(
            f"log_weights must be a non-empty vector, not of shape {values.shape}. Use jax.vmap to "
            "batch."
        )
    if not is_traced(values):
        peak = np.fmax.reduce(values)
        if peak == np.inf:
            raise ValueError(
                "log_weights contains +inf, so the weights cannot be normalised. Check the "
                "densities."
            )
        if not peak > -np.inf:
            raise ValueError(
                "log_weights are all -inf or NaN, so no draw has any weight. Widen the proposal."
            )
    return jnp.asarray(values, values.dtype if values.dtype == np.float32 else float_type())


def drop_nan(log_values: Array) -> Array:
    xp = namespace(log_values)
    return xp.where(xp.isnan(log_values), -np.inf, log_values)


def finite_only(log_values: Array) -> Array:
    xp = namespace(log_values)
    return xp.where(xp.isfinite(log_values), log_values, -np.inf)


def finite_peak(log_values: Array) -> Array:
    """The largest value, or a very negative one that is still safe to subtract."""
    xp = namespace(log_values)
    return xp.maximum(xp.max(log_values), xp.finfo(log_values.dtype).min)


def normalize(log_weights: Array) -> Array:
    shifted = drop_nan(log_weights)
    shifted = shifted - shifted.max()
    return shifted - logsumexp(shifted)


def probabilities(log_weights: Array) -> Array:
    return softmax(drop_nan(log_weights))


def kish(log_weights: Array) -> Array:
    xp = namespace(log_weights)
    return 1 / xp.sum(probabilities(log_weights) ** 2)


_compiled_kish = stage()(kish)


def ess(log_weights: ArrayLike) -> jax.Array:
    """The effective sample size of the weights, (Σw)² / Σw².

    Args:
        log_weights: A vector, with any additive constant.

    Raises:
        ValueError: If no weight is positive, or one is infinite. Under `jit` the answer is NaN
            instead.

    Examples:
        >>> float(jaxmc.weights.ess(jnp.array([0.0, 0.0, -jnp.inf])))
        2.0
    """
    return jnp.asarray(_compiled_kish(checked(log_weights)))


def tempering_power(log_weights: Array, share: float, most: Scalar = 1.0) -> Array:
    """The largest power, up to `most`, that leaves the positive weights an ESS of `share` of their
    number.
    """
    xp = namespace(log_weights, most)
    log_weights = log_weights - finite_peak(log_weights)
    wanted = share * xp.sum(log_weights > -np.inf)

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        log_power, step = state
        weights = xp.exp(most * xp.exp(log_power) * log_weights)
        enough = xp.sum(weights) ** 2 >= wanted * xp.sum(weights**2)
        log_power = xp.minimum(log_power + xp.where(enough, step, -step), 0.0)
        return log_power, xp.where(log_power == 0, 0.0, step / 2)

    start = xp.zeros((), log_weights.dtype)
    log_power, _ = loop(lambda state: state[1] > 0.004, halve, (start, start + 32), wanted, most)
    return most * xp.exp(log_power)
