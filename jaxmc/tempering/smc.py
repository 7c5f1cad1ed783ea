"""Sequential Monte Carlo with adaptive tempering."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxmc.diagnostics import estimates, verdicts
from jaxmc.diagnostics.estimates import Estimate, Weighting
from jaxmc.diagnostics.geometry import strided
from jaxmc.diagnostics.report import Report, density_problems
from jaxmc.diagnostics.verdicts import Diagnostics, Problem, Verdict
from jaxmc.mcmc.kernels.gibbs import Blocks
from jaxmc.model import requests
from jaxmc.model.numpyro.sites import Layout, Values
from jaxmc.model.target import Target
from jaxmc.proposals import default
from jaxmc.proposals.base import Batch, Proposal, propose
from jaxmc.proposals.moves import dequantise
from jaxmc.proposals.nested.proposal import NestedLaplace
from jaxmc.proposals.resolving import resolve
from jaxmc.proposals.student import Geometry, StudentMixture, unit_mixture
from jaxmc.proposals.supplied import Prior
from jaxmc.results.delivery import deliver
from jaxmc.results.draws import Draws
from jaxmc.results.finish import Examined, finish
from jaxmc.results.independent import IndependentState
from jaxmc.runtime import arguments, streams
from jaxmc.runtime import progress as bars
from jaxmc.runtime.batching import CHUNK
from jaxmc.runtime.control import driver, repeat, stage
from jaxmc.runtime.pytrees import Array, Integer, Record, select, take
from jaxmc.runtime.streams import Stream
from jaxmc.tempering import marginal, rejuvenation
from jaxmc.tempering.marginal import Counts
from jaxmc.tempering.rejuvenation import Movers, first_movers, rejuvenate
from jaxmc.weights.arithmetic import finite_only, finite_peak, tempering_power
from jaxmc.weights.resampling import choose, spread_out
from jaxmc.weights.running import RunningWeights

KEPT_SHARE = 0.7  # of the particles, as weight ESS, at each step
MAX_TEMPERATURES = 500  # only a budget; an ordinary run takes tens
LEAST_PARTICLES = 2 * CHUNK  # fewer lose modes, and fit poor moves
LEAST_ANCESTORS = 25  # with fewer, the standard errors are themselves guesses
MOVES_PER_PARTICLE = 10_000  # the budget; more would serve harder targets, and fail later


class _State(Record):
    particles: Batch
    ancestors: Array  # each particle's forebear among the first draws
    movers: Movers | Counts
    first: RunningWeights
    beta: Array
    num_temperatures: Array
    log_evidence: Array
    concentration: Array  # Σ (each forebear's share of the weight)²
    done: Array


@stage("layout", "on_integers", "is_nested")
def _begin(
    stream: Stream, batch: Batch, layout: Layout, on_integers: bool, is_nested: bool
) -> _State:
    if on_integers:
        batch = batch._replace(
            points=dequantise(batch.points, streams.uniform(stream, batch.points.shape), layout)
        )
    first = RunningWeights.empty().add(batch.log_weights)
    zero = jnp.zeros((), batch.points.dtype)
    return _State(
        particles=batch,
        ancestors=jnp.arange(len(batch.points), dtype=jnp.int32),
        movers=Counts.none() if is_nested else first_movers(batch.points, layout),
        first=first,
        beta=zero,
        num_temperatures=jnp.zeros((), jnp.int32),
        log_evidence=zero,
        concentration=zero,
        done=(first.top[0] == -jnp.inf) | (first.num_infinite > 0),
    )


@stage()
def _temper(stream: Stream, old: _State, most_moves: Integer) -> _State:
    """Raise beta as far as the weights allow, and resample.

    Families stay side by side, so the halves stay apart.
    """
    log_ratios = finite_only(old.particles.log_weights)
    count = len(old.ancestors)
    step = tempering_power(log_ratios, KEPT_SHARE, 1 - old.beta)
    peak = finite_peak(log_ratios)
    log_weights = step * (log_ratios - peak)
    chosen = choose(stream, log_weights, count)
    particles = take(old.particles, chosen)
    beta = jnp.where(step >= 1 - old.beta, 1, old.beta + step)
    return old._replace(
        particles=particles,
        ancestors=old.ancestors[chosen],
        beta=beta,
        num_temperatures=old.num_temperatures + 1,
        log_evidence=old.log_evidence
        + step * peak
        + jax.nn.logsumexp(log_weights)
        - jnp.log(count),
        concentration=jnp.sum(
            jax.ops.segment_sum(jax.nn.softmax(log_weights), old.ancestors, count) ** 2
        ),
        done=(beta == 1) | (old.movers.num_moves >= most_moves),
    )


@stage("num_samples")
def _kept(stream: Stream, state: _State, num_samples: int) -> tuple[Array, Array]:
    order = spread_out(stream, len(state.ancestors))
    points = select(
        state.num_temperatures > 0, state.particles.points, jnp.nan * state.particles.points
    )
    return points[order[:num_samples]], estimates.compact(
        state.ancestors[order[:num_samples]], len(order)
    )


@stage()
def _report(state: _State, latents: Values, lineage: Array) -> tuple[Report, Array]:
    count = len(state.ancestors)
    ess = estimates.worst_ess(latents, Weighting(lineage=lineage))
    problems = density_problems(state.first) | {
        Problem.UNFINISHED: state.beta < 1,
        Problem.FEW_ANCESTORS: state.concentration > 1 / LEAST_ANCESTORS,
        Problem.LOW_ESS: verdicts.too_few(ess, len(lineage)),
    }
    figures = Diagnostics(
        num_proposals=jnp.minimum(
            count * (1.0 + state.movers.num_moves), arguments.LARGEST_COUNT
        ).astype(jnp.int32),
        num_nan=state.first.num_nan + state.movers.num_nan,
        num_temperatures=state.num_temperatures,
        num_ancestors=1 / state.concentration,
    )
    # The evidence is a sum of nearly independent parts, one for each forebear, so their spread
    # gives its error.
    evidence = Estimate(
        state.log_evidence, jnp.sqrt(jnp.maximum(state.concentration - 1 / count, 0))
    )
    return Report(ess, Verdict.of(problems), figures, evidence), strided(state.particles.points)


def starts_from_prior(target: Target) -> bool:
    return target.structure is None and not target.program.undrawable


def placeholder(target: Target) -> StudentMixture:
    """In the place of a fit, which would cost a large model more than the tempering does."""
    return unit_mixture(Geometry.of(target.layout))


def default_particles(num_samples: int) -> int:
    return max(num_samples + num_samples % 2, LEAST_PARTICLES)


@driver("num_samples", "num_particles", "most_moves")
def temper(
    stream: Stream,
    target: Target,
    given: Proposal | None,
    fitted: StudentMixture | None,
    blocks: Blocks | None,
    num_samples: int,
    num_particles: int,
    most_moves: int,
) -> Draws:
    """Only a nested proposal, which has moves of its own, needs no `fitted` mixture."""
    base: Any = given or (Prior(target) if starts_from_prior(target) else fitted)
    is_nested = isinstance(base, NestedLaplace)
    base = base._for_weights() if is_nested else base
    layout = target.layout
    draws = streams.fork(stream, "draws")

    def one_temperature(index: Integer, state: _State) -> _State:
        state = _temper(streams.fork(draws, "resampling", index), state, most_moves)
        own = streams.fork(draws, "moves", index)
        now: Any = state.particles, state.movers, state.beta, most_moves
        if isinstance(base, NestedLaplace):
            moved: Any = marginal.rejuvenate(own, target, base, *now)
        else:
            assert fitted is not None
            moved = rejuvenate(own, target, base, fitted, blocks, *now)
        return state._replace(particles=moved[0], movers=moved[1])

    batch = propose(streams.fork(draws, "proposals"), target, base, num_particles)
    on_integers = layout.has_discrete and not isinstance(base, StudentMixture)
    state = _begin(streams.fork(draws, "cells"), batch, layout, on_integers, is_nested)
    state = repeat(one_temperature, state, MAX_TEMPERATURES, "temperatures")
    points, lineage = _kept(streams.fork(draws, "order"), state, num_samples)
    values = target.map(Target.draw_at, points)
    report, some = _report(state, target.layout.latents_in(values), lineage)
    if is_nested:
        report = report.adding({Problem.SINGULAR: marginal.is_rounded(base, state.particles)})
    from_prior = isinstance(base, Prior)
    examined = Examined(
        target,
        some,
        fitted,
        supplied=None if from_prior or base is fitted else base,
        prior=base if from_prior else None,
        # Moves can stretch a narrow start, but cannot leave its support.
        log_ceiling=np.asarray(jnp.finfo(points.dtype).max),
        compared=points,
    )
    again = IndependentState.of(_again, given, fitted)
    weighting = Weighting(lineage=lineage)
    return finish(stream, "smc", target, values, report, examined, weighting, _continuation=again)


def _again(
    stream: Stream, old: Draws, given: Proposal | None, fitted: Any, _: None, num_samples: int
) -> Draws:
    """A population cannot grow, so another one takes the same path."""
    target = old.target
    blocks = rejuvenation.blocks_for(target, _is_from_prior(target, given))
    count = default_particles(max(num_samples, old._size()))
    return temper(stream, target, given, fitted, blocks, num_samples, count, MOVES_PER_PARTICLE)


def _is_from_prior(target: Target, given: Proposal | None) -> bool:
    return starts_from_prior(target) if given is None else isinstance(given, Prior)


def smc(
    key: jax.Array,
    target: Target,
    num_samples: int,
    *,
    proposal: Any = None,
    num_particles: int | None = None,
    max_evaluations: int | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Draws:
    """Carry particles from a proposal q to the target p through the densities q^(1 − β) · p^β.

    Each step raises β as far as keeps 70% of the weight ESS, resamples, and makes Metropolis moves
    until the particles have forgotten their places. The moves include leapfrog trajectories from
    ten continuous coordinates on, and sweeps of the discrete elements. From a nested proposal, only
    the hyperparameters move, with the field integrated out. `ess` and the error of the evidence
    come from the spread between families of particles (Chan and Lai, 2013). The result is
    unreliable, with a warning, if too few families survive, the budget runs out, or an independent
    importance sample disagrees.

    Args:
        key: A PRNG key.
        target: What to sample.
        num_samples: How many equally weighted draws to return.
        proposal: Where to start. By default the prior, or `proposals.fit` if there is no proper
            prior.
        num_particles: By default `num_samples`, and at least 4,096.
        max_evaluations: The budget of densities for the moves. By default 10,000 a particle.
        batch_size: Densities evaluated at once. By default it follows from the model's size.
        mesh: Devices to share the particles.
        progress: Whether to show progress bars. By default, for slow steps in a terminal or
            notebook.

    Raises:
        SamplingError: If no first particle has a positive density, or one has an infinite density.

    Examples:
        >>> result = jaxmc.smc(key, target, 4_000)
        >>> round(float(result.log_evidence.value))
        -4
    """
    stream, target, num_samples = requests.begin(key, target, num_samples, batch_size, mesh)
    count = default_particles(num_samples)
    most = MOVES_PER_PARTICLE
    if num_particles is not None:
        count = arguments.count("num_particles", num_particles, max(num_samples, 4))
    requests.require_room("num_particles", target, count)
    if max_evaluations is not None:
        most = arguments.count("max_evaluations", max_evaluations) // count
    given = resolve(proposal, target)
    from_prior = _is_from_prior(target, given)
    blocks = rejuvenation.blocks_for(target, from_prior)
    with bars.shown(progress):
        fitted = None
        if default.is_large(target) and given is None and from_prior:
            fitted = placeholder(target)
        elif not isinstance(given, NestedLaplace):
            fitted = default.reference(stream, target, given)
        return deliver(
            temper(stream, target, given, fitted, blocks, num_samples, count + count % 2, most)
        )
