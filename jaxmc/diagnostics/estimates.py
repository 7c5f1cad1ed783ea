"""Monte Carlo estimates, with standard errors that suit how the draws were made."""

import functools
import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.diagnostics.chains import autocorrelation_time
from jaxmc.runtime.arrays import bookkeeping, by_columns, namespace, sums_by
from jaxmc.runtime.batching import in_turn
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import (
    Array,
    PyTree,
    Record,
    float_type,
    is_traced,
    length,
    static,
    surely,
)
from jaxmc.weights.arithmetic import finite_peak
from jaxmc.weights.pareto import fit_tail, is_heavy, largest, tail_length


class _Text(str):
    def __repr__(self) -> str:  # with no quotes, inside a dict
        return str(self)


def _with_error(values: Array, errors: Array) -> str:
    """Each error to two digits, and its value to the same place."""

    def one(value: float, error: float) -> str:
        if not (0 < error < np.inf and np.isfinite(value)):
            return f"{value:.6g} ± {error:.2g}"
        last = math.floor(math.log10(float(f"{error:.1e}"))) - 1
        if -7 < last < 5:
            return f"{value:.{max(-last, 0)}f} ± {error:.{max(-last, 0)}f}"
        digits = math.floor(math.log10(max(abs(value), error))) - last
        return f"{value:.{digits}e} ± {error:.1e}"

    values, errors = np.broadcast_arrays(np.asarray(values, float), np.asarray(errors, float))
    pairs = np.empty(values.shape, complex)  # so that NumPy lays out and abridges both at once
    pairs.real, pairs.imag = values, errors
    formatter: Any = {"all": lambda pair: one(pair.real, pair.imag)}
    return _Text(np.array2string(pairs, separator=", ", formatter=formatter))


class Estimate(Record):
    """A Monte Carlo estimate. It unpacks as `value, standard_error`, and prints as value ± error.

    Attributes:
        value: An array or a pytree.
        standard_error: Its Monte Carlo standard error, with the same structure. That of a log
            evidence is infinite unless it is reliable.
        reliable: False if the draws, or the tail of this particular integrand, cannot be trusted.
        pareto_k: For weighted draws, the tail shape of the weights times the integrand.

    Examples:
        >>> low, high = jaxmc.Estimate(1.0, 0.1).interval(0.95)
        >>> round(low, 3), round(high, 3)
        (0.804, 1.196)
    """

    value: Any
    standard_error: Any
    reliable: Any = True
    pareto_k: Any = None

    def __iter__(self) -> Iterator[Any]:
        return iter((self.value, self.standard_error))

    def __repr__(self) -> str:
        leaves = jax.tree.leaves((self.value, self.standard_error, self.reliable))
        if is_traced(leaves) or not all(np.asarray(each).dtype.kind in "biuf" for each in leaves):
            return f"Estimate({self.value!r}, {self.standard_error!r})"
        texts = jax.tree.map(_with_error, self.value, self.standard_error)
        return str(texts) + " (not reliable)" * (not np.all(self.reliable))

    def interval(self, probability: float = 0.95) -> tuple[Any, Any]:
        """value ± z · standard_error.

        It bounds the Monte Carlo error, and is not a credible interval.
        """
        if not 0 < probability < 1:
            raise ValueError(f"probability must be between 0 and 1, not {probability}.")
        z = NormalDist().inv_cdf((1 + probability) / 2)
        low = jax.tree.map(lambda value, error: value - z * error, self.value, self.standard_error)
        return low, jax.tree.map(
            lambda value, error: value + z * error, self.value, self.standard_error
        )


class Weighting(Record):
    """How a set of draws was made. With nothing set, they are independent and equally weighted."""

    log_weights: Array | None = None  # normalised
    # Labels below the number of draws; draws with different ones are independent.
    lineage: Array | None = None
    num_chains: int = static(default=0)  # Markov chains, interleaved
    inflation: Array | None = None  # of every variance, for an error that the draws cannot show

    def weights(self, columns: Array) -> Array:
        xp = namespace(self, columns)
        size = len(columns)
        return (
            xp.full(size, 1 / size, columns.dtype)
            if self.log_weights is None
            else xp.exp(self.log_weights)
        )

    def in_sequence(self, size: int) -> Array:
        """An order of the draws in which only neighbours depend on each other."""
        if self.num_chains:
            return np.argsort(np.arange(size) % self.num_chains, kind="stable")
        if self.lineage is None:
            return np.arange(size)
        # Large families tend to have small labels, so the families are shuffled.
        xp = namespace(self.lineage)
        shuffled = xp.asarray(np.random.default_rng(0).permutation(size))
        return xp.argsort(shuffled[xp.asarray(self.lineage)], stable=True)

    def error_of_sum(self, terms: Array) -> Array:
        """The standard error of each column's sum, for terms that sum to zero."""
        xp = namespace(self, terms)
        unit = xp.max(xp.abs(terms), axis=0)  # squares of small weights would underflow
        terms = terms / xp.where(unit > 0, unit, 1)
        if self.lineage is not None:
            terms = sums_by(self.lineage, terms, len(terms))
        variance = xp.sum(terms**2, axis=0) * len(terms) / (len(terms) - 1 or np.nan)
        if self.num_chains:
            variance *= autocorrelation_time(xp.asarray(terms.T), self.num_chains)
        return unit * xp.sqrt(variance * (1 if self.inflation is None else self.inflation))


def compact(labels: Array, limit: int) -> Array:
    """Relabel each family, from labels below `limit`, by the position of its first member."""
    if isinstance(labels, np.ndarray):
        first = np.full(limit, len(labels), np.int32)
        np.minimum.at(first, labels, np.arange(len(labels), dtype=np.int32))
        return first[labels]
    return jax.ops.segment_min(jnp.arange(len(labels), dtype=jnp.int32), labels, limit)[labels]


def centred(columns: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean and the deviations from it.

    A draw with no weight may hold anything, and is left out.
    """
    xp = namespace(columns, weights)
    counted = weights[:, None] > 0
    origin = columns[xp.argmax(weights)]
    origin = xp.where(xp.isfinite(origin), origin, 0)

    def masked(values: Array) -> Array:
        return values if surely(counted.all()) else xp.where(counted, values, 0)

    shifted = masked(columns - origin)
    offset = xp.sum(weights[:, None] * shifted, axis=0)
    return origin + offset, masked(shifted - offset)


def products(columns: Array, log_ratios: Array) -> Array:
    """w · f with raw weights. It is zero where either is, whatever the other may be."""
    return jnp.where(
        (log_ratios[:, None] > -jnp.inf) & (columns != 0), jnp.exp(log_ratios)[:, None] * columns, 0
    )


@stage()
def mean(columns: Array, weighting: Weighting) -> tuple[Array, Array]:
    weights = weighting.weights(columns)
    value, deviations = centred(columns, weights)
    return value, weighting.error_of_sum(weights[:, None] * deviations)


def allow_for_unseen(errors: Any, values: Any, ess: Array) -> PyTree:
    """An event that was never seen, or always, may still be off by 3 / ess with 95% confidence."""

    def widen(error: Array, leaf: Array) -> Array:
        return jnp.where(error == 0, 1.5 / ess, error) if leaf.dtype == bool else error

    return jax.tree.map(widen, errors, values)


def _ess_of_means(
    columns: Array, weights: Array, weighting: Weighting, shares: Array | None
) -> Array:
    """It is infinite for a column that does not vary, and NaN for one whose mean is.

    `shares` are the weights of each draw's family, if that holds nothing but its copies.
    """
    xp = namespace(columns, weighting)
    size = len(columns)
    value, deviations = centred(columns, weights)
    unit = xp.maximum(xp.max(deviations, axis=0), -xp.min(deviations, axis=0))
    varies = unit > 4 * xp.finfo(columns.dtype).eps * xp.abs(value)
    deviations /= unit
    terms = weights[:, None] * deviations
    if shares is None:
        ess = xp.sum(terms * deviations, axis=0) / weighting.error_of_sum(terms) ** 2
    else:
        terms *= deviations
        variance = xp.einsum("i,ij->j", shares, terms) * size / (size - 1 or np.nan)
        ess = xp.sum(terms, axis=0) / variance
    ess = xp.where(varies, xp.nan_to_num(ess, nan=1), np.inf)
    return xp.where(xp.isnan(value), np.nan, ess)


@bookkeeping("copies", bulk=True)
def worst_ess(latents: Any, weighting: Weighting, copies: bool = False) -> Array:
    """The least, over the latents, of variance / squared standard error, and at most that of the
    weights alone. With `copies`, draws of one lineage are equal.
    """
    xp = namespace(latents, weighting)
    weights = weighting.weights(xp.empty(length(latents), float_type()))
    families = weights
    shares = None if weighting.num_chains else weights
    if weighting.lineage is not None:
        families = sums_by(weighting.lineage, weights, len(weights))
        shares = families[weighting.lineage] if copies else None
    each = functools.partial(_ess_of_means, weights=weights, weighting=weighting, shares=shares)
    least = xp.min(by_columns(each, latents, weighting))
    overall = 1 / xp.sum(weights**2)
    # Nothing varies when every draw is a copy of one, or when the posterior is a point mass.
    num_families = 1 / xp.sum(families**2)
    ess = xp.where(least == np.inf, num_families, least)
    # With few families the errors are themselves guesses: each adds one degree of freedom.
    ess = xp.where(num_families < 10, xp.minimum(ess, num_families), ess)
    return xp.where(xp.isnan(least), 0, xp.minimum(xp.nan_to_num(ess, nan=1), overall))


def sorted_quantile(ordered: Array, weights: Array, probabilities: Array) -> Array:
    """The smallest value whose cumulative weight reaches each probability."""
    cumulative = jnp.cumsum(weights)
    return ordered[
        jnp.searchsorted(
            cumulative, jnp.clip(probabilities * cumulative[-1], 1e-30, cumulative[-1])
        )
    ]


@stage()
def quantiles(columns: Array, weighting: Weighting, probabilities: Array) -> tuple[Array, Array]:
    """The error of the cumulative probability at each quantile is carried back through the quantile
    function.
    """
    weights = weighting.weights(columns)

    def one(column: Array) -> Array:
        ordered = jax.lax.sort_key_val(jnp.asarray(column), jnp.asarray(weights))
        value = sorted_quantile(*ordered, probabilities)
        _, error = mean((column[:, None] <= value).astype(column.dtype), weighting)
        low, high = sorted_quantile(*ordered, probabilities + 2 * jnp.stack([-error, error]))
        return jnp.where(
            jnp.any(jnp.isnan(column) & (weights > 0)),
            jnp.nan,
            jnp.stack([value, (high - low) / 4]),
        )

    values, errors = jnp.moveaxis(in_turn(one, columns.T, len(columns) * len(probabilities)), 0, -1)
    return values, errors


@stage()
def running_mean(columns: Array, weighting: Weighting, counts: Array) -> tuple[Array, Array]:
    log_weights = (
        jnp.zeros(len(columns)) if weighting.log_weights is None else weighting.log_weights
    )

    def prefix(count: Array) -> tuple[Array, Array]:
        kept = jax.nn.log_softmax(
            jnp.where(jnp.arange(len(columns)) < count, log_weights, -jnp.inf)
        )
        return mean(columns, weighting._replace(log_weights=kept))

    return in_turn(prefix, counts, columns.size)


def integrand_tail(log_terms: Array) -> tuple[Array, Array]:
    """Pareto k of the terms of a sum, from the logs of their sizes, and whether it spoils the
    estimate.
    """
    top, _ = largest(log_terms, tail_length(len(log_terms)) + 1)
    k, _ = fit_tail(top)
    return k, is_heavy(k, 1 / jnp.sum(jnp.exp(log_terms - finite_peak(top))), len(log_terms)) & (
        top[0] > -jnp.inf
    )


def as_evidence(value: Array, error: Array, reliable: Any) -> Estimate:
    """What an unreliable estimate has missed is not in its standard error, so it is given none."""
    xp = namespace(value, error, reliable)
    return Estimate(value, xp.where(reliable, error, np.inf).astype(error.dtype), reliable)


def only_if(evidence: Estimate, sound: Array) -> Estimate:
    """It is no more reliable than the draws that it came from."""
    return as_evidence(evidence.value, evidence.standard_error, evidence.reliable & sound)
