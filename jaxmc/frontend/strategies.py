"""Starting values from one of NumPyro's `init_strategy` functions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.frontend.handlers import Message, Steps, at_step, draw_site, site_stream, value_shape
from jaxmc.frontend.sites import Values
from jaxmc.graph.closures import running_user_code
from jaxmc.model.target import Target
from jaxmc.runtime import streams
from jaxmc.runtime.pytrees import Array, take
from jaxmc.runtime.streams import Stream

ATTEMPTS = 64  # more find a smaller support, and take longer to refuse an empty one


def initial_values(target: Target, strategy: Callable[..., Any], stream: Stream) -> Values:
    """The first of several attempts that has a finite density.

    Strategies skip discrete sites, which are drawn.
    """
    strategy = strategy if isinstance(strategy, functools.partial) else strategy()

    def attempt(stream: Stream) -> Values:
        def choose(site: Message, steps: Steps) -> Array:
            key = streams.standard_key(site_stream(stream, site, steps))
            with running_user_code():
                value = strategy(site | {"kwargs": site["kwargs"] | {"rng_key": key}})
            if value is None:
                return draw_site(stream, site, steps)
            return at_step(value, steps if jnp.ndim(value) > len(value_shape(site)) else ())

        trace = target.program.computations.trace_with(target.data, choose)
        return {site.name: trace[site.name]["value"] for site in target.layout.sites}

    values = jax.vmap(attempt)(streams.forks(stream, ATTEMPTS))
    return take(values, jnp.argmax(jnp.isfinite(jax.vmap(target.density_of)(values))))
