"""What the one-dimensional samplers do alike after they draw."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.results import assembly, probes
from jaxmc.results.assembly import Report
from jaxmc.results.draws import Draws
from jaxmc.results.estimates import Design, Estimate
from jaxmc.results.verdicts import Diagnostics, Problem, flags_of
from jaxmc.runtime.batching import in_blocks
from jaxmc.runtime.pytrees import Record
from jaxmc.targets.line import Line


class Scalars(Record):
    """Independent draws of a scalar. `log_peak` is the size of the log density among them, for judging rounding."""

    draws: jax.Array
    flags: jax.Array
    diagnostics: Diagnostics
    log_peak: jax.Array
    log_evidence: Estimate | None = None


def evaluate(line: Line, function: Any, rows: Any) -> Any:
    """Without any data, a scalar density is too cheap for blocks to pay."""
    plan, cheap = line.target.plan, line.target.program.footprint < 8 and line.target.plan.threads
    return jax.vmap(function)(rows) if cheap else in_blocks(function, rows, plan.block)


def as_draws(line: Line, found: Scalars, method: str) -> Draws:
    x, eps = found.draws, jnp.finfo(found.draws.dtype).eps
    some = assembly.strided(x)
    spread = jnp.mean(jnp.abs(some - some[0]))
    unit = 10 if line.target.layout.has_discrete else jnp.where(spread > 0, 2 * spread, jnp.inf if len(x) < 8 else 0)
    rounding = jnp.fmax(eps * jnp.abs(found.log_peak) / 4, eps * jnp.abs(some[0]) / unit)
    flags = found.flags | flags_of({Problem.ROUNDING: rounding > probes.MOST_NOISE})
    size = jnp.sum(~jnp.isnan(x)).astype(x.dtype)
    report = Report(size, flags, found.diagnostics._replace(rounding_error=rounding), found.log_evidence)
    return Draws(
        samples=evaluate(line, line.position, x),
        _design=Design(),
        method=method,
        **assembly.conclude(line.target, report),
    )
