"""What parts of the work cost, as shares of a fit, and how well the evidence knows its error."""

import copy
import tempfile
import time
import warnings
from unittest import mock

import against_nuts
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import shared
from numpyro.infer import MCMC, NUTS
from scipy import special, stats
from shared import clocked, in_new_process, row, sized, some, timed

import jaxmc
from jaxmc.diagnostics import rounding


def first_fits():
    """Each fit with the time that it waits for the check in float64."""
    spent, compare = [], rounding.compare

    def clocked_compare(*args):
        start = time.perf_counter()
        found = compare(*args)
        spent.append(time.perf_counter() - start)
        return found

    def fit(label, target, count, first=None):
        seconds, _ = clocked(jaxmc.sample, jax.random.key(0), target, count)
        shares = {
            "Of the first": f"{seconds / (first or seconds):.0%}",
            "The check in float64": f"{spent[-1] / seconds:.1%}",
        }
        row({"Fit": label, "Seconds": seconds} | shares)
        return seconds

    def regression(rows, columns, seed=0):
        return jaxmc.from_numpyro(shared.regression, *shared.regression_data(rows, columns, seed))

    later = {
        "the same again": (regression(1_000, 5), 4_000),
        "other data": (regression(1_000, 5, 1), 4_000),
        "another `num_samples`": (regression(1_000, 5), 10_000),
        "one more row": (regression(1_001, 5), 4_000),
        "three more columns": (regression(1_000, 8), 4_000),
    }
    with mock.patch.object(rounding, "compare", clocked_compare):
        first = fit("a regression's first", regression(1_000, 5), 4_000)
        for label, arguments in some(later.items()):
            fit(label, *arguments, first)


def persistent_cache():
    """A script that finds the programs that an earlier process compiled."""
    for label in some(shared.problems()):
        with tempfile.TemporaryDirectory() as folder:
            call = against_nuts.simulated_script, label, "jaxmc"
            first, second = (in_new_process(*call, cache=folder)[0] for _ in range(2))
        shared.report(label, second, first, "the first process")


def evidence():
    target = jaxmc.from_numpyro(shared.hierarchy, *shared.hierarchy_data(sized(98, 8)))
    fit, result = timed(jaxmc.sample, jax.random.key(0), target)
    bridge, found = timed(jaxmc.bridge_sampling, jax.random.key(1), result)
    shared.report(f"100 parameters, error {found.standard_error:.3f}", bridge, fit, "the fit")


def groups(y):
    theta = numpyro.sample("theta", dist.Normal().expand(y.shape[1:]))
    numpyro.sample("y", dist.Normal(theta), obs=y)


def influence():
    warnings.simplefilter("ignore")
    y = np.random.default_rng(0).normal(size=(10, sized(1_000, 3)))
    result = jaxmc.sample(jax.random.key(0), jaxmc.from_numpyro(groups, y))
    changed = jaxmc.from_numpyro(groups, y * 1.001)
    calls = {
        "`reweight`": lambda: jaxmc.reweight(result, changed),
        "`leave_one_out`": lambda: jaxmc.leave_one_out(result),
        "the same, and its `mean`": lambda: jaxmc.leave_one_out(result).mean,
    }
    for label, call in calls.items():
        seconds, found = clocked(call)
        cells = {"Call": label, "Seconds": seconds, "Peak, GB": shared.peak_gb()}
        row(cells | {"Reliable": f"{np.mean(found.reliable):.1%}"})


def mean(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(0, 5))), obs=y)


def centred(y):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfNormal(2))
    theta = numpyro.sample("theta", dist.Normal(mu, tau).expand(y.shape))
    numpyro.sample("y", dist.Normal(theta), obs=y)


def runs_of_nuts(model, y, count):
    """Of two chains each, cut from one run so that NUTS compiles once."""
    options = {"num_chains": 2 * count, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=1_000, **options)
    mcmc.run(jax.random.key(0), y)
    for start in range(0, 2 * count, 2):
        part = copy.copy(mcmc)
        part._states, part._last_state = jax.tree.map(
            lambda leaf, start=start: leaf[start : start + 2], (mcmc._states, mcmc.last_state)
        )
        yield part


def coverage():
    """The share of keys whose 95% interval holds the true log evidence."""
    count = sized(200, 2)
    y = np.random.default_rng(0).normal(1, 2.5, 50)

    def log_marginal(tau):
        return stats.multivariate_normal(cov=25 + (1 + tau**2) * np.eye(50)).logpdf(y)

    taus = stats.halfnorm(scale=2).ppf((np.arange(2_000) + 0.5) / 2_000)
    integral = special.logsumexp([log_marginal(tau) for tau in taus], b=1 / len(taus))
    for model, truth in some([(mean, log_marginal(0)), (centred, integral)]):
        target = jaxmc.from_numpyro(model, y)
        fits = {
            "sample": (jaxmc.sample(jax.random.key(seed), target) for seed in range(count)),
            "NUTS": (jaxmc.from_mcmc(run, y) for run in runs_of_nuts(model, y, count)),
        }
        for label, results in fits.items():
            values, errors = np.array([tuple(each.log_evidence) for each in results]).T
            stated = np.isfinite(errors)  # an unreliable run's interval would hold anything
            values, errors = values[stated], errors[stated]
            row(
                {
                    "Model": "a normal mean" if model is mean else "50 groups, centred",
                    "Draws from": label,
                    "Reliable": len(values),
                    "Covered": f"{np.mean(abs(values - truth) < 1.96 * errors):.1%}",
                    "Spread": values.std(),
                    "Stated error": errors.mean(),
                }
            )
