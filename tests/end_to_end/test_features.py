"""Model features by sampler: every cell of the table in docs/models.md.

Features that can be independent share one model, whose posterior is then a product of known parts.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints
from numpyro.infer import MCMC, util
from numpyro.infer.reparam import LocScaleReparam
from scipy import integrate, special, stats
from support import (
    N,
    Y,
    assert_chance,
    assert_evidence,
    assert_mean,
    assert_moments,
    chain_ess,
    equally_weighted,
    flat,
    key,
    moment_ess,
)

import jaxmc
from jaxmc.model.density import Density
from jaxmc.optimize import starts
from jaxmc.runtime import streams

ALL = ["sir", "importance", "rejection", "metropolis", "smc", "hmc", "kernel"]


def columns(*kept):
    """The samplers share most of their parts, so they take turns in CI. The rest are studies."""
    slow, study = pytest.mark.slow, pytest.mark.study
    marks = {"sir": []} | dict.fromkeys(kept, slow)
    return [pytest.param(name, marks=marks.get(name, [slow, study])) for name in ALL]


def draw(method, model, *args, thinning=1, **options):
    """Samples, their ESS, and the result if there is one."""
    if method == "kernel":
        kernel, steps = jaxmc.RandomWalkMetropolis(model), 40_000 * thinning
        mcmc = MCMC(
            kernel, num_warmup=4_000, num_samples=steps, thinning=10 * thinning, progress_bar=False
        )
        mcmc.run(key(), *args)
        samples = mcmc.get_samples()
        with np.errstate(all="ignore"):
            return samples, min(N, *map(chain_ess, samples.values())), None
    options |= {"thinning": thinning} if method == "metropolis" else {}
    size = N // 40 if method == "hmc" else N
    result = equally_weighted(
        getattr(jaxmc, method)(key(), jaxmc.from_numpyro(model, *args), size, **options)
    )
    return result.samples, moment_ess(result), result


def bounded_by_latents():
    x = numpyro.sample("x", dist.Uniform(0, 1))
    numpyro.sample("y", dist.Uniform(0, x[None]).to_event(1))
    numpyro.sample("z", dist.TruncatedNormal(high=x))
    theta = numpyro.sample("theta", dist.Uniform(0, 10))
    numpyro.sample("seen", dist.Uniform(0, theta, validate_args=False), obs=np.array([1, 2.5, 4]))


@pytest.mark.parametrize("method", columns("rejection"))
@pytest.mark.slow
def test_dependent_bounds(method):
    options = (
        {"proposal": jaxmc.proposals.prior(jaxmc.from_numpyro(bounded_by_latents))}
        if method == "rejection"
        else {}
    )
    samples, ess, result = draw(method, bounded_by_latents, thinning=3, **options)
    x, y, z, theta = (np.asarray(samples[name]).ravel() for name in ("x", "y", "z", "theta"))
    assert np.all(y <= x) and np.all(z <= x) and np.all(theta >= 4)
    assert_mean(y, 0.25, np.sqrt(7 / 144), ess)
    assert_mean(
        z, integrate.quad(lambda high: stats.truncnorm(-np.inf, high).mean(), 0, 1)[0], 0.72, ess
    )
    assert_mean(theta, 5.714, 1.51, ess)
    if result is not None and method != "metropolis":
        assert_evidence(result, np.log((1 / 16 - 1 / 100) / 20))


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("method", ["sir", "kernel"])
def test_bounds_with_validation_on_and_off(method, validate):
    def largest(seen, _):
        theta = numpyro.sample("theta", dist.Uniform(0, 10))
        numpyro.sample("seen", dist.Uniform(0, theta), obs=seen)

    with numpyro.validation_enabled(validate):
        # A new argument, for a new trace.
        samples, ess, _ = draw(method, largest, np.array([1, 2.5, 4]), validate)
    assert samples["theta"].min() >= 4
    assert_mean(samples["theta"], 5.714, 1.51, ess)


def mixed():
    total = numpyro.sample("total", dist.Poisson(160))
    numpyro.sample("seen", dist.Binomial(total, 0.2), obs=30)
    numpyro.sample("shares", dist.Dirichlet(np.array([2.0, 3.0, 5.0])))
    numpyro.sample("coin", dist.DiscreteUniform(1, 2))


@pytest.mark.slow
@pytest.mark.parametrize("method", columns("metropolis"))
def test_discrete_beside_continuous(method):
    options = (
        {"proposal": jaxmc.proposals.prior(jaxmc.from_numpyro(mixed))}
        if method == "rejection"
        else {}
    )
    samples, ess, result = draw(method, mixed, **options)
    assert samples["total"].dtype == samples["coin"].dtype == np.int32
    assert_moments(samples["total"], stats.poisson(128, loc=30), ess)
    assert_moments(samples["shares"][:, 0], stats.beta(2, 8), ess)
    assert set(samples["coin"].tolist()) == {1, 2}
    assert_chance(samples["coin"] == 1, 0.5, ess)
    if result is not None and method != "metropolis":
        assert_evidence(result, stats.poisson(32).logpmf(30))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sir", "metropolis", "kernel"])
def test_counts_of_every_size(method):
    means = np.array([1.0, 20, 500, 10_000])
    samples, ess, _ = draw(method, lambda means: numpyro.sample("n", dist.Poisson(means)), means)
    assert_moments(samples["n"], stats.poisson(means), ess)


@pytest.mark.slow
@pytest.mark.study
def test_chains_of_counts_agree_with_importance_draws_on_every_key():
    means = np.array([1.0, 20, 500, 10_000])
    target = jaxmc.from_numpyro(lambda means: numpyro.sample("n", dist.Poisson(means)), means)
    assert all(jaxmc.metropolis(key(seed), target, N).reliable for seed in range(10))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sir", "metropolis"])
@pytest.mark.study
def test_many_discrete_sites_do_not_stall(method):
    def indicators(y):
        numpyro.sample(
            "y", dist.Normal(2.0 * numpyro.sample("on", dist.Bernoulli(0.3).expand([100]))), obs=y
        )

    y = np.linspace(-0.5, 2.5, 100)
    samples, ess, result = draw(method, indicators, y)
    assert_chance(samples["on"], special.expit(special.logit(0.3) + 2 * y - 2), ess)
    assert method == "sir" or result.diagnostics.acceptance_rate > 0.2


@pytest.mark.slow
def test_multinomial_latent():
    chances = np.array([0.2, 0.3, 0.5])
    samples, ess, result = draw("sir", lambda: numpyro.sample("n", dist.Multinomial(20, chances)))
    assert np.all(samples["n"].sum(axis=1) == 20)
    assert_moments(samples["n"], stats.binom(20, chances), ess)
    assert_evidence(result, 0)


def summed_out(y):
    mu = numpyro.sample("mu", dist.Normal())
    with numpyro.plate("row", len(y)):
        outlier = numpyro.sample("outlier", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
        numpyro.sample(
            "y", dist.Normal(mu, numpyro.deterministic("scale", 1.0 + 3 * outlier)), obs=y
        )


def by_quadrature(log_density, low=-6, high=8):
    grid = np.linspace(low, high, 280_001)
    density = np.exp(log_density(grid))
    mean = np.average(grid, weights=density)
    return (
        mean,
        np.average((grid - mean) ** 2, weights=density) ** 0.5,
        np.log(np.trapezoid(density, grid)),
    )


def assert_matches(drawn, log_density):
    (samples, ess, result), (mean, sd, log_evidence) = drawn, by_quadrature(log_density)
    assert samples.keys() <= {"mu", "outlier", "scale"}
    assert_mean(samples["mu"], mean, sd, ess)
    assert_mean((samples["mu"] - mean) ** 2, sd**2, 1.7 * sd**2, ess)
    if result is not None and result.method != "metropolis":
        assert_evidence(result, log_evidence)


@pytest.mark.parametrize("method", columns("hmc", "kernel"))
def test_enumeration(method):
    def log_density(mu):
        each = 0.7 * stats.norm.pdf(Y, mu[:, None]) + 0.3 * stats.norm.pdf(Y, mu[:, None], 4)
        return stats.norm.logpdf(mu) + np.log(each).sum(axis=1)

    drawn = draw(method, summed_out, Y)
    assert_matches(drawn, log_density)
    assert drawn[0].keys() == ({"mu"} if method == "kernel" else {"mu", "outlier", "scale"})


def external(kind):
    mu = numpyro.sample("mu", dist.Normal())
    if kind == "while_loop":
        value = jax.lax.while_loop(
            lambda state: state[0] < 3, lambda state: (state[0] + 1, state[1] + mu), (0, 0.0)
        )[1]
    elif kind == "steps":
        value = jnp.floor(3 * mu)
    else:
        value = jax.pure_callback(lambda mu: 3 * np.asarray(mu), mu, mu, vmap_method=kind or None)
    numpyro.sample("y", dist.Normal(value, 1), obs=4.0)


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        pytest.param("expand_dims", *column.values, marks=column.marks)
        for column in columns("metropolis")
    ]
    + [(kind, "sir") for kind in ("", "while_loop", "steps")]
    + [pytest.param(kind, "kernel", marks=pytest.mark.study) for kind in ("", "while_loop")]
    + [("steps", "kernel")]
    + [pytest.param("steps", "rejection", marks=pytest.mark.slow)],
)
@pytest.mark.slow
def test_no_gradient(kind, method):
    rounding = np.floor if kind == "steps" else np.asarray
    assert_matches(
        draw(method, external, kind),
        lambda mu: stats.norm.logpdf(mu) + stats.norm.logpdf(4, rounding(3 * mu)),
    )


def awkward_start():
    mu = numpyro.sample("mu", dist.Normal(55, 0.1))
    rate = flat("rate")
    # Invalid, and then NaN, everywhere within 40 of the origin.
    numpyro.sample("count", dist.Poisson(rate - 40), obs=3)
    numpyro.factor("root", 0 * jnp.sqrt(mu - 50))


@pytest.mark.parametrize("method", columns("importance", "metropolis"))
@pytest.mark.slow
def test_flat_priors_and_awkward_starts(method):
    samples, ess, result = draw(method, awkward_start)
    assert_moments(samples["mu"], stats.norm(55, 0.1), ess)
    assert_moments(samples["rate"], stats.gamma(4, loc=40), ess)
    assert result is None or (result.log_evidence is None and result.diagnostics.num_nan > 0)


def shaped_supports():
    numpyro.sample("factor", dist.LKJCholesky(2, 3.0))
    numpyro.factor("order", dist.Normal().log_prob(flat("pair", constraints.ordered_vector, (2,))))
    numpyro.sample("angle", dist.VonMises(0.5, 12.0))


@pytest.mark.slow
@pytest.mark.parametrize("method", columns())
def test_matrix_ordered_and_circular_supports(method):
    samples, ess, _ = draw(method, shaped_supports, thinning=2)
    assert_moments(samples["factor"][:, 1, 0], stats.beta(3, 3, loc=-1, scale=2), ess)
    assert_mean(samples["pair"], np.array([-1, 1]) / np.sqrt(np.pi), np.sqrt(1 - 1 / np.pi), ess)
    assert_mean(np.cos(samples["angle"] - 0.5), special.i1(12) / special.i0(12), 0.062, ess)


@pytest.mark.slow
def test_an_angle_whose_mass_straddles_the_cut():
    samples, ess, _ = draw("sample", lambda: numpyro.sample("angle", dist.VonMises(3.0, 4.0)))
    assert_mean(np.cos(samples["angle"] - 3), special.i1(4) / special.i0(4), 0.2, ess)
    assert_mean(np.sin(samples["angle"] - 3), 0, 0.47, ess)


def with_handlers(y, seen):
    """Everything is normal, so the posterior follows from a precision matrix."""

    def inner():
        with numpyro.plate("outer", 1, dim=-2), numpyro.plate("inner", 1, dim=-1):
            a = numpyro.sample("a", dist.Normal(numpyro.param("centre", 0.5), 2.0))[0, 0]
        with handlers.scale(scale=2.0), handlers.mask(mask=np.array([True, False, True])):
            numpyro.sample("y", dist.Normal(a), obs=y)
        numpyro.sample("fixed", dist.Normal(a))

        def step(previous, value):
            state = numpyro.sample("state", dist.Normal(previous))
            numpyro.sample("reading", dist.Normal(state), obs=value)
            return state, None

        last, _ = scan(step, a, y[:2])
        with numpyro.plate("row", 3):
            numpyro.sample("patchy", dist.Normal(last), obs=y, obs_mask=seen)

    handlers.reparam(handlers.condition(inner, {"fixed": 3.0}), {"a": LocScaleReparam(0)})()


@pytest.mark.slow
@pytest.mark.parametrize("method", columns())
def test_plates_scan_and_handlers(method):
    # Each row is one normal term in (a, state 1, state 2, the missing value): coefficients, centre,
    # precision.
    terms = [
        ([1, 0, 0, 0], 0.5, 0.25),
        *(([1, 0, 0, 0], value, precision) for value, precision in ((1, 2), (1, 2), (3, 1))),
        ([-1, 1, 0, 0], 0, 1),
        ([0, -1, 1, 0], 0, 1),
        ([0, 1, 0, 0], 1, 1),
        *(([0, 0, 1, 0], value, 1) for value in (2, 1, 1)),
        ([0, 0, -1, 1], 0, 1),
    ]
    rows, centres, precisions = map(np.array, zip(*terms, strict=True))
    covariance = np.linalg.inv(rows.T * precisions @ rows)
    known = stats.norm(covariance @ rows.T @ (precisions * centres), np.diag(covariance) ** 0.5)
    samples, ess, _ = draw(method, with_handlers, Y, np.array([True, False, True]), thinning=2)
    assert_moments(
        np.column_stack([samples["a"][:, 0], samples["state"], samples["patchy"][:, 1]]), known, ess
    )
    assert np.all(samples["patchy"][:, 0] == 1)


@pytest.mark.parametrize(
    "source",
    [
        (bounded_by_latents,),
        (mixed,),
        (external, "while_loop"),
        (shaped_supports,),
        (with_handlers, Y, np.array([True, False, True])),
    ],
    ids=lambda source: source[0].__name__,
)
def test_the_density_that_all_samplers_see_is_numpyro_s(source):
    model, *args = source
    target = jaxmc.from_numpyro(*source)
    found = starts.find(target, 4, lambda n: starts.candidates(streams.fixed(), n, n, target, 4), 9)
    found = found.shared()
    values, log_jacobians, _ = jax.jit(Density.draws)(target, found.points.T)
    latents = target.layout.latents_in(values)
    draws = [{name: each[..., n] for name, each in latents.items()} for n in range(4)]
    theirs = [util.log_density(model, args, {}, draw)[0] for draw in draws]
    assert np.isfinite(theirs).all()
    np.testing.assert_allclose(found.log_densities - log_jacobians, theirs, rtol=1e-4, atol=1e-3)
