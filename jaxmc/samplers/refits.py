"""Starting from an earlier result of the same model, whose data or priors may have changed.

The earlier fit only chooses what to try. New starts still look for other modes, and whatever does
not pass is fitted again from nothing.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.adapt import lockstep, warmup
from jaxmc.adapt.lockstep import ROWS
from jaxmc.adapt.step_size import Adaptation
from jaxmc.adapt.tuning import Tuning
from jaxmc.adapt.window import spread_for
from jaxmc.checks.geometry import spread_over
from jaxmc.checks.verdicts import Problem, in_words
from jaxmc.kernels.transition import Kernel, Statistics
from jaxmc.model.target import Target
from jaxmc.proposals.student import StudentMixture
from jaxmc.results.base import Result
from jaxmc.results.draws import Draws
from jaxmc.runtime import interruption, streams
from jaxmc.runtime.pytrees import Array, is_traced, on_host, shapes_of, take
from jaxmc.runtime.streams import Stream
from jaxmc.samplers import regions, setup
from jaxmc.samplers.chains import Chained, run_chains
from jaxmc.samplers.rounds import ACCEPTANCES, Request

NUM_HINTS = 4  # of the earlier draws
NUM_SCOUTS = 24  # with eight that go on, as many chains as explore in a fit from nothing
SCOUTING = 0.6  # of a warm-up; the rest of it only refines a tuning that is not needed
MOST_WINDOWS = 4  # in which the chains must come to the new posterior
GAIN = 0.25  # half of that in the last window of a warm-up, since fewer chains inform it
MOST_CHANGE = np.log(2)  # of the step size, for the metric to count as still fitting
REUSED = "with the earlier tuning"
SHIFT = "a refit: the means have moved by up to"


class Start(NamedTuple):
    """What `init` has given."""

    points: Array | None = None
    earlier: Result | None = None  # if its sites have the target's shapes

    @property
    def hints(self) -> setup.Hints | None:
        return None if self.points is None else setup.Hints(self.points)

    @property
    def continuation(self) -> Any:
        return self.earlier and self.earlier._continuation


def points_of(stream: Stream, target: Target, result: Result, count: int) -> Array | None:
    """Some of its draws, as far as their sites have the shapes of the target's."""
    draws = result._equally_weighted(streams.fork(stream, "resampling"))._values
    some = take(on_host(draws), spread_over(result._size(), count))
    sites = [site for site in target.layout.sites if some[site.name].shape[1:] == site.shape]
    if not sites:
        return None
    latents = target.latents(target.position(some), "init", (count,), sites)
    return setup.located(streams.fork(stream, "init"), target, latents)[0]


def _require_same_model(target: Target, earlier: Result) -> None:
    info = target.program.info
    ours = target.layout.slices.keys() - earlier._values.keys()
    theirs = earlier._latents.keys() - info.outputs.keys() - info.recovered.keys()
    if differing := sorted(ours or theirs):
        raise ValueError(
            f"init is a result of another model: only one of the two has site {differing[0]!r}. "
            "Leave init out, or pass a dict with values for the sites that they share."
        )


def start_from(stream: Stream, target: Target, init: Any, count: int) -> Start:
    """`init` is None, a result, or values for some sites of `count` chains."""
    if init is None or isinstance(init, Start):
        return init or Start()
    if not isinstance(init, Result):
        return Start(setup.given_starts(stream, target, init, count))
    _require_same_model(target, init._unbatched("init"))
    alike = all(init._values[site.name].shape[1:] == site.shape for site in target.layout.sites)
    return Start(points_of(stream, target, init, NUM_HINTS), init if alike else None)


def _arrived(stream: Stream, kernel: Kernel, earlier: Chained, request: Request) -> Chained | None:
    """The chains, once they have stopped climbing. None if the tuning no longer fits."""
    run = earlier.resumed(kernel, request)
    chains = first = run.chains
    thinning = max(int(run.thinning), request.num_warmup // (ROWS * warmup.WINDOWS))
    adaptation = Adaptation(GAIN / thinning**0.5, acceptance=ACCEPTANCES[int(run.aim)])
    for index in range(MOST_WINDOWS * np.isfinite(chains.log_density).all()):
        own = streams.fork(stream, index)
        chains, _, table = lockstep.advance(own, run.kernel, chains, adaptation, 0, ROWS, thinning)
        levels = Statistics(*table[:ROWS].swapaxes(0, 1)).lp.reshape(2, -1).mean(axis=1)
        if abs(levels[1] - levels[0]) < spread_for(len(chains.position)) / 2:
            chains = warmup.shared_steps(chains, np.ones(request.num_starts, bool))
            criteria = earlier.criteria._replace(num_chains=request.num_starts)
            fits = abs(chains.log_step[0] - first.log_step[0]) < MOST_CHANGE
            return earlier._replace(chains=chains, criteria=criteria) if fits else None
    return None


def _scouted(stream: Stream, target: Target, untuned: Kernel, request: Request) -> Array:
    """Where new chains get to in a short warm-up. Far out, the earlier tuning would stall them."""
    chains = setup.first_chains(streams.fork(stream, "starts"), target, untuned, NUM_SCOUTS, None)
    num_steps = int(SCOUTING * request.num_warmup)
    warm = warmup.warm_up(stream, untuned, chains, num_steps, warmup.EARLY_ACCEPTANCE)
    ends = warm.chains.position
    if warm.kernel.density.centring is not None:
        ends = lockstep.evaluate(lockstep.PLACE, warm.kernel, ends).point
    return np.concatenate([ends, warm.abandoned], axis=1)


@np.errstate(all="ignore")
def with_earlier_tuning(
    stream: Stream,
    target: Target,
    kernel: Kernel,
    start: Start,
    request: Request,
    fitted: StudentMixture | None = None,
) -> tuple[Draws | None, tuple[str, ...]]:
    """Reliable draws or None, and a line for `attempts` if the tuning could be tried."""
    earlier = start.continuation
    if not isinstance(earlier, Chained) or earlier.method != request.method:
        return None, ()
    origin = np.zeros((target.layout.size, 1), target.program.dtype)
    blank = Tuning.of(kernel, lockstep.chains_at(kernel, origin, origin[0]))
    if is_traced(stream, target, start) or shapes_of(blank) != shapes_of(earlier.tuning):
        return None, ()
    stream = streams.fork(stream, "refit")
    request = request._replace(num_spare=0)
    name = f"{request.method} {REUSED}"
    arrived = _arrived(streams.fork(stream, "arrival"), kernel, earlier, request)
    if arrived is None:
        return None, (f"{name}: it no longer fits",)
    # Until the scouts are back, these draws may lack a mode that the change has made.
    with interruption.converting(lambda draws: draws._with_problems({Problem.UNWEIGHED: True})):
        outcome = run_chains(stream, target, kernel, arrived, request, fitted)
    if problems := outcome.result._verdict.problems:
        return None, (f"{name}: {in_words(problems)}",)
    if fitted is None:  # which has searched for itself
        scouts = _scouted(streams.fork(stream, "scouts"), target, kernel, request)
        waiting = np.concatenate([outcome.abandoned, scouts], axis=1)
        outcome = regions.forget_visited(outcome._replace(abandoned=waiting))
    if regions.has_abandoned(outcome):
        return None, (f"{name}: new chains did not all come to the same region",)
    return outcome.result, (f"{name}: reliable",)


def run_chains_from(
    stream: Stream,
    target: Target,
    kernel: Kernel,
    start: Start,
    origin: setup.Origin,
    request: Request,
    fitted: StudentMixture | None = None,
) -> Draws:
    """With the earlier tuning if that serves, and otherwise from `origin`."""
    result, attempts = with_earlier_tuning(stream, target, kernel, start, request, fitted)
    if result is None:
        result = regions.run_and_audit(stream, target, kernel, origin, request, fitted)
    return with_shift(result._replace(attempts=attempts), start)


def with_shift(result: Draws, start: Start) -> Draws:
    """Its `attempts` begin with how far the posterior has moved."""
    if start.earlier is None or is_traced(result, start):
        return result
    earlier = start.earlier._equally_weighted(streams.fixed())._values

    def largest(old: np.ndarray, new: np.ndarray) -> float:
        unit = np.maximum(*(each[:: max(len(each) // 256, 1)].std(axis=0) for each in (old, new)))
        gaps = np.abs(new.mean(axis=0, dtype=float) - old.mean(axis=0, dtype=float))
        return np.max(gaps / np.where(unit > 0, unit, np.inf), initial=0)

    with np.errstate(all="ignore"):
        pairs = on_host(({name: earlier[name] for name in result._latents}, result._latents))
        shifts = jax.tree.map(largest, *pairs)
    site = max(shifts, key=shifts.get)
    note = f"{SHIFT} {shifts[site]:.2g} sd, at site {site!r}"
    return result._replace(attempts=(note, *result.attempts))
