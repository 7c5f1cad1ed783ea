import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import jaxmc
from jaxmc.model.graph import closures, rerolling
from jaxmc.model.graph.rerolling import rerolled

X = np.linspace(0.1, 2, 48, dtype=np.float32)


def chain(x):
    return sum(jnp.log1p((x[n] - x[n - 1]) ** 2) * n for n in range(1, len(x)))


def interleaved(x):
    parts = [jnp.exp(x[n]) if n % 2 else jax.nn.relu(x[n] - 1) for n in range(len(x))]
    joined = jnp.concatenate([x[:3], *(jnp.sin(each)[None] for each in parts[::-1]), x[5:7]])
    return joined @ np.arange(len(joined), dtype=np.float32), parts[4]


def windows(x):
    rows = [jnp.cumsum(x[n : n + 3] * x[0]) for n in range(0, len(x), 3)]
    return jnp.sum(sum(rows, start=x[1]) ** 2), sum(rows[:9])


def loops(x):
    def orbit(start):
        return jax.lax.scan(lambda a, _: (jnp.cos(a * start), None), start, length=3)[0]

    return sum(map(orbit, x))


def own_derivatives(x):
    def tilted(slope):
        same = jax.custom_jvp(lambda a: a)
        same.defjvp(lambda a, change: (a[0], slope * change[0]))
        return same

    return sum(tilted(float(n))(jnp.exp(jnp.sin(each))) for n, each in enumerate(x))


def branches(x):
    """The branch that is not taken has no gradient."""
    return sum(jax.lax.cond(each > 1, lambda a: (a - 1) ** 0.5, jnp.sin, each) for each in x)


@pytest.mark.stacks
@pytest.mark.parametrize(
    "function", [chain, interleaved, windows, loops, own_derivatives, branches]
)
def test_values_and_gradients_are_those_of_the_loop(function, monkeypatch):
    monkeypatch.setattr(rerolling, "SHORT_GRAPH", 0)
    graph = closures.trace(function, None, X)[0]
    assert rerolled(graph) is not graph

    def both(graph):
        return jax.jit(lambda x: (graph((), [x]), jax.grad(lambda x: graph((), [x])[0])(x)))(X)

    for found, due in zip(*map(jax.tree.leaves, (both(rerolled(graph)), both(graph))), strict=True):
        np.testing.assert_allclose(found, due, 2e-5, 1e-5, equal_nan=False)


def test_the_graph_does_not_grow_with_the_loop():
    def size(count):
        return len(rerolled(closures.trace(chain, None, np.ones(count, np.float32))[0]).nodes)

    assert size(300) == size(150) < 100


def site_by_site(y):
    mu = numpyro.sample("mu", dist.Normal())
    for n, each in enumerate(y):
        effect = numpyro.sample(f"effect{n}", dist.Normal(mu))
        numpyro.sample(f"y{n}", dist.Normal(effect), obs=each)


@pytest.mark.slow
@pytest.mark.study
def test_sites_from_a_python_loop_are_fitted():
    y = np.linspace(-1, 3, 30)
    target = jaxmc.from_numpyro(site_by_site, y)
    result = jaxmc.sample(jax.random.key(0), target)
    one = {name: each[0] for name, each in result.samples.items()}
    np.testing.assert_allclose(
        target.log_density(one), log_density(site_by_site, (y,), {}, one)[0], 1e-5
    )
    mu = y.sum() / (len(y) + 2)
    means = {"mu": mu} | {f"effect{n}": (mu + y[n]) / 2 for n in range(30)}
    for name, mean in means.items():
        draws = result.samples[name]
        assert abs(draws.mean() - mean) < 4.5 * draws.std() / result.ess**0.5
    truth = stats.multivariate_normal.logpdf(y, cov=1 + 2 * np.eye(30))
    assert abs(result.log_evidence.value - truth) < 4.5 * result.log_evidence.standard_error
