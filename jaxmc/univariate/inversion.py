"""Numerical inversion of a one-dimensional distribution function."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxmc.diagnostics.estimates import Estimate
from jaxmc.diagnostics.verdicts import Diagnostics, Problem, Verdict
from jaxmc.model import requests
from jaxmc.model.line import Line
from jaxmc.model.target import Target
from jaxmc.results.draws import Draws
from jaxmc.runtime import streams
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array
from jaxmc.runtime.streams import Stream
from jaxmc.univariate import scalar
from jaxmc.univariate.tabulation import Table, tabulate
from jaxmc.weights.arithmetic import finite_only
from jaxmc.weights.resampling import choose

# Integers that are summed, when the support is unbounded or bounded.
WINDOW = 2**16
MOST_ENUMERATED = 2**22


def _enumerated(stream: Stream, line: Line, num_samples: int) -> tuple[Array, ...]:
    limits = line.target.layout.sites[0].limits
    low, high = line.bounds()
    if limits is not None and limits[1] - limits[0] < MOST_ENUMERATED:
        support = jnp.arange(limits[0], limits[1] + 1, dtype=low.dtype)
        log_outside: Array = jnp.array(-jnp.inf)
    else:
        table = Table.of(tabulate(line), line.bounds())
        lowest = jnp.round(jnp.nan_to_num(table.quantile(jnp.array([0.5]))[0], nan=0)) - WINDOW // 2
        support = jnp.maximum(jnp.minimum(lowest, high - WINDOW + 1), low) + jnp.arange(WINDOW)
        outside = (table.x[:, 1] < support[0]) | (table.x[:, 0] > support[-1])
        log_outside = table.log_unit + jnp.log(jnp.sum(table.masses * outside))
    values = finite_only(scalar.evaluate(line, line.log_density, support))
    log_total = jax.nn.logsumexp(values)
    draws = support[choose(stream, values, num_samples, "multinomial")]
    return draws, jnp.max(values), log_total, jax.nn.sigmoid(log_outside - log_total)


def invert(stream: Stream, line: Line, num_samples: int) -> scalar.Scalars:
    if line.target.layout.has_discrete:
        draws, peak, log_total, error = _enumerated(stream, line, num_samples)
    else:
        table = Table.of(tabulate(line), line.bounds())
        draws = table.quantile(streams.to_fine_uniform(*streams.bits(stream, (2, num_samples))))
        peak = table.log_unit
        log_total = table.log_unit + jnp.log(jnp.sum(table.masses))
        error = table.error
    empty = ~(log_total > -jnp.inf)
    problems: dict[Problem, Any] = {
        Problem.NO_DENSITY: empty,
        Problem.INEXACT_INVERSION: ~(error < min(0.1 / num_samples**0.5, 0.01)),
    }
    return scalar.Scalars(
        jnp.where(empty, jnp.nan, draws),
        Verdict.of(problems),
        Diagnostics(cdf_error=error),
        peak,
        Estimate(log_total, error),
    )


@stage("num_samples")
def _inverse_transform(stream: Stream, line: Line, num_samples: int) -> scalar.Piece:
    return scalar.as_piece(line, invert(stream, line, num_samples))


def inverse_transform(
    key: jax.Array,
    target: Target,
    num_samples: int,
    *,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Draws:
    """Independent draws F⁻¹(u) from any one-dimensional target, with no gradient.

    A continuous density is made piecewise linear on about 19,000 adaptive cells.
    `diagnostics.cdf_error` estimates the largest error in probability: typically below 10⁻⁶ in
    float64 and 10⁻⁵ in float32. If it exceeds a tenth of the Monte Carlo error the result is
    unreliable, with a warning. A finite support is summed exactly.

    Args:
        key: A PRNG key.
        target: A density of one scalar, continuous or discrete.
        num_samples: How many draws to return.
        batch_size: Densities evaluated at once. By default it follows from the model's size.
        mesh: Devices to share the work.
        progress: Whether to show progress bars. By default, for slow steps in a terminal or
            notebook.

    Raises:
        ValueError: If the target is not one scalar.
        SamplingError: If no point of positive density is found.

    Examples:
        >>> two_modes = jaxmc.from_log_density(lambda x: -((x**2 - 4) ** 2), 0.0)
        >>> round(float((jaxmc.inverse_transform(key, two_modes, 4_000).samples > 0).mean()), 1)
        0.5
    """
    stream, target, num_samples = requests.begin(key, target, num_samples, batch_size, mesh)
    line = Line.of(target, "inverse_transform")
    return scalar.in_pieces(
        "inverse_transform",
        lambda own, size: _inverse_transform(own, line, size),
        stream,
        line,
        num_samples,
        progress,
    )
