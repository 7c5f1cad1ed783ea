"""The nested Laplace proposal, against closed forms and quadrature."""

import fields
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from support import (
    N,
    assert_close,
    assert_evidence,
    assert_mean,
    equally_weighted,
    key,
    optimised_jit,
    says,
    whatever_comes,
)

import jaxmc
from jaxmc.marginal import curvature
from jaxmc.marginal.field import Field
from jaxmc.proposals import nested_laplace
from jaxmc.proposals.base import draw, log_probs
from jaxmc.proposals.nested import conditional, pilot
from jaxmc.proposals.nested.skew import BOWL_SLOPE, Skew, Trend
from jaxmc.runtime import streams

NESTED = fields.CASES["nested"]


def is_nested(result):
    return result.reliable and len(result.attempts) == 1 and "nested Laplace" in result.attempts[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", fields.CASES)
def test_the_ways_of_writing_a_field(name):
    case = fields.CASES[name]
    y = case.data()
    target = jaxmc.from_numpyro(case.model, y)
    found = curvature.of(target, Field.of(target.program))
    assert found.is_gaussian and found.field.num_hyperparameters == 1
    assert len(found.seeds) <= 8, "the Hessian is sparse"
    result = jaxmc.sample(key(), target)
    assert is_nested(result) and result.diagnostics.weight_ess > 0.9 * N
    mean, sd, log_evidence, fitted = case.posterior(y)
    assert_mean(np.log(result.samples["tau"]), mean, sd, result.ess)
    assert_evidence(result, log_evidence)
    if name in ("zero_sum", "car", "walk", "state_space"):
        x = result.samples["x"]
        assert_mean(x, fitted[: fields.SIZE], x.std(axis=0), result.ess)


@pytest.mark.slow
def test_a_zero_sum_scale_near_zero():
    def effects(y):
        x = numpyro.sample("x", dist.ZeroSumNormal(numpyro.sample("tau", dist.HalfNormal()), (30,)))
        numpyro.sample("y", dist.Normal(x), obs=y)

    y = 0.9 * stats.norm.ppf((np.arange(30) + 0.5) / 30)
    tau = np.linspace(0, 3, 3_000) + 5e-4
    weights = special.softmax(-(29 * np.log1p(tau**2) + y @ y / (1 + tau**2) + tau**2) / 2)
    result = jaxmc.sample(key(), jaxmc.from_numpyro(effects, y))
    mean = weights @ tau
    assert is_nested(result)
    assert_mean(result.samples["tau"], mean, np.sqrt(weights @ tau**2 - mean**2), result.ess)


def trials(y, counted):
    tau = jnp.exp(numpyro.sample("log_tau", dist.Normal(0, 0.5)))
    with numpyro.plate("group", len(y)):
        logits = tau * numpyro.sample("x", dist.Normal()) - 1
        with numpyro.handlers.mask(mask=counted), numpyro.handlers.scale(scale=2.0):
            numpyro.sample("y", dist.Binomial(5, logits=logits), obs=y)


def trials_case(size=400, tau=0.7):
    rng = np.random.default_rng(0)
    y = rng.binomial(5, special.expit(tau * rng.normal(size=size) - 1))
    counted = np.arange(size) % 10 > 0
    grid, step = np.linspace(-2, 1.5, 700, retstep=True)
    nodes = np.linspace(-8, 8, 400)
    shares = stats.norm.pdf(nodes)
    chances = special.expit(np.exp(grid)[:, None] * nodes - 1)
    each = stats.binom.pmf(np.arange(6)[:, None, None], 5, chances) ** 2 @ shares / shares.sum()
    log_densities = np.log(each)[y[counted]].sum(axis=0) + stats.norm.logpdf(grid, 0, 0.5)
    weights = special.softmax(log_densities)
    mean = weights @ grid
    known = mean, np.sqrt(weights @ grid**2 - mean**2), special.logsumexp(log_densities, b=step)
    return y, jaxmc.from_numpyro(trials, y, counted), *known


@pytest.mark.slow
def test_skewed_groups_with_a_mask_a_scale_and_a_table_of_factors(monkeypatch):
    monkeypatch.setattr(conditional, "COSTLY", 0)
    monkeypatch.setattr(pilot, "GOOD", 1)
    _, target, mean, sd, log_evidence = trials_case()
    proposal = nested_laplace(key(), target)
    assert proposal.table is not None
    assert np.abs(proposal.correction.skew.coefficients[2]).max() > 0.03
    result = jaxmc.sir(key(1), target, N, proposal=proposal).check()
    assert_mean(result.samples["log_tau"], mean, sd, result.ess)
    assert_evidence(result, log_evidence)
    # Its density, which inverts every step, is that of its draws.
    points, log_densities = draw(streams.fixed(), target, proposal, 64)
    assert (
        0
        < np.mean(
            proposal.distances(points[:, ~proposal.curvature.field.is_field]) < proposal.reach
        )
        < 1
    )
    np.testing.assert_allclose(log_probs(target, proposal, points), log_densities, atol=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_thousands_of_skewed_groups_are_annealed():
    _, target, mean, sd, log_evidence = trials_case(2_000, 1.3)
    proposal = nested_laplace(key(), target)
    assert proposal.correction.anneals
    result = jaxmc.sir(key(1), target, 1_000, proposal=proposal).check()
    assert_mean(result.samples["log_tau"], mean, sd, result.ess)
    assert_evidence(result, log_evidence)


@pytest.mark.slow
@pytest.mark.study
def test_a_wide_regression_needs_only_one_factor():
    """Its design is a rotation of one with a column for each group, so the posterior factorises."""

    def logistic(x, y):
        beta = numpyro.sample("beta", dist.Normal().expand([x.shape[1]]))
        numpyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)

    rotation = stats.ortho_group(40, seed=0).rvs()
    y = np.random.default_rng(0).random((40, 25)) < 0.3
    target = jaxmc.from_numpyro(logistic, np.repeat(rotation, 25, axis=0), y.ravel())
    proposal = nested_laplace(key(), target)
    assert proposal.distances(np.zeros((1, 0))) < proposal.reach
    result = jaxmc.sir(key(1), target, N, proposal=proposal).check()
    assert result.diagnostics.num_proposals < 2 * N
    grid, step = np.linspace(-6, 6, 1_000, retstep=True)
    logs = stats.bernoulli.logpmf(y[..., None], special.expit(grid)).sum(1) + stats.norm.logpdf(
        grid
    )
    effects = result.samples["beta"] @ rotation.T
    assert_mean(effects, special.softmax(logs, axis=1) @ grid, effects.std(axis=0), result.ess)
    assert_evidence(result, special.logsumexp(logs, axis=1, b=step).sum())


@pytest.mark.slow
def test_a_field_is_fitted_again_in_float64():
    def offset(y):
        NESTED.model(y)
        numpyro.factor("large", -1e7)

    y = NESTED.data()
    result = jaxmc.sample(key(), jaxmc.from_numpyro(offset, y)).check()
    assert result.attempts[-1].startswith("in float64, sir with a nested Laplace")
    assert len(result.samples["tau"]) == N
    assert_mean(np.log(result.samples["tau"]), *NESTED.posterior(y)[:2], result.ess)


def test_the_skew_is_a_change_of_variables():
    skew = Skew(*np.array([0.3, 0.8, -0.13])[:, None, None])
    noise = np.linspace(-9, 9, 4_001)[None]
    np.testing.assert_allclose(skew.inverse(skew(noise)), noise, atol=1e-9)
    assert np.trapezoid(np.exp(skew.log_density(noise)), skew(noise)[0]) == pytest.approx(1, 1e-5)


def test_the_skew_follows_the_hyperparameters():
    rng = np.random.default_rng(0)
    count = 100_000
    offsets, z = rng.normal(0.5, 1, (count, 2)), rng.normal(size=(count, 1))
    first, second = offsets.T[..., None]
    scores = -z + 0.2 * first - 0.1 * second * z + (0.05 + 0.03 * first) * (z**2 - 1)
    skew = Trend.fit(offsets, z, scores, np.full(count, 1 / count)).at(np.array([[2.0, -1.0]]))
    exact = 0.4, 0.9**-0.5, 0.11 / 3 / BOWL_SLOPE
    # The terms of the other parts, of about 0.25, are each fit's noise.
    np.testing.assert_allclose(np.ravel(skew), exact, atol=5 * 0.25 * (5.5 / count) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["importance", "integrate"]
    + [pytest.param(n, marks=pytest.mark.study) for n in ("metropolis", "smc")],
)
def test_each_sampler_takes_it(name):
    y = NESTED.data()
    target = jaxmc.from_numpyro(NESTED.model, y)
    mean, sd, log_evidence, _ = NESTED.posterior(y)
    proposal = nested_laplace(key(), target)
    if name == "integrate":
        value, error = jaxmc.integrate(
            key(1), target, N, lambda draw: jnp.log(draw["tau"]), proposal=proposal
        )
        return assert_close(value, mean, error)
    count = N // 8 if name == "metropolis" else N
    result = equally_weighted(getattr(jaxmc, name)(key(1), target, count, proposal=proposal))
    assert_mean(np.log(result.check().samples["tau"]), mean, sd, result.ess)
    if name != "metropolis":
        assert_evidence(result, log_evidence)


@pytest.mark.slow
def test_many_data_sets_under_vmap():
    def fit(key, y):
        return jaxmc.sample(key, jaxmc.from_numpyro(trials, y, np.arange(len(y)) % 10 > 0), 1_000)

    data, _, *known = zip(*(trials_case(80, tau) for tau in (0.4, 0.7, 1, 1.3)), strict=True)
    results = optimised_jit(jax.vmap(fit))(jax.random.split(key(), 4), np.stack(data))
    assert results.method == "sir" and results.reliable.all()
    mean, sd, log_evidence = np.array(known)
    assert_close(results.samples["log_tau"].mean(axis=1), mean, sd / np.sqrt(results.ess))
    assert_close(results.log_evidence.value, log_evidence, results.log_evidence.standard_error)


def grouped(group, y):
    x = numpyro.sample("x", dist.Normal(0, numpyro.sample("tau", dist.HalfNormal())).expand([40]))
    numpyro.sample("y", dist.Normal(x[group]), obs=y)


@pytest.mark.slow
def test_traced_groups_go_to_the_chains():
    def fit(group):
        return jaxmc.sample(key(), jaxmc.from_numpyro(grouped, group, fields.X))

    assert jax.eval_shape(fit, fields.GROUP).method == "hmc"
    with pytest.raises(ValueError, match="indices of its groups are traced"):
        jax.jit(lambda g: nested_laplace(key(), jaxmc.from_numpyro(grouped, g, fields.X)))(
            fields.GROUP
        )


@pytest.mark.slow
def test_a_bare_density_with_a_named_field():
    def density(p):
        x = p["effects"]
        prior = dist.Normal().log_prob(p["mu"]) + dist.Normal(p["mu"]).log_prob(x).sum()
        return prior + dist.Normal(x).log_prob(fields.X).sum()

    target = jaxmc.from_log_density(density, {"mu": 0.0, "effects": np.zeros(fields.ROWS)})
    known = stats.multivariate_normal(cov=1 + 2 * np.eye(fields.ROWS)).logpdf(fields.X)
    for field in ("effects", ["effects", "mu"]):
        proposal = nested_laplace(key(), target, field=field)
        assert_evidence(jaxmc.sir(key(), target, N, proposal=proposal).check(), known)


def two_signs(y, of_field):
    """The data cannot tell the sign of a hyperparameter, or that of one element of the field."""
    slope = numpyro.sample("slope", dist.Normal(0.2, 2))
    x = numpyro.sample("x", dist.Normal().expand([len(y)]))
    numpyro.sample("y", dist.Normal((jnp.exp(slope) if of_field else slope**2) * x), obs=y)
    if of_field:
        numpyro.sample("square", dist.Normal(x[0] ** 2, 0.1), obs=1.5)


@pytest.mark.slow
@pytest.mark.parametrize("of_field", [False, pytest.param(True, marks=pytest.mark.study)])
def test_a_second_mode_is_not_lost(of_field):
    """The mixture covers the hyperparameters' modes. Those of the field need the chains."""
    y = np.append(0, 3 * fields.X[:40])
    target = jaxmc.from_numpyro(two_signs, y, of_field)
    alone = whatever_comes(jaxmc.sir, key(), target, N, proposal=nested_laplace(key(), target))
    assert says(alone, "more modes") == of_field
    result = jaxmc.sample(key(), target)
    assert "several modes" in result.attempts[0] if of_field else is_nested(result)
    signs = result.samples["x"][:, 0] if of_field else result.samples["slope"]
    grid = np.linspace(-4, 4, 4_000)
    log_densities = stats.norm.logpdf(y[:, None], 0, np.hypot(1, grid**2)).sum(axis=0)
    share = special.softmax(log_densities + stats.norm.logpdf(grid, 0.2, 2)) @ (grid > 0)
    assert_mean(signs > 0, 0.5 if of_field else share, 0.5, result.ess)


def test_what_has_no_field_is_refused():
    def products(y):
        a, b = (numpyro.sample(name, dist.Normal().expand([20])) for name in "ab")
        numpyro.sample("y", dist.Normal(a * b), obs=y)

    def counts():
        numpyro.sample("n", dist.Poisson(3.0).expand([20]))

    bilinear = jaxmc.from_numpyro(products, np.ones(20))
    with pytest.raises(ValueError, match=r"20 other coordinates.* field="):
        nested_laplace(key(), bilinear)
    with pytest.raises(ValueError, match="one or more of the latent sites"):
        nested_laplace(key(), bilinear, field=["a", "c"])
    with pytest.raises(ValueError, match="discrete latent sites"):
        nested_laplace(key(), jaxmc.from_numpyro(counts))


def test_a_dense_hessian_is_refused():
    def summed_up(y):
        steps = numpyro.sample("steps", dist.Normal().expand([len(y)]))
        numpyro.sample("y", dist.Normal(jnp.cumsum(jnp.tanh(steps))), obs=y)

    with pytest.raises(ValueError, match="tie more than 600 of its elements"):
        nested_laplace(key(), jaxmc.from_numpyro(summed_up, np.zeros(2_000)))


@pytest.mark.slow
def test_it_lowers_for_cuda_with_no_host():
    def fit(key, y):
        return jaxmc.sample(key, jaxmc.from_numpyro(NESTED.model, y), 1_000).reliable

    text = jax.export.export(jax.jit(fit), platforms=["cuda"])(key(), NESTED.data()).mlir_module()
    assert "callback" not in text and "potrf" in text
