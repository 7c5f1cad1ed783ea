"""Weighing the modes in which chains have settled, so that none is given up on a guess.

Chains that do not meet are split into groups, and those that warm-up restarted form another. Each
group runs again on its own, until it is one mode with an evidence and its error, or is shown to
hold next to no mass.
"""

import functools
import itertools
from typing import Any

import numpy as np
from scipy import special

from jaxmc.diagnostics import chains as diagnostics
from jaxmc.diagnostics.estimates import Estimate
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.mcmc import annealing, bridging
from jaxmc.mcmc.adapt import lockstep, metric
from jaxmc.mcmc.adapt.step_size import Adaptation
from jaxmc.mcmc.chains import Outcome, run_chains
from jaxmc.mcmc.kernels.metric import Metric
from jaxmc.mcmc.kernels.moves import Leapfrog
from jaxmc.mcmc.kernels.transition import Kernel
from jaxmc.mcmc.rounds import Request
from jaxmc.model.target import Target
from jaxmc.proposals.mode_list import NEGLIGIBLE
from jaxmc.proposals.student import StudentMixture
from jaxmc.results.draws import Draws
from jaxmc.runtime import interruption, streams
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.pytrees import Array, is_traced, on_host, take
from jaxmc.runtime.streams import Stream

MOST_RUNS = 12  # enough to tell six modes apart
SIGMAS = 5  # standard errors that are added to a mode's evidence before it is called negligible
MOST_OVERLAP = 0.05  # of the draws of two groups, if they are to count as separate
SAME = 0.35  # in standard deviations; two runs in one mode differ by a third of this
UNDERESTIMATE = 2  # the most by which a run's standard deviations are taken to fall short
SHARP = 0.03  # the error of a mode's log evidence at which no more is spent on it
GRACE = 16  # windows of steps for a chain that warm-up has left behind
# Of the range of the draws. Among thousands of coordinates, some of one more draw lie just outside.
BEYOND = 0.1
APART_OR_STUCK = Problem.UNMIXED | Problem.STUCK | Problem.SLOW_MIXING


def _features(target: Target, points: Array, log_densities: Array) -> np.ndarray:
    """A column a point: its coordinates, with the discrete ones rounded, and its log density."""
    values = np.where(target.layout.per_coordinate("discrete")[:, None], points.round(), points)
    return np.concatenate([values, log_densities.reshape(1, -1)], dtype=float)


def forget_visited(outcome: Outcome) -> Outcome:
    """A chain was only slow if, given more steps in the learnt centring and metric, it joins the
    others. It has joined them once their draws span it, in log density and in every coordinate.
    """
    if not has_restarted(outcome):
        return outcome
    kernel = outcome.kernel
    mode = Mode(streams.fixed(), outcome)
    features = mode.features.reshape(len(mode.features), -1)
    extremes = np.column_stack([features.min(axis=1), features.max(axis=1)])
    left = np.flatnonzero(np.isfinite(outcome.restart_points[0]))
    points = outcome.restart_points[:, left]
    if kernel.density.centring is not None:
        uncentred = kernel._replace(density=kernel.density.centred())
        points = kernel.density.positions(lockstep.evaluate(lockstep.PLACE, uncentred, points))
    chains = lockstep.chains_at(kernel, points, on_host(kernel.density.densities(points.T)))
    own_steps = Adaptation(gain=0.5, pooled=0.0)
    for index in range(GRACE):
        own = streams.fork(streams.fixed(), index)
        chains = lockstep.advance(own, kernel, chains, own_steps)[0]
        outside = diagnostics.lie_outside(mode.seen(chains.position), extremes, BEYOND)
        left, chains = left[outside], take(chains, (..., outside))
        if not len(left):
            break
    kept = np.isin(np.arange(outcome.restart_points.shape[1]), left)
    return outcome._replace(restart_points=np.where(kept, outcome.restart_points, np.nan))


def _run_from(
    stream: Stream, target: Target, kernel: Kernel, points: Array, request: Request
) -> Outcome:
    """Several chains start from each point. If most of them come out, it was no mode of its own,
    and the rest were only slow.
    """
    with interruption.paused():
        outcome = forget_visited(run_chains(stream, target, kernel, points, request))
    start = np.arange(request.num_starts) % len(points)
    stayed = np.bincount(start, np.isfinite(outcome.restart_points[0])) / np.bincount(start)
    return outcome._replace(
        restart_points=np.where(stayed[start] >= 0.5, outcome.restart_points, np.nan)
    )


class Mode:
    """One run, seen in the model's own coordinates."""

    def __init__(self, stream: Stream, outcome: Outcome) -> None:
        self.stream = stream
        self.outcome = outcome
        self.verdict = outcome.result._verdict

    def seen(self, positions: Array, log_densities: Array | None = None) -> np.ndarray:
        kernel, target = self.outcome.kernel, self.outcome.result.target
        if kernel.density.centring is not None:
            positions = lockstep.evaluate(lockstep.PLACE, kernel, positions).point
        if kernel.density.centring is not None or log_densities is None:
            log_densities = on_host(target.densities(positions.T))
        return np.nan_to_num(_features(target, positions, log_densities), posinf=0, neginf=0)

    @functools.cached_property
    def features(self) -> np.ndarray:
        """Axes (feature, draw, chain): the coordinates, and last the log density."""
        rows = self.outcome.draws
        joined = self.seen(lockstep.side_by_side(rows), self.outcome.log_densities)
        return joined.reshape(-1, len(rows), rows.shape[-1])

    @functools.cached_property
    def last(self) -> np.ndarray:
        """The features of each chain's last point, with those that drew nothing at the end."""
        spare = [self.seen(self.outcome.spare)] if self.outcome.spare.size else []
        return np.concatenate([self.features[:, -1], *spare], axis=1)

    @property
    def ends(self) -> np.ndarray:
        return self.last[:-1].T.astype(self.outcome.draws.dtype)

    @functools.cached_property
    def _recentred(self) -> annealing.Recentred:
        kernel, rows, log_densities = self.outcome[2:5]
        fitted = bridging.split(rows, log_densities)[0]
        size = kernel.size
        if isinstance(kernel.move, Leapfrog) and 2 * size <= fitted.shape[1]:
            # Gradients give every correlation of a normal exactly, where draws alone are noisy.
            gradients = lockstep.evaluate(lockstep.GRADIENT, kernel, fitted)
            dense = Metric.unit(size, rows.dtype, size)
            kernel = kernel._replace(metric=metric.estimate(dense, fitted[:size], gradients))
        wide = kernel._replace(width=max(kernel.width, lockstep.ROWS))  # walkers come in hundreds
        return annealing.Recentred(wide, rows, log_densities)

    @functools.cached_property
    @np.errstate(all="ignore")
    def evidence(self) -> Estimate:
        return annealing.sharpened(self.stream, self._recentred, SHARP)

    @functools.cached_property
    def log_range(self) -> tuple[float, float]:
        """Within which the log evidence of a reliable run lies. It need not be sharp."""
        found = annealing.sharpened(self.stream, self._recentred, np.inf)
        margin = SIGMAS * float(found.standard_error) if found.reliable else np.inf
        return float(found.value) - margin, float(found.value) + margin

    def continued(self, kernel: Kernel, request: Request) -> "Mode":
        own = streams.fork(self.stream, "continued")
        outcome = _run_from(own, self.outcome.result.target, kernel, self.ends, request)
        return Mode(streams.fork(own, "bridge"), outcome)

    @property
    def is_weighed(self) -> bool:
        return bool(self.verdict.reliable and self.evidence.reliable)

    def log_most(self, known: "Mode") -> float:
        """An upper bound on its log evidence, for chains that need not have mixed.

        A mode's log evidence is its mean log density plus its entropy, and no distribution has more
        entropy than independent normals of its variances. Each chain may have a mode of its own.
        """
        if self.verdict.reliable and np.isfinite(self.log_range[1]):
            return self.log_range[1]
        spreads = np.maximum(*(each.features[:-1].std(axis=(1, 2)) for each in (self, known)))
        cells = self.outcome.kernel.density.layout.per_coordinate("discrete") / 12
        entropy = np.log(2 * np.pi * np.e * ((UNDERESTIMATE * spreads) ** 2 + cells)).sum() / 2
        means = self.features[-1].mean(axis=0)
        return special.logsumexp([*means, *self.last[-1, len(means) :]]) + entropy


def _overlap(first: np.ndarray, second: np.ndarray) -> float:
    """The share of draws that the best cut puts on the wrong side, summed over the two groups."""
    cuts = np.concatenate([first, second], axis=None)
    below = (
        np.searchsorted(np.sort(each, None), cuts, "right") / each.size for each in (first, second)
    )
    return 1 - np.abs(np.subtract(*below)).max()


def _halves(mode: Mode) -> list[np.ndarray]:
    """The chains' ends in two groups, cut across the direction in which their means differ most.

    There are none if the groups' draws mingle, since such chains are slow and not apart.
    """
    features = mode.features
    unit = features.std(axis=1).mean(axis=1) + 0.01 * features.std(axis=(1, 2)) + 1e-30
    means = features.mean(axis=1) / unit[:, None]
    means -= means.mean(axis=1, keepdims=True)
    direction = np.linalg.svd(means, full_matrices=False).U[:, 0]
    along = np.tensordot(direction / unit, features, 1)
    ordered = np.sort(along.mean(axis=0))
    lower = along.mean(axis=0) <= ordered[np.argmax(np.diff(ordered, append=ordered[-1]))]
    if lower.all() or _overlap(along[:, lower], along[:, ~lower]) > MOST_OVERLAP:
        return []
    cut = (along[:, lower].mean(axis=0).max() + along[:, ~lower].mean(axis=0).min()) / 2
    lower = np.append(lower, direction / unit @ mode.last[:, len(lower) :] < cut)
    return [mode.ends[lower], mode.ends[~lower]]


def _are_same(first: Mode, second: Mode) -> bool | None:
    """None if they are neither the same nor separate."""
    both = first.features, second.features
    gap = np.subtract(*(each.mean(axis=(1, 2)) for each in both))
    variance = sum(each.var(axis=(1, 2)) for each in both) / 2 + 1e-12
    if np.all(np.abs(gap) < SAME * np.sqrt(variance)):
        return True
    apart = _overlap(*(np.tensordot(gap / variance, each, 1) for each in both)) < MOST_OVERLAP / 10
    return False if apart else None


@np.errstate(all="ignore")
def survey(
    stream: Stream, first: Outcome, kernel: Kernel, request: Request, budget: float
) -> tuple[list[Mode] | None, float]:
    """All modes that hold any mass, or None unless every chain has been accounted for; and the
    evaluations that this took.

    `first` came from this `kernel`, and has chains that are apart or restart_points.
    """
    stream = streams.fork(stream, "modes")
    waiting = [Mode(streams.fork(stream, "first"), first)]
    reliable: list[Mode] = []
    doubtful: list[Mode] = []
    num_runs, spent = 0, 0.0

    def is_negligible(mode: Mode) -> bool:
        others = [each for each in reliable if each is not mode]
        best = max(others, key=lambda each: each.log_range[0], default=None)
        return best is not None and mode.log_most(best) < best.log_range[0] + NEGLIGIBLE

    while waiting:  # each turn takes one mode, and only a run adds one
        # A reliable run may show that a doubtful one need not be split.
        mode = waiting.pop(np.argmax([each.verdict.reliable for each in waiting]))
        restart_points = mode.outcome.restart_points.T
        groups = [restart_points[np.isfinite(restart_points[:, 0])]] * has_restarted(mode.outcome)
        if mode.verdict.reliable:
            reliable += [] if any(_are_same(mode, other) for other in reliable) else [mode]
        elif not is_negligible(mode):
            halves = _halves(mode) if mode.verdict.has(APART_OR_STUCK) else []
            doubtful += [] if halves else [mode]
            groups += halves
        for points in groups:
            if num_runs == MOST_RUNS or spent > budget:
                return None, spent
            own = streams.fork(stream, num_runs)
            # Chains that have been left behind twice are given the time that they need.
            patient = mode.outcome is not first and has_restarted(mode.outcome)
            asked = request._replace(may_restart=not patient)
            outcome = _run_from(own, first.result.target, kernel, points, asked)
            waiting.append(Mode(streams.fork(own, "bridge"), outcome))
            num_runs += 1
            spent += float(outcome.evaluations)

    weighty = [mode for mode in reliable if not is_negligible(mode)]
    separate = all(_are_same(*pair) is False for pair in itertools.combinations(weighty, 2))
    return (weighty if separate and all(map(is_negligible, doubtful)) else None), spent


def has_restarted(outcome: Outcome) -> bool:
    """One that can be followed up, which takes a second run and so a direct call."""
    return not is_traced(outcome) and bool(np.isfinite(outcome.restart_points).any())


def with_findings(outcome: Outcome) -> Draws:
    """Its draws, which say so if a mode was left unweighed."""
    is_left = namespace(outcome).isfinite(outcome.restart_points).any()
    is_left &= ~outcome.result._verdict.has(Problem.RELABELLED)
    return outcome.result._with_problems({Problem.UNWEIGHED: is_left})


def run_and_audit(
    stream: Stream,
    target: Target,
    kernel: Kernel,
    origin: Any,
    request: Request,
    fitted: StudentMixture | None = None,
) -> Draws:
    """`run_chains`, whose draws say so if it has left a mode that may hold any mass."""
    first = forget_visited(run_chains(stream, target, kernel, origin, request, fitted))
    if has_restarted(first) and first.result._verdict.reliable:
        found, _ = survey(stream, first, kernel, request, np.inf)
        if found is not None and len(found) == 1:
            return found[0].outcome.result
    return with_findings(first)
