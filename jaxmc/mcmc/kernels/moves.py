"""The joint moves: a Hamiltonian trajectory, a random walk, and the user's own."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.mcmc.kernels.transition import Candidate, Chains, JointMove, Kernel
from jaxmc.model.numpyro.sites import Layout
from jaxmc.proposals.moves import Move
from jaxmc.runtime import streams
from jaxmc.runtime.pytrees import Array, Integer, PyTree, Scalar
from jaxmc.runtime.streams import Stream

JITTER = 0.7  # of a trajectory's length, so that no direction's period matches it
# The share of steps that are much shorter, which frees a chain where the curvature is high.
SHORT_STEPS = 0.08
MOST_JOINT_COUNTS = 8  # integers that also join a walk, to follow their correlations


class Leapfrog(JointMove):
    """Hamiltonian Monte Carlo (Neal, 2011, arXiv:1206.1901)."""

    num_steps: Scalar  # on average
    fineness: Integer | None = None  # each of them is cut into this many

    @property
    def num_gradients(self) -> Scalar:
        return self.num_steps + 0.5

    def num_words(self, kernel: Kernel) -> int:
        return kernel.size + 1

    def noise(self, stream: Stream, words: Array, kernel: Kernel) -> PyTree:
        shortening = jnp.clip(streams.to_uniform(words[-1]) / SHORT_STEPS, 0.05, 1)
        return jax.lax.optimization_barrier(streams.to_normal(words[:-1])), shortening

    def propose(self, noise: PyTree, shared: Stream, kernel: Kernel, chains: Chains) -> Candidate:
        """Half a drift, then kicks and drifts in turn. In this order no gradient need be kept.

        The map is reversible and keeps volume for any function in the place of the gradient.
        """
        normal, shortening = noise
        metric = kernel.metric._replace(scale=chains.scale)
        start, discrete = chains.position[: kernel.size], chains.position[kernel.size :]
        length = self.num_steps * (1 + JITTER * (2 * streams.to_uniform(streams.word(shared)) - 1))
        num_steps = jnp.ceil(length) * (1 if self.fineness is None else self.fineness)
        step_size = jnp.exp(chains.log_step) * shortening * (length / num_steps)

        def step(index: Array, state: tuple[Array, Array]) -> tuple[Any, Any]:
            position, momentum = state
            position += jnp.where(index == 0, 0.5, 1) * step_size * metric.velocity(momentum)
            return position, momentum + step_size * kernel.gradient(position, discrete)

        state = start, metric.momentum(normal)
        position, momentum = jax.lax.fori_loop(0, num_steps.astype(int), step, state)
        velocity = metric.velocity(momentum)
        first, last = jnp.sum(normal**2, axis=0) / 2, jnp.sum(momentum * velocity, axis=0) / 2
        # Fused with the concatenation, arithmetic on either side of it would not be vectorised.
        barrier = jax.lax.optimization_barrier
        end = barrier(jnp.concatenate([barrier(position + step_size / 2 * velocity), discrete]))
        return Candidate(end, first - last, first, step_size, jnp.full_like(first, num_steps))


def num_walked(layout: Layout) -> int:
    """How many of the first coordinates a plain walk moves."""
    counts = len(layout.indices("categorical", False)) - layout.num_continuous
    return layout.num_continuous + counts * (counts <= MOST_JOINT_COUNTS)


def stepped(position: Array, steps: Array, layout: Layout) -> Candidate:
    """After a symmetric step of the first coordinates. Those of integers are rounded."""
    if len(steps) > layout.num_continuous:
        whole = layout.per_coordinate("discrete")[: len(steps), None]
        steps = jnp.where(whole, jnp.round(steps), steps)
    return Candidate.of(jnp.concatenate([position[: len(steps)] + steps, position[len(steps) :]]))


class Walk(JointMove):
    """A Gaussian random walk in the shape of the metric."""

    def num_words(self, kernel: Kernel) -> int:
        return kernel.size

    def noise(self, stream: Stream, words: Array, kernel: Kernel) -> PyTree:
        unscaled = kernel.metric._replace(scale=jnp.ones(()))
        return unscaled.unwhiten(jax.lax.optimization_barrier(streams.to_normal(words)))

    def propose(self, noise: PyTree, shared: Stream, kernel: Kernel, chains: Chains) -> Candidate:
        steps = jnp.exp(chains.log_step) * chains.scale * noise
        return stepped(chains.position, steps, kernel.density.layout)


class Supplied(JointMove):
    """A move of the user's, which is written for one point and is never adapted."""

    move: Move

    def noise(self, stream: Stream, words: Array, kernel: Kernel) -> PyTree:
        rows = self.move._noise(stream, words.shape[1], kernel.density.layout)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), rows)

    def propose(self, noise: PyTree, shared: Stream, kernel: Kernel, chains: Chains) -> Candidate:
        each = jax.vmap(self.move._propose, (-1, -1, None), -1)
        return Candidate.of(*each(noise, chains.position, kernel.density))
