"""A model as pure functions of its data and one point or position."""

import functools
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp

from jaxmc.model.graph import closures
from jaxmc.model.graph.graph import Data, Graph
from jaxmc.model.graph.rerolling import rerolled
from jaxmc.model.numpyro import declared, padding
from jaxmc.model.numpyro.computations import Computations
from jaxmc.model.numpyro.coordinates import Coordinates
from jaxmc.model.numpyro.discovery import discover
from jaxmc.model.numpyro.recording import Recordings, Source, record
from jaxmc.runtime import streams
from jaxmc.runtime.batching import default_plan
from jaxmc.runtime.cache import cached
from jaxmc.runtime.control import BRIEF_OPTIONS, branch, numerics, stage
from jaxmc.runtime.pytrees import Array, PyTree, float_type, is_traced, on_host, shapes_of

# Equal recordings get the same program, for as long as a target or the cache refers to it.
_programs: "weakref.WeakValueDictionary[Hashable, Program]" = weakref.WeakValueDictionary()
_making = threading.RLock()
OVERHEAD = 2_000  # numbers that could be computed in the time of the smallest gradient
STEP_OVERHEAD = 100  # likewise for one step of a scan


class Program:
    """The static half of a target. Equal traces share one, and its identity keys JAX's caches."""

    own_source: Source | None = None  # only a `StoredProgram` serves a single target

    def __init__(self, recordings: Recordings, source: Source | None, data: Any) -> None:
        self.dtype = float_type()
        self.shapes = shapes_of(data)
        self.info = discover(recordings, self.shapes)
        self.shapes += tuple(
            jax.ShapeDtypeStruct(shape, bool) for shape in self.info.masked_finite.values()
        )
        self.layout = self.info.layout
        self.point_shape = point = jax.ShapeDtypeStruct((self.layout.size,), self.dtype)
        self.computations = compute = Computations(recordings, self.info)
        self.coordinates = flat = Coordinates(compute)
        self.recorded = recordings  # what the model itself gives
        # For a pickle: the call that first gave this program, and its data unless they were traced.
        call = pickled(source) if source else "it is another form of the user's model"
        self.origin = call, tuple(None if is_traced(leaf) else leaf for leaf in data)
        self.model = source.model if source else None  # unless several have given this program
        self.latest: tuple[Source, Data] | None = None  # the last call that was not traced

        graph = recordings.density.graph  # every marker depends on its first input
        nodes = [node for _, node in graph.walk(graph.downstream(graph.inputs[:1]))]
        callbacks = [node for _, node in graph.walk() if node.rule.role == "callback"]
        self.footprint = max(graph.footprint(graph.inputs[:1]), self.layout.size)
        if (marginal := recordings.marginal) is not None:
            self.footprint = max(self.footprint, marginal.footprint(marginal.inputs))
        own = graph.downstream(graph.inputs[:1])
        gathers = (node for node in own if node.name == "gather")
        self.largest_gather = max((graph.types[n.outputs[0]].size for n in gathers), default=0)
        factors = {value for node in own if node.name == "dot_general" for value in node.inputs}
        matrices = factors - graph.depending_on(graph.inputs[:1])  # of data, such as a design
        self.largest_matrix = max((graph.types[value].size for value in matrices), default=0)
        has_open_loop = any(node.rule.role == "loop" for node in nodes)
        self.calls_python = bool(callbacks)
        reads = (read for inner, _ in graph.walk() for read in inner.reads.values())
        self.scalar_leaves = {place for place, index in reads if index is not None}
        self.plan = default_plan(
            self.footprint, self.largest_matrix, self.calls_python, has_open_loop
        )
        self.needs_loop = any(node.params.get("vmap_method") is None for node in callbacks)

        integer = jax.dtypes.canonicalize_dtype(int)
        self.latent_shapes = latents = {
            site.name: jax.ShapeDtypeStruct(site.shape, integer if site.discrete else self.dtype)
            for site in self.layout.sites
        }
        self.evaluate = self.pure(lambda point, data: flat.evaluate(point, None, data), point)
        self.log_density = self.pure(compute.log_density, latents)
        self.unconstrain = self.pure(compute.unconstrain, latents)
        self.param_shapes = params = {
            site.name: latents[site.name]
            if site.discrete
            else jax.ShapeDtypeStruct(site.free_shape, self.dtype)
            for site in self.layout.sites
        }
        self.params_at = self.pure(functools.partial(declared.params_at, compute), point)
        self.point_of_params = self.pure(functools.partial(declared.point_of, compute), params)
        self.outputs = self.pure(compute.outputs, latents)
        unknowns = latents | {name: self.info.recovered[name] for name in self.info.enumerated}
        self.unknown_shapes = unknowns
        self.pointwise = self.pure(compute.pointwise, unknowns)
        self.counted = self.pure(compute.counted)
        self.observations = self.pure(compute.observations)
        self.scalar_bounds = self.pure(compute.scalar_bounds)
        self.draw_latents = self.pure(compute.draw_latents, streams.SHAPE, point)
        self.draw_observed = self.pure(compute.draw_observed, streams.SHAPE, unknowns)
        self.draw_everything = self.pure(compute.draw_everything, streams.SHAPE)

    def derived(self, recordings: Recordings, shapes: Any) -> "Program":
        """Another form of the same model."""
        program = Program(recordings, None, shapes)
        program.recorded = self.recorded
        return program

    def graph(
        self, function: Callable[..., Any], *like: PyTree, final: bool = True
    ) -> tuple[Graph, Any]:
        """Of `function(*inputs, data)`, with its outputs as a pytree of their numbers there."""
        leaves, structure = jax.tree.flatten(like)

        def traced() -> tuple[Graph, Any]:
            with numerics():
                graph, shapes = closures.trace(function, None, *like, self.shapes, final=final)
            return graph.pruned(graph.outputs), jax.tree.unflatten(
                jax.tree.structure(shapes), graph.outputs
            )

        # What is traced inside a `shard_map` belongs to its mesh.
        context = final, structure, jax.sharding.get_abstract_mesh()
        return cached((self, function, *context, *(each.shape for each in leaves)), traced)

    def pure(self, function: Callable[..., Any], *shapes: PyTree) -> Any:
        """`function(*inputs, data)`, which is replayed once whatever transforms are applied."""

        def call(*inputs: Any) -> Any:
            graph, outputs = self.graph(function, *shapes, final=False)
            graph = rerolled(graph)
            pairs = zip(jax.tree.leaves(inputs), graph.inputs, strict=True)
            cast = [jnp.asarray(leaf).astype(graph.types[value].dtype) for leaf, value in pairs]
            return jax.tree.unflatten(jax.tree.structure(outputs), graph((), cast))

        return jax.jit(jax.custom_batching.sequential_vmap(call) if self.needs_loop else call)

    def _density_at(self, point: Array, data: Data) -> Array:
        return self.evaluate(point, data).log_density

    @functools.cached_property
    def undrawable(self) -> tuple[str, ...]:
        with numerics():
            return self.computations.undrawable(self.shapes)

    @functools.cached_property
    def has_gradient(self) -> bool:
        """In the continuous coordinates, whatever other sites there are."""
        if self.needs_loop or all(site.discrete for site in self.layout.sites):
            return False
        return closures.has_gradient(self._density_at, self.point_shape, self.shapes)

    @functools.cached_property
    def has_steps(self) -> bool:
        """Whether latents are rounded, or compared with an array of data, as at a change point."""
        graph = self.computations.recordings.density.graph
        latent = graph.depending_on(graph.inputs[:1])
        jumps = (node for node in graph.downstream(graph.inputs[:1]) if node.rule.jumps)
        return any(
            node.name in ("ceil", "floor", "round")
            or any(each not in latent and graph.types[each].size > 1 for each in node.inputs)
            for node in jumps
        )

    @functools.cached_property
    def gradient_cost(self) -> int:
        """In numbers of an array."""
        graph = self.computations.recordings.density.graph
        nodes = graph.downstream(graph.inputs[:1])
        scans = ((node.params["length"], node.bodies[0]) for node in nodes if node.name == "scan")
        steps = sum(count * (body.footprint(body.inputs) + STEP_OVERHEAD) for count, body in scans)
        return max(self.footprint, steps) + OVERHEAD

    @property
    def differentiable(self) -> bool:
        return not self.layout.has_discrete and self.has_gradient


def pickled(source: Source) -> bytes | str:
    """A copy of the source, or why there is none."""
    try:
        if is_traced(source[1:]):
            abstract = jax.tree.map(lambda v: shapes_of(v) if is_traced(v) else v, source[1:])
            source = Source(source.model, *abstract)
        return cloudpickle.dumps(source)
    except Exception as error:  # it matters only to those who pickle a result
        return str(error)


def _restore(*_: Any) -> None:
    """Pickles of format 1 call this for their program, of which nothing can be checked."""


@stage("program", options=BRIEF_OPTIONS)
def _any_in_use(program: Program, data: Data) -> Data:
    return padding.in_use(program.computations, data, one_by_one=False)


@stage("program")
def _each_in_use(program: Program, data: Data) -> Data:
    return padding.in_use(program.computations, data, one_by_one=True)


def _in_use(program: Program, data: Data) -> Data:
    """As a rule no masked element matters, and then they need not be tried one by one."""
    together = on_host(_any_in_use(program, data))
    any_matters = sum(each.sum() for each in together) > 0
    return jax.device_put(branch(any_matters, lambda: _each_in_use(program, data), together))


def program_for(source: Source, in_use: Data = ()) -> tuple[Program, Data]:
    """What is `in_use` of its masked elements may be known from another precision."""
    recordings, data = record(source)
    with _making, numerics():
        program = _programs.get(recordings)
        if program is None:
            program = _programs[recordings] = Program(recordings, source, data)
    if program.info.masked_finite:
        is_known = shapes_of(in_use) == program.shapes[len(data) :]
        data += in_use if is_known else _in_use(program, data)
    if not is_traced(source[1:], data):
        program.latest = source, data
    return cached(program, lambda: program), data
