"""The methods of a plan. Each takes a budget of evaluations, and gives one attempt."""

import functools
import math
from typing import Any, NamedTuple

from jaxmc.automatic import costs
from jaxmc.automatic.plan import Method
from jaxmc.diagnostics import coverage
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.importance_sampling import sir
from jaxmc.marginal import curvature as curvatures
from jaxmc.marginal.field import Field
from jaxmc.mcmc import hmc, mixtures, modes
from jaxmc.mcmc.chains import Outcome, run_chains
from jaxmc.mcmc.kernels.transition import Kernel
from jaxmc.mcmc.rounds import Request
from jaxmc.mcmc.setup import Hints, Origin
from jaxmc.model.target import Target
from jaxmc.proposals import default, flow
from jaxmc.proposals.base import Proposal
from jaxmc.proposals.fitting import Fit, strengthen
from jaxmc.proposals.nested import fitting
from jaxmc.proposals.nested.proposal import NestedLaplace
from jaxmc.results.draws import Draws
from jaxmc.runtime import streams
from jaxmc.runtime.arguments import LARGEST_COUNT
from jaxmc.runtime.errors import Unsuitable
from jaxmc.runtime.pytrees import Array, is_traced
from jaxmc.runtime.streams import Stream
from jaxmc.tempering import marginal, rejuvenation, smc

LEAST_FOR_CHAINS = 200_000  # evaluations, about those of a warm-up
TRIED_NUMBERS = 10**8  # that a small model may compute for weights, beyond a share of those
LEAST_ROUND = 1_024  # proposals, for their tail to be judged
FLOW_ROUNDS = 8  # a flow that needs more has not learnt the shape
LEAST_MOVES = 20  # a particle, below which tempering is not worth starting
RUNS_PER_BUDGET = 4  # of chains in one mode, to that of chains in all
SHARPER = 4  # times the draws, which halves the errors of the modes' weights
NOISY_FIELD = 0.3  # an efficiency of its weights below which moves on the marginal would stick


class Options(NamedTuple):
    num_samples: int
    batch_size: int | None
    budget: int  # the most evaluations of one run


class Attempt(NamedTuple):
    name: str
    outcome: Draws | str  # or why there are none
    evaluations: Any = 0
    needs_digits: bool = False  # the method was skipped, but would serve in float64


def _require_one_mode(proposal: NestedLaplace) -> None:
    if proposal.doubts.misses_a_mode:
        raise Unsuitable("it may have several modes")
    if proposal.doubts.is_endless:
        raise Unsuitable("the hyperparameters' marginal does not fall off")


class Methods:
    """For one model. What a method has found, later ones start from."""

    def __init__(
        self, stream: Stream, target: Target, known: Array | None, options: Options
    ) -> None:
        self.stream = stream
        self.target = target
        self.known = known  # points, as further starts
        self.options = options
        self.origin: Origin = None if known is None else Hints(known)  # of the chains
        self.nested: NestedLaplace | None = None
        self.chains: Outcome | None = None

    @property
    def _is_traced(self) -> bool:
        return is_traced(self.stream, self.target, self.known)

    @property
    def _num_particles(self) -> int:
        return smc.default_particles(self.options.num_samples)

    def least_cost(self, method: Method) -> int:
        if method in (Method.FLOW, Method.CHAINS, Method.MODES):
            return LEAST_FOR_CHAINS
        if method is Method.MARGINAL:
            assert self.nested is not None
            return marginal.usual_moves(self.nested) * self._num_particles
        if method is not Method.SMC:
            return sir.default_round(self.options.num_samples)
        # Tempering takes about √dimension steps, and each of those as many moves.
        moves = LEAST_MOVES * (self.target.layout.size if default.is_large(self.target) else 1)
        return moves * self._num_particles

    def run(self, method: Method, budget: int) -> Attempt:
        functions = {
            Method.MIXTURE: self._mixture,
            Method.FLOW: self._flow,
            Method.NESTED: self._nested,
            Method.MARGINAL: self._marginal,
            Method.CHAINS: self._chains,
            Method.MODES: self._modes,
            Method.SMC: self._smc,
        }
        return functions[method](budget)

    @functools.cached_property
    def _fitted(self) -> Fit:
        return default.fit(self.stream, self.target, self.known)

    def _resampled(self, stream: Stream, proposal: Proposal, size: int, budget: int) -> Draws:
        """In rounds of this size. A nested proposal is its own check."""
        rounds = min(sir.MAX_ROUNDS, max(1, budget // size))
        given = proposal if isinstance(proposal, NestedLaplace) else None
        fitted = self._fitted.mixture if given is None else None
        sizes = self.options.num_samples, size, rounds
        return sir.resample_in_rounds(stream, self.target, proposal, fitted, given, *sizes)

    def _mixture(self, budget: int) -> Attempt:
        self.origin = mixture = self._fitted.mixture
        size = sir.default_round(self.options.num_samples)
        worth_trying = LEAST_FOR_CHAINS // 4 + TRIED_NUMBERS // self.target.program.footprint
        result = self._resampled(self.stream, mixture, size, min(budget, worth_trying))
        if not self._is_traced and mixture.misses_modes:
            is_relabelled = coverage.are_relabellings(self.target, mixture)
            result = result._with_problems({Problem.RELABELLED: is_relabelled})
        count = result.diagnostics.num_proposals
        assert count is not None
        return Attempt(Method.MIXTURE.value, result, self._fitted.evaluations + count)

    def _flow(self, budget: int) -> Attempt:
        stream = streams.fork(self.stream, "flow")
        trained = strengthen(streams.fork(stream, "training"), self.target, self._fitted, True)
        size = sir.default_round(self.options.num_samples)
        result = self._resampled(stream, trained, size, min(budget, FLOW_ROUNDS * size))
        most = flow.MAX_ROUNDS * flow.DRAWS + FLOW_ROUNDS * size
        return Attempt(Method.FLOW.value, result, most)

    @functools.cached_property
    def _draws_worth_chains(self) -> int:
        """How many nested draws cost as much as chains are likely to."""
        assert self.nested is not None
        each = costs.chain_gradients(streams.fork(self.stream, "costs"), self.nested)
        # Chains warm up and draw no less than this, however few draws are wanted.
        effective = max(self.options.num_samples / 2, LEAST_ROUND)
        chains = costs.of_chains(self.target.program, each * effective)
        return int(min(chains / self.nested.cost(self.nested.anneals), LARGEST_COUNT))

    def _require_quicker_than_chains(self, efficiency: float) -> None:
        if not efficiency * self._draws_worth_chains > self.options.num_samples / 2:
            raise Unsuitable(
                f"chains should be quicker than weights of efficiency {efficiency:.2f}"
            )

    def _nested(self, budget: int) -> Attempt:
        field = Field.of(self.target.program)
        name = f"{Method.NESTED.value}, for {field}"
        stream = streams.fork(self.stream, "nested")
        try:
            curvature = curvatures.of(self.target, field)
            if costs.of_fitting(curvature) > costs.of_chains(self.target.program):
                raise Unsuitable("its Hessians would cost more than chains do")
            proposal, seen = fitting.fit(stream, curvature, self.known)
            if not self._is_traced:
                self.origin = seen if proposal.doubts.misses_a_mode else self.origin
                self.nested = proposal
                if proposal.doubts.is_rounded:
                    why = "skipped, as its Hessian is singular where a scale nears zero"
                    return Attempt(name, why, needs_digits=True)
                _require_one_mode(proposal)
                self._require_quicker_than_chains(float(proposal.efficiency))
                budget = min(budget, self._draws_worth_chains)
        except Unsuitable as reason:
            return Attempt(name, f"skipped, as {reason}")
        size = max(math.ceil(sir.PROPOSALS_PER_DRAW * self.options.num_samples), LEAST_ROUND)
        result = self._resampled(stream, proposal, size, budget)
        return Attempt(name, result, result.diagnostics.num_proposals)

    def _marginal(self, budget: int) -> Attempt:
        assert self.nested is not None
        name = Method.MARGINAL.value
        if self.nested.field_efficiency < NOISY_FIELD:
            return Attempt(name, "skipped, as the field is too far from Gaussian")
        if self.least_cost(Method.MARGINAL) > self._draws_worth_chains:
            return Attempt(name, "skipped, as chains should be quicker")
        most_moves = 3 * marginal.usual_moves(self.nested)
        wanted, spent = self.options.num_samples, 0
        # One family that lingers in a tail can halve the ESS, and chains would fare no better.
        for count in (self._num_particles, 2 * self._num_particles):
            stream = streams.fork(self.stream, "marginal", count)
            sizes = wanted, count, min((budget - spent) // count, most_moves)
            result = smc.temper(stream, self.target, self.nested, None, None, *sizes)
            assert result.diagnostics.num_proposals is not None
            spent += int(result.diagnostics.num_proposals)
            is_short = result._verdict.reliable and result.ess < wanted / 2
            if not is_short or budget < 3 * spent:
                break
        return Attempt(name, result, spent)

    def _for_chains(self, num_samples: int, budget: int) -> tuple[Kernel, Request]:
        batch_size = self.options.batch_size
        return hmc.for_sample(self.target, num_samples, budget, batch_size, self._is_traced)

    def _chains(self, budget: int) -> Attempt:
        budget = min(budget, self.options.budget)
        kernel, request = self._for_chains(self.options.num_samples, budget)
        stream = streams.fork(self.stream, "chains")
        origin = self.origin
        if origin is None and self.nested is not None:
            origin = Hints(self.nested._draw(streams.fork(stream, "hints"), hmc.EXPLORERS // 2)[0])
        outcome = run_chains(stream, self.target, kernel, origin, request)
        self.chains = modes.forget_visited(outcome)
        return Attempt(Method.CHAINS.value, modes.with_findings(self.chains), outcome.evaluations)

    def _modes(self, budget: int) -> Attempt:
        """Run the chains of each mode on their own, and weigh the modes by their evidence."""
        assert self.chains is not None
        count = self.options.num_samples
        each = min(budget, self.options.budget) // RUNS_PER_BUDGET
        kernel, request = self._for_chains(count, each)
        found, spent = modes.survey(self.stream, self.chains, kernel, request, budget - each)
        if not found or (len(found) > 1 and not all(mode.is_weighed for mode in found)):
            why = "no draws, as chains that were run again in each region did not mix there either"
            return Attempt(Method.MODES.value, why, spent)
        if len(found) == 1:
            return Attempt("hmc in the one mode of any weight", found[0].outcome.result, spent)
        stream = streams.fork(self.stream, "mixing")
        result, weights = mixtures.mixed(stream, found, count)
        each = min(each, int(budget - spent) // len(found))
        if result.ess < count / 2 and each >= LEAST_FOR_CHAINS:  # the weights are too vague
            kernel, request = self._for_chains(SHARPER * count, each)
            longer = [mode.continued(kernel, request) for mode in found]
            spent += sum(float(mode.outcome.evaluations) for mode in longer)
            if all(mode.is_weighed and not modes.has_restarted(mode.outcome) for mode in longer):
                result, weights = mixtures.mixed(stream, longer, count)
        return Attempt(f"hmc in each of {len(found)} modes, with weights {weights}", result, spent)

    def _smc(self, budget: int) -> Attempt:
        target = self.target
        from_prior = smc.starts_from_prior(target)
        count = self._num_particles
        fitted = smc.placeholder(target) if default.is_large(target) else self._fitted.mixture
        stream = streams.fork(self.stream, "tempering")
        blocks = rejuvenation.blocks_for(target, from_prior)
        sizes = self.options.num_samples, count, min(budget, self.options.budget) // count
        result = smc.temper(stream, target, None, fitted, blocks, *sizes)
        name = f"smc from the {'prior' if from_prior else 'fit'} with {count:,} particles"
        return Attempt(name, result, result.diagnostics.num_proposals)
