"""R-hat and effective sample sizes (Vehtari et al., 2021, arXiv:1903.08008).

A *series* holds the draws of one scalar along its last axis, with the chains interleaved. NumPyro's
and ArviZ's versions of these functions cannot be traced.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxmc.runtime.arrays import namespace, running_minimum
from jaxmc.runtime.batching import on_cores
from jaxmc.runtime.cache import memoised
from jaxmc.runtime.pytrees import Array, Scalar, is_traced

SHORTEST_CHAIN = 4  # each half needs two draws for a variance
FIRST_LAGS = 16  # which settle most series at a fifth of the cost of a Fourier transform
SUPERCHAINS = 4
TAIL = 0.05  # the tail ESS is that of the 5% and 95% quantiles
BLOCK_NUMBERS = 2**17  # draws × scalars examined at once, to stay in the cache


def _halves(series: Array, num_chains: int) -> Array:
    """Axes (..., half, draw, chain)."""
    xp = namespace(series)
    length = series.shape[-1] // num_chains // 2
    return xp.reshape(
        series[..., : 2 * length * num_chains], (*series.shape[:-1], 2, length, num_chains)
    )


def _moments(series: Array, num_chains: int) -> tuple[Array, Array, Array]:
    """Each half-chain's deviations, their variance, and the estimate of the target's variance."""
    xp = namespace(series)
    halves = _halves(series, num_chains)
    length = halves.shape[-2]
    means = xp.full(length, 1 / length, halves.dtype) @ halves
    deviations = halves - means[..., None, :]
    within = xp.einsum("...htc,...htc->...", deviations, deviations) / (
        2 * num_chains * (length - 1)
    )
    return deviations, within, within * (1 - 1 / length) + xp.var(means, axis=(-2, -1), ddof=1)


def _ratio(pooled: Array, within: Array) -> Array:
    xp = namespace(pooled)
    return xp.sqrt(xp.where(pooled > 0, pooled / within, 1))


def r_hat(series: Array, num_chains: int) -> Array:
    """Split R-hat, of the series as it is."""
    if series.shape[-1] < SHORTEST_CHAIN * num_chains:
        return namespace(series).full(series.shape[:-1], np.inf, series.dtype)
    _, within, pooled = _moments(series, num_chains)
    return _ratio(pooled, within)


def _geyer(covariances: Array, within: Array, pooled: Array) -> tuple[Array, Array]:
    """The sum of the initial monotone sequence, and whether that has come to its end."""
    xp = namespace(covariances)
    correlations = 1 - (within[..., None] - covariances) / pooled[..., None]
    correlations = xp.where(np.arange(correlations.shape[-1]) == 0, 1, correlations)
    even = correlations[..., 0:-1:2]
    pairs = even + correlations[..., 1::2]
    pairs = running_minimum(pairs)
    # As in Stan and ArviZ, the first term of the pair that ends the sequence counts half.
    is_end = xp.cumsum(pairs <= 0, axis=-1) == 1
    time = xp.sum(2 * xp.maximum(pairs, 0) + is_end * xp.maximum(even, 0), axis=-1) - 1
    return xp.where(pooled > 0, time, 1), ~(pairs[..., -1] > 0)


def _all_lags(deviations: Array) -> Array:
    xp = namespace(deviations)
    length = deviations.shape[-2]
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = xp.fft.rfft(xp.asarray(deviations), padded, axis=-2)
    power = xp.mean(spectrum.real**2 + spectrum.imag**2, axis=(-3, -1))
    return xp.fft.irfft(power, padded)[..., :length] / length


def _time(deviations: Array, within: Array, pooled: Array) -> Array:
    length, count = deviations.shape[-2:]
    if is_traced(deviations) or length <= FIRST_LAGS or deviations.ndim < 4:
        return _geyer(_all_lags(deviations), within, pooled)[0]
    flat = deviations.reshape(*deviations.shape[:-2], -1)
    sums = [
        np.vecdot(flat[..., lag * count :], flat[..., : (length - lag) * count])
        for lag in range(FIRST_LAGS)
    ]
    time, ended = _geyer(np.stack(sums, axis=-1).sum(-2) / (2 * length * count), within, pooled)
    if not ended.all():
        time[~ended] = _geyer(_all_lags(deviations[~ended]), within[~ended], pooled[~ended])[0]
    return time


def autocorrelation_time(series: Array, num_chains: int, least: float = 1) -> Array:
    """Draws per effective draw, by Geyer's initial monotone sequence."""
    xp = namespace(series)
    if series.shape[-1] < SHORTEST_CHAIN * num_chains:
        return xp.full(series.shape[:-1], series.shape[-1] / num_chains, series.dtype)
    return xp.maximum(_time(*_moments(series, num_chains)), least)


def nested_r_hat(series: Array, num_chains: int) -> Array:
    """Of split chains, in superchains by their number modulo four (Margossian et al., 2024)."""
    xp = namespace(series)
    means = _halves(series, num_chains).mean(axis=-2)
    means = means.reshape(*means.shape[:-2], -1, SUPERCHAINS)
    within = _moments(series, num_chains)[1] + xp.var(means, axis=-2, ddof=1).mean(axis=-1)
    return _ratio(within + xp.var(means.mean(axis=-2), axis=-1, ddof=1), within)


def lie_outside(points: Array, draws: Array, share: float, margin: Scalar = 0.0) -> Array:
    """Whether each column is beyond the range of the `draws`, which are columns too.

    Each end of the range is first moved out by a `share` of its length and by a `margin`.
    """
    xp = namespace(points, draws)
    low, high = xp.nanmin(draws, axis=1), xp.nanmax(draws, axis=1)
    slack = share * (high - low) + margin
    rows = points.T
    return xp.any((rows < low - slack) | (rows > high + slack), axis=1)


def has_superchains(num_chains: int) -> bool:
    return num_chains > 2 * SUPERCHAINS and num_chains % SUPERCHAINS == 0


@memoised
def _normal_scores(size: int) -> np.ndarray:
    """For each whole and half rank."""
    ranks = np.arange(2 * size - 1) / 2
    return special.ndtri((ranks + 5 / 8) / (size + 1 / 4)).astype(np.float32)


def _ranks(series: Array) -> tuple[Array, Array]:
    """Twice the ranks of float32 rows, with ties sharing their mean; and the sorted rows.

    Sorting values with their places packed behind them is three times as quick as `argsort`.
    """
    if is_traced(series):
        ordered: Array = jnp.sort(series, axis=-1)
        low, high = (
            jax.vmap(functools.partial(jnp.searchsorted, side=side))(ordered, series)
            for side in ("left", "right")
        )
        return low + high - 1, ordered
    bits = (series + np.float32(0)).view(np.int32)  # which has no negative zero
    size = series.shape[-1]
    keys = (bits ^ ((bits >> 31) & 0x7FFFFFFF)).astype(np.int64)  # in the order of the floats
    keys <<= 32
    keys |= np.arange(size)
    keys.sort()
    keys &= 0xFFFFFFFF
    keys += size * np.arange(len(series))[:, None]
    ordered = series.take(keys)
    is_new = np.ones(series.shape, bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    first = np.flatnonzero(is_new)
    counts = np.diff(first, append=is_new.size)
    ranks = np.empty(series.size, np.intp)
    ranks[keys.ravel()] = np.repeat(2 * first + counts - 1, counts)
    return ranks.reshape(series.shape) - 2 * size * np.arange(len(series))[:, None], ordered


class Mixing(NamedTuple):
    """For each scalar."""

    ess: Array  # of its mean
    bulk_ess: Array
    tail_ess: Array
    r_hat: Array  # the worse of those for the ranks of the draws and of |draw − median|
    nested_r_hat: Array  # likewise, or the same if there are no superchains
    offset: Array  # the largest mean normal score of one chain
    pull: Array  # how far from the centre it lay when the chains diverged


def _examine(series: Array, marks: Array, num_chains: int) -> Mixing:
    xp = namespace(series, marks)
    size = series.shape[-1]
    shifted = series - series[:, :1]
    unit = xp.maximum(shifted.max(axis=-1), -shifted.min(axis=-1))[:, None]
    varies = unit > 4 * np.finfo(series.dtype).eps * xp.abs(series[:, :1])
    plain = xp.asarray(shifted * xp.where(varies, 1 / unit, 0), np.float32)

    def ess(each: Array, least: float = 1 / np.log10(max(size, 10))) -> Array:
        return xp.where(varies[:, 0], size / autocorrelation_time(each, num_chains, least), size)

    ranks, ordered = _ranks(plain)
    median = (ordered[:, size // 2, None] + ordered[:, (size - 1) // 2, None]) / 2
    both = ranks, _ranks(xp.abs(plain - median))[0]
    scores, folded = (xp.take(_normal_scores(size), each, mode="clip") for each in both)
    quantiles = (ordered[:, int(share * (size - 1)), None] for share in (TAIL, 1 - TAIL))
    tails = [ess((plain > each).astype(np.float32)) for each in quantiles]
    worst = nested = xp.maximum(r_hat(scores, num_chains), r_hat(folded, num_chains))
    if has_superchains(num_chains) and size >= SHORTEST_CHAIN * num_chains:
        nested = xp.maximum(nested_r_hat(scores, num_chains), nested_r_hat(folded, num_chains))
    by_chain = scores[:, : size - size % num_chains].reshape(len(scores), -1, num_chains)
    return Mixing(
        ess=xp.where(xp.isnan(unit[:, 0]), 0, ess(plain, 1)),
        bulk_ess=ess(scores),
        tail_ess=xp.minimum(*tails),
        r_hat=worst,
        nested_r_hat=nested,
        offset=xp.abs(by_chain.mean(axis=1)).max(axis=1),
        pull=xp.abs(scores @ marks),
    )


def examine(series: Array, marks: Array, num_chains: int) -> Mixing:
    """`series` has a row for each scalar, and `marks` is 1 at divergent transitions."""
    if is_traced(series, marks):
        return _examine(series, marks, num_chains)
    rows = max(1, BLOCK_NUMBERS // series.shape[-1])
    rows = min(rows, max(-(-len(series) // 2), 4))
    parts = on_cores(
        lambda start: _examine(series[start : start + rows], marks, num_chains),
        range(0, len(series), rows),
    )
    return Mixing(*map(np.concatenate, zip(*parts, strict=True)))
