"""Control flow that is compiled under `jit` or `vmap`, and driven from Python in a direct call.

A direct call runs as a sequence of compiled *stages*. Stages are shared between samplers, a branch
that is not taken is never compiled, and Python regains control often enough to draw a progress bar
or to see Ctrl-C. Array arithmetic belongs inside stages: outside, each operation would be compiled
on its own.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.runtime import private, progress
from jaxmc.runtime.cache import cached, memoised
from jaxmc.runtime.devices import on_cpu
from jaxmc.runtime.lapack import without_deadlock
from jaxmc.runtime.pytrees import (
    Array,
    Flag,
    float_type,
    is_traced,
    is_tracing,
    is_transformed,
    select,
)

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

# Measured on arrays whose last axis is short: XLA's own loops beat its library calls by two to four
# times for sums, though not for matrix products.
CPU_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,
}

# For a program that evaluates a few hundred points, and so is all compilation. It saves about half.
BRIEF_OPTIONS = {"xla_backend_optimization_level": 0}


@contextlib.contextmanager
def numerics() -> Iterator[None]:
    """Matrix products at full precision (GPUs round float32 ones), and NumPy's broadcasting."""
    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
        yield


@memoised
def _takes_options() -> bool:
    """XLA's options come and go between its versions."""
    try:
        jax.jit(lambda: 0, compiler_options=CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def stage(*static_names: str, options: dict[str, Any] | None = None) -> Callable[[F], F]:
    """Compile a function, with these `options` on a CPU if it is no part of a larger program.

    JAX frees compiled code only along with its function, and keeps the static parts of arguments
    even longer. So each signature gets a function of its own, which takes nothing but arrays.
    """

    def decorate(function: F) -> F:
        names = list(inspect.signature(function).parameters)

        def compiled(statics: dict[str, Any], structure: Any, optioned: bool) -> Any:
            def flat(*leaves: Any) -> Any:
                with numerics():
                    return function(**statics, **structure.unflatten(leaves))

            flat.__name__ = function.__name__
            return jax.jit(without_deadlock(flat), compiler_options=options if optioned else None)

        @functools.wraps(function)
        def run(*args: Any, **kwargs: Any) -> Any:
            given = dict(zip(names, args, strict=False)) | kwargs
            statics = {name: given.pop(name) for name in static_names if name in given}
            leaves, structure = jax.tree.flatten(given)
            shapes = tuple(getattr(leaf, "shape", None) for leaf in leaves)
            optioned = bool(options) and not is_tracing() and on_cpu() and _takes_options()
            key = run, structure, shapes, optioned, *statics.items()
            return cached(key, lambda: compiled(statics, structure, optioned))(*leaves)

        return cast(F, run)

    return decorate


def driver(*static_names: str) -> Callable[[F], F]:
    """Mark a function that chains stages. With traced inputs it is itself one stage."""

    def decorate(function: F) -> F:
        compiled = stage(*static_names)(function)

        @functools.wraps(function)
        def run(*args: Any, **kwargs: Any) -> Any:
            return (compiled if is_traced(args, kwargs) else function)(*args, **kwargs)

        return cast(F, run)

    return decorate


def repeat(body: Callable[[Any, T], T], state: T, budget: int, label: str | None = None) -> T:
    """Apply `body(index, state)` until `state.done` holds everywhere, at most `budget` times."""
    index = 0
    with progress.task(label, budget) as advance:
        while index < budget and not is_traced(state):
            if np.asarray(cast(Any, state).done).all():
                return state
            state = body(index, state)
            index += 1
            advance(1)
    if index == budget:
        return state
    return jax.lax.while_loop(
        lambda carry: (carry[0] < budget) & ~jnp.all(cast(Any, carry[1]).done),
        lambda carry: (carry[0] + 1, body(*carry)),
        (index, state),
    )[1]


@jax.custom_batching.custom_vmap
def _for_any_member(condition: Array) -> Array:
    return condition


@_for_any_member.def_vmap
def _over_the_batch(size: int, batched: Callable[..., Any], condition: Array) -> tuple[Array, bool]:
    return _for_any_member(jnp.any(condition)), False


def branch(condition: Flag, work: Callable[[], T], otherwise: T) -> T:
    """`work()` if `condition` holds.

    Under `vmap` a plain `cond` would do the work even if no member needed it.
    """
    if is_traced(condition):
        return jax.lax.cond(
            _for_any_member(condition),
            lambda: select(cast(Array, condition), work(), otherwise),
            lambda: otherwise,
        )
    return work() if condition else otherwise


def either(condition: Flag, chosen: Callable[[], T], other: Callable[[], T]) -> T:
    """For work so light that a compiled program does both."""
    if is_traced(condition):
        return select(cast(Array, condition), chosen(), other())
    return chosen() if condition else other()


def eagerly(function: Callable[..., T], *args: Any) -> T:
    """Concrete arguments give a concrete result, even while a program is being traced."""
    with contextlib.nullcontext() if is_traced(args) else private.eval_context():
        return function(*args)


def outside_traces(work: Callable[[], T]) -> T:
    """Run `work` now, even while a program is being traced, which holds for one thread only."""
    if not is_transformed():
        return work()
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(jax.enable_x64(float_type() == jnp.float64)(work)).result()
