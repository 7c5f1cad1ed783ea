"""Hamiltonian Monte Carlo as a NumPyro kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.util import is_prng_key

from jaxmc.adapt import lockstep, warmup
from jaxmc.frontend.centring import Centring
from jaxmc.kernels.metric import Metric
from jaxmc.model.target import Target
from jaxmc.numpyro_kernel.base import PlugIn, counted, require_start
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.control import driver, stage
from jaxmc.runtime.pytrees import Integer, PyTree, is_traced, take
from jaxmc.runtime.streams import Stream
from jaxmc.samplers import hmc
from jaxmc.samplers.engine import Engine, first_chains, first_kernel

ACCEPTANCE = 0.9  # above the first aim of `hmc`, since `MCMC` cannot repeat a run that diverged


class HMCTuning(NamedTuple):
    step_size: jax.Array
    num_steps: jax.Array
    metric: Metric
    centring: Centring


class HMCState(NamedTuple):
    """With vectorized chains, each array leads with the chains."""

    i: jax.Array
    z: Any  # on the model's own scale
    potential_energy: jax.Array
    energy: jax.Array
    num_steps: jax.Array
    accept_prob: jax.Array
    mean_accept_prob: jax.Array
    diverging: jax.Array
    num_warmup: jax.Array
    chain: lockstep.Chains
    adapt_state: HMCTuning
    rng_key: jax.Array


def _swap(tree: PyTree, source: int, destination: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, destination), tree)


def _kernel_of(state: HMCState, engine: Engine) -> lockstep.Kernel:
    tuning = take(state.adapt_state, 0)
    density = engine.density._replace(centring=tuning.centring)
    return lockstep.Kernel(density, engine.blocks, tuning.metric, tuning.num_steps, len(state.i))


def _showing(
    state: HMCState, target: Target, kernel: lockstep.Kernel, chains: lockstep.Chains
) -> HMCState:
    """The state at `chains`, in the model's own terms."""
    density = kernel.density
    values = _swap(target.layout.latents_in(density.draw(chains.position).values), -1, 0)
    centring = Centring(*(part[:, None] for part in density.centring))
    _, spreads = centring.standardiser(density.place(chains.position).scale)
    return state._replace(
        z=target.position(values),
        potential_energy=jnp.sum(jnp.log(spreads), axis=0) - chains.log_density,
        chain=_swap(chains, -1, 0),
        adapt_state=state.adapt_state._replace(step_size=jnp.exp(chains.log_step)),
    )


@stage()
def _first_hmc_state(
    keys: jax.Array,
    target: Target,
    kernel: lockstep.Kernel,
    chains: lockstep.Chains,
    num_warmup: Integer,
) -> HMCState:
    chains = jax.tree.map(lambda leaf: leaf[..., : len(keys)], chains)
    zero = jnp.zeros_like(chains.log_density)
    count = jnp.zeros(len(keys), jnp.int32)
    tuning = HMCTuning(zero[0], kernel.num_steps, kernel.metric, kernel.density.centring)
    tuning = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(keys), *leaf.shape)), tuning)
    state = HMCState(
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
        adapt_state=tuning,
        rng_key=keys,
    )
    return _showing(state, target, kernel, chains)


@driver("count")
def _warmed_up(
    stream: Stream, target: Target, engine: Engine, given: Any, count: int
) -> warmup.Warm:
    kernel = first_kernel(engine, count, is_traced(stream, target, given))
    with np.errstate(all="ignore"):
        chains = first_chains(streams.fork(stream, "starts"), target, kernel, count, given)
        steps = hmc.default_warmup(engine) * namespace(chains).all(chains.log_density > -np.inf)
        return warmup.warm_up(
            streams.fork(stream, "warm-up"), kernel, chains, steps, ACCEPTANCE, np.inf
        )


@stage()
def _hmc_step(state: HMCState, target: Target, engine: Engine) -> HMCState:
    kernel = _kernel_of(state, engine)
    stream = streams.fork(streams.from_key(state.rng_key[0]), state.i[0])
    # The step sizes go on learning, since inside Gibbs the conditional moves as the others settle.
    gain = (state.i[0] < state.num_warmup[0]) * 2 / (state.i[0] + 10.0) ** 0.75
    aim = ACCEPTANCE if kernel.density.chart.smooth else warmup.WALK_ACCEPTANCE
    chains, statistics = lockstep.transition(
        stream,
        streams.fork(stream, "chains"),
        kernel,
        _swap(state.chain, 0, -1),
        lockstep.Adaptation(gain, 1.0, aim),
    )
    state = _showing(counted(state, statistics.acceptance_rate), target, kernel, chains)
    return state._replace(
        energy=statistics.energy,
        num_steps=statistics.n_steps.astype(jnp.int32),
        diverging=statistics.diverging > 0,
    )


@stage()
def _refreshed(state: HMCState, target: Target, engine: Engine) -> HMCState:
    kernel = _kernel_of(state, engine)
    points = jax.vmap(lambda z: target.point_of(target.latents(z)))(state.z)
    positions = kernel.density.positions(engine.density.place(points.T[engine.density.chart.order]))
    log_density = kernel.density.log_density(positions)
    log_density = jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)
    chains = _swap(state.chain, 0, -1)._replace(position=positions, log_density=log_density)
    return _showing(state, target, kernel, chains)._replace(z=state.z)


class HMC(PlugIn):
    """The step of `jaxmc.hmc`, to put in the place of `NUTS(model)`.

    It re-centres hierarchies by itself, and takes discrete latents unmarked. When a run begins, the
    warm-up of `jaxmc.hmc` is done on at least 20 chains, of which yours are the first. So a few
    warm-up steps of `MCMC` are enough: they only refine the step size. Vectorized chains share all
    of this. `extra_fields` may name `accept_prob`, `mean_accept_prob`, `potential_energy`,
    `energy`, `num_steps` and `adapt_state.step_size`. It can be a block of `numpyro.infer.Gibbs`.

    Args:
        model: A NumPyro model.
        potential_fn: Instead of a model, a negative log density. It needs `init_params`.
        init_strategy: A NumPyro one, such as `init_to_value`. By default, chains start from the
            prior or around the origin. `init_params` overrides it, and is unconstrained, as it is
            for NUTS.

    Raises:
        ValueError: Unless exactly one of `model` and `potential_fn` is given; or, when it runs, if
            a given start has no finite density.
        SamplingError: When it runs, if no start is found.

    Examples:
        >>> lengths = {"num_warmup": 100, "num_samples": 4_000}
        >>> mcmc = numpyro.infer.MCMC(jaxmc.HMC(model), progress_bar=False, **lengths)
        >>> mcmc.run(key, y)
        >>> round(float(mcmc.get_samples()["mu"].mean()), 1)
        1.0
    """

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        potential_fn: Callable[[Any], jax.Array] | None = None,
        *,
        init_strategy: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(model, potential_fn, init_strategy)

    def init(
        self,
        rng_key: jax.Array,
        num_warmup: int,
        init_params: PyTree = None,
        model_args: tuple[Any, ...] = (),
        model_kwargs: dict[str, Any] | None = None,
    ) -> HMCState:
        single = is_prng_key(rng_key)
        keys = rng_key[None] if single else rng_key
        params = [init_params if single else take(init_params, n) for n in range(len(keys))]
        stream = streams.from_key(keys[0])
        target = self._target(params[0], model_args, model_kwargs)
        starts = [
            self._given_start(streams.fork(stream, "given start", n), target, each)
            for n, each in enumerate(params)
        ]
        given = None if starts[0] is None else jnp.stack([chain.point for chain in starts if chain])
        count = -(-len(keys) // lockstep.CPU_GROUP) * lockstep.CPU_GROUP
        warm = _warmed_up(
            streams.fork(stream, "warm-up"), target, Engine.of(target, gradients=True), given, count
        )
        if not self._in_gibbs:
            require_start(warm.chains.log_density, target)
        state = _first_hmc_state(keys, target, warm.kernel, warm.chains, num_warmup)
        if given is not None:  # the warm-up counts as part of the first step
            state = state._replace(z=target.position(jax.vmap(target.latents_at)(given)))
        self._sample_fn = True
        return take(state, 0) if single else state

    def _apply(
        self, function: Callable[..., Any], state: HMCState, args: Any, kwargs: Any
    ) -> HMCState:
        batch = state if state.i.ndim else take(state, None)
        target = self._target(take(batch.z, 0), args, kwargs)
        batch = function(batch, target, Engine.of(target, gradients=True))
        return batch if state.i.ndim else take(batch, 0)

    def sample(
        self, state: HMCState, model_args: tuple[Any, ...], model_kwargs: dict[str, Any] | None
    ) -> HMCState:
        return self._apply(_hmc_step, state, model_args, model_kwargs)

    def refresh(
        self, state: HMCState, model_args: tuple[Any, ...], model_kwargs: dict[str, Any] | None
    ) -> HMCState:
        return self._apply(_refreshed, state, model_args, model_kwargs)
