"""Random-walk Metropolis–Hastings on many chains at once."""

import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.proposals.fitting import fit_mixture
from jaxmc.proposals.moves import Independent, Move, resolve_move
from jaxmc.proposals.student import StudentMixture
from jaxmc.results import assembly, chains, estimates, verdicts
from jaxmc.results.assembly import Report
from jaxmc.results.draws import Draws, announce, latents_of
from jaxmc.results.estimates import Design
from jaxmc.results.verdicts import Diagnostics, Problem
from jaxmc.runtime import arguments, streams
from jaxmc.runtime import progress as bars
from jaxmc.runtime.batching import CHUNK, in_blocks, sharded
from jaxmc.runtime.control import driver, is_traced, repeat, stage
from jaxmc.runtime.pytrees import Record, filled, select, static
from jaxmc.runtime.streams import Stream
from jaxmc.samplers import common
from jaxmc.samplers.adaptation import Tuning, adapt, first_tuning
from jaxmc.samplers.transitions import Chain, Outcome, Sweep, acceptance, accepts, advance, chain_at, require_density
from jaxmc.targets.program import Values
from jaxmc.targets.target import Target
from jaxmc.weights.arithmetic import finite_only

BLOCK = 32  # steps that share one draw of noise, and one update of the tuning
LONG_CHAIN, LONG_BLOCK, LONG_BLOCK_NUMBERS = 50_000, 1024, 2**16
START_ATTEMPTS = 12
SECONDS_PER_CALL, BLOCKS_ON_MESH = 0.2, 16


class _Starting(Record):
    chains: Chain
    done: jax.Array


@stage("count")
def _scatter(stream: Stream, attempt: Any, fitted: StudentMixture, count: int) -> jax.Array:
    """Over-dispersed draws, from each mode of any weight in turn. Later attempts close in on the modes."""
    order = jnp.argsort(-fitted.log_masses)
    slots = order[jnp.arange(count) % jnp.maximum(jnp.sum(fitted.mass_shares > 0.005), 1)]
    spread = fitted._replace(widths=jnp.full(2, 1.5 * 0.7**attempt, fitted.widths.dtype))
    return jnp.where(
        attempt == START_ATTEMPTS - 1, fitted.anchors[slots], spread.points(streams.fork(stream, attempt), count, slots)
    )


@stage()
def _keep_finite(old: _Starting, points: jax.Array, densities: jax.Array) -> _Starting:
    new = _Starting(Chain(points, finite_only(densities)), jnp.isfinite(densities))
    return select(old.done, old, new)


def dispersed_starts(stream: Stream, target: Target, fitted: StudentMixture, count: int) -> Chain:
    def attempt(index: Any, old: _Starting) -> _Starting:
        points = _scatter(stream, index, fitted, count)
        return _keep_finite(old, points, target.densities(points))

    nowhere = _Starting(Chain(filled((count, target.layout.size)), filled((count,))), filled((count,), dtype=bool))
    return repeat(attempt, nowhere, START_ATTEMPTS).chains


class _Phase(Record):
    """A stretch of blocks: the warm-up, the sampling, or both."""

    warmup_blocks: Any
    block: int = static()
    thinning: int = static()


class _Run(Record):
    chains: Chain
    tuning: Tuning | None
    kept: jax.Array  # (draw, chain, coordinate)
    num_accepted: jax.Array
    num_nan: jax.Array


@stage("num_samples", "adaptive")
def _prepare(target: Target, starts: Chain, fitted: StudentMixture, num_samples: int, adaptive: bool) -> _Run:
    tuning = first_tuning(target.layout, fitted, starts.point[0]) if adaptive else None
    kept = jnp.zeros((num_samples, *starts.point.shape), starts.point.dtype)
    return _Run(starts, tuning, kept, jnp.zeros(len(starts.point)), jnp.zeros((), jnp.int32))


def _walk(target: Target, sweep: Sweep, chains: Chain, noise: Any) -> tuple[Chain, tuple[jax.Array, Outcome]]:
    """A block of steps. The noise and the output have axes (step, chain)."""

    def step(chains: Chain, noise: Any) -> tuple[Chain, tuple[jax.Array, Outcome]]:
        chains, outcome = in_blocks(lambda row: advance(target, sweep, *row), (chains, noise), target.plan.block)
        return chains, (chains.point, outcome)

    return jax.lax.scan(step, chains, noise)


def _walk_on_mesh(target: Target, sweep: Sweep, chains: Chain, noise: Any) -> tuple[Chain, tuple[jax.Array, Outcome]]:
    def swap(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tree)

    def on_device(shared: tuple[Target, Sweep], rows: tuple[Chain, Any]) -> Any:
        chains, output = _walk(*shared, rows[0], swap(rows[1]))
        return chains, swap(output)

    chains, output = sharded(on_device, (target, sweep), (chains, swap(noise)), target.plan.mesh)
    return chains, swap(output)


@stage(donate=("run",))
def _advance(
    stream: Stream, target: Target, move: Move | None, phase: _Phase, run: _Run, first: Any, last: Any
) -> _Run:
    (num_samples, count, _), layout, warmup, size = run.kept.shape, target.layout, phase.warmup_blocks, phase.block
    walk = _walk if target.plan.mesh is None else _walk_on_mesh

    def block(index: jax.Array, run: _Run) -> _Run:
        sweep = Sweep(move) if run.tuning is None else run.tuning.sweep()
        noise = sweep.noise(streams.fork(stream, index), size * count, layout)
        noise = jax.tree.map(lambda leaf: leaf.reshape(size, count, *leaf.shape[1:]), noise)
        ends, (points, outcomes) = walk(target, sweep, run.chains, noise)
        tuning = run.tuning
        if tuning is not None and size == BLOCK:
            rows, ratios = jax.tree.map(lambda leaf: leaf.reshape(size * count, *leaf.shape[2:]), (points, outcomes))
            begun, ended = index / warmup, (index + 1) / warmup
            tuning = jax.lax.cond(
                index < warmup, lambda old: adapt(old, rows, ratios, begun, ended, layout), lambda old: old, tuning
            )
        steps = (index - warmup) * size + jnp.arange(size)
        counted = (steps >= 0) & (steps < num_samples * phase.thinning)
        places = jnp.where(counted & ((steps + 1) % phase.thinning == 0), steps // phase.thinning, num_samples)
        accepted = acceptance(sweep, outcomes) if sweep.joint is None else accepts(outcomes.joint, noise[2][..., 0])
        return _Run(
            chains=ends,
            tuning=tuning,
            kept=run.kept.at[places].set(points, mode="drop"),
            num_accepted=run.num_accepted + jnp.sum(accepted * counted[:, None], axis=0),
            num_nan=run.num_nan + jnp.sum(jnp.isnan(outcomes.joint) & counted[:, None], dtype=jnp.int32),
        )

    return jax.lax.fori_loop(first, last, block, run)


def run_chains(stream: Stream, target: Target, move: Move | None, run: _Run, num_warmup: int, thinning: int) -> _Run:
    """A direct call comes back to Python a few times a second. Where it does has no effect on the draws."""
    warmup, steps = -(-num_warmup // BLOCK), len(run.kept) * thinning
    phases = [(_Phase(warmup, BLOCK, thinning), warmup + -(-steps // BLOCK))]
    longer = min(LONG_BLOCK, LONG_BLOCK_NUMBERS // math.prod(run.kept.shape[1:]))
    if steps >= LONG_CHAIN and longer > 2 * BLOCK:  # it repays a second compilation
        phases = [(phases[0][0], warmup), (_Phase(0, longer, thinning), -(-steps // longer))]
    with bars.task("metropolis steps", sum(phase.block * total for phase, total in phases)) as show:
        for number, (phase, total) in enumerate(phases):
            own, finished, span = streams.fork(stream, number), 0, 1
            while finished < total:
                began, last = time.perf_counter(), total if is_traced(stream, run) else min(total, finished + span)
                run = jax.block_until_ready(_advance(own, target, move, phase, run, finished, last))
                show((last - finished) * phase.block)
                # Hosts that share a mesh must make the same calls, so they cannot each go by their own clock.
                growth = min(16, SECONDS_PER_CALL / (time.perf_counter() - began))
                finished, span = last, max(1, int(span * growth)) if target.plan.mesh is None else BLOCKS_ON_MESH
    return run


@stage()
def _points(run: _Run) -> jax.Array:
    alive = jnp.isfinite(run.chains.log_density)
    return jnp.where(alive[:, None], run.kept, jnp.nan).reshape(-1, run.kept.shape[-1])


@stage("steps")
def _report(
    run: _Run, points: jax.Array, latents: Values, discrete: np.ndarray, steps: int
) -> tuple[Report, jax.Array, jax.Array]:
    count = len(run.chains.point)
    # R-hat is taken on the unconstrained scale, where tails are lighter and it has more power.
    points = jnp.where(discrete, jnp.round(points), points)
    r_hat = jnp.max(jax.lax.map(lambda series: chains.r_hat(series, count), points.T))
    stuck = jnp.any(run.num_accepted == 0) & ~jnp.all(discrete)
    r_hat = jnp.where(stuck, jnp.inf, r_hat)
    ess = estimates.worst_ess(latents, Design(num_chains=count))
    problems = {
        Problem.NO_DENSITY: jnp.any(~(run.chains.log_density > -jnp.inf)),
        Problem.INFINITE_DENSITY: jnp.any(run.chains.log_density == jnp.inf),
        Problem.UNMIXED: ~(r_hat <= verdicts.most_r_hat(count)),
        Problem.LOW_ESS: ~(ess >= 4 * verdicts.LEAST_ESS),
    }
    proposals = jnp.asarray(min(count * steps, arguments.LARGEST_COUNT), jnp.int32)
    figures = Diagnostics(
        num_proposals=proposals, num_nan=run.num_nan, acceptance_rate=jnp.mean(run.num_accepted) / steps, r_hat=r_hat
    )
    # An odd number of rows keeps the stride from staying on one of the interleaved chains.
    return (
        Report(ess, verdicts.flags_of(problems), figures),
        assembly.strided(points),
        assembly.strided(points, min(len(points), 4 * CHUNK - 1)),
    )


@driver("num_samples", "num_chains", "num_warmup", "thinning")
def _metropolis(
    stream: Stream,
    target: Target,
    move: Move | None,
    starts: Chain | None,
    num_samples: int,
    num_chains: int,
    num_warmup: int,
    thinning: int,
) -> Draws:
    fitted = fit_mixture(streams.fork(stream, common.FIT), target).mixture
    if starts is None:
        starts = dispersed_starts(streams.fork(stream, common.TUNE), target, fitted, num_chains)
    run = _prepare(target, starts, fitted, num_samples, move is None)
    run = run_chains(streams.fork(stream, common.DRAW), target, move, run, num_warmup, thinning)
    points = _points(run)
    values = target.map(Target.draw_at, points)
    discrete = target.layout.per_coordinate("discrete")
    report, some, many = _report(
        run._replace(kept=None), points, latents_of(target, values), discrete, num_samples * thinning
    )
    report = common.cross_checked(stream, target, report, fitted, many)
    given = move.proposal if isinstance(move, Independent) else None
    report = common.audited(stream, target, report, given, fitted, reach=float(num_chains * num_samples * thinning))
    design = Design(num_chains=num_chains)
    return Draws(
        samples=target.position(values),
        _design=design,
        method="metropolis",
        **common.conclude(target, report, some, fitted),
    )


def _given_starts(target: Target, init: Any, num_chains: int) -> Chain:
    first = target.layout.sites[0]
    one_each = np.ndim(target.named(init, "init").get(first.name, 0)) > len(first.shape)
    latents = target.latents(init, "init", (num_chains,) * one_each)
    if not one_each:
        latents = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (num_chains, *leaf.shape)), latents)
    starts = jax.vmap(chain_at, (None, 0))(target, latents)
    require_density(starts, "init")
    return starts


def default_warmup(target: Target) -> int:
    return min(max(1_000, 200 * target.layout.size), 20_000)


def metropolis(
    key: jax.Array,
    target: Target,
    num_samples: int,
    *,
    num_chains: int = 8,
    num_warmup: int | None = None,
    thinning: int = 1,
    proposal: Any = None,
    init: Any = None,
    batch_size: int | None = None,
    mesh: Any = None,
    progress: bool | None = None,
) -> Draws:
    """Markov chains that accept x′ ~ q(· | x) with probability min(1, p(x′) q(x | x′) / (p(x) q(x′ | x))).

    The default move is a Gaussian walk whose scale and covariance are learnt from all chains in warm-up and then
    frozen. Integer sites also move one block at a time, each with its own scale. The result is unreliable, with a
    warning, if R-hat exceeds 1.02 (1.01 with up to four chains), `ess` is below 400, or an independent importance
    sample disagrees.

    Args:
        key: A PRNG key.
        target: What to sample.
        num_samples: Draws kept from each chain.
        num_chains: How many chains run side by side.
        num_warmup: Steps dropped from each chain, rounded up to a multiple of 32. By default 200 a coordinate,
            between 1,000 and 20,000.
        thinning: Steps for each kept draw.
        proposal: `proposals.random_walk`, `proposals.conditional`, or any proposal, for an independence move.
            These are not adapted.
        init: A position for all chains, or one for each along a leading axis. By default, starts are dispersed
            around every mode that a search finds.
        batch_size: Chains evaluated at once. By default it follows from the model's size.
        mesh: Devices to share the chains.
        progress: Whether to show progress bars. By default, for slow steps in a terminal or notebook.

    Raises:
        ValueError: If `init` has no finite density.
        SamplingError: If no start is found, or a chain reaches an infinite density.

    Examples:
        >>> result = jaxmc.metropolis(key, target, 2_000)
        >>> result.samples["mu"].shape, bool(result.diagnostics.r_hat < 1.01)
        ((16000,), True)
    """
    stream, target, num_samples = common.begin(key, target, num_samples, batch_size, mesh)
    num_chains, thinning = arguments.count("num_chains", num_chains), arguments.count("thinning", thinning)
    num_warmup = default_warmup(target) if num_warmup is None else arguments.count("num_warmup", num_warmup, least=0)
    arguments.count("num_samples * thinning", num_samples * thinning)
    common.require_room("num_samples * num_chains", target, (num_samples + BLOCK) * num_chains)
    move, starts = resolve_move(proposal, target), None if init is None else _given_starts(target, init, num_chains)
    with bars.shown(progress):
        return announce(_metropolis(stream, target, move, starts, num_samples, num_chains, num_warmup, thinning))
