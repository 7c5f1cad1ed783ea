"""A model as functions of one flat point: its log density, gradient and terms.

With a `centring`, the point's first coordinates are those of `centring.py`. With None they are the
model's own.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.model.graph.graph import Data
from jaxmc.model.numpyro import centring as centrings
from jaxmc.model.numpyro import densities, sites, supports
from jaxmc.model.numpyro.centring import Centring
from jaxmc.model.numpyro.computations import Computations
from jaxmc.model.numpyro.handlers import Message, Steps, Trace, at_step
from jaxmc.model.numpyro.sites import Layout, Values
from jaxmc.runtime.pytrees import Array, Record, float_type, static
from jaxmc.weights.arithmetic import drop_nan


class Evaluation(NamedTuple):
    """Everything at one point. The compiler drops the parts that a caller leaves unused."""

    log_density: Array  # of the point, so with the Jacobian
    log_prior: Array  # likewise
    log_jacobian: Array
    values: Values
    terms: dict[str, Array]  # the sum for each site
    on_edge: Array  # for each latent site


class Place(NamedTuple):
    """What a centred point stands for, without its likelihood."""

    point: Array  # in the model's own coordinates
    location: Array  # of the elements that can be re-centred
    scale: Array


class Summation(Record):
    """For finite elements of which no two share a term, so that each can be summed out alone."""

    owner: Array  # of each varying term, or the number of elements if it has none
    candidates: Array  # a row for each value; an element with fewer values repeats its last
    valid: Array
    varying: tuple[bool, ...] = static()  # for each array of terms, whether an element changes it


class _Replayed(NamedTuple):
    trace: Trace
    free: Values  # each site's unconstrained value
    log_jacobians: list[Array]  # from the point to the values, by element where possible

    @property
    def log_jacobian(self) -> Array:
        return functools.reduce(jnp.add, map(jnp.sum, self.log_jacobians)).astype(float_type())


def _bare_sum(trace: Trace) -> Any:
    return sum(jnp.sum(site["log_prob"]) for site in trace.values() if "log_prob" in site)


class Coordinates:
    def __init__(self, computations: Computations) -> None:
        self.compute = computations
        self.info = computations.info
        self.layout = computations.layout
        self.centred = Layout(
            tuple(s for s in self.layout.sites if s.name in self.info.location_scale)
        )

    def _by_site(self, first: Array, rest: Array) -> Values:
        """For a point in two parts, which are cut between sites."""
        count = sum(where.stop <= len(first) for where in self.layout.slices.values())
        latents = self.layout.sites
        return Layout(latents[:count]).split(first) | Layout(latents[count:]).split(rest)

    def _replay(self, given: Values, centring: Centring | None, data: Data) -> _Replayed:
        parts = [self.centred.split(part) for part in centring or ()]
        by_site = {
            name: Centring(*(p[name] for p in parts)) for name in (parts[0] if parts else ())
        }

        def choose(site: Message, steps: Steps) -> Array:
            free = at_step(given[site["name"]], steps)
            if (own := by_site.get(site["name"])) is not None:
                free = centrings.value(site, free, Centring(*(at_step(p, steps) for p in own)))
            return sites.constrain(supports.of(site["fn"]), free)

        trace = self.compute.trace_with(data, choose, at_once=True)
        free = dict(given)
        log_jacobians = []
        for latent in self.layout.sites:
            name = latent.name
            site = trace[name]
            support = supports.of(site["fn"])
            if name in by_site:
                free[name] = sites.unconstrain(support, site["value"])
                site["log_prob"], spread = centrings.log_densities(site, given[name], by_site[name])
                log_jacobians.append(spread)
            log_jacobians.append(
                sites.log_jacobian(support, free[name], site["value"], latent.used)
            )
        if self.info.masked_finite:
            log_jacobians.append(-self.compute.log_padding_count(data, trace, summed=False))
        return _Replayed(trace, free, log_jacobians)

    def evaluate(self, point: Array, centring: Centring | None, data: Data) -> Evaluation:
        # A non-finite point stands for a value outside the support. The model is spared it.
        finite = jnp.isfinite(point)
        replayed = self._replay(self.layout.split(jnp.where(finite, point, 0)), centring, data)
        trace = replayed.trace
        jacobian = replayed.log_jacobian
        prior = jnp.zeros_like(jacobian)
        edges = []
        for latent in self.layout.sites:
            site = trace[latent.name]
            # Draws from the prior take no notice of a scale.
            scale = 1 if site["scale"] is None else site["scale"]
            prior += densities.guarded(site | {"log_prob": site["log_prob"] / scale}, False)
            free = replayed.free[latent.name]
            edges.append(
                latent.has_edge and sites.on_edge(supports.of(site["fn"]), free, site["value"])
            )
        inside = jnp.all(finite) & (jacobian != -jnp.inf)
        return Evaluation(
            log_density=jnp.where(inside, self.compute.log_joint(data, trace) + jacobian, -jnp.inf),
            log_prior=jnp.where(inside, prior + jacobian, -jnp.inf),
            log_jacobian=jacobian,
            values=self.compute.outputs_of(trace),
            terms=self.compute.terms(trace),
            on_edge=jnp.array(edges),
        )

    def _differentiated(self, function: Callable[[Values], Any], continuous: Array) -> Any:
        """The second result of `function`, and the gradient of its first."""
        # By site, since the gradient of a slice pads it to the whole length. The barrier
        # keeps their arithmetic out of the concatenation, where XLA would not vectorise it.
        layout = Layout(tuple(site for site in self.layout.sites if not site.discrete))
        slopes, others = jax.grad(function, has_aux=True)(layout.split(continuous))
        return others, layout.join(jax.lax.optimization_barrier(slopes))

    def gradient(
        self, continuous: Array, discrete: Array, centring: Centring | None, data: Data
    ) -> tuple[Array, Array]:
        """The log density, and its gradient in the continuous coordinates."""
        given = self._by_site(continuous, discrete)

        def both(moving: Values) -> tuple[Array, Array]:
            replayed = self._replay(given | moving, centring, data)
            guarded = self.compute.log_joint(data, replayed.trace)
            # The guards would only slow the gradient, which matters inside the support alone.
            bare = guarded if self.info.enumerated else _bare_sum(replayed.trace)
            jacobian = replayed.log_jacobian
            return bare + jacobian, guarded + jacobian

        return self._differentiated(both, continuous)

    def unguarded(self, parts: list[Array], data: Data) -> Array:
        """The log density inside the support, from each site's coordinates."""
        pairs = zip(self.layout.sites, parts, strict=True)
        given = {site.name: Layout((site,)).split(part)[site.name] for site, part in pairs}
        replayed = self._replay(given, None, data)
        return _bare_sum(replayed.trace) + replayed.log_jacobian

    def terms(
        self, joint: Array, single: Array, centring: Centring | None, data: Data
    ) -> tuple[list[Array], list[Array]]:
        """The log density in pieces: those of the prior and its Jacobians, and the rest."""
        return self._terms(self._by_site(joint, single), centring, data)

    def _terms(self, given: Values, centring: Centring | None, data: Data) -> Any:
        replayed = self._replay(given, centring, data)
        trace = replayed.trace
        if self.info.enumerated:
            return [], [jnp.ravel(self.compute.log_joint(data, trace) + replayed.log_jacobian)]
        terms = self.compute.terms(trace, summed=False)
        prior = [terms.pop(site.name) for site in self.layout.sites]
        for index, site in enumerate(self.layout.sites):
            if (scale := trace[site.name]["scale"]) is not None:  # which is no part of the prior
                terms[site.name] = prior[index] * (1 - 1 / scale)
                prior[index] = prior[index] / scale
        prior += [each.astype(float_type()) for each in replayed.log_jacobians]
        return [jnp.ravel(each) for each in prior], [each.ravel() for each in terms.values()]

    def summed(
        self, continuous: Array, _: Array, by: Summation, centring: Centring | None, data: Data
    ) -> tuple[tuple[Array, list[Array]], Array]:
        """The log density with the finite elements summed out, their log odds, and its gradient."""

        def marginal(moving: Values) -> tuple[Array, Any]:
            each = []
            for values in by.candidates:
                given = self._by_site(continuous, values) | moving
                terms = jax.tree.leaves(self._terms(given, centring, data))
                varying = jax.lax.optimization_barrier([*itertools.compress(terms, by.varying)])
                joined = drop_nan(jnp.concatenate(varying))
                each.append(jax.ops.segment_sum(joined, by.owner, len(values) + 1))
            fixed = (term for term, varies in zip(terms, by.varying, strict=True) if not varies)
            pairs = zip(by.valid, each, strict=True)
            local = [jnp.where(valid, own[:-1], -jnp.inf) for valid, own in pairs]
            top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, local))
            top = jnp.where(jnp.isfinite(top), top, 0)
            log_odds = [own - top for own in local]
            total = jnp.sum(top + jnp.log(sum(map(jnp.exp, log_odds))))
            total += each[0][-1] + sum(map(jnp.sum, fixed))
            return total, (total, log_odds)

        return self._differentiated(marginal, continuous)

    def place(self, point: Array, centring: Centring, data: Data) -> Place:
        trace, free, _ = self._replay(self.layout.split(point), centring, data)
        triples = {
            s.name: jnp.broadcast_arrays(*centrings.conditionals(trace[s.name]), free[s.name])
            for s in self.centred.sites
        }
        location, scale = (self.centred.join({k: v[n] for k, v in triples.items()}) for n in (0, 1))
        return Place(self.layout.join(free), location, scale)
