"""Whether chains have mixed well enough."""

from typing import NamedTuple

import numpy as np

from jaxmc.checks import chains as diagnostics
from jaxmc.checks import verdicts
from jaxmc.checks.report import Report
from jaxmc.checks.verdicts import Diagnostics, Problem, Verdict
from jaxmc.frontend.sites import Layout, Values
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.pytrees import Array, float_type

APART = 1.1  # the R-hat beyond which a longer warm-up is tried before longer chains
SHORT_CHAIN = 16  # draws; a shorter chain cannot show whether it is stuck
# Draws in all, as in the four chains of 1,000 for which R-hat's limits are meant.
LEAST_JUDGED = 4_000


class Criteria(NamedTuple):
    """What a run of chains is held to."""

    num_chains: int
    num_rows: int  # draws kept from each chain
    least_ess: float

    @property
    def most_r_hat(self) -> float:
        """Chains that have mixed still differ by chance, and the more the shorter they are."""
        return max(verdicts.most_r_hat(self.num_chains), min(1 + 6 / self.num_rows, APART))


def mixing_report(layout: Layout, latents: Values, marks: Array, criteria: Criteria) -> Report:
    """R-hat and the ESS, from each site's draws along its last axis."""
    least_ess = criteria.least_ess
    xp = namespace(latents, marks)
    figures = []
    sites = []
    for discrete in (False, True):
        chosen = [(n, site) for n, site in enumerate(layout.sites) if site.discrete == discrete]
        rows = [latents[site.name].reshape(-1, len(marks)) for _, site in chosen]
        sites += [np.full(len(each), n) for (n, _), each in zip(chosen, rows, strict=True)]
        if sum(map(len, rows)):
            series = xp.concatenate(rows, dtype=marks.dtype)
            figures.append(diagnostics.examine(series, marks, criteria.num_chains, discrete))
    joined = (xp.concatenate(parts, dtype=float_type()) for parts in zip(*figures, strict=True))
    mixing = diagnostics.Mixing(*joined)
    site_of = xp.asarray(np.concatenate(sites))
    ess = xp.min(xp.minimum(mixing.ess, mixing.bulk_ess))
    tail_ess = xp.min(mixing.tail_ess)
    r_hat = xp.max(mixing.r_hat)
    unmixed = ~(r_hat <= criteria.most_r_hat)
    slow = ~(ess >= least_ess)
    slowest = xp.argmin(xp.where(slow, xp.minimum(mixing.ess, mixing.bulk_ess), mixing.tail_ess))
    problems = {Problem.UNMIXED: unmixed, Problem.SLOW_MIXING: slow | ~(tail_ess >= least_ess / 4)}
    found = Diagnostics(
        r_hat=r_hat,
        bulk_ess=xp.min(mixing.bulk_ess),
        tail_ess=tail_ess,
        _unmixed_site=site_of[xp.argmax(mixing.r_hat)],
        _slow_site=site_of[slowest],
        _divergent_site=site_of[xp.argmax(mixing.pull)],
    )
    return Report(ess, Verdict.of(problems), found)
