"""The Cholesky factor L of sparse matrices, H = L Lᵀ, with rows in the order of elimination.

Each routine is one loop over a table of indices, so its compilation does not grow with the pattern.
Vectors have axes (variable, right-hand side, matrix).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.marginal.linalg.ordering import Elimination
from jaxmc.runtime.pytrees import Array

# In units of eps, added to the diagonal so that rounding leaves a singular matrix definite.
JITTER = 8
LOST = 4 * JITTER  # a pivot of less, against the diagonal that it came from, is mostly rounding


def rows_of(array: Array, index: Array) -> Array:
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def added(array: Array, index: Array, values: Array) -> jax.Array:
    # Without the barrier XLA would copy the array, in case the values were read from it late.
    values = jax.lax.optimization_barrier(values)
    return (
        jnp.asarray(array)
        .at[index]
        .add(values, mode="promise_in_bounds", wrap_negative_indices=False)
    )


def _in_turn(
    update: Callable[..., Array], array: Array, table: Array, reverse: bool = False
) -> Array:
    if not len(table):
        return array
    return jax.lax.scan(lambda a, row: (update(a, *row), None), array, table, reverse=reverse)[0]


def _positive(pivots: Array) -> Array:
    return jnp.where(jnp.abs(pivots) > 0, jnp.abs(pivots), 1)


class Cores(NamedTuple):
    """The dense ends of the factors."""

    upper: Array  # Lᵀ, of axes (matrix, row, column): in memory that is LAPACK's L, so no copy

    @property
    def log_determinant(self) -> Array:
        return jnp.log(jnp.diagonal(self.upper, axis1=1, axis2=2)).sum(axis=1)

    def solve(self, vectors: Array, transposed: bool) -> Array:
        options = {"left_side": True, "lower": True, "transpose_a": transposed}
        lower, vectors = self.upper.swapaxes(1, 2), jnp.moveaxis(vectors, -1, 0)
        return jnp.moveaxis(jax.lax.linalg.triangular_solve(lower, vectors, **options), 0, -1)

    def transposed_times(self, vectors: Array) -> Array:
        return jnp.einsum("mij,jrm->irm", self.upper, vectors)


class BlendedCores(NamedTuple):
    """Cores whose inverses are weighted sums of a few matrices, so that a solve is a product."""

    inverses: Array  # (term, row, column)
    weights: Array  # (term, matrix)

    @property
    def log_determinant(self) -> Array:
        diagonals = jnp.diagonal(self.inverses, axis1=1, axis2=2).T @ self.weights
        return -jnp.log(jnp.abs(diagonals)).sum(axis=0)

    def solve(self, vectors: Array, transposed: bool) -> Array:
        stacked = self.inverses.reshape(-1, len(vectors))
        weights = self.weights[:, None, None]
        if transposed:
            weighted = (weights * vectors).reshape(len(stacked), -1)
            return (weighted.T @ stacked).T.reshape(vectors.shape)
        products = stacked @ vectors.reshape(len(vectors), -1)
        return jnp.sum(weights * products.reshape(-1, *vectors.shape), axis=0)

    def transposed_times(self, vectors: Array) -> Array:
        return Cores(jnp.einsum("tij,tm->mji", self.inverses, self.weights)).solve(vectors, True)


class Factor(NamedTuple):
    """A matrix that is not positive definite gets the factor of one that is."""

    plan: Elimination
    ratios: Array  # of each entry below the diagonal to that diagonal, and then a zero
    roots: Array  # the diagonal outside the core, then ones, and one more for padding
    cores: Cores | BlendedCores
    num_lost: Array  # pivots
    log_scales: Array | None = None  # of each variable, by which its row of L is multiplied

    @classmethod
    def of(cls, plan: Elimination, matrices: Array) -> "Factor":
        """`matrices` has a column for each, in the storage of the `plan`."""
        outside = plan.size - plan.core
        diagonal = plan.num_entries + (plan.core + 1) * jnp.arange(plan.core)
        given = jnp.concatenate([matrices[:outside], rows_of(matrices, diagonal)])
        rounding = jnp.finfo(matrices.dtype).eps * jnp.abs(given)

        def eliminate(stored: Array, entry: Array, *operands: Array) -> Array:
            left, right, pivot = (rows_of(stored, each) for each in operands)
            return added(stored, entry, -left * right / _positive(pivot))

        stored = added(matrices, diagonal, JITTER * rounding[outside:]).at[-1].set(0)
        stored = jnp.asarray(_in_turn(eliminate, stored, plan.updates))
        square = stored[plan.num_entries : -1].reshape(plan.core, plan.core, -1).T
        core = jax.lax.linalg.cholesky(square, symmetrize_input=False).swapaxes(1, 2)
        pivots = jnp.concatenate([stored[:outside], jnp.diagonal(core, axis1=1, axis2=2).T ** 2])
        num_lost = jnp.sum(~(jnp.abs(pivots) > LOST * rounding), axis=0)
        fallback = jnp.sqrt(_positive(rows_of(stored, diagonal))).T[..., None] * jnp.eye(plan.core)
        core = jnp.where(jnp.isnan(core[:, -1:, -1:]), fallback, core)
        roots = jnp.sqrt(_positive(stored[:outside]))
        roots = jnp.pad(roots, ((0, plan.core + 1), (0, 0)), constant_values=1)
        ratios = stored[outside : plan.num_entries] / rows_of(roots, plan.columns) ** 2
        return cls(plan, jnp.pad(ratios, ((0, 1), (0, 0))), roots, Cores(core), num_lost)

    @property
    def log_determinant(self) -> Array:
        """Of L, and so half that of H."""
        scaling = 0 if self.log_scales is None else self.log_scales.sum(axis=0)
        return jnp.log(self.roots).sum(axis=0) + self.cores.log_determinant + scaling

    def _scaled(self, vectors: Array, power: int) -> Array:
        if self.log_scales is None:
            return vectors
        return vectors * jnp.exp(power * self.log_scales)[:, None]

    def _on_core(self, function: Callable[..., Array], vectors: Array, *options: bool) -> Array:
        where = slice(self.plan.size - self.plan.core, self.plan.size)
        return jnp.asarray(vectors).at[where].set(function(vectors[where], *options))

    def _products(self, entry: Array, vectors: Array, index: Array) -> Array:
        return rows_of(self.ratios, entry)[:, None] * rows_of(vectors, index)

    def forward(self, vectors: Array) -> Array:
        """L⁻¹ b."""

        def step(found: Array, entry: Array, row: Array, column: Array) -> Array:
            return added(found, row, -self._products(entry, found, column))

        given = _padded(rows_of(self._scaled(vectors, -1), self.plan.order))
        found = _in_turn(step, given, self.plan.below)
        return (self._on_core(self.cores.solve, found, False) / self.roots[:, None])[:-1]

    def backward(self, vectors: Array) -> Array:
        """L⁻ᵀ z, which for standard normal z has the precision H."""

        def step(found: Array, entry: Array, row: Array, column: Array) -> Array:
            return added(found, column, -self._products(entry, found, row))

        found = self._on_core(self.cores.solve, _padded(vectors) / self.roots[:, None], True)
        found = _in_turn(step, found, self.plan.below, reverse=True)
        return self._scaled(rows_of(found, self.plan.places), -1)

    def transposed_times(self, vectors: Array) -> Array:
        """Lᵀ x, the inverse of `backward`."""
        given = _padded(rows_of(self._scaled(vectors, 1), self.plan.order))

        def step(found: Array, entry: Array, row: Array, column: Array) -> Array:
            return added(found, column, self._products(entry, given, row))

        found = _in_turn(step, given, self.plan.below) * self.roots[:, None]
        return self._on_core(self.cores.transposed_times, found)[:-1]


def _padded(vectors: Array) -> Array:
    return jnp.pad(vectors, ((0, 1), (0, 0), (0, 0)))
