"""Updating single elements: all that are conditionally independent at once, each on its own terms.

Elements that share no term of the log density get one colour. A sweep takes the colours in turn,
and one evaluation of the model tries a new value for every element of a colour. A finite site tries
each of its values, and so is drawn from its exact conditional. Other elements take random steps.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.mcmc.kernels.accept import accept, chance
from jaxmc.model import independence
from jaxmc.model.density import Density
from jaxmc.model.graph.dependence import Dependence, colouring
from jaxmc.model.numpyro.coordinates import Summation
from jaxmc.model.numpyro.sites import Layout
from jaxmc.runtime import streams
from jaxmc.runtime.pytrees import Array, Record
from jaxmc.runtime.streams import Stream

WALK_STEPS = 3  # a sweep; each costs an evaluation, and a walk needs about four to forget its place
MOST_SUMMED = 8  # values of an element; each costs an evaluation in every leapfrog step
# A term of zero density counts as this, so that a start with many is mended one element at a time.
IMPOSSIBLE = -1e25


class Blocks(Record):
    """How the elements are swept."""

    colours: Array  # of each element
    owners: Array  # for each term, the elements that it depends on, padded with −1
    entangled: Array  # elements that have a colour to themselves, and answer for every term
    turns: Array  # for each colour, its evaluations; padded with zeros
    num_colours: Array
    lowest: Array  # of a finite site's values
    num_values: Array  # or 0 for an element that walks
    whole: Array  # whether it is an integer

    @property
    def cost(self) -> Array:
        return self.turns.sum()


def blocks_for(density: Density, everything: bool = False) -> Blocks | None:
    """For the discrete elements or, with `everything`, for all."""
    layout = density.layout
    count = layout.size - (0 if everything else layout.num_continuous)
    return blocks_of(independence.owners(density, count), layout) if count else None


def blocks_of(dependence: Dependence, layout: Layout) -> Blocks:
    """For the last elements of `layout`."""
    colours = colouring(dependence)
    size = len(dependence.entangled)
    table = np.zeros((2, layout.size), np.int32)
    table[:, layout.indices("categorical")] = layout.categories
    lowest, num_values = table[:, -size:]
    turns = np.zeros(size, np.int32)
    np.maximum.at(turns, colours, np.where(num_values > 0, num_values, 1 + WALK_STEPS))
    whole = layout.per_coordinate("discrete")[-size:]
    count = np.array(colours.max() + 1, np.int32)
    return Blocks(colours, *dependence, turns, count, lowest, num_values, whole)


def summation(density: Density, blocks: Blocks) -> Summation | None:
    """If all elements are finite and independent, trajectories can move with them summed out.

    Otherwise a share and its indicators, say, can only creep along together.
    """
    most = int(blocks.num_values.max())
    size = len(blocks.colours)
    if blocks.num_colours > 1 or not blocks.num_values.all() or most > MOST_SUMMED:
        return None
    owner = blocks.owners.max(axis=1)
    values = np.arange(most)[:, None]
    owner = np.where(blocks.entangled[0], 0, np.where(owner < 0, size, owner)).astype(np.int32)
    candidates = blocks.lowest + np.minimum(values, blocks.num_values - 1)
    candidates = candidates.astype(density.program.dtype)
    return Summation(owner, candidates, values < blocks.num_values, density.terms_graph(size)[1])


class Swept(NamedTuple):
    elements: Array
    acceptance: Array  # of each element's walk, or the chance that a finite one has moved


def sweep(
    stream: Stream,
    terms: Callable[[Array], Array],
    blocks: Blocks,
    log_steps: Array,
    elements: Array,
) -> Swept:
    """`elements` has a column for each chain, and `terms` maps it to the log density's pieces."""
    size = len(elements)
    dtype = elements.dtype
    finite = blocks.num_values[:, None] > 0
    whole = blocks.whole[:, None]
    count = jnp.maximum(blocks.num_values, 1)[:, None]
    lowest = blocks.lowest[:, None]

    def one_colour(colour: Array, before: Swept) -> Swept:
        active = blocks.colours == colour
        start = before.elements
        owner = jnp.max(jnp.where(jnp.append(active, False)[blocks.owners], blocks.owners, -1), 1)
        first = jnp.round(start) - lowest

        def local(candidate: Array) -> Array:
            pieces = terms(candidate)
            pieces = jnp.where(pieces > IMPOSSIBLE, pieces, IMPOSSIBLE)
            own = jax.ops.segment_sum(pieces, jnp.where(owner < 0, size, owner), size)
            return jnp.where(blocks.entangled[:, None], jnp.sum(pieces, axis=0), own)

        def one_turn(turn: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
            (held, density), total, initial, chances = state
            words = streams.bits(streams.fork(stream, colour, turn), (3, *held.shape))
            step = streams.to_normal(words[0]) * jnp.exp(log_steps)
            step = jnp.where(whole, jnp.sign(step) * (1 + jnp.floor(jnp.abs(step))), step)
            laps = jnp.floor((first + turn + 0.5) / count)  # XLA does not vectorise a remainder
            candidate = jnp.where(finite, start + (turn - laps * count), held + step)
            tries = active[:, None] & (turn > 0) & (~finite | (turn < count))
            candidate = jnp.where(tries, candidate, held).astype(dtype)
            new = local(candidate)
            # Taking each value with its share of the total so far leaves an exact draw.
            total = jnp.where(turn == 0, new, jnp.where(tries, jnp.logaddexp(total, new), total))
            log_ratio = jnp.where(turn == 0, 0, new - jnp.where(finite, total, density))
            log_ratio = jnp.where(tries | (turn == 0), log_ratio, -jnp.inf)
            threshold = jnp.log(streams.to_fine_uniform(words[1], words[2]))
            kept, _ = accept(log_ratio, threshold, (candidate, new), (held, density))
            return (
                kept,
                total,
                jnp.where(turn == 0, new, initial),
                chances + tries * chance(log_ratio),
            )

        zeros = jnp.zeros_like(start)
        turns = blocks.turns[colour]
        state = jax.lax.fori_loop(0, turns, one_turn, ((start, zeros), zeros, zeros, zeros))
        (held, _), total, initial, chances = state
        gain = jnp.where(active[:, None] & finite, total - initial, 0)
        rate = jnp.where(finite, -jnp.expm1(-gain), chances / jnp.maximum(turns - 1, 1))
        return Swept(held, before.acceptance + rate)

    nothing = Swept(elements, jnp.zeros_like(elements))
    return jax.lax.fori_loop(0, blocks.num_colours, one_colour, nothing)


def redraw(stream: Stream, log_odds: list[Array], candidates: Array, elements: Array) -> Swept:
    """Elements that are summed out, by their conditional inverse CDFs.

    It takes one random word for each, where a sweep takes three for each value.
    """
    odds = [jnp.exp(each) for each in log_odds]
    totals = list(itertools.accumulate(odds, initial=jnp.zeros_like(elements)))
    threshold = streams.uniform(stream, elements.shape) * totals[-1]
    drawn = elements
    staying = jnp.zeros_like(elements)
    for values, own, below in zip(candidates[..., None], odds, totals[:-1], strict=True):
        drawn = jnp.where((own > 0) & (threshold >= below), values, drawn)
        staying += own * (values == jnp.round(elements))
    return Swept(drawn, jnp.nan_to_num(1 - staying / totals[-1]))
