"""The two result types: equally weighted draws, and weighted ones."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.results import estimates, verdicts
from jaxmc.results.estimates import Design, Estimate
from jaxmc.results.verdicts import Diagnostics, Problem
from jaxmc.runtime import arguments, streams
from jaxmc.runtime.batching import Plan, map_rows
from jaxmc.runtime.control import is_traced, stage
from jaxmc.runtime.errors import SamplingError
from jaxmc.runtime.pytrees import Record, as_columns, float_type, from_columns, length, static, take
from jaxmc.runtime.streams import Stream
from jaxmc.targets.discovery import row_bytes
from jaxmc.targets.fingerprints import Watched
from jaxmc.targets.program import Values
from jaxmc.targets.target import Target, or_missing
from jaxmc.weights import resampling

Integrand = Callable[[Any], Any]


def _as_arrays(f: Integrand, row: Any) -> Any:
    return jax.tree.map(jnp.asarray, f(row))


def apply(f: Integrand | None, rows: Any, plan: Plan) -> Any:
    return rows if f is None else map_rows(Partial(_as_arrays, Partial(Watched.of("f", f))), rows, plan)


class Result(Record, kw_only=True):
    """What `Draws` and `WeightedDraws` share."""

    ess: jax.Array
    log_evidence: Estimate | None
    diagnostics: Diagnostics
    target: Target
    _flags: jax.Array
    _design: Design
    method: str = static()
    attempts: tuple[str, ...] = static(default=())

    def __repr__(self) -> str:
        from jaxmc.results.summary import summary

        return summary(self)

    @property
    def _rows(self) -> Any:
        raise NotImplementedError

    @property
    def _active_flags(self) -> jax.Array:
        return self._flags

    @property
    def _values(self) -> Values:
        return self.target.named(self._rows)

    @property
    def _latents(self) -> Values:
        return latents_of(self.target, self._values)

    @property
    def reliable(self) -> jax.Array:
        """Whether every check passed. It can be traced, and has one entry for each member of a batch."""
        return self._active_flags == 0

    @property
    def problems(self) -> list[str]:
        """Why the result is not reliable, each reason with its remedy. It needs concrete values."""
        if is_traced(self._flags):
            raise TypeError("problems cannot be read under jit or vmap. Use reliable there, or return the result.")
        flags = np.asarray(self._active_flags)
        if not flags.ndim:
            return verdicts.describe(int(flags), self.diagnostics, self.ess, self.target)
        host = jax.device_get(self) if flags.any() else self
        failed = map(tuple, np.argwhere(flags).tolist())
        return [f"Member {list(index)}: {text}" for index in failed for text in take(host, index).problems]

    def check(self) -> Self:
        """Return the result if it is reliable, and raise `SamplingError` with its problems if not."""
        if problems := self.problems:
            raise SamplingError(" ".join(problems), self)
        return self

    def _single(self, action: str) -> Self:
        if is_traced(self) or np.ndim(self._flags):
            raise ValueError(
                f"{action} needs one finished result, not a traced one or a batch. Take a member of a batch with "
                "jax.tree.map(lambda leaf: leaf[i], results)."
            )
        return self

    def _each(self, function: Callable[[Self], Any]) -> Any:
        for _ in range(jnp.ndim(self._flags)):
            function = jax.vmap(function)
        return function(self)

    def _size(self) -> int:
        return jax.tree.leaves(self._rows)[0].shape[jnp.ndim(self._flags)]

    def _estimate(self, figures: tuple[jax.Array, jax.Array], like: Any) -> Estimate:
        return Estimate(from_columns(figures[0], like), from_columns(figures[1], like), self.reliable)

    def expectation(self, f: Integrand | None = None) -> Estimate:
        """The mean of `f`, with a standard error that allows for weights, duplicates and autocorrelation.

        Args:
            f: Maps one draw to an array or a pytree. By default, the draw itself.
        """

        def one(result: Self) -> Estimate:
            values = apply(f, result._rows, result.target.plan)
            return result._estimate(estimates.mean(as_columns(values), result._design), values)

        return self._each(one)

    def quantile(self, q: Any, f: Integrand | None = None) -> Estimate:
        """Quantiles of each site, or of `f`, with their standard errors.

        Args:
            q: A probability, or an array of them whose axes then lead.
            f: Maps one draw to an array or a pytree. By default, the draw itself.
        """
        probabilities = checked_probabilities("q", q)

        def one(result: Self) -> Estimate:
            values = apply(f, result._rows, result.target.plan)
            value, error = estimates.quantiles(as_columns(values), result._design, probabilities.ravel())
            shape = (*probabilities.shape, -1)
            return result._estimate((value.reshape(shape), error.reshape(shape)), values)

        return self._each(one)

    def running_expectation(self, f: Integrand | None = None, *, num_points: int = 100) -> tuple[jax.Array, Estimate]:
        """The mean of `f` over the first n draws, for `num_points` values of n. Returns them and the estimates."""
        size = self._size()
        counts = jnp.asarray(
            np.unique(np.linspace(size, 0, arguments.count("num_points", num_points), False).round().clip(1)), int
        )

        def one(result: Self) -> Estimate:
            values = apply(f, result._rows, result.target.plan)
            return result._estimate(estimates.running_mean(as_columns(values), result._design, counts), values)

        return counts, self._each(one)

    def to_arviz(
        self,
        *,
        coords: dict[str, Any] | None = None,
        dims: dict[str, Sequence[str]] | None = None,
        log_likelihood: bool = False,
        prior: bool = False,
        posterior_predictive: bool = False,
        key: jax.Array | None = None,
    ) -> Any:
        """An `InferenceData` with ArviZ 0.x, or a `DataTree` with ArviZ 1.x.

        Args:
            coords: Labels for each dimension.
            dims: Names for each site's axes. By default, those of its plates.
            log_likelihood: Add the pointwise log likelihood, for `az.loo`. It takes draws × observations numbers.
            prior: Add the `prior` and `prior_predictive` groups.
            posterior_predictive: Add that group.
            key: For predictive draws and for resampling weighted draws. By default, a fixed one.

        Raises:
            ValueError: For a batch of results, or a group that the model cannot give.
        """
        from jaxmc.results.export import to_arviz

        return to_arviz(self._single("to_arviz"), coords, dims, log_likelihood, prior, posterior_predictive, key)


def latents_of(target: Target, values: Values) -> Values:
    return {site.name: values[site.name] for site in target.layout.sites}


def checked_probabilities(name: str, value: Any) -> jax.Array:
    probabilities = jnp.asarray(value, float_type())
    if not is_traced(value) and not np.all((np.asarray(value) >= 0) & (np.asarray(value) <= 1)):
        raise ValueError(f"{name} must lie between 0 and 1, not {value}.")
    return probabilities


class Draws(Result, kw_only=True):
    """Equally weighted draws from a target. It is an immutable pytree.

    Attributes:
        samples: The position's structure with one leading axis, deterministic sites included. Chains are
            interleaved, so that any leading slice is a fair sample.
        ess: How many independent draws would estimate a mean as well, for the worst latent.
        log_evidence: An `Estimate` of the log of the target's integral. `None` if the method gives none or a
            prior is improper.
        diagnostics: The figures behind the verdict.
        target: What was sampled.
        method: The sampler that made the draws.
        attempts: What `sample` tried, and why it went on.

    Examples:
        >>> result = jaxmc.sample(key, target)
        >>> result.samples["mu"].shape, result.problems
        ((4000,), [])
        >>> round(float(result.expectation(lambda draw: draw["mu"] > 1).value), 1)
        0.5
    """

    samples: Any

    @property
    def _rows(self) -> Any:
        return self.samples


class WeightedDraws(Result, kw_only=True):
    """Draws from a proposal, with importance weights. It has no `samples`, because their plain mean is wrong.

    It has the other members of `Draws`. Its expectations also report Pareto k for their own integrand, and warn
    if that is too high.

    Attributes:
        particles: The proposal's draws. One outside the target's support is a placeholder with weight zero.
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
        assert self._design.log_weights is not None
        return self._design.log_weights

    @property
    def _rows(self) -> Any:
        return self.particles

    @property
    def _active_flags(self) -> jax.Array:
        # A proposal may rightly be aimed at a tail. Each integrand is then judged, and not the weights alone.
        return self._flags & ~int(verdicts.ABOUT_WEIGHTS) if self._normalized else self._flags

    def _for_whole_target(self) -> "WeightedDraws":
        return announce(self._replace(_normalized=False)) if self._normalized else self

    def expectation(self, f: Integrand | None = None) -> Estimate:
        """Σwf / Σw with smoothed weights; or Σwf / n with raw ones, if the target was declared `normalized`."""

        def one(result: Self) -> tuple[Estimate, jax.Array]:
            values = apply(f, result.particles, result.target.plan)
            *figures, k, heavy = _weighted_mean(values, result.log_ratios, result._design, result._normalized)
            estimate = result._estimate((figures[0], figures[1]), values)
            heavy &= result.reliable  # an unreliable result has said so already
            return estimate._replace(reliable=result.reliable & ~heavy, pareto_k=from_columns(k, values)), heavy

        estimate, heavy = self._each(one)
        if not is_traced(heavy) and np.any(heavy):
            verdicts.warn(HEAVY_INTEGRAND)
        return estimate

    def quantile(self, q: Any, f: Integrand | None = None) -> Estimate:
        """As `Draws.quantile`, from the smoothed weights."""
        return Result.quantile(self._for_whole_target(), q, f)

    def running_expectation(self, f: Integrand | None = None, *, num_points: int = 100) -> tuple[jax.Array, Estimate]:
        """As `Draws.running_expectation`, with the estimator of `expectation`."""
        if not self._normalized:
            return Result.running_expectation(self, f, num_points=num_points)

        def as_plain(result: Self) -> Self:
            values = apply(f, result.particles, result.target.plan)
            return result._replace(
                particles=from_columns(_products(values, result.log_ratios), values), _design=Design()
            )

        return Result.running_expectation(self._each(as_plain), num_points=num_points)

    def resample(self, key: jax.Array, num_samples: int, *, scheme: str = "systematic") -> Draws:
        """Equally weighted draws, by a scheme of `jaxmc.weights.resample`. Their `ess` allows for the duplicates."""
        stream, num_samples = streams.from_key(key), arguments.count("num_samples", num_samples)
        if np.ndim(self._flags):
            raise ValueError("resample needs one result, not a batch. Map over keys and results with jax.vmap.")
        resampling.check_scheme(scheme, num_samples, self._size())
        arguments.fits_in_memory("num_samples", num_samples * row_bytes(self.target.program.anatomy))
        draws = _resample(stream, self._replace(_normalized=False), num_samples, scheme)
        return draws if not is_traced(draws) and not self.reliable else announce(draws)


HEAVY_INTEGRAND = (
    "A few draws dominate this expectation, or none reaches where the integrand matters (see its pareto_k). Aim the "
    "proposal at where |f| times the density is large, with heavier tails, or draw more."
)


def _products(values: Any, log_ratios: jax.Array) -> jax.Array:
    columns = as_columns(values)
    return jnp.where((log_ratios[:, None] > -jnp.inf) & (columns != 0), jnp.exp(log_ratios)[:, None] * columns, 0)


@stage("plain")
def _weighted_mean(values: Any, log_ratios: jax.Array, design: Design, plain: bool) -> tuple[jax.Array, ...]:
    if plain:
        products = _products(values, log_ratios)
        value, error = estimates.mean(products, Design())
        log_terms = jnp.log(jnp.abs(products))
    else:
        columns = as_columns(values)
        value, error = estimates.mean(columns, design)
        log_terms = log_ratios[:, None] + jnp.log(jnp.abs(estimates.centred(columns, design.weights(columns))[1]))
    k, heavy = jax.lax.map(estimates.integrand_tail, log_terms.T)
    k = jnp.where(jnp.isfinite(value), k, jnp.inf)
    return value, error, k, jnp.any(heavy | ~jnp.isfinite(value) | (plain & (error == 0) & (value == 0)))


def pick(stream: Stream, log_weights: jax.Array, num_samples: int, scheme: str) -> tuple[jax.Array, jax.Array]:
    """Resampled indices in a fair order, and whether sampling without replacement has distorted the weights."""
    chosen = resampling.choose(streams.fork(stream, 0), log_weights, num_samples, scheme)
    excess = jnp.sum(jnp.maximum(jax.nn.softmax(log_weights) - 1 / num_samples, 0))
    capped = (scheme == "without_replacement") & (excess > 0.25 / num_samples**0.5)
    return chosen[resampling.spread_out(streams.fork(stream, 1), num_samples)], capped


@stage("num_samples", "scheme")
def _resample(stream: Stream, source: WeightedDraws, num_samples: int, scheme: str) -> Draws:
    chosen, capped = pick(stream, source.log_weights, num_samples, scheme)
    families = chosen if source._design.lineage is None else source._design.lineage[chosen]
    design = Design(lineage=estimates.compact(families, length(source.particles)))
    samples = or_missing(source._flags & int(verdicts.NO_DRAWS) == 0, take(source.particles, chosen))
    ess = jnp.minimum(source.ess, estimates.worst_ess(latents_of(source.target, source.target.named(samples)), design))
    problems = {Problem.CAPPED: capped, Problem.LOW_ESS: verdicts.too_few(ess, num_samples)}
    shared = {name: getattr(source, name) for name in ("log_evidence", "diagnostics", "target")}
    flags = source._flags | verdicts.flags_of(problems)
    return Draws(samples=samples, ess=ess, _flags=flags, _design=design, method=f"{source.method}, resampled", **shared)


def announce(result: Any) -> Any:
    """Apply the failure rules of a direct call: raise if draws are missing, and warn if they cannot be trusted."""
    if is_traced(result) or np.ndim(result._flags):
        return result
    result = jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf), result)
    if flags := int(result._active_flags):
        message = f"{result.method}: {' '.join(result.problems)}"
        if flags & verdicts.NO_DRAWS:
            raise SamplingError(message, result)
        verdicts.warn(message)
    return result
