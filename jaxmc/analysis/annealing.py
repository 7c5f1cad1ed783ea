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

from jaxmc.adapt import lockstep, step_size
from jaxmc.adapt.step_size import Adaptation, first_log_step
from jaxmc.kernels.moves import Leapfrog
from jaxmc.kernels.tempering import Tempering, tempered
from jaxmc.kernels.transition import Chains, Kernel, transition
from jaxmc.runtime import streams
from jaxmc.runtime.batching import map_groups
from jaxmc.runtime.pytrees import Array
from jaxmc.runtime.streams import Stream
from jaxmc.samplers.bridging import Normal
from jaxmc.weights.arithmetic import drop_nan

LENGTH = 1.4  # of a trajectory, in the normal's standard deviations: nearly a quarter turn
ACCEPTANCE = 0.8
MOST_LEAPS = 64  # beyond which the cost would be better spent on more temperatures
TUNING_STEPS = 6  # in each of two rounds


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
