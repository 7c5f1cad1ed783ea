"""A refit from an earlier result, against a compiled fit from nothing."""

import jax
import jax.numpy as jnp
import nested
import numpy as np
import numpyro
import numpyro.distributions as dist
from shared import clocked, report, sized, some

import jaxmc


def item_response(correct):
    """Two hierarchies that multiply, so that chains are needed."""
    items, people = correct.shape

    def effects(name, location, shape):
        return numpyro.sample(name, dist.Normal(location, nested.scale(f"{name}_sd")).expand(shape))

    slope = jnp.exp(effects("log_slope", 0, (items, 1)))
    difficulty = effects("difficulty", numpyro.sample("mean", dist.Normal(0, 5)), (items, 1))
    logits = slope * (effects("ability", 0, (people,)) - difficulty)
    numpyro.sample("correct", dist.Bernoulli(logits=logits), obs=correct)


def problems():
    """Each with a function that gives its data, of which a twentieth differ between seeds."""
    rng = np.random.default_rng(0)
    logits = rng.lognormal(0, 0.4, (20, 1)) * (rng.normal(size=100) - rng.normal(size=(20, 1)))
    answers = rng.logistic(logits)
    model, _, (y, *groups) = nested.problem("nested", sized(400, 100))

    def changed(seed, old, draw):
        rng = np.random.default_rng(seed)
        return np.where(rng.random(old.shape) < 0.05, draw(rng), old)

    yield "nested", model, lambda n: (changed(n, y, lambda r: r.normal(y, 0.5)), *groups)
    yield (
        "item response",
        item_response,
        lambda n: (changed(n, answers, lambda r: r.logistic(logits)) > 0,),
    )


def refits():
    for label, model, data in some(problems()):
        first = jaxmc.sample(jax.random.key(0), jaxmc.from_numpyro(model, *data(0)))

        def seconds(seed, init, model=model, data=data):
            target = jaxmc.from_numpyro(model, *data(seed))
            return clocked(lambda: jaxmc.sample(jax.random.key(seed), target, init=init).check())[0]

        ours, theirs = (
            np.median([seconds(n, init) for n in some(range(1, 6))]) for init in (first, None)
        )
        report(label, ours, theirs, "a fit from nothing")
