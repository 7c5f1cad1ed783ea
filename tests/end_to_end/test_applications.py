"""Models from several fields, written with the documented interface alone, against grid sums."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from support import (
    N,
    assert_chance,
    assert_close,
    assert_evidence,
    assert_mean,
    key,
    says,
    whatever_comes,
)

import jaxmc


def assert_grid_mean(result, name, grid, log_masses):
    weights = special.softmax(log_masses)
    mean = weights @ grid
    assert_mean(result.samples[name], mean, np.sqrt(weights @ (grid - mean) ** 2), result.ess)


def spectrum(energy, counts):
    centre = numpyro.sample("centre", dist.Uniform(0, 400))
    height = numpyro.sample("height", dist.Exponential(0.1))
    numpyro.sample(
        "counts", dist.Poisson(10 + height * jnp.exp(-((energy - centre) ** 2))), obs=counts
    )


@pytest.mark.slow
@pytest.mark.study
def test_a_spectral_line_that_could_be_either_of_two():
    """Each line attracts about one start in a hundred, and the gap between them is a thousand times
    their width.
    """
    energy = np.arange(400.0)
    counts = np.random.default_rng(0).poisson(10 + 60 * np.exp(-((energy - 93) ** 2)))
    counts[281:302] = counts[83:104]
    for seed in range(8):
        result = jaxmc.sample(key(seed), jaxmc.from_numpyro(spectrum, energy, counts))
        assert result.method == "sir" and result.diagnostics.rounding_error < 0.01
        assert_chance(result.samples["centre"] > 200, 0.5, result.ess)


def orbit(days, velocity):
    phase = 2 * np.pi * days * numpyro.sample("frequency", dist.Uniform(0.01, 1))
    sine, cosine = numpyro.sample("amplitudes", dist.Normal(0, 2).expand([2]))
    numpyro.sample(
        "velocity", dist.Normal(sine * jnp.sin(phase) + cosine * jnp.cos(phase), 0.4), obs=velocity
    )


def radial_velocities(span):
    """The target, and a grid of frequencies with its log masses. The amplitudes integrate out."""
    rng = np.random.default_rng(0)
    days = rng.integers(0, span, 14) + rng.normal(0, 0.02, 14)
    velocity = rng.normal(1.5 * np.sin(2 * np.pi * 0.31 * days + 1), 0.4)
    grid = np.linspace(0.01, 1, 100 * span)
    phases = 2 * np.pi * grid[:, None] * days
    design = np.stack([np.sin(phases), np.cos(phases)], axis=1)
    precision, pull = design @ design.mT / 0.16 + np.eye(2) / 4, design @ velocity / 0.16
    gain = (
        np.sum(np.linalg.solve(precision, pull[..., None])[..., 0] * pull, axis=1)
        - np.linalg.slogdet(4 * precision)[1]
    )
    log_masses = stats.norm(0, 0.4).logpdf(velocity).sum() + gain / 2 - np.log(len(grid))
    return jaxmc.from_numpyro(orbit, days, velocity), grid, log_masses


@pytest.mark.slow
@pytest.mark.study
def test_a_period_and_its_aliases():
    target, grid, log_masses = radial_velocities(120)
    for seed in range(8):
        result = jaxmc.sir(key(seed), target, N)
        assert_grid_mean(result, "frequency", grid, log_masses)
        assert_evidence(result, special.logsumexp(log_masses))


@pytest.mark.slow
@pytest.mark.study
def test_a_period_among_thousands_of_peaks():
    """A search that reaches the best peak too seldom says so, and `sample` then goes on."""
    target, grid, log_masses = radial_velocities(5_000)
    for seed in range(4):
        result = jaxmc.sample(key(seed), target)
        assert_grid_mean(result.check(), "frequency", grid, log_masses)
        assert_evidence(result, special.logsumexp(log_masses))


@pytest.mark.slow
@pytest.mark.study
def test_the_delay_of_an_echo_with_no_gradient():
    def echo(code, signal):
        delay = numpyro.sample("delay", dist.DiscreteUniform(0, 999))
        gain = numpyro.sample("gain", dist.Normal(0, 2))
        numpyro.factor(
            "fit", gain * jax.lax.dynamic_slice_in_dim(signal, delay, 16) @ code - 8 * gain**2
        )

    rng = np.random.default_rng(0)
    code, signal = rng.choice([-1.0, 1.0], 16), rng.normal(size=1_015)
    signal[700:716] = signal[100:116] = signal[100:116] + 1.6 * code
    log_masses = np.correlate(signal, code) ** 2 / 32.5 - np.log(65) / 2 - np.log(1_000)
    for seed in range(8):
        result = jaxmc.sample(key(seed), jaxmc.from_numpyro(echo, code, signal))
        assert_grid_mean(result, "delay", np.arange(1_000), log_masses)
        assert_evidence(result, special.logsumexp(log_masses))


def alleles(concentration, counts):
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.full(5, concentration)))
    numpyro.sample("counts", dist.Multinomial(12, shares), obs=counts)


@pytest.mark.slow
@pytest.mark.study
def test_allele_frequencies_under_a_sparse_prior():
    """With a concentration of 0.1, a fifth of the last share's mass lies below what float32 can
    tell from zero.
    """
    counts = np.array([0, 9, 0, 3, 0])
    result = jaxmc.sample(key(), jaxmc.from_numpyro(alleles, 0.5, counts))
    known = stats.dirichlet(counts + 0.5)
    assert_mean(result.samples["shares"], known.mean(), np.sqrt(known.var()), result.ess)
    sparse = jaxmc.from_numpyro(alleles, 0.1, counts)
    assert says(whatever_comes(jaxmc.sir, key(), sparse, N), "At site 'shares'")
    result = whatever_comes(jaxmc.sample, key(), sparse)
    assert result.attempts[-1].startswith("in float64")
    known = stats.dirichlet(counts + 0.1)
    assert_mean(result.check().samples["shares"], known.mean(), np.sqrt(known.var()), result.ess)


@pytest.mark.slow
def test_a_hundred_year_flood():
    """The support of the extreme value distribution moves with its parameters, and beyond it the
    density is NaN.
    """

    def floods(flow):
        location = numpyro.sample("location", dist.Normal(1e3, 1e3))
        scale = numpyro.sample("scale", dist.LogNormal(5.5))
        shape = numpyro.sample("shape", dist.Normal(0, 0.3))
        reduced = jnp.log1p(shape * (flow - location) / scale) / shape
        numpyro.factor("flow", -jnp.log(scale) - (1 + shape) * reduced - jnp.exp(-reduced))
        numpyro.deterministic("level", location + scale / shape * ((-np.log(0.99)) ** -shape - 1))

    flow = stats.genextreme(-0.15, 800, 250).rvs(30, random_state=1)
    location, log_scale, shape = np.mgrid[500:1150:60j, 4.6:6.8:60j, -0.8:1.3:60j].reshape(3, -1)
    known = stats.genextreme(-shape, location, np.exp(log_scale))
    log_masses = known.logpdf(flow[:, None]).sum(0) + stats.norm(1e3, 1e3).logpdf(location)
    log_masses += stats.norm(5.5).logpdf(log_scale) + stats.norm(0, 0.3).logpdf(shape)
    result = jaxmc.sample(key(), jaxmc.from_numpyro(floods, flow))
    assert_grid_mean(result, "shape", shape, log_masses)
    assert_chance(
        result.samples["level"] > 2_500,
        special.softmax(log_masses) @ (known.ppf(0.99) > 2_500),
        result.ess,
    )


@pytest.mark.slow
@pytest.mark.study
def test_chains_count_unseen_animals_with_no_false_alarm():
    """The search, which has no gradient here, takes the one broad mode for more than eight."""

    def census(seen):
        with numpyro.plate("plot", 10, dim=-2):
            present = numpyro.sample(
                "present", dist.Poisson(numpyro.sample("rate", dist.Gamma(4, 0.3)))
            )
            with numpyro.plate("visit", 4):
                numpyro.sample("seen", dist.Binomial(present, 0.5), obs=seen)

    rng = np.random.default_rng(1)
    seen, grid = rng.binomial(rng.poisson(12, (10, 1)), 0.5, (10, 4)), np.arange(80)
    weights = stats.nbinom(4, 0.3 / 1.3).pmf(grid) * stats.binom(grid, 0.5).pmf(
        seen[..., None]
    ).prod(axis=1)
    mean, error = jaxmc.metropolis(
        key(), jaxmc.from_numpyro(census, seen), N, thinning=4
    ).expectation()
    assert_close(
        mean["present"][:, 0], weights @ grid / weights.sum(axis=1), error["present"][:, 0]
    )
