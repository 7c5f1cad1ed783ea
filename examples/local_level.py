"""A state-space model of 5,000 steps, written with `scan`, and fitted with no Markov chain.

`sample` finds that the levels form a Gaussian field, draws them from its sparse Cholesky factor,
and weighs each draw by the model's own density.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

import jaxmc


def model(readings):
    step = numpyro.sample("step", dist.HalfNormal(1))
    noise = numpyro.sample("noise", dist.HalfNormal(1))

    def day(level, reading):
        level = numpyro.sample("level", dist.Normal(level, step))
        numpyro.sample("reading", dist.Normal(level, noise), obs=reading)
        return level, None

    scan(day, 0.0, readings)


rng = np.random.default_rng(0)
truth = np.cumsum(rng.normal(0, 0.1, 5_000))
readings = rng.normal(truth, 0.8)

result = jaxmc.sample(jax.random.key(0), jaxmc.from_numpyro(model, readings))
print(*result.attempts)
print(f"step {result.samples['step'].mean():.3f}, noise {result.samples['noise'].mean():.3f}")
print("log evidence {:.2f} ± {:.3f}".format(*result.log_evidence))

shown = np.arange(400)
figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
axes.plot(readings[shown], ".", color="grey", markersize=2, label="readings")
band = np.quantile(result.samples["level"][:, shown], [0.05, 0.95], axis=0)
axes.fill_between(shown, *band, alpha=0.4, label="level, 90% interval")
axes.plot(truth[shown], color="black", linewidth=0.8, label="true level")
axes.set(xlabel="the first 400 days")
axes.legend(ncols=3)
figure.savefig("local_level.png")
