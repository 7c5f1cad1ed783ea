"""The Metropolis–Hastings moves that users supply.

Each proposes a point from noise, with its log Hastings ratio.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from jaxmc.model.density import Density
from jaxmc.model.graph.closures import Closure, require_function
from jaxmc.model.numpyro.sites import Layout, Values
from jaxmc.model.target import Target
from jaxmc.proposals.base import Proposal
from jaxmc.proposals.supplied import by_site, draw_values, log_prob_of
from jaxmc.runtime import streams
from jaxmc.runtime.pytrees import Array, PyTree, Record, float_type, is_traced, static
from jaxmc.runtime.streams import Stream


class Move(Record):
    def _bind(self, target: Target) -> "Move":
        return self

    def _noise(self, stream: Stream, count: int, layout: Layout) -> Any:
        """The randomness for `count` proposals."""
        raise NotImplementedError

    def _propose(self, noise: PyTree, point: Array, target: Density) -> tuple[Array, Any]:
        """The new point, and log q(old | new) − log q(new | old)."""
        raise NotImplementedError


def gaussian_steps(stream: Stream, factor: Array, count: int) -> Array:
    return (factor @ streams.normal(stream, (len(factor), count))).T  # a long last axis vectorises


def dequantise(points: Array, uniform: Array, layout: Layout) -> Array:
    """Put each count anywhere in its cell, as a proposal with a continuous density would."""
    centres = jnp.round(points)
    inside = centres + (uniform - 0.5)
    counts = layout.per_coordinate("discrete") & ~layout.per_coordinate("categorical")
    return jnp.where(counts, jnp.where(jnp.round(inside) == centres, inside, centres), points)


class Independent(Move):
    proposal: Proposal

    def _noise(self, stream: Stream, count: int, layout: Layout) -> tuple[Array, ...]:
        points, log_probs = self.proposal._draw(streams.fork(stream, "proposal"), count)
        return (
            points,
            log_probs,
            streams.uniform(streams.fork(stream, "cells"), (count, layout.size)),
        )

    def _propose(self, noise: PyTree, point: Array, target: Density) -> tuple[Array, Array]:
        new, log_prob, uniform = noise
        return new, self.proposal._log_prob(dequantise(point, uniform, target.layout)) - log_prob


def _to_point(target: Density, point: Array, values: Values) -> tuple[Array, Array]:
    """The point for values proposed on the model's scale, and what the change of scale adds to the
    Hastings ratio.
    """
    new = target.point_of(values)
    return new, target.at(point).log_jacobian - target.at(new).log_jacobian


class RandomWalk(Move):
    scale: Any
    factor: Array | None

    def _bind(self, target: Target) -> Move:
        """Rows go from the order of the user's position to that of a point."""
        factor = self._factor(target)
        rows = {name: np.r_[where] for name, where in target.layout.slices.items()}
        theirs = np.concatenate(jax.tree.leaves(target.position(rows)))
        return _SiteWalk(factor[np.argsort(theirs)])

    def _factor(self, target: Target) -> Array:
        layout = target.layout
        for site in layout.sites:
            if site.size != math.prod(site.shape):
                raise ValueError(
                    "proposal is a walk on the model's own scale, which would never stay on the "
                    f"support of site {site.name!r}. Use the default move, or "
                    "jaxmc.proposals.conditional."
                )
        if self.factor is not None:
            if len(self.factor) != layout.size:
                raise ValueError(
                    f"covariance has {len(self.factor)} rows, but {target} has {layout.size} "
                    "coordinates."
                )
            return self.factor
        if hasattr(self.scale, "shape") and self.scale.shape in ((), (layout.size,)):
            return jnp.diag(jnp.broadcast_to(self.scale, layout.size))
        named = target.named(self.scale, "scale")
        try:
            scales = {
                site.name: jnp.broadcast_to(named[site.name], site.shape) for site in layout.sites
            }
        except (KeyError, ValueError):
            raise ValueError(
                f"scale must be a number, or match the sites and shapes of {target}."
            ) from None
        return jnp.diag(ravel_pytree(target.position(scales))[0])


class _SiteWalk(Move):
    factor: Array

    def _noise(self, stream: Stream, count: int, layout: Layout) -> Array:
        return gaussian_steps(stream, self.factor, count)

    def _propose(self, noise: Array, point: Array, target: Density) -> tuple[Array, Array]:
        old = {name: value.astype(point.dtype) for name, value in target.latents_at(point).items()}
        new = {}
        for site in target.layout.sites:
            step = noise[target.layout.slices[site.name]].reshape(site.shape)
            moved = old[site.name] + (jnp.round(step) if site.discrete else step)
            new[site.name] = moved.astype(int) if site.discrete else moved
        return _to_point(target, point, new)


def random_walk(*, scale: Any = None, covariance: ArrayLike | None = None) -> Move:
    """The move x′ = x + Normal(0, Σ) on the model's own scale, for `metropolis`. It is never
    adapted.

    Steps of integer sites are rounded, and a step that leaves the support is rejected.

    Args:
        scale: The standard deviation of a step: one number, or a pytree like the position.
        covariance: Σ itself, in the order of `jax.flatten_util.ravel_pytree(position)`, which sorts
            sites by name.

    Raises:
        ValueError: Unless exactly one is given, and it is positive (definite).

    Examples:
        >>> move = jaxmc.proposals.random_walk(scale=1.0)
        >>> result = jaxmc.metropolis(key, target, 2_000, proposal=move)
        >>> bool(0.3 < result.diagnostics.acceptance_rate < 0.6)
        True
    """
    if (scale is None) == (covariance is None):
        raise ValueError("random_walk needs exactly one of scale and covariance.")
    if covariance is None:
        as_floats = functools.partial(jnp.asarray, dtype=float_type())
        scale = jax.tree.map(as_floats, scale, is_leaf=lambda node: isinstance(node, list))
        leaves = [] if is_traced(scale) else jax.device_get(jax.tree.leaves(scale))
        if not all(np.all((leaf > 0) & np.isfinite(leaf)) for leaf in leaves):
            raise ValueError("scale must be positive and finite.")
        return RandomWalk(scale, None)
    matrix = jnp.asarray(covariance, float_type())
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"covariance must be a square matrix, not of shape {matrix.shape}. For a number, use "
            "scale."
        )
    factor = jnp.linalg.cholesky(matrix)
    if not is_traced(factor):
        lopsided = np.abs(matrix - matrix.T) > 1e-3 * np.sqrt(
            np.abs(np.outer(np.diag(matrix), np.diag(matrix)))
        )
        if lopsided.any() or not np.isfinite(factor).all():
            raise ValueError("covariance must be symmetric and positive definite.")
    return RandomWalk(None, factor)


class Conditional(Move):
    function: Callable[[Any], Any] = static()

    def _bind(self, target: Target) -> Move:
        def given(latents: Values) -> dict[str, Any]:
            return by_site(target, self.function(target.position(latents)))

        like = target.layout.latents_in(target.program.info.outputs)
        draw = Closure.of(lambda own, old: draw_values(own, given(old)), streams.SHAPE, like)
        log_prob = Closure.of(lambda new, old: log_prob_of(given(old), new), like, like)
        return _TracedConditional(draw, log_prob)


class _TracedConditional(Move):
    draw: Closure
    log_prob: Closure

    def _noise(self, stream: Stream, count: int, layout: Layout) -> Stream:
        return streams.forks(stream, count)

    def _propose(self, noise: Stream, point: Array, target: Density) -> tuple[Array, Array]:
        old = target.latents_at(point)
        new = self.draw(noise, old)
        point, correction = _to_point(target, point, new)
        return point, self.log_prob(old, new) - self.log_prob(new, old) + correction


def conditional(function: Callable[[Any], Any]) -> Move:
    """The move x′ ~ q(· | x), for `metropolis`, with the Hastings correction q(x | x′) / q(x′ | x).

    Args:
        function: Maps the position to a NumPyro distribution, or to a dict with one for each latent
            site.

    Raises:
        ValueError: When it is used, if the distributions do not match the sites.

    Examples:
        >>> move = jaxmc.proposals.conditional(lambda x: dist.Normal(0.5 * x["mu"] + 0.5, 0.8))
        >>> bool(jaxmc.metropolis(key, target, 2_000, proposal=move).reliable)
        True
    """
    require_function("function", function)
    return Conditional(function)
