"""Re-using a fit for a changed prior or changed data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.analysis.neighbours import MARGIN, neighbours
from jaxmc.diagnostics import coverage, estimates, geometry, precision, verdicts
from jaxmc.diagnostics.estimates import Estimate, Weighting
from jaxmc.diagnostics.report import weight_report
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target, prepared
from jaxmc.proposals import default
from jaxmc.proposals.base import log_ratio
from jaxmc.proposals.moments import match
from jaxmc.proposals.student import Component, Geometry, StudentMixture
from jaxmc.results.base import Result, checked_result
from jaxmc.results.delivery import deliver
from jaxmc.results.finish import Examined, finish
from jaxmc.results.weighted import WeightedDraws
from jaxmc.runtime import streams
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array
from jaxmc.weights.arithmetic import drop_nan, normalize
from jaxmc.weights.pareto import smooth
from jaxmc.weights.resampling import choose
from jaxmc.weights.running import RunningWeights

LEAST_BATCHES = 64  # fewer give a noisy error; more would be too short to be independent


def raw_weighting(result: Any, action: str) -> Weighting:
    """A single result's raw log weights, and labels under which its draws are independent."""
    checked_result("result", result)._unbatched(action)
    size = result._size()
    chains = result._weighting.num_chains
    if not chains:
        return Weighting(result._log_ratios, result._weighting.lineage)
    # Long stretches of a chain are nearly independent of each other.
    index = np.arange(size)
    stretches = min(-(-LEAST_BATCHES // chains), size // chains)
    return Weighting(
        result._log_ratios, jnp.asarray(index * stretches // size * chains + index % chains)
    )


def _with_outputs(target: Target, latents: Values) -> tuple[Values, Array, Array]:
    return (
        target.program.outputs(latents, target.data),
        target.density_of(latents),
        target.point_of(latents),
    )


def _old_density(old: Target, new: Target, point: Array) -> Array:
    return drop_nan(old.density_of(new.latents_at(point)) + new.at(point).log_jacobian)


@stage("geometry")
def _reference(geometry: Geometry, points: Array, log_weights: Array) -> StudentMixture:
    """A wide Student-t around the re-weighted draws."""
    weights = jnp.exp(
        normalize(jnp.where(jnp.all(jnp.isfinite(points), axis=1), log_weights, -jnp.inf))
    )
    mean, deviations = estimates.centred(geometry.smooth_part(points), weights)
    rough = Component.of(
        mean, jnp.diag(jnp.sqrt(weights @ deviations**2) + 1e-6), geometry.even_tables
    )
    mixture = StudentMixture.single(geometry, match(rough, geometry, points, weights)[0])
    return mixture._replace(widths=jnp.array([1.2, 4.0]), defence=mixture.defence + 0.2)


@stage()
def _near(target: Target, latents: Values) -> Values:
    return neighbours(target, latents)


def _beside_the_draws(old: Target, new: Target, latents: Values, at_draws: Array) -> Array:
    """log(new / old) at each neighbour of a draw that is likely under the new target."""
    beside = _near(new, latents)
    ours, theirs = (each.map(Target.density_of, beside) for each in (new, old))
    likely = jnp.isfinite(at_draws) & (ours > at_draws - MARGIN)
    return jnp.where(likely, jnp.subtract(ours, drop_nan(theirs)), -jnp.inf)


def reweight(result: Result, new_target: Target) -> WeightedDraws:
    """Weigh a fit's draws by new density / old density, to see a changed prior or changed data with
    no refit.

    The result is unreliable if the new target is too far from the old one, or has mass nearby that
    the old one excludes. A new mode far from every draw cannot be seen.

    Args:
        result: Any fit.
        new_target: A target with the same latent sites.

    Raises:
        ValueError: If the latent sites differ.

    Examples:
        >>> changed = jaxmc.from_numpyro(model, jnp.array([1.0, 2.0, 2.2]))
        >>> result = jaxmc.reweight(jaxmc.sample(key, target), changed)
        >>> round(float(result.expectation().value["mu"]), 1)
        1.3
    """
    old = checked_result("result", result).target
    new = prepared(new_target)
    if precision.is_wider(old):
        wide = precision.in_float64(new)
        if wide is None or not precision.is_same_model(new, wide):
            raise ValueError(
                "result was fitted in float64, and new_target cannot be made again in it. Pass a "
                "target that comes straight from from_numpyro or from_log_density."
            )
        new = wide
    return _reweight(result, new)


@precision.in_own_precision
def _reweight(result: Result, new: Target) -> WeightedDraws:
    lineage = raw_weighting(result, "reweight").lineage
    old = result.target
    old_weights = result._log_ratios
    size = result._size()
    kinds = [
        {(site.name, site.shape, site.discrete, site.size, site.used) for site in each.layout.sites}
        for each in (old, new)
    ]
    if differing := sorted(kind[0] for kind in kinds[0] ^ kinds[1]):
        raise ValueError(
            "new_target must have the same latent sites as the fit, but differs at "
            f"{differing[0]!r}."
        )
    values, densities, points = new.map(_with_outputs, result._latents)
    log_ratios = log_ratio(densities + old_weights, old.map(Target.density_of, result._latents))
    running = RunningWeights.empty(size).add(log_ratios)
    log_ratios = drop_nan(log_ratios)
    log_weights, _ = smooth(log_ratios)
    weighting = Weighting(log_weights, lineage)
    ess = estimates.worst_ess(result._latents, weighting)
    report = weight_report(running, ess)
    report = report.adding(
        {Problem.LOW_ESS: verdicts.too_few(ess, size), Problem.INHERITED: ~result._verdict.reliable}
    )

    # The evidence changes by the old posterior's mean of the density ratio.
    log_change = jax.nn.logsumexp(log_ratios) - jax.nn.logsumexp(old_weights)
    evidence = None
    if result.log_evidence is not None:
        value, error = result.log_evidence
        if (
            offset := result.diagnostics._rounding_offset
        ) is not None:  # the new target has its own
            value = value - offset
        changes = jnp.exp(normalize(log_ratios)) - jnp.exp(normalize(old_weights))
        evidence = Estimate(
            value + log_change,
            jnp.hypot(error, weighting.error_of_sum(changes[:, None])[0]),
            result.log_evidence.reliable,
        )
        # The new weights estimate it directly.
        if isinstance(result, WeightedDraws) and lineage is None:
            evidence = report.log_evidence

    report = report._replace(log_evidence=evidence)
    log_ceiling = log_change + jnp.log(size)
    if default.is_large(new):  # no proposal could stand for the new target
        beyond = _beside_the_draws(old, new, result._latents, densities) > log_ceiling + MARGIN
        report = report.adding(
            {Problem.UNCOVERED: jnp.any(beyond)}, uncovered_mass=jnp.mean(beyond)
        )
    else:
        report = coverage.with_coverage(
            streams.fixed(),
            new,
            report,
            _reference(Geometry.of(new.layout), points, log_weights),
            lambda rows: old.map(_old_density, rows, new),
            log_ceiling=log_ceiling,
        )
    some = points[choose(streams.fixed(), log_weights, geometry.NUM_EXAMINED)]
    examined = Examined(new, some)
    return deliver(
        finish(
            streams.fixed(),
            "reweight",
            new,
            values,
            report,
            examined,
            weighting,
            log_ratios=log_ratios,
        )
    )
