"""Metropolis moves of the hyperparameters alone, with the field integrated out.

Each proposed move draws a new field, whose weight is an unbiased estimate of the marginal, so that
the move is exact (Andrieu and Roberts, 2009). For a Gaussian field that estimate has no error.
"""

from typing import NamedTuple

import numpy as np

from jaxmc.model.density import Density
from jaxmc.proposals.base import Batch
from jaxmc.proposals.nested.proposal import NestedLaplace
from jaxmc.runtime import arrays, streams
from jaxmc.runtime.arrays import cast_like, namespace
from jaxmc.runtime.control import repeat
from jaxmc.runtime.pytrees import Array, Integer, filled, on_host, select, take
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import drop_nan

# For each hyperparameter. The last moves must reach tails that the proposal has neglected, and
# `ess` counts what memory is left.
MOVES_ON_THE_WAY = 2
MOVES_AT_THE_END = 10
FRESH_SHARE = 0.25  # of the moves
MOST_EXCESS = 8.0  # nats by which a field's weight can truly stand out
MOST_ROUNDED = 0.002  # of the particles


def usual_moves(base: NestedLaplace) -> int:
    """Of a particle in a whole run. The way from a fitted proposal takes a few temperatures."""
    return _size(base) * (3 * MOVES_ON_THE_WAY + MOVES_AT_THE_END)


def _size(base: NestedLaplace) -> int:
    return max(base.curvature.field.num_hyperparameters, 3)


class Counts(NamedTuple):
    num_moves: Array
    num_nan: Array

    @classmethod
    def none(cls) -> "Counts":
        return cls(filled(dtype=np.int32), filled(dtype=np.int32))


class _Moved(NamedTuple):
    particles: Batch
    counts: Counts
    done: Array


def _steps(stream: Stream, hyper: Array) -> Array:
    """Along differences between particles of the other half, each in some of the coordinates."""
    xp = namespace(stream, hyper)
    count, size = hyper.shape
    uniforms = arrays.uniform(stream, (4 + size, count))
    half = count // 2
    others = (uniforms[:2] * half).astype(int) % half + half * (np.arange(count) < half)
    first, second = take(hyper, others)
    own = uniforms[4:].T
    is_moved = own <= xp.maximum(
        uniforms[2, :, None] ** 2, own.min(axis=1, keepdims=True, initial=1)
    )
    lengths = 1.7 * xp.exp(0.5 - 1.5 * uniforms[3]) / xp.sqrt(is_moved.sum(axis=1))
    return lengths[:, None] * is_moved * (first - second)


def rejuvenate(
    stream: Stream,
    target: Density,
    base: NestedLaplace,
    origin: Batch,
    counts: Counts,
    beta: Array,
    most: int,
) -> tuple[Batch, Counts]:
    """Moves that leave base^(1 − beta) · target^beta unchanged, up to `most` in all.

    Each is a fresh draw from `base`, or a step.
    """
    origin, counts, beta = on_host((origin, counts, beta))
    xp = namespace(stream, base, origin)
    count = len(origin.points)
    wanted = _size(base) * xp.where(beta < 1, MOVES_ON_THE_WAY, MOVES_AT_THE_END)
    last = xp.minimum(counts.num_moves + wanted, most)

    def hyperparameters(particles: Batch) -> Array:
        return base.curvature.field.split(particles.points.T)[0].T

    population = hyperparameters(origin)

    def move(index: Integer, state: _Moved) -> _Moved:
        own, old = streams.fork(stream, index), state.particles
        kinds, uniforms = arrays.uniform(streams.fork(own, "decisions"), (2, count))
        is_step = kinds > FRESH_SHARE
        here = hyperparameters(old)
        stepped = here + _steps(streams.fork(own, "steps"), population)
        fresh = base.marginal.points(streams.fork(own, "fresh"), count)
        there = select(is_step, stepped, fresh).astype(here.dtype)
        points, log_proposal = base.completed(own, there)
        new = on_host(Batch(points, target.densities(points), log_proposal))
        rise = base.marginal.log_probs(there) - base.marginal.log_probs(here)
        log_ratio = beta * (new.log_weights - old.log_weights) + xp.where(is_step, rise, 0)
        is_accepted = (xp.log(uniforms) < drop_nan(log_ratio)) & (new.log_target < np.inf)
        num_moves, num_nan = state.counts
        spent = Counts(num_moves + 1, num_nan + xp.isnan(new.log_target).sum())
        return cast_like(_Moved(select(is_accepted, new, old), spent, num_moves + 1 >= last), state)

    with np.errstate(all="ignore"):
        first = _Moved(origin, counts, counts.num_moves >= last)
        end = repeat(move, first, _size(base) * MOVES_AT_THE_END)
    return end.particles, end.counts


@np.errstate(all="ignore")
def is_rounded(base: NestedLaplace, particles: Batch) -> Array:
    """Whether the moves have gathered particles whose weights are far above Laplace's marginal.

    Where a scale is below the spacing of its effects, those round to their mean, and so seem far
    likelier than their proposal says.
    """
    particles = on_host(particles)
    xp = namespace(base, particles)
    hyper = base.curvature.field.split(particles.points.T)[0].T
    excess = particles.log_weights + base.marginal.log_probs(hyper) - base.log_marginal(hyper)
    return xp.mean(~(excess - xp.nanmedian(excess) < MOST_EXCESS)) > MOST_ROUNDED
