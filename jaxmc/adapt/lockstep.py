"""Many chains that take their steps together, so that one evaluation of the model serves all."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.kernels import gibbs
from jaxmc.kernels.accept import accept, chance
from jaxmc.kernels.leapfrog import Trajectory, leapfrog
from jaxmc.kernels.metric import Metric
from jaxmc.model.flat import FlatDensity
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.batching import Plan, num_cores, on_cpu
from jaxmc.runtime.columns import map_groups
from jaxmc.runtime.pytrees import Array, Flag, Integer, PyTree, Record, float_type, static
from jaxmc.runtime.streams import Stream

ROWS = 16  # draws of each chain in a window of warm-up
# A call from Python costs as much as tens of steps of a small model, so it may hand back more rows.
MOST_ROWS = 64
MOST_NUMBERS = 2**17
# Chains a core. Fewer leave vector registers idle, and each one more must be warmed up.
CPU_GROUP = 20
GPU_GROUP = 200
# A model with arrays of about a thousand or more has a small block. Its time goes on arithmetic,
# which is up to twice as quick if a row of chains fills exactly two 512-bit registers.
ROW_BYTES = 128
ARITHMETIC_BOUND = 1024
JITTER = 0.7  # of a trajectory's length, so that no direction's period matches it
# The share of steps that are much shorter, which frees a chain where the curvature is high.
SHORT_STEPS = 0.08
# A window of warm-up ends with a few rows whose trajectories are cut into more steps.
FINE_ROWS = 2
FINENESS = 3
# In energy, for a wary kernel. The reverse move is as good as never accepted, so balance holds.
MOST_GAIN = 20
GRADIENT_COST = 4  # in evaluations of the density, for budgets


class Chains(NamedTuple):
    """Each array has the chains along its last axis."""

    position: Array
    log_density: Array
    log_step: Array  # of the move of all continuous coordinates
    log_steps: Array  # of the single elements
    scale: Array  # in the place of the metric's, so that each chain can have its own at first


class Statistics(NamedTuple):
    """Of one transition, under ArviZ's names. Those that count add up over thinned transitions."""

    lp: Array
    energy: Array
    acceptance_rate: Array
    step_size: Array
    n_steps: Array
    diverging: Array
    accepted: Array
    num_nan: Array
    blocked: Array  # whether the trajectory ended behind a wall of zero density


ADDITIVE = np.isin(Statistics._fields, ("n_steps", "diverging", "accepted", "num_nan"))[:, None]


class Kernel(Record):
    """What all chains share."""

    density: FlatDensity
    blocks: gibbs.Blocks | None
    metric: Metric
    num_steps: Array  # of a trajectory, on average
    width: int = static()  # chains that are evaluated together
    wary: bool = static(default=False)  # of a false mode, which no true trajectory leads into

    @property
    def capacity(self) -> int:
        """The most rows of one call."""
        row = (self.density.chart.layout.size + len(Statistics._fields)) * self.width
        return min(max(MOST_NUMBERS // row, ROWS), MOST_ROWS)

    @property
    def cost(self) -> Array:
        """Of one transition of one chain."""
        chart = self.density.chart
        values = 1 if self.density.summation is None else len(self.density.summation.valid)
        joint = values * (1 + chart.smooth * GRADIENT_COST * (self.num_steps + 0.5))
        return joint * bool(chart.num_continuous) + (
            0 if self.blocks is None else self.blocks.cost + 1
        )


class Adaptation(NamedTuple):
    """How step sizes learn. With no gain they are frozen."""

    gain: Array = 0.0
    pooled: Array = 1.0  # 0 for each chain by its own acceptance, 1 by that of its group
    acceptance: Array = 0.8
    fine_rows: Array = 0
    # A rise in the log density that is taken whatever the error in energy. Far from the posterior
    # that error is never small, and a chain would otherwise creep.
    leap: Array = np.inf


def default_chains(plan: Plan) -> int:
    workers = 1 if plan.mesh is None else plan.mesh.size
    if not on_cpu():
        return GPU_GROUP * workers
    if plan.mesh is None and plan.threads:
        workers = min(num_cores(), 16)
    group = ROW_BYTES // float_type().itemsize if plan.block <= ARITHMETIC_BOUND else CPU_GROUP
    return workers * (group if workers <= 4 else group // 2)


def group_width(density: FlatDensity, num_chains: int, traced: bool, most: int | None) -> int:
    plan = density.plan
    groups = num_cores() if on_cpu() and plan.threads and not traced else 1
    groups = min(groups, max(num_chains // 4, 1)) if plan.mesh is None else plan.mesh.size
    return min(-(-num_chains // groups), most or num_chains)


def _learnt(acceptance: jax.Array, adaptation: Adaptation) -> jax.Array:
    mean = jnp.mean(acceptance, axis=-1, keepdims=True)
    return acceptance + adaptation.pooled * (mean - acceptance)


def _or_impossible(log_density: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)


def _sweep(
    stream: Stream, kernel: Kernel, chains: Chains, adaptation: Adaptation
) -> tuple[Chains, jax.Array]:
    """The single elements, and their mean rate of acceptance."""
    density = kernel.density
    blocks = kernel.blocks
    joint, single = kernel.density.split(chains.position)
    assert blocks is not None
    if density.summation is None:
        terms = Partial(FlatDensity.terms, density, joint)
        swept = gibbs.sweep(stream, terms, blocks, chains.log_steps, single)
    else:
        log_odds = density.log_odds(chains.position)
        swept = gibbs.redraw(stream, log_odds, density.summation.candidates, single)
    position = jnp.concatenate([joint, swept.elements])
    rates = _learnt(swept.acceptance, adaptation)
    moved = chains._replace(
        position=position,
        log_density=_or_impossible(density.log_density(position)),
        log_steps=gibbs.tuned_log_steps(
            chains.log_steps, rates, adaptation.gain, blocks.whole[:, None]
        ),
    )
    return moved, jnp.mean(swept.acceptance, axis=0)


def _joint_move(
    shared: Stream,
    own: Stream,
    kernel: Kernel,
    chains: Chains,
    adaptation: Adaptation,
    fineness: Integer,
) -> tuple[Chains, Statistics]:
    """All continuous coordinates together: a trajectory or, with no gradient, a step of a walk."""
    density = kernel.density
    position = chains.position
    log_density = chains.log_density
    metric = kernel.metric._replace(scale=chains.scale)
    smooth = density.chart.smooth
    size = density.chart.num_continuous
    zeros = jnp.zeros_like(log_density)
    if density.summation is not None:
        log_density = _or_impossible(density.moving_density(position))
    words = streams.bits(own, (size + 3, len(zeros)))
    noise = jax.lax.optimization_barrier(streams.to_normal(words[:size]))
    shortening = jnp.clip(streams.to_uniform(words[size]) / SHORT_STEPS, 0.05, 1)
    step_size = jnp.exp(chains.log_step) * shortening
    continuous = position[:size]
    discrete = position[size:]
    if smooth:
        length = kernel.num_steps * (
            1 + JITTER * (2 * streams.to_uniform(streams.word(shared)) - 1)
        )
        num_steps = jnp.ceil(length) * fineness
        step_size *= length / num_steps
        gradient = Partial(FlatDensity.gradient, density, discrete=discrete)
        path = leapfrog(gradient, metric, continuous, noise, step_size, num_steps.astype(int))
    else:
        num_steps = jnp.ones(())
        path = Trajectory(continuous + step_size * metric.colour(noise), zeros, zeros)
    # Fused with the concatenation, arithmetic on either side of it would not be vectorised.
    barrier = jax.lax.optimization_barrier
    proposal = barrier(jnp.concatenate([barrier(path.end), discrete]))
    proposed = density.moving_density(proposal)
    log_ratio = proposed - log_density + (path.first_kinetic - path.last_kinetic)
    if kernel.wary:
        log_ratio = jnp.where(log_ratio > MOST_GAIN, -jnp.inf, log_ratio)
    else:
        log_ratio = jnp.where(proposed - log_density > adaptation.leap, 0, log_ratio)
    threshold = jnp.log(streams.to_fine_uniform(words[-2], words[-1]))
    new = (proposal, proposed, path.last_kinetic)
    old = (position, log_density, path.first_kinetic)
    (position, log_density, kinetic), accepted = accept(log_ratio, threshold, new, old)
    diverged = path.diverged(log_ratio) & smooth
    # A smaller step would have met the same wall.
    blocked = ~jnp.isfinite(proposed) & ~diverged & smooth
    error = _learnt(jnp.where(blocked, 0, chance(log_ratio) - adaptation.acceptance), adaptation)
    statistics = Statistics(
        lp=log_density,
        energy=kinetic - log_density,
        acceptance_rate=chance(log_ratio),
        step_size=step_size,
        n_steps=zeros + num_steps,
        diverging=zeros + diverged,
        accepted=zeros + accepted,
        num_nan=zeros + jnp.isnan(proposed),
        blocked=zeros + blocked,
    )
    log_step = chains.log_step + adaptation.gain * (fineness == 1) * error
    if smooth:  # beyond one standard deviation, steps resonate and merely flip the sign
        log_step = jnp.minimum(log_step, 0)
    return chains._replace(
        position=position, log_density=log_density, log_step=log_step
    ), statistics


def transition(
    shared: Stream,
    own: Stream,
    kernel: Kernel,
    chains: Chains,
    adaptation: Adaptation,
    fineness: Integer = 1,
) -> tuple[Chains, Statistics]:
    """The joint move, and then the sweep, which also draws anew what that move summed out."""
    statistics = None
    if kernel.density.chart.num_continuous:
        chains, statistics = _joint_move(shared, own, kernel, chains, adaptation, fineness)
    if kernel.blocks is not None:
        chains, rate = _sweep(streams.fork(own, "sweep"), kernel, chains, adaptation)
        if statistics is None:
            blank = Statistics(*[jnp.zeros_like(rate)] * len(Statistics._fields))
            statistics = blank._replace(acceptance_rate=rate, accepted=jnp.ones_like(rate))
    assert statistics is not None
    return chains, statistics._replace(lp=chains.log_density)


def _rows(
    stream: Stream,
    kernel: Kernel,
    adaptation: Adaptation,
    counts: jax.Array,
    group: jax.Array,
    chains: Chains,
) -> tuple[Chains, jax.Array, Statistics]:
    first, num_rows, thinning = counts

    def one(index: jax.Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        chains, kept, table = state
        row = index // thinning
        shared = streams.fork(stream, first * thinning + index)
        fineness = jnp.where(index >= num_rows * thinning - adaptation.fine_rows, FINENESS, 1)
        chains, new = transition(
            shared, streams.fork(shared, group), kernel, chains, adaptation, fineness
        )
        entry = jnp.stack(new) + jnp.where(ADDITIVE, table[row], 0)
        return chains, kept.at[row].set(chains.position), table.at[row].set(entry)

    shape = chains.position.shape
    dtype = chains.position.dtype
    empty = (
        jnp.zeros((kernel.capacity, *shape), dtype),
        jnp.zeros((kernel.capacity, len(Statistics._fields), shape[-1]), dtype),
    )
    return jax.lax.fori_loop(0, num_rows * thinning, one, (chains, *empty))


def advance(
    stream: Stream,
    kernel: Kernel,
    chains: Chains,
    adaptation: Adaptation,
    first: Any = 0,
    num_rows: Integer = ROWS,
    thinning: Integer = 1,
) -> tuple[Chains, Array, Array]:
    """The chains, and `kernel.capacity` rows of positions and `Statistics`, `num_rows` filled.

    Rows are numbered from `first`, and how a run is cut into calls has no effect on its draws.
    """
    xp = namespace(adaptation, first, num_rows, thinning)
    counts = xp.asarray([first, num_rows, thinning], np.int32)
    adaptation = Adaptation(*(xp.asarray(each, chains.position.dtype) for each in adaptation))
    function = Partial(_rows, stream, kernel, adaptation, counts)
    return map_groups(function, chains, kernel.width, kernel.density.plan)


def _ignoring_index(method: Any, density: FlatDensity, _: Integer, positions: jax.Array) -> PyTree:
    return method(density, positions)


def _survey(
    with_gradient: Flag, density: FlatDensity, positions: jax.Array
) -> tuple[jax.Array, jax.Array | None]:
    """The choice is an input, so that one program serves both."""
    joint, single = density.split(positions)
    gradient = None
    if density.chart.smooth:
        gradient = jax.lax.cond(with_gradient, density.gradient, lambda x, _: 0 * x, joint, single)
    return density.log_density(positions), gradient


SURVEY, DENSITY = (Partial(_survey, np.asarray(wanted)) for wanted in (True, False))
SUMMED = Partial(FlatDensity.moving_density)
PLACE, DRAW = map(Partial, (FlatDensity.place, FlatDensity.draw))


def evaluate(method: Partial, kernel: Kernel, positions: Array) -> Any:
    """One of the methods above, for any number of columns.

    `SURVEY` gives the log density and its gradient, and `DENSITY` zeros in the place of that.
    """
    density = kernel.density
    rows = kernel.capacity if method is DRAW else ROWS // 2  # it is given whole runs
    width = max(kernel.width, min(kernel.width * rows, density.plan.block))
    return map_groups(Partial(_ignoring_index, method, density), positions, width, density.plan)


def side_by_side(rows: Array) -> Array:
    """From axes (row, coordinate, chain) to a column for each draw, the chains interleaved."""
    return namespace(rows).moveaxis(rows, 0, 1).reshape(rows.shape[1], -1)
