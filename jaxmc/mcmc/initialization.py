"""Finding a start of positive density for every chain."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmc.adapt import lockstep, warmup
from jaxmc.adapt.lockstep import Adaptation, Chains, Kernel
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import cast_like, choose, namespace
from jaxmc.runtime.control import repeat
from jaxmc.runtime.pytrees import Array, Integer, Record
from jaxmc.runtime.streams import Stream

ATTEMPTS = 64  # more find a smaller support, and take longer to refuse an empty one
PATIENCE = 6  # attempts after which a chain takes the start of another, if any has one


class _Search(Record):
    chains: Chains
    done: Array


def chains_at(kernel: Kernel, positions: Array) -> Chains:
    xp = namespace(positions)
    chart = kernel.density.chart
    row = xp.zeros(positions.shape[1], positions.dtype)
    log_steps = xp.zeros((len(positions) - chart.first_single, len(row)), row.dtype)
    log_step = row + warmup.first_log_step(kernel.density)
    return Chains(positions, row - np.inf, log_step, log_steps, kernel.metric.scale + row)


def evaluated(kernel: Kernel, chains: Chains) -> Chains:
    log_density, _ = lockstep.evaluate(lockstep.DENSITY, kernel, chains.position)
    xp = namespace(log_density)
    return chains._replace(log_density=xp.where(xp.isnan(log_density), -np.inf, log_density))


def find_starts(stream: Stream, kernel: Kernel, candidates: Callable[[Any], Array]) -> Chains:
    """`candidates(attempt)` gives a position for each chain.

    A random guess at hundreds of integers is never possible as a whole, so sweeps mend it first.
    """

    def attempt(index: Integer, old: _Search) -> _Search:
        new = chains_at(kernel, candidates(index))
        if kernel.density.chart.layout.has_discrete:
            own = streams.fork(stream, index)
            mending = Adaptation(gain=1.0, pooled=0.0)
            mended = lockstep.advance(own, kernel, new, mending)[0]
            new = new._replace(position=mended.position)
        chains = choose(old.chains.log_density > -np.inf, old.chains, evaluated(kernel, new))
        xp = namespace(chains)
        found = chains.log_density > -np.inf
        done = xp.all(found) | (xp.any(found) & (index >= PATIENCE))
        return cast_like(_Search(chains, done), old)

    like = chains_at(kernel, candidates(0))
    chains = repeat(attempt, _Search(like, np.asarray(False)), ATTEMPTS).chains
    found = chains.log_density > -np.inf
    return warmup.restarted(chains, ~found, found)
