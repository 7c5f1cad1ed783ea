"""Running a model once, with the user's own objects, and replaying it without its Python.

Each sample site leaves a marker in the graph. A replay decides what the marker gives: a value, a
transformed coordinate or a draw. So one run serves every purpose, and is a snapshot of the model.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.extend import core
from jax.typing import DTypeLike
from numpyro.distributions import constraints

from jaxmc.model.graph import scans
from jaxmc.model.graph.closures import program_key, running_user_code, trace
from jaxmc.model.graph.graph import Constants, Data, Graph, Node
from jaxmc.model.numpyro import arguments, densities, enumeration, supports
from jaxmc.model.numpyro.handlers import (
    Chooser,
    Message,
    Trace,
    execute,
    is_factor,
    is_missing_half,
    is_open,
    value_shape,
)
from jaxmc.model.numpyro.skeletons import put_together, take_apart
from jaxmc.runtime import private, streams
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.control import BRIEF_OPTIONS, stage
from jaxmc.runtime.errors import NEEDS_VALUES, Refusal
from jaxmc.runtime.pytrees import Array, float_type, is_traced

MOST_GROWTH = 16  # of the largest array, when the steps of a scan go side by side

marker = core.Primitive("site")
marker.def_abstract_eval(lambda *_, shape, dtype, **__: private.ShapedArray(shape, dtype))


class Source(NamedTuple):
    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    graph: Graph  # from a token and a stream to the leaves of the trace
    skeleton: Hashable

    @functools.cached_property
    def _suits_steps_at_once(self) -> bool:
        """Whether a scan has latent sites, and all steps together need little more memory."""
        graph = self.graph
        loops = [node for node in graph.nodes if node.name == "scan"]
        inner = [node for _, node in graph.walk(loops)]
        sizes = (n.params["length"] * n.bodies[0].footprint(n.bodies[0].inputs) for n in loops)
        return (
            any(node.primitive is marker and not node.params["observed"] for node in inner)
            and not any(node.rule.role == "callback" for node in inner)
            and max(sizes) <= MOST_GROWTH * graph.footprint(graph.inputs[:1])
        )

    def replay(
        self, data: Data, choose: Chooser, stream: Any = None, at_once: bool = False
    ) -> Trace:
        """Sample sites have a `log_prob`: NumPyro's own, by element, masked and scaled.

        With `at_once`, the steps of a scan that has latent sites go side by side where they can.
        """

        def override(node: Node, operands: list[Any], steps: tuple[Any, ...]) -> list[Any] | None:
            if node.primitive is not marker:
                return None
            site = put_together(node.params["site"].value, iter(operands[1:]))
            value = choose(site, steps)
            value = jnp.asarray(site["value"] if value is None else value)
            return [jnp.broadcast_to(value.astype(node.params["dtype"]), node.params["shape"])]

        inputs = np.zeros((), float_type()), np.zeros(2, np.uint32) if stream is None else stream
        if at_once and self._suits_steps_at_once:
            chosen, _ = trace(lambda: self.graph(data, inputs, override), None)
            return put_together(self.skeleton, iter(chosen((), [], scans.side_by_side)))
        return put_together(self.skeleton, iter(self.graph(data, inputs, override)))


@dataclasses.dataclass(frozen=True)
class _Hashed:
    """Keeps JAX and `static_key` from looking inside a skeleton."""

    value: Hashable


@dataclasses.dataclass(frozen=True)
class Recordings:
    """Equal for models that one compiled program can serve."""

    key: Hashable
    density: Recording = dataclasses.field(compare=False)
    # In this one, a draw of an observed site reaches the sites after it.
    generative: Recording = dataclasses.field(compare=False)
    summed: tuple[tuple[str, int], ...]  # sites that are marked for enumeration, and their sizes
    # For the latent half that each `obs_mask` creates, whether each entry is missing.
    missing: tuple[tuple[str, bytes], ...]
    # From the other latents, in the order of their names, to the log density with those summed out.
    marginal: Graph | None = dataclasses.field(compare=False)


def _mark(token: Array, site: Message, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    fields = {name: site[name] for name in ("type", "name", "fn", "value", "is_observed")}
    fields["kwargs"] = {
        "sample_shape": (*map(int, site["kwargs"]["sample_shape"]),),
        "rng_key": None,
    }
    fields["infer"] = _hints(site)
    leaves: list[Any] = []
    skeleton = _Hashed(take_apart(fields, leaves))
    kind = {"shape": (*map(int, shape),), "dtype": np.dtype(dtype), "observed": site["is_observed"]}
    return marker.bind(token, *leaves, site=skeleton, **kind)


def _hints(site: Message) -> dict[str, Any]:
    return {
        name: tuple(value) if name == "event_dims" else value
        for name, value in site["infer"].items()
        if name in ("jaxmc_dtype", "independent", "event_dims", "steps_with_data")
    }


def _missing(
    recording: Recording, masks: dict[str, Any], data: Data
) -> tuple[tuple[str, bytes], ...]:
    """The masks by value. One that a `scan` has passed through is computed from the data."""
    if traced := [name for name, mask in masks.items() if is_traced(mask)]:

        def replayed(token: Array, data: Data) -> dict[str, Array]:
            sites = recording.replay(data, lambda site, _: token if is_open(site) else None)
            return {name: _counted(sites[name]["fn"]) for name in traced}

        token = np.zeros((), float_type())
        graph, _ = trace(replayed, None, token, data)
        if graph.depending_on(graph.inputs[:1]) & set(graph.outputs):
            raise Refusal(f"The obs_mask of site {traced[0][:-11]!r} depends on a latent site.")
        with jax.ensure_compile_time_eval():
            masks = masks | jax.jit(replayed)(token, data)
    return tuple((name, np.asarray(mask).tobytes()) for name, mask in masks.items())


def _counted(distribution: dist.Distribution) -> Array:
    counted = densities.is_counted(distribution)
    return namespace(counted).broadcast_to(counted, distribution.batch_shape)


def _num_values(distribution: dist.Distribution) -> int | None:
    try:
        return len(distribution.enumerate_support(expand=False))
    except (NotImplementedError, *NEEDS_VALUES):  # funsor will say so, if it has to sum over them
        return None


def _is_discrete(distribution: dist.Distribution) -> bool:
    support = supports.of(distribution)
    return not constraints.is_dependent(support) and support.is_discrete


class _Recorder:
    """One run of the model. Unless it is for `fitting`, its open sites need no density."""

    def __init__(self, call: Callable[[], Any], fitting: bool, mark_observed: bool) -> None:
        self.call = call
        self.fitting = fitting
        self.mark_observed = mark_observed
        self.latents: dict[str, Any] = {}  # their shapes, once the run is over
        self.summed: list[str] = []
        self.scanned: list[str] = []  # which NumPyro sums out as soon as any site is marked
        self.sizes: dict[str, Any] = {}  # how many values each of those has
        self.plate_depth = 0
        self.originals: dict[str, Any] = {}  # observations outside scans, before any marker
        self.redrawn: set[str] = set()  # observed sites inside scans that have a marker
        self.masks: dict[str, Any] = {}  # of the latent halves that `obs_mask` creates
        self.skeleton: Hashable = None

    def choose(self, token: Array, site: Message, nested: bool) -> Array | None:
        name = site["name"]
        distribution = site["fn"]
        if is_open(site):
            if self.fitting:
                supports.require_density(name, distribution)
            discrete = _is_discrete(distribution)
            if discrete and site["infer"].get("enumerate") == "parallel":
                self.summed.append(name)
            elif discrete and nested and distribution.has_enumerate_support:
                self.scanned.append(name)
            if name in (*self.summed, *self.scanned):
                self.sizes[name] = _num_values(distribution)
            self.latents[name] = None
            dtype = jax.dtypes.canonicalize_dtype(int if discrete else float)
            return _mark(token, site, value_shape(site), dtype)
        if not site["is_observed"] or is_factor(site):
            return None
        value = arguments.observation(name, site["value"])
        if not nested:
            self.originals[name] = value
        shape = jnp.shape(value)
        densities.check_shapes(name, distribution, shape)
        if not self.mark_observed or jnp.broadcast_shapes(shape, value_shape(site)) != shape:
            return value
        if not (self.fitting or nested or is_traced(value) or np.isnan(value).any()):
            return value  # a prediction draws only the data that are missing
        if nested:
            self.redrawn.add(name)
        whole = _is_discrete(distribution)
        dtype = jnp.result_type(value) if whole else jnp.result_type(value, float)
        return _mark(token, site | {"value": value}, shape, dtype)

    def describe(self, name: str, site: Message, sites: Trace) -> Message:
        value: Any = self.originals.get(name, site["value"])
        fields = {"type": site["type"], "name": name}
        frames = site.get("cond_indep_stack", ())
        fields["plates"] = {frame.dim: (frame.name, int(frame.size)) for frame in frames}
        self.plate_depth = max(self.plate_depth, 0, *(-frame.dim for frame in frames))
        if site["type"] == "deterministic":
            return fields | {"value": jax.tree.map(jnp.asarray, value)}
        if name in self.latents:
            self.latents[name] = jax.ShapeDtypeStruct(value.shape, value.dtype)
        if is_missing_half(name, sites):
            self.masks[name] = _counted(site["fn"])
        return fields | {
            "fn": site["fn"],
            "value": np.asarray(value) if isinstance(value, int) else value,
            "scale": site["scale"],
            "log_prob": densities.numpyro_terms(site["fn"], value, site["scale"]),
            "is_observed": site["is_observed"],
            "redrawn": name in self.redrawn,
            "kwargs": {"sample_shape": ()},
            "infer": _hints(site),
            "masked": name in self.latents and densities.masks_something(site["fn"]),
        }

    def __call__(self, token: Array, stream: Array) -> list[Any]:
        key = streams.standard_key(stream)
        sites = execute(self.call, lambda *args: self.choose(token, *args), key)
        self.summed += self.scanned if self.summed else []
        described = {
            name: self.describe(name, site, sites)
            for name, site in sites.items()
            if site["type"] in ("sample", "deterministic")
        }
        leaves: list[Any] = []
        self.skeleton = take_apart(described, leaves)
        return leaves


def _uses_observations(graph: Graph) -> bool:
    """Whether the model computes with what an observed site returned."""
    markers = (node for node in graph.nodes if node.primitive is marker)
    observed = {node.outputs[0] for node in markers if node.params["observed"]}
    return any(observed.intersection(node.inputs) for node in graph.nodes)


def _record(
    model: Callable[..., Any], make: Callable[[], Any], eager: bool, fitting: bool
) -> tuple[Any, Data]:
    def call() -> Any:
        args, kwargs = make()
        return model(*args, **kwargs)

    def staged(function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*inputs: Any) -> Any:
            with jax.ensure_compile_time_eval() if eager else contextlib.nullcontext():
                return function(*inputs)

        return run

    def run(recorder: _Recorder) -> Recording:
        token = jax.ShapeDtypeStruct((), float_type())
        return Recording(
            trace(staged(recorder), constants, token, streams.SHAPE)[0], recorder.skeleton
        )

    constants = Constants()
    recorder = _Recorder(call, fitting, mark_observed=True)
    density: Recording | None
    generative: Recording | None
    try:
        density = generative = run(recorder)
    except Exception as error:  # the model may need the values that its observed sites return
        if isinstance(error, Refusal) or not (recorder.originals or recorder.redrawn):
            raise
        density = generative = None
    if density is None or (fitting and _uses_observations(density.graph)):
        density = run(recorder := _Recorder(call, fitting, mark_observed=False))
    generative = generative or density
    graphs = [density.graph, generative.graph]
    marginal = None
    if fitting and recorder.summed:
        others = {k: v for k, v in recorder.latents.items() if k not in recorder.summed}
        summed = enumeration.marginal(call, recorder.summed[0], recorder.plate_depth)
        graphs.append(marginal := trace(staged(summed), constants, others)[0])
    arguments.check_range(make(), constants.leaves)
    data = constants.snapshot()
    sizes = tuple((name, recorder.sizes[name]) for name in sorted(set(recorder.summed)))
    missing = _missing(density, recorder.masks, data) if fitting else ()
    key = float_type(), density.skeleton, generative.skeleton, program_key(graphs, data)
    return Recordings(key, density, generative, sizes, missing, marginal), data


def record(source: Source, fitting: bool = True) -> tuple[Recordings, Data]:
    """Run the model, for `fitting` or to predict, and take its data out of the trace."""
    errors: list[Exception] = []
    with running_user_code():
        for make in arguments.forms((source.args, source.kwargs)):
            # If the model needs the result of JAX arithmetic on its data, that is done at once.
            for eager in (False, True):
                try:
                    return _record(source.model, make, eager, fitting)
                except (Refusal, ImportError):
                    raise
                except Exception as error:
                    errors.append(error)
                if not isinstance(errors[-1], NEEDS_VALUES):
                    break
    if cause := next((error for error in errors if not isinstance(error, NEEDS_VALUES)), None):
        raise cause
    raise TypeError(
        "The model needs the value of a latent site, or of data that jit or vmap has traced, while "
        "it is being compiled. Use jnp.where or jax.lax.cond in place of `if`, jax.pure_callback "
        "for NumPy or SciPy code, and close over data that set a shape or an obs_mask."
    ) from errors[0]


def _jumps(graph: Graph) -> list[Node]:
    """Those that no latent reaches."""
    unknown = graph.depending_on(graph.inputs)

    def jumps(node: Node) -> bool:
        ends = *node.inputs[:1], node.outputs[0]
        are_real = [jnp.issubdtype(graph.types[value].dtype, jnp.floating) for value in ends]
        truncates = node.is_linear_in([0]) and are_real == [True, False]
        return (node.rule.jumps or truncates) and unknown.isdisjoint(node.outputs)

    return [node for node in graph.nodes if jumps(node)]


def has_jumps(recording: Recording) -> bool:
    """Whether the model rounds numbers that it has computed from its data, or draws its own."""
    graph = recording.graph
    rounding = (node for node in _jumps(graph) if graph.types[node.outputs[0]].dtype != bool)
    return any(not graph.reads.keys() >= set(node.inputs) for node in rounding)


@stage("recording", options=BRIEF_OPTIONS)
def _decided(recording: Recording, data: Data) -> list[Array]:
    pruned = recording.graph.pruned([node.outputs[0] for node in _jumps(recording.graph)])
    return pruned(data, [None, None])


def decisions(recording: Recording, data: Data) -> set[tuple[float, ...]]:
    """What the model's comparisons of its data, and its own random numbers, come to."""
    found = _decided(recording, data)
    return {tuple(np.nan_to_num(np.asarray(each, float)).ravel().tolist()) for each in found}
