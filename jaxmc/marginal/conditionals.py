"""Exact draws of the sites that were summed out, given the other latents.

It is variable elimination, and then sampling in reverse (for a hidden Markov chain: forward
filtering, backward sampling). Elements that share no term are eliminated together, so a mixture
takes one round and a chain of any order about log₂ of its length.
NumPyro's `infer_discrete` fails inside a `scan`.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.model.density import Density
from jaxmc.model.graph import dependence
from jaxmc.model.graph.graph import Data, Graph
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.program import Program
from jaxmc.runtime import streams
from jaxmc.runtime.cache import memoised
from jaxmc.runtime.pytrees import Array
from jaxmc.runtime.streams import Stream

LARGEST_TABLE = 2**16  # joint values of the elements that are tabulated together
LEAST_SHARE = 1 / 8  # of the elements that are left, in one round
# In one evaluation. A sweep of single elements takes about ten, and needs some tens to mix.
MOST_TRIALS = 256  # joint values, if elements share terms
MOST_NUMBERS = 2**20  # trials × terms, if there are more than that many trials


class _Round(NamedTuple):
    """Each element has a table over its neighbours' values and then its own."""

    elements: np.ndarray
    neighbours: np.ndarray  # padded with a dummy element
    entries: np.ndarray  # for each factor, where the table's cells lie in the pool of all factors
    owners: np.ndarray  # for each factor, the table that takes it
    allowed: np.ndarray  # for each element, its own values


class Elimination(NamedTuple):
    trials: np.ndarray  # values of all elements, enough to tabulate every term
    rounds: list[_Round]
    remaining: np.ndarray  # where the factors that are left at the end lie in the pool


def _split(program: Program, flat: Array) -> Values:
    shapes = [program.info.recovered[name].shape for name in program.info.enumerated]
    parts = jnp.split(flat, np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1])
    named = zip(program.info.enumerated, parts, shapes, strict=True)
    return {name: part.reshape(shape) for name, part, shape in named}


@memoised
def _terms_graph(program: Program, size: int, final: bool) -> Graph:
    """Only a `final` one shows what its functions with custom derivatives depend on."""

    def terms(flat: Array, latents: Values, data: Data) -> list[Array]:
        found = program.computations.pointwise(latents | _split(program, flat), data)
        return [each.ravel() for each in found.values()]

    return program.graph(
        terms, jax.ShapeDtypeStruct((size,), np.int32), program.latent_shapes, final=final
    )[0]


def _independent(around: dict[int, set[int]], width: int) -> list[tuple[int, list[int]]]:
    """Elements with at most so many neighbours, of which none is the neighbour of another."""
    chosen = []
    blocked: set[int] = set()
    for element, others in around.items():
        if len(others) <= width and element not in blocked:
            chosen.append((element, sorted(others)))
            blocked |= others
    return chosen


def _next_round(around: dict[int, set[int]], base: int) -> list[tuple[int, list[int]]]:
    """The narrowest tables that take a fair share of the elements, so that the rounds are few.

    A chain's inside has more neighbours than its ends, from which it would go two at a time.
    """
    widths = sorted({len(others) for others in around.values()})
    for width in widths:
        if base ** (width + 1) <= LARGEST_TABLE:
            chosen = _independent(around, width)
            if len(chosen) >= LEAST_SHARE * len(around):
                return chosen
    return _independent(around, widths[0])


def plan(target: Density, is_optional: bool = False) -> Elimination | None:
    """None if the tables would be too large or, for an optional sum, dearer than sampling is."""
    program = target.program
    sizes = dict(target.program.computations.recordings.summed)
    counts = np.concatenate(
        [
            np.full(program.info.recovered[name].size, sizes[name])
            for name in program.info.enumerated
        ]
    )
    graph = _terms_graph(program, len(counts), True)
    base = int(counts.max())
    dummy = len(counts)
    data = dict(zip(graph.inputs[::-1], target.data[::-1], strict=False))
    found = dependence.analyse(graph, graph.inputs[0], data)
    colours = dependence.colouring(found)
    num_trials = base ** int(colours.max() + 1)
    numbers = num_trials * int((found.owners >= 0).any(axis=1).sum())
    is_dear = num_trials > MOST_TRIALS and (num_trials > base or numbers > MOST_NUMBERS)
    if found.entangled.any() or num_trials > LARGEST_TABLE or (is_optional and is_dear):
        return None
    digits = np.array(list(itertools.product(range(base), repeat=colours.max() + 1)), np.int32)
    strides = len(found.owners) * base ** (colours.max() - colours)

    # A factor is its offset in the pool, and the stride there of each element that it depends on.
    factors: dict[int, dict[int, int]] = {}
    touching: dict[int, set[int]] = {element: set() for element in range(dummy)}

    def add(offset: int, scope: dict[int, int]) -> None:
        factors[offset] = scope
        for element in scope:
            touching[element].add(offset)

    for term, row in enumerate(found.owners.tolist()):
        add(term, {element: strides[element] for element in row if element >= 0})
    pool = len(found.owners) * len(digits)
    rounds = []
    while touching:  # each round takes at least one element
        around = {v: {u for f in own for u in factors[f]} - {v} for v, own in touching.items()}
        chosen = _next_round(around, base)
        width = max(len(others) for _, others in chosen)
        if base ** (width + 1) > LARGEST_TABLE:
            return None
        steps = []
        offsets = []
        owners = []
        for index, (element, near) in enumerate(chosen):
            for offset in touching.pop(element):
                scope = factors.pop(offset)
                padded = (*near, *[dummy] * (width - len(near)), element)
                steps.append([scope.get(each, 0) for each in padded])
                offsets.append(offset)
                owners.append(index)
                for other in scope.keys() - {element}:
                    touching[other].discard(offset)
            add(pool, {other: base ** (width - 1 - n) for n, other in enumerate(near)})
            pool += base**width
        cells = np.indices((base,) * (width + 1)).reshape(width + 1, -1)
        elements = np.array([element for element, _ in chosen], np.int32)
        neighbours = [others + [dummy] * (width - len(others)) for _, others in chosen]
        rounds.append(
            _Round(
                elements=elements,
                neighbours=np.array(neighbours, np.int32).reshape(len(chosen), width),
                entries=(np.array(offsets)[:, None] + np.array(steps) @ cells).astype(np.int32),
                owners=np.array(owners, np.int32),
                allowed=np.arange(base) < counts[elements, None],
            )
        )
    trials = np.minimum(digits[:, colours], counts - 1).astype(np.int32)
    return Elimination(trials, rounds, np.array(list(factors), np.int32))


def _forward(
    program: Program, elimination: Elimination, latents: Values, data: Data
) -> tuple[list[Array], Array]:
    """Each round's tables, and the pool of all factors."""
    graph = _terms_graph(program, elimination.trials.shape[1], False)
    others = [*jax.tree.leaves(latents), *data]
    pool = jax.vmap(lambda trial: jnp.concatenate(graph((), [trial, *others])))(elimination.trials)
    pool = jnp.where(jnp.isnan(pool), -jnp.inf, pool).ravel()
    tables: list[Array] = []
    for each in elimination.rounds:
        count, base = each.allowed.shape
        table = jax.ops.segment_sum(pool[each.entries], each.owners, count).reshape(count, -1, base)
        tables.append(jnp.where(each.allowed[:, None], table, -jnp.inf))
        pool = jnp.concatenate([pool, jax.nn.logsumexp(tables[-1], axis=-1).ravel()])
    return tables, pool


def log_marginal(program: Program, elimination: Elimination, latents: Values, data: Data) -> Array:
    return jnp.sum(_forward(program, elimination, latents, data)[1][elimination.remaining])


def draw(
    target: Density, elimination: Elimination, stream: Stream, row: tuple[Any, Values]
) -> Values:
    """For one numbered draw of the latents: the summed sites, and those that follow from them."""
    index, latents = row
    program = target.program
    size = elimination.trials.shape[1]
    latents = jax.tree.map(
        lambda leaf, like: leaf.astype(like.dtype), latents, program.latent_shapes
    )
    tables, _ = _forward(program, elimination, latents, target.data)
    base = tables[0].shape[-1]
    shares = streams.uniform(streams.fork(stream, index), (size,))
    values = jnp.zeros(size + 1, np.int32)
    for each, table in zip(elimination.rounds[::-1], tables[::-1], strict=True):
        cell = jnp.sum(
            values[each.neighbours] * base ** np.arange(each.neighbours.shape[1])[::-1], axis=1
        )
        totals = jnp.cumsum(jax.nn.softmax(table[np.arange(len(cell)), cell]), axis=1)
        drawn = jnp.sum(totals < shares[each.elements, None] * totals[:, -1:], axis=1)
        values = values.at[each.elements].set(drawn.astype(np.int32))
    trace = program.computations.trace_at(target.data, latents | _split(program, values[:-1]))
    return {name: trace[name]["value"] for name in program.info.recovered}
