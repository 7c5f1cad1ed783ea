"""Cross-validation, by refitting with the observations of each fold masked."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.analysis import scores
from jaxmc.analysis.influence import BLOCK_NUMBERS, LeaveOneOut
from jaxmc.auto import sample
from jaxmc.checks.estimates import Estimate
from jaxmc.frontend.functions import Masking
from jaxmc.frontend.recording import Source
from jaxmc.frontend.sites import Values
from jaxmc.model import observations, precision
from jaxmc.model.building import target_for
from jaxmc.model.target import Target, source_of
from jaxmc.results.base import Result, checked_result
from jaxmc.results.draws import Draws
from jaxmc.runtime import arguments, arrays, streams
from jaxmc.runtime import progress as bars
from jaxmc.runtime.batching import in_blocks
from jaxmc.runtime.control import stage
from jaxmc.runtime.errors import ReliabilityWarning, warn
from jaxmc.runtime.pytrees import Array, Record, row_shapes
from jaxmc.runtime.streams import Stream
from jaxmc.samplers import fields

KEPT = -1  # the fold of an observation that is never held out
# Draws behind a held-out likelihood. Its log then has a Monte Carlo error of about a quarter.
LEAST_SUPPORT = 16


class CrossValidation(Record):
    """How well each observation is predicted by a fit without its fold. Arrays are flattened.

    Attributes:
        elpd: The sum of `pointwise`. Its standard error is that of a sum over observations, and not
            a Monte Carlo error.
        pointwise: log p(yᵢ | the other folds). It is 0 for a row that is masked or in no fold.
        reliable: False where the refit is not, or where very few of its draws predict the row.
        folds: The number of each observation's fold, or -1 if it was in none.

    Examples:
        >>> jaxmc.cross_validate(key, jaxmc.sample(key, target), 3).pointwise.shape
        (3,)
    """

    elpd: Estimate
    pointwise: Array
    reliable: Array
    folds: Array

    def __repr__(self) -> str:
        method = (
            f"{np.max(self.folds, initial=KEPT) + 1} refits" if hasattr(self.folds, "shape") else ""
        )
        remedy = "Raise num_samples, or use more and smaller folds."
        return scores.as_text(self, method, {"fold": self.folds}, remedy)


def _from_indices(folds: Any, size: int) -> np.ndarray:
    found = np.full(size, KEPT)
    for number, rows in enumerate(map(np.asarray, folds)):
        if rows.dtype.kind not in "iu" or np.any((rows < 0) | (rows >= size)):
            raise ValueError(f"Fold {number} must hold indices of the {size:,} observations.")
        if np.any(found[rows] != KEPT):
            raise ValueError(f"Fold {number} shares an observation with an earlier fold.")
        found[rows] = number
    return found


def _from_labels(folds: Any, shape: tuple[int, ...], site: str) -> np.ndarray:
    import pandas as pd

    labels = np.asarray(folds)
    if labels.shape not in (shape, shape[:1]):
        raise ValueError(
            f"folds has shape {labels.shape}, but site {site!r} has observations of shape {shape}. "
            "Give a label for each row, or a number of folds. A site that is one event, as after "
            "to_event, needs a plate instead."
        )
    codes = pd.factorize(labels.ravel(), sort=True)[0]  # which gives a missing label -1
    return np.repeat(codes, np.prod(shape) // len(codes))


def _numbered(stream: Stream, folds: Any, counted: np.ndarray, site: str) -> np.ndarray:
    """Each observation's fold, from 0 on."""
    size = counted.size
    if isinstance(folds, LeaveOneOut):
        if np.shape(folds.reliable) != (size,):
            raise ValueError(f"folds is not the leave_one_out of the {size:,} rows of {site!r}.")
        found = np.where(folds.reliable, KEPT, np.arange(size))
    elif isinstance(folds, list | tuple) and any(map(np.ndim, folds)):
        found = _from_indices(folds, size)
    elif np.ndim(folds):
        found = _from_labels(folds, counted.shape, site)
    else:
        count = arguments.count("folds", folds, least=2)
        if count > counted.sum():
            raise ValueError(
                f"folds is {count}, but site {site!r} has {counted.sum()} observations."
            )
        order = np.argsort(np.where(counted.ravel(), arrays.uniform(stream, (size,)), 2))
        found = np.argsort(order) % count
    found = np.where(counted.ravel(), found, KEPT)
    return np.unique(np.append(found, KEPT), return_inverse=True)[1][:-1] + KEPT


@stage("site")
def _held_out(target: Target, site: str, draws: Values, rows: Array) -> tuple[Array, Array]:
    """The log of the mean likelihood of these rows, and how many draws that rests on."""

    def terms(latents: Values) -> Array:
        return target.program.pointwise(latents, target.data)[site].ravel()[rows]

    found = in_blocks(terms, draws, target.plan.block).T
    shares = jax.nn.softmax(found, axis=1)
    return jax.nn.logsumexp(found, axis=1, b=1 / found.shape[1]), 1 / jnp.sum(shares**2, axis=1)


def _scored(refit: Draws, whole: Target, site: str, rows: np.ndarray, width: int) -> np.ndarray:
    """Blocks of one `width` share a compiled program, and bound the memory."""
    draws = observations.unknowns(whole, refit._values, "cross_validate")
    draws = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), draws, row_shapes(draws))
    blocks = np.resize(rows, (-(-len(rows) // width), width))
    found = np.concatenate([_held_out(whole, site, draws, block) for block in blocks], axis=1)
    value, support = found[:, : len(rows)]
    return np.stack([value, (support >= LEAST_SUPPORT) & bool(refit.reliable)])


def _source(target: Target) -> Source:
    source = source_of(target)
    if precision.is_current(target._replace(source=source)):
        return source
    raise ValueError(
        "cross_validate runs the model again, and that no longer gives this result's density. Its "
        "data have been changed in place, or were lost in jit or vmap. Fit it again."
    )


@precision.in_own_precision
def cross_validate(
    key: jax.Array,
    result: Result,
    folds: Any = 10,
    *,
    site: str | None = None,
    num_samples: int = 4_000,
    progress: bool | None = None,
) -> CrossValidation:
    """Score each observation by a refit without its fold.

    The fold's rows are masked, so the model is compiled once for all folds, and each refit starts
    from the result. A group whose rows are all held out is predicted from its prior, as a new group
    would be.

    Args:
        key: A PRNG key.
        result: Any fit of a NumPyro model.
        folds: A number of random folds; a label for each row, such as its group; or a list with the
            indices of each fold. Or this result's `leave_one_out`, to refit without each of its
            doubtful observations and keep its other terms.
        site: The observed site. It can be left out if the model has only one.
        num_samples: Draws in each refit.
        progress: Whether to show a progress bar. By default, in a terminal or notebook.

    Raises:
        ValueError: If the folds do not match the rows, or it is not clear which site is meant.

    Examples:
        >>> result = jaxmc.sample(key, target)
        >>> exact = jaxmc.cross_validate(key, result, folds=[0, 1, 2])
        >>> round(float(exact.elpd.value))
        -4
    """
    stream = streams.from_key(key)
    target = checked_result("result", result)._single("cross_validate").target
    num_samples = arguments.count("num_samples", num_samples)
    site = site or (folds._site if isinstance(folds, LeaveOneOut) else None)
    site = scores.observed_site(target, site, "cross_validate")
    unknowns = observations.unknowns(target, result._values, "cross_validate")
    shape = jax.eval_shape(target.program.pointwise, row_shapes(unknowns), target.data)[site].shape
    seen = observations.of(target).get(site)
    counted = np.ones(shape, bool) if seen is None else np.asarray(seen.counted)
    numbers = _numbered(streams.fork(stream, "folds"), folds, counted, site)
    model, args, kwargs = _source(target)
    masking = Masking(model, site)

    def refit(label: int, earlier: Result) -> Draws:
        kept = (numbers != label).reshape(shape)
        masked = target_for(Source(masking, (kept, *args), kwargs))
        own = streams.standard_key(streams.fork(stream, label + 1))
        with warnings.catch_warnings():  # they are gathered below
            warnings.simplefilter("ignore", ReliabilityWarning)
            return sample(own, masked, num_samples, progress=False, init=earlier)

    table = np.stack([np.zeros(counted.size), np.ones(counted.size)])
    scored = numbers != KEPT
    if isinstance(folds, LeaveOneOut):
        table[0], scored = folds.pointwise, counted.ravel()
    count = numbers.max() + 1
    if count:
        width = min(
            int(np.bincount(numbers - KEPT)[1:].max()), max(BLOCK_NUMBERS // num_samples, 1)
        )
        # The Hessian's pattern with no row masked serves every fold.
        unmasked = refit(count, result) if fields.field_of(target) else result
    with bars.shown(progress), bars.task("folds", count) as advance:
        for number in range(count):
            rows = np.flatnonzero(numbers == number)
            table[:, rows] = _scored(refit(number, unmasked), target, site, rows, width)
            advance(1)
    terms, reliable = table[0].astype(target.program.dtype), table[1] > 0
    if not reliable.all():
        warn(
            f"cross_validate: observations {np.flatnonzero(~reliable)[:20].tolist()} have an "
            "unreliable refit, or few of its draws predict them. Raise num_samples, or use more "
            "and smaller folds."
        )
    return jax.device_put(
        CrossValidation(scores.elpd(terms, scored, reliable), terms, reliable, numbers)
    )
