"""Re-using a fit for a changed prior, changed data, or the loss of one observation."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.proposals.base import log_ratio
from jaxmc.proposals.moments import match
from jaxmc.proposals.student import Component, Geometry, StudentMixture
from jaxmc.results import assembly, estimates, probes, verdicts
from jaxmc.results.draws import Result, WeightedDraws, announce, checked_probabilities
from jaxmc.results.estimates import Design, Estimate
from jaxmc.results.export import require_pointwise
from jaxmc.results.verdicts import Problem
from jaxmc.runtime import streams
from jaxmc.runtime.batching import in_blocks
from jaxmc.runtime.control import is_traced, stage
from jaxmc.runtime.pytrees import Record, as_columns, from_columns, static
from jaxmc.targets.fingerprints import Watched
from jaxmc.targets.program import Values
from jaxmc.targets.target import Target, prepared
from jaxmc.weights.arithmetic import drop_nan, finite_only, kish, normalize
from jaxmc.weights.pareto import is_heavy, smooth
from jaxmc.weights.tally import Tally

LEAST_BATCHES = 64
BLOCK_NUMBERS = 2**24  # draws × observations held at once


def _source(result: Any, action: str) -> tuple[Result, jax.Array, jax.Array | None]:
    """The result, its raw log weights, and labels under which its draws are independent."""
    if not isinstance(result, Result):
        raise TypeError(f"result must come from a jaxmc sampler, not be a {type(result).__name__}.")
    if np.ndim(result._flags):
        raise ValueError(f"{action} needs one result, not a batch. Map over the batch with jax.vmap.")
    size, design = result._size(), result._design
    log_weights = result.log_ratios if isinstance(result, WeightedDraws) else jnp.zeros(size)
    if not design.num_chains:
        return result, log_weights, design.lineage
    # Long stretches of a chain are nearly independent of each other.
    index, stretches = np.arange(size), min(-(-LEAST_BATCHES // design.num_chains), size // design.num_chains)
    return result, log_weights, jnp.asarray(index * stretches // size * design.num_chains + index % design.num_chains)


def _with_outputs(target: Target, latents: Values) -> tuple[Values, jax.Array, jax.Array]:
    return target.program.outputs(latents, target.data), target.density_of(latents), target.point_of(latents)


def _old_density(old: Target, new: Target, point: jax.Array) -> jax.Array:
    return drop_nan(old.density_of(new.latents_at(point)) + new.at(point).log_jacobian)


@stage("geometry")
def _auditor(geometry: Geometry, points: jax.Array, log_weights: jax.Array) -> StudentMixture:
    """A wide Student-t around the re-weighted draws."""
    weights = jnp.exp(normalize(jnp.where(jnp.all(jnp.isfinite(points), axis=1), log_weights, -jnp.inf)))
    mean, deviations = estimates.centred(geometry.smooth_part(points), weights)
    rough = Component.of(mean, jnp.diag(jnp.sqrt(weights @ deviations**2) + 1e-6), geometry.even_tables)
    mixture = StudentMixture.single(geometry, match(rough, geometry, points, weights)[0])
    return mixture._replace(widths=jnp.array([1.2, 4.0]), defence=mixture.defence + 0.2)


def reweight(result: Result, new_target: Target) -> WeightedDraws:
    """Weigh a fit's draws by new density / old density, to see a changed prior or changed data with no refit.

    The result is unreliable if the new target is too far from the old one, or has mass nearby that the old one
    excludes. A new mode far from every draw cannot be seen.

    Args:
        result: Any fit.
        new_target: A target with the same latent sites.

    Raises:
        ValueError: If the latent sites differ.

    Examples:
        >>> changed = jaxmc.from_numpyro(model, jnp.array([1.0, 2.0, 2.2]))
        >>> round(float(jaxmc.reweight(jaxmc.sample(key, target), changed).expectation().value["mu"]), 1)
        1.3
    """
    (result, old_weights, lineage), new = _source(result, "reweight"), prepared(new_target)
    old, size = result.target, result._size()
    kinds = [
        {(site.name, site.shape, site.discrete, site.size, site.used) for site in each.layout.sites}
        for each in (old, new)
    ]
    if differing := sorted(kind[0] for kind in kinds[0] ^ kinds[1]):
        raise ValueError(f"new_target must have the same latent sites as the fit, but differs at {differing[0]!r}.")
    values, densities, points = new.map(_with_outputs, result._latents)
    log_ratios = log_ratio(densities + old_weights, old.map(Target.density_of, result._latents))
    tally = Tally.empty(size).add(log_ratios)
    log_ratios = drop_nan(log_ratios)
    log_weights, _ = smooth(log_ratios)
    design = Design(log_weights, lineage)
    ess = estimates.worst_ess(result._latents, design)
    report = assembly.weight_report(tally, ess)
    report = report.adding({Problem.LOW_ESS: verdicts.too_few(ess, size), Problem.INHERITED: result._flags != 0})

    # The evidence changes by the old posterior's mean of the density ratio.
    log_change = jax.nn.logsumexp(log_ratios) - jax.nn.logsumexp(old_weights)
    evidence = None
    if result.log_evidence is not None:
        value, error = result.log_evidence
        changes = jnp.exp(normalize(log_ratios)) - jnp.exp(normalize(old_weights))
        evidence = Estimate(value + log_change, jnp.hypot(error, design.error_of_sum(changes[:, None])[0]))
        if isinstance(result, WeightedDraws) and lineage is None:  # the new weights estimate it directly
            evidence = report.log_evidence

    auditor = _auditor(Geometry.of(new.layout), points, log_weights)
    uncovered = probes.uncovered_mass(
        streams.fixed(), new, auditor, lambda rows: old.map(_old_density, rows, new), log_change + jnp.log(size)
    )
    report = assembly.with_coverage(report._replace(log_evidence=evidence), uncovered)
    fields = assembly.conclude(new, report)
    particles = new.position(values)
    return announce(
        WeightedDraws(particles=particles, log_ratios=log_ratios, _design=design, method="reweight", **fields)
    )


class LeaveOneOut(Record):
    """The posterior without each observation in turn. Every array leads with the observations, flattened.

    Attributes:
        mean: An `Estimate` of each latent site's mean.
        quantiles: Each latent site's quantiles, with axes (observation, probability, ...).
        shift: How far the means move, in posterior standard deviations, for the latent that moves most.
        pareto_k: The tail shape of the weights 1 / likelihood.
        ess: Their effective sample size.
        reliable: False where re-weighting fails. Refit without that observation instead.
        probabilities: Those of the quantiles.

    Examples:
        >>> jaxmc.leave_one_out(jaxmc.sample(key, target)).quantiles["mu"].shape
        (3, 3)
    """

    mean: Estimate
    quantiles: Any
    shift: jax.Array
    pareto_k: jax.Array
    ess: jax.Array
    reliable: jax.Array
    probabilities: jax.Array


class _Pointwise(Record):
    target: Target
    source: Any = static()  # a site's name, or the user's function

    def __call__(self, latents: Values) -> jax.Array:
        if isinstance(self.source, str):
            return self.target.program.pointwise(latents, self.target.data)[self.source].ravel()
        return jnp.ravel(self.source(self.target.position(latents)))


@stage()
def _ordered(latents: Values) -> tuple[jax.Array, jax.Array]:
    columns = as_columns(latents)
    return columns, jnp.argsort(columns.T, axis=1)


@stage()
def _without(
    pointwise: _Pointwise, latents: Values, ordered: Any, design: Design, probabilities: jax.Array, which: jax.Array
) -> Any:
    """Figures for the observations `which`. Here `design` holds raw log weights."""
    (columns, orders), old_weights = ordered, design.log_weights
    assert old_weights is not None
    full_mean, deviations = estimates.centred(columns, jnp.exp(normalize(old_weights)))
    spread = jnp.sqrt(jnp.exp(normalize(old_weights)) @ deviations**2)

    def one(terms: jax.Array) -> Any:
        log_weights, k = smooth(finite_only(old_weights - terms))
        weights, new = jnp.exp(log_weights), Design(log_weights, design.lineage)
        value, error = estimates.mean(columns, new)
        ends = jax.vmap(
            lambda column, order: estimates.sorted_quantile(column[order], weights[order], probabilities), (1, 0), 1
        )
        shift = jnp.max(jnp.where(spread > 0, jnp.abs(value - full_mean) / spread, 0))
        ess = jnp.minimum(kish(log_weights), estimates.worst_ess(columns, new))
        sound = ~is_heavy(k, jnp.max(weights), len(weights)) & ~verdicts.too_few(ess, len(weights))
        return value, error, ends(columns, orders), shift, k, ess, sound

    terms = in_blocks(lambda row: pointwise(row)[which], latents, pointwise.target.plan.block)
    return jax.lax.map(one, terms.T)


def leave_one_out(
    result: Result,
    *,
    site: str | None = None,
    log_likelihood: Callable[[Any], jax.Array] | None = None,
    probabilities: Sequence[float] = (0.05, 0.5, 0.95),
) -> LeaveOneOut:
    """The posterior's means and quantiles without each observation, by weights 1 / p(yᵢ | draw).

    Observations are taken in blocks, so memory does not grow with draws × observations. Those for which the
    weights fail are marked, with a warning.

    Args:
        result: Any fit.
        site: The observed site, or a vector-valued factor. It can be left out if the model has only one.
        log_likelihood: Instead of a site, a function from the position to each observation's log likelihood.
        probabilities: For the quantiles.

    Raises:
        ValueError: If it is not clear what the observations are, or their support depends on a latent site.

    Examples:
        >>> without = jaxmc.leave_one_out(jaxmc.sample(key, target))
        >>> int(without.shift.argmax())  # the observation that pulls hardest
        1
    """
    result, old_weights, lineage = _source(result, "leave_one_out")
    target, latents, anatomy = result.target, result._latents, result.target.program.anatomy
    if log_likelihood is None:
        require_pointwise(target, "leave_one_out")
        choices = anatomy.observed + anatomy.factors if target.structure is None else ()
        site = site or (only[0] if len(only := anatomy.observed or choices) == 1 else None)
        if site not in choices:
            raise ValueError(f"leave_one_out needs site= (one of {list(choices)}), or a log_likelihood function.")
        if site in anatomy.observed and site not in anatomy.fixed_support:
            raise ValueError(
                f"The support of site {site!r} depends on a latent, so dropping an observation can widen the "
                "posterior's support, which no weights can show. Refit without it."
            )
    pointwise = _Pointwise(target, site if log_likelihood is None else Watched.of("log_likelihood", log_likelihood))
    chances = checked_probabilities("probabilities", probabilities).ravel()
    count = jax.eval_shape(lambda rows: jax.vmap(pointwise)(rows), latents).shape[1]
    width = min(count, max(1, BLOCK_NUMBERS // result._size()))
    ordered, design = _ordered(latents), Design(old_weights, lineage)
    blocks = np.minimum(np.arange(count + -count % width), count - 1).reshape(-1, width)
    figures = jax.lax.map(Partial(_without, pointwise, latents, ordered, design, chances), blocks)
    value, error, ends, shift, k, ess, sound = (leaf.reshape(-1, *leaf.shape[2:])[:count] for leaf in figures)
    sound &= result._flags == 0
    if not is_traced(sound) and not np.all(sound):
        failed = np.flatnonzero(~np.asarray(sound))[:20].tolist()
        verdicts.warn(
            f"leave_one_out: re-weighting fails for observations {failed}, which are too influential (see reliable "
            "and pareto_k), or the fit itself is unreliable. Refit without each."
        )
    value, error, ends = (target.position(from_columns(part, latents)) for part in (value, error, ends))
    return LeaveOneOut(Estimate(value, error, sound), ends, shift, k, ess, sound, chances)
