"""Adaptive rejection sampling of log-concave densities."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jaxmc.diagnostics.verdicts import Diagnostics, Problem, Verdict
from jaxmc.model import requests
from jaxmc.model.line import Line
from jaxmc.model.target import Target
from jaxmc.results.draws import Draws
from jaxmc.runtime import streams
from jaxmc.runtime.control import stage
from jaxmc.runtime.devices import on_cpu
from jaxmc.runtime.pytrees import Array, is_traced, select, take
from jaxmc.runtime.streams import Stream
from jaxmc.univariate import scalar, tangents
from jaxmc.univariate.tangents import Hull, Segments
from jaxmc.weights.resampling import first_true

LANES = 256  # candidates that miss the squeeze are settled this many at a time
MAX_TRIES = 200  # for one draw; only a broken envelope needs more than a few


class _Candidates(NamedTuple):
    x: Array
    segment: Array
    log_uniform: Array


def _candidates(stream: Stream, segments: Segments, count: int) -> _Candidates:
    which, where, test = streams.to_uniform(streams.bits(stream, (3, count)))
    # Comparing with every boundary vectorises, and for so few it is eight times quicker than a
    # binary search.
    segment = jax.lax.optimization_barrier(
        sum((which > edge).astype(jnp.int32) for edge in segments.cumulative[:-1])
    )
    x = segments.top[segment] - segments.reach[segment] * jnp.log1p(
        -where * segments.decay[segment]
    )
    return _Candidates(x, segment, jnp.log(test))


def _log_squeeze(segments: Segments, candidates: _Candidates) -> Array:
    """Chord minus tangent. It is NaN beyond the outer nodes, where no chord exists and no test
    passes.
    """
    offset = candidates.x - segments.nodes.x[candidates.segment]
    return offset * segments.gaps.ravel()[2 * candidates.segment + (offset > 0)]


class _Lanes(NamedTuple):
    tries: Array
    hull: Hull
    segments: Segments
    candidates: _Candidates
    waiting: Array
    draws: Array
    num_rejected: Array


def _retry(stream: Stream, line: Line, lanes: _Lanes) -> _Lanes:
    """Test each lane against the density itself, refine the envelope at a rejected point, and draw
    again.
    """
    segments = lanes.segments
    candidates = lanes.candidates
    hull = lanes.hull
    nodes = scalar.evaluate(line, lambda x: tangents.node_at(line, x), candidates.x)
    tangent = take(segments.nodes, candidates.segment)
    ceiling = tangent.value + tangent.slope * (candidates.x - tangent.x)
    excess = nodes.value - ceiling
    slack = tangents.tolerance(nodes, ceiling)
    floor = _log_squeeze(segments, candidates)
    broken = (excess > slack) | (excess < floor - jnp.nan_to_num(slack, posinf=1))
    waiting = lanes.waiting & ~(candidates.log_uniform <= excess)
    worst = jnp.argmax(waiting)
    refined = hull.refined(candidates.segment[worst] // hull.nodes.x.shape[1], take(nodes, worst))
    concave = hull.concave & ~jnp.any(broken & lanes.waiting)
    hull = select(jnp.any(waiting) & concave, refined, hull)._replace(concave=concave)
    draws = jnp.where(lanes.waiting & ~waiting, candidates.x, lanes.draws)
    segments = hull.segments()
    candidates = _candidates(streams.fork(stream, lanes.tries), segments, len(waiting))
    return _Lanes(
        lanes.tries + 1,
        hull,
        segments,
        candidates,
        waiting,
        draws,
        lanes.num_rejected + jnp.sum(waiting),
    )


@stage("num_samples")
def _adaptive_rejection(
    stream: Stream, line: Line, breakpoints: Array, num_samples: int
) -> scalar.Piece:
    # Many draws repay a close envelope from the outset; a single draw is quickest with three
    # tangents.
    num_extra = min(48, 2 * int(num_samples ** (1 / 3)) - 2)
    hull = tangents.build(line, breakpoints, num_extra, 5 if num_samples < 8 else 13)
    first = hull.segments()
    candidates = _candidates(streams.fork(stream, "candidates"), first, num_samples)
    width = min(LANES, num_samples)
    passed = candidates.log_uniform <= _log_squeeze(first, candidates)
    proper = jnp.isfinite(first.cumulative[-1])
    queue, num_waiting = first_true(~passed & proper, num_samples + width)

    def settle(state: tuple[Any, ...]) -> tuple[Any, ...]:
        start, hull, draws, num_rejected = state
        places = jax.lax.dynamic_slice_in_dim(queue, start, width)
        own = streams.fork(stream, "retries", start)
        lanes = _Lanes(
            jnp.zeros((), int),
            hull,
            first,
            take(candidates, places),
            places < num_samples,
            jnp.full(width, jnp.nan, draws.dtype),
            num_rejected,
        )
        lanes = jax.lax.while_loop(
            lambda lanes: jnp.any(lanes.waiting) & (lanes.tries < MAX_TRIES),
            lambda lanes: _retry(own, line, lanes),
            lanes,
        )
        return (
            start + width,
            lanes.hull,
            draws.at[places].set(lanes.draws, mode="drop"),
            lanes.num_rejected,
        )

    state = (
        jnp.zeros((), jnp.int32),
        hull,
        jnp.where(passed & proper, candidates.x, jnp.nan),
        jnp.zeros((), int),
    )
    _, hull, draws, num_rejected = jax.lax.while_loop(
        lambda state: state[0] < num_waiting, settle, state
    )
    num_drawn = jnp.sum(~jnp.isnan(draws))
    peak = jnp.max(hull.nodes.value)
    problems = {
        Problem.NO_DENSITY: peak == -jnp.inf,
        Problem.IMPROPER: ~proper & hull.concave,
        Problem.NOT_LOG_CONCAVE: ~hull.concave,
        Problem.INCOMPLETE: num_drawn < num_samples,
    }
    tested = num_drawn + num_rejected
    figures = Diagnostics(num_proposals=tested, acceptance_rate=num_drawn / jnp.maximum(tested, 1))
    return scalar.as_piece(line, scalar.Scalars(draws, Verdict.of(problems), figures, peak))


def adaptive_rejection(
    key: jax.Array,
    target: Target,
    num_samples: int,
    *,
    breakpoints: ArrayLike = (),
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Draws:
    """Exact independent draws from a one-dimensional log-concave density, with no hints.

    Tangents to the log density, found by autodiff, form an envelope that rejected points refine.
    Chords form a squeeze that accepts most candidates without the density (Gilks and Wild, 1992).
    If the density is found above a tangent or below a chord, the result is unreliable, with a
    warning.

    Args:
        key: A PRNG key.
        target: A density of one continuous scalar, log-concave on its own scale.
        num_samples: How many draws to return.
        breakpoints: Places that cut the support into pieces, each of which is log-concave.
        batch_size: Densities evaluated at once. By default it follows from the model's size.
        mesh: Devices to share the work.
        progress: Whether to show progress bars. By default, for slow steps in a terminal or
            notebook.

    Raises:
        ValueError: If the target is not one continuous scalar, or has no gradient.
        SamplingError: If no point of positive density is found, or the density does not fall off.

    Examples:
        >>> def draw(key, centre):
        ...     quartic = jaxmc.from_log_density(lambda x, c: -((x - c) ** 4), 0.0, centre)
        ...     return jaxmc.adaptive_rejection(key, quartic, 1).samples[0]
        >>> jax.vmap(draw)(jax.random.split(key, 3), jnp.array([2.0, 20.0, 200.0])).shape
        (3,)
    """
    stream, target, num_samples = requests.begin(key, target, num_samples, batch_size, mesh)
    line = Line.of(target, "adaptive_rejection", continuous=True)
    if not target.program.differentiable:
        raise ValueError(
            "adaptive_rejection needs a gradient, and the target has none. Use "
            "jaxmc.inverse_transform."
        )
    cuts = tangents.checked_breakpoints(breakpoints)
    return scalar.in_pieces(
        "adaptive_rejection",
        lambda own, size: _adaptive_rejection(own, line, cuts, size),
        stream,
        line,
        num_samples,
        progress,
        cached=on_cpu() and not is_traced(stream, line, cuts),
    )
