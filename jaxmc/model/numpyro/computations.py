"""What can be computed by replaying a model at its sites' values: densities, outputs and draws."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.model.graph.graph import Data
from jaxmc.model.numpyro import densities, sites, supports
from jaxmc.model.numpyro.discovery import ModelInfo
from jaxmc.model.numpyro.handlers import (
    Chooser,
    Message,
    Steps,
    Trace,
    at_step,
    draw_site,
    is_open,
    value_shape,
)
from jaxmc.model.numpyro.recording import Recordings
from jaxmc.model.numpyro.sites import Values
from jaxmc.runtime import streams
from jaxmc.runtime.pytrees import Array, PyTree, float_type
from jaxmc.runtime.streams import Stream


class Observation(NamedTuple):
    """An observed site's data, and which of its entries are NaN or outside a fixed support."""

    value: Array
    missing: Any
    impossible: Any
    counted: Any  # false where a mask removes the whole term
    left_out: Any  # for each element, broadcast against the distribution, whether a mask removes it


def _at_origin(site: Message) -> Array:
    support = supports.of(site["fn"])
    return sites.constrain(support, jnp.zeros(sites.free_shape(support, value_shape(site))))


class Computations:
    """Pure functions of a model's data. `Program` compiles them."""

    def __init__(self, recordings: Recordings, info: ModelInfo) -> None:
        self.recordings = recordings
        self.info = info
        self.layout = info.layout
        self.dtype = float_type()

    def trace_with(self, data: Data, choose: Chooser, at_once: bool = False) -> Trace:
        """`choose` gives the latents. No output depends on the sites that are summed out."""

        def choose_latent(site: Message, steps: Steps) -> Array | None:
            if not is_open(site):
                return None
            summed = site["name"] in self.info.enumerated
            return _at_origin(site) if summed else choose(site, steps)

        return self.recordings.density.replay(data, choose_latent, at_once=at_once)

    @staticmethod
    def value_at(free: Values, site: Message, steps: Steps) -> Array:
        """From the sites' unconstrained values."""
        own = at_step(jnp.asarray(free[site["name"]]), steps)
        return sites.constrain(supports.of(site["fn"]), own)

    def trace_at(self, data: Data, values: Values) -> Trace:
        """`values` may hold the sites that are summed out, too."""

        def choose(site: Message, steps: Steps) -> Array | None:
            if not is_open(site):
                return None
            return (
                at_step(values[site["name"]], steps) if site["name"] in values else _at_origin(site)
            )

        return self.recordings.density.replay(data, choose, at_once=True)

    def terms(self, trace: Trace, summed: bool = True) -> dict[str, Array]:
        """The caller keeps the latents inside their supports, but one may round onto a bound."""
        latents = {site.name for site in self.layout.sites if not site.bounded}
        return {
            name: densities.guarded(site, name not in latents, summed).astype(self.dtype)
            for name, site in trace.items()
            if site["type"] == "sample"
        }

    def log_joint(self, data: Data, trace: Trace) -> Array:
        if self.recordings.marginal is None:
            return functools.reduce(jnp.add, self.terms(trace).values())
        (total,) = self.recordings.marginal(
            data, [trace[name]["value"] for name in sorted(self.layout.slices)]
        )
        return (total - self.log_padding_count(data, trace, summed=True)).astype(self.dtype)

    def log_padding_count(self, data: Data, trace: Trace, summed: bool) -> Array:
        """Of the summed sites, or of the others. The last data are from `padding.in_use`."""
        sites = zip(reversed(self.info.masked_finite), reversed(data), strict=False)
        chosen = ((name, used) for name, used in sites if (name in self.info.enumerated) == summed)
        return jnp.asarray(
            sum(densities.log_padding_count(trace[name]["fn"], used) for name, used in chosen)
        )

    def outputs_of(self, trace: Trace) -> Values:
        def cast(value: Any, like: PyTree) -> Array:
            return jnp.asarray(value).astype(like.dtype)

        outputs = self.info.outputs.items()
        return {name: jax.tree.map(cast, trace[name]["value"], like) for name, like in outputs}

    def _outside(self, trace: Trace) -> Array:
        latents = self.layout.latents_in(trace).values()
        return jnp.stack([jnp.any(densities.outside_support(s["fn"], s["value"])) for s in latents])

    def _inside(self, trace: Trace) -> Array:
        return ~jnp.any(self._outside(trace))

    def outside(self, values: Values, data: Data) -> Array:
        """For each latent site, whether its value lies outside its support."""
        return self._outside(self.trace_at(data, values))

    def log_density(self, values: Values, data: Data) -> Array:
        trace = self.trace_at(data, values)
        return jnp.where(self._inside(trace), self.log_joint(data, trace), -jnp.inf)

    def _point_of(self, trace: Trace) -> Array:
        latents = self.layout.latents_in(trace).items()
        free = {name: sites.unconstrain(supports.of(s["fn"]), s["value"]) for name, s in latents}
        return self.layout.join(free)

    def unconstrain(self, values: Values, data: Data) -> Array:
        return self.point_in(self.trace_at(data, values))

    def point_in(self, trace: Trace) -> Array:
        return jnp.where(self._inside(trace), self._point_of(trace), jnp.nan)

    def outputs(self, values: Values, data: Data) -> Values:
        return self.outputs_of(self.trace_at(data, values))

    def pointwise(self, values: Values, data: Data) -> Values:
        """The log density of every site, by element, masked and scaled."""
        return self.terms(self.trace_at(data, values), summed=False)

    def draw_latents(self, stream: Stream, fallback: Array, data: Data) -> Array:
        """A point from the prior. Sites that cannot be drawn from keep that of `fallback`."""
        free = self.layout.split(fallback)
        improper = {site.name for site in self.layout.sites if site.improper}

        def choose(site: Message, steps: Steps) -> Array | None:
            if site["name"] not in improper:
                with contextlib.suppress(NotImplementedError):
                    return draw_site(stream, site, steps)
            return self.value_at(free, site, steps)

        return self._point_of(self.trace_with(data, choose))

    def completed(self, values: Values, fallback: Array, data: Data) -> Array:
        """The point with these values of some sites. The others keep that of `fallback`."""
        free = self.layout.split(fallback)

        def choose(site: Message, steps: Steps) -> Array:
            if site["name"] in values:
                return at_step(values[site["name"]], steps)
            return self.value_at(free, site, steps)

        return self.point_in(self.trace_with(data, choose))

    def undrawable(self, shapes: PyTree) -> tuple[str, ...]:
        """Latent sites whose prior cannot serve as a proposal."""
        names = {site.name for site in self.layout.sites if site.improper or site.masked}
        names.update(self.info.tied_to_enumerated)

        def choose(site: Message, steps: Steps) -> Array | None:
            try:
                return draw_site(streams.fixed(), site, steps)
            except NotImplementedError:
                names.add(site["name"])
                return _at_origin(site)

        jax.eval_shape(lambda data: self.outputs_of(self.trace_with(data, choose)), shapes)
        return tuple(sorted(names))

    def draw_observed(self, stream: Stream, values: Values, data: Data) -> Values:
        """A replicate of each observed site, drawn beside the data that later sites see."""
        trace = self.trace_at(data, values)
        return {name: draw_site(stream, trace[name], ()) for name in self.info.observed}

    def draw_everything(self, stream: Stream, data: Data) -> Values:
        """From the prior, which has seen no data: later sites see the observed ones' draws."""
        trace = self.recordings.generative.replay(data, functools.partial(draw_site, stream))
        drawn = {
            # Outside a scan the same stream gives the draw that later sites saw, in its own dtype.
            name: site["value"] if site["redrawn"] else draw_site(stream, site, ())
            for name, site in trace.items()
            if name in self.info.observed
        }
        recovered = {name: trace[name]["value"] for name in self.info.recovered}
        return self.outputs_of(trace) | recovered | drawn

    def element_terms(self, values: Values, data: Data) -> Values:
        sites = self.trace_at(data, values).items()
        return {name: densities.element_terms(s) for name, s in sites if s["type"] == "sample"}

    def counted(self, data: Data) -> Values:
        """For each term of each site, false if a mask removes it."""
        sites = self.trace_with(data, lambda site, _: _at_origin(site)).items()
        return {name: densities.counted_terms(s) for name, s in sites if s["type"] == "sample"}

    def observations(self, data: Data) -> dict[str, Observation]:
        trace = self.trace_with(data, lambda site, _: _at_origin(site))
        found = {}
        for name in self.info.observed:
            distribution = trace[name]["fn"]
            value = densities.numeric(trace[name]["value"])
            fixed = name in self.info.fixed_support
            found[name] = Observation(
                value=trace[name]["value"],
                missing=densities.is_missing(distribution, value),
                impossible=fixed and densities.outside_support(distribution, value),
                counted=densities.counted_terms(trace[name]),
                left_out=jnp.broadcast_to(
                    densities.is_masked(distribution),
                    jnp.broadcast_shapes(distribution.shape(), value.shape),
                ),
            )
        return found

    def scalar_bounds(self, data: Data) -> Array:
        site = self.trace_with(data, lambda site, _: _at_origin(site))[self.layout.sites[0].name]
        ends = supports.bounds(supports.of(site["fn"]))
        return jnp.stack([jnp.asarray(end, self.dtype).reshape(()) for end in ends])
