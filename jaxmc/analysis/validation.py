"""Cross-validation, by refitting with the observations of each fold masked."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxmc.analysis import own_latents, scores, tails
from jaxmc.analysis.influence import LeaveOneOut
from jaxmc.analysis.quadrature import Integrals
from jaxmc.automatic.plan import Structure
from jaxmc.automatic.sample import sample
from jaxmc.diagnostics import precision
from jaxmc.diagnostics.estimates import Estimate
from jaxmc.marginal import curvature
from jaxmc.model import likelihood as likelihoods
from jaxmc.model import observations
from jaxmc.model.building import target_for
from jaxmc.model.likelihood import Likelihood, Sites
from jaxmc.model.numpyro.functions import Masking
from jaxmc.model.numpyro.recording import Source
from jaxmc.model.target import Target, is_given_by, source_of
from jaxmc.results.base import Result, checked_result
from jaxmc.results.draws import Draws
from jaxmc.runtime import arguments, arrays, streams
from jaxmc.runtime import progress as bars
from jaxmc.runtime.errors import ReliabilityWarning, warn
from jaxmc.runtime.pytrees import Array, Record, on_host, row_shapes, select
from jaxmc.runtime.streams import Stream

KEPT = -1  # the fold of an observation that is never held out
# Draws behind a held-out likelihood. Its log then has a Monte Carlo error of about a quarter.
LEAST_SUPPORT = 16
AMPLE_SUPPORT = 400  # with an error of 0.05, too little is left to gain by integrating


class CrossValidation(Record):
    """How well each observation is predicted by a fit without its fold. Arrays are flattened.

    Attributes:
        elpd: The sum of `pointwise`. Its standard error is that of a sum over observations, and not
            a Monte Carlo error.
        pointwise: log p(yᵢ | the other folds). It is 0 for a row that is masked or in no fold.
        reliable: False where the refit is not, or where a few of its draws dominate the term.
        folds: The number of each observation's fold, or -1 if it was in none.

    Examples:
        >>> jaxmc.cross_validate(key, jaxmc.sample(key, target), 3).pointwise.shape
        (3,)
    """

    elpd: Estimate
    pointwise: Array
    reliable: Array
    folds: Array
    _scored: scores.Scored | None = None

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


def _numbered(stream: Stream, folds: Any, likelihood: Likelihood) -> np.ndarray:
    """Each observation's fold, from 0 on."""
    size, counted, site = likelihood.size, likelihood.is_counted, likelihood.name
    if isinstance(folds, LeaveOneOut):
        if np.shape(folds.reliable) != (size,):
            raise ValueError(f"folds is not the leave_one_out of the {size:,} rows of {site}.")
        found = np.where(folds.reliable, KEPT, np.arange(size))
    elif isinstance(folds, list | tuple) and any(map(np.ndim, folds)):
        found = _from_indices(folds, size)
    elif np.ndim(folds):
        found = likelihood.labelled(folds, "folds")
    else:
        count = arguments.count("folds", folds, least=2)
        if count > counted.sum():
            raise ValueError(f"folds is {count}, but site {site} has {counted.sum()} observations.")
        order = np.argsort(np.where(counted, arrays.uniform(stream, (size,)), 2))
        found = np.argsort(order) % count
    found = np.where(counted, found, KEPT)
    return np.unique(np.append(found, KEPT), return_inverse=True)[1][:-1] + KEPT


def _likelihood(target: Target, site: Sites, folds: Any) -> Likelihood:
    """That of the leave-one-out which is to be mended, if there is one."""
    fit = folds._fit if isinstance(folds, LeaveOneOut) else None
    if fit is None or not fit.likelihood.sites:
        return likelihoods.of(target, site, "cross_validate")
    earlier = fit.likelihood
    own = likelihoods.of(target, site or earlier.sites, "cross_validate")
    same_terms = (own.sites, own.shapes) == (earlier.sites, earlier.shapes)
    if not same_terms or earlier.target.layout != target.layout:
        raise ValueError("folds is the leave_one_out of another model, or of other sites.")
    return own._replace(numbers=np.asarray(earlier.numbers), size=earlier.size)


def _held_out(
    refit: Draws, likelihood: Likelihood, integrals: Integrals | None, rows: np.ndarray, width: int
) -> np.ndarray:
    """The rows' terms, and whether each is reliable. All folds are padded to one `width`."""
    draws = observations.unknowns(likelihood.target, refit._values, "cross_validate")
    draws = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), draws, row_shapes(draws))
    inputs = draws, np.zeros(refit._size(), likelihood.target.program.dtype), np.resize(rows, width)
    found = on_host(tails.scores(likelihood, None, *inputs, False))
    if integrals is not None:
        is_rough = found.is_doubtful | ~(found.ess >= AMPLE_SUPPORT)
        if np.any(is_rough & np.isin(inputs[-1], integrals.observation_of_cell)):
            exact = on_host(tails.scores(likelihood, integrals, *inputs, False))
            found = select(is_rough, exact, found)
    reliable = ~found.is_doubtful & (found.ess * scores.efficiency(refit) >= LEAST_SUPPORT)
    return np.stack([found.log_density, reliable & bool(refit.reliable)])[:, : len(rows)]


def _source(target: Target) -> Source:
    if is_given_by(target, source := source_of(target)):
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
    site: Sites = None,
    num_samples: int = 4_000,
    progress: bool | None = None,
) -> CrossValidation:
    """Score each observation by a refit without its fold.

    The fold's rows are masked, so the model is compiled once for all folds, and each refit starts
    from the result. A group whose rows are all held out is predicted from its prior, as a new group
    would be, and a scalar effect of it is integrated out.

    Args:
        key: A PRNG key.
        result: Any fit of a NumPyro model.
        folds: A number of random folds; a label for each row, such as its group; or a list with the
            indices of each fold. Or this result's `leave_one_out`, to refit without each of its
            doubtful observations and keep its other terms.
        site: The observed sites and factors that make up the likelihood, as for `leave_one_out`.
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
    observations.unknowns(target, result._values, "cross_validate")
    likelihood = _likelihood(target, site, folds)
    numbers = _numbered(streams.fork(stream, "folds"), folds, likelihood)
    own = own_latents.find(likelihood, numbers)
    model, args, kwargs = _source(target)
    masking = Masking(model)

    def without(label: int) -> Target:
        kept = likelihood.by_site(numbers[likelihood.numbers] != label)
        return target_for(Source(masking, (kept, *args), kwargs))

    def refit(label: int) -> Draws:
        masked = without(label)._replace(memo=dict(patterns))
        own_key = streams.standard_key(streams.fork(stream, label + 1))
        with warnings.catch_warnings():  # they are gathered below
            warnings.simplefilter("ignore", ReliabilityWarning)
            return sample(own_key, masked, num_samples, progress=False, init=result)

    table = np.stack([np.zeros(likelihood.size), np.ones(likelihood.size)])
    scored = scores.Scored(numbers != KEPT, likelihood.fingerprint(), numbers)
    if isinstance(folds, LeaveOneOut):
        table[0] = folds.pointwise
        scored = scores.Scored(likelihood.is_counted, scored.fingerprint, np.arange(len(numbers)))
    count = numbers.max() + 1
    if count:
        width = int(np.bincount(numbers - KEPT)[1:].max())
        patterns = curvature.patterns_of(without(count)) if Structure.of(target).has_field else {}
    with bars.shown(progress), bars.task("folds", count) as advance:
        for number in range(count):
            rows = np.flatnonzero(numbers == number)
            table[:, rows] = _held_out(refit(number), likelihood, own.integrals, rows, width)
            advance(1)
    terms, reliable = table[0].astype(target.program.dtype), table[1] > 0
    if not reliable.all():
        warn(
            f"cross_validate: observations {np.flatnonzero(~reliable)[:20].tolist()} have an "
            "unreliable refit, or a few of its draws dominate them. Raise num_samples, or use more "
            "and smaller folds."
        )
    elpd = scores.elpd(terms, scored.counted, reliable)
    return jax.device_put(CrossValidation(elpd, terms, reliable, numbers, scored))
