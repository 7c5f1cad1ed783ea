"""One round of a run of chains: drawing rows, judging them, and deciding what the next is to do."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.diagnostics import verdicts
from jaxmc.diagnostics.chains import lie_outside
from jaxmc.diagnostics.mixing import APART, FAR_APART, SHORT_CHAIN, Criteria, mixing_report
from jaxmc.diagnostics.report import Report
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.mcmc.adapt import lockstep, window
from jaxmc.mcmc.adapt.lockstep import side_by_side
from jaxmc.mcmc.adapt.step_size import Adaptation
from jaxmc.mcmc.kernels.moves import Leapfrog
from jaxmc.mcmc.kernels.transition import Chains, Kernel, Statistics
from jaxmc.model.numpyro.sites import Values
from jaxmc.runtime import arguments
from jaxmc.runtime import progress as bars
from jaxmc.runtime.arrays import count_up, namespace, put, write
from jaxmc.runtime.control import either
from jaxmc.runtime.pytrees import Array, Integer, Record, surely
from jaxmc.runtime.streams import Stream

TARGET_ACCEPTANCES = (0.87, 0.96, 0.99)  # the aim of the step size, after each run that diverged
# Of the transitions. A region that the chains cannot enter shows about as often as it is due.
MOST_DIVERGENT = 1e-3
MOST_ROUNDS = 8
MOST_GROWTH = 8  # of the thinning in one round, since a low ESS is itself a poor estimate
# Numbers computed between returns to Python, which take about a second.
NUMBERS_PER_CALL = 2e9


class Request(NamedTuple):
    """What a run is to give. All of it is static."""

    method: str
    criteria: Criteria
    num_samples: int  # of all the draws that are kept, how many to return
    num_warmup: int
    thinning: int = 1
    budget: float = 0  # evaluations; the thinning only grows if there is any
    may_restart: bool = True  # chains that lag far behind in warm-up
    num_spare: int = 0  # further chains, which only warm up

    @property
    def num_starts(self) -> int:
        return self.criteria.num_chains + self.num_spare


class Run(Record):
    kernel: Kernel
    chains: Chains
    drawing: Array  # which of them
    restart_points: Array
    draws: Array  # (draw, coordinate, chain)
    table: Array  # (draw, statistic, chain)
    sites: tuple[Values, Array, Array] | None  # what `Density.draws` gives
    report: Report | None
    # What the next round is to do.
    num_warmup: Array
    acceptance_level: Array  # an index into TARGET_ACCEPTANCES
    first_draw: Array
    thinning: Array
    evaluations: Array
    done: Array


def first_run(kernel: Kernel, chains: Chains, request: Request, xp: Any) -> Run:
    count, num_draws = request.criteria[:2]
    size, dtype = len(chains.position), chains.position.dtype
    return Run(
        kernel=kernel,
        chains=chains,
        drawing=np.arange(count, dtype=np.int32),
        restart_points=xp.full_like(chains.position, np.nan),
        draws=xp.zeros((num_draws, size, count), dtype),
        table=xp.zeros((num_draws, len(Statistics._fields), count), dtype),
        sites=None,
        report=None,
        num_warmup=xp.asarray(request.num_warmup * xp.isfinite(chains.log_density).all(), np.int32),
        acceptance_level=np.zeros((), np.int32),
        first_draw=np.zeros((), np.int32),
        thinning=np.asarray(request.thinning, np.int32),
        evaluations=np.zeros((), dtype),
        done=np.asarray(False),
    )


def fill(stream: Stream, run: Run, keep: Callable[[Callable[[], Run]], None] | None = None) -> Run:
    """Draw the rows from `first_draw` on. `keep` is told how to make a run of the rows so far."""
    kernel = run.kernel
    total, _, count = run.draws.shape
    xp = namespace(stream, run)
    evaluations = NUMBERS_PER_CALL / (kernel.width * kernel.density.program.footprint)
    affordable = evaluations / kernel.cost / run.thinning
    span = xp.clip(affordable, 1, lockstep.capacity(kernel)).astype(np.int32)

    def having(drawing: Chains, rows: Array, table: Array) -> Run:
        chains = jax.tree.map(
            lambda old, new: put(old, (..., run.drawing), new), run.chains, drawing
        )
        spent = kernel.cost * run.thinning * (len(rows) - run.first_draw) * count
        return run._replace(
            chains=chains, draws=rows, table=table, evaluations=run.evaluations + spent
        )

    def call(index: Integer, state: tuple[Any, ...]) -> tuple[Any, ...]:
        first = run.first_draw + index * span
        number = xp.minimum(span, total - first)
        chains, *new = lockstep.advance(
            stream, kernel, state[0], Adaptation(), first, number, run.thinning
        )
        rows, table = (write(*pair, first, number) for pair in zip(state[1:], new, strict=True))
        if keep is not None:
            keep(lambda: having(chains, rows[: first + number], table[: first + number]))
        show(number * count)
        return chains, rows, table

    with bars.task("sampling", total * count) as show:
        calls = -((run.first_draw - total) // span)
        drawing = jax.tree.map(lambda leaf: xp.take(leaf, run.drawing, axis=-1), run.chains)
        return having(*count_up(calls, call, (drawing, run.draws, run.table)))


def judge(run: Run, request: Request) -> Run:
    xp = namespace(run)
    statistics = Statistics(*side_by_side(run.table))
    draw = lockstep.evaluate(lockstep.DRAWS, run.kernel, side_by_side(run.draws))
    report = mixing_report(
        run.kernel.density.program, draw[0], statistics.diverging, request.criteria
    )
    transitions = len(statistics.lp) * run.thinning.astype(run.draws.dtype)
    divergences = xp.sum(statistics.diverging)
    ends = run.chains.log_density
    moves = xp.sum(statistics.accepted.reshape(-1, request.criteria.num_chains), axis=0)
    stuck = xp.sum(moves < xp.median(moves) / 20) + request.criteria.num_chains * (
        xp.max(moves) == 0
    )
    problems = {
        Problem.NO_DENSITY: xp.any(~(ends > -np.inf)),
        Problem.INFINITE_DENSITY: xp.any(ends == np.inf),
        Problem.DIVERGENT: divergences > MOST_DIVERGENT * transitions,
        Problem.STUCK: (stuck > 0) & (request.criteria.num_draws >= SHORT_CHAIN),
    }
    report = report.adding(
        problems,
        num_proposals=xp.minimum(transitions, arguments.LARGEST_COUNT).astype(np.int32),
        num_nan=xp.sum(statistics.num_nan).astype(np.int32),
        acceptance_rate=xp.mean(statistics.acceptance_rate),
        num_divergences=divergences.astype(np.int32)
        if isinstance(run.kernel.move, Leapfrog)
        else None,
        _num_stuck=stuck,
    )
    return run._replace(sites=draw, report=report)


def _began_astray(run: Run) -> Array:
    """Whether some chain's first row lies far outside the range of all the later half.

    R-hat, which sees only ranks, overlooks a few such rows. They can still double a variance.
    """
    later = side_by_side(run.draws[len(run.draws) // 2 :])
    margin = 1.5 * run.kernel.density.layout.per_coordinate("discrete")
    return namespace(run).any(lie_outside(run.draws[0], later, 0.5, margin))


def plan(run: Run, earlier: Run, index: Integer, request: Request) -> Run:
    """Take smaller steps, warm up again, draw all rows anew, go on with more thinning, or stop."""
    xp = namespace(run)
    report = run.report
    total = request.criteria.num_draws
    assert report is not None
    figures = report.diagnostics
    assert figures.r_hat is not None and figures.tail_ess is not None
    left = request.budget - run.evaluations
    round_cost = run.kernel.cost * run.thinning * total * request.criteria.num_chains

    has = report.verdict.has

    gentler = has(Problem.DIVERGENT | Problem.STUCK)
    if request.criteria.usual and figures.num_divergences is not None:
        # ArviZ warns of even one. That is worth repeating a short run, if the budget is ample.
        is_cheap = (run.thinning == request.thinning) & (left > 4 * run.evaluations)
        gentler |= (figures.num_divergences > 0) & is_cheap
    gentler &= run.acceptance_level < len(TARGET_ACCEPTANCES) - 1
    gentler &= (index == 0) | ~(figures.r_hat > FAR_APART)
    # An unfinished warm-up is the likeliest cause of chains that disagree.
    again = gentler | ((index == 0) & (figures.r_hat > APART))
    shortfall = xp.maximum(
        request.criteria.least_ess / report.ess, request.criteria.least_tail_ess / figures.tail_ess
    )
    shortfall = xp.maximum(shortfall, (figures.r_hat - 1) / (request.criteria.most_r_hat - 1))
    shortfall = xp.nan_to_num(shortfall, nan=np.inf)
    growth = xp.clip(xp.ceil(1.15 * shortfall), 2, min(MOST_GROWTH, max(total, 2))).astype(np.int32)
    extend = ~again & has(Problem.UNMIXED | Problem.SLOW_MIXING) & ~has(Problem.DIVERGENT)
    # Such a chain was still warming up. Its rows would only be diluted by a longer run.
    astray = _began_astray(run) & ~has(Problem.DIVERGENT)
    growth = xp.where(extend & ~(astray & (earlier.num_warmup > 0)), growth, 1)
    # Chains in separate modes never meet, however long they run.
    hopeless = (index > 0) & (round_cost * (shortfall - 1) > left)
    if earlier.report is not None:
        hopeless |= (
            (earlier.first_draw > 0)
            & (figures.r_hat > APART)
            & (report.ess < 1.5 * earlier.report.ess)
        )
    # The thinning that chains needed while they diverged or stuck says little about better ones.
    thinning = xp.where(gentler, request.thinning, run.thinning)
    new_rounds = xp.where(astray, growth, growth - 1)  # otherwise the rows so far are kept
    cost = round_cost * xp.where(again, 2 * thinning / run.thinning, new_rounds)
    done = ~(again | ((extend | astray) & ~hopeless)) | ~(cost < left) | has(verdicts.NO_DRAWS)
    done |= (index == MOST_ROUNDS - 1) | has(Problem.RELABELLED)
    if request.criteria.usual and not surely(figures.r_hat <= APART):  # their modes can be weighed
        are_apart = window.are_apart(run.draws[:: total // lockstep.ROWS].swapaxes(0, 1))
        done |= (figures.r_hat > APART) & are_apart
    run = run._replace(report=report.adding({Problem.UNMIXED: astray}), done=xp.asarray(done))
    growth = xp.where(again, 1, growth)

    def next_round() -> Run:
        return _thinned(run, growth)._replace(
            num_warmup=xp.where(again, request.num_warmup * xp.where(gentler, 1, 2), 0),
            acceptance_level=run.acceptance_level + gentler,
            first_draw=xp.where(again | astray, 0, total // growth),
            thinning=thinning * growth,
        )

    return either(done, lambda: run, next_round)


def _thinned(run: Run, step: Array) -> Run:
    """With every so many of its rows at the front."""
    xp = namespace(run, step)
    total = len(run.draws)
    every = xp.minimum(xp.arange(1, total + 1) * step - 1, total - 1)
    counts = xp.cumsum(run.table, axis=0)[every]
    counts = xp.concatenate([counts[:1], counts[1:] - counts[:-1]])
    table = xp.where(lockstep.ADDITIVE, counts, run.table[every])
    return run._replace(draws=run.draws[every], table=table)
