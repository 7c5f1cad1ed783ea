"""One warm-up for all chains: windows of transitions, each followed by `_learn`'s decisions."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxmc.mcmc.adapt import lockstep, metric, restarts, selection, trajectory
from jaxmc.mcmc.adapt.lockstep import ROWS
from jaxmc.mcmc.adapt.step_size import Adaptation, first_log_step
from jaxmc.mcmc.adapt.window import Window, recentre, rises_of
from jaxmc.mcmc.kernels.metric import Metric
from jaxmc.mcmc.kernels.moves import Leapfrog, Supplied
from jaxmc.mcmc.kernels.transition import Chains, Kernel
from jaxmc.runtime import progress as bars
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import cast_like, namespace
from jaxmc.runtime.control import either, repeat
from jaxmc.runtime.pytrees import Array, Flag, Integer, Record, Scalar, surely
from jaxmc.runtime.streams import Stream

DEFAULT_STEPS = 160  # every chain pays for each; fewer learn a poorer metric
WINDOWS = 8  # with a metric after each but the last; a longer warm-up has more, up to twice as many
LONGEST_WINDOW = 64  # in rows' worth of steps, so that Ctrl-C is seen
MOST_WINDOWS = 2**22  # only a budget for the loop
MOST_REPEATS = 16  # of windows in which the chains had not settled
EARLY_ACCEPTANCE = 0.65  # the optimum for a Gaussian (Beskos et al., 2013); draws need more


class Warm(Record):
    kernel: Kernel
    chains: Chains
    # For each chain, a point at which it had settled when it was restarted, or NaN.
    restart_points: Array
    resting_levels: Array  # each chain's log density when it was last seen in equilibrium, or NaN
    centres: Array  # of the last window; see `selection.centres`
    passed: Array  # windows that count towards the end
    shared: Array  # windows that the chains have run with one metric
    evaluations: Array
    done: Array


def _own_scales(chains: Chains, window: Window) -> Chains:
    """Each chain's own diagonal metric, as nutpie's, so that it finds its own way to a mode."""
    return chains._replace(scale=metric.diagonal(chains.scale / 100, *window.spreads()))


def shared_steps(chains: Chains, good: Array) -> Chains:
    """The geometric mean of the good chains' step sizes."""

    def pooled(each: Array) -> Array:
        return (each @ good.astype(each.dtype) / good.sum())[..., None] + 0 * each

    return chains._replace(log_step=pooled(chains.log_step), log_steps=pooled(chains.log_steps))


def _shared_metric(kernel: Kernel, window: Window, thinning: Integer) -> Metric:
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


def _learn(
    warm: Warm,
    rows: Array,
    table: Array,
    thinning: Integer,
    together: Any,
    may_restart: bool,
    most_steps: float,
) -> Warm:
    """A new kernel from one window's draws, for each chain on its own or for all `together`."""
    xp = namespace(warm, rows)
    kernel, chains, window = recentre(warm.kernel, warm.chains, rows, table)
    rises = rises_of(window)
    warm = warm._replace(
        resting_levels=xp.where(restarts.at_rest(window, rises), window.levels, warm.resting_levels)
    )
    cautious = 0 * chains.log_step + first_log_step(kernel) - math.log(2)

    def apart() -> Warm:
        own = _own_scales(chains, window)._replace(log_step=cautious)
        return warm._replace(kernel=kernel, chains=own, passed=warm.passed + 1)

    def joined() -> Warm:
        late = warm.shared > 0
        lost = (restarts.stragglers(window) & late & may_restart) | ~xp.isfinite(chains.log_density)
        kept = shared_steps(restarts.restarted(chains, lost, window.good), window.good)
        shape = _shared_metric(kernel, window, thinning)
        log_step = xp.where(late, kept.log_step, cautious)
        climbing = xp.abs(xp.where(window.good, rises, 0).sum()) > window.good.sum() / 2
        settled = ~xp.any(lost) & ~climbing
        move = kernel.move
        if isinstance(move, Leapfrog):
            width = metric.widest(shape, window.pooled()[0], len(lost))
            growth = xp.where(late, trajectory.growth(window.statistics, window.good), 2)
            steps = trajectory.num_steps(
                move.num_steps, log_step[0], width, growth, settled, most_steps
            )
            move = move._replace(num_steps=steps)
        return warm._replace(
            kernel=kernel._replace(metric=shape, move=move),
            chains=kept._replace(log_step=log_step, scale=shape.scale + 0 * cautious),
            restart_points=restarts.restart_points(
                warm.restart_points, warm.resting_levels, window, lost
            ),
            shared=warm.shared + 1,
            passed=warm.passed + (settled | ~late),
        )

    return either(together, joined, apart)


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
    may_restart: bool = True,
    most_steps: float = trajectory.MOST_STEPS,
) -> Warm:
    """About `num_steps` transitions: more if the chains are slow to settle, within `budget`.

    At first each chain has its own scales, unless the kernel's metric is fit to be `shared`. With
    `may_restart`, chains that lag far behind take the places of the others.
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

        def ended() -> Warm:
            return new._replace(
                chains=shared_steps(ran, xp.ones(count, bool)),
                centres=selection.centres(rows, table, kernel.density.layout),
                done=xp.asarray(True),
            )

        def going_on() -> Warm:
            learnt = new._replace(passed=old.passed + 1)
            if not fixed:
                together = late | (2 * old.passed >= final - 2)
                learnt = _learn(
                    new, rows[:ROWS], table[:ROWS], thinning, together, may_restart, most_steps
                )
            # Windows that are repeated must leave room for the rest.
            passed = xp.maximum(learnt.passed, index + 1 - MOST_REPEATS)
            passed = xp.where(spent > budget, final, passed)
            show(passed - old.passed)
            return learnt._replace(passed=passed)

        return cast_like(either(last, ended, going_on), old)

    start = Warm(
        kernel=kernel,
        chains=chains,
        restart_points=xp.full_like(chains.position, np.nan),
        resting_levels=xp.full_like(chains.log_density, np.nan),
        centres=xp.zeros((size + 1, count), chains.position.dtype),
        passed=xp.zeros((), np.int32),
        shared=xp.asarray(shared, np.int32),
        evaluations=xp.zeros((), chains.position.dtype),
        done=xp.asarray(num_steps <= 0),
    )
    with bars.task(None if surely(start.done) else "warm-up", final) as show:
        return repeat(window, start, MOST_WINDOWS)
