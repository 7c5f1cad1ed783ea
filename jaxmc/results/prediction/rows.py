"""Whether the rows of a prediction are those of the fit, as far as their data can tell."""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np

from jaxmc.results.prediction.survey import Survey
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.pytrees import Array, is_traced

Pairs = list[tuple[Array, Array]]  # of the prediction, and of the fit

ROUNDING = 1e-6  # of an array's largest entry, by which two ways of preparing it may differ


class Axis(NamedTuple):
    """Its length in the fit, and in the prediction."""

    old: int
    new: int


class Agreement(NamedTuple):
    """For each position that both calls have along an axis."""

    covariates: Array  # the data that meet a latent are the same
    others: Array  # so are the outcomes, and parameters such as a number of trials
    # So are the arguments. A stationary kernel gives a latent the same data on a shifted grid.
    arguments: Array
    telling: Array  # all are the same, and differ from those of the position before
    has_data: Array  # other than placeholders for outcomes

    @property
    def same(self) -> Array:
        return self.covariates & self.others & self.arguments


def overlap(first: Array, second: Array) -> tuple[Array, Array]:
    shared = tuple(slice(min(pair)) for pair in zip(first.shape, second.shape, strict=True))
    return first[shared], second[shared]


def are_close(first: Array, second: Array) -> Array:
    """For each entry that both have."""
    xp = namespace(first, second)
    first, second = overlap(first, second)
    if first.dtype.kind != "f" or second.dtype.kind not in "fiu":
        return first == second
    unit = xp.max(xp.abs(first), initial=0, where=xp.isfinite(first))
    return xp.isclose(first, second, rtol=0, atol=ROUNDING * unit, equal_nan=True)


def row_axis(shape: tuple[int, ...]) -> int | None:
    """Broadcasting may have put axes of length one before it."""
    return next((axis for axis, size in enumerate(shape) if size != 1), None)


def _by_row(flags: Array, axis: int) -> Array:
    return flags.all(axis=tuple(other for other in range(flags.ndim) if other != axis))


def _same_rows(old: Array, new: Array, shift: int = 0) -> Array:
    axis = row_axis(old.shape) or 0
    return _by_row(are_close(namespace(old).roll(old, shift, axis), new), axis)


def _fits(old: Array, new: Array, length: int) -> bool:
    return new.ndim == old.ndim and new.shape[row_axis(old.shape) or 0] == length


def _paired(olds: list[Array], news: list[Array], length: int) -> list[tuple[Array, Array | None]]:
    """In their order. If the two calls ran other operations, each takes the one most like it."""
    fits = functools.partial(_fits, length=length)
    news = [new for new in news if any(fits(old, new) for old in olds)]
    if len(olds) == len(news) and all(map(fits, olds, news)):
        return list(zip(olds, news, strict=True))

    def likest(old: Array) -> Array | None:
        alike = [overlap(old, new)[1] for new in news if fits(old, new)]
        if not (alike := [each for each in alike if each.shape == alike[0].shape]):
            return None
        xp = namespace(old, alike)
        return xp.stack(alike)[xp.argmax(xp.stack([_same_rows(old, e).sum() for e in alike]))]

    return [(old, likest(old)) for old in olds]


def _is_constant(values: Array) -> Array:
    return (values == values.ravel()[:1]).all()


def _filled(old: Array, new: Array, counted: Any) -> Array:
    """The new values, with the fit's own in place of what is missing or a placeholder."""
    xp = namespace(old, new, counted)
    counted = overlap(xp.broadcast_to(counted, old.shape), new)[0]
    is_constant = _is_constant(new)
    old, new = overlap(old, new)
    return xp.where(is_constant | (new != new) | ~counted, old, new)


def _is_telling(fit: Survey, new: Array, old: Array) -> bool:
    """Whether an argument can tell rows apart. Masks and outcomes may change for the same rows."""
    kinds = {each.dtype.kind for each in (new, old)}
    if not (kinds <= set("fiu") or kinds <= set("OU") or kinds == {"M"}):
        return False
    if is_traced(old) or not kinds <= set("fiu"):
        return not is_traced(old)
    alike = (each for each in fit.observed.values() if each.shape == old.shape)
    return not any(is_traced(each) or are_close(old, each).all() for each in alike)


def compare(fit: Survey, call: Survey, columns: Pairs, axis: Axis, foreign: set[int]) -> Agreement:
    """An array that also spans an axis of a `foreign` length belongs to something smaller."""

    def lies_along(shape: tuple[int, ...]) -> bool:
        first = row_axis(shape)
        return first is not None and shape[first] == axis.old and foreign.isdisjoint(shape)

    def covariates(survey: Survey, is_wanted: Any) -> list[Array]:
        values = (v for v in survey.outline.meeting if is_wanted(survey.arrays[v].shape))
        return [survey.arrays[v] for v in values if survey.outline.sites_fed_by(v)]

    def constants(survey: Survey, is_wanted: Any) -> list[Array]:
        arrays = (survey.arrays[value] for value in survey.outline.constant)
        return [each for each in arrays if is_wanted(each.shape)]

    first, second = (
        _paired(kind(fit, lies_along), kind(call, lambda shape: axis.new in shape), axis.new)
        for kind in (covariates, constants)
    )
    has_data = np.asarray(bool(first or second))
    for name, old in fit.observed.items():
        new = call.observed.get(name)
        is_whole = old.shape == fit.outline.shapes[name]
        if new is not None and is_whole and lies_along(old.shape) and _fits(old, new, axis.new):
            second.append((old, _filled(old, new, fit.counted(name))))
            has_data = has_data | ~_is_constant(new)
    third = [
        (old, _filled(old, new, True))
        for new, old in columns
        if lies_along(old.shape) and _fits(old, new, axis.new) and _is_telling(fit, new, old)
    ]

    def agree(pairs: list[tuple[Array, Any]], shift: int = 0) -> Array:
        every = np.ones(min(axis), bool)
        flags = (~every if new is None else _same_rows(old, new, shift) for old, new in pairs)
        return functools.reduce(operator.and_, flags, every)

    pairs = first + second + third
    telling = agree(pairs) & ~agree(pairs, shift=1)
    return Agreement(agree(first), agree(second), agree(third), telling, has_data | bool(third))
