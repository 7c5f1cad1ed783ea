"""The results of many data sets together: as a table, a summary, and an export."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmc.results import export
from jaxmc.runtime.errors import ReliabilityWarning, warn

MOST_SHOWN = 8
DIM = "member"


def some_of(indices: Sequence[Any]) -> str:
    shown = ", ".join(map(str, indices[:MOST_SHOWN]))
    return shown + f" and {len(indices) - MOST_SHOWN:,} more" * (len(indices) > MOST_SHOWN)


def table(reliable: Any, ess: Any, log_evidence: Any) -> list[Any]:
    """Lines of text, with a table's cells among them. Members that are not reliable are in it."""
    reliable, ess = np.asarray(reliable), np.asarray(ess)
    shown = np.sort(np.argsort(reliable.ravel(), kind="stable")[:MOST_SHOWN])
    rows = [[DIM, "reliable", "ess", *["evidence"] * (log_evidence is not None)]]
    for index in zip(*np.unravel_index(shown, reliable.shape), strict=True):
        row = [",".join(map(str, index)), "yes" if reliable[index] else "NO", f"{ess[index]:,.0f}"]
        rows.append(row if log_evidence is None else [*row, f"{log_evidence.value[index]:.2f}"])
    return [rows, f"{reliable.sum():,} of {reliable.size:,} members are reliable"]


def summary(members: Sequence[Any], *args: Any, **options: Any) -> Any:
    import pandas as pd

    frames = [each.summary(*args, **options).assign(reliable=each.reliable) for each in members]
    joined = pd.concat(frames, keys=range(len(frames)), names=[DIM])
    return joined.astype({"reliable": bool})


def _in_chains_like(group: Any, like: Any) -> Any:
    """A member that another method has fitted has its chains cut or joined end to end."""
    if "draw" not in group.dims or group.sizes["draw"] == like.sizes["draw"]:
        return group
    count, length = like.sizes["chain"], like.sizes["draw"]
    chain, draw = np.divmod(np.arange(count * length).reshape(count, -1), group.sizes["draw"])
    bare = group.drop_vars(export.SAMPLE_DIMS)
    return bare.isel(chain=(export.SAMPLE_DIMS, chain), draw=(export.SAMPLE_DIMS, draw))


def to_arviz(members: Sequence[Any], **options: Any) -> Any:
    """With the groups and variables that all members have, and their verdicts in one more."""
    import xarray as xr

    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        exports = [export.groups_of(each.to_arviz(**options)) for each in members]
    if doubtful := [n for n, each in enumerate(members) if not each.reliable]:
        warn(f"to_arviz: members {some_of(doubtful)} are not reliable. See their problems.")
    labels = xr.DataArray(np.arange(len(members)), dims=DIM, name=DIM)
    groups = {}
    for name in (name for name in exports[0] if all(name in each for each in exports)):
        parts = [each[name] for each in exports]
        shared = [site for site in parts[0] if all(site in part for part in parts)]
        like = min(parts, key=lambda part: part.sizes.get("chain", 1) * part.sizes.get("draw", 1))
        alike = [_in_chains_like(part[shared], like) for part in parts]
        joined = xr.concat(alike, labels, join="outer", combine_attrs="drop")
        groups[name] = joined.transpose(*export.SAMPLE_DIMS, DIM, ..., missing_dims="ignore")
    figures = [each["posterior"].attrs for each in exports]
    names = "method", "reliable", "ess", "log_evidence", "log_evidence_standard_error", "problems"
    columns = {name: (DIM, [each.get(name, np.nan) for each in figures]) for name in names}
    groups["member_stats"] = xr.Dataset(columns, {DIM: labels})
    return export.container(groups, export.library())
