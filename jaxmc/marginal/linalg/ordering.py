"""The order in which a sparse matrix is eliminated, worked out once on the host.

Each *level* takes variables of locally least degree, no two of them neighbours, so that all can be
eliminated at once (Liu, 1985). What is left when that no longer pays is a dense *core*.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmc.runtime.devices import on_cpu
from jaxmc.runtime.errors import Unsuitable
from jaxmc.runtime.pytrees import Array, Record, static

# A sparse update costs about as much as this many operations of a dense factorisation.
SPARSE_COST = 128
DENSE_OVERHEAD = 4_096  # of those, for each row: a library takes small matrices one at a time
MOST_UPDATES = 2 * 10**7  # whose indices take a third of a gigabyte
LARGEST_CORE = 3_000  # whose factor takes about a third of a second
MOST_LEVELS = 200
BATCH_LIMITS = 16, 4_096  # updates that are applied together: few pad little, and many loop little


class Elimination(Record):
    """A matrix is stored as a vector: the diagonal outside the core, the entries below it, the core
    as a square by columns, and one spare entry that padding reads and writes.

    Both tables have axes (batch, operand, update). No update of a batch reads what another writes.
    """

    order: Array  # the variable in each place
    places: Array  # its inverse
    updates: Array  # entry −= left · right / pivot
    below: Array  # an entry's number among those below the diagonal, its row and its column
    columns: Array  # of each entry below the diagonal
    core: int = static()

    @property
    def size(self) -> int:
        return len(self.order)

    @property
    def num_entries(self) -> int:
        """Before the core."""
        return self.size - self.core + len(self.columns)

    @property
    def length(self) -> int:
        return self.num_entries + self.core**2 + 1

    @property
    def cost(self) -> float:
        """Of one factorisation, in sparse updates."""
        return self.updates.size / 4 + self.core**3 / 3 / SPARSE_COST


class Storage(NamedTuple):
    """Where each entry of the factor lies in the vector."""

    places: np.ndarray
    keys: np.ndarray  # column · size + row, of the entries below the diagonal, in order
    core: int

    def of_places(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        size = len(self.places)
        outside = size - self.core
        row, column = np.maximum(first, second), np.minimum(first, second).astype(np.int64)
        below = outside + np.searchsorted(self.keys, column * size + row)
        in_core = outside + len(self.keys) + (column - outside) * self.core + row - outside
        found = np.where(column >= outside, in_core, np.where(row == column, row, below))
        return found.astype(np.int32)

    def __call__(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """For entries of the pattern, in either triangle. A negative index gives the spare one."""
        spare = len(self.places) - self.core + len(self.keys) + self.core**2
        found = self.of_places(self.places[rows], self.places[columns])
        return np.where((rows < 0) | (columns < 0), np.int32(spare), found)


def _independent(graph: sparse.csr_array, rng: np.random.Generator) -> np.ndarray:
    """Luby's algorithm, by degree. The graph has its diagonal."""
    degrees = np.diff(graph.indptr) - 1
    priority = degrees + rng.random(len(degrees)) / 2

    def least_around(values: np.ndarray) -> np.ndarray:
        return np.minimum.reduceat(values[graph.indices], graph.indptr[:-1])

    is_open = degrees**2 * SPARSE_COST < 2 * (len(degrees) ** 2 + DENSE_OVERHEAD)
    # One that is far above most others would fill in what their elimination could have spared.
    is_open &= degrees <= 4 * np.quantile(degrees, 0.25) + 2
    chosen = np.zeros(len(degrees), bool)
    for _ in range(4):  # each round settles most of those that are left
        own = np.where(is_open, priority, np.inf)
        chosen |= is_open & (own == least_around(own))
        is_open &= least_around(~chosen)
    chosen[-1] &= not chosen.all()  # the core is never empty
    return chosen


def _batched(levels: list[np.ndarray], padding: list[int]) -> np.ndarray:
    total = sum(level.shape[1] for level in levels)
    mean = total // max(len(levels), 1)
    # A GPU's time goes on the turns, of which it then takes at most two a level.
    size = int(np.clip(mean // 4, *BATCH_LIMITS)) if on_cpu() else mean + 1
    fill = np.array(padding, np.int32)[:, None]
    parts = [part for each in levels for part in (each, fill.repeat(-each.shape[1] % size, 1))]
    joined = np.concatenate([fill[:, :0], *parts], axis=1, dtype=np.int32)
    return np.ascontiguousarray(joined.reshape(len(padding), -1, size).swapaxes(0, 1))


def _tables(
    order: np.ndarray, levels: list[tuple[np.ndarray, np.ndarray]], core: int
) -> tuple[Elimination, Storage]:
    size = len(order)
    places = np.argsort(order).astype(np.int32)
    keys = [np.sort(places[c].astype(np.int64) * size + places[r]) for c, r in levels]
    storage = Storage(places, np.concatenate([np.zeros(0, np.int64), *keys]), core)
    updates, below = [], []
    start = size - core
    for level in keys:
        column, row = (each.astype(np.int32) for each in np.divmod(level, size))
        entry = np.arange(len(level), dtype=np.int32)
        below.append(np.stack([start - (size - core) + entry, row, column]))
        # Each entry is paired with itself and with those above it in its column.
        top = np.searchsorted(column, column).astype(np.int32)
        counts = entry - top + 1
        left = entry.repeat(counts)
        right = (top - np.cumsum(counts) + counts).repeat(counts) + np.arange(len(left))
        changed = storage.of_places(row[left], row[right])
        table = np.stack([changed, start + left, start + right, column[left]], dtype=np.int32)
        updates.append(table[:, np.argsort(changed, kind="stable")])  # for the cache
        start += len(level)
    spare = start + core**2
    tables = _batched(updates, [spare] * 4), _batched(below, [len(storage.keys), size, size])
    columns = (storage.keys // size).astype(np.int32)
    return Elimination(order.astype(np.int32), places, *tables, columns, core), storage


def analyse(pattern: sparse.sparray) -> tuple[Elimination, Storage]:
    """For a symmetric pattern.

    Raises:
        Unsuitable: If the factor would fill in too much.
    """
    size = pattern.shape[0]
    graph = sparse.csr_array(pattern.astype(bool) + sparse.eye_array(size, dtype=bool))
    left = np.arange(size)
    rng = np.random.default_rng(0)
    order: list[np.ndarray] = []
    levels: list[tuple[np.ndarray, np.ndarray]] = []
    num_updates = 0
    while len(levels) < MOST_LEVELS and (chosen := _independent(graph, rng)).any():
        neighbours = graph[chosen][:, ~chosen]
        degrees = np.diff(neighbours.indptr).astype(np.int64)
        num_updates += np.sum(degrees * (degrees + 1) // 2)
        if num_updates > MOST_UPDATES:
            break
        order.append(left[chosen])
        left = left[~chosen]
        levels.append((order[-1].repeat(degrees), left[neighbours.indices]))
        graph = sparse.csr_array(graph[~chosen][:, ~chosen] + neighbours.T @ neighbours)
    if len(left) > LARGEST_CORE:
        raise Unsuitable(f"its Cholesky factor would have a dense block of {len(left):,} rows")
    return _tables(np.concatenate([*order, left]), levels, len(left))
