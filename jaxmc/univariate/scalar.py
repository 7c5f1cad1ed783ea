"""What the one-dimensional samplers do alike."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.checks import density_checks, rounding
from jaxmc.checks.verdicts import Diagnostics, Problem, flags_of
from jaxmc.model import precision
from jaxmc.model.density import Density
from jaxmc.model.line import Line
from jaxmc.model.target import Target
from jaxmc.results import assembly
from jaxmc.results.assembly import Report
from jaxmc.results.delivery import deliver
from jaxmc.results.draws import Draws
from jaxmc.results.estimates import Estimate, Weighting
from jaxmc.runtime import progress as bars
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import bookkeeping, namespace
from jaxmc.runtime.batching import CHUNK, in_blocks, on_cores
from jaxmc.runtime.pytrees import PyTree, Record, is_traced, length, take
from jaxmc.runtime.sharding import sharded
from jaxmc.runtime.streams import Stream

PIECE = 2**22  # draws; more would hold more memory, and fewer would repeat the set-up more often
CACHED_PIECE = 2**17  # for a sampler that is quick to set up, on a CPU


class Scalars(Record):
    """Independent draws of a scalar.

    `log_peak` is the size of the log density among them, for judging rounding.
    """

    draws: jax.Array
    flags: jax.Array
    diagnostics: Diagnostics
    log_peak: jax.Array
    log_evidence: Estimate | None = None


def evaluate(line: Line, function: Callable[..., Any], rows: PyTree) -> Any:
    plan = line.target.plan
    # Without any data, a scalar density is too cheap for blocks to pay.
    block = (
        length(rows) if line.target.program.footprint < 8 and plan.block >= CHUNK else plan.block
    )
    return sharded(lambda _, own: in_blocks(function, own, block), (), rows, plan.mesh)


def as_draws(line: Line, found: Scalars, method: str) -> Draws:
    x = found.draws
    discrete = line.target.layout.has_discrete
    error = density_checks.coarseness(
        assembly.strided(x, density_checks.NUM_LINES),
        found.log_peak,
        discrete,
        must_vary=len(x) >= 8,
    )
    flags = found.flags | flags_of({Problem.ROUNDING: error > rounding.MOST_ERROR})
    size = jnp.sum(~jnp.isnan(x)).astype(x.dtype)
    report = Report(
        size, flags, found.diagnostics._replace(rounding_error=error), found.log_evidence
    )
    return Draws(
        samples=evaluate(line, line.position, x),
        _weighting=Weighting(),
        method=method,
        **assembly.conclude(line.target, report),
    )


@bookkeeping("num_samples", bulk=True)
def _joined(pieces: list[Draws], num_samples: int) -> Draws:
    """The figures are those of the worst piece, and the counts those of all."""
    xp = namespace(pieces)
    samples = jax.tree.map(
        lambda *leaves: xp.concatenate(leaves)[:num_samples], *(piece.samples for piece in pieces)
    )
    rest = (piece._replace(samples=None) for piece in pieces)
    stacked = jax.tree.map(lambda *leaves: xp.stack(leaves), *rest)
    worst = take(stacked, xp.argmax(stacked._flags))
    figures = worst.diagnostics
    if figures.num_proposals is not None:
        figures = figures._replace(num_proposals=xp.sum(stacked.diagnostics.num_proposals))
    return worst._replace(
        samples=samples, ess=xp.minimum(xp.sum(stacked.ess), num_samples), diagnostics=figures
    )


def _checked(draws: Draws, target: Target | None) -> Draws:
    """The comparison with float64 needs the model itself, so it lies outside the stage."""
    if target is None or is_traced(draws):
        return draws
    some = jax.tree.map(lambda leaf: np.asarray(leaf)[: rounding.NUM_CHECKED], draws._latents)

    def log_densities(density: Density) -> jax.Array:
        return density.map(Density.density_of, some)

    found = rounding.compare(
        precision.reference(target), lambda: log_densities(target), log_densities
    )
    if found is None:
        return draws
    error = np.fmax(np.asarray(draws.diagnostics.rounding_error), found.error)
    flags = np.asarray(draws._flags) | flags_of({Problem.ROUNDING: error > rounding.MOST_ERROR})
    evidence = draws.log_evidence and draws.log_evidence._replace(
        value=np.asarray(draws.log_evidence.value) + found.offset,
        reliable=np.asarray(draws.log_evidence.reliable) & (flags == 0),
    )
    figures = draws.diagnostics._replace(rounding_error=error)
    return draws._replace(_flags=flags, diagnostics=figures, log_evidence=evidence)


def in_pieces(
    run: Callable[[Stream, int], Draws],
    stream: Stream,
    num_samples: int,
    progress: bool | None,
    target: Target | None = None,
    cached: bool = False,
) -> Draws:
    """A long run is cut up, to bound its memory and to let Python show progress or see Ctrl-C.

    With `cached`, the pieces fit the cache, and the cores share them.
    """
    count = -(-num_samples // (CACHED_PIECE if cached else PIECE))
    size = -(-num_samples // count)

    def piece(index: int) -> Draws:
        return jax.block_until_ready(run(streams.fork(stream, index), size) if index else first)

    with bars.shown(progress), bars.task("drawing", count) as advance:
        if count == 1:
            return deliver(_checked(run(stream, num_samples), target))
        first = run(streams.fork(stream, 0), size)  # alone, since it compiles
        plan = first.target.plan
        threads = cached and plan.threads and plan.mesh is None and not is_traced(first)
        running = (on_cores if threads else map)(piece, range(count))
        if target is not None:
            precision.in_float64(target)  # traced while the cores draw
        pieces = []
        for finished in running:
            pieces.append(finished)
            advance(1)
    joined = _joined([each._replace(target=None) for each in pieces], num_samples)
    return deliver(_checked(joined._replace(target=first.target), target))
