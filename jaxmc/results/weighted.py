"""Draws with importance weights."""

from typing import Any, Self, cast

import jax
import jax.numpy as jnp

from jaxmc.diagnostics import estimates, verdicts
from jaxmc.diagnostics.estimates import Estimate, Weighting
from jaxmc.diagnostics.precision import in_own_precision
from jaxmc.diagnostics.report import Report
from jaxmc.diagnostics.verdicts import Problem, Verdict
from jaxmc.model.density import or_missing
from jaxmc.model.numpyro.discovery import row_bytes
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target
from jaxmc.results.base import Result
from jaxmc.results.delivery import deliver
from jaxmc.results.draws import Draws
from jaxmc.runtime import arguments, streams
from jaxmc.runtime.batching import in_turn
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array, PyTree, as_columns, is_traced, length, static, take
from jaxmc.runtime.streams import Stream
from jaxmc.weights import resampling


class WeightedDraws(Result, kw_only=True):
    """Draws from a proposal, with importance weights. It has no `samples`, because their plain mean
    is wrong.

    It has the other members of `Draws`. An expectation is Σwf / Σw with smoothed weights, or Σwf /
    n with raw ones if the target was declared `normalized`. It reports Pareto k for its own
    integrand, and warns if that is too high.

    Attributes:
        particles: The proposal's draws. One outside the target's support is a placeholder with
            weight zero.
        log_weights: Pareto-smoothed and normalised.
        log_ratios: The raw log(target / proposal).

    Examples:
        >>> weighted = jaxmc.importance(key, target, 4_000)
        >>> weighted.resample(key, 1_000).samples["mu"].shape
        (1000,)
    """

    particles: Any
    log_ratios: jax.Array
    _normalized: bool = static(default=False)

    @property
    def log_weights(self) -> jax.Array:
        assert self._weighting.log_weights is not None
        return cast(jax.Array, self._weighting.log_weights)

    @property
    def _rows(self) -> PyTree:
        return self.particles

    @property
    def _log_ratios(self) -> Array:
        return self.log_ratios

    @property
    def _active_verdict(self) -> Verdict:
        # A proposal may rightly be aimed at a tail. Each integrand is then judged, and not the
        # weights alone.
        return self._verdict.without(verdicts.ABOUT_WEIGHTS) if self._normalized else self._verdict

    def _for_whole_target(self) -> Self:
        return deliver(self._replace(_normalized=False)) if self._normalized else self

    def _equally_weighted(self, stream: Stream) -> Draws:
        return _resample(stream, self, self._size(), "systematic")

    def _terms(self, columns: Array) -> tuple[Array, Weighting]:
        return (
            (estimates.products(columns, self.log_ratios), Weighting())
            if self._normalized
            else (columns, self._weighting)
        )

    def _mean(self, values: Any) -> tuple[Estimate, Verdict]:
        *figures, faults = _weighted_mean(*self._terms(as_columns(values)), self.log_ratios)
        return self._estimate(figures, values, faults)

    @in_own_precision
    def resample(self, key: jax.Array, num_samples: int, *, scheme: str = "systematic") -> Draws:
        """Equally weighted draws, by a scheme of `jaxmc.weights.resample`.

        Their `ess` allows for the duplicates.
        """
        stream = streams.from_key(key)
        num_samples = arguments.count("num_samples", num_samples)
        if self._verdict.batch_shape:
            raise ValueError(
                "resample needs one result, not a batch. Map over keys and results with jax.vmap."
            )
        resampling.check_scheme(scheme, num_samples, self._size())
        arguments.fits_in_memory("num_samples", num_samples * row_bytes(self.target.program.info))
        draws = _resample(stream, self._replace(_normalized=False), num_samples, scheme)
        draws = draws._replace(target=self.target)  # a stage forgets the user's model
        return draws if not is_traced(draws) and not self.reliable else deliver(draws)


@stage()
def _weighted_mean(terms: Array, weighting: Weighting, log_ratios: Array) -> tuple[Any, ...]:
    value, error = estimates.mean(terms, weighting)
    if weighting.log_weights is None:  # the terms hold their weights
        log_sizes: Array = jnp.log(jnp.abs(terms))
        unreached = (error == 0) & (value == 0)
    else:
        deviations = estimates.centred(terms, weighting.weights(terms))[1]
        log_sizes = log_ratios[:, None] + jnp.log(jnp.abs(deviations))
        unreached = jnp.array(False)
    k, heavy = in_turn(estimates.integrand_tail, log_sizes.T, len(log_sizes))
    finite = jnp.isfinite(value)
    faults = {
        Problem.NOT_FINITE: ~jnp.all(finite),
        Problem.HEAVY_INTEGRAND: jnp.any((heavy | unreached) & finite),
    }
    return value, error, jnp.where(finite, k, jnp.inf), faults


@stage("num_samples", "scheme")
def _resample(stream: Stream, source: WeightedDraws, num_samples: int, scheme: str) -> Draws:
    chosen, capped = resampling.pick(stream, source.log_weights, num_samples, scheme)
    families = chosen if source._weighting.lineage is None else source._weighting.lineage[chosen]
    weighting = Weighting(lineage=estimates.compact(families, length(source.particles)))
    values = or_missing(~source._verdict.has(verdicts.NO_DRAWS), take(source._values, chosen))
    ess = jnp.minimum(
        source.ess, estimates.worst_ess(source.target.layout.latents_in(values), weighting)
    )
    problems = {Problem.CAPPED: capped, Problem.LOW_ESS: verdicts.too_few(ess, num_samples)}
    report = Report(ess, source._verdict, source.diagnostics, source.log_evidence).adding(problems)
    method = f"{source.method}, resampled"
    statistics = take(source._statistics, chosen)
    return result_of(method, source.target, values, report, weighting, _statistics=statistics)


def result_of(
    method: str, target: Target, values: Values, report: Report, weighting: Weighting, **fields: Any
) -> Any:
    """The one place where results are made."""
    kind, name = (
        (Draws, "samples") if weighting.log_weights is None else (WeightedDraws, "particles")
    )
    return kind(
        **fields | {name: target.position(values)},
        ess=cast(jax.Array, report.ess),
        log_evidence=report.log_evidence,
        diagnostics=report.diagnostics,
        target=target,
        method=method,
        _verdict=report.verdict,
        _weighting=weighting,
    )
