"""A finished NumPyro run, of any kernel, as a result with a verdict and an evidence."""

from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC

from jaxmc.adapt import lockstep
from jaxmc.analysis import evidence, runs
from jaxmc.checks import density_checks, verdicts
from jaxmc.checks.verdicts import Problem
from jaxmc.frontend.sites import Values
from jaxmc.model import precision
from jaxmc.model.target import Target
from jaxmc.results import assembly
from jaxmc.results.assembly import Report
from jaxmc.results.delivery import deliver, stream_of
from jaxmc.results.draws import Draws
from jaxmc.results.estimates import Weighting
from jaxmc.samplers import bridging
from jaxmc.samplers.chains import MOST_DIVERGENT
from jaxmc.samplers.mixing import Request, mixing_report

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


def _replayed(target: Target, latents: Values) -> tuple[Values, jax.Array, jax.Array]:
    values = target.program.outputs(latents, target.data)
    return values, target.density_of(latents), target.point_of(latents)


def _report(target: Target, latents: Values, diverging: np.ndarray | None, count: int) -> Report:
    """The verdict of `hmc`, for `count` interleaved chains."""
    series = {name: np.moveaxis(each, 0, -1) for name, each in latents.items()}
    size = len(next(iter(latents.values())))
    request = Request(
        method="numpyro",
        num_chains=count,
        num_rows=size // count,
        num_samples=size,
        least_ess=min(4 * verdicts.LEAST_ESS, size / 4),
        num_warmup=0,
        thinning=1,
        budget=0,
        batch_size=None,
    )
    marks = np.zeros(size) if diverging is None else diverging
    report = mixing_report(target.layout, series, marks.astype(target.program.dtype), request)
    total = None if diverging is None else np.int32(diverging.sum())
    return report.adding({Problem.DIVERGENT: marks.mean() > MOST_DIVERGENT}, num_divergences=total)


def _with_support(report: Report, target: Target, latents: Values, lp: np.ndarray) -> Report:
    """A few draws may have been rounded out of a simplex, or onto a bound."""
    outside = ~(lp > -np.inf)
    if outside.mean() <= density_checks.MOST_ON_EDGE:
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
    findings = None
    with np.errstate(all="ignore"):
        report = _report(target, latents, statistics.get("diverging"), count)
        report = _with_support(report, target, latents, statistics["lp"])
        if len(points) >= evidence.LEAST_DRAWS and not report.flags & Problem.OUTSIDE_SUPPORT:
            kernel, rows, densities = draws = evidence.charted(
                target, points[weighting.in_sequence(len(points))]
            )
            spread = slice(None, None, max(len(rows) // 64, 1))
            some = lockstep.side_by_side(rows[spread])
            lost = np.mean(~np.isfinite(points), axis=0)  # on a bound
            edges = np.array(
                [lost[where].max(initial=0) for where in target.layout.slices.values()]
            )
            findings = density_checks.examine_chains(
                precision.reference(target), kernel, some, densities[spread].ravel(), edges[:, None]
            )
            if target.has_evidence:
                found = (
                    evidence.sharpened(stream_of(latents), draws)
                    if not report.flags
                    else bridging.log_evidence(stream_of(latents), *draws)
                )
                report = report._replace(log_evidence=found)
    return deliver(
        Draws(
            samples=target.position(values),
            _weighting=weighting,
            _statistics=statistics,
            method=type(mcmc.sampler).__name__,
            **assembly.conclude(target, report, findings),
        )
    )
