"""Whether chains have mixed well enough."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmc.diagnostics import chains as diagnostics
from jaxmc.diagnostics import verdicts
from jaxmc.diagnostics.report import Report
from jaxmc.diagnostics.verdicts import Diagnostics, Problem, Verdict
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.program import Program
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.control import branch
from jaxmc.runtime.pytrees import Array, filled, float_type

APART = 1.1  # the R-hat beyond which a longer warm-up is tried before longer chains
FAR_APART = 1.5  # smaller steps will not mend this one
# Gaps between two chains, in standard deviations. Sorting takes no slow ones from one to the other.
SEPARATE, ALIKE = 3.0, 0.75
NUM_PAIRED = 16  # chains
SHORT_CHAIN = 16  # draws; a shorter chain cannot show whether it is stuck
# Draws in all, as in the four chains of 1,000 for which R-hat's limits are meant.
LEAST_JUDGED = 4_000


# A mean normal score. A chain that lies to one side of 16 or more others has at least about this,
# but one in 64 raises R-hat by less than short chains do by chance.
STRAYED = 1.9
USUAL_R_HAT = 1.01  # these two are the limits of Vehtari et al. (2021), and of ArviZ
USUAL_ESS = 100  # for each chain


class Criteria(NamedTuple):
    """What a run of chains is held to."""

    num_chains: int
    num_draws: int  # draws kept from each chain
    least_ess: float
    usual: bool = False  # whether the chains are long enough for the usual limits

    @property
    def most_r_hat(self) -> float:
        """Chains that have mixed still differ by chance, and the more the shorter they are."""
        if self.usual:
            return USUAL_R_HAT
        return max(verdicts.most_r_hat(self.num_chains), min(1 + 6 / self.num_draws, APART))

    @property
    def least_tail_ess(self) -> float:
        return max(self.least_ess / 4, self.usual * USUAL_ESS * self.num_chains)


def _is_relabelled(program: Program, values: Values, size: int, num_chains: int) -> Array:
    """Whether two chains that disagree would agree if the elements of each site were sorted."""
    xp = namespace(values)
    sites = (site for site in program.layout.sites if not site.discrete)
    tables = [values[site.name].reshape(-1, size) for site in sites]

    def gaps(parts: list[Array]) -> Array:
        """Between each pair's means, in standard deviations, where they are furthest apart."""
        draws = xp.concatenate(parts).reshape(-1, size // num_chains, num_chains)[..., :NUM_PAIRED]
        means, variances = draws.mean(axis=1), draws.var(axis=1)
        pooled = (variances[:, None] + variances[..., None]) / 2 + 1e-30
        return xp.max(xp.abs(means[:, None] - means[..., None]) / xp.sqrt(pooled), axis=0)

    before, after = gaps(tables), gaps([xp.sort(table, axis=0) for table in tables])
    return xp.any((before > SEPARATE) & (after < ALIKE))


def mixing_report(program: Program, values: Values, marks: Array, criteria: Criteria) -> Report:
    """R-hat and the ESS, from each site's draws along its last axis."""
    xp = namespace(values, marks)
    num_latent = len(program.layout.sites)
    rows, sites = [], []
    for index, name in enumerate(verdicts.judged_sites(program)):
        for leaf in jax.tree.leaves(values.get(name)):
            series = leaf.reshape(-1, len(marks)).astype(marks.dtype)
            if index >= num_latent:  # a NaN there says nothing of the chains
                series = xp.where(xp.isfinite(series).all(axis=1, keepdims=True), series, 0)
            rows.append(series)
            sites.append(np.full(len(series), index))
    mixing = diagnostics.examine(xp.concatenate(rows), marks, criteria.num_chains)
    mixing = diagnostics.Mixing(*(xp.asarray(each, float_type()) for each in mixing))
    site_of = xp.asarray(np.concatenate(sites))
    latent = site_of < num_latent
    sizes = xp.where(latent, xp.minimum(mixing.ess, mixing.bulk_ess), np.inf)
    tail_sizes = xp.minimum(mixing.tail_ess, mixing.bulk_ess)
    slow = ~(xp.min(sizes) >= criteria.least_ess)
    r_hat = xp.max(mixing.r_hat)
    problems = {
        Problem.UNMIXED: ~(r_hat <= criteria.most_r_hat) | (xp.max(mixing.offset) > STRAYED),
        Problem.SLOW_MIXING: slow | ~(xp.min(tail_sizes) >= criteria.least_tail_ess),
    }
    if criteria.num_draws >= SHORT_CHAIN and program.layout.num_continuous > 1:
        sizes_of_run = len(marks), criteria.num_chains
        problems[Problem.RELABELLED] = branch(
            r_hat > APART,
            lambda: _is_relabelled(program, values, *sizes_of_run),
            filled(dtype=bool),
        )
    nested = diagnostics.has_superchains(criteria.num_chains)
    found = Diagnostics(
        r_hat=r_hat,
        nested_r_hat=xp.max(mixing.nested_r_hat) if nested else None,
        bulk_ess=xp.min(mixing.bulk_ess),
        tail_ess=xp.min(mixing.tail_ess),
        _unmixed_site=site_of[xp.argmax(mixing.r_hat)],
        _slow_site=site_of[xp.argmin(xp.where(slow, sizes, tail_sizes))],
        _divergent_site=site_of[xp.argmax(mixing.pull * latent)],
    )
    return Report(xp.min(sizes), Verdict.of(problems), found)
