"""What counts as the likelihood, latents that are integrated out, and comparisons of scores."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from support import N, Y, assert_close, drawn, key, model, quietly

import jaxmc
from jaxmc.analysis import influence, tails
from jaxmc.model import likelihood

RNG = np.random.default_rng(0)
TIMES = stats.expon.ppf((np.arange(40) + 0.5) / 40)
DEATHS, SURVIVORS = TIMES[TIMES < 1], np.ones(15)
TOTAL = 1 + DEATHS.sum() + 15


def survival(deaths, survivors):
    rate = numpyro.sample("rate", dist.Exponential())
    numpyro.sample("death", dist.Exponential(rate), obs=deaths)
    numpyro.factor("survivor", -rate * survivors)


def survival_terms(folds):
    """Each row's log density given the other folds. The rate's posterior is a Gamma."""
    times, is_death = np.append(DEATHS, SURVIVORS), np.arange(40) < 25
    rest = folds[:, None] != folds
    shape, rate = 1 + rest @ is_death.astype(int), 1 + rest @ times
    return shape * np.log(rate / (rate + times)) + is_death * np.log(shape / (rate + times))


@pytest.fixture(scope="module")
def survived():
    return drawn(survival, DEATHS, SURVIVORS, rate=RNG.gamma(26, 1 / TOTAL, N))


@pytest.mark.stacks
def test_censored_rows_in_a_factor_are_scored_or_asked_about(survived):
    for score in (jaxmc.leave_one_out, lambda result: jaxmc.cross_validate(key(), result)):
        with pytest.raises(ValueError, match=r"which of \['death', 'survivor'\]"):
            score(survived)
    both = ["death", "survivor"]
    exact = survival_terms(np.arange(40))
    assert exact.sum() == pytest.approx(-26.28, abs=0.005)
    without = jaxmc.leave_one_out(survived, site=both)
    assert_close(without.pointwise, exact, 0.2 / np.sqrt(N))
    assert set(survived.to_arviz(log_likelihood=True).log_likelihood.data_vars) == set(both)
    theirs = az.loo(survived.to_arviz(log_likelihood=both), pointwise=True)
    terms = theirs.elpd_i if hasattr(theirs, "elpd_i") else theirs.loo_i
    np.testing.assert_allclose(without.pointwise, terms, atol=1e-4)


def test_folds_hold_out_the_rows_of_each_site(survived):
    found = jaxmc.cross_validate(key(), survived, 4, site=["death", "survivor"])
    assert_close(found.pointwise, survival_terms(np.asarray(found.folds)), 0.25 / np.sqrt(N / 2))


@pytest.mark.slow
def test_a_normaliser_leaves_with_its_row():
    def truncated(y):
        mu = numpyro.sample("mu", dist.Normal(0, 2))
        numpyro.sample("y", dist.Normal(mu), obs=y)
        numpyro.factor("normaliser", -jnp.full(len(y), jax.scipy.stats.norm.logcdf(mu)))

    y = stats.truncnorm(0, np.inf).ppf((np.arange(30) + 0.5) / 30)
    result = jaxmc.sample(key(), jaxmc.from_numpyro(truncated, y))
    folds = np.arange(30) % 5
    found = jaxmc.cross_validate(key(), result, folds, site=["y", "normaliser"])
    grid = np.linspace(-6, 4, 2_000)
    terms = stats.norm.logpdf(y[:, None], grid) - stats.norm.logcdf(grid)
    weights = special.softmax((folds[:, None] != folds) @ terms + stats.norm.logpdf(grid, 0, 2), 1)
    mean, square = ((weights * np.exp(power * terms)).sum(1) for power in (1, 2))
    assert_close(found.pointwise, np.log(mean), np.sqrt((square / mean**2 - 1) / (N / 2)))


def test_which_terms_share_an_observation():
    def several():
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("row", 3):
            numpyro.sample("first", dist.Normal(mu), obs=Y)
            numpyro.sample("second", dist.Normal(mu), obs=Y)
        with numpyro.plate("other", 3):
            numpyro.factor("apart", -(mu**2) * Y)
        numpyro.sample("loose", dist.Normal(mu), obs=Y)
        numpyro.factor("beside", -(mu**2) * Y)
        numpyro.factor("sum", -(mu**2))

    target = jaxmc.from_numpyro(several)
    for other, size in {"second": 3, "apart": 6, "loose": 6, "beside": 3}.items():
        assert likelihood.of(target, ["first", other], "it").size == size
    with pytest.raises(ValueError, match="'sum' is a single number"):
        likelihood.of(target, ["first", "sum"], "it")


def effects(group, noise, y):
    mu = numpyro.sample("mu", dist.Normal(0, 10))
    with numpyro.plate("group", group.max() + 1):
        theta = numpyro.sample("theta", dist.Normal(mu, 10))
    numpyro.sample("y", dist.Normal(theta[group], noise), obs=y)


def exact_effects(group, noise):
    """The data, their covariance, and a result of exact draws."""
    count = group.max() + 1
    prior = 100 + 100 * np.diag(np.arange(count + 1) > 0)
    design = np.eye(count + 1)[group + 1]
    covariance = design @ prior @ design.T + noise**2 * np.eye(len(group))
    rng = np.random.default_rng(1)
    y = rng.multivariate_normal(np.zeros(len(group)), covariance)
    posterior = np.linalg.inv(np.linalg.inv(prior) + design.T @ design / noise**2)
    draws = rng.multivariate_normal(posterior @ design.T @ y / noise**2, posterior, N)
    return y, covariance, drawn(effects, group, noise, y, mu=draws[:, 0], theta=draws[:, 1:])


def given_the_rest(y, covariance, held):
    gain = np.linalg.solve(covariance[np.ix_(~held, ~held)], covariance[np.ix_(~held, held)]).T
    own = covariance[np.ix_(held, held)] - gain @ covariance[np.ix_(~held, held)]
    return stats.multivariate_normal(gain @ y[~held], own)


def test_an_effect_for_each_row_is_integrated_out():
    rows = np.arange(20)
    y, covariance, result = exact_effects(rows, 0.5)
    without = jaxmc.leave_one_out(result)
    known = [given_the_rest(y, covariance, rows == row) for row in rows]
    # The weights vary by less than their mean.
    errors = 1 / np.sqrt(without.ess)
    assert_close(without.pointwise, [k.logpdf(v) for k, v in zip(known, y, strict=True)], errors)
    # Without its row, an effect is a new one.
    value, error = without.mean
    assert_close(value["theta"][rows, rows], [k.mean[0] for k in known], error["theta"][rows, rows])
    widths = np.diff(without.quantiles["theta"][rows, ::2, rows])[:, 0]
    np.testing.assert_allclose(widths, 2 * 1.645 * (known[0].cov[0, 0] - 0.25) ** 0.5, 0.1)


GROUP = np.repeat(np.arange(12), 4)


def test_whole_groups_are_left_out_with_no_refit():
    y, covariance, result = exact_effects(GROUP, 0.05)
    without = jaxmc.leave_one_out(result, groups=np.array(list("lkjihgfedcba"))[GROUP])
    held = np.arange(12)[:, None] == GROUP
    known = [given_the_rest(y, covariance, each).logpdf(y[each]) for each in held]
    assert_close(without.pointwise, known, 1 / np.sqrt(without.ess))


@pytest.mark.slow
def test_folds_of_groups_whose_data_are_far_narrower_than_their_prior():
    y, covariance, result = exact_effects(GROUP, 0.05)
    found = jaxmc.cross_validate(key(), result, GROUP % 4)
    known = np.empty(48)
    for fold in range(4):
        held = fold == GROUP % 4
        joint = given_the_rest(y, covariance, held)
        known[held] = stats.norm.logpdf(y[held], joint.mean, np.diag(joint.cov) ** 0.5)
    assert_close(found.pointwise, known, 1 / np.sqrt(N / 2))


COUNTS = np.array([0, 1, 3, 40, 0, 700])
# The prior of a row's own latent, the distribution of its count, and that count's marginal.
MIXED = {
    "positive": (dist.Gamma(0.8, 0.01), dist.Poisson, stats.nbinom(0.8, 0.01 / 1.01).logpmf),
    "bounded": (
        dist.Beta(0.7, 3.0),
        lambda chance: dist.Binomial(1_000, chance),
        stats.betabinom(1_000, 0.7, 3).logpmf,
    ),
    "finite": (
        dist.Bernoulli(0.3),
        lambda switch: dist.Geometric(jnp.where(switch, 0.01, 0.5)),
        lambda y: np.log(0.3 * stats.geom.pmf(y + 1, 0.01) + 0.7 * stats.geom.pmf(y + 1, 0.5)),
    ),
}


@pytest.mark.parametrize("name", MIXED)
def test_the_integral_over_each_kind_of_support(name):
    prior, outcome, marginal = MIXED[name]

    def mixed(y):
        with numpyro.plate("row", len(y)):
            numpyro.sample("y", outcome(numpyro.sample("own", prior)), obs=y)

    # Nothing is shared, so the draws only give the search its start, which is a poor one.
    result = drawn(mixed, COUNTS, size=400, own=1 if name == "finite" else 0.5)
    np.testing.assert_allclose(jaxmc.leave_one_out(result).pointwise, marginal(COUNTS), atol=0.01)


def test_own_latents_that_cannot_be_integrated_out_are_judged_by_their_prior():
    def pairs(scales, y):
        with numpyro.plate("row", len(y)):
            own = numpyro.sample(
                "own", dist.MultivariateNormal(0, scales[:, None, None] ** 2 * np.eye(2))
            )
            numpyro.sample("y", dist.Normal(own[:, 0]), obs=y)

    scales = np.repeat([0.3, 20.0], 50)
    spread = np.stack([scales / np.hypot(1, scales), scales], axis=1)
    result = drawn(pairs, scales, np.zeros(100), own=spread * RNG.normal(size=(N, 100, 2)))
    with pytest.warns(jaxmc.ReliabilityWarning):
        without = jaxmc.leave_one_out(result)
    assert without.pareto_k[50:].min() < 0.7  # so that the tail alone would pass one
    np.testing.assert_array_equal(without.reliable, scales < 1)


def test_a_term_that_a_few_draws_dominate_is_right_or_flagged():
    def weighted(weights, y):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.handlers.scale(scale=weights):
            numpyro.sample("y", dist.Normal(mu), obs=y)

    weights, y = np.array([4.0, 1, 2, 1]), np.array([0.0, 0.5, 7, -0.5])
    terms = likelihood.of(jaxmc.from_numpyro(weighted, weights, y), None, "it")
    # Without the outlier, mu ~ Normal(0, 1/7), and its squared density is a normal one.
    exact = stats.norm.logpdf(7, 0, np.sqrt(1 / 7 + 1 / 2)) - np.log(4 * np.pi) / 2
    for seed in range(40):
        draws = {"mu": np.random.default_rng(seed).normal(0, 7**-0.5, N).astype(np.float32)}
        found = tails.scores(terms, None, draws, np.zeros(N, np.float32), np.array([2]), False)
        assert found.is_doubtful[0] or abs(found.log_density[0] - exact) < 0.5


def test_a_score_passes_over_the_draws_once_and_leaves_influence_for_later(monkeypatch):
    y = RNG.normal(size=30)
    result = drawn(model, y, mu=RNG.normal(y.sum() / 31, 31**-0.5, N))
    whole = jaxmc.leave_one_out(result)
    with monkeypatch.context() as patch:
        patch.setattr(tails, "CHUNK_NUMBERS", 2**14)
        patch.delattr(influence, "_of_batch")
        # Another number of rows, so that it is compiled again, in eight chunks.
        terms = likelihood.of(result.target, None, "it")
        parts = tails.scores(terms, None, result.samples, np.zeros(N), np.arange(29), True)
        assert "reliable" in str(jaxmc.leave_one_out(result))
    np.testing.assert_allclose(parts.log_density, whole.pointwise[:29], 1e-5)
    np.testing.assert_allclose(parts.pareto_k, whole.pareto_k[:29], atol=1e-3)
    assert_close(whole.mean.value["mu"], (y.sum() - y) / 30, whole.mean.standard_error["mu"])


def test_scores_of_a_batch():
    mu = RNG.normal(1, 0.5, (2, N))
    results = jax.tree.map(lambda *each: np.stack(each), *(drawn(model, Y, mu=row) for row in mu))
    without = jax.vmap(jaxmc.leave_one_out)(results)
    known = stats.norm((Y.sum() - Y) / 3, (4 / 3) ** 0.5)
    assert_close(without.pointwise, known.logpdf(Y), 1 / np.sqrt(without.ess))
    assert_close(without.mean.value["mu"], known.mean(), without.mean.standard_error["mu"])


def test_a_comparison_has_paired_errors():
    def with_noise(noise, y):
        mu = numpyro.sample("mu", dist.Normal())
        numpyro.sample("y", dist.Normal(mu, noise), obs=y)

    def scored(noise, y):
        precision = 1 + len(y) / noise**2
        mu = RNG.normal(y.sum() / noise**2 / precision, precision**-0.5, N)
        rest = precision - 1 / noise**2
        exact = stats.norm.logpdf(y, (y.sum() - y) / noise**2 / rest, np.sqrt(noise**2 + 1 / rest))
        return jaxmc.leave_one_out(drawn(with_noise, noise, y, mu=mu)), exact

    y = stats.norm.ppf((np.arange(30) + 0.5) / 30)
    (wide, worse), (right, better) = scored(1.5, y), scored(1.0, y)
    table = jaxmc.compare({"wide": wide, "right": right})
    assert list(table.index) == ["right", "wide"] and table["reliable"].all()
    gaps = worse - better
    assert_close(table["elpd_diff"], [0, gaps.sum()], np.sqrt(2 / N))
    np.testing.assert_allclose(table["dse"], [0, np.sqrt(30 * gaps.var(ddof=1))], 0.05)
    with pytest.raises(ValueError, match="observe different values"):
        jaxmc.compare({"right": right, "reversed": scored(1.0, y[::-1])[0]})
    with quietly():
        doubtful = right._replace(elpd=right.elpd._replace(reliable=np.False_))
    with pytest.warns(jaxmc.ReliabilityWarning, match=r"\['doubtful'\]"):
        jaxmc.compare({"wide": wide, "doubtful": doubtful})


def test_folds_are_compared_only_with_the_same_folds(survived):
    both = ["death", "survivor"]
    first, second = (
        jaxmc.cross_validate(key(), survived, np.arange(40) % 2, site=both) for _ in "ab"
    )
    assert not jaxmc.compare({"first": first, "second": second})["dse"].any()
    with pytest.raises(ValueError, match="different folds"):
        jaxmc.compare({"folds": first, "rows": jaxmc.leave_one_out(survived, site=both)})
    with pytest.raises(ValueError, match="different observations, 25 and 40"):
        jaxmc.compare({"all": first, "deaths": jaxmc.leave_one_out(survived, site="death")})
