"""From a target to the parts that lockstep chains need: a kernel, and somewhere to start."""

import numpy as np

from jaxmc.adapt import lockstep, warmup
from jaxmc.adapt.lockstep import Chains, Kernel
from jaxmc.kernels import gibbs
from jaxmc.mcmc import initialization
from jaxmc.mcmc.walk import Chain
from jaxmc.model.flat import FlatDensity
from jaxmc.model.target import Target
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import on_host
from jaxmc.runtime.pytrees import Array, Integer, Record, is_traced, static
from jaxmc.runtime.streams import Stream
from jaxmc.search import starts


class Engine(Record):
    """The parts of a kernel that follow from the data, which are concrete only outside `jit`."""

    density: FlatDensity
    blocks: gibbs.Blocks | None
    wary: bool = static(default=False)

    @classmethod
    def of(cls, target: Target, gradients: bool) -> "Engine":
        density = FlatDensity.of(target, smooth=gradients and target.program.has_gradient)
        blocks = gibbs.blocks_for(density)
        if blocks is not None and density.chart.smooth:
            density = density._replace(summation=gibbs.summation(blocks, target.program.dtype))
        return cls(density.with_invariants(), blocks)


def first_kernel(engine: Engine, count: int, traced: bool, batch_size: int | None = None) -> Kernel:
    width = lockstep.group_width(engine.density, count, traced, batch_size)
    return warmup.first_kernel(engine.density, width, engine.blocks)._replace(wary=engine.wary)


def first_chains(
    stream: Stream, target: Target, kernel: Kernel, count: int, given: Array | None
) -> Chains:
    """From the `given` points, or else from the prior and from boxes in turn."""
    order = kernel.density.chart.order
    if given is not None:
        positions = on_host(given)[np.arange(count) % len(given)].T[order]
        return initialization.evaluated(kernel, initialization.chains_at(kernel, positions))

    def candidates(attempt: Integer) -> Array:
        size = min(count, starts.POOL) + 2
        pool = on_host(starts.candidates(stream, attempt, attempt // 2, target, size + size % 2))
        return pool[(np.arange(count) + attempt + 1) % len(pool)].T[order]

    return initialization.find_starts(streams.fork(stream, "mending"), kernel, candidates)


def unfitted_starts(stream: Stream, target: Target, count: int) -> Chain:
    """Points of positive density, found with no search for modes."""
    density = FlatDensity.of(target, centred=False, smooth=False)
    kernel = first_kernel(
        Engine(density, gibbs.blocks_for(density)), count, is_traced(stream, target)
    )
    with np.errstate(all="ignore"):
        chains = first_chains(stream, target, kernel, count, None)
    return Chain(chains.position[np.argsort(density.chart.order)].T, chains.log_density)
