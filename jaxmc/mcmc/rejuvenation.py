"""Metropolis moves for a population of particles, repeated until they have forgotten where they
began.

Each half of the population takes its proposals from the other half. A move that was fitted to the
very particles that it moves would not leave their distribution unchanged, and would bias the
evidence.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.adapt.lockstep import GRADIENT_COST
from jaxmc.frontend.sites import Layout
from jaxmc.kernels import gibbs
from jaxmc.kernels.accept import accept, chance
from jaxmc.mcmc.tempered import LEAPFROG_STEPS, Tempered, leap, sweep
from jaxmc.mcmc.walk import walked, whole_steps
from jaxmc.model.density import Density
from jaxmc.proposals.base import Batch, Proposal, log_probs
from jaxmc.proposals.moments import match
from jaxmc.proposals.student import Component, Geometry, StudentMixture
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import on_host
from jaxmc.runtime.columns import map_groups
from jaxmc.runtime.control import branch, repeat, stage
from jaxmc.runtime.pytrees import Integer, Record, Scalar, filled
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import finite_only
from jaxmc.weights.pareto import largest

MAX_CYCLES = 100  # at one temperature, so that it cannot spend the whole budget
# Correlation with the start; much more leaves a lag that biases the evidence downwards.
FORGOTTEN = 0.04
LEVELS = (0.04, 0.15, 0.45, 1.0)  # ranks of the weights, from the top
LEVEL_SHARES = (0.12, 0.16, 0.26, 0.38)  # of the proposals; the modes have the rest
LEAST_GAIN = 0.02  # a fall in the correlation that is more than noise
PATIENCE = 10  # cycles without such a fall, after which more moves are not worth their cost
# A walk needs about three evaluations a coordinate to go as far as a trajectory does.
LEAST_FOR_GRADIENTS = LEAPFROG_STEPS * GRADIENT_COST // 3
GROUP = 128  # particles that take a trajectory or a sweep together


class Movers(Record):
    """What the moves have learnt, carried from one temperature to the next."""

    shapes: Component  # for each half, a fit to the other half
    log_step: jax.Array
    log_leap: jax.Array  # the step of a trajectory, in standard deviations
    log_scales: jax.Array
    num_moves: jax.Array
    num_nan: jax.Array


def _halves(array: jax.Array) -> jax.Array:
    return array.reshape(2, len(array) // 2, *array.shape[1:])


def first_movers(points: jax.Array, layout: Layout) -> Movers:
    geometry = Geometry.of(layout)
    usable = jnp.isfinite(points)
    centre = jnp.mean(points, axis=0, where=usable)
    spread = jnp.mean(jnp.abs(points - centre), axis=0, where=usable) + 1e-6
    shape = Component.of(
        geometry.smooth_part(centre), jnp.diag(geometry.smooth_part(spread)), geometry.even_tables
    )
    log_step = jnp.log(jnp.full((), 1.7 / layout.size**0.5, points.dtype))
    none = jnp.zeros((), jnp.int32)
    log_scales = jnp.log(jnp.maximum(spread[layout.indices("discrete")], 0.5))
    return Movers(
        jax.tree.map(lambda leaf: jnp.stack([leaf] * 2), shape),
        log_step,
        log_step / 2 - 1,
        log_scales,
        none,
        none,
    )


def refit(
    movers: Movers, particles: Batch, fitted: StudentMixture, power: jax.Array
) -> tuple[Movers, StudentMixture]:
    """For each half, an independence proposal: a component for each level of the weights, and the
    target's modes.

    Tempering makes funnels of its own. In a regression, coefficients narrow as the noise scale
    falls, and the particles that matter next are deep in that neck, which no single shape reaches.
    The modes are widened as raising the target to `power` widens them. At their own width they
    would leave the neck short of particles, and the evidence low.
    """
    geometry = fitted.geometry
    root = jnp.sqrt(jnp.maximum(power, 1e-6))
    modes = fitted.components._replace(
        scale_tril=fitted.components.scale_tril / root, whitener=fitted.components.whitener * root
    )

    def one(
        shape: Component, points: jax.Array, log_weights: jax.Array
    ) -> tuple[Component, StudentMixture]:
        size = len(points)
        shape, _ = match(shape, geometry, points, jnp.full(size, 1 / size, points.dtype))
        level_of_rank = np.searchsorted(np.array(LEVELS) * size, np.arange(size), side="right")
        member = level_of_rank == np.arange(len(LEVELS))[:, None]
        weights = (member / np.maximum(member.sum(axis=1, keepdims=True), 1)).astype(points.dtype)
        ranked = points[largest(log_weights, size)[1]]
        levels, _ = jax.vmap(match, (None, None, None, 0))(shape, geometry, ranked, weights)
        components = jax.tree.map(lambda *parts: jnp.concatenate(parts), levels, modes)
        log_masses = jnp.log(
            jnp.concatenate([jnp.array(LEVEL_SHARES), (1 - sum(LEVEL_SHARES)) * fitted.mass_shares])
        )
        return shape, fitted._replace(
            components=components, log_masses=log_masses, count=fitted.count + len(LEVELS)
        )

    others = (
        _halves(part)[::-1] for part in (particles.points, finite_only(particles.log_weights))
    )
    shapes, proposals = jax.vmap(one)(movers.shapes, *others)
    return movers._replace(shapes=shapes), proposals


class _Mixing(Record):
    particles: Batch
    movers: Movers
    record: jax.Array  # the correlation at its last real fall, and the cycles since
    stalls: jax.Array
    done: jax.Array


class Proposed(NamedTuple):
    points: jax.Array
    log_hastings: jax.Array
    log_uniform: jax.Array
    rates: jax.Array  # of acceptance, for each discrete element in a sweep
    cost: jax.Array


def _cycle(target: Density) -> tuple[str, ...]:
    continuous = len(target.layout.indices("discrete", False))
    smooth = continuous >= LEAST_FOR_GRADIENTS and target.program.has_gradient
    return (
        ("independent", "walk") + ("leapfrog",) * smooth + ("sweep",) * target.layout.has_discrete
    )


@stage("order")
def _as_columns(points: jax.Array, order: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    """With, for each particle, the standard deviations of the other half."""
    columns = points.T[np.array(order)]
    spreads = jnp.std(columns.reshape(len(columns), 2, -1), axis=-1)[:, ::-1] + 1e-20
    return columns, jnp.repeat(spreads, len(points) // 2, axis=1)


@stage("order")
def _as_rows(
    plain: Proposed, moved: tuple[jax.Array, ...], cost: Scalar, order: tuple[int, ...]
) -> Proposed:
    points = moved[0][np.argsort(order)].T
    rates = jnp.mean(moved[2], axis=1)
    return Proposed(points, moved[1], plain.log_uniform, rates, jnp.asarray(cost, jnp.int32))


@stage("layout", "period")
def _propose(
    stream: Stream,
    turn: Integer,
    state: _Mixing,
    proposals: StudentMixture,
    origin: jax.Array,
    layout: Layout,
    period: int,
) -> Proposed:
    stream = streams.fork(stream, turn)
    points = state.particles.points
    movers = state.movers
    count = len(points)
    words = streams.bits(streams.fork(stream, "walk"), (5, count))

    def independent() -> tuple[jax.Array, jax.Array]:
        def half(row: tuple[Stream, StudentMixture, jax.Array]) -> tuple[jax.Array, jax.Array]:
            stream, proposal, old = row
            new = proposal.points(stream, len(old))
            return new, jnp.subtract(*_halves(proposal.log_probs(jnp.concatenate([old, new]))))

        new, log_hastings = jax.lax.map(
            half,
            (streams.forks(streams.fork(stream, "independent"), 2), proposals, _halves(points)),
        )
        return new.reshape(points.shape), log_hastings.ravel()

    def walk() -> tuple[jax.Array, jax.Array]:
        # Differences between particles have the right shape within a mode, and at full length hop
        # between modes.
        pair = (words[:2] % (count // 2)).astype(jnp.int32) + (jnp.arange(count) < count // 2) * (
            count // 2
        )
        uniform = streams.to_uniform(words[2])
        length = jnp.where(uniform > 0.9, 1, jnp.exp(movers.log_step + 3 * uniform - 1.7))
        moved = jnp.asarray(np.isin(np.arange(layout.size), walked(layout)))
        steps = moved * length[:, None] * (origin[pair[0]] - origin[pair[1]])
        return points + whole_steps(steps, layout), jnp.zeros(count)

    new, log_hastings = jax.lax.cond(turn % period == 0, independent, walk)
    log_uniform = jnp.log(streams.to_fine_uniform(words[3], words[4]))
    return Proposed(new, log_hastings, log_uniform, 0 * movers.log_scales, jnp.ones((), jnp.int32))


def _correlation(before: Batch, after: Batch) -> jax.Array:
    """The largest over the coordinates and the log weight.

    Values are squashed so that no outlier decides it.
    """
    first, second = (
        jnp.concatenate([each.points, each.log_weights[:, None]], axis=1)
        for each in (before, after)
    )
    centre = jnp.mean(second, axis=0)
    spread = jnp.mean(jnp.abs(second - centre), axis=0)
    first, second = (jnp.arcsinh(2 * (each - centre) / spread) for each in (first, second))
    first = first - jnp.mean(first, axis=0)
    second = second - jnp.mean(second, axis=0)
    each = jnp.sum(first * second, axis=0) / jnp.sqrt(
        jnp.sum(first**2, axis=0) * jnp.sum(second**2, axis=0)
    )
    return jnp.max(jnp.nan_to_num(each))


@stage("cycle")
def _decide(
    turn: Integer,
    state: _Mixing,
    origin: Batch,
    new: Batch,
    proposed: Proposed,
    beta: jax.Array,
    most: Integer,
    cycle: tuple[str, ...],
) -> _Mixing:
    old = state.particles
    movers = state.movers
    gain = {
        kind: turn % len(cycle) == (*cycle, kind).index(kind)
        for kind in ("walk", "leapfrog", "sweep")
    }
    log_ratio = (1 - beta) * (new.log_proposal - old.log_proposal)
    log_ratio += beta * (new.log_target - old.log_target) + proposed.log_hastings
    log_ratio = jnp.where(jnp.isfinite(new.log_weights), log_ratio, -jnp.inf)
    particles, _ = jax.vmap(accept)(log_ratio, proposed.log_uniform, new, old)
    rate = jnp.mean(chance(log_ratio))
    movers = movers._replace(
        log_step=jnp.clip(movers.log_step + gain["walk"] * (rate - 0.3), -10, 0),
        log_leap=jnp.clip(movers.log_leap + gain["leapfrog"] * (rate - 0.7), -10, 0),
        log_scales=gibbs.tuned_log_steps(
            movers.log_scales, proposed.rates, 2 * gain["sweep"], True
        ),
        num_moves=movers.num_moves + proposed.cost,
        num_nan=movers.num_nan + jnp.sum(jnp.isnan(new.log_target), dtype=jnp.int32),
    )
    at_end = turn % len(cycle) == len(cycle) - 1
    correlation = jax.lax.cond(
        at_end, lambda: _correlation(origin, particles), lambda: state.record
    )
    fell = correlation < state.record - LEAST_GAIN
    record = jnp.where(fell, correlation, state.record)
    stalls = jnp.where(fell, 0, state.stalls + at_end)
    done = (
        (correlation < max(FORGOTTEN, 3 / len(log_ratio) ** 0.5))
        | (stalls >= PATIENCE)
        | (movers.num_moves >= most)
    )
    return _Mixing(particles, movers, record, stalls, done)


def rejuvenate(
    stream: Stream,
    target: Density,
    base: Proposal,
    blocks: gibbs.Blocks | None,
    origin: Batch,
    movers: Movers,
    proposals: StudentMixture,
    beta: jax.Array,
    most: int,
    skip: jax.Array,
) -> tuple[Batch, Movers]:
    """Moves that leave base^(1 − beta) · target^beta unchanged, up to `most` in all."""
    cycle = _cycle(target)
    tempered = Tempered(target, base, beta)
    order = tuple(tempered.density.chart.order.tolist())
    width = min(GROUP, max(target.plan.block, 16), len(origin.points))

    def move(turn: Integer, state: _Mixing) -> _Mixing:
        plain = _propose(stream, turn, state, proposals, origin.points, target.layout, len(cycle))

        def in_columns(function: Callable[..., Any], tuning: Any, cost: Scalar) -> Proposed:
            own = Partial(function, streams.fork(stream, "columns", turn), tempered, tuning)
            columns = on_host(_as_columns(state.particles.points, order))
            return _as_rows(plain, map_groups(own, columns, width, target.plan), cost, order)

        others = {
            "leapfrog": lambda: in_columns(
                leap, state.movers.log_leap, LEAPFROG_STEPS * GRADIENT_COST
            ),
            "sweep": lambda: in_columns(
                sweep, (blocks, state.movers.log_scales), 0 if blocks is None else blocks.cost
            ),
        }
        proposed = plain
        for index, kind in enumerate(cycle[2:], 2):
            proposed = branch(turn % len(cycle) == index, others[kind], proposed)
        points = proposed.points
        new = Batch(points, target.densities(points), log_probs(target, base, points))
        return _decide(turn, state, origin, new, proposed, beta, most, cycle)

    start = _Mixing(origin, movers, filled((), 1), filled(dtype=jnp.int32), skip)
    state = repeat(move, start, MAX_CYCLES * len(cycle))
    return state.particles, state.movers
