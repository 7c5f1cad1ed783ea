"""Models with a field, in the many ways that people write them, and their exact posteriors.

Each Gaussian one has a scale `tau` ~ HalfNormal(1), and data y ~ Normal(0, B + τ² K + I).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import linalg, special, stats

ROWS = 160
_rng = np.random.default_rng(0)
GROUP = np.sort(_rng.integers(40, size=ROWS))
OTHER = _rng.integers(9, size=ROWS)
X = _rng.normal(size=ROWS)
SIZE = 80  # of a series, or of a ring of areas
AT = np.arange(ROWS) % SIZE
RING = np.roll(np.eye(SIZE), 1, 0) + np.roll(np.eye(SIZE), -1, 0)
BASIS = np.maximum(1 - np.abs(np.linspace(0, 19, ROWS)[:, None] - np.arange(20)), 0)
PAIR = np.array([[1, 0.6], [0.6, 1]])


def _tau():
    return numpyro.sample("tau", dist.HalfNormal())


def _observe(mean, y):
    numpyro.sample("y", dist.Normal(mean), obs=y)


def _normal(name, size, scale=1.0, location=0.0):
    return numpyro.sample(name, dist.Normal(location, scale).expand([size]).to_event(1))


def nested(y):
    tau = _tau()
    region = _normal("region", 5, tau, numpyro.sample("mu", dist.Normal()))
    _observe(_normal("x", 40, tau, region[np.arange(40) // 8])[GROUP], y)


def crossed(y):
    effects = _normal("x", 40)[GROUP] + np.eye(9)[OTHER] @ _normal("other", 9)
    _observe(_tau() * effects + numpyro.sample("beta", dist.Normal()) * X, y)


def correlated(y):
    pair = dist.MultivariateNormal(scale_tril=_tau() * np.linalg.cholesky(PAIR))
    x = numpyro.sample("x", pair.expand([40]))
    _observe(x[GROUP, 0] + x[GROUP, 1] * X, y)


def zero_sum(y):
    _observe(numpyro.sample("x", dist.ZeroSumNormal(_tau(), (SIZE,)))[AT], y)


def car(y):
    _observe(numpyro.sample("x", dist.CAR(jnp.zeros(SIZE), 0.9, _tau() ** -2, RING))[AT], y)


def factor(y):
    """An intrinsic prior with a soft sum to zero, normalised so that there is an evidence."""
    x = _normal("x", SIZE, 10.0)
    precision = 2 * np.eye(SIZE) - RING + 100 + np.eye(SIZE) / 100
    constant = np.linalg.slogdet(precision)[1] / 2 + SIZE * np.log(10)
    numpyro.factor("ring", constant - jnp.sum((x - jnp.roll(x, 1)) ** 2) / 2 - 50 * x.sum() ** 2)
    _observe(_tau() * x[AT], y)


def walk(y):
    _observe(numpyro.sample("x", dist.GaussianRandomWalk(_tau(), SIZE))[AT], y)


def state_space(y):
    tau = _tau()

    def step(level, pair):
        level = numpyro.sample("x", dist.Normal(0.8 * level, tau))
        numpyro.sample("y", dist.Normal(level).expand([2]).to_event(1), obs=pair)
        return level, None

    scan(step, 0.0, y.reshape(2, SIZE).T)


def summed_steps(y):
    _observe(jnp.cumsum(_tau() * _normal("x", SIZE))[AT], y)


def innovations(y):
    steps = _tau() * _normal("x", SIZE)
    _, later = jax.lax.scan(lambda level, step: (0.8 * level + step,) * 2, steps[0], steps[1:])
    _observe(jnp.append(steps[0], later)[AT], y)


def spline(y):
    _observe(BASIS @ (_tau() * _normal("x", 20)), y)


def _same(labels):
    return 1.0 * (labels[:, None] == labels)


def _at(covariance):
    return covariance[np.ix_(AT, AT)]


class Case(NamedTuple):
    model: Any
    varying: np.ndarray  # K
    fixed: Any = 0.0  # B

    def data(self, seed=0, tau=0.5):
        covariance = self.fixed + tau**2 * self.varying + np.eye(ROWS)
        return np.linalg.cholesky(covariance) @ np.random.default_rng(seed).normal(size=ROWS)

    def posterior(self, y):
        """The mean and sd of log tau, the log evidence, and the mean of tau² K (…)⁻¹ y."""
        grid, step = np.linspace(-12, 2, 1_400, retstep=True)
        base = self.fixed + np.eye(ROWS)
        values, vectors = linalg.eigh(self.varying, base)
        variances = 1 + np.exp(2 * grid)[:, None] * values
        log_densities = stats.norm.logpdf(y @ vectors, 0, variances**0.5).sum(axis=1)
        log_densities += stats.halfnorm.logpdf(np.exp(grid)) + grid - np.linalg.slogdet(base)[1] / 2
        weights = special.softmax(log_densities)
        mean = weights @ grid
        fitted = base @ vectors @ (weights @ (1 - 1 / variances) * (y @ vectors))
        sd = np.sqrt(weights @ (grid - mean) ** 2)
        return mean, sd, special.logsumexp(log_densities, b=step), fitted


_steps = np.arange(SIZE)
_decay = np.tril(0.8 ** (_steps[:, None] - _steps))
_design = np.column_stack([np.ones(ROWS), X])
CASES = {
    case.model.__name__: case
    for case in (
        Case(nested, _same(GROUP) + _same(GROUP // 8), np.ones((ROWS, ROWS))),
        Case(crossed, _same(GROUP) + _same(OTHER), np.outer(X, X)),
        Case(correlated, _same(GROUP) * (_design @ PAIR @ _design.T)),
        Case(zero_sum, _at(np.eye(SIZE) - 1 / SIZE)),
        Case(car, _at(np.linalg.inv(2 * np.eye(SIZE) - 0.9 * RING))),
        Case(factor, _at(np.linalg.inv(2.01 * np.eye(SIZE) - RING + 100))),
        Case(walk, _at(np.minimum.outer(_steps, _steps) + 1.0)),
        Case(state_space, _at(_decay @ _decay.T)),
        Case(summed_steps, _at(np.minimum.outer(_steps, _steps) + 1.0)),
        Case(innovations, _at(_decay @ _decay.T)),
        Case(spline, BASIS @ BASIS.T),
    )
}
