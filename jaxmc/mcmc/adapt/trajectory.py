"""Learning the length of a trajectory."""

from jaxmc.mcmc.adapt import lockstep
from jaxmc.mcmc.adapt.lockstep import ROWS
from jaxmc.mcmc.kernels.transition import Statistics
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.pytrees import Array, Scalar

# A quarter turn, π/2 standard deviations, makes a normal uncorrelated. Rejections and skew need
# more.
TRAJECTORY = 2.1
FIRST_STEPS = 6  # of a trajectory, before its length has been learnt
MOST_STEPS = 512  # more would serve a worse metric, and make a hopeless run slower to fail


def growth(statistics: Statistics, good: Array) -> Array:
    """The most by which the number of steps may be multiplied.

    Finer steps are no better at a wall, at a jump, or with a wrong gradient. Only a shorter
    trajectory helps then.
    """
    xp = namespace(statistics, good)
    shares = good / good.sum()
    rejected = (1 - statistics.acceptance_rate - statistics.blocked) @ shares
    usual = xp.mean(rejected[ROWS // 2 : -lockstep.FINE_ROWS])
    futile = rejected[-1] > xp.maximum(usual / 2, 0.05)
    # A trajectory that is blocked half of the time gets about the furthest for its cost.
    blocked = xp.mean(statistics.blocked[ROWS // 2 :] @ shares)
    return xp.clip(xp.where(futile, 0, 0.5 / (blocked + 1e-9)), 1 / 2, 4)


def num_steps(
    old: Scalar, log_step: Array, width: Array, growth: Array, settled: Array, limit: float
) -> Array:
    """Enough to turn through the posterior's widest direction, of this standard deviation."""
    xp = namespace(old, log_step, width, growth, settled)
    wanted = TRAJECTORY * xp.fmax(width, 1) / xp.exp(log_step)
    # Until they settle, the width is that of the chains' scatter, and long trajectories are wasted.
    most = old * xp.where(settled, growth, xp.minimum(growth, 2))
    return xp.clip(xp.minimum(wanted, most), 1, limit)
