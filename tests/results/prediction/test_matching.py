"""Which fitted elements a prediction reuses: groups by index or label, and rows by their data."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats
from support import N, assert_moments, drawn, key

import jaxmc

RNG = np.random.default_rng(0)
X = np.linspace(0, 10, 50)
NOISE = RNG.normal(size=50)
Z = 1 + 2 * X + NOISE


def line(x):
    return 1 + numpyro.sample("b", dist.Normal()) * x


def centred(x, y=None):
    mean = line(x)
    with numpyro.plate("row", len(x)):
        numpyro.sample("y", dist.Normal(numpyro.sample("z", dist.Normal(mean)), 0.01), obs=y)


def non_centred(x, y=None):
    noise = numpyro.sample("noise", dist.Normal().expand([len(x)]).to_event(1))
    numpyro.sample("y", dist.Normal(line(x) + noise, 0.01).to_event(1), obs=y)


def stepwise(x, y=None):
    def step(_, row):
        z = numpyro.sample("z", dist.Normal(row[0]))
        return None, numpyro.sample("y", dist.Normal(z, 0.01), obs=row[1])

    scan(step, None, (line(x), y))


def assert_rows(y, x, fitted):
    """The first rows are the fitted ones where that is said, and all others new."""
    is_fitted = np.resize(fitted, len(x)) & (np.arange(len(x)) < len(Z))
    mean = np.where(is_fitted, np.resize(Z, len(x)), 1 + 2 * x)
    assert_moments(y, stats.norm(mean, np.hypot(~is_fitted, 0.01, dtype=float)), N)


@pytest.mark.parametrize("model", [centred, non_centred, stepwise])
def test_the_effect_of_a_row_stays_with_that_row(model):
    result = drawn(model, X, Z, b=2.0, z=Z, noise=NOISE)
    edited = np.where(np.arange(50) == 7, 20, X)
    for x, fitted in [(X, True), (X[::-1], False), (edited, edited == X)]:
        assert_rows(result.predict(key(), x)["y"], x, fitted)
    # The finer grid begins at the first fitted row, by chance.
    for x, fitted in [(np.linspace(0, 10, 100), False), (np.append(X, X), True)]:
        assert_rows(result.predict(key(), x)["y"], x, fitted)


def test_rows_are_matched_under_jit_too():
    result = drawn(centred, X, Z, b=2.0, z=Z)
    predict = jax.jit(lambda x: result.predict(key(), x)["y"])
    assert_rows(predict(X), X, True)
    assert_rows(predict(X + 1), X + 1, False)


def test_rows_that_agree_by_chance_are_new():
    treated, others = RNG.integers(2, size=(2, 50)).astype(float)
    result = drawn(centred, treated, Z, b=2.0, z=Z)
    assert_rows(result.predict(key(), others)["y"], others, False)


def test_values_that_were_imputed_by_position():
    def imputed(x, y=None):
        gaps = np.flatnonzero(np.isnan(x))
        filled = numpyro.sample("filled", dist.Normal().expand([len(gaps)]))
        numpyro.sample("y", dist.Normal(line(jnp.asarray(x).at[gaps].set(filled)), 0.01), obs=y)

    x = np.array([1.0, np.nan, 3.0, np.nan])
    result = drawn(imputed, x, np.ones(4), b=1.0, filled=np.array([5.0, 7.0]))
    assert_moments(result.predict(key(), x)["y"], stats.norm([2, 6, 4, 8], 0.01), N)
    assert_moments(result.predict(key(), x + 1)["y"][:, 1::2], stats.norm(1, 1), N)


def test_units_that_may_or_may_not_be_the_same_are_the_user_s_choice():
    def batting(at_bats, hits=None):
        with numpyro.plate("player", len(at_bats)):
            chance = numpyro.sample("chance", dist.Beta(2, 2))
            numpyro.sample("hits", dist.Binomial(at_bats, chance), obs=hits)

    chances = np.array([0.2, 0.3, 0.9])
    result = drawn(batting, np.full(3, 10), np.array([2, 3, 9]), chance=chances)
    season = np.array([50, 60, 70])
    with pytest.raises(ValueError, match=r"same units.*fix='chance'"):
        result.predict(key(), season)
    same = result.predictive(fix="chance")(key(), season)["hits"]
    assert_moments(same, stats.binom(season, chances), N)
    others = result.predictive(redraw="chance")(key(), season)["hits"]
    assert_moments(others, stats.betabinom(season, 2, 2), N)


@pytest.mark.parametrize("is_centred", [True, False])
def test_a_gaussian_process_needs_its_fitted_rows_first(is_centred):
    def kernel(x):
        return np.exp(-(np.subtract.outer(x, x) ** 2) / 8) + 0.01 * np.eye(len(x))

    def process(x, y=None):
        factor = np.linalg.cholesky(kernel(x))
        if is_centred:
            f = numpyro.sample("f", dist.MultivariateNormal(scale_tril=factor))
        else:
            f = factor @ numpyro.sample("z", dist.Normal().expand([len(x)]))
        numpyro.sample("y", dist.Normal(f, 0.01), obs=y)

    x, f = np.arange(4.0), np.array([0.0, 0.5, 0.8, 0.7])
    result = drawn(process, x, f, f=f, z=np.linalg.solve(np.linalg.cholesky(kernel(x)), f))
    with pytest.raises(ValueError, match="do not begin with the fitted rows"):
        result.predict(key(), x + 0.5)
    both = kernel(np.append(x, 1.5))
    gain = np.linalg.solve(both[:4, :4], both[:4, 4])
    known = stats.norm(gain @ f, np.sqrt(both[4, 4] - gain @ both[:4, 4] + 1e-4))
    assert_moments(result.predict(key(), np.append(x, 1.5))["y"][:, 4], known, N)


def test_coefficients_and_the_groups_of_a_table_stay():
    def panel(x, design, y=None):
        level = numpyro.sample("level", dist.Normal().expand([3, 1]))
        beta = numpyro.sample("beta", dist.Normal().expand([2]))
        numpyro.sample("y", dist.Normal(level + x + beta @ design.T, 0.01), obs=y)

    level, beta = np.array([[1.0], [2.0], [3.0]]), np.array([1.0, -1.0])
    x, design = RNG.normal(size=(2, 3, 5)), RNG.normal(size=(2, 5, 2))
    result = drawn(panel, x[0], design[0], x[0], level=level, beta=beta)
    known = stats.norm(level + x[1] + design[1] @ beta, 0.01)
    assert_moments(result.predict(key(), x[1], design[1])["y"], known, N)


LABELS = list("abcdefghijklmnopqr")
EFFECT = np.arange(18.0)


def indexed(group, count, y=None):
    effect = numpyro.sample("effect", dist.Normal(-5, 2).expand([count]))
    numpyro.sample("y", dist.Normal(effect[group], 0.01), obs=y)


def by_category(frame, y=None):
    indexed(frame["g"].cat.codes.to_numpy(), len(frame["g"].cat.categories), y)


def by_values(frame, y=None):
    indexed(frame["g"].cat.codes.to_numpy(), frame["g"].nunique(), y)


def factorised(frame, y=None):
    codes, labels = pd.factorize(frame["g"])
    indexed(codes, len(labels), y)


def table(labels):
    return pd.DataFrame({"g": pd.Categorical(list(labels))})


def test_categories_are_matched_by_label():
    result = drawn(by_category, table(LABELS), EFFECT, effect=EFFECT)
    known = stats.norm([16, 3, -5], [0.01, 0.01, 2])
    for frame in (table("qdA"), table("qdA").astype(str)):
        before = frame.copy()
        assert_moments(result.predict(key(), frame=frame)["y"], known, N)
        pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("model", "fitted", "new", "message"),
    [
        (indexed, (np.arange(18), 18), (np.array([1, 0]), 2), "codes may have changed"),
        (indexed, (np.arange(18), 18), (np.array([3, -1]), 18), "negative index"),
        (by_values, (table(LABELS),), (table("qd"),), "fit's number of groups"),
        (factorised, (table(LABELS),), (table(LABELS[::-1]),), "other codes than it did"),
    ],
)
def test_codes_that_have_changed_are_refused(model, fitted, new, message):
    with pytest.raises(ValueError, match=message):
        drawn(model, *fitted, EFFECT, effect=EFFECT).predict(key(), *new)


def test_a_traced_reason_to_refuse_gives_no_numbers():
    result = drawn(indexed, np.arange(18), 18, EFFECT, effect=EFFECT)
    predict = jax.vmap(lambda group: result.predict(key(), group, 18)["y"])
    found = predict(np.array([[3], [18], [-1]]))
    assert_moments(found[0], stats.norm(3, 0.01), N)
    assert np.isnan(found[1:]).all()


def test_the_user_chooses_new_groups_or_none():
    result = drawn(indexed, np.arange(18), 18, EFFECT, effect=EFFECT)
    group = np.array([7, 7, 9])
    new = result.predictive(redraw="effect")(key(), group, 18)["y"]
    assert_moments(new, stats.norm(-5, 2), N)
    assert np.abs(new[:, 0] - new[:, 1]).max() < 0.1
    assert_moments(
        result.predictive(fix={"effect": 0})(key(), group, 18)["y"], stats.norm(0, 0.01), N
    )
    for choices, message in [
        ({"redraw": "y"}, r"latent sites \['effect'\], not 'y'"),
        ({"redraw": ["effect"], "fix": ["effect"]}, "Choose one"),
        ({"fix": {"effect": np.zeros(5)}}, r"broadcast to its shape \(18,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.predictive(**choices)(key(), group, 18)


def standardised(x):
    return (x - x.mean()) / x.std()


@pytest.mark.parametrize(
    ("prepared", "kind", "new"),
    [
        (standardised, np.asarray, X[-3:]),
        (standardised, jnp.asarray, X[-3:]),
        (lambda x: standardised(x).to_numpy(), pd.Series, X[-3:]),
        (lambda x: x / x.max(), np.asarray, 2 * X),
    ],
    ids=["numpy", "jax", "pandas", "a wider range"],
)
def test_a_model_that_standardises_its_own_data_is_pointed_out(prepared, kind, new):
    def model(x, y=None):
        numpyro.sample("y", dist.Normal(line(prepared(x))), obs=y)

    result = drawn(model, kind(X), Z, size=8, b=2.0)
    with pytest.warns(jaxmc.ReliabilityWarning, match="standardises"):
        result.predict(key(), kind(new))
    assert result.predict(key(), kind(X))["y"].shape == (8, 50)


LOOKUPS = {
    "one_hot": lambda effect, group: jax.nn.one_hot(group, 3) @ effect,
    "scan": lambda effect, group: jax.lax.map(lambda one: effect[one], group),
}


def looked_up(lookup, group, y=None):
    effect = numpyro.sample("effect", dist.Normal().expand([3]))
    numpyro.sample("y", dist.Normal(LOOKUPS[lookup](effect, group), 0.01), obs=y)


@pytest.mark.parametrize("lookup", LOOKUPS)
def test_a_new_index_past_the_end_is_refused_however_it_is_spelt(lookup):
    effects = np.array([1.0, 2, 3])
    result = drawn(looked_up, lookup, np.arange(6) % 3, np.tile(effects, 2), effect=effects)
    predicted = result.predict(key(), lookup, np.array([2, 0]))["y"]
    np.testing.assert_allclose(predicted.mean(axis=0), [3, 1], atol=0.01)
    with pytest.raises(ValueError, match="index 3 of an axis of length 3"):
        result.predict(key(), lookup, np.array([3, 0]))


def test_the_baseline_of_a_one_hot_can_be_predicted():
    result = drawn(looked_up, "one_hot", np.arange(4), np.zeros(4), effect=np.ones(3))
    predicted = result.predict(key(), "one_hot", np.array([3, 0]))["y"]
    np.testing.assert_allclose(predicted.mean(axis=0), [0, 1], atol=0.01)


def test_the_code_of_the_fit_s_padding_is_no_group():
    def padded(group, counted, y=None):
        effect = numpyro.sample("effect", dist.Normal().expand([3]))
        numpyro.sample("y", dist.Normal(effect[group]).mask(counted), obs=y)

    group = np.arange(8) % 4
    result = drawn(padded, group, group < 3, np.zeros(8), effect=np.ones(3))
    with pytest.raises(ValueError, match="index 3 of an axis of length 3"):
        result.predict(key(), np.array([3, 0]), np.ones(2, bool))
