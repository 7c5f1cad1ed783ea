"""Evaluating a graph for many chains at once, with the chains along the last axis.

`vmap` puts the batch axis first. An index such as `effect[group]` then moves one number at a time,
and so does its gradient. With the chains last, each index moves a whole vector register.

Broadcasts and small factors are also put off for as long as possible. The gradient of a normal
likelihood then makes one pass for the residuals, and divides by the scale only after summing them.
"""

import collections
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.graph.graph import ELEMENTWISE, Graph, Node, apply, through
from jaxmc.runtime.pytrees import PyTree

REDUCTIONS = {"reduce_max", "reduce_min", "reduce_and", "reduce_or", "reduce_prod"}
# These count their axes from the front, so they take no notice of one more at the end.
INDIFFERENT = {
    "squeeze",
    "split",
    "unstack",
    "rev",
    "cumsum",
    "concatenate",
    "optimization_barrier",
    "stack",
    *REDUCTIONS,
}
KEPT = {"add", "sub", "rsqrt", "select_n", "dot_general"}
SQUARED = ["square"], ["integer_pow"]  # as a value's only use
MANY_COPIES = 32  # fewer do not repay a kernel for what is copied
SHORT_PRODUCT = 8  # terms, up to which writing a product out beats a library call


class _Lazy(NamedTuple):
    """The product of two arrays.

    Each has an axis for the chains, and any axis may have length 1.
    """

    bulk: jax.Array
    factor: jax.Array | None = None

    @property
    def value(self) -> jax.Array:
        return self.bulk if self.factor is None else self.bulk * self.factor

    @property
    def varies(self) -> bool:
        return any(part is not None and part.shape[-1] > 1 for part in self)


def _size(array: jax.Array) -> int:
    return math.prod(array.shape[:-1])


def _product(left: _Lazy, right: _Lazy) -> _Lazy:
    small, large = sorted((left, right), key=lambda each: _size(each.bulk))
    if _size(small.bulk) < _size(large.bulk):
        bulk = large.bulk
        factors = [large.factor, small.value]
    else:
        bulk = large.bulk * small.bulk
        factors = [large.factor, small.factor]
    present = [each for each in factors if each is not None]
    return _Lazy(bulk, math.prod(present[1:], start=present[0]) if present else None)


def _sum(term: _Lazy, axes: tuple[int, ...], shape: tuple[int, ...]) -> _Lazy:
    if term.factor is not None and any(term.factor.shape[axis] > 1 for axis in axes):
        term = _Lazy(term.value)
    repeats = math.prod(shape[axis] // max(term.bulk.shape[axis], 1) for axis in axes)
    total = jnp.sum(term.bulk, axes, term.bulk.dtype) * repeats
    if not repeats:  # an empty sum, whatever would have been broadcast into it
        return _Lazy(jnp.zeros_like(total))
    return _Lazy(total if term.factor is None else total * jnp.squeeze(term.factor, axes))


def _elementwise(node: Node, operands: list[_Lazy], careful: bool, regroup: bool) -> _Lazy:
    real = jnp.issubdtype(operands[0].bulk.dtype, jnp.floating)
    if real and regroup and not careful:
        if node.name == "mul" and node.params.get("out_dtype") is None:
            return _product(*operands)
        if node.name == "div" and _size(operands[1].bulk) < _size(operands[0].bulk):
            return _product(operands[0], _Lazy(1 / operands[1].value))
        if node.name == "neg" and operands[0].factor is not None:
            return _Lazy(operands[0].bulk, -operands[0].factor)
    arrays = jnp.broadcast_arrays(*(each.value for each in operands))
    (result,) = apply(node, arrays)
    if real and careful and node.name in ("mul", "div"):
        zero = (arrays[0] == 0) | ((arrays[1] == 0) & (node.name == "mul"))
        result = jnp.where(zero, 0, result)
    return _Lazy(result)


def _before_broadcast(operand: _Lazy, shape: tuple[int, ...]) -> _Lazy:
    """XLA would compute a small operand again for each element that it is broadcast to."""
    if operand.bulk.shape[-1] > 1 and _size(operand.bulk) * MANY_COPIES < math.prod(shape):
        return operand._replace(bulk=jax.lax.optimization_barrier(operand.bulk))
    return operand


def _short_product(node: Node, left: jax.Array, right: jax.Array) -> _Lazy:
    """A matrix times a vector, as a sum that XLA fuses with whatever uses it."""
    ((left_axis,), (right_axis,)), _ = node.params["dimension_numbers"]
    pairs = zip(jnp.unstack(left, axis=left_axis), jnp.unstack(right, axis=right_axis), strict=True)
    return _Lazy(functools.reduce(jnp.add, itertools.starmap(jnp.multiply, pairs)))


def _is_short_product(node: Node, graph: Graph) -> bool:
    if node.name != "dot_general":
        return False
    (contracted, _), (batched, _) = node.params["dimension_numbers"]
    left, right, result = (graph.types[value] for value in node.inputs + node.outputs)
    return (
        (len(contracted), len(batched), min(left.ndim, right.ndim)) == (1, 0, 1)
        and 0 < left.shape[contracted[0]] <= SHORT_PRODUCT
        and left.dtype == right.dtype == result.dtype
    )


def _with_chains(node: Node, varies: list[bool], rank: int, count: int) -> Node | None:
    """The same operation on arrays with one more axis, if that is simple."""
    name = node.name
    params = node.params

    def extended(**ends: Any) -> Node:
        return node._replace(params=params | {k: (*params[k], end) for k, end in ends.items()})

    if name in INDIFFERENT:
        return node
    if name == "reshape" and params["dimensions"] is None:
        return node._replace(params=extended(new_sizes=count).params | {"sharding": None})
    if name == "transpose":
        return extended(permutation=rank)
    if name == "slice":
        strides = {"strides": 1} if params["strides"] else {}
        return extended(start_indices=0, limit_indices=count, **strides)
    if name == "pad" and not varies[1]:
        return extended(padding_config=(0, 0, 0))
    if name in ("gather", "scatter", "scatter-add") and not varies[1]:
        axes = params["dimension_numbers"]
        window = "offset_dims" if name == "gather" else "update_window_dims"
        axes = axes._replace(**{window: (*getattr(axes, window), rank)})
        node = extended(slice_sizes=count) if name == "gather" else node
        return node._replace(params=node.params | {"dimension_numbers": axes})
    return None


def evaluate(
    graph: Graph,
    inputs: Sequence[Any],
    num_batched: int,
    careful: frozenset[int] = frozenset(),
    regroup: bool = False,
) -> list[jax.Array]:
    """The outputs, when the first inputs have a last axis of chains.

    Where a value in `careful` is a product or a quotient, zero times anything is zero. With
    `regroup`, factors are taken in another order, which may overflow where the original would not.
    """
    count = inputs[0].shape[-1]
    given = [_Lazy(each) if n < num_batched else _lazy(each) for n, each in enumerate(inputs)]
    outputs = _replay(graph, given, count, careful, regroup)
    return [
        jnp.broadcast_to(each.value, (*graph.types[value].shape, count))
        for value, each in zip(graph.outputs, outputs, strict=True)
    ]


def _scan(node: Node, graph: Graph, operands: list[_Lazy], count: int) -> list[_Lazy]:
    """The chains stay last inside the loop, where `vmap` would move them to the front."""
    (body,) = node.bodies
    first = node.params["num_consts"]
    rest = first + node.params["num_carry"]
    varies = through(node, [each.varies for each in operands])
    widths = [count if flag else 1 for flag in varies]

    def whole(each: _Lazy, shape: tuple[int, ...], width: int) -> jax.Array:
        # A `cond` gives every chain a copy even of what they all share.
        return jnp.broadcast_to(each.value[..., :width], (*shape, width))

    def step(carry: list[jax.Array], row: list[jax.Array]) -> tuple[list[Any], list[Any]]:
        outputs = _replay(body, [*operands[:first], *map(_Lazy, carry + row)], count)
        arrays = [*map(whole, outputs, (body.types[v].shape for v in body.outputs), widths)]
        return arrays[: len(carry)], arrays[len(carry) :]

    shapes = [graph.types[value].shape for value in node.inputs]
    carry = [*map(whole, operands[first:rest], shapes[first:rest], widths)]
    row_widths = [count if each.varies else 1 for each in operands[rest:]]
    rows = [*map(whole, operands[rest:], shapes[rest:], row_widths)]
    options = {name: node.params[name] for name in ("length", "reverse", "unroll")}
    last, stacked = jax.lax.scan(step, carry, rows, **options)
    return [*map(_Lazy, last + stacked)]


def _replay(
    graph: Graph,
    inputs: Sequence[_Lazy],
    count: int,
    careful: frozenset[int] = frozenset(),
    regroup: bool = False,
) -> list[_Lazy]:
    known = {value: _lazy(each) for value, each in graph.literals.items()}
    known.update(zip(graph.inputs, inputs, strict=True))
    users = collections.defaultdict(list)
    for node in graph.nodes:
        for value in set(node.inputs):
            users[value].append(node.name)

    def full(value: int, chains: bool) -> jax.Array:
        shape = graph.types[value].shape
        array = known[value].value
        if chains:
            return jnp.broadcast_to(array, (*shape, count))
        return jnp.broadcast_to(jnp.squeeze(array, -1), shape)

    def results(node: Node) -> list[_Lazy]:
        operands = [known[v] for v in node.inputs]
        shape = graph.types[node.outputs[0]].shape
        varies = [each.varies for each in operands]
        if node.name in ELEMENTWISE:
            operands = [_before_broadcast(each, shape) for each in operands]
            rank = len(shape) + 1  # an operand may be a scalar
            operands = jax.tree.map(lambda a: a.reshape((1,) * (rank - a.ndim) + a.shape), operands)
            (output,) = node.outputs
            if node.name == "div" and varies[1] and users[output] in SQUARED:
                # A standardised residual, which one more rounding cannot harm.
                return [_Lazy(_elementwise(node, operands, output in careful, True).value)]
            return [_elementwise(node, operands, output in careful, regroup)]
        if node.name == "reduce_sum":
            return [_sum(operands[0], node.params["axes"], graph.types[node.inputs[0]].shape)]
        if node.name == "broadcast_in_dim":
            new = np.setdiff1d(range(len(shape)), node.params["broadcast_dimensions"]).tolist()
            return [jax.tree.map(lambda part: jnp.expand_dims(part, new), operands[0])]
        if not any(varies):
            return [*map(_lazy, apply(node, [full(v, False) for v in node.inputs]))]
        if node.name == "scan":
            return _scan(node, graph, operands, count)
        if _is_short_product(node, graph):
            pairs = zip(node.inputs, varies, strict=True)
            sides = (full(v, True) if flag else full(v, False)[..., None] for v, flag in pairs)
            return [_short_product(node, *map(jax.lax.optimization_barrier, sides))]
        scatters = node.name.startswith("scatter")
        rank = len(graph.types[node.inputs[2]].shape if scatters else shape)
        if (simple := _with_chains(node, varies, rank, count)) is not None:
            shared = 1 if scatters or node.name in ("gather", "pad") else None
            return [
                *map(
                    _Lazy, apply(simple, [full(v, n != shared) for n, v in enumerate(node.inputs)])
                )
            ]
        axes = tuple(-1 if flag else None for flag in varies)
        mapped = jax.vmap(lambda *each: apply(node, each), axes, -1)
        return [*map(_Lazy, mapped(*map(full, node.inputs, varies)))]

    for node in graph.nodes:
        known.update(zip(node.outputs, results(node), strict=True))
        first = node.outputs[0]
        made = known[node.outputs[0]]
        # XLA would compute a residual again for each of its uses.
        if node.name in KEPT and len(users[first]) > 1 and made.varies and _size(made.bulk) > 8:
            known[first] = made._replace(bulk=jax.lax.optimization_barrier(made.bulk))
    return [known[value] for value in graph.outputs]


def _lazy(shared: PyTree) -> _Lazy:
    return _Lazy(jnp.expand_dims(jnp.asarray(shared), -1))
