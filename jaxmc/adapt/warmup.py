"""One warm-up for all chains: windows of transitions, each followed by `_learn`'s decisions."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.adapt import lockstep, metric, trajectory
from jaxmc.adapt.centring import recentred
from jaxmc.adapt.lockstep import ROWS, side_by_side
from jaxmc.adapt.step_size import Adaptation, first_log_step
from jaxmc.kernels.metric import Metric
from jaxmc.kernels.moves import Leapfrog, Supplied
from jaxmc.kernels.transition import Chains, Kernel, Statistics
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import cast_like, namespace
from jaxmc.runtime.control import repeat
from jaxmc.runtime.pytrees import Array, Flag, Integer, Record, Scalar, on_host, select
from jaxmc.runtime.streams import Stream
from jaxmc.search.starts import donors
from jaxmc.weights.arithmetic import drop_nan

DEFAULT_STEPS = 160  # every chain pays for each; fewer learn a poorer metric
WINDOWS = 8  # with a metric after each but the last; a longer warm-up has more, up to twice as many
LONGEST_WINDOW = 64  # in rows' worth of steps, so that Ctrl-C is seen
MOST_WINDOWS = 2**22  # only a budget for the loop
MOST_REPEATS = 16  # of windows in which the chains had not settled
EARLY_ACCEPTANCE = 0.65  # the optimum for a Gaussian (Beskos et al., 2013); draws need more
# A chain whose region has e^20 times less mass than another's is restarted. The margin grows with
# the noise in that estimate, which is √dimension.
NEGLIGIBLE = 20
# Of a chain at rest: the change of its log density in a window, in units of `_spread`, and its
# squared mean gradient, in units of that gradient's variance. Eight independent draws give 0.2.
MOST_RISE = 1.5
MOST_DRIFT = 0.35
METRIC_DRAWS = 320  # more cost time on the host, and learn little more


class Warm(Record):
    kernel: Kernel
    chains: Chains
    # For each chain, a point at which it had settled when it was restarted, or NaN. A restart only
    # chooses what to try: the caller must weigh that region, or say that it was seen.
    abandoned: Array
    resting_levels: Array  # each chain's log density when it was last seen in equilibrium, or NaN
    passed: Array  # windows that count towards the end
    shared: Array  # windows that the chains have run with one metric
    evaluations: Array
    done: Array


class _Window(NamedTuple):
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
        if xp is not np or not self.good.all():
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


def _margin(size: int) -> float:
    return NEGLIGIBLE + 2 * size**0.5


def _recentre(
    kernel: Kernel, chains: Chains, rows: Array, table: Array
) -> tuple[Kernel, Chains, _Window]:
    """Learn the centring (Kleppe, 2019), and see the window in it."""
    xp = namespace(kernel, rows)
    count = rows.shape[-1]
    smooth = isinstance(kernel.move, Leapfrog)
    statistics = Statistics(*xp.moveaxis(table, 1, 0))
    levels = drop_nan(xp.mean(statistics.lp[ROWS // 2 :], axis=0))
    good = levels >= xp.sort(levels)[-1 - (count - 1) // 4] - _margin(kernel.size)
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
    gradients = (
        lockstep.evaluate(lockstep.GRADIENT, kernel, draws).reshape(shape) if smooth else None
    )
    return (
        kernel,
        chains,
        _Window(
            draws[: kernel.size].reshape(shape),
            gradients,
            statistics,
            levels,
            points[:, -count:],
            good,
        ),
    )


def _own_scales(chains: Chains, window: _Window) -> Chains:
    """Each chain's own diagonal metric, as nutpie's, so that it finds its own way to a mode."""
    return chains._replace(scale=metric.diagonal(chains.scale / 100, *window.spreads()))


def _stragglers(window: _Window) -> Array:
    """Chains that lie far below the best, and not merely in a wider mode of their own."""
    xp = namespace(window)
    deviation, steepness = window.spreads()
    # Gradients show the width of a mode that the chain has not yet crossed, unless they are lost.
    widths = deviation if steepness is None else xp.fmin(1 / steepness, 100 * deviation)
    levels = window.levels
    masses = levels + xp.sum(xp.log(xp.clip(widths, 1e-20, 1e20)), axis=0)
    margin = _margin(len(widths))
    best = xp.argsort(-levels)[min(2, len(levels) - 1) // 2]  # one chain may be on a spike
    return ~((levels > levels[best] - margin) | (masses > masses[best] - margin))


def _restarted(chains: Chains, lost: Array, good: Array) -> Chains:
    chosen = donors(lost, good & ~lost)
    return jax.tree.map(lambda leaf: namespace(leaf, chosen).take(leaf, chosen, axis=-1), chains)


def _shared_steps(chains: Chains, good: Array) -> Chains:
    """The geometric mean of the good chains' step sizes."""

    def pooled(each: Array) -> Array:
        return (each @ good.astype(each.dtype) / good.sum())[..., None] + 0 * each

    return chains._replace(log_step=pooled(chains.log_step), log_steps=pooled(chains.log_steps))


def _shared_metric(kernel: Kernel, window: _Window, thinning: Integer) -> Metric:
    """From draws and gradients as in nutpie, or for a plain walk as in adaptive Metropolis."""
    if not kernel.size:
        return kernel.metric
    draws, gradients = window.pooled()
    sweeps_all = (
        kernel.num_single == kernel.density.layout.size and kernel.density.layout.num_continuous
    )
    if gradients is None and not sweeps_all and kernel.size == len(kernel.metric.variances):
        # A tuned walk gives about 0.3 / D effective draws a step, and twice that for a variance.
        ess = draws.shape[1] * namespace(thinning).minimum(0.6 * thinning / kernel.size, 1)
        return metric.updated(kernel.metric, draws, ess)
    return metric.estimate(kernel.metric, draws, gradients)


def _spread(size: int) -> float:
    """About the standard deviation of a normal's log density, and a little more."""
    return 2 + (size / 2) ** 0.5


def _rises(window: _Window) -> Array:
    """Of each chain's log density within the window, in units of `_spread`."""
    first, second = window.statistics.lp.reshape(2, ROWS // 2, -1).mean(axis=1)
    return (second - first) / _spread(len(window.points))


def _at_rest(window: _Window, rises: Array) -> Array:
    """Whether each chain is in equilibrium, where the gradient's mean is zero (Stein, 1972)."""
    xp = namespace(window)
    level = xp.abs(rises) < MOST_RISE
    if window.gradients is None:
        return level
    drift = window.gradients.mean(axis=1) ** 2 / window.gradients.var(axis=1)
    return level & (xp.nan_to_num(drift, nan=0).mean(axis=0) < MOST_DRIFT)


def _abandoned(warm: Warm, window: _Window, lost: Array) -> Array:
    """A chain that has not come to rest, or has moved on, has not shown a region of its own."""
    xp = namespace(warm, window, lost)
    stayed = xp.abs(window.levels - warm.resting_levels) < 2 * MOST_RISE * _spread(
        len(window.points)
    )
    return xp.where(lost & stayed & xp.isnan(warm.abandoned[0]), window.points, warm.abandoned)


def _learn(
    warm: Warm, rows: Array, table: Array, thinning: Integer, together: Any, restarts: bool
) -> Warm:
    """A new kernel from one window's draws, for each chain on its own or for all `together`."""
    xp = namespace(warm, rows)
    kernel, chains, window = _recentre(warm.kernel, warm.chains, rows, table)
    rises = _rises(window)
    warm = warm._replace(
        resting_levels=xp.where(_at_rest(window, rises), window.levels, warm.resting_levels)
    )
    cautious = 0 * chains.log_step + first_log_step(kernel) - math.log(2)

    def apart() -> Warm:
        own = _own_scales(chains, window)._replace(log_step=cautious)
        return warm._replace(kernel=kernel, chains=own, passed=warm.passed + 1)

    if xp is np and not together:
        return apart()

    late = warm.shared > 0
    lost = (_stragglers(window) & late & restarts) | ~xp.isfinite(chains.log_density)
    joined = _shared_steps(_restarted(chains, lost, window.good), window.good)
    shape = _shared_metric(kernel, window, thinning)
    log_step = xp.where(late, joined.log_step, cautious)
    joined = joined._replace(log_step=log_step, scale=shape.scale + 0 * cautious)
    climbing = xp.abs(xp.where(window.good, rises, 0).sum()) > window.good.sum() / 2
    settled = ~xp.any(lost) & ~climbing
    move = kernel.move
    if isinstance(move, Leapfrog):
        width = metric.widest(shape, window.pooled()[0], len(lost))
        growth = xp.where(late, trajectory.growth(window.statistics, window.good), 2)
        steps = trajectory.num_steps(move.num_steps, log_step[0], width, growth, settled)
        move = move._replace(num_steps=steps)
    new = warm._replace(
        kernel=kernel._replace(metric=shape, move=move),
        chains=joined,
        abandoned=_abandoned(warm, window, lost),
        shared=warm.shared + 1,
        passed=warm.passed + (settled | ~late),
    )
    return new if xp is np else select(together, new, apart())


class _Schedule(NamedTuple):
    """Windows that grow, as Stan's do. The last tunes only the step sizes."""

    units: Array  # of `ROWS` transitions, before the last window
    last_units: Array
    num_windows: Array

    @classmethod
    def of(cls, num_steps: Integer) -> "_Schedule":
        xp = namespace(num_steps)
        units = xp.maximum(num_steps // ROWS, 2)
        count = xp.minimum(xp.minimum(units, WINDOWS + units // WINDOWS - 1), 2 * WINDOWS)
        last = xp.clip(units // WINDOWS, 1, LONGEST_WINDOW)
        return cls(units - last, last, xp.maximum(count, units // LONGEST_WINDOW))

    def thinning(self, window: Integer) -> Array:
        """Steps beyond one for each row go to the windows in proportion to their number."""
        xp = namespace(self, window)
        count = self.num_windows
        ends = xp.asarray([window, window + 1])
        spare = xp.maximum(self.units - count + 1, 0)
        shares = (ends / (count - 1) * spare * (ends + 1) / count + 1e-3).astype(int)
        return xp.where(window == count - 1, self.last_units, 1 + shares[1] - shares[0])


def warm_up(
    stream: Stream,
    kernel: Kernel,
    chains: Chains,
    num_steps: Integer,
    acceptance: Scalar,
    budget: Scalar = np.inf,
    shared: Flag = False,
    restarts: bool = True,
) -> Warm:
    """About `num_steps` transitions: more if the chains are slow to settle, within `budget`.

    At first each chain has its own scales, unless the kernel's metric is fit to be `shared`. With
    `restarts`, chains that lag far behind take the places of the others.
    """
    xp = namespace(stream, kernel, chains, num_steps)
    size, count = chains.position.shape
    schedule = _Schedule.of(num_steps)
    final = schedule.num_windows - 1
    fixed = isinstance(kernel.move, Supplied)

    def window(index: Integer, old: Warm) -> Warm:
        last = old.passed == final
        late = old.shared > 0
        thinning = schedule.thinning(old.passed)
        adaptation = Adaptation(
            gain=xp.where(late, xp.where(last, 0.5 / thinning**0.5, 1.0), 1.5) / thinning**0.5,
            pooled=late,
            acceptance=xp.where(late, acceptance, EARLY_ACCEPTANCE),
            fine_rows=lockstep.FINE_ROWS * (late & ~last),
            leap=xp.where(last | fixed, np.inf, 3 + 3 * size**0.5),
        )
        own = streams.fork(stream, index)
        ran, rows, table = lockstep.advance(
            own, old.kernel, old.chains, adaptation, 0, ROWS, thinning
        )
        spent = old.evaluations + old.kernel.cost * count * ROWS * thinning
        new = old._replace(chains=ran, evaluations=spent)
        ended = new._replace(chains=_shared_steps(ran, xp.ones(count, bool)), done=xp.asarray(True))
        if xp is np and last:
            return cast_like(ended, old)
        if fixed:
            new = new._replace(passed=old.passed + 1)
        else:
            together = late | (2 * old.passed >= final - 2)
            new = _learn(new, rows[:ROWS], table[:ROWS], thinning, together, restarts)
        # Windows that are repeated must leave room for the rest.
        passed = xp.where(spent > budget, final, xp.maximum(new.passed, index + 1 - MOST_REPEATS))
        return cast_like(select(last, ended, new._replace(passed=passed)), old)

    start = Warm(
        kernel=kernel,
        chains=chains,
        abandoned=xp.full_like(chains.position, np.nan),
        resting_levels=xp.full_like(chains.log_density, np.nan),
        passed=xp.zeros((), np.int32),
        shared=xp.asarray(shared, np.int32),
        evaluations=xp.zeros((), chains.position.dtype),
        done=xp.asarray(num_steps <= 0),
    )
    return repeat(window, start, MOST_WINDOWS, "warm-up")
