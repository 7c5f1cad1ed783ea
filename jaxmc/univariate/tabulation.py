"""A one-dimensional density as an adaptive piecewise linear table, with an error estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.model.line import Line
from jaxmc.runtime.pytrees import Array, take
from jaxmc.univariate import scalar
from jaxmc.weights.arithmetic import finite_only, finite_peak
from jaxmc.weights.pareto import largest

ROUNDS = 40  # of refinement; more resolve narrower features, in a larger table
SPLITS = 192  # intervals halved in each round
AROUND_START = np.geomspace(1e-6, 1e15, 640)
FROM_BOUND = np.geomspace(1e-35, 1e15, 256)


class Cells(NamedTuple):
    """Intervals, each with the log density at its left end, middle and right end."""

    x: Array
    values: Array

    def log_unit(self) -> Array:
        """The unit of the heights: the peak, or less if that is a pole so high that the mass would
        underflow.
        """
        peak = finite_peak(self.values)
        log_masses = jnp.log(self.x[:, 2] - self.x[:, 0]) + self.values[:, 1]
        return peak - jnp.clip(peak - finite_peak(log_masses) - 30, 0, 60)

    def bends(self) -> tuple[Array, Array]:
        """Each cell's width, and how far its middle density is from a straight line."""
        left, middle, right = jnp.exp(self.values - self.log_unit()).T
        width = self.x[:, 2] - self.x[:, 0]
        along = (self.x[:, 1] - self.x[:, 0]) / jnp.where(width > 0, width, 1)
        return width, jnp.abs(middle - left - along * (right - left))


def _halve(line: Line, x: Array, values: Array) -> Cells:
    middle = x[:, 0] + (x[:, 1] - x[:, 0]) / 2
    found = finite_only(scalar.evaluate(line, line.log_density, middle))
    return Cells(
        jnp.stack([x[:, 0], middle, x[:, 1]], axis=1),
        jnp.stack([values[:, 0], found, values[:, 1]], axis=1),
    )


def _pairs(array: Array) -> Array:
    return jnp.concatenate([array[:, :2], array[:, 1:]])


def tabulate(line: Line) -> Cells:
    """Start from geometric grids about the start and the bounds, and keep halving the cells with
    the most error.
    """
    low, high = line.bounds()
    start = line.start()
    steps = jnp.asarray(AROUND_START, start.dtype)
    inward = jnp.asarray(FROM_BOUND, start.dtype)
    nodes = jnp.concatenate(
        [start - steps, start + steps, low + inward, high - inward, jnp.stack([low, start, high])]
    )
    nodes = jnp.sort(jnp.clip(jnp.where(jnp.isfinite(nodes), nodes, start), low, high))
    values = finite_only(scalar.evaluate(line, line.log_density, nodes))
    first = _halve(line, *(jnp.stack([part[:-1], part[1:]], axis=1) for part in (nodes, values)))
    spare = Cells(
        jnp.full((ROUNDS * SPLITS, 3), nodes[0]),
        jnp.full((ROUNDS * SPLITS, 3), -jnp.inf, nodes.dtype),
    )

    def refine(index: Array, cells: Cells) -> Cells:
        width, bend = cells.bends()
        left, middle, right = (cells.values - cells.log_unit()).T
        # A sharply concave cell may hide a peak far above its three values, however low they are.
        hidden = jnp.where(
            2 * middle - left - right > 1,
            finite_only(2 * middle - jnp.minimum(left, right)),
            -jnp.inf,
        )
        priority = jnp.log(width) + jnp.maximum(jnp.log(bend), jnp.minimum(hidden, 0))
        divisible = (cells.x[:, 0] < cells.x[:, 1]) & (cells.x[:, 1] < cells.x[:, 2])
        in_use = jnp.arange(len(width)) < len(first.x) + index * SPLITS
        _, chosen = largest(
            jnp.where(in_use, jnp.where(divisible, jnp.maximum(priority, -1e3), -2e3), -jnp.inf),
            SPLITS,
        )
        halves = _halve(line, _pairs(cells.x[chosen]), _pairs(cells.values[chosen]))
        places = jnp.concatenate([chosen, len(first.x) + index * SPLITS + jnp.arange(SPLITS)])
        return jax.tree.map(lambda old, new: old.at[places].set(new), cells, halves)

    cells = jax.lax.fori_loop(
        0, ROUNDS, refine, jax.tree.map(lambda *parts: jnp.concatenate(parts), first, spare)
    )
    return take(cells, jnp.argsort(cells.x[:, 0]))


def _unresolved(x: Array, heights: Array, bound: Array) -> Array:
    """The mass between a bound and the next float, if the density rises towards it as a power of
    the distance.
    """
    distances = jnp.where((heights > 0) & (x != bound), jnp.abs(x - bound), jnp.inf)
    first = jnp.argmin(distances)
    second = jnp.argmin(jnp.where(distances >= 4 * distances[first], distances, jnp.inf))
    power = jnp.log(heights[first] / heights[second]) / jnp.log(
        distances[first] / distances[second]
    )
    adjacent = (
        distances[first] <= 8 * jnp.finfo(x.dtype).eps * jnp.abs(bound) + 2 * FROM_BOUND[0].item()
    )
    mass = heights[first] * distances[first] / jnp.maximum(1 + power, 1e-3)
    return jnp.where(jnp.isfinite(bound) & adjacent & (power < -0.05), mass, 0)


class Table(NamedTuple):
    """A piecewise linear density."""

    x: Array
    heights: Array
    masses: Array
    log_unit: Array
    error: Array  # in probability

    @classmethod
    def of(cls, cells: Cells, bounds: Array) -> "Table":
        log_unit = cells.log_unit()
        heights = jnp.exp(cells.values - log_unit)
        x, pairs = (
            jnp.stack([part[:, :2], part[:, 1:]], axis=1).reshape(-1, 2)
            for part in (cells.x, heights)
        )
        masses = (x[:, 1] - x[:, 0]) * jnp.mean(pairs, axis=1)
        width, bend = cells.bends()
        outermost = jnp.stack([jnp.min(x), jnp.max(x)])
        at_ends = jnp.max(jnp.where(x.ravel() == outermost[:, None], pairs.ravel(), 0), axis=1)
        beyond = jnp.sum(jnp.where(outermost == bounds, 0, at_ends * AROUND_START[-1].item()))
        beyond += jnp.sum(
            jax.vmap(_unresolved, (None, None, 0))(cells.x.ravel(), heights.ravel(), bounds)
        )
        rounding = jnp.finfo(x.dtype).eps * (8 + jnp.abs(log_unit))
        return cls(
            x,
            pairs,
            masses,
            log_unit,
            (jnp.sum(width * bend) / 2 + beyond) / jnp.sum(masses) + rounding,
        )

    def quantile(self, probabilities: Array) -> Array:
        cumulative = jax.lax.cummax(jnp.where(self.masses > 0, jnp.cumsum(self.masses), 0))
        wanted = probabilities * cumulative[-1]
        cell = jnp.searchsorted(cumulative, wanted)
        u = jnp.clip(1 - (cumulative[cell] - wanted) / self.masses[cell], 1e-7, 1)
        left, right = (self.heights[cell] / jnp.max(self.heights[cell], axis=1, keepdims=True)).T
        along = u * (left + right) / (left + jnp.sqrt((1 - u) * left**2 + u * right**2))
        return jnp.minimum(
            self.x[cell, 0] + along * (self.x[cell, 1] - self.x[cell, 0]), self.x[cell, 1]
        )
