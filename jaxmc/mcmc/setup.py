"""From a target to what chains need: a kernel, and somewhere to start."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.mcmc.adapt import lockstep, trajectory
from jaxmc.mcmc.adapt.step_size import Adaptation
from jaxmc.mcmc.kernels import gibbs
from jaxmc.mcmc.kernels.metric import Metric
from jaxmc.mcmc.kernels.moves import Leapfrog, Supplied, Walk, num_walked
from jaxmc.mcmc.kernels.transition import Chains, Kernel
from jaxmc.model.density import Density
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target
from jaxmc.optimize import starts
from jaxmc.proposals import default
from jaxmc.proposals.moves import Move
from jaxmc.proposals.student import StudentMixture
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array, Integer, PyTree, is_traced, length, on_host, take
from jaxmc.runtime.streams import Stream

PATIENCE = 6  # attempts after which a chain takes the start of another, if any has one
START_ATTEMPTS = 12  # around a fit, after which a chain starts at its mode


class Hints(NamedTuple):
    """Points for some of the chains, while the others start as they would without."""

    points: Array


Origin = Array | StudentMixture | Hints | None


def hamiltonian(
    target: Density, count: int, traced: bool, batch_size: int | None = None, gradients: bool = True
) -> Kernel:
    """Trajectories in a centring that is to be learnt; with no gradient, a walk and full sweeps.

    It reads the data's indices, so it is made outside any stage.
    """
    density = target.centred()
    dtype = target.program.dtype
    size = target.layout.num_continuous
    smooth = gradients and target.program.has_gradient
    blocks = gibbs.blocks_for(density, everything=not smooth)
    if smooth and blocks is not None:
        density = density._replace(summation=gibbs.summation(density, blocks))
    move = Leapfrog(np.asarray(trajectory.FIRST_STEPS, dtype)) if smooth else Walk()
    width = lockstep.group_width(target.plan, count, traced, batch_size)
    return Kernel(density, move if size else None, blocks, Metric.unit(size, dtype), width)


def plain_walk(
    target: Density, move: Move | None, count: int, traced: bool, batch_size: int | None = None
) -> Kernel:
    """A walk in the model's own coordinates, with sweeps of integers; or the user's `move`."""
    width = lockstep.group_width(target.plan, count, traced, batch_size)
    if move is not None:
        return Kernel(target, Supplied(move), None, Metric.unit(0, target.program.dtype), width)
    size = num_walked(target.layout)
    unit = Metric.unit(size, target.program.dtype, size if size <= default.LARGE else None)
    return Kernel(target, Walk() if size else None, gibbs.blocks_for(target), unit, width)


def needs_no_fit(target: Target) -> bool:
    """A dense fit costs seconds if the model is large, and misleads if it is rough or a funnel."""
    rough = not target.program.differentiable or target.program.info.hierarchical
    return default.is_large(target) or (target.layout.size > default.SMALL and rough)


def kernel_for(
    method: str,
    target: Target,
    move: Move | None,
    count: int,
    traced: bool,
    batch_size: int | None = None,
) -> Kernel:
    """That of `hmc` or of `metropolis`."""
    if method == "hmc" or (move is None and needs_no_fit(target)):
        return hamiltonian(target, count, traced, batch_size, gradients=method == "hmc")
    return plain_walk(target, move, count, traced, batch_size)


def shaped_like(kernel: Kernel, fitted: StudentMixture | None) -> Kernel:
    """A plain walk with the covariance of the heaviest mode."""
    if fitted is None or not isinstance(kernel.move, Walk):
        return kernel
    return kernel._replace(metric=Metric.of(on_host(fitted).main.scale_tril[: kernel.size]))


def num_starting_modes(fitted: StudentMixture) -> Array:
    return namespace(fitted).maximum((on_host(fitted).mass_shares > 0.005).sum(), 1)


@stage("count")
def _scattered(stream: Stream, attempt: Integer, fitted: StudentMixture, count: int) -> Array:
    """Over-dispersed draws, from each mode of any weight in turn. Later attempts close in."""
    order = jnp.argsort(-fitted.log_masses)
    slots = order[jnp.arange(count) % num_starting_modes(fitted)]
    spread = fitted._replace(widths=jnp.full(2, 1.5 * 0.7**attempt, fitted.widths.dtype))
    points = spread.points(streams.fork(stream, attempt), count, slots)
    return jnp.where(attempt == START_ATTEMPTS - 1, fitted.anchors[slots], points)


def _from_the_prior(
    stream: Stream, target: Density, kernel: Kernel | None, count: int, attempt: Integer
) -> Array:
    """Or from boxes, in turn. A guess at hundreds of integers is never possible as a whole, so
    sweeps mend it.
    """
    size = min(count, starts.POOL) + 2
    pool = on_host(starts.candidates(stream, attempt, attempt // 2, target, size + size % 2))
    points = pool[(np.arange(count) + attempt + 1) % len(pool)]
    if not target.layout.has_discrete:
        return points
    if kernel is None or kernel.blocks is None:  # the user's move need not be able to
        kernel = plain_walk(target, None, count, is_traced(points))
    chains = lockstep.chains_at(kernel, points.T, np.full(count, -np.inf, points.dtype))
    own = streams.fork(stream, "mending", attempt)
    return lockstep.advance(own, kernel, chains, Adaptation(gain=1.0, pooled=0.0))[0].position.T


def first_chains(
    stream: Stream,
    target: Density,
    kernel: Kernel,
    count: int,
    origin: Origin,
) -> Chains:
    """At the points of `origin` in turn, around its modes, or otherwise all over the prior."""
    density = kernel.density
    if isinstance(origin, StudentMixture):
        scattered = functools.partial(_scattered, stream, fitted=origin, count=count)
        found = starts.find(density, count, scattered, START_ATTEMPTS, START_ATTEMPTS)
    elif origin is None or isinstance(origin, Hints):

        def guessed(attempt: Integer) -> Array:
            points = _from_the_prior(stream, target, kernel, count, attempt)
            return starts.with_known(points, origin and origin.points, attempt)

        found = starts.find(density, count, guessed, PATIENCE)
    else:
        given = on_host(origin)[np.arange(count) % len(origin)]
        found = starts.find(density, count, lambda _: given, budget=1)
    found = found.shared()
    return lockstep.chains_at(kernel, found.points.T, found.log_densities)


@stage()
def _located(target: Density, latents: Values) -> tuple[Array, Array]:
    points = jax.vmap(target.point_of)(latents)
    return points, jax.vmap(target.density_at)(points)


def require_density(log_densities: Array, argument: str) -> None:
    if not is_traced(log_densities) and not np.all(np.isfinite(log_densities)):
        raise ValueError(
            f"{argument} has no finite log density: it is outside the support, on its edge, or NaN "
            "there."
        )


@stage()
def _completed(target: Density, latents: Values, points: Array) -> Array:
    return jax.vmap(target.program.computations.completed, (0, 0, None))(
        latents, points, target.data
    )


def located(stream: Stream, target: Target, latents: Values) -> tuple[Array, Array]:
    """Points and their log densities. Sites that `latents` lacks get a default start."""
    if len(latents) == len(target.layout.sites):
        return _located(target, latents)
    count = length(latents)

    def guessed(attempt: Integer) -> Array:
        return _completed(target, latents, _from_the_prior(stream, target, None, count, attempt))

    found = starts.find(target, count, guessed, starts.MAX_FAILURES)
    return found.points, found.log_densities


def given_starts(
    stream: Stream, target: Target, init: PyTree, num_chains: int, argument: str = "init"
) -> Array:
    """Points, from values of some sites: one for all chains, or one for each."""
    values = target.named(init, argument)
    sites = [site for site in target.layout.sites if site.name in values]
    known = target.program.info.outputs.keys() | target.program.info.recovered.keys()
    unknown = sorted(values.keys() - known)
    if not sites or (unknown and len(sites) < len(target.layout.sites)):
        found = f"names {unknown[0]!r}, which is no site" if unknown else "has no latent site"
        raise ValueError(f"{argument} {found}. Give values for some of the sites of {target}.")
    one_each = np.ndim(values[sites[0].name]) > len(sites[0].shape)
    latents = target.latents(init, argument, (num_chains,) * one_each, sites)
    if not one_each:
        count = 1 if len(sites) == len(target.layout.sites) else num_chains
        latents = take(take(latents, None), np.zeros(count, int))
    points, log_densities = located(streams.fork(stream, "init"), target, latents)
    require_density(log_densities, argument)
    return points
