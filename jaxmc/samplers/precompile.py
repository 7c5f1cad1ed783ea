"""Compiling on spare cores, by dummy calls, what a first fit will soon need.

It saves about an eighth of that fit.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator

import jax
import numpy as np

from jaxmc.adapt import lockstep
from jaxmc.adapt.step_size import Adaptation
from jaxmc.kernels.moves import Leapfrog
from jaxmc.kernels.transition import Kernel
from jaxmc.model import precision
from jaxmc.model.curvature import Curvature
from jaxmc.model.density import Density
from jaxmc.model.target import Target
from jaxmc.proposals import modes
from jaxmc.proposals.base import draw
from jaxmc.proposals.nested import conditional
from jaxmc.proposals.student import Geometry, unit_mixture
from jaxmc.runtime import cache
from jaxmc.runtime.batching import CHUNK
from jaxmc.runtime.control import ahead
from jaxmc.runtime.pytrees import is_traced, is_transformed
from jaxmc.runtime.streams import Stream

Work = Callable[[], object]


@contextlib.contextmanager
def _meanwhile(stream: Stream, target: Target, purpose: Hashable, *work: Work) -> Iterator[None]:
    plan = target.plan
    safe = (
        plan.threads
        and plan.mesh is None
        and not is_transformed()
        and not is_traced(stream, target)
    )
    with contextlib.ExitStack() as stack:
        for each in work if safe and cache.is_first(target.program, plan, purpose) else ():
            stack.enter_context(ahead(each))
        yield


def _in_float64(target: Target, density: Density) -> None:
    for reference in itertools.islice(precision.references(target), 1):
        reference.densities(density, np.zeros((1, target.layout.size)))


def for_fit(stream: Stream, target: Target) -> contextlib.AbstractContextManager[None]:
    def draws() -> None:
        points, _ = draw(stream, target, unit_mixture(Geometry.of(target.layout)), CHUNK)
        target.map(Density.draw_at, 0 * points[:1])
        _in_float64(target, target)

    return _meanwhile(stream, target, "fit", functools.partial(modes.compile_runs, target), draws)


def for_nested(
    stream: Stream, target: Target, curvature: Curvature
) -> contextlib.AbstractContextManager[None]:
    point = np.zeros((1, target.layout.size), target.program.dtype)

    def newton() -> None:
        conditional.modes(curvature, conditional.Task.of(point, 0, 1))

    def draws() -> None:
        target.map(Density.draw_at, point)
        _in_float64(target, target)

    return _meanwhile(stream, target, jax.tree.structure(curvature), newton, draws)


def for_chains(
    stream: Stream, target: Target, kernel: Kernel
) -> contextlib.AbstractContextManager[None]:
    positions = np.zeros((target.layout.size, kernel.width), target.program.dtype)

    def transitions() -> None:
        chains = lockstep.chains_at(kernel, positions, positions[0])
        lockstep.advance(stream, kernel, chains, Adaptation(), 0, 0)

    def evaluations() -> None:
        methods = [lockstep.PLACE] * (kernel.density.centring is not None)
        methods += [lockstep.GRADIENT] * isinstance(kernel.move, Leapfrog) + [lockstep.DRAWS]
        methods += [lockstep.MARGINAL] * (
            kernel.density.summation is not None and target.has_evidence
        )
        for method in methods:
            lockstep.evaluate(method, kernel, positions)
        _in_float64(target, kernel.density)

    return _meanwhile(stream, target, jax.tree.structure(kernel), transitions, evaluations)
