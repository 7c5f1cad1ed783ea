"""Posteriors of posteriordb (Magnusson et al., 2025) as NumPyro models.

Each takes the data as posteriordb names them, and keeps the priors and the names of its Stan model.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints


def flat(name, support=constraints.real, shape=()):
    return numpyro.sample(name, dist.ImproperUniform(support, (), shape))


def normal(name, location, scale, *shape):
    return numpyro.sample(name, dist.Normal(location, scale).expand(shape))


def schools(data):
    spread = numpyro.sample("tau", dist.HalfCauchy(5))
    effects = normal("mu", 0, 5) + spread * normal("theta_trans", 0, 1, len(data["y"]))
    effects = numpyro.deterministic("theta", effects)
    numpyro.sample("y", dist.Normal(effects, data["sigma"]), obs=data["y"])


def child_scores(data):
    school, iq = data["mom_hs"], data["mom_iq"]
    beta = flat("beta", shape=(4,))
    mean = beta[0] + beta[1] * school + (beta[2] + beta[3] * school) * iq
    noise = numpyro.sample("sigma", dist.HalfCauchy(2.5))
    numpyro.sample("kid_score", dist.Normal(mean, noise), obs=data["kid_score"])


def diamonds(data):
    columns = data["X"][:, 1:] - data["X"][:, 1:].mean(axis=0)
    mean = numpyro.sample("Intercept", dist.StudentT(3, 8, 10))
    mean += columns @ normal("b", 0, 1, columns.shape[1])
    noise = numpyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(3, 0, 10)))
    numpyro.sample("Y", dist.Normal(mean, noise), obs=data["Y"])


def autoregression(data):
    y, order = data["y"], int(data["K"])
    past = y[np.arange(order, len(y))[:, None] - np.arange(1, order + 1)]
    mean = normal("alpha", 0, 10) + past @ normal("beta", 0, 10, order)
    noise = numpyro.sample("sigma", dist.HalfCauchy(2.5))
    numpyro.sample("y", dist.Normal(mean, noise), obs=y[order:])


def garch(data):
    mu, floor = flat("mu"), flat("alpha0", constraints.positive)
    shock = flat("alpha1", constraints.unit_interval)
    memory = flat("beta1", constraints.interval(0.0, 1 - shock))
    inputs = floor + shock * (data["y"] - mu) ** 2
    first = jnp.asarray(data["sigma1"] ** 2, inputs.dtype)
    _, variances = jax.lax.scan(lambda last, new: (new + memory * last, last), first, inputs)
    numpyro.sample("y", dist.Normal(mu, variances**0.5), obs=data["y"])


def mixture(data):
    means = flat("mu", constraints.ordered_vector, (2,))
    numpyro.factor("means", -jnp.sum(means**2) / 8)
    scales = numpyro.sample("sigma", dist.HalfNormal(2).expand([2]))
    share = numpyro.sample("theta", dist.Beta(5, 5))
    first, second = (dist.Normal(means[n], scales[n]).log_prob(data["y"]) for n in range(2))
    numpyro.factor("y", jnp.logaddexp(jnp.log(share) + first, jnp.log1p(-share) + second))


def gp_counts(data):
    length = numpyro.sample("rho", dist.Gamma(25, 4))
    height = numpyro.sample("alpha", dist.HalfNormal(2))
    distances = (data["x"][:, None] - data["x"]) / length
    covariance = height**2 * jnp.exp(-(distances**2) / 2) + 1e-10 * np.eye(len(distances))
    f = jnp.linalg.cholesky(covariance) @ normal("f_tilde", 0, 1, len(distances))
    numpyro.sample("k", dist.Poisson(jnp.exp(numpyro.deterministic("f", f))), obs=data["k"])


def seeds(data):
    kind, extract = data["x1"], data["x2"]
    columns = {"alpha0": 1, "alpha1": kind, "alpha2": extract, "alpha12": kind * extract}
    logits = sum(normal(name, 0, 1_000) * column for name, column in columns.items())
    logits += normal("b", 0, numpyro.sample("tau", dist.Gamma(1e-3, 1e-3)) ** -0.5, len(kind))
    numpyro.sample("n", dist.Binomial(data["N"], logits=logits), obs=data["n"])


def rats(data):
    def effects(name):
        spread = flat(f"sigma_{name}", constraints.positive)
        return normal(name, normal(f"mu_{name}", 0, 100), spread, int(data["N"]))[data["rat"] - 1]

    mean = effects("alpha") + effects("beta") * (data["x"] - data["xbar"])
    numpyro.sample("y", dist.Normal(mean, flat("sigma_y", constraints.positive)), obs=data["y"])


def radon(data):
    between, within = (numpyro.sample(f"sigma_{of}", dist.HalfNormal()) for of in ("alpha", "y"))
    counties = normal("alpha", normal("mu_alpha", 0, 10), between, int(data["J"]))
    columns = np.column_stack([data["log_uppm"], data["floor_measure"]])
    mean = counties[data["county_idx"] - 1] + columns @ normal("beta", 0, 10, 2)
    numpyro.sample("log_radon", dist.Normal(mean, within), obs=data["log_radon"])


def item_response(data):
    items, people = data["y"].shape

    def spread(name):
        return numpyro.sample(f"sigma_{name}", dist.HalfCauchy(2))

    ability = normal("theta", 0, spread("theta"), people)
    slope = numpyro.sample("a", dist.LogNormal(0, spread("a")).expand([items]))
    difficulty = normal("b", normal("mu_b", 0, 5), spread("b"), items)
    logits = slope[:, None] * (ability - difficulty[:, None])
    numpyro.sample("y", dist.Bernoulli(logits=logits), obs=data["y"])


def captures(data):
    """Whether each animal exists is summed out, as Stan needs it to be."""
    omega, mean_p = (numpyro.sample(name, dist.Uniform()) for name in ("omega", "mean_p"))
    spread = numpyro.sample("sigma", dist.Uniform(0, 5))
    logits = jax.scipy.special.logit(mean_p) + spread * normal("eps_raw", 0, 1, len(data["y"]))
    present = jnp.log(omega) + dist.Binomial(int(data["T"]), logits=logits).log_prob(data["y"])
    numpyro.factor(
        "y", jnp.where(data["y"] > 0, present, jnp.logaddexp(present, jnp.log1p(-omega)))
    )


def law_school(data):
    answers = np.repeat(data["response"], np.diff(data["culm"], prepend=0), axis=0)
    ability = numpyro.sample("beta", dist.HalfNormal(100)) * normal("theta", 0, 1, len(answers))
    logits = ability[:, None] - normal("alpha", 0, 100, answers.shape[1])
    numpyro.sample("r", dist.Bernoulli(logits=logits), obs=answers)


# By posteriordb's name, which is that of the data and then that of the model.
POSTERIORS = {
    "eight_schools-eight_schools_noncentered": ("Eight schools", schools),
    "garch-garch11": ("GARCH", garch),
    "kidiq-kidscore_interaction": ("Test scores", child_scores),
    "low_dim_gauss_mix-low_dim_gauss_mix": ("Normal mixture", mixture),
    "arK-arK": ("Autoregression", autoregression),
    "gp_pois_regr-gp_pois_regr": ("Gaussian process, counts", gp_counts),
    "diamonds-diamonds": ("Diamond prices", diamonds),
    "seeds_data-seeds_model": ("Seed germination", seeds),
    "rats_data-rats_model": ("Rat growth", rats),
    "radon_mn-radon_hierarchical_intercept_centered": ("Radon", radon),
    "irt_2pl-irt_2pl": ("Item response", item_response),
    "Mh_data-Mh_model": ("Capture–recapture", captures),
    "lsat_data-lsat_model": ("Law school test", law_school),
}
