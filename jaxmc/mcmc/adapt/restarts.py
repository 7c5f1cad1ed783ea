"""Restarting the chains that lag far behind.

A restart only chooses what to try. Where a chain had come to rest is recorded, and the caller must
weigh that region or say that it was seen.
"""

import jax

from jaxmc.mcmc.adapt.window import Window, spread_for
from jaxmc.mcmc.kernels.transition import Chains
from jaxmc.optimize.starts import donors
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.pytrees import Array

# Of a chain at rest: the change of its log density in a window, in units of `spread_for`, and its
# squared mean gradient, in units of that gradient's variance. Eight independent draws give 0.2.
MOST_RISE = 1.5
MOST_DRIFT = 0.35
LAGGING = 10  # nats beyond chance. A chain on a gentle slope would take the whole run to climb them


def stragglers(window: Window) -> Array:
    """Chains that lie far below the best, and not merely in a wider mode of their own."""
    xp = namespace(window)
    deviation, steepness = window.spreads()
    # Gradients show the width of a mode that the chain has not yet crossed, unless they are lost.
    widths = deviation if steepness is None else xp.fmin(1 / steepness, 100 * deviation)
    levels = window.levels
    masses = levels + xp.sum(xp.log(xp.clip(widths, 1e-20, 1e20)), axis=0)
    # The highest and the lowest of many sound chains lie up to six standard deviations apart.
    margin = LAGGING + 6 * (len(window.points) / 2) ** 0.5
    best = xp.argsort(-levels)[min(2, len(levels) - 1) // 2]  # one chain may be on a spike
    return ~((levels > levels[best] - margin) | (masses > masses[best] - margin))


def restarted(chains: Chains, lost: Array, good: Array) -> Chains:
    chosen = donors(lost, good & ~lost)
    return jax.tree.map(lambda leaf: namespace(leaf, chosen).take(leaf, chosen, axis=-1), chains)


def at_rest(window: Window, rises: Array) -> Array:
    """Whether each chain is in equilibrium, where the mean gradient is zero (Stein's identity)."""
    xp = namespace(window)
    level = xp.abs(rises) < MOST_RISE
    if window.gradients is None:
        return level
    drift = window.gradients.mean(axis=1) ** 2 / window.gradients.var(axis=1)
    return level & (xp.nan_to_num(drift, nan=0).mean(axis=0) < MOST_DRIFT)


def restart_points(old: Array, resting_levels: Array, window: Window, lost: Array) -> Array:
    """A chain that has not come to rest, or has moved on, has not shown a region of its own."""
    xp = namespace(old, resting_levels, window, lost)
    stayed = xp.abs(window.levels - resting_levels) < 2 * MOST_RISE * spread_for(len(window.points))
    return xp.where(lost & stayed & xp.isnan(old[0]), window.points, old)
