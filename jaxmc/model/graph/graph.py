"""A traced program as a flat list of operations, with its data taken out.

Two traces that differ only in their data give graphs with equal keys, and so share compiled code.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import DTypeLike

from jaxmc.model.graph.keys import detached, static_key
from jaxmc.model.graph.rules import Rule, rule_for
from jaxmc.runtime import private
from jaxmc.runtime.errors import Refusal
from jaxmc.runtime.pytrees import Array, select

Data = tuple[Array, ...]

# JAX makes these anew for each trace. `program_key` traces what they compute.
DERIVATIVE_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


class Node(NamedTuple):
    """One operation. Values are numbered within their graph."""

    primitive: Any
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    bodies: tuple["Graph", ...] = ()  # of a scan, a cond or a while loop

    @property
    def name(self) -> str:
        return self.primitive.name

    @property
    def rule(self) -> Rule:
        return rule_for(self.name, self.params)

    @property
    def operation(self) -> Hashable:
        """Equal for nodes that do the same to their inputs. Their derivatives may still differ."""
        return self.name, _params_key(self.params), *(body.key for body in self.bodies)

    def is_linear_in(self, positions: Iterable[int]) -> bool:
        """In these real operands together, while the others are held fixed."""
        everything, given = range(len(self.inputs)), set(positions)
        return any(given <= set(everything[each]) for each in self.rule.linear)


# Given a node, its inputs and the steps of the scans around it: its outputs, or None for the usual.
Override = Callable[[Node, list[Any], tuple[Any, ...]], Sequence[Any] | None]


class Constants:
    """Collects the data of one or more traces: each array once, and scalars in a vector by type."""

    def __init__(self) -> None:
        self.leaves: list[Any] = []
        self._places: dict[Any, int] = {}

    def _place(self, label: Any, leaf: Array | list[Array]) -> int:
        if label not in self._places:
            self._places[label] = len(self.leaves)
            self.leaves.append(leaf)
        return self._places[label]

    def array(self, value: Any) -> tuple[int, None]:
        return self._place(id(value), value), None

    def scalar(self, value: Any, dtype: DTypeLike) -> tuple[int, int]:
        place = self._place(dtype, [])
        self.leaves[place].append(np.asarray(value, dtype))
        return place, len(self.leaves[place]) - 1

    def snapshot(self) -> Data:
        """Copies, which the user's later changes cannot reach."""

        def copy(leaf: Array) -> Array:
            if not isinstance(leaf, jax.Array):
                return jax.device_put(np.array(leaf))
            # On a CPU, even a JAX array may share the memory of the NumPy one that it came from.
            return (
                leaf if isinstance(leaf, private.Tracer) else jax.device_put(leaf, may_alias=False)
            )

        with jax.ensure_compile_time_eval():
            return tuple(map(copy, self.leaves))


@dataclasses.dataclass(eq=False)
class Graph:
    inputs: tuple[int, ...] = ()
    outputs: tuple[int, ...] = ()
    nodes: list[Node] = dataclasses.field(default_factory=list)
    types: list[Any] = dataclasses.field(default_factory=list)  # the shape and dtype of each value
    literals: dict[int, Any] = dataclasses.field(default_factory=dict)
    reads: dict[int, tuple[int, int | None]] = dataclasses.field(default_factory=dict)  # from data

    @functools.cached_property
    def key(self) -> Hashable:
        nodes = tuple((node.operation, node.inputs) for node in self.nodes)
        literals = tuple((value, static_key(each)) for value, each in self.literals.items())
        types = tuple((each.shape, each.dtype) for each in self.types)
        return self.inputs, self.outputs, nodes, types, literals, tuple(self.reads.items())

    def walk(self, nodes: Iterable[Node] | None = None) -> Iterator[tuple["Graph", Node]]:
        """Each node with its graph, and those inside it."""
        for node in self.nodes if nodes is None else nodes:
            yield self, node
            inner = map(graph_of, core.jaxprs_in_params(node.params))
            for body in (*node.bodies, *inner):
                yield from body.walk()

    def needed_for(self, values: Iterable[int]) -> list[Node]:
        wanted = set(values)
        nodes = []
        for node in reversed(self.nodes):
            if wanted.intersection(node.outputs):
                wanted.update(node.inputs)
                nodes.append(node)
        return nodes[::-1]

    def pruned(self, outputs: Sequence[int]) -> "Graph":
        return dataclasses.replace(self, outputs=tuple(outputs), nodes=self.needed_for(outputs))

    def depending_on(self, values: Iterable[int]) -> set[int]:
        """The values computed from these. An opaque operation mixes all of its inputs."""
        reached = set(values)
        for node in self.nodes:
            flags = [value in reached for value in node.inputs]
            if any(flags):
                reached.update(itertools.compress(node.outputs, through(node, flags)))
        return reached

    def footprint(self, values: Iterable[int]) -> int:
        """The size of the largest array computed from these, which is what `vmap` multiplies."""
        nodes = self.walk(self.downstream(values))
        sizes = (math.prod(graph.types[v].shape) for graph, node in nodes for v in node.outputs)
        return max(sizes, default=1)

    def downstream(self, values: Iterable[int]) -> list[Node]:
        reached = self.depending_on(values)
        return [node for node in self.nodes if reached.intersection(node.inputs)]

    def __call__(
        self,
        data: Data,
        inputs: Sequence[Any],
        override: Override | None = None,
        steps: tuple[Any, ...] = (),
    ) -> list[Any]:
        known = self.literals | dict(zip(self.inputs, inputs, strict=True))

        def read(value: int) -> Any:
            if value not in known:
                place, index = self.reads[value]
                leaf = data[place]
                known[value] = (
                    leaf if index is None else jax.lax.index_in_dim(leaf, index, 0, False)
                )
            return known[value]

        for node in self.nodes:
            operands = [read(value) for value in node.inputs]
            results = None if override is None else override(node, operands, steps)
            if results is None:
                results = apply(node, operands, data, override, steps)
            known.update(zip(node.outputs, results, strict=True))
        return [read(value) for value in self.outputs]


def through(node: Node, flags: list[bool]) -> list[bool]:
    """Which outputs depend on the flagged inputs."""

    def inside(body: Graph, flags: list[bool]) -> list[bool]:
        reached = body.depending_on(itertools.compress(body.inputs, flags))
        return [value in reached for value in body.outputs]

    if node.name == "cond" and not flags[0]:
        return list(map(any, zip(*(inside(body, flags[1:]) for body in node.bodies), strict=True)))
    if node.name != "scan":
        return [True] * len(node.outputs)
    first = node.params["num_consts"]
    count = node.params["num_carry"]
    for _ in range(count + 1):  # each round but the last reaches another carried value
        outputs = inside(node.bodies[0], flags)
        for index in range(count):
            outputs[index] = flags[first + index] = flags[first + index] or outputs[index]
    return outputs


def apply(
    node: Node,
    operands: Sequence[Any],
    data: Data = (),
    override: Override | None = None,
    steps: tuple[Any, ...] = (),
) -> Sequence[Any]:
    params = node.params
    bodies = node.bodies
    if node.name == "cond":
        branches = [
            functools.partial(body, data, override=override, steps=steps) for body in bodies
        ]
        return jax.lax.switch(operands[0], branches, list(operands[1:]))
    if node.name == "while":
        split = params["cond_nconsts"]
        first = params["cond_nconsts"] + params["body_nconsts"]

        def going(carry: list[Any]) -> Array:
            return bodies[0](data, [*operands[:split], *carry], override, steps)[0]

        def turn(carry: list[Any]) -> list[Any]:
            new = bodies[1](data, [*operands[split:first], *carry], override, steps)
            # After `vmap` each member has its own condition, and waits for the others.
            is_batched = bodies[0].types[bodies[0].outputs[0]].shape
            return select(going(carry), new, carry) if is_batched else new

        return jax.lax.while_loop(lambda carry: jnp.any(going(carry)), turn, list(operands[first:]))
    if node.name == "scan":
        first = params["num_consts"]
        count = params["num_carry"]

        def step(carry: list[Any], row: tuple[Any, list[Any]]) -> tuple[list[Any], list[Any]]:
            results = bodies[0](
                data, [*operands[:first], *carry, *row[1]], override, (*steps, row[0])
            )
            return results[:count], results[count:]

        rows = jnp.arange(params["length"]), list(operands[first + count :])
        options = {name: params[name] for name in ("reverse", "unroll")}
        last, stacked = jax.lax.scan(step, list(operands[first : first + count]), rows, **options)
        return [*last, *stacked]
    results = node.primitive.bind(*operands, **node.primitive.get_bind_params(params))
    return results if node.primitive.multiple_results else [results]


def _params_key(params: dict[str, Any]) -> Hashable:
    def key(value: Any) -> Hashable:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return graph_of(value).key, _open(value).debug_info.func_src_info
        return tuple(map(key, value)) if isinstance(value, tuple) else static_key(value)

    return tuple(key(value) for name, value in params.items() if name not in DERIVATIVE_RULES)


def _open(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _control_flow(name: str, params: dict[str, Any]) -> tuple[dict[str, Any], Sequence[Any]]:
    """The parameters that `apply` reads, and the bodies. Other operations have none."""
    if name == "cond":
        return {}, params["branches"]
    if name == "while":
        counts = {label: params[label] for label in ("cond_nconsts", "body_nconsts")}
        return counts, (params["cond_jaxpr"], params["body_jaxpr"])
    if name == "scan":
        if "ft_in" in params:  # JAX 0.12
            first, count, _ = map(len, params["ft_in"].unpack())
        else:
            first = params["num_consts"]
            count = params["num_carry"]
        kept = {label: params[label] for label in ("length", "reverse", "unroll")}
        return kept | {"num_consts": first, "num_carry": count}, (params["jaxpr"],)
    if rule_for(name, params).role == "callback":
        return {label: detached(value) for label, value in params.items()}, ()
    return params, ()


class _Builder:
    def __init__(self, constants: Constants | None, inlined: tuple[str, ...]) -> None:
        self.graph = Graph()
        self.constants = constants
        self.inlined = inlined  # roles

    def new(self, aval: Any) -> int:
        self.graph.types.append(aval)
        return len(self.graph.types) - 1

    def constant(self, content: Any, aval: Any, hoist: bool) -> int:
        value = self.new(aval)
        if self.constants is None or not hoist:
            # A typed literal would also remember the mesh under which it was traced.
            plain = not isinstance(content, jax.Array)
            self.graph.literals[value] = np.array(content, aval.dtype) if plain else content
        elif aval.shape or isinstance(content, jax.Array):
            self.graph.reads[value] = self.constants.array(content)
        else:
            self.graph.reads[value] = self.constants.scalar(content, aval.dtype)
        return value

    def build(self, jaxpr: Any, hoist: bool) -> Graph:
        self.graph.inputs = tuple(self.new(var.aval) for var in _open(jaxpr).invars)
        self.graph.outputs = self.inline(jaxpr, self.graph.inputs, hoist)
        return self.graph

    def inline(self, closed: Any, inputs: Sequence[int], hoist: bool) -> tuple[int, ...]:
        """Scalars are hoisted except inside jitted functions, where they are the code's own."""
        jaxpr = _open(closed)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, content in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            known[var] = self.constant(content, var.aval, True)

        def read(var: Any, hoist: bool) -> int:
            if isinstance(var, core.Literal):
                return self.constant(var.val, var.aval, hoist or np.ndim(var.val) > 0)
            return known[var]

        for equation in jaxpr.eqns:
            rule = rule_for(equation.primitive.name, equation.params)
            if rule.role == "state":
                raise Refusal("The model uses a mutable array reference. Use x.at[i].set(v).")
            if not equation.outvars:  # such as a print, which would run for every point
                continue
            fixed = rule.first_static or len(equation.invars)
            operands = tuple(read(v, hoist and n < fixed) for n, v in enumerate(equation.invars))
            if rule.role in self.inlined:
                body = equation.params.get("call_jaxpr", equation.params.get("jaxpr"))
                outputs = self.inline(body, operands, False)
            else:
                outputs = self.add(equation, operands, hoist)
            known.update(zip(equation.outvars, outputs, strict=True))
        return tuple(read(var, hoist) for var in jaxpr.outvars)

    def add(self, equation: Any, operands: tuple[int, ...], hoist: bool) -> tuple[int, ...]:
        params, inner = _control_flow(equation.primitive.name, equation.params)
        axes = params.get("broadcast_dimensions", ())
        if list(axes) != sorted(axes):
            # This broadcast also transposes, and JAX 0.12.1 gets the gradient of that wrong.
            order = np.argsort(axes).tolist()
            spelt_out = jax.make_jaxpr(
                lambda x: jax.lax.broadcast_in_dim(
                    x.transpose(order), params["shape"], sorted(axes)
                )
            )
            return self.inline(spelt_out(equation.invars[0].aval), operands, False)
        bodies = tuple(_Builder(self.constants, self.inlined).build(each, hoist) for each in inner)
        outputs = tuple(self.new(var.aval) for var in equation.outvars)
        self.graph.nodes.append(Node(equation.primitive, params, operands, outputs, bodies))
        return outputs


def graph_of(jaxpr: Any, constants: Constants | None = None, final: bool = False) -> Graph:
    """With `constants` the data go there. A `final` graph will not be differentiated again."""
    inlined = ("call", "checkpoint", "custom") if final else ("call",)
    return _Builder(constants, inlined).build(jaxpr, True)
