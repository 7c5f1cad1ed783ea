"""Annealing between a normal distribution and the posterior, in both directions.

A path's log weight is Σ (βₖ − βₖ₋₁) · log(target / normal), with a Hamiltonian move at each β
(Neal, 2001). Paths from the two ends stand in the same ratio as the densities do (Crooks, 1999), so
their log weights take the place of the log ratios in a bridge. Their variance falls as 1 / steps.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.diagnostics.estimates import Estimate
from jaxmc.mcmc import bridging
from jaxmc.mcmc.adapt import lockstep, step_size
from jaxmc.mcmc.adapt.step_size import Adaptation, first_log_step
from jaxmc.mcmc.bridging import Normal
from jaxmc.mcmc.kernels.moves import Leapfrog
from jaxmc.mcmc.kernels.tempering import Tempering, tempered
from jaxmc.mcmc.kernels.transition import Chains, Kernel, transition
from jaxmc.runtime import streams
from jaxmc.runtime.batching import map_groups
from jaxmc.runtime.pytrees import Array, is_traced
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import drop_nan

LENGTH = 1.4  # of a trajectory, in the normal's standard deviations: nearly a quarter turn
ACCEPTANCE = 0.8
MOST_LEAPS = 64  # beyond which the cost would be better spent on more temperatures
TUNING_STEPS = 6  # in each of two rounds


SHARP = 0.05  # the standard error at which no more is spent: 5% of a Bayes factor
NUM_WALKERS = 512  # from each end
ANNEALING_STEPS = 8, 32, 128, 512  # tried in turn: each is sharper, at four times the cost
MOST_GRADIENTS = 5_000_000  # in one annealing, the budget of a default fit
MOST_PROPOSALS = 2**16  # more barely help, since the draws then limit the error


class Recentred(NamedTuple):
    """Draws in the coordinates in which they are nearest to normal."""

    kernel: Kernel
    rows: Array  # (draw, coordinate, part)
    log_densities: Array  # (draw, part)


class Path(NamedTuple):
    kernel: Kernel  # with the normal's covariance for its metric
    normal: Normal
    log_step: float

    @property
    def num_leaps(self) -> float:
        return min(LENGTH / math.exp(self.log_step), MOST_LEAPS)


def _walk(
    stream: Stream, kernel: Kernel, normal: Normal, settings: Array, group: Array, positions: Array
) -> tuple[Array, Array]:
    """The mean log ratio along the way from one power to another, and the last log step."""
    start, stop, num_steps, log_step, gain = settings

    def at(power: Array) -> Kernel:
        return kernel._replace(tempering=Tempering(Partial(Normal.log_density, normal), power))

    def log_ratio(chains: Chains) -> Array:
        assert chains.ends is not None
        return drop_nan(chains.ends[1] - chains.ends[0])

    def move(index: Array, state: tuple[Chains, Array]) -> tuple[Chains, Array]:
        chains, total = state
        power = start + (stop - start) * index / num_steps
        assert chains.ends is not None
        chains = chains._replace(log_density=drop_nan(tempered(power, *chains.ends)))
        chains, statistics, _ = transition(streams.fork(stream, index), at(power), chains, group)
        chains = step_size.tuned(
            kernel, chains, statistics, None, Adaptation(gain, 1.0, ACCEPTANCE)
        )
        return chains, total + (log_ratio(chains) - first)

    chains = lockstep.chains_at(kernel, positions, positions[0])
    chains = at(start).at(
        chains._replace(log_step=log_step + 0 * chains.log_step), positions, summed=True
    )
    first = log_ratio(chains)
    chains, total = jax.lax.fori_loop(
        1, num_steps.astype(int), move, (chains, jnp.zeros_like(first))
    )
    return drop_nan(first + total / num_steps), chains.log_step


def walk(
    stream: Stream,
    path: Path,
    positions: Array,
    ends: tuple[int, int],
    num_steps: int,
    gain: float = 0,
) -> tuple[Array, Array]:
    kernel = path.kernel._replace(move=Leapfrog(np.asarray(path.num_leaps, positions.dtype)))
    settings = np.array([*ends, num_steps, path.log_step, gain], positions.dtype)
    function = Partial(_walk, stream, kernel, path.normal, settings)
    return map_groups(function, positions, kernel.width, kernel.density.plan)


def tuned_path(stream: Stream, kernel: Kernel, normal: Normal, draws: Array) -> Path:
    """With a step that suits the posterior's own `draws`. Discrete elements stay summed out."""
    path = Path(kernel._replace(metric=normal.metric, blocks=None), normal, first_log_step(kernel))
    for index in range(2):
        _, log_steps = walk(
            streams.fork(stream, index), path, draws, (1, 1), TUNING_STEPS + 1, gain=1.0
        )
        path = path._replace(log_step=float(log_steps.mean()))
    return path


def _is_sharp(estimate: Estimate, sharp: float) -> bool:
    return bool(estimate.reliable and estimate.standard_error <= sharp)


def _annealed(stream: Stream, draws: Recentred, found: Estimate, sharp: float) -> Estimate:
    kernel = draws.kernel
    size = kernel.size
    fitted, judged, _, num_chains = bridging.split(draws.rows, draws.log_densities)
    normal = bridging.Normal.fit(kernel.metric, fitted[:size])
    some = fitted[:, bridging.thinned(fitted.shape[1], num_chains, 2 * kernel.width)]
    path = tuned_path(streams.fork(stream, "path"), kernel, normal, some)
    ours = judged[:, bridging.thinned(judged.shape[1], num_chains, NUM_WALKERS)]
    for num_steps in ANNEALING_STEPS:
        if (
            _is_sharp(found, sharp)
            or 2 * ours.shape[1] * num_steps * path.num_leaps > MOST_GRADIENTS
        ):
            break
        down, up, start = streams.forks(streams.fork(stream, num_steps), 3)
        theirs = np.concatenate([normal.draws(start, ours.shape[1]), ours[size:]])
        found = bridging.estimate(
            walk(down, path, ours, (1, 0), num_steps)[0],
            walk(up, path, theirs, (0, 1), num_steps)[0],
            num_chains,
        )
    return found


def sharpened(stream: Stream, draws: Recentred, sharp: float = SHARP) -> Estimate:
    """A plain bridge and, if that is vague, a dearer one."""
    first, second = streams.forks(stream, 2)
    found = bridging.log_evidence(first, *draws)
    if is_traced(found) or _is_sharp(found, sharp):
        return found
    density = draws.kernel.density
    smooth = isinstance(draws.kernel.move, Leapfrog)
    if smooth and (density.summation or not density.layout.has_discrete):
        return _annealed(second, draws, found, sharp)
    return bridging.log_evidence(second, *draws, min(MOST_PROPOSALS, 2**26 // draws.rows.shape[1]))
