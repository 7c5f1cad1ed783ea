"""Running lockstep chains until they have the ESS that is wanted, and judging them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc.adapt import lockstep, warmup
from jaxmc.adapt.lockstep import Adaptation, Chains, Kernel, Statistics, side_by_side
from jaxmc.checks import chains as diagnostics
from jaxmc.checks import density_checks, verdicts
from jaxmc.checks.verdicts import Problem
from jaxmc.frontend.sites import Layout
from jaxmc.mcmc import initialization
from jaxmc.model import precision
from jaxmc.model.density import or_missing
from jaxmc.model.flat import Draw
from jaxmc.model.target import Target
from jaxmc.results import assembly
from jaxmc.results.assembly import Report
from jaxmc.results.draws import Draws
from jaxmc.results.estimates import Weighting
from jaxmc.runtime import arguments, streams
from jaxmc.runtime import progress as bars
from jaxmc.runtime.arrays import cast_like, count_up, namespace
from jaxmc.runtime.control import driver, meanwhile, repeat
from jaxmc.runtime.pytrees import Array, Integer, Record, is_traced
from jaxmc.runtime.streams import Stream
from jaxmc.samplers import bridging
from jaxmc.samplers.engine import Engine, first_chains, first_kernel
from jaxmc.samplers.mixing import APART, SHORT_CHAIN, Request, mixing_report

ACCEPTANCES = (0.87, 0.96, 0.99)  # the aim of the step size, after each run that diverged
# Of the transitions. A region that the chains cannot enter shows about as often as it is due.
MOST_DIVERGENT = 1e-3
MOST_ROUNDS = 8
MOST_GROWTH = 8  # of the thinning in one round, since a low ESS is itself a poor estimate
# Numbers computed between returns to Python, which take about a second.
NUMBERS_PER_CALL = 2e9


class _Run(Record):
    kernel: Kernel
    chains: Chains
    rows: Array  # (draw, coordinate, chain)
    table: Array  # (draw, statistic, chain)
    draw: Draw | None
    report: Report | None
    # What the next round is to do.
    num_warmup: Array
    care: Array  # an index into ACCEPTANCES
    first_row: Array
    thinning: Array
    evaluations: Array
    done: Array


def _fill(stream: Stream, run: _Run) -> _Run:
    """Draw the rows from `first_row` on."""
    kernel = run.kernel
    total, _, count = run.rows.shape
    xp = namespace(stream, run)
    work = kernel.cost * run.thinning * kernel.width * kernel.density.chart.program.footprint
    span = kernel.capacity
    if xp is np:
        span = int(np.clip(NUMBERS_PER_CALL / work, 1, span))

    def call(index: Integer, state: tuple[Any, ...]) -> tuple[Any, ...]:
        first = run.first_row + index * span
        number = xp.minimum(span, total - first)
        chains, *new = lockstep.advance(
            stream, kernel, state[0], Adaptation(), first, number, run.thinning
        )
        if xp is not np:
            places = first + xp.arange(span)
            return chains, *(
                old.at[places].set(part, mode="drop")
                for old, part in zip(state[1:], new, strict=True)
            )
        for old, part in zip(state[1:], new, strict=True):
            old[first : first + number] = part[:number]
        show(int(number) * count)
        return chains, *state[1:]

    with bars.task("sampling" if xp is np else None, total * count) as show:
        calls = -((run.first_row - total) // span)
        chains, rows, table = count_up(calls, call, (run.chains, run.rows, run.table))
    spent = kernel.cost * run.thinning * (total - run.first_row) * count
    return run._replace(chains=chains, rows=rows, table=table, evaluations=run.evaluations + spent)


def _judge(run: _Run, layout: Layout, request: Request) -> _Run:
    xp = namespace(run)
    statistics = Statistics(*side_by_side(run.table))
    draw = lockstep.evaluate(lockstep.DRAW, run.kernel, side_by_side(run.rows))
    report = mixing_report(layout, draw.values, statistics.diverging, request)
    transitions = len(statistics.lp) * run.thinning.astype(run.rows.dtype)
    divergences = xp.sum(statistics.diverging)
    ends = run.chains.log_density
    moves = xp.sum(statistics.accepted.reshape(-1, request.num_chains), axis=0)
    stuck = xp.sum(moves < xp.median(moves) / 20) + request.num_chains * (xp.max(moves) == 0)
    problems = {
        Problem.NO_DENSITY: xp.any(~(ends > -np.inf)),
        Problem.INFINITE_DENSITY: xp.any(ends == np.inf),
        Problem.DIVERGENT: divergences > MOST_DIVERGENT * transitions,
        Problem.STUCK: (stuck > 0) & (request.num_rows >= SHORT_CHAIN),
    }
    report = report.adding(
        problems,
        num_proposals=xp.minimum(transitions, arguments.LARGEST_COUNT).astype(np.int32),
        num_nan=xp.sum(statistics.num_nan).astype(np.int32),
        acceptance_rate=xp.mean(statistics.acceptance_rate),
        num_divergences=divergences.astype(np.int32) if run.kernel.density.chart.smooth else None,
        _num_stuck=stuck,
    )
    return run._replace(draw=draw, report=report)


def _plan(run: _Run, earlier: _Run, index: Integer, request: Request) -> _Run:
    """Take smaller steps, warm up again, go on with more thinning, or stop."""
    xp = namespace(run)
    report = run.report
    total = request.num_rows
    assert report is not None
    figures = report.diagnostics
    left = request.budget - run.evaluations
    round_cost = run.kernel.cost * run.thinning * total * request.num_chains

    def has(problems: Problem) -> Array:
        return report.flags & int(problems) != 0

    careful = has(Problem.DIVERGENT | Problem.STUCK) & (run.care < len(ACCEPTANCES) - 1)
    # An unfinished warm-up is the likeliest cause of chains that disagree.
    again = careful | ((index == 0) & (figures.r_hat > APART))
    shortfall = xp.maximum(request.least_ess / report.ess, request.least_ess / 4 / figures.tail_ess)
    shortfall = xp.maximum(shortfall, (figures.r_hat - 1) / (request.most_r_hat - 1))
    shortfall = xp.nan_to_num(shortfall, nan=np.inf)
    growth = xp.clip(xp.ceil(1.15 * shortfall), 2, min(MOST_GROWTH, max(total, 2))).astype(np.int32)
    extend = ~again & has(Problem.UNMIXED | Problem.SLOW_MIXING) & ~has(Problem.DIVERGENT)
    # Chains in separate modes never meet, however long they run.
    hopeless = (index > 0) & (round_cost * (shortfall - 1) > left)
    if earlier.report is not None:
        hopeless |= (
            (earlier.first_row > 0)
            & (figures.r_hat > APART)
            & (report.ess < 1.5 * earlier.report.ess)
        )
    # The thinning that chains needed while they diverged or stuck says little about better ones.
    thinning = xp.where(careful, request.thinning, run.thinning)
    affordable = round_cost * xp.where(again, 2 * thinning / run.thinning, growth - 1) < left
    done = ~(again | (extend & ~hopeless)) | ~affordable | has(verdicts.NO_DRAWS)
    done |= index == MOST_ROUNDS - 1
    if xp is np and done:
        return run._replace(done=np.asarray(True))
    growth = xp.where(again | done, 1, growth)
    every = xp.minimum(xp.arange(1, total + 1) * growth - 1, total - 1)
    counts = xp.cumsum(run.table, axis=0)[every]
    counts = xp.concatenate([counts[:1], counts[1:] - counts[:-1]])
    return run._replace(
        rows=run.rows[every],
        table=xp.where(lockstep.ADDITIVE, counts, run.table[every]),
        num_warmup=xp.where(again, request.num_warmup * xp.where(careful, 1, 2), 0),
        care=run.care + careful,
        first_row=xp.where(again, 0, total // growth),
        thinning=thinning * growth,
        done=done,
    )


def _rehearsals(stream: Stream, target: Target, kernel: Kernel) -> list[Callable[[], Any] | None]:
    """Dummy calls, to compile on a spare core what a first fit will need after its starts."""
    chart = kernel.density.chart
    if not target.first_use((chart, kernel.width)):
        return []

    positions = np.zeros((chart.layout.size, kernel.width), chart.program.dtype)

    def transitions() -> None:
        chains = initialization.chains_at(kernel, positions)
        lockstep.advance(stream, kernel, chains, Adaptation(), 0, 0)

    def evaluations() -> None:
        # With discrete latents the search for starts begins by waiting for the transitions.
        methods = [lockstep.SURVEY] * chart.layout.has_discrete + [lockstep.DRAW]
        methods += [lockstep.SUMMED] * (
            kernel.density.summation is not None and target.has_evidence
        )
        for method in methods:
            lockstep.evaluate(method, kernel, positions)

    return [
        transitions,
        evaluations,
        precision.rehearsal(target, functools.partial(density_checks.rehearse, kernel)),
    ]


def _draws(stream: Stream, target: Target, run: _Run, request: Request) -> Draws:
    xp = namespace(run)
    report = run.report
    draw = run.draw
    count = request.num_chains
    assert report is not None and draw is not None
    statistics = Statistics(*side_by_side(run.table))
    total = request.num_rows * count
    if target.has_evidence and request.method == "hmc" and total >= 16:
        densities = statistics.lp.reshape(-1, count)
        own = streams.fork(stream, "evidence")
        report = report._replace(
            log_evidence=bridging.log_evidence(own, run.kernel, run.rows, densities)
        )
    findings = density_checks.examine_chains(
        precision.reference(target),
        run.kernel,
        side_by_side(run.rows[-8:]),
        statistics.lp[-8 * count :],
        draw.on_edge,
        density_checks.away_from_edges(draw.on_edge.T)[-8 * count :],
    )

    # Where fewer draws are wanted than the diagnostics need, they are spread over the run.
    num_rows = -(-request.num_samples // count)
    rows = np.arange(1, num_rows + 1) * request.num_rows // num_rows - 1
    chosen: Any = (rows[:, None] * count + np.arange(count)).ravel()[: request.num_samples]
    chosen = slice(request.num_samples) if num_rows == request.num_rows else chosen
    present = report.flags & int(verdicts.NO_DRAWS) == 0
    values = jax.tree.map(lambda leaf: xp.moveaxis(leaf[..., chosen], -1, 0), draw.values)
    if xp is not np or not present:
        values = or_missing(present, values)
    shown = {"lp": statistics.lp - draw.log_jacobian, "acceptance_rate": statistics.acceptance_rate}
    if run.kernel.density.chart.smooth:
        shown |= {
            "diverging": statistics.diverging > 0,
            "energy": statistics.energy,
            "step_size": statistics.step_size,
            "n_steps": statistics.n_steps.astype(np.int32),
        }
    weighting = Weighting(num_chains=count)
    if num_rows < request.num_rows and num_rows < 2 * diagnostics.SHORTEST_CHAIN:
        weighting = Weighting(lineage=xp.arange(request.num_samples, dtype=np.int32) % count)
    report = report._replace(ess=(report.ess * request.num_samples / total).astype(run.rows.dtype))
    return Draws(
        samples=target.position(values),
        _weighting=weighting,
        _statistics={name: each[chosen] for name, each in shown.items()},
        method=request.method,
        **assembly.conclude(target, report, findings),
    )


@driver("request")
def run_chains(
    stream: Stream, target: Target, engine: Engine, given: Array | None, request: Request
) -> tuple[Draws, Array]:
    """The draws, and the evaluations that they took. `given` holds starting points in rows."""
    count = request.num_chains
    traced = is_traced(stream, target, given)
    kernel = first_kernel(engine, count, traced, request.batch_size)

    def one_round(index: Integer, old: _Run) -> _Run:
        xp = namespace(old)
        own = streams.fork(stream, "round", index)
        aim = xp.asarray(ACCEPTANCES)[old.care]
        budget = max(request.budget, 0) or np.inf
        warm = warmup.warm_up(
            streams.fork(own, "warm-up"),
            old.kernel,
            old.chains,
            old.num_warmup,
            aim,
            budget - old.evaluations,
            index > 0,
        )
        run = old._replace(
            kernel=warm.kernel, chains=warm.chains, evaluations=old.evaluations + warm.evaluations
        )
        run = _plan(
            _judge(_fill(streams.fork(own, "draws"), run), target.layout, request),
            old,
            index,
            request,
        )
        return run if old.report is None else cast_like(run, old)

    rehearsals = [] if traced else _rehearsals(stream, target, kernel)
    with np.errstate(all="ignore"), meanwhile(*rehearsals):
        chains = first_chains(
            streams.fork(stream, "starts"), target, kernel, request.num_starts or count, given
        )
        chains = jax.tree.map(lambda leaf: leaf[..., np.arange(count) % leaf.shape[-1]], chains)
        xp = namespace(stream, chains)
        dtype = target.program.dtype
        alive = xp.all(xp.isfinite(chains.log_density))
        run = _Run(
            kernel=kernel,
            chains=chains,
            rows=xp.zeros((request.num_rows, *chains.position.shape), dtype),
            table=xp.zeros((request.num_rows, len(Statistics._fields), count), dtype),
            draw=None,
            report=None,
            num_warmup=xp.asarray(request.num_warmup * alive, np.int32),
            care=np.zeros((), np.int32),
            first_row=np.zeros((), np.int32),
            thinning=np.asarray(request.thinning, np.int32),
            evaluations=np.zeros((), dtype),
            done=np.asarray(False),
        )
        if traced:  # a compiled loop must know all of its state from the start
            shapes = jax.eval_shape(lambda run: _judge(run, target.layout, request), run)
            blank = jax.tree.map(
                lambda leaf: xp.zeros(leaf.shape, leaf.dtype), (shapes.draw, shapes.report)
            )
            run = run._replace(draw=blank[0], report=blank[1])
        run = repeat(one_round, run, MOST_ROUNDS)
        return _draws(stream, target, run, request), run.evaluations
