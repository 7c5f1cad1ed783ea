"""The proposal itself: drawing from it, and its density."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.marginal import curvature as curvatures
from jaxmc.marginal.curvature import Curvature
from jaxmc.marginal.field import Field
from jaxmc.model.target import Target
from jaxmc.proposals.base import Proposal
from jaxmc.proposals.nested import annealing, conditional, interpolation
from jaxmc.proposals.nested.conditional import Solved, Source, Task
from jaxmc.proposals.nested.interpolation import Interpolated, Table
from jaxmc.proposals.nested.skew import Skew, Trend
from jaxmc.proposals.student import Component, StudentMixture
from jaxmc.runtime import arrays, streams
from jaxmc.runtime.arrays import matmul, namespace, put
from jaxmc.runtime.batching import in_chunks
from jaxmc.runtime.control import branch, either, stage
from jaxmc.runtime.devices import on_cpu
from jaxmc.runtime.pytrees import Array, filled, on_host, select, static, surely
from jaxmc.runtime.streams import Stream

# Of Newton's decrement. The step is still taken, and only the Hessian is from this far off.
TOLERANCE = 2.0
FAR = 5.0  # standard deviations, as far as the field's start follows the hyperparameters
CHUNK_NUMBERS = 2**17  # that a core draws at once, which then stay in its cache


class Correction(NamedTuple):
    """What is done to the field's Gaussian."""

    skew: Trend
    anneals: Array  # for samplers that need no density; the skew is then left out
    spread: Array  # of `annealing`


class Doubts(NamedTuple):
    """What the search could not rule out, and no weight would show."""

    misses_a_mode: Array
    is_endless: Array  # the marginal does not fall off
    is_rounded: Array


class NestedState(Proposal):
    """What was fitted, without the Hessian's pattern and the table, which can be very large."""

    marginal: StudentMixture
    frame: Component  # of the heaviest mode, in whose coordinates all interpolation is done
    nodes: Array  # points with the field at its mode, at the `interpolation.nodes`
    outposts: Array  # likewise, by each of the mixture's components
    reach: Array  # the distance from that mode within which a table serves
    margins: Array  # and how far below and above it each hyperparameter may then lie
    correction: Correction | None
    efficiency: Array  # the pilot's weight ESS, over its draws
    field_efficiency: Array  # as it would be if the hyperparameters' mixture were exact
    doubts: Doubts
    names: tuple[str, ...] = static()

    def with_factors(self, curvature: Curvature, table: Table | None) -> "NestedLaplace":
        return NestedLaplace(**vars(self), curvature=curvature, table=table)

    def _bind(self, target: Target) -> Proposal:
        own = on_host(self)
        curvature = curvatures.of(target, Field.of(target.program, self.names))
        has_table = conditional.suits_a_table(curvature) and not surely(own.reach == 0)
        table = conditional.table(curvature, own.nodes) if has_table else None
        return own.with_factors(curvature, table)


class NestedLaplace(NestedState, kw_only=True):
    curvature: Curvature
    table: Table | None
    for_weights: bool = static(default=False)

    def __repr__(self) -> str:
        return f"NestedLaplace({self.curvature.field})"

    @property
    def _draws_in_blocks(self) -> bool:
        return True

    def _for_weights(self) -> "NestedLaplace":
        return self._replace(for_weights=True)

    def _light(self) -> NestedState:
        return NestedState(**{name: vars(self)[name] for name in NestedState.__match_args__})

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

    def cost(self, anneals: Array | bool) -> Array:
        """Of a draw and its weight, in the units of `Program.gradient_cost`."""
        curvature = self.curvature
        gradient = curvature.density.program.gradient_cost
        turn = gradient + curvature.plan.length  # a gradient, whitened
        hessian = (self.reach == 0) * float(curvature.cost)
        newton = hessian * (1 if curvature.is_gaussian else 2)
        return 2 * gradient + turn + newton + anneals * (hessian + annealing.NUM_KICKS * turn)

    @property
    def anneals(self) -> Array | bool:
        return False if self.correction is None else self.correction.anneals

    def distances(self, hyper: Array) -> Array:
        return namespace(self, hyper).linalg.norm(self.frame.whiten(hyper), axis=1)

    def is_tabled(self, hyper: Array) -> Array:
        offsets = hyper - self.frame.loc
        is_inside = ((-offsets < self.margins[0]) & (offsets < self.margins[1])).all(axis=1)
        return is_inside & (self.distances(hyper) < self.reach)

    def _starts(self, hyper: Array) -> Array:
        """With the field's mode as it is interpolated or, far out, as at the nearest outpost."""
        xp = namespace(self, hyper)
        field = self.curvature.field
        offsets = self.frame.whiten(hyper)
        distances = self.distances(hyper)
        shrunk = offsets / xp.maximum(distances / FAR, 1)[:, None]
        points = matmul(interpolation.weights(shrunk), self.nodes)
        outposts = self.frame.whiten(field.split(self.outposts.T)[0].T)
        gaps = xp.linalg.norm(offsets[:, None] - outposts, axis=-1)
        is_far = xp.min(gaps, axis=1) < distances - FAR
        if not surely(~is_far.any()):
            points = select(is_far, xp.asarray(self.outposts)[xp.argmin(gaps, axis=1)], points)
        return put(points, (..., np.flatnonzero(~field.is_field)), hyper)

    def _by_source(self, function: Callable[..., Any], hyper: Array, *rows: Any) -> Any:
        """`function(source, block of rows)`, from the table where it serves and else without."""
        if self.table is None:
            return conditional.in_blocks(function, self.curvature, rows)
        near = self.is_tabled(hyper)
        tabled = Interpolated(self.curvature, self.frame, self.table)
        found = conditional.in_blocks(function, tabled, rows, near)
        return conditional.in_blocks(function, self.curvature, rows, ~near, found)

    def _task(self, hyper: Array) -> Task:
        tolerance = np.inf if self.curvature.is_gaussian else TOLERANCE
        return Task.of(self._starts(hyper), tolerance, conditional.MOST_STEPS)

    def _at(self, hyper: Array, z: Array) -> Solved:
        """The field at these standard normal coordinates."""
        return self._by_source(conditional.solved, hyper, self._task(hyper), z)

    def log_marginal(self, hyper: Array) -> Array:
        """By Laplace's approximation."""
        z = namespace(self, hyper).zeros(
            (len(hyper), self.curvature.field.layout.size), hyper.dtype
        )
        return self._at(hyper, z).log_marginal

    def scores(self, hyper: Array, z: Array) -> Array:
        """The density's gradient in those coordinates."""
        return self._by_source(conditional.scores, hyper, self._at(hyper, 0 * z).points, z)

    def given(self, stream: Stream, hyper: Array) -> tuple[Solved, Array]:
        """Draws of the field and, if they are annealed, the energies that they began with."""
        xp = namespace(self, stream, hyper)
        size = self.curvature.field.layout.size
        z = noise = arrays.normal(stream, (len(hyper), size))
        zeros = log_ratios = xp.zeros(len(hyper), noise.dtype)
        if self.correction is None:
            return self._at(hyper, z), zeros
        skew, anneals, spread = self.correction
        anneals = anneals if self.for_weights else filled(dtype=bool)
        if not surely(anneals | ~skew.coefficients.any()):
            z, log_ratios = conditional.skewed(self.curvature, skew, self.frame.whiten(hyper), z)
        solved = self._at(hyper, either(anneals, lambda: 0 * z, lambda: z))

        def annealed() -> tuple[Solved, Array]:
            momenta = arrays.normal(streams.fork(stream, "momenta"), noise.shape)
            rows = solved.points, noise, momenta, spread + zeros
            points, own, energies = self._by_source(conditional.annealed, hyper, *rows)
            return solved._replace(points=points, log_conditional=own), energies

        drawn = solved._replace(log_conditional=solved.log_conditional + log_ratios)
        return branch(anneals, annealed, (drawn, zeros))

    def completed(self, stream: Stream, hyper: Array) -> tuple[Array, Array]:
        """Points with these hyperparameters and a draw of the field, and their log densities.

        A GPU makes its own noise, in one program.
        """
        return (NestedLaplace._completed if on_cpu() else _completed_at_once)(self, stream, hyper)

    def _completed(self, stream: Stream, hyper: Array) -> tuple[Array, Array]:
        log_densities = self.marginal.log_probs(hyper)

        def draw(start: int, rows: Array) -> tuple[Array, Array]:
            solved = self.given(streams.fork(stream, "field", start), hyper[rows])[0]
            return solved.points, log_densities[rows] + solved.log_conditional

        source: Source = self.curvature
        if self.table is not None:
            source = Interpolated(self.curvature, self.frame, self.table)
        call = conditional.rows_per_call(source)
        chunk = call * max(CHUNK_NUMBERS // (call * self.nodes.shape[1]), 1)
        return in_chunks(draw, self.outwards(hyper), chunk, self.curvature.density.plan)

    def outwards(self, hyper: Array) -> Array:
        """An order in which those far out, which take more of Newton's steps, share blocks."""
        return namespace(self, hyper).argsort(self.distances(hyper))

    def _draw(self, stream: Stream, size: int) -> tuple[Array, Array]:
        hyper = self.marginal.points(streams.fork(stream, "hyperparameters"), size)
        return self.completed(stream, hyper)

    def _log_prob(self, point: Array) -> Any:
        fixed = jax.lax.stop_gradient(jnp.asarray(point))
        hyper, x = (part[None] for part in self.curvature.field.split(fixed))
        z, log_volume = self._by_source(conditional.standardised, hyper, self._task(hyper), x)
        offsets = self.frame.whiten(hyper)
        skew = Skew.none() if self.correction is None else self.correction.skew.at(offsets)
        own = skew.log_density(skew.inverse(z.T)) - log_volume
        return (self.marginal.log_probs(hyper) + own)[0]


_completed_at_once = stage()(NestedLaplace._completed)
