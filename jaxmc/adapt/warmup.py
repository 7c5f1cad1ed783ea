"""One warm-up for all chains: windows of steps, each followed by a new centring and metric."""

from typing import Any

import jax
import numpy as np

from jaxmc.adapt import lockstep
from jaxmc.adapt.lockstep import ROWS, Adaptation, Chains, Kernel, Statistics, side_by_side
from jaxmc.frontend.centring import Centring
from jaxmc.kernels import gibbs, metric
from jaxmc.model.flat import FlatDensity, Place
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import cast_like, choose, namespace
from jaxmc.runtime.control import repeat
from jaxmc.runtime.pytrees import Array, Integer, PyTree, Record, Scalar
from jaxmc.runtime.streams import Stream

DEFAULT_STEPS = 160  # every chain pays for each; fewer learn a poorer metric
WINDOWS = 8  # with a metric after each but the last; a longer warm-up has more, up to twice as many
# A quarter turn, π/2 standard deviations, makes a normal uncorrelated. Rejections and skew need
# more.
TRAJECTORY = 2.1
FIRST_STEPS = 6  # of a trajectory, before its length has been learnt
MOST_STEPS = 512  # more would serve a worse metric, and make a hopeless run slower to fail
LONGEST_WINDOW = 64  # in rows' worth of steps, so that Ctrl-C is seen
MOST_WINDOWS = 2**22  # only a budget for the loop
MOST_REPEATS = 16  # of windows in which the chains had not settled
EARLY_ACCEPTANCE = 0.65  # the optimum for a Gaussian (Beskos et al., 2013); draws need more
WALK_ACCEPTANCE = 0.25  # near the optimum for a random walk (Roberts et al., 1997)
# A chain whose region has e^20 times less mass than another's is restarted. The margin grows with
# the noise in that estimate, which is √dimension.
NEGLIGIBLE = 20
# More draws cost time on the host, and learn little more.
CENTRING_DRAWS = 160
METRIC_DRAWS = 320


class Warm(Record):
    kernel: Kernel
    chains: Chains
    passed: Array  # windows that count towards the end
    shared: Array  # windows that the chains have run with one metric
    evaluations: Array
    done: Array


def first_kernel(density: FlatDensity, width: int, blocks: gibbs.Blocks | None) -> Kernel:
    dtype = density.centring.precision.dtype
    unit = metric.Metric.unit(density.chart.num_continuous, dtype)
    return Kernel(density, blocks, unit, np.asarray(FIRST_STEPS, dtype), width)


def first_log_step(density: FlatDensity) -> float:
    """About the best step for a standard normal of this dimension."""
    size = max(density.chart.num_continuous, 1)
    return float(np.log(size**-0.25 if density.chart.smooth else 2 / size**0.5))


def learn_centring(place: Place) -> Centring:
    """For each element, the pseudo-observation under which its draws are likeliest."""
    xp = namespace(place)
    location = place.location
    scale = place.scale
    value = place.point[: len(scale)]
    dot = xp.linalg.vecdot
    variance = xp.var(value, axis=1)
    prior_precision = xp.exp(-2 * xp.mean(xp.log(scale), axis=1))
    guess = xp.maximum(1 / variance - prior_precision, 0.05 * prior_precision)
    ones = xp.ones_like(guess)
    prior = scale**-2
    best = Centring(0 * ones, ones, 0 * ones)
    lowest = xp.inf * ones
    pull = prior * (value - location)
    for precision in (0 * ones, guess / 3, guess, 3 * guess, 1 / variance):
        # Given the observation y, the standardised residual is (pull + λ (value − y)) · spread.
        total = prior + precision[:, None]
        spread = 1 / xp.sqrt(total)
        residual = (pull + precision[:, None] * value) * spread
        slope = precision[:, None] * spread
        observation = dot(residual, slope) / (dot(slope, slope) + 1e-30)
        residual -= observation[:, None] * slope
        loss = dot(residual, residual) - xp.sum(xp.log(total), axis=1)
        best = choose(loss < lowest, Centring(ones, precision, observation), best)
        lowest = xp.fmin(loss, lowest)
    return best


def recentred(kernel: Kernel, draws: Array, sound: Array) -> tuple[Kernel, Array]:
    """A centring that is learnt from the columns `sound`, and all the draws in it."""
    place = lockstep.evaluate(lockstep.PLACE, kernel, draws)
    latest = sound[-CENTRING_DRAWS:]
    xp = namespace(place, sound)
    centring = learn_centring(Place(*(xp.take(part, latest, axis=1) for part in place)))
    density = kernel.density._replace(centring=cast_like(centring, kernel.density.centring))
    return kernel._replace(density=density), density.positions(place)


def _donors(lost: Array, good: Array) -> Array:
    """For each chain its own number or, if it is `lost`, those of the `good` ones in turn."""
    xp = namespace(lost, good)
    own = np.arange(len(good))
    return xp.where(lost, xp.argsort(~good, stable=True)[own % xp.maximum(xp.sum(good), 1)], own)


def restarted(chains: Chains, lost: Array, good: Array) -> Chains:
    """The `lost` chains take the places of the `good` ones, in turn."""
    donors = _donors(lost, good)
    return jax.tree.map(lambda leaf: namespace(leaf, donors).take(leaf, donors, axis=-1), chains)


def _margin(size: int) -> float:
    return NEGLIGIBLE + 2 * size**0.5


def _stragglers(heights: Array, widths: Array) -> Array:
    """Chains that lie far below the best, and not merely in a wider mode of their own."""
    xp = namespace(heights, widths)
    masses = heights + xp.sum(xp.log(xp.clip(widths, 1e-20, 1e20)), axis=0)
    margin = _margin(len(widths))
    best = xp.argsort(-heights)[min(2, len(heights) - 1) // 2]  # one chain may be on a spike
    return ~((heights > heights[best] - margin) | (masses > masses[best] - margin))


def _growth(statistics: Statistics, good: Array) -> Array:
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


def _with_one_step(chains: Chains, weights: Array) -> Chains:
    def pooled(each: Array) -> Array:
        return (each @ weights / weights.sum())[..., None] + 0 * weights

    return chains._replace(log_step=pooled(chains.log_step), log_steps=pooled(chains.log_steps))


def _root_mean_square(by_chain: Array) -> Array:
    squares = namespace(by_chain).einsum("drc,drc->dc", by_chain, by_chain)
    return (squares / by_chain.shape[1]) ** 0.5


def _learn(warm: Warm, rows: Array, table: Array, together: Any) -> Warm:
    """A new kernel from one window's draws, for each chain on its own or for all `together`."""
    kernel = warm.kernel
    chains = warm.chains
    xp = namespace(warm, rows)
    chart = kernel.density.chart
    count = rows.shape[-1]
    size = chart.num_continuous
    statistics = Statistics(*xp.moveaxis(table, 1, 0))
    heights = xp.mean(statistics.lp[ROWS // 2 :], axis=0)
    heights = xp.where(xp.isnan(heights), -np.inf, heights)

    # Chains that are still far down would distort what is shared.
    best = xp.sort(heights)[-1 - (count - 1) // 4]
    good = (heights >= best - _margin(size)).astype(rows.dtype)
    # Gradients say so much that the later draws of a window are enough.
    used = min(ROWS, max(ROWS // 2, -(-METRIC_DRAWS // count))) if chart.smooth else ROWS
    draws = side_by_side(rows[-used:])
    sound = (count * np.arange(used)[:, None] + _donors(good == 0, good > 0)).ravel()
    if chart.centred.size:
        kernel, draws = recentred(kernel, draws, sound)
    log_density, gradients = lockstep.evaluate(lockstep.SURVEY, kernel, draws)
    chains = chains._replace(position=draws[:, -count:], log_density=log_density[-count:])

    by_chain = draws[:size].reshape(size, used, count)
    deviation = _root_mean_square(by_chain - xp.mean(by_chain, axis=1, keepdims=True))
    steepness = None
    if gradients is not None:
        steepness = _root_mean_square(gradients.reshape(size, used, count)[:, -ROWS // 2 :])
    own = metric.diagonal(chains.scale / 100, deviation, steepness)  # or it has not moved at all
    fresh = 0 * chains.log_step + first_log_step(kernel.density) - 0.7
    separate = chains._replace(scale=own, log_step=fresh)
    apart = warm._replace(kernel=kernel, chains=separate, passed=warm.passed + 1)
    if xp is np and not together:
        return apart

    late = warm.shared > 0
    # Gradients show the width of a mode that the chain has not yet crossed, unless they are lost.
    widths = deviation if steepness is None else xp.fmin(1 / steepness, 100 * deviation)
    lost = _stragglers(heights, widths)
    lost = (lost & late) | ~xp.isfinite(chains.log_density)
    chains = _with_one_step(restarted(chains, lost, ~lost & (good > 0)), good)
    chains = chains._replace(log_step=xp.where(late, chains.log_step, fresh))
    moving = draws[:size]
    if xp is not np or not good.all():
        moving, gradients = jax.tree.map(lambda a: xp.take(a, sound, axis=1), (moving, gradients))
    if size:
        shape = metric.estimate(kernel.metric, moving, gradients)
        kernel = kernel._replace(metric=shape)
        chains = chains._replace(scale=shape.scale + 0 * good)
    # A window counts once the chains have stopped climbing, and none needs to be restarted.
    level = (
        xp.where(good > 0, statistics.lp, 0).reshape(2, -1, count).mean(axis=1) @ good / good.sum()
    )
    settled = ~xp.any(lost) & ~(xp.abs(level[1] - level[0]) > 1 + (len(draws) / 2) ** 0.5 / 2)
    if chart.smooth and size:
        width = xp.fmax(metric.widest(kernel.metric, moving, count), 1)
        wanted = TRAJECTORY * width / xp.exp(chains.log_step[0])
        most = xp.where(late, _growth(statistics, good), 2) * kernel.num_steps
        # Until then the width is that of their scatter, and long trajectories would be wasted.
        most = xp.where(settled, most, xp.minimum(most, 2 * kernel.num_steps))
        kernel = kernel._replace(num_steps=xp.clip(xp.minimum(wanted, most), 1, MOST_STEPS))
    passed = warm.passed + (settled | ~late)
    joined = warm._replace(kernel=kernel, chains=chains, shared=warm.shared + 1, passed=passed)
    return choose(together, joined, apart)


def warm_up(
    stream: Stream,
    kernel: Kernel,
    chains: Chains,
    num_steps: Integer,
    acceptance: Scalar,
    budget: Scalar,
    shared: PyTree = 0,
) -> Warm:
    """About `num_steps` transitions: more if the chains are slow to settle, within `budget`.

    At first each chain has its own scales, to find its own way to a mode, unless a metric is
    already `shared`.
    """
    xp = namespace(stream, kernel, chains, num_steps)
    size, count = chains.position.shape
    highest = 1 if kernel.density.chart.smooth else WALK_ACCEPTANCE
    units = xp.maximum(num_steps // ROWS, 2)
    num_windows = xp.minimum(xp.minimum(units, WINDOWS + units // WINDOWS - 1), 2 * WINDOWS)
    num_windows = xp.maximum(num_windows, units // LONGEST_WINDOW)

    def thinning_of(window: Integer) -> Array:
        """Steps beyond one for each row go to the windows in proportion to their number."""
        ends = xp.asarray([window, window + 1])
        shares = (
            ends / (num_windows - 1) * (units - num_windows) * (ends + 1) / num_windows + 1e-3
        ).astype(int)
        return 1 + shares[1] - shares[0]

    def window(index: Integer, old: Warm) -> Warm:
        last = old.passed == num_windows - 1  # which tunes only the steps
        late = old.shared > 0
        thinning = xp.where(last, 1, thinning_of(old.passed))
        adaptation = Adaptation(
            gain=xp.where(late, xp.where(last, 0.5, 1.0), 1.5) / thinning**0.5,
            pooled=late,
            acceptance=xp.minimum(xp.where(late, acceptance, EARLY_ACCEPTANCE), highest),
            fine_rows=lockstep.FINE_ROWS * (late & ~last),
            leap=xp.where(last, np.inf, 3 + 3 * size**0.5),
        )
        own = streams.fork(stream, index)
        ran, rows, table = lockstep.advance(
            own, old.kernel, old.chains, adaptation, 0, ROWS, thinning
        )
        rows = rows[:ROWS]
        table = table[:ROWS]
        spent = old.evaluations + old.kernel.cost * count * ROWS * thinning
        new = old._replace(chains=ran, evaluations=spent)
        ended = new._replace(chains=_with_one_step(ran, xp.ones(count)), done=xp.asarray(True))
        if xp is np and last:
            return cast_like(ended, old)
        new = _learn(new, rows, table, late | (2 * old.passed >= num_windows - 3))
        # Windows that are repeated must leave room for the rest.
        passed = xp.maximum(new.passed, index + 1 - MOST_REPEATS)
        passed = xp.where(spent > budget, num_windows - 1, passed)
        return cast_like(choose(last, ended, new._replace(passed=passed)), old)

    start = Warm(
        kernel=kernel,
        chains=chains,
        passed=xp.zeros((), np.int32),
        shared=xp.asarray(shared, np.int32),
        evaluations=xp.zeros((), chains.position.dtype),
        done=xp.asarray(num_steps <= 0),
    )
    return repeat(window, start, MOST_WINDOWS, "warm-up")
