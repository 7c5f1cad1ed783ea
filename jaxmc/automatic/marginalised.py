"""A model with other discrete latents summed out, and the way back from its draws."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmc.diagnostics.verdicts import Problem
from jaxmc.marginal import summing
from jaxmc.marginal.summing import Sizes
from jaxmc.mcmc.kernels import gibbs
from jaxmc.model.target import Target
from jaxmc.proposals import default
from jaxmc.results.delivery import SamplerState, with_summed_sites
from jaxmc.results.draws import Draws
from jaxmc.runtime import interruption, streams
from jaxmc.runtime.errors import Unsuitable
from jaxmc.runtime.pytrees import is_traced, static
from jaxmc.runtime.streams import Stream

LEAST_BOUND = 64  # of a count
HEADROOM = 8  # the first bound over the largest observed count, as for a detection rate of 1 in 8
MOST_BOUNDS = 6  # each twice the last
# No count may reach this share of its bound in this many draws. The mass beyond the bound is then
# below about 10⁻³, unless it lies behind a gap.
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


def _crowd_their_bounds(result: Draws, target: Target) -> bool:
    counts = ((name, size) for name, size in sizes_of(result.target) if name in _counts(target))
    return any(np.max(result._values[name]) >= CLEAR * size for name, size in counts)


def examined(stream: Stream, result: Draws, target: Target) -> Draws:
    """A result of one of `models_of(target)`, with its summed sites drawn and bounds checked."""
    result = checked = with_summed_sites(result)
    if (
        _counts(target)
        and result._verdict.reliable
        and (lack := LEAST_CHECKED - result._size()) > 0
    ):
        with interruption.paused():
            checked = result._continuation.extended(stream, result, lack)
    return result._with_problems({Problem.CUT_OFF: _crowd_their_bounds(checked, target)})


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
