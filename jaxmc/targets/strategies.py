"""Starting values from one of NumPyro's `init_strategy` functions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.runtime import streams
from jaxmc.runtime.pytrees import take
from jaxmc.runtime.streams import Stream
from jaxmc.targets.handlers import Message, at_step, is_open, value_shape
from jaxmc.targets.program import Values, site_key
from jaxmc.targets.target import Target

ATTEMPTS = 64


def initial_values(target: Target, strategy: Callable[..., Any], stream: Stream) -> Values:
    """The first of several attempts that has a finite density. Strategies skip discrete sites, which are drawn."""
    strategy = strategy if isinstance(strategy, functools.partial) else strategy()

    def attempt(stream: Stream) -> Values:
        def choose(site: Message, step: Any) -> Any:
            if not is_open(site):
                return None
            key = site_key(stream, site, step)
            value = strategy(site | {"kwargs": site["kwargs"] | {"rng_key": key}})
            if value is None:
                return site["fn"].sample(key, site["kwargs"]["sample_shape"])
            return at_step(jnp.asarray(value), step if jnp.ndim(value) > len(value_shape(site)) else None)

        trace = target.program.trace(target.data, choose)
        return target.latents({site.name: trace[site.name]["value"] for site in target.layout.sites}, "init_strategy")

    values = jax.vmap(attempt)(streams.forks(stream, ATTEMPTS))
    return take(values, jnp.argmax(jnp.isfinite(jax.vmap(target.density_of)(values))))
