"""A user's function of one draw, applied to many."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxmc.model.graph.closures import Closure, require_function
from jaxmc.runtime.batching import Plan, map_rows
from jaxmc.runtime.errors import NEEDS_VALUES
from jaxmc.runtime.pytrees import PyTree, row_shapes

Integrand = Callable[[Any], Any]


def _as_arrays(f: Integrand, draw: Any) -> Any:
    try:
        values = f(draw)
    except NEEDS_VALUES as error:
        raise TypeError(
            "f is compiled, so it must be written in JAX: jax.numpy in place of NumPy or math, "
            "jnp.where in place of `if`, and & or | in place of `and` or `or`."
        ) from error
    if not jax.tree.leaves(values):
        raise TypeError(
            f"f must return a number, an array or a pytree of them, but it returned {values!r}."
        )
    return jax.tree.map(jnp.asarray, values)


def checked(f: Integrand, like: PyTree) -> Closure:
    """`f`, traced now, for one draw of the given shapes."""
    require_function("f", f)
    return Closure.of(functools.partial(_as_arrays, f), like)


def apply(f: Integrand | None, draws: Any, plan: Plan) -> Any:
    if f is None:
        return draws
    return map_rows(Partial(Closure.__call__, checked(f, row_shapes(draws))), draws, plan)
