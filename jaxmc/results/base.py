"""What all results can do: a verdict, estimates with their errors, and output."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.diagnostics import estimates, verdicts
from jaxmc.diagnostics.estimates import Estimate, Weighting
from jaxmc.diagnostics.precision import in_own_precision
from jaxmc.diagnostics.verdicts import Diagnostics, Problem, Verdict
from jaxmc.model import requests
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.stored import StoredProgram
from jaxmc.model.target import Target
from jaxmc.results import export, members, pickling, printing, tables
from jaxmc.results.integrands import Integrand, apply
from jaxmc.results.naming import Namer
from jaxmc.results.prediction.predictive import Choices, predict
from jaxmc.runtime import arguments, streams
from jaxmc.runtime import progress as bars
from jaxmc.runtime.errors import SamplingError, warn
from jaxmc.runtime.pytrees import (
    Array,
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
    "print_summary": "Use print(result), or result.summary().",
}


def problems_of(verdict: Verdict, figures: Diagnostics, ess: Scalar, target: Target) -> list[str]:
    if Problem.NO_DENSITY in (found := verdict.problems):
        return [target.why_no_density()]
    return verdicts.describe(found, figures, ess, target.program, target.structure is not None)


class Result(Record, kw_only=True):
    """What `Draws` and `WeightedDraws` share."""

    ess: jax.Array
    log_evidence: Estimate | None
    diagnostics: Diagnostics
    target: Target
    _verdict: Verdict
    _weighting: Weighting
    _statistics: dict[str, jax.Array] | None = None  # of each draw, for ArviZ
    _continuation: Any = None  # see `delivery.SamplerState`
    method: str = static()
    attempts: tuple[str, ...] = static(default=())
    _inherited: tuple[str, ...] = static(default=())  # the problems of a fit that was saved

    def __getstate__(self) -> dict[str, Any]:
        return pickling.state_of(vars(self) | {"_statistics": self._with_lp()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickling.fields_of(state))

    @in_own_precision
    def _with_lp(self) -> dict[str, Any] | None:
        """By which `from_arviz` can give the draws their model back, should a pickle lose it."""
        target = self.target
        has_lp = self._statistics is not None or isinstance(target.program, StoredProgram)
        if has_lp or self._verdict.batch_shape or target.program.calls_python:
            return self._statistics
        return {"lp": target.map(Target.density_of, self._latents)}

    @in_own_precision
    def __repr__(self) -> str:
        return printing.as_text(self)

    @in_own_precision
    def _repr_html_(self) -> str:
        return printing.as_html(self)

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        """The number of members in a batch."""
        if not self._verdict.batch_shape:
            raise TypeError("Only a batch of results has members. This one's draws are by site.")
        return self._verdict.batch_shape[0]

    def __getitem__(self, index: Any) -> Self:
        """One member of a batch, or some of them."""
        count = len(self)
        return take(self, index if is_traced(index) else np.arange(count)[index])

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
    def _active_verdict(self) -> Verdict:
        return self._verdict

    @property
    def _log_ratios(self) -> Array:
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
        return cast(jax.Array, self._active_verdict.passed.all(axis=-1))

    @property
    @in_own_precision
    def problems(self) -> list[str]:
        """Why the result is not reliable, each reason with its remedy. It needs concrete values."""
        if is_traced(self._verdict):
            raise TypeError(
                "problems cannot be read under jit or vmap. Use reliable there, or return the "
                "result."
            )
        verdict = self._active_verdict
        if self._inherited:
            return list(self._inherited)
        if not verdict.batch_shape:
            return problems_of(verdict, self.diagnostics, self.ess, self.target)
        failed = [*map(tuple, np.argwhere(~verdict.reliable).tolist())]
        host = jax.device_get(self) if failed else self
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

    def _with_problems(self, conditions: dict[Problem, Any]) -> Self:
        verdict = self._verdict | Verdict.of(conditions)
        if (evidence := self.log_evidence) is not None:
            evidence = estimates.only_if(evidence, verdict.reliable)
        return self._replace(_verdict=verdict, log_evidence=evidence)

    def _single(self, action: str) -> Self:
        if is_traced(self) or self._verdict.batch_shape:
            raise ValueError(
                f"{action} needs one finished result, not a traced one or a batch. Take a member "
                "of a batch with results[i]."
            )
        return self

    def _members(self) -> list[Self] | None:
        """Those of a finished batch with one axis."""
        if is_traced(self) or len(self._verdict.batch_shape) != 1:
            return None
        host = jax.device_get(self)
        return [host[n] for n in range(len(self))]

    def _unbatched(self, action: str) -> Self:
        if self._verdict.batch_shape:
            raise ValueError(
                f"{action} needs one result, not a batch. Map over the batch with jax.vmap."
            )
        return self

    def _terms(self, columns: Array) -> tuple[Array, Weighting]:
        """What an expectation averages, and how."""
        return columns, self._weighting

    def _for_whole_target(self) -> Self:
        return self

    def _equally_weighted(self, stream: Stream) -> "Result":
        return self

    def _each(self, function: Callable[[Self], Any]) -> Any:
        for _ in range(len(self._verdict.batch_shape)):
            function = jax.vmap(function)
        return function(self)

    def _size(self) -> int:
        return jax.tree.leaves(self._rows)[0].shape[len(self._verdict.batch_shape)]

    def _estimate(
        self, figures: Sequence[Array], like: PyTree, faults: dict[Problem, Any]
    ) -> tuple[Estimate, Verdict]:
        """An estimate from its columns, and its own verdict.

        An unreliable result has said so already, and adds none.
        """
        verdict = Verdict.of({problem: holds & self.reliable for problem, holds in faults.items()})
        value, error, *k = (from_columns(figure, like) for figure in figures)
        return Estimate(value, error, self.reliable & verdict.reliable, *k), verdict

    def _delivered(self, estimator: Callable[[Self], tuple[Estimate, Verdict]]) -> Estimate:
        estimate, verdict = self._each(estimator)
        if not is_traced(verdict) and verdict.problems:
            warn(" ".join(verdicts.message(problem) for problem in verdict.problems))
        return estimate

    def _mean(self, values: Any) -> tuple[Estimate, Verdict]:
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

        def one(result: Self) -> tuple[Estimate, Verdict]:
            values = apply(f, result._rows, result.target.plan)
            estimate, verdict = result._mean(values)
            error = estimates.allow_for_unseen(estimate.standard_error, values, result.ess)
            return estimate._replace(standard_error=error), verdict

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

        def one(result: Self) -> tuple[Estimate, Verdict]:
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

        def one(result: Self) -> tuple[Estimate, Verdict]:
            values = apply(f, result._rows, result.target.plan)
            figures = estimates.running_mean(*result._terms(as_columns(values)), counts)
            return result._estimate(
                figures, values, {Problem.NOT_FINITE: ~jnp.all(jnp.isfinite(figures[0][-1]))}
            )

        return counts, self._delivered(one)

    @in_own_precision
    def summary(
        self,
        sites: str | Sequence[str] | None = None,
        *,
        coords: dict[str, Any] | None = None,
        dims: dict[str, Sequence[str]] | None = None,
        probabilities: Sequence[float] = (0.025, 0.975),
    ) -> Any:
        """A pandas `DataFrame` with a row for each element of each site.

        Its columns are `mean`, `sd`, the quantiles, `mcse`, `ess` and `r_hat`. For chains, the last
        two are ArviZ's bulk ESS and rank R-hat. Other draws have the ESS of their mean, and NaN for
        R-hat, which would be near 1 whatever they had missed. A batch has its members as the outer
        index, and a column `reliable`.

        Args:
            sites: Latent or deterministic sites. By default, all.
            coords: Labels for each dimension, as for `to_arviz`.
            dims: Names for each site's axes. By default, those of its plates.
            probabilities: For the quantiles.

        Raises:
            ValueError: For a site that the result does not have.

        Examples:
            >>> table = jaxmc.sample(key, target).summary()
            >>> round(float(table.loc["mu", "mean"]), 1), bool(table.loc["mu", "ess"] > 2_000)
            (1.0, True)
        """
        if batch := self._members():
            options = {"coords": coords, "dims": dims, "probabilities": probabilities}
            return members.summary(batch, sites, **options)
        result = self._single("summary")._for_whole_target()
        chances = np.ravel(checked_probabilities("probabilities", probabilities))
        return tables.frame(result, sites, Namer(self.target, coords, dims), chances)

    @in_own_precision
    def extend(self, key: jax.Array, num_samples: int, *, progress: bool | None = None) -> Self:
        """These draws and `num_samples` more, with a verdict on all of them.

        The chains go on from where they stood, or the same proposal is drawn from again. Nothing is
        tuned. The earlier draws come first, unchanged.

        Args:
            key: A PRNG key.
            num_samples: How many draws to add, in all and not for each chain.
            progress: Whether to show progress bars. By default, for slow steps in a terminal or
                notebook.

        Raises:
            ValueError: If the draws did not come from `sample`, `hmc`, `metropolis`, `sir`,
                `importance`, `rejection` or `smc`, or some are missing.

        Examples:
            >>> jaxmc.sample(key, target).extend(jax.random.key(1), 4_000).samples["mu"].shape
            (8000,)
        """
        self._unbatched("extend")
        stream, _, num_samples = requests.begin(key, self.target, num_samples)
        requests.require_room("num_samples", self.target, self._size() + num_samples)
        self.target.require_model()
        if self._continuation is None:
            raise ValueError(
                f"These draws, by {self.method}, hold no chains or proposal to go on from. Fit "
                "again with more draws. A proposal of your own code is lost in a pickle."
            )
        if not is_traced(self._verdict) and self._verdict.has(verdicts.NO_DRAWS):
            raise ValueError("This result has missing draws. See its problems, and fit again.")
        # The size keeps the draws new, even if the key is that of an earlier call.
        stream = streams.fork(stream, "extension", self._size())
        with bars.shown(progress):
            return cast(Self, self._continuation.delivered(stream, self, num_samples))

    def predict(self, key: jax.Array, /, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """The model's observed and deterministic sites at other arguments, once for each draw.

        Data that are passed are data, which later sites see. Each observed site gives a replicate
        that is drawn beside them. A latent element keeps its fitted draws if it is the same thing:
        a group by its index or label, and the effect of a row if that row is the fitted one. Any
        other is drawn from its prior, given those. Weighted draws are resampled first.

        Args:
            key: A PRNG key.
            *args: Passed to the model.
            **kwargs: Passed to the model.

        Raises:
            ValueError: If it is not clear which groups or rows are meant, or a new element cannot
                be drawn from its prior. Where traced data decide that, the predictions are NaN.

        Examples:
            >>> predictions = jaxmc.sample(key, target).predict(jax.random.key(1), jnp.zeros(5))
            >>> predictions["y"].shape
            (4000, 5)
        """
        return self.predictive()(key, *args, **kwargs)

    def predictive(
        self, redraw: str | Sequence[str] = (), fix: Any = None
    ) -> Callable[..., dict[str, Any]]:
        """A function like `predict`, in which you choose where some latent sites come from.

        Args:
            redraw: Sites to draw anew from their prior, as for new groups under the fitted indices.
            fix: A dict of values for some sites, such as 0 for the effects of groups. A site that
                is only named, or has the value `None`, keeps its fitted draws by position even if
                the data of its rows have changed.

        Raises:
            ValueError: For a name that is not a latent site's.

        Examples:
            >>> predict = jaxmc.sample(key, target).predictive(fix={"mu": 10.0})
            >>> round(float(predict(jax.random.key(1), y)["y"].mean()))
            10
        """
        choices = Choices.of(self._unbatched("predict").target, redraw, fix)

        def chosen(key: jax.Array, /, *args: Any, **kwargs: Any) -> dict[str, Any]:
            return self._predicted(key, choices, args, kwargs)

        return chosen

    @in_own_precision
    def _predicted(self, key: jax.Array, choices: Choices, *arguments: Any) -> dict[str, Any]:
        stream = streams.from_key(key)
        draws = self._for_whole_target()._equally_weighted(_resampling())
        return jax.device_put(predict(stream, self.target, draws._values, choices, *arguments))

    @in_own_precision
    def to_arviz(
        self,
        *,
        coords: dict[str, Any] | None = None,
        dims: dict[str, Sequence[str]] | None = None,
        log_likelihood: bool | str | Sequence[str] = False,
        prior: bool = False,
        posterior_predictive: bool = False,
        key: jax.Array | None = None,
        log_prior: bool = False,
        predictions: dict[str, Any] | None = None,
    ) -> Any:
        """An `InferenceData` with ArviZ 0.x, or a `DataTree` with ArviZ 1.x.

        An unreliable result warns again, since ArviZ's own checks may find nothing. A batch gets
        a dimension `member`, and its verdicts in the group `member_stats`.

        Args:
            coords: Labels for each dimension.
            dims: Names for each site's axes. By default, those of its plates.
            log_likelihood: Add the pointwise log likelihood, for `az.loo`. It takes draws ×
                observations numbers. Masked and missing observations are left out. `True` gives a
                variable for each observed site and factor. Names give one variable for those
                together, as `site` does in `leave_one_out`.
            prior: Add the `prior` and `prior_predictive` groups.
            posterior_predictive: Add that group.
            key: For predictive draws and for resampling weighted draws. By default, a fixed one.
            log_prior: Add the log priors that ArviZ's `psense` should scale. Those of group effects
                go to a group of their own.
            predictions: What this result's `predict` returned, for the `predictions` group.

        Raises:
            ValueError: For a group that the model cannot give.

        Examples:
            >>> jaxmc.sample(key, target).to_arviz(log_likelihood=True).log_likelihood["y"].shape
            (4, 1000, 3)
        """
        wanted = export.Groups(log_likelihood, log_prior, prior, posterior_predictive, predictions)
        if (batch := self._members()) and predictions is None:
            return members.to_arviz(batch, coords=coords, dims=dims, key=key, **wanted._asdict())
        result = self._single("to_arviz")._for_whole_target()
        stream = streams.fixed() if key is None else streams.from_key(key)
        # Predictions belong to the draws that `predict` resampled.
        draws = result._equally_weighted(_resampling(stream if predictions is None else None))
        contents = export.Contents(
            draws._values, draws._weighting, draws._statistics, result._attributes(draws.ess)
        )
        if not self._verdict.reliable and not getattr(self, "_normalized", False):
            warn(
                "to_arviz: these draws are not reliable, which ArviZ's own checks may not show. "
                + " ".join(self.problems)
            )
        if (log_weights := result._weighting.log_weights) is not None:
            weights = {"log_weight": log_weights, "log_ratio": result._log_ratios}
            contents = contents._replace(particles=result._values, weights=weights)
        return export.to_arviz(
            stream, self.target, contents, Namer(self.target, coords, dims), wanted
        )

    def _attributes(self, ess: Array) -> dict[str, Any]:
        """Only strings and numbers, which every netCDF back end can store."""
        figures = verdicts.reported(self.diagnostics) | {"ess": ess, "reliable": self.reliable}
        if self.log_evidence is not None:
            figures["log_evidence"], figures["log_evidence_standard_error"] = self.log_evidence
            figures["log_evidence_reliable"] = self.log_evidence.reliable
        texts = {"problems": "\n".join(self.problems), "attempts": "\n".join(self.attempts)}
        numbers = {name: np.asarray(value).item() + 0 for name, value in figures.items()}
        return {"method": self.method} | texts | numbers


def _resampling(stream: Stream | None = None) -> Stream:
    return streams.fork(streams.fixed() if stream is None else stream, "resampling")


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
