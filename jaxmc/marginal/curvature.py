"""The sparse Hessian of a density in its field: its pattern, and the Gaussian that it gives.

The pattern is found from numbers, so zeros in a design matrix count. If it misses an entry, the
Gaussian fits less well and is still a Gaussian.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxmc.marginal.field import Derivatives, Field
from jaxmc.marginal.linalg import ordering, sparsity
from jaxmc.marginal.linalg.cholesky import Factor, added, rows_of
from jaxmc.marginal.linalg.gaussian import Gaussian
from jaxmc.marginal.linalg.ordering import SPARSE_COST, Elimination, Storage
from jaxmc.model.density import Density
from jaxmc.model.target import Target
from jaxmc.runtime.control import outside_traces, stage
from jaxmc.runtime.devices import block_numbers, on_cpu
from jaxmc.runtime.errors import Unsuitable
from jaxmc.runtime.pytrees import Array, Record, is_traced, on_host, static

MOST_PRODUCTS = 10**8  # for one Hessian, whose indices then take 400 MB
FEW_SHARED = 8  # up to here, products are quicker written out than by a library
CANCELLED = 1e-3  # a walk's steps cancel only up to rounding, so less than this share is none
MOST_STARTS = 8  # of walks, for each to be given a dense column
BLOCK_NUMBERS = 2**24  # in the largest array of a block of draws
CACHED_NUMBERS = 2**15


def _is_shared(pattern: sparse.csr_array) -> np.ndarray:
    """The variables in so many rows that a dense product serves them best."""
    return pattern.sum(axis=0) > pattern.shape[0] / 8


class Piece(NamedTuple):
    """How one array of u adds to the Hessian."""

    shared: Array  # the colours that stand for one variable in all rows, such as an intercept
    own: Array  # (slot, row): each row's other entries, in the array of all colours and rows
    among_shared: Array  # where each kind of product is stored
    across: Array
    among_own: Array

    @classmethod
    def of(cls, pattern: sparse.csr_array, colours: np.ndarray, storage: Storage) -> "Piece":
        count = pattern.shape[0]
        rows, columns = pattern.tocoo().coords
        uses = np.bincount(columns, minlength=len(colours))
        is_shared = _is_shared(pattern) & (np.bincount(colours, uses > 0)[colours] == 1)
        shared = np.flatnonzero(is_shared)
        rows, columns = rows[~is_shared[columns]], columns[~is_shared[columns]]
        slots = np.arange(len(rows)) - np.searchsorted(rows, rows)
        width = slots.max(initial=-1) + 1
        if count * width * (len(shared) + width / 2) > MOST_PRODUCTS:
            raise Unsuitable("its terms depend on too many of its elements")
        own = np.full((width, count), -1, np.int32)
        own[slots, rows] = columns
        left, right = np.tril_indices(width)
        # A row that lacks a shared variable has a zero there, and no entry in the pattern.
        has = pattern[:, shared].T.toarray()
        meet = (has.astype(np.float32) @ has.T) * np.tri(len(shared)) > 0
        return cls(
            colours[shared].astype(np.int32),
            (colours[own] * count + np.arange(count)).astype(np.int32),
            storage(np.where(meet, shared[:, None], -1), shared),
            storage(np.where(has, shared[:, None], -1)[:, None], own),
            storage(own[left], own[right]),
        )

    def add_to(self, matrices: Array, slopes: Array, hessian_products: Array) -> Array:
        """Add Aᵀ W, made symmetric. Both have axes (colour, row, draw)."""
        if len(self.shared):
            a, w = rows_of(slopes, self.shared), rows_of(hessian_products, self.shared)
            if len(a) <= FEW_SHARED:
                products = jnp.sum(a[:, None] * w, axis=2)
            else:
                products = jnp.einsum("ird,jrd->ijd", a, w)
            matrices = added(matrices, self.among_shared, (products + products.swapaxes(0, 1)) / 2)
        if len(self.own):
            b, v = (
                rows_of(x.reshape(-1, x.shape[-1]), self.own) for x in (slopes, hessian_products)
            )
            left, right = np.tril_indices(len(self.own))
            matrices = added(
                matrices, self.among_own, (b[left] * v[right] + v[left] * b[right]) / 2
            )
        if self.across.size:
            matrices = added(matrices, self.across, (a[:, None] * v + w[:, None] * b) / 2)
        return matrices


def _concave(slopes: Array, hessian_products: Array) -> Array:
    """Without the terms of one predictor that curve the wrong way, as for an outlier under a t."""
    inner = jnp.sum(slopes * hessian_products, axis=0)
    lengths = jnp.sum(slopes**2, axis=0) * jnp.sum(hessian_products**2, axis=0)
    return jnp.where((inner > 0) & (inner**2 > 0.999 * lengths), 0, hessian_products)


def _derivatives(
    density: Density, field: Field, hyper: Array, x: Array, seeds: Array
) -> Derivatives:
    return density.run(field, lambda found: found, (hyper, x), seeds, is_gradient=True)


def block_for(numbers: int) -> int:
    """For a largest array of this size. A block waits for its longest run of Newton's method."""
    fitting, most = block_numbers(BLOCK_NUMBERS), 16 if on_cpu() else 256
    return min(1 << (max(fitting // numbers, 1).bit_length() - 1), most)


class Curvature(Record):
    density: Density
    seeds: Array  # for each colour, which variables have it
    pieces: list[Piece]
    plan: Elimination
    field: Field = static()
    is_gaussian: bool = static()  # whether the Hessian seemed the same all over the field

    @property
    def cost(self) -> float:
        """Of one Hessian and its factor, in sparse updates of about 10 ns."""
        products = sum(p.across.size + p.among_own.size for p in self.pieces)
        products += sum(p.among_shared.size * p.own.shape[1] for p in self.pieces) // SPARSE_COST
        return self.plan.cost + products + self.density.program.footprint * len(self.seeds)

    @property
    def width(self) -> int:
        """Points in a block."""
        sizes = [each.size for piece in self.pieces for each in piece]
        rows = self.density.program.footprint * len(self.seeds)
        block = block_for(max(self.plan.length, rows, *sizes))
        # Once the rows' products leave the cache, a wider block is slower for each point.
        return min(block, 4) if on_cpu() and max(sizes) > CACHED_NUMBERS else block

    def derivatives(self, hyper: Array, x: Array) -> Derivatives:
        return _derivatives(self.density, self.field, hyper, x, self.seeds)

    def at(self, hyper: Array, x: Array) -> tuple[Array, Array, Gaussian]:
        """For each column: the log density, its gradient, and the Gaussian of its curvature."""
        found = self.derivatives(hyper, x)
        matrices: Array = jnp.zeros((self.plan.length, x.shape[1]), x.dtype)
        for piece, slopes, hessian_products in zip(
            self.pieces, found.slopes, found.hessian_products, strict=True
        ):
            hessian_products = (
                hessian_products if self.is_gaussian else _concave(slopes, hessian_products)
            )
            matrices = piece.add_to(
                matrices, slopes, -jnp.where(jnp.isfinite(hessian_products), hessian_products, 0)
            )
        factor = Factor.of(self.plan, matrices)
        return found.value, found.gradient, Gaussian.of(factor, found.sums, found.differences)


@stage("field")
def _probe(density: Density, field: Field, hyper: Array, x: Array, seeds: Array) -> Sequence[Array]:
    found = _derivatives(density, field, hyper, x, seeds)
    slopes, hessian_products = (
        jnp.concatenate(each, axis=1)[..., 0] for each in (found.slopes, found.hessian_products)
    )
    return found.value, slopes, hessian_products


def _stand_in(leaf: Array) -> Array:
    """For traced data, values that are seldom invalid and hide no dependence."""
    if not is_traced(leaf):
        return leaf
    return np.full(leaf.shape, 0.7 if leaf.dtype.kind == "f" else 1, leaf.dtype)


def _pattern(density: Density, field: Field) -> tuple[sparse.csr_array, bool]:
    """Of the rows of A and W together, and whether the field is Gaussian."""
    rng = np.random.default_rng(0)
    sizes = [site.size for site in field.layout.sites] + field.sizes(field.sums)
    hyper = rng.uniform(0.1, 0.3, (field.num_hyperparameters, 1))
    x = rng.normal(0, 1, (field.layout.size, 1))

    def probe(x: np.ndarray, seeds: np.ndarray) -> Sequence[Any]:
        arrays = (each.astype(density.program.dtype) for each in (hyper, x, seeds))
        return on_host(_probe(density, field, *arrays))

    everything = rng.uniform(1, 2, (sparsity.PROBES, sum(sizes)))
    try:  # near the origin, where no link function has saturated
        value, _, hessian_products = probe(x / 100, everything)
    except (NotImplementedError, TypeError) as error:
        raise Unsuitable("it has no second derivatives") from error
    curved = np.abs(hessian_products[0]) > 0
    if not np.isfinite(value).all() or not curved.any():
        raise Unsuitable("its density is flat or not finite near the origin")
    is_gaussian = np.allclose(
        hessian_products[0, curved], probe(x, everything)[2][0, curved], 1e-5, 0
    )
    floors: list[Any] = [0, 0]
    if field.walks:
        walking = np.pad(field.is_state, (0, sum(sizes) - field.layout.size))
        _, *sized = probe(x / 100, everything * walking)
        floors = [CANCELLED * np.abs(each).max(axis=0) for each in sized]

    def touched(seeds: np.ndarray) -> np.ndarray:
        _, slopes, hessian_products = probe(x / 100, seeds)
        return (np.abs(slopes) > floors[0]) | (np.abs(hessian_products) > floors[1])

    def touched_in_any(seeds: np.ndarray) -> np.ndarray:
        """Entries may cancel to below the floor by chance, but not three times."""
        return np.any([touched(seeds * rng.uniform(1, 2, len(seeds.T))) for _ in range(3)], axis=0)

    pattern = sparsity.find(touched_in_any if field.walks else touched, curved, sizes)
    if 0 < len(starts := field.walk_starts) <= MOST_STARTS:
        # How long a start is remembered depends on the hyperparameters.
        columns = sparse.csr_array(np.isin(np.arange(sum(sizes)), starts)[None])
        pattern += sparse.csr_array((curved & (floors[0] > 0))[:, None]) @ columns
    return pattern, is_gaussian


def of(target: Target, field: Field) -> Curvature:
    """Raises `Unsuitable` if the Hessian is not sparse enough. The target remembers the pattern."""
    memo = {} if target.memo is None else target.memo.setdefault("curvatures", {})
    found = memo.get(field) or _analysed(target, field)
    if not is_traced(found):
        memo[field] = found._replace(density=None)
    return found._replace(density=target)


def patterns_of(target: Target) -> dict[str, Any]:
    """A `memo` for targets that are this one with rows masked, which then compile nothing new."""
    assert target.memo is not None
    with contextlib.suppress(Unsuitable):
        of(target, Field.of(target.program))
    return {"curvatures": target.memo.get("curvatures", {})}


def _analysed(target: Density, field: Field) -> Curvature:
    if field.follows_indices([*map(is_traced, target.data)]):
        raise Unsuitable("the indices of its groups are traced")
    concrete = Density(tuple(map(_stand_in, target.data)), None, target.program, target.plan)
    pattern, is_gaussian = outside_traces(functools.partial(_pattern, concrete, field))

    # Only arrays and sums that take part in some curvature are kept.
    sums = field.sizes(field.sums)
    used = np.split(pattern.sum(axis=0) > 0, field.layout.size + np.cumsum([0, *sums]))[1:-1]
    kept = [each.any() for each in used]
    pattern = pattern[:, np.repeat([True, *kept], [field.layout.size, *sums])]
    ends = np.cumsum([0, *field.sizes(field.cut.inner.outputs)])
    blocks = [pattern[start:end] for start, end in itertools.pairwise(ends)]
    curved = tuple(n for n, block in enumerate(blocks) if block.nnz)
    field = dataclasses.replace(field, curved=curved, sums=(*itertools.compress(field.sums, kept),))

    longest = max((blocks[n] for n in curved), key=lambda block: block.nnz)
    colours = sparsity.colouring(pattern, _is_shared(longest))
    plan, storage = ordering.analyse(pattern.T @ pattern)
    seeds = (colours == np.arange(colours.max() + 1)[:, None]).astype(target.program.dtype)
    pieces = [Piece.of(blocks[n], colours, storage) for n in curved]
    seeds, pieces, plan = jax.device_put((seeds, pieces, plan))
    return Curvature(target, seeds, pieces, plan, field, is_gaussian)
