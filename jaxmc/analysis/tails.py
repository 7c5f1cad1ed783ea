"""Each observation's predictive density from a fit's draws, judged by the tail of its weights.

The draws pass once. Only the largest weights are kept, so time and memory follow the observations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.analysis import quadrature
from jaxmc.analysis.quadrature import Integrals
from jaxmc.model.likelihood import Likelihood
from jaxmc.model.numpyro.sites import Values
from jaxmc.runtime.batching import in_blocks
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array, length, padded
from jaxmc.weights.arithmetic import finite_only
from jaxmc.weights.pareto import fit_tail, is_heavy, largest, tail_length

CHUNK_NUMBERS = 2**22  # draws × observations, or × nodes too, held at once
MOST_ERROR = 0.1  # of the coarser rule for an integral; that of the rule itself is far smaller


class Scores(NamedTuple):
    """For each observation."""

    log_density: Array
    pareto_k: Array
    ess: Array  # of the weights, were the draws independent
    is_doubtful: Array  # for its tail, or for an integral
    log_total: Array  # of the raw weights
    lowest: Array  # of its log likelihoods


class _Sums(NamedTuple):
    top: Array  # the largest log weights, descending
    bases: Array  # the log weights that those draws have in the fit
    rest: Array  # the logs of the others' sums: of weights, of their squares, and of their bases
    error: Array  # the log of the weighted sum of the integrals' errors
    lowest: Array


def terms_at(
    likelihood: Likelihood, integrals: Integrals | None, draws: Values, rows: Array
) -> tuple[Array, Array]:
    """The log likelihoods of some observations, and their errors, with a row for each draw."""
    block = likelihood.target.plan.block
    if integrals is None:
        terms = in_blocks(lambda draw: likelihood(draw)[rows], draws, block)
        return terms, jnp.zeros_like(terms)

    def one(pair: tuple[Values, Values]) -> tuple[Array, Array]:
        terms, errors = quadrature.integrated(likelihood, integrals, *pair)
        return terms[rows], errors[rows]

    others = {name: jnp.roll(draws[name], length(draws) // 2, axis=0) for name in integrals.sites}
    numbers = integrals.num_nodes * len(integrals.element_of_cell)
    return in_blocks(one, (draws, others), max(min(block, CHUNK_NUMBERS // numbers), 1))


def _added(old: _Sums, raw: Array, bases: Array, terms: Array, errors: Array) -> _Sums:
    """For one observation."""
    weights = jnp.concatenate([old.top, raw])
    all_bases = jnp.concatenate([old.bases, jnp.where(raw > -jnp.inf, bases, -jnp.inf)])
    top, where = largest(weights, len(old.top))
    others = jnp.stack([weights, 2 * weights, all_bases]).at[:, where].set(-jnp.inf)
    return _Sums(
        top,
        all_bases[where],
        jnp.logaddexp(old.rest, jax.nn.logsumexp(others, axis=1)),
        jnp.logaddexp(old.error, jax.nn.logsumexp(raw + jnp.log(errors))),
        jnp.fmin(old.lowest, jnp.min(terms, where=bases > -jnp.inf, initial=jnp.inf)),
    )


def _judged(sums: _Sums, log_ratios: Array, is_fitted: bool) -> Scores:
    def with_rest(index: int, top: Array) -> Array:
        return jnp.logaddexp(sums.rest[index], jax.nn.logsumexp(top))

    k, smoothed = fit_tail(sums.top)
    log_total = with_rest(0, sums.top)
    top = smoothed if is_fitted else sums.top
    total = with_rest(0, top)
    log_density = log_total - jax.nn.logsumexp(log_ratios)
    if is_fitted:  # a raw weight times its likelihood is the draw's own weight
        products = jnp.where(sums.top > -jnp.inf, smoothed - sums.top + sums.bases, -jnp.inf)
        log_density = with_rest(2, products) - total
    is_doubtful = is_heavy(k, jnp.exp(top[0] - total), jnp.sum(log_ratios > -jnp.inf))
    is_doubtful |= jnp.exp(sums.error - log_total) > MOST_ERROR
    ess = jnp.exp(2 * total - with_rest(1, 2 * top))
    return Scores(log_density, k, ess, is_doubtful, log_total, sums.lowest)


@stage("is_fitted")
def scores(
    likelihood: Likelihood,
    integrals: Integrals | None,
    draws: Values,
    log_ratios: Array,
    rows: Array,
    is_fitted: bool,
) -> Scores:
    """Of some observations, which the fit has seen if `is_fitted`.

    Its draws then have the smoothed weights 1 / likelihood. Otherwise the likelihoods are averaged.
    """
    size = len(log_ratios)
    kept = tail_length(size) + 1
    count = -(-size // max(CHUNK_NUMBERS // len(rows), kept))
    chunk = -(-size // count)
    bases = jnp.pad(log_ratios, (0, count * chunk - size), constant_values=-np.inf)
    chunks = jax.tree.map(
        lambda leaf: leaf.reshape(count, chunk, *leaf.shape[1:]),
        (padded(draws, count * chunk), bases),
    )

    def step(sums: _Sums, part: tuple[Values, Array]) -> tuple[_Sums, None]:
        terms, errors = (each.T for each in terms_at(likelihood, integrals, part[0], rows))
        raw = finite_only(part[1] - terms if is_fitted else part[1] + terms)
        return jax.vmap(_added, (0, 0, None, 0, 0))(sums, raw, part[1], terms, errors), None

    empty = (jnp.full((len(rows), *shape), -jnp.inf) for shape in ((kept,), (kept,), (3,), ()))
    sums, _ = jax.lax.scan(step, _Sums(*empty, lowest=jnp.full(len(rows), jnp.inf)), chunks)  # type: ignore[misc]
    return in_blocks(
        lambda one: _judged(one, log_ratios, is_fitted), sums, CHUNK_NUMBERS // kept // 64
    )
