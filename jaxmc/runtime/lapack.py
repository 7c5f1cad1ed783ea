"""Keeps JAX before 0.11.1 from waiting for ever on a CPU. It can go once those are not supported.

They hand a large batch of matrices to XLA's threads and wait for it on one of those threads, so as
many such calls as there are cores never end. Here a batch is cut into parts that run in place.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxmc.runtime import private
from jaxmc.runtime.devices import on_cpu

IN_PLACE = 200_000  # operations, below which jaxlib uses no threads
# No less than jaxlib's estimate of the operations for each side³.
COSTS = dict.fromkeys(("cholesky", "lu", "triangular_solve", "tridiagonal_solve"), 1)
COSTS |= dict.fromkeys(("eig", "eigh", "qr", "svd"), 30)


def _in_parts(primitive: core.Primitive, *operands: jax.Array, **params: Any) -> Any:
    *batch, rows, columns = operands[-1].shape
    side = max(operands[0].shape[len(batch) :])
    most = max((IN_PLACE - 1) // max(COSTS[primitive.name] * rows * columns * side, 1), 1)
    count = math.prod(batch)
    if count <= most:
        return primitive.bind(*operands, **params)
    flat = [each.reshape(count, *each.shape[len(batch) :]) for each in operands]
    found = jax.lax.map(lambda one: primitive.bind(*one, **params), flat, batch_size=most)
    return jax.tree.map(lambda each: each.reshape(*batch, *each.shape[1:]), found)


@functools.cache
def _stand_in(primitive: core.Primitive) -> core.Primitive:
    """The batch is cut when the program is lowered, and so after any `vmap` of the user's."""
    stand_in = core.Primitive(f"{primitive.name}_in_parts")
    stand_in.multiple_results = several = primitive.multiple_results

    def batched(operands: Any, axes: Any, **params: Any) -> tuple[Any, Any]:
        pairs = list(zip(operands, axes, strict=True))
        size = next(each.shape[axis] for each, axis in pairs if axis is not None)
        leading = (
            jax.lax.broadcast(each, [size]) if axis is None else jnp.moveaxis(each, axis, 0)
            for each, axis in pairs
        )
        found = stand_in.bind(*leading, **params)
        return found, [0] * len(found) if several else 0

    stand_in.def_impl(primitive.bind)
    stand_in.def_effectful_abstract_eval(primitive.abstract_eval)
    private.set_rules(stand_in, functools.partial(_in_parts, primitive), batched, like=primitive)
    return stand_in


def _rewritten(program: core.ClosedJaxpr) -> core.ClosedJaxpr:
    @functools.cache  # what was shared stays so, and is lowered once
    def visit(part: Any) -> Any:
        if isinstance(part, core.ClosedJaxpr):
            return part if (new := visit(part.jaxpr)) is part.jaxpr else part.replace(jaxpr=new)
        equations = [*map(replaced, part.eqns)]
        return part if equations == list(part.eqns) else part.replace(eqns=equations)

    def is_program(value: Any) -> bool:
        return isinstance(value, core.Jaxpr | core.ClosedJaxpr)

    def replaced(equation: core.JaxprEqn) -> core.JaxprEqn:
        if equation.primitive.name in COSTS:
            return equation.replace(primitive=_stand_in(equation.primitive))
        if all(
            visit(each) is each for each in jax.tree.leaves(equation.params) if is_program(each)
        ):
            return equation
        params = jax.tree.map(lambda p: visit(p) if is_program(p) else p, equation.params)
        return equation.replace(params=params)

    return visit(program)


def without_deadlock(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function of arrays that is about to be compiled."""
    if jax.__version_info__ >= (0, 11, 1) or not on_cpu():
        return function

    @functools.wraps(function)
    def run(*arrays: Any) -> Any:
        program, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*arrays)
        outputs = core.jaxpr_as_fun(_rewritten(program))(*arrays)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return run
