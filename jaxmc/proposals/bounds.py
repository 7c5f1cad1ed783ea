"""The bound on target / proposal that rejection sampling needs, and the proposal that makes it
least.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.model.density import Density
from jaxmc.model.graph.closures import has_gradient
from jaxmc.optimize.bfgs import NUM_STARTS, maximize
from jaxmc.optimize.evolution import evolve
from jaxmc.proposals.base import Batch, Proposal, log_probs, log_ratio, propose
from jaxmc.proposals.student import StudentMixture
from jaxmc.runtime import streams
from jaxmc.runtime.batching import CHUNK, map_rows
from jaxmc.runtime.control import driver, repeat, stage
from jaxmc.runtime.pytrees import (
    Array,
    Integer,
    Record,
    filled,
    float_type,
    select,
    take,
    unfinished,
)
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import finite_only
from jaxmc.weights.pareto import largest

PILOT = 2 * CHUNK  # draws on which tails are compared; more would see rarer peaks of the ratio
MARGIN = 2e-3  # for the optimiser's tolerance
RUNAWAY = 12.0  # nats above the pilot's largest ratio
TUNING_ROUNDS = 3  # each costs a search for the bound
# Main width, defensive width and defensive share.
SHAPES = np.array(
    list(itertools.product((0.8, 0.9, 1.0, 1.15, 1.3), (1.2, 1.7, 2.5, 4.0), (0.1, 0.3, 0.6)))
)


class Bound(Record):
    log_bound: Array
    # The ratio runs away in the proposal's tails; `log_bound` then covers the pilot only.
    unbounded: Array
    witnesses: Batch  # the pilot, the tail draws and the optimiser's end points


@stage()
def _unwhiten(reference: StudentMixture, white: Array) -> Array:
    main = reference.main
    geometry = reference.geometry
    smooth = main.loc + geometry.smooth_part(white) @ main.scale_tril.T
    return jnp.asarray(white).at[..., np.array(geometry.smooth, int)].set(smooth)


def _ratio(target: Density, proposal: Proposal, reference: StudentMixture, white: Array) -> Array:
    """On whitened coordinates, where the optimiser's tolerances mean the same for every model."""
    point = _unwhiten(reference, white)
    return log_ratio(target.density_at(point), proposal._log_prob(point))


def _with_gradients(objective: Partial, points: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.value_and_grad(objective))(points)


@stage()
def _tails(stream: Stream, reference: StudentMixture) -> Array:
    return reference._replace(
        widths=jnp.array([2.0, 6.0]), defence=reference.defence * 0 + 0.3
    ).points(stream, CHUNK)


@stage()
def _starts(pilot: Batch, tails: Batch, reference: StudentMixture) -> Array:
    """The largest ratios of the pilot and the tail draws, and draws in arbitrary directions."""
    best = [
        batch.points[largest(finite_only(batch.log_weights), NUM_STARTS // 2)[1]]
        for batch in (pilot, tails)
    ]
    _, usable = largest(jnp.isfinite(tails.log_weights).astype(float_type()), NUM_STARTS)
    points = jnp.concatenate([*best, tails.points[usable]])
    geometry = reference.geometry
    return points.at[:, np.array(geometry.smooth, int)].set(
        reference.main.whiten(geometry.smooth_part(points))
    )


@stage()
def _conclude(pilot: Batch, tails: Batch, ends: Batch) -> Bound:
    witnesses = jax.tree.map(lambda *parts: jnp.concatenate(parts), pilot, tails, ends)
    ratios = finite_only(witnesses.log_weights)
    seen = jnp.max(finite_only(pilot.log_weights))
    worst = take(witnesses, jnp.argmax(ratios))
    rarest = jnp.min(pilot.log_proposal, where=jnp.isfinite(pilot.log_proposal), initial=jnp.inf)
    unbounded = (
        (jnp.max(ratios) > seen + RUNAWAY)
        & (worst.log_proposal < rarest - RUNAWAY / 2)
        & jnp.isfinite(seen)
    )
    return Bound(jnp.where(unbounded, seen, jnp.max(ratios)) + MARGIN, unbounded, witnesses)


@driver()
def search(stream: Stream, target: Density, proposal: Proposal, reference: StudentMixture) -> Bound:
    """`reference` is a fit to the target. It gives the scales, and says where the tails are."""

    def weighed(points: Array) -> Batch:
        return Batch(points, target.densities(points), log_probs(target, proposal, points))

    pilot = propose(streams.fork(stream, "pilot"), target, proposal, PILOT)
    tails = weighed(_tails(streams.fork(stream, "tails"), reference))
    objective = Partial(_ratio, target, proposal, reference)
    starts = _starts(pilot, tails, reference)
    # The proposal's density may lack a gradient too.
    if target.program.differentiable and has_gradient(objective, target.program.point_shape):
        ends = maximize(Partial(_with_gradients, objective), starts, target.plan).point
    else:
        ratios = functools.partial(map_rows, objective, plan=target.plan)
        scale = filled((target.layout.size,), 0.5)
        ends = evolve(streams.fork(stream, "evolution"), ratios, starts, scale, MARGIN).best
    return _conclude(pilot, tails, weighed(_unwhiten(reference, ends)))


class _Tuning(Record):
    candidate: StudentMixture
    peaks: Array  # for each shape, the largest ratio at any witness so far
    best: StudentMixture
    bound: Bound
    done: Array


@stage()
def _reshape(state: _Tuning, bound: Bound) -> _Tuning:
    mixture = state.candidate
    witnesses = bound.witnesses
    shapes = jnp.asarray(SHAPES, float_type())

    def shaped(shape: Array) -> StudentMixture:
        return mixture._replace(widths=shape[:2], defence=shape[2])

    def peak(shape: Array) -> Array:
        return jnp.max(
            finite_only(log_ratio(witnesses.log_target, shaped(shape).log_probs(witnesses.points)))
        )

    peaks = jnp.maximum(state.peaks, jax.lax.map(peak, shapes))
    better = ~bound.unbounded & (state.bound.unbounded | (bound.log_bound < state.bound.log_bound))
    best, bound = select(
        better | (state.bound.log_bound == jnp.inf), (mixture, bound), (state.best, state.bound)
    )
    return _Tuning(
        shaped(shapes[jnp.argmin(peaks)]),
        peaks,
        best,
        bound,
        ~(jnp.min(peaks) < bound.log_bound - 0.05),
    )


@driver()
def tighten(
    stream: Stream, target: Density, fitted: StudentMixture
) -> tuple[StudentMixture, Bound]:
    """Choose the widths and the defensive share that give the lowest bound, and so the highest
    acceptance rate.

    Even weights ask for a good fit on average; acceptance depends on the single worst point. The
    search for that point and the choice of a shape that covers it take turns.
    """

    def turn(index: Integer, state: _Tuning) -> _Tuning:
        return _reshape(state, search(streams.fork(stream, index), target, state.candidate, fitted))

    rows = PILOT + CHUNK + 2 * NUM_STARTS
    nothing = Batch(filled((rows, target.layout.size)), filled((rows,)), filled((rows,)))
    no_bound = Bound(filled((), np.inf), unfinished(), nothing)
    untuned = _Tuning(fitted, filled((len(SHAPES),), -np.inf), fitted, no_bound, unfinished())
    tuned = repeat(turn, untuned, TUNING_ROUNDS)
    return tuned.best, tuned.bound
