"""Leave-one-out by importance weights, with no refit."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.analysis import own_latents, scores, tails
from jaxmc.analysis.influence import Fit, LeaveOneOut
from jaxmc.analysis.neighbours import MARGIN, neighbours
from jaxmc.diagnostics import verdicts
from jaxmc.diagnostics.precision import in_own_precision
from jaxmc.model import likelihood as likelihoods
from jaxmc.model import observations
from jaxmc.model.graph.closures import Closure, require_function
from jaxmc.model.likelihood import Likelihood, Sites
from jaxmc.model.numpyro.sites import Values
from jaxmc.results.base import Result, checked_probabilities, checked_result
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import namespace, put
from jaxmc.runtime.batching import in_blocks
from jaxmc.runtime.control import stage
from jaxmc.runtime.errors import warn
from jaxmc.runtime.pytrees import Array, is_traced, on_host, row_shapes, take
from jaxmc.weights.arithmetic import drop_nan
from jaxmc.weights.resampling import choose

NUM_PROBES = 256  # draws whose own latents are taken from their prior instead
MOST_UNSEEN = 0.05  # of that prior's mass, which is about the error that it causes in a term


@stage()
def _widest_gaps(fit: Fit) -> Array:
    """For each observation, the largest log weight of a neighbour that it alone rules out."""
    likelihood, integrals, draws = fit.likelihood, fit.integrals, fit.draws
    target = likelihood.target

    def log_density(latents: Values) -> Array:
        if likelihood.function is not None:
            return target.density_of(latents)
        terms = target.program.pointwise(latents, target.data)
        return jnp.sum(jnp.stack([jnp.sum(each) for each in terms.values()]))

    def one(pair: tuple[Values, Values]) -> tuple[Array, Array]:
        before, after = map(likelihood, pair)
        changes = after - before
        rest = log_density(pair[1]) - log_density(pair[0]) - jnp.sum(changes)
        worst = jnp.argmin(changes)
        # Where a term is -inf, the change in the prior cannot be had by subtraction.
        without = jnp.nan_to_num(rest) + jnp.sum(put(changes, worst, 0))
        is_alone = (changes[worst] < 0) & (without > -MARGIN)
        return worst, jnp.where(is_alone, drop_nan(-after[worst]), -jnp.inf)

    moved = neighbours(target, draws)
    if integrals is not None:  # which have covered every value of their elements
        are_covered = integrals.by_site(integrals.num_cells > 0, target.program.unknown_shapes)
        moved |= {k: jnp.where(flags, draws[k], moved[k]) for k, flags in are_covered.items()}
    which, gaps = in_blocks(one, (draws, moved), target.plan.block)
    gaps = jnp.where(fit.log_ratios > -jnp.inf, gaps + jnp.max(fit.log_ratios), -jnp.inf)
    return jnp.full(likelihood.size, -jnp.inf, gaps.dtype).at[which].max(gaps)


@stage()
def _unseen(fit: Fit, others: Values, lowest: Array) -> Array:
    """The share of the `others`' prior where each observation is less likely than at any draw."""
    stream = streams.fixed()
    some = take(fit.draws, choose(stream, fit.log_ratios, NUM_PROBES))
    redrawn = jax.vmap(lambda *row: own_latents.from_prior(fit.target, others, *row))
    probes = redrawn(streams.forks(stream, NUM_PROBES), some)
    terms, _ = tails.terms_at(fit.likelihood, fit.integrals, probes, np.arange(len(lowest)))
    return jnp.mean(~(terms >= lowest), axis=0)


def _likelihood(
    result: Result, site: Sites, function: Callable[..., Any] | None
) -> tuple[Likelihood, Values]:
    """With the draws that it takes."""
    target = result.target
    if function is not None:
        require_function("log_likelihood_fn", function)
        like = row_shapes(result._latents)
        traced = Closure.of(function, target.position(like))
        return likelihoods.of_function(target, traced, like), result._latents
    draws = observations.unknowns(target, result._values, "leave_one_out")
    found = likelihoods.of(target, site, "leave_one_out", ", or pass log_likelihood_fn")
    info = target.program.info
    for name in found.sites:
        if name in info.observed and name not in info.fixed_support:
            raise ValueError(
                f"The support of site {name!r} depends on a latent, so dropping an observation can "
                "widen the posterior's support, which no weights can show. Use cross_validate."
            )
    return found, draws


@in_own_precision
def leave_one_out(
    result: Result,
    *,
    site: Sites = None,
    groups: Any = None,
    log_likelihood_fn: Callable[[Any], jax.Array] | None = None,
    probabilities: Sequence[float] = (0.05, 0.5, 0.95),
) -> LeaveOneOut:
    """The posterior and its predictive score without each observation, by weights 1 / p(yᵢ | draw).

    A scalar latent that only one observation informs, such as the effect of a row, is integrated
    out first. Observations for which the weights fail are marked, with a warning. So are those that
    alone rule out values beside the draws, as a detection rules out absence.

    Args:
        result: Any fit.
        site: The observed sites and factors that make up the likelihood. It can be left out if the
            model has only one. Sites in one plate share their observations, and so do a factor and
            a site of the same shape. Any others are laid end to end.
        groups: A label for each row, to leave out whole groups. Each group is then one observation,
            in order of appearance.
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
    chances = checked_probabilities("probabilities", probabilities).ravel()
    likelihood, draws = _likelihood(result, site, log_likelihood_fn)
    if not likelihood.size:
        raise ValueError("leave_one_out finds no observations to leave out: the data are empty.")
    likelihood = likelihood if groups is None else likelihood.grouped(groups)
    rows = np.arange(likelihood.size)
    own = own_latents.find(likelihood, rows)
    size = result._size()
    log_ratios = result._log_ratios
    fit = Fit(likelihood, own.integrals, draws, log_ratios, result._weighting.in_sequence(size))
    found = on_host(tails.scores(likelihood, own.integrals, draws, log_ratios, rows, True))
    ess = found.ess * scores.efficiency(result)
    is_doubtful = found.is_doubtful | verdicts.too_few(ess, size) | own.is_undefined
    is_doubtful |= on_host(_widest_gaps(fit)) > found.log_total + MARGIN
    if own.others:
        is_doubtful |= own.has_others & (
            on_host(_unseen(fit, own.others, found.lowest)) > MOST_UNSEEN
        )
    counted = likelihood.is_counted
    reliable = ~(is_doubtful & counted) & result._verdict.reliable
    if not is_traced(reliable) and not np.all(reliable):
        warn(
            f"leave_one_out: re-weighting fails for observations "
            f"{np.flatnonzero(~reliable)[:20].tolist()}, which are too influential or alone rule "
            "some values out (see reliable and pareto_k), or the fit itself is unreliable. Refit "
            "without each, by passing this to cross_validate."
        )
    terms = namespace(found, counted).where(counted, found.log_density, 0)
    figures = found.pareto_k, ess, reliable, chances, scores.elpd(terms, counted, reliable), terms
    scored = scores.Scored(counted, likelihood.fingerprint(), rows)
    return LeaveOneOut(*jax.device_put((*figures, scored)))._replace(_fit=fit)
