"""Models with a Gaussian field, on simulated data, at a usual size and at ten times that."""

import functools
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import shared
from hierarchical import WANTED, at_equal_ess, nutpie
from numpyro.infer import NUTS
from shared import clocked, cost_of, in_new_process, installed, row, sized, some

import jaxmc


def scale(name):
    return numpyro.sample(name, dist.HalfNormal())


def grouped(y, *indices, sizes):
    """Nested or crossed, as the indices are."""
    mean = numpyro.sample("mu", dist.Normal(0, 5))
    for n, index in enumerate(indices):
        offsets = numpyro.sample(f"x{n}", dist.Normal().expand([sizes[n]]))
        mean += scale(f"tau{n}") * offsets[index]
    numpyro.sample("y", dist.Normal(mean, scale("sigma")), obs=y)


def grouped_in_pymc(pm, y, *indices, sizes):
    mean = pm.Normal("mu", 0, 5)
    for n, index in enumerate(indices):
        mean += pm.HalfNormal(f"tau{n}") * pm.Normal(f"x{n}", shape=sizes[n])[index]
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)


def spatial(y):
    """Counts on a lattice, with an intrinsic prior."""
    x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), y.shape))
    tau = scale("tau")
    squares = jnp.sum(jnp.diff(x, axis=0) ** 2) + jnp.sum(jnp.diff(x, axis=1) ** 2)
    numpyro.factor("neighbours", -squares / tau**2 / 2 - (y.size - 1) * jnp.log(tau))
    numpyro.sample("y", dist.Poisson(jnp.exp(x)), obs=y)


def spatial_in_pymc(pm, y):
    x, tau = pm.Flat("x", shape=y.shape), pm.HalfNormal("tau")
    squares = ((x[1:] - x[:-1]) ** 2).sum() + ((x[:, 1:] - x[:, :-1]) ** 2).sum()
    pm.Potential("neighbours", -squares / tau**2 / 2 - (y.size - 1) * pm.math.log(tau))
    pm.Poisson("y", pm.math.exp(x), observed=y)


def series(y):
    x = numpyro.sample("x", dist.GaussianRandomWalk(scale("tau"), len(y)))
    numpyro.sample("y", dist.Normal(x, scale("sigma")), obs=y)


def series_in_pymc(pm, y):
    tau = pm.HalfNormal("tau")
    x = pm.GaussianRandomWalk("x", sigma=tau, init_dist=pm.Normal.dist(0, tau), shape=len(y))
    pm.Normal("y", x, pm.HalfNormal("sigma"), observed=y)


def problem(kind, size):
    """The model, its twin in PyMC, and the data, for a field of about this size."""
    rng = np.random.default_rng(0)
    if kind == "series":
        return series, series_in_pymc, (rng.normal(np.cumsum(rng.normal(0, 0.2, size))),)
    if kind == "spatial":
        wave = np.sin(np.arange(int(size**0.5)) / 3)
        return spatial, spatial_in_pymc, (rng.poisson(np.exp(4 + np.outer(wave, wave))),)
    first = rng.integers(size, size=10 * size)
    second = first // 20 if kind == "nested" else rng.integers(size // 20, size=len(first))
    y = rng.normal(rng.normal(0, 0.5, size)[first] + rng.normal(0, 0.5, size // 20)[second])
    sizes = size, size // 20
    models = (functools.partial(each, sizes=sizes) for each in (grouped, grouped_in_pymc))
    return *models, (y, first, second)


def fit(kind, size):
    """Seconds for `WANTED` effective draws once compiled, and the result."""
    model, _, data = problem(kind, size)
    target = jaxmc.from_numpyro(model, *data)
    jaxmc.sample(jax.random.key(0), target)
    seconds, result = clocked(jaxmc.sample, jax.random.key(1), target)
    return seconds * WANTED / float(result.check().ess), result


def glmmtmb(data):
    """Seconds for the Laplace approximation's maximum and standard errors, which are no draws."""
    with tempfile.NamedTemporaryFile(suffix=".txt") as table:
        np.savetxt(table.name, np.column_stack(data), header="y first second", comments="")
        command = ["Rscript", Path(__file__).with_name("grouped.R"), table.name]
        return float(subprocess.check_output(command))


def has_glmmtmb():
    check = ["Rscript", "-e", "library(glmmTMB)"]
    return shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode


def fields():
    if not (with_r := has_glmmtmb()):
        print("glmmTMB is left out: it needs Rscript on the PATH.", file=sys.stderr)
    with_nutpie = installed("nutpie", "pymc")
    for kind in some(("nested", "crossed", "spatial", "series")):
        for size in sized((400, 4_000), (100,)):
            model, twin, data = problem(kind, size)
            ours, result = fit(kind, size)
            has_groups = kind in ("nested", "crossed")
            cells = {"Model": kind, "Effects": size, "Method": shared.method_of(result)}
            peers = {
                "NUTS": cost_of(NUTS(model), data).compiled(WANTED) / ours,
                "nutpie": at_equal_ess(nutpie(twin, data)) / ours if with_nutpie else "",
                "glmmTMB": glmmtmb(data) / ours if with_r and has_groups else "",
            }
            row(cells | {"Seconds": ours} | {f"Ratio to {k}": ratio for k, ratio in peers.items()})


def first_fit(kind, size):
    model, _, data = problem(kind, size)
    seconds, result = clocked(jaxmc.sample, jax.random.key(0), jaxmc.from_numpyro(model, *data))
    draws = sum(each.nbytes for each in result.samples.values()) / 1e9
    return {
        "Method": shared.method_of(result),
        "Seconds": seconds,
        "ESS": float(result.ess),
        "Draws, GB": draws,
        "Peak beyond them, GB": shared.peak_gb() - draws,
    }


def field_scaling():
    """A first fit of each in a process of its own, whose peak memory is then the fit's."""
    sizes = ("nested", 10_000), ("nested", 100_000), ("series", 5_000), ("series", 50_000)
    for kind, size in sized(sizes, [("nested", 100)]):
        with jax.enable_x64():
            row({"Model": kind, "Effects": size} | in_new_process(first_fit, kind, size)[1])
