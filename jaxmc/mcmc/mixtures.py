"""Draws from separate regions, in proportion to their evidence."""

import functools
import operator
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxmc.diagnostics.estimates import Estimate, Weighting
from jaxmc.diagnostics.report import Report
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.mcmc.modes import Mode
from jaxmc.results import pooling
from jaxmc.results.delivery import SamplerState
from jaxmc.results.draws import Draws
from jaxmc.results.weighted import result_of
from jaxmc.runtime import arrays, streams
from jaxmc.runtime.pytrees import Array, is_traced, on_host
from jaxmc.runtime.streams import Stream


class Mixture(SamplerState):
    """The chains of each region, with its log evidence and the error of that."""

    parts: tuple[Any, ...]
    values: Array
    errors: Array

    @property
    def weights(self) -> np.ndarray:
        return special.softmax(np.asarray(self.values, float))

    @property
    def weight_errors(self) -> np.ndarray:
        slopes = self.weights[:, None] * (np.eye(len(self.weights)) - self.weights)
        return np.linalg.norm(slopes * np.asarray(self.errors), axis=1)

    @property
    def vagueness(self) -> float:
        """What those errors add to the variance of a mean, in posterior variances."""
        return np.max(self.weight_errors**2 / (self.weights * (1 - self.weights)))

    def in_words(self) -> str:
        shares = sorted(zip(self.weights, self.weight_errors, strict=True), reverse=True)
        return ", ".join(f"{weight:.3g} ± {error:.1g}" for weight, error in shares)

    def mixed(self, stream: Stream, results: list[Draws], num_samples: int) -> Draws:
        weights = self.weights
        source = np.searchsorted(np.cumsum(weights)[:-1], arrays.uniform(stream, (num_samples,)))
        sizes = np.array([result._size() for result in results])
        rows = np.empty(num_samples, int)
        for index, size in enumerate(sizes):
            shuffled = np.argsort(arrays.uniform(streams.fork(stream, index), (size,)))
            rows[source == index] = sizes[:index].sum() + shuffled[: np.sum(source == index)]
        draws = jax.tree.map(
            lambda *each: np.concatenate(each)[rows], *(r._values for r in results)
        )

        # A random share of a region's draws has that share of their autocorrelation.
        times = np.maximum(sizes / [float(result.ess) for result in results], 1)
        memory = weights @ (1 + weights * num_samples / sizes * (times - 1))
        inflation = memory + num_samples * self.vagueness
        main = results[np.argmax(weights)]
        dtype = main.target.program.dtype
        total = special.logsumexp(np.asarray(self.values)) + (
            main.diagnostics._rounding_offset or 0
        )
        error = np.linalg.norm(weights * np.asarray(self.errors))
        evidence = Estimate(np.asarray(total, dtype), np.asarray(error, dtype), np.True_)
        report = Report(
            np.asarray(num_samples / inflation, dtype),
            functools.reduce(operator.or_, (result._verdict for result in results)),
            next((each for each in results if not each._verdict.reliable), main).diagnostics,
            evidence if main.target.has_evidence else None,
        )
        weighting = Weighting(inflation=np.asarray(inflation, dtype))
        later = self._replace(parts=tuple(result._continuation for result in results))
        return result_of(
            "hmc in each mode", main.target, draws, report, weighting, _continuation=later
        )

    def extended(self, stream: Stream, old: Draws, num_samples: int) -> Draws:
        """The weights stay as they are, so their errors come to limit the ESS."""
        if is_traced(stream, old):
            raise TypeError("Draws from several modes can be extended only outside jit and vmap.")
        results = [
            part.more(streams.fork(stream, index), old.target, num_samples, part.criteria.num_draws)
            for index, part in enumerate(self.parts)
        ]
        new = self.mixed(streams.fork(stream, "mixing"), results, num_samples)
        sizes = np.array([old._size(), num_samples])
        memories = (
            np.array([each._weighting.inflation for each in (old, new)]) - sizes * self.vagueness
        )
        inflation = np.average(memories, weights=sizes) + sizes.sum() * self.vagueness
        inflation = np.asarray(inflation, old.target.program.dtype)
        ess = (sizes.sum() / inflation).astype(inflation.dtype)
        report = pooling.report_of_both(old, new, ess, Problem.LOW_ESS)
        report = report._replace(log_evidence=on_host(new.log_evidence))  # it is the same estimate
        values = pooling.joined(old._values, new._values)
        weighting = Weighting(inflation=inflation)
        return pooling.whole(old, values, report, weighting, _continuation=new._continuation)


def mixed(stream: Stream, regions: list[Mode], num_samples: int) -> tuple[Draws, str]:
    """With the regions' weights in words."""
    mixture = Mixture((), *np.array([tuple(region.evidence) for region in regions], float).T)
    results = [region.outcome.result for region in regions]
    return mixture.mixed(stream, results, num_samples), mixture.in_words()
