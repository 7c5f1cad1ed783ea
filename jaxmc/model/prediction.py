"""A fit's draws, carried to other arguments of its model."""

import math
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxmc.frontend import prediction
from jaxmc.frontend.recording import Recordings, Source, record
from jaxmc.frontend.sites import Values
from jaxmc.graph.graph import Data
from jaxmc.model import observations
from jaxmc.model.target import Target, model_of
from jaxmc.runtime import arguments, streams
from jaxmc.runtime.batching import default_plan, map_rows
from jaxmc.runtime.control import numerics, stage
from jaxmc.runtime.pytrees import Array, Record, is_traced, length, static, take
from jaxmc.runtime.streams import Stream


class _Model(Record):
    data: Data
    recordings: Recordings = static()
    rows: frozenset[int] = static()


def _predicted(model: _Model, stream: Stream, row: tuple[Array, Values]) -> Values:
    own = streams.fork(stream, row[0])
    return prediction.predicted(model.recordings, model.data, own, row[1], model.rows)


@stage()
def _indices(model: _Model, stream: Stream, row: tuple[Array, Values]) -> list[tuple[Array, Array]]:
    def of_latents(flat: Any, data: Data) -> Values:
        return _predicted(model._replace(data=data), stream, (row[0], unravel(flat)))

    flat, unravel = ravel_pytree(row[1])
    return observations.lookups(of_latents, flat, model.data)[0]


def _refuse_overruns(model: _Model, stream: Stream, row: tuple[Array, Values]) -> None:
    for index, size in observations.overruns(jax.device_get(_indices(model, stream, row))):
        raise ValueError(
            f"At these arguments the model takes index {index} of an axis of length {size}. To "
            "predict for a new group, raise the number of groups too."
        )


def predict(stream: Stream, target: Target, values: Values, args: Any, kwargs: Any) -> Values:
    if target.structure is not None:
        raise ValueError("predict needs a NumPyro model. A bare log density has no observed sites.")
    recordings, data = record(Source(model_of(target), args, kwargs))
    seen = jax.eval_shape(target.program.observations, target.data).values()
    model = _Model(data, recordings, frozenset(n for each in seen for n in each.value.shape))
    unknowns = observations.unknowns(target, values, "predict")
    rows = np.arange(length(unknowns)), unknowns
    one = Partial(_predicted, model, stream)
    with numerics():
        outputs = jax.tree.leaves(jax.eval_shape(one, take(rows, 0)))
    if not outputs:
        raise ValueError("predict finds no observed or deterministic site at these arguments.")
    row_bytes = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in outputs)
    arguments.fits_in_memory("The prediction", 2 * length(rows) * row_bytes)
    graph = recordings.generative.graph
    program = target.program
    footprint = graph.footprint(graph.inputs[:1])
    plan = default_plan(footprint, program.largest_matrix, program.calls_python, False)
    if not is_traced(data, unknowns):
        _refuse_overruns(model, stream, take(rows, 0))
    return map_rows(one, rows, plan)
