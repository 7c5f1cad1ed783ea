"""The arguments that every sampler takes: a key, a target, and a number of draws that fits."""

from typing import Any

import jax
from jax.sharding import Mesh

from jaxmc.model.numpyro.discovery import row_bytes
from jaxmc.model.target import Target, prepared
from jaxmc.runtime import arguments, streams
from jaxmc.runtime.streams import Stream

WORKING_COPIES = 3  # of the output, at the peak of a run


def begin(
    key: jax.Array, target: Any, num_samples: Any, batch_size: Any = None, mesh: Mesh | None = None
) -> tuple[Stream, Target, int]:
    stream = streams.from_key(key)
    target = prepared(target, batch_size, mesh)
    num_samples = arguments.count("num_samples", num_samples)
    require_room("num_samples", target, num_samples)
    return stream, target, num_samples


def require_room(name: str, target: Target, rows: int) -> None:
    arguments.fits_in_memory(name, WORKING_COPIES * rows * row_bytes(target.program.info))
