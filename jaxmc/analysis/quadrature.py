"""An observation's likelihood, with its own scalar latents integrated over their prior.

No term has two of these elements, so one evaluation of the model serves a node of every integral.
The rule is the trapezoid's, on nodes that are placed for each draw and thin out towards the tails.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.model.likelihood import Likelihood
from jaxmc.model.numpyro import densities, supports
from jaxmc.model.numpyro.sites import Values
from jaxmc.runtime.pytrees import Array, Record, float_type, select, static
from jaxmc.weights.arithmetic import drop_nan

NUM_NODES = 41
STEP = 0.4  # between the central nodes, in widths of the integrand. The last lie 55 widths out
MOST_STEPS = 40  # in the search for a peak; each can cover twice the distance of the last
RESOLVED = 8.0  # widths from the peak, within which a second peak would lie on several nodes


class Integrals(Record):
    """A *cell* is the terms of one observation that depend on one element. Each has an integral."""

    cell_of_term: Array  # the number of cells, for a term that is in none
    element_of_cell: Array  # in the sites, end to end
    observation_of_cell: Array
    num_cells: Array  # for each element. The others stay as they are
    low: Array  # for each finite element, its least value
    count: Array  # and its number of values, which is 0 for a real one
    sites: tuple[str, ...] = static()
    num_nodes: int = static()
    has_real: bool = static()

    def by_site(self, flat: Array, like: Values) -> Values:
        ends = np.cumsum([like[name].size for name in self.sites])
        pairs = zip(self.sites, ends, strict=True)
        return {k: flat[end - like[k].size : end].reshape(like[k].shape) for k, end in pairs}

    def joined(self, by_site: Values) -> Array:
        return jnp.concatenate([by_site[name].ravel().astype(float_type()) for name in self.sites])


class _Integrand:
    """For one draw, as a function of the elements' unconstrained values."""

    def __init__(self, likelihood: Likelihood, integrals: Integrals, values: Values) -> None:
        self.likelihood = likelihood
        self.integrals = integrals
        self.values = values
        trace = self._trace(values)
        cores = {name: supports.layers(trace[name]["fn"])[-1] for name in integrals.sites}
        real = {k: v for k, core in cores.items() if not (v := supports.of(core)).is_discrete}
        self.bijections = {name: supports.bijection(support) for name, support in real.items()}

    def _trace(self, values: Values) -> Values:
        target = self.likelihood.target
        return target.program.computations.trace_at(target.data, values)

    def coordinates(self, values: Values) -> Array:
        free = {name: each.inv(values[name]) for name, each in self.bijections.items()}
        return jnp.nan_to_num(self.integrals.joined(values | free), posinf=0, neginf=0)

    def __call__(self, point: Array) -> tuple[Array, Array]:
        """The log likelihood of each cell, and the log prior of each element."""
        integrals = self.integrals
        free = integrals.by_site(point, self.values)
        moved = free | {name: each(free[name]) for name, each in self.bijections.items()}
        are_moved = integrals.by_site(integrals.num_cells > 0, self.values)
        values = {
            name: jnp.where(
                are_moved[name], each.astype(self.values[name].dtype), self.values[name]
            )
            for name, each in moved.items()
        }
        trace = self._trace(self.values | values)
        priors = {name: densities.element_terms(trace[name]) for name in integrals.sites}
        for name, each in self.bijections.items():
            priors[name] += each.log_abs_det_jacobian(free[name], moved[name])
        compute = self.likelihood.target.program.computations
        terms = self.likelihood.joined(compute.terms(trace, summed=False))
        cells = jax.ops.segment_sum(terms, integrals.cell_of_term, len(integrals.element_of_cell))
        return drop_nan(cells), drop_nan(integrals.joined(priors))

    def typical(self, point: Array) -> Array:
        """For each element, the log integrand of the geometric mean of its cells."""
        cells, priors = self(point)
        totals = jax.ops.segment_sum(cells, self.integrals.element_of_cell, len(point))
        return priors + totals / jnp.maximum(self.integrals.num_cells, 1)


class _Search(NamedTuple):
    centre: Array
    width: Array
    best: Array  # the highest centre so far
    height: Array  # of that
    done: Array


def _peaks(log_density: Callable[[Array], Array], start: Array, idle: Array) -> tuple[Array, Array]:
    """The peak of each element's density, and its width, by parabolas through three points."""

    def step(state: tuple[int, _Search]) -> tuple[int, _Search]:
        count, old = state
        points = old.centre + old.width * jnp.array([-1.0, 0.0, 1.0])[:, None]
        left, middle, right = jax.vmap(log_density)(points)
        bend = 2 * middle - left - right
        move = jnp.where(bend > 0, (right - left) / (2 * bend), jnp.sign(right - left))
        move = jnp.clip(jnp.nan_to_num(move), -4, 4)
        growth = jnp.clip(jnp.where(bend > 0, jax.lax.rsqrt(bend), 4), 1 / 16, 4)
        width = old.width * jnp.maximum(growth, jnp.abs(move) / 2)
        done = (jnp.abs(move) < 0.5) & (bend > 0.4) & (bend < 2.5)
        onward = _Search(old.centre + move * old.width, width, old.centre, middle, done)
        gap = (old.centre - old.best) / 2
        back = old._replace(centre=old.best + gap, width=jnp.minimum(old.width, jnp.abs(gap)))
        return count + 1, select(old.done, old, select(middle < old.height - 1, back, onward))

    first = _Search(start, jnp.ones_like(start), start, jnp.full_like(start, -jnp.inf), idle)
    _, last = jax.lax.while_loop(lambda s: (s[0] < MOST_STEPS) & ~s[1].done.all(), step, (0, first))
    return last.centre, last.width


def integrated(
    likelihood: Likelihood, integrals: Integrals, values: Values, other: Values
) -> tuple[Array, Array]:
    """Each observation's log likelihood, and an estimate of its error that errs on the high side.

    The `other` draw is one more place to look for a second peak.
    """
    integrand = _Integrand(likelihood, integrals, values)
    is_finite = integrals.count > 0
    centre = integrand.coordinates(values)
    width: Array = jnp.ones_like(centre)
    if integrals.has_real:
        centre, width = _peaks(integrand.typical, centre, is_finite | (integrals.num_cells == 0))
    beside = integrand.coordinates(other)

    def at_node(number: Array) -> Array:
        place = STEP * (number - NUM_NODES // 2) / 2
        point = centre + width * 2 * jnp.sinh(place)
        log_weight = jnp.log(STEP * width * jnp.cosh(place))
        point = jnp.where(
            is_finite, integrals.low + jnp.minimum(number, integrals.count - 1), point
        )
        log_weight = jnp.where(is_finite, jnp.log(number < integrals.count), log_weight)
        is_extra = number == integrals.num_nodes
        is_far = ~is_finite & (jnp.abs(beside - centre) > RESOLVED * width)
        log_weight = jnp.where(is_extra, jnp.log(is_far * width), log_weight)
        cells, priors = integrand(jnp.where(is_extra, beside, point))
        return drop_nan(cells + (priors + log_weight)[integrals.element_of_cell])

    nodes = jax.lax.map(at_node, jnp.arange(integrals.num_nodes + 1))
    cells = jax.nn.logsumexp(nodes[:-1], axis=0)
    shares = jnp.nan_to_num(jnp.exp(nodes - cells))
    # Every other node alone makes a coarser rule, and the last ones stand for the tails beyond.
    errors = jnp.abs(2 * shares[:-1:2].sum(axis=0) - 1) + 10 * (shares[0] + shares[-2]) + shares[-1]
    errors = jnp.where(is_finite[integrals.element_of_cell], 0, jnp.minimum(errors, 1))
    is_plain = integrals.cell_of_term == len(cells)
    plain = likelihood.totals(jnp.where(is_plain, likelihood.terms(values), 0))
    by_observation = integrals.observation_of_cell, likelihood.size
    return plain + jax.ops.segment_sum(cells, *by_observation), jax.ops.segment_sum(
        errors, *by_observation
    )
