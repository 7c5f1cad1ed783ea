"""Metropolis moves for a population of particles, repeated until they have forgotten where they
began.

Each half of the population takes its proposals from the other half. A move that was fitted to the
very particles that it moves would not leave their distribution unchanged, and would bias the
evidence.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.mcmc.adapt import step_size
from jaxmc.mcmc.adapt.step_size import Adaptation
from jaxmc.mcmc.kernels import gibbs
from jaxmc.mcmc.kernels.metric import Metric
from jaxmc.mcmc.kernels.moves import Leapfrog, num_walked, stepped
from jaxmc.mcmc.kernels.tempering import Tempering, tempered
from jaxmc.mcmc.kernels.transition import (
    GRADIENT_COST,
    Candidate,
    Chains,
    Kernel,
    Noise,
    Statistics,
    metropolis_hastings,
    sweep,
)
from jaxmc.model.density import Density
from jaxmc.model.graph.dependence import Dependence
from jaxmc.model.numpyro.sites import Layout
from jaxmc.proposals.base import Batch, Proposal
from jaxmc.proposals.moments import match
from jaxmc.proposals.student import Component, Geometry, StudentMixture
from jaxmc.proposals.supplied import Prior
from jaxmc.runtime import streams
from jaxmc.runtime.batching import map_groups
from jaxmc.runtime.control import repeat, stage
from jaxmc.runtime.devices import on_cpu
from jaxmc.runtime.pytrees import Array, Integer, Record, Scalar, filled, on_host, take
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import drop_nan, finite_only
from jaxmc.weights.pareto import largest

MAX_CYCLES = 100  # at one temperature, so that it cannot spend the whole budget
# Correlation with the start; much more leaves a lag that biases the evidence downwards.
FORGOTTEN = 0.04
LEVELS = (0.04, 0.15, 0.45, 1.0)  # ranks of the weights, from the top
LEVEL_SHARES = (0.12, 0.16, 0.26, 0.38)  # of the proposals; the modes have the rest
LEAST_GAIN = 0.02  # a fall in the correlation that is more than noise
PATIENCE = 10  # cycles without such a fall, after which more moves are not worth their cost
LEAPFROG_STEPS = 8  # of a trajectory; more go further, and cost as many more gradients
# A walk needs about three evaluations a coordinate to go as far as a trajectory does.
LEAST_FOR_GRADIENTS = LEAPFROG_STEPS * GRADIENT_COST // 3
GROUP = 256  # particles that move together on a CPU
# Of the walk along differences and of a trajectory: near the best of each, as in warm-up.
TARGET_ACCEPTANCES = 0.3, 0.7


class Movers(Record):
    """What the moves have learnt, carried from one temperature to the next."""

    shapes: Component  # for each half, a fit to the other half
    log_steps: Array  # of the walk, and of a trajectory in standard deviations
    log_scales: Array
    num_moves: Array
    num_nan: Array


def _halves(array: Array) -> Array:
    return array.reshape(2, len(array) // 2, *array.shape[1:])


def first_movers(points: Array, layout: Layout) -> Movers:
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
        jnp.stack([log_step, log_step / 2 - 1]),
        log_scales,
        none,
        none,
    )


class _Population(Record):
    """What each half takes from the other, along the first axis."""

    mixtures: StudentMixture
    points: Array


@stage()
def _refit(
    movers: Movers, particles: Batch, fitted: StudentMixture, power: Scalar
) -> tuple[Movers, _Population]:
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
        shape: Component, points: Array, log_weights: Array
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

    parts = particles.points, finite_only(particles.log_weights)
    points, log_weights = (_halves(part)[::-1] for part in parts)
    shapes, proposals = jax.vmap(one)(movers.shapes, points, log_weights)
    return movers._replace(shapes=shapes), _Population(proposals, points)


def blocks_for(target: Density, from_prior: bool) -> gibbs.Blocks | None:
    """Only the prior's density comes in terms. Any other base ties all elements together."""
    size = target.layout.size - target.layout.num_continuous
    if not size or (from_prior and not target.program.info.enumerated):
        return gibbs.blocks_for(target)
    tied = Dependence(np.full((1, 1), -1, np.int32), np.ones(size, bool))
    return gibbs.blocks_of(tied, target.layout)


def _log_base(base: Proposal, positions: Array) -> Array:
    return jax.vmap(base._log_prob, 1)(positions)


def _cycle(
    stream: Stream,
    kernel: Kernel,
    others: _Population,
    movers: Movers,
    group: Integer,
    chains: Chains,
) -> tuple[Chains, tuple[Array, Array, Array]]:
    """Each move in turn. Also gives their rates of acceptance, and how many densities were NaN."""
    stream = streams.fork(stream, group)
    count = len(chains.log_density)
    layout = kernel.density.layout
    half = group // -(-others.points.shape[1] // count)
    mixture, points = take((others.mixtures, others.points), half)

    def independent(chains: Chains) -> Candidate:
        new = mixture.points(streams.fork(stream, "independent"), count)
        both = mixture.log_probs(jnp.concatenate([chains.position.T, new]))
        return Candidate.of(new.T, jnp.subtract(*_halves(both)))

    def walk(chains: Chains) -> Candidate:
        # Differences between particles have the right shape within a mode, and at full length hop
        # between modes.
        first, second = points[(words[:2] % len(points)).astype(jnp.int32), : num_walked(layout)]
        uniform = streams.to_uniform(words[2])
        length = jnp.where(uniform > 0.9, 1, jnp.exp(movers.log_steps[0] + 3 * uniform - 1.7))
        return stepped(chains.position, length * (first - second).T, layout)

    def trajectory(chains: Chains) -> Candidate:
        assert kernel.move is not None
        scale = jnp.std(points[:, : kernel.size], axis=0)[:, None] + 1e-20
        noise = Noise.of(streams.fork(stream, "trajectory"), kernel, count).joint
        tuned = chains._replace(log_step=movers.log_steps[1], scale=scale)
        return kernel.move.propose(noise, stream, kernel, tuned)

    moves = [independent, walk] + [trajectory] * (kernel.move is not None)
    words = streams.bits(stream, (3 + 2 * len(moves), count))
    log_uniforms = jnp.log(streams.to_fine_uniform(*_halves(words[3:])))

    def one(chains: Chains, turn: Array) -> tuple[Chains, Statistics]:
        candidate = jax.lax.switch(turn, moves, chains)
        return metropolis_hastings(log_uniforms[turn], kernel, chains, candidate)

    chains = chains._replace(log_steps=movers.log_scales[:, None] + 0 * chains.log_step)
    chains, statistics = jax.lax.scan(one, chains, jnp.arange(len(moves)))
    elements = chains.log_steps
    if kernel.blocks is not None:
        chains, elements = sweep(streams.fork(stream, "sweep"), kernel, chains)
    rates = statistics.acceptance_rate[np.array([1, -1])]
    return chains, (rates, elements, statistics.num_nan.sum(axis=0))


class _Mixing(Record):
    particles: Batch
    movers: Movers
    record: Array  # the correlation at its last real fall, and the cycles since
    stalls: Array
    done: Array


def _correlation(before: Batch, after: Batch) -> Array:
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


@stage("width")
def _in_groups(particles: Batch, beta: Array, width: int) -> Chains:
    """Each half is padded, so that no group holds particles of both."""
    half = len(particles.points) // 2
    own = np.arange(half + -half % width) % half
    particles = take(particles, np.concatenate([own, half + own]))
    ends = jnp.stack([particles.log_proposal, particles.log_target])
    log_density = drop_nan(tempered(beta, *ends))
    zeros = jnp.zeros_like(log_density)  # the steps are set in `_cycle`
    return Chains(particles.points.T, log_density, zeros, zeros, zeros, ends)


@stage()
def _assess(
    old: _Mixing, origin: Batch, kernel: Kernel, chains: Chains, outcome: Any, most: Integer
) -> _Mixing:
    half = len(origin.points) // 2
    real = np.concatenate([np.arange(half), len(chains.log_density) // 2 + np.arange(half)])
    (points, ends), (rates, elements, num_nan) = take(
        ((chains.position, chains.ends), outcome), (..., real)
    )
    assert ends is not None
    particles = Batch(points.T, ends[1], ends[0])

    movers = old.movers
    aims = jnp.array(TARGET_ACCEPTANCES)[:, None]
    log_steps = step_size.steered(movers.log_steps[:, None], rates, aims, Adaptation(gain=1.0))
    if kernel.blocks is not None:
        log_scales = step_size.of_elements(
            movers.log_scales[:, None], elements, kernel, Adaptation(gain=2.0)
        )
        movers = movers._replace(log_scales=log_scales[:, 0])
    movers = movers._replace(
        log_steps=log_steps[:, 0].clip(-10, 0),
        num_moves=movers.num_moves + 2 + jnp.asarray(kernel.cost, jnp.int32),
        num_nan=movers.num_nan + jnp.sum(num_nan).astype(jnp.int32),
    )

    correlation = _correlation(origin, particles)
    fell = correlation < old.record - LEAST_GAIN
    stalls = jnp.where(fell, 0, old.stalls + 1)
    forgotten = correlation < max(FORGOTTEN, 3 / len(real) ** 0.5)
    done = forgotten | (stalls >= PATIENCE) | (movers.num_moves >= most)
    return _Mixing(particles, movers, jnp.where(fell, correlation, old.record), stalls, done)


def rejuvenate(
    stream: Stream,
    target: Density,
    base: Proposal,
    fitted: StudentMixture,
    blocks: gibbs.Blocks | None,
    origin: Batch,
    movers: Movers,
    beta: Array,
    most: int,
) -> tuple[Batch, Movers]:
    """Moves that leave base^(1 − beta) · target^beta unchanged, up to `most` in all."""
    size = target.layout.num_continuous
    dtype = target.program.dtype
    smooth = size >= LEAST_FOR_GRADIENTS and target.program.has_gradient
    width = min(max(target.plan.block, 16), len(origin.points) // 2)
    separable = isinstance(base, Prior) and not target.program.info.enumerated
    kernel = Kernel(
        density=target,
        move=Leapfrog(np.asarray(LEAPFROG_STEPS, dtype)) if smooth else None,
        blocks=blocks,
        metric=Metric.unit(size, dtype, rank=0),
        width=min(width, GROUP) if on_cpu() else width,
        tempering=Tempering(Partial(_log_base, base), beta, separable),
    )
    movers, others = _refit(movers, origin, fitted, filled((), 1) if base is fitted else beta)

    def cycle(index: Integer, state: _Mixing) -> _Mixing:
        moves = Partial(_cycle, streams.fork(stream, index), kernel, others, state.movers)
        chains = _in_groups(state.particles, beta, kernel.width)
        moved, outcome = map_groups(moves, chains, kernel.width, target.plan)
        return _assess(state, origin, kernel, moved, outcome, most)

    is_spent = on_host(movers.num_moves) >= most
    start = _Mixing(origin, movers, filled((), 1), filled(dtype=jnp.int32), is_spent)
    state = repeat(cycle, start, MAX_CYCLES)
    return state.particles, state.movers
