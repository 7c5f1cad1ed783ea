"""`sample`: the method that suits the model, and others only if its verdict calls for them."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmc.checks.verdicts import Problem, in_words
from jaxmc.kernels.transition import Kernel
from jaxmc.model import curvature as curvatures
from jaxmc.model import precision, requests
from jaxmc.model.target import Target
from jaxmc.proposals.fitting import POOR_EFFICIENCY, Fit
from jaxmc.proposals.nested import fitting
from jaxmc.proposals.nested.proposal import Outline
from jaxmc.results.delivery import attended, deliver
from jaxmc.results.draws import Draws
from jaxmc.runtime import arguments, interruption, streams
from jaxmc.runtime.errors import Unsuitable
from jaxmc.runtime.pytrees import is_traced, on_host
from jaxmc.runtime.streams import Stream
from jaxmc.samplers import (
    common,
    fields,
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
FINAL = ARITHMETIC | Problem.IMPROPER
SEVERAL_REGIONS = Problem.UNMIXED | Problem.UNWEIGHED
RUNS_PER_BUDGET = 4
SHARPER = 4  # times the draws, which halves the errors of the modes' weights


def _resample(stream: Stream, target: Target, fitted: Fit, num_samples: int, budget: int) -> Draws:
    size = default_round(num_samples)
    rounds = min(MAX_ROUNDS, max(1, budget // size))
    return resample_in_rounds(
        stream, target, fitted.mixture, fitted.mixture, None, num_samples, size, rounds
    )


class _Escalation:
    """A direct call: the attempts so far, and what is left of the budget."""

    def __init__(
        self,
        stream: Stream,
        target: Target,
        init: Any,
        num_samples: int,
        budget: int,
        batch_size: int | None,
    ) -> None:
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
            self.attempts += lines
            self.tried += [] if result is None else [(Problem(0), result)]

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
        result = _resample(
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
        if common.suits_chains(target):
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
        if from_prior or not (funnel or large):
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
    centres = np.concatenate([ends, first.abandoned], axis=1).T
    drawn = np.asarray(result.target.map(Target.point_of, result._latents), float)
    low, high = np.nanmin(drawn, axis=0), np.nanmax(drawn, axis=0)
    slack = (
        (high - low) / 4 + 1e-5 * np.abs(high) + result.target.layout.per_coordinate("discrete") / 2
    )
    return not np.any((centres < low - slack) | (centres > high + slack))


def _direct(stream: Stream, target: Target, *options: Any) -> Draws:
    """The escalation, and all of it again in float64 if float32 is what failed."""
    first = _Escalation(stream, target, *options).run()
    wide = precision.in_float64(target) if first._verdict.has(ARITHMETIC) else None
    if wide is None or not precision.is_same_model(target, wide):
        return deliver(first)
    with jax.enable_x64(True):
        second = _Escalation(stream, wide, *options).run()
        attempts = *first.attempts, *(f"in float64, {each}" for each in second.attempts)
        return precision.as_numpy(deliver(second._replace(attempts=attempts)))


def _traced(
    stream: Stream, target: Target, init: Any, num_samples: int, budget: int, batch_size: int | None
) -> Draws:
    """The first choice alone."""
    start = refits.start_from(stream, target, init, 1)
    if not common.suits_chains(target):
        return _resample(
            stream, target, common.fit(stream, target, start.points), num_samples, budget
        )
    if (curvature := fields.for_a_trace(target)) is not None:
        own = streams.fork(stream, "nested")
        proposal = fitting.fit(own, curvature, start.points).proposal
        return fields.resample(own, target, proposal, num_samples, budget)
    kernel, request = hmc.for_sample(target, num_samples, budget, batch_size, True)
    return run_chains(streams.fork(stream, "chains"), target, kernel, start.hints, request).result


def sample(
    key: jax.Array,
    target: Target,
    num_samples: int = 4_000,
    *,
    max_evaluations: int | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    init: Any = None,
) -> Draws:
    """Equally weighted draws with an `ess` of at least half their number, or a verdict on why not.

    A hierarchical model, or one of more than 16 coordinates, goes to `sir` with
    `proposals.nested_laplace` if it has a field, and otherwise to the chains of `hmc`. Any other
    goes to `sir` with a Student-t mixture. Poor weights lead on to the chains too. Chains that
    disagree run again in each mode, and the modes are weighed by their evidence. Last comes `smc`.
    A method that is not reached is not compiled, and `result.attempts` records what was tried.
    Under `jit` or `vmap` only the first choice runs.

    If rounding has spoilt a fit in float32, it is repeated in float64, with a budget of its own. No
    setting changes, and the result then holds NumPy's float64 arrays.

    Args:
        key: A PRNG key.
        target: What to sample.
        num_samples: How many draws to return.
        max_evaluations: The budget of density evaluations, of which a gradient counts as four. By
            default 5,000 a draw, and at least 20 million. The first choice always gets one round.
            Weighing the modes that the chains have found gets as much again.
        batch_size: Densities evaluated at once. By default it follows from the model's size.
        mesh: Devices to share the work.
        progress: Whether to show progress bars. By default, for slow steps in a terminal or
            notebook.
        init: An earlier result of the same model, whose data or priors may have changed. Its tuning
            or proposal is used if it still fits, and `attempts` says how far the posterior has
            moved. Or values for some of the latent sites, as one more start of the search.

    Raises:
        ValueError: If `init` has no finite density, or belongs to another model.
        SamplingError: If no point of positive density is found, or one of infinite density.

    Examples:
        >>> result = jaxmc.sample(key, target)
        >>> result.attempts
        ('sir with a Student-t mixture: reliable',)
    """
    stream, target, num_samples = requests.begin(key, target, num_samples, batch_size, mesh)
    budget = min(hmc.default_budget(num_samples), arguments.LARGEST_COUNT)
    if max_evaluations is not None:
        budget = arguments.count("max_evaluations", max_evaluations)
    if is_traced(stream, target, init):
        return deliver(_traced(stream, target, init, num_samples, budget, batch_size))
    with attended(progress):
        return _direct(stream, target, init, num_samples, budget, batch_size)
