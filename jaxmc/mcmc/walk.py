"""One step of one chain, by a move that needs no gradient: a Gaussian walk, or the user's own."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.frontend.sites import Layout
from jaxmc.kernels import gibbs
from jaxmc.kernels.accept import accept, chance
from jaxmc.model.density import Density
from jaxmc.model.flat import FlatDensity
from jaxmc.proposals.moves import Move, gaussian_steps
from jaxmc.runtime import streams
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import PyTree, Record, is_traced
from jaxmc.runtime.streams import Stream

MAX_JOINT_COUNTS = 8  # integers that also join the joint walk, to follow their correlations


class Chain(NamedTuple):
    point: jax.Array
    log_density: jax.Array


def walked(layout: Layout) -> np.ndarray:
    """The coordinates that the joint walk moves."""
    discrete = layout.per_coordinate("discrete")
    counts = discrete & ~layout.per_coordinate("categorical")
    return np.flatnonzero(~discrete | (counts & (counts.sum() <= MAX_JOINT_COUNTS)))


def whole_steps(steps: jax.Array, layout: Layout) -> jax.Array:
    if not layout.has_discrete:
        return steps
    return jnp.where(layout.per_coordinate("discrete"), jnp.round(steps), steps)


class Walk(Move):
    """A Gaussian walk on the unconstrained coordinates that `walked` gives."""

    factor: jax.Array

    def _noise(self, stream: Stream, count: int, layout: Layout) -> jax.Array:
        steps = gaussian_steps(stream, self.factor, count)
        if len(self.factor) < layout.size:
            steps = jnp.zeros((count, layout.size)).at[:, walked(layout)].set(steps)
        return whole_steps(steps, layout)

    def _propose(
        self, noise: jax.Array, point: jax.Array, target: Density
    ) -> tuple[jax.Array, float]:
        return point + noise, 0.0


def discrete_blocks(target: Density) -> gibbs.Blocks | None:
    return gibbs.blocks_for(FlatDensity.of(target, centred=False))


class Sweep(Record):
    """One step: a move of many coordinates at once, then the discrete elements."""

    joint: Move | None
    blocks: gibbs.Blocks | None = None
    log_steps: jax.Array | None = None  # of the discrete elements

    def noise(self, stream: Stream, count: int, layout: Layout) -> Any:
        """Drawing for many steps at once is several times quicker than drawing inside the loop."""
        joint = self.joint and self.joint._noise(streams.fork(stream, "joint"), count, layout)
        own = self.blocks and streams.forks(streams.fork(stream, "elements"), count)
        return joint, own, streams.log_uniform(streams.fork(stream, "acceptance"), (count,))


class Outcome(NamedTuple):
    log_ratio: jax.Array  # of the joint move; NaN marks a NaN density
    accepted: jax.Array
    elements: jax.Array | None  # the rate of acceptance of each discrete one

    def acceptance(self, sweep: Sweep) -> jax.Array:
        """The chance of accepting the joint move or, if there is none, the elements' mean rate."""
        if sweep.joint is not None or self.elements is None:
            return chance(self.log_ratio)
        return jnp.mean(self.elements, axis=-1)


def advance(target: Density, sweep: Sweep, chain: Chain, noise: PyTree) -> tuple[Chain, Outcome]:
    joint_noise, stream, log_uniform = noise
    outcome = Outcome(jnp.zeros_like(chain.log_density), jnp.array(True), None)
    if sweep.joint is not None:
        point, log_hastings = sweep.joint._propose(joint_noise, chain.point, target)
        new = Chain(point, target.density_at(point))
        log_ratio = new.log_density - chain.log_density + log_hastings
        chain, accepted = accept(log_ratio, log_uniform, new, chain)
        outcome = Outcome(log_ratio, accepted, None)
    if sweep.blocks is not None and sweep.log_steps is not None:
        density = FlatDensity.of(target, centred=False)
        joint, single = density.split(chain.point[density.chart.order, None])
        terms = Partial(FlatDensity.terms, density, joint)
        swept = gibbs.sweep(stream, terms, sweep.blocks, sweep.log_steps[:, None], single)
        point = chain.point.at[target.layout.indices("discrete")].set(swept.elements[:, 0])
        chain = Chain(point, target.density_at(point))
        outcome = outcome._replace(elements=swept.acceptance[:, 0])
    return chain, outcome


@stage()
def chain_at(target: Density, latents: Any) -> Chain:
    point = target.point_of(latents)
    log_density = target.density_at(point)
    return Chain(point, jnp.where(jnp.isnan(log_density), -jnp.inf, log_density))


def require_density(chain: Chain, argument: str) -> None:
    if not is_traced(chain) and not np.all(np.isfinite(chain.log_density)):
        raise ValueError(
            f"{argument} has no finite log density: it is outside the support, on its edge, or NaN "
            "there."
        )
