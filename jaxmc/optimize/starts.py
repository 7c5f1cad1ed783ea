"""Finding points of positive density, spread widely enough to lead to different modes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.model.density import Density
from jaxmc.model.graph.rough import roughly
from jaxmc.optimize.bfgs import NUM_STARTS
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import bookkeeping, namespace, put
from jaxmc.runtime.control import BRIEF_OPTIONS, repeat, stage
from jaxmc.runtime.pytrees import (
    Array,
    Integer,
    Record,
    filled,
    float_type,
    on_host,
    select,
    unfinished,
)
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import drop_nan, finite_only
from jaxmc.weights.pareto import largest

POOL = 256  # candidates; more find narrower basins, at one evaluation each
MAX_FAILURES = 64  # attempts; more find a smaller support, and take longer to refuse an empty one
SIFTED_POOLS = 32  # on rugged ground, where one pool's best is seldom in the right basin


class Found(Record):
    points: Array
    log_densities: Array  # −inf where every attempt has failed
    attempts: Array
    done: Array

    def shared(self) -> "Found":
        """With the starts that failed replaced by the others, in turn."""
        good = self.log_densities > -np.inf
        chosen = donors(~good, good)
        return self._replace(points=self.points[chosen], log_densities=self.log_densities[chosen])


def donors(lost: Array, good: Array) -> Array:
    """For each chain its own number or, if it is `lost`, those of the `good` ones in turn."""
    xp = namespace(lost, good)
    own = np.arange(len(good))
    return xp.where(lost, xp.argsort(~good, stable=True)[own % xp.maximum(xp.sum(good), 1)], own)


@bookkeeping()
def _kept(old: Found, points: Array, log_densities: Array, patience: int) -> Found:
    new = points, drop_nan(log_densities)
    kept = select(old.log_densities > -np.inf, (old.points, old.log_densities), new)
    found = kept[1] > -np.inf
    return Found(*kept, old.attempts + 1, found.all() | (found.any() & (old.attempts >= patience)))


def find(
    density: Density,
    count: int,
    propose: Callable[[Integer], Array],
    patience: int = 0,
    budget: int = MAX_FAILURES,
) -> Found:
    """`count` points of positive density, each the first that `propose(attempt)` gives in its row.

    After `patience` further attempts, one such point is enough.
    """

    def attempt(index: Integer, old: Found) -> Found:
        points = propose(index)
        return _kept(old, points, density.densities(points), patience)

    points = filled((count, density.layout.size))
    nowhere = Found(points, filled((count,), -np.inf), filled(dtype=jnp.int32), unfinished())
    return repeat(attempt, nowhere, budget)


def with_known(points: Array, known: Array | None, attempt: Integer) -> Array:
    """The first attempt of `find` tries the `known` points first, in at most half of its rows."""
    if known is None:
        return points
    known = on_host(known)[: max(len(points) // 2, 1)]
    ours = put(on_host(points), slice(len(known)), known)
    return namespace(ours, attempt).where(attempt == 0, ours, points)


class Starts(Record):
    points: Array
    values: Array
    pool: Array  # the first that had a point of positive density
    centre: Array  # of its better part, and the spread of that
    scale: Array
    num_pools: Array  # counted from that one
    num_failures: Array
    done: Array


def limits(target: Density) -> tuple[np.ndarray, np.ndarray]:
    """The range of each coordinate, as far as it is known while tracing."""
    sites = target.layout.sites
    ends = np.repeat(
        [site.limits or (-np.inf, np.inf) for site in sites], [site.size for site in sites], axis=0
    )
    return (ends[:, 0] - 0.49).astype(float_type()), (ends[:, 1] + 0.49).astype(float_type())


def _from_the_prior(target: Density, stream: Stream, fallback: Array) -> Array:
    program = target.program
    graph, _ = program.graph(program.computations.draw_latents, streams.SHAPE, program.point_shape)
    return graph((), [stream, fallback, *target.data], roughly)[0]


@stage("size", options=BRIEF_OPTIONS)
def candidates(
    stream: Stream, index: Integer, num_failures: Integer, target: Density, size: int
) -> Array:
    """Half are rough draws from the prior.

    The rest lie in boxes around the guess, which widen as pools fail.
    """
    stream = streams.fork(stream, index)
    layout = target.layout
    centre = jnp.zeros(layout.size)
    if target.guess is not None:
        centre = jnp.nan_to_num(target.point_of(target.guess), posinf=0, neginf=0)
    words = streams.rough_bits(stream, (size, layout.size + 3))
    noise = 2 * streams.to_uniform(words[:, 2:]) - 1
    # With no prior to give a scale, some boxes are much wider from the outset.
    reach = jnp.maximum(noise[:, :1], 0) * (
        np.log(30) * layout.per_coordinate("improper") + 2 * (num_failures % 8)
    )
    radius = jnp.where(layout.per_coordinate("bounded"), 2 + reach, 2 * jnp.exp(reach))
    low, high = limits(target)
    boxed = jnp.clip(centre + radius * noise[:, 1:], low, high)
    even = (
        np.nan_to_num(low, neginf=0) + np.nan_to_num(high - low, posinf=0) * (noise[:, 1:] + 1) / 2
    )
    boxed = (
        jnp.where(layout.per_coordinate("categorical"), even, boxed)
        .at[0]
        .set(centre)
        .astype(centre.dtype)
    )
    if all(site.improper for site in layout.sites):
        return boxed
    drawn = jax.vmap(_from_the_prior, (None, 0, 0))(target, words[1::2, :2], boxed[1::2])
    return boxed.at[1::2].set(drawn)


def _first_choice(old: Starts, points: Array, densities: Array) -> Starts:
    """A quarter of the starts are the best candidates.

    The rest are arbitrary, to favour no one basin.
    """
    xp = namespace(points, densities)
    values, order = largest(densities, POOL // 4)
    rank = xp.where(densities > -np.inf, -xp.arange(POOL, dtype=densities.dtype), -np.inf)
    best = order[: NUM_STARTS // 4]
    ranks, chosen = largest(put(rank, best, rank[best] + POOL), NUM_STARTS)
    good = (values > -np.inf)[:, None]
    count = xp.maximum(xp.sum(good), 1)
    centre = xp.sum(xp.where(good, points[order], 0), axis=0) / count
    scale = 1.25 * xp.sum(xp.where(good, xp.abs(points[order] - centre), 0), axis=0) / count
    chosen = xp.where(ranks > -np.inf, chosen, order[0])
    scale = xp.where(scale > 0, scale, 0.5)
    return old._replace(
        points=points[chosen], values=densities[chosen], pool=points, centre=centre, scale=scale
    )


def _improved(old: Starts, points: Array, densities: Array) -> Starts:
    """Each start competes with its own share of the pool, so that they stay independent.

    A quarter stay arbitrary.
    """
    xp = namespace(points, densities)
    slots = xp.arange(NUM_STARTS)
    best = slots * (POOL // NUM_STARTS) + xp.argmax(densities.reshape(NUM_STARTS, -1), axis=1)
    better = (densities[best] > old.values) & (slots < 3 * NUM_STARTS // 4)
    return old._replace(
        points=select(better, points[best], old.points),
        values=xp.where(better, densities[best], old.values),
    )


@bookkeeping()
def _choose(old: Starts, pool: Found, sift: Array) -> Starts:
    xp = namespace(old, pool)
    points = pool.points
    densities = finite_only(pool.log_densities)
    new = select(
        old.num_pools > 0, _improved(old, points, densities), _first_choice(old, points, densities)
    )
    found = new.values[0] > -np.inf
    num_pools = old.num_pools + found
    num_failures = old.num_failures + pool.attempts - found
    done = (num_pools >= xp.where(sift, SIFTED_POOLS, 1)) | (num_failures >= MAX_FAILURES)
    return new._replace(num_pools=num_pools, num_failures=num_failures, done=done)


def for_search(stream: Stream, target: Density, sift: Array) -> Starts:
    """With `sift`, most starts are each the best of several hundred candidates, to find narrow
    basins.
    """

    def one_pool(_: Integer, old: Starts) -> Starts:
        def propose(attempt: Integer) -> Array:
            failures = old.num_failures + attempt
            return candidates(stream, failures + old.num_pools, failures, target, POOL)

        return _choose(old, find(target, POOL, propose), sift)

    size = target.layout.size
    none = filled(dtype=jnp.int32)
    points = filled((NUM_STARTS, size))
    pool = filled((POOL, size))
    origin = filled((size,))
    nowhere = Starts(points, filled((NUM_STARTS,)), pool, origin, origin, none, none, unfinished())
    return repeat(one_pool, nowhere, MAX_FAILURES + SIFTED_POOLS)
