"""The sparse factor against SciPy's dense one, on generated patterns."""

import jax
import numpy as np
import pytest
from scipy import linalg, sparse

from jaxmc.marginal.linalg import ordering, sparsity
from jaxmc.marginal.linalg.cholesky import Factor
from jaxmc.marginal.linalg.gaussian import Gaussian
from jaxmc.runtime.errors import Unsuitable


def design(kind, size, rng):
    """Rows that each tie a few variables together."""
    index = np.arange(size)
    side = int(size**0.5)
    groups = rng.integers(size // 2, size=3 * size)
    columns = {
        "diagonal": [index],
        "walk": [index[1:], index[:-1]],
        "lattice": [np.r_[index[1:], index[side:]], np.r_[index[:-1], index[:-side]]],
        "nested": [size // 2 + groups, 1 + groups // 9, 0 * groups],
        "crossed": [size // 2 + groups, rng.integers(1, size // 8, size=3 * size), 0 * groups],
        "random": list(rng.integers(size, size=(3, size // 2))),
        "dense": list(index[:, None]),
    }[kind]
    rows = np.tile(np.arange(len(columns[0])), len(columns))
    values = rng.normal(size=len(rows))
    return sparse.csr_array((values, (rows, np.concatenate(columns))), (len(columns[0]), size))


def stored(rows, count, rng):
    size = rows.shape[1]
    plan, storage = ordering.analyse(abs(rows.T) @ abs(rows))
    weights = rng.uniform(0.5, 2, (count, rows.shape[0]))
    dense = np.stack([((rows.T * each) @ rows).toarray() + np.eye(size) for each in weights])
    i, j = np.nonzero(np.tril(dense[0]))
    matrices = np.zeros((plan.length, count))
    matrices[storage(i, j)] = dense[:, i, j].T
    return plan, matrices, dense


KINDS = "diagonal", "walk", "lattice", "nested", "crossed", "random", "dense"


@pytest.mark.parametrize("kind", KINDS)
def test_solves_and_determinants(kind, float64):
    rng = np.random.default_rng(0)
    plan, matrices, dense = stored(design(kind, 200, rng), 3, rng)
    vectors = rng.normal(size=(200, 2, 3))

    @jax.jit
    def everything(plan, matrices):
        factor = Factor.of(plan, matrices)
        white = factor.forward(vectors)
        solved = factor.backward(white)
        return white, solved, factor.transposed_times(solved), factor.log_determinant

    white, solved, again, log_determinant = everything(plan, matrices)
    for n, matrix in enumerate(dense):
        lower = linalg.cholesky(matrix[np.ix_(plan.order, plan.order)], lower=True)
        known = linalg.solve_triangular(lower, vectors[np.asarray(plan.order), :, n], lower=True)
        np.testing.assert_allclose(white[..., n], known, atol=1e-10)
        np.testing.assert_allclose(
            solved[..., n], linalg.solve(matrix, vectors[..., n]), atol=1e-10
        )
        assert log_determinant[n] == pytest.approx(np.log(np.diag(lower)).sum())
    np.testing.assert_allclose(again, white, atol=1e-10)


@pytest.mark.parametrize("count", [1, 3])
def test_sums_that_stand_as_variables(count, float64):
    rng = np.random.default_rng(1)
    plan, matrices, (dense,) = stored(design("nested", 60, rng), 1, rng)
    size = 60 - count
    sums = rng.normal(size=(size, count))
    onto = np.concatenate([np.eye(size), sums.T])
    covariance = np.linalg.inv(onto.T @ dense @ onto)

    @jax.jit
    def everything(unit):
        gaussian = Gaussian.of(Factor.of(plan, matrices), sums[..., None])
        root = gaussian.unwhiten(unit)
        return root, gaussian.whiten(unit), gaussian.standardise(root), gaussian.log_volume

    root, transposed, unit, log_volume = (a[..., 0] for a in everything(np.eye(size)[..., None]))
    np.testing.assert_allclose(root @ root.T, covariance, atol=1e-10)
    np.testing.assert_allclose(transposed, root.T, atol=1e-10)
    np.testing.assert_allclose(unit, np.eye(size), atol=1e-10)
    assert 2 * log_volume == pytest.approx(np.linalg.slogdet(covariance)[1])


def test_an_indefinite_matrix_still_gives_a_distribution():
    rng = np.random.default_rng(2)
    plan, matrices, _ = stored(design("crossed", 80, rng), 2, rng)
    factor = jax.jit(Factor.of)(plan, matrices * [1, -1])
    assert np.isfinite(factor.log_determinant).all()


@pytest.mark.parametrize("kind", ["walk", "nested"])
def test_the_work_follows_the_size(kind):
    small, large = (
        ordering.analyse(abs(rows.T) @ abs(rows))[0]
        for rows in (design(kind, size, np.random.default_rng(0)) for size in (2_000, 20_000))
    )
    assert large.cost < 12 * small.cost and large.length < 12 * small.length


def test_too_much_fill_is_refused():
    generator = np.random.default_rng(0)
    rows = sparse.random_array((60_000, 8_000), density=5e-4, random_state=generator)
    with pytest.raises(Unsuitable, match="dense block"):
        ordering.analyse(rows.T @ rows)


@pytest.mark.parametrize("kind", KINDS)
def test_a_pattern_is_found_from_products(kind):
    rows = design(kind, 300, np.random.default_rng(3))
    probes = []

    def touches(vectors):
        probes.extend(vectors)
        return (rows @ vectors.T).T != 0

    found = sparsity.find(touches, np.ones(rows.shape[0], bool), [1, 149, 150])
    assert (found != rows.astype(bool)).nnz == 0
    assert len(probes) < 150 or kind in ("dense", "random")


def test_a_pivot_that_cancels_to_rounding_is_counted():
    rows = sparse.csr_array(np.c_[np.eye(30), -np.ones(30)])  # effects that are tied to their mean
    plan, storage = ordering.analyse(abs(rows.T) @ abs(rows))
    dense = np.stack([tie * (rows.T @ rows).toarray() + np.eye(31) for tie in (1e2, 1e7)])
    i, j = np.nonzero(np.tril(dense[0]))
    matrices = np.zeros((plan.length, 2), np.float32)
    matrices[storage(i, j)] = dense[:, i, j].T
    assert jax.jit(Factor.of)(plan, matrices).num_lost.tolist() == [0, 1]
