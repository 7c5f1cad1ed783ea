"""The kernel that takes the route of `sample`."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.automatic.loop import FINAL
from jaxmc.automatic.methods import Methods, Options
from jaxmc.automatic.plan import Method, Structure, plan
from jaxmc.diagnostics.verdicts import NO_DRAWS, Problem
from jaxmc.marginal.field import Field
from jaxmc.model.graph.keys import digest
from jaxmc.model.target import Target
from jaxmc.numpyro_kernel import independence
from jaxmc.numpyro_kernel.independence import AdaptState, Proposed
from jaxmc.numpyro_kernel.kernels import HMC
from jaxmc.proposals.nested.proposal import NestedState
from jaxmc.results.draws import Draws
from jaxmc.runtime import streams
from jaxmc.runtime.control import outside_traces
from jaxmc.runtime.errors import warn
from jaxmc.runtime.pytrees import Array, filled, is_traced, take
from jaxmc.runtime.streams import Stream

NUM_JUDGED = 4_000  # weighted draws, as in `sample`
NUM_STARTS = 64
LEAST_EFFICIENCY = 0.25  # of the weights; the chain's ESS for each move is about half of that


class _Route(NamedTuple):
    """What the chains of one data set share."""

    digest: Hashable
    target: Target
    weights: tuple[AdaptState, Proposed] | None  # and some draws, unless chains serve better


def _by_weights(stream: Stream, target: Target, known: Array | None) -> Draws | None:
    """One round of the plan's first method, if that is weights."""
    method = plan(Structure.of(target))[0].method
    if method is Method.CHAINS:
        return None
    outcome = Methods(stream, target, known, Options(NUM_JUDGED, None, 1)).run(method, 1).outcome
    return outcome if isinstance(outcome, Draws) else None


def _serve(result: Draws) -> Array:
    figures: Any = result.diagnostics
    is_efficient = figures.weight_ess >= LEAST_EFFICIENCY * figures.num_proposals
    return result._verdict.without(Problem.LOW_ESS).reliable & is_efficient


def _say_unless(serve: Array) -> None:
    if not serve:
        warn(
            "jaxmc.Auto: the proposal fails its checks for these data, and with traced data no "
            "other method can follow. Run it outside jit and vmap, or use jaxmc.HMC."
        )


def _kept(result: Draws, fitted_to: Hashable) -> tuple[AdaptState, Proposed]:
    proposal = result._continuation.proposal
    if isinstance(proposal, NestedState):
        field = Field.of(result.target.program, proposal.names)
        follows_data = field.follows_indices([True] * len(result.target.data))
    else:
        follows_data = False
    points = result.target.map(Target.point_of, take(result._latents, slice(NUM_STARTS)))
    adapt_state = AdaptState(filled((), np.nan), proposal, fitted_to if follows_data else None)
    return adapt_state, Proposed(points, result.target.densities(points))


class Auto(HMC):
    """The route of `jaxmc.sample`, to put in the place of `NUTS(model)`.

    When a run begins, the proposal of `sample` is fitted and its weights are checked. If they
    serve, a step is up to four independence Metropolis–Hastings moves, which need no warm-up and
    no gradient. Otherwise, and as a block of `Gibbs`, this is `HMC`. It warns of rounding or an
    improper posterior that the weights show. With traced data the first choice stands, and it warns
    if that fails.

    It takes the arguments of `HMC`. Those of trajectories matter only if there are any: otherwise
    `num_steps` is 1, `diverging` is false and the step size is NaN.

    Examples:
        >>> lengths = {"num_warmup": 100, "num_samples": 4_000}
        >>> mcmc = numpyro.infer.MCMC(jaxmc.Auto(model), progress_bar=False, **lengths)
        >>> mcmc.run(key, y)
        >>> round(float(mcmc.get_samples()["mu"].mean()), 1)
        1.0
    """

    _route: _Route | None = None

    def _chosen(self, target: Target, known: Array | None) -> _Route:
        """With a fixed stream, since `MCMC` starts each chain alone and all must take one route."""
        own = hash(target.program), *map(digest, target.data)
        if self._route is not None and self._route.digest == own:
            return self._route
        result = _by_weights(streams.fixed(), target, known)
        if result is not None and result._verdict.has(FINAL & ~NO_DRAWS):
            warn(f"jaxmc.Auto: {' '.join(result.problems)}")
        serves = result is not None and _serve(result)
        return _Route(own, target, _kept(result, own) if result is not None and serves else None)

    def _weights(self, stream: Stream, target: Target, given: Array | None) -> Any:
        if not is_traced(target):
            known = None if is_traced(given) else given
            self._route = outside_traces(lambda: self._chosen(target, known))
            return self._route.weights
        if (result := _by_weights(stream, target, given)) is None:
            return None
        jax.debug.callback(_say_unless, _serve(result))
        return _kept(result, None)

    def _first(self, keys: jax.Array, target: Target, given: Array | None, num_warmup: int) -> Any:
        stream = streams.from_key(keys[0])
        if self._in_gibbs or (weights := self._weights(stream, target, given)) is None:
            return super()._first(keys, target, given, num_warmup)
        adapt_state, starts = weights
        return independence.first(keys, target, adapt_state, starts, num_warmup, self._form)

    def sample(
        self, state: Any, model_args: tuple[Any, ...], model_kwargs: dict[str, Any] | None
    ) -> Any:
        if not isinstance(state, independence.State):
            return super().sample(state, model_args, model_kwargs)
        return self._as_batch(self._moved, state, model_args, model_kwargs)

    def _moved(self, batch: independence.State, target: Target) -> independence.State:
        bound_to = target
        # Under `jit_model_args` the indices of the groups cannot be read from the arguments.
        if is_traced(target) and batch.adapt_state.fitted_to and self._route is not None:
            bound_to = self._route.target
        return independence.stepped(batch, target, bound_to, self._form)
