"""What jaxmc says of its chains is what ArviZ says of their export."""

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import signal, special
from support import by_chains, key

import jaxmc
from jaxmc.diagnostics import chains
from jaxmc.diagnostics.mixing import Criteria, mixing_report
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.mcmc.adapt import selection, window

IS_NEW = hasattr(az, "diagnose")


def clinics(y):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 2)), numpyro.sample("tau", dist.HalfNormal())
    with numpyro.plate("clinic", len(y)):
        effect = numpyro.sample("effect", dist.Normal(mu, tau))
        numpyro.deterministic("chance", jax.nn.sigmoid(effect))
        numpyro.deterministic("is_high", 1 * (effect > mu))
        numpyro.sample("y", dist.Binomial(20, logits=effect), obs=y)


def schools(y, errors):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", 8):
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(mu, tau)), errors), obs=y)


def target_of(name):
    if name == "schools":
        data = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
        return jaxmc.from_numpyro(schools, *data)
    rng = np.random.default_rng(0)
    return jaxmc.from_numpyro(clinics, rng.binomial(20, special.expit(rng.normal(-1, 0.5, 150))))


def entries(dataset):
    return np.concatenate([each.values.ravel() for each in dataset.data_vars.values()])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")  # ArviZ's, on a folded constant
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("schools", marks=pytest.mark.stacks),
        pytest.param("clinics", marks=pytest.mark.study),
    ],
)
def test_a_reliable_result_passes_arviz_s_checks(name):
    result = by_chains(key(), target_of(name)).check()
    exported = result.to_arviz()
    posterior = exported.posterior.to_dataset() if IS_NEW else exported.posterior
    posterior = posterior.astype(float)
    r_hat = np.nanmax(entries(az.rhat(posterior)))
    bulk = entries(az.ess(posterior)).min()
    tail = entries(az.ess(posterior, method="tail", prob=(0.05, 0.95))).min()
    assert r_hat <= 1.01 and min(bulk, tail) >= 100 * posterior.sizes["chain"]
    figures = result.diagnostics
    assert figures.r_hat == pytest.approx(r_hat, abs=2e-4)
    assert (figures.bulk_ess, figures.tail_ess) == pytest.approx((bulk, tail), rel=5e-3)
    assert f"bulk_ess {figures.bulk_ess:.4g}" in str(result)
    if IS_NEW:
        assert not az.diagnose(exported, show_diagnostics=False)


@pytest.mark.stacks
@pytest.mark.parametrize("memory", [-0.3, 0.6])
@pytest.mark.parametrize("kind", [np.asarray, np.round])
def test_each_figure_is_that_of_arviz(memory, kind):
    draws = kind(signal.lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(16, 200))))
    found = chains.examine(draws.T.reshape(1, -1), np.zeros(draws.size), 16)
    assert found.r_hat[0] == pytest.approx(float(az.rhat(draws)), abs=1e-4)
    assert found.bulk_ess[0] == pytest.approx(float(az.ess(draws)), rel=1e-3)
    tail = az.ess(draws, method="tail", prob=(0.05, 0.95))
    assert found.tail_ess[0] == pytest.approx(float(tail), rel=1e-3)
    if IS_NEW:
        nested = az.rhat_nested(draws, superchain_ids=np.arange(16) % 4)
        assert found.nested_r_hat[0] == pytest.approx(float(nested), abs=1e-4)


def test_one_stray_chain_among_many_short_ones_is_seen():
    program = jaxmc.from_log_density(lambda x: -(x**2), 0.0).program
    draws = np.random.default_rng(0).normal(size=(63, 64)).astype(np.float32)
    criteria = Criteria(64, 63, 400)
    for gap in (0, 10):
        series = {program.layout.sites[0].name: (draws + gap * (np.arange(64) == 5)).ravel()}
        report = mixing_report(program, series, 0 * draws.ravel(), criteria)
        assert report.diagnostics.r_hat < criteria.most_r_hat
        assert report.verdict.has(Problem.UNMIXED) == bool(gap)


def test_the_chains_that_go_on_come_from_every_group():
    centres = np.random.default_rng(0).normal(0, 0.4, (3_000, 32))
    centres[7, 11] += 6
    centres[100:140, 23] -= 2
    for choose in (selection.farthest, jax.jit(selection.farthest, static_argnums=1)):
        chosen = set(choose(centres, 8).tolist())
        assert len(chosen) == 8 and {11, 23} <= chosen


def test_a_gap_is_told_from_slow_chains_and_from_noise():
    noise = np.random.default_rng(0).normal(size=(1_000, 10, 32))
    gap = 20 * (np.arange(1_000) == 3)[:, None, None] * (np.arange(32) < 5)
    assert window.are_apart(noise + gap)
    assert not window.are_apart(noise)
    assert not window.are_apart(noise.cumsum(axis=1) + 10 * gap)
