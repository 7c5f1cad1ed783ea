"""Moves, adaptation and diagnostics of the Metropolis sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import log_ndtr
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.distributions import constraints
from numpyro.infer import MCMC, NUTS
from scipy import signal, stats
from support import (
    LEAST_P,
    N,
    assert_close,
    assert_moments,
    chain_ess,
    conjugate,
    density_of,
    key,
    says,
    whatever_comes,
)

import jaxmc
from jaxmc.diagnostics import chains
from jaxmc.mcmc import parts, setup
from jaxmc.mcmc.kernels.transition import transition
from jaxmc.proposals import moves
from jaxmc.proposals.resolving import resolve_move
from jaxmc.runtime import streams

TABLE = np.random.default_rng(0).dirichlet(np.ones(36)).reshape(3, 12)


def finite_space():
    """One site with a table of probabilities, and one that is moved as a count."""
    row = numpyro.sample("row", dist.Categorical(TABLE.sum(axis=1)))
    column = numpyro.sample("column", dist.Binomial(11, 0.5))
    numpyro.factor(
        "joint",
        jnp.log(TABLE)[row, column]
        - jnp.log(TABLE.sum(axis=1))[row]
        - dist.Binomial(11, 0.5).log_prob(column),
    )


def lopsided(position):
    return {
        "row": dist.Categorical(jnp.roll(jnp.array([0.2, 0.7, 0.1]), position["row"])),
        "column": dist.Poisson(position["column"] + 1.0),
    }


class WithoutHastings(moves.Move):
    move: moves.Move

    def _noise(self, *arguments):
        return self.move._noise(*arguments)

    def _propose(self, *arguments):
        return self.move._propose(*arguments)[0], 0.0


def invariance_p_value(move):
    """Start from exact draws, take one step, and test whether they are still exact draws."""
    target, size = jaxmc.from_numpyro(finite_space), 100_000
    row, column = np.divmod(np.random.default_rng(1).choice(36, size, p=TABLE.ravel()), 12)

    @jax.jit
    def step(kernel, latents):
        before = parts.chains_at(kernel, kernel, jax.vmap(target.point_of)(latents))
        return parts.values_of(kernel, transition(streams.from_key(key()), kernel, before)[0])

    after = step(setup.plain_walk(target, move, size, True), {"row": row, "column": column})
    assert np.mean((after["row"] != row) | (after["column"] != column)) > 0.1
    return stats.chisquare(
        np.bincount(12 * after["row"] + after["column"], minlength=36), size * TABLE.ravel()
    ).pvalue


SYMMETRIC = {"default": None, "walk": jaxmc.proposals.random_walk(scale={"row": 1, "column": 2})}
ASYMMETRIC = {
    "conditional": lambda _: jaxmc.proposals.conditional(lopsided),
    "prior": jaxmc.proposals.prior,
    "fitted": lambda target: jaxmc.proposals.fit(key(), target),
}


@pytest.mark.parametrize("name", SYMMETRIC)
def test_symmetric_moves_leave_the_target_unchanged(name):
    assert (
        invariance_p_value(resolve_move(SYMMETRIC[name], jaxmc.from_numpyro(finite_space)))
        > LEAST_P
    )


@pytest.mark.parametrize(
    "name",
    [
        "conditional",
        pytest.param("prior", marks=pytest.mark.study),
        pytest.param("fitted", marks=pytest.mark.study),
    ],
)
@pytest.mark.slow
def test_asymmetric_moves_do_so_only_with_the_hastings_term(name):
    target = jaxmc.from_numpyro(finite_space)
    move = resolve_move(ASYMMETRIC[name](target), target)
    assert invariance_p_value(move) > LEAST_P
    assert invariance_p_value(WithoutHastings(move)) < 1e-12


@pytest.mark.parametrize(
    "move",
    [
        jaxmc.proposals.random_walk(scale=3.0),
        jaxmc.proposals.conditional(lambda x: dist.LogNormal(jnp.log(x) + 0.2, 0.9)),
        dist.Exponential(0.3),
    ],
    ids=["walk", "conditional", "independent"],
)
def test_moves_on_a_constrained_site(move):
    target = density_of(dist.Gamma(3.0), start=1.0, support=constraints.positive)
    result = jaxmc.metropolis(key(), target, N, proposal=move)
    assert_moments(result.samples, stats.gamma(3), result.ess)


def test_the_public_step_reports_what_it_did():
    target, move = conjugate(), jaxmc.proposals.random_walk(scale=1.0)

    def step(state, key):
        new, info = jaxmc.metropolis_step(key, state, target, move)
        return new, (new.position["mu"], new.position["mu"] != state.position["mu"], info)

    _, (draws, moved, info) = jax.lax.scan(
        step, jaxmc.metropolis_init(target, {"mu": 1.0}), jax.random.split(key(), 20_000)
    )
    assert_moments(draws, stats.norm(1, 0.5), chain_ess(draws))
    np.testing.assert_array_equal(moved, info.accepted)
    assert_close(
        info.acceptance_probability.mean(),
        2 / np.pi * np.arctan(2 * 0.5 / 1.0),
        0.5 / np.sqrt(10_000),
    )


@pytest.mark.slow
@pytest.mark.study
def test_probit_with_six_coefficients_agrees_with_nuts():
    def probit(x, sign):
        beta = numpyro.sample("beta", dist.Normal(0, 10).expand([x.shape[1]]))
        numpyro.factor("y", log_ndtr(sign * (x @ beta)))

    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 6)) @ np.triu(np.ones((6, 6))) / 2
    sign = np.sign(x @ np.linspace(-0.5, 0.5, 6) + rng.normal(size=150))
    nuts = MCMC(NUTS(probit, dense_mass=True), num_warmup=500, num_samples=N, progress_bar=False)
    nuts.run(key(), x, sign)
    known = np.asarray(nuts.get_samples()["beta"])
    walk = jaxmc.proposals.random_walk(covariance=np.cov(known.T))
    for options in ({}, {"proposal": walk, "init": {"beta": known[:8]}}):
        result = jaxmc.metropolis(key(), jaxmc.from_numpyro(probit, x, sign), N, **options)
        relative_error = np.sqrt(1 / result.ess + 1 / N)
        assert_close(result.samples["beta"].mean(0), known.mean(0), known.std(0) * relative_error)
        assert_close(result.samples["beta"].std(0) / known.std(0), 1, relative_error)
        assert 0.2 < result.diagnostics.acceptance_rate < 0.35


@pytest.mark.slow
def test_chains_that_do_not_mix_are_flagged():
    timid = whatever_comes(
        jaxmc.metropolis, key(), conjugate(), N, proposal=jaxmc.proposals.random_walk(scale=0.003)
    )
    assert says(timid, "have not mixed")
    two_modes = density_of(
        dist.MixtureSameFamily(
            dist.Categorical(np.array([0.8, 0.2])), dist.Normal(np.array([-60.0, 60.0]))
        )
    )
    move = jaxmc.proposals.random_walk(scale=2.0)
    assert says(
        whatever_comes(jaxmc.metropolis, key(), two_modes, N, proposal=move), "have not mixed"
    )
    # From one start R-hat sees nothing wrong.
    together = whatever_comes(jaxmc.metropolis, key(), two_modes, N, proposal=move, init=-60.0)
    assert together.diagnostics.r_hat < 1.01 and says(together, "missed a mode")


@pytest.mark.slow
def test_thinning_keeps_every_nth_step_of_the_same_chains():
    every = jaxmc.metropolis(key(), conjugate(), N)
    fifth = jaxmc.metropolis(key(), conjugate(), N // 5, thinning=5)
    np.testing.assert_allclose(
        fifth.samples["mu"].reshape(-1, 8), every.samples["mu"].reshape(-1, 8)[4::5], atol=1e-5
    )


def test_long_chains_whose_blocks_are_longer():
    result = jaxmc.metropolis(key(), conjugate(), N, thinning=15)
    assert result.ess > 0.8 * 8 * N and abs(result.diagnostics.acceptance_rate - 0.44) < 0.05
    assert_moments(result.samples["mu"], stats.norm(1, 0.5), result.ess)


def test_diagnostics_agree_with_numpyro_and_with_theory(float64):
    draws = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 20_000)))
    time = chains.autocorrelation_time(jnp.asarray(draws.T.ravel()), 4)
    assert time == pytest.approx(draws.size / effective_sample_size(draws), rel=0.03)
    assert time == pytest.approx((1 + 0.8) / (1 - 0.8), rel=0.1)
    apart = draws + np.arange(4)[:, None]
    assert chains.r_hat(jnp.asarray(apart.T.ravel()), 4) == pytest.approx(split_gelman_rubin(apart))
    spread = (draws * np.arange(1, 5)[:, None]).T.reshape(1, -1)
    assert chains.examine(spread, np.zeros(draws.size), 4).r_hat > 1.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"scale": -1}, "scale must be"),
        ({"covariance": 1.0}, "square"),
        ({"covariance": [[1, 2], [2, 1]]}, "definite"),
        ({"covariance": np.eye(2)}, "2 rows"),
    ],
)
def test_bad_walks(options, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.metropolis(key(), conjugate(), N, proposal=jaxmc.proposals.random_walk(**options))


@pytest.mark.parametrize("correlation", [0.0, 0.95])
def test_the_ess_of_very_long_chains_is_that_of_their_autocorrelation(correlation):
    noise = np.random.default_rng(0).normal(size=(2**17, 4))
    draws = signal.lfilter([1], [1, -correlation], noise, axis=0)
    found = chains.examine(draws.reshape(1, -1), np.zeros(draws.size), 4)
    time = (1 + correlation) / (1 - correlation)
    error = np.sqrt(10 * time / draws.size)  # Sokal's, for a window of 2.5 times; thinning adds 2%
    assert found.bulk_ess[0] == pytest.approx(draws.size / time, rel=4.5 * error + 0.02)
    assert found.r_hat[0] < 1.01
