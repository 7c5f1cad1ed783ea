"""A model with other discrete latents summed out, and the way back from its draws."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmc.diagnostics.verdicts import Problem
from jaxmc.marginal import summing
from jaxmc.marginal.summing import Sizes
from jaxmc.mcmc.kernels import gibbs
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target
from jaxmc.proposals import default, fitting
from jaxmc.results.delivery import SamplerState, summed_sites, with_summed_sites
from jaxmc.results.draws import Draws
from jaxmc.results.independent import IndependentState
from jaxmc.runtime import interruption, streams
from jaxmc.runtime.errors import Unsuitable
from jaxmc.runtime.pytrees import as_columns, is_traced, on_host, static
from jaxmc.runtime.streams import Stream

LEAST_BOUND = 64  # of a count
HEADROOM = 8  # the first bound over the largest observed count, as for a detection rate of 1 in 8
MOST_BOUNDS = 6  # each twice the last
# No count may reach this share of its bound, in this many draws of chains. The mass beyond the
# bound is then below about 10⁻³, unless it lies behind a gap.
CLEAR = 0.75
LEAST_CHECKED = 2_000


def sizes_of(model: Target) -> Sizes:
    return model.program.computations.recordings.summed


def _counts(target: Target) -> list[str]:
    return [site.name for site in target.layout.sites if site.discrete and site.limits is None]


def in_words(model: Target, target: Target) -> str:
    """What begins each of its lines in `attempts`."""
    if model is target:
        return ""
    if not (sizes := sizes_of(model)):
        return f"with {', '.join(target.program.info.enumerated)} not summed out, "
    names = (name + f" (below {size:,})" * (name in _counts(target)) for name, size in sizes)
    return f"with {', '.join(names)} summed out, "


def models_of(target: Target) -> Iterator[Target]:
    """Those that should serve better than the model as it is written, with ever higher bounds."""
    info = target.program.info
    if info.tied_to_enumerated and not info.masked_finite:
        # The sum makes a prior a mixture, as of a spike and a slab, which no centring can mend.
        yield summing.marginalised(target, ())
    if not target.layout.has_discrete or not default.suits_chains(target):
        return
    first = max(LEAST_BOUND, 1 << (HEADROOM * summing.largest_count(target)).bit_length())
    for index in range(MOST_BOUNDS if _counts(target) else 1):
        if not (sizes := summing.sizes_for(target, first << index)):
            return
        try:
            listed = summing.listed(target, sizes)
            if not (_is_safe(listed, target) and _gains(listed, target)):
                return
            yield summing.marginalised(target, sizes)
        except Unsuitable:
            return


def _is_safe(model: Target, target: Target) -> bool:
    """The likelihood of a total has one peak, so any mass beyond its bound shows below the bound.

    That of any other count could have a second peak out there.
    """
    info = model.program.info
    return not info.tied_to_enumerated and (info.enumerated_are_totals or not _counts(target))


def _gains(model: Target, target: Target) -> bool:
    """Weights can take over, or else the chains could not sum these elements out by themselves."""
    if not default.suits_chains(model):
        return True
    blocks = gibbs.blocks_for(target)
    return blocks is not None and gibbs.summation(target, blocks) is None


def reach(values: Values, model: Target, target: Target) -> np.ndarray:
    """For each draw, the largest share of its bound that any count has."""
    counts = [(name, size) for name, size in sizes_of(model) if name in _counts(target)]
    return np.max([as_columns(values[name]).max(axis=1) / size for name, size in counts], axis=0)


def _is_cut_off(stream: Stream, result: Draws, target: Target) -> bool:
    model, state = result.target, result._continuation
    if reach(result._values, model, target).max() >= CLEAR:
        return True
    if not result._verdict.reliable:
        return False
    if isinstance(state, IndependentState) and state.fitted is not None and fitting.can_walk(model):
        # A ridge that is too faint to be drawn from can go on for very long beyond the bound.
        points = fitting.outskirts(stream, model, on_host(state.fitted))
        values = summed_sites(model, model.map(Target.latents_at, points))
        return reach(values, model, target).max() >= CLEAR
    if (lack := LEAST_CHECKED - result._size()) <= 0:
        return False
    with interruption.paused():
        return reach(state.extended(stream, result, lack)._values, model, target).max() >= CLEAR


def examined(stream: Stream, result: Draws, target: Target) -> Draws:
    """A result of one of `models_of(target)`, with its summed sites drawn and bounds checked."""
    result = with_summed_sites(result)
    is_cut_off = bool(_counts(target)) and _is_cut_off(stream, result, target)
    return result._with_problems({Problem.CUT_OFF: is_cut_off})


class MarginalisedState(SamplerState):
    inner: Any
    sizes: Sizes = static()

    def extended(self, stream: Stream, old: Draws, num_samples: int) -> Draws:
        if is_traced(stream, old):
            raise TypeError("Draws whose discrete sites were summed out extend only outside jit.")
        model = summing.marginalised(old.target, self.sizes)
        inside = old._replace(target=model, _continuation=self.inner)
        return restored(self.inner.extended(stream, inside, num_samples), old.target)


def restored(result: Draws, target: Target) -> Draws:
    """A result of one of `models_of(target)`, as one of `target` itself."""
    result = with_summed_sites(result)
    statistics = result._statistics
    if statistics is not None:
        latents = target.layout.latents_in(result._values)
        statistics = statistics | {"lp": target.map(Target.density_of, latents)}
    continuation = MarginalisedState(result._continuation, sizes_of(result.target))
    return result._replace(target=target, _statistics=statistics, _continuation=continuation)


def so_far(result: Draws, target: Target) -> Draws:
    """`restored`, for a fit that was interrupted."""
    return restored(examined(streams.fixed(), result, target), target)


def init_for(model: Target, init: Any) -> Any:
    """Without values for the sites that it sums out."""
    if not isinstance(init, dict):
        return init
    summed = model.program.info.enumerated
    return {name: value for name, value in init.items() if name not in summed} or None
