"""Tuning a random walk during warm-up: its step size, its covariance and its integer scales."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.frontend.sites import Layout
from jaxmc.kernels import gibbs
from jaxmc.kernels.accept import chance
from jaxmc.mcmc.walk import Outcome, Sweep, Walk, walked
from jaxmc.proposals.moments import shrunk_factor
from jaxmc.proposals.student import StudentMixture
from jaxmc.runtime.pytrees import Integer, Record, select

# Shares of the warm-up. Draws before the first are dropped, and after the last only the step size
# moves.
WINDOW_ENDS = (0.1, 0.2, 0.4, 0.85)


class Tuning(Record):
    factor: jax.Array
    whitener: jax.Array
    log_step: jax.Array
    log_scales: jax.Array  # of the integer coordinates
    # Sums over the present window, of draws that are whitened about `origin` so that nothing
    # cancels.
    origin: jax.Array
    count: jax.Array
    first: jax.Array
    second: jax.Array
    updates: jax.Array

    def sweep(self, blocks: gibbs.Blocks | None) -> Sweep:
        joint = Walk(jnp.exp(self.log_step) * self.factor) if len(self.factor) else None
        return Sweep(joint, blocks, self.log_scales)


def _window(factor: jax.Array, log_scales: jax.Array, origin: jax.Array) -> Tuning:
    size = len(factor)
    zero = jnp.zeros((), factor.dtype)
    whitener = jax.lax.linalg.triangular_solve(factor, jnp.eye(size), left_side=True, lower=True)
    log_step = zero + np.log(2.38 / max(size, 1) ** 0.5).item()
    return Tuning(
        factor,
        whitener,
        log_step,
        log_scales,
        origin,
        zero,
        jnp.zeros(size),
        jnp.zeros((size, size)),
        zero,
    )


def first_tuning(layout: Layout, fitted: StudentMixture | None, point: jax.Array) -> Tuning:
    """Start from the shape of a fit, if there is one."""
    factor = 0.5 * jnp.eye(layout.size)
    if fitted is not None:
        smooth = np.array(fitted.geometry.smooth, int)
        factor = factor.at[np.ix_(smooth, smooth)].set(fitted.main.scale_tril)
    log_scales = jnp.log(
        jnp.maximum(jnp.linalg.norm(factor[layout.indices("discrete")], axis=1), 0.5)
    )
    moved = walked(layout)
    if len(moved) < layout.size:
        factor = jnp.linalg.qr(factor[moved].T, mode="r").T if len(moved) else jnp.zeros((0, 0))
    return _window(factor, log_scales, point[moved])


def adapt(
    old: Tuning, points: jax.Array, outcome: Outcome, begun: Integer, ended: Integer, layout: Layout
) -> Tuning:
    """Learn from steps that ran from share `begun` to share `ended` of the warm-up.

    Rows may span several chains.
    """
    size = len(old.factor)
    rows = len(points)
    gain = min(1.0, (rows / 32) ** 0.5) * 2 / jnp.sqrt(1 + old.updates * min(1.0, rows / 8))
    log_scales = old.log_scales
    if outcome.elements is not None:
        log_scales = gibbs.tuned_log_steps(log_scales, jnp.mean(outcome.elements, 0), gain, True)
    # The best acceptance rate falls from 0.44 in one dimension to 0.234 in many.
    error = jnp.mean(chance(outcome.log_ratio)) - (0.234 + 0.206 / max(size, 1))
    white = (points[:, walked(layout)] - old.origin) @ old.whitener.T
    new = old._replace(
        log_step=old.log_step + gain * error,
        log_scales=log_scales,
        count=old.count + rows,
        first=old.first + jnp.sum(white, axis=0),
        second=old.second + white.T @ white,
        updates=old.updates + 1,
    )

    def close_window() -> Tuning:
        mean = new.first / new.count
        # A tuned walk gives about 0.3 / D effective draws a step, and twice that for second
        # moments.
        learnt = shrunk_factor(
            new.second / new.count - mean[:, None] * mean, 0.6 * new.count / max(size, 1)
        )
        fresh = _window(new.factor @ learnt, new.log_scales, new.origin + new.factor @ mean)
        unchanged = _window(new.factor, new.log_scales, fresh.origin)._replace(
            log_step=new.log_step
        )
        # A step that had to become much smaller than usual says more than the covariance does.
        ceiling = new.log_step + 1 - jnp.log(jnp.sum(learnt**2) / max(size, 1)) / 2
        fresh = fresh._replace(log_step=jnp.minimum(fresh.log_step, ceiling))
        return select(begun < WINDOW_ENDS[0], unchanged, fresh)

    ends = jnp.array(WINDOW_ENDS)
    return (
        jax.lax.cond(jnp.any((begun < ends) & (ends <= ended)), close_window, lambda: new)
        if size
        else new
    )
