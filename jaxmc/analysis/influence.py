"""Re-using a fit to see the posterior without each observation in turn."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.analysis import scores
from jaxmc.analysis.neighbours import MARGIN, neighbours
from jaxmc.checks import estimates, verdicts
from jaxmc.checks.estimates import Estimate
from jaxmc.frontend.sites import Values
from jaxmc.graph.closures import Closure, require_function
from jaxmc.model import observations
from jaxmc.model.precision import in_own_precision
from jaxmc.model.target import Target
from jaxmc.results.base import Result, checked_probabilities, checked_result
from jaxmc.runtime.arrays import put
from jaxmc.runtime.batching import in_blocks
from jaxmc.runtime.control import stage
from jaxmc.runtime.errors import warn
from jaxmc.runtime.pytrees import (
    Array,
    Record,
    as_columns,
    from_columns,
    is_traced,
    row_shapes,
    static,
)
from jaxmc.weights.arithmetic import drop_nan, finite_only, normalize
from jaxmc.weights.pareto import is_heavy, smooth

BLOCK_NUMBERS = 2**24  # draws × observations held at once
GROUP = 64  # observations whose weights stay in the cache together
NUM_BATCHES = 64  # of draws, behind each standard error, which is then known to 9%


class LeaveOneOut(Record):
    """The posterior without each observation in turn. Every array leads with the observations,
    flattened.

    Attributes:
        mean: An `Estimate` of each latent site's mean.
        quantiles: Each latent site's quantiles, with axes (observation, probability, ...).
        shift: How far the means move, in posterior standard deviations, for the latent that moves
            most.
        pareto_k: The tail shape of the weights 1 / likelihood.
        ess: Their effective sample size.
        reliable: False where re-weighting fails. Refit without that observation instead.
        probabilities: Those of the quantiles.
        elpd: The expected log pointwise predictive density, as `az.loo` gives it. Its standard
            error is that of the sum over observations, and not a Monte Carlo error.
        pointwise: Its terms, log p(yᵢ | the other observations). A masked row has 0.

    Examples:
        >>> jaxmc.leave_one_out(jaxmc.sample(key, target)).quantiles["mu"].shape
        (3, 3)
    """

    mean: Estimate
    quantiles: Any
    shift: Array
    pareto_k: Array
    ess: Array
    reliable: Array
    probabilities: Array
    elpd: Estimate | None = None
    pointwise: Array | None = None
    _site: str | None = static(default=None)

    def __repr__(self) -> str:
        columns = {"pareto_k": self.pareto_k, "ess": self.ess, "shift": self.shift}
        remedy = "cross_validate(key, result, this) refits without each."
        return scores.as_text(self, "leave-one-out", columns, remedy)


class _Pointwise(Record):
    target: Target
    function: Closure | None  # the user's, in place of a site
    site: str | None = static()

    def __call__(self, latents: Values) -> Array:
        if self.function is None:
            return self.target.program.pointwise(latents, self.target.data)[self.site].ravel()
        return jnp.ravel(self.function(self.target.position(latents)))

    def log_density(self, latents: Values) -> Array:
        if self.function is not None:
            return self.target.density_of(latents)
        terms = self.target.program.pointwise(latents, self.target.data)
        return jnp.sum(jnp.stack([jnp.sum(each) for each in terms.values()]))


@stage("count")
def _widest_gaps(pointwise: _Pointwise, draws: Values, log_weights: Array, count: int) -> Array:
    """For each observation, the largest log weight of a neighbour that it alone rules out."""

    def one(pair: tuple[Values, Values]) -> tuple[Array, Array]:
        before, after = map(pointwise, pair)
        changes = after - before
        rest = pointwise.log_density(pair[1]) - pointwise.log_density(pair[0]) - jnp.sum(changes)
        worst = jnp.argmin(changes)
        # Where a term is -inf, the change in the prior cannot be had by subtraction.
        without = jnp.nan_to_num(rest) + jnp.sum(put(changes, worst, 0))
        return worst, jnp.where(without > -MARGIN, drop_nan(-after[worst]), -jnp.inf)

    pairs = draws, neighbours(pointwise.target, draws)
    which, gaps = in_blocks(one, pairs, pointwise.target.plan.block)
    gaps = jnp.where(log_weights > -jnp.inf, gaps + jnp.max(log_weights), -jnp.inf)
    return jnp.full(count, -jnp.inf, gaps.dtype).at[which].max(gaps)


class _Table(Record):
    """The draws, in an order in which consecutive batches are nearly independent."""

    mean: Array
    unit: Array  # the standard deviation, or 0 for a constant
    standardised: Array  # (batch, draw, element)
    log_weights: Array  # raw, and -inf for padding
    rows: Array
    ranked: Array  # for each element, the draws from least to greatest, in batches
    columns: Array


@stage()
def _tabulate(latents: Values, log_weights: Array, order: Array) -> _Table:
    size = len(order)
    count = min(NUM_BATCHES, size)
    width = -(-size // count)
    places = np.arange(size)
    batch = places * count // size
    slots = batch * width + places - np.searchsorted(batch, batch)
    rows = jnp.zeros(count * width, order.dtype).at[slots].set(order)
    log_weights = jnp.full(count * width, -jnp.inf).at[slots].set(log_weights[order])
    columns = as_columns(latents)[rows]
    weights = jnp.exp(normalize(log_weights))
    mean, deviations = estimates.centred(columns, weights)
    unit = jnp.sqrt(weights @ deviations**2)
    unit = jnp.where(unit > 4 * jnp.finfo(unit.dtype).eps * jnp.abs(mean), unit, 0)
    standardised = jnp.where(unit > 0, deviations / unit, 0).reshape(count, width, -1)
    ranked = jnp.argsort(columns.T, axis=1).astype(jnp.int32).reshape(-1, count, width)
    return _Table(mean, unit, standardised, log_weights, rows, ranked, columns.T)


def _quantiles(table: _Table, weights: Array, probabilities: Array) -> Array:
    """`weights` has a column for each observation. The batch is found first, and then the draw."""
    each = jnp.arange(weights.shape[1])

    def one(element: tuple[Array, Array]) -> Array:
        ranked, values = element
        sums = jax.lax.fori_loop(
            0,
            ranked.shape[1],
            lambda n, total: total + weights[ranked[:, n]],
            jnp.zeros((len(ranked), len(each)), weights.dtype),
        )
        totals = jnp.tril(jnp.ones((len(ranked),) * 2, weights.dtype)) @ sums
        wanted = jnp.clip(probabilities[:, None] * totals[-1], 1e-30, totals[-1])
        batch = jnp.minimum(jnp.sum(totals < wanted[:, None], axis=1), len(ranked) - 1)
        inside = weights[ranked[batch], each[:, None]]
        running = (
            inside @ jnp.triu(jnp.ones((ranked.shape[1],) * 2, weights.dtype))
            if ranked.shape[1] <= 256
            else jnp.cumsum(inside, axis=-1)
        )
        left = jnp.clip(wanted - (totals - sums)[batch, each], 1e-30, running[..., -1])
        return values[ranked[batch, jnp.sum(running < left[..., None], axis=-1)]]

    return jax.lax.map(one, (table.ranked, table.columns)).T


def _figures(table: _Table, probabilities: Array, terms: Array) -> tuple[Array, ...]:
    """For a few observations, whose log likelihoods are the rows of `terms`."""
    raw = finite_only(table.log_weights - terms)
    log_weights, k = jax.vmap(smooth)(raw)
    weights = jnp.exp(log_weights)
    count, width, _ = table.standardised.shape
    batched = weights.reshape(-1, count, width)
    sums = jnp.einsum("obd,bde->boe", batched, table.standardised)
    shift = jnp.sum(sums, axis=0)
    residuals = sums - jnp.sum(batched, axis=2).T[..., None] * shift
    variance = jnp.sum(residuals**2, axis=0) * count / max(count - 1, 1)
    spread = weights @ table.standardised.reshape(count * width, -1) ** 2 - shift**2
    ess = jnp.min(spread / variance, axis=1, where=table.unit > 0, initial=jnp.inf)
    ess = jnp.fmin(ess, 1 / jnp.sum(weights**2, axis=1))
    size = jnp.sum(table.log_weights > -jnp.inf)
    heavy = is_heavy(k, jnp.max(weights, axis=1), size)
    return (
        table.mean + table.unit * shift,
        table.unit * jnp.sqrt(variance),
        _quantiles(table, weights.T, probabilities),
        jnp.max(jnp.abs(shift), axis=1),
        k,
        ess,
        ~heavy & ~verdicts.too_few(ess, len(table.rows)),
        jax.nn.logsumexp(raw, axis=1),
        scores.log_mean(log_weights, terms),
    )


@stage()
def _without(
    pointwise: _Pointwise,
    draws: Values,
    table: _Table,
    probabilities: Array,
    blocks: np.ndarray,
) -> tuple[Array, ...]:
    """`blocks` numbers the observations: those for one pass over the draws, in groups."""

    def one_pass(which: Array) -> tuple[Array, ...]:
        block = pointwise.target.plan.block
        terms = in_blocks(lambda row: pointwise(row)[which], draws, block)[table.rows]
        return jax.lax.map(Partial(_figures, table, probabilities), jnp.moveaxis(terms, 0, -1))

    return tuple(each.reshape(-1, *each.shape[3:]) for each in jax.lax.map(one_pass, blocks))


def _blocks(count: int, num_draws: int) -> np.ndarray:
    most = max(1, BLOCK_NUMBERS // num_draws)
    group = min(count, most, GROUP)
    passes = -(-count // (most - most % group))
    shape = passes, -(-count // (passes * group)), group
    return np.minimum(np.arange(math.prod(shape)), count - 1).reshape(shape)


def _pointwise(
    result: Result, site: str | None, function: Callable[..., Any] | None
) -> tuple[_Pointwise, Values]:
    """The log likelihood of each observation, and the draws that it takes."""
    target = result.target
    info = result.target.program.info
    if function is not None:
        require_function("log_likelihood_fn", function)
        traced = Closure.of(function, target.position(row_shapes(result._latents)))
        return _Pointwise(target, traced, None), result._latents
    draws = observations.unknowns(target, result._values, "leave_one_out")
    site = scores.observed_site(target, site, "leave_one_out", ", or pass log_likelihood_fn")
    if site in info.observed and site not in info.fixed_support:
        raise ValueError(
            f"The support of site {site!r} depends on a latent, so dropping an observation can "
            "widen the posterior's support, which no weights can show. Refit without it."
        )
    return _Pointwise(target, None, site), draws


def _counted(pointwise: _Pointwise, count: int) -> Array:
    seen = observations.of(pointwise.target).get(pointwise.site or "")
    return np.ones(count, bool) if seen is None else seen.counted.ravel()


@in_own_precision
def leave_one_out(
    result: Result,
    *,
    site: str | None = None,
    log_likelihood_fn: Callable[[Any], jax.Array] | None = None,
    probabilities: Sequence[float] = (0.05, 0.5, 0.95),
) -> LeaveOneOut:
    """The posterior and its predictive score without each observation, by weights 1 / p(yᵢ | draw).

    Observations are taken in blocks, so memory does not grow with draws × observations. Those for
    which the weights fail are marked, with a warning. So are those that alone rule out values
    beside the draws, as a detection rules out absence.

    Args:
        result: Any fit.
        site: The observed site, or a vector-valued factor. It can be left out if the model has only
            one.
        log_likelihood_fn: Instead of a site, a function from the position to each observation's log
            likelihood.
        probabilities: For the quantiles.

    Raises:
        ValueError: If it is not clear what the observations are, or their support depends on a
            latent site.

    Examples:
        >>> without = jaxmc.leave_one_out(jaxmc.sample(key, target))
        >>> int(without.shift.argmax())  # the observation that pulls hardest
        1
    """
    checked_result("result", result)._unbatched("leave_one_out")
    target = result.target
    latents = result._latents
    size = result._size()
    pointwise, draws = _pointwise(result, site, log_likelihood_fn)
    chances = checked_probabilities("probabilities", probabilities).ravel()
    count = jax.eval_shape(lambda rows: jax.vmap(pointwise)(rows), draws).shape[1]
    if not count:
        raise ValueError("leave_one_out finds no observations to leave out: the data are empty.")
    table = _tabulate(latents, result._log_ratios, result._weighting.in_sequence(size))
    figures = _without(pointwise, draws, table, chances, _blocks(count, size))
    value, error, ends, shift, k, ess, sound, log_total, terms = (each[:count] for each in figures)
    gaps = _widest_gaps(pointwise, draws, result._log_ratios, count)
    sound &= ~(gaps > log_total + MARGIN) & (result._verdict.sound)
    if not is_traced(sound) and not np.all(sound):
        failed = np.flatnonzero(~np.asarray(sound))[:20].tolist()
        warn(
            f"leave_one_out: re-weighting fails for observations {failed}, which are too "
            "influential or alone rule some values out (see reliable and pareto_k), or the fit "
            "itself is unreliable. Refit without each, by passing this to cross_validate."
        )
    value, error, ends = (
        target.position(from_columns(part, latents)) for part in (value, error, ends)
    )
    score = scores.elpd(terms, _counted(pointwise, count), sound), terms, pointwise.site
    return LeaveOneOut(Estimate(value, error, sound), ends, shift, k, ess, sound, chances, *score)
