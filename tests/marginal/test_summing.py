"""What a sum over discrete sites costs."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxmc
from jaxmc.marginal import conditionals, summing
from jaxmc.model.target import Target
from jaxmc.runtime.errors import Unsuitable


def test_a_table_that_is_too_large_is_never_built(monkeypatch):
    def change(y):
        day = numpyro.sample("day", dist.DiscreteUniform(0, len(y) - 1))
        weekdays = numpyro.sample("weekdays", dist.Normal().expand([7]))
        days = np.arange(len(y))
        numpyro.sample("y", dist.Normal(weekdays[days % 7] + (days > day)), obs=y)

    monkeypatch.setattr(conditionals, "_Round", None)
    with pytest.raises(Unsuitable, match="cost more"):
        summing.marginalised(jaxmc.from_numpyro(change, np.zeros(2_000)), (("day", 2_000),))


def test_a_chain_of_second_order_takes_few_rounds():
    def switching(y):
        gap = numpyro.sample("gap", dist.Normal())
        z = numpyro.sample("z", dist.Bernoulli(0.5).expand([len(y) + 2]))
        numpyro.sample("y", dist.Normal(gap * (z[2:] - z[1:-1] / 2 + z[:-2] / 3)), obs=y)

    y = np.random.default_rng(0).normal(size=500)
    summed = summing.marginalised(jaxmc.from_numpyro(switching, y), (("z", 2),))
    assert len(summing.elimination_of(summed).rounds) < 3 * np.log2(len(y))
    before, last, now = np.indices((2, 2, 2))
    forward = np.full((2, 2), np.log(0.25))
    for each in y:
        terms = stats.norm.logpdf(each, 1.5 * (now - last / 2 + before / 3)) + np.log(0.5)
        forward = special.logsumexp(forward[..., None] + terms, axis=0)
    found = jax.jit(Target.density_of)(summed, {"gap": jnp.asarray(1.5)})
    assert found == pytest.approx(special.logsumexp(forward) + stats.norm.logpdf(1.5), rel=1e-5)
