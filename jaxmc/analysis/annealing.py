"""Annealing between a normal distribution and the posterior, in both directions.

A path's log weight is Σ (βₖ − βₖ₋₁) · log(target / normal), with a Hamiltonian move at each β
(Neal, 2001). Paths from the two ends stand in the same ratio as the densities do (Crooks, 1999), so
their log weights take the place of the log ratios in a bridge. Their variance falls as 1 / steps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.adapt.lockstep import Kernel
from jaxmc.kernels.accept import accept, chance
from jaxmc.kernels.leapfrog import leapfrog
from jaxmc.kernels.metric import Metric
from jaxmc.model.flat import FlatDensity
from jaxmc.runtime import streams
from jaxmc.runtime.columns import map_groups
from jaxmc.runtime.pytrees import Record
from jaxmc.runtime.streams import Stream
from jaxmc.samplers.bridging import Normal
from jaxmc.weights.arithmetic import drop_nan

LENGTH = 1.4  # of a trajectory, in the normal's standard deviations: nearly a quarter turn
LEAST_ACCEPTANCE = 0.7  # below it, a trajectory is cut into more and dearer leaps
MOST_LEAPS = 64  # beyond which the cost would be better spent on more temperatures


class Path(Record):
    """Walkers are columns of the standard normal noise from which `normal` makes its draws."""

    density: FlatDensity
    normal: Normal
    unread: np.ndarray  # a column of values for the discrete elements, which are summed out
    num_leaps: np.int32

    def _discrete(self, noise: jax.Array) -> jax.Array:
        return jnp.broadcast_to(self.unread, (len(self.unread), noise.shape[1]))

    def log_ratio(self, noise: jax.Array) -> jax.Array:
        positions = jnp.concatenate([self.normal.draws(noise), self._discrete(noise)])
        return drop_nan(self.density.moving_density(positions)) - self.normal.log_density_from(
            noise
        )

    def gradient(self, power: jax.Array, noise: jax.Array) -> jax.Array:
        continuous, pull_back = jax.vjp(self.normal.draws, noise)
        (slope,) = pull_back(self.density.gradient(continuous, self._discrete(noise)))
        return power * slope - (1 - power) * noise


def _walk(
    stream: Stream,
    path: Path,
    ends: jax.Array,
    num_steps: jax.Array,
    group: jax.Array,
    noise: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The mean log ratio along the way from one power to another, and the rate of acceptance."""
    size, count = noise.shape
    unit = Metric(jnp.ones((size, 1)), jnp.zeros((size, 0)), jnp.ones((0, 1)))

    def move(index: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        noise, ratio, total, rate = state
        power = ends[0] + (ends[1] - ends[0]) * index / num_steps
        momentum, jitter, threshold = streams.forks(streams.fork(stream, group, index), 3)
        step = LENGTH / path.num_leaps * (0.7 + 0.6 * streams.uniform(jitter, (count,)))
        gradient = Partial(Path.gradient, path, power)
        moved = leapfrog(
            gradient, unit, noise, streams.normal(momentum, noise.shape), step, path.num_leaps
        )
        proposed = path.log_ratio(moved.end)
        gain = power * (proposed - ratio) - jnp.sum(moved.end**2 - noise**2, axis=0) / 2
        gain += moved.first_kinetic - moved.last_kinetic
        (noise, ratio), _ = accept(
            gain, streams.log_uniform(threshold, (count,)), (moved.end, proposed), (noise, ratio)
        )
        return noise, ratio, total + (ratio - first), rate + chance(gain)

    first = path.log_ratio(noise)
    start = noise, first, jnp.zeros_like(first), jnp.zeros_like(first)
    *_, total, rate = jax.lax.fori_loop(1, num_steps, move, start)
    return drop_nan(first + total / num_steps), rate / (num_steps - 1)


def walk(
    stream: Stream,
    kernel: Kernel,
    path: Path,
    noise: np.ndarray,
    ends: tuple[int, int],
    num_steps: int,
) -> tuple[np.ndarray, np.ndarray]:
    function = Partial(_walk, stream, path, np.array(ends, noise.dtype), np.int32(num_steps))
    return map_groups(function, noise, kernel.width, kernel.density.plan)


def tuned_path(stream: Stream, kernel: Kernel, normal: Normal, draws: np.ndarray) -> Path:
    """With the fewest leapfrog steps that the posterior's own `draws` accept."""
    size = kernel.density.chart.num_continuous
    noise = normal.noise(draws[:size])
    num_leaps = np.ceil(LENGTH * size**0.25)
    while True:
        path = Path(kernel.density, normal, draws[size:, :1], np.int32(num_leaps))
        _, rate = walk(stream, kernel, path, noise, (1, 1), 3)
        if num_leaps >= MOST_LEAPS or rate.mean() >= LEAST_ACCEPTANCE:
            return path
        num_leaps = np.ceil(1.5 * num_leaps)
