"""What the data of one call give a model's sites, whatever the latents may be.

A fit and a prediction are compared by their surveys, so it does not matter how the arguments were
packed, or whether NumPy, pandas or JAX prepared them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.model.graph import closures, lookups, overruns
from jaxmc.model.graph.graph import Data
from jaxmc.model.graph.lookups import Indices
from jaxmc.model.numpyro import densities
from jaxmc.model.numpyro.handlers import Message, Steps, at_step, is_factor, is_open, value_shape
from jaxmc.model.numpyro.recording import Recordings
from jaxmc.model.numpyro.sites import Values
from jaxmc.runtime.cache import cached
from jaxmc.runtime.control import eagerly, numerics, stage
from jaxmc.runtime.pytrees import Array, on_host, shapes_of


class Outline:
    """The static half of a survey: a graph from the open sites and the data to all parameters."""

    def __init__(self, recordings: Recordings, data: Any) -> None:
        self.recording = recordings.density
        self.factors: set[str] = set()
        self.shapes: dict[str, tuple[int, ...]] = {}  # of each sample site's value
        self.open = jax.eval_shape(self._open_sites, data)
        self.graph, shapes = closures.trace(self._traced, None, self.open, data)
        self.outputs = jax.tree.unflatten(jax.tree.structure(shapes), self.graph.outputs)
        self.latents = dict(zip(sorted(self.open), self.graph.inputs, strict=False))
        self.varying = self.graph.depending_on(self.latents.values())
        self.lookups = [
            each
            for each in lookups.of(self.graph, self.latents.values())
            if each.is_plain or each.table in self.varying
        ]
        met = [v for node in self.graph.downstream(self.latents.values()) for v in node.inputs]
        taken = jax.tree.leaves(self.outputs["parameters"])
        # Where the data meet a latent, and the parameters that are nothing but data.
        self.meeting = self._data_among(met)
        self.constant = self._data_among(taken)

    def _data_among(self, values: list[int]) -> list[int]:
        numeric = (v for v in values if isinstance(self.graph.types[v].dtype, np.dtype))
        return [value for value in dict.fromkeys(numeric) if value not in self.varying]

    def _open_sites(self, data: Data) -> Values:
        names = set()

        def choose(site: Message, steps: Steps) -> Array | None:
            if not is_open(site):
                return None
            names.add(site["name"])
            return jnp.zeros(value_shape(site))

        trace = self.recording.replay(data, choose)
        return {name: trace[name]["value"] for name in names}

    def _traced(self, values: Values, data: Data) -> dict[str, Any]:
        def choose(site: Message, steps: Steps) -> Array | None:
            return at_step(values[site["name"]], steps) if is_open(site) else None

        trace = self.recording.replay(data, choose)
        samples = {name: site for name, site in trace.items() if site["type"] == "sample"}
        self.factors = {name for name, site in samples.items() if is_factor(site)}
        for name, site in samples.items():
            shape = jnp.broadcast_shapes(site["fn"].shape(), site["value"].shape)
            self.shapes[name] = shape[:-1] if name in self.factors else shape
        seen = {k for k, site in samples.items() if site["is_observed"]} - self.factors
        return {
            "parameters": {k: densities.parameters(site["fn"]) for k, site in samples.items()},
            "counted": {k: ~densities.is_masked(site["fn"]) for k, site in samples.items()},
            "observed": {name: trace[name]["value"] for name in seen},
            "deterministic": [site["value"] for k, site in trace.items() if k not in samples],
        }

    def sites_fed_by(self, value: int) -> set[str]:
        """Those with a parameter that this value and a latent determine together."""
        reached = self.graph.depending_on([value]) & self.varying
        return {name for name, own in self.outputs["parameters"].items() if reached & set(own)}

    def is_shown(self, value: int) -> bool:
        """Whether a deterministic site depends on this value."""
        shown = jax.tree.leaves(self.outputs["deterministic"])
        return not self.graph.depending_on([value]).isdisjoint(shown)

    def lookups_in(self, site: str) -> list[int]:
        """The numbers of those that take elements of an open site, or of what it determines."""
        reached = self.graph.depending_on([self.latents[site]])
        return [number for number, each in enumerate(self.lookups) if each.table in reached]


class Survey(NamedTuple):
    outline: Outline
    arrays: dict[int, Any]  # by their values in the outline's graph
    ranges: list[overruns.Range]  # of all indices from the data

    @property
    def observed(self) -> Values:
        """The data of the observed sites, where no latent changes them."""
        values = self.outline.outputs["observed"].items()
        return {name: self.arrays[value] for name, value in values if value in self.arrays}

    @property
    def indices(self) -> list[Indices]:
        return [each.indices(self.arrays) for each in self.outline.lookups]

    def counted(self, site: str) -> Any:
        """False where a mask leaves an element out. It broadcasts."""
        return self.arrays.get(self.outline.outputs["counted"][site], True)


def _wanted(outline: Outline) -> list[int]:
    indices = [value for each in outline.lookups for value in each.values]
    given = jax.tree.leaves([outline.outputs["counted"], outline.outputs["observed"]])
    return sorted({*outline.meeting, *outline.constant, *indices, *given} - outline.varying)


@stage("outline")
def _evaluated(outline: Outline, data: Data) -> tuple[list[Array], list[overruns.Range]]:
    # A scan may compute from a latent and from data alone in one loop, so it is given zeros.
    blank = [jnp.zeros(each.shape, each.dtype) for each in jax.tree.leaves(outline.open)]
    inputs = [*blank, *data]
    unknown = [place < len(blank) for place in range(len(inputs))]
    _, ranges = overruns.replay(outline.graph, inputs, unknown, iter(()))
    return outline.graph.pruned(_wanted(outline))((), inputs), ranges


def of(recordings: Recordings, data: Data) -> Survey:
    """Its arrays are NumPy's, unless the data are traced."""
    with numerics():
        outline = cached((Outline, recordings), lambda: Outline(recordings, shapes_of(data)))
    arrays, ranges = on_host(eagerly(_evaluated, outline, data))
    return Survey(outline, dict(zip(_wanted(outline), arrays, strict=True)), ranges)
