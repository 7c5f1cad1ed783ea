"""`predict`: the user's choices, the reasons to refuse, and the draws."""

import functools
import math
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.model import observations
from jaxmc.model.density import or_missing
from jaxmc.model.numpyro.handlers import is_missing_half
from jaxmc.model.numpyro.recording import Source, record
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target, model_of
from jaxmc.results.prediction import arguments, replay, survey
from jaxmc.results.prediction.matching import Faults, Matching
from jaxmc.results.prediction.replay import Call
from jaxmc.results.prediction.survey import Survey
from jaxmc.runtime import streams
from jaxmc.runtime.arguments import fits_in_memory
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.batching import default_plan, map_rows
from jaxmc.runtime.control import eagerly, numerics, stage
from jaxmc.runtime.pytrees import Array, Record, is_traced, length, on_host, static, surely, take
from jaxmc.runtime.streams import Stream

NUM_TRIALS = 32  # draws of the new elements, to see whether anything else changes with them
IN_THE_FIT = (
    "Put the new rows or groups into the fit with their outcomes masked, and read their draws. "
    "Write a missing covariate with obs_mask."
)


class Choices(NamedTuple):
    redraw: frozenset[str]
    fix: dict[str, Any]  # None stands for the fitted values

    @classmethod
    def of(cls, target: Target, redraw: Any, fix: Any) -> "Choices":
        def names(given: Any) -> list[str]:
            return [given] if isinstance(given, str) else list(given or ())

        if target.structure is not None:
            raise ValueError(
                "predict needs a NumPyro model. A bare log density has no observed sites."
            )
        fix = dict(fix) if isinstance(fix, Mapping) else dict.fromkeys(names(fix))
        choices = cls(frozenset(names(redraw)), fix)
        latents = sorted([*target.layout.slices, *target.program.info.enumerated])
        for name in (*choices.redraw, *choices.fix):
            if name not in latents:
                raise ValueError(f"redraw and fix take the latent sites {latents}, not {name!r}.")
            if name in choices.redraw and name in choices.fix:
                raise ValueError(f"Site {name!r} is in both redraw and fix. Choose one.")
        return choices


def _fixed(name: str, value: Any, like: jax.ShapeDtypeStruct) -> Array:
    xp = namespace(value)
    try:
        return xp.broadcast_to(xp.asarray(value, like.dtype), like.shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"fix must give site {name!r} numbers that broadcast to its shape {like.shape}, or "
            "None for its fitted values."
        ) from None


def _sources(matching: Matching, choices: Choices, values: Values) -> tuple[Values, Values, Values]:
    """The fitted draws that serve, the values that are fixed, and `Call.kept`."""
    reused, fixed, kept = {}, {}, {}
    for name, like in matching.call.outline.open.items():
        if choices.fix.get(name) is not None:
            fixed[name] = _fixed(name, choices.fix[name], like)
        if name not in values or name in fixed or name in choices.redraw:
            continue
        old = values[name].shape[1:]
        if len(old) != like.ndim:
            raise ValueError(
                f"Site {name!r} has shape {like.shape} at these arguments, and {old} in the fit. "
                "Pass arguments with the axes of those that were fitted."
            )
        same = np.ones(old, bool) if name in choices.fix else matching.kept(name)
        same = replay.resized(same, like.shape)
        if is_traced(same) or same.any():
            reused[name] = values[name]
            if is_traced(same) or old != like.shape or not same.all():
                kept[name] = same
    return reused, fixed, kept


def _index_faults(fit: Survey, call: Survey) -> Faults:
    faults: Faults = {}
    # The model may count from the end on purpose, as for a lag.
    did_so = sum(each.has_negative for each in fit.indices) > 0
    negative = sum(each.has_negative for each in call.indices) > did_so * len(call.indices)
    faults[
        "At these arguments the model takes a negative index, which counts from the end. If −1 "
        "stands for a label that the fit has not seen, give that group the next free number, and "
        "raise the number of groups."
    ] = negative
    for each in call.ranges:
        xp = namespace(each, fit.ranges)
        # The fit was checked, so a label that its `one_hot` leaves out is the baseline.
        codes = [
            xp.where(own.is_one_hot & (own.highest >= own.length), own.highest, -1)
            for own in fit.ranges
        ]
        is_known = xp.isin(each.highest, xp.concatenate([np.zeros(0, int), *codes]))
        are_beyond = (each.highest >= each.length) & ~(each.is_one_hot & is_known)
        beyond = are_beyond.any()
        index, size = "i", "n"
        if surely(beyond):
            index, size = (str(part[are_beyond][0]) for part in (each.highest, each.length))
        text = (
            f"At these arguments the model takes index {index} of an axis of length {size}. Pass "
            "the fit's number of groups, and to predict for a new group, raise that number."
        )
        faults[text] = faults.get(text, False) | beyond
    return faults


def _constraints(fit: Survey, call: Survey) -> frozenset[str]:
    """Observed sites that stand for a prior: beside others, they observe one number throughout."""
    before, now = fit.observed, call.observed
    if len(before) + len(fit.outline.factors) < 2:
        return frozenset()
    both = {name: (before[name], now[name]) for name in before.keys() & now.keys()}
    known = {name: pair for name, pair in both.items() if not is_traced(pair)}
    return frozenset(k for k, pair in known.items() if len(np.unique(np.append(*pair))) == 1)


@stage("constraints")
def _changing(call: Call, constraints: frozenset[str], values: Values) -> Values:
    """For each site, whether its witness changes with the new elements."""
    one = functools.partial(replay.witnesses, call, constraints, values)
    found = jax.vmap(one)(jnp.arange(NUM_TRIALS))

    def changes(leaf: Array) -> Array:
        return ~jnp.isclose(leaf, leaf[:1], rtol=1e-6, atol=0, equal_nan=True).all()

    return {k: jnp.array([*map(changes, jax.tree.leaves(v))], bool).any() for k, v in found.items()}


def _prior_faults(matching: Matching, call: Call, reused: Values, choices: Choices) -> Faults:
    """New elements are drawn from their prior, which must then be their conditional."""
    fit, outline = matching.fit, matching.call.outline
    settled = call.outcomes | call.fixed.keys() | (reused.keys() - call.kept.keys())
    if not (new := sorted(k for k, like in outline.open.items() if like.size and k not in settled)):
        return {}
    faults: Faults = {}
    for name in set(new) & fit.outline.open.keys():
        if not is_missing_half(name, fit.outline.shapes):
            xp = namespace(fit.arrays, call.kept)
            faults[
                f"Site {name!r} has new elements at these arguments, but a mask removes its prior, "
                f"so they cannot be drawn from it. {IN_THE_FIT}"
            ] = ~xp.any(fit.counted(name)) & ~xp.all(call.kept.get(name, False))
    constraints = _constraints(fit, matching.call)
    changing = on_host(eagerly(_changing, call, constraints, take(reused, 0)))
    for name in changing.keys() - choices.fix.keys():
        remedy = f"Add {name!r} to redraw, or to fix to keep it." if name in reused else IN_THE_FIT
        faults[
            f"At these arguments there are new elements of {', '.join(map(repr, new))}, on which "
            f"site {name!r} bears, so their declared prior is not their distribution. {remedy}"
        ] = changing[name]
    return faults


def _refuse(faults: Faults) -> Any:
    """Whether no fault applies. One that is traced cannot be raised."""
    for message, applies in faults.items():
        if not is_traced(applies) and applies:
            raise ValueError(message)
    traced = [applies for applies in faults.values() if is_traced(applies)]
    return ~functools.reduce(operator.or_, traced, np.False_)


class _Predictor(Record):
    call: Call
    stream: Stream
    names: frozenset[str] = static()  # the open sites that are no latents of the fit

    def __call__(self, row: tuple[Array, Values]) -> Values:
        own = streams.fork(self.stream, row[0])
        return replay.predicted(self.call, self.names, own, row[1])


def _for_each_draw(predictor: _Predictor, target: Target, rows: tuple[Array, Values]) -> Values:
    one = Partial(_Predictor.__call__, predictor)
    with numerics():
        outputs = jax.tree.leaves(jax.eval_shape(one, take(rows, 0)))
    if not outputs:
        raise ValueError("predict finds no observed or deterministic site at these arguments.")
    row_bytes = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in outputs)
    fits_in_memory("The prediction", 2 * length(rows) * row_bytes)
    graph = predictor.call.recordings.generative.graph
    program = target.program
    footprint = graph.footprint(graph.inputs[:1])
    plan = default_plan(footprint, program.largest_matrix, program.calls_python, False)
    return map_rows(one, rows, plan)


def predict(
    stream: Stream, target: Target, values: Values, choices: Choices, args: Any, kwargs: Any
) -> Values:
    """Where a reason to refuse is traced and applies, the predictions are missing."""
    source = Source(model_of(target), args, kwargs)
    values = observations.unknowns(target, on_host(values), "predict")
    columns = []
    if (fitted := target.snapshot) is not None:
        source = arguments.combined(arguments.recoded, source, fitted)
        columns = list(arguments.columns(source, fitted))
    recordings, data = record(source, fitting=False)
    new = survey.of(recordings, data)
    fit = survey.of(target.program.computations.recordings, target.data)
    matching = Matching(target, fit, new, columns)
    reused, fixed, kept = _sources(matching, choices, values)
    is_sound = _refuse(_index_faults(fit, new) | matching.faults)
    if fitted is not None and not is_traced(data, target, args, kwargs, fitted[1:]):
        for name in reused.keys() - choices.fix.keys():
            arguments.require_same_codes(source, fitted, new, fit, name)
        arguments.warn_of_pooling(source, fitted, new, set(target.program.info.observed))
    observed = target.program.info.observed
    outcomes = frozenset(observed) | {name.removesuffix("_observed") for name in observed}
    call = Call(data, fixed, kept, recordings, outcomes)
    is_sound &= _refuse(_prior_faults(matching, call, reused, choices))
    predictor = _Predictor(call, stream, frozenset(new.outline.open.keys() - values.keys()))
    rows = np.arange(length(values)), reused
    return or_missing(is_sound, _for_each_draw(predictor, target, rows))
