"""Whole fits, against NumPyro's NUTS at an equal effective sample size."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import shared
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS
from shared import clocked, cost_of, in_new_process, report, row, sized, some, timed

WARMUP = 500


def nuts_chain(model, length, dense=True):
    """A compiled function from a key and data to a chain of flat unconstrained draws."""

    def run(key, *data):
        kernel = NUTS(model, dense_mass=dense)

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


def warm(wanted=50_000):
    for label, (model, *data) in some(shared.problems().items()):
        each, result = compiled_fit("sample", model, data, sized(wanted, 4_000))
        theirs = cost_of(NUTS(model, dense_mass=True), data).compiled(wanted)
        report(f"{label} ({shared.method_of(result)})", each * wanted, theirs, "dense NUTS")


def dimension(wanted=4_000):
    warnings.simplefilter("ignore")
    cases = [
        ("Non-centred hierarchy", size, shared.hierarchy, shared.hierarchy_data(size - 2))
        for size in (10, 20, 30, 100, 1_000, 10_000)
    ] + [
        ("Logistic regression", size, shared.logistic, shared.logistic_data(1_000, size))
        for size in (10, 50, 150)
    ]
    for label, size, model, data in some(cases):
        theirs = cost_of(NUTS(model), data).compiled(wanted)
        cells = {"Model": label, "Parameters": size, "NUTS, seconds": theirs}
        each, result = compiled_fit("sample", model, data, wanted)
        cells |= {"Method": shared.method_of(result), "`sample`": theirs / (each * wanted)}
        each, result = compiled_fit("hmc", model, data, 100)
        row(cells | {"`hmc`": theirs / (each * wanted) if result.reliable else "unreliable"})


def batch():
    import jaxmc

    sets = [shared.regression_data(50, 3, seed) for seed in range(sized(1_000, 2))]
    x, y = map(jnp.stack, zip(*sets, strict=True))
    keys = jax.random.split(jax.random.key(0), len(x))
    fit = jax.jit(
        jax.vmap(
            lambda key, *data: jaxmc.sir(key, jaxmc.from_numpyro(shared.regression, *data), 1_000)
        )
    )
    ours, results = timed(fit, keys, x, y, repeats=3)
    theirs, draws = timed(
        jax.jit(jax.vmap(nuts_chain(shared.regression, 1_000, dense=False))), keys, x, y, repeats=1
    )
    their_ess = np.median([min(shared.least_ess(each[None]), 1_000) for each in np.asarray(draws)])
    steps = WARMUP + 1_000 * np.median(results.ess) / their_ess
    report(
        f"{len(x):,} regressions, {int(results.reliable.sum())} reliable",
        ours,
        theirs * steps / (WARMUP + 1_000),
        "NUTS",
    )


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
    nuts = jax.jit(jax.vmap(nuts_chain(clinics, 1_000, dense=False)))
    keys = jax.random.split(key, len(part))
    compiling, nuts = shared.clocked(lambda: nuts.lower(keys, part).compile())
    running, draws = shared.clocked(nuts, keys, part)
    their_ess = np.median([min(shared.least_ess(each[None]), 1_000) for each in np.asarray(draws)])
    theirs = compiling + running * len(y) / len(part)
    ratio = theirs / their_ess / (ours / np.median(fits.ess))
    counts = {"Data sets": len(y), "Reliable": int(fits.reliable.sum())}
    times = {"Seconds": ours, "NUTS's seconds": theirs, "Ratio for each effective draw": ratio}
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


def simulated_script(label, method):
    model, *data = shared.problems()[label]
    script(model, data, method)


def cold():
    for label in some(shared.problems()):
        ours, theirs = (in_new_process(simulated_script, label, by)[0] for by in ("jaxmc", "NUTS"))
        report(label, ours, theirs, "NUTS")


def many_sites(y):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfNormal(2))
    for n, value in enumerate(y):
        effect = numpyro.sample(f"effect{n}", dist.Normal(mu, tau))
        numpyro.sample(f"y{n}", dist.Normal(effect, 0.5), obs=value)


def local_level(y):
    tau, sigma = (numpyro.sample(name, dist.HalfNormal()) for name in ("tau", "sigma"))

    def step(level, value):
        level = numpyro.sample("level", dist.Normal(level, tau))
        numpyro.sample("y", dist.Normal(level, sigma), obs=value)
        return level, None

    scan(step, 0.0, y)


def long_fit(name, size, ess=None):
    """The seconds of a first fit and its ESS; or NUTS's seconds for that `ess`."""
    rng = np.random.default_rng(0)
    if name == "sites":
        model, y = many_sites, rng.normal(1, 1.5, size)
    else:
        model, y = local_level, jnp.asarray(rng.normal(np.cumsum(rng.normal(0, 0.5, size))))
    if ess is not None:
        cost = cost_of(NUTS(model), (y,))
        return cost.compiling + cost.warming + cost.effective_draw * ess
    import jaxmc

    seconds, result = clocked(lambda: jaxmc.sample(jax.random.key(0), jaxmc.from_numpyro(model, y)))
    return seconds, float(result.check().ess)


def long_models():
    """Compilation is included, and NUTS has one chain."""
    cases = ("steps", sized(5_000, 20), "of a `scan`"), ("sites", 200, "made in a Python loop")
    for name, size, words in some(cases):
        _, (ours, ess) = in_new_process(long_fit, name, size)
        _, theirs = in_new_process(long_fit, name, size, ess)
        report(f"{size:,} {name} {words}", ours, theirs, "NUTS")
