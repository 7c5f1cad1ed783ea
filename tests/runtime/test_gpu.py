"""The branches that a GPU takes, forced on a CPU."""

import collections
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import sparse, stats
from support import N, assert_close, assert_mean, compilations, drawn, key, model

import jaxmc
from jaxmc.marginal.linalg import ordering
from jaxmc.mcmc.kernels.metric import Metric
from jaxmc.runtime import batching, cache, control, devices

GROUPS = 300
SEEN = np.random.default_rng(0).normal(0, 5**0.5, GROUPS)


def pretend(monkeypatch, gigabytes):
    memory = {"bytes_limit": gigabytes * 2**30}
    card = types.SimpleNamespace(platform="gpu", memory_stats=lambda: memory)
    monkeypatch.setattr(devices, "device", lambda: card)


@pytest.fixture
def gpu(monkeypatch):
    """It counts the programs that Python starts, each of which it may wait for, and their bytes."""
    used = collections.Counter()

    def counting(key, make):
        def run(*leaves):
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
                used["programs"] += 1
                used["bytes"] += sum(each.nbytes for each in leaves if type(each) is np.ndarray)
            return cache.cached(("gpu", key), make)(*leaves)

        return run

    pretend(monkeypatch, 8)
    monkeypatch.setattr(control, "cached", counting)
    return used


def effects(y):
    tau = numpyro.sample("tau", dist.HalfNormal(5))
    x = numpyro.sample("x", dist.Normal(0, tau).expand([len(y)]))
    numpyro.sample("y", dist.Normal(x), obs=y)


def scale_of(y):
    grid = np.linspace(0.01, 5, 2_000)
    density = stats.norm.logpdf(y[:, None], 0, np.hypot(1, grid)).sum(0) - grid**2 / 50
    weights = np.exp(density - density.max())
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5


def level(y):
    model(y + 0.0)


ROUTES = {  # a fit, its site, the mean and sd there, and the most programs
    "mixture": (jaxmc.sample, level, SEEN[:8], "mu", (SEEN[:8].sum() / 9, 1 / 3), 30),
    "nested": (jaxmc.sample, effects, SEEN, "tau", scale_of(SEEN), 45),
    "chains": (
        lambda *a: jaxmc.hmc(*a, 20),
        level,
        SEEN[:8],
        "mu",
        (SEEN[:8].sum() / 9, 1 / 3),
        60,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_a_second_fit_compiles_nothing_and_seldom_waits(gpu, route):
    sampler, function, y, site, moments, most = ROUTES[route]
    target = jaxmc.from_numpyro(function, y)
    sampler(key(), target)
    gpu.clear()
    with compilations() as compiled:
        result = sampler(key(1), target)
    assert not compiled
    assert 0 < gpu["programs"] <= most
    assert gpu["bytes"] < 4 * N * GROUPS  # which one round's noise alone would exceed
    assert_mean(result.samples[site], *moments, result.ess)


def test_columns_go_side_by_side(gpu):
    x = np.random.default_rng(0).normal(size=(N, GROUPS))
    result = drawn(effects, SEEN, tau=1.0, x=x)
    assert "scan[" not in str(jax.make_jaxpr(lambda x: batching.in_turn(jnp.sort, x, N))(x.T))
    median, error = result.quantile(0.5)
    assert_close(median["x"], 0, error["x"].mean())


def test_a_step_has_no_branch(gpu):
    unit = Metric.unit(50, np.float32)
    assert "cond" not in str(jax.make_jaxpr(Metric.velocity)(unit, np.ones((50, 8))))


def test_a_lattice_is_factorised_in_few_turns(gpu):
    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(100, 100))
    plan, _ = ordering.analyse(sparse.kronsum(line, line))
    assert len(plan.updates) <= 2 * ordering.MOST_LEVELS


def test_blocks_follow_the_memory_of_the_card(monkeypatch):
    blocks = []
    for gigabytes in (8, 64):
        pretend(monkeypatch, gigabytes)
        blocks.append(batching.default_plan(100_000, 0, False, False).block)
    assert blocks[1] == 8 * blocks[0]
