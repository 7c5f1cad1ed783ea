"""Lockstep chains on hierarchical and large posteriors: right, or they say which site is not."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import signal, special, stats
from support import (
    N,
    assert_chance,
    assert_close,
    assert_evidence,
    assert_mean,
    assert_moments,
    by_chains,
    flat,
    key,
    moment_ess,
    says,
    scale_posterior,
    whatever_comes,
)

import jaxmc
from jaxmc.diagnostics import chains
from jaxmc.mcmc.adapt import metric
from jaxmc.mcmc.hmc import for_sample
from jaxmc.mcmc.kernels.metric import Metric
from jaxmc.model.numpyro.centring import Centring


def assert_all_moments(draws, mean, sd, result):
    """Of many normal coordinates, with a bound that allows for their number."""
    draws = (np.asarray(draws, float).reshape(len(draws), -1) - np.ravel(mean)) / np.ravel(sd)
    bound = stats.norm.isf(3e-6 / draws.shape[1])
    assert np.abs(draws.mean(0)).max() < bound / np.sqrt(result.ess)
    spread_ess = moment_ess(result)
    assert np.abs(np.mean(draws**2, axis=0) - 1).max() < bound * np.sqrt(2 / spread_ess)


def funnel(family):
    v = numpyro.sample("v", dist.Normal(0, 3))
    numpyro.sample("x", family(jnp.exp(v / 2)).expand([9]))


FAMILIES = {
    "normal": lambda scale: dist.Normal(0, scale),
    "student": lambda scale: dist.StudentT(5, 0, scale),
    "multivariate": lambda scale: dist.MultivariateNormal(
        scale_tril=scale * np.array([[1, 0], [0.8, 0.6]])
    ),
    "walk": lambda scale: dist.GaussianRandomWalk(scale, 3),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "normal")) for name in FAMILIES]
)
def test_a_centred_funnel(name):
    result = by_chains(key(), jaxmc.from_numpyro(funnel, FAMILIES[name]))
    assert result.samples.keys() == {"v", "x"}
    assert_moments(result.samples["v"], stats.norm(0, 3), moment_ess(result))
    assert_evidence(result, 0)


def every_centring():
    scale = numpyro.sample("scale", dist.HalfNormal())
    centre = numpyro.sample("centre", dist.Normal())
    numpyro.sample("a", dist.LogNormal(centre, scale).expand([2]))
    numpyro.sample("b", dist.Cauchy(centre, scale))
    for size in (2, 7):
        shape = scale * (np.eye(size) + 0.5)
        numpyro.sample(f"c{size}", dist.MultivariateNormal(centre, shape))
    numpyro.sample("d", dist.GaussianRandomWalk(scale, 3))
    scan(lambda last, _: (numpyro.sample("e", dist.Normal(last, scale)), None), centre, None, 3)


@pytest.mark.slow
def test_any_centring_is_a_change_of_variables(float64):
    target, rng = jaxmc.from_numpyro(every_centring), np.random.default_rng(0)
    density = target.centred()
    size = len(density.centring.prior)
    assert size == target.layout.size - 2
    density = density._replace(
        centring=Centring(np.ones(size), rng.gamma(1, size=size), rng.normal(size=size))
    )
    positions = rng.normal(size=(size + 2, 3))

    @jax.jit
    def both(positions):
        def point(position):
            return density.place(position[:, None]).point[:, 0]

        def known(position):
            return (
                target.density_at(point(position))
                + jnp.linalg.slogdet(jax.jacfwd(point)(position))[1]
            )

        ours = density.log_densities(positions), density.gradient(*density.split(positions))
        theirs = jax.vmap(jax.value_and_grad(known), 1, (0, 1))(positions)
        return ours, theirs, density.positions(density.place(positions))

    ours, theirs, back = both(positions)
    for found, known in (*zip(ours, theirs, strict=True), (back, positions)):
        np.testing.assert_allclose(found, known, rtol=1e-8)


def groups(errors, y, centred=True):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("group", len(y)):
        if centred:
            theta = numpyro.sample("theta", dist.Normal(mu, tau))
        else:
            theta = mu + tau * numpyro.sample("offset", dist.Normal())
        numpyro.sample("y", dist.Normal(theta, errors), obs=y)


def group_data(count):
    """Some groups have far more information than the prior, and some far less."""
    rng = np.random.default_rng(count)
    errors = np.exp(rng.uniform(-1.5, 2, count))
    return errors, rng.normal(1, np.hypot(1, errors))


def assert_hierarchy(result, errors, y):
    mean, sd, log_evidence = scale_posterior(errors, y)
    assert_mean(np.log(result.samples["tau"]), mean, sd, result.ess)
    assert result.log_evidence.reliable or len(y) > 1_000
    if result.log_evidence.reliable:
        assert_evidence(result, log_evidence)


@pytest.fixture(scope="module")
def fitted():
    return by_chains(key(), jaxmc.from_numpyro(groups, *group_data(50)))


def test_groups_of_unequal_information_keep_the_contract(fitted):
    assert_hierarchy(fitted, *group_data(50))
    assert fitted.samples["theta"].shape == (N, 50) and fitted.ess >= N / 2
    mean, sd, _ = scale_posterior(*group_data(50))
    assert_close(np.log(fitted.samples["tau"][:400]).mean(), mean, sd / np.sqrt(200))


@pytest.mark.parametrize("size", [1, 37, 1_001, 1_004])
def test_any_number_of_draws(size):
    result = by_chains(key(), jaxmc.from_numpyro(groups, *group_data(50)), size)
    assert len(result.samples["tau"]) == size and result.ess >= size / 2 and "tau" in str(result)
    kept = result.to_arviz().posterior["tau"].size
    assert kept == size or (size % 4 and size - 40 < kept < size)


@pytest.mark.stacks
def test_arviz_gets_the_chains_and_their_statistics(fitted, scratch):
    idata, count = fitted.to_arviz(log_likelihood=True), fitted._weighting.num_chains
    np.testing.assert_array_equal(idata.posterior["tau"][3], fitted.samples["tau"][3::count])
    names = {"diverging", "energy", "lp", "acceptance_rate", "step_size", "n_steps"}
    assert (
        set(idata.sample_stats.data_vars) == names and idata.sample_stats["diverging"].dtype == bool
    )
    first = jax.tree.map(lambda leaf: leaf[0], fitted.samples)
    np.testing.assert_allclose(
        idata.sample_stats["lp"][0, 0], fitted.target.log_density(first), 1e-4
    )
    bulk = az.ess(idata, var_names=["mu", "tau", "theta"])
    least = min(float(bulk[name].min()) for name in ("mu", "tau", "theta"))
    assert fitted.diagnostics.bulk_ess == pytest.approx(least, rel=0.01)
    az.plot_trace(idata, var_names=["tau"])
    az.plot_energy(idata)
    az.plot_pair(idata, var_names=["mu", "tau"])
    idata.to_netcdf("chains.nc")
    assert az.from_netcdf("chains.nc").sample_stats["energy"].equals(idata.sample_stats["energy"])


def test_the_rows_of_a_chain_that_arrives_late_are_not_kept():
    """On the plateau it drifts down in some tens of steps, which hardly moves R-hat."""

    def plateau(x):
        return jnp.logaddexp(-(x**2) / 2, -30 - jnp.abs(x) / 4)

    starts = jnp.zeros(8).at[0].set(20.0)
    target = jaxmc.from_log_density(plateau, 0.0)
    result = jaxmc.hmc(key(), target, 2_000, num_chains=8, num_warmup=0, init=starts)
    assert np.abs(result.samples).max() < 6
    assert_moments(result.samples, stats.norm(), moment_ess(result))


@pytest.mark.parametrize("count", [10, 500, pytest.param(10_000, marks=pytest.mark.study)])
@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_non_centred_hierarchy(count):
    rng = np.random.default_rng(0)
    data = np.ones(count), rng.normal(1, 1.4, count)
    target = jaxmc.from_numpyro(groups, *data, False)
    # Among so many coordinates, warm-up leaves some slow chain behind.
    assert_hierarchy(by_chains(key(), target, 2_000, follows_up=count > 1_000), *data)


@pytest.mark.slow
@pytest.mark.parametrize("size", [150, pytest.param(1_500, marks=pytest.mark.study)])
def test_logistic_regression(size):
    """Each pair of columns has its own rows, and a rotation hides that from the sampler."""

    def logistic(x, y):
        beta = numpyro.sample("beta", dist.Normal().expand([x.shape[1]]))
        numpyro.sample("y", dist.Binomial(12, logits=x @ beta), obs=y)

    rng = np.random.default_rng(0)
    rotation, y = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.integers(2, 11, size)
    result = jaxmc.sample(key(), jaxmc.from_numpyro(logistic, rotation, y), 2_000)
    grid = np.linspace(-6, 6, 2_001)
    weights = stats.norm.pdf(grid) * stats.binom.pmf(y[:, None], 12, special.expit(grid))
    weights /= weights.sum(1, keepdims=True)
    mean = weights @ grid
    sd = np.sqrt(weights @ grid**2 - mean**2)
    assert_all_moments(result.samples["beta"] @ rotation.T, mean, sd, result)


def known_noise(x, y):
    beta = numpyro.sample("beta", dist.Normal().expand([x.shape[1]]))
    numpyro.sample("y", dist.Normal(x @ beta), obs=y)


def test_a_regression_with_enough_rows_needs_no_chains():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 30)) + rng.normal(size=(200, 1))
    y = rng.normal(x @ rng.normal(size=30))
    result = jaxmc.sample(key(), jaxmc.from_numpyro(known_noise, x, y))
    assert result.attempts == ("sir with a Student-t mixture: reliable",)
    covariance = np.linalg.inv(x.T @ x + np.eye(30))
    known = covariance @ x.T @ y, np.diag(covariance) ** 0.5
    assert_all_moments(result.samples["beta"], *known, result)
    assert_evidence(result, stats.multivariate_normal(cov=x @ x.T + np.eye(200)).logpdf(y))


def test_chains_share_each_pass_over_a_design_matrix():
    def width(columns):
        target = jaxmc.from_numpyro(known_noise, np.ones((200, columns)), np.ones(200))
        return for_sample(target, N, 10**6, None, False)[0].width

    assert (width(2), width(100)) == (1, 8)


@pytest.mark.parametrize("written", ["whole", pytest.param("in a scan", marks=pytest.mark.study)])
@pytest.mark.slow
@pytest.mark.study
def test_a_random_walk_of_a_thousand_steps(written):
    def walk(y):
        if written == "whole":
            x = numpyro.sample("x", dist.GaussianRandomWalk(0.1, len(y)))
        else:
            x = scan(lambda last, _: (numpyro.sample("x", dist.Normal(last, 0.1)),) * 2, 0.0, y)[1]
        numpyro.sample("y", dist.Normal(x), obs=y)

    rng = np.random.default_rng(0)
    y = rng.normal(np.cumsum(rng.normal(0, 0.1, 1_000)))
    steps = np.eye(1_000) - np.eye(1_000, k=-1)
    covariance = np.linalg.inv(steps.T @ steps / 0.01 + np.eye(1_000))  # what a smoother computes
    result = jaxmc.sample(key(), jaxmc.from_numpyro(walk, y), 2_000)
    assert_all_moments(result.samples["x"], covariance @ y, np.sqrt(np.diag(covariance)), result)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_funnel_in_a_bare_density_is_flagged(seed):
    def bare(x):
        return (
            dist.Normal(0, 3).log_prob(x[0])
            + dist.Normal(0, jnp.exp(x[0] / 2)).log_prob(x[1:]).sum()
        )

    result = whatever_comes(jaxmc.hmc, key(seed), jaxmc.from_log_density(bare, np.zeros(10)), 100)
    assert says(result, "site 'x'")


def two_modes(width):
    x = numpyro.sample("x", dist.Normal(0, 10).expand([60]))
    first = np.log(0.7) + dist.Normal(np.eye(60)[0] * 8).log_prob(x).sum()
    scales = np.where((np.arange(60) > 0) & (np.arange(60) <= 5), width, 1.0)
    second = np.log(0.3) + dist.Normal(np.eye(60)[0] * -8, scales).log_prob(x).sum()
    numpyro.factor("both", jnp.logaddexp(first, second) - dist.Normal(0, 10).log_prob(x).sum())


@pytest.mark.parametrize("width", [1.0, 10.0])
@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_second_mode_is_never_restarted_away(width):
    for seed in range(3):
        result = whatever_comes(jaxmc.hmc, key(seed), jaxmc.from_numpyro(two_modes, width), 100)
        assert (
            says(result, "not mixed at site 'x'")
            and 0.1 < np.mean(result.samples["x"][:, 0] > 0) < 0.9
        )


@pytest.mark.slow
@pytest.mark.parametrize("width", [1.0, 10.0])
def test_chains_that_disagree_go_on_to_weights(width):
    result = jaxmc.sample(key(), jaxmc.from_numpyro(two_modes, width))
    assert "unmixed" in result.attempts[0]
    assert_chance(result.samples["x"][:, 0] > 0, 0.7, result.ess)


@pytest.mark.slow
def test_signs_that_can_all_flip_at_once():
    def product(y):
        loading = numpyro.sample("loading", dist.Normal(0.3, 1))
        numpyro.sample(
            "y",
            dist.Normal(loading * numpyro.sample("score", dist.Normal().expand(y.shape)), 0.3),
            obs=y,
        )

    y, grid = np.random.default_rng(0).normal(0, 1.5, 30), np.linspace(-4, 4, 4_000)
    log_densities = stats.norm.logpdf(y[:, None], 0, np.hypot(grid, 0.3)).sum(
        0
    ) + stats.norm.logpdf(grid, 0.3)
    result = jaxmc.sample(key(), jaxmc.from_numpyro(product, y))
    share = special.softmax(log_densities) @ (grid > 0)
    assert_chance(result.samples["loading"] > 0, share, result.ess)


@pytest.mark.slow
@pytest.mark.study
def test_a_flat_direction_among_a_hundred_groups_is_named():
    def ignoring(*data):
        groups(*data)
        flat("ignored")

    result = whatever_comes(jaxmc.sample, key(), jaxmc.from_numpyro(ignoring, *group_data(100)))
    assert says(result, "site 'ignored'") and says(result, "improper")


@jax.custom_jvp
def misleading(x):
    return -jnp.sum(x**2) / 2


misleading.defjvp(lambda x, dx: (misleading(*x), jnp.sum((1 - 3 * x[0]) * dx[0])))


def awkward(kind):
    numpyro.sample("others", dist.Normal().expand([100]))
    if kind == "wall":
        theta = numpyro.sample("theta", dist.Uniform(0, 10))
        numpyro.sample("y", dist.Uniform(0, theta), obs=np.array([1, 2.5, 4]))
    elif kind == "nan":
        theta = numpyro.sample("theta", dist.Normal())
        numpyro.factor("root", 0 * jnp.where(theta > 0, jnp.sqrt(theta), 0))
    else:
        theta = numpyro.sample("theta", dist.Normal())
        numpyro.factor("custom", misleading(theta))


@pytest.mark.parametrize(
    ("kind", "mean", "sd"), [("wall", 5.714, 1.51), ("nan", 0, 1), ("wrong", 0, 0.5**0.5)]
)
@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_walls_and_bad_gradients_cost_only_time(kind, mean, sd):
    result = by_chains(key(), jaxmc.from_numpyro(awkward, kind))
    assert_mean(result.samples["theta"], mean, sd, result.ess)
    assert_all_moments(result.samples["others"], 0, 1, result)


@pytest.mark.slow
@pytest.mark.study
def test_metropolis_adapts_by_itself_on_a_large_model():
    data = group_data(100)
    result = jaxmc.metropolis(key(), jaxmc.from_numpyro(groups, *data), 2_000)
    assert_mean(np.log(result.samples["tau"]), *scale_posterior(*data)[:2], result.ess)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.study
def test_smc_takes_gradient_steps():
    data = group_data(70)
    result = jaxmc.smc(key(), jaxmc.from_numpyro(groups, data[0] + 1, data[1], False), N)
    assert_hierarchy(result, data[0] + 1, data[1])


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_many_short_chains():
    result = jaxmc.hmc(key(), jaxmc.from_numpyro(groups, *group_data(50)), 2, num_chains=512)
    assert result.samples["tau"].shape == (1_024,)
    assert_mean(np.log(result.samples["tau"]), *scale_posterior(*group_data(50))[:2], result.ess)


@pytest.mark.stacks
def test_r_hat_is_that_of_arviz_where_only_the_spreads_differ():
    draws = np.random.default_rng(0).exponential(size=(4, 1_000)) - np.log(2)
    draws *= np.array([[1], [1], [2], [3]])
    found = chains.examine(draws.T.reshape(1, -1), np.zeros(draws.size), 4).r_hat[0]
    assert found > 1.05 and found == pytest.approx(float(az.rhat(draws)), abs=1e-3)


def test_the_metric_of_a_normal_is_exact_from_few_draws():
    rng = np.random.default_rng(0)
    direction = np.linalg.qr(rng.normal(size=(300, 2)))[0]
    known = Metric(np.ones((300, 1)), direction, np.array([[9.0], [0.1]]))
    noise = rng.normal(size=(300, 400))
    draws, gradients = known.unwhiten(noise), -known.momentum(noise)
    found = metric.estimate(Metric.unit(300, float), draws, gradients)
    variances = np.linalg.eigvalsh(
        np.cov(found.whiten(known.unwhiten(np.eye(300))), bias=True) * 300
    )[1:]
    assert variances.max() / variances.min() < 9  # from 90


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_the_host_and_the_compiler_agree_on_the_diagnostics(memory):
    noise = np.random.default_rng(0).normal(size=(3, 500, 8))
    series = signal.lfilter([1], [1, -memory], noise, axis=1).reshape(3, -1).astype(np.float32)
    marks = (series[0] > 2).astype(np.float32)
    compiled = jax.jit(chains.examine, static_argnums=2)(series, marks, 8)
    np.testing.assert_allclose(chains.examine(series, marks, 8), compiled, rtol=2e-3)
    assert np.argmax(compiled.pull) == 0
    np.testing.assert_allclose(compiled.bulk_ess, N * (1 - memory) / (1 + memory), rtol=0.35)
