"""A tempered density for particles in columns, and the moves that need its gradient or terms."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.graph.closures import has_gradient
from jaxmc.graph.dependence import Dependence
from jaxmc.kernels import gibbs
from jaxmc.kernels.leapfrog import leapfrog
from jaxmc.kernels.metric import Metric
from jaxmc.model.density import Density
from jaxmc.model.flat import FlatDensity
from jaxmc.proposals.base import Proposal
from jaxmc.proposals.supplied import Prior
from jaxmc.runtime import streams
from jaxmc.runtime.pytrees import Integer, PyTree, Record
from jaxmc.runtime.streams import Stream

LEAPFROG_STEPS = 8  # of a trajectory; more go further, and cost as many more gradients


def _separable(target: Density, from_prior: bool) -> bool:
    return from_prior and not target.program.info.enumerated


def blocks_for(target: Density, from_prior: bool) -> gibbs.Blocks | None:
    """Only the prior's density comes in terms. Any other base ties all elements together."""
    density = FlatDensity.of(target, centred=False)
    size = len(target.layout.indices("discrete"))
    if _separable(target, from_prior) or not size:
        return gibbs.blocks_for(density)
    tied = Dependence(np.full((1, 1), -1, np.int32), np.ones(size, bool))
    return gibbs.blocks_of(tied, density.chart.layout)


class Tempered(Record):
    """base^(1 − beta) · target^beta, for positions in columns."""

    target: Density
    base: Proposal
    beta: jax.Array

    @property
    def density(self) -> FlatDensity:
        return FlatDensity.of(self.target, centred=False)

    def _log_base(self, joint: jax.Array, single: jax.Array) -> jax.Array:
        points = jnp.concatenate([joint, single])[np.argsort(self.density.chart.order)].T
        return jax.vmap(self.base._log_prob)(points)

    def gradient(self, joint: jax.Array, single: jax.Array) -> jax.Array:
        def total(joint: jax.Array) -> jax.Array:
            return jnp.sum(self._log_base(joint, single))

        own = jnp.nan_to_num(jax.grad(total)(joint)) if has_gradient(total, joint) else 0
        return (1 - self.beta) * own + self.beta * self.density.gradient(joint, single)

    def terms(self, joint: jax.Array, single: jax.Array) -> jax.Array:
        terms = self.density.terms(joint, single)
        if _separable(self.target, isinstance(self.base, Prior)):
            return jnp.where(self.density.chart.terms_graph[1][:, None], 1, self.beta) * terms
        return ((1 - self.beta) * self._log_base(joint, single) + self.beta * terms.sum(0))[None]


def leap(
    stream: Stream, tempered: Tempered, log_leap: jax.Array, group: Integer, columns: PyTree
) -> Any:
    joint, single = tempered.density.split(columns[0])
    scale = columns[1]
    stream = streams.fork(stream, group)
    noise = streams.normal(stream, joint.shape)
    jitter = streams.uniform(streams.fork(stream, "jitter"), joint.shape[1:])
    metric = Metric(scale[: len(joint)], jnp.zeros((len(joint), 0)), jnp.zeros((0, 1)))
    step_size = jnp.exp(log_leap) * (0.3 + jitter)
    path = leapfrog(
        Partial(Tempered.gradient, tempered, single=single),
        metric,
        joint,
        noise,
        step_size,
        LEAPFROG_STEPS,
    )
    return (
        jnp.concatenate([path.end, single]),
        path.first_kinetic - path.last_kinetic,
        jnp.zeros_like(single),
    )


def sweep(stream: Stream, tempered: Tempered, tuning: Any, group: Integer, columns: PyTree) -> Any:
    joint, single = tempered.density.split(columns[0])
    blocks, log_steps = tuning
    terms = Partial(Tempered.terms, tempered, joint)
    swept = gibbs.sweep(streams.fork(stream, group), terms, blocks, log_steps[:, None], single)
    # It has made its own decisions, so its result always passes.
    return (
        jnp.concatenate([joint, swept.elements]),
        jnp.full_like(single[0], jnp.inf),
        swept.acceptance,
    )
