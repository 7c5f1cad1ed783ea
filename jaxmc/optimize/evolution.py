"""Maximising a function from many starts with no gradient: an evolution strategy that learns a
covariance.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.runtime import streams
from jaxmc.runtime.control import repeat, stage
from jaxmc.runtime.pytrees import Array, Integer, Record, select
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import finite_only

MAX_GENERATIONS = 300  # for each run; the refinement of the mixture mends the rest
PATIENCE = 12  # generations without a gain; fewer would stop on an unlucky streak


class Population(Record):
    best: Array
    value: Array
    mean: Array
    factor: Array
    record: Array  # the value at the last real improvement
    stalls: Array
    done: Array


@stage()
def _begin(starts: Array, scale: Array) -> Population:
    lowest = jnp.full(len(starts), -jnp.inf, starts.dtype)
    stalls = jnp.zeros(len(starts), int)
    factors = jnp.broadcast_to(jnp.diag(scale), (*starts.shape, len(scale)))
    return Population(starts, lowest, starts, factors, lowest, stalls, stalls > 0)


@stage()
def _offspring(
    stream: Stream, generation: Integer, runs: Population, limits: Any
) -> tuple[Array, Array]:
    num_runs, size = runs.mean.shape
    noise = streams.normal(
        streams.fork(stream, generation), (num_runs, min(max(16, 4 * size), 256), size)
    )
    # The start itself may be the only feasible point.
    noise = jnp.asarray(noise).at[:, 0].multiply(generation > 0)
    points = jnp.clip(runs.mean[:, None] + noise @ runs.factor.mT, *limits)
    return noise, points.reshape(-1, size)


def _evolve_one(
    old: Population, noise: Array, points: Array, values: Array, spread: Any
) -> Population:
    count, size = noise.shape
    order = jnp.argsort(-values)
    ranks = np.maximum(np.log(count / 2 + 0.5) - np.log(np.arange(1, count + 1)), 0).astype(
        noise.dtype
    )
    weights = jnp.where(values[order] > -jnp.inf, ranks, 0)
    weights = weights / jnp.maximum(jnp.sum(weights), 1e-30)
    best, value = select(
        values[order[0]] > old.value, (points[order[0]], values[order[0]]), (old.best, old.value)
    )
    # Measured about the old mean, the covariance stretches along a slope and shrinks at a peak.
    rate = min(0.5, count / (size + 2) ** 2)
    covariance = (1 - rate) * jnp.eye(size) + rate * (noise[order] * weights[:, None]).T @ noise[
        order
    ]
    gap = values[order[0]] - values[order[count // 2]]
    factor = old.factor @ jnp.linalg.cholesky(covariance) * jnp.where(gap < spread, 1.4, 0.85)
    # A run that has settled well below its best point has slid off a narrow peak. It goes back, and
    # looks closer.
    steep = (gap > 4 * spread) & (gap < jnp.inf)
    lost = ~steep & ~(values[order[0]] > value - spread - 1)
    mean, factor = select(lost, (best, old.factor / 2), (weights @ points[order], factor))
    improved = value > old.record + spread / 10
    busy = improved | steep | (lost & (value > -jnp.inf))
    record = jnp.where(improved, value, old.record)
    stalls = jnp.where(busy, 0, old.stalls + 1)
    done = (stalls >= PATIENCE) | ~(jnp.max(jnp.abs(factor)) < 1e15)
    return select(old.done, old, Population(best, value, mean, factor, record, stalls, done))


@stage()
def _select(
    runs: Population, noise: Array, points: Array, values: Array, spread: Any
) -> Population:
    shaped = points.reshape(noise.shape), finite_only(values).reshape(noise.shape[:2])
    return jax.vmap(_evolve_one, (0, 0, 0, 0, None))(runs, noise, *shaped, spread)


def evolve(
    stream: Stream,
    evaluate: Callable[[Array], Array],
    starts: Array,
    scale: Array,
    spread: float,
    limits: Any = (-np.inf, np.inf),
) -> Population:
    """Each run's step size is steered so that its median offspring lies `spread` below its best.

    So a run does not collapse on a plateau, and with a spread of half the dimension it ends with
    roughly the shape of the density around its mode.
    """

    def generation(index: Integer, runs: Population) -> Population:
        noise, points = _offspring(stream, index, runs, limits)
        return _select(runs, noise, points, evaluate(points), spread)

    return repeat(generation, _begin(starts, scale), MAX_GENERATIONS, "optimising")
