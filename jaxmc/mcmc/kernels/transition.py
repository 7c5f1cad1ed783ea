"""The one Metropolis–Hastings transition: a joint move, then a sweep of single elements.

Chains lie along the last axis and take their steps together, so one evaluation serves them all.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.mcmc.kernels import gibbs
from jaxmc.mcmc.kernels.accept import accept, chance
from jaxmc.mcmc.kernels.metric import Metric
from jaxmc.mcmc.kernels.tempering import Tempering, tempered
from jaxmc.model.density import Density
from jaxmc.runtime import streams
from jaxmc.runtime.pytrees import Array, Integer, PyTree, Record, Scalar, static
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import drop_nan

GRADIENT_COST = 4  # in evaluations of the density, for budgets
DIVERGENCE = 1_000.0  # the error in energy from which Stan and NumPyro count one


class Chains(NamedTuple):
    position: Array
    log_density: Array
    log_step: Array  # of the joint move
    log_steps: Array  # of the single elements
    scale: Array  # in the place of the metric's, so that each chain can have its own at first
    ends: Array | None = None  # under tempering, the log densities of the base and of the target


class Statistics(NamedTuple):
    """Of one transition, under ArviZ's names. Those that count add up over thinned transitions."""

    lp: Array
    energy: Array
    acceptance_rate: Array
    step_size: Array
    n_steps: Array
    diverging: Array
    accepted: Array
    num_nan: Array
    blocked: Array  # whether the trajectory ended behind a wall of zero density


class Candidate(NamedTuple):
    position: Array
    log_hastings: Array  # log q(old | new) − log q(new | old)
    kinetic: Array  # the energy at the start of a trajectory
    step_size: Array
    num_steps: Array  # or 0 if it is no trajectory

    @classmethod
    def of(cls, position: Array, log_hastings: Scalar = 0.0) -> "Candidate":
        zeros = jnp.zeros_like(position[0])
        return cls(position, zeros + log_hastings, zeros, zeros, zeros)


class JointMove(Record):
    """A proposal for many coordinates at once."""

    def num_words(self, kernel: "Kernel") -> int:
        """Of randomness for each proposal. They come in one draw, since each costs compilation."""
        return 0

    def noise(self, stream: Stream, words: Array, kernel: "Kernel") -> PyTree:
        """For as many proposals as `words` has columns, along the last axis."""
        raise NotImplementedError

    def propose(self, noise: PyTree, shared: Stream, kernel: "Kernel", chains: Chains) -> Candidate:
        raise NotImplementedError

    @property
    def num_gradients(self) -> Scalar:
        return 0.0


class Kernel(Record):
    """What all chains share."""

    density: Density
    move: JointMove | None
    blocks: gibbs.Blocks | None
    metric: Metric  # of the first coordinates, which move together
    width: int = static()  # chains that are evaluated together
    tempering: Tempering | None = None

    @property
    def size(self) -> int:
        return len(self.metric.scale)

    @property
    def num_single(self) -> int:
        return 0 if self.blocks is None else len(self.blocks.colours)

    @property
    def cost(self) -> Any:
        """Of one transition of one chain, in evaluations of the density."""
        values = 1 if self.density.summation is None else len(self.density.summation.valid)
        joint = 0 if self.move is None else values * (1 + GRADIENT_COST * self.move.num_gradients)
        return joint + (0 if self.blocks is None else self.blocks.cost + 1)

    def at(self, chains: Chains, position: Array, summed: bool = False) -> Chains:
        """The chains moved there. Their log density may be NaN."""
        found = self.density.marginal(position) if summed else self.density.log_densities(position)
        if self.tempering is None:
            return chains._replace(position=position, log_density=found)
        ends = jnp.stack([self.tempering.log_base(position), found])
        return chains._replace(
            position=position, log_density=tempered(self.tempering.beta, *ends), ends=ends
        )

    def gradient(self, continuous: Array, discrete: Array) -> Array:
        own = self.density.gradient(continuous, discrete)
        return own if self.tempering is None else self.tempering.gradient(own, continuous, discrete)

    def terms(self, joint: Array, single: Array) -> Array:
        if self.tempering is None:
            return self.density.terms(joint, single)
        return self.tempering.terms(self.density, joint, single)


class Noise(NamedTuple):
    joint: PyTree
    log_uniform: Array

    @classmethod
    def of(cls, stream: Stream, kernel: Kernel, count: int) -> "Noise":
        """For `count` proposals. Many at once are several times quicker than one at a time."""
        assert kernel.move is not None
        words = streams.bits(stream, (kernel.move.num_words(kernel) + 2, count))
        joint = kernel.move.noise(streams.fork(stream, "move"), words[:-2], kernel)
        return cls(joint, jnp.log(streams.to_fine_uniform(words[-2], words[-1])))


def _possible(chains: Chains) -> Chains:
    return chains._replace(log_density=drop_nan(chains.log_density))


def metropolis_hastings(
    log_uniform: Array, kernel: Kernel, old: Chains, candidate: Candidate, leap: Scalar = np.inf
) -> tuple[Chains, Statistics]:
    """Accept or reject. In warm-up, a rise in the log density above `leap` is always accepted.

    An overflow is no rise. After warm-up, only a sound trajectory can show an infinite density.
    """
    new = kernel.at(old, candidate.position, summed=True)
    rise = new.log_density - old.log_density
    log_ratio = jnp.where(rise > leap, 0, rise + candidate.log_hastings)
    is_sound = jnp.isinf(leap) & (candidate.log_hastings > -DIVERGENCE)
    log_ratio = jnp.where((new.log_density == np.inf) & ~is_sound, -np.inf, log_ratio)
    changed = [(each.position, each.log_density, each.ends) for each in (new, old)]
    (position, log_density, ends), accepted = accept(log_ratio, log_uniform, *changed)

    is_trajectory = candidate.num_steps > 0
    # Running into a wall of zero density at an ordinary speed is no divergence.
    error = jnp.where(jnp.isfinite(log_ratio), log_ratio, candidate.log_hastings)
    diverged = is_trajectory & ~(error > -DIVERGENCE)
    kinetic = candidate.kinetic - jnp.where(accepted, candidate.log_hastings, 0)
    zeros = jnp.zeros_like(log_density)
    return old._replace(position=position, log_density=log_density, ends=ends), Statistics(
        lp=log_density,
        energy=kinetic - log_density,
        acceptance_rate=chance(log_ratio),
        step_size=candidate.step_size,
        n_steps=candidate.num_steps,
        diverging=zeros + diverged,
        accepted=zeros + accepted,
        num_nan=zeros + jnp.isnan(new.log_density),
        blocked=zeros + (is_trajectory & ~jnp.isfinite(new.log_density) & ~diverged),
    )


def sweep(stream: Stream, kernel: Kernel, chains: Chains) -> tuple[Chains, Array]:
    """Update the single elements, and give each one's rate of acceptance."""
    density = kernel.density
    joint, single = chains.position[: -kernel.num_single], chains.position[-kernel.num_single :]
    assert kernel.blocks is not None
    if density.summation is None:
        terms = Partial(Kernel.terms, kernel, joint)
        swept = gibbs.sweep(stream, terms, kernel.blocks, chains.log_steps, single)
    else:
        log_odds = density.log_odds(chains.position)
        swept = gibbs.redraw(stream, log_odds, density.summation.candidates, single)
    return _possible(kernel.at(chains, jnp.concatenate([joint, swept.elements]))), swept.acceptance


def transition(
    shared: Stream,
    kernel: Kernel,
    chains: Chains,
    group: Integer = 0,
    noise: Noise | None = None,
    leap: Scalar = np.inf,
) -> tuple[Chains, Statistics, Array | None]:
    """The joint move, and then the sweep, which also draws anew what that move summed out.

    All groups of chains get the same `shared` stream. The last result is that of `sweep`.
    """
    own = streams.fork(shared, group)
    statistics = rates = None
    if kernel.move is not None:
        noise = noise or Noise.of(own, kernel, len(chains.log_density))
        if kernel.density.summation is not None and kernel.blocks is not None:
            chains = _possible(kernel.at(chains, chains.position, summed=True))
        candidate = kernel.move.propose(noise.joint, shared, kernel, chains)
        chains, statistics = metropolis_hastings(noise.log_uniform, kernel, chains, candidate, leap)
    if kernel.blocks is not None:
        chains, rates = sweep(streams.fork(own, "sweep"), kernel, chains)
        if statistics is None:
            rate = jnp.mean(rates, axis=0)
            blank = Statistics(*[jnp.zeros_like(rate)] * len(Statistics._fields))
            statistics = blank._replace(acceptance_rate=rate, accepted=jnp.ones_like(rate))
    assert statistics is not None
    return chains, statistics._replace(lp=chains.log_density), rates
