"""Comparing models by their evidence."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmc.analysis.evidence import bridge_sampling
from jaxmc.diagnostics.estimates import Estimate
from jaxmc.diagnostics.precision import in_own_precision
from jaxmc.model import observations
from jaxmc.results.base import Result, checked_result
from jaxmc.results.delivery import stream_of
from jaxmc.runtime import streams
from jaxmc.runtime.errors import warn
from jaxmc.runtime.pytrees import is_traced


def _evidence(name: Any, result: Any) -> Estimate:
    """The result's own or, if it has none that is reliable, one by bridge sampling."""
    if not checked_result(f"Model {name!r}", result).target.has_evidence:
        raise ValueError(
            f"Model {name!r} has no evidence, because a prior is improper and its height "
            "arbitrary. Give every site a proper prior."
        )
    found = result.log_evidence
    sound = result._verdict.reliable
    single = not is_traced(result) and not np.ndim(sound)
    if found is None or (single and sound and not found.reliable):
        # It has its own warning. The draws serve as a key, since they differ as their keys did.
        return result._each(
            lambda one: bridge_sampling(streams.standard_key(stream_of(one._latents)), one)
        )
    if not is_traced(sound) and not np.all(sound):
        warn(
            f"The fit of model {name!r} is unreliable, and so is this comparison. See its problems."
        )
    elif not is_traced(found) and not np.all(found.reliable):
        warn(
            f"The evidence of model {name!r} is unreliable, and so is this comparison: the bridge "
            "to its draws has too little overlap. Draw more, or use jaxmc.smc."
        )
    return found._replace(reliable=sound & found.reliable)


@in_own_precision
def _observed(result: Result) -> list[tuple[np.ndarray, ...]]:
    """Each site's values, flat, and which of them no mask leaves out."""
    if is_traced(result) or result._verdict.batch_shape:
        return []
    found = observations.of(result.target)
    sites = []
    for each in () if is_traced(found) else jax.device_get(found).values():
        sites.append(tuple(map(np.ravel, np.broadcast_arrays(each.value, ~each.left_out))))
    return sites


def _same_data(first: Sequence[Any], second: Sequence[Any]) -> bool:
    """Models may share the data out among their sites differently, so their order is ignored.

    It counts only where the same values stand under different masks.
    """
    (ours, we_count), (theirs, they_count) = (
        map(np.concatenate, zip(*sites, strict=True)) for sites in (first, second)
    )
    if ours.shape == theirs.shape and np.allclose(ours, theirs, equal_nan=True):
        return np.array_equal(we_count, they_count)
    ours = np.sort(ours[we_count])
    theirs = np.sort(theirs[they_count])
    return ours.shape == theirs.shape and np.allclose(ours, theirs)


def _check_same_data(results: Iterable[Result]) -> None:
    data = [sites for sites in map(_observed, results) if sites]
    if not all(_same_data(data[0], other) for other in data[1:]):
        warnings.warn(
            "The models observe different values, so their evidences cannot be compared. Fit them "
            "to the same data with the same masks, and put any transformation, such as a log, into "
            "the likelihood.",
            stacklevel=3,
        )


def log_bayes_factor(first: Result, second: Result) -> Estimate:
    """log Z₁ − log Z₂, for two fits to the same data that used different keys.

    A fit with no reliable evidence of its own gets one from `bridge_sampling`.

    Raises:
        ValueError: If a prior is improper. An unreliable fit, or different observations, give a
            warning.

    Examples:
        >>> def wider(y):
        ...     numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(0, 10))), obs=y)
        >>> other = jaxmc.from_numpyro(wider, y)
        >>> fits = jaxmc.sample(key, target), jaxmc.sample(jax.random.key(1), other)
        >>> factor = jaxmc.log_bayes_factor(*fits)
        >>> round(float(factor.value), 1)
        1.5
    """
    one = _evidence("first", first)
    two = _evidence("second", second)
    _check_same_data([first, second])
    return Estimate(
        one.value - two.value,
        jnp.hypot(one.standard_error, two.standard_error),
        one.reliable & two.reliable,
    )


def model_probabilities(
    results: Mapping[str, Result] | Iterable[Result],
    *,
    prior_probabilities: ArrayLike | None = None,
) -> Estimate:
    """P(model | data) ∝ prior · evidence, with errors by the delta method. It warns as
    `log_bayes_factor` does.

    Args:
        results: Fits to the same data, made with different keys. A dict gives dicts, and a list
            gives arrays.
        prior_probabilities: One for each model, in the same form. By default they are equal.

    Raises:
        ValueError: If a prior is improper, or a prior probability is missing.

    Examples:
        >>> fits = [jaxmc.sample(jax.random.key(seed), target) for seed in (1, 2)]
        >>> jaxmc.model_probabilities(fits).value.round(1).tolist()
        [0.5, 0.5]
    """
    results = list(results) if isinstance(results, Iterator) else results
    if not isinstance(results, Mapping | Sequence) or len(results) < 2:
        raise ValueError("results must be a list or a dict of at least two fits.")
    named = dict(results) if isinstance(results, Mapping) else dict(enumerate(results))
    evidences = [_evidence(name, result) for name, result in named.items()]
    _check_same_data(named.values())
    values, errors = (jnp.stack(part, axis=-1) for part in zip(*evidences, strict=True))
    if (prior := prior_probabilities) is not None:
        prior = jnp.asarray(
            [prior.get(name, -1) for name in named] if isinstance(prior, Mapping) else prior
        )
        if prior.shape != (len(named),) or not (
            is_traced(prior) or (np.all(prior >= 0) and np.any(prior > 0))
        ):
            raise ValueError(
                f"prior_probabilities must give a probability for each of the {len(named)} models."
            )
        values += jnp.log(prior)
    shares = jax.nn.softmax(values)
    slopes = jnp.eye(len(named)) - shares[..., None, :]
    figures: Any = shares, shares * jnp.linalg.norm(slopes * errors[..., None, :], axis=-1)
    if isinstance(results, Mapping):
        figures = [dict(zip(named, jnp.moveaxis(figure, -1, 0), strict=True)) for figure in figures]
    return Estimate(
        figures[0], figures[1], jnp.all(jnp.stack([each.reliable for each in evidences]), axis=0)
    )
