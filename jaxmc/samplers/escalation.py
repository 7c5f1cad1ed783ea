"""A direct call of `sample`: one method after another, for as long as the verdict calls for it."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmc.checks.chains import lie_outside
from jaxmc.checks.verdicts import Problem, in_words
from jaxmc.kernels.transition import Kernel
from jaxmc.model import curvature as curvatures
from jaxmc.model.target import Target
from jaxmc.proposals.fitting import POOR_EFFICIENCY, Fit
from jaxmc.proposals.nested import fitting
from jaxmc.proposals.nested.proposal import Outline
from jaxmc.results.draws import Draws
from jaxmc.runtime import interruption, streams
from jaxmc.runtime.errors import Unsuitable
from jaxmc.runtime.pytrees import on_host
from jaxmc.runtime.streams import Stream
from jaxmc.samplers import (
    common,
    fields,
    forms,
    hmc,
    mixtures,
    precompile,
    refits,
    regions,
    rejuvenation,
    smc,
)
from jaxmc.samplers.chains import Chained, Outcome, run_chains
from jaxmc.samplers.rounds import Request
from jaxmc.samplers.setup import Origin, num_starting_modes
from jaxmc.samplers.sir import MAX_ROUNDS, default_round, resample_in_rounds

LEAST_MOVES = 20  # a particle, below which tempering is not worth starting
LEAST_FOR_CHAINS = 200_000  # evaluations, about those of a warm-up
# No other sampler can mend these, but more digits may.
ARITHMETIC = (
    Problem.NO_DENSITY
    | Problem.INFINITE_DENSITY
    | Problem.OUT_OF_RANGE
    | Problem.ON_EDGE
    | Problem.ROUNDING
)
FINAL = ARITHMETIC | Problem.IMPROPER | Problem.CUT_OFF
SEVERAL_REGIONS = Problem.UNMIXED | Problem.UNWEIGHED
RUNS_PER_BUDGET = 4
SHARPER = 4  # times the draws, which halves the errors of the modes' weights


def resample_fit(
    stream: Stream, target: Target, fitted: Fit, num_samples: int, budget: int
) -> Draws:
    size = default_round(num_samples)
    rounds = min(MAX_ROUNDS, max(1, budget // size))
    return resample_in_rounds(
        stream, target, fitted.mixture, fitted.mixture, None, num_samples, size, rounds
    )


class Escalation:
    """A direct call: the attempts so far, and what is left of the budget."""

    def __init__(
        self,
        stream: Stream,
        target: Target,
        init: Any,
        num_samples: int,
        budget: int,
        batch_size: int | None,
        original: Target | None = None,
    ) -> None:
        self.original = original  # of which the target is another form
        self.start = refits.start_from(stream, target, init, 1)
        self.stream = stream
        self.target = target
        self.num_samples = num_samples
        self.budget = self.whole_budget = budget
        self.batch_size = batch_size
        self.attempts: list[str] = []
        self.tried: list[tuple[Problem, Draws]] = []
        self.first: Outcome | None = None  # of the chains
        self.seen: Origin = self.start.hints  # or points in the modes that a search has found

    @functools.cached_property
    def fitted(self) -> Fit:
        return common.fit(self.stream, self.target, self.start.points)

    def saw(self, problems: Problem) -> bool:
        return any(found & problems for found, _ in self.tried)

    @property
    def settled(self) -> bool:
        return bool(self.tried) and (not self.tried[-1][0] or self.saw(FINAL))

    def attempt(self, name: str, least: int, run: Callable[[], tuple[Draws, Any]]) -> None:
        if self.settled:
            return
        if self.tried and self.budget < least:
            self.attempts.append(f"{name}: skipped, for want of budget")
            return
        # A later method's first draws could lack a mode that the chains have seen.
        with contextlib.nullcontext() if self.first is None else interruption.paused():
            result, spent = run()
        self.budget -= max(least, int(spent))
        self.record(name, result)

    def record(self, name: str, result: Draws) -> None:
        if self.original is not None:
            result = forms.examined(streams.fork(self.stream, "tail"), result, self.original)
        found = result._verdict.problems
        if not found and float(result.ess) < self.num_samples / 2:
            found |= Problem.LOW_ESS
        if self.first is not None and not _covers(result, self.first):
            found |= Problem.DISAGREEMENT
        self.attempts.append(f"{name}: {in_words(found)}")
        self.tried.append((found, result))
        interruption.keep(lambda: result._with_problems({found: True}))

    def refit(self) -> None:
        """With what the earlier fit has learnt. If that does not serve, it leaves no trace."""
        earlier = self.start.earlier
        if earlier is None or earlier.target.program.dtype != self.target.program.dtype:
            return
        if isinstance(outline := getattr(self.start.continuation, "proposal", None), Outline):
            self.nested(curvatures.inheriting(self.target, earlier.target), on_host(outline))
        elif isinstance(self.start.continuation, Chained):
            kernel, request = self.for_chains()
            result, lines = refits.with_earlier_tuning(
                self.stream, self.target, kernel, self.start, request
            )
            if result is None:
                self.attempts += lines
            else:
                self.record(f"hmc {refits.REUSED}", result)
            if not self.settled:
                self.tried.clear()

    def nested(self, target: Target, earlier: Outline | None = None) -> None:
        """Weights on a nested Laplace proposal, if there is a field and its pilot is sound."""
        if self.settled or (field := fields.field_of(target)) is None:
            return
        name = f"sir with a nested Laplace proposal, for {field}"
        own = streams.fork(self.stream, "nested")
        hints: tuple[Any, ...] = (self.start.points,)
        if earlier is not None:
            if earlier.names != field.names:
                return
            name += ", from the earlier one"
            own = streams.fork(own, "refit")
            hints = earlier.modes[:1], earlier.marginal.axes
        try:
            curvature = fields.affordable(target, field)
        except Unsuitable as reason:
            self.attempts.append(f"{name}: skipped, as {reason}")
            return
        with precompile.for_nested(own, target, curvature):
            proposal, seen = fitting.fit(own, curvature, *hints)
        if proposal.misses_a_mode:
            self.seen = seen
        if objection := fields.objection(proposal):
            self.attempts.append(f"{name}: skipped, as {objection}")
            return
        result = fields.spoilt_trial(own, target, proposal, self.num_samples)
        if result is None:
            result = fields.resample(own, target, proposal, self.num_samples, self.budget)
        self.record(name, result)
        if not self.settled:  # the chains' verdict will stand alone
            self.tried.clear()

    def weights(self) -> tuple[Draws, Any]:
        # With poor weights one round is enough to tell whether anything else could help. Between
        # several modes, though, weights do what chains cannot.
        efficiency = float(self.fitted.efficiency)
        promising = efficiency >= POOR_EFFICIENCY or (
            efficiency > 1 / MAX_ROUNDS and int(num_starting_modes(self.fitted.mixture)) > 1
        )
        result = resample_fit(
            self.stream, self.target, self.fitted, self.num_samples, self.budget * promising
        )
        return result, result.diagnostics.num_proposals

    def for_chains(self) -> tuple[Kernel, Request]:
        return hmc.for_sample(self.target, self.num_samples, self.budget, self.batch_size, False)

    def chains(self) -> tuple[Draws, Any]:
        origin = self.fitted.mixture if self.tried else self.seen  # to start in every known mode
        kernel, request = self.for_chains()
        own = streams.fork(self.stream, "chains")
        self.first = regions.forget_visited(run_chains(own, self.target, kernel, origin, request))
        return regions.with_findings(self.first), self.first.evaluations

    def modes(self) -> None:
        """Run the chains of each region on their own, and weigh the regions by their evidence."""
        if (
            self.first is None
            or self.settled
            or self.saw(Problem.RELABELLED)
            or not self.saw(SEVERAL_REGIONS)
        ):
            return
        if self.whole_budget < LEAST_FOR_CHAINS:
            self.attempts.append("hmc in each mode: skipped, for want of budget")
            return
        # Chains in separate modes take long trajectories, and so may have left nothing over.
        options = self.whole_budget // RUNS_PER_BUDGET, self.batch_size, False
        kernel, request = hmc.for_sample(self.target, self.num_samples, *options)
        found = regions.survey(self.stream, self.first, kernel, request, self.whole_budget)
        if not found or (len(found) > 1 and not all(each.is_weighed for each in found)):
            self.attempts.append("hmc in each mode: they could not be told apart and weighed")
            return
        if len(found) == 1:
            self.record("hmc in the one mode of any weight", found[0].outcome.result)
            return
        own = streams.fork(self.stream, "mixing")
        result, weights = mixtures.mixed(own, found, self.num_samples)
        if result.ess < self.num_samples / 2:  # the weights are too vague
            kernel, request = hmc.for_sample(self.target, SHARPER * self.num_samples, *options)
            longer = [each.continued(kernel, request) for each in found]
            if all(each.is_weighed and not regions.has_abandoned(each.outcome) for each in longer):
                result, weights = mixtures.mixed(own, longer, self.num_samples)
        self.record(f"hmc in each of {len(found)} modes, with weights {weights}", result)

    def tempering(self, count: int) -> tuple[Draws, Any]:
        fitted = (
            smc.placeholder(self.target) if common.is_large(self.target) else self.fitted.mixture
        )
        own = streams.fork(self.stream, "tempering", count)
        blocks = rejuvenation.blocks_for(self.target, smc.starts_from_prior(self.target))
        result = smc.temper(
            own, self.target, None, fitted, blocks, self.num_samples, count, self.budget // count
        )
        return result, result.diagnostics.num_proposals

    def run(self) -> Draws:
        target = self.target
        large = common.is_large(self.target)
        weights = "sir with a Student-t mixture", 0, self.weights
        chains = "hmc", LEAST_FOR_CHAINS, self.chains
        self.refit()
        if common.suits_chains(target) and not fields.is_long_regression(target):
            self.nested(target)
            self.attempt(*chains)
            self.modes()
            if not self.saw(SEVERAL_REGIONS):
                return self.best()
            if not large and self.budget > 0:
                self.attempt(*weights)
        else:
            self.attempt(*weights)
            if not self.saw(Problem.MISSED_MODE):
                self.attempt(*chains)
                self.modes()
        from_prior = smc.starts_from_prior(target)
        # Only the prior leads into a funnel's neck, and more particles lead no further.
        funnel = self.saw(Problem.FUNNEL | Problem.DIVERGENT)
        if self.original is None and (from_prior or not (funnel or large)):
            for factor in (1,) if funnel or large else (1, 4):
                count = factor * smc.default_particles(self.num_samples)
                name = f"smc from the {'prior' if from_prior else 'fit'} with {count:,} particles"
                # Tempering takes about √dimension steps, and each of those as many moves.
                least = count * LEAST_MOVES * (target.layout.size if large else 1)
                self.attempt(name, least, functools.partial(self.tempering, count))
        return self.best()

    def best(self) -> Draws:
        found, result = self.tried[-1]
        if not self.settled:
            found, result = min(self.tried, key=_faults)
            found |= Problem.GAVE_UP
        result = result._with_problems({found: True})._replace(attempts=tuple(self.attempts))
        return refits.with_shift(result, self.start)


def _faults(attempt: tuple[Problem, Draws]) -> tuple[Any, ...]:
    """Draws that stopped short of the target, or lost a mode, are worse than any others."""
    found, result = attempt
    slow = Problem.LOW_ESS | Problem.SLOW_MIXING
    return (
        bool(found & (Problem.UNFINISHED | Problem.DISAGREEMENT)),
        len(found & ~slow),
        -float(result.ess),
    )


def _covers(result: Draws, first: Outcome) -> bool:
    """Whether another method's draws reach wherever a chain settled."""
    if result.method.startswith("hmc") or not (
        first.result._verdict.has(Problem.UNMIXED) or regions.has_abandoned(first)
    ):
        return True
    ends = np.median(regions.Region(streams.fixed(), first).features[:-1], axis=1)
    centres = np.concatenate([ends, first.abandoned], axis=1)
    drawn = np.asarray(result.target.map(Target.point_of, result._latents), float).T
    margin = 1e-5 * np.abs(np.nanmax(drawn, axis=1))
    margin += result.target.layout.per_coordinate("discrete") / 2
    return not lie_outside(centres, drawn, 0.25, margin).any()
