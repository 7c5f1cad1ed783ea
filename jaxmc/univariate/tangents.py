"""The envelope of adaptive rejection: tangents to a concave log density above it, and chords below
it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmc.model.line import Line
from jaxmc.runtime.arrays import put
from jaxmc.runtime.pytrees import Array, Record, float_type, is_traced, select, take

MAX_STEPS = 200  # the budget of each search along the line
# Distances from the mode, in widths, at which the envelope is tested.
PROBES = 1.5 ** np.arange(-3, 21)


class Node(NamedTuple):
    x: Array
    value: Array
    slope: Array


def node_at(line: Line, x: Array) -> Node:
    value, slope = jax.value_and_grad(line.log_density)(x)
    usable = jnp.isfinite(value) & jnp.isfinite(slope)
    return Node(x, jnp.where(usable, value, -jnp.inf), jnp.where(usable, slope, 0))


def checked_breakpoints(breakpoints: ArrayLike) -> Array:
    values = jnp.asarray(breakpoints, float_type())
    if values.ndim > 1 or not (is_traced(values) or np.isfinite(values).all()):
        raise ValueError(f"breakpoints must be a list of finite numbers, not {breakpoints!r}.")
    return values.ravel()


def tolerance(node: Node, bound: Array) -> Array:
    """How far rounding can carry a log density past a bound."""
    size = (
        jnp.abs(node.value)
        + jnp.abs(node.slope * node.x)
        + jnp.abs(jnp.nan_to_num(bound, neginf=0))
    )
    return 1e-3 + 16 * jnp.finfo(node.x.dtype).eps * size


def _first_inside(line: Line, low: Array, high: Array) -> Node:
    """A point of positive density: the start if it is one, and otherwise ever further from it and
    ever closer.
    """
    start = line.start()
    inner = jnp.where(
        jnp.isfinite(high - low),
        (low + high) / 2,
        jnp.where(
            jnp.isfinite(low), low + 1 + jnp.abs(low) / 1024, high - 1 - jnp.abs(high) / 1024
        ),
    )
    start = jnp.where((start > low) & (start < high), start, inner)

    def look(state: tuple[Any, Node]) -> tuple[Any, Node]:
        turn, _ = state
        side = 1 - 2 * (turn % 2)
        rung = (turn - 1) // 2
        distance = jnp.where(
            turn == 0,
            0,
            1.5 ** (jnp.where(rung % 2, 1, -1) * ((rung + 1) // 2)).astype(start.dtype),
        )
        room = jnp.where(side > 0, high - start, start - low)
        return turn + 1, node_at(line, start + side * distance / (1 + distance / room))

    nothing = Node(start, jnp.full_like(start, -jnp.inf), jnp.zeros_like(start))
    budget = jnp.where(low < high, MAX_STEPS, 0)
    return jax.lax.while_loop(
        lambda state: (state[0] < budget) & (state[1].value == -jnp.inf), look, (0, nothing)
    )[1]


def _march(
    line: Line,
    start: Node,
    limit: Array,
    passes: Callable[[Node], Any],
    enough: Callable[[Node, Node], Any],
) -> tuple[Node, Node]:
    """Bracket the place, on the way to `limit`, where `passes` turns false: by doubling, then by
    halving.
    """
    # Further out an overflow could pass for the end of the support.
    direction = jnp.sign(limit - start.x)
    farthest = jnp.finfo(limit.dtype).max ** 0.45

    def ahead(inside: Node, outside: Node, step: Array) -> Array:
        return inside.x + direction * jnp.minimum(step, jnp.abs(outside.x - inside.x) / 2)

    def unfinished(state: tuple[Any, ...]) -> Array:
        turn, inside, outside, step = state
        x = ahead(inside, outside, step)
        can_move = (x != inside.x) & (x != outside.x) & (jnp.abs(x) < farthest)
        return (turn < MAX_STEPS) & can_move & ~enough(inside, outside)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        turn, inside, outside, step = state
        node = node_at(line, ahead(inside, outside, step))
        return (
            turn + 1,
            *select((node.value > -jnp.inf) & passes(node), (node, outside), (inside, node)),
            3 * step,
        )

    wall = Node(limit, jnp.full_like(limit, -jnp.inf), jnp.zeros_like(limit))
    first_turn = jnp.where(start.value > -jnp.inf, 0, MAX_STEPS)
    return jax.lax.while_loop(
        unfinished, advance, (first_turn, start, wall, 1 + jnp.abs(start.x) / 1024)
    )[1:3]


def _outline(line: Line, ends: Array, num_extra: int) -> tuple[Node, Array, Node]:
    """For one piece: nodes at the mode and where the density has fallen by about e, its true ends,
    and probes.
    """
    start = _first_inside(line, *ends)
    mode, _ = _march(
        line,
        start,
        jnp.where(start.slope > 0, ends[1], ends[0]),
        lambda node: node.slope * jnp.sign(start.slope) > 0,
        lambda inside, outside: ~(jnp.abs(inside.slope * (outside.x - inside.x)) > 0.1),
    )

    def flank(limit: Array) -> tuple[Node, Array]:
        def enough(inside: Node, outside: Node) -> Array:
            narrow = jnp.abs(outside.x - inside.x) < 0.05 * jnp.abs(outside.x - mode.x)
            return (outside.value > mode.value - 3) | narrow

        inside, outside = _march(
            line, mode, limit, lambda node: node.value > mode.value - 0.7, enough
        )
        # A log-concave density is positive on one interval, so its first zero ends it.
        return select(outside.value > -jnp.inf, (outside, limit), (inside, outside.x))

    flanks, walls = jax.vmap(flank)(ends)
    # Equal steps near the mode and longer ones outwards give each tangent a like share of the
    # error.
    spacing = 1.1 * np.tan(np.linspace(0, 1.25, num_extra // 2 + 1)[1:])
    places = mode.x + (flanks.x - mode.x)[:, None] * np.concatenate([spacing, PROBES]).astype(
        ends.dtype
    )
    others = jax.vmap(jax.vmap(lambda x: node_at(line, x)))(jnp.clip(places, *ends))
    others = others._replace(
        value=jnp.where((places > ends[0]) & (places < ends[1]), others.value, -jnp.inf)
    )
    extra = jax.tree.map(lambda leaf: leaf[:, : len(spacing)].ravel(), others)
    probes = jax.tree.map(lambda leaf: leaf[:, len(spacing) :].ravel(), others)
    extra = select(
        extra.value > -jnp.inf,
        extra,
        jax.tree.map(lambda one, many: jnp.full_like(many, one), mode, extra),
    )
    return (
        jax.tree.map(lambda one, *rest: jnp.concatenate([one[None], *rest]), mode, flanks, extra),
        walls,
        probes,
    )


class Segments(NamedTuple):
    """The envelope's exponential segments, flattened over the pieces."""

    cumulative: Array
    top: Array  # the higher end
    reach: Array  # signed, towards the lower end
    decay: Array  # 1 − exp(−|slope| · width)
    nodes: Node
    gaps: Array  # the slope of the chord to the left and to the right, less the tangent's


class Hull(Record):
    """Sorted nodes for each piece.

    Spare places hold copies of a node, which give segments of no width.
    """

    nodes: Node
    walls: Array
    concave: Array

    def edges(self) -> Array:
        x, value, slope = self.nodes
        gap = jnp.diff(x)
        crossing = (jnp.diff(value) - slope[:, 1:] * gap) / -jnp.diff(slope)
        # Every tangent bounds the density everywhere, so an inexact crossing costs efficiency
        # alone.
        inner = x[:, :-1] + jnp.where(jnp.isfinite(crossing), jnp.clip(crossing, 0, gap), gap / 2)
        return jnp.concatenate([self.walls[:, :1], inner, self.walls[:, 1:]], axis=1)

    def log_envelope(self, x: Array) -> Array:
        lowest = jnp.min(self.nodes.value + self.nodes.slope * (x - self.nodes.x), axis=1)
        return jnp.max(
            jnp.where((x >= self.walls[:, 0]) & (x <= self.walls[:, 1]), lowest, -jnp.inf)
        )

    def segments(self) -> Segments:
        x, value, slope = self.nodes
        edges = self.edges()
        left = edges[:, :-1]
        right = edges[:, 1:]
        top = jnp.where(slope > 0, right, left)
        width = right - left
        level = ~(jnp.abs(slope) * width > 1e-6)
        decay = jnp.where(level, 1e-6, -jnp.expm1(-jnp.abs(slope) * width))
        reach = jnp.where(level, width / decay, 1 / jnp.abs(slope))
        log_mass = jnp.where(
            value > -jnp.inf,
            value - jnp.max(value) + slope * (top - x) + jnp.log(decay * reach),
            -jnp.inf,
        )
        cumulative = jnp.cumsum(jnp.exp(log_mass).ravel())
        chords = jnp.diff(value) / jnp.diff(x)
        unknown = jnp.full((len(x), 1), jnp.nan, x.dtype)
        left_gap = jnp.hstack([unknown, chords]) - slope
        right_gap = jnp.hstack([chords, unknown]) - slope
        gaps = jnp.stack([left_gap, right_gap], axis=-1)
        reach = jnp.where(slope > 0, -reach, reach)
        top, reach, decay, nodes = jax.tree.map(jnp.ravel, (top, reach, decay, self.nodes))
        return Segments(cumulative / cumulative[-1], top, reach, decay, nodes, gaps.reshape(-1, 2))

    def refined(self, piece: Array, node: Node) -> "Hull":
        """Take in a rejected point: as a tangent while there is a spare place, or as a wall if it
        has no density.
        """
        own = take(self.nodes, piece)
        finite = node.value > -jnp.inf
        spare = jnp.diff(own.x) == 0
        grown = _in_order(
            jax.tree.map(lambda many, one: many.at[jnp.argmax(spare)].set(one), own, node)
        )
        own = select(finite & jnp.any(spare), grown, own)
        outside = ~finite & jnp.stack([node.x < own.x[0], node.x > own.x[-1]])
        walls = put(self.walls, piece, jnp.where(outside, node.x, self.walls[piece]))
        return Hull(
            jax.tree.map(lambda many, one: many.at[piece].set(one), self.nodes, own),
            walls,
            self.concave,
        )


def _in_order(nodes: Node) -> Node:
    """Sorted by counting, which for so few is much quicker under `vmap` than XLA's sort."""
    x = nodes.x
    index = jnp.arange(nodes.x.shape[-1])
    before = (x[..., None, :] < x[..., None]) | (
        (x[..., None, :] == x[..., None]) & (index < index[:, None])
    )
    order = jnp.argmax(jnp.sum(before, axis=-1)[..., None, :] == index[:, None], axis=-1)
    return jax.tree.map(lambda leaf: jnp.take_along_axis(leaf, order, axis=-1), nodes)


def build(line: Line, breakpoints: Array, num_extra: int, num_spare: int) -> Hull:
    low, high = line.bounds()
    cuts = jnp.concatenate([low[None], jnp.clip(jnp.sort(breakpoints), low, high), high[None]])
    pieces = jnp.stack([cuts[:-1], cuts[1:]], axis=1)
    nodes, walls, probes = jax.vmap(lambda ends: _outline(line, ends, num_extra))(pieces)
    tested = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), nodes, probes)
    nodes = _in_order(
        jax.tree.map(
            lambda leaf: jnp.concatenate([leaf, *[leaf[:, :1]] * num_spare], axis=1), nodes
        )
    )
    ceiling = jnp.min(
        nodes.value[:, None] + nodes.slope[:, None] * (tested.x[..., None] - nodes.x[:, None]),
        axis=-1,
    )
    ceiling = jnp.where((tested.x >= walls[:, :1]) & (tested.x <= walls[:, 1:]), ceiling, -jnp.inf)
    # A tangent's slope is rounded too, and the error grows with the distance over which it is
    # extended.
    span = jnp.max(jnp.abs(nodes.slope), axis=1, keepdims=True) * jnp.abs(tested.x - nodes.x[:, :1])
    above = (
        tested.value > ceiling + tolerance(tested, ceiling) + 16 * jnp.finfo(cuts.dtype).eps * span
    )
    return Hull(nodes, walls, ~jnp.any(above))
