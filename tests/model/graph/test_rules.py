"""The table of rules against JAX's own transformations."""

import contextlib
import inspect
import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxmc.model.graph import batching, closures, dependence, rules
from jaxmc.model.graph.graph import apply
from jaxmc.runtime.pytrees import is_tracing

INDEX = np.array([3, 0, 0, 5, 2, 4])
MATRIX = np.random.default_rng(0).normal(size=(3, 3))
WEIGHTS = np.linspace(-1, 2, 6, dtype=np.float32)


def every_other(count, value):
    return jax.lax.cond(count % 2, lambda: (count + 1, value), lambda: (count + 3, -value))


OPERATIONS = [
    jnp.sin,
    lambda x: x * x[::-1],
    lambda x: x + jnp.roll(x, 1),
    lambda x: x[INDEX],
    lambda x: x - x.sum() / 9,
    lambda x: (x.reshape(2, 3) @ MATRIX).ravel(),
    lambda x: jnp.einsum("ij,ik->ij", x.reshape(3, 2), x.reshape(3, 2)).ravel(),
    lambda x: x.reshape(2, 3).T.ravel(),
    lambda x: jnp.zeros(6).at[INDEX].add(x),
    lambda x: jnp.pad(x[1:], (0, 1)),
    lambda x: jnp.concatenate([x[:3], x.reshape(3, 2).max(axis=1)]),
    lambda x: jnp.stack([x[:3], x[3:]], axis=1).ravel(),
    lambda x: x[(jnp.abs(x[::-1]) * 5).astype(int) % 6],
    lambda x: jnp.asarray(MATRIX[0])[(x > 0).astype(int)],
    lambda x: jnp.repeat(jnp.take_along_axis(x.reshape(3, 2), (x[:3, None] > 0) * 1, 1)[:, 0], 2),
    lambda x: jnp.sort(x.reshape(3, 2), axis=0).ravel(),
    lambda x: jax.lax.scan(lambda last, new: (new, last * new), 1.0, x, reverse=True)[1],
    lambda x: jax.lax.cond(x[0] > 0, lambda: x, lambda: x[::-1]),
    lambda x: jnp.fft.fft(x).real,
    lambda x: x + jnp.log(jnp.zeros((0, 6)) - x**2).sum(axis=0),
    lambda x: jax.nn.softmax(x.reshape(2, 3)).ravel(),
    lambda x: (x.reshape(2, 3) @ MATRIX[0]).repeat(3),
    lambda x: jnp.tile(x[:2] @ x.reshape(2, 3), 2),
    lambda x: jnp.tile((x[:3] / (2 + jnp.sin(x[5]))) ** 2, 2),
    lambda x: jax.lax.scan(lambda n, new: (n + 1, new * jnp.asarray(INDEX + 1)[n]), 0, x)[1],
    lambda x: jax.lax.scan(every_other, 0, x)[1],
    lambda x: lax.broadcast_in_dim(x[:4].reshape(2, 2), (2, 2, 3), (1, 0)).ravel()[::2],
    lambda x: jnp.concatenate([x[:0], jnp.roll(x, 0)]),
    jax.checkpoint(lambda x: jnp.polyval(jnp.arange(3.0), jnp.log2(1 + x**2))),
    lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, (3,), (2,)), (0,)),
    lambda x: jnp.linalg.cholesky(1 + x.reshape(6, 1, 1) ** 2).ravel(),
    # For the last three the analysis claims more than there is.
    lambda x: lax.reshape(x.reshape(2, 3), (6,), (1, 0)),
    lambda x: jnp.cumsum(x.reshape(2, 3), axis=1).ravel(),
    lambda x: x.at[1].set(x[4]),
]


def composed(chosen):
    def program(x):
        for index in chosen:
            x = OPERATIONS[index](x)
        return x

    return program


def assert_covers_what_matters(chosen):
    """Change each input in turn, and see which outputs move. Returns those, and what was found."""
    graph, _ = closures.trace(composed(chosen), None, jnp.zeros(6), final=True)
    found = dependence.analyse(graph, graph.inputs[0], {})
    claimed = (found.owners[..., None] == np.arange(6)).any(axis=1) | found.entangled
    start, new = np.random.default_rng(0).normal(size=(2, 6, 40)).astype(np.float32)
    columns = np.hstack(
        [start, *(np.where(np.arange(6)[:, None] == n, new, start) for n in range(6))]
    )
    function = composed(chosen)
    # jaxmc differentiates the recorded graph, in reverse. Forward mode is independent of that.
    recorded, _ = closures.trace(function, None, jnp.zeros(6))
    reverse = jax.grad(lambda x: recorded((), [x])[0] @ WEIGHTS)
    slope, _ = closures.trace(reverse, None, jnp.zeros(6), final=True)

    @jax.jit
    def both(x):
        ours = [batching.evaluate(each, [x], 1, regroup=True)[0] for each in (graph, slope)]
        return ours, jax.vmap(function, 1, 1)(x), jax.vmap(jax.jacfwd(function), 1, 2)(x)

    (ours, gradients), theirs, jacobians = both(columns)
    np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)
    scale = 1 + np.abs(jacobians).max(axis=(0, 1))
    np.testing.assert_allclose(
        gradients / scale, np.einsum("o,oic->ic", WEIGHTS, jacobians) / scale, atol=1e-3
    )
    assert not (np.any(np.abs(jacobians) > 1e-4 * scale, axis=-1) & ~claimed).any()
    outputs = np.asarray(theirs).reshape(6, 7, 40)
    moved = (np.abs(outputs[:, 1:] - outputs[:, :1]) > 1e-4).any(axis=-1)
    assert not (moved & ~claimed).any()
    colours = dependence.colouring(found)
    assert all(len(set(colours[row])) == row.sum() for row in moved)
    return moved, claimed


@pytest.mark.parametrize("index", range(len(OPERATIONS) - 3))
def test_the_analysis_of_one_operation_is_exact(index):
    np.testing.assert_array_equal(*assert_covers_what_matters([index]))


@pytest.mark.slow
@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(st.lists(st.integers(0, len(OPERATIONS) - 1), min_size=2, max_size=4))
def test_the_analysis_of_random_programs_misses_nothing(chosen):
    assert_covers_what_matters(chosen)


LISTING = """
import gc, jax, jaxmc
from jax.extend.core import Primitive
print(*{each.name for each in gc.get_objects() if isinstance(each, Primitive)})
"""


@pytest.mark.stacks
def test_every_primitive_of_the_installed_jax_is_classified():
    """In a process of its own, where no other test has imported more of them."""
    names = subprocess.check_output([sys.executable, "-c", LISTING], text=True, timeout=120).split()
    assert len(names) > 200 and set(names) - rules.RULES.keys() == {"site"}


def elementwise_programs():
    """A call of each such primitive that `jax.lax` has a function of real operands for."""
    for name, rule in rules.RULES.items():
        if rule.dependence != "elementwise" or not inspect.isfunction(
            function := getattr(lax, name, None)
        ):
            continue
        if name == "polynomial":  # it takes a sequence, and `polyval` above reaches it
            continue
        parameters = inspect.signature(function).parameters.values()
        count = sum(each.default is each.empty for each in parameters)

        def program(x, function=function, count=count):
            inside = jax.nn.sigmoid(x)
            return jnp.real(function(*(jnp.roll(inside, n) for n in range(count)))).astype(x.dtype)

        with contextlib.suppress(TypeError, ValueError):  # it takes integers
            jax.eval_shape(program, jnp.zeros(6))
            yield program


@pytest.mark.slow
def test_each_elementwise_primitive_is_so():
    programs = list(elementwise_programs())

    def program(x):
        return jnp.stack([each(x) for each in programs])

    graph, _ = closures.trace(program, None, jnp.zeros(6), final=True)
    columns = np.random.default_rng(0).normal(size=(6, 5)).astype(np.float32)
    ours = jax.jit(lambda x: batching.evaluate(graph, [x], 1)[0])(columns)
    plain = np.stack([*map(jax.jit(program), columns.T)], axis=-1)
    np.testing.assert_allclose(ours, plain, rtol=1e-3, atol=1e-5)
    owners = dependence.analyse(graph, graph.inputs[0], {}).owners
    assert len(programs) > 50 and owners.shape[1] <= 3


@pytest.mark.slow
def test_what_is_called_linear_is():
    """f(u + v) = f(u) + f(v), for each set of operands of each node of the programs above."""
    rng, seen = np.random.default_rng(0), set()

    def test(node, operands, _):
        if is_tracing():  # inside a loop
            return
        real = [n for n, each in enumerate(operands) if jnp.issubdtype(each.dtype, jnp.floating)]
        for group in () if node.name in seen else node.rule.linear:
            if not (varied := [n for n in range(len(operands))[group] if n in real]):
                continue
            u, v = (
                {n: np.float32(rng.normal(size=operands[n].shape)) for n in varied} for _ in "uv"
            )
            first, second, total = (
                apply(node, [jnp.asarray(new.get(n, old)) for n, old in enumerate(operands)])[0]
                for new in (u, v, jax.tree.map(np.add, u, v))
            )
            if jnp.issubdtype(total.dtype, jnp.inexact):
                np.testing.assert_allclose(first + second, total, atol=1e-4, err_msg=node.name)
                assert node.is_linear_in(varied)
                seen.add(node.name)

    x = jnp.linspace(0.1, 1, 6)
    for operation in OPERATIONS:
        closures.trace(operation, None, x, final=True)[0]((), [x], test)
    assert len(seen) > 20


def test_a_parameter_that_a_rule_does_not_know_leaves_the_default():
    assert rules.rule_for("reshape", {"new_sizes": (6,), "dimensions": None}).batching == "reshape"
    assert rules.rule_for("reshape", {"new_sizes": (6,), "dimensions": (1, 0)}) == rules.DEFAULT
    assert rules.rule_for("exp", {"invented": 1}) == rules.rule_for("invented", {}) == rules.DEFAULT


def test_small_triangular_systems_are_solved_as_the_library_does():
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    flags = [
        dict(zip(names, each, strict=True)) for each in itertools.product([False, True], repeat=4)
    ]

    def program(x):
        matrices, sides = 2 + x[:18].reshape(2, 3, 3), x[18:].reshape(2, 3, 3)
        pairs = (matrices, sides), (jnp.arange(1.0, 19).reshape(2, 3, 3), sides)
        return jnp.stack([lax.linalg.triangular_solve(*p, **each) for p in pairs for each in flags])

    graph, _ = closures.trace(program, None, jnp.zeros(36), final=True)
    columns = np.random.default_rng(0).uniform(size=(36, 5)).astype(np.float32)
    ours = jax.jit(lambda x: batching.evaluate(graph, [x], 1)[0])(columns)
    np.testing.assert_allclose(ours, jax.jit(jax.vmap(program, -1, -1))(columns), 1e-4, 1e-5)
