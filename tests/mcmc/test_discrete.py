"""Discrete latents and gradient-free models at scale."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC
from scipy import special, stats
from support import (
    N,
    assert_close,
    assert_evidence,
    assert_mean,
    assert_moments,
    chain_ess,
    drawn,
    key,
    says,
    scale_posterior,
    whatever_comes,
)

import jaxmc
from jaxmc.automatic import marginalised
from jaxmc.automatic.loop import Loop, Tried
from jaxmc.automatic.methods import Options
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.mcmc import setup
from jaxmc.mcmc.kernels import gibbs
from jaxmc.runtime import streams


def coupled(through):
    with numpyro.plate("outer", 5, dim=-2), numpyro.plate("inner", 8):
        z = numpyro.sample("z", dist.Bernoulli(0.5))
    numpyro.sample("y", dist.Normal(through(z)), obs=0.0)


@pytest.mark.parametrize(
    ("through", "colours"),
    [
        (lambda z: z, 1),
        (lambda z: z[np.arange(30) % 5, np.arange(30) % 7], 1),
        (lambda z: z[:, 1:] * z[:, :-1], 2),
        (lambda z: z.sum(axis=0), 5),
        (lambda z: z.sum(), 40),
        (lambda z: np.ones((3, 40)) @ z.ravel(), 40),
    ],
)
def test_independence_comes_from_the_program_and_not_the_plate(through, colours):
    assert (
        setup.hamiltonian(jaxmc.from_numpyro(coupled, through), 1, False).blocks.num_colours
        == colours
    )


def assert_chances(draws, chances, ess):
    """Many indicators at once. A rare one is judged as if it had been seen a few times."""
    error = np.sqrt(np.maximum(chances * (1 - chances), 10 / ess) / ess)
    misses = np.abs(np.mean(draws, axis=0) - chances) / error
    assert misses.max() < stats.norm.isf(3e-6 / misses.size)


def mixture(y, infer):
    means = numpyro.sample("means", dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,)))
    numpyro.factor("prior", dist.Normal(0, 10).log_prob(means).sum())
    with numpyro.plate("row", len(y)):
        z = numpyro.sample("z", dist.Categorical(np.array([0.3, 0.3, 0.4])), infer=dict(infer))
        numpyro.sample("y", dist.Normal(numpyro.deterministic("centre", means[z])), obs=y)


@pytest.mark.slow
@pytest.mark.study
def test_a_mixture_marked_or_not():
    rng = np.random.default_rng(0)
    y = rng.normal(np.array([-3.0, 0, 3.5])[rng.choice(3, 500, p=[0.3, 0.3, 0.4])])
    plain, marked = (
        jaxmc.sample(key(), jaxmc.from_numpyro(mixture, y, infer))
        for infer in ({}, {"enumerate": "parallel"})
    )
    means = np.asarray(marked.samples["means"])
    error = means.std(0) * np.sqrt(1 / plain.ess + 1 / marked.ess)
    assert_close(plain.samples["means"].mean(0), means.mean(0), error)
    joint = np.log([0.3, 0.3, 0.4]) + stats.norm.logpdf(y[:, None], means[::4, None])
    chances = special.softmax(joint, axis=-1).mean(0)
    for result in (plain, marked):
        z = np.asarray(result.samples["z"])
        assert_chances(z[..., None] == np.arange(3), chances, result.ess)
        known = np.take_along_axis(np.asarray(result.samples["means"]), z, axis=1)
        np.testing.assert_array_equal(result.samples["centre"], known)
        assert result.to_arviz(log_likelihood=True).log_likelihood["y"].shape[-1] == 500


@pytest.mark.slow
@pytest.mark.study
def test_inclusion_indicators_of_correlated_columns():
    def selection(x, y):
        with numpyro.plate("column", 12):
            chosen = numpyro.sample("z", dist.Bernoulli(0.3)) * numpyro.sample(
                "beta", dist.Normal()
            )
        numpyro.sample("y", dist.Normal(x @ chosen), obs=y)

    rng = np.random.default_rng(0)
    x = 0.6 * (rng.normal(size=(25, 12)) + rng.normal(size=(25, 1)))
    y = rng.normal(x[:, 0] - x[:, 5])
    models = np.array(list(itertools.product([0, 1], repeat=12)))
    covariances = np.eye(25) + (x * models[:, None]) @ x.T
    log_densities = (
        -(np.linalg.slogdet(2 * np.pi * covariances)[1] + np.linalg.solve(covariances, y) @ y) / 2
    )
    log_densities += stats.bernoulli.logpmf(models, 0.3).sum(1)
    result = jaxmc.sample(key(), jaxmc.from_numpyro(selection, x, y))
    assert_chances(result.samples["z"], special.softmax(log_densities) @ models, result.ess)
    assert_evidence(result, special.logsumexp(log_densities))


MOVES = np.array([[0.9, 0.1], [0.2, 0.8]])


def smoothed(y):
    """Forward–backward."""
    likelihoods = stats.norm.pdf(y[:, None], [0, 2])
    forward = [np.array([1.0, 0])]
    backward = [np.ones(2)]
    for each, other in zip(likelihoods, likelihoods[::-1], strict=True):
        forward.append(forward[-1] @ MOVES * each / (forward[-1] @ MOVES @ each))
        backward.append(MOVES @ (other * backward[-1]) / (other @ backward[-1]))
    joint = np.array(forward[1:]) * np.array(backward[-2::-1])
    return joint[:, 1] / joint.sum(1)


def hidden(y, infer):
    numpyro.sample("other", dist.Normal())

    def step(state, value):
        state = numpyro.sample("z", dist.Categorical(jnp.asarray(MOVES)[state]), infer=dict(infer))
        numpyro.sample("y", dist.Normal(2.0 * state), obs=value)
        return state, None

    scan(step, 0, y)


@pytest.mark.parametrize(
    "infer",
    [{}, pytest.param({"enumerate": "parallel"}, marks=pytest.mark.study)],
    ids=["unmarked", "marked"],
)
@pytest.mark.slow
def test_a_hidden_markov_chain(infer):
    y = np.random.default_rng(0).normal(2 * (np.arange(200) // 11 % 2))
    target = jaxmc.from_numpyro(hidden, y, infer)
    result = jaxmc.sample(key(), target)
    assert_chances(result.samples["z"], smoothed(y), result.ess)
    assert result.method == "sir"
    assert infer or setup.hamiltonian(target, 1, False).blocks.num_colours == 2


@pytest.mark.slow
@pytest.mark.study
def test_a_plate_whose_sum_is_observed():
    def counted():
        with numpyro.plate("unit", 30):
            z = numpyro.sample("z", dist.Bernoulli(0.2))
        numpyro.sample("y", dist.Normal(z.sum(), 1.5), obs=14.0)

    counts = np.arange(31)
    weights = special.softmax(
        stats.binom.logpmf(counts, 30, 0.2) + stats.norm.logpdf(14, counts, 1.5)
    )
    result, mean = jaxmc.sample(key(), jaxmc.from_numpyro(counted)), weights @ counts
    total = result.samples["z"].sum(axis=1)
    assert_mean(total, mean, np.sqrt(weights @ counts**2 - mean**2), chain_ess(total))


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.study
def test_a_hundred_abundances():
    def abundance(y):
        rate, p = numpyro.sample("rate", dist.Gamma(2, 0.2)), numpyro.sample("p", dist.Beta(2, 2))
        with numpyro.plate("site", y.shape[1]):
            total = numpyro.sample("total", dist.Poisson(rate))
            with numpyro.plate("visit", len(y)):
                numpyro.sample("y", dist.Binomial(total, p), obs=y)

    rng = np.random.default_rng(0)
    y = rng.binomial(rng.poisson(5, 100), 0.7, (3, 100))
    rates, chances, totals = np.linspace(3, 12, 120), np.linspace(0.25, 0.92, 120), np.arange(50)
    seen = stats.binom.pmf(y[..., None, None], totals[:, None], chances).prod(axis=0)
    log_densities = np.log(stats.poisson.pmf(totals, rates[:, None]) @ seen).sum(axis=0)
    log_densities += stats.gamma.logpdf(rates, 2, scale=5)[:, None] + stats.beta.logpdf(
        chances, 2, 2
    )
    result = jaxmc.sample(key(), jaxmc.from_numpyro(abundance, y), 2_000)
    for name, grid, axis in (("rate", rates, 1), ("p", chances, 0)):
        weights = special.softmax(log_densities).sum(axis)
        mean = weights @ grid
        assert_mean(result.samples[name], mean, np.sqrt(weights @ grid**2 - mean**2), result.ess)


def occupancy(y):
    share, p = numpyro.sample("share", dist.Uniform()), numpyro.sample("p", dist.Uniform())
    with numpyro.plate("site", len(y)):
        present = numpyro.sample("present", dist.Bernoulli(share))
        numpyro.sample("y", dist.Binomial(4, present * p), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    ["sample"]
    + [pytest.param(n, marks=pytest.mark.study) for n in ("kernel", "metropolis", "smc")],
)
def test_a_gradient_that_is_nan_at_zero(method):
    rng = np.random.default_rng(0)
    y, grid = rng.binomial(4, 0.4 * (rng.random(80) < 0.6)), (np.arange(300) + 0.5) / 300
    each = grid[:, None, None] * stats.binom.pmf(y, 4, grid[:, None]) + (
        1 - grid[:, None, None]
    ) * (y == 0)
    log_densities = np.log(each).sum(axis=-1)
    if method == "kernel":
        mcmc = MCMC(jaxmc.HMC(occupancy), num_warmup=100, num_samples=N, progress_bar=False)
        mcmc.run(key(), y)
        samples = mcmc.get_samples()
        ess = chain_ess(samples["p"])
    else:
        result = getattr(jaxmc, method)(key(), jaxmc.from_numpyro(occupancy, y), N)
        samples, ess = result.samples, result.ess
        if method != "metropolis":
            assert_evidence(result, special.logsumexp(log_densities) - 2 * np.log(300))
    weights = special.softmax(log_densities).sum(axis=0)
    assert_mean(
        samples["p"], weights @ grid, np.sqrt(weights @ grid**2 - (weights @ grid) ** 2), ess
    )
    assert np.all(samples["present"][:, y > 0] == 1)  # truly constant, and no fault


def test_the_gradient_survives_a_zero():
    density = setup.hamiltonian(jaxmc.from_numpyro(occupancy, np.array([0, 3])), 1, False).density
    summed, density = density, density._replace(summation=None)
    gradient = jax.jit(density.gradient)(np.zeros((2, 2), np.float32), np.float32([[0, 1], [1, 1]]))
    np.testing.assert_allclose(gradient, [[1, -1], [0, 1]], atol=1e-6)
    # The empty site is occupied with chance 1/17, and the summed gradient is the weighted mean.
    found = jax.jit(summed.gradient)(np.zeros((2, 2), np.float32), np.ones((2, 2), np.float32))
    np.testing.assert_allclose(found[:, 0], gradient @ np.array([16, 1]) / 17, atol=1e-6)


def test_summed_elements_are_drawn_from_their_conditionals():
    shares = np.array([0.2, 0.0, 0.5, 0.3])
    y = np.array([0.5, 3.0])

    def model():
        shift = numpyro.sample("shift", dist.Normal())
        numpyro.sample("coin", dist.Bernoulli(0.1))  # with fewer values than the others
        z = numpyro.sample("z", dist.Categorical(shares).expand([2]))
        numpyro.sample("y", dist.Normal(shift + z), obs=y)

    density = setup.hamiltonian(jaxmc.from_numpyro(model), 1, False).density
    count = 20_000
    positions = np.ones((4, count), np.float32)  # at which z is impossible

    @jax.jit
    def redrawn(stream):
        log_odds = density.log_odds(positions)
        return gibbs.redraw(stream, log_odds, density.summation.candidates, positions[1:])

    swept = redrawn(streams.from_key(key()))
    exact = np.vstack([[0.9, 0.1, 0, 0], shares * stats.norm.pdf(y[:, None], 1 + np.arange(4))])
    exact /= exact.sum(axis=1, keepdims=True)
    found = np.mean(np.asarray(swept.elements)[..., None] == np.arange(4), axis=1)
    assert np.all(np.abs(found - exact) <= 4 * np.sqrt(exact * (1 - exact) / count))
    np.testing.assert_allclose(swept.acceptance[:, 0], 1 - exact[:, 1], rtol=1e-5)


@pytest.mark.slow
def test_a_discrete_latent_that_cannot_move_is_named():
    def locked():
        z = numpyro.sample("z", dist.Bernoulli(0.5).expand([2]))
        numpyro.sample(
            "y", dist.Normal(z[0] - z[1] + 0 * numpyro.sample("x", dist.Normal()), 0.05), obs=0.0
        )

    assert says(whatever_comes(jaxmc.hmc, key(), jaxmc.from_numpyro(locked), 100), "at site 'z'")


def external(y, declared, mixing=0.0):
    def terms(theta):
        residuals = y - theta - mixing * np.roll(theta, 1, axis=-1)
        return (-(residuals**2) / 2 - np.log(2 * np.pi) / 2).astype(theta.dtype)

    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("group", len(y)):
        theta = numpyro.sample("theta", dist.Normal(mu, tau), infer={"independent": declared})
        numpyro.factor("y", jax.pure_callback(terms, theta, theta, vmap_method="expand_dims"))


@pytest.mark.parametrize("declared", [True, pytest.param(False, marks=pytest.mark.study)])
@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.study
def test_a_hierarchy_behind_a_callback(declared):
    y = np.random.default_rng(0).normal(1, 1.8, 50 if declared else 15)
    target = jaxmc.from_numpyro(external, y, declared)
    assert setup.hamiltonian(target, 1, False).blocks.num_colours == (3 if declared else 17)
    result = jaxmc.sample(key(), target, 2_000)
    mean, sd, log_evidence = scale_posterior(np.ones_like(y), y)
    assert_mean(np.log(result.samples["tau"]), mean, sd, result.ess)
    assert_evidence(result, log_evidence)


def test_a_false_declaration_is_refused():
    with pytest.raises(ValueError, match="Site 'theta' is declared independent, but"):
        jaxmc.sample(key(), jaxmc.from_numpyro(external, np.ones(50), True, 0.01))


@pytest.mark.slow
def test_a_marked_spike_and_slab():
    def sparse(x, y):
        with numpyro.plate("column", 8):
            z = numpyro.sample("z", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
            beta = numpyro.sample("beta", dist.Normal(0, jnp.where(z, 1, 0.001)))
        numpyro.sample("y", dist.Normal(x @ beta).to_event(1), obs=y)

    rng = np.random.default_rng(0)
    x = rng.normal(size=(50, 8))
    y = rng.normal(x[:, 0] - 0.3 * x[:, 1])
    models = np.array(list(itertools.product([0, 1], repeat=8)))
    covariances = np.eye(50) + (x * np.where(models, 1, 1e-6)[:, None]) @ x.T
    log_densities = [stats.multivariate_normal(cov=each).logpdf(y) for each in covariances]
    target = jaxmc.from_numpyro(sparse, x, y)
    result = jaxmc.sample(key(), target).extend(key(), 1_000)
    assert result.target.program is target.program
    assert_chances(result.samples["z"], special.softmax(log_densities) @ models, result.ess)
    assert_evidence(result, special.logsumexp(log_densities, b=1 / 256))


@pytest.mark.slow
def test_a_bound_on_counts_is_raised_until_it_is_clear():
    """Few are seen of many, so the first bound is too low."""

    def thinned(y):
        rate = numpyro.sample("rate", dist.Gamma(2, 0.02))
        total = numpyro.sample("total", dist.Poisson(rate).expand([len(y)]))
        numpyro.sample("y", dist.Binomial(total, 0.04), obs=y)

    y = np.random.default_rng(0).poisson(1.6, 30)
    result = jaxmc.sample(key(), jaxmc.from_numpyro(thinned, y), 500)
    assert "(below 64)" in result.attempts[0] and "cut off" in result.attempts[0]
    assert "summed out, sir" in result.attempts[-1]
    known = stats.gamma(2 + y.sum(), scale=1 / (0.02 + 0.04 * len(y)))
    assert_moments(result.samples["rate"], known, result.ess)
    unseen = 0.96 * known.mean()
    assert_mean(result.samples["total"], y + unseen, np.sqrt(unseen + known.var()), result.ess)


def test_a_marked_site_beside_a_hierarchy():
    """The sites' order in a point is then not that of their names."""

    def both(marked):
        a = numpyro.sample("a", dist.Normal())
        b = numpyro.sample("b", dist.Normal(a))
        z = numpyro.sample(
            "z", dist.Bernoulli(0.3), infer={"enumerate": "parallel"} if marked else {}
        )
        numpyro.sample("y", dist.Normal(b + z), obs=0.5)

    position = {"a": 2.0, "b": -1.0}
    plain = jaxmc.from_numpyro(both, False)
    known = np.logaddexp(*(plain.log_density(position | {"z": z}) for z in (0, 1)))
    assert jaxmc.from_numpyro(both, True).log_density(position) == pytest.approx(known)


def test_a_count_whose_likelihood_may_rise_again_is_not_cut_off():
    def counts(y, thinned):
        total = numpyro.sample(
            "total", dist.Poisson(numpyro.sample("rate", dist.Gamma(2, 0.02))).expand([20])
        )
        seen = dist.Binomial(total, 0.5) if thinned else dist.Normal(jnp.abs(total - 100) - 80)
        numpyro.sample("y", seen, obs=y)

    for thinned in (True, False):
        target = jaxmc.from_numpyro(counts, np.zeros(20), thinned)
        assert (next(marginalised.models_of(target), None) is not None) == thinned


def test_modes_that_the_summed_model_saw_are_starts_for_the_chains():
    target = jaxmc.from_numpyro(occupancy, np.arange(80) % 3)
    draws = {"share": 0.6, "p": np.linspace(0.1, 0.9, 20), "present": 1}
    flagged = drawn(occupancy, np.arange(80) % 3, size=20, **draws)
    tried = []
    models = Loop(streams.fixed(), None, Options(N, None, 1), 1)._models(target, tried)
    summed = next(models)
    tried.append(Tried(flagged._with_problems({Problem.MISSED_MODE: True}), summed))
    chances = special.expit(next(models).known[:, target.layout.slices["p"]])
    assert summed.known is None and chances.min() < 0.15 and chances.max() > 0.8
