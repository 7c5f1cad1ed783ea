"""The model that is sampled is the one that NumPyro would sample, and it stays so."""

import dataclasses
import gc
import pickle
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.distributions import transforms
from numpyro.infer import MCMC
from numpyro.infer.util import log_density
from scipy import integrate, special, stats
from support import (
    N,
    Y,
    assert_evidence,
    assert_mean,
    assert_moments,
    chain_ess,
    conjugate,
    key,
    model,
)

import jaxmc
from jaxmc.runtime import cache

MU = {"mu": 0.5}
STEPS = np.arange(12)
FRAME = pd.DataFrame({"small": np.sin(STEPS), "large": 1e4 * np.cos(STEPS)})


def slope(prepare, data, y):
    b = numpyro.sample("b", dist.Normal(0, 10))
    numpyro.sample("y", dist.Normal(b * prepare(data), 0.1), obs=y)


PREPARED = {
    "times": (lambda t: (t - t[0]) / 60, 1.7e9 + 10.0 * STEPS),
    "milliseconds": (lambda t: (t - t[0]) / 6e4, 1_700_000_000_000 + 10_000 * STEPS),
    "incomes": (lambda income: income**2 / 1e9, 30_000 + 5_000 * STEPS),
    "frame": (lambda df: ((df - df.mean()) / df.std()).to_numpy()[:, 0], FRAME),
    "dataset": (lambda data: data["small"].values, xarray.Dataset.from_dataframe(FRAME)),
}


def exact_slope(x):
    precision = x @ x / 0.01 + 0.01
    return stats.norm(2 * x @ x / 0.01 / precision, precision**-0.5)


@pytest.mark.parametrize("name", PREPARED)
def test_arithmetic_on_arguments_runs_as_written(name):
    prepare, data = PREPARED[name]
    result = jaxmc.sample(key(), jaxmc.from_numpyro(slope, prepare, data, 2 * prepare(data)))
    assert_moments(result.samples["b"], exact_slope(prepare(data)), result.ess)


def test_the_kernel_too_sees_the_user_s_arguments():
    prepare, times = PREPARED["times"]
    mcmc = MCMC(
        jaxmc.RandomWalkMetropolis(slope), num_warmup=500, num_samples=N, progress_bar=False
    )
    mcmc.run(key(), prepare, times, 2 * prepare(times))
    draws = mcmc.get_samples()["b"]
    assert_moments(draws, exact_slope(prepare(times)), chain_ess(draws))


def assert_same_density(model, arguments, position, reference=None):
    known = log_density(model, reference or arguments, {}, position)[0]
    found = jaxmc.from_numpyro(model, *arguments).log_density(position)
    np.testing.assert_allclose(found, known, rtol=1e-5)


def test_what_numpyro_cannot_run_keeps_its_meaning():
    def matrix(frame):
        b = numpyro.sample("b", dist.Normal().expand([2]))
        numpyro.sample("y", dist.Normal(((frame - frame.mean()) / frame.std()) @ b), obs=0.0)

    standardised = ((FRAME - FRAME.mean()) / FRAME.std()).to_numpy()
    known = stats.norm.logpdf(standardised.sum(1)).sum() + 2 * stats.norm.logpdf(1)
    target = jaxmc.from_numpyro(matrix, FRAME)
    assert target.log_density({"b": np.ones(2)}) == pytest.approx(known, rel=1e-5)

    def lookup(times):
        times -= times[0]
        numpyro.sample(
            "y", dist.Normal(times[numpyro.sample("k", dist.DiscreteUniform(0, 11))]), obs=30.0
        )

    times = PREPARED["times"][1].copy()
    target = jaxmc.from_numpyro(lookup, times)
    assert target.log_density({"k": 3}) == pytest.approx(stats.norm.logpdf(0) - np.log(12))
    assert times[0] == 1.7e9


def test_an_observed_site_returns_the_user_s_values_and_feeds_the_prior_predictive():
    def chained(income):
        b = numpyro.sample("b", dist.Normal())
        x = numpyro.sample("x", dist.Normal(6e4, 1e4), obs=income)
        numpyro.sample("y", dist.Normal(b + x**2 / 1e9, 0.01), obs=income**2 / 1e9)

    income = PREPARED["incomes"][1]
    assert_same_density(chained, (income,), {"b": 0.0})
    target = jaxmc.from_numpyro(chained, income)
    drawn = target.program.draw_everything(np.zeros(2, np.uint32), target.data)
    np.testing.assert_allclose(drawn["y"], drawn["b"] + drawn["x"] ** 2 / 1e9, atol=0.05)


def test_large_integers_that_reach_jax_are_refused():
    with pytest.raises(ValueError, match="beyond the range of int32"):
        jaxmc.from_numpyro(slope, lambda t: t, 2**40 + STEPS, STEPS)


CENTRE = 0.0


class Helper:
    def centre(self):
        return CENTRE


def test_a_second_target_is_the_model_as_it_is_now(monkeypatch):
    def coded(column):
        numpyro.sample("mu", dist.Normal(column.cat.codes.to_numpy()[0] + Helper().centre()))

    column = pd.Series(pd.Categorical(["a", "b"]))
    targets = [jaxmc.from_numpyro(coded, column)]
    column = column.cat.reorder_categories(["b", "a"])
    targets.append(jaxmc.from_numpyro(coded, column))
    monkeypatch.setitem(globals(), "CENTRE", 2.5)
    targets.append(jaxmc.from_numpyro(coded, column))
    found = [target.log_density(MU) for target in targets]
    np.testing.assert_allclose(found, stats.norm.logpdf(0.5, [0, 1, 3.5]), rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_array_that_changes_in_place(dtype):
    y, x = Y.astype(dtype), Y.astype(dtype)

    def both(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal()) * x), obs=y)

    targets, known = [], []
    for _ in range(3):
        targets.append(jaxmc.from_numpyro(both, y))
        known.append(stats.norm.logpdf(0.5) + stats.norm.logpdf(y, 0.5 * x).sum())
        y += 1
        x *= 2
    np.testing.assert_allclose([target.log_density(MU) for target in targets], known, rtol=1e-5)


@dataclasses.dataclass
class Settings:
    prior: float
    noise: float


class Noise(dist.Distribution):
    """A user's class, whose methods read an object and which declares none of its attributes."""

    support = dist.constraints.real

    def __init__(self, centre, settings):
        self.centre, self.settings = centre, settings
        super().__init__(jnp.shape(centre))

    def sample(self, key, sample_shape=()):
        return dist.Normal(self.centre, self.settings.noise).sample(key, sample_shape)

    def log_prob(self, value):
        return dist.Normal(self.centre, self.settings.noise).log_prob(value)


def configured(settings, y):
    mu = numpyro.sample("mu", dist.Normal(0, settings.prior))
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", Noise(mu, settings), obs=y)


def test_a_result_keeps_the_model_that_was_fitted():
    settings, y = Settings(1.0, 1.0), Y.copy()
    result = jaxmc.sample(key(), jaxmc.from_numpyro(configured, settings, y))
    settings.prior, settings.noise, y[0] = 50.0, 9.0, 100.0
    for kept in (result, pickle.loads(pickle.dumps(result))):
        idata = kept.to_arviz(log_likelihood=True, posterior_predictive=True, prior=True)
        mu = idata.posterior["mu"].values[..., None]
        np.testing.assert_allclose(idata.log_likelihood["y"], stats.norm.logpdf(Y, mu), rtol=1e-5)
        np.testing.assert_array_equal(idata.observed_data["y"], Y)
        assert_moments((idata.posterior_predictive["y"].values - mu).ravel(), stats.norm(), 3 * N)
        assert_moments(idata.prior["mu"].values.ravel(), stats.norm(), N)


def test_new_numbers_share_a_program_wherever_they_are_used():
    def drifting(rate, y):
        def step(level, value):
            numpyro.sample("y", dist.Normal(rate * level, y.std()), obs=value)
            return jax.jit(lambda level: level + y)(level)[0], None

        scan(step, numpyro.sample("mu", dist.Normal(0, rate)), y)

    targets = [jaxmc.from_numpyro(drifting, rate, Y * rate) for rate in (0.5, 1.0, 1.7)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *targets)
    known = [log_density(drifting, (rate, Y * rate), {}, MU)[0] for rate in (0.5, 1.0, 1.7)]
    np.testing.assert_allclose(jax.vmap(lambda one: one.log_density(MU))(stacked), known, rtol=1e-5)


def test_callbacks_and_custom_derivatives_never_keep_other_data():
    def external(y):
        mu = numpyro.sample("mu", dist.Normal())
        term = jax.pure_callback(lambda mu: np.float32(-np.sum((y - mu) ** 2)), mu, mu)
        numpyro.factor("y", term)

    def custom(x, y):
        f = jax.custom_jvp(lambda x: jnp.sum(x * y))
        f.defjvp(lambda primal, tangent: (f(*primal), tangent[0] * jnp.sum(y)))
        return f(x)

    y = Y.copy()
    first = jaxmc.from_numpyro(external, y)
    assert jaxmc.from_numpyro(external, y).program is first.program
    y += 1
    gap = jaxmc.from_numpyro(external, y).log_density(MU) - first.log_density(MU)
    assert gap == pytest.approx(np.sum((Y - 0.5) ** 2 - (Y + 0.5) ** 2))
    for data in (Y, y):
        found = jax.value_and_grad(jaxmc.from_log_density(custom, 0.0, data).log_density)(1.0)
        np.testing.assert_allclose(found, data.sum())


def test_a_guide_gets_the_arguments_of_each_target_that_passes_through_jit():
    def guide(y):
        numpyro.sample("mu", dist.Normal(y.sum() / 4, 0.5))

    at = jax.jit(lambda target: jaxmc.proposals.from_guide(guide).log_density(target, MU))
    for y in (Y, Y + 1):
        assert at(conjugate(y)) == pytest.approx(stats.norm.logpdf(0.5, y.sum() / 4, 0.5))


IMPORTS = ["arviz, jaxmc, numpyro", "arviz, numpyro, jaxmc", "jaxmc, arviz, numpyro"]


@pytest.mark.slow
@pytest.mark.stacks
@pytest.mark.parametrize("order", IMPORTS)
@pytest.mark.study
def test_any_order_of_imports(order):
    script = f"""import {order}
def model():
    numpyro.sample("x", numpyro.distributions.HalfNormal(1.0))
assert jaxmc.from_numpyro(model).log_density({{"x": 1.0}}) < 0
assert numpyro.distributions.distribution.Distribution is numpyro.distributions.Distribution
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_interval_censoring():
    def censored(ends):
        base = dist.Exponential(numpyro.sample("rate", dist.Gamma(2, 1)))
        left, right = np.array([1, 0, 0]), np.array([0, 1, 0])
        numpyro.sample("y", dist.IntervalCensoredDistribution(base, left, right), obs=ends)

    ends = np.array([[-np.inf, 1], [2, np.inf], [0.5, 1.5]])
    assert_same_density(censored, (ends,), {"rate": 0.7})


def test_cond_inside_scan():
    def switching(y):
        def step(level, value):
            def branch(scale):
                return lambda level: numpyro.sample("x", dist.Normal(level, scale))

            level = cond(value > 1.5, branch(2.0), branch(0.5), level)
            numpyro.sample("y", dist.Normal(level), obs=value)
            return level, None

        scan(step, 0.0, y)

    x = np.array([0.3, -0.2, 1.0])
    known = stats.norm.logpdf(np.diff(x, prepend=0), 0, [0.5, 2, 0.5]) + stats.norm.logpdf(Y, x)
    target = jaxmc.from_numpyro(switching, Y)
    assert target.log_density({"x": x}) == pytest.approx(known.sum())
    assert target.density_at(x) == pytest.approx(known.sum())


@pytest.mark.parametrize("fed_back", [False, True])
def test_a_scan_keeps_a_loop_only_for_what_feeds_on_itself(fed_back):
    def series(y):
        def step(carry, value):
            level, total = carry
            level = numpyro.sample("x", dist.Normal(level))
            total = level + (0.5 * total if fed_back else 0)
            numpyro.sample("y", dist.Normal(total), obs=value)
            return (level, total), None

        scan(step, (0.0, 0.0), y)

    def known(x):
        weights = np.tril(0.5 ** np.subtract.outer(range(3), range(3))) if fed_back else np.eye(3)
        return dist.Normal().log_prob(jnp.append(jnp.diff(x, prepend=0), weights @ x - Y)).sum()

    x, target = jnp.array([0.3, -0.2, 1.0]), jaxmc.from_numpyro(series, Y)
    value, gradient = target.gradients(x[None])
    np.testing.assert_allclose(value[0], known(x), 1e-6)
    np.testing.assert_allclose(gradient[0], jax.grad(known)(x), 1e-5)
    assert ("scan" in str(jax.make_jaxpr(target.gradients)(x[None]))) == fed_back


MARKED = {"enumerate": "parallel"}
MOVES = np.array([[0.8, 0.2], [0.3, 0.7]])


def forward(likelihoods):
    chances = np.array([1.0, 0.0])
    for each in likelihoods:
        chances = chances @ MOVES * each
    return np.log(chances.sum())


def test_a_continuous_latent_beside_an_enumerated_one_inside_scan():
    def noisy(y):
        def step(state, value):
            state = numpyro.sample(
                "z", dist.Categorical(jnp.array(MOVES)[state]), infer=dict(MARKED)
            )
            x = numpyro.sample("x", dist.Normal())
            numpyro.sample("y", dist.Normal(state + x), obs=value)
            return state, None

        scan(step, 0, y)

    x = np.array([0.3, -0.2, 1.0])
    known = forward(stats.norm.pdf((Y - x)[:, None], [0, 1])) + stats.norm.logpdf(x).sum()
    assert jaxmc.from_numpyro(noisy, Y).log_density({"x": x}) == pytest.approx(known)


def test_an_enumerated_scan_whose_carry_becomes_a_float():
    def lagged(y):
        mu = numpyro.sample("mu", dist.Normal())

        def step(carry, value):
            state = numpyro.sample(
                "z", dist.Categorical(jnp.array(MOVES)[carry[0]]), infer=dict(MARKED)
            )
            numpyro.sample("y", dist.Normal(state + mu * carry[1]), obs=value)
            return (state, value), None

        scan(step, (0, jnp.zeros((), int)), y)

    residuals = Y - 0.5 * np.array([0, *Y[:-1]])
    known = forward(stats.norm.pdf(residuals[:, None], [0, 1])) + stats.norm.logpdf(0.5)
    assert jaxmc.from_numpyro(lagged, Y).log_density(MU) == pytest.approx(known)


def test_a_column_inside_a_plate_and_missing_codes_are_pointed_out():
    def grouped(group, y):
        means = numpyro.sample("means", dist.Normal().expand([3]))
        with numpyro.plate("row", len(y)):
            numpyro.sample("y", dist.Normal(means[group]), obs=y)

    for _ in range(2):
        with pytest.raises(ValueError, match=r"'y' broadcasts data of shape \(3, 1\)"):
            jaxmc.from_numpyro(grouped, np.arange(3), Y[:, None])
    codes = pd.Categorical(["a", None, "b"]).codes
    for form in (np.asarray, jnp.asarray):
        with pytest.warns(UserWarning, match="negative index"):
            jaxmc.from_numpyro(grouped, form(codes), Y)


def test_targets_made_on_four_threads_at_once():
    def density(rows):
        return conjugate(np.full(1 + rows % 4, float(rows))).log_density(MU)

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(density, range(24)))
    known = [stats.norm.logpdf(0.5) + (1 + n % 4) * stats.norm.logpdf(n - 0.5) for n in range(24)]
    np.testing.assert_allclose(found, known, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [jaxmc.sample, jaxmc.importance, jaxmc.metropolis, jaxmc.hmc])
def test_strict_rank_promotion(sampler):
    with jax.numpy_rank_promotion("raise"):
        result = sampler(key(), conjugate(), N)
        mean, median = result.expectation(), result.quantile(np.array([0.5]))
        assert "mu" in str(result) and "mu" in result.to_arviz(log_likelihood=True).posterior
        assert jaxmc.leave_one_out(result).reliable.all()
    assert_mean([mean.value["mu"]], 1, 0.5, result.ess)
    assert_mean(median.value["mu"], 1, 0.63, result.ess)


@pytest.mark.slow
@pytest.mark.stacks
def test_programs_that_are_no_longer_used_are_freed(monkeypatch):
    cache.clear()
    monkeypatch.setattr(cache, "SIZE", 6)
    client, programs, executables = jax.devices()[0].client, [], []
    for rows in range(20, 32):
        target = jaxmc.from_numpyro(model, np.ones(rows))
        target.densities(np.zeros((4, 1), np.float32))
        programs.append(weakref.ref(target.program))
        gc.collect()
        executables.append(len(client.live_executables()))
    assert [program() is None for program in programs[:-3]] == [True] * 9
    assert executables[-1] <= executables[4]


HALVES = dist.Categorical(np.array([0.5, 0.5]))
UNIT = dist.Uniform(0, 1, validate_args=False)
BOUNDED = {
    "shifted": (
        dist.TransformedDistribution(UNIT, transforms.AffineTransform(2, 1)),
        stats.uniform(2, 1).pdf,
    ),
    "mirrored": (
        dist.TransformedDistribution(dist.Exponential(), transforms.AffineTransform(0.0, -1.0)),
        lambda x: stats.expon.pdf(-x),
    ),
    "chained": (
        dist.TransformedDistribution(
            dist.Normal(), [transforms.ExpTransform(), transforms.AffineTransform(2, 1)]
        ),
        stats.lognorm(1, 2).pdf,
    ),
    "mixed": (
        dist.MixtureGeneral(HALVES, [UNIT, dist.Uniform(0.5, 3.0, validate_args=False)]),
        lambda x: (stats.uniform.pdf(x) + stats.uniform.pdf(x, 0.5, 2.5)) / 2,
    ),
}


@pytest.mark.parametrize("name", BOUNDED)
def test_a_latent_has_its_true_support(name):
    prior, pdf = BOUNDED[name]

    def seen():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", prior)), obs=1.0)

    def moment(power):
        def integrand(x):
            return x**power * pdf(x) * stats.norm.pdf(x - 1)

        return integrate.quad(integrand, -9, 9, points=[0, 0.5, 1, 2, 3])[0]

    with numpyro.validation_enabled(False):
        result = jaxmc.sample(key(), jaxmc.from_numpyro(seen))
    mean = moment(1) / moment(0)
    assert_mean(result.samples["x"], mean, np.sqrt(moment(2) / moment(0) - mean**2), result.ess)
    assert_evidence(result, np.log(moment(0)))


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (dist.HurdleGamma(0.4, 3.0, 2.0), "point mass at zero.*jnp.where"),
        (dist.HurdleLogNormal(0.4, 0.0, 1.0).expand([2]).to_event(1), "point mass at zero"),
        (
            dist.MixtureGeneral(
                HALVES, [dist.Delta(0.0), dist.Normal()], support=dist.constraints.real
            ),
            "mixes point masses",
        ),
        (
            dist.TransformedDistribution(dist.Poisson(3.0), transforms.AffineTransform(2, 1)),
            "transformed discrete.*Sample the base",
        ),
    ],
)
def test_point_masses_in_a_continuous_latent_are_refused(prior, message):
    with pytest.raises(ValueError, match=f"site 'x' .*{message}"):
        jaxmc.from_numpyro(lambda: numpyro.sample("x", prior))


@pytest.mark.slow
@pytest.mark.parametrize("infer", [MARKED, {}], ids=["enumerated", "sampled"])
def test_masked_elements_add_nothing_to_the_evidence(infer):
    def padded(y, seen):
        p = numpyro.sample("p", dist.Uniform())
        with numpyro.plate("row", len(y)), handlers.mask(mask=seen):
            z = numpyro.sample("z", dist.Bernoulli(p), infer=dict(infer))
            numpyro.sample("y", dist.Bernoulli(0.1 + 0.8 * z), obs=y)

    result = jaxmc.sample(key(), jaxmc.from_numpyro(padded, np.ones(20), np.arange(20) == 0))
    assert_evidence(result, np.log(0.5))
    assert_mean(result.samples["p"], 0.1 + 1.6 / 3, 0.257, result.ess)


@pytest.mark.parametrize("infer", [MARKED, {}], ids=["enumerated", "sampled"])
@pytest.mark.parametrize("num_used", [3, 2])
def test_a_masked_prior_that_is_written_elsewhere_is_no_padding(infer, num_used):
    def elsewhere(y):
        mu = numpyro.sample("mu", dist.Normal())
        used = np.arange(3) < num_used
        with numpyro.plate("row", 3):
            z = numpyro.sample("z", dist.Bernoulli(0.5).mask(False), infer=dict(infer))
            numpyro.factor("prior", jnp.where(used, np.log(0.5) + 0 * z, 0))
            numpyro.sample("y", dist.Normal(mu + z).mask(used), obs=y)

    target = jaxmc.from_numpyro(elsewhere, Y)
    points = np.array([(0.5, *z) for z in np.ndindex(*[2] * (target.layout.size - 1))], np.float32)
    each = np.log(stats.norm.pdf(Y[:num_used, None], [0.5, 1.5]).mean(axis=1))
    known = stats.norm.logpdf(0.5) + each.sum()
    assert special.logsumexp(target.densities(points)) == pytest.approx(known, rel=1e-5)


def test_terms_by_element_and_the_gradient_beside_a_discrete_site():
    def scaled(y):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("row", 3):
            z = numpyro.sample("z", dist.Bernoulli(logits=1.0))
            with handlers.scale(scale=2.0), handlers.mask(mask=np.array([True, False, True])):
                numpyro.sample("y", dist.Normal(mu + z), obs=y)

    target, z, counted = jaxmc.from_numpyro(scaled, Y), np.array([1, 0, 0]), np.array([2, 0, 2])
    terms = target.program.pointwise(MU | {"z": z}, target.data)
    np.testing.assert_allclose(terms["y"], counted * stats.norm.logpdf(Y, 0.5 + z), rtol=1e-6)
    np.testing.assert_allclose(terms["z"], special.log_expit(2 * z - 1), rtol=1e-6)
    assert target.program.info.plates["y"] == ("row",) and target.program.has_gradient
    gradient = jax.grad(target.density_at)(np.array([0.5, *z]))
    np.testing.assert_allclose(gradient, [counted @ (Y - 0.5 - z) - 0.5, 0, 0, 0], atol=1e-6)
