"""The rough draws from the prior that serve as starts."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import jaxmc
from jaxmc.optimize import starts
from jaxmc.runtime import streams

PRIORS = {
    "normal": (dist.Normal(3, 2), stats.norm(3, 2)),
    "gamma": (dist.Gamma(0.3, 0.01), stats.gamma(0.3, scale=100)),
    "beta": (dist.Beta(2, 30), stats.beta(2, 30)),
    "student": (dist.StudentT(3, 50), stats.t(3, 50)),
}


def test_they_follow_the_prior_and_each_other_not_at_all(precision):
    def model():
        for name, (prior, _) in PRIORS.items():
            numpyro.sample(name, prior)

    target = jaxmc.from_numpyro(model)
    points = starts.candidates(streams.fixed(), 0, 0, target, 4_000)[1::2]
    values = jax.vmap(target.values_at)(points)
    for name, (_, known) in PRIORS.items():
        assert stats.kstest(values[name], known.cdf).statistic < 0.05
    correlations = stats.spearmanr(points).statistic - np.eye(len(PRIORS))
    assert np.abs(correlations).max() < 4.5 / len(points) ** 0.5
