"""The one rule for step sizes: stochastic approximation (Robbins and Monro, 1951) of the log step
at which a move is accepted as often as is best for it.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmc.mcmc.kernels.moves import Leapfrog, Walk
from jaxmc.mcmc.kernels.transition import Chains, Kernel, Statistics
from jaxmc.runtime.pytrees import Array, Scalar

ELEMENT_ACCEPTANCE = 0.4  # near the best for a walk in one dimension
LEAST_LOG_STEP = -0.5  # some integer steps stay longer than one, to cross an impossible value
MOST_LOG_STEP = math.log(1e7)  # about where float32 stops telling integers apart


class Adaptation(NamedTuple):
    """How step sizes learn. With no gain they are frozen."""

    gain: Scalar = 0.0
    pooled: Scalar = 1.0  # 0 for each chain by its own acceptance, 1 by that of its group
    acceptance: Scalar = 0.8  # the aim of a trajectory
    fine_rows: Scalar = 0  # the last transitions, whose trajectories are cut into more steps
    # A rise in the log density that is taken whatever the error in energy. Far from the posterior
    # that error is never small, and a chain would otherwise creep.
    leap: Scalar = np.inf


def first_log_step(kernel: Kernel) -> float:
    """About the best for a standard normal (Neal, 2011; Roberts, Gelman and Gilks, 1997)."""
    size = max(kernel.size, 1)
    return math.log(size**-0.25 if isinstance(kernel.move, Leapfrog) else 2.38 / size**0.5)


def steered(log_step: Array, acceptance: Array, aim: Scalar, adaptation: Adaptation) -> Array:
    """`acceptance` has the chains along its last axis."""
    error = acceptance - aim
    error += adaptation.pooled * (jnp.mean(error, axis=-1, keepdims=True) - error)
    return (log_step + adaptation.gain * error).astype(log_step.dtype)


def of_elements(log_steps: Array, rates: Array, kernel: Kernel, adaptation: Adaptation) -> Array:
    assert kernel.blocks is not None
    moved = steered(log_steps, rates, ELEMENT_ACCEPTANCE, adaptation)
    return jnp.where(kernel.blocks.whole[:, None], moved.clip(LEAST_LOG_STEP, MOST_LOG_STEP), moved)


def tuned(
    kernel: Kernel,
    chains: Chains,
    statistics: Statistics,
    rates: Array | None,
    adaptation: Adaptation,
) -> Chains:
    """The chains with the steps that one `transition` calls for."""
    log_step = chains.log_step
    if isinstance(kernel.move, Leapfrog):
        aim = adaptation.acceptance
        # A smaller step would have met the same wall, and a finer one says nothing of this one.
        telling = (statistics.blocked == 0) & (
            kernel.move.fineness is None or kernel.move.fineness == 1
        )
        rate = jnp.where(telling, statistics.acceptance_rate, aim)
        # Beyond one standard deviation, steps resonate and merely flip the sign.
        log_step = jnp.minimum(steered(log_step, rate, aim, adaptation), 0)
    elif isinstance(kernel.move, Walk):
        aim = 0.234 + 0.206 / kernel.size  # the best falls from 0.44 in one dimension
        log_step = steered(log_step, statistics.acceptance_rate, aim, adaptation)
    if rates is not None:
        chains = chains._replace(log_steps=of_elements(chains.log_steps, rates, kernel, adaptation))
    return chains._replace(log_step=log_step)
