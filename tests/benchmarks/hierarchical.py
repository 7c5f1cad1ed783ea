"""Hierarchical models, in seconds for 4,000 effective draws, against every peer that runs them."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from against_nuts import WARMUP, nuts_chain
from numpyro.infer.util import initialize_model
from shared import CORES, clocked, installed, least_ess, report, row, sized, some

import jaxmc

WANTED = sized(4_000, 400)


def intercepts(group, x, y):
    """Written centred, with groups of very unequal size."""
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfNormal())
    slope = numpyro.sample("slope", dist.Normal(0, 5))
    sigma = numpyro.sample("sigma", dist.HalfNormal())
    effect = numpyro.sample("effect", dist.Normal(mu, tau).expand([100]))
    numpyro.sample("y", dist.Normal(effect[group] + slope * x, sigma), obs=y)


def intercepts_in_pymc(pm, group, x, y):
    effect = pm.Normal("effect", pm.Normal("mu", 0, 5), pm.HalfNormal("tau"), shape=100)
    pm.Normal("y", effect[group] + pm.Normal("slope", 0, 5) * x, pm.HalfNormal("sigma"), observed=y)


def items(y):
    """A Rasch model, written non-centred."""
    scale = numpyro.sample("scale", dist.HalfNormal(2))
    ability = numpyro.sample("ability", dist.Normal().expand([len(y), 1]))
    difficulty = numpyro.sample("difficulty", dist.Normal(0, 3).expand([y.shape[1]]))
    numpyro.sample("y", dist.Bernoulli(logits=scale * ability - difficulty), obs=y)


def items_in_pymc(pm, y):
    ability = pm.HalfNormal("scale", 2) * pm.Normal("ability", shape=(len(y), 1))
    pm.Bernoulli("y", logit_p=ability - pm.Normal("difficulty", 0, 3, shape=y.shape[1]), observed=y)


def problems():
    rng = np.random.default_rng(0)
    group, x = rng.choice(100, 1_000, p=rng.dirichlet(np.ones(100))), rng.normal(size=1_000)
    y = rng.normal(rng.normal(1, 0.3, 100)[group] + x)
    answers = rng.logistic(rng.normal(size=(300, 1)) - rng.normal(size=10)) > 0
    return {
        "100 intercepts": (intercepts, intercepts_in_pymc, (group, x, y)),
        "300 people, 10 items": (items, items_in_pymc, (answers.astype(int),)),
    }


def at_equal_ess(function):
    """`function(seed)` gives draws by chain. The first call compiles."""
    function(0)
    seconds, draws = clocked(function, 1)
    return seconds * WANTED / least_ess(draws)


def nuts(model, data, method):
    count = {"one chain": 1, "parallel": CORES, "vectorized": 8}[method]
    chain = nuts_chain(model, 2 * WANTED // count, dense=False)
    run = jax.jit(
        jax.vmap(lambda key: chain(key, *data))
        if method == "vectorized"
        else lambda key: chain(key, *data)
    )

    def chains(seed):
        keys = jax.random.split(jax.random.key(seed), count)
        if method == "vectorized":
            return run(keys)
        with ThreadPoolExecutor(count) as pool:
            return np.stack(list(pool.map(lambda key: np.asarray(run(key)), keys)))

    return chains


def chees(model, data, count=16):
    import blackjax
    import optax

    start, potential, *_ = initialize_model(
        jax.random.split(jax.random.key(0), count), model, model_args=data
    )

    # Its adaptation fails on a site of two or more axes.
    starts = jax.vmap(lambda z: jax.flatten_util.ravel_pytree(z)[0])(start.z)
    unravel = jax.flatten_util.ravel_pytree(jax.tree.map(lambda leaf: leaf[0], start.z))[1]

    def density(position):
        return -potential(unravel(position))

    @jax.jit
    def chains(seed):
        first, second = jax.random.split(jax.random.key(seed))
        warmup = blackjax.chees_adaptation(density, count)
        (states, tuning), _ = warmup.run(first, starts, 0.05, optax.adam(0.025), WARMUP)
        step = jax.vmap(blackjax.dynamic_hmc(density, **tuning).step)

        def advance(states, key):
            states, _ = step(jax.random.split(key, count), states)
            return states, states.position

        draws = jax.lax.scan(advance, states, jax.random.split(second, 2 * WANTED // count))[1]
        return draws.swapaxes(0, 1)

    return chains


def nutpie(build, data):
    import nutpie
    import pymc

    with pymc.Model() as model:
        build(pymc, *data)
    compiled = nutpie.compile_pymc_model(model)

    def chains(seed):
        options = {"draws": 2 * WANTED // CORES, "chains": CORES, "progress_bar": False}
        posterior = nutpie.sample(compiled, seed=seed + 1, **options).posterior
        sites = [posterior[site.name].values for site in model.free_RVs]
        return np.concatenate([each.reshape(*each.shape[:2], -1) for each in sites], axis=2)

    return chains


def hierarchies():
    """The peers are asked for twice as many draws, so that warm-up weighs no more on them."""
    for label, (model, build, data) in some(problems().items()):
        target = jaxmc.from_numpyro(model, *data)
        jaxmc.sample(jax.random.key(0), target, 2 * WANTED)
        seconds, result = clocked(jaxmc.sample, jax.random.key(1), target, 2 * WANTED)
        ours = seconds * WANTED / float(result.check().ess)
        for method in some(("parallel", "one chain", "vectorized")):
            report(label, ours, at_equal_ess(nuts(model, data, method)), f"NUTS, {method}")
        if installed("blackjax"):
            report(label, ours, at_equal_ess(chees(model, data)), "ChEES")
        if installed("nutpie", "pymc"):
            report(label, ours, at_equal_ess(nutpie(build, data)), "nutpie")


def horseshoe(x, y):
    local = numpyro.sample("local", dist.HalfCauchy().expand([x.shape[1]]))
    beta = numpyro.sample("beta", dist.Normal(0, numpyro.sample("tau", dist.HalfCauchy()) * local))
    numpyro.sample("y", dist.Normal(x @ beta, numpyro.sample("sigma", dist.HalfNormal())), obs=y)


def network(x, y):
    def layer(name, *shape):
        return numpyro.sample(name, dist.Normal().expand(shape))

    hidden = jnp.tanh(jnp.tanh(x @ layer("first", 3, 5)) @ layer("second", 5, 5))
    noise = numpyro.sample("precision", dist.Gamma(3, 1)) ** -0.5
    numpyro.sample("y", dist.Normal(hidden @ layer("third", 5), noise), obs=y)


def awkward():
    """One default run of each, whatever it achieves, and how far apart their predictions are."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    x, line = rng.normal(size=(100, sized(100, 3))), np.linspace(-1, 1, 100)
    curve = line + 0.5 * (0.5 + line) ** 2 * np.sin(4 * line) + rng.normal(0, 0.05, 100)
    cases = {
        "horseshoe, 100 columns": (horseshoe, "sigma", x, rng.normal(x[:, :3] @ [2, -1, 0.5], 0.5)),
        "network, 46 weights": (
            network,
            "precision",
            line[:, None] ** np.arange(3),
            curve / curve.std(),
        ),
    }
    for label, (model, site, *data) in some(cases.items()):
        mcmc = numpyro.infer.MCMC(
            numpyro.infer.NUTS(model), num_warmup=1_000, num_samples=WANTED, progress_bar=False
        )
        theirs, known = clocked(
            lambda m=mcmc, d=data: (m.run(jax.random.key(0), *d), m.get_samples())[1]
        )
        ours, result = clocked(jaxmc.sample, jax.random.key(0), jaxmc.from_numpyro(model, *data))
        gap = (result.samples[site].mean() - known[site].mean()) / known[site].std()
        row(
            {
                "Model": label,
                "Ratio": theirs / ours,
                "jaxmc's verdict": "reliable" if result.reliable else "unreliable",
                "NUTS's divergent draws": f"{mcmc.get_extra_fields()['diverging'].mean():.1%}",
                "The noise's means differ by": f"{abs(gap):.2f} sd",
            }
        )
