"""What leave-one-out gives, and each observation's influence, which is computed when it is read."""

import functools
import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.analysis import own_latents, scores, tails
from jaxmc.analysis.quadrature import Integrals
from jaxmc.diagnostics import estimates
from jaxmc.diagnostics.estimates import Estimate
from jaxmc.diagnostics.precision import in_own_precision
from jaxmc.model.likelihood import Likelihood
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target
from jaxmc.runtime import streams
from jaxmc.runtime.batching import in_blocks, in_turn
from jaxmc.runtime.control import eagerly, stage
from jaxmc.runtime.devices import block_numbers, on_cpu
from jaxmc.runtime.pytrees import Array, Record, as_columns, from_columns
from jaxmc.weights.arithmetic import finite_only, normalize
from jaxmc.weights.pareto import smooth

BLOCK_NUMBERS = 2**24  # draws × observations held at once
GROUP = 64  # observations whose weights stay in the cache together
NUM_BATCHES = 64  # of draws, behind each standard error, which is then known to 9%


class Fit(Record):
    """What influence is computed from."""

    likelihood: Likelihood
    integrals: Integrals | None
    draws: Values
    log_ratios: Array
    order: Array  # of the draws, in which only neighbours depend on each other

    @property
    def target(self) -> Target:
        return self.likelihood.target


class _Influence(NamedTuple):
    mean: Any
    standard_error: Any
    quantiles: Any
    shift: Array


class LeaveOneOut(Record):
    """The posterior without each observation in turn. Every array leads with the observations,
    flattened.

    The score costs time in proportion to the observations. `mean`, `quantiles` and `shift` cost
    observations × latents, and are computed when one of them is first read.

    Attributes:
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

    pareto_k: Array
    ess: Array
    reliable: Array
    probabilities: Array
    elpd: Estimate | None = None
    pointwise: Array | None = None
    _scored: scores.Scored | None = None
    _fit: Fit | None = None

    @functools.cached_property
    def _influence(self) -> _Influence:
        return _of_batch(cast(Fit, self._fit), self.probabilities)

    @functools.cached_property
    def mean(self) -> Estimate:
        """An `Estimate` of each latent site's mean."""
        return Estimate(self._influence.mean, self._influence.standard_error, self.reliable)

    @functools.cached_property
    def quantiles(self) -> Any:
        """Each latent site's quantiles, with axes (observation, probability, ...)."""
        return self._influence.quantiles

    @functools.cached_property
    def shift(self) -> Array:
        """How far the means move, in posterior standard deviations, for the one that moves most."""
        return self._influence.shift

    def __repr__(self) -> str:
        columns = {"pareto_k": self.pareto_k, "ess": self.ess}
        remedy = "cross_validate(key, result, this) refits without each."
        return scores.as_text(self, "leave-one-out", columns, remedy)


class _Table(Record):
    """The draws, in an order in which consecutive batches are nearly independent."""

    mean: Array
    unit: Array  # the standard deviation, or 0 for a constant
    standardised: Array  # (batch, draw, element)
    log_weights: Array  # raw, and -inf for padding
    rows: Array
    ranked: Array  # for each element, the draws from least to greatest, in batches
    columns: Array


def _tabulate(latents: Any, log_weights: Array, order: Array) -> _Table:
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

    return in_turn(one, (table.ranked, table.columns), weights.size).T


def _figures(table: _Table, probabilities: Array, terms: Array) -> tuple[Array, Array, Array]:
    """For a few observations, whose log likelihoods are the rows of `terms`."""
    weights = jnp.exp(jax.vmap(smooth)(finite_only(table.log_weights - terms))[0])
    count, width, _ = table.standardised.shape
    batched = weights.reshape(-1, count, width)
    sums = jnp.einsum("obd,bde->boe", batched, table.standardised)
    shift = jnp.sum(sums, axis=0)
    residuals = sums - jnp.sum(batched, axis=2).T[..., None] * shift
    variance = jnp.sum(residuals**2, axis=0) * count / max(count - 1, 1)
    mean = table.mean + table.unit * shift
    return mean, table.unit * jnp.sqrt(variance), _quantiles(table, weights.T, probabilities)


def _blocks(count: int, num_draws: int) -> np.ndarray:
    most = max(1, block_numbers(BLOCK_NUMBERS) // num_draws)
    group = min(count, most, GROUP if on_cpu() else most)
    passes = -(-count // (most - most % group))
    shape = passes, -(-count // (passes * group)), group
    return np.minimum(np.arange(math.prod(shape)), count - 1).reshape(shape)


def _from_prior(fit: Fit, integrals: Integrals) -> Values:
    """An element that was integrated out has its prior, once its observation has gone."""
    every = dict.fromkeys(integrals.sites, np.True_)
    rows = streams.forks(streams.fixed(), len(fit.order)), fit.draws
    redrawn = in_blocks(
        lambda row: own_latents.from_prior(fit.target, every, *row), rows, fit.target.plan.block
    )
    return {name: redrawn[name] for name in integrals.sites if name in fit.target.layout.slices}


def _with_own(fit: Fit, integrals: Integrals, posterior: Values, prior: Values) -> Values:
    """Figures by observation, in which each one's own elements have those of the `prior`."""
    is_own = jnp.zeros((fit.likelihood.size, len(integrals.num_cells)), bool)
    is_own = is_own.at[integrals.observation_of_cell, integrals.element_of_cell].set(True)
    like = fit.target.program.unknown_shapes
    flags = jax.vmap(lambda row: integrals.by_site(row, like))(is_own)
    return posterior | {k: jax.vmap(jnp.where)(flags[k], v, posterior[k]) for k, v in prior.items()}


@stage()
def _without_each(fit: Fit, probabilities: Array) -> _Influence:
    target, integrals = fit.target, fit.integrals
    columns = target.layout.latents_in(fit.draws), _from_prior(fit, integrals) if integrals else {}
    table = _tabulate(columns, fit.log_ratios, fit.order)

    def one_pass(which: Array) -> tuple[Array, ...]:
        terms = tails.terms_at(fit.likelihood, integrals, fit.draws, which)[0][table.rows]
        return jax.lax.map(Partial(_figures, table, probabilities), jnp.moveaxis(terms, 0, -1))

    def by_site(figure: Array) -> Values:
        figure = figure.reshape(-1, *figure.shape[3:])[: fit.likelihood.size]
        posterior, prior = from_columns(figure, columns)
        return _with_own(fit, integrals, posterior, prior) if integrals else posterior

    blocks = _blocks(fit.likelihood.size, len(fit.order))
    mean, error, ends = map(by_site, jax.lax.map(one_pass, blocks))
    moved = as_columns(mean)
    centre, unit = (each[: moved.shape[1]] for each in (table.mean, table.unit))
    shift = jnp.max(jnp.abs(moved - centre) / unit, axis=1, where=unit > 0, initial=0)
    return _Influence(target.position(mean), target.position(error), target.position(ends), shift)


@in_own_precision
def _of_batch(fit: Fit, probabilities: Array) -> _Influence:
    function = _without_each
    for _ in range(fit.log_ratios.ndim - 1):
        function = jax.vmap(function)
    return eagerly(function, fit, probabilities)
