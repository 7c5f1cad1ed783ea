"""Models with a Gaussian field, on simulated data, at a usual size and at ten times that."""

import functools
import resource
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
from hierarchical import WANTED, at_equal_ess, nutpie, nuts
from shared import clocked, report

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
    jaxmc.sample(jax.random.key(0), target, 100)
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


def fields(sizes=(400, 4_000)):
    if not (with_r := has_glmmtmb()):
        print("glmmTMB is left out: it needs Rscript on the PATH, as from conda-forge's r-glmmtmb.")
    for size in sizes:
        for kind in ("nested", "crossed", "spatial", "series"):
            model, twin, data = problem(kind, size)
            ours, result = fit(kind, size)
            label = f"{kind}, {size:,} [{result.method}]"
            report(label, ours, at_equal_ess(nuts(model, data, "parallel")), "NUTS")
            report(label, ours, at_equal_ess(nutpie(twin, data)), "nutpie")
            if with_r and kind in ("nested", "crossed"):
                report(label, ours, glmmtmb(data), "glmmTMB, which approximates")


def field_scaling():
    """A first fit of each in a process of its own, whose peak memory is then the fit's."""
    for kind, size in (("series", 50_000), ("nested", 100_000)):
        for each in (size // 10, size):
            subprocess.run([sys.executable, __file__, kind, str(each)], check=True)


if __name__ == "__main__":
    model, _, data = problem(sys.argv[1], int(sys.argv[2]))
    seconds, result = clocked(jaxmc.sample, jax.random.key(0), jaxmc.from_numpyro(model, *data))
    draws = sum(each.nbytes for each in result.samples.values()) / 1e9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(*sys.argv[1:], f"{seconds:.0f} s, {peak - draws:.1f} GB beyond {draws:.1f} GB of draws,")
    print(f"  ess {result.ess:.0f}", *result.attempts, flush=True)
