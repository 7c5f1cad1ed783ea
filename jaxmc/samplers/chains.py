"""Running lockstep chains until they have the ESS that is wanted, and judging them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.adapt import lockstep, selection, warmup, window
from jaxmc.adapt.lockstep import side_by_side
from jaxmc.adapt.step_size import Adaptation
from jaxmc.checks import chains as diagnostics
from jaxmc.checks import coverage, geometry, verdicts
from jaxmc.checks.estimates import Estimate, Weighting
from jaxmc.checks.mixing import APART, SHORT_CHAIN, Criteria, mixing_report
from jaxmc.checks.report import Report
from jaxmc.checks.verdicts import Problem
from jaxmc.frontend.sites import Values
from jaxmc.kernels.moves import Leapfrog
from jaxmc.kernels.transition import Chains, Kernel, Statistics
from jaxmc.model.density import or_missing
from jaxmc.model.target import Target
from jaxmc.proposals.mode_list import NEGLIGIBLE
from jaxmc.proposals.moves import Independent
from jaxmc.proposals.student import StudentMixture
from jaxmc.results.draws import Draws
from jaxmc.results.finish import Examined, finish
from jaxmc.runtime import arguments, streams
from jaxmc.runtime import progress as bars
from jaxmc.runtime.arrays import cast_like, count_up, namespace, put
from jaxmc.runtime.control import driver, repeat
from jaxmc.runtime.pytrees import Array, Integer, Record, on_host
from jaxmc.runtime.streams import Stream
from jaxmc.samplers import bridging, precompile, setup

ACCEPTANCES = (0.87, 0.96, 0.99)  # the aim of the step size, after each run that diverged
# Of the transitions. A region that the chains cannot enter shows about as often as it is due.
MOST_DIVERGENT = 1e-3
FAR_APART = 1.5  # an R-hat that smaller steps will not mend, if a second warm-up has not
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


class Outcome(NamedTuple):
    result: Draws
    evaluations: Array
    kernel: Kernel
    rows: Array  # (draw, coordinate, chain), in the kernel's centring
    log_densities: Array  # (draw, chain)
    abandoned: Array  # see `Warm`
    spare: Array  # where the chains that drew nothing were left, in the kernel's centring


class _Run(Record):
    kernel: Kernel
    chains: Chains
    drawing: Array  # which of them
    abandoned: Array
    rows: Array  # (draw, coordinate, chain)
    table: Array  # (draw, statistic, chain)
    draw: tuple[Values, Array, Array] | None  # what `Density.draws` gives
    report: Report | None
    # What the next round is to do.
    num_warmup: Array
    aim: Array  # an index into ACCEPTANCES
    first_row: Array
    thinning: Array
    evaluations: Array
    done: Array


def _fill(stream: Stream, run: _Run) -> _Run:
    """Draw the rows from `first_row` on."""
    kernel = run.kernel
    total, _, count = run.rows.shape
    xp = namespace(stream, run)
    work = kernel.cost * run.thinning * kernel.width * kernel.density.program.footprint
    span = lockstep.capacity(kernel)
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
        drawing = jax.tree.map(lambda leaf: xp.take(leaf, run.drawing, axis=-1), run.chains)
        drawing, rows, table = count_up(calls, call, (drawing, run.rows, run.table))
    chains = jax.tree.map(lambda old, new: put(old, (..., run.drawing), new), run.chains, drawing)
    spent = kernel.cost * run.thinning * (total - run.first_row) * count
    return run._replace(chains=chains, rows=rows, table=table, evaluations=run.evaluations + spent)


def _judge(run: _Run, request: Request) -> _Run:
    xp = namespace(run)
    statistics = Statistics(*side_by_side(run.table))
    draw = lockstep.evaluate(lockstep.DRAWS, run.kernel, side_by_side(run.rows))
    report = mixing_report(
        run.kernel.density.program, draw[0], statistics.diverging, request.criteria
    )
    transitions = len(statistics.lp) * run.thinning.astype(run.rows.dtype)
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
        Problem.STUCK: (stuck > 0) & (request.criteria.num_rows >= SHORT_CHAIN),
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
    return run._replace(draw=draw, report=report)


def _plan(run: _Run, earlier: _Run, index: Integer, request: Request) -> _Run:
    """Take smaller steps, warm up again, go on with more thinning, or stop."""
    xp = namespace(run)
    report = run.report
    total = request.criteria.num_rows
    assert report is not None
    figures = report.diagnostics
    assert figures.r_hat is not None and figures.tail_ess is not None
    left = request.budget - run.evaluations
    round_cost = run.kernel.cost * run.thinning * total * request.criteria.num_chains

    has = report.verdict.has

    gentler = has(Problem.DIVERGENT | Problem.STUCK)
    if request.criteria.usual and figures.num_divergences is not None:
        # ArviZ warns of even one. That is worth a second run, but not the risk of an empty budget.
        gentler |= (figures.num_divergences > 0) & (left > 4 * run.evaluations)
    gentler &= run.aim < len(ACCEPTANCES) - 1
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
    # Chains in separate modes never meet, however long they run.
    hopeless = (index > 0) & (round_cost * (shortfall - 1) > left)
    if earlier.report is not None:
        hopeless |= (
            (earlier.first_row > 0)
            & (figures.r_hat > APART)
            & (report.ess < 1.5 * earlier.report.ess)
        )
    # The thinning that chains needed while they diverged or stuck says little about better ones.
    thinning = xp.where(gentler, request.thinning, run.thinning)
    affordable = round_cost * xp.where(again, 2 * thinning / run.thinning, growth - 1) < left
    done = ~(again | (extend & ~hopeless)) | ~affordable | has(verdicts.NO_DRAWS)
    done |= index == MOST_ROUNDS - 1
    if xp is np and request.criteria.usual and figures.r_hat > APART:  # `regions.py` takes over
        done |= window.are_apart(run.rows[:: total // lockstep.ROWS].swapaxes(0, 1))
    if xp is np and done:
        return run._replace(done=np.asarray(True))
    growth = xp.where(again | done, 1, growth)
    every = xp.minimum(xp.arange(1, total + 1) * growth - 1, total - 1)
    counts = xp.cumsum(run.table, axis=0)[every]
    counts = xp.concatenate([counts[:1], counts[1:] - counts[:-1]])
    return run._replace(
        rows=run.rows[every],
        table=xp.where(lockstep.ADDITIVE, counts, run.table[every]),
        num_warmup=xp.where(again, request.num_warmup * xp.where(gentler, 1, 2), 0),
        aim=run.aim + gentler,
        first_row=xp.where(again, 0, total // growth),
        thinning=thinning * growth,
        done=done,
    )


def _log_likelihood(target: Target, point: Array) -> Array:
    found = target.at(point)
    return found.log_density - found.log_prior


def _still_possible(target: Target, abandoned: Array, evidence: Estimate | None) -> Array:
    """Those of the `abandoned` points whose regions may hold any mass.

    A region's log evidence is its mean log likelihood less its divergence from the prior, and so no
    more than that mean, however its elements are correlated and whatever their entropy.
    """
    xp = namespace(abandoned, evidence)
    sites = target.layout.sites
    normalised = not (target.program.info.enumerated or any(s.improper or s.masked for s in sites))
    if evidence is None or not normalised or (xp is np and np.isnan(abandoned).all()):
        return abandoned
    # One draw stands for the mean, so five of its standard deviations are added, and five errors.
    most = on_host(target.map(_log_likelihood, abandoned.T)) + 5 * (1 + len(abandoned) / 2) ** 0.5
    least = evidence.value - 5 * evidence.standard_error
    return xp.where(evidence.reliable & (most < least + NEGLIGIBLE), np.nan, abandoned)


def _draws(
    stream: Stream, target: Target, run: _Run, request: Request, fitted: StudentMixture | None
) -> Outcome:
    xp = namespace(run)
    count, num_kept = request.criteria[:2]
    total = num_kept * count
    assert run.report is not None and run.draw is not None
    report = run.report
    values, log_jacobian, on_edge = run.draw
    statistics = Statistics(*side_by_side(run.table))
    densities = statistics.lp.reshape(-1, count)
    if target.has_evidence and request.method == "hmc" and total >= 16:
        evidence = bridging.log_evidence(
            streams.fork(stream, "evidence"), run.kernel, run.rows, densities
        )
        report = report._replace(log_evidence=evidence)
    abandoned = _still_possible(target, run.abandoned, report.log_evidence)
    if xp is not np:  # a direct call goes on to `regions.py`
        report = report.adding({Problem.UNWEIGHED: xp.isfinite(abandoned[0]).any()})

    def points(size: int) -> Array:
        row, chain = np.divmod(geometry.spread_over(total, size), count)
        return run.rows[row, :, chain]

    some = geometry.spread_over(total)
    move = getattr(run.kernel.move, "move", None)
    supplied = move.proposal if isinstance(move, Independent) else None
    examined = Examined(
        run.kernel.density, points(len(some)), None, supplied, on_edge=on_edge.T[some]
    )
    if fitted is not None:
        examined = examined._replace(
            fitted=fitted,
            reach=float(total * request.thinning),
            compared=points(min(total, coverage.REFERENCE_DRAWS)),
        )

    # Where fewer draws are wanted than the diagnostics need, they are spread over the run.
    num_rows = -(-request.num_samples // count)
    rows = np.arange(1, num_rows + 1) * num_kept // num_rows - 1
    chosen: Any = (rows[:, None] * count + np.arange(count)).ravel()[: request.num_samples]
    chosen = slice(request.num_samples) if num_rows == num_kept else chosen
    values = jax.tree.map(lambda leaf: xp.moveaxis(leaf[..., chosen], -1, 0), values)
    missing = report.verdict.has(verdicts.NO_DRAWS)
    if xp is not np or missing:
        values = or_missing(~missing, values)
    shown = {"lp": statistics.lp - log_jacobian, "acceptance_rate": statistics.acceptance_rate}
    if isinstance(run.kernel.move, Leapfrog):
        shown |= {
            "diverging": statistics.diverging > 0,
            "energy": statistics.energy,
            "step_size": statistics.step_size,
            "n_steps": statistics.n_steps.astype(np.int32),
        }
    shown = {name: each[chosen] for name, each in shown.items()}
    weighting = Weighting(num_chains=count)
    if num_rows < num_kept and num_rows < 2 * diagnostics.SHORTEST_CHAIN:
        weighting = Weighting(lineage=xp.arange(request.num_samples, dtype=np.int32) % count)
    report = report._replace(ess=(report.ess * request.num_samples / total).astype(run.rows.dtype))
    result = finish(
        stream, request.method, target, values, report, examined, weighting, _statistics=shown
    )
    is_spare = put(xp.ones(request.num_starts, bool), run.drawing, False)
    spare = run.chains.position[:, xp.argsort(is_spare)[count:]]
    return Outcome(result, run.evaluations, run.kernel, run.rows, densities, abandoned, spare)


@driver("request")
def run_chains(
    stream: Stream,
    target: Target,
    kernel: Kernel,
    origin: Array | StudentMixture | None,
    request: Request,
    fitted: StudentMixture | None = None,
) -> Outcome:
    """`origin` is that of `setup.first_chains`.

    With a fit, the kernel is a plain walk. It takes that shape, and its draws are checked by it.
    """
    count, num_rows = request.criteria[:2]
    kernel = setup.shaped_like(kernel, fitted)

    def one_round(index: Integer, old: _Run) -> _Run:
        xp = namespace(old)
        own = streams.fork(stream, "round", index)
        warm = warmup.warm_up(
            streams.fork(own, "warm-up"),
            old.kernel,
            old.chains,
            old.num_warmup,
            xp.asarray(ACCEPTANCES)[old.aim],
            (max(request.budget, 0) or np.inf) - old.evaluations,
            (index > 0) | (fitted is not None),
            may_restart=request.may_restart and fitted is None,
        )
        spent = old.evaluations + warm.evaluations
        abandoned = xp.where(xp.isnan(old.abandoned), warm.abandoned, old.abandoned)
        drawing = xp.where(old.num_warmup > 0, selection.farthest(warm.centres, count), old.drawing)
        run = old._replace(
            kernel=warm.kernel,
            chains=warm.chains,
            drawing=drawing.astype(np.int32),
            abandoned=abandoned,
            evaluations=spent,
        )
        run = _judge(_fill(streams.fork(own, "draws"), run), request)
        if request.budget <= 0:
            return run
        run = _plan(run, old, index, request)
        return run if old.report is None else cast_like(run, old)

    with np.errstate(all="ignore"), precompile.for_chains(stream, target, kernel):
        own = streams.fork(stream, "starts")
        chains = setup.first_chains(own, target, kernel, request.num_starts, origin)
        xp = namespace(stream, chains)
        dtype = target.program.dtype
        run = _Run(
            kernel=kernel,
            chains=chains,
            drawing=np.arange(count, dtype=np.int32),
            abandoned=xp.full_like(chains.position, np.nan),
            rows=xp.zeros((num_rows, target.layout.size, count), dtype),
            table=xp.zeros((num_rows, len(Statistics._fields), count), dtype),
            draw=None,
            report=None,
            num_warmup=xp.asarray(
                request.num_warmup * xp.isfinite(chains.log_density).all(), np.int32
            ),
            aim=np.zeros((), np.int32),
            first_row=np.zeros((), np.int32),
            thinning=np.asarray(request.thinning, np.int32),
            evaluations=np.zeros((), dtype),
            done=np.asarray(False),
        )
        if xp is not np and request.budget > 0:  # a compiled loop must know all of its state
            shapes = jax.eval_shape(lambda run: _judge(run, request), run)
            draw, report = jax.tree.map(xp.zeros_like, (shapes.draw, shapes.report))
            run = run._replace(draw=draw, report=report)
        run = repeat(one_round, run, MOST_ROUNDS) if request.budget > 0 else one_round(0, run)
        return _draws(stream, target, run, request, fitted)
