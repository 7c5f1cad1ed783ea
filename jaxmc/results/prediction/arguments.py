"""A prediction's arguments beside the fit's: labels, and what the model computes across rows."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.model.numpyro.recording import Source, record
from jaxmc.results.prediction import survey
from jaxmc.results.prediction.rows import are_close, row_axis
from jaxmc.results.prediction.survey import Survey
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.errors import warn
from jaxmc.runtime.pytrees import Array

Combine = Callable[[Any, Any], Any]


def _zipped(combine: Combine, new: Any, old: Any) -> Any:
    if type(new) is dict and type(old) is dict:
        return {k: _zipped(combine, v, old[k]) if k in old else v for k, v in new.items()}
    if isinstance(new, tuple) and type(old) is type(new):
        items = (
            *(_zipped(combine, *pair) for pair in zip(new, old, strict=False)),
            *new[len(old) :],
        )
        return getattr(type(new), "_make", tuple)(items)
    return combine(new, old)


def combined(combine: Combine, new: Source, old: Source) -> Source:
    """The new call, with `combine(new, old)` for each argument that both have."""
    try:
        signature = inspect.signature(new.model)
        bound, earlier = (signature.bind(*each.args, **each.kwargs) for each in (new, old))
    except (TypeError, ValueError):  # it has no signature to read
        return Source(new.model, *_zipped(combine, new[1:], old[1:]))
    bound.arguments.update(_zipped(combine, dict(bound.arguments), dict(earlier.arguments)))
    return Source(new.model, bound.args, bound.kwargs)


def _pairs(new: Source, old: Source) -> list[tuple[Any, Any]]:
    found: list[tuple[Any, Any]] = []

    def note(*pair: Any) -> Any:
        found.append((pair[0], pair[1]))
        return pair[0]

    combined(note, new, old)
    return found


def recoded(new: Any, old: Any) -> Any:
    """A categorical column gets the categories of the fit, and after them those that are new."""
    import pandas as pd

    if isinstance(new, pd.DataFrame) and isinstance(old, pd.DataFrame):
        new = new.copy(deep=False)
        for column in new.columns.intersection(old.select_dtypes("category").columns):
            new[column] = recoded(new[column], old[column])
        return new
    is_column = isinstance(new, pd.Series | pd.Categorical)
    if not (is_column and isinstance(getattr(old, "dtype", None), pd.CategoricalDtype)):
        return new
    known = old.dtype.categories
    own = pd.Categorical(new)
    values = own.set_categories(
        known.append(own.categories.difference(known, sort=False)), old.dtype.ordered
    )
    return pd.Series(values, new.index, name=new.name) if isinstance(new, pd.Series) else values


def columns(new: Source, old: Source) -> Iterator[tuple[Array, Array]]:
    """Each array, or column of a table, that both calls were given."""
    for pair in _pairs(new, old):
        tables = all(hasattr(each, "columns") for each in pair)
        names = [name for name in pair[0].columns if name in pair[1].columns] if tables else []
        for first, second in [(pair[0][name], pair[1][name]) for name in names] or [pair]:
            if _length(first) and _length(second):
                with contextlib.suppress(ValueError):  # a ragged list is no column
                    yield namespace(first).asarray(first), namespace(second).asarray(second)


def _keeps_codes(labels: tuple[Any, Any], index: tuple[Any, Any]) -> bool | None:
    """For a new column and an old one, with their indices. None unless it labels the groups."""
    import pandas as pd

    if [each.shape for each in labels] != [each.shape[:1] for each in index]:
        return None
    count = len(labels[1])
    names = pd.factorize(np.concatenate(labels[::-1], dtype=object), use_na_sentinel=False)[0]
    joined = np.concatenate([each.reshape(len(each), -1) for each in index[::-1]])
    codes = pd.factorize(np.unique(joined, axis=0, return_inverse=True)[1].ravel())[0]
    # Both are numbered in order of appearance, so that they are equal if each gives the other.
    if not np.array_equal(names[:count], codes[:count]):
        return None
    unseen = names[:count].max() + 1
    return np.array_equal(np.minimum(names, unseen), np.minimum(codes, unseen))


def require_same_codes(new: Source, old: Source, call: Survey, fit: Survey, site: str) -> None:
    """The model may number its groups itself, by the labels that happen to be there."""
    indices = [
        [each.indices[n].index for n in each.outline.lookups_in(site)] for each in (call, fit)
    ]
    for index in zip(*indices, strict=False):
        if len(indices[0]) != len(indices[1]) or index[0].shape[1:] != index[1].shape[1:]:
            continue
        verdicts = {_keeps_codes(labels, index) for labels in columns(new, old)}
        if False in verdicts and True not in verdicts:
            raise ValueError(
                f"The model gives the groups of site {site!r} other codes than it did in the fit, "
                "as factorize and unique do. Make the column categorical before fitting, and use "
                "its cat.codes: it is then matched by label."
            )


def _length(value: Any) -> int:
    """The number of rows of an array, a list or a table, and 0 for anything else."""
    has_rows = isinstance(value, list) or len(getattr(value, "shape", ())) > 0
    return len(value) if has_rows else 0


def _stacked(parts: list[Any]) -> Any:
    import pandas as pd

    if isinstance(parts[0], pd.DataFrame | pd.Series):
        return pd.concat(parts, ignore_index=True)
    if isinstance(parts[0], list):
        return [row for part in parts for row in part]
    if hasattr(parts[0], "vstack"):  # a frame of Polars
        return functools.reduce(type(parts[0]).vstack, parts)
    return (jnp if isinstance(parts[0], jax.Array) else np).concatenate(parts)


def _with_rows(new: Source, old: Source, counts: tuple[int, int], *order: int) -> Survey:
    """Of the new call, with its own rows (0) and those of the fit (1) in this order."""

    def combine(*pair: Any) -> Any:
        if tuple(map(_length, pair)) == counts:
            return _stacked([pair[which] for which in order])
        is_count = all(isinstance(each, int | np.integer) for each in pair) and pair == counts
        return sum(counts[which] for which in order) if is_count else pair[0]

    return survey.of(*record(combined(combine, new, old), fitting=False))


def _are_changed(alone: Survey, followed: Survey, counts: tuple[int, int], sites: set[str]) -> bool:
    """Whether what rows give the model changes when others follow them."""
    if len(alone.outline.meeting) != len(followed.outline.meeting):
        return False
    for value, other in zip(alone.outline.meeting, followed.outline.meeting, strict=True):
        first, second = alone.arrays[value], followed.arrays[other]
        if first.ndim != second.ndim:
            continue
        axis = row_axis(second.shape)
        by_row = axis is not None and (first.shape[axis], second.shape[axis]) == counts
        if (by_row or axis is None) and not are_close(first, second).all():
            fed = alone.outline.sites_fed_by(value)
            if fed & sites or (by_row and (fed or alone.outline.is_shown(value))):
                return True
    return False


def warn_of_pooling(new: Source, old: Source, call: Survey, outcomes: set[str]) -> None:
    """A model that standardises its own data does so by other figures in a prediction."""
    pairs = [pair for pair in _pairs(new, old) if all(map(_length, pair))]
    if not pairs:
        return
    count, fitted = counts = max(((len(a), len(b)) for a, b in pairs), key=lambda each: each[1])
    total = count + fitted
    is_pooled = False
    with contextlib.suppress(Exception):  # the user's code need not take the rows of both calls
        if all(np.array_equal(*pair) for pair in columns(new, old)):
            return
        followed = _with_rows(new, old, counts, 0, 1)
        # The second order shows a range that the new rows widen.
        is_pooled = _are_changed(call, followed, (count, total), outcomes) or _are_changed(
            _with_rows(new, old, counts, 1),
            _with_rows(new, old, counts, 1, 0),
            (fitted, total),
            outcomes,
        )
    if is_pooled:
        warn(
            "predict: the model computes a row's covariates from the other rows too, as when it "
            "standardises them by their mean and standard deviation, or scales them by their "
            "range. These arguments give other figures than the fit's did, so the fitted "
            "parameters mean something else. Standardise outside the model, by the mean and scale "
            "of the fitted data."
        )
