"""Which fitted elements of a latent site are the same things in a prediction.

A group is known by its index, and a coefficient by its place. An element that belongs to a row is
known by that row's place and data.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxmc.model import independence
from jaxmc.model.numpyro.handlers import is_missing_half
from jaxmc.model.target import Target
from jaxmc.results.prediction import rows
from jaxmc.results.prediction.rows import Agreement, Axis
from jaxmc.results.prediction.survey import Survey
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.pytrees import Array, surely

Faults = dict[str, Any]  # messages, and whether each applies

CHOOSE = (
    "Choose with result.predictive(redraw={site!r}) for new ones, or with "
    "result.predictive(fix={site!r}) to keep the fitted ones by position."
)
FEWER_GROUPS = (
    "Site {site!r} has {axis.new} elements along an axis that had {axis.old} in the fit, so their "
    "codes may have changed. Give the groups the codes of the fit, and pass its number of groups, "
    "or more for new ones. A categorical column is matched by label, so count its categories and "
    "not its values."
)
FEWER_ROWS = (
    "Site {site!r} has an element for each fitted row. These arguments have fewer rows, and no "
    "data that say which they are. Put the new rows after the fitted ones. " + CHOOSE
)
LINKED = (
    "The elements of site {site!r} depend on each other, as in a series or a Gaussian process, and "
    "these arguments do not begin with the fitted rows. To go on from the fit, put the new rows "
    "after the fitted ones. " + CHOOSE
)
OTHER_OUTCOMES = (
    "Site {site!r} has an element for each row. These rows have the fitted covariates, but other "
    "outcomes, labels, trials or known scales, so they may or may not be the same units. " + CHOOSE
)


class Reach(NamedTuple):
    """Of the positions along one axis of a site."""

    is_local: bool  # no term depends on two of them
    single_rows: list[str]  # the sites of data in which each reaches one row, if no more anywhere


class Matching:
    """`faults` gathers the reasons to refuse. They may be traced."""

    def __init__(self, target: Target, fit: Survey, call: Survey, columns: rows.Pairs) -> None:
        self.target = target
        self.fit = fit
        self.call = call
        self.columns = columns
        self.faults: Faults = {}
        info = target.program.info
        self.data_axes = {name: self._axes(name) for name in (*info.observed, *info.factors)}
        self.lengths = {size for name in self.data_axes for size in fit.outline.shapes[name]} - {1}

    def _axes(self, site: str) -> list[Axis]:
        """Of a site of data. There are none if the prediction lacks it."""
        old = self.fit.outline.shapes[site]
        shapes = self.call.outline.shapes
        new = shapes.get(site, shapes.get(site.removesuffix("_observed"), ()))
        return list(map(Axis, old, new)) if len(old) == len(new) else []

    def _follows_rows(self, axis: Axis) -> bool:
        alike = [each for axes in self.data_axes.values() for each in axes if each.old == axis.old]
        return axis.old in self.lengths and (axis in alike or not alike)

    def _reach(self, site: str, place: int) -> Reach:
        shape = self.fit.outline.shapes[site]
        numbers = np.broadcast_to(np.indices(shape, sparse=True)[place], shape)
        owners, entangled = independence.reach(self.target, {site: numbers}, shape[place])
        if entangled.any() or any((own >= 0).sum(-1).max(initial=0) > 1 for own in owners.values()):
            return Reach(False, [])
        reached = {name: own[own >= 0] for name, own in owners.items() if name != site}
        if any(len(np.unique(each)) < len(each) for each in reached.values()):
            return Reach(True, [])
        several = (name for name, axes in self.data_axes.items() if axes and axes[0].old > 1)
        return Reach(True, [name for name in several if len(reached[name])])

    def _compare(self, site: str, axis: Axis) -> Agreement:
        foreign = self.lengths - {axis.old, *self.fit.outline.shapes[site]}
        return rows.compare(self.fit, self.call, self.columns, axis, foreign)

    def _refuse(self, message: str, site: str, axis: Axis, applies: Any) -> None:
        text = message.format(site=site, axis=axis)
        self.faults[text] = self.faults.get(text, False) | applies

    def _of_rows(self, site: str, place: int, axis: Axis) -> Any:
        found = self._compare(site, axis)
        is_whole = found.same.all() & (axis.new >= axis.old)
        if surely(is_whole):
            return True
        if axis.new < axis.old:
            self._refuse(FEWER_ROWS, site, axis, ~found.has_data)
        # In a square table it is not known which of the data lie along this axis.
        is_square = any(self.fit.outline.shapes[n].count(axis.old) > 1 for n in self.data_axes)
        if is_square or not self._reach(site, place).is_local:
            self._refuse(LINKED, site, axis, ~is_whole)
            return True
        if axis.new == axis.old:
            self._refuse(OTHER_OUTCOMES, site, axis, found.covariates.all() & ~is_whole)
        # A few rows of a new table agree by chance, as the first points of two grids do.
        return found.same & (is_whole | (2 * found.telling.sum() >= axis.old))

    def _of_some_rows(self, site: str, axis: Axis) -> Any:
        """For a site that is spread over some of the rows, as imputed values are. Else None."""
        firsts = {axes[0] for axes in self.data_axes.values() if axes and axes[0].old > axis.old}
        are_whole = {
            each: self._compare(site, each).same.all() & (each.new >= each.old)
            for each in firsts | {axis}
        }
        if not firsts or all(map(surely, are_whole.values())):
            return None
        if not (reached := self._reach(site, 0).single_rows):
            return None
        is_same = are_whole[axis]
        for name in reached:
            is_same &= are_whole.get(self.data_axes[name][0], True)
        return is_same & np.ones(min(axis), bool)

    def _of_groups(self, site: str, place: int, axis: Axis) -> bool:
        if axis.new < axis.old:
            self._refuse(FEWER_GROUPS, site, axis, True)
            return True
        found = self._compare(site, axis)
        if not surely(is_same := (found.covariates & found.arguments).all()):
            is_linked = not self._reach(site, place).is_local  # as by the places of the groups
            self._refuse(LINKED, site, axis, ~is_same & is_linked)
        return True

    def _along(self, site: str, place: int, axis: Axis, is_indexed: bool) -> Any:
        """True, or a flag for each position that both calls have."""
        if not is_indexed and self._follows_rows(axis):
            return self._of_rows(site, place, axis)
        if not is_indexed and place == 0 and (kept := self._of_some_rows(site, axis)) is not None:
            return kept
        return self._of_groups(site, place, axis)

    def kept(self, site: str) -> Array:
        """For each element that both calls have, whether its fitted value serves."""
        outline = self.fit.outline
        axes = list(map(Axis, outline.shapes[site], self.call.outline.shapes[site]))
        kept = np.ones([min(axis) for axis in axes], bool)
        is_half = is_missing_half(site, outline.shapes)
        if is_half and not outline.sites_fed_by(outline.latents[site]):
            return ~kept  # a missing outcome follows from the rest, whichever row it is
        is_indexed = bool(outline.lookups_in(site))
        for place, axis in enumerate(axes):
            along = self._along(site, place, axis, is_indexed)
            kept = kept & (along is True or along.reshape(-1, *[1] * (len(axes) - place - 1)))
        # What a mask left out of the fit has no value.
        xp = namespace(self.fit.arrays, self.call.arrays)
        before, now = (
            xp.broadcast_to(each.counted(site), each.outline.shapes[site])
            for each in (self.fit, self.call)
        )
        before, now = rows.overlap(before, now)
        return kept & (before | ~now)
