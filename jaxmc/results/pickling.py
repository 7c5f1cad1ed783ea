"""A result in a pickle. Its draws and verdict are plain arrays and names, which always open.

The target and the sampler's state are pickled apart, so that nothing in them can cost the draws.
"""

import contextlib
import dataclasses
import pickle
from typing import Any

import jax
import numpy as np

from jaxmc.diagnostics.estimates import Estimate, Weighting
from jaxmc.diagnostics.verdicts import Diagnostics, Problem, Verdict
from jaxmc.model import stored
from jaxmc.model.target import Target, mapped
from jaxmc.runtime.pytrees import on_host, take

FORMAT_VERSION = 2
# Format 1 was the result's own attributes, and its verdict a flag for each of these.
PROBLEMS_OF_FORMAT_1 = """NO_DENSITY INFINITE_DENSITY IMPROPER OUT_OF_RANGE ON_EDGE OUTSIDE_SUPPORT
ROUNDING NOT_LOG_CONCAVE UNBOUNDED_RATIO BOUND_VIOLATED INCOMPLETE UNFINISHED MISSED_MODE FUNNEL
UNCOVERED CUT_OFF HEAVY_TAIL NOT_FINITE HEAVY_INTEGRAND FAR_QUANTILE POOR_OVERLAP CAPPED RELABELLED
UNWEIGHED DIVERGENT STUCK UNMIXED SLOW_MIXING DISAGREEMENT FEW_ANCESTORS INEXACT_INVERSION LOW_ESS
INHERITED GAVE_UP"""
RECORDS = {"log_evidence": Estimate, "diagnostics": Diagnostics, "_weighting": Weighting}
APART = "target", "_continuation"


def _plain(fields: dict[str, Any], problems: list[Any]) -> dict[str, Any]:
    """`problems` names the flags of the verdict."""
    state = {name: value for name, value in fields.items() if name not in (*APART, "_verdict")}
    state |= {name: fields[name] and dict(vars(fields[name])) for name in RECORDS}
    failed = np.moveaxis(~on_host(fields["_verdict"].passed), -1, 0)
    structure = fields["target"].structure
    return {
        "format": FORMAT_VERSION,
        "fields": jax.tree.map(_on_host, state),
        "failed": dict(zip(problems, failed, strict=True)),
        "leaf_names": structure and structure[1],
    }


def _on_host(leaf: Any) -> Any:
    is_numeric = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)
    return on_host(leaf) if is_numeric else leaf


def state_of(fields: dict[str, Any]) -> dict[str, Any]:
    state = _plain(fields, [problem.name for problem in Problem])
    for name in APART:
        with contextlib.suppress(Exception):  # it may hold the user's own code
            state[name] = pickle.dumps(mapped(_on_host, fields[name]))
    return state


def _without_model(fields: dict[str, Any], names: Any, batch_ndim: int, reason: str) -> Target:
    rows: Any = take(fields.get("samples", fields.get("particles")), (0,) * batch_ndim)
    structure = names and (jax.tree.structure(rows), names)
    draws = dict(zip(names, jax.tree.leaves(rows), strict=True)) if names else rows
    with jax.enable_x64(fields["ess"].dtype == np.float64):
        program = stored.of_draws(draws, fields["ess"].dtype, reason)
    return Target((), None, program, program.plan, structure=structure)


def _record(kind: Any, values: dict[str, Any]) -> Any:
    known = {field.name for field in dataclasses.fields(kind)}
    return kind(**{name: value for name, value in values.items() if name in known})


def fields_of(state: dict[str, Any]) -> dict[str, Any]:
    reason = "what the pickle holds of it cannot be read here"
    if "format" not in state:
        state = _plain(state, PROBLEMS_OF_FORMAT_1.split())
        reason = "it was pickled by an earlier jaxmc, which kept nothing to check it by"
    if state["format"] > FORMAT_VERSION:
        raise ValueError("This result was pickled by a later jaxmc. Upgrade jaxmc to read it.")
    fields = state["fields"]
    fields |= {name: fields[name] and _record(kind, fields[name]) for name, kind in RECORDS.items()}
    verdict = Verdict.of(
        {Problem[name]: flags[..., None] for name, flags in state["failed"].items()}
    )
    fields |= {"_verdict": verdict, "_continuation": None}
    for name in APART:
        with contextlib.suppress(Exception):  # other versions may lack its classes
            fields[name] = pickle.loads(state[name])
    if "target" not in fields:
        fields["target"] = _without_model(
            fields, state["leaf_names"], len(verdict.batch_shape), reason
        )
        fields["diagnostics"] = fields["diagnostics"]._without_sites(verdict.batch_shape)
    is_wider = jax.dtypes.canonicalize_dtype(fields["ess"].dtype) != fields["ess"].dtype
    return fields if is_wider else mapped(_on_device, fields)


def _on_device(leaf: Any) -> Any:
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf
