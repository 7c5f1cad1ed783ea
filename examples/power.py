"""A power study: how large must an effect be for a trial of sixteen clinics to show it?"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special

import jaxmc

CLINICS, PATIENTS, TRIALS = 16, 30, 100
clinic, treated = np.divmod(np.arange(2 * CLINICS), 2)


def trial(clinic, treated, cured):
    base = numpyro.sample("base", dist.Normal(0, 2))
    effect = numpyro.sample("effect", dist.Normal(0, 2))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    with numpyro.plate("clinic", CLINICS):
        offset = numpyro.sample("offset", dist.Normal())
    logits = base + effect * treated + spread * offset[clinic]
    numpyro.sample("cured", dist.Binomial(PATIENTS, logits=logits), obs=cured)


def is_shown(result):
    return np.mean(result.samples["effect"] > 0) > 0.975


rng = np.random.default_rng(0)
effects = np.linspace(0, 0.6, 7)
offsets = rng.normal(0, 0.5, (len(effects), TRIALS, CLINICS))
chances = special.expit(effects[:, None, None] * treated + offsets[..., clinic])
cured = rng.binomial(PATIENTS, chances).reshape(-1, len(clinic))

key = jax.random.key(0)
options = {"in_axes": (None, None, 0), "num_samples": 1_000, "keep": is_shown}
fits = jaxmc.sample_many(key, trial, clinic, treated, cured, **options)
power = fits.kept.reshape(len(effects), TRIALS).mean(axis=1)
print(fits)

plt.errorbar(effects, power, np.sqrt(power * (1 - power) / TRIALS), marker="o")
plt.xlabel("True effect, in log odds")
plt.ylabel("Share of trials that show it")
plt.savefig("power.png")
