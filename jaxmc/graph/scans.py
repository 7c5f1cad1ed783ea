"""A scan with its steps side by side, as far as they do not wait for each other."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.graph.graph import Node


def _ancestors(node: Node) -> list[set[int]]:
    """For each carried value, those that it is computed from in any earlier step."""
    (body,) = node.bodies
    first, count = node.params["num_consts"], node.params["num_carry"]
    reached = [body.depending_on([value]) for value in body.inputs[first : first + count]]
    found = [{n for n in range(count) if value in reached[n]} for value in body.outputs[:count]]
    for _ in range(count):
        found = [own.union(*(found[n] for n in own)) for own in found]
    return found


def side_by_side(node: Node, operands: list[Any], _: Any) -> Sequence[Any] | None:
    """An `Override`. Only a value that feeds on itself keeps a loop, which computes nothing else.

    A state-space model carries what it has sampled, so none is left of it.
    """
    if node.name != "scan" or node.params["reverse"] or not node.params["length"]:
        return None
    (body,) = node.bodies
    first, count, length = (node.params[name] for name in ("num_consts", "num_carry", "length"))
    consts, starts, rows = (
        operands[:first],
        operands[first : first + count],
        operands[first + count :],
    )
    ancestors = _ancestors(node)
    before: dict[int, Any] = {}  # each carried value, as each step finds it
    last = {}

    def outputs(wanted: Sequence[int], carry: dict[int, Any], row: list[Any]) -> list[Any]:
        graph = body.pruned([body.outputs[n] for n in wanted])
        return graph((), [*consts, *map(carry.get, range(count)), *row])

    def at_once(wanted: Sequence[int]) -> list[Any]:
        return jax.vmap(lambda *each: outputs(wanted, *each), axis_size=length)(before, rows)

    def in_turn(index: int) -> Any:
        needed = sorted(ancestors[index])

        def step(carry: dict[int, Any], row: list[Any]) -> tuple[dict[int, Any], Any]:
            new = dict(zip(needed, outputs(needed, carry, row), strict=True))
            return new, new[index]

        return jax.lax.scan(step, {n: starts[n] for n in needed}, rows, length)[1]

    for index in sorted(range(count), key=lambda n: len(ancestors[n] | {n})):
        after = in_turn(index) if index in ancestors[index] else at_once([index])[0]
        before[index] = jnp.concatenate([jnp.asarray(starts[index])[None], after[:-1]])
        last[index] = after[-1]
    return [*map(last.get, range(count)), *at_once(range(count, len(body.outputs)))]
