"""`sample_many`, and batches of results."""

import _thread
import pickle

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from support import Y, assert_close, conjugate, drawn, key, model

import jaxmc
from jaxmc.automatic.data_sets import DataSets
from jaxmc.results import members

DATA = Y + np.arange(7)[:, None]
MEANS = DATA.sum(axis=1) / 4


def shifted(group, y):
    mu = numpyro.sample("mu", dist.Normal().expand([2]))
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", dist.Normal(mu[group]), obs=y)


@pytest.mark.slow
@pytest.mark.stacks
def test_bad_data_sets_cost_the_others_nothing():
    groups, data = np.zeros((7, 3), int), DATA.copy()
    data[2, 0], groups[5, 1] = np.nan, 2
    with pytest.warns(jaxmc.ReliabilityWarning, match="members 2, 5 are not"):
        fits = jaxmc.sample_many(key(), shifted, groups, data, num_samples=1_000, batch_size=2)
    good = ~np.isin(np.arange(7), [2, 5])
    assert fits.reliable.tolist() == good.tolist() and np.isnan(fits.samples["mu"][~good]).all()
    assert "contain NaN" in fits.problems[0] and "[5]: The model takes index 2" in fits.problems[1]
    value, error = fits[good].expectation(lambda draw: draw["mu"][0])
    assert_close(value, MEANS[good], error)
    assert "5 of 7 members are reliable" in repr(fits) and fits[-1].reliable
    assert fits.summary().loc[(6, "mu[0]"), "mean"] == pytest.approx(value[-1], 1e-4)
    with pytest.warns(jaxmc.ReliabilityWarning, match="members 2, 5 are not"):
        exported = fits.to_arviz()
    assert exported.posterior["mu"].shape == (4, 250, 7, 2)
    assert exported.member_stats["reliable"].values.tolist() == good.astype(int).tolist()
    assert pickle.loads(pickle.dumps(fits[:2])).ess.tolist() == fits.ess[:2].tolist()


@pytest.mark.slow
@pytest.mark.study
def test_a_member_that_float32_spoils_is_fitted_again():
    def level(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(0, 1e9))), obs=y)

    def mean(result):
        return np.mean(result.samples["mu"], dtype=float)

    fits = jaxmc.sample_many(key(), level, np.stack([Y, Y + 1e8], 1), in_axes=1, keep=mean)
    assert_close(fits.kept, Y.mean() + np.array([0, 1e8]), (3 * fits.ess) ** -0.5)
    with pytest.raises(ValueError, match="hold no draws"):
        fits.summary()


def in_numpy(y):
    model(np.log(y))


def test_a_model_that_needs_its_data_is_fitted_directly_and_ctrl_c_keeps_the_members_so_far():
    def mean(result):
        if (found := result.samples["mu"].mean()) > MEANS[2] + 0.3:
            _thread.interrupt_main()
        return found

    with pytest.raises(KeyboardInterrupt) as interrupt:
        jaxmc.sample_many(key(), in_numpy, np.exp(DATA), keep=mean)
    fits = interrupt.value.result
    assert len(fits) == 3
    assert_close(fits.kept, MEANS[:3], 0.5 / np.sqrt(fits.ess))


@pytest.mark.parametrize(
    ("args", "in_axes", "message"),
    [
        ((DATA, Y), 0, r"one number of data sets, not \[3, 7\]"),
        ((DATA, 2.0), 0, "Argument 1 has no axis 0"),
        (([Y, Y[:2]],), 0, "pad them"),
        ((DATA,), (0, None), "for each of 1 arguments"),
        ((DATA,), (None,), "one number of data sets"),
    ],
)
def test_arguments_that_are_no_data_sets(args, in_axes, message):
    with pytest.raises(ValueError, match=message):
        DataSets.of(args, in_axes)


@pytest.mark.stacks
def test_a_batch_of_any_sampler_has_members():
    draws = np.random.default_rng(0).normal(MEANS[:3, None], 0.5, (3, 400))
    each = [drawn(model, y, size=400, mu=mu) for y, mu in zip(DATA, draws, strict=False)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    assert len(batch) == len([*batch]) == 3 and len(batch[1:]) == 2
    assert "3 of 3 members are reliable" in repr(batch)
    np.testing.assert_allclose(batch.summary()["mean"], draws.mean(axis=1), rtol=1e-5)
    exported = batch.to_arviz(log_likelihood=True)
    assert exported.log_likelihood["y"].dims == ("chain", "draw", "member", "row")
    np.testing.assert_array_equal(exported.observed_data["y"], DATA[:3])
    with pytest.raises(TypeError, match="Only a batch"):
        len(batch[0])


def test_members_of_different_methods_share_their_chains():
    from_weights = jaxmc.sample(key(), conjugate())
    from_chains = from_weights._replace(_weighting=type(from_weights._weighting)(num_chains=8))
    exported = members.to_arviz([from_weights, from_chains])
    by_chain = np.asarray(from_chains.samples["mu"]).reshape(-1, 8).T
    np.testing.assert_array_equal(exported.posterior["mu"][..., 1], by_chain.reshape(4, -1))
