"""The latent elements that only held-out observations inform, such as the effect of one row.

Without those observations such an element goes back to its prior, where the draws of a fit seldom
lie. A scalar one is integrated out. For any other, its prior shows how much the draws have missed.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmc.analysis import quadrature
from jaxmc.analysis.quadrature import Integrals
from jaxmc.model import independence
from jaxmc.model.likelihood import Likelihood
from jaxmc.model.numpyro.handlers import draw_site, is_missing_half
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target
from jaxmc.runtime.control import eagerly
from jaxmc.runtime.pytrees import Array, Flag, is_traced, on_host
from jaxmc.runtime.streams import Stream

SHARED = -1  # the label of a term that is not held out


class Own(NamedTuple):
    integrals: Integrals | None
    others: Values  # for each site that has some, which of its elements are not integrated out
    has_others: np.ndarray  # for each observation
    is_undefined: np.ndarray  # likewise: it has an element with no prior to go back to


def _spread(flags: Flag, shape: tuple[int, ...]) -> np.ndarray:
    """Over further axes at the end."""
    return np.broadcast_to(
        np.reshape(flags, np.shape(flags) + (1,) * (len(shape) - np.ndim(flags))), shape
    )


class _Elements:
    """The latent events that may be an observation's own, numbered with the smallest site first."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.target = target = likelihood.target
        program = target.program
        self.shapes = independence.term_shapes(target)
        sizes = {name: like.size for name, like in program.unknown_shapes.items()}
        # A single number is shared, unless a loop has made a site for each observation.
        names = (name for name in sizes if sizes[name] > (len(likelihood.sites) == 1))
        self.numbers: dict[str, np.ndarray] = {}
        self.size = 0
        for name in sorted(names, key=sizes.__getitem__):
            count = math.prod(self.shapes[name])
            self.numbers[name] = np.arange(self.size, self.size + count).reshape(self.shapes[name])
            self.size += count
        counted = on_host(eagerly(program.counted, target.data)) if self.numbers else {}
        self.counted = {
            name: _spread(True if is_traced(each) else each, self.shapes[name])
            for name, each in counted.items()
        }

    def flat(self, by_site: Values) -> np.ndarray:
        return np.concatenate(
            [np.broadcast_to(by_site[k], v.shape).ravel() for k, v in self.numbers.items()]
        )

    def reach(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The owners of the terms that count, but for each element's own prior."""
        program = self.target.program
        numbers = {}
        for name, own in self.numbers.items():
            is_used = self.counted[name] | (not is_missing_half(name, self.shapes))
            numbers[name] = _spread(np.where(is_used, own, -1), program.unknown_shapes[name].shape)
        owners, entangled = independence.reach(self.target, numbers, self.size)
        for name, found in owners.items():
            is_prior = found == self.numbers.get(name, np.array(-1))[..., None]
            owners[name] = np.where(self.counted[name][..., None] & ~is_prior, found, -1)
        return owners, entangled

    def ranges(self) -> dict[str, tuple[int, int] | None]:
        """The least value and the number of values of each site that can be summed over, (0, 0)
        for one that can be integrated over, and otherwise None.
        """
        program = self.target.program
        found: dict[str, tuple[int, int] | None] = {}
        for site in program.layout.sites:
            found[site.name] = None if site.discrete else (0, 0)
            if site.limits is not None:
                found[site.name] = site.limits[0], site.limits[1] - site.limits[0] + 1
        found |= {k: (0, n) if n else None for k, n in program.computations.recordings.summed}

        def serves(name: str, span: tuple[int, int]) -> bool:
            is_scalar = self.shapes[name] == program.unknown_shapes[name].shape
            is_plain = name not in program.info.scaled and not program.needs_loop
            return is_scalar and is_plain and span[1] <= quadrature.NUM_NODES

        return {k: v if v is not None and serves(k, v) else None for k, v in found.items()}


def _pairs(owners: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each element that reaches a term, with that term's value."""
    owners = owners.reshape(values.size, owners.size // max(values.size, 1))
    terms, slots = np.nonzero(owners >= 0)
    return owners[terms, slots], values.ravel()[terms]


def _integrals(
    likelihood: Likelihood, elements: _Elements, element: np.ndarray, term: np.ndarray
) -> Integrals:
    """Each of these terms has that one element."""
    ranges = elements.ranges()
    sites = tuple(name for name, own in elements.numbers.items() if np.isin(own, element).any())
    numbers = np.concatenate([elements.numbers[name].ravel() for name in sites])
    element = np.searchsorted(numbers, element)
    pairs = np.stack([element, likelihood.numbers[term]])
    (elements_of_cells, observations), cells = np.unique(pairs, axis=1, return_inverse=True)
    cell_of_term = np.full(len(likelihood.numbers), len(observations))
    cell_of_term[term] = cells.ravel()
    sizes = [elements.numbers[name].size for name in sites]
    low, count = np.repeat([ranges[name] for name in sites], sizes, axis=0).T  # type: ignore[arg-type]
    num_cells = np.bincount(elements_of_cells, minlength=len(numbers))
    return Integrals(
        cell_of_term=cell_of_term,
        element_of_cell=elements_of_cells,
        observation_of_cell=observations,
        num_cells=num_cells,
        low=low,
        count=count,
        sites=sites,
        num_nodes=int(count.max()) if count.all() else quadrature.NUM_NODES,
        has_real=not count.all(),
    )


def find(likelihood: Likelihood, labels: np.ndarray) -> Own:
    """Observations with the same label are held out together, and those labelled −1 never."""
    none = np.zeros(likelihood.size, bool)
    if likelihood.function is not None or not (elements := _Elements(likelihood)).numbers:
        return Own(None, {}, none, none)
    owners, entangled = elements.reach()
    places = likelihood.by_site(np.arange(len(likelihood.numbers)))
    pairs = [_pairs(owners.pop(name), own) for name, own in places.items()]
    element, term = map(np.concatenate, zip(*pairs, strict=True))
    least, most = np.full(elements.size, labels.max() + 1), np.full(elements.size, SHARED)
    np.minimum.at(least, element, labels[likelihood.numbers[term]])
    np.maximum.at(most, element, labels[likelihood.numbers[term]])
    is_own = (least == most) & (least != SHARED) & ~entangled
    for found in owners.values():
        is_own[found[found >= 0]] = False
    element, term = element[is_own[element]], term[is_own[element]]
    if not len(element):
        return Own(None, {}, none, none)

    program = likelihood.target.program
    flat = {site.name for site in program.layout.sites if site.improper and not site.masked}
    has_prior = elements.flat({k: v & (k not in flat) for k, v in elements.counted.items()})
    is_scalar = has_prior & elements.flat({k: v is not None for k, v in elements.ranges().items()})
    # One element to a term, so that all of them can be integrated out at once.
    first = np.full(len(likelihood.numbers), elements.size)
    np.minimum.at(first, term[is_scalar[element]], element[is_scalar[element]])
    is_chosen = is_own & is_scalar
    is_chosen[element[first[term] != element]] = False
    is_other = is_own & has_prior & ~is_chosen

    def observations_with(flags: np.ndarray) -> np.ndarray:
        return np.isin(np.arange(likelihood.size), likelihood.numbers[term[flags[element]]])

    chosen = is_chosen[element]
    others = {
        name: _spread(is_other[own], program.unknown_shapes[name].shape)
        for name, own in elements.numbers.items()
        if is_other[own].any()
    }
    integrals = (
        _integrals(likelihood, elements, element[chosen], term[chosen]) if chosen.any() else None
    )
    return Own(integrals, others, observations_with(is_other), observations_with(~has_prior))


def from_prior(target: Target, chosen: Values, stream: Stream, values: Values) -> Values:
    """With the `chosen` elements of some sites drawn again, each given all the others.

    They are NaN if their distribution has no way to draw.
    """
    trace = target.program.computations.trace_at(target.data, values)

    def one(name: str, flags: Array) -> Array:
        try:
            drawn = draw_site(stream, trace[name], ())
        except NotImplementedError:
            drawn = jnp.asarray(jnp.nan)
        return jnp.where(flags, drawn.astype(values[name].dtype), values[name])

    return values | {name: one(name, flags) for name, flags in chosen.items()}
