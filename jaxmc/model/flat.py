"""A target as functions of a matrix with a column for each chain. Markov chains see nothing else.

A column is a *position*: first the sites that can be re-centred, then the other continuous ones,
then the discrete ones. It is a point, in another order and in the chosen centring.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.frontend import centring as centrings
from jaxmc.frontend import sites, supports
from jaxmc.frontend.centring import Centring
from jaxmc.frontend.handlers import Message, Steps, Trace, at_step
from jaxmc.frontend.sites import Layout, Values
from jaxmc.graph import batching as vectorized
from jaxmc.graph import closures, dependence
from jaxmc.graph.graph import Data, Graph
from jaxmc.graph.hoisting import Invariants
from jaxmc.model.density import Density
from jaxmc.model.program import Program
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.batching import Plan
from jaxmc.runtime.control import numerics, stage
from jaxmc.runtime.pytrees import Array, Record, is_traced, shapes_of, static

# A pair that is wrongly declared apart escapes each trial with a chance of 0.79.
DECLARATION_TRIALS = 64
FIRST_DATUM = 2 + len(Centring._fields)  # among a graph's inputs, after the position's two parts


class Place(NamedTuple):
    """What a position stands for, without its likelihood."""

    point: Array  # in the order of a position
    location: Array  # of the elements that can be re-centred
    scale: Array


class Draw(NamedTuple):
    values: Values
    log_jacobian: Array
    on_edge: Array  # for each latent site


class Summation(Record):
    """For finite elements of which no two share a term, so that each can be summed out alone."""

    owner: Array  # of each of `FlatDensity.terms`, or the number of elements if it has none
    candidates: Array  # a row for each value; an element with fewer values repeats its last
    valid: Array


class Chart:
    """The static half of a flat density: the order of the coordinates, and the traced functions."""

    def __init__(self, program: Program, centred: bool, smooth: bool) -> None:
        self.program = program
        self.compute = program.computations
        self.smooth = smooth  # whether continuous coordinates move by their gradient
        movable = program.info.location_scale if centred else ()
        ordered = sorted(program.layout.sites, key=lambda s: (s.discrete, s.name not in movable))
        self.layout = Layout(tuple(ordered))
        self.centred = Layout(tuple(site for site in ordered if site.name in movable))
        self.num_continuous = sum(site.size for site in ordered if not site.discrete)
        # From here on, coordinates are updated element by element.
        self.first_single = self.num_continuous if smooth else 0
        places = program.layout.slices
        self.order = np.concatenate([np.r_[places[site.name]] for site in ordered]).astype(int)
        self._graphs: dict[Any, tuple[Graph, Any]] = {}

    def _by_site(self, joint: Array, single: Array) -> Values:
        rest = Layout(tuple(s for s in self.layout.sites if s.discrete or not self.smooth))
        first = Layout(tuple(s for s in self.layout.sites if s not in rest.sites))
        return first.split(joint) | rest.split(single)

    def _replay(self, joint: Array, single: Array, centring: Centring, data: Data) -> Any:
        return self._replay_sites(self._by_site(joint, single), centring, data)

    def _replay_sites(self, given: Values, centring: Centring, data: Data) -> Any:
        """The trace, the unconstrained value of each site, and the Jacobians of the centring."""
        tuned = [self.centred.split(part) for part in centring]
        by_site = {name: Centring(*(each[name] for each in tuned)) for name in tuned[0]}

        def choose(site: Message, steps: Steps) -> Array:
            free = at_step(given[site["name"]], steps)
            if (own := by_site.get(site["name"])) is not None:
                free = centrings.value(site, free, Centring(*(at_step(p, steps) for p in own)))
            return sites.constrain(supports.of(site["fn"]), free)

        trace = self.compute.trace_with(data, choose)
        free = dict(given)
        log_spreads = {}
        for name, own in by_site.items():
            site = trace[name]
            free[name] = sites.unconstrain(supports.of(site["fn"]), site["value"])
            site["log_prob"], log_spreads[name] = centrings.log_densities(site, given[name], own)
        return trace, free, log_spreads

    def _log_jacobian(self, trace: Trace, free: Values, log_spreads: Values) -> jax.Array:
        return self.compute.log_measure(trace, free) + sum(map(jnp.sum, log_spreads.values()))

    def log_density(self, *inputs: Any) -> jax.Array:
        trace, *rest = self._replay(*inputs)
        return self.compute.log_joint(inputs[-1], trace) + self._log_jacobian(trace, *rest)

    def gradient(self, joint: Array, single: Array, centring: Centring, data: Data) -> Any:
        given = self._by_site(joint, single)

        def unguarded(moving: Values) -> tuple[jax.Array, None]:
            """The guards would only cost time: a proposal outside the support is rejected."""
            trace, *rest = self._replay_sites(given | moving, centring, data)
            terms = (jnp.sum(s["log_prob"]) for s in trace.values() if s["type"] == "sample")
            summed = self.program.info.enumerated
            total = self.compute.log_joint(data, trace) if summed else sum(terms)
            return total + self._log_jacobian(trace, *rest), None

        return self._differentiated(unguarded, given)

    def _differentiated(self, function: Callable[[Values], Any], given: Values) -> Any:
        """The first result of `function`, its gradient, and the second result."""
        # By site, since the gradient of a slice pads it to the whole length. The barrier
        # keeps their arithmetic out of the concatenation, where XLA would not vectorise it.
        continuous = Layout(tuple(site for site in self.layout.sites if not site.discrete))
        differentiate = jax.value_and_grad(function, has_aux=True)
        (value, extra), slopes = differentiate(continuous.latents_in(given))
        return value, continuous.join(jax.lax.optimization_barrier(slopes)), extra

    def terms(self, joint: Array, single: Array, centring: Centring, data: Data) -> Any:
        return self._terms(self._by_site(joint, single), centring, data)

    def _terms(self, given: Values, centring: Centring, data: Data) -> tuple[list[Any], list[Any]]:
        """The log density in pieces: those of the prior and its Jacobians, and the rest."""
        trace, free, log_spreads = self._replay_sites(given, centring, data)
        if self.program.info.enumerated:
            jacobian = self._log_jacobian(trace, free, log_spreads)
            return [], [jnp.ravel(self.compute.log_joint(data, trace) + jacobian)]
        terms = self.compute.terms(trace, summed=False)
        prior = [terms.pop(site.name) for site in self.layout.sites]
        for index, site in enumerate(self.layout.sites):
            if (scale := trace[site.name]["scale"]) is not None:  # which is no part of the prior
                terms[site.name] = prior[index] * (1 - 1 / scale)
                prior[index] = prior[index] / scale
        prior += [*self.compute.log_jacobians(trace, free).values(), *log_spreads.values()]
        prior.append(-jnp.asarray(self.compute.log_masked_count(trace), self.program.dtype))
        return [jnp.ravel(each) for each in prior], [each.ravel() for each in terms.values()]

    def summed(
        self, joint: Array, single: Array, centring: Centring, data: Data, by: Summation
    ) -> Any:
        """The log density with the finite elements summed out, its gradient, and `log_odds`."""

        def marginal(moving: Values) -> tuple[jax.Array, list[jax.Array]]:
            each = []
            for values in by.candidates:
                terms = jax.tree.leaves(
                    self._terms(self._by_site(joint, values) | moving, centring, data)
                )
                varying = jnp.concatenate(
                    jax.lax.optimization_barrier([*itertools.compress(terms, self.varying_terms)])
                )
                varying = jnp.where(jnp.isnan(varying), -jnp.inf, varying)
                each.append(jax.ops.segment_sum(varying, by.owner, len(values) + 1))
            fixed = (
                term for term, varies in zip(terms, self.varying_terms, strict=True) if not varies
            )
            local = [
                jnp.where(valid, own[:-1], -jnp.inf)
                for valid, own in zip(by.valid, each, strict=True)
            ]
            top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, local))
            top = jnp.where(jnp.isfinite(top), top, 0)
            log_odds = [own - top for own in local]
            total = jnp.sum(top + jnp.log(sum(map(jnp.exp, log_odds))))
            return total + each[0][-1] + sum(map(jnp.sum, fixed)), log_odds

        return self._differentiated(marginal, self._by_site(joint, single))

    def place(self, *inputs: Any) -> Place:
        trace, free, _ = self._replay(*inputs)
        pairs = {
            site.name: jnp.broadcast_arrays(
                *centrings.conditionals(trace[site.name]), free[site.name]
            )
            for site in self.centred.sites
        }
        location, scale = (self.centred.join({k: v[n] for k, v in pairs.items()}) for n in (0, 1))
        return Place(self.layout.join(free), location, scale)

    def draw(self, *inputs: Any) -> Draw:
        trace, free, log_spreads = self._replay(*inputs)
        jacobian = self._log_jacobian(trace, free, log_spreads)
        return Draw(self.compute.outputs_of(trace), jacobian, self.compute.on_edge(trace, free))

    def graph(self, function: Callable[..., Any], *extra: Any) -> tuple[Graph, Any]:
        """`function` for one position, and the structure of its outputs."""
        if function not in self._graphs:
            sizes = self.first_single, self.layout.size - self.first_single, self.centred.size
            joint, single, each = (jax.ShapeDtypeStruct((n,), self.program.dtype) for n in sizes)
            like = joint, single, Centring(each, each, each), self.program.shapes, *shapes_of(extra)
            with numerics():
                graph, shapes = closures.trace(function, None, *like, final=True)
            self._graphs[function] = graph.pruned(graph.outputs), jax.tree.structure(shapes)
        return self._graphs[function]

    def careful(self, graph: Graph) -> frozenset[int]:
        """Of a value and its gradient: where zero must win, as in `Binomial(n, z * p)` at z = 0."""
        if not (self.layout.has_discrete or self.program.info.has_masks):
            return frozenset()
        forward = {v for node in graph.needed_for(graph.outputs[:1]) for v in node.outputs}
        return frozenset(v for node in graph.nodes for v in node.outputs) - forward

    @functools.cached_property
    def invariants(self) -> Invariants:
        return Invariants(self.graph(self.log_density)[0], FIRST_DATUM)

    @functools.cached_property
    def varying_terms(self) -> list[bool]:
        """For each array of `terms`, whether a single element can change it."""
        graph, _ = self.graph(self.terms)
        reached = graph.depending_on(graph.inputs[1:2])
        return [value in reached for value in graph.outputs]

    @functools.cached_property
    def terms_graph(self) -> tuple[Graph, np.ndarray]:
        """Those terms, and which of them are the prior's."""
        graph, structure = self.graph(self.terms)
        prior, _ = structure.unflatten(graph.outputs)
        kept = list(itertools.compress(enumerate(graph.outputs), self.varying_terms))
        in_prior = np.concatenate([np.full(graph.types[v].shape, n < len(prior)) for n, v in kept])
        return graph.pruned([value for _, value in kept]), in_prior


class FlatDensity(Record):
    data: Data
    centring: Centring
    chart: Chart = static()
    plan: Plan = static()
    summation: Summation | None = None
    invariants: Data = ()  # if they have been worked out

    @classmethod
    def of(cls, target: Density, centred: bool = True, smooth: bool = True) -> "FlatDensity":
        """It starts in the model's own coordinates."""
        program = target.program
        kind = (Chart, centred, smooth)
        if kind not in program.derived:
            program.derived[kind] = Chart(program, centred, smooth)
        zeros = np.zeros(program.derived[kind].centred.size, program.dtype)
        return cls(
            target.data, Centring(zeros, zeros + 1, zeros), program.derived[kind], target.plan
        )

    def with_invariants(self) -> "FlatDensity":
        """The same density, for many evaluations."""
        if not self.chart.invariants.graph.outputs:
            return self
        return self._replace(invariants=_invariants(self.chart, self.data))

    def _run(self, graph: Graph, joint: Array, single: Array, **options: Any) -> list[jax.Array]:
        inputs = [joint, single, *self.centring, *self.data, *jax.tree.leaves(self.summation)]
        inputs = inputs[: len(graph.inputs)]
        if self.invariants:
            graph, known = self.chart.invariants.substituted(graph, self.invariants)
            inputs += known
        if self.chart.program.needs_loop:

            def one(pair: tuple[jax.Array, jax.Array]) -> list[jax.Array]:
                return graph((), [*pair, *inputs[2:]])

            return [jnp.moveaxis(each, 0, -1) for each in jax.lax.map(one, (joint.T, single.T))]
        return vectorized.evaluate(graph, inputs, 2, **options)

    def _call(self, function: Callable[..., Any], positions: Array, **options: Any) -> Any:
        graph, structure = self.chart.graph(function)
        return structure.unflatten(self._run(graph, *self.split(positions), **options))

    def split(self, positions: Array) -> tuple[Array, Array]:
        return positions[: self.chart.first_single], positions[self.chart.first_single :]

    def log_density(self, positions: Array) -> jax.Array:
        density = self._call(self.chart.log_density, positions)
        return jnp.where(jnp.all(jnp.isfinite(positions), axis=0), density, -jnp.inf)

    def _with_gradient(self) -> Graph:
        if self.summation is None:
            return self.chart.graph(self.chart.gradient)[0]
        return self.chart.graph(self.chart.summed, self.summation)[0]

    def moving_density(self, positions: Array) -> jax.Array:
        """What trajectories move through: the log density, summed over `summation` if it is set."""
        if self.summation is None:
            return self.log_density(positions)
        graph = self._with_gradient()
        (density,) = self._run(graph.pruned(graph.outputs[:1]), *self.split(positions))
        return jnp.where(jnp.all(jnp.isfinite(positions), axis=0), density, -jnp.inf)

    def gradient(self, continuous: Array, discrete: Array) -> jax.Array:
        """Of that. It only guides proposals, so it can be zero where it is not finite."""
        graph = self._with_gradient()
        options = {"careful": self.chart.careful(graph), "regroup": True}
        (gradient,) = self._run(graph.pruned(graph.outputs[1:2]), continuous, discrete, **options)
        return jnp.where(jnp.isfinite(gradient), gradient, 0)

    def log_odds(self, positions: Array) -> list[jax.Array]:
        """Of each row of `summation.candidates`, against each element's likeliest value."""
        graph = self._with_gradient()
        return self._run(graph.pruned(graph.outputs[2:]), *self.split(positions))

    def terms(self, joint: Array, single: Array) -> jax.Array:
        return jnp.concatenate(self._run(self.chart.terms_graph[0], joint, single))

    def owners(self) -> dependence.Dependence:
        """Which of the single elements each of `terms` depends on."""
        graph, _ = self.chart.terms_graph
        data = dict(zip(graph.inputs[FIRST_DATUM:], self.data, strict=True))
        declared = [site.name for site in self.chart.layout.sites if site.independent]
        # A declaration is believed only once it has been checked, which needs the data.
        believed = bool(declared) and not is_traced(self.data)
        found = dependence.analyse(graph, graph.inputs[1], data, believed)
        if believed and not self._holds(found):
            raise ValueError(
                f"Site {declared[0]!r} is declared independent, but changing one of its elements "
                "changes another row of a callback's output. Remove the declaration."
            )
        return found

    def _holds(self, claimed: dependence.Dependence) -> bool:
        """Change random subsets of the elements, and watch the terms that should not notice."""
        rng = np.random.default_rng(0)
        shape = (self.chart.layout.size, DECLARATION_TRIALS)
        old, new = rng.uniform(-0.49, 1.49, (2, *shape)).astype(self.chart.program.dtype)
        joint, old = self.split(old)
        _, new = self.split(new)
        changed = (rng.random(old.shape) < 0.3) & ~claimed.entangled[:, None]
        with jax.ensure_compile_time_eval():
            before, after = (
                np.asarray(_terms(self, joint, each)) for each in (old, np.where(changed, new, old))
            )
        noticed = np.append(changed, np.zeros_like(changed[:1]), axis=0)[claimed.owners].any(axis=1)
        return bool(np.all(noticed | np.isclose(before, after, 1e-6, 0, equal_nan=True)))

    def place(self, positions: Array) -> Place:
        return self._call(self.chart.place, positions)

    def draw(self, positions: Array) -> Draw:
        return self._call(self.chart.draw, positions)

    def positions(self, place: Place) -> Array:
        """The inverse of `place`, in this density's centring."""
        count = self.chart.centred.size
        each = Centring(*(part[:, None] for part in self.centring))
        moved = each.coordinates(place.point[:count], place.location, place.scale)
        return namespace(moved).concatenate([moved, place.point[count:]])


_terms = stage()(FlatDensity.terms)


@stage("chart")
def _invariants(chart: Chart, data: Data) -> Data:
    return tuple(map(jnp.asarray, chart.invariants.graph((), data)))
