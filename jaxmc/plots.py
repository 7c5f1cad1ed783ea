"""Pictures that ArviZ does not draw.

Each takes Matplotlib axes, or makes them, and returns them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from jaxmc.analysis.influence import LeaveOneOut
from jaxmc.diagnostics.precision import in_own_precision
from jaxmc.model.line import Line
from jaxmc.model.numpyro import densities
from jaxmc.proposals.resolving import resolve
from jaxmc.results.base import Result, checked_result
from jaxmc.results.weighted import WeightedDraws
from jaxmc.runtime import arguments, streams
from jaxmc.runtime.pytrees import Array
from jaxmc.univariate import tangents
from jaxmc.weights.pareto import fit_tail, tail_length

__all__ = ["envelope", "influence", "running_expectation", "weights"]


def _axes(ax: Any) -> Any:
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _log_proposal(proposal: Any, line: Line, grid: Array) -> Array:
    target = line.target
    shape = line.target.layout.sites[0].shape
    resolved = resolve(proposal, target)
    assert resolved is not None
    if isinstance(proposal, dist.Distribution):  # it is also known outside the target's support
        return jax.jit(jax.vmap(lambda x: densities.log_prob(proposal, x.reshape(shape))))(grid)
    return jax.vmap(lambda x: resolved.log_density(target, target.position(line.latents(x))))(grid)


@in_own_precision
def envelope(
    result: Result,
    proposal: Any = None,
    *,
    breakpoints: ArrayLike = (),
    max_draws: int = 400,
    ax: Any = None,
) -> Any:
    """A one-dimensional target with its proposal or envelope, and accepted draws at random heights
    beneath it.

    Args:
        result: A fit to a target with one continuous coordinate.
        proposal: The proposal that was used. It is scaled by the rejection bound, or else by the
            evidence. For `adaptive_rejection` leave it out, and the first tangent envelope is
            drawn.
        breakpoints: Those that were given to `adaptive_rejection`.
        max_draws: The most draws to show.
        ax: Axes to draw on.

    Raises:
        ValueError: If the target has more than one coordinate.

    Examples:
        >>> wide = dist.StudentT(4, 1.0, 0.6)
        >>> ax = jaxmc.plots.envelope(jaxmc.rejection(key, target, 4_000, proposal=wide), wide)
    """
    target = checked_result("result", result)._single("envelope").target
    line = Line.of(target, "envelope", continuous=True)
    site = target.layout.sites[0]
    draws = np.asarray(result._latents[site.name]).ravel()
    low, high = np.nanquantile(draws, [0.001, 0.999])
    grid = jnp.linspace(low - 0.5 * (high - low), high + 0.5 * (high - low), 801)
    log_target = np.asarray(jax.vmap(line.log_density)(grid))
    ax = _axes(ax)
    peak = np.max(log_target[np.isfinite(log_target)])
    ax.plot(grid, np.nan_to_num(np.exp(log_target - peak)), color="C0", label="target")
    bound = result.diagnostics.log_bound
    if proposal is not None:
        log_proposal = _log_proposal(proposal, line, grid)
        evidence = peak + np.log(np.trapezoid(np.nan_to_num(np.exp(log_target - peak)), grid))
        scaled = np.exp(log_proposal + (evidence if bound is None else bound) - peak)
        ax.plot(
            grid,
            scaled,
            color="C1",
            linestyle="--",
            label="proposal" if bound is None else "envelope",
        )
    elif result.method == "adaptive_rejection":
        hull = tangents.build(line, tangents.checked_breakpoints(breakpoints), 0, 0)
        ax.plot(
            grid,
            np.exp(jax.vmap(hull.log_envelope)(grid) - peak),
            color="C1",
            linestyle="--",
            label="first envelope",
        )
    if not isinstance(result, WeightedDraws):
        shown = jnp.asarray(draws[: arguments.count("max_draws", max_draws)])
        heights = np.exp(jax.vmap(line.log_density)(shown) - peak) * streams.uniform(
            streams.fixed(), shown.shape
        )
        ax.scatter(shown, heights, s=5, color="C2", alpha=0.6, label="draws")
    ax.set(xlabel=site.name, ylabel="density, relative to its peak", ylim=(0, None))
    ax.legend()
    return ax


def weights(result: WeightedDraws, *, ax: Any = None) -> Any:
    """The weights from largest to smallest on log axes, with the generalised Pareto fitted to their
    tail.

    A tail that is flat on the left is bounded. One that rises as a straight line has slope −k.

    Raises:
        TypeError: If the result has no weights.

    Examples:
        >>> ax = jaxmc.plots.weights(jaxmc.importance(key, target, 4_000))
    """
    if not isinstance(result, WeightedDraws):
        raise TypeError("weights needs the weighted result of jaxmc.importance or jaxmc.reweight.")
    ordered = np.sort(np.asarray(result._single("weights").log_ratios))[::-1]
    ordered = ordered - ordered[0] - np.log(np.mean(np.exp(ordered - ordered[0])))
    k, smoothed = fit_tail(jnp.asarray(ordered[: tail_length(len(ordered)) + 1]))
    ranks = np.unique(np.geomspace(1, len(ordered), 2_000).round().astype(int))
    ax = _axes(ax)
    ax.loglog(ranks, np.exp(ordered[ranks - 1]), ".", markersize=4, label="weights")
    ax.loglog(np.arange(len(smoothed)) + 1, np.exp(smoothed), label=f"Pareto tail, k = {k:.2f}")
    ax.axhline(1, color="grey", linewidth=0.8)
    ax.set(xlabel="rank", ylabel="weight / mean weight", ylim=(1e-2, 3 * np.exp(ordered[0])))
    ax.legend(title=f"ess {float(result.ess):,.0f} of {len(ordered):,}")
    return ax


def running_expectation(
    result: Result,
    f: Callable[[Any], Any] | None = None,
    *,
    truth: float | None = None,
    ax: Any = None,
) -> Any:
    """The estimate of the mean of a scalar `f` as draws accumulate, with its 95% Monte Carlo band.

    Raises:
        ValueError: If `f`, by default the draw itself, is not a scalar.

    Examples:
        >>> result = jaxmc.sample(key, target)
        >>> ax = jaxmc.plots.running_expectation(result, lambda draw: draw["mu"], truth=1.0)
    """
    counts, estimate = (
        checked_result("result", result)._single("running_expectation").running_expectation(f)
    )
    curves = [
        np.asarray(leaf).ravel() for leaf in jax.tree.leaves((estimate.value, estimate.interval()))
    ]
    if len(curves) != 3 or curves[0].size != len(counts):
        raise ValueError("f must return one number for each draw, such as lambda draw: draw['mu'].")
    ax = _axes(ax)
    ax.fill_between(counts, curves[1], curves[2], alpha=0.25, linewidth=0, label="95% band")
    ax.plot(counts, curves[0], label="estimate")
    if truth is not None:
        ax.axhline(truth, color="black", linestyle="--", linewidth=1, label="truth")
    ax.set(xlabel="draws", ylabel="estimate")
    ax.legend()
    return ax


def influence(
    without: LeaveOneOut, select: Callable[[Any], Any] | None = None, *, ax: Any = None
) -> Any:
    """The effect of dropping each observation. Crosses mark those for which re-weighting failed.

    Args:
        without: What `leave_one_out` returned.
        select: Picks one scalar out of the position, whose mean and outer quantiles are then drawn.
            By default the picture shows the largest shift of any mean.
        ax: Axes to draw on.

    Raises:
        TypeError: If `without` is not the output of `leave_one_out`.

    Examples:
        >>> without = jaxmc.leave_one_out(jaxmc.sample(key, target))
        >>> ax = jaxmc.plots.influence(without, lambda position: position["mu"])
    """
    from matplotlib.ticker import MaxNLocator

    if not isinstance(without, LeaveOneOut):
        raise TypeError(
            f"influence needs the output of jaxmc.leave_one_out, not a {type(without).__name__}."
        )
    sound = np.asarray(without.reliable)
    ax = _axes(ax)
    index = np.arange(len(sound))
    label = "largest shift of a mean, in posterior sds"
    if select is None:
        centres = np.asarray(without.shift)
        ax.vlines(index, 0, centres, color="lightgrey")
    else:
        centres = np.asarray(jax.vmap(select)(without.mean.value))
        ends = jax.vmap(jax.vmap(select))(without.quantiles)
        ax.vlines(index, ends.min(axis=1), ends.max(axis=1), color="lightgrey", linewidth=3)
        label = (
            f"mean and {without.probabilities.min():.0%}–{without.probabilities.max():.0%} interval"
        )
    ax.plot(index[sound], centres[sound], "o", markersize=4)
    if not sound.all():
        ax.plot(index[~sound], centres[~sound], "x", color="C3", label="re-weighting failed")
        ax.legend()
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="observation left out", ylabel=label)
    return ax
