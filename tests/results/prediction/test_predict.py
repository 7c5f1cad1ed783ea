"""Predictions at other arguments, against closed forms."""

import pickle

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats
from support import N, Y, assert_moments, conjugate, key

import jaxmc

GROUP = np.array([0, 0, 1, 1, 1, 2])
READINGS = np.array([2.0, 3.0, -1.0, 0.0, 1.0, 4.0])


def groups(group, count, y=None):
    mu = numpyro.sample("mu", dist.Normal())
    with numpyro.plate("group_name", count):
        effect = numpyro.sample("effect", dist.Normal(mu))
    with numpyro.plate("row", len(group)):
        numpyro.sample("y", dist.Normal(numpyro.deterministic("mean", effect[group])), obs=y)


def given(prior, seen, y):
    """Of each element of a normal vector, when the elements `seen` are read with unit noise."""
    gain = np.linalg.solve(prior[np.ix_(seen, seen)] + np.eye(len(seen)), prior[seen]).T
    return gain @ y, np.diag(prior - gain @ prior[seen])


@pytest.fixture(scope="module")
def fitted():
    return jaxmc.sample(key(), jaxmc.from_numpyro(groups, GROUP, 3, READINGS))


def assert_groups(predictions, ess):
    means, variances = given(1 + np.eye(5), GROUP, READINGS)
    assert predictions.keys() == {"mean", "y"}
    for column, group in enumerate((2, 4)):
        for site, noise in (("mean", 0), ("y", 1)):
            known = stats.norm(means[group], np.sqrt(variances[group] + noise))
            assert_moments(predictions[site][:, column], known, ess)


@pytest.mark.parametrize("y", [None, np.full(2, np.nan)])
def test_a_known_group_and_a_new_one(fitted, y):
    predictions = pickle.loads(pickle.dumps(fitted)).predict(key(1), np.array([2, 4]), 5, y=y)
    assert_groups(predictions, fitted.ess)
    np.testing.assert_array_equal(predictions["mean"][:, 0], fitted.samples["effect"][:, 2])


@pytest.mark.stacks
def test_weighted_draws_and_their_export(tmp_path):
    target = jaxmc.from_numpyro(groups, GROUP, 3, READINGS)
    wide = {"mu": dist.Normal(1, 1.2), "effect": dist.Normal(1, 1.6).expand([3])}
    weighted = jaxmc.importance(key(), target, 5 * N, proposal=wide)
    predictions = weighted.predict(key(1), np.array([2, 4]), 5)
    assert_groups(predictions, weighted.ess / 2)
    coords = {"row": list("abcdef")}
    weighted.to_arviz(predictions=predictions, coords=coords, key=key(2)).to_netcdf(tmp_path / "a")
    idata = az.from_netcdf(tmp_path / "a")
    assert idata.predictions["y"].dims == ("chain", "draw", "row")
    np.testing.assert_array_equal(
        idata.predictions["mean"][..., 0], idata.posterior["effect"][..., 2]
    )
    assert set(idata.constant_data.data_vars) == {"group", "count"}
    np.testing.assert_array_equal(idata.constant_data["group"], GROUP)
    with pytest.raises(ValueError, match="20,000 draws each"):
        weighted.to_arviz(predictions={"y": np.zeros((7, 2))})


def test_constant_data_are_those_of_the_fit():
    def line(frame):
        slope = numpyro.sample("slope", dist.Normal())
        numpyro.sample("y", dist.Normal(slope * frame["x"].to_numpy()), obs=frame["y"].to_numpy())

    frame = pd.DataFrame({"x": [1.0, 2.0, 3.0], "y": Y, "name": list("abc")})
    result = jaxmc.sample(key(), jaxmc.from_numpyro(line, frame))
    frame.loc[0, "x"] = 9.0
    constants = result.to_arviz().constant_data
    assert list(constants.data_vars) == ["frame.x"] and constants["frame.x"][0] == 1


def walk(length, y=None):
    x = numpyro.sample("x", dist.GaussianRandomWalk(1.0, length))
    numpyro.sample("y", dist.Normal(x), obs=y)


def process(length, y=None):
    covariance = np.minimum.outer(*[np.arange(length) + 1.0] * 2)
    x = numpyro.sample("x", dist.MultivariateNormal(covariance_matrix=covariance))
    numpyro.sample("y", dist.Normal(x), obs=y)


def steps(length, y=None):
    def step(level, reading):
        level = numpyro.sample("x", dist.Normal(level))
        numpyro.sample("y", dist.Normal(level), obs=reading)
        return level, None

    scan(step, 0.0, y, length=length)


@pytest.mark.slow
@pytest.mark.parametrize("model", [walk, process, steps])
def test_a_forecast(model):
    result = jaxmc.sample(key(), jaxmc.from_numpyro(model, 3, Y))
    means, variances = given(np.minimum.outer(*[np.arange(6) + 1.0] * 2), np.arange(3), Y)
    forecast = result.predict(key(1), 6)["y"]
    assert_moments(forecast, stats.norm(means, np.sqrt(variances + 1)), result.ess)


def test_each_result_keeps_its_own_model():
    """These two share one compiled program."""

    def shifted(offset):
        def model(y):
            numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal()) + offset), obs=y)

        return jaxmc.sample(key(), jaxmc.from_numpyro(model, Y + offset))

    results = {offset: shifted(offset) for offset in (10.0, 20.0)}
    for offset, result in results.items():
        known = stats.norm(1 + offset, 1.25**0.5)
        assert_moments(result.predict(key(), None)["y"], known, result.ess)
    with pytest.raises(ValueError, match="lost its model in jit"):
        jax.jit(lambda result: result)(result).predict(key(), None)


def test_under_jit():
    result = jaxmc.sample(key(), conjugate())
    predictions = jax.jit(lambda key: result.predict(key, jnp.zeros(2)))(key())
    assert_moments(predictions["y"], stats.norm(1, 1.25**0.5), result.ess)


def test_what_cannot_be_predicted_is_refused(fitted):
    with pytest.raises(ValueError, match="index 3 of an axis of length 3"):
        fitted.predict(key(), np.array([3]), 3)

    def league(count, rows):
        numpyro.sample("skill", dist.ZeroSumNormal(1.0, (count,)))
        noise = numpyro.sample("noise", dist.Normal().expand([rows]))
        numpyro.sample("y", dist.Normal(noise), obs=np.zeros(rows))

    target = jaxmc.from_numpyro(league, 2, 3)
    result = jaxmc.importance(key(), target, N, proposal=jaxmc.proposals.prior(target))
    with pytest.raises(ValueError, match=r"'skill' has shape \(3,\).*depend on each other"):
        result.predict(key(), 3, 3)
    with pytest.raises(ValueError, match="'noise' has an element for each fitted row"):
        result.predict(key(), 2, 2)
