"""The marginal likelihood of any result, by bridge sampling."""

import jax
import numpy as np

from jaxmc.diagnostics import verdicts
from jaxmc.diagnostics.estimates import Estimate, as_evidence
from jaxmc.diagnostics.precision import in_own_precision
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.mcmc import bridging, setup
from jaxmc.mcmc.adapt import lockstep, metric
from jaxmc.mcmc.adapt.centring import recentred
from jaxmc.mcmc.annealing import Recentred, sharpened
from jaxmc.mcmc.kernels.moves import Leapfrog
from jaxmc.model import requests
from jaxmc.model.target import Target
from jaxmc.results.base import Result, checked_result
from jaxmc.runtime import arguments, streams
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.errors import warn
from jaxmc.runtime.pytrees import Array, is_traced, on_host

PARTS = 4  # into which the draws are cut; half of them shape the proposal and half judge it
LEAST_DRAWS = 100  # fewer cannot both fit a proposal and judge it


def recentre(target: Target, points: Array) -> Recentred:
    """`points` are rows, of which only neighbours depend on each other.

    The centring and the metric are learnt from the parts that a bridge does not judge.
    """
    xp = namespace(target, points)
    length = len(points) // PARTS
    count = lockstep.default_chains(target.plan)
    kernel = setup.hamiltonian(target, count, is_traced(target, points))
    # A value that has rounded onto its bound has no coordinate, and takes its neighbour's place.
    finite = xp.all(xp.isfinite(points), axis=1)
    stand_ins = xp.maximum.accumulate(xp.where(finite, np.arange(len(points)), xp.argmax(finite)))
    interleaved = np.arange(length * PARTS).reshape(PARTS, -1).T.ravel()
    positions = points[stand_ins[interleaved]].T
    shaping = np.flatnonzero(np.arange(length * PARTS) % PARTS >= PARTS // 2)
    shaping = np.random.default_rng(0).permutation(shaping)[: bridging.MOST_DRAWS]
    if kernel.density.centring is not None:
        kernel, positions, _ = recentred(kernel, positions, shaping)
    log_densities = on_host(kernel.density.densities(positions.T))
    if kernel.size:
        slopes = None
        if isinstance(kernel.move, Leapfrog):
            slopes = lockstep.evaluate(lockstep.GRADIENT, kernel, positions[:, shaping])
        shape = metric.estimate(kernel.metric, positions[: kernel.size, shaping], slopes)
        kernel = kernel._replace(metric=shape)
    rows = xp.moveaxis(positions.reshape(-1, length, PARTS), 0, 1)
    return Recentred(kernel, rows, log_densities.reshape(length, PARTS))


@in_own_precision
def bridge_sampling(
    key: jax.Array, result: Result, *, num_proposals: int | None = None
) -> Estimate:
    """The log marginal likelihood of any result, by the optimal bridge (Meng and Wong, 1996).

    A normal q is fitted to half of the draws, in the centring that suits them best. With the other
    half and draws from q, Z solves Σ_draws 1 / (1 + s·p / (Zq)) = Σ_q 1 / (s + Zq / p), where p is
    the unnormalised posterior and s the ratio of the two effective sample sizes. The standard error
    allows for autocorrelation. Independent discrete latents are summed out.

    If the standard error is above 0.05, a direct call spends more, within a budget: it anneals
    between q and p with gradient moves or, failing a gradient, draws more. The estimate is
    unreliable, with a warning, if the two still overlap too little or the result is unreliable.

    Args:
        key: A PRNG key.
        result: Any fit with proper priors, NumPyro's own through `from_mcmc`.
        num_proposals: Draw exactly this many from q, and spend no more.

    Raises:
        ValueError: If a prior is improper, or there are fewer than 100 draws.

    Examples:
        >>> walked = jaxmc.metropolis(key, target, 4_000)
        >>> value, error = jaxmc.bridge_sampling(jax.random.key(1), walked)
        >>> bool(abs(value + 4.45) < 4 * error)
        True
    """
    stream = streams.from_key(key)
    target = checked_result("result", result).target
    result._unbatched("bridge_sampling")
    if not target.has_evidence:
        name = next(site.name for site in target.layout.sites if site.improper)
        raise ValueError(
            f"Site {name!r} has an improper prior. Its height is arbitrary, and so the evidence "
            "would be. Give it a proper prior, or compare the models with az.compare."
        )
    if (size := result._size()) < LEAST_DRAWS:
        raise ValueError(f"bridge_sampling needs at least {LEAST_DRAWS} draws, not {size}.")
    if num_proposals is not None:
        num_proposals = arguments.count("num_proposals", num_proposals)
        requests.require_room("num_proposals", target, num_proposals)
    for_resampling, for_bridge = streams.forks(stream, 2)
    equal = result._equally_weighted(for_resampling)
    points = on_host(target.map(Target.point_of, equal._latents))
    order = equal._weighting.in_sequence(size)
    with np.errstate(all="ignore"):
        draws = recentre(target, namespace(points, order).asarray(points)[order])
        if num_proposals is None:
            found = sharpened(for_bridge, draws)
        else:
            found = bridging.log_evidence(for_bridge, *draws, num_proposals)
    offset = result.diagnostics._rounding_offset
    value = found.value + (0 if offset is None else offset)
    found = as_evidence(value, found.standard_error, found.reliable & result._verdict.reliable)
    if not is_traced(found) and not found.reliable:
        cause = Problem.POOR_OVERLAP if result._verdict.reliable else Problem.INHERITED
        warn(f"bridge_sampling: {verdicts.message(cause)}")
    return jax.device_put(found)
