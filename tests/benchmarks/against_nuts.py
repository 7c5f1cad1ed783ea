"""Whole fits, against NumPyro's NUTS at an equal effective sample size."""

import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import shared
from numpyro.infer import MCMC, NUTS
from shared import clocked, cost_of, row, sized, some

WARMUP = 500


def nuts_chain(model, length):
    """A compiled function from a key and data to a chain of flat unconstrained draws."""

    def run(key, *data):
        kernel = NUTS(model)

        def step(state, _):
            state = kernel.sample(state, data, {})
            return state, jax.flatten_util.ravel_pytree(state.z)[0]

        return jax.lax.scan(step, kernel.init(key, WARMUP, None, data, {}), length=WARMUP + length)[
            1
        ][WARMUP:]

    return run


def compiled_fit(sampler, model, data, count):
    """The seconds for an effective draw, tuning included, and a result. It is the median key's."""
    import jaxmc

    def fit(seed):
        target = jaxmc.from_numpyro(model, *data)
        seconds, result = clocked(getattr(jaxmc, sampler), jax.random.key(seed), target, count)
        return seconds / float(result.ess), result

    fit(0)
    fits = [fit(1)]
    if fits[0][0] * fits[0][1].ess < sized(3, 0):
        fits += [fit(2), fit(3)]
    return sorted(fits, key=lambda each: each[0])[len(fits) // 2]


def dimension(wanted=4_000):
    warnings.simplefilter("ignore")
    cases = [
        ("Non-centred hierarchy", size, shared.hierarchy, shared.hierarchy_data(size - 2))
        for size in (10, 100, 1_000)
    ] + [
        ("Logistic regression", size, shared.logistic, shared.logistic_data(1_000, size))
        for size in (10, 50, 150)
    ]
    for label, size, model, data in some(cases):
        theirs = cost_of(NUTS(model), data).compiled(wanted)
        cells = {"Model": label, "Parameters": size, "NUTS's seconds": theirs}
        each, result = compiled_fit("sample", model, data, wanted)
        cells |= {"Method": shared.method_of(result), "Ratio of `sample`": theirs / (each * wanted)}
        each, result = compiled_fit("hmc", model, data, 100)
        ratio = theirs / (each * wanted) if result.reliable else "unreliable"
        row(cells | {"Ratio of `hmc`": ratio})


def clinics(y=None):
    """Binomial outcomes in 16 clinics, before and after a treatment."""
    base, effect = (numpyro.sample(name, dist.Normal(0, 0.5)) for name in ("base", "effect"))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    offset = numpyro.sample("offset", dist.Normal().expand([16]))
    clinic, period = np.divmod(np.arange(64), 4)
    logits = base + effect * (period > 1) + spread * offset[clinic]
    numpyro.sample("y", dist.Binomial(15, logits=logits), obs=y)


def many():
    """The data come from the prior, so 90% intervals should hold the truth as often."""
    import jaxmc

    truth = numpyro.infer.Predictive(clinics, num_samples=sized(2_000, 2))(jax.random.key(1))
    key, y = jax.random.key(0), truth["y"]
    ours, fits = shared.clocked(lambda: jaxmc.sample_many(key, clinics, y, num_samples=1_000))
    peak = shared.peak_gb()
    covered = {}
    for name in ("effect", "spread"):
        low, high = np.quantile(fits.samples[name], [0.05, 0.95], axis=1)
        covered[f"Covers {name}"] = f"{np.mean((low < truth[name]) & (truth[name] < high)):.1%}"
    part = y[:200]
    nuts = jax.jit(jax.vmap(nuts_chain(clinics, 1_000)))
    keys = jax.random.split(key, len(part))
    compiling, nuts = shared.clocked(lambda: nuts.lower(keys, part).compile())
    running, draws = shared.clocked(nuts, keys, part)
    their_ess = np.median([min(shared.least_ess(each[None]), 1_000) for each in np.asarray(draws)])
    theirs = compiling + running * len(y) / len(part)
    ratio = theirs / their_ess / (ours / np.median(fits.ess))
    counts = {"Data sets": len(y), "Reliable": int(fits.reliable.sum())}
    times = {"jaxmc's seconds": ours, "NUTS's seconds": theirs}
    times["Ratio for each effective draw"] = ratio
    shared.row(counts | times | {"Peak, GB": peak} | covered)


def script(model, data, method):
    """What a user's script does: one fit of 4,000 draws, and its conversion for ArviZ."""
    if method == "NUTS":
        import arviz

        mcmc = MCMC(NUTS(model), num_warmup=1_000, num_samples=4_000, progress_bar=False)
        mcmc.run(jax.random.key(0), *data)
        arviz.from_numpyro(mcmc, log_likelihood=False)
    else:
        import jaxmc

        jaxmc.sample(jax.random.key(0), jaxmc.from_numpyro(model, *data)).check().to_arviz()
