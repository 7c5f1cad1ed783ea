"""Evaluating a graph for many chains at once, with the chains along the last axis.

`vmap` puts the batch axis first. An index such as `effect[group]` then moves one number at a time,
and so does its gradient. With the chains last, each index moves a whole vector register.

Broadcasts and small factors are also put off for as long as possible. The gradient of a normal
likelihood then makes one pass for the residuals, and divides by the scale only after summing them.
"""

import collections
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.model.graph.graph import Graph, Node, apply, through
from jaxmc.runtime.pytrees import Array, PyTree

MANY_COPIES = 32  # fewer do not repay a kernel for what is copied
SHORT_PRODUCT = 8  # terms, up to which writing a product out beats a library call
SMALL_SYSTEM = 4  # rows; the operations that are written out grow with their square


class _Lazy(NamedTuple):
    """The product of two arrays.

    Each has an axis for the chains, and any axis may have length 1.
    """

    bulk: Array
    factor: Array | None = None

    @property
    def value(self) -> Array:
        return self.bulk if self.factor is None else self.bulk * self.factor

    @property
    def varies(self) -> bool:
        return any(part is not None and part.shape[-1] > 1 for part in self)


def _lazy(shared: PyTree) -> _Lazy:
    return _Lazy(jnp.expand_dims(jnp.asarray(shared), -1))


def _size(array: Array) -> int:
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


class Replay:
    """One graph for `count` chains. Each method that takes a node is a rule for batching.

    Where a value in `absorbing` is a product or a quotient, zero times anything is zero. With
    `regroup`, factors are taken in another order, which may overflow where the original would not.
    """

    def __init__(
        self,
        graph: Graph,
        count: int,
        absorbing: frozenset[int] = frozenset(),
        regroup: bool = False,
    ) -> None:
        self.graph = graph
        self.count = count
        self.absorbing = absorbing
        self.regroup = regroup
        self.known = {value: _lazy(each) for value, each in graph.literals.items()}
        self.users = collections.defaultdict(list)
        for node in graph.nodes:
            for value in set(node.inputs):
                self.users[value].append(node.rule.batching)

    def __call__(self, inputs: Sequence[_Lazy]) -> list[_Lazy]:
        self.known.update(zip(self.graph.inputs, inputs, strict=True))
        for node in self.graph.nodes:
            rule = node.rule
            first, *others = getattr(self, rule.batching)(node)
            reused = rule.stored and len(self.users[node.outputs[0]]) > 1
            if reused and first.varies and _size(first.bulk) > SHORT_PRODUCT:
                first = first._replace(bulk=jax.lax.optimization_barrier(first.bulk))
            self.known.update(zip(node.outputs, (first, *others), strict=True))
        return [self.known[value] for value in self.graph.outputs]

    def _shape(self, value: int) -> tuple[int, ...]:
        return self.graph.types[value].shape

    def _varies(self, node: Node) -> list[bool]:
        return [self.known[value].varies for value in node.inputs]

    def _full(self, value: int, with_chains: bool) -> Array:
        array = self.known[value].value
        if with_chains:
            return jnp.broadcast_to(array, (*self._shape(value), self.count))
        return jnp.broadcast_to(jnp.squeeze(array, -1), self._shape(value))

    def vmap(self, node: Node) -> list[_Lazy]:
        varies = self._varies(node)
        operands = [*map(self._full, node.inputs, varies)]
        if not any(varies):
            return [*map(_lazy, apply(node, operands))]
        axes = tuple(-1 if flag else None for flag in varies)
        return [*map(_Lazy, jax.vmap(lambda *each: apply(node, each), axes, -1)(*operands))]

    def _operands(self, node: Node) -> list[_Lazy]:
        """Of an elementwise operation, all of one rank."""
        shape = self._shape(node.outputs[0])

        def ready(operand: _Lazy) -> _Lazy:
            # XLA would compute a small operand again for each element that it is broadcast to.
            if operand.bulk.shape[-1] > 1 and _size(operand.bulk) * MANY_COPIES < math.prod(shape):
                operand = operand._replace(bulk=jax.lax.optimization_barrier(operand.bulk))
            return jax.tree.map(lambda a: jax.lax.broadcast_to_rank(a, len(shape) + 1), operand)

        return [ready(self.known[value]) for value in node.inputs]

    def _regroups(self, node: Node, regroup: bool) -> bool:
        real = jnp.issubdtype(self.graph.types[node.outputs[0]].dtype, jnp.floating)
        return real and regroup and node.outputs[0] not in self.absorbing

    def elementwise(self, node: Node) -> list[_Lazy]:
        arrays = jnp.broadcast_arrays(*(each.value for each in self._operands(node)))
        return [*map(_Lazy, apply(node, arrays))]

    power = elementwise

    def scaling(self, node: Node) -> list[_Lazy]:
        bulk, factor = self.known[node.inputs[0]]
        return self.elementwise(node) if factor is None else [_Lazy(bulk, *apply(node, [factor]))]

    def _absorbed(self, node: Node) -> list[_Lazy]:
        """It is zero wherever an operand in which it is linear is."""
        (result,) = self.elementwise(node)
        if node.outputs[0] not in self.absorbing:
            return [result]
        operands = enumerate(self._operands(node))
        zeros = [each.value == 0 for n, each in operands if node.is_linear_in([n])]
        return [_Lazy(jnp.where(functools.reduce(jnp.logical_or, zeros), 0, result.bulk))]

    def multiply(self, node: Node) -> list[_Lazy]:
        if self._regroups(node, self.regroup):
            return [_product(*self._operands(node))]
        return self._absorbed(node)

    def divide(self, node: Node) -> list[_Lazy]:
        above, below = self._operands(node)
        # A standardised residual, which is only squared, is not harmed by one more rounding.
        squared = below.varies and self.users[node.outputs[0]] == ["power"]
        if _size(below.bulk) >= _size(above.bulk) or not self._regroups(
            node, self.regroup or squared
        ):
            return self._absorbed(node)
        quotient = _product(above, _Lazy(1 / below.value))
        return [_Lazy(quotient.value) if squared else quotient]

    def sum(self, node: Node) -> list[_Lazy]:
        term = self.known[node.inputs[0]]
        axes = node.params["axes"]
        shape = self._shape(node.inputs[0])
        if term.factor is not None and any(term.factor.shape[axis] > 1 for axis in axes):
            term = _Lazy(term.value)
        repeats = math.prod(shape[axis] // max(term.bulk.shape[axis], 1) for axis in axes)
        total = jnp.sum(term.bulk, axes, term.bulk.dtype) * repeats
        if not repeats:  # an empty sum, whatever would have been broadcast into it
            return [_Lazy(jnp.zeros_like(total))]
        return [_Lazy(total if term.factor is None else total * jnp.squeeze(term.factor, axes))]

    def broadcast(self, node: Node) -> list[_Lazy]:
        kept = node.params["broadcast_dimensions"]
        new = [axis for axis in range(len(node.params["shape"])) if axis not in kept]
        return [jax.tree.map(lambda part: jnp.expand_dims(part, new), self.known[node.inputs[0]])]

    def product(self, node: Node) -> list[_Lazy]:
        """A matrix times a short vector is written out, as a sum that XLA fuses with its uses."""
        contracted, (batched, _) = node.params["dimension_numbers"]
        left, right, result = (self.graph.types[value] for value in node.inputs + node.outputs)
        varies = self._varies(node)
        if not (
            (len(contracted[0]), len(batched), min(left.ndim, right.ndim)) == (1, 0, 1)
            and 0 < left.shape[contracted[0][0]] <= SHORT_PRODUCT
            and left.dtype == right.dtype == result.dtype
            and any(varies)
        ):
            return self.vmap(node)
        sides = []
        for value, flag, (axis,) in zip(node.inputs, varies, contracted, strict=True):
            side = self._full(value, True) if flag else self._full(value, False)[..., None]
            sides.append(jnp.unstack(jax.lax.optimization_barrier(side), axis=axis))
        return [_Lazy(functools.reduce(jnp.add, map(jnp.multiply, *sides)))]

    def substitution(self, node: Node) -> list[_Lazy]:
        """A small triangular system is written out, where a library is called for each matrix."""
        params = node.params
        kind = self.graph.types[node.inputs[0]]
        size = kind.shape[-1]
        if not (0 < size <= SMALL_SYSTEM and jnp.issubdtype(kind.dtype, jnp.floating)):
            return self.vmap(node)
        matrix, sides = (
            jnp.broadcast_to(each, (*self._shape(value), each.shape[-1]))
            for value in node.inputs
            for each in [self.known[value].value]
        )
        flipped = params["transpose_a"] == params["left_side"]
        matrix = matrix.swapaxes(-3, -2) if flipped else matrix
        axis = -3 if params["left_side"] else -2
        found: dict[int, Array] = {}
        for row in range(size)[:: 1 if params["lower"] != flipped else -1]:
            rest = jax.lax.index_in_dim(sides, row, sides.ndim + axis, False)
            for column, known in found.items():
                rest = rest - matrix[..., row, column, None, :] * known
            found[row] = rest if params["unit_diagonal"] else rest / matrix[..., row, row, None, :]
        rows = jnp.broadcast_arrays(*(found[row] for row in range(size)))
        return [_Lazy(jnp.stack(rows, axis))]

    def trailing(self, node: Node, shared: int | None = None, **changes: Any) -> list[_Lazy]:
        """The same operation with one more axis, of which those that count from the front take no
        notice. The operand at position `shared` must be the same for all chains.
        """
        varies = self._varies(node)
        if not any(varies) or (shared is not None and varies[shared]):
            return self.vmap(node)
        operands = [self._full(value, n != shared) for n, value in enumerate(node.inputs)]
        return [*map(_Lazy, apply(node._replace(params=node.params | changes), operands))]

    def reshape(self, node: Node) -> list[_Lazy]:
        return self.trailing(node, new_sizes=(*node.params["new_sizes"], self.count))

    def transpose(self, node: Node) -> list[_Lazy]:
        order = node.params["permutation"]
        return self.trailing(node, permutation=(*order, len(order)))

    def slice(self, node: Node) -> list[_Lazy]:
        params = node.params
        return self.trailing(
            node,
            start_indices=(*params["start_indices"], 0),
            limit_indices=(*params["limit_indices"], self.count),
            strides=(*params["strides"], 1) if params["strides"] else None,
        )

    def pad(self, node: Node) -> list[_Lazy]:
        return self.trailing(node, 1, padding_config=(*node.params["padding_config"], (0, 0, 0)))

    def gather(self, node: Node) -> list[_Lazy]:
        axes = node.params["dimension_numbers"]
        axes = axes._replace(offset_dims=(*axes.offset_dims, len(self._shape(node.outputs[0]))))
        sizes = *node.params["slice_sizes"], self.count
        return self.trailing(node, 1, dimension_numbers=axes, slice_sizes=sizes)

    def scatter(self, node: Node) -> list[_Lazy]:
        axes = node.params["dimension_numbers"]
        window = *axes.update_window_dims, len(self._shape(node.inputs[2]))
        return self.trailing(node, 1, dimension_numbers=axes._replace(update_window_dims=window))

    def scan(self, node: Node) -> list[_Lazy]:
        """The chains stay last inside the loop, where `vmap` would move them to the front."""
        varies = self._varies(node)
        if not any(varies):
            return self.vmap(node)
        (body,) = node.bodies
        first = node.params["num_consts"]
        rest = first + node.params["num_carry"]
        operands = [self.known[value] for value in node.inputs]
        row_widths = [self.count if flag else 1 for flag in varies[rest:]]
        widths = [self.count if flag else 1 for flag in through(node, varies)]

        def whole(each: _Lazy, shape: tuple[int, ...], width: int) -> Array:
            # A `cond` gives every chain a copy even of what they all share.
            return jnp.broadcast_to(each.value[..., :width], (*shape, width))

        def step(carry: list[Array], row: list[Array]) -> tuple[list[Any], list[Any]]:
            outputs = Replay(body, self.count)([*operands[:first], *map(_Lazy, carry + row)])
            arrays = [*map(whole, outputs, (body.types[v].shape for v in body.outputs), widths)]
            return arrays[: len(carry)], arrays[len(carry) :]

        shapes = [*map(self._shape, node.inputs)]
        carry = [*map(whole, operands[first:rest], shapes[first:rest], widths)]
        rows = [*map(whole, operands[rest:], shapes[rest:], row_widths)]
        options = {name: node.params[name] for name in ("length", "reverse", "unroll")}
        last, stacked = jax.lax.scan(step, carry, rows, **options)
        return [*map(_Lazy, last + stacked)]


def evaluate(graph: Graph, inputs: Sequence[Any], num_batched: int, **options: Any) -> list[Array]:
    """The outputs, when the first inputs have a last axis of chains. `options` are `Replay`'s."""
    count = inputs[0].shape[-1]
    given = [_Lazy(each) if n < num_batched else _lazy(each) for n, each in enumerate(inputs)]
    outputs = zip(graph.outputs, Replay(graph, count, **options)(given), strict=True)
    return [jnp.broadcast_to(each.value, (*graph.types[v].shape, count)) for v, each in outputs]
