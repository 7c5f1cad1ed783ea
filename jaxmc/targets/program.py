"""A model as pure functions of its data and one point or position."""

import contextlib
import functools
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxmc.runtime import streams
from jaxmc.runtime.batching import default_plan
from jaxmc.runtime.pytrees import float_type
from jaxmc.runtime.streams import Stream
from jaxmc.targets import densities, jaxprs, sites
from jaxmc.targets.data import Template
from jaxmc.targets.discovery import discover
from jaxmc.targets.enumeration import marginal_log_density
from jaxmc.targets.fingerprints import fingerprint
from jaxmc.targets.handlers import Chooser, Message, at_step, execute, is_factor, is_open, value_shape

Values = dict[str, Any]
Trace = dict[str, Message]


class Evaluation(NamedTuple):
    """Everything at one point. The compiler drops the parts that a caller leaves unused."""

    log_density: jax.Array  # of the point, so with the Jacobian
    log_prior: jax.Array  # likewise
    log_jacobian: jax.Array
    values: Values
    terms: dict[str, jax.Array]


def site_stream(stream: Stream, site: Message, step: Any) -> Stream:
    stream = streams.fork(stream, zlib.crc32(site["name"].encode()) >> 1)
    return stream if step is None else streams.fork(stream, step)


def draw_site(stream: Stream, site: Message, step: Any) -> jax.Array:
    return streams.sample(site["fn"], site_stream(stream, site, step), site["kwargs"]["sample_shape"])


class Program:
    """The static half of a target. Programs are cached and compare by identity, which keys JAX's own caches."""

    def __init__(self, model: Callable[..., Any], template: Template, eager: bool, data: Any) -> None:
        self.model, self.template, self.eager = model, template.snapshot(), eager
        self.reads = fingerprint(model)
        self.shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), data)
        self.dtype = float_type()
        self.anatomy = discover(self.trace, self.shapes)
        self.layout = self.anatomy.layout
        self.point_shape = point = jax.ShapeDtypeStruct((self.layout.size,), self.dtype)
        self.traces: dict[Any, tuple[Any, Any]] = {}
        self.jaxpr = self._trace_once(self._evaluate, point)[0]
        callbacks = jaxprs.callbacks(self.jaxpr.jaxpr)
        self.footprint = jaxprs.largest_array(self.jaxpr.jaxpr, 0)
        self.plan = default_plan(self.footprint, bool(callbacks), jaxprs.has_open_loop(self.jaxpr.jaxpr, 0))
        self.needs_loop = any(callback.params.get("vmap_method") is None for callback in callbacks)

        integer, stream = jax.dtypes.canonicalize_dtype(int), jax.ShapeDtypeStruct((2,), jnp.uint32)
        latents = {
            s.name: jax.ShapeDtypeStruct(s.shape, integer if s.discrete else self.dtype) for s in self.layout.sites
        }
        self.evaluate = self._pure(self._evaluate, point)
        self.log_density = self._pure(self._log_density, latents)
        self.unconstrain = self._pure(self._unconstrain, latents)
        self.outputs = self._pure(self._outputs_at, latents)
        self.pointwise = self._pure(self._pointwise, latents)
        self.observations = self._pure(self._observations, point)
        self.scalar_bounds = self._pure(self._scalar_bounds)
        self.draw_latents = self._pure(self._draw_latents, stream, point)
        self.draw_observed = self._pure(self._draw_observed, stream, latents)
        self.draw_everything = self._pure(self._draw_observed, stream, {})
        # Plain ArviZ output has to work however the model's globals change from here on.
        self._trace_once(self._log_density, latents)

    def __reduce__(self) -> tuple[Any, ...]:
        # By value, so that a result opens where a script's or a notebook's model is not defined.
        self._require_current()
        return _restore, (cloudpickle.dumps((self.model, self.template, self.eager, self.shapes)),)

    def _trace_once(self, method: Any, *shapes: Any) -> tuple[Any, Any]:
        key = method.__name__, jax.tree.structure(shapes)
        if key not in self.traces:
            self._require_current()
            jaxpr, outputs = jax.make_jaxpr(functools.partial(method), return_shape=True)(*shapes, self.shapes)
            # While JAX's own copy of a NumPy array lives, JAX reuses it, even if the array was changed in place.
            copies = [np.array(value) if isinstance(value, np.ndarray) else value for value in jaxpr.consts]
            self.traces[key] = jaxpr.replace(consts=copies), outputs
        return self.traces[key]

    def _pure(self, method: Any, *shapes: Any) -> Any:
        """`method(*inputs, data)`, for which the model's Python runs once, whatever transforms are applied."""

        def call(*inputs: Any) -> Any:
            jaxpr, outputs = self._trace_once(method, *shapes)
            cast = jax.tree.map(lambda like, leaf: jnp.asarray(leaf).astype(like.dtype), (*shapes, self.shapes), inputs)
            return jax.tree.unflatten(jax.tree.structure(outputs), jaxpr_as_fun(jaxpr)(*jax.tree.leaves(cast)))

        return jax.jit(jax.custom_batching.sequential_vmap(call) if self.needs_loop else call)

    def _require_current(self) -> None:
        if self.traces and fingerprint(self.model) != self.reads:
            present = jax.make_jaxpr(lambda *inputs: self._evaluate(*inputs))(self.point_shape, self.shapes)
            if not jaxprs.same(present, self.jaxpr):
                raise ValueError(
                    "The model reads a global or enclosed variable that has changed since this target was made. Make "
                    "the target again, or pass that variable as an argument."
                )

    @contextlib.contextmanager
    def _tracing(self) -> Iterator[None]:
        unchanged = fingerprint(self.model) == self.reads
        folding = jax.ensure_compile_time_eval() if self.eager else contextlib.nullcontext()
        with folding, jax.default_matmul_precision("highest"):
            yield
        if unchanged:  # what a model writes as it runs, such as a count of its calls, does not make it stale
            self.reads = fingerprint(self.model)

    def _call(self, data: Any) -> Callable[[], Any]:
        args, kwargs = self.template.fill(data)
        return functools.partial(self.model, *args, **kwargs)

    def trace(self, data: Any, choose: Chooser, key: Any = None) -> Trace:
        with self._tracing():
            return execute(self._call(data), choose, key)

    def _trace_with(self, data: Any, choose: Chooser) -> Trace:
        """`choose` gives the latents. Sites that are summed out get a placeholder, on which no output depends."""

        def choose_latent(site: Message, step: Any) -> Any:
            if not is_open(site):
                return None
            if site["name"] in self.anatomy.enumerated:
                return sites.constrain(site["fn"].support, jnp.zeros(value_shape(site)))
            return choose(site, step)

        return self.trace(data, choose_latent)

    def _trace_at(self, data: Any, values: Values) -> Trace:
        return self._trace_with(data, lambda site, step: at_step(values[site["name"]], step))

    def _trace_point(self, data: Any, free: Values) -> Trace:
        def choose(site: Message, step: Any) -> Any:
            return sites.constrain(site["fn"].support, at_step(free[site["name"]], step))

        return self._trace_with(data, choose)

    def _total(self, data: Any, trace: Trace, trusted: bool) -> tuple[jax.Array, dict[str, jax.Array]]:
        """The log joint density and its terms. `trusted` latents are inside their supports by construction."""
        latents = {site.name: trace[site.name]["value"] for site in self.layout.sites}
        with self._tracing():
            terms = {
                name: densities.log_prob(
                    site["fn"], site["value"], not (trusted and name in latents), site["scale"]
                ).astype(self.dtype)
                for name, site in trace.items()
                if site["type"] == "sample"
            }
            if self.anatomy.enumerated:
                return marginal_log_density(self._call(data), latents, self.anatomy).astype(self.dtype), terms
        return functools.reduce(jnp.add, terms.values()), terms

    def _outputs(self, trace: Trace) -> Values:
        def cast(value: Any, like: Any) -> jax.Array:
            return jnp.asarray(value).astype(like.dtype)

        return {name: jax.tree.map(cast, trace[name]["value"], like) for name, like in self.anatomy.outputs.items()}

    def _evaluate(self, point: jax.Array, data: Any) -> Evaluation:
        # A non-finite point stands for a value outside the support. The model is spared from seeing it.
        finite = jnp.isfinite(point)
        free = self.layout.split(jnp.where(finite, point, 0))
        trace = self._trace_point(data, free)
        total, terms = self._total(data, trace, trusted=True)
        jacobian = prior = jnp.zeros((), self.dtype)
        for latent in self.layout.sites:
            site = trace[latent.name]
            jacobian += sites.log_jacobian(site["fn"].support, free[latent.name], site["value"], latent.used)
            prior += densities.log_prob(site["fn"], site["value"], check_support=False)
        inside = jnp.all(finite) & (jacobian != -jnp.inf)
        total, prior = (jnp.where(inside, value + jacobian, -jnp.inf) for value in (total, prior))
        return Evaluation(total, prior, jacobian, self._outputs(trace), terms)

    def _inside(self, trace: Trace) -> jax.Array:
        latents = (trace[site.name] for site in self.layout.sites)
        outside = [jnp.any(densities.outside_support(site["fn"], densities.numeric(site["value"]))) for site in latents]
        return ~jnp.any(jnp.stack(outside))

    def _log_density(self, values: Values, data: Any) -> jax.Array:
        trace = self._trace_at(data, values)
        return jnp.where(self._inside(trace), self._total(data, trace, trusted=True)[0], -jnp.inf)

    def _point_of(self, trace: Trace) -> jax.Array:
        latents = (trace[site.name] for site in self.layout.sites)
        return self.layout.join(
            {site["name"]: sites.unconstrain(site["fn"].support, site["value"]) for site in latents}
        )

    def _unconstrain(self, values: Values, data: Any) -> jax.Array:
        trace = self._trace_at(data, values)
        return jnp.where(self._inside(trace), self._point_of(trace), jnp.nan)

    def _outputs_at(self, values: Values, data: Any) -> Values:
        return self._outputs(self._trace_at(data, values))

    def _pointwise(self, values: Values, data: Any) -> Values:
        trace = self._trace_at(data, values)
        return {name: densities.site_terms(trace[name]) for name in self.anatomy.observed + self.anatomy.factors}

    def _draw_latents(self, stream: Stream, fallback: jax.Array, data: Any) -> jax.Array:
        """A point from the prior. Sites that cannot be drawn from take their coordinates from `fallback`."""
        free, improper = self.layout.split(fallback), {site.name for site in self.layout.sites if site.improper}

        def choose(site: Message, step: Any) -> Any:
            if site["name"] not in improper:
                with contextlib.suppress(NotImplementedError):
                    return draw_site(stream, site, step)
            return sites.constrain(site["fn"].support, at_step(free[site["name"]], step))

        return self._point_of(self._trace_with(data, choose))

    @functools.cached_property
    def undrawable(self) -> tuple[str, ...]:
        """Latent sites whose prior cannot serve as a proposal."""
        names = {site.name for site in self.layout.sites if site.improper} | set(self.anatomy.tied_to_enumerated)

        def choose(site: Message, step: Any) -> Any:
            try:
                return draw_site(streams.fixed(), site, step)
            except NotImplementedError:
                names.add(site["name"])
                support = site["fn"].support
                return sites.constrain(support, jnp.zeros(sites.free_shape(support, value_shape(site))))

        jax.eval_shape(lambda data: self._outputs(self._trace_with(data, choose)), self.shapes)
        return tuple(sorted(names))

    def _draw_observed(self, stream: Stream, values: Values, data: Any) -> Values:
        """New values for the observed sites, and for the latents that `values` lacks."""

        def choose(site: Message, step: Any) -> Any:
            name, distribution = site["name"], site["fn"]
            if name in values:
                return at_step(values[name], step)
            if is_factor(site) or not (is_open(site) or site["is_observed"]):
                return None
            shape = jnp.broadcast_shapes(value_shape(site), () if is_open(site) else jnp.shape(site["value"]))
            expanded = distribution.expand(shape[: len(shape) - distribution.event_dim])
            return streams.sample(expanded, site_stream(stream, site, step))

        trace = self.trace(data, choose)
        return self._outputs(trace) | {name: trace[name]["value"] for name in self.anatomy.observed}

    def _observations(self, point: jax.Array, data: Any) -> dict[str, Any]:
        """For each observed site: its value, and which entries are missing, impossible, and counted."""
        trace, found = self._trace_point(data, self.layout.split(point)), {}
        for name in self.anatomy.observed:
            distribution, value = trace[name]["fn"], densities.numeric(trace[name]["value"])
            impossible = name in self.anatomy.fixed_support and densities.outside_support(distribution, value)
            flags = densities.is_missing(distribution, value), impossible, densities.is_counted(distribution)
            found[name] = (trace[name]["value"], *flags)
        return found

    def _scalar_bounds(self, data: Any) -> jax.Array:
        trace = self._trace_point(data, self.layout.split(jnp.zeros(1, self.dtype)))
        ends = densities.bounds(trace[self.layout.sites[0].name]["fn"].support)
        return jnp.stack([jnp.asarray(end, self.dtype).reshape(()) for end in ends])

    @functools.cached_property
    def differentiable(self) -> bool:
        if self.layout.has_discrete or self.needs_loop:
            return False
        try:
            jax.eval_shape(jax.grad(lambda *args: self.evaluate(*args).log_density), self.point_shape, self.shapes)
        except (ValueError, TypeError, NotImplementedError):  # a callback, a while_loop or a primitive with no rule
            return False
        return True


def _restore(payload: bytes) -> Program:
    model, template, eager, shapes = cloudpickle.loads(payload)
    # Arrays are unpickled in the present precision.
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)), shapes
    )
    return Program(model, template, eager, shapes)
