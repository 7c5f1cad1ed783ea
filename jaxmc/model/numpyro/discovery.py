"""One abstract replay of a model, to learn its sites and to refuse what cannot be sampled."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jaxmc.model.graph import closures
from jaxmc.model.numpyro import centring, densities, sites, supports
from jaxmc.model.numpyro.handlers import Message, Steps, is_factor, is_open, value_shape
from jaxmc.model.numpyro.recording import Recordings
from jaxmc.model.numpyro.sites import Layout, Site
from jaxmc.model.numpyro.skeletons import leaves_of
from jaxmc.runtime import streams
from jaxmc.runtime.pytrees import Array, float_type, is_traced

# The most values for which a table of probabilities beats treating the site as a count.
TABLE_SIZES = {
    "CategoricalProbs": 4096,
    "CategoricalLogits": 4096,
    "DiscreteUniform": 256,
    "ImproperUniform": 256,
}
SMALL_TABLE = 8  # ordered values beyond this many are better proposed as a rounded number


@dataclasses.dataclass(frozen=True)
class ModelInfo:
    layout: Layout
    # Latent and deterministic sites, in the model's order.
    outputs: dict[str, jax.ShapeDtypeStruct]
    observed: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()
    fixed_support: tuple[str, ...] = ()  # observed sites whose support does not depend on a latent
    enumerated: tuple[str, ...] = ()
    # Those, and the deterministic sites that need them.
    recovered: dict[str, jax.ShapeDtypeStruct] = dataclasses.field(default_factory=dict)
    # Latent sites whose prior depends on a site that is summed out.
    tied_to_enumerated: tuple[str, ...] = ()
    # Whether each term that depends on those is of observations which they bound, as a total does.
    enumerated_are_totals: bool = False
    # For each site, the names of its leading axes.
    plates: dict[str, tuple[str | None, ...]] = dataclasses.field(default_factory=dict)
    location_scale: tuple[str, ...] = ()  # latent sites that can be re-centred
    hierarchical: bool = False  # whether three or more elements of one of them have a latent scale
    has_masks: bool = False
    has_counts: bool = False  # among its observations
    scaled: tuple[str, ...] = ()  # sites whose terms a `scale` multiplies
    # The shapes of finite latent sites that have a mask, summed out or not.
    masked_finite: dict[str, tuple[int, ...]] = dataclasses.field(default_factory=dict)
    repeated: tuple[str, ...] = ()  # in words, each site that counts its data several times


def _is_from_zero(distribution: dist.Distribution, limits: tuple[int, int] | None) -> bool:
    """A mixture of counts is left out, since one of its parts could lie wholly beyond a bound."""
    support = supports.of(distribution)
    if not support.is_discrete or (limits is None and supports.is_derived(distribution)):
        return False
    low = supports.bounds(support)[0]
    return not is_traced(low) and bool(np.all(np.asarray(low) >= 0))


def _describe(site: Message, is_missing: bytes | None) -> Site:
    support = supports.of(site["fn"])
    shape = jnp.shape(site["value"])
    core = supports.layers(site["fn"])[-1]
    free = sites.free_shape(support, shape)
    limits = None
    used = None
    masked = site["masked"]
    if is_missing is not None:  # the observed entries need no coordinates
        batch = site["fn"].batch_shape
        missing = np.frombuffer(is_missing, bool).reshape(batch + (1,) * (len(free) - len(batch)))
        used = tuple(np.flatnonzero(np.broadcast_to(missing, free)).tolist())
        masked = False
    if support.is_discrete and not is_traced(ends := supports.bounds(support)):
        low = np.min(np.asarray(ends[0]))
        high = np.max(np.asarray(ends[1]))
        limits = (int(low), int(high)) if np.isfinite(low) and np.isfinite(high) else None
    most = TABLE_SIZES.get(type(core).__name__, SMALL_TABLE)
    return Site(
        name=site["name"],
        shape=shape,
        dtype=np.dtype(site["infer"].get("jaxmc_dtype", site["value"].dtype)),
        free_shape=free,
        discrete=bool(support.is_discrete),
        bounded=not support.is_discrete and supports.has_bounds(support),
        has_edge=sites.has_edge(support),
        improper=(masked and limits is None) or isinstance(core, dist.ImproperUniform),
        independent=bool(site["infer"].get("independent")),
        masked=masked,
        limits=limits,
        categorical=limits is not None and limits[1] - limits[0] < most,
        used=used,
        from_zero=free == shape and _is_from_zero(site["fn"], limits),
    )


def _repetition(site: Message) -> str | None:
    drawn = site["fn"].shape()
    given = jnp.shape(site["value"])
    if math.prod(jnp.broadcast_shapes(drawn, given)) <= max(math.prod(drawn), math.prod(given)):
        return None
    return (
        f"Site {site['name']!r} broadcasts data of shape {given} against a distribution of shape "
        f"{drawn}, which counts each observation several times. Reshape the data or, if that is "
        "meant, give each axis a plate."
    )


def _plates(site: Message) -> tuple[str | None, ...]:
    shape = jnp.shape(site["value"])
    if site["type"] == "sample":
        batch = shape[: len(shape) - site["fn"].event_dim]
        shape = jnp.broadcast_shapes(site["fn"].batch_shape, batch)
    found = [site["plates"].get(axis, (None, 0)) for axis in range(-len(shape), 0)]
    names = (name if n == size else None for (name, n), size in zip(found, shape, strict=True))
    events = site["infer"].get("event_dims", ()) if site["type"] == "sample" else ()
    return (*names, *events)


def discover(recordings: Recordings, data: Any) -> ModelInfo:
    recording = recordings.density
    summed = frozenset(dict(recordings.summed))
    missing = dict(recordings.missing)
    found: dict[str, Any] = {}

    def inspect(latent_zero: Array, summed_zero: Array, stream: Any, data: Any) -> Any:
        latent: set[str] = set()

        def choose(site: Message, steps: Steps) -> Array | None:
            if not is_open(site):
                return None
            latent.add(site["name"])
            support = supports.of(site["fn"])
            zero = summed_zero if site["name"] in summed else latent_zero
            return sites.constrain(
                support, jnp.full(sites.free_shape(support, value_shape(site)), zero)
            )

        trace = recording.replay(data, choose, stream)
        latent -= summed
        samples = {name: site for name, site in trace.items() if site["type"] == "sample"}
        seen = [site for site in samples.values() if site["is_observed"]]
        for site in seen:
            if "steps_with_data" in site["infer"]:
                raise ValueError(
                    f"The scan of site {site['name']!r} runs on beyond its data. Fit the steps "
                    "that have data, and then pass the longer length to predict."
                )
        found["sites"] = {
            name: _describe(samples[name], missing.get(name)) for name in sorted(latent)
        }
        found["outputs"] = [name for name in trace if name in latent or name not in samples]
        found["enumerated"] = tuple(name for name in samples if name in summed)
        found["factors"] = tuple(site["name"] for site in seen if is_factor(site))
        found["observed"] = tuple(site["name"] for site in seen if not is_factor(site))
        arrays = (site for site in trace.values() if hasattr(site["value"], "shape"))
        found["plates"] = {site["name"]: _plates(site) for site in arrays}
        found["has_masks"] = any(densities.masks_something(site["fn"]) for site in samples.values())
        declared = (supports.of(site["fn"]) for site in seen if not is_factor(site))
        found["has_counts"] = any(
            s.is_discrete for s in declared if not constraints.is_dependent(s)
        )
        finite = {s.name for s in found["sites"].values() if s.masked and not s.improper} | summed
        found["masked_finite"] = {
            name: jnp.shape(site["value"])
            for name, site in samples.items()
            if name in finite and site["masked"]
        }
        found["scaled"] = tuple(name for name, site in samples.items() if site["scale"] is not None)
        found["repeated"] = tuple(filter(None, map(_repetition, seen)))
        plain = (s.name for s in found["sites"].values() if not s.masked and s.used is None)
        pairs = {name: pair for name in plain if (pair := centring.parameters(samples[name]["fn"]))}
        cores = {name: supports.layers(samples[name]["fn"])[-1] for name in pairs}
        found["sequences"] = {
            k for k, core in cores.items() if isinstance(core, centring.SEQUENCES)
        }
        return {
            "location": {name: jnp.asarray(pair[0]) for name, pair in pairs.items()},
            "scale": {name: jnp.asarray(pair[1]) for name, pair in pairs.items()},
            "term": {name: site["log_prob"] for name, site in samples.items()},
            "support": {
                name: [*map(jnp.asarray, leaves_of(supports.of(site["fn"])))]
                for name, site in samples.items()
            },
            "value": {name: site["value"] for name, site in trace.items()},
        }

    zero = jax.ShapeDtypeStruct((), float_type())
    graph, shapes = closures.trace(inspect, None, zero, zero, streams.SHAPE, data)

    def depending_on(value: int) -> dict[str, set[str]]:
        reached = graph.depending_on([value])
        flags = jax.tree.unflatten(
            jax.tree.structure(shapes), [v in reached for v in graph.outputs]
        )
        return {
            kind: {name for name, on in by_site.items() if any(jax.tree.leaves(on))}
            for kind, by_site in flags.items()
        }

    on_latent, on_enumerated, on_key = map(depending_on, graph.inputs[:3])
    latents = found.pop("sites")
    if random := sorted(on_key["term"] | on_key["value"]):
        raise ValueError(
            f"Site {random[0]!r} depends on numpyro.prng_key(), which makes the model random. Turn "
            "that randomness into a sample site, or pass a fixed key as an argument."
        )
    if not sum(site.size for site in latents.values()):
        others = ", ".join(map(repr, found["observed"] + found["enumerated"])) or "none"
        raise ValueError(
            f"The model has no latent site to sample (observed or summed-out sites: {others}). Add "
            "a numpyro.sample statement without obs=."
        )
    if moving := sorted(on_enumerated["support"] & latents.keys()):
        raise ValueError(
            f"The support of site {moving[0]!r} depends on a site that is marked for enumeration. "
            "Remove the mark: jaxmc samples discrete sites directly."
        )
    shown = [name for name in found["outputs"] if name not in on_enumerated["value"]]
    hidden = [name for name in found.pop("outputs") if name not in (*shown, *latents)]
    outputs = {name: shapes["value"][name] for name in shown}
    outputs |= {
        name: jax.ShapeDtypeStruct(site.shape, site.dtype) for name, site in latents.items()
    }
    varying = on_latent["support"] | on_latent["value"] | on_enumerated["support"]
    movable = on_latent["location"] | on_latent["scale"] | found.pop("sequences")
    movable -= on_enumerated["term"]
    ordered = sorted(
        latents.values(), key=lambda s: (s.discrete, s.categorical, s.name not in movable)
    )
    return ModelInfo(
        location_scale=tuple(sorted(movable)),
        hierarchical=any(latents[name].size > 2 for name in on_latent["scale"]),
        layout=Layout(tuple(ordered)),
        outputs=outputs,
        recovered={name: shapes["value"][name] for name in (*found["enumerated"], *hidden)},
        fixed_support=tuple(name for name in found["observed"] if name not in varying),
        tied_to_enumerated=tuple(sorted(on_enumerated["term"] & latents.keys())),
        enumerated_are_totals=on_enumerated["term"] - summed <= on_enumerated["support"],
        **found,
    )


def row_bytes(info: ModelInfo) -> int:
    """Memory for one draw: its point and its outputs."""
    leaves = jax.tree.leaves(info.outputs)
    outputs = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)
    return outputs + (info.layout.size + 2) * float_type().itemsize
