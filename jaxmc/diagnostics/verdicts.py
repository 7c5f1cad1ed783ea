"""What can be wrong with a run, as a traceable verdict, and how each is put into words."""

import enum
import functools
import itertools
from typing import Any

import jax
import numpy as np

from jaxmc.model.program import Program
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.errors import SamplingError, warn
from jaxmc.runtime.pytrees import Array, Record, Scalar, on_host

MOST_DERIVED = 1_000  # elements of a deterministic site that are judged in any model
LEAST_ESS = 100  # below it, a mean is off by over a tenth of a standard deviation


class Diagnostics(Record, kw_only=True):
    """The figures behind a verdict. One that does not apply to the method is `None`.

    Attributes:
        num_proposals: Candidates that were weighed or tested, not counting those used for tuning.
        num_nan: How many of them had a NaN density, which counts as zero.
        acceptance_rate: The share that was accepted. For chains, after warm-up.
        pareto_k: The tail shape of the importance weights.
        weight_ess: (Σw)² / Σw² over all proposals.
        uncovered_mass: The estimated share of the target that lies out of the proposal's reach.
        log_bound: The bound on log(target / proposal) under which every returned draw was accepted.
        bound_estimated: Whether that bound was estimated, rather than supplied.
        max_log_ratio: The largest log(target / proposal) that was seen.
        num_violations: Proposals that exceeded the bound in force when they were drawn.
        r_hat: The largest rank-normalised split R-hat.
        num_temperatures: Tempering steps of `smc`.
        num_ancestors: The effective number of `smc`'s first particles that still have descendants.
        cdf_error: The estimated largest error in probability of a numerical inversion.
        rounding_error: The error in the log density near the draws: its noise and, in float32,
            its difference from float64.
        summit_gap: How far the log density at the mode, or in a funnel's neck, lies above that of
            the draws.
        edge_share: The share of draws that lie within rounding of a bound, for the worst site.
        num_divergences: Trajectories of `hmc` whose energy blew up, after warm-up.
        bulk_ess: For chains, the least effective sample size of the ranks.
        tail_ess: Likewise, of the 5% and 95% quantiles.
        checked_in_float64: False for a fit in float32 that could not be compared with the same
            model in float64, so that only cruder checks of rounding were made.
        nested_r_hat: For 12, 16, 20 or more chains in fours, the largest nested R-hat. A chain's
            superchain is its number modulo four.

    Examples:
        >>> bool(jaxmc.importance(key, target, 4_000).diagnostics.pareto_k < 0.7)
        True
    """

    num_proposals: Array | None = None
    num_nan: Array | None = None
    acceptance_rate: Array | None = None
    pareto_k: Array | None = None
    weight_ess: Array | None = None
    uncovered_mass: Array | None = None
    log_bound: Array | None = None
    bound_estimated: Array | None = None
    max_log_ratio: Array | None = None
    num_violations: Array | None = None
    r_hat: Array | None = None
    num_temperatures: Array | None = None
    num_ancestors: Array | None = None
    cdf_error: Array | None = None
    rounding_error: Array | None = None
    summit_gap: Array | None = None
    edge_share: Array | None = None
    num_divergences: Array | None = None
    bulk_ess: Array | None = None
    tail_ess: Array | None = None
    checked_in_float64: Array | None = None
    nested_r_hat: Array | None = None
    _num_stuck: Array | None = None
    _rounding_offset: Array | None = None  # to be added to any log evidence of this target
    # The sites that messages name, by their numbers.
    _edge_site: Array | None = None
    _outside_site: Array | None = None
    _divergent_site: Array | None = None
    _unmixed_site: Array | None = None
    _slow_site: Array | None = None
    _runaway: Array | None = None  # the coordinate along which the density does not fall off

    def _without_sites(self, batch_shape: tuple[int, ...]) -> "Diagnostics":
        """For a result that has lost the order of its sites."""
        numbers = (name for name in vars(self) if name.endswith(("_site", "_runaway")))
        return self._replace(**dict.fromkeys(numbers, np.full(batch_shape, -1, np.int32)))

    def __repr__(self) -> str:
        return (
            f"Diagnostics({', '.join(f'{name}={value}' for name, value in reported(self).items())})"
        )


def reported(diagnostics: Diagnostics) -> dict[str, Any]:
    return {
        name: value
        for name, value in vars(diagnostics).items()
        if value is not None and name[0] != "_"
    }


class Problem(enum.IntFlag):
    """Causes come before the symptoms that they bring with them."""

    NO_DENSITY = enum.auto()
    INFINITE_DENSITY = enum.auto()
    IMPROPER = enum.auto()
    OUT_OF_RANGE = enum.auto()
    ON_EDGE = enum.auto()
    OUTSIDE_SUPPORT = enum.auto()
    ROUNDING = enum.auto()
    SINGULAR = enum.auto()
    NOT_LOG_CONCAVE = enum.auto()
    UNBOUNDED_RATIO = enum.auto()
    BOUND_VIOLATED = enum.auto()
    INCOMPLETE = enum.auto()
    UNFINISHED = enum.auto()
    MISSED_MODE = enum.auto()
    FUNNEL = enum.auto()
    UNCOVERED = enum.auto()
    CUT_OFF = enum.auto()
    HEAVY_TAIL = enum.auto()
    NOT_FINITE = enum.auto()
    HEAVY_INTEGRAND = enum.auto()
    FAR_QUANTILE = enum.auto()
    POOR_OVERLAP = enum.auto()
    CAPPED = enum.auto()
    RELABELLED = enum.auto()
    UNWEIGHED = enum.auto()
    DIVERGENT = enum.auto()
    STUCK = enum.auto()
    UNMIXED = enum.auto()
    SLOW_MIXING = enum.auto()
    DISAGREEMENT = enum.auto()
    FEW_ANCESTORS = enum.auto()
    INEXACT_INVERSION = enum.auto()
    LOW_ESS = enum.auto()
    INHERITED = enum.auto()
    GAVE_UP = enum.auto()


NO_DRAWS = Problem.NO_DENSITY | Problem.INFINITE_DENSITY | Problem.INCOMPLETE
ABOUT_WEIGHTS = Problem.FUNNEL | Problem.UNCOVERED | Problem.HEAVY_TAIL | Problem.LOW_ESS

IN_FLOAT64 = (
    "Call jaxmc.sample outside jit, which repeats the fit in float64 where it can, or turn on "
    "float64 with jax.config.update('jax_enable_x64', True). Or r"
)
MESSAGES = {
    Problem.INFINITE_DENSITY: (
        "The log density or a weight is +inf at some point, so nothing can be normalised. "
        "Look for a scale that reaches zero, or for an overflow."
    ),
    Problem.IMPROPER: (
        "The density does not fall off along site {site!r}: the posterior is improper, or reaches "
        "beyond the range of {precision}. Give that site a proper, less vague prior, or rescale "
        "it.{sign}"
    ),
    Problem.OUT_OF_RANGE: (
        "The draws of site {site!r} come near the end of the range of {precision}. {float64}ewrite "
        "the site on the log scale or with a less vague prior, and check that the likelihood is "
        "bounded where a scale reaches zero."
    ),
    Problem.OUTSIDE_SUPPORT: (
        "Over 1% of the draws lie outside the model's support, as at site {outside_site!r}. Check "
        "that site's bounds, or fit the model with jaxmc.sample."
    ),
    Problem.ON_EDGE: (
        "At site {edge_site!r}, {edge_share:.0%} of the draws are as close to a bound as "
        "{precision} can tell, and the mass beyond them is lost. {float64}ewrite the site on the "
        "logit or log scale, or give it a prior that is less concentrated at the bound."
    ),
    Problem.ROUNDING: (
        "Rounding in {precision} distorts the log density, by about {rounding_error:.2g}. "
        "{float64}ewrite the density so that no large terms cancel."
    ),
    Problem.SINGULAR: (
        "Some of the mass lies where the field's Hessian is singular in {precision}, as when the "
        "scale of a centred hierarchy nears zero. {float64}ewrite it in non-centred form."
    ),
    Problem.NOT_LOG_CONCAVE: (
        "The density is not log-concave, so its tangents do not bound it. Pass breakpoints "
        "between log-concave pieces, or use jaxmc.inverse_transform."
    ),
    Problem.UNBOUNDED_RATIO: (
        "The ratio of target to proposal is unbounded in the proposal's tails, so no rejection "
        "bound exists. Use a proposal with heavier tails, such as a Student-t, or use jaxmc.sample."
    ),
    Problem.BOUND_VIOLATED: (
        "log_bound={log_bound:.6g} is too low: the largest log ratio seen is "
        "{max_log_ratio:.6g}. Raise it, or leave it out to have it estimated."
    ),
    Problem.INCOMPLETE: (
        "Too few of {num_proposals:,} proposals were accepted (rate {acceptance_rate:.2g}) to "
        "finish within the budget. Use a closer proposal, raise max_proposals, or use "
        "jaxmc.sample."
    ),
    Problem.UNFINISHED: (
        "The budget ran out after {num_temperatures} temperatures, before the target was reached. "
        "Raise max_evaluations, or use less vague priors."
    ),
    Problem.MISSED_MODE: (
        "The search found more modes than the proposal can cover, or too rarely reached the best "
        "one to rule out others. Narrow the priors, or remove a symmetry, for example with an "
        "ordered constraint."
    ),
    Problem.FUNNEL: (
        "The log density rises {summit_gap:.0f} above that of the draws, in a funnel or spike "
        "whose mass they may miss. Reparameterise (for a hierarchy, in non-centred form), or use "
        "jaxmc.smc with proper priors."
    ),
    Problem.UNCOVERED: (
        "About {uncovered_mass:.1%} of the target lies where the proposal is too thin or has no "
        "support. Widen the proposal to cover every mode and the whole support, or use the "
        "default one."
    ),
    Problem.CUT_OFF: (
        "A latent count comes near the bound up to which it was summed, so its tail is missing. "
        "jaxmc.sample raises the bound five times, if it is let finish. Beyond that, the data do "
        "not limit the count: give its rate a prior with a lighter tail."
    ),
    Problem.HEAVY_TAIL: (
        "A few weights dominate (Pareto k = {pareto_k:.2f}): the proposal is too narrow or the "
        "wrong shape, or the posterior is improper."
    ),
    Problem.HEAVY_INTEGRAND: (
        "A few draws dominate this expectation, or none reaches where the integrand matters (see "
        "its pareto_k). Aim the proposal at where |f| times the density is large, with heavier "
        "tails, or draw more."
    ),
    Problem.NOT_FINITE: (
        "The function, or a deterministic site, is NaN or infinite at some draws. Look for the "
        "log or root of a negative number, a division by zero, or an overflow."
    ),
    Problem.FAR_QUANTILE: (
        "Fewer than two effective draws lie beyond this quantile, so neither it nor its error is "
        "known. Draw more."
    ),
    Problem.POOR_OVERLAP: (
        "The posterior overlaps too little with the normal that was fitted to it. Draw more, "
        "reparameterise, or use jaxmc.smc."
    ),
    Problem.CAPPED: (
        "Some proposals deserve more than one copy, which sampling without replacement cannot "
        "give. Raise num_proposals, or use scheme='systematic'."
    ),
    Problem.RELABELLED: (
        "There are modes that differ only in the order of the elements of a site, as when "
        "the components of a mixture swap labels. Give one such site an ordered constraint."
    ),
    Problem.UNWEIGHED: (
        "In warm-up, some chains settled in another region, which these draws leave out and whose "
        "mass is not known to be small."
    ),
    Problem.DIVERGENT: (
        "There were {num_divergences:,} divergent transitions, most of all where site "
        "{divergent_site!r} is extreme, so the chains may miss a region of high curvature. "
        "Give that site a prior with lighter tails{recentre}."
    ),
    Problem.STUCK: (
        "{num_stuck} of the chains hardly moved, and they differ most at site {unmixed_site!r}."
    ),
    Problem.UNMIXED: (
        "The chains have not mixed at site {unmixed_site!r} (R-hat = {r_hat:.3f}).{flat} If it "
        "has several modes, remove a symmetry."
    ),
    Problem.SLOW_MIXING: (
        "Site {slow_site!r} moves too slowly: the effective sample size is only {ess:.0f}, and "
        "{tail_ess:.0f} in the tails."
    ),
    Problem.DISAGREEMENT: (
        "An independent group of importance draws disagrees with these draws, which may have "
        "missed a mode or a region."
    ),
    Problem.FEW_ANCESTORS: (
        "The particles descend from only about {num_ancestors:.0f} ancestors, too few to judge the "
        "error. Raise num_particles, or reparameterise."
    ),
    Problem.INEXACT_INVERSION: (
        "The numerical inversion may be off by {cdf_error:.2g} in probability. Check that the "
        "density is proper, give its support and a start near its mass, or turn on float64."
    ),
    Problem.LOW_ESS: "The effective sample size is only {ess:.0f}.",
    Problem.INHERITED: (
        "The result that this one was made from is unreliable. See its problems, and fit again."
    ),
    Problem.GAVE_UP: (
        "jaxmc.sample has no further method for this; see the result's attempts. Reparameterise, "
        "use less vague priors, or raise max_evaluations."
    ),
}
# For the user of one sampler. `sample` has done all of this by the time that it gives up.
ADVICE = {
    Problem.MISSED_MODE: " Or use jaxmc.smc with proper priors.",
    Problem.HEAVY_TAIL: " Use heavier tails, or jaxmc.sample or jaxmc.smc.",
    Problem.UNWEIGHED: (
        " Call jaxmc.sample outside jit, which weighs the regions, or narrow the priors."
    ),
    Problem.STUCK: " Raise num_warmup, give a better init, or reparameterise that site.",
    Problem.UNMIXED: " Or use jaxmc.smc, or raise num_warmup and thinning.",
    Problem.SLOW_MIXING: " Raise thinning or the budget, or reparameterise that site.",
    Problem.DISAGREEMENT: " Use jaxmc.sample, draw more, or reparameterise.",
    Problem.LOW_ESS: " Draw more, raise the budget, or use jaxmc.sample.",
}
RECENTRE = ", or write its hierarchy with location-scale sites, which jaxmc re-centres by itself"


def message(problem: Problem, is_advised: bool = True) -> str:
    return MESSAGES[problem] + ADVICE.get(problem, "") * is_advised


class Verdict(Record):
    """For each `Problem` along the last axis, whether a run is free of it. It can be traced."""

    passed: Array

    @classmethod
    def of(cls, conditions: dict[Problem, Any]) -> "Verdict":
        xp = namespace(conditions)
        failed = (xp.logical_and(holds, _among(problem)) for problem, holds in conditions.items())
        return cls(~functools.reduce(xp.logical_or, failed, _among(Problem(0))))

    def __or__(self, other: "Verdict") -> "Verdict":
        return Verdict(on_host(self.passed) & on_host(other.passed))

    def without(self, problems: Problem) -> "Verdict":
        return Verdict(self.passed | _among(problems))

    def has(self, problems: Problem) -> Array:
        return (~on_host(self.passed) & _among(problems)).any(axis=-1)

    @property
    def reliable(self) -> Array:
        return on_host(self.passed).all(axis=-1)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.passed.shape[:-1]

    @property
    def problems(self) -> Problem:
        """Those of any member of a batch. It needs concrete values."""
        failed = ~np.asarray(self.passed).reshape(-1, len(Problem)).all(axis=0)
        return functools.reduce(Problem.__or__, itertools.compress(Problem, failed), Problem(0))


def _among(problems: Problem) -> np.ndarray:
    return np.array([int(problems) >> place & 1 for place in range(len(Problem))], bool)


def in_words(problems: Problem) -> str:
    return ", ".join(str(each.name).lower().replace("_", " ") for each in problems) or "reliable"


def too_few(ess: Array, size: int) -> Array:
    return ~(ess >= min(LEAST_ESS, size / 4))


def most_r_hat(num_chains: int) -> float:
    """The usual 1.01 is meant for four chains.

    At the same total ESS, R-hat − 1 doubles with eight.
    """
    return 1 + 0.01 * min(max(num_chains / 4, 1), 2)


def judged_sites(program: Program) -> list[str]:
    """The latent sites, and the deterministic ones that would not cost far more to judge."""
    latent = [site.name for site in program.layout.sites]
    most = max(program.layout.size, MOST_DERIVED)
    outputs = program.info.outputs.items()
    small = (name for name, like in outputs if sum(a.size for a in jax.tree.leaves(like)) <= most)
    return latent + [name for name in small if name not in latent]


def describe(
    problems: Problem, diagnostics: Diagnostics, ess: Scalar, program: Program, bare: bool
) -> list[str]:
    """A message for each problem. A `bare` density came as a function, and not as a model."""
    figures = {name: np.asarray(value).item() for name, value in reported(diagnostics).items()}
    single = program.dtype == np.float32
    names = [*judged_sites(program), "?"]
    by_coordinate = [*program.layout.per_coordinate("name"), "?"]
    sites = {
        kind: names[int(getattr(diagnostics, f"_{kind}_site") or 0)]
        for kind in ("edge", "outside", "divergent", "unmixed", "slow")
    }
    is_flat = any(site.improper and site.name == sites["unmixed"] for site in program.layout.sites)
    figures |= {
        "ess": float(np.nan_to_num(ess)),
        "site": str(by_coordinate[int(diagnostics._runaway or 0)]),
        **{f"{kind}_site": name for kind, name in sites.items()},
        "num_stuck": int(diagnostics._num_stuck or 0),
        "flat": " Its prior is flat, so the posterior may be improper." * is_flat,
        "sign": " Is the function the log density, and not its negative?" * bare,
        "recentre": RECENTRE * (not program.info.hierarchical),
        "precision": program.dtype.name,
        "float64": IN_FLOAT64 if single else "R",
    }
    return [message(each, Problem.GAVE_UP not in problems).format(**figures) for each in problems]


def enforce(method: str, verdict: Verdict, problems: list[str], result: Any) -> None:
    """The rule of a direct call: raise if draws are missing, and warn if they are doubtful."""
    text = f"{method}: {' '.join(problems)}"
    if verdict.has(NO_DRAWS):
        raise SamplingError(text, result)
    warn(text)
