"""The state that `MCMC` carries, and its transitions. Each array leads with the chains."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.mcmc import parts
from jaxmc.mcmc.adapt import step_size
from jaxmc.mcmc.adapt.step_size import Adaptation
from jaxmc.mcmc.adapt.tuning import Tuning
from jaxmc.mcmc.kernels.metric import Metric
from jaxmc.mcmc.kernels.moves import Leapfrog
from jaxmc.mcmc.kernels.transition import Chains, Kernel, transition
from jaxmc.model.numpyro.centring import Centring
from jaxmc.model.target import Target
from jaxmc.runtime import streams
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array, Integer, PyTree, take


class AdaptState(NamedTuple):
    step_size: Array
    log_step: Array
    num_steps: Array
    metric: Metric
    centring: Centring | None


class State(NamedTuple):
    """All that differs between chains is here, since `MCMC` reuses one compiled step for them."""

    i: Array
    z: Any
    potential_energy: Array
    energy: Array
    num_steps: Array
    accept_prob: Array
    mean_accept_prob: Array
    diverging: Array
    num_warmup: Array
    chain: Chains
    adapt_state: AdaptState
    rng_key: Array


def _swap(tree: PyTree, source: int, destination: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, destination), tree)


def _tuned(state: State, untuned: Kernel) -> Kernel:
    own = take(state.adapt_state, 0)
    return Tuning(own.log_step, state.chain.log_steps[0], *own[2:]).applied_to(untuned)


class Form(NamedTuple):
    """What a kernel has been told of its state. All of it is static."""

    # `Gibbs` hands a block constrained values, and takes them back without the other blocks' own,
    # on which a support may depend. Elsewhere `z` is unconstrained, as it is for NUTS.
    constrained: bool = False
    acceptance: float | None = parts.ACCEPTANCE  # or None, for a step size that is fixed


def z_at(target: Target, point: Array, form: Form) -> PyTree:
    if form.constrained or target.structure is not None:
        return target.position(target.latents_at(point))
    return target.program.params_at(point, target.data)


def point_of(target: Target, z: PyTree, form: Form) -> Array:
    if form.constrained or target.structure is not None:
        return target.point_of(target.latents(z, "init_params"))
    for name, like in target.program.param_shapes.items():
        if not isinstance(z, dict) or name not in z or jnp.shape(z[name]) != like.shape:
            raise ValueError(
                f"init_params needs an unconstrained value of shape {like.shape} for site {name!r}."
            )
    return target.program.point_of_params(target.layout.latents_in(z), target.data)


def _showing(state: State, target: Target, kernel: Kernel, chains: Chains, form: Form) -> State:
    """The state at `chains`, in the model's own terms."""
    density = kernel.density
    place = density.place(chains.position)
    potential = -chains.log_density
    if density.centring is not None:
        centring = Centring(*(part[:, None] for part in density.centring))
        _, spreads = centring.standardiser(place.scale)
        potential += jnp.sum(jnp.log(spreads), axis=0)
    steps: dict[str, Any] = {"step_size": jnp.exp(chains.log_step), "log_step": chains.log_step}
    return state._replace(
        z=jax.vmap(lambda point: z_at(target, point, form))(place.point.T),
        potential_energy=potential,
        chain=_swap(chains, -1, 0),
        adapt_state=state.adapt_state._replace(**steps),
    )


@stage("form")
def first(
    keys: jax.Array,
    target: Target,
    kernel: Kernel,
    chains: Chains,
    offset: Integer,
    num_warmup: Integer,
    form: Form,
) -> State:
    """With a chain for each key, from `offset` on."""
    chains = take(chains, (..., (offset + jnp.arange(len(keys))) % len(chains.log_density)))
    zero = jnp.zeros_like(chains.log_density)
    count = jnp.zeros(len(keys), jnp.int32)
    shared = Tuning.of(kernel, chains)[2:]
    shared = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(keys), *leaf.shape)), shared)
    state = State(
        i=count,
        z=None,
        potential_energy=zero,
        energy=zero,
        num_steps=count,
        accept_prob=zero,
        mean_accept_prob=zero,
        diverging=count > 0,
        num_warmup=count + num_warmup,
        chain=chains,
        adapt_state=AdaptState(zero, zero, *shared),
        rng_key=keys,
    )
    return _showing(state, target, kernel, chains, form)


def counted(state: Any, rate: Array) -> Any:
    """Any kernel's state, one step on, which had this chance of acceptance."""
    # The mean begins afresh after warm-up.
    count = jnp.where(state.i < state.num_warmup, state.i, state.i - state.num_warmup) + 1
    mean = state.mean_accept_prob + (rate - state.mean_accept_prob) / count
    return state._replace(i=state.i + 1, accept_prob=rate, mean_accept_prob=mean)


@stage("form")
def stepped(state: State, target: Target, untuned: Kernel, form: Form) -> State:
    kernel = _tuned(state, untuned)
    # The key stays, and the step's number tells the streams apart.
    stream = streams.fork(streams.from_key(state.rng_key[0]), state.i[0])
    chains, statistics, rates = transition(stream, kernel, _swap(state.chain, 0, -1))
    # The step sizes go on learning, since inside Gibbs the conditional moves as the others settle.
    warming = state.i < state.num_warmup
    gain = warming[0] * 2 / (state.i[0] + 10.0) ** 0.75
    if form.acceptance is not None:
        adaptation = Adaptation(gain, isinstance(kernel.move, Leapfrog), form.acceptance)
        chains = step_size.tuned(kernel, chains, statistics, rates, adaptation)
    moved = _showing(state, target, kernel, chains, form)
    return counted(moved, statistics.acceptance_rate)._replace(
        energy=statistics.energy,
        num_steps=statistics.n_steps.astype(jnp.int32),
        diverging=statistics.diverging > 0,
    )


@stage("form")
def refreshed(state: State, target: Target, untuned: Kernel, form: Form) -> State:
    kernel = _tuned(state, untuned)
    points = jax.vmap(lambda z: point_of(target, z, form))(state.z)
    found = parts.chains_at(untuned, kernel, points)
    chains = _swap(state.chain, 0, -1)._replace(
        position=found.position, log_density=found.log_density
    )
    return _showing(state, target, kernel, chains, form)._replace(z=state.z)
