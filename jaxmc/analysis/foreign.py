"""A finished NumPyro run, of any kernel, as a result with a verdict and an evidence."""

from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC

from jaxmc.analysis import evidence, runs
from jaxmc.diagnostics import geometry, verdicts
from jaxmc.diagnostics.estimates import Weighting
from jaxmc.diagnostics.mixing import Criteria, mixing_report
from jaxmc.diagnostics.report import Report
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.mcmc import annealing, bridging
from jaxmc.mcmc.adapt import lockstep
from jaxmc.mcmc.rounds import MOST_DIVERGENT
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target
from jaxmc.results.delivery import deliver, stream_of
from jaxmc.results.draws import Draws
from jaxmc.results.finish import Examined, finish
from jaxmc.runtime.pytrees import Array

# NumPyro's extra fields, under ArviZ's names.
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "accept_prob": "acceptance_rate",
    "num_steps": "n_steps",
    "adapt_state.step_size": "step_size",
}


def _interleaved(by_chain: Any) -> np.ndarray:
    array = np.swapaxes(np.asarray(by_chain), 0, 1)
    return array.reshape(-1, *array.shape[2:])


def _replayed(target: Target, latents: Values) -> tuple[Values, Array, Array]:
    values = target.program.outputs(latents, target.data)
    return values, target.density_of(latents), target.point_of(latents)


def _report(target: Target, latents: Values, diverging: np.ndarray | None, count: int) -> Report:
    """The verdict of `hmc`, for `count` interleaved chains."""
    series = {name: np.moveaxis(each, 0, -1) for name, each in latents.items()}
    size = len(next(iter(latents.values())))
    criteria = Criteria(count, size // count, min(4 * verdicts.LEAST_ESS, size / 4))
    marks = np.zeros(size) if diverging is None else diverging
    report = mixing_report(target.program, series, marks.astype(target.program.dtype), criteria)
    total = None if diverging is None else np.int32(diverging.sum())
    return report.adding({Problem.DIVERGENT: marks.mean() > MOST_DIVERGENT}, num_divergences=total)


def _with_support(report: Report, target: Target, latents: Values, lp: np.ndarray) -> Report:
    """A few draws may have been rounded out of a simplex, or onto a bound."""
    outside = ~(lp > -np.inf)
    if outside.mean() <= geometry.MOST_ON_EDGE:
        return report
    first = {name: each[outside.argmax()] for name, each in latents.items()}
    site = np.argmax(jax.jit(target.program.computations.outside)(first, target.data))
    return report.adding({Problem.OUTSIDE_SUPPORT: True}, _outside_site=np.int32(site))


def from_mcmc(mcmc: MCMC, /, *args: Any, **kwargs: Any) -> Draws:
    """A finished run of NumPyro's `MCMC`, with jaxmc's verdict, estimates and evidence.

    The chains and divergences are kept, and judged as those of `hmc` are. Discrete sites that the
    kernel summed out are drawn from their conditional. `log_evidence` is that of `bridge_sampling`,
    if the priors are proper and there are 100 draws.

    Args:
        mcmc: After `run`, with any kernel.
        *args: The model's arguments, as `run` had them after its key.
        **kwargs: Likewise.

    Raises:
        ValueError: If it has not been run, or with other arguments.

    Examples:
        >>> from numpyro.infer import MCMC, NUTS
        >>> mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=4_000, progress_bar=False)
        >>> mcmc.run(key, y)
        >>> result = jaxmc.from_mcmc(mcmc, y)
        >>> bool(result.reliable), round(float(result.log_evidence.value))
        (True, -4)
    """
    target, by_chain = runs.read(mcmc, args, kwargs)
    count, length = next(iter(by_chain.values())).shape[:2]
    latents = jax.tree.map(_interleaved, by_chain)
    extra = mcmc.get_extra_fields(group_by_chain=True)
    statistics: dict[str, Any] = {
        ours: _interleaved(extra[theirs])
        for theirs, ours in STATISTICS.items()
        if np.shape(extra.get(theirs)) == (count, length)
    }
    values, statistics["lp"], points = jax.device_get(target.map(_replayed, latents))
    weighting = Weighting(num_chains=count)
    stream = stream_of(latents)
    examined = None
    with np.errstate(all="ignore"):
        report = _report(target, latents, statistics.get("diverging"), count)
        report = _with_support(report, target, latents, statistics["lp"])
        if len(points) >= evidence.LEAST_DRAWS and not report.verdict.has(Problem.OUTSIDE_SUPPORT):
            draws = evidence.recentre(target, points[weighting.in_sequence(len(points))])
            lost = ~np.isfinite(geometry.strided(points))  # on a bound
            on_edge = np.stack(
                [lost[:, where].any(axis=1) for where in target.layout.slices.values()], 1
            )
            some = geometry.strided(lockstep.side_by_side(draws.rows).T)
            examined = Examined(draws.kernel.density, some, on_edge=on_edge)
            if target.has_evidence:
                sound = report.verdict.reliable
                found = (
                    annealing.sharpened(stream, draws)
                    if sound
                    else bridging.log_evidence(stream, *draws)
                )
                report = report._replace(log_evidence=found)
        method = type(mcmc.sampler).__name__
        result = finish(
            stream, method, target, values, report, examined, weighting, _statistics=statistics
        )
    return deliver(result)
