"""Chains as a state that others carry: the public steps, and the kernels for NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.diagnostics import verdicts
from jaxmc.diagnostics.mixing import LEAST_JUDGED, SHORT_CHAIN, Criteria
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.mcmc import modes, setup
from jaxmc.mcmc.adapt import lockstep, trajectory, warmup
from jaxmc.mcmc.kernels.moves import Supplied
from jaxmc.mcmc.kernels.transition import Chains, Kernel
from jaxmc.mcmc.rounds import Request
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target
from jaxmc.proposals.student import StudentMixture
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.control import driver
from jaxmc.runtime.errors import warn
from jaxmc.runtime.pytrees import Array, is_traced
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import drop_nan

ACCEPTANCE = 0.9  # above the first aim of `hmc`, since a run that diverges is not repeated
SEPARATE = 10  # chains whose means lie this many of their own standard deviations apart


def chains_at(untuned: Kernel, kernel: Kernel, points: Array) -> Chains:
    """In the centring of `kernel`, for points in the model's own, which `untuned` has."""
    positions = kernel.density.positions(untuned.density.place(points.T))
    return lockstep.chains_at(kernel, positions, drop_nan(kernel.density.log_densities(positions)))


def values_of(kernel: Kernel, chains: Chains) -> Values:
    """With the chains along the first axis."""
    values, _, _ = kernel.density.draws(chains.position)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), values)


def _say_if(doubt: Array) -> None:
    if doubt:
        warn(verdicts.message(Problem.UNWEIGHED))


@driver("count", "num_steps", "acceptance", "most_steps")
def warmed_up(
    stream: Stream,
    target: Target,
    kernel: Kernel,
    origin: Array | StudentMixture | None,
    fitted: StudentMixture | None,
    count: int,
    num_steps: int,
    acceptance: float = ACCEPTANCE,
    most_steps: float = trajectory.MOST_STEPS,
) -> tuple[Kernel, Chains]:
    untuned = setup.shaped_like(kernel, fitted)
    with np.errstate(all="ignore"):
        chains = setup.first_chains(streams.fork(stream, "starts"), target, untuned, count, origin)
        if not num_steps:
            return untuned, chains
        steps = num_steps * (chains.log_density > -np.inf).all()
        own = streams.fork(stream, "warm-up")
        warm = warmup.warm_up(
            own,
            untuned,
            chains,
            steps,
            acceptance,
            shared=fitted is not None,
            may_restart=fitted is None,
            most_steps=most_steps,
        )

    # These chains will get no verdict, so a second region is spoken of now.
    if fitted is not None or isinstance(kernel.move, Supplied):  # none is ever restarted
        return warm.kernel, warm.chains
    xp = namespace(warm)
    left = xp.isfinite(warm.restart_points[0])
    doubt = left.any() | (xp.ptp(warm.centres, axis=1).max() > SEPARATE)
    if is_traced(warm):
        jax.debug.callback(_say_if, doubt)
    elif doubt:
        kept = lockstep.evaluate(lockstep.PLACE, warm.kernel, warm.chains.position).point
        criteria = Criteria(count, max(LEAST_JUDGED // count, SHORT_CHAIN), verdicts.LEAST_ESS)
        request = Request("hmc", criteria, count * criteria.num_draws, num_steps)
        both = np.where(left, warm.restart_points, kept).T
        audit = modes.run_and_audit(streams.fork(stream, "audit"), target, untuned, both, request)
        _say_if(audit._verdict.has(Problem.UNWEIGHED | Problem.UNMIXED))
    return warm.kernel, warm.chains
