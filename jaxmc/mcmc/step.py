"""Single steps of Metropolis–Hastings and of Hamiltonian Monte Carlo, for users' own loops."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.mcmc import parts, setup
from jaxmc.mcmc.adapt import lockstep
from jaxmc.mcmc.adapt.tuning import Tuning
from jaxmc.mcmc.hmc import default_warmup
from jaxmc.mcmc.kernels.metric import Metric
from jaxmc.mcmc.kernels.transition import Chains, Kernel, Statistics, transition
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target, prepared
from jaxmc.proposals.resolving import resolve_move
from jaxmc.runtime import arguments, streams
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array, PyTree, is_traced, shapes_of, take
from jaxmc.runtime.streams import Stream


class MetropolisState(NamedTuple):
    """`position` is on the model's own scale, and `chain` holds its unconstrained form."""

    position: Any
    chain: Chains


class MetropolisInfo(NamedTuple):
    accepted: Array
    acceptance_probability: Array


def metropolis_init(target: Target, position: PyTree) -> MetropolisState:
    """The state from which `metropolis_step` starts.

    Call it again whenever the target's data change.

    Raises:
        ValueError: If `position` has the wrong structure, or no finite density.

    Examples:
        >>> float(jaxmc.metropolis_init(target, {"mu": 0.5}).position["mu"])
        0.5
    """
    target = prepared(target)
    kernel = Kernel(target, None, None, Metric.unit(0, target.program.dtype), 1)
    return MetropolisState(*_begin(target, kernel, kernel, position))


@stage()
def _position(target: Target, kernel: Kernel, chain: Chains) -> PyTree:
    return target.position(take(parts.values_of(kernel, chain), 0))


@stage()
def _at(target: Target, untuned: Kernel, kernel: Kernel, latents: Values) -> tuple[PyTree, Chains]:
    chain = parts.chains_at(untuned, kernel, target.point_of(latents)[None])
    return _position(target, kernel, chain), chain


def _begin(
    target: Target, untuned: Kernel, kernel: Kernel, position: PyTree
) -> tuple[PyTree, Chains]:
    position, chain = _at(target, untuned, kernel, target.latents(position))
    setup.require_density(chain.log_density, "position")
    return position, chain


@stage()
def _step(
    stream: Stream, target: Target, kernel: Kernel, chain: Chains
) -> tuple[PyTree, Chains, Statistics]:
    chain, statistics, _ = transition(stream, kernel, chain)
    statistics = take(statistics, 0)
    flags: dict[str, Any] = {
        "accepted": statistics.accepted > 0,
        "diverging": statistics.diverging > 0,
    }
    return _position(target, kernel, chain), chain, statistics._replace(**flags)


def _require_state(state: Any, kind: type, maker: str) -> None:
    if not isinstance(state, kind):
        raise TypeError(
            f"state must come from jaxmc.{maker}(target, position), not {type(state).__name__}."
        )


def metropolis_step(
    key: jax.Array, state: MetropolisState, target: Target, proposal: Any
) -> tuple[MetropolisState, MetropolisInfo]:
    """One pure Metropolis–Hastings step.

    It accepts x′ ~ q(· | x) with probability min(1, p(x′) q(x | x′) / (p(x) q(x′ | x))). Nothing is
    adapted or diagnosed. A NaN density is rejected.

    Args:
        key: A PRNG key.
        state: From `metropolis_init` or an earlier step. Its `position` is the draw.
        target: What to sample.
        proposal: `proposals.random_walk`, `proposals.conditional`, or any proposal, for an
            independence move.

    Returns:
        The new state, and a tuple with `accepted` and `acceptance_probability`.

    Raises:
        TypeError: If `state` or `proposal` is none of these.

    Examples:
        >>> move = jaxmc.proposals.random_walk(scale=1.0)
        >>> def step(state, key):
        ...     state, info = jaxmc.metropolis_step(key, state, target, move)
        ...     return state, state.position["mu"]
        >>> start = jaxmc.metropolis_init(target, {"mu": 0.0})
        >>> _, draws = jax.lax.scan(step, start, jax.random.split(key, 10_000))
        >>> round(float(draws.mean()), 1)
        1.0
    """
    stream = streams.from_key(key)
    target = prepared(target)
    _require_state(state, MetropolisState, "metropolis_init")
    move = resolve_move(proposal, target)
    if move is None:
        raise TypeError(
            "metropolis_step needs a proposal, such as jaxmc.proposals.random_walk(scale=0.5)."
        )
    position, chain, found = _step(
        stream, target, setup.plain_walk(target, move, 1, True), state.chain
    )
    return MetropolisState(position, chain), MetropolisInfo(found.accepted, found.acceptance_rate)


class HMCState(NamedTuple):
    """`position` is on the model's own scale, and `tuning` is what `hmc_warm_up` has learnt."""

    position: Any
    tuning: Tuning
    chain: Chains


class HMCInfo(NamedTuple):
    accepted: Array
    acceptance_probability: Array
    diverging: Array
    energy: Array
    num_steps: Array


def hmc_init(target: Target, position: PyTree, *, tuning: Any = None) -> HMCState:
    """The state from which `hmc_warm_up` or `hmc_step` starts.

    Call it again whenever the target's data change, as they do inside a Gibbs sampler.

    Args:
        target: What to sample.
        position: Where to start, on the model's own scale.
        tuning: The `tuning` of an earlier state of the same model. By default, a unit metric.

    Raises:
        ValueError: If `position` has the wrong structure or no finite density, or `tuning` belongs
            to another model.

    Examples:
        >>> float(jaxmc.hmc_init(target, {"mu": 0.5}).position["mu"])
        0.5
    """
    target = prepared(target)
    untuned = setup.hamiltonian(target, 1, True)
    origin = np.zeros((target.layout.size, 1), target.program.dtype)
    first = Tuning.of(untuned, lockstep.chains_at(untuned, origin, origin[0]))
    tuning = first if tuning is None else tuning
    if not isinstance(tuning, Tuning) or shapes_of(tuning) != shapes_of(first):
        raise ValueError(
            f"tuning must be that of a state of {target}, such as hmc_warm_up returns."
        )
    position, chain = _begin(target, untuned, tuning.applied_to(untuned), position)
    return HMCState(position, tuning, chain)


def hmc_warm_up(
    key: jax.Array,
    state: HMCState,
    target: Target,
    *,
    num_warmup: int | None = None,
    num_chains: int | None = None,
) -> HMCState:
    """Learn the centring, the metric, the step size and the length of a trajectory, as `hmc` does.

    Several chains set out from the state's position and learn together. The first is returned.

    Args:
        key: A PRNG key.
        state: From `hmc_init`.
        target: What to sample.
        num_warmup: Steps of each chain. By default 160, and more with few chains or no gradient.
        num_chains: By default 20.

    Raises:
        TypeError: If `state` is not from `hmc_init`.

    Examples:
        >>> state = jaxmc.hmc_warm_up(key, jaxmc.hmc_init(target, {"mu": 50.0}), target)
        >>> bool(abs(state.position["mu"] - 1) < 3)
        True
    """
    stream = streams.from_key(key)
    target = prepared(target)
    _require_state(state, HMCState, "hmc_init")
    count = lockstep.CPU_GROUP if num_chains is None else arguments.count("num_chains", num_chains)
    kernel = setup.hamiltonian(target, count, is_traced(stream, target, state))
    steps = (
        default_warmup(kernel, count)
        if num_warmup is None
        else arguments.count("num_warmup", num_warmup)
    )
    start = setup.given_starts(stream, target, state.position, 1, "state")
    kernel, chains = parts.warmed_up(stream, target, kernel, start, None, count, steps)
    chain = jax.device_put(take(chains, (..., slice(1))))
    return HMCState(
        _position(target, kernel, chain), jax.device_put(Tuning.of(kernel, chains)), chain
    )


def hmc_step(key: jax.Array, state: HMCState, target: Target) -> tuple[HMCState, HMCInfo]:
    """One pure transition of `hmc`: a trajectory, and then an update of any discrete sites.

    Nothing is adapted or diagnosed. Use `jax.vmap` for several chains.

    Args:
        key: A PRNG key.
        state: From `hmc_warm_up`, `hmc_init` or an earlier step. Its `position` is the draw.
        target: What to sample.

    Returns:
        The new state, and a tuple with `accepted`, `acceptance_probability`, `diverging`, `energy`
        and `num_steps`.

    Raises:
        TypeError: If `state` is none of these.

    Examples:
        >>> def step(state, key):
        ...     state, info = jaxmc.hmc_step(key, state, target)
        ...     return state, state.position["mu"]
        >>> start = jaxmc.hmc_warm_up(key, jaxmc.hmc_init(target, {"mu": 0.0}), target)
        >>> _, draws = jax.lax.scan(step, start, jax.random.split(key, 4_000))
        >>> round(float(draws.mean()), 1)
        1.0
    """
    stream = streams.from_key(key)
    target = prepared(target)
    _require_state(state, HMCState, "hmc_init")
    tuning = state.tuning
    kernel = tuning.applied_to(setup.hamiltonian(target, 1, True))
    steps = {"log_step": tuning.log_step[None], "log_steps": tuning.log_steps[:, None]}
    position, chain, found = _step(stream, target, kernel, state.chain._replace(**steps))
    info = HMCInfo(
        found.accepted,
        found.acceptance_rate,
        found.diverging,
        found.energy,
        found.n_steps.astype(int),
    )
    return HMCState(position, tuning, chain), info
