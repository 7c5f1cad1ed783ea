"""How much a first fit compiles. XLA's time follows the number of operations."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax._src import compiler
from support import key

import jaxmc

X = np.random.default_rng(0).normal(size=(2, 24))


def small(y):
    mu, scale = numpyro.sample("mu", dist.StudentT(4)), numpyro.sample("scale", dist.Gamma(2, 1))
    numpyro.sample("y", dist.Normal(mu, scale), obs=y)


def with_a_field(y):
    x = numpyro.sample("x", dist.Normal(0, numpyro.sample("tau", dist.Gamma(2, 1))).expand([24]))
    numpyro.sample("y", dist.Normal(x), obs=y)


def bilinear(y):
    a, b = (numpyro.sample(name, dist.Gamma(9, 9).expand([24])) for name in "ab")
    numpyro.sample("y", dist.Normal(a * b), obs=y)


def operations(text):
    return str(text).count("stablehlo.")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "route", "most"),
    [(small, "Student-t", 11.5), (with_a_field, "nested", 12.5), (bilinear, "hmc", 14)],
)
def test_the_operations_as_a_multiple_of_one_gradient(model, route, most, monkeypatch):
    def counted(backend, module, *args, **kwargs):
        compiled.append(operations(module))
        return usual(backend, module, *args, **kwargs)

    jaxmc.sample(key(), jaxmc.from_numpyro(model, X))  # compiles what all models of a size share
    compiled, usual = [], compiler.compile_or_get_cached
    monkeypatch.setattr(compiler, "compile_or_get_cached", counted)
    target = jaxmc.from_numpyro(model, X[:1])
    (attempt,) = jaxmc.sample(key(), target).attempts
    flat = target.unconstrained
    gradient = jax.jit(jax.value_and_grad(flat.log_density)).lower(np.zeros(flat.size))
    assert route in attempt and compiled
    assert sum(compiled) / operations(gradient.as_text()) < most
