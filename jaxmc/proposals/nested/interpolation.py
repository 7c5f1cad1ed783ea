"""The field's factor as a quadratic in the hyperparameters, so that a draw needs no Hessian.

With much data the hyperparameters vary little, and so does the factor. Any triangular matrix gives
a valid proposal, so an error here costs only efficiency.
"""

import functools

import jax.numpy as jnp
import numpy as np

from jaxmc.marginal.curvature import Curvature, block_for
from jaxmc.marginal.linalg.cholesky import BlendedCores, Factor
from jaxmc.marginal.linalg.gaussian import Gaussian
from jaxmc.marginal.linalg.ordering import Elimination
from jaxmc.optimize.parabolas import stencil
from jaxmc.proposals.student import Component
from jaxmc.runtime.arrays import bookkeeping, inverse_of_lower, namespace, put, sums_by
from jaxmc.runtime.pytrees import Array, Record

SPACING = 1.7  # of the nodes, in standard deviations: that of three-point Gauss–Hermite quadrature


def nodes(size: int) -> np.ndarray:
    return SPACING * np.concatenate([np.zeros((1, size)), stencil(size)])


def _terms(t: Array) -> Array:
    """Of a quadratic."""
    xp = namespace(t)
    first, second = np.triu_indices(t.shape[1])
    return xp.concatenate([xp.ones((len(t), 1), t.dtype), t, t[:, first] * t[:, second]], 1)


@functools.cache
def _coefficients(size: int) -> np.ndarray:
    return np.linalg.inv(_terms(nodes(size)))


def weights(t: Array) -> Array:
    """For each row, those of the values at the `nodes`."""
    return _terms(t) @ _coefficients(t.shape[1]).astype(t.dtype)


class Table(Record):
    """The parts of the factor, with a row for each node.

    The rows of L are scaled to unit length first. A non-centred effect's own scale then drops out,
    and with it an error that the data would magnify where effects trade off against each other.
    """

    ratios: Array
    log_roots: Array
    inverses: Array
    log_scales: Array

    @staticmethod
    @bookkeeping()
    def of(plan: Elimination, ratios: Array, roots: Array, cores: Array) -> "Table":
        xp = namespace(plan, ratios)
        outside = plan.size - plan.core
        entries, rows, columns = plan.below.swapaxes(0, 1).reshape(3, -1)
        below = sums_by(rows, ((ratios[:, entries] * roots[:, columns]) ** 2).T, roots.shape[1]).T
        diagonal = roots[:, :outside] ** 2, xp.sum(cores**2, axis=1), xp.ones_like(roots[:, :1])
        scales = xp.sqrt(below + xp.concatenate(diagonal, axis=1))
        scaled = ratios[:, entries] * scales[:, columns] / scales[:, rows]
        log_roots = xp.log(roots) - xp.log(scales) * (np.arange(plan.size + 1) < outside)
        pairs = zip(cores, scales[:, outside:-1], strict=True)
        inverses = xp.stack([inverse_of_lower((core / scale).T) for core, scale in pairs])
        log_scales = xp.log(scales[:, plan.places])
        return Table(put(ratios, (..., entries), scaled), log_roots, inverses, log_scales)


class Interpolated(Record):
    """It stands in for a `Curvature`."""

    exact: Curvature
    frame: Component  # of the hyperparameters
    table: Table

    @property
    def width(self) -> int:
        plan = self.exact.plan
        block = block_for(max(plan.num_entries, self.exact.density.program.footprint))
        return block * (4 if plan.core**2 > 8 * plan.num_entries else 1)  # for the core's products

    def at(self, hyper: Array, x: Array) -> tuple[Array, Array, Gaussian]:
        found = self.exact.derivatives(hyper, x)
        table = self.table
        shares = weights(self.frame.whiten(hyper.T)).T
        parts = table.ratios.T @ shares, jnp.exp(table.log_roots.T @ shares)
        cores = BlendedCores(table.inverses, shares)
        factor = Factor(
            self.exact.plan, *parts, cores, 0 * found.value, table.log_scales.T @ shares
        )
        return found.value, found.gradient, Gaussian.of(factor, found.sums, found.differences)
