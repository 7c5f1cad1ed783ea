"""What all results can do: a verdict, estimates with their errors, and output."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.checks import verdicts
from jaxmc.checks.verdicts import Diagnostics, Problem
from jaxmc.frontend.sites import Values
from jaxmc.model.precision import in_own_precision
from jaxmc.model.target import Target
from jaxmc.results import estimates
from jaxmc.results.estimates import Estimate, Weighting
from jaxmc.results.export import Groups, to_arviz
from jaxmc.results.integrands import Integrand, apply
from jaxmc.results.summary import as_html, summary
from jaxmc.runtime import arguments
from jaxmc.runtime.errors import SamplingError
from jaxmc.runtime.pytrees import (
    PyTree,
    Record,
    Scalar,
    as_columns,
    float_type,
    from_columns,
    is_traced,
    static,
    take,
)
from jaxmc.runtime.streams import Stream

MISSING_MEMBERS = {
    "samples": "Its particles need their weights: use expectation(f), or resample(key, n).samples.",
    "get_samples": "Use samples.",
    "print_summary": "Use print(result).",
}


def problems_of(flags: int, figures: Diagnostics, ess: Scalar, target: Target) -> list[str]:
    if flags & Problem.NO_DENSITY:
        return [target.why_no_density()]
    return verdicts.describe(flags, figures, ess, target.program, target.structure is not None)


class Result(Record, kw_only=True):
    """What `Draws` and `WeightedDraws` share."""

    ess: jax.Array
    log_evidence: Estimate | None
    diagnostics: Diagnostics
    target: Target
    _flags: jax.Array
    _weighting: Weighting
    _statistics: dict[str, jax.Array] | None = None  # of each draw of a chain, for ArviZ
    method: str = static()
    attempts: tuple[str, ...] = static(default=())

    @in_own_precision
    def __repr__(self) -> str:
        return summary(self)

    @in_own_precision
    def _repr_html_(self) -> str:
        return as_html(self)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            advice = MISSING_MEMBERS.get(name, "")
            raise AttributeError(
                f"{type(self).__name__} has no attribute {name!r}. {advice}".strip()
            )

    @property
    def _rows(self) -> PyTree:
        raise NotImplementedError

    @property
    def _active_flags(self) -> jax.Array:
        return self._flags

    @property
    def _log_ratios(self) -> jax.Array:
        """The raw log weights."""
        return jnp.zeros(self._size())

    @property
    def _values(self) -> Values:
        return self.target.named(self._rows)

    @property
    def _latents(self) -> Values:
        return self.target.layout.latents_in(self._values)

    @property
    def reliable(self) -> jax.Array:
        """Whether every check passed.

        It can be traced, and has one entry for each member of a batch.
        """
        return self._active_flags == 0

    @property
    @in_own_precision
    def problems(self) -> list[str]:
        """Why the result is not reliable, each reason with its remedy. It needs concrete values."""
        if is_traced(self._flags):
            raise TypeError(
                "problems cannot be read under jit or vmap. Use reliable there, or return the "
                "result."
            )
        flags = np.asarray(self._active_flags)
        if not flags.ndim:
            return problems_of(int(flags), self.diagnostics, self.ess, self.target)
        host = jax.device_get(self) if flags.any() else self
        failed = map(tuple, np.argwhere(flags).tolist())
        return [
            f"Member {list(index)}: {text}"
            for index in failed
            for text in take(host, index).problems
        ]

    def check(self) -> Self:
        """Return a reliable result, or raise `SamplingError` with its problems."""
        if problems := self.problems:
            raise SamplingError(" ".join(problems), self)
        return self

    def _single(self, action: str) -> Self:
        if is_traced(self) or np.ndim(self._flags):
            raise ValueError(
                f"{action} needs one finished result, not a traced one or a batch. Take a member "
                "of a batch with jax.tree.map(lambda leaf: leaf[i], results)."
            )
        return self

    def _unbatched(self, action: str) -> Self:
        if np.ndim(self._flags):
            raise ValueError(
                f"{action} needs one result, not a batch. Map over the batch with jax.vmap."
            )
        return self

    def _terms(self, columns: jax.Array) -> tuple[jax.Array, Weighting]:
        """What an expectation averages, and how."""
        return columns, self._weighting

    def _for_whole_target(self) -> Self:
        return self

    def _equally_weighted(self, stream: Stream) -> "Result":
        return self

    def _each(self, function: Callable[[Self], Any]) -> Any:
        for _ in range(jnp.ndim(self._flags)):
            function = jax.vmap(function)
        return function(self)

    def _size(self) -> int:
        return jax.tree.leaves(self._rows)[0].shape[jnp.ndim(self._flags)]

    def _estimate(
        self, figures: Sequence[jax.Array], like: PyTree, faults: dict[Problem, Any]
    ) -> tuple[Estimate, Any]:
        """An estimate from its columns, and its own flags.

        An unreliable result has said so already, and adds none.
        """
        flags = jnp.where(self.reliable, verdicts.flags_of(faults), 0)
        value, error, *k = (from_columns(figure, like) for figure in figures)
        return Estimate(value, error, self.reliable & (flags == 0), *k), flags

    def _delivered(self, estimator: Callable[[Self], tuple[Estimate, jax.Array]]) -> Estimate:
        estimate, flags = self._each(estimator)
        if not is_traced(flags) and np.any(flags):
            problems = Problem(int(np.bitwise_or.reduce(np.ravel(flags))))
            verdicts.warn(" ".join(verdicts.MESSAGES[problem] for problem in problems))
        return estimate

    def _mean(self, values: Any) -> tuple[Estimate, jax.Array]:
        value, error = estimates.mean(as_columns(values), self._weighting)
        return self._estimate(
            (value, error), values, {Problem.NOT_FINITE: ~jnp.all(jnp.isfinite(value))}
        )

    @in_own_precision
    def expectation(self, f: Integrand | None = None) -> Estimate:
        """The mean of `f`, with a standard error that allows for weights, duplicates and
        autocorrelation.

        An event that holds for no draw, or for all, gets the error 1.5 / `ess`. The estimate is
        unreliable, with a warning, if `f` is NaN or infinite at a draw.

        Args:
            f: Maps one draw to an array or a pytree, in JAX. By default, the draw itself.

        Examples:
            >>> chance, error = jaxmc.sample(key, target).expectation(lambda draw: draw["mu"] > 1)
            >>> bool(abs(chance - 0.5) < 4 * error)
            True
        """

        def one(result: Self) -> tuple[Estimate, jax.Array]:
            values = apply(f, result._rows, result.target.plan)
            estimate, flags = result._mean(values)
            error = estimates.allow_for_unseen(estimate.standard_error, values, result.ess)
            return estimate._replace(standard_error=error), flags

        return self._delivered(one)

    @in_own_precision
    def quantile(self, q: Any, f: Integrand | None = None) -> Estimate:
        """The least value whose cumulative probability reaches `q`, with its standard error.

        The estimate is unreliable, with a warning, if fewer than two effective draws lie beyond it,
        or if `f` is NaN at a draw.

        Args:
            q: A probability, or an array of them whose axes then lead.
            f: Maps one draw to an array or a pytree, in JAX. By default, the draw itself.

        Examples:
            >>> ends = jaxmc.sample(key, target).quantile([0.025, 0.975])
            >>> ends.value["mu"].round().astype(int).tolist()
            [0, 2]
        """
        probabilities = checked_probabilities("q", q)

        def one(result: Self) -> tuple[Estimate, jax.Array]:
            values = apply(f, result._rows, result.target.plan)
            figures = estimates.quantiles(
                as_columns(values), result._weighting, probabilities.ravel()
            )
            faults = {
                Problem.NOT_FINITE: jnp.any(jnp.isnan(figures[0])),
                Problem.FAR_QUANTILE: jnp.any(
                    jnp.minimum(probabilities, 1 - probabilities) * result.ess < 2
                ),
            }
            return result._estimate(
                [figure.reshape(*probabilities.shape, -1) for figure in figures], values, faults
            )

        return self._for_whole_target()._delivered(one)

    @in_own_precision
    def running_expectation(
        self, f: Integrand | None = None, *, num_points: int = 100
    ) -> tuple[jax.Array, Estimate]:
        """The estimate of `expectation` from the first n draws, for `num_points` values of n.
        Returns both.

        Examples:
            >>> counts, estimates = jaxmc.sample(key, target).running_expectation(num_points=4)
            >>> counts.tolist(), estimates.value["mu"].shape
            ([1000, 2000, 3000, 4000], (4,))
        """
        spaced = np.linspace(
            self._size(), 0, arguments.count("num_points", num_points), endpoint=False
        )
        counts = jnp.asarray(np.unique(spaced.round().clip(1)), int)

        def one(result: Self) -> tuple[Estimate, jax.Array]:
            values = apply(f, result._rows, result.target.plan)
            figures = estimates.running_mean(*result._terms(as_columns(values)), counts)
            return result._estimate(
                figures, values, {Problem.NOT_FINITE: ~jnp.all(jnp.isfinite(figures[0][-1]))}
            )

        return counts, self._delivered(one)

    @in_own_precision
    def to_arviz(
        self,
        *,
        coords: dict[str, Any] | None = None,
        dims: dict[str, Sequence[str]] | None = None,
        log_likelihood: bool = False,
        prior: bool = False,
        posterior_predictive: bool = False,
        key: jax.Array | None = None,
        log_prior: bool = False,
    ) -> Any:
        """An `InferenceData` with ArviZ 0.x, or a `DataTree` with ArviZ 1.x.

        Args:
            coords: Labels for each dimension.
            dims: Names for each site's axes. By default, those of its plates.
            log_likelihood: Add the pointwise log likelihood, for `az.loo`. It takes draws ×
                observations numbers. Masked and missing observations are left out.
            prior: Add the `prior` and `prior_predictive` groups.
            posterior_predictive: Add that group.
            key: For predictive draws and for resampling weighted draws. By default, a fixed one.
            log_prior: Add the log prior of each latent site, for ArviZ's `psense`.

        Raises:
            ValueError: For a batch of results, or a group that the model cannot give.

        Examples:
            >>> jaxmc.sample(key, target).to_arviz(log_likelihood=True).log_likelihood["y"].shape
            (4, 1000, 3)
        """
        groups = Groups(log_likelihood, log_prior, prior, posterior_predictive)
        return to_arviz(self._single("to_arviz"), coords, dims, groups, key)


def checked_probabilities(name: str, value: Any) -> jax.Array:
    if callable(value):
        raise TypeError(f"{name} must be a probability or an array of them, not a function.")
    probabilities = jnp.asarray(value, float_type())
    if not is_traced(value) and not np.all((np.asarray(value) >= 0) & (np.asarray(value) <= 1)):
        raise ValueError(f"{name} must lie between 0 and 1, not {value}.")
    return probabilities


def checked_result(name: str, result: Any) -> Result:
    if not isinstance(result, Result):
        raise TypeError(
            f"{name} must be what a jaxmc sampler returned, not {type(result).__name__}."
        )
    return result
