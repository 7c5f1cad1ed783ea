"""Draws from a scalar distribution that is cut to an interval."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.sharding import Mesh
from numpyro.distributions import constraints

from jaxmc.diagnostics.estimates import Estimate
from jaxmc.diagnostics.verdicts import Diagnostics, Verdict
from jaxmc.model import requests
from jaxmc.model.building import from_log_density
from jaxmc.model.line import Line
from jaxmc.model.numpyro import densities, supports
from jaxmc.results.draws import Draws
from jaxmc.runtime import arguments, streams
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.control import branch, driver, stage
from jaxmc.runtime.pytrees import Array, float_type, surely
from jaxmc.runtime.streams import Stream
from jaxmc.univariate import scalar
from jaxmc.univariate.inversion import invert
from jaxmc.weights.resampling import first_true

CDF_ERROR = 1e-5  # the most, in probability, that rounding may cost the closed form
LEAST_ACCEPTANCE = 0.05  # below it, rejection is given up
MAX_ROUNDS = 60  # enough to finish at that rate
LEAST_ROUND = 1024  # candidates, so that the rate can be judged from one round


def _log_prob(x: Array, distribution: dist.Distribution) -> Array:
    return densities.log_prob(distribution, x)


def _has_inverse(distribution: dist.Distribution) -> bool:
    try:
        jax.eval_shape(lambda x: distribution.icdf(distribution.cdf(x)), 0.5)
    except (NotImplementedError, ImportError):  # NumPyro leaves some to TensorFlow Probability
        return False
    return not distribution.support.is_discrete


def _exact(draws: Array, evidence: Estimate, error: Any) -> scalar.Scalars:
    zero = jnp.zeros((), draws.dtype)
    return scalar.Scalars(
        draws, Verdict.of({}), Diagnostics(cdf_error=zero + error), zero, evidence
    )


@stage("num_samples")
def _by_formula(
    stream: Stream, distribution: dist.Distribution, ends: Array, num_samples: int
) -> tuple[scalar.Scalars, Array]:
    natural = supports.bounds(distribution.support)
    eps = jnp.finfo(ends.dtype).eps
    below = jnp.where(ends[0] > natural[0], distribution.cdf(ends[0]), 0)
    mass = jnp.where(ends[1] < natural[1], distribution.cdf(ends[1]), 1) - below
    draws = distribution.icdf(
        jnp.clip(below + mass * streams.uniform(stream, (num_samples,)), eps**2, 1 - eps)
    )
    found = _exact(jnp.clip(draws, *ends), Estimate(jnp.log(mass), eps / mass), eps / mass)
    return found, (mass > eps / CDF_ERROR) & jnp.all(
        jnp.isfinite(draws)
    ) & ~densities.invalid_parameters(distribution)


@stage("num_samples")
def _by_rejection(
    stream: Stream, distribution: dist.Distribution, ends: Array, num_samples: int
) -> tuple[scalar.Scalars, Array]:
    size = max(num_samples, LEAST_ROUND)

    def unfinished(state: tuple[Any, ...]) -> Array:
        rounds, _, count = state
        return (
            (count < num_samples)
            & (rounds < MAX_ROUNDS)
            & (count >= LEAST_ACCEPTANCE * size * rounds)
        )

    def one_round(state: tuple[Any, ...]) -> tuple[Any, ...]:
        rounds, draws, _ = state
        fresh = streams.sample(distribution, streams.fork(stream, rounds), (size,)).astype(
            ends.dtype
        )
        joined = jnp.concatenate([draws, fresh])
        kept, count = first_true((joined >= ends[0]) & (joined <= ends[1]), num_samples)
        return rounds + 1, joined.at[kept].get(mode="fill", fill_value=jnp.nan), count

    start = (
        jnp.zeros((), ends.dtype),
        jnp.full(num_samples, jnp.nan, ends.dtype),
        jnp.zeros((), jnp.int32),
    )
    rounds, draws, count = jax.lax.while_loop(unfinished, one_round, start)
    rate = count / (rounds * size)
    found = _exact(draws, Estimate(jnp.log(rate), jnp.sqrt((1 - rate) / count)), 0)
    return found, (count >= num_samples) & jnp.logical_not(
        densities.invalid_parameters(distribution)
    )


_invert = stage("num_samples")(invert)
_as_piece = stage()(scalar.as_piece)


@driver("num_samples")
def _truncated(
    stream: Stream, line: Line, distribution: dist.Distribution, ends: Array, num_samples: int
) -> scalar.Piece:
    method = _by_formula if _has_inverse(distribution) else _by_rejection
    found, served = method(streams.fork(stream, "direct"), distribution, ends, num_samples)
    # Far in a tail the CDF has no digits left and rejection no hits, but the log density is as good
    # as ever.
    scalars = branch(
        ~served, lambda: _invert(streams.fork(stream, "inversion"), line, num_samples), found
    )
    return _as_piece(line, scalars)


def _ends(distribution: dist.Distribution, low: Any, high: Any) -> Any:
    """The interval within the support.

    It stays in NumPy if it can, so that an empty one is refused even under jit.
    """
    low = -np.inf if low is None else arguments.scalar("low", low, infinite=True)
    high = np.inf if high is None else arguments.scalar("high", high, infinite=True)
    natural = supports.bounds(distribution.support)
    discrete = distribution.support.is_discrete
    xp = namespace(low, high, natural)
    lowest, highest = map(xp.asarray, natural)
    ends = xp.asarray([xp.maximum(low, lowest), xp.minimum(high, highest)], float_type())
    if discrete:
        ends = xp.clip(xp.stack([xp.ceil(ends[0]), xp.floor(ends[1])]), -(2**30), 2**30)
    if surely(~(ends[0] <= ends[1] if discrete else ends[0] < ends[1])):
        raise ValueError(f"low={low} and high={high} leave nothing of the distribution's support.")
    return ends


def truncated(
    key: jax.Array,
    distribution: dist.Distribution,
    num_samples: int,
    *,
    low: Any = None,
    high: Any = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Draws:
    """Independent draws from a scalar NumPyro distribution, cut to low ≤ x ≤ high.

    It uses the inverse CDF if there is one, and otherwise rejection. Where the interval holds too
    little mass for either, it inverts the log density numerically, which is accurate far into both
    tails. `log_evidence` is the log of the interval's probability.

    Args:
        key: A PRNG key.
        distribution: Continuous or discrete, with no batch shape. Use `jax.vmap` for a batch.
        num_samples: How many draws to return.
        low: The lower end, by default that of the support.
        high: The upper end, by default that of the support.
        batch_size: Densities evaluated at once. By default it follows from the model's size.
        mesh: Devices to share the work.
        progress: Whether to show progress bars. By default, for slow steps in a terminal or
            notebook.

    Raises:
        ValueError: If the distribution is not a scalar one, or the interval is empty.

    Examples:
        >>> round(float(jaxmc.truncated(key, dist.Normal(), 4_000, low=30.0).samples.mean()), 2)
        30.03
    """
    if not isinstance(distribution, dist.Distribution):
        raise TypeError(
            f"distribution must be a NumPyro distribution, not {type(distribution).__name__}."
        )
    if distribution.shape():
        raise ValueError(
            f"distribution must be scalar, but has shape {distribution.shape()}. Use jax.vmap for "
            "a batch."
        )
    ends = _ends(distribution, low, high)
    interval = (
        constraints.integer_interval if distribution.support.is_discrete else constraints.interval
    )
    start = namespace(ends).clip(ends.dtype.type(0), ends[0], ends[1])
    target = from_log_density(_log_prob, start, distribution, support=interval(ends[0], ends[1]))
    stream, target, num_samples = requests.begin(key, target, num_samples, batch_size, mesh)
    line = Line(target._replace(source=None))  # most draws never meet the density, in any precision
    return scalar.in_pieces(
        "truncated",
        lambda own, size: _truncated(own, line, distribution, ends, size),
        stream,
        line,
        num_samples,
        progress,
    )
