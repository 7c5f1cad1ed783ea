"""The field's factor as a quadratic in the hyperparameters, so that a draw needs no Hessian.

With much data the hyperparameters vary little, and so does the factor. Any triangular matrix gives
a valid proposal, so an error here costs only efficiency.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import lapack

from jaxmc.linalg.cholesky import BlendedCores, Factor
from jaxmc.linalg.gaussian import Gaussian
from jaxmc.model.curvature import Curvature, block_for
from jaxmc.proposals.nested.marginal import Marginal
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.pytrees import Array, Record

SPACING = 1.7  # of the nodes, in standard deviations: that of three-point Gauss–Hermite quadrature


def stencil(size: int) -> np.ndarray:
    """With the origin, as many points as a quadratic has terms."""
    unit = np.eye(size)
    first, second = np.triu_indices(size, 1)
    return np.concatenate([unit, -unit, unit[first] + unit[second]])


def nodes(size: int) -> np.ndarray:
    return SPACING * np.concatenate([np.zeros((1, size)), stencil(size)])


def weights(t: Array) -> Array:
    """For each row, those of the values at the `nodes`."""
    size = t.shape[1]
    first, second = np.triu_indices(size)

    def terms(t: Any) -> Array:
        xp = namespace(t)
        return xp.concatenate([xp.ones((len(t), 1), t.dtype), t, t[:, first] * t[:, second]], 1)

    return terms(t) @ np.linalg.inv(terms(nodes(size))).astype(t.dtype)


class Table(Record):
    """The parts of the factor, with a row for each node."""

    ratios: Array
    log_roots: Array
    inverses: Array

    @classmethod
    def of(cls, ratios: np.ndarray, roots: np.ndarray, cores: np.ndarray) -> "Table":
        invert = lapack.get_lapack_funcs("trtri", (cores,))
        for core in cores:
            core[...] = invert(core.T, lower=False)[0].T
        return jax.device_put(cls(ratios, np.log(roots), cores))


class Interpolated(Record):
    """It stands in for a `Curvature`."""

    exact: Curvature
    marginal: Marginal
    table: Table

    @property
    def width(self) -> int:
        plan = self.exact.plan
        block = block_for(max(plan.num_entries, self.exact.density.program.footprint))
        return block * (4 if plan.core**2 > 8 * plan.num_entries else 1)  # for the core's products

    def at(self, hyper: Array, x: Array) -> tuple[Array, Array, Gaussian]:
        found = self.exact.derivatives(hyper, x)
        table = self.table
        shares = weights(self.marginal.standardised(hyper.T)).T
        parts = table.ratios.T @ shares, jnp.exp(table.log_roots.T @ shares)
        factor = Factor(self.exact.plan, *parts, BlendedCores(table.inverses, shares))
        return found.value, found.gradient, Gaussian.of(factor, found.sums, found.differences)
