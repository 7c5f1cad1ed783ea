"""The loop that runs a plan, and the choice among its attempts."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.automatic import costs, marginalised
from jaxmc.automatic.methods import Attempt, Methods, Options
from jaxmc.automatic.plan import NONE, SEVERAL_MODES, Method, Structure, plan
from jaxmc.diagnostics import precision
from jaxmc.diagnostics.chains import lie_outside
from jaxmc.diagnostics.verdicts import Problem, in_words
from jaxmc.mcmc import hmc, modes, refits
from jaxmc.mcmc.chains import Outcome
from jaxmc.model.target import Target
from jaxmc.results.delivery import deliver
from jaxmc.results.draws import Draws
from jaxmc.runtime import interruption, streams
from jaxmc.runtime.streams import Stream

RUNS_PER_CALL = 4  # by default; chains in separate modes can use up a run's budget to no end
# No other method can mend these, but more digits may.
ARITHMETIC = (
    Problem.NO_DENSITY
    | Problem.INFINITE_DENSITY
    | Problem.OUT_OF_RANGE
    | Problem.ON_EDGE
    | Problem.ROUNDING
    | Problem.SINGULAR
)
FINAL = ARITHMETIC | Problem.IMPROPER | Problem.CUT_OFF  # for one model, in one precision
LOST_MASS = Problem.UNFINISHED | Problem.DISAGREEMENT | Problem.CUT_OFF
TOO_FEW = Problem.LOW_ESS | Problem.SLOW_MIXING


class Tried(NamedTuple):
    result: Draws
    methods: Methods  # of the model that it is a result of

    @property
    def problems(self) -> Problem:
        return self.result._verdict.problems

    @property
    def is_final(self) -> bool:
        return not self.problems or bool(self.problems & FINAL)

    def against_chains(self) -> "Tried":
        """It disagrees with the chains if its draws do not reach wherever one of them settled."""
        chains = self.methods.chains
        disagrees = chains is not None and not _covers(self.result, chains)
        return self._replace(result=self.result._with_problems({Problem.DISAGREEMENT: disagrees}))


def faults(problems: Problem, ess: float) -> tuple[Any, ...]:
    """The least are the best. Draws that have lost some of the mass are worse than any others."""
    return bool(problems & LOST_MASS), len(problems & ~TOO_FEW), -ess


def _covers(result: Draws, chains: Outcome) -> bool:
    are_apart = chains.result._verdict.has(Problem.UNMIXED) or modes.has_restarted(chains)
    if result.method.startswith("hmc") or not are_apart:
        return True
    ends = np.median(modes.Mode(streams.fixed(), chains).features[:-1], axis=1)
    centres = np.concatenate([ends, chains.restart_points], axis=1)
    drawn = np.asarray(result.target.map(Target.point_of, result._latents), float).T
    margin = 1e-5 * np.abs(np.nanmax(drawn, axis=1))
    margin += result.target.layout.per_coordinate("discrete") / 2
    return not lie_outside(centres, drawn, 0.25, margin).any()


class Loop:
    """A direct call: its attempts so far, and what is left of its budget."""

    def __init__(self, stream: Stream, init: Any, options: Options, budget: int | None) -> None:
        self.stream = stream
        self.init = init
        self.options = options
        self.budget = budget or RUNS_PER_CALL * options.budget
        self.is_default = budget is None
        self.lines: list[str] = []
        self.has_drawn = False  # until then, no method is skipped for want of budget

    def _models(self, target: Target, tried: list[Tried]) -> Iterator[Methods]:
        """Those with sites summed out, for as long as only their bound is too low; then itself."""
        for index, model in enumerate(marginalised.models_of(target)):
            stream = streams.fork(self.stream, "marginalised", index)
            init = marginalised.init_for(model, self.init)
            yield Methods(stream, model, refits.points_from(stream, model, init, 1), self.options)
            if not (tried and tried[-1].problems & Problem.CUT_OFF):
                break
        known = refits.points_from(self.stream, target, self.init, 1)
        if tried and (last := _best(tried)).problems & (SEVERAL_MODES | Problem.MISSED_MODE):
            known = refits.points_of(self.stream, target, last.result, hmc.EXPLORERS // 2)
        yield Methods(self.stream, target, known, self.options)

    def _attempt(self, methods: Methods, method: Method, target: Target) -> Attempt:
        if self.has_drawn and self.budget < methods.least_cost(method):
            return Attempt(method.value, "skipped, for want of budget")
        with contextlib.ExitStack() as stack:
            if methods.chains is not None:  # first draws could lack a mode that those have seen
                stack.enter_context(interruption.paused())
            elif methods.target is not target:
                so_far = functools.partial(marginalised.so_far, target=target)
                stack.enter_context(interruption.converting(so_far))
            return methods.run(method, max(self.budget, 1))

    def _judged(self, result: Draws, methods: Methods, target: Target, tried: list[Tried]) -> Tried:
        summed = [each for each in tried if each.methods.target is not target]
        if methods.target is not target:
            result = marginalised.examined(streams.fork(methods.stream, "tail"), result, target)
        elif summed and summed[-1].problems & Problem.CUT_OFF:
            # There is mass at the last bound, so draws that do not get there have lost it too.
            reach = marginalised.reach(result._values, summed[-1].methods.target, target)
            result = result._with_problems({Problem.CUT_OFF: reach.max() < marginalised.CLEAR})
        is_short = result._verdict.reliable and result.ess < self.options.num_samples / 2
        return Tried(result._with_problems({Problem.LOW_ESS: is_short}), methods).against_chains()

    def _fit(self, target: Target, prefix: str = "") -> Draws | None:
        """In one precision. None if the budget allows no attempt, or float64 should be next."""
        tried: list[Tried] = []
        for methods in self._models(target, tried):
            seen = NONE
            label = prefix + marginalised.in_words(methods.target, target)
            for step in plan(Structure.of(methods.target)):
                # SMC comes last of all, after the chains of the model as it is written.
                is_early = step.method is Method.SMC and methods.target is not target
                if is_early or not step.is_due(seen):
                    continue
                name, outcome, spent, needs_digits = self._attempt(methods, step.method, target)
                self.budget -= int(spent)
                if isinstance(outcome, str):
                    self.lines.append(f"{label}{name}: {outcome}")
                    if needs_digits and not tried and precision.same_in_float64(target) is not None:
                        return None
                    continue
                self.has_drawn = True
                tried.append(last := self._judged(outcome, methods, target, tried))
                self.lines.append(f"{label}{name}: {in_words(last.problems)}")
                interruption.keep(functools.partial(_as_result, tried[:], target))
                seen |= last.problems
                if self.is_default and step.method is Method.CHAINS and seen & SEVERAL_MODES:
                    self.budget = min(self.budget, costs.patience(methods.target.program, spent))
                if last.is_final:
                    break
            if tried and not tried[-1].problems:
                break
        return _as_result(tried, target, Problem.GAVE_UP) if tried else None

    def _delivered(self, result: Draws) -> Draws:
        return deliver(refits.with_shift(result._replace(attempts=tuple(self.lines)), self.init))

    def run(self, target: Target) -> Draws:
        """The plan, and all of it once more in float64 if float32 is what failed."""
        first = self._fit(target)
        needs_digits = first is None or (
            first._verdict.has(ARITHMETIC) and not first._verdict.has(Structure.of(target).hopeless)
        )
        if needs_digits and (wide := precision.same_in_float64(target)) is not None:
            with jax.enable_x64(True):
                if (second := self._fit(wide, "in float64, ")) is not None:
                    return precision.as_numpy(self._delivered(second))
        assert first is not None
        return self._delivered(first)


def _best(tried: list[Tried]) -> Tried:
    if tried[-1].is_final and not tried[-1].problems & Problem.CUT_OFF:
        return tried[-1]
    judged = (each.against_chains() for each in tried)
    return min(judged, key=lambda each: faults(each.problems, float(each.result.ess)))


def _as_result(tried: list[Tried], target: Target, otherwise: Problem = NONE) -> Draws:
    best = _best(tried)
    result = best.result._with_problems({otherwise: not best.is_final})
    return result if best.methods.target is target else marginalised.restored(result, target)


def first_choice(stream: Stream, target: Target, init: Any, options: Options) -> Draws:
    """For a traced call, which cannot know whether to go on to a second method."""
    methods = Methods(stream, target, refits.points_from(stream, target, init, 1), options)
    steps = (step for step in plan(Structure.of(target)) if step.is_due(NONE))
    outcomes = (methods.run(step.method, options.budget).outcome for step in steps)
    return deliver(next(each for each in outcomes if isinstance(each, Draws)))
