"""Every example runs as a script, and what it computed is held against the known answer."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import linalg, special, stats
from support import (
    LEAST_P,
    N,
    assert_chance,
    assert_close,
    assert_evidence,
    assert_fits,
    assert_mean,
    assert_moments,
    chain_ess,
    equally_weighted,
    quietly,
)

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def example(request, scratch):
    """The variables of the example that the test is named after."""
    name = request.node.name.removeprefix("test_")
    with quietly():
        variables = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    return type("Example", (), variables)


def test_each_example_has_a_test():
    assert {f"test_{path.stem}" for path in EXAMPLES.glob("*.py")} <= globals().keys()


@pytest.mark.slow
def test_quickstart(example, scratch):
    assert example.result.reliable
    assert_evidence(example.result, -31.3113)
    assert (scratch / "quickstart.png").stat().st_size > 5_000
    assert example.az.from_netcdf("quickstart.nc").posterior["theta"].dims == (
        "chain",
        "draw",
        "school",
    )


@pytest.mark.slow
def test_normal_mean(example):
    for result in example.results.values():
        draws = equally_weighted(result).check()
        assert_moments(
            draws.samples["mu"], stats.norm(example.mean, example.variance**0.5), draws.ess
        )
        if result.method != "metropolis":
            assert_evidence(result, example.log_evidence)


@pytest.mark.slow
@pytest.mark.study
def test_monte_carlo_integration(example):
    assert_close(example.estimate.value, 0.2490633, example.estimate.standard_error)
    keys = jax.random.split(jax.random.key(1), 1_000)
    runs = jax.vmap(lambda key: example.jaxmc.truncated(key, example.belief, 500))(keys)
    low, high = runs.expectation(example.two_in_seven).interval(0.95)
    assert_chance((low < 0.2490633) & (high > 0.2490633), 0.95, 1_000)


@pytest.mark.slow
def test_rare_tail(example):
    assert example.tail.reliable and example.shifted.reliable and example.tail.pareto_k < 0.5
    assert example.tail.value == pytest.approx(2.8665e-7, rel=0.01)
    assert_close(example.tail.value, 2.8665e-7, example.tail.standard_error)
    figures = example.kept.check().diagnostics
    assert_chance([figures.acceptance_rate], 0.0455, figures.num_proposals)
    assert_fits(abs(example.kept.samples), stats.truncnorm(2, np.inf))


@pytest.mark.slow
@pytest.mark.study
def test_truncated_beta(example):
    result = example.result.check()
    assert_chance([result.diagnostics.acceptance_rate], 0.7264, result.diagnostics.num_proposals)
    assert_mean(result.samples, 0.48330, 0.068, N)
    low, high = stats.beta(10, 10).cdf([0.35, 0.6])
    assert_fits(stats.beta(10, 10).cdf(result.samples), stats.uniform(low, high - low))
    assert_evidence(result, np.log(0.7264))
    assert not result.diagnostics.bound_estimated


@pytest.mark.slow
@pytest.mark.study
def test_log_concave(example):
    assert_fits(example.result.check().samples, stats.gamma(3))
    assert example.sweep.reliable.all()
    assert_fits(
        stats.gamma(np.asarray(example.shapes)).cdf(example.sweep.samples[:, 0]), stats.uniform
    )


@pytest.mark.slow
@pytest.mark.study
def test_constructions(example):
    assert len(example.p_values) == 9 and min(example.p_values.values()) > LEAST_P


@pytest.mark.slow
@pytest.mark.study
def test_cancer_mortality(example):
    means, sds = np.array([-6.8154, 7.9393]), np.array([0.2942, 1.4268])
    np.testing.assert_allclose(example.proposal.mode(example.target), [-6.8188, 7.5745], atol=2e-3)
    for result in (example.exact, example.weighted, example.resampled):
        assert_close(result.check().expectation().value, means, sds / np.sqrt(result.ess))
        spread = result.expectation(lambda theta: (theta - means) ** 2)
        assert_close(spread.value, sds**2, spread.standard_error)
        assert_evidence(result, -570.7086)
    # A search from the mode would stop at -570.081.
    figures = example.exact.diagnostics
    assert figures.bound_estimated and figures.num_violations == 0
    assert figures.log_bound == pytest.approx(-569.281, abs=0.01)
    assert_chance([figures.acceptance_rate], 0.240, figures.num_proposals)
    assert example.weighted.expectation().standard_error[1] == pytest.approx(0.019, abs=0.002)
    value, error = example.without.mean
    assert_close(value[9], [-6.957, 8.372], error[9])
    assert_close(value[14], [-6.767, 7.295], error[14])
    assert example.without.reliable[9] and set(np.argsort(example.without.shift)[-3:].tolist()) >= {
        9,
        14,
    }


@pytest.mark.slow
def test_two_groups(example):
    fit = example.fit.check()
    assert fit.log_evidence is None and example.training.reliable
    assert_chance([example.pygmalion.value["mu"]], 0.9942, fit.ess)
    assert_chance([example.pygmalion.value["variance"]], 0.7038, fit.ess)
    assert_chance([example.training.value["mu"]], 0.99993, 100_000)


@pytest.mark.slow
@pytest.mark.stacks
def test_braking(example):
    x = example.speed
    sd = np.sqrt((0.2 * x) ** 2 / 12 + (0.005 * x**2) ** 2 / 12 + 1.75)
    assert_mean(example.before.values[0], 0.2 * x + 0.0025 * x**2, sd, N)
    np.testing.assert_allclose(example.before.values[0].std(0), sd, rtol=4.5 / np.sqrt(2 * N))
    assert example.result.reliable and np.all(
        abs(example.after.values.mean((0, 1)) - example.distance) < 2
    )


@pytest.mark.slow
def test_jeffreys(example):
    assert_moments(example.direct.check().samples, stats.beta(3.5, 9.5), example.direct.ess)
    assert_moments(
        jax.nn.sigmoid(example.transformed.check().samples),
        stats.beta(3.5, 9.5),
        example.transformed.ess,
    )


@pytest.mark.slow
@pytest.mark.stacks
@pytest.mark.study
def test_model_comparison(example):
    for name, known in example.known.items():
        assert_close(
            example.probabilities.value[name], known, example.probabilities.standard_error[name]
        )
    assert example.probabilities.reliable and example.factor.standard_error < 0.02
    assert_close(
        example.factor.value,
        example.log_evidences[1] - example.log_evidences[2],
        example.factor.standard_error,
    )
    assert example.ranking.index[-1] == "constant"


@pytest.mark.slow
@pytest.mark.study
def test_change_point(example):
    mean = example.known @ example.places
    sd = np.sqrt(example.known @ (example.places - mean) ** 2)
    chain = example.mcmc.get_samples()["change"]
    for draws, ess in (
        (example.result.check().samples["change"], example.result.ess),
        (chain, chain_ess(chain)),
    ):
        assert draws.dtype.kind == "i"
        assert_mean(draws, mean, sd, ess)


@pytest.mark.slow
def test_scipy_likelihood(example):
    draws = example.result.check().samples["signal"]
    assert_mean(draws, example.known, draws.std(), example.result.ess)


@pytest.mark.slow
@pytest.mark.study
def test_probit(example):
    mean = example.weights @ example.grid
    variance = example.weights @ (example.grid - mean) ** 2
    for result in (example.textbook, example.default):
        assert_mean(result.check().samples["beta"], mean, variance**0.5, result.ess)
        assert_mean((result.samples["beta"] - mean) ** 2, variance, 1.5 * variance, result.ess)


@pytest.mark.slow
@pytest.mark.study
def test_calibration(example):
    assert len(example.p_values) == 8 and min(example.p_values.values()) > LEAST_P


@pytest.mark.slow
@pytest.mark.study
def test_occupancy(example, scratch):
    result = example.result.check()
    assert_mean(example.occupied, example.exact.sum(), example.occupied.std(), result.ess)
    assert (scratch / "occupancy.png").stat().st_size > 5_000


@pytest.mark.slow
@pytest.mark.study
def test_pooling(example):
    for fit, results in example.fits.items():
        for name, result in results.items():
            assert_evidence(result.check(), example.known[name])
        assert list(example.rankings[fit].index) == ["hierarchical", "unpooled", "pooled"]


@pytest.mark.slow
@pytest.mark.study
def test_local_level(example, scratch):
    """Against a Kalman filter, on a grid of the two scales."""
    step, noise = np.meshgrid(np.linspace(0.06, 0.14, 41), np.linspace(0.74, 0.86, 41))
    log_densities = stats.halfnorm.logpdf(step) + stats.halfnorm.logpdf(noise)
    level = variance = 0
    for reading in example.readings:
        variance += step**2
        total = variance + noise**2
        log_densities -= ((reading - level) ** 2 / total + np.log(2 * np.pi * total)) / 2
        level += variance / total * (reading - level)
        variance *= noise**2 / total
    weights = special.softmax(log_densities)
    result = example.result.check()
    assert "nested Laplace" in result.attempts[-1]
    assert_evidence(result, special.logsumexp(log_densities, b=0.002 * 0.003))
    for draws, known in ((result.samples["step"], step), (result.samples["level"][:, -1], level)):
        assert_mean(draws, np.sum(weights * known), draws.std(), result.ess)
    assert (scratch / "local_level.png").stat().st_size > 5_000


@pytest.mark.slow
def test_workflow(example):
    """Given the spread, the crops are jointly normal."""
    spreads = stats.halfnorm.ppf((np.arange(200) + 0.5) / 200)

    def log_marginals(frame):
        farm, dose = frame["farm"].cat.codes.to_numpy(), frame["dose"].to_numpy()
        fixed = 25 + 25 * np.outer(dose, dose) + np.eye(len(frame))
        values, vectors = linalg.eigh(1.0 * (farm[:, None] == farm), fixed)
        scales = np.sqrt(1 + np.outer(spreads**2, values))
        terms = stats.norm.logpdf(frame["crop"].to_numpy() @ vectors, 0, scales)
        return terms.sum(axis=1) - np.linalg.slogdet(fixed)[1] / 2

    def log_evidence(frame):
        return special.logsumexp(log_marginals(frame), b=1 / len(spreads))

    plots, result = example.plots, example.result.check()
    assert_evidence(result, log_evidence(plots))
    assert_evidence(example.updated.check(), log_evidence(example.more_plots))
    new = example.predictions["crop"][:, 1] - result.samples["level"] - result.samples["slope"]
    variance = 1 + special.softmax(log_marginals(plots)) @ spreads**2
    assert_mean(new**2, variance, np.std(new**2), result.ess)
    assert example.idata.predictions["crop"].shape == (4, 2_000, 2)
    others = plots["farm"] != plots["farm"][0]
    for score, rest in (
        (example.new_plot["by farm"], plots.index > 0),
        (example.new_farm, others),
    ):
        known = log_evidence(plots[rest | (plots.index == 0)]) - log_evidence(plots[rest])
        assert score.elpd.reliable
        assert_close(score.pointwise[0], known, 1 / np.sqrt(N / 2))
    worse = example.comparison.loc["all alike"]
    assert worse["elpd_diff"] < -3 * worse["dse"]
    draws = result.samples
    line = draws["effect"][:, :1] + draws["slope"][:, None] * example.doses
    assert_moments(example.curve - line, stats.norm(), 2 * N)
    line = draws["level"][:, None] + draws["slope"][:, None] * example.doses
    assert_moments((example.unseen - line) / np.hypot(1, draws["spread"][:, None]), stats.norm(), N)
    before, after = example.prices[:-1], example.prices[1:]
    precision = 1 + before @ before
    known = stats.norm(
        after[-1] * before @ after / precision, (1 + after[-1] ** 2 / precision) ** 0.5
    )
    assert_moments(example.forecast[:, 0], known, example.series.check().ess)


@pytest.mark.slow
@pytest.mark.study
def test_power(example, scratch):
    """With no effect, a one-sided interval misses about as often as it says."""
    assert example.fits.reliable.all() and example.power[-1] > 0.9
    assert abs(example.power[0] - 0.025) < 4.5 * np.sqrt(0.025 * 0.975 / example.TRIALS)
    assert (scratch / "power.png").stat().st_size > 5_000
