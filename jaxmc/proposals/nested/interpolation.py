"""The field's factor as a quadratic in the hyperparameters, so that a draw needs no Hessian.

With much data the hyperparameters vary little, and so does the factor. Any triangular matrix gives
a valid proposal, so an error here costs only efficiency.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import lapack

from jaxmc.marginal.curvature import Curvature, block_for
from jaxmc.marginal.linalg.cholesky import BlendedCores, Factor
from jaxmc.marginal.linalg.gaussian import Gaussian
from jaxmc.marginal.linalg.ordering import Elimination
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
    """The parts of the factor, with a row for each node.

    The rows of L are scaled to unit length first. A non-centred effect's own scale then drops out,
    and with it an error that the data would magnify where effects trade off against each other.
    """

    ratios: Array
    log_roots: Array
    inverses: Array
    log_scales: Array

    @classmethod
    def of(
        cls, plan: Elimination, ratios: np.ndarray, roots: np.ndarray, cores: np.ndarray
    ) -> "Table":
        """The arrays are overwritten."""
        outside = plan.size - plan.core
        entries, rows, columns = np.asarray(plan.below).swapaxes(0, 1).reshape(3, -1)
        invert = lapack.get_lapack_funcs("trtri", (cores,))
        scales = np.ones_like(roots)
        for ratio, root, core, scale in zip(ratios, roots, cores, scales, strict=True):
            squares = np.bincount(rows, (ratio[entries] * root[columns]) ** 2, len(root))
            squares = squares + np.concatenate([root[:outside] ** 2, np.sum(core**2, axis=0), [1]])
            scale[...] = np.sqrt(squares)
            ratio[entries] *= scale[columns] / scale[rows]
            root[:outside] /= scale[:outside]
            core[...] = invert((core / scale[outside:-1]).T, lower=True)[0]
        return jax.device_put(cls(ratios, np.log(roots), cores, np.log(scales[:, plan.places])))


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
        cores = BlendedCores(table.inverses, shares)
        factor = Factor(self.exact.plan, *parts, cores, table.log_scales.T @ shares)
        return found.value, found.gradient, Gaussian.of(factor, found.sums, found.differences)
