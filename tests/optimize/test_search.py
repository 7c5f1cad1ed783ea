"""A second mode whose basin holds few of the starts, so that a first round of runs often misses
it.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from support import N, assert_chance, key

import jaxmc
from jaxmc.proposals import modes
from jaxmc.runtime.control import branch

# The optimiser alone misses the far root in two searches of three, so it would pass eight keys once
# in thousands of tries.
SEEDS = range(8)


def roots():
    x = numpyro.sample("x", dist.Normal(0, 3))
    numpyro.sample("gap", dist.Normal((x - 1) * (x - 7), 0.3), obs=0.0)


def roots_beside_a_regression(design, y):
    roots()
    beta = numpyro.sample("beta", dist.Normal(0, 5).expand([design.shape[1]]))
    numpyro.sample(
        "y", dist.Normal(design @ beta, numpyro.sample("sigma", dist.HalfNormal(2))), obs=y
    )


def roots_beside_a_count():
    roots()
    numpyro.sample("reading", dist.Normal(numpyro.sample("count", dist.Poisson(8.0)), 2), obs=10.0)


def regression_data():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(50, 5))
    return design, design.sum(1) + rng.normal(size=50)


def mass_of_the_far_root():
    x = np.linspace(-3, 11, 20_001)
    return special.softmax(
        stats.norm.logpdf(x, 0, 3) + stats.norm.logpdf((x - 1) * (x - 7), 0, 0.3)
    ) @ (x > 4)


@pytest.mark.parametrize(
    "problem",
    [
        (roots,),
        pytest.param((roots_beside_a_regression, *regression_data()), marks=pytest.mark.slow),
        pytest.param((roots_beside_a_count,), marks=pytest.mark.slow),
    ],
    ids=lambda problem: problem[0].__name__,
)
@pytest.mark.slow
@pytest.mark.study
def test_a_root_in_the_prior_s_tail(problem):
    for seed in SEEDS:
        result = jaxmc.sir(key(seed), jaxmc.from_numpyro(*problem), N)
        assert_chance(result.samples["x"] > 4, mass_of_the_far_root(), result.ess)


def test_a_regression_takes_one_round(monkeypatch):
    def regression(design, y):
        beta = numpyro.sample("beta", dist.Normal(0, 5).expand([design.shape[1]]))
        sigma = numpyro.sample("sigma", dist.HalfNormal(2))
        numpyro.sample("y", dist.Normal(design @ beta, sigma), obs=y)

    rounds, maximize = [], modes.maximize
    monkeypatch.setattr(modes, "maximize", lambda *args: (rounds.append(1), maximize(*args))[1])
    for seed in SEEDS:
        jaxmc.proposals.laplace(key(seed), jaxmc.from_numpyro(regression, *regression_data()))
    assert len(rounds) == len(SEEDS)


@pytest.mark.slow
def test_a_root_in_the_tail_of_a_positive_prior():
    def positive_roots():
        x = numpyro.sample("x", dist.HalfNormal(3))
        numpyro.sample("gap", dist.Normal((x - 1) * (x - 7), 0.3), obs=0.0)

    for seed in SEEDS:
        result = jaxmc.sir(key(seed), jaxmc.from_numpyro(positive_roots), N)
        assert_chance(result.samples["x"] > 4, mass_of_the_far_root(), result.ess)


@pytest.mark.slow
@pytest.mark.study
def test_every_member_of_a_batch_finds_the_far_root():
    fit = jax.vmap(lambda key: jaxmc.sir(key, jaxmc.from_numpyro(roots), N))
    results = fit(jax.random.split(key(), len(SEEDS)))
    assert results.reliable.all()
    for draws, ess in zip(results.samples["x"], results.ess, strict=True):
        assert_chance(draws > 4, mass_of_the_far_root(), ess)


@pytest.mark.parametrize(
    "wanted", [np.zeros((2, 2), bool), np.array([[False, False], [True, False]])]
)
def test_a_batch_does_optional_work_only_if_some_member_needs_it(wanted):
    calls = []

    def work():
        jax.debug.callback(lambda: calls.append(1))
        return jnp.ones(())

    values = jax.vmap(jax.vmap(lambda condition: branch(condition, work, jnp.zeros(()))))(wanted)
    jax.effects_barrier()
    np.testing.assert_array_equal(values, wanted)
    assert bool(calls) == wanted.any()
