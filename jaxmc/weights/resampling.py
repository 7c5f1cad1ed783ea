"""Resampling schemes, on one exact running total of the expected numbers of copies.

A float32 cumulative sum stalls after a few million terms, and then favours some regions and draws
zero weights. Here the total is held as a whole part and a 32-bit fraction, which add without
rounding.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmc.runtime import arguments, streams
from jaxmc.runtime.arrays import bookkeeping, namespace, softmax
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array, Flag, is_traced, on_host
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import checked, drop_nan, probabilities

SCHEMES = ("systematic", "stratified", "residual", "multinomial", "without_replacement")
WHOLE_BITS = 30  # of an int32, with room for a total that overshoots
OVERSHOOT = 1 + 2e-6  # so that rounding cannot leave the total short of the number wanted


def running_total(values: Array) -> Array:
    """`cumsum`. On a CPU a plain loop compiles and runs several times quicker than XLA's tree of
    windows.
    """
    if isinstance(values, np.ndarray):
        return np.cumsum(values, dtype=values.dtype)

    def in_turn(values: Array) -> Array:
        return jax.lax.scan(
            lambda total, value: (total + value,) * 2, jnp.zeros((), values.dtype), values
        )[1]

    return jax.lax.platform_dependent(
        values, cpu=in_turn, default=lambda values: jnp.cumsum(values, dtype=values.dtype)
    )


def first_true(flags: Array, size: int) -> tuple[Array, Array]:
    """The first `size` indices at which `flags` holds, padded with one that is out of range, and
    how many hold.
    """
    totals = running_total(flags.astype(jnp.int32))
    indices = jnp.arange(len(flags), dtype=jnp.int32)
    places = jnp.where(flags, totals - 1, size)
    return jnp.full(size, len(flags), jnp.int32).at[places].set(indices, mode="drop"), totals[-1]


def _exact_totals(expected: Array) -> tuple[Array, Array]:
    xp = namespace(expected)
    whole = xp.floor(expected)
    steps = ((expected - whole) * 2.0**32).astype(xp.uint32)
    fractions = running_total(steps)  # wraps around each time that it passes a whole number
    return running_total(whole.astype(xp.int32) + (fractions < steps)), fractions


def _fine_totals(expected: Array, total: int) -> tuple[Array, Array]:
    """The whole part's spare bits are lent to the fraction.

    Otherwise what is cut from each of a million small terms would add up to more than the last.
    """
    spare = max(WHOLE_BITS - total.bit_length(), 0)
    whole, fractions = _exact_totals(expected * 2.0**spare)
    lent = whole.astype(np.uint32) << (32 - spare) if spare else 0
    return whole >> spare, lent | (fractions >> spare)


def _owners(ends: Array, num_samples: int) -> Array:
    """Slot j belongs to the first item whose running count of copies exceeds j."""
    xp = namespace(ends)
    if isinstance(ends, np.ndarray):
        counts = np.bincount(ends.clip(0), minlength=num_samples)[:num_samples].astype(np.int32)
    else:
        counts = xp.zeros(num_samples, xp.int32)
        counts = counts.at[ends].add(1, mode="drop", indices_are_sorted=True)
    owners = running_total(counts)
    return xp.minimum(owners, xp.sum(ends < ends[-1], dtype=xp.int32))


def _independent(stream: Stream, expected: Array, num_samples: int) -> Array:
    # The draws fall in whole units of the total, so it is made too large for the rest to matter.
    whole, fractions = _exact_totals(jnp.nan_to_num(expected / jnp.sum(expected)) * 2.0**WHOLE_BITS)
    unit = jax.random.randint(
        streams.as_key(streams.fork(stream, "units")), (num_samples,), 0, whole[-1], jnp.int32
    )
    within = streams.bits(streams.fork(stream, "fractions"), (num_samples,))
    depth = len(expected).bit_length()

    def bisect(level: Array, found: Array) -> Array:
        ahead = found + (1 << (depth - 1 - level)).astype(jnp.int32)
        last = jnp.minimum(ahead, len(expected)) - 1
        passed = (whole[last] < unit) | ((whole[last] == unit) & (fractions[last] <= within))
        return jnp.where(passed, ahead, found)

    return jax.lax.fori_loop(0, depth, bisect, jnp.zeros(num_samples, jnp.int32))


def inclusion_probabilities(log_weights: Array, num_samples: int) -> Array:
    """min(1, c·w), with c such that they sum to `num_samples`."""
    log_weights = drop_nan(log_weights)

    def cap(state: tuple[Any, ...]) -> tuple[Any, ...]:
        rounds, chances, _ = state
        certain = chances >= 1
        rest = probabilities(jnp.where(certain, -jnp.inf, log_weights)) * (
            num_samples - jnp.sum(certain)
        )
        updated = jnp.where(certain, 1.0, jnp.nan_to_num(rest) * OVERSHOOT)
        return rounds + 1, updated, jnp.any(updated > 1)

    start = (0, jnp.zeros_like(log_weights), True)
    return jax.lax.while_loop(lambda state: state[2] & (state[0] <= num_samples), cap, start)[1]


@bookkeeping("num_samples", bulk=True)
def _systematic(stream: Stream, log_weights: Array, num_samples: int) -> Array:
    expected = probabilities(log_weights) * (num_samples * OVERSHOOT)
    whole, fractions = _fine_totals(expected, num_samples)
    return _owners(whole + (streams.word(stream) < fractions), num_samples)


def choose(
    stream: Stream, log_weights: Array, num_samples: int, scheme: str = "systematic"
) -> Array:
    if scheme == "systematic":
        return _systematic(stream, log_weights, num_samples)
    return on_host(_compiled_choice(stream, log_weights, num_samples, scheme))


@stage("num_samples", "scheme")
def _compiled_choice(
    stream: Stream, log_weights: Array, num_samples: int, scheme: str = "systematic"
) -> Array:
    if scheme == "without_replacement":
        expected = inclusion_probabilities(log_weights, num_samples)
    else:
        expected = probabilities(log_weights) * (num_samples * OVERSHOOT)
    if scheme == "multinomial":
        return _independent(stream, expected, num_samples)
    if scheme == "residual":
        ends = running_total(jnp.floor(expected).astype(jnp.int32))
        extra = _independent(stream, expected % 1, num_samples)
        return jnp.where(jnp.arange(num_samples) < ends[-1], _owners(ends, num_samples), extra)
    whole, fractions = _fine_totals(expected, num_samples)
    offsets = (
        streams.bits(stream, (num_samples,))[whole]
        if scheme == "stratified"
        else streams.word(stream)
    )
    return _owners(whole + (offsets < fractions), num_samples)


def spread_out(stream: Stream, size: int) -> Array:
    """A permutation whose leading slices stride across the whole range, at a fraction of a
    shuffle's cost.
    """
    word = streams.word(stream)
    stride = math.isqrt(size)
    xp = namespace(word)
    short, num_long = divmod(size, stride)
    slot = xp.arange(size, dtype=xp.int32)
    column = xp.where(
        slot < num_long * (short + 1), slot // (short + 1), (slot - num_long) // short
    )
    row = slot - column * short - xp.minimum(column, num_long)
    offset = (word % size).astype(xp.int32)
    return (row * stride + column + offset) % size


def pick(stream: Stream, log_weights: Array, num_samples: int, scheme: str) -> tuple[Array, Flag]:
    """Resampled indices in a fair order, and whether sampling without replacement has distorted the
    weights.
    """
    xp = namespace(log_weights)
    chosen = choose(streams.fork(stream, "choice"), log_weights, num_samples, scheme)
    capped = np.False_
    if scheme == "without_replacement":
        excess = xp.sum(xp.maximum(softmax(log_weights) - 1 / num_samples, 0))
        capped = excess > 0.25 / num_samples**0.5
    return chosen[spread_out(streams.fork(stream, "order"), num_samples)], capped


def check_scheme(scheme: Any, num_samples: int, available: int) -> None:
    if scheme not in SCHEMES:
        raise ValueError(f"scheme must be one of {', '.join(map(repr, SCHEMES))}, not {scheme!r}.")
    if scheme == "without_replacement" and num_samples > available:
        raise ValueError(
            f"num_samples={num_samples} exceeds the {available} draws that "
            "scheme='without_replacement' can choose from. Draw more proposals, or use another "
            "scheme."
        )


def resample(
    key: jax.Array, log_weights: ArrayLike, num_samples: int, *, scheme: str = "systematic"
) -> jax.Array:
    """Choose indices so that index i appears num_samples · wᵢ / Σw times on average.

    Args:
        key: A PRNG key.
        log_weights: A vector, with any additive constant.
        num_samples: How many indices to return.
        scheme: `"systematic"` (least noise), `"stratified"`, `"residual"`, `"multinomial"`
            (independent), or `"without_replacement"`, which caps each expected count at one and is
            exact when none exceeds one.

    Returns:
        Integer indices. Only `"multinomial"` gives them in random order. A zero weight is never
        chosen.

    Raises:
        ValueError: If no weight is positive, or one is infinite. Under `jit` every index is -1
            instead.

    Examples:
        >>> jaxmc.weights.resample(key, jnp.log(jnp.array([0.5, 0.0, 0.25, 0.25])), 4).tolist()
        [0, 0, 2, 3]
    """
    stream = streams.from_key(key)
    values = checked(log_weights)
    num_samples = arguments.count("num_samples", num_samples)
    arguments.fits_in_memory("num_samples", 16 * num_samples)
    concrete = scheme == "without_replacement" and not is_traced(values)
    check_scheme(scheme, num_samples, int(jnp.sum(values > -jnp.inf)) if concrete else len(values))
    indices = jnp.asarray(_compiled_choice(stream, values, num_samples, scheme))
    return (
        jnp.where(jnp.isfinite(jnp.nanmax(values)), indices, -1) if is_traced(values) else indices
    )
