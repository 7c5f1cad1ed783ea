"""Generated targets with known modes. `python tests/modes.py 300` fits that many.

Each is a mixture of normals whose prior gives every mode the same mass, so that the default starts
reach them all. The likelihood then gives them their true masses, and the evidence is 1.
"""

import collections
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from support import SIGMAS, key, whatever_comes

import jaxmc

SIZES = 2, 6, 20, 60, 150, 300  # few, so that targets share their compiled programs
MOST_MODES = 3
NUM_DISCRETE = 40


class Mixture(NamedTuple):
    masses: np.ndarray
    means: np.ndarray  # (mode, pair, 2)
    factors: np.ndarray  # of each mode's covariance within a pair
    logits: np.ndarray | None  # of discrete latents in each mode, which set its entropy


def generate(seed, num_modes=None, size=None):
    rng = np.random.default_rng(seed)
    count = num_modes or rng.integers(2, MOST_MODES + 1)
    size = size or rng.choice(SIZES)
    widths = np.exp(rng.uniform(-1.5, 1, count))
    rho = rng.choice([0, 0.5, 0.9, 0.99], count)
    factors = np.array(
        [w * np.linalg.cholesky([[1, r], [r, 1]]) for w, r in zip(widths, rho, strict=True)]
    )
    means = rng.normal(0, 1, (count, size // 2, 2))
    means[:, 0, 0] = rng.permutation(count) * rng.uniform(10, 16) * widths.max()
    masses = rng.dirichlet(np.ones(count)) + 0.02
    logits = rng.uniform(0, 5, count) if rng.random() < 0.3 else None
    # Copies of a mode fill the places that are left.
    which = np.arange(MOST_MODES) % count
    masses = (masses / masses.sum() / np.bincount(which))[which]
    return Mixture(masses, means[which], factors[which], None if logits is None else logits[which])


def model(mixture):
    parts = dist.MultivariateNormal(mixture.means, scale_tril=mixture.factors[:, None]).to_event(1)
    x = numpyro.sample(
        "x", dist.MixtureSameFamily(dist.Categorical(logits=np.zeros(MOST_MODES)), parts)
    )
    shares = jax.nn.softmax(parts.log_prob(x))
    numpyro.factor("masses", jnp.log(MOST_MODES * shares @ mixture.masses))
    if mixture.logits is not None:
        numpyro.sample("z", dist.Bernoulli(logits=shares @ mixture.logits).expand([NUM_DISCRETE]))


def outcome(mixture, seed=0):
    result = whatever_comes(jaxmc.sample, key(seed), jaxmc.from_numpyro(model, mixture))
    if not result.reliable:
        return "flagged", result
    centres = np.unique(mixture.means[:, 0, 0])
    nearest = np.abs(np.asarray(result.samples["x"])[:, :1, 0] - centres).argmin(axis=1)
    known = (mixture.means[:, 0, 0] == centres[:, None]) @ mixture.masses
    found = np.bincount(nearest, minlength=len(centres)) / len(nearest)
    right = (
        np.abs(found - known) <= SIGMAS * np.sqrt(np.abs(known * (1 - known)) / result.ess) + 1e-9
    )
    value, error = result.log_evidence
    return "right" if right.all() and abs(value) < SIGMAS * error + 1e-3 else "WRONG", result


if __name__ == "__main__":
    total = int(sys.argv[1])
    for label, num_modes, count in (("several modes", None, total), ("one mode", 1, total // 3)):
        outcomes = []
        for seed in range(count):
            mixture = generate(seed, num_modes)
            found, result = outcome(mixture, seed)
            outcomes.append(found)
            print(seed, mixture.means[0].size, found, result.attempts, flush=True)
        print(label, dict(collections.Counter(outcomes)), flush=True)
