"""Annealing between a normal distribution and the posterior, in both directions.

A path's log weight is Σ (βₖ − βₖ₋₁) · log(target / normal), with a Hamiltonian move at each β
(Neal, 2001). Paths from the two ends stand in the same ratio as the densities do (Crooks, 1999), so
their log weights take the place of the log ratios in a bridge. Their variance falls as 1 / steps.
"""

import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.adapt import lockstep, step_size
from jaxmc.adapt.step_size import Adaptation, first_log_step
from jaxmc.kernels.metric import Metric
from jaxmc.kernels.moves import Leapfrog
from jaxmc.kernels.tempering import Tempering
from jaxmc.kernels.transition import Chains, Kernel, transition
from jaxmc.model.density import Density
from jaxmc.runtime import streams
from jaxmc.runtime.batching import map_groups
from jaxmc.runtime.pytrees import Array, Record
from jaxmc.runtime.streams import Stream
from jaxmc.samplers.bridging import Normal
from jaxmc.weights.arithmetic import drop_nan

LENGTH = 1.4  # of a trajectory, in the normal's standard deviations: nearly a quarter turn
ACCEPTANCE = 0.8
MOST_LEAPS = 64  # beyond which the cost would be better spent on more temperatures
TUNING_STEPS = 6  # in each of two rounds


class _Whitened(Record):
    """What trajectories use of a density, on the noise from which `normal` makes its draws."""

    density: Density
    normal: Normal
    unread: Array  # a column of values for the discrete elements, which are summed out
    summation: None = None

    def _discrete(self, noise: jax.Array) -> jax.Array:
        return jnp.broadcast_to(self.unread, (len(self.unread), noise.shape[1]))

    def marginal(self, noise: jax.Array) -> jax.Array:
        positions = jnp.concatenate([self.normal.draws(noise), self._discrete(noise)])
        return self.density.marginal(positions) - self.normal.log_density_from(0 * noise)

    def gradient(self, noise: jax.Array, _: jax.Array) -> jax.Array:
        continuous, pull_back = jax.vjp(self.normal.draws, noise)
        return pull_back(self.density.gradient(continuous, self._discrete(noise)))[0]


def _log_base(noise: jax.Array) -> jax.Array:
    return -jnp.sum(noise**2, axis=0) / 2


class Path(NamedTuple):
    kernel: Kernel
    log_step: float

    @property
    def num_leaps(self) -> float:
        return min(LENGTH / math.exp(self.log_step), MOST_LEAPS)


def _walk(
    stream: Stream, kernel: Kernel, settings: jax.Array, group: jax.Array, noise: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The mean log ratio along the way from one power to another, and the last log step."""
    start, stop, num_steps, log_step, gain = settings

    def log_ratio(chains: Chains) -> jax.Array:
        assert chains.ends is not None
        return drop_nan(chains.ends[1] - chains.ends[0])

    def move(index: jax.Array, state: tuple[Chains, jax.Array]) -> tuple[Chains, jax.Array]:
        chains, total = state
        tempering = Tempering(Partial(_log_base), start + (stop - start) * index / num_steps)
        own = kernel._replace(tempering=tempering)
        chains = chains._replace(log_density=drop_nan(tempering.mixed(*chains.ends)))
        chains, statistics, _ = transition(streams.fork(stream, index), own, chains, group)
        chains = step_size.tuned(own, chains, statistics, None, Adaptation(gain, 1.0, ACCEPTANCE))
        return chains, total + (log_ratio(chains) - first)

    chains = lockstep.chains_at(kernel, noise, jnp.zeros_like(noise[0]))
    chains = kernel._replace(tempering=Tempering(Partial(_log_base), start)).at(
        chains, noise, summed=True
    )
    first = log_ratio(chains)
    state = chains._replace(log_step=log_step + 0 * chains.log_step), jnp.zeros_like(first)
    chains, total = jax.lax.fori_loop(1, num_steps.astype(int), move, state)
    return drop_nan(first + total / num_steps), chains.log_step


def walk(
    stream: Stream, path: Path, noise: Array, ends: tuple[int, int], num_steps: int, gain: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    kernel = path.kernel._replace(move=Leapfrog(np.asarray(path.num_leaps, noise.dtype)))
    settings = np.array([*ends, num_steps, path.log_step, gain], noise.dtype)
    plan = cast(_Whitened, kernel.density).density.plan
    return map_groups(Partial(_walk, stream, kernel, settings), noise, kernel.width, plan)


def tuned_path(stream: Stream, kernel: Kernel, normal: Normal, draws: Array) -> Path:
    """With a step that suits the posterior's own `draws`."""
    size = kernel.size
    whitened: Any = _Whitened(kernel.density, normal, draws[size:, :1])
    unit = Metric.unit(size, draws.dtype, rank=0)
    path = Path(Kernel(whitened, kernel.move, None, unit, kernel.width), first_log_step(kernel))
    for index in range(2):
        own = streams.fork(stream, index)
        _, log_steps = walk(
            own, path, normal.noise(draws[:size]), (1, 1), TUNING_STEPS + 1, gain=1.0
        )
        path = path._replace(log_step=float(log_steps.mean()))
    return path
