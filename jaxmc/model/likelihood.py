"""Observed sites and factors as one likelihood, with a term for each observation."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.model import observations
from jaxmc.model.graph.closures import Closure
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target
from jaxmc.runtime.arrays import namespace, sums_by
from jaxmc.runtime.control import eagerly
from jaxmc.runtime.pytrees import Array, Record, is_traced, on_host, static

Sites = str | Sequence[str] | None


class Likelihood(Record):
    target: Target
    numbers: Array  # of the observation to which each term belongs, with the sites end to end
    counted: Array  # for each term, false if a mask removes it
    size: int = static()
    sites: tuple[str, ...] = static(default=())
    shapes: tuple[tuple[int, ...], ...] = static(default=())  # of their terms
    function: Closure | None = None  # the user's, in place of sites

    @property
    def name(self) -> str:
        return " + ".join(map(repr, self.sites))

    def joined(self, by_site: Values) -> Array:
        return namespace(by_site).concatenate([by_site[name].ravel() for name in self.sites])

    def by_site(self, terms: Array) -> Values:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = zip(self.sites, self.shapes, ends, strict=True)
        return {k: terms[end - math.prod(shape) : end].reshape(shape) for k, shape, end in parts}

    def terms(self, latents: Values) -> Array:
        if self.function is not None:
            return jnp.ravel(self.function(self.target.position(latents)))
        return self.joined(self.target.program.pointwise(latents, self.target.data))

    def totals(self, terms: Array) -> Array:
        """For each observation. They are numbered in order of appearance."""
        return terms if len(terms) == self.size else sums_by(self.numbers, terms, self.size)

    def __call__(self, latents: Values) -> Array:
        return self.totals(self.terms(latents))

    @property
    def is_counted(self) -> Array:
        """For each observation, false if masks remove all of it."""
        return self.totals(on_host(self.counted).astype(np.int32)) > 0

    def fingerprint(self) -> Array:
        """The sum of each observation's data, or NaN where a factor, which shows none, counts."""
        if self.function is not None:
            return np.full(self.size, np.nan, np.float32)
        seen = on_host(observations.of(self.target))
        sums = {}
        for name, shape in zip(self.sites, self.shapes, strict=True):
            sums[name] = np.full(shape, np.nan, np.float32)
            if (each := seen.get(name)) is not None:
                xp = namespace(each)
                data = xp.where(each.left_out, 0, each.value)
                event_size = math.prod(data.shape[len(shape) :])
                sums[name] = data.reshape(*shape, event_size).sum(-1).astype(np.float32)
        joined = self.joined(sums)
        return self.totals(namespace(joined, self.counted).where(self.counted, joined, 0))

    def labelled(self, labels: Any, argument: str) -> np.ndarray:
        """The codes of a label for each observation, or for each row. A missing one gets −1."""
        import pandas as pd

        labels = np.asarray(labels)
        codes = pd.factorize(labels.ravel(), sort=True)[0]
        if labels.shape == (self.size,):
            return codes
        if not self.shapes or any(labels.shape not in (shape, shape[:1]) for shape in self.shapes):
            shape = self.shapes[0] if len(self.shapes) == 1 else (self.size,)
            raise ValueError(
                f"{argument} has shape {labels.shape}, but site {self.name} has observations of "
                f"shape {shape}. Give a label for each row. A site that is one event, as after "
                "to_event, needs a plate instead."
            )
        found = np.empty(self.size, int)
        found[self.numbers] = np.concatenate(
            [np.repeat(codes, math.prod(shape) // len(codes)) for shape in self.shapes]
        )
        return found

    def grouped(self, labels: Any) -> "Likelihood":
        """With the observations of each label as one, in order of appearance."""
        import pandas as pd

        codes = self.labelled(labels, "groups")
        if np.any(codes < 0):
            raise ValueError("groups has a missing label. Give every row a group.")
        groups, distinct = pd.factorize(codes)
        return self._replace(numbers=groups[self.numbers].astype(np.int32), size=len(distinct))


def _chosen(target: Target, site: Sites, action: str, otherwise: str) -> tuple[str, ...]:
    info = target.program.info
    choices = [*info.observed, *info.factors] if target.structure is None else []
    if not choices:
        raise ValueError(f"{action} finds no observed site. Give the model data{otherwise}.")
    if site is None and len(choices) > 1:
        factors = " A factor may belong to the likelihood or to the prior." * bool(info.factors)
        raise ValueError(
            f"{action} needs to know which of {choices} make up the likelihood.{factors} Pass "
            f"site= with a list of them, or with one to score it alone{otherwise}."
        )
    given = choices if site is None else [site] if isinstance(site, str) else list(site)
    names = [f"{name}_observed" if f"{name}_observed" in choices else name for name in given]
    if not names or not set(names) <= set(choices) or len(set(names)) < len(names):
        raise ValueError(f"{action} needs site= (one of {choices}, or a list of them){otherwise}.")
    return tuple(names)


def _share_rows(target: Target, counted: Values, first: str, second: str) -> bool:
    """Whether the terms of two sites belong to the same observations."""
    info = target.program.info
    if counted[first].shape != counted[second].shape or not counted[first].ndim:
        return False
    plates = [{*info.plates.get(name, ())} - {None} for name in (first, second)]
    if all(plates):
        return plates[0] == plates[1]
    take_turns = not is_traced(counted) and not np.any(counted[first] & counted[second])
    return take_turns or first in info.factors or second in info.factors


def of(target: Target, site: Sites, action: str, otherwise: str = "") -> Likelihood:
    sites = _chosen(target, site, action, otherwise)
    counted = on_host(eagerly(target.program.counted, target.data))
    for name in set(sites) & set(target.program.info.factors):
        if not counted[name].ndim and any(counted[other].ndim for other in sites):
            raise ValueError(
                f"Factor {name!r} is a single number, so {action} cannot share it out among the "
                "observations. Give it a term for each row: a factor adds them up by itself."
            )
    numbers: Values = {}
    size = 0
    for name in sites:
        earlier = next((k for k in numbers if _share_rows(target, counted, k, name)), None)
        own = np.arange(size, size + counted[name].size, dtype=np.int32)
        numbers[name] = own if earlier is None else numbers[earlier]
        size += len(own) * (earlier is None)
    flags = namespace(counted).concatenate([counted[name].ravel() for name in sites])
    shapes = tuple(counted[name].shape for name in sites)
    return Likelihood(target, np.concatenate([*numbers.values()]), flags, size, sites, shapes)


def of_function(target: Target, function: Closure, like: Values) -> Likelihood:
    size = jax.eval_shape(function, target.position(like)).size
    numbers = np.arange(size, dtype=np.int32)
    return Likelihood(target, numbers, np.ones(size, bool), size, function=function)
