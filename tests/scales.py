"""Generated models with two unknown scales. `python tests/scales.py 200` fits that many.

Each has y = mu + tau · Z x + sigma · noise, so that a grid over the two scales gives the truth.
Vague priors, weak effects and data far from the prior put much of the mass far from the mode.
"""

import collections
import functools
import sys
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats
from support import SIGMAS, key, whatever_comes

import jaxmc

ROWS = 96
MEAN_SD = 5.0
LEVELS = np.array([0.01, 0.05, 0.5, 0.95, 0.99])
GRID, STEP = np.linspace(-25, 9, 1_701, retstep=True)  # of each scale's logarithm
_rng = np.random.default_rng(0)
UNEVEN = np.sort(np.append(np.arange(56), _rng.geometric(0.15, ROWS - 56) % 56))
DOSE = _rng.normal(size=ROWS)


def uneven_groups(mu, tau):
    return numpyro.sample("x", dist.Normal(mu, tau).expand([56]))[UNEVEN]


def slopes(mu, tau):
    return mu + tau * DOSE * jnp.repeat(numpyro.sample("x", dist.Normal().expand([32])), 3)


def walk(mu, tau):
    return mu + numpyro.sample("x", dist.GaussianRandomWalk(tau / 4, ROWS))


DESIGNS = {
    uneven_groups: np.eye(56)[UNEVEN],
    slopes: DOSE[:, None] * np.eye(32).repeat(3, axis=0),
    walk: np.tri(ROWS) / 4,
}
PRIORS = {
    "exponential": (lambda w: dist.Exponential(1 / w), lambda w: stats.expon(scale=w)),
    "half-normal": (dist.HalfNormal, lambda w: stats.halfnorm(scale=w)),
    "gamma": (lambda w: dist.Gamma(0.7, 1 / w), lambda w: stats.gamma(0.7, scale=w)),
    "inverse gamma": (
        lambda w: dist.InverseGamma(1.0, w / 100),
        lambda w: stats.invgamma(1, scale=w / 100),
    ),
}


class Case(NamedTuple):
    design: object
    prior: str
    width: np.ndarray
    y: np.ndarray


def generate(seed, design=None, prior=None):
    rng = np.random.default_rng(seed)
    design = design or list(DESIGNS)[rng.integers(len(DESIGNS))]
    prior = prior or list(PRIORS)[rng.integers(len(PRIORS))]
    level, tau = rng.choice([0, 0, 0, 40, 150]), rng.choice([0, 0.4, 0.7, 3])
    effects = DESIGNS[design] @ rng.normal(size=DESIGNS[design].shape[1])
    y = level + tau * effects + rng.normal(size=ROWS)
    return Case(design, prior, np.asarray(rng.choice([1.0, 10.0, 100.0])), y)


@functools.cache
def model_of(design, prior):
    def model(width, y):
        mu = numpyro.sample("mu", dist.Normal(0, MEAN_SD))
        tau, sigma = (numpyro.sample(name, PRIORS[prior][0](width)) for name in ("tau", "sigma"))
        numpyro.sample("y", dist.Normal(design(mu, tau), sigma), obs=y)

    return model


def log_posterior(case):
    """With a row for each tau, and a column for each sigma."""
    values, vectors = np.linalg.eigh(DESIGNS[case.design] @ DESIGNS[case.design].T)
    values = np.where(values > 1e-9, values, 0)
    y, one = case.y @ vectors, vectors.sum(axis=0)
    variances = np.exp(2 * GRID)
    rows = []
    for variance in variances:
        precisions = 1 / (variance * values + variances[:, None])
        of_mean = precisions @ one**2 + MEAN_SD**-2
        squares = precisions @ y**2 - (precisions @ (y * one)) ** 2 / of_mean
        volume = np.log(2 * np.pi / precisions).sum(axis=1) + np.log(of_mean * MEAN_SD**2)
        rows.append(-(squares + volume) / 2)
    log_prior = PRIORS[case.prior][1](case.width).logpdf(np.exp(GRID)) + GRID
    return np.array(rows) + log_prior + log_prior[:, None]


def outcome(case, seed=0):
    target = jaxmc.from_numpyro(model_of(case.design, case.prior), case.width, case.y)
    result = whatever_comes(jaxmc.sample, key(seed), target)
    if not result.reliable:
        return "flagged", result
    heights = log_posterior(case)
    masses = special.softmax(heights)
    right = True
    for name, axis in (("tau", 1), ("sigma", 0)):
        quantiles = np.interp(LEVELS, masses.sum(axis).cumsum(), GRID + STEP / 2)
        below = np.mean(np.log(np.asarray(result.samples[name]))[:, None] < quantiles, axis=0)
        right &= np.all(abs(below - LEVELS) < SIGMAS * np.sqrt(LEVELS * (1 - LEVELS) / result.ess))
    if result.log_evidence.reliable:
        value, error = result.log_evidence
        right &= abs(value - special.logsumexp(heights, b=STEP**2)) < SIGMAS * error + 1e-3
    return "right" if right else "WRONG", result


if __name__ == "__main__":
    outcomes = []
    for seed in range(int(sys.argv[1])):
        case = generate(seed)
        verdict, result = outcome(case, seed)
        outcomes.append(verdict)
        print(seed, verdict, case.design.__name__, case.prior, result.attempts, flush=True)
    print(dict(collections.Counter(outcomes)))
    sys.exit("WRONG" in outcomes)
