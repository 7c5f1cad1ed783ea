"""Leave-one-out and cross-validation, against a Gaussian model's closed form."""

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import N, assert_close, compilations, key, quietly

import jaxmc

GROUP = np.repeat(np.arange(5), 4)
Y = np.random.default_rng(0).normal(np.array([-1.0, 0, 1, 2, 0.5])[GROUP])
COVARIANCE = 1 + (GROUP[:, None] == GROUP) + np.eye(20)
OUTLIER = np.where(np.arange(20) == 7, 12.0, Y)


def groups(y, kept=np.ones(20, bool)):  # noqa: B008
    mu = numpyro.sample("mu", dist.Normal())
    effect = numpyro.sample("effect", dist.Normal(mu).expand([5]))
    with numpyro.plate("row", 20), numpyro.handlers.mask(mask=kept):
        numpyro.sample("y", dist.Normal(effect[GROUP]), obs=y)


def error_of(loo):
    """ArviZ 0.x divides the variance by n, where 1.x divides it by n − 1."""
    count = loo.n_data_points
    return loo.se * (1 if hasattr(az, "diagnose") else np.sqrt(count / (count - 1)))


def known(folds, y=Y, kept=True):
    """Each row's log density given the other folds, and the sd of one draw's likelihood ratio."""
    found = []
    for row, fold in enumerate(folds):
        rest = (folds != fold) & kept
        gain = np.linalg.solve(COVARIANCE[np.ix_(rest, rest)], COVARIANCE[rest, row])
        mean, variance = gain @ y[rest], COVARIANCE[row, row] - gain @ COVARIANCE[rest, row]
        first = stats.norm.pdf(y[row], mean, variance**0.5)
        second = stats.norm.pdf(y[row], mean, (variance - 0.5) ** 0.5) / (4 * np.pi) ** 0.5
        found.append((np.log(first), np.sqrt(second / first**2 - 1)))
    return np.transpose(found)


@pytest.fixture(scope="module")
def result():
    return jaxmc.sample(key(), jaxmc.from_numpyro(groups, Y))


@pytest.mark.stacks
def test_leave_one_out(result):
    without = jaxmc.leave_one_out(result)
    # Weights 1 / likelihood have a relative sd of about 1 here.
    assert_close(without.pointwise, known(np.arange(20))[0], 1 / np.sqrt(without.ess))
    theirs = az.loo(result.to_arviz(log_likelihood=True), pointwise=True)
    terms = theirs.elpd_i if hasattr(theirs, "elpd_i") else theirs.loo_i
    np.testing.assert_allclose(without.pointwise, terms, atol=0.005)
    assert tuple(without.elpd) == pytest.approx((float(terms.sum()), error_of(theirs)), abs=0.02)
    assert str(without).endswith("of 20 observations\nreliable")


@pytest.mark.parametrize(
    "folds",
    [4, np.array(list("abcde"))[GROUP], [np.arange(6), [10, 19]]],
    ids=["random", "groups", "indices"],
)
def test_folds(result, folds):
    found = jaxmc.cross_validate(key(), result, folds)
    numbers = np.asarray(found.folds)
    sizes = {int: [5] * 4, np.ndarray: [4] * 5, list: [6, 2]}[type(folds)]
    assert np.bincount(numbers[numbers >= 0]).tolist() == sizes
    values, spreads = known(numbers)[:, numbers >= 0]
    assert_close(found.pointwise[numbers >= 0], values, spreads / np.sqrt(N / 2))
    error = np.sqrt(len(values) * values.var(ddof=1))
    assert tuple(found.elpd) == pytest.approx((values.sum(), error), abs=0.2)
    assert found.elpd.reliable and f"by {len(sizes)} refits" in str(found)


def test_later_folds_compile_nothing(result):
    jaxmc.cross_validate(key(), result, 4)
    with compilations() as compiled:
        jaxmc.cross_validate(key(1), result, 4)
    assert not compiled


def test_only_the_doubtful_points_are_refitted():
    result = jaxmc.sample(key(), jaxmc.from_numpyro(groups, OUTLIER))
    with pytest.warns(jaxmc.ReliabilityWarning, match="cross_validate"):
        without = jaxmc.leave_one_out(result)
    doubtful = ~np.asarray(without.reliable)
    assert doubtful[7] and not without.elpd.reliable and "\n7 " in str(without)
    # So far out, a likelihood rests on the few highest draws, and that is said too.
    with pytest.warns(jaxmc.ReliabilityWarning, match=r"observations \[7\]"):
        mended = jaxmc.cross_validate(key(), result, without)
    np.testing.assert_array_equal(mended.folds >= 0, doubtful)
    np.testing.assert_array_equal(mended.pointwise[~doubtful], without.pointwise[~doubtful])
    exact = known(np.arange(20), OUTLIER)[0]
    assert abs(mended.pointwise[7] - exact[7]) < 0.25 * abs(exact[7])


@pytest.mark.stacks
def test_masked_rows_are_left_out():
    kept = np.arange(20) % 4 > 0
    result = jaxmc.sample(key(), jaxmc.from_numpyro(groups, np.where(kept, Y, np.nan), kept))
    values, spreads = known(np.arange(20) // 2, kept=kept)[:, kept]
    found = jaxmc.cross_validate(key(), result, np.arange(20) // 2)
    assert_close(found.pointwise[kept], values, spreads / np.sqrt(N / 2))
    assert not found.pointwise[~kept].any()

    idata = result.to_arviz(log_likelihood=True, posterior_predictive=True)
    with quietly():
        assert jaxmc.leave_one_out(result).elpd.standard_error == pytest.approx(
            error_of(az.loo(idata)), 0.01
        )
    chances = az.loo_pit(idata)["y"] if hasattr(az, "diagnose") else az.loo_pit(idata, y="y")
    precision = np.linalg.inv(COVARIANCE[np.ix_(kept, kept)])
    exact = stats.norm.cdf(precision @ Y[kept] / np.sqrt(np.diag(precision)))
    assert_close(chances, exact, 0.5 / np.sqrt(N / 4))
    assert idata.masked_predictive["y"]["row"].values.tolist() == [0, 4, 8, 12, 16]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": np.arange(19)}, r"shape \(19,\), but site 'y' has .* \(20,\)"),
        ({"folds": 21}, "has 20 observations"),
        ({"folds": 1}, "at least 2"),
        ({"folds": [[0, 1], [1, 2]]}, "shares an observation"),
        ({"folds": [[20]]}, "indices of the 20"),
        ({"site": "z"}, r"one of \['y'\]"),
    ],
)
def test_bad_folds(result, arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.cross_validate(key(), result, **arguments)


def test_data_that_were_changed_in_place():
    y = Y.copy()
    result = jaxmc.sample(key(), jaxmc.from_numpyro(groups, y))
    y += 1
    with pytest.raises(ValueError, match="changed in place"):
        jaxmc.cross_validate(key(), result)
