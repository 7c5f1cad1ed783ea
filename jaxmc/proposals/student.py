"""A mixture of multivariate Student-t distributions, with a table of probabilities for each
categorical site.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.model.numpyro.sites import Layout
from jaxmc.model.target import Target
from jaxmc.proposals.base import Proposal
from jaxmc.runtime import streams
from jaxmc.runtime.arrays import (
    count_up,
    inverse_of_lower,
    logsumexp,
    namespace,
    normal_and_uniform,
    put,
    softmax,
)
from jaxmc.runtime.pytrees import (
    Array,
    Integer,
    PyTree,
    Record,
    Scalar,
    filled,
    float_type,
    placed,
    static,
    take,
)
from jaxmc.runtime.streams import Stream

MAX_COMPONENTS = 8  # more would hold more modes, and enlarge every fit
LEAST_SHARE = 0.01  # of the draws, for each mode that was found
DEFENSIVE_DF = 4  # fewer would bound heavier tails, and waste more draws


class Geometry(NamedTuple):
    """The part of a layout that proposals need. Models that agree in it share compiled code."""

    smooth: tuple[int, ...]
    categorical: tuple[int, ...]
    lowest: tuple[int, ...]
    counts: tuple[int, ...]

    @classmethod
    def of(cls, layout: Layout) -> "Geometry":
        parts = (
            layout.indices("categorical", False),
            layout.indices("categorical"),
            *layout.categories,
        )
        return cls(*(tuple(part.tolist()) for part in parts))

    def smooth_part(self, points: Array) -> Array:
        return points[..., np.array(self.smooth, int)] if self.categorical else points

    def categories(self, points: Array) -> Array:
        xp = namespace(points)
        return xp.round(points[..., np.array(self.categorical, int)]).astype(int) - np.array(
            self.lowest, int
        )

    def join(self, smooth: Array, categories: Array) -> Array:
        joined = namespace(smooth, categories).concatenate(
            [smooth, (categories + np.array(self.lowest, int)).astype(smooth.dtype)], axis=-1
        )
        return (
            joined[..., np.argsort(self.smooth + self.categorical)] if self.categorical else joined
        )

    @property
    def even_tables(self) -> np.ndarray:
        counts = np.array(self.counts, int)[:, None]
        return ((np.arange(max(self.counts, default=1)) < counts) / counts).astype(float_type())


class Component(Record):
    loc: Array
    scale_tril: Array
    whitener: Array  # the inverse of scale_tril
    tables: Array

    @classmethod
    def of(cls, loc: Array, scale_tril: Array, tables: Array) -> "Component":
        xp = namespace(loc, scale_tril)
        return cls(loc, scale_tril, inverse_of_lower(scale_tril), xp.asarray(tables))

    @property
    def log_scale(self) -> Array:
        xp = namespace(self)
        return xp.sum(xp.log(xp.diagonal(self.scale_tril, axis1=-2, axis2=-1)), axis=-1)

    def whiten(self, smooth: Array) -> Array:
        return (smooth - self.loc) @ self.whitener.T


def _log_student(squared: Array, size: int, df: float, width: Array) -> Array:
    xp = namespace(squared, width)
    constant = (
        math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df * math.pi)
    )
    return constant - size * xp.log(width) - (df + size) / 2 * xp.log1p(squared / (df * width**2))


def default_df(size: int) -> int:
    """Even weights need more degrees of freedom as the dimension grows; the defensive part guards
    the tails.
    """
    return min(max(8, size + size % 2), 64)


class StudentMixture(Proposal):
    """Each component is (1 − defence) · t(df, widths[0]) + defence · t(4, widths[1]), on one
    location and shape.
    """

    components: Component  # stacked; only the first `count` are in use
    count: Array
    log_masses: Array
    # For each component, a point of positive density: its mode, where there is one.
    anchors: Array
    widths: Array
    defence: Array
    # The mass of modes for which no component was left, or that the search may have missed.
    log_missed: Array
    # A high point of the target; draws that stay far below it have not entered a funnel.
    maximum: Array
    geometry: Geometry = static()
    df: float = static()

    @classmethod
    def blank(cls, geometry: Geometry, capacity: int = MAX_COMPONENTS) -> "StudentMixture":
        size = len(geometry.smooth)
        dtype = float_type()
        eye = np.eye(size, dtype=dtype)
        total = size + len(geometry.categorical)
        unit = Component(np.zeros(size, dtype), eye, eye, geometry.even_tables)
        blank = cls(
            components=jax.tree.map(lambda leaf: np.stack([leaf] * capacity), unit),
            count=np.zeros((), jax.dtypes.canonicalize_dtype(int)),
            log_masses=np.full(capacity, -np.inf, dtype),
            anchors=np.zeros((capacity, total), dtype),
            widths=np.array([1.0, 1.5], dtype),
            defence=np.array(0.1, dtype),
            log_missed=np.array(-np.inf, dtype),
            maximum=np.zeros(total, dtype),
            geometry=geometry,
            df=default_df(size),
        )
        return placed(blank)

    @classmethod
    def single(cls, geometry: Geometry, component: Component) -> "StudentMixture":
        blank = cls.blank(geometry, 1)
        return blank.put(0, component, 0.0, blank.anchors[0])

    def put(
        self, slot: Integer, component: Component, log_mass: Scalar, anchor: Array
    ) -> "StudentMixture":
        xp = namespace(self, slot, log_mass)
        return self._replace(
            components=jax.tree.map(
                lambda stack, leaf: put(stack, slot, leaf), self.components, component
            ),
            count=xp.maximum(self.count, slot + 1),
            log_masses=put(self.log_masses, slot, log_mass),
            anchors=put(self.anchors, slot, anchor),
        )

    def mode(self, target: Target) -> PyTree:
        """The heaviest mode that the search found, on the model's own scale.

        It is a mode in unconstrained space.
        """
        return target.position(target.latents_at(self.top))

    @property
    def top(self) -> Array:
        """The heaviest component's mode."""
        return self.anchors[namespace(self).argmax(self.log_masses)]

    @property
    def main(self) -> Component:
        xp = namespace(self)
        return take(self.components, xp.argmax(self.log_masses))

    @property
    def in_use(self) -> Array:
        xp = namespace(self)
        return xp.arange(len(self.log_masses)) < xp.maximum(self.count, 1)

    @property
    def mass_shares(self) -> Array:
        xp = namespace(self)
        return xp.nan_to_num(softmax(self.log_masses))

    @property
    def misses_modes(self) -> Array:
        return self.log_missed > logsumexp(self.log_masses) + math.log(1e-3)

    @property
    def shares(self) -> Array:
        xp = namespace(self)
        shares = xp.where(self.in_use, xp.maximum(self.mass_shares, LEAST_SHARE), 0)
        return shares / xp.sum(shares)

    def whitened(self, points: Array) -> Array:
        """By each component in turn, along a new first axis."""
        parts = self.components
        return (self.geometry.smooth_part(points) - parts.loc[:, None]) @ parts.whitener.mT

    def log_radial(self, squared: Array) -> Array:
        """The density of a whitened point, from its squared length."""
        xp = namespace(self, squared)
        size = len(self.geometry.smooth)
        main = xp.log1p(-self.defence) + _log_student(squared, size, self.df, self.widths[0])
        return xp.logaddexp(
            main, xp.log(self.defence) + _log_student(squared, size, DEFENSIVE_DF, self.widths[1])
        )

    def log_joint(self, slot: Integer, points: Array) -> Array:
        """log P(component, point)."""
        xp = namespace(self, slot, points)
        component, share = take(jax.tree.map(xp.asarray, (self.components, self.shares)), slot)
        white = component.whitener @ (self.geometry.smooth_part(points) - component.loc).T
        squared = xp.sum(white**2, axis=0)
        density = self.log_radial(squared) - component.log_scale + xp.log(share)
        if self.geometry.categorical:
            categories = self.geometry.categories(points)
            cells = categories.clip(0, component.tables.shape[1] - 1)
            chances = component.tables[xp.arange(len(component.tables)), cells]
            valid = (categories >= 0) & (categories < np.array(self.geometry.counts))
            density += xp.sum(xp.log(xp.where(valid, chances, 0)), axis=-1)
        return density

    def log_joints(self, point: Array) -> Array:
        return jax.vmap(self.log_joint, (0, None))(jnp.arange(len(self.log_masses)), point)

    def owner(self, point: Array) -> Array:
        return jnp.argmax(self.log_joints(point))

    def _bind(self, target: Target) -> "StudentMixture":
        if Geometry.of(target.layout) != self.geometry:
            raise ValueError(
                f"proposal was fitted to a target with other sites or shapes than {target}. Fit it "
                "again."
            )
        return self

    def _log_prob(self, point: Array) -> Array:
        return jax.nn.logsumexp(self.log_joints(point))

    def _draw(self, stream: Stream, size: int) -> tuple[Array, Array]:
        points = self.points(stream, size)
        return points, self.log_probs(points)

    def log_probs(self, points: Array) -> Array:
        """Unlike `_log_prob` it has no gradient, but it spends nothing on unused components."""
        xp = namespace(self, points)

        def add(slot: Array, total: Array) -> Array:
            return xp.logaddexp(total, self.log_joint(slot, points)).astype(total.dtype)

        nothing = xp.full(len(points), -np.inf, points.dtype)
        return count_up(xp.maximum(self.count, 1), add, nothing)

    def points(self, stream: Stream, size: int, slots: Array | None = None) -> Array:
        """Draws, from the given components if there are `slots`."""
        xp = namespace(self, stream, slots)
        geometry = self.geometry
        even = self.df % 2 == 0 and self.df <= 64
        widths = len(geometry.categorical), 2, max(int(self.df) // 2 * even, DEFENSIVE_DF // 2)
        normals, uniforms = normal_and_uniform(stream, (len(geometry.smooth), sum(widths)), size)
        for_tables, (for_slot, for_defence), for_radius = xp.split(uniforms, np.cumsum(widths)[:-1])
        # With even degrees of freedom χ² is a sum of exponentials, which is 30 times quicker than a
        # gamma draw.
        exponentials = -2 * xp.log(for_radius.astype(np.float32))
        if even:
            main = xp.sum(exponentials[: int(self.df) // 2], axis=0)
        else:
            main = jax.random.chisquare(
                streams.as_key(streams.fork(stream, "radius")), self.df, (size,)
            )
        defensive = self.widths[1] * xp.sqrt(
            DEFENSIVE_DF / xp.sum(exponentials[: DEFENSIVE_DF // 2], axis=0)
        )
        stretch = xp.where(
            for_defence < self.defence, defensive, self.widths[0] * xp.sqrt(self.df / main)
        )
        noise = normals * stretch
        if slots is None:
            slots = xp.minimum(
                xp.sum(for_slot > xp.cumsum(self.shares)[:, None], axis=0), self.count - 1
            )

        def place(slot: Array, points: Array) -> Array:
            component = take(jax.tree.map(xp.asarray, self.components), slot)
            passed = xp.sum(for_tables.T[..., None] > xp.cumsum(component.tables, axis=-1), axis=-1)
            categories = xp.minimum(passed, np.array(geometry.counts, int) - 1)
            placed = geometry.join(component.loc + (component.scale_tril @ noise).T, categories)
            return xp.where((slots == slot)[:, None], placed, points)

        nowhere = xp.full((size, self.anchors.shape[-1]), np.nan, noise.dtype)
        return count_up(self.count, place, nowhere)


def unit_mixture(geometry: Geometry) -> StudentMixture:
    """One standard component."""
    return StudentMixture.blank(geometry)._replace(count=filled((), 1, int))
