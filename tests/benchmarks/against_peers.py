"""Single operations, against the library that is usually used for each."""

import importlib.metadata
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import shared
from numpyro.distributions import constraints
from shared import report, sized, some, timed

import jaxmc

KEY = jax.random.key(0)


def proposals():
    target = jaxmc.from_numpyro(shared.regression, *shared.regression_data(1_000, 5))
    size = sized(2**20, 2**12)
    fitted = jaxmc.proposals.fit(KEY, target)
    positions = fitted.sample(KEY, target, size)
    bare = jax.jit(lambda target, blocks: jax.lax.map(jax.vmap(target.log_density), blocks))
    best = min(
        timed(
            bare,
            target,
            jax.tree.map(
                lambda leaf, block=block: leaf.reshape(-1, block, *leaf.shape[1:]), positions
            ),
        )[0]
        for block in some((64, 256, 1_024, 4_096))
    )
    report(
        f"`importance`, {size:,} proposals",
        timed(jaxmc.importance, KEY, target, size)[0],
        best,
        "vmap",
    )
    seconds, result = timed(jaxmc.rejection, KEY, target, size)
    report(
        "`rejection`, for as many",
        seconds * size / int(result.diagnostics.num_proposals),
        best,
        "vmap",
    )


def metropolis():
    import blackjax

    module = importlib.import_module("jaxmc.mcmc.rounds")

    def log_density(x):
        return -jnp.sum(x**2) / 2

    warnings.simplefilter("ignore")
    target = jaxmc.from_log_density(log_density, jnp.zeros(10))
    kernel = blackjax.normal_random_walk(log_density, jnp.full(10, 0.75))
    for chains, steps in sized(((4, 200_000), (1_024, 2_048)), [(4, 1_000)]):

        def peer(key, chains=chains, steps=steps):
            def step(states, key):
                states, _ = jax.vmap(kernel.step)(jax.random.split(key, chains), states)
                return states, states.position

            return jax.lax.scan(
                step, jax.vmap(kernel.init)(jnp.zeros((chains, 10))), jax.random.split(key, steps)
            )[1]

        theirs, _ = timed(jax.jit(peer), KEY, repeats=3)
        # The stepping alone is timed from inside a whole call, which also fits, diagnoses and
        # constrains.
        inner, fill = [], module.fill
        module.fill = lambda *args, run=fill, log=inner: (
            log.append(shared.clocked(run, *args)),
            log[-1][1],
        )[1]
        whole, _ = timed(
            lambda c=chains, s=steps: jaxmc.metropolis(KEY, target, s, num_chains=c, num_warmup=0),
            repeats=3,
        )
        module.fill = fill
        report(
            f"{chains} chains, steps alone",
            np.median([seconds for seconds, _ in inner[1:]]),
            theirs,
            "BlackJAX",
        )
        report(f"{chains} chains, with start and diagnostics", whole, theirs, "BlackJAX")


def weights():
    import arviz
    from blackjax.smc.resampling import systematic

    size = sized(2**20, 2**12)
    log_weights = jax.random.normal(KEY, (size,))
    theirs, _ = timed(
        jax.jit(lambda key, values: systematic(key, jax.nn.softmax(values), size)), KEY, log_weights
    )
    report(
        f"systematic resampling of {size:,} weights",
        timed(jaxmc.weights.resample, KEY, log_weights, size)[0],
        theirs,
        "BlackJAX",
    )
    if importlib.metadata.version("arviz").startswith("0."):
        psis = arviz.psislw
    else:
        from arviz_stats.base import array_stats

        psis = array_stats.psislw
    report(
        "PSIS of as many",
        timed(jaxmc.weights.psis, log_weights)[0],
        timed(psis, np.array(log_weights))[0],
        "ArviZ",
    )


def adaptive():
    warnings.simplefilter("ignore")  # SciPy warns of intervals that it cannot split
    from scipy.stats.sampling import TransformedDensityRejection

    class Gamma:
        def __init__(self, shape):
            self.mode = shape - 1

        def pdf(self, x):
            return math.exp(self.mode * math.log(x / self.mode) - x + self.mode) if x > 0 else 0.0

        def dpdf(self, x):
            return self.pdf(x) * (self.mode / x - 1) if x > 0 else 0.0

    def peer(shape, size, rng=np.random.default_rng(0)):  # noqa: B008
        options = {"construction_points": 5, "use_dars": False} if size == 1 else {}
        return TransformedDensityRejection(
            Gamma(shape), mode=shape - 1, domain=(0, np.inf), random_state=rng, **options
        ).rvs(size)

    def ours(key, shape, size):
        gamma = jaxmc.from_log_density(
            lambda x, a: (a - 1) * jnp.log(x) - x, 1.0, shape, support=constraints.positive
        )
        return jaxmc.adaptive_rejection(key, gamma, size)

    size, count = sized((10**6, 10_000), (100, 10))
    report(
        f"{size:,} draws from one density",
        timed(ours, KEY, 3.0, size)[0],
        timed(peer, 3.0, size)[0],
        "SciPy",
    )
    shapes, keys = np.linspace(2, 50, count), jax.random.split(KEY, count)
    each, _ = timed(jax.jit(jax.vmap(lambda key, shape: ours(key, shape, 1))), keys, shapes)
    report(
        f"one draw from each of {count:,}",
        each,
        timed(lambda: [peer(shape, 1) for shape in shapes], repeats=1)[0],
        "SciPy",
    )


def targets():
    """Making a target for a model seen before, against tracing NumPyro's density and one copy."""
    from numpyro.infer.util import log_density

    position = {"beta": jnp.zeros(5), "sigma": jnp.ones(())}
    for rows in some((1_000, 1_000_000)):
        data = [np.asarray(each, float) for each in shared.regression_data(rows, 5)]

        def trace(data=data):
            fresh = [each.view() for each in data]  # JAX remembers its 32-bit copy of an array
            jax.make_jaxpr(lambda z: log_density(shared.regression, fresh, {}, z)[0])(position)

        tracing, _ = timed(trace, repeats=15)
        copying, _ = timed(lambda data=data: [jnp.array(each.copy()) for each in data], repeats=15)
        ours, _ = timed(jaxmc.from_numpyro, shared.regression, *data, repeats=15)
        report(f"a target of {rows:,} rows", ours, 2 * tracing + copying, "two traces and a copy")
