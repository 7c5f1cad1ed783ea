"""Predictive scores of held-out observations: their sum, its error, and how they are printed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.checks.estimates import Estimate
from jaxmc.model.target import Target
from jaxmc.results.printing import aligned
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array, is_traced

MOST_SHOWN = 10  # doubtful observations


def observed_site(target: Target, site: str | None, action: str, otherwise: str = "") -> str:
    """The one that is named, or the only one. A factor may be named too."""
    info = target.program.info
    choices = info.observed + info.factors if target.structure is None else ()
    if not choices:
        raise ValueError(f"{action} finds no observed site. Give the model data{otherwise}.")
    site = site or (only[0] if len(only := info.observed or choices) == 1 else None)
    if site is None or site not in choices:
        raise ValueError(f"{action} needs site= (one of {list(choices)}){otherwise}.")
    return site


def log_mean(log_weights: Array, terms: Array) -> Array:
    """Of each row's likelihoods, under normalised weights."""
    return jax.nn.logsumexp(jnp.where(log_weights > -jnp.inf, log_weights + terms, -jnp.inf), -1)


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
