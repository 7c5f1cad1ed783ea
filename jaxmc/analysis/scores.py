"""Predictive scores of held-out observations: their sum, how they are printed and compared."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.diagnostics.estimates import Estimate
from jaxmc.results.base import Result
from jaxmc.results.printing import aligned
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.control import stage
from jaxmc.runtime.errors import warn
from jaxmc.runtime.pytrees import Array, is_traced, on_host

MOST_SHOWN = 10  # doubtful observations


class Scored(NamedTuple):
    """For each observation, what two scores must share to be compared."""

    counted: Array
    fingerprint: Array  # of its data, or NaN
    held_out_with: Array  # a label that it shares with those


def efficiency(result: Result) -> Array:
    """The share of the ESS of its weights that autocorrelation and duplicates leave."""
    ess, log_weights = on_host((result.ess, result._weighting.log_weights))
    xp = namespace(ess, log_weights)
    squares = 1 / result._size() if log_weights is None else xp.sum(xp.exp(2 * log_weights))
    return xp.minimum(ess * squares, 1)


@stage()
def elpd(terms: Array, counted: Array, reliable: Array) -> Estimate:
    """With the standard error √(n · variance) of Vehtari, Gelman and Gabry (2017)."""
    variance = jnp.var(terms, where=counted, ddof=1)
    error = jnp.sqrt(jnp.sum(counted) * variance)
    return Estimate(jnp.sum(terms, where=counted), error, jnp.all(reliable, where=counted))


def as_text(score: Any, method: str, columns: dict[str, Array], remedy: str) -> str:
    """For a record with `elpd`, `pointwise` and `reliable`."""
    kind = type(score).__name__
    if is_traced(score) or not hasattr(score.pointwise, "shape") or score.pointwise.ndim != 1:
        return f"{kind} (traced or batched)"
    value, error = map(float, score.elpd)
    doubtful = np.flatnonzero(~np.asarray(score.reliable))
    lines = [
        f"elpd {value:.1f} ± {error:.1f} by {method}, of {len(score.pointwise):,} observations"
    ]
    if not len(doubtful):
        return "\n".join([*lines, "reliable"])
    arrays = jax.device_get([score.pointwise, *columns.values()])
    worst = doubtful[np.argsort(arrays[0][doubtful])[:MOST_SHOWN]]
    rows = [[str(index), *(f"{each[index]:.3g}" for each in arrays)] for index in worst]
    lines += aligned([["observation", "elpd", *columns], *rows])
    return "\n".join([*lines, f"NOT RELIABLE at {len(doubtful):,} of them. {remedy}"])


def _require_paired(first: Scored, second: Scored, names: str) -> None:
    import pandas as pd

    counted = first.counted
    if not np.array_equal(counted, second.counted):
        raise ValueError(
            f"{names} score different observations, {counted.sum():,} and {second.counted.sum():,} "
            "of them. Score the same rows in both, with the same masks, sites and groups."
        )
    ours, theirs = (each.fingerprint[counted] for each in (first, second))
    if not np.all(np.isclose(ours, theirs, 1e-4, 1e-6) | np.isnan(ours + theirs)):
        raise ValueError(
            f"{names} observe different values. Give both the same rows in the same order, and put "
            "any transformation, such as a log, into the likelihood."
        )
    if not np.array_equal(
        *(pd.factorize(each.held_out_with[counted])[0] for each in (first, second))
    ):
        raise ValueError(
            f"{names} hold out different folds, so they answer different questions. Use the same "
            "method for both, and the same key or folds=first.folds in cross_validate."
        )


def compare(scores: Mapping[str, Any]) -> Any:
    """Models by their elpd, the best first, as a pandas `DataFrame`.

    `elpd_diff` is a model's `elpd` less the best one's. Its standard error `dse` is that of the sum
    of the differences by observation, which is usually far below `se`, the error of `elpd` itself.
    A score that is not `reliable` gives a warning.

    Args:
        scores: What `leave_one_out` or `cross_validate` gave for each model, by name.

    Raises:
        ValueError: If two scores have other observations, or other folds.

    Examples:
        >>> def narrow(y):
        ...     numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(0, 0.1))), obs=y)
        >>> targets = {"narrow": jaxmc.from_numpyro(narrow, y), "wide": target}
        >>> fits = {name: jaxmc.sample(key, each) for name, each in targets.items()}
        >>> table = jaxmc.compare({name: jaxmc.leave_one_out(fit) for name, fit in fits.items()})
        >>> table["elpd_diff"].round().to_dict()
        {'wide': 0.0, 'narrow': -2.0}
    """
    import pandas as pd

    if not isinstance(scores, Mapping) or len(scores) < 2:
        raise ValueError(
            "scores must be a dict of at least two scores, by the names of the models."
        )
    for name, score in scores.items():
        if getattr(score, "_scored", None) is None or is_traced(score) or score.pointwise.ndim != 1:
            raise TypeError(
                f"scores[{name!r}] must be what one direct call of leave_one_out or cross_validate "
                f"returned, not this {type(score).__name__}."
            )
    ranked = sorted(scores, key=lambda name: -np.nan_to_num(scores[name].elpd.value, nan=-np.inf))
    best = scores[ranked[0]]
    rows = {}
    for name in ranked:
        score = scores[name]
        _require_paired(*on_host((best._scored, score._scored)), f"{ranked[0]!r} and {name!r}")
        terms = np.asarray([score.pointwise, best.pointwise], float)[
            :, on_host(best._scored.counted)
        ]
        gaps = terms[0] - terms[1]
        error = np.sqrt(len(gaps) * gaps.var(ddof=1))
        rows[name] = *map(float, score.elpd), gaps.sum(), error, bool(score.elpd.reliable)
    table = pd.DataFrame(rows.values(), list(rows), ["elpd", "se", "elpd_diff", "dse", "reliable"])
    if doubtful := list(table.index[~table["reliable"]]):
        warn(
            f"compare: the scores of {doubtful} are not reliable. Print each to see where, and why."
        )
    return table
