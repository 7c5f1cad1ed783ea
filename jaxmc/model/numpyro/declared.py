"""A point as NumPyro's own kernels write it: unconstrained values by site.

They map each site by its declared support, which for a few is wider than the true one.
"""

import jax.numpy as jnp
import numpyro.distributions as dist

from jaxmc.model.graph.graph import Data
from jaxmc.model.numpyro import sites, supports
from jaxmc.model.numpyro.computations import Computations
from jaxmc.model.numpyro.handlers import Message, Steps, at_step
from jaxmc.model.numpyro.sites import Values
from jaxmc.runtime.pytrees import Array


def _transform(site: Message) -> dist.transforms.Transform | None:
    """None if NumPyro's coordinates are jaxmc's. An integer stands for itself."""
    if supports.of(site["fn"]).is_discrete:
        return dist.transforms.IdentityTransform()
    return dist.biject_to(site["fn"].support) if supports.is_derived(site["fn"]) else None


def params_at(compute: Computations, point: Array, data: Data) -> Values:
    free = compute.layout.split(point)
    trace = compute.trace_with(data, lambda site, steps: compute.value_at(free, site, steps))
    for name, site in compute.layout.latents_in(trace).items():
        if (transform := _transform(site)) is not None:
            free[name] = transform.inv(site["value"])
    return free


def point_of(compute: Computations, params: Values, data: Data) -> Array:
    def choose(site: Message, steps: Steps) -> Array:
        if (transform := _transform(site)) is None:
            return compute.value_at(params, site, steps)
        return transform(at_step(jnp.asarray(params[site["name"]]), steps))

    free = dict(params)
    for name, site in compute.layout.latents_in(compute.trace_with(data, choose)).items():
        if _transform(site) is not None:
            free[name] = sites.unconstrain(supports.of(site["fn"]), site["value"])
    return compute.layout.join(free)
