"""Independence Metropolis–Hastings as a state that `MCMC` carries, with the chains first.

A proposal that is annealed has a weight but no density. The chain keeps what stood for that
density, which makes it pseudo-marginal (Andrieu and Roberts, 2009), and so still exact.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.mcmc.kernels.accept import accept, chance
from jaxmc.model.target import Target
from jaxmc.numpyro_kernel.state import Form, z_at
from jaxmc.proposals.base import Proposal, log_ratio
from jaxmc.runtime import streams
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array, Integer, Record, static, take
from jaxmc.weights.arithmetic import drop_nan

MOST_BLOCK = 128  # proposals for each chain
BLOCK_NUMBERS = 2**16


class Proposed(NamedTuple):
    points: Array
    log_densities: Array


class AdaptState(Record):
    step_size: Array  # NaN, for scripts that record it
    proposal: Proposal  # in its light form
    # If the proposal's structure follows from the data, a digest of those.
    fitted_to: Hashable = static()


class State(NamedTuple):
    i: Array
    z: Any
    potential_energy: Array
    energy: Array
    num_steps: Array
    accept_prob: Array
    mean_accept_prob: Array
    diverging: Array
    num_warmup: Array
    current: Proposed
    block: Proposed
    adapt_state: AdaptState
    rng_key: Array


@stage("form")
def first(
    keys: jax.Array,
    target: Target,
    adapt_state: AdaptState,
    points: Array,
    num_warmup: Integer,
    form: Form,
) -> State:
    """At one of the `points` for each key. They have no weight, so the first move is accepted."""
    count, size = len(keys), target.layout.size
    chosen = jax.vmap(lambda key: streams.word(streams.from_key(key)) % len(points))(keys)
    zeros, whole = jnp.zeros(count, points.dtype), jnp.zeros(count, jnp.int32)
    block = jnp.zeros((count, np.clip(BLOCK_NUMBERS // size, 8, MOST_BLOCK), size), points.dtype)
    potential = -target.log_densities(points[chosen].T)
    return State(
        i=whole,
        z=jax.vmap(lambda point: z_at(target, point, form))(points[chosen]),
        potential_energy=potential,
        energy=potential,
        num_steps=whole + 1,
        accept_prob=zeros,
        mean_accept_prob=zeros,
        diverging=whole > 0,
        num_warmup=whole + num_warmup,
        current=Proposed(points[chosen], zeros + np.inf),
        block=Proposed(block, block[..., 0]),
        adapt_state=jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), adapt_state),
        rng_key=keys,
    )


def stepped(state: State, target: Target, bound_to: Target, form: Form) -> State:
    """The proposal takes its structure from `bound_to`, and the weights are those of `target`."""
    count, length, size = state.block.points.shape
    stream = streams.fork(streams.from_key(state.rng_key[0]), state.i[0])

    def new_block() -> Proposed:
        proposal = take(state.adapt_state.proposal, 0)._bind(bound_to)._for_weights()
        points, log_densities = proposal._draw(streams.fork(stream, "block"), count * length)
        return Proposed(points.reshape(count, length, size), log_densities.reshape(count, length))

    # A block begins with the draws, so that runs from one warm-up share no proposals.
    place = (state.i[0] - state.num_warmup[0]) % length
    block = jax.lax.cond((place == 0) | (state.i[0] == 0), new_block, lambda: state.block)
    new, old = take(block, (slice(None), place)), state.current
    # The current point is evaluated too, since `MCMC` may go on with other data.
    densities = target.log_densities(jnp.concatenate([new.points, old.points]).T).reshape(2, -1)
    weights = drop_nan(log_ratio(densities, jnp.stack([new.log_densities, old.log_densities])))
    log_uniform = jnp.log(streams.uniform(streams.fork(stream, "decision"), (count,)))
    pairs = (
        (each.points.T, each.log_densities, d)
        for each, d in zip((new, old), densities, strict=True)
    )
    (points, log_proposal, density), _ = accept(weights[0] - weights[1], log_uniform, *pairs)

    rate = chance(weights[0] - weights[1])
    seen = jnp.where(state.i < state.num_warmup, state.i, state.i - state.num_warmup) + 1
    return state._replace(
        i=state.i + 1,
        z=jax.vmap(lambda point: z_at(target, point, form))(points.T),
        potential_energy=-density,
        energy=-density,
        accept_prob=rate,
        mean_accept_prob=state.mean_accept_prob + (rate - state.mean_accept_prob) / seen,
        current=Proposed(points.T, log_proposal),
        block=block,
    )
