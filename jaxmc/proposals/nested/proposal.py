"""The proposal itself: drawing from it, and its density."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.marginal import curvature as curvatures
from jaxmc.marginal.curvature import Curvature
from jaxmc.marginal.field import Field
from jaxmc.model.target import Target
from jaxmc.proposals.base import Proposal
from jaxmc.proposals.nested import conditional, interpolation
from jaxmc.proposals.nested.conditional import Solved, Source, Task
from jaxmc.proposals.nested.interpolation import Interpolated, Table
from jaxmc.proposals.nested.marginal import Marginal
from jaxmc.proposals.nested.skew import Trend
from jaxmc.runtime import arrays, progress, streams
from jaxmc.runtime.arrays import matmul, namespace, put
from jaxmc.runtime.batching import aligned_empty, on_cores, on_cpu
from jaxmc.runtime.pytrees import Array, is_traced, is_transformed, on_host, select, static, take
from jaxmc.runtime.streams import Stream

# Of Newton's decrement. The step is still taken, and only the Hessian is from this far off.
TOLERANCE = 2.0
MOST_STEPS = 12
FAR = 5.0  # standard deviations, as far as the field's start follows the hyperparameters
CHUNK_NUMBERS = 2**17  # that a core draws at once in a direct call, which then stay in its cache


class NestedLaplace(Proposal):
    curvature: Curvature
    marginal: Marginal
    modes: Array  # points, at the `interpolation.nodes`
    table: Table | None
    reach: Array  # the distance from the centre within which the table serves
    skew: Trend
    spread: Array | None  # for `annealing`, if that is worth its cost
    efficiency: Array  # the pilot's weight ESS, over its draws
    misses_a_mode: Array
    falls_off: Array  # whether the marginal does, along every axis
    anneals: bool = static(default=False)

    def __repr__(self) -> str:
        return f"NestedLaplace({self.curvature.field})"

    @property
    def _draws_in_blocks(self) -> bool:
        return True

    def _for_weights(self) -> "NestedLaplace":
        return self._replace(anneals=self.spread is not None)

    def _light(self) -> "NestedState":
        spread = np.asarray(np.nan, self.reach.dtype) if self.spread is None else self.spread
        parts = self.marginal, self.modes, self.reach, self.skew, spread, self.efficiency
        return NestedState(*parts, self.misses_a_mode, self.falls_off, self.curvature.field.names)

    def _bind(self, target: Target) -> Proposal:
        own = self.curvature.density
        if [(s.name, s.size) for s in own.layout.sites] != [
            (s.name, s.size) for s in target.layout.sites
        ] or own.program.dtype != target.program.dtype:
            raise ValueError(
                f"This proposal was made for other latent sites than those of {target}, or in "
                "another precision. Call proposals.nested_laplace on this target."
            )
        return self._replace(
            curvature=self.curvature._replace(density=own._replace(plan=target.plan))
        )

    @property
    def interpolated(self) -> Interpolated:
        assert self.table is not None
        return Interpolated(self.curvature, self.marginal, self.table)

    def distances(self, hyper: Array) -> Array:
        return namespace(self, hyper).linalg.norm(self.marginal.standardised(hyper), axis=1)

    def task(self, hyper: Array, wanted: Any = True, near: bool = False) -> Task:
        xp = namespace(self, hyper)
        field = self.curvature.field
        shrunk = (
            self.marginal.standardised(hyper) / xp.maximum(self.distances(hyper) / FAR, 1)[:, None]
        )
        points = put(
            matmul(interpolation.weights(shrunk), self.modes), (..., ~field.is_field), hyper
        )
        steps = 1 if near or self.curvature.is_gaussian else MOST_STEPS
        return Task.of(points, TOLERANCE, steps * wanted)

    def given(self, hyper: Array, noise: Array) -> Solved:
        """Draws of the field. Those far out take more steps, so they share their blocks."""
        xp = namespace(self, hyper, noise)
        order = xp.argsort(self.distances(hyper))
        hyper = hyper[order]
        near = self.distances(hyper) < self.reach
        noise = noise[order]
        draws = self._annealed if self.anneals else self._drawn
        if self.table is None:
            solved = draws(self.curvature, self.task(hyper), noise)
        elif xp is np:
            sides = (self.interpolated, near), (self.curvature, ~near)
            parts = [
                draws(source, self.task(hyper[own], near=own is near), noise[own])
                for source, own in sides
                if own.any()
            ]
            solved = Solved(*map(np.concatenate, zip(*parts, strict=True)))
        else:
            solved = select(near, *self._both(draws, hyper, noise))
        return take(solved, xp.argsort(order))

    def _offsets(self, task: Task) -> Array:
        hyper = task.points[:, np.flatnonzero(~self.curvature.field.is_field)]
        return self.marginal.standardised(hyper)

    def _drawn(self, source: Source, task: Task, noise: Array) -> Solved:
        return conditional.draws(source, task, self.skew, self._offsets(task), noise)

    def _annealed(self, source: Source, task: Task, noise: Array) -> Solved:
        assert self.spread is not None
        return conditional.annealed(source, task, self.spread, noise)

    def _log_conditional(self, source: Source, task: Task, points: Array) -> Array:
        return conditional.log_conditional(source, task, self.skew.at(self._offsets(task)), points)

    def _both(self, method: Callable[..., Any], hyper: Array, given: Array) -> list[Any]:
        """From the table and without it. Each skips the points that are the other's."""
        near = self.distances(hyper) < self.reach
        return [
            method(self.interpolated, self.task(hyper, near, True), given),
            method(self.curvature, self.task(hyper, ~near), given),
        ]

    def noise(self, stream: Stream, count: int) -> Array:
        pair = (2,) * self.anneals  # with a momentum
        return arrays.normal(stream, (count, *pair, self.curvature.field.layout.size))

    def _draw(self, stream: Stream, size: int) -> tuple[Array, Array]:
        hyper = self.marginal.draw(streams.fork(stream, "hyperparameters"), size)
        log_densities = self.marginal.log_density(hyper)
        own = streams.fork(stream, "field")
        if namespace(self, stream) is not np:
            solved = self.given(hyper, self.noise(own, size))
            return solved.points, log_densities + solved.log_conditional
        points = aligned_empty((size, self.modes.shape[1]), self.modes.dtype)
        order = np.argsort(self.distances(hyper))  # so that a chunk's draws take alike steps
        source = self.curvature if self.table is None else self.interpolated
        call = conditional.rows_per_call(source)
        chunk = call * max(CHUNK_NUMBERS // (call * points.shape[1]), 1)

        def fill(start: int) -> int:
            rows = order[start : start + chunk]
            solved = self.given(hyper[rows], self.noise(streams.fork(own, start), len(rows)))
            points[rows] = solved.points
            log_densities[rows] += solved.log_conditional
            return len(rows)

        on_threads = on_cpu() and self.curvature.density.plan.mesh is None and not is_transformed()
        with progress.task("drawing", size) as advance:
            for count in (on_cores if on_threads else map)(fill, range(0, size, chunk)):
                advance(count)
        return points, log_densities

    def _log_prob(self, point: Array) -> Any:
        fixed = jax.lax.stop_gradient(jnp.asarray(point))
        hyper = self.curvature.field.split(fixed)[0][None]
        if self.table is None:
            own = self._log_conditional(self.curvature, self.task(hyper), fixed[None])
        else:
            both = self._both(self._log_conditional, hyper, fixed[None])
            own = select(self.distances(hyper) < self.reach, *both)
        # Newton's loop has no gradient. The model's is near enough to guide a trajectory.
        guide = jnp.nan_to_num(self.curvature.density.density_at(point), posinf=0, neginf=0)
        return (self.marginal.log_density(hyper) + own)[0] + (guide - jax.lax.stop_gradient(guide))


class NestedState(Proposal):
    """A `NestedLaplace` without its Hessian's pattern and its table, which can be very large."""

    marginal: Marginal
    modes: Array
    reach: Array
    skew: Trend
    spread: Array  # NaN for none
    efficiency: Array
    misses_a_mode: Array
    falls_off: Array
    names: tuple[str, ...] = static()

    def _bind(self, target: Target) -> NestedLaplace:
        own = on_host(self)
        curvature = curvatures.of(target, Field.of(target.program, self.names))
        direct = not is_traced(own, target)
        table = conditional.table(curvature, own.modes) if direct and own.reach > 0 else None
        spread = own.spread if direct and np.isfinite(own.spread) else None
        reach = own.reach * (table is not None)
        rest = own.skew, spread, own.efficiency, own.misses_a_mode, own.falls_off
        return NestedLaplace(curvature, own.marginal, own.modes, table, reach, *rest)
