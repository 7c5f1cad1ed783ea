"""Models with a Gaussian field, on simulated data."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import shared
from against_nuts import compiled_fit
from numpyro.infer import NUTS
from shared import cost_of, row, sized, some

WANTED = 4_000
SIZE = sized(900, 100)


def scale(name):
    return numpyro.sample(name, dist.HalfNormal())


def grouped(y, *indices, sizes):
    """Nested or crossed, as the indices are."""
    mean = numpyro.sample("mu", dist.Normal(0, 5))
    for n, index in enumerate(indices):
        offsets = numpyro.sample(f"x{n}", dist.Normal().expand([sizes[n]]))
        mean += scale(f"tau{n}") * offsets[index]
    numpyro.sample("y", dist.Normal(mean, scale("sigma")), obs=y)


def spatial(y):
    """Counts on a lattice, with an intrinsic prior."""
    x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), y.shape))
    tau = scale("tau")
    squares = jnp.sum(jnp.diff(x, axis=0) ** 2) + jnp.sum(jnp.diff(x, axis=1) ** 2)
    numpyro.factor("neighbours", -squares / tau**2 / 2 - (y.size - 1) * jnp.log(tau))
    numpyro.sample("y", dist.Poisson(jnp.exp(x)), obs=y)


def series(y):
    x = numpyro.sample("x", dist.GaussianRandomWalk(scale("tau"), len(y)))
    numpyro.sample("y", dist.Normal(x, scale("sigma")), obs=y)


def problem(kind, size):
    """The model and the data, for a field of about this size."""
    rng = np.random.default_rng(0)
    if kind == "series":
        return series, (rng.normal(np.cumsum(rng.normal(0, 0.2, size))),)
    if kind == "spatial":
        wave = np.sin(np.arange(int(size**0.5)) / 3)
        return spatial, (rng.poisson(np.exp(4 + np.outer(wave, wave))),)
    first = rng.integers(size, size=10 * size)
    second = first // 20 if kind == "nested" else rng.integers(size // 20, size=len(first))
    y = rng.normal(rng.normal(0, 0.5, size)[first] + rng.normal(0, 0.5, size // 20)[second])
    return functools.partial(grouped, sizes=(size, size // 20)), (y, first, second)


def fields():
    for kind in some(("nested", "crossed", "spatial", "series")):
        model, data = problem(kind, SIZE)
        each, result = compiled_fit("sample", model, data, WANTED)
        ours, theirs = each * WANTED, cost_of(NUTS(model), data).compiled(WANTED)
        cells = {"Model": kind, "Effects": SIZE, "Method": shared.method_of(result)}
        row(cells | {"jaxmc's seconds": ours, "NUTS's seconds": theirs, "Ratio": theirs / ours})
