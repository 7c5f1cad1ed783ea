"""The pattern of a matrix that is known only through its products with vectors.

Blocks of columns are cut finer and finer. Blocks that share no row are probed by one vector
(Curtis, Powell and Reid, 1974), so the number of probes grows with the log of the size.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from jaxmc.runtime.errors import Unsuitable

BRANCHES = 4  # into which a block is cut
PROBES = 8  # in one call
MOST_COLOURS = 600
MOST_ENTRIES = 3 * 10**7


def colouring(pattern: sparse.csr_array, alone: np.ndarray | None = None) -> np.ndarray:
    """Greedy colours for the columns, under which no row has two alike.

    Those marked `alone` share theirs with no other.
    """
    if alone is not None and alone.any():
        own = np.cumsum(alone) - 1
        if not alone.all():
            own[~alone] = alone.sum() + colouring(pattern[:, ~alone])
        return own
    too_dense = Unsuitable(f"its terms tie more than {MOST_COLOURS} of its elements together")
    if np.diff(pattern.indptr).max(initial=0) > MOST_COLOURS:
        raise too_dense
    conflicts = sparse.csr_array(sparse.tril(pattern.T @ pattern, -1))
    ends, earlier = conflicts.indptr.tolist(), conflicts.indices.tolist()
    colours: list[int] = []
    for column in range(pattern.shape[1]):
        taken = {colours[each] for each in earlier[ends[column] : ends[column + 1]]}
        colours.append(next(each for each in range(len(taken) + 1) if each not in taken))
    if max(colours) >= MOST_COLOURS:
        raise too_dense
    return np.array(colours)


def by_colour(pattern: sparse.csr_array, colours: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    """The rows and the columns of each colour's entries."""
    rows, columns = pattern.tocoo().coords
    order = np.argsort(colours[columns].astype(np.int16), kind="stable")
    ends = np.cumsum(np.bincount(colours[columns], minlength=colours.max() + 1))[:-1]
    return [(rows[each], columns[each]) for each in np.split(order, ends)]


def find(
    touches: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, sizes: list[int]
) -> sparse.csr_array:
    """The pattern within the marked `rows`. The columns come in blocks of these `sizes`.

    `touches` says, for each of `PROBES` vectors, which rows of its product are not zero.
    """
    size = sum(sizes)
    weights = np.random.default_rng(0).uniform(1, 2, size)  # so that no entries cancel
    pattern = sparse.csr_array(rows[:, None])
    parent = np.zeros(size, int)
    branch = np.repeat(np.arange(len(sizes)), sizes)
    while True:  # every turn divides the longest block
        block = (
            np.cumsum((np.diff(parent, prepend=-1) != 0) | (np.diff(branch, prepend=0) != 0)) - 1
        )
        first = np.searchsorted(block, np.arange(block[-1] + 1))
        child = np.full((pattern.shape[1], branch.max() + 1), -1, np.int32)
        child[parent[first], branch[first]] = block[first]
        colours = colouring(pattern)
        entries = by_colour(pattern, colours)
        labels, probe = np.unique(colours[parent] * child.shape[1] + branch, return_inverse=True)
        found = []
        for start in range(0, len(labels), PROBES):
            hits = touches(weights * (probe == np.arange(start, start + PROBES)[:, None]))
            for label, hit in zip(labels[start:], hits, strict=False):
                row, column = entries[label // child.shape[1]]
                column = child[column, label % child.shape[1]]
                kept = hit[row] & (column >= 0)
                found.append((row[kept], column[kept]))
            if sum(len(row) for row, _ in found) > MOST_ENTRIES:
                raise Unsuitable("its terms depend on too many of its elements")
        row, column = map(np.concatenate, zip(*found, strict=True))
        pattern = sparse.csr_array(
            (np.ones(len(row), bool), (row, column)), (len(rows), len(first))
        )
        if len(first) == size:
            return pattern
        lengths = np.diff(first, append=size)
        parent = block
        branch = (np.arange(size) - first[block]) * np.minimum(BRANCHES, lengths[block])
        branch //= lengths[block]
