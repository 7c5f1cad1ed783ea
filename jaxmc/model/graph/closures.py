"""A user's function, traced once, as a pytree of the data that it read."""

import contextlib
import dataclasses
import inspect
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpyro

from jaxmc.model.graph.graph import Constants, Data, Graph, Node, apply, graph_of
from jaxmc.model.graph.keys import digest
from jaxmc.runtime.control import numerics
from jaxmc.runtime.pytrees import Array, PyTree, Record, static

LIBRARIES = tuple(os.path.dirname(inspect.getfile(each)) + os.sep for each in (jax, numpyro))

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


def is_from_a_library(node: Node) -> bool:
    """Whether JAX or NumPyro wrote both a function and its derivative, which then go together."""
    function = node.params["call_jaxpr"]
    parts = (
        getattr(function, "jaxpr", function),
        node.params.get("jvp_jaxpr_fun", node.params.get("bwd")),
    )
    places = [
        getattr(getattr(each, "debug_info", None), "func_filename", None) or "" for each in parts
    ]
    return all(each.startswith(LIBRARIES) and "custom_derivatives" not in each for each in places)


def _derivative_key(graph: Graph, node: Node) -> Hashable:
    """The graph of a custom derivative, or None if it cannot be traced and so is never used."""
    like = [graph.types[value] for value in node.inputs]
    fixed = node.params["num_consts"]

    def pulled_back(*operands: Array) -> Any:
        def real_outputs(*varying: Array) -> list[Array]:
            outputs = apply(node, [*operands[:fixed], *varying])
            return [each for each in outputs if jnp.issubdtype(each.dtype, jnp.inexact)]

        outputs, pull_back = jax.vjp(real_outputs, *operands[fixed:])
        slopes = pull_back([*map(jax.lax.optimization_barrier, outputs)])
        return [each for each in slopes if each.dtype != jax.dtypes.float0]

    try:
        return trace(pulled_back, None, *like, final=True)[0].key
    except Exception:  # the user's rule may fail in any way
        return None


def program_key(graphs: Sequence[Graph], data: Data) -> Hashable:
    """Equal for traces with the same values and gradients, which one compiled program can serve."""
    nodes = (pair for graph in dict.fromkeys(graphs) for pair in graph.walk())
    custom = [(graph, node) for graph, node in nodes if node.rule.role == "custom"]
    # A custom derivative keeps its own copy of what its function closed over.
    encloses_data = any(node.params["num_consts"] for _, node in custom)
    return (
        tuple(graph.key for graph in graphs),
        tuple((leaf.shape, leaf.dtype) for leaf in data),
        tuple(_derivative_key(*pair) for pair in custom if not is_from_a_library(pair[1])),
        encloses_data and tuple(map(digest, data)),
    )
