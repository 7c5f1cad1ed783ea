"""Discrete latents, against the kernels that NumPyro has for them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import NUTS, DiscreteHMCGibbs, init_to_value
from shared import clocked, cost_of, installed, report, sized, some

import jaxmc

WANTED, WARMUP = 2_000, 150


def mixture(y, marked=False):
    means = numpyro.sample("means", dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,)))
    numpyro.factor("prior", dist.Normal(0, 10).log_prob(means).sum())
    shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
    with numpyro.plate("row", len(y)):
        z = numpyro.sample(
            "z", dist.Categorical(shares), infer={"enumerate": "parallel"} if marked else {}
        )
        numpyro.sample("y", dist.Normal(means[z]), obs=y)


def abundance(y, most=None):
    """NumPyro's kernels need a finite support, so for them the count is cut off at `most`."""
    rate, p = numpyro.sample("rate", dist.Gamma(2, 0.2)), numpyro.sample("p", dist.Beta(2, 2))
    with numpyro.plate("site", y.shape[1]):
        if most is None:
            total = numpyro.sample("total", dist.Poisson(rate))
        else:  # counted from the most that were seen, so that every start is possible
            total = y.max(axis=0) + numpyro.sample("total", dist.DiscreteUniform(0, most))
            numpyro.factor("prior", dist.Poisson(rate).log_prob(total))
        with numpyro.plate("visit", len(y)):
            numpyro.sample("y", dist.Binomial(total, p), obs=y)


def compare(label, model, data, peer_args, sites, discrete_start):
    """The peers start at one of jaxmc's draws."""
    target = jaxmc.from_numpyro(model, data)
    jaxmc.sample(jax.random.key(0), target)
    seconds, result = clocked(jaxmc.sample, jax.random.key(1), target)
    ours = seconds * WANTED / float(result.check().ess)
    draw = {name: jnp.asarray(each[0]) for name, each in result.samples.items()}
    start = init_to_value(values={site: draw[site] for site in sites})
    args = (jnp.asarray(data), *peer_args)
    kernel = DiscreteHMCGibbs(NUTS(model, init_strategy=start), modified=True)
    cost = cost_of(kernel, args, sites, discrete_start(draw), WARMUP)
    report(label, ours, cost.compiled(WANTED), "DiscreteHMCGibbs")
    if model is mixture and installed("funsor"):
        cost = cost_of(NUTS(model, init_strategy=start), (*args, True), sites, warmup=WARMUP)
        report(label, ours, cost.compiled(WANTED), "enumerated NUTS")


def discrete():
    rng = np.random.default_rng(0)
    values = rng.normal(np.array([-3.0, 0, 3.5])[rng.choice(3, sized(500, 100))])
    counts = rng.binomial(rng.poisson(5, 100), 0.7, (3, 100))

    def assignments(draw):
        return {"z": draw["z"]}

    def unseen(draw):
        return {"total": draw["total"] - counts.max(axis=0)}

    cases = [
        (f"{len(values)} assignments", mixture, values, (), ("means", "shares"), assignments),
        ("100 abundances", abundance, counts, (15,), ("rate", "p"), unseen),
    ]
    for case in some(cases):
        compare(*case)
