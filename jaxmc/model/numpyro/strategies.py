"""Starting values from one of NumPyro's `init_strategy` functions."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxmc.model.graph.closures import running_user_code
from jaxmc.model.graph.graph import Data
from jaxmc.model.numpyro.computations import Computations
from jaxmc.model.numpyro.handlers import (
    Message,
    Steps,
    at_step,
    draw_site,
    site_stream,
    value_shape,
)
from jaxmc.runtime import streams
from jaxmc.runtime.pytrees import Array
from jaxmc.runtime.streams import Stream


def initial_point(
    compute: Computations, data: Data, strategy: Callable[..., Any], stream: Stream
) -> Array:
    """Strategies skip discrete sites, which are drawn."""
    strategy = strategy if isinstance(strategy, functools.partial) else strategy()

    def choose(site: Message, steps: Steps) -> Array:
        key = streams.standard_key(site_stream(stream, site, steps))
        with running_user_code():
            value = strategy(site | {"kwargs": site["kwargs"] | {"rng_key": key}})
        if value is None:
            return draw_site(stream, site, steps)
        return at_step(value, steps if jnp.ndim(value) > len(value_shape(site)) else ())

    return compute.point_in(compute.trace_with(data, choose))
