"""Batches of matrices that JAX before 0.11.1 would wait on for ever."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.runtime.batching import on_cores
from jaxmc.runtime.control import stage

pytestmark = pytest.mark.stacks
ROOTS = np.random.default_rng(0).normal(size=(4, 250, 16, 16)).astype(np.float32)
MATRICES = ROOTS @ ROOTS.mT + 16 * np.eye(16, dtype=np.float32)


def figures(matrices, xp=jnp):
    """Each is independent of the others, so XLA runs them side by side."""
    return xp.stack(
        [
            xp.linalg.cholesky(matrices)[..., -1, -1],
            xp.linalg.cholesky(2 * matrices)[..., -1, -1],
            xp.linalg.solve(matrices, matrices**2)[..., 0, 0],
            xp.linalg.eigvalsh(matrices)[..., -1],
        ],
        axis=-1,
    )


def test_large_batches_on_every_core_and_under_vmap():
    compiled = stage()(lambda matrices: figures(matrices))
    known = figures(MATRICES.astype(float), np)
    for _ in range(20):
        found = list(on_cores(lambda each: np.asarray(compiled(each)), MATRICES))
        mapped = jax.vmap(jax.vmap(compiled))(MATRICES)
        np.testing.assert_allclose([found, mapped], [known, known], rtol=1e-4)


def test_a_stage_with_a_factor_can_be_differentiated():
    compiled = stage()(lambda matrix: 2 * jnp.log(jnp.linalg.cholesky(matrix).diagonal()).sum())
    matrix = MATRICES[0, 0]
    np.testing.assert_allclose(jax.grad(compiled)(matrix), np.linalg.inv(matrix), atol=1e-6)
