"""What the one-dimensional samplers do alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.diagnostics import geometry, rounding
from jaxmc.diagnostics.estimates import Estimate
from jaxmc.diagnostics.report import Report
from jaxmc.diagnostics.verdicts import Diagnostics, Verdict
from jaxmc.model.line import Line
from jaxmc.model.numpyro.sites import Values
from jaxmc.results.delivery import deliver
from jaxmc.results.draws import Draws
from jaxmc.results.finish import Examined, finish
from jaxmc.runtime import progress as bars
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import bookkeeping, namespace
from jaxmc.runtime.batching import CHUNK, can_share, in_blocks, on_cores
from jaxmc.runtime.pytrees import Array, PyTree, Record, length, on_host, take
from jaxmc.runtime.sharding import sharded
from jaxmc.runtime.streams import Stream

PIECE = 2**22  # draws; more would hold more memory, and fewer would repeat the set-up more often
CACHED_PIECE = 2**17  # for a sampler that is quick to set up, on a CPU


class Scalars(Record):
    """Independent draws of a scalar.

    `log_peak` is the size of the log density among them, for judging rounding.
    """

    draws: Array
    verdict: Verdict
    diagnostics: Diagnostics
    log_peak: Array
    log_evidence: Estimate | None = None


def evaluate(line: Line, function: Callable[..., Any], rows: PyTree) -> Any:
    plan = line.target.plan
    # Without any data, a scalar density is too cheap for blocks to pay.
    block = (
        length(rows) if line.target.program.footprint < 8 and plan.block >= CHUNK else plan.block
    )
    return sharded(lambda _, own: in_blocks(function, own, block), (), rows, plan.mesh)


class Piece(NamedTuple):
    values: Values
    report: Report
    points: Array  # some of the draws
    log_peak: Array


def as_piece(line: Line, found: Scalars) -> Piece:
    x = found.draws
    report = Report(
        jnp.sum(~jnp.isnan(x)).astype(x.dtype), found.verdict, found.diagnostics, found.log_evidence
    )
    points = geometry.strided(x[:, None], min(len(x), rounding.NUM_CHECKED))
    return Piece(
        line.target.named(evaluate(line, line.position, x)), report, points, found.log_peak
    )


@bookkeeping("num_samples", bulk=True)
def _joined(pieces: list[Piece], num_samples: int) -> Piece:
    """The figures are those of the worst piece, and the counts those of all."""
    xp = namespace(pieces)
    values = jax.tree.map(
        lambda *each: xp.concatenate(each)[:num_samples], *(p.values for p in pieces)
    )
    reports = jax.tree.map(lambda *each: xp.stack(each), *(piece.report for piece in pieces))
    worst = take(reports, xp.argmin(reports.verdict.passed.sum(axis=1)))
    if worst.diagnostics.num_proposals is not None:
        worst = worst.adding({}, num_proposals=xp.sum(reports.diagnostics.num_proposals))
    report = worst._replace(
        ess=xp.minimum(xp.sum(reports.ess), num_samples),
        verdict=Verdict(reports.verdict.passed.all(axis=0)),
    )
    return pieces[0]._replace(values=values, report=report)


def in_pieces(
    method: str,
    run: Callable[[Stream, int], Piece],
    stream: Stream,
    line: Line,
    num_samples: int,
    progress: bool | None,
    cached: bool = False,
) -> Draws:
    """A long run is cut up, to bound its memory and to let Python show progress or see Ctrl-C.

    With `cached`, the pieces fit the cache, and the cores share them.
    """
    target = line.target
    count = -(-num_samples // (CACHED_PIECE if cached else PIECE))
    size = -(-num_samples // count)

    def piece(index: int) -> Piece:
        return jax.block_until_ready(run(streams.fork(stream, index), size) if index else whole)

    with bars.shown(progress), bars.task("drawing", count) as advance:
        whole = run(stream if count == 1 else streams.fork(stream, 0), size)  # alone, to compile
        if count > 1:
            running = (on_cores if cached and can_share(target.plan) else map)(piece, range(count))
            pieces = []
            for finished in running:
                pieces.append(finished)
                advance(1)
            whole = _joined(pieces, num_samples)
    examined = Examined(line, whole.points, log_peak=whole.log_peak)
    return deliver(finish(stream, method, target, whole.values, on_host(whole.report), examined))
