"""Independence Metropolis–Hastings as a state that `MCMC` carries, with the chains first.

A proposal that is annealed has a weight but no density. The chain keeps what stood for that
density, which makes it pseudo-marginal, and so still exact.
"""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.mcmc.kernels.accept import accept, chance
from jaxmc.model.target import Target
from jaxmc.numpyro_kernel.state import Form, counted, z_at
from jaxmc.proposals.base import Proposal, log_ratio
from jaxmc.runtime import streams
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array, Integer, Record, static, take
from jaxmc.weights.arithmetic import drop_nan

MOST_BLOCK = 64  # steps
BLOCK_NUMBERS = 2**18
# In one step, after which a chain has hardly ever stayed. For a large model, whose time goes on the
# proposals themselves, they would be mere thinning.
NUM_MOVES = 4
LARGE_MODEL = 10_000  # numbers in an array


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
    starts: Proposed,
    num_warmup: Integer,
    form: Form,
) -> State:
    """At one of the `starts` for each key, which come with the target's own log densities.

    They have no weight, so the first move is accepted.
    """
    count, size = len(keys), target.layout.size
    words = jax.vmap(lambda key: streams.word(streams.from_key(key)))(keys)
    points, density = take(starts, words % len(starts.points))
    zeros, whole = jnp.zeros(count, points.dtype), jnp.zeros(count, jnp.int32)
    moves = NUM_MOVES if target.program.footprint < LARGE_MODEL else 1
    length = np.clip(BLOCK_NUMBERS // size // moves, 8, MOST_BLOCK)
    block = jnp.zeros((count, length, moves, size), points.dtype)
    return State(
        i=whole,
        z=jax.vmap(lambda point: z_at(target, point, form))(points),
        potential_energy=-density,
        energy=-density,
        num_steps=whole + 1,
        accept_prob=zeros,
        mean_accept_prob=zeros,
        diverging=whole > 0,
        num_warmup=whole + num_warmup,
        current=Proposed(points, zeros + np.inf),
        block=Proposed(block, block[..., 0]),
        adapt_state=jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), adapt_state),
        rng_key=keys,
    )


def stepped(state: State, target: Target, bound_to: Target, form: Form) -> State:
    """The proposal takes its structure from `bound_to`, and the weights are those of `target`."""
    shape = count, length, moves, size = state.block.points.shape
    stream = streams.fork(streams.from_key(state.rng_key[0]), state.i[0])

    def new_block() -> Proposed:
        proposal = take(state.adapt_state.proposal, 0)._bind(bound_to)._for_weights()
        points, log_densities = proposal._draw(streams.fork(stream, "block"), math.prod(shape[:-1]))
        return Proposed(points.reshape(shape), log_densities.reshape(shape[:-1]))

    # A block begins with the draws, so that runs from one warm-up share no proposals.
    place = (state.i[0] - state.num_warmup[0]) % length
    block = jax.lax.cond((place == 0) | (state.i[0] == 0), new_block, lambda: state.block)
    # The current point is evaluated too, since `MCMC` may go on with other data.
    new = (part[:, place].swapaxes(0, 1) for part in block)
    rows = Proposed(
        *(jnp.concatenate([a[None], b]) for a, b in zip(state.current, new, strict=True))
    )
    densities = target.log_densities(rows.points.reshape(-1, size).T).reshape(-1, count)
    weights = drop_nan(log_ratio(densities, rows.log_densities))
    log_uniforms = jnp.log(streams.uniform(streams.fork(stream, "decisions"), (moves, count)))
    chosen, weight = jnp.zeros(count, int), weights[0]
    for row, log_uniform in enumerate(log_uniforms, 1):
        rate = chance(weights[row] - weight)
        pairs = (jnp.asarray(row), weights[row]), (chosen, weight)
        (chosen, weight), _ = accept(weights[row] - weight, log_uniform, *pairs)

    current, density = take((rows, densities), (chosen, np.arange(count)))
    return counted(state, rate)._replace(
        z=jax.vmap(lambda point: z_at(target, point, form))(current.points),
        potential_energy=-density,
        energy=-density,
        current=current,
        block=block,
    )
