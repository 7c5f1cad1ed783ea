"""A scan with its steps side by side, as far as they do not wait for each other."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.model.graph.graph import Node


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

    def whole(carry: dict[int, Any]) -> list[Any]:
        """A `cond` takes even those values on which the output that is wanted does not depend."""
        return [carry.get(n, start) for n, start in enumerate(starts)]

    def evaluated(values: Sequence[int], carry: dict[int, Any], row: list[Any]) -> list[Any]:
        return body.pruned(values)((), [*consts, *whole(carry), *row])

    def at_once(values: Sequence[int]) -> list[Any]:
        return jax.vmap(lambda *each: evaluated(values, *each), axis_size=length)(before, rows)

    def in_turn(index: int) -> Any:
        needed = sorted(ancestors[index])
        graph = body.pruned([body.outputs[n] for n in needed])
        waiting = graph.depending_on(body.inputs[first : first + count])
        nodes = [node for node in graph.nodes if not waiting.isdisjoint(node.outputs)]
        read = {value for node in nodes for value in node.inputs}.union(graph.outputs) - waiting
        read -= {value for node in nodes for value in node.outputs}
        # The gradient of indexing inside the loop would add up a whole array in each step.
        stepwise = sorted(read & graph.depending_on(body.inputs[first + count :]))
        fixed = sorted(read.difference(stepwise))
        inputs = (*body.inputs[first : first + count], *fixed, *stepwise)
        graph = dataclasses.replace(graph, inputs=inputs, nodes=nodes)
        shared = evaluated(fixed, {}, [each[0] for each in rows])

        def step(carry: dict[int, Any], row: list[Any]) -> tuple[dict[int, Any], Any]:
            found = graph((), [*whole(carry), *shared, *row])
            new = dict(zip(needed, found, strict=True))
            return new, new[index]

        return jax.lax.scan(step, {n: starts[n] for n in needed}, at_once(stepwise), length)[1]

    for index in sorted(range(count), key=lambda n: len(ancestors[n] | {n})):
        after = in_turn(index) if index in ancestors[index] else at_once([body.outputs[index]])[0]
        before[index] = jnp.concatenate([jnp.asarray(starts[index])[None], after[:-1]])
        last[index] = after[-1]
    return [*map(last.get, range(count)), *at_once(body.outputs[count:])]
