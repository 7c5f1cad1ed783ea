"""A result's figures for each element of each site."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxmc.diagnostics import chains
from jaxmc.diagnostics.estimates import Weighting, centred
from jaxmc.model.numpyro.sites import Values
from jaxmc.results.export import chain_order
from jaxmc.results.naming import Namer
from jaxmc.runtime.pytrees import on_host

BLOCK_NUMBERS = 2**20  # draws × elements examined at once


def sites_of(result: Any, sites: str | Sequence[str] | None = None) -> Values:
    """Their draws. By default all, with the latent ones first."""
    info = result.target.program.info
    values = result._values
    known = [name for name in (*info.outputs, *info.recovered) if name in values]
    known.sort(key=lambda name: name not in result._latents)
    names = known if sites is None else [sites] if isinstance(sites, str) else list(sites)
    if not names or any(name not in known for name in names):
        raise ValueError(f"sites must name one or more of this result's {known}, not {sites!r}.")
    return {name: on_host(values[name]) for name in names}


def _blocks(draws: np.ndarray) -> Iterator[np.ndarray]:
    step = max(BLOCK_NUMBERS // len(draws), 1)
    return (draws[:, n : n + step].astype(float) for n in range(0, draws.shape[1], step))


def _moments(draws: np.ndarray, weighting: Weighting) -> dict[str, Any]:
    weights = weighting.weights(draws).astype(float)
    mean, deviations = centred(draws, weights / weights.sum())
    sd = np.sqrt(weights @ deviations**2)
    error = weighting.error_of_sum(weights[:, None] * deviations)
    return {"mean": mean, "sd": sd, "mcse": error, "ess": np.minimum((sd / error) ** 2, len(draws))}


@np.errstate(all="ignore")
def least_efficient(draws: np.ndarray, weighting: Weighting, count: int) -> np.ndarray:
    """The columns whose means have the lowest ESS, in their own order. One with a NaN is first."""
    found = [_moments(block, weighting) for block in _blocks(draws)]
    sizes = np.concatenate([np.where(each["sd"] == 0, np.inf, each["ess"]) for each in found])
    return np.sort(np.argsort(np.nan_to_num(sizes, nan=-1), kind="stable")[:count])


def _figures(draws: np.ndarray, weighting: Weighting, chances: np.ndarray) -> dict[str, np.ndarray]:
    found = _moments(draws, weighting)
    ess: Any = found["ess"]
    r_hat: Any = np.nan
    if weighting.log_weights is None:
        ends = np.quantile(draws, chances, axis=0, method="inverted_cdf")
    else:
        weights = weighting.weights(draws).astype(float)
        counted = weights > 0
        options: Any = {"axis": 0, "weights": weights[counted], "method": "inverted_cdf"}
        ends = np.quantile(draws[counted], chances, **options)
    if weighting.num_chains:
        order = chain_order(len(draws), weighting)
        mixing = chains.examine(draws[order.T.ravel()].T.copy(), np.zeros(order.size), len(order))
        ess, r_hat = mixing.bulk_ess, mixing.r_hat
    varies = found["sd"] > 0
    return {
        "mean": found["mean"],
        "sd": found["sd"],
        **{f"{100 * chance:.5g}%": end for chance, end in zip(chances, ends, strict=True)},
        "mcse": found["mcse"],
        "ess": np.where(varies, ess, np.nan),
        "r_hat": np.where(varies, r_hat, np.nan),
    }


@np.errstate(all="ignore")
def figures(draws: np.ndarray, weighting: Weighting, chances: np.ndarray) -> dict[str, np.ndarray]:
    """`draws` has a column for each element."""
    parts = [_figures(block, weighting, chances) for block in _blocks(draws)]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def label(name: str, index: Sequence[Any]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if len(index) else name


def frame(result: Any, sites: Any, namer: Namer, chances: np.ndarray) -> Any:
    import pandas as pd

    variables = namer.dataset(sites_of(result, sites), ("draw",)).data_vars
    weighting = on_host(result._weighting)
    parts = []
    for name, variable in variables.items():
        axes = (variable.indexes[dim].astype(str) for dim in variable.dims[1:])
        labels = [label(name, index) for index in itertools.product(*axes)]
        if labels:
            draws = variable.values.reshape(len(variable), -1)
            parts.append(pd.DataFrame(figures(draws, weighting, chances), labels))
    return pd.concat(parts)


def leaves_of(values: Values) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in values.items():
        for path, leaf in jax.tree.leaves_with_path(value):
            yield name + jax.tree_util.keystr(path), leaf
