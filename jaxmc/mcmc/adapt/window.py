"""What the chains did in one window of warm-up."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmc.mcmc.adapt import lockstep
from jaxmc.mcmc.adapt.centring import recentred
from jaxmc.mcmc.adapt.lockstep import ROWS, side_by_side
from jaxmc.mcmc.kernels.moves import Leapfrog
from jaxmc.mcmc.kernels.transition import Chains, Kernel, Statistics
from jaxmc.optimize.starts import donors
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.pytrees import Array, on_host, surely
from jaxmc.weights.arithmetic import drop_nan

METRIC_DRAWS = 320  # more cost time on the host, and learn little more
# In nats. A chain that lies further below the others teaches them nothing, and may be restarted.
# The margin grows with the noise in the log density, which is √dimension.
FAR_BELOW = 20
GAP = 5  # between groups of chains, in a chain's standard deviations
LEAST_MIXING = 0.7  # von Neumann's ratio: 1 for independent draws, at most 0.6 for a walk


class Window(NamedTuple):
    """What the chains did in one window."""

    draws: Array  # (coordinate, row, chain), in the present centring
    gradients: Array | None  # likewise
    statistics: Statistics
    levels: Array  # each chain's mean log density in the second half
    points: Array  # where each chain ended, in the model's own coordinates
    good: Array  # whether a chain is near enough to the best to teach what is shared

    def pooled(self) -> tuple[Array, Array | None]:
        """A column for each draw and gradient, with the good chains standing in for the others."""
        xp = namespace(self)
        parts = self.draws, self.gradients
        if not surely(self.good.all()):
            parts = jax.tree.map(
                lambda a: xp.take(a, donors(~self.good, self.good), axis=-1), parts
            )
        return jax.tree.map(lambda each: each.reshape(len(each), -1), parts)

    def spreads(self) -> tuple[Array, Array | None]:
        """For each chain, the standard deviation of its draws and the size of its gradients."""
        deviation = _root_mean_square(self.draws - self.draws.mean(axis=1, keepdims=True))
        if self.gradients is None:
            return deviation, None
        return deviation, _root_mean_square(self.gradients[:, -ROWS // 2 :])


def _root_mean_square(by_chain: Array) -> Array:
    squares = namespace(by_chain).einsum("drc,drc->dc", by_chain, by_chain)
    return (squares / by_chain.shape[1]) ** 0.5


def margin_for(size: int) -> float:
    return FAR_BELOW + 2 * size**0.5


def spread_for(size: int) -> float:
    """About the standard deviation of a normal's log density, and a little more."""
    return 2 + (size / 2) ** 0.5


def rises_of(window: Window) -> Array:
    """Of each chain's log density within the window, in units of `spread_for`."""
    first, second = window.statistics.lp.reshape(2, ROWS // 2, -1).mean(axis=1)
    return (second - first) / spread_for(len(window.points))


def are_apart(draws: Array) -> Array:
    """Whether chains mix within separate modes. The axes are (coordinate, row, chain).

    Along a direction that is merely wide a slow chain wanders, so that its steps are short beside
    its own spread.
    """
    xp = namespace(draws)
    half = draws.shape[1] // 2
    unit = _root_mean_square(draws - draws.mean(axis=1, keepdims=True)).mean(axis=1) + 1e-30
    # In many dimensions some direction parts any chains, so later rows test the earlier's choice.
    means = draws[:, :half].mean(axis=1) / unit[:, None]
    means = xp.nan_to_num(means - means.mean(axis=1, keepdims=True)).clip(-1e6, 1e6)
    direction = means[:, xp.argmax((means**2).sum(axis=0))]  # towards the outermost chain
    along = xp.einsum("d,drc->rc", direction / unit, draws)[half:]
    variance = along.var(axis=0, ddof=1).mean()
    ordered = xp.sort(along.mean(axis=0))
    gap = xp.diff(ordered, append=ordered[-1:]).max()
    mixing = xp.mean(xp.diff(along, axis=0) ** 2) / (2 * variance)
    return (gap**2 > GAP**2 * variance) & (mixing > LEAST_MIXING)


def without_gaps(draws: Array, good: Array) -> Array:
    """A gap between modes would pass for a wide direction, which no trajectory can cross."""
    xp = namespace(draws, good)
    apart = are_apart(xp.take(draws, donors(~good, good), axis=-1))
    return draws - xp.where(apart, draws.mean(axis=1, keepdims=True), 0)


def recentre(
    kernel: Kernel, chains: Chains, rows: Array, table: Array
) -> tuple[Kernel, Chains, Window]:
    """Learn the centring (Kleppe, 2019), and see the window in it."""
    xp = namespace(kernel, rows)
    count = rows.shape[-1]
    smooth = isinstance(kernel.move, Leapfrog)
    statistics = Statistics(*xp.moveaxis(table, 1, 0))
    levels = drop_nan(xp.mean(statistics.lp[ROWS // 2 :], axis=0))
    good = levels >= xp.sort(levels)[-1 - (count - 1) // 4] - margin_for(len(chains.position))
    # Gradients say so much that the later draws of a window are enough.
    used = min(ROWS, max(ROWS // 2, -(-METRIC_DRAWS // count))) if smooth else ROWS
    draws = points = side_by_side(rows[-used:])
    if kernel.density.centring is not None:
        sound = (count * np.arange(used)[:, None] + donors(~good, good)).ravel()
        kernel, draws, points = recentred(kernel, draws, sound)
        last = draws[:, -count:]
        chains = chains._replace(
            position=last, log_density=on_host(kernel.density.densities(last.T))
        )
    shape = kernel.size, used, count
    own = draws[: kernel.size].reshape(shape)
    gradients = (
        lockstep.evaluate(lockstep.GRADIENT, kernel, draws).reshape(shape) if smooth else None
    )
    return (
        kernel,
        chains,
        Window(
            without_gaps(own, good) if smooth else own,
            gradients,
            statistics,
            levels,
            points[:, -count:],
            good,
        ),
    )
