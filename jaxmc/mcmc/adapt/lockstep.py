"""Running groups of chains through many transitions, with their step sizes learning or frozen."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.mcmc.adapt import step_size
from jaxmc.mcmc.adapt.step_size import Adaptation, first_log_step
from jaxmc.mcmc.kernels.moves import Leapfrog
from jaxmc.mcmc.kernels.transition import Chains, Kernel, Noise, Statistics, transition
from jaxmc.model.density import Density
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.batching import Plan, map_groups
from jaxmc.runtime.devices import num_cores, on_cpu
from jaxmc.runtime.pytrees import Array, Integer, PyTree, float_type, take
from jaxmc.runtime.streams import Stream

ROWS = 16  # draws of each chain in a window of warm-up
# A call from Python costs as much as tens of trajectories of a small model, or hundreds of steps of
# a walk, so it may hand back more rows.
MOST_ROWS = 64
MOST_WALK_ROWS = 2048
MOST_NUMBERS = 2**17
MOST_WALK_NUMBERS = 2**20
# A walk's noise is drawn for this many steps at once, as far as it stays in the cache.
NOISE_STEPS = 256
NOISE_NUMBERS = 2**14
# Chains a core. Fewer leave vector registers idle, and each one more must be warmed up.
CPU_GROUP = 20
GPU_GROUP = 200
LONE_CHAINS = 2  # that run one after another in a call from Python
# A model with arrays of about a thousand or more has a small block. Its time goes on arithmetic,
# which is up to twice as quick if a row of chains fills exactly two 512-bit registers.
ROW_BYTES = 128
ARITHMETIC_BOUND = 1024
# A window of warm-up ends with a few rows whose trajectories are cut into more steps.
FINE_ROWS = 2
FINENESS = 3
ADDITIVE = np.isin(Statistics._fields, ("n_steps", "diverging", "accepted", "num_nan"))[:, None]


def default_chains(plan: Plan) -> int:
    workers = 1 if plan.mesh is None else plan.mesh.size
    if not on_cpu():
        return GPU_GROUP * workers
    if plan.mesh is None and plan.threads:
        workers = min(num_cores(), 16)
    group = ROW_BYTES // float_type().itemsize if plan.block <= ARITHMETIC_BOUND else CPU_GROUP
    return workers * (group if workers <= 4 else group // 2)


def group_width(plan: Plan, num_chains: int, traced: bool, most: int | None) -> int:
    groups = num_cores() if on_cpu() and plan.threads and not traced else 1
    groups = min(groups, max(num_chains // 4, 1)) if plan.mesh is None else plan.mesh.size
    return min(-(-num_chains // groups), most or num_chains)


def capacity(kernel: Kernel) -> int:
    """The most rows of one call."""
    row = (kernel.density.layout.size + len(Statistics._fields)) * kernel.width
    if isinstance(kernel.move, Leapfrog):
        return min(max(MOST_NUMBERS // row, ROWS), MOST_ROWS)
    return min(max(MOST_WALK_NUMBERS // row, ROWS), MOST_WALK_ROWS)


def chains_at(kernel: Kernel, positions: Array, log_densities: Array) -> Chains:
    """With the first step sizes. A single element's follows the metric, as far as that goes."""
    xp = namespace(kernel.metric, positions)
    zeros = xp.zeros(positions.shape[1], positions.dtype)
    scale = kernel.metric.scale + zeros
    widths = xp.concatenate([scale, xp.ones_like(positions[kernel.size :])])
    log_steps = xp.log(xp.maximum(widths[len(positions) - kernel.num_single :], 0.5))
    return Chains(positions, log_densities, zeros + first_log_step(kernel), log_steps, scale)


def _rows(
    stream: Stream,
    kernel: Kernel,
    adaptation: Adaptation,
    counts: Array,
    group: Array,
    chains: Chains,
) -> tuple[Chains, Array, Array]:
    first, num_rows, thinning = counts
    begin, end = first * thinning, (first + num_rows) * thinning
    size, width = chains.position.shape

    def one(step: Array, state: tuple[Any, ...], noise: Noise | None = None) -> tuple[Any, ...]:
        chains, kept, table = state
        own = kernel
        if isinstance(kernel.move, Leapfrog):
            fineness = jnp.where(step >= end - adaptation.fine_rows, FINENESS, 1)
            own = kernel._replace(move=kernel.move._replace(fineness=fineness))
        shared = streams.fork(stream, step)
        chains, statistics, rates = transition(shared, own, chains, group, noise, adaptation.leap)
        chains = step_size.tuned(own, chains, statistics, rates, adaptation)
        row = step // thinning - first
        entry = jnp.stack(statistics) + jnp.where(ADDITIVE, table[row], 0)
        return chains, kept.at[row].set(chains.position), table.at[row].set(entry)

    table = jnp.zeros((capacity(kernel), len(Statistics._fields), width), chains.position.dtype)
    state = chains, jnp.zeros((len(table), size, width), table.dtype), table
    span = min(NOISE_NUMBERS // (size * width), NOISE_STEPS)
    if kernel.move is None or isinstance(kernel.move, Leapfrog) or span < 2:
        return jax.lax.fori_loop(begin, end, one, state)

    def stretch(index: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        noise = Noise.of(streams.fork(stream, "noise", index, group), kernel, span * width)
        noise = jax.tree.map(
            lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], span, width), -2, 0), noise
        )
        low, high = jnp.clip((index + jnp.arange(2, dtype=index.dtype)) * span, begin, end)
        return jax.lax.fori_loop(
            low, high, lambda n, old: one(n, old, take(noise, n - index * span)), state
        )

    return jax.lax.fori_loop(begin // span, -(-end // span), stretch, state)


def advance(
    stream: Stream,
    kernel: Kernel,
    chains: Chains,
    adaptation: Adaptation,
    first: Any = 0,
    num_rows: Integer = ROWS,
    thinning: Integer = 1,
) -> tuple[Chains, Array, Array]:
    """The chains, and `capacity` rows of positions and `Statistics`, `num_rows` filled.

    Rows are numbered from `first`, and how a run is cut into calls has no effect on its draws.
    """
    xp = namespace(adaptation, first, num_rows, thinning)
    counts = xp.asarray([first, num_rows, thinning], np.int32)
    adaptation = Adaptation(*(xp.asarray(each, chains.position.dtype) for each in adaptation))
    function = Partial(_rows, stream, kernel, adaptation, counts)
    piece = LONE_CHAINS if kernel.width == 1 else 1
    return map_groups(function, chains, kernel.width, kernel.density.plan, piece)


def _ignoring_index(method: Any, density: Density, _: Integer, positions: Array) -> PyTree:
    return method(density, positions)


def _gradient(density: Density, positions: Array) -> Array:
    return density.gradient(*density.split(positions))


GRADIENT, MARGINAL, PLACE, DRAWS = map(
    Partial, (_gradient, Density.marginal, Density.place, Density.draws)
)


def evaluate(method: Partial, kernel: Kernel, positions: Array) -> Any:
    """One of the methods above, for any number of columns."""
    density = kernel.density
    rows = capacity(kernel) if method is DRAWS else ROWS // 2  # it is given whole runs
    width = max(kernel.width, min(max(kernel.width, ROWS) * rows, density.plan.block))
    return map_groups(Partial(_ignoring_index, method, density), positions, width, density.plan)


def side_by_side(rows: Array) -> Array:
    """From axes (row, coordinate, chain) to a column for each draw, the chains interleaved."""
    return namespace(rows).moveaxis(rows, 0, 1).reshape(rows.shape[1], -1)
