"""From a target to what chains need: a kernel, and somewhere to start."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.adapt import lockstep, trajectory
from jaxmc.adapt.step_size import Adaptation
from jaxmc.frontend.sites import Values
from jaxmc.kernels import gibbs
from jaxmc.kernels.metric import Metric
from jaxmc.kernels.moves import Leapfrog, Supplied, Walk, num_walked
from jaxmc.kernels.transition import Chains, Kernel
from jaxmc.model.density import Density
from jaxmc.model.target import Target
from jaxmc.proposals.moves import Move
from jaxmc.proposals.student import StudentMixture
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array, Integer, PyTree, is_traced, on_host, take
from jaxmc.runtime.streams import Stream
from jaxmc.samplers import common
from jaxmc.search import starts

PATIENCE = 6  # attempts after which a chain takes the start of another, if any has one
START_ATTEMPTS = 12  # around a fit, after which a chain starts at its mode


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
    return Kernel(
        density.with_invariants(), move if size else None, blocks, Metric.unit(size, dtype), width
    )


def plain_walk(
    target: Density, move: Move | None, count: int, traced: bool, batch_size: int | None = None
) -> Kernel:
    """A walk in the model's own coordinates, with sweeps of integers; or the user's `move`."""
    width = lockstep.group_width(target.plan, count, traced, batch_size)
    if move is not None:
        return Kernel(target, Supplied(move), None, Metric.unit(0, target.program.dtype), width)
    size = num_walked(target.layout)
    unit = Metric.unit(size, target.program.dtype, size if size <= common.LARGE else None)
    return Kernel(target, Walk() if size else None, gibbs.blocks_for(target), unit, width)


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
    stream: Stream, target: Density, kernel: Kernel, count: int, attempt: Integer
) -> Array:
    """Or from boxes, in turn. A guess at hundreds of integers is never possible as a whole, so
    sweeps mend it.
    """
    size = min(count, starts.POOL) + 2
    pool = on_host(starts.candidates(stream, attempt, attempt // 2, target, size + size % 2))
    points = pool[(np.arange(count) + attempt + 1) % len(pool)]
    if not target.layout.has_discrete:
        return points
    if kernel.blocks is None:  # the user's move need not be able to
        kernel = plain_walk(target, None, count, is_traced(points))
    chains = lockstep.chains_at(kernel, points.T, np.full(count, -np.inf, points.dtype))
    own = streams.fork(stream, "mending", attempt)
    return lockstep.advance(own, kernel, chains, Adaptation(gain=1.0, pooled=0.0))[0].position.T


def first_chains(
    stream: Stream,
    target: Density,
    kernel: Kernel,
    count: int,
    origin: Array | StudentMixture | None,
) -> Chains:
    """At the points of `origin` in turn, around its modes, or with neither all over the prior."""
    density = kernel.density
    if isinstance(origin, StudentMixture):
        scattered = functools.partial(_scattered, stream, fitted=origin, count=count)
        found = starts.find(density, count, scattered, START_ATTEMPTS, START_ATTEMPTS)
    elif origin is None:
        guessed = functools.partial(_from_the_prior, stream, target, kernel, count)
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


def given_starts(target: Target, init: PyTree, num_chains: int, argument: str = "init") -> Array:
    """Points, from one position or from one for each chain."""
    first = target.layout.sites[0]
    one_each = np.ndim(target.named(init, argument).get(first.name, 0)) > len(first.shape)
    latents = target.latents(init, argument, (num_chains,) * one_each)
    points, log_densities = _located(target, latents if one_each else take(latents, None))
    require_density(log_densities, argument)
    return points
