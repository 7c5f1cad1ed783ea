"""The evidence of Markov chains' draws, by a bridge to a normal distribution.

The normal is fitted, in the learnt centring and metric, to other chains than those that judge it.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxmc.diagnostics.chains import autocorrelation_time
from jaxmc.diagnostics.estimates import Estimate
from jaxmc.mcmc.adapt import lockstep
from jaxmc.mcmc.kernels.metric import Metric
from jaxmc.mcmc.kernels.transition import Kernel
from jaxmc.proposals.moments import shrunk_factor
from jaxmc.runtime import arrays, streams
from jaxmc.runtime.arrays import matmul, namespace
from jaxmc.runtime.pytrees import Array, float_type, on_host
from jaxmc.runtime.streams import Stream
from jaxmc.weights.bridge import optimal_bridge

MOST_DRAWS = 2_400  # on each side; the error is then about 0.02 if the overlap is good
# Draws' worth of overlap. With less, the estimate of the error is itself a guess.
LEAST_OVERLAP = 15
DENSE = 200  # up to this dimension the normal gets a full covariance, if the draws allow
CELLS = 32  # in the table of a discrete element


class Normal(NamedTuple):
    origin: Array
    metric: Metric  # its covariance

    @classmethod
    def fit(cls, learnt: Metric, draws: Array) -> "Normal":
        """The `learnt` metric, corrected by the draws."""
        xp = namespace(learnt, draws)
        size, count = draws.shape
        origin = xp.mean(draws, axis=1, keepdims=True)
        white = learnt.whiten(draws - origin)
        spreads = xp.sqrt(xp.mean(white**2, axis=1, keepdims=True) + 1e-12)
        if not 1 < size <= DENSE:
            return cls(origin, learnt._replace(scale=learnt.scale * spreads))
        white = white / spreads
        factor = spreads * shrunk_factor(matmul(white, white.T) / count, count / 2)
        return cls(origin, Metric.of(learnt.unwhiten(factor).astype(draws.dtype)))

    def draws(self, stream: Stream, count: int) -> Array:
        return self.origin + self.metric.unwhiten(arrays.normal(stream, (len(self.origin), count)))

    def log_density(self, positions: Array) -> Array:
        """Of the continuous coordinates."""
        size = len(self.origin)
        squares = (self.metric.whiten(positions[:size] - self.origin) ** 2).sum(axis=0)
        return -(squares + size * math.log(2 * math.pi)) / 2 - self.metric.log_volume


def _integers(
    stream: Stream, fitted: Array, judged: Array, count: int
) -> tuple[Array, Array, Array]:
    """Independent tables for the discrete elements: new draws, their log probability, and that of
    `judged`. A table's cells are spread evenly over the range that was seen.
    """
    xp = namespace(stream, fitted)
    cells = CELLS
    low, high = (extreme(xp.round(fitted), axis=1, keepdims=True) for extreme in (xp.min, xp.max))
    span = xp.ceil((high - low + 1) / cells)  # integers in a cell

    def cell_of(draws: Array) -> Array:
        return xp.floor((xp.round(draws) - low) / span).astype(int)

    chances = xp.stack([xp.mean(cell_of(fitted) == n, axis=1) for n in range(cells)], axis=1)
    chances = chances.astype(fitted.dtype)

    def log_probability(draws: Array) -> Array:
        cell = cell_of(draws)
        found = xp.take_along_axis(chances, xp.clip(cell, 0, cells - 1), axis=1) / span
        return xp.sum(xp.log(xp.where((cell >= 0) & (cell < cells), found, 0)), axis=0)

    first, second = arrays.uniform(stream, (2, len(judged), count))
    ends = xp.cumsum(chances, axis=1)
    cell = sum((first * ends[:, -1:] >= ends[:, n : n + 1]).astype(int) for n in range(cells - 1))
    new = (low + cell * span + xp.floor(second * span)).astype(fitted.dtype)
    return new, log_probability(new), log_probability(judged)


def split(rows: Array, log_densities: Array) -> tuple[Array, Array, Array, int]:
    """From axes (draw, coordinate, chain) to columns: those to fit a proposal to, those to judge it
    on, their log densities, and how many chains they come from.
    """
    if rows.shape[-1] == 1:  # the halves of a single chain stand for two
        xp = namespace(rows)
        half = len(rows) // 2
        rows = xp.concatenate([rows[:half], rows[-half:]], -1)
        log_densities = xp.concatenate([log_densities[:half], log_densities[-half:]], -1)
    count = rows.shape[-1] // 2
    fitted, judged = map(lockstep.side_by_side, (rows[..., count:], rows[..., :count]))
    return fitted, judged, log_densities[:, :count].ravel(), count


def thinned(size: int, num_chains: int, most: int) -> np.ndarray:
    """Whole rows of interleaved chains, with about `most` draws in all."""
    return np.arange(size).reshape(-1, num_chains)[:: max(1, size // most)].ravel()


def log_ratios(
    stream: Stream, kernel: Kernel, fitted: Array, judged: Array, log_densities: Array, count: int
) -> tuple[Array, Array]:
    """log(target / proposal) at the draws `judged`, and at `count` draws from the proposal."""
    xp = namespace(stream, kernel, fitted)
    size = kernel.size
    normal = Normal.fit(kernel.metric, fitted[:size])
    new = normal.draws(streams.fork(stream, "continuous"), count)
    at_new = -normal.log_density(new)
    at_judged = -normal.log_density(judged)
    if kernel.density.summation is not None:
        unread = judged[size:, np.zeros(count, int)]
        at_new += lockstep.evaluate(lockstep.MARGINAL, kernel, xp.concatenate([new, unread]))
        return at_judged + lockstep.evaluate(lockstep.MARGINAL, kernel, judged), at_new
    if size < len(fitted):
        own = streams.fork(stream, "discrete")
        whole, of_new, of_judged = _integers(own, fitted[size:], judged[size:], count)
        new = xp.concatenate([new, whole])
        at_new = at_new - of_new
        at_judged = at_judged - of_judged
    return at_judged + log_densities, at_new + on_host(kernel.density.densities(new.T))


def estimate(at_judged: Array, at_new: Array, num_chains: int) -> Estimate:
    """The optimal bridge, with a standard error that allows for the chains' autocorrelation."""
    xp = namespace(at_judged, at_new)
    centre = xp.median(at_judged)
    ess = len(at_judged) / autocorrelation_time(xp.tanh((at_judged - centre) / 8), num_chains)
    value, ours, theirs = optimal_bridge(xp.minimum(at_judged, centre + 1e3), at_new, ess)
    # Frühwirth-Schnatter (2004): the relative errors of the two means add in squares.
    memory = autocorrelation_time(ours, num_chains)
    variance = xp.var(theirs) / xp.mean(theirs) ** 2 / len(theirs)
    variance += xp.var(ours) / xp.mean(ours) ** 2 / len(ours) * memory
    error = xp.nan_to_num(xp.sqrt(variance), nan=np.inf, posinf=np.inf)
    reliable = (xp.sum(theirs) >= LEAST_OVERLAP) & xp.isfinite(value + error)
    return Estimate(xp.asarray(value, float_type()), xp.asarray(error, float_type()), reliable)


def log_evidence(
    stream: Stream, kernel: Kernel, rows: Array, log_densities: Array, count: int | None = None
) -> Estimate:
    """From `count` proposals and about as many draws, or by default a few thousand of each."""
    fitted, judged, log_densities, num_chains = split(rows, log_densities)
    kept = thinned(len(log_densities), num_chains, max(count or 0, MOST_DRAWS))
    ratios = log_ratios(
        stream, kernel, fitted, judged[:, kept], log_densities[kept], count or len(kept)
    )
    return estimate(*ratios, num_chains)
