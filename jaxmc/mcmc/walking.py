"""Running many Metropolis chains side by side, in blocks of steps, through warm-up and sampling."""

import math
import time
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.kernels.gibbs import Blocks
from jaxmc.mcmc.walk import Chain, Outcome, Sweep, advance
from jaxmc.mcmc.walk_tuning import Tuning, adapt, first_tuning
from jaxmc.model.density import Density
from jaxmc.proposals.moves import Move
from jaxmc.proposals.student import StudentMixture
from jaxmc.runtime import progress as bars
from jaxmc.runtime import streams
from jaxmc.runtime.batching import in_blocks
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import PyTree, Record, is_traced, static
from jaxmc.runtime.sharding import sharded
from jaxmc.runtime.streams import Stream

BLOCK = 32  # steps that share one draw of noise, and one update of the tuning
LONG_CHAIN = 50_000  # steps that repay a second compilation, for longer blocks
LONG_BLOCK = 1024  # steps whose noise is drawn at once
LONG_BLOCK_NUMBERS = 2**16  # and as many numbers as stay in the cache
SECONDS_PER_CALL = 0.2  # longer saves calls from Python, and delays Ctrl-C
BLOCKS_ON_MESH = 16  # a call; hosts must agree, so it cannot follow their clocks


class _Phase(Record):
    """A stretch of blocks: the warm-up, the sampling, or both."""

    warmup_blocks: Any
    block: int = static()
    thinning: int = static()


class Run(Record):
    chains: Chain
    tuning: Tuning | None
    blocks: Blocks | None
    kept: jax.Array  # (draw, chain, coordinate)
    num_accepted: jax.Array
    num_nan: jax.Array


@stage("num_samples", "adaptive")
def prepare(
    target: Density,
    starts: Chain,
    fitted: StudentMixture | None,
    blocks: Blocks | None,
    num_samples: int,
    adaptive: bool,
) -> Run:
    tuning = first_tuning(target.layout, fitted, starts.point[0]) if adaptive else None
    kept = jnp.zeros((num_samples, *starts.point.shape), starts.point.dtype)
    return Run(starts, tuning, blocks, kept, jnp.zeros(len(starts.point)), jnp.zeros((), jnp.int32))


def _walk(
    target: Density, sweep: Sweep, chains: Chain, noise: PyTree
) -> tuple[Chain, tuple[jax.Array, Outcome]]:
    """A block of steps. The noise and the output have axes (step, chain)."""

    def step(chains: Chain, noise: PyTree) -> tuple[Chain, tuple[jax.Array, Outcome]]:
        chains, outcome = in_blocks(
            lambda row: advance(target, sweep, *row), (chains, noise), target.plan.block
        )
        return chains, (chains.point, outcome)

    return jax.lax.scan(step, chains, noise)


def _walk_on_mesh(
    target: Density, sweep: Sweep, chains: Chain, noise: PyTree
) -> tuple[Chain, tuple[jax.Array, Outcome]]:
    def swap(tree: PyTree) -> Any:
        return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tree)

    def on_device(shared: tuple[Density, Sweep], rows: tuple[Chain, Any]) -> PyTree:
        chains, output = _walk(*shared, rows[0], swap(rows[1]))
        return chains, swap(output)

    chains, output = sharded(on_device, (target, sweep), (chains, swap(noise)), target.plan.mesh)
    return chains, swap(output)


@stage(donate=("run",))
def _advance(
    stream: Stream,
    target: Density,
    move: Move | None,
    phase: _Phase,
    run: Run,
    first: Any,
    last: Any,
) -> Run:
    num_samples, count, _ = run.kept.shape
    layout = target.layout
    warmup = phase.warmup_blocks
    size = phase.block
    walk = _walk if target.plan.mesh is None else _walk_on_mesh

    def block(index: jax.Array, run: Run) -> Run:
        sweep = Sweep(move) if run.tuning is None else run.tuning.sweep(run.blocks)
        noise = sweep.noise(streams.fork(stream, index), size * count, layout)
        noise = jax.tree.map(lambda leaf: leaf.reshape(size, count, *leaf.shape[1:]), noise)
        ends, (points, outcomes) = walk(target, sweep, run.chains, noise)
        tuning = run.tuning
        if tuning is not None and size == BLOCK:
            rows, ratios = jax.tree.map(
                lambda leaf: leaf.reshape(size * count, *leaf.shape[2:]), (points, outcomes)
            )
            begun = index / warmup
            ended = (index + 1) / warmup
            tuning = jax.lax.cond(
                index < warmup,
                lambda old: adapt(old, rows, ratios, begun, ended, layout),
                lambda old: old,
                tuning,
            )
        steps = (index - warmup) * size + jnp.arange(size)
        counted = (steps >= 0) & (steps < num_samples * phase.thinning)
        places = jnp.where(
            counted & ((steps + 1) % phase.thinning == 0), steps // phase.thinning, num_samples
        )
        accepted = outcomes.acceptance(sweep) if sweep.joint is None else outcomes.accepted
        return Run(
            chains=ends,
            tuning=tuning,
            blocks=run.blocks,
            kept=run.kept.at[places].set(points, mode="drop"),
            num_accepted=run.num_accepted + jnp.sum(accepted * counted[:, None], axis=0),
            num_nan=run.num_nan
            + jnp.sum(jnp.isnan(outcomes.log_ratio) & counted[:, None], dtype=jnp.int32),
        )

    return jax.lax.fori_loop(first, last, block, run)


def run_walks(
    stream: Stream, target: Density, move: Move | None, run: Run, num_warmup: int, thinning: int
) -> Run:
    """A direct call comes back to Python a few times a second.

    Where it does has no effect on the draws.
    """
    warmup = -(-num_warmup // BLOCK)
    steps = len(run.kept) * thinning
    phases = [(_Phase(warmup, BLOCK, thinning), warmup + -(-steps // BLOCK))]
    longer = min(LONG_BLOCK, LONG_BLOCK_NUMBERS // math.prod(run.kept.shape[1:]))
    if steps >= LONG_CHAIN and longer > 2 * BLOCK:  # it repays a second compilation
        phases = [(phases[0][0], warmup), (_Phase(0, longer, thinning), -(-steps // longer))]
    with bars.task("metropolis steps", sum(phase.block * total for phase, total in phases)) as show:
        for number, (phase, total) in enumerate(phases):
            own = streams.fork(stream, number)
            finished = 0
            span = 1
            while finished < total:
                began = time.perf_counter()
                last = total if is_traced(stream, run) else min(total, finished + span)
                run = jax.block_until_ready(_advance(own, target, move, phase, run, finished, last))
                show((last - finished) * phase.block)
                # Hosts that share a mesh must make the same calls, so they cannot each go by their
                # own clock.
                growth = min(16, SECONDS_PER_CALL / (time.perf_counter() - began))
                finished = last
                span = max(1, int(span * growth)) if target.plan.mesh is None else BLOCKS_ON_MESH
    return run
