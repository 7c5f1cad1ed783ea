"""Where Markov chains start: at the user's positions, or dispersed around a fit."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.mcmc.walk import Chain, chain_at, require_density
from jaxmc.model.target import Target
from jaxmc.proposals.student import StudentMixture
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import on_host
from jaxmc.runtime.control import repeat, stage
from jaxmc.runtime.pytrees import Array, Integer, PyTree, Record, filled, select
from jaxmc.runtime.streams import Stream
from jaxmc.search.starts import POOL, candidates
from jaxmc.weights.arithmetic import finite_only

START_ATTEMPTS = 12  # after which a chain starts at its mode


class _Starting(Record):
    chains: Chain
    done: jax.Array


def num_starting_modes(fitted: StudentMixture) -> jax.Array:
    return jnp.maximum(jnp.sum(fitted.mass_shares > 0.005), 1)


@stage("count")
def _scatter(stream: Stream, attempt: Integer, fitted: StudentMixture, count: int) -> jax.Array:
    """Over-dispersed draws, from each mode of any weight in turn.

    Later attempts close in on the modes.
    """
    order = jnp.argsort(-fitted.log_masses)
    slots = order[jnp.arange(count) % num_starting_modes(fitted)]
    spread = fitted._replace(widths=jnp.full(2, 1.5 * 0.7**attempt, fitted.widths.dtype))
    points = spread.points(streams.fork(stream, attempt), count, slots)
    return jnp.where(attempt == START_ATTEMPTS - 1, fitted.anchors[slots], points)


@stage()
def _keep_finite(old: _Starting, points: jax.Array, densities: jax.Array) -> _Starting:
    new = _Starting(Chain(points, finite_only(densities)), jnp.isfinite(densities))
    return select(old.done, old, new)


def dispersed_starts(stream: Stream, target: Target, fitted: StudentMixture, count: int) -> Chain:
    def attempt(index: Integer, old: _Starting) -> _Starting:
        points = _scatter(stream, index, fitted, count)
        return _keep_finite(old, points, target.densities(points))

    nowhere = _Starting(
        Chain(filled((count, target.layout.size)), filled((count,))), filled((count,), dtype=bool)
    )
    return repeat(attempt, nowhere, START_ATTEMPTS).chains


def nearby_starts(stream: Stream, target: Target, count: int) -> Array | None:
    """From the half of the usual candidates that lie nearest to the guess, if any has a density."""
    pool = on_host(candidates(stream, 0, 0, target, POOL))
    distances = np.max(np.abs(pool - pool[0]), axis=1)
    usable = (distances <= np.nanmedian(distances)) & np.isfinite(on_host(target.densities(pool)))
    return pool[usable][np.arange(count) % usable.sum()] if usable.any() else None


def given_starts(target: Target, init: PyTree, num_chains: int) -> Chain:
    first = target.layout.sites[0]
    one_each = np.ndim(target.named(init, "init").get(first.name, 0)) > len(first.shape)
    latents = target.latents(init, "init", (num_chains,) * one_each)
    if not one_each:
        latents = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (num_chains, *leaf.shape)), latents
        )
    starts = jax.vmap(chain_at, (None, 0))(target, latents)
    require_density(starts, "init")
    return starts
