"""Normalising constants that follow from the data are computed once, and change no value."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import jaxmc
from jaxmc.samplers import setup


def counts(first, second, trials, shape):
    p = numpyro.sample("p", dist.Beta(shape, 2.0))
    rate = numpyro.sample("rate", dist.Gamma(shape, 1.0))
    numpyro.sample("first", dist.Poisson(rate), obs=first)
    with numpyro.plate("row", len(second)):
        present = numpyro.sample("present", dist.Bernoulli(0.3))
        numpyro.sample("second", dist.Binomial(trials, p * (1 + present) / 2), obs=second)


@jax.jit
def everything(density, positions):
    parts = density.split(positions)
    return (
        density.log_densities(positions),
        density.marginal(positions),
        density.gradient(*parts),
        density.terms(*parts),
    )


POSITIONS = np.float32([[0, 1], [0, -1], [1, 0], [0, 0], [1, 1]])


def test_each_data_set_gets_its_own_constants():
    rng = np.random.default_rng(0)
    for shape in (1.5, 4.0):
        first, second = rng.integers(0, 9, (2, 3))
        trials = second + rng.integers(0, 9, 3)
        target = jaxmc.from_numpyro(counts, first, second, trials, shape)
        density = setup.hamiltonian(target, 1, False).density
        found = everything(density, POSITIONS)
        plain = everything(density._replace(invariants=()), POSITIONS)
        for ours, theirs in zip(found, plain, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)
        known = (
            stats.beta(shape, 2).logpdf(0.5)
            + np.log(0.25)
            + stats.gamma(shape).logpdf(1)
            + stats.poisson(1).logpmf(first).sum()
            + stats.bernoulli(0.3).logpmf([1, 0, 1]).sum()
            + stats.binom(trials, [0.5, 0.25, 0.5]).logpmf(second).sum()
        )
        np.testing.assert_allclose(found[0][0], known, rtol=1e-5)
    assert "lgamma" not in str(jax.make_jaxpr(everything)(density, POSITIONS))
    assert "lgamma" in str(jax.make_jaxpr(everything)(density._replace(invariants=()), POSITIONS))


def test_a_normaliser_that_depends_on_a_latent_stays():
    def overdispersed(y):
        size = numpyro.sample("size", dist.LogNormal())
        numpyro.sample("y", dist.NegativeBinomial2(3.0, size), obs=y)
        numpyro.sample("again", dist.Poisson(size), obs=y)

    y = np.array([0, 2, 11])
    density = jaxmc.from_numpyro(overdispersed, y).with_invariants()
    free = np.float32([-1, 0, 2])
    size = np.exp(free)
    likelihoods = stats.nbinom(size, size / (size + 3)), stats.poisson(size)
    known = stats.norm.logpdf(free) + sum(each.logpmf(y[:, None]).sum(0) for each in likelihoods)
    assert density.invariants
    np.testing.assert_allclose(jax.jit(density.log_densities)(free[None]), known, rtol=1e-5)
