"""Running lockstep chains until they have the ESS that is wanted, and judging them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.diagnostics import chains as diagnostics
from jaxmc.diagnostics import coverage, geometry, verdicts
from jaxmc.diagnostics.estimates import Estimate, Weighting
from jaxmc.diagnostics.mixing import LEAST_JUDGED, SHORT_CHAIN, Criteria, mixing_report
from jaxmc.diagnostics.report import Report
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.mcmc import bridging, rounds, setup
from jaxmc.mcmc.adapt import selection, warmup
from jaxmc.mcmc.adapt.lockstep import side_by_side
from jaxmc.mcmc.adapt.tuning import Tuning
from jaxmc.mcmc.kernels.moves import Leapfrog
from jaxmc.mcmc.kernels.transition import Chains, Kernel, Statistics
from jaxmc.mcmc.rounds import MOST_DIVERGENT, MOST_ROUNDS, TARGET_ACCEPTANCES, Request, Run
from jaxmc.model.density import or_missing
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target
from jaxmc.proposals.mode_list import NEGLIGIBLE
from jaxmc.proposals.moves import Independent, Move
from jaxmc.proposals.student import StudentMixture
from jaxmc.results import pooling
from jaxmc.results.delivery import SamplerState, with_summed_sites
from jaxmc.results.draws import Draws
from jaxmc.results.finish import Examined, finish
from jaxmc.runtime import interruption, streams
from jaxmc.runtime.arrays import cast_like, namespace, put
from jaxmc.runtime.control import driver, repeat
from jaxmc.runtime.pytrees import Array, Integer, is_traced, on_host, static, surely, take
from jaxmc.runtime.streams import Stream

# What a longer run can mend, and so is judged again on all of its draws.
OF_THE_WHOLE = (
    Problem.UNMIXED | Problem.RELABELLED | Problem.SLOW_MIXING | Problem.DIVERGENT | Problem.LOW_ESS
)


class Outcome(NamedTuple):
    result: Draws
    evaluations: Array
    kernel: Kernel
    draws: Array  # (draw, coordinate, chain), in the kernel's centring
    log_densities: Array  # (draw, chain)
    restart_points: Array  # see `Warm`
    spare: Array  # where the chains that drew nothing were left, in the kernel's centring


class ChainState(SamplerState):
    """Tuned chains, where they stood."""

    tuning: Tuning
    chains: Chains
    move: Move | None  # the user's
    thinning: Array
    acceptance_level: Array  # see `Run`
    method: str = static()
    width: int = static()
    criteria: Criteria = static()  # for the fewest draws that can be judged

    @classmethod
    def of(cls, run: Run, request: Request) -> "ChainState":
        xp = namespace(run)
        chains = jax.tree.map(lambda leaf: xp.take(leaf, run.drawing, axis=-1), run.chains)
        count, num_draws = request.criteria[:2]
        enough = max(min(num_draws, -(-LEAST_JUDGED // count)), SHORT_CHAIN)
        criteria = request.criteria._replace(num_draws=enough, least_ess=4 * verdicts.LEAST_ESS)
        move = getattr(run.kernel.move, "move", None)
        parts = Tuning.of(run.kernel, chains), chains, move, run.thinning, run.acceptance_level
        return cls(*parts, request.method, run.kernel.width, criteria)

    def resumed(self, untuned: Kernel, request: Request) -> Run:
        own = on_host(self)
        kernel = own.tuning.applied_to(untuned)
        xp = namespace(kernel, own)
        run = rounds.first_run(kernel, own.chains, request, xp)
        thinning = xp.maximum(own.thinning, run.thinning)
        return run._replace(
            num_warmup=0 * run.num_warmup, acceptance_level=own.acceptance_level, thinning=thinning
        )

    def more(self, stream: Stream, target: Target, num_samples: int, least_rows: int) -> Draws:
        """The next draws alone, from a run of at least so many rows.

        They are judged as those of `hmc` are. ArviZ's limits are for the chains that it will see.
        """
        count = self.criteria.num_chains
        kernel = setup.kernel_for(self.method, target, self.move, count, True)
        num_draws = max(-(-num_samples // count), least_rows)
        criteria = self.criteria._replace(num_draws=num_draws, usual=False)
        request = Request(self.method, criteria, num_samples, num_warmup=0)
        new = _drawn_on(stream, target, kernel._replace(width=self.width), self, request)
        return with_summed_sites(
            new._replace(_continuation=new._continuation._replace(criteria=self.criteria))
        )

    def extended(self, stream: Stream, old: Draws, num_samples: int) -> Draws:
        count, enough = self.criteria[:2]
        size = old._size() + num_samples
        is_long = size // count >= enough
        skipped = old._size() % count  # so that the chains stay interleaved
        new = self.more(
            stream, old.target, skipped + num_samples, SHORT_CHAIN if is_long else enough
        )
        values, statistics = pooling.joined(
            (old._values, old._statistics),
            take(on_host((new._values, new._statistics)), slice(skipped, None)),
        )
        xp = namespace(values)
        ess = on_host(old.ess) + on_host(new.ess) * num_samples / (skipped + num_samples)
        with np.errstate(all="ignore"):
            report = pooling.report_of_both(old, new, ess, OF_THE_WHOLE if is_long else Problem(0))
            if is_long:
                report = _judged_whole(old, report, values, statistics, self.criteria)
        fields = {"_statistics": statistics, "_continuation": new._continuation}
        weighting = _weighting(size, count, not is_long, xp)
        return pooling.whole(old, values, report, weighting, **fields)


def _judged_whole(
    old: Draws, both: Report, values: Values, statistics: Any, criteria: Criteria
) -> Report:
    xp = namespace(values)
    marks = statistics.get("diverging", 0 * statistics["lp"]).astype(old.target.program.dtype)
    series = jax.tree.map(lambda leaf: xp.moveaxis(leaf, 0, -1), values)
    criteria = criteria._replace(num_draws=len(marks) // criteria.num_chains)
    whole = mixing_report(old.target.program, series, marks, criteria)
    figures = {name: each for name, each in vars(whole.diagnostics).items() if each is not None}
    divergences, transitions = both.diagnostics.num_divergences, both.diagnostics.num_proposals
    assert transitions is not None
    divergent = divergences is not None and divergences > MOST_DIVERGENT * transitions
    # Among a few new rows a sound chain may not move at all, and R-hat now speaks for those.
    verdict = both.verdict.without(Problem.STUCK) | whole.verdict
    problems = {Problem.DIVERGENT: divergent, Problem.STUCK: old._verdict.has(Problem.STUCK)}
    return both._replace(ess=whole.ess, verdict=verdict).adding(problems, **figures)


def _weighting(size: int, count: int, are_spread: bool, xp: Any) -> Weighting:
    """A few draws from across a longer run are too short a series for an autocorrelation."""
    if are_spread and -(-size // count) < 2 * diagnostics.SHORTEST_CHAIN:
        return Weighting(lineage=xp.arange(size, dtype=np.int32) % count)
    return Weighting(num_chains=count)


def _log_likelihood(target: Target, point: Array) -> Array:
    found = target.at(point)
    return found.log_density - found.log_prior


def _still_possible(target: Target, restart_points: Array, evidence: Estimate | None) -> Array:
    """Those of the `restart_points` whose regions may hold any mass.

    A region's log evidence is its mean log likelihood less its divergence from the prior, and so no
    more than that mean, however its elements are correlated and whatever their entropy.
    """
    xp = namespace(restart_points, evidence)
    sites = target.layout.sites
    normalised = not (target.program.info.enumerated or any(s.improper or s.masked for s in sites))
    if evidence is None or not normalised or surely(xp.isnan(restart_points).all()):
        return restart_points
    # One draw stands for the mean, so five of its standard deviations are added, and five errors.
    most = (
        on_host(target.map(_log_likelihood, restart_points.T))
        + 5 * (1 + len(restart_points) / 2) ** 0.5
    )
    least = evidence.value - 5 * evidence.standard_error
    return xp.where(evidence.reliable & (most < least + NEGLIGIBLE), np.nan, restart_points)


def _draws(
    stream: Stream, target: Target, run: Run, request: Request, fitted: StudentMixture | None
) -> Outcome:
    xp = namespace(run)
    count, num_kept = request.criteria[:2]
    total = num_kept * count
    assert run.report is not None and run.sites is not None
    report = run.report
    values, log_jacobian, on_edge = run.sites
    statistics = Statistics(*side_by_side(run.table))
    densities = statistics.lp.reshape(-1, count)
    if target.has_evidence and request.method == "hmc" and total >= 16:
        evidence = bridging.log_evidence(
            streams.fork(stream, "evidence"), run.kernel, run.draws, densities
        )
        report = report._replace(log_evidence=evidence)
    restart_points = _still_possible(target, run.restart_points, report.log_evidence)

    def points(size: int) -> Array:
        row, chain = np.divmod(geometry.spread_over(total, size), count)
        return run.draws[row, :, chain]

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
    num_draws = -(-request.num_samples // count)
    rows = np.arange(1, num_draws + 1) * num_kept // num_draws - 1
    chosen: Any = (rows[:, None] * count + np.arange(count)).ravel()[: request.num_samples]
    chosen = slice(request.num_samples) if num_draws == num_kept else chosen
    values = jax.tree.map(lambda leaf: xp.moveaxis(leaf[..., chosen], -1, 0), values)
    values = or_missing(~report.verdict.has(verdicts.NO_DRAWS), values)
    shown = {"lp": statistics.lp - log_jacobian, "acceptance_rate": statistics.acceptance_rate}
    if isinstance(run.kernel.move, Leapfrog):
        shown |= {
            "diverging": statistics.diverging > 0,
            "energy": statistics.energy,
            "step_size": statistics.step_size,
            "n_steps": statistics.n_steps.astype(np.int32),
        }
    shown = {name: each[chosen] for name, each in shown.items()}
    weighting = _weighting(request.num_samples, count, num_draws < num_kept, xp)
    report = report._replace(ess=(report.ess * request.num_samples / total).astype(run.draws.dtype))
    fields = {"_statistics": shown, "_continuation": ChainState.of(run, request)}
    result = finish(stream, request.method, target, values, report, examined, weighting, **fields)
    is_spare = put(xp.ones(request.num_starts, bool), run.drawing, False)
    spare = run.chains.position[:, xp.argsort(is_spare)[count:]]
    return Outcome(result, run.evaluations, run.kernel, run.draws, densities, restart_points, spare)


def _so_far(
    stream: Stream, target: Target, run: Run, request: Request, fitted: StudentMixture | None
) -> Draws:
    """Of a run that was interrupted, and so has followed up no other region."""
    num_draws, _, count = run.draws.shape
    usual = ChainState.of(run, request)
    size = min(request.num_samples, num_draws * count)
    fewer = request._replace(
        criteria=usual.criteria._replace(num_draws=num_draws), num_samples=size
    )
    outcome = _draws(stream, target, rounds.judge(run, fewer), fewer, fitted)
    problems = {
        Problem.UNWEIGHED: np.isfinite(outcome.restart_points).any(),
        Problem.LOW_ESS: num_draws < usual.criteria.num_draws / 2,
    }
    return outcome.result._with_problems(problems)._replace(_continuation=usual)


@driver("request")
def _drawn_on(
    stream: Stream, target: Target, kernel: Kernel, origin: ChainState, request: Request
) -> Draws:
    with np.errstate(all="ignore"):
        run = origin.resumed(kernel, request)
        run = rounds.fill(streams.fork(stream, "draws"), run)
        return _draws(stream, target, rounds.judge(run, request), request, None).result


@driver("request")
def run_chains(
    stream: Stream,
    target: Target,
    kernel: Kernel,
    origin: setup.Origin,
    request: Request,
    fitted: StudentMixture | None = None,
) -> Outcome:
    """With a fit, the kernel is a plain walk, which takes that shape and is checked by it."""
    count = request.criteria.num_chains
    kernel = setup.shaped_like(kernel, fitted)

    def keep(so_far: Callable[[], Run]) -> None:
        interruption.keep(lambda: _so_far(stream, target, so_far(), request, fitted))

    def one_round(index: Integer, old: Run) -> Run:
        xp = namespace(old)
        own = streams.fork(stream, "round", index)
        warm = warmup.warm_up(
            streams.fork(own, "warm-up"),
            old.kernel,
            old.chains,
            old.num_warmup,
            xp.asarray(TARGET_ACCEPTANCES)[old.acceptance_level],
            (max(request.budget, 0) or np.inf) - old.evaluations,
            (index > 0) | (fitted is not None),
            may_restart=request.may_restart and fitted is None,
        )
        spent = old.evaluations + warm.evaluations
        restart_points = xp.where(
            xp.isnan(old.restart_points), warm.restart_points, old.restart_points
        )
        drawing = xp.where(old.num_warmup > 0, selection.farthest(warm.centres, count), old.drawing)
        run = old._replace(
            kernel=warm.kernel,
            chains=warm.chains,
            drawing=drawing.astype(np.int32),
            restart_points=restart_points,
            evaluations=spent,
        )
        run = rounds.judge(rounds.fill(streams.fork(own, "draws"), run, keep), request)
        if request.budget <= 0:
            return run
        run = rounds.plan(run, old, index, request)
        return run if old.report is None else cast_like(run, old)

    with np.errstate(all="ignore"):
        xp = namespace(stream, target, origin)
        own = streams.fork(stream, "starts")
        chains = setup.first_chains(own, target, kernel, request.num_starts, origin)
        run = rounds.first_run(kernel, chains, request, xp)
        if is_traced(run) and request.budget > 0:  # a compiled loop must know all of its state
            shapes = jax.eval_shape(lambda run: rounds.judge(run, request), run)
            draw, report = jax.tree.map(xp.zeros_like, (shapes.sites, shapes.report))
            run = run._replace(sites=draw, report=report)
        run = repeat(one_round, run, MOST_ROUNDS) if request.budget > 0 else one_round(0, run)
        return _draws(stream, target, run, request, fitted)
