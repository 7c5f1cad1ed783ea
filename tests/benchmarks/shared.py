"""Timing, tables, and simulated models."""

import importlib.util
import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size

TINY = "JAXMC_TINY_BENCHMARKS" in os.environ
CORES = os.cpu_count()


def sized(usual, tiny):
    return tiny if TINY else usual


def some(cases):
    """All of them, or in a tiny run the first."""
    return list(cases)[: sized(None, 1)]


def installed(*packages):
    missing = [each for each in packages if importlib.util.find_spec(each) is None]
    if missing:
        print(f"{missing[0]} is left out: install jaxmc[benchmark].", file=sys.stderr)
    return not missing


def clocked(function, *args):
    start = time.perf_counter()
    value = function(*args)
    jax.block_until_ready(value)
    return time.perf_counter() - start, value


def in_new_process(function, *args):
    """The seconds from its start to its exit, and the function's value.

    A tiny run measures nothing, and so spares itself the process.
    """
    if TINY:
        return clocked(function, *args)
    module = function.__module__
    code = f"import json, {module}; print(json.dumps({module}.{function.__name__}(*{args!r})))"
    environment = {
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "JAX_ENABLE_X64": str(jax.config.jax_enable_x64),
    }
    options = {"cwd": Path(__file__).parent, "env": os.environ | environment}
    seconds, output = clocked(
        lambda: subprocess.check_output([sys.executable, "-c", code], **options)
    )
    return seconds, json.loads(output.splitlines()[-1])


def peak_gb():
    unit = 1 if sys.platform == "darwin" else 1_024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def least_ess(chains):
    """Over the coordinates of an array (chain, draw, coordinate)."""
    starts = range(0, chains.shape[2], 500)  # the Fourier transforms take much memory
    parts = (np.asarray(chains[..., start : start + 500], float) for start in starts)
    return float(min(effective_sample_size(part).min() for part in parts))


class Cost(NamedTuple):
    """Of a chain, in seconds."""

    warming: float
    effective_draw: float

    def compiled(self, ess):
        """Warm-up is paid once, and the draws are credited with perfect scaling over the cores."""
        return self.warming + self.effective_draw * ess / CORES


def cost_of(kernel, args, sites=None, start=None, warmup=500):
    """Of one of NumPyro's kernels. It draws for 2,000 steps and an ESS of 200, or for 15 s."""

    def step(state, _):
        state = kernel.sample(state, args, {})
        return state, jnp.concatenate([state.z[site].ravel() for site in sites or state.z])

    def compiled():
        state = kernel.init(jax.random.key(0), warmup, start, args, {})
        advance = jax.jit(lambda state: jax.lax.scan(step, state, length=warmup))
        return advance.lower(state).compile(), state

    advance, state = compiled()
    warming, (state, block) = clocked(advance, state)
    draws, seconds, ess = np.asarray(block)[:0], 0, 0
    while seconds < sized(15, 1e-9) and not (len(draws) >= 2_000 and ess >= 200):
        elapsed, (state, block) = clocked(advance, state)
        draws, seconds = np.concatenate([draws, block]), seconds + elapsed
        ess = min(least_ess(draws[None]), len(draws))
    return Cost(warming, seconds / ess)


heading = []  # of the table that is being printed


def row(cells):
    """Print a row of a Markdown table, under a new heading if its columns are new."""
    if list(cells) != heading:
        heading[:] = cells
        print("\n| " + " | ".join(cells) + " |\n" + "| --- " * len(cells) + "|")
    print("| " + " | ".join(map(in_figures, cells.values())) + " |", flush=True)


def in_figures(value):
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if value >= 100 or isinstance(value, int) else f"{value:.3g}"


def report(label, ours, theirs, peer):
    row(
        {
            "Model": label,
            "jaxmc's seconds": ours,
            "Peer": peer,
            "The peer's seconds": theirs,
            "Ratio": theirs / ours,
        }
    )


def method_of(result):
    nested = any("nested" in line for line in result.attempts[-1:])
    return ("nested Laplace" if nested else result.method) + ", unreliable" * (not result.reliable)


def regression(x, y):
    beta = numpyro.sample("beta", dist.Normal(0, 5).expand([x.shape[1]]))
    numpyro.sample("y", dist.Normal(x @ beta, numpyro.sample("sigma", dist.HalfNormal(2))), obs=y)


def logistic(x, y):
    numpyro.sample(
        "y",
        dist.Bernoulli(logits=x @ numpyro.sample("beta", dist.Normal().expand([x.shape[1]]))),
        obs=y,
    )


def hierarchy(y):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfNormal(2))
    numpyro.sample(
        "y", dist.Normal(mu + tau * numpyro.sample("offset", dist.Normal().expand(y.shape))), obs=y
    )


def regression_data(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns))
    return jnp.asarray(x), jnp.asarray(
        x @ rng.normal(size=columns) / columns**0.5 + rng.normal(size=rows)
    )


def logistic_data(rows, columns):
    x, y = regression_data(rows, columns)
    return x, (y > 0).astype(int)


def hierarchy_data(groups):
    return (jnp.asarray(np.random.default_rng(0).normal(1, 1.4, groups)),)
