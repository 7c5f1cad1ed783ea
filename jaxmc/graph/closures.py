"""A user's function, traced once, as a pytree of the data that it read."""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.graph.graph import Constants, Data, Graph, graph_of, program_key
from jaxmc.runtime.control import numerics
from jaxmc.runtime.pytrees import PyTree, Record, static

# NumPyro keeps one stack of handlers for all threads.
_handlers = threading.RLock()


@contextlib.contextmanager
def running_user_code() -> Iterator[None]:
    with _handlers, numerics():
        yield


def trace(
    function: Callable[..., Any], constants: Constants | None, *like: PyTree, final: bool = False
) -> tuple[Graph, Any]:
    """The graph of `function` for arguments like these, and the shapes of its outputs."""
    # JAX would reuse its earlier trace of a function that it has seen, whatever that now reads.
    jaxpr, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*like)
    return graph_of(jaxpr, constants, final), shapes


@dataclasses.dataclass(frozen=True)
class _Code:
    key: Hashable
    outputs: Any
    graph: Graph = dataclasses.field(compare=False)


class Closure(Record):
    """It is compiled again when, and only when, its operations change."""

    data: Data
    code: _Code = static()

    @classmethod
    def of(cls, function: Callable[..., Any], *like: PyTree) -> "Closure":
        constants = Constants()
        with running_user_code():
            graph, shapes = trace(function, constants, *like)
        data = constants.snapshot()
        return cls(data, _Code(program_key([graph], data), jax.tree.structure(shapes), graph))

    def __call__(self, *args: Any) -> Any:
        graph = self.code.graph
        pairs = zip(jax.tree.leaves(args), graph.inputs, strict=True)
        inputs = [jnp.asarray(leaf, graph.types[value].dtype) for leaf, value in pairs]
        return self.code.outputs.unflatten(map(jnp.asarray, graph(self.data, inputs)))


def require_function(name: str, function: Callable[..., Any]) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {type(function).__name__}.")


def has_gradient(function: Callable[..., Any], *shapes: PyTree) -> bool:
    try:
        with numerics():
            jax.eval_shape(jax.grad(function), *shapes)
    except (ValueError, TypeError, NotImplementedError):  # a callback, or a while_loop
        return False
    return True
