"""Metropolis–Hastings moves. Each proposes a point from block-drawn noise, with its log Hastings ratio."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxmc.proposals.base import Proposal
from jaxmc.proposals.resolving import resolve
from jaxmc.proposals.supplied import by_site, draw_values, log_prob_of
from jaxmc.runtime import streams
from jaxmc.runtime.control import is_traced
from jaxmc.runtime.pytrees import Record, float_type, static
from jaxmc.runtime.streams import Stream
from jaxmc.targets.fingerprints import Watched
from jaxmc.targets.program import Values
from jaxmc.targets.sites import Layout
from jaxmc.targets.target import Target

MAX_INTEGER_BLOCKS = 64
MAX_JOINT_COUNTS = 8  # integers that also join the joint walk, to follow their correlations
LONG_JUMPS = 0.3  # the share of a categorical site's moves that ignore the order of its values
MOST_ACTIVE = 0.8  # a coordinate that always moved would flip for ever, in step with its neighbours


class Move(Record):
    def _bind(self, target: Target) -> "Move":
        return self

    def _noise(self, stream: Stream, count: int, layout: Layout) -> Any:
        """The randomness for `count` proposals."""
        raise NotImplementedError

    def _propose(self, noise: Any, point: jax.Array, target: Target) -> tuple[jax.Array, Any]:
        """The new point, and log q(old | new) − log q(new | old)."""
        raise NotImplementedError


def walked(layout: Layout) -> np.ndarray:
    """The coordinates that the joint walk moves."""
    discrete = layout.per_coordinate("discrete")
    counts = discrete & ~layout.per_coordinate("categorical")
    return np.flatnonzero(~discrete | (counts & (counts.sum() <= MAX_JOINT_COUNTS)))


def whole_steps(steps: jax.Array, layout: Layout) -> jax.Array:
    return jnp.where(layout.per_coordinate("discrete"), jnp.round(steps), steps) if layout.has_discrete else steps


def gaussian_steps(stream: Stream, factor: jax.Array, count: int) -> jax.Array:
    return (factor @ streams.normal(stream, (len(factor), count))).T  # a long last axis vectorises


class Walk(Move):
    """A Gaussian walk on the unconstrained coordinates that `walked` gives."""

    factor: jax.Array

    def _noise(self, stream: Stream, count: int, layout: Layout) -> jax.Array:
        steps = gaussian_steps(stream, self.factor, count)
        if len(self.factor) < layout.size:
            steps = jnp.zeros((count, layout.size)).at[:, walked(layout)].set(steps)
        return whole_steps(steps, layout)

    def _propose(self, noise: jax.Array, point: jax.Array, target: Target) -> tuple[jax.Array, float]:
        return point + noise, 0.0


def integer_blocks(layout: Layout) -> np.ndarray:
    """Which discrete coordinates each block moves. Each has a block to itself until there are too many."""
    size = len(layout.indices("discrete"))
    count = min(size, MAX_INTEGER_BLOCKS)
    return np.arange(size) % max(count, 1) == np.arange(count)[:, None]


class IntegerWalk(Move):
    """Symmetric integer steps of length 1 + ⌊|Normal(0, scale)|⌋, which wrap around a categorical site's range."""

    scales: jax.Array

    def _noise(self, stream: Stream, count: int, layout: Layout) -> jax.Array:
        """One step for every discrete coordinate. The blocks of a sweep each take their part."""
        words = streams.bits(stream, (4, count, len(self.scales)))
        normal, (activity, kind, anywhere) = streams.to_normal(words[0]), streams.to_uniform(words[1:])
        steps = jnp.sign(normal) * (1 + jnp.floor(jnp.abs(normal) * self.scales))
        _, period = self._wrapping(layout)
        steps = jnp.where((period > 0) & (kind < LONG_JUMPS), 1 + jnp.floor(anywhere * (period - 1)), steps)
        steps = jnp.where(period == 2, 1, steps)
        # However large a block, only one or two of its coordinates move at once, so acceptance cannot collapse.
        block_size = -(-len(self.scales) // MAX_INTEGER_BLOCKS)
        return jnp.where(activity < min(MOST_ACTIVE, 1.5 / block_size), steps, 0)

    @staticmethod
    def _wrapping(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        """The lowest value and the number of values, both 0 for a count."""
        table = np.zeros((2, layout.size), np.int32)
        table[:, layout.indices("categorical")] = layout.categories
        return table[0, layout.indices("discrete")], table[1, layout.indices("discrete")]

    def _propose(self, noise: jax.Array, point: jax.Array, target: Target) -> tuple[jax.Array, float]:
        return self.shift(noise, point, target.layout), 0.0

    def shift(self, steps: jax.Array, point: jax.Array, layout: Layout) -> jax.Array:
        where, (low, period) = layout.indices("discrete"), self._wrapping(layout)
        old = jnp.round(point[where]) - low
        return point.at[where].add(jnp.where(period > 0, (old + steps) % np.maximum(period, 1) - old, steps))


def dequantise(points: jax.Array, uniform: jax.Array, layout: Layout) -> jax.Array:
    """Put each count anywhere in its cell, as a proposal with a continuous density would have done."""
    centres = jnp.round(points)
    inside = centres + (uniform - 0.5)
    counts = layout.per_coordinate("discrete") & ~layout.per_coordinate("categorical")
    return jnp.where(counts, jnp.where(jnp.round(inside) == centres, inside, centres), points)


class Independent(Move):
    proposal: Proposal

    def _noise(self, stream: Stream, count: int, layout: Layout) -> tuple[jax.Array, ...]:
        return *self.proposal._draw(streams.fork(stream, 0), count), streams.uniform(
            streams.fork(stream, 1), (count, layout.size)
        )

    def _propose(self, noise: Any, point: jax.Array, target: Target) -> tuple[jax.Array, jax.Array]:
        new, log_prob, uniform = noise
        return new, self.proposal._log_prob(dequantise(point, uniform, target.layout)) - log_prob


def _to_point(target: Target, point: jax.Array, values: Values) -> tuple[jax.Array, jax.Array]:
    """The point for values proposed on the model's scale, and what the change of scale adds to the Hastings ratio."""
    new = target.point_of(values)
    return new, target.at(point).log_jacobian - target.at(new).log_jacobian


class RandomWalk(Move):
    scale: Any
    factor: jax.Array | None

    def _bind(self, target: Target) -> "RandomWalk":
        layout = target.layout
        for site in layout.sites:
            if site.size != math.prod(site.shape):
                raise ValueError(
                    f"proposal is a walk on the model's own scale, which would never stay on the support of site "
                    f"{site.name!r}. Use the default move, or jaxmc.proposals.conditional."
                )
        if self.factor is not None:
            if len(self.factor) != layout.size:
                raise ValueError(f"covariance has {len(self.factor)} rows, but {target} has {layout.size} coordinates.")
            return self
        if hasattr(self.scale, "shape") and self.scale.shape in ((), (layout.size,)):
            return RandomWalk(None, jnp.diag(jnp.broadcast_to(self.scale, layout.size)))
        named = target.named(self.scale, "scale")
        try:
            scales = {site.name: jnp.broadcast_to(named[site.name], site.shape) for site in layout.sites}
        except (KeyError, ValueError):
            raise ValueError(f"scale must be a number, or match the sites and shapes of {target}.") from None
        return RandomWalk(None, jnp.diag(ravel_pytree(target.position(scales))[0]))

    def _noise(self, stream: Stream, count: int, layout: Layout) -> jax.Array:
        assert self.factor is not None
        return gaussian_steps(stream, self.factor, count)

    def _propose(self, noise: jax.Array, point: jax.Array, target: Target) -> tuple[jax.Array, jax.Array]:
        old = {name: value.astype(point.dtype) for name, value in target.latents_at(point).items()}
        steps, new = target.named(ravel_pytree(target.position(old))[1](noise)), {}
        for site in target.layout.sites:
            moved = old[site.name] + (jnp.round(steps[site.name]) if site.discrete else steps[site.name])
            new[site.name] = moved.astype(int) if site.discrete else moved
        return _to_point(target, point, new)


def random_walk(*, scale: Any = None, covariance: Any = None) -> Move:
    """The move x′ = x + Normal(0, Σ) on the model's own scale, for `metropolis`. It is never adapted.

    Steps of integer sites are rounded, and a step that leaves the support is rejected.

    Args:
        scale: The standard deviation of a step: one number, or a pytree like the position.
        covariance: Σ itself, in the order of `jax.flatten_util.ravel_pytree(position)`, which sorts sites by name.

    Raises:
        ValueError: Unless exactly one is given, and it is positive (definite).

    Examples:
        >>> result = jaxmc.metropolis(key, target, 2_000, proposal=jaxmc.proposals.random_walk(scale=1.0))
        >>> bool(0.3 < result.diagnostics.acceptance_rate < 0.6)
        True
    """
    if (scale is None) == (covariance is None):
        raise ValueError("random_walk needs exactly one of scale and covariance.")
    if covariance is None:
        scale = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, float_type()), scale, is_leaf=lambda node: isinstance(node, list)
        )
        if not is_traced(scale) and not all(
            np.all((leaf > 0) & np.isfinite(leaf)) for leaf in jax.device_get(jax.tree.leaves(scale))
        ):
            raise ValueError("scale must be positive and finite.")
        return RandomWalk(scale, None)
    matrix = jnp.asarray(covariance, float_type())
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"covariance must be a square matrix, not of shape {matrix.shape}. For a number, use scale.")
    factor = jnp.linalg.cholesky(matrix)
    if not is_traced(factor):
        lopsided = np.abs(matrix - matrix.T) > 1e-3 * np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
        if lopsided.any() or not np.isfinite(factor).all():
            raise ValueError("covariance must be symmetric and positive definite.")
    return RandomWalk(None, factor)


class Conditional(Move):
    function: Callable[[Any], Any] = static()

    def _noise(self, stream: Stream, count: int, layout: Layout) -> Stream:
        return streams.forks(stream, count)

    def _propose(self, noise: Stream, point: jax.Array, target: Target) -> tuple[jax.Array, jax.Array]:
        old = target.latents_at(point)
        forward = by_site(target, self.function(target.position(old)))
        new = draw_values(noise, forward)
        backward = by_site(target, self.function(target.position(new)))
        point, correction = _to_point(target, point, new)
        return point, log_prob_of(backward, old) - log_prob_of(forward, new) + correction


def conditional(function: Callable[[Any], Any]) -> Move:
    """The move x′ ~ q(· | x), for `metropolis`, with the Hastings correction q(x | x′) / q(x′ | x).

    Args:
        function: Maps the position to a NumPyro distribution, or to a dict with one for each latent site.

    Raises:
        ValueError: When it is used, if the distributions do not match the sites.

    Examples:
        >>> move = jaxmc.proposals.conditional(lambda x: dist.Normal(0.5 * x["mu"] + 0.5, 0.8))
        >>> bool(jaxmc.metropolis(key, target, 2_000, proposal=move).reliable)
        True
    """
    return Conditional(Watched.of("function", function))


def resolve_move(proposal: Any, target: Target) -> Move | None:
    if isinstance(proposal, Move):
        return proposal._bind(target)
    independent = resolve(proposal, target)
    return None if independent is None else Independent(independent)
