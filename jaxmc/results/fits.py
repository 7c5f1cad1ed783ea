"""The result of `sample_many`."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxmc.diagnostics.estimates import Estimate
from jaxmc.results import members, printing
from jaxmc.results.draws import Draws
from jaxmc.results.integrands import Integrand
from jaxmc.runtime.errors import SamplingError
from jaxmc.runtime.pytrees import PyTree, on_host


class Member(NamedTuple):
    value: Any  # its result, or what was kept of that
    reliable: bool
    ess: Any
    log_evidence: Estimate | None
    problems: list[str]

    @classmethod
    def of(cls, result: Draws, value: Any) -> "Member":
        ess, evidence = jax.tree.map(np.array, (result.ess, result.log_evidence))  # not views
        return cls(value, bool(result.reliable), ess, evidence, result.problems)


def _stacked(trees: Sequence[PyTree]) -> PyTree:
    """With NaN for a tree that is None."""
    like = next((tree for tree in trees if tree is not None), None)
    missing = jax.tree.map(lambda leaf: np.full(np.shape(leaf), np.nan, np.float32), like)
    whole = (missing if tree is None else on_host(tree) for tree in trees)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *whole)


def _estimates(each: Sequence[Estimate | None]) -> Any:
    """Weighted draws have a Pareto k, which members that chains have fitted lack."""
    parts = [one and (one.value, one.standard_error) for one in each]
    reliable = np.array([one is not None and bool(one.reliable) for one in each])
    if not any(each):
        return None
    value, error = _stacked(parts)
    return Estimate(value, error, reliable)


class Fits(Sequence[Any]):
    """A result for each data set. `fits[i]` is one member's `Draws`, or what `keep` made of it.

    Members may have been fitted by different methods, so it is no pytree. Its arrays are NumPy's,
    and lead with the members.

    Examples:
        >>> fits = jaxmc.sample_many(key, model, jnp.stack([y, y + 4]))
        >>> len(fits), fits[1].samples["mu"].shape, fits.samples["mu"].mean(axis=1).round().tolist()
        (2, (4000,), [1.0, 4.0])
    """

    def __init__(self, fitted: Sequence[Member], has_draws: bool) -> None:
        self._members = list(fitted)
        self._has_draws = has_draws

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, index: Any) -> Any:
        chosen = np.arange(len(self))[index]
        if not chosen.ndim:
            return self._members[chosen].value
        return Fits([self._members[n] for n in chosen], self._has_draws)

    def __repr__(self) -> str:
        rows, count = members.table(self.reliable, self.ess, self.log_evidence)
        return "\n".join(["Fits", *printing.aligned(rows), count])

    @property
    def _results(self) -> list[Draws]:
        if not self._has_draws:
            raise ValueError("These fits hold no draws, but what keep gave: see their kept.")
        return list(self)

    @property
    def reliable(self) -> np.ndarray:
        """Whether each member passed every check."""
        return np.array([each.reliable for each in self._members], bool)

    @property
    def ess(self) -> np.ndarray:
        """Each member's effective sample size."""
        return np.array([each.ess for each in self._members])

    @property
    def log_evidence(self) -> Estimate | None:
        """With NaN for a member that has none, or None if no member has one."""
        return _estimates([each.log_evidence for each in self._members])

    @property
    def problems(self) -> list[str]:
        """Each reason why a member is not reliable, after its index."""
        numbered = enumerate(self._members)
        return [f"Member [{n}]: {text}" for n, each in numbered for text in each.problems]

    @functools.cached_property
    def samples(self) -> PyTree:
        """With axes for the members and the draws."""
        return _stacked([each.samples for each in self._results])

    @functools.cached_property
    def kept(self) -> PyTree:
        """What `keep` gave, stacked. It is NaN for a member that could not be fitted."""
        if self._has_draws:
            raise ValueError("These fits were made without keep: see their samples.")
        return _stacked(self)

    def check(self) -> Self:
        """Return reliable fits, or raise `SamplingError` with their problems."""
        if problems := self.problems:
            raise SamplingError(" ".join(problems), self)
        return self

    def expectation(self, f: Integrand | None = None) -> Estimate:
        """`Draws.expectation` for each member."""
        return _estimates([each.expectation(f) for each in self._results])

    def quantile(self, q: Any, f: Integrand | None = None) -> Estimate:
        """`Draws.quantile` for each member."""
        return _estimates([each.quantile(q, f) for each in self._results])

    def summary(self, sites: str | Sequence[str] | None = None, **options: Any) -> Any:
        """`Draws.summary`, with the members as the outer index and a column `reliable`."""
        return members.summary(self._results, sites, **options)

    def to_arviz(self, **options: Any) -> Any:
        """`Draws.to_arviz`, with a dimension `member`, and the verdicts in `member_stats`."""
        return members.to_arviz(self._results, **options)
