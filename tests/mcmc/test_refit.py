"""Starting from an earlier result, or from the values of some sites."""

import fields
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import (
    Y,
    assert_chance,
    assert_evidence,
    assert_mean,
    assert_moments,
    conjugate,
    key,
    moment_ess,
    says,
    whatever_comes,
)

import jaxmc


@pytest.mark.parametrize(("name", "size"), [("hmc", 100), ("metropolis", 1_000), ("sample", 4_000)])
@pytest.mark.parametrize("shift", [0.5, 400])
def test_other_data(name, size, shift):
    sampler = getattr(jaxmc, name)
    first = sampler(key(), conjugate(), size)
    second = sampler(key(1), conjugate(Y + shift), size, init=first).check()
    assert_moments(second.samples["mu"], stats.norm(1 + 0.75 * shift, 0.5), moment_ess(second))
    moved = float(second.attempts[0].split("up to ")[1].split()[0])
    assert moved == pytest.approx(1.5 * shift, rel=0.2) and "'mu'" in second.attempts[0]


def two_wells(log_odds, width):
    x = numpyro.sample("x", dist.Normal(0, 5).expand([17]))
    wells = dist.Normal(jnp.array([[3.0], [-3.0]]), width).log_prob(x).sum(axis=1)
    numpyro.factor("wells", jnp.logaddexp(wells[0], wells[1] + log_odds))


@pytest.mark.slow
def test_a_change_that_the_old_draws_cannot_feel():
    """A second mode appears, and the density around the first stays exactly as it was."""
    first = jaxmc.sample(key(), jaxmc.from_numpyro(two_wells, -1e4, 0.5)).check()
    target = jaxmc.from_numpyro(two_wells, np.log(3).item(), 0.5)
    second = jaxmc.sample(key(), target, init=first).check()
    assert_chance(second.samples["x"][:, 0] < 0, 0.75, second.ess)
    alone = whatever_comes(jaxmc.hmc, key(), target, 100, init=first)
    assert says(alone, "not mixed", "another region")

    narrow = jaxmc.sample(key(), jaxmc.from_numpyro(two_wells, -1e9, 0.005), init=first).check()
    assert_mean(narrow.samples["x"], 3, 0.005, narrow.ess)


@pytest.mark.slow
def test_a_nested_proposal_follows_the_data():
    case = fields.CASES["nested"]
    first = jaxmc.sample(key(), jaxmc.from_numpyro(case.model, case.data()))
    y = case.data(1, tau=2.0)
    second = jaxmc.sample(key(), jaxmc.from_numpyro(case.model, y), init=first).check()
    assert second.attempts[0].startswith("a refit") and "nested" in second.attempts[1]
    mean, sd, log_evidence, _ = case.posterior(y)
    assert_mean(np.log(second.samples["tau"]), mean, sd, second.ess)
    assert_evidence(second, log_evidence)


def sign_and_size():
    """The sign has two modes, and the bound of `part` depends on `size`."""
    numpyro.sample("sign", dist.MixtureSameFamily(dist.Categorical(np.ones(2) / 2), SIGNS))
    numpyro.sample("part", dist.Uniform(0, numpyro.sample("size", dist.Gamma(5, 1))))


SIGNS = dist.Normal(np.array([-8.0, 8.0]), 0.5)


@pytest.mark.slow
def test_values_for_some_sites():
    target = jaxmc.from_numpyro(sign_and_size)
    result = jaxmc.hmc(key(), target, 2_000, init={"sign": -8.0, "part": 2.0}).check()
    assert_moments(result.samples["sign"], stats.norm(-8, 0.5), moment_ess(result))
    assert_mean(result.samples["size"], 5, 5**0.5, result.ess)
    # For `sample` it is one more start, and hides nothing.
    both = jaxmc.sample(key(), target, init={"sign": -8.0}).check()
    assert_chance(both.samples["sign"] < 0, 0.5, both.ess)
    with pytest.raises(ValueError, match="init has no finite log density"):
        jaxmc.hmc(key(), target, 100, init={"size": -1.0})


def test_a_start_shows_sample_a_mode_that_no_search_finds():
    def density(x):
        return jnp.logaddexp(dist.Normal().log_prob(x), dist.Normal(3e3, 0.5).log_prob(x))

    result = jaxmc.sample(key(), jaxmc.from_log_density(density, 0.0), init=3e3).check()
    assert_chance(result.samples > 100, 0.5, result.ess)


@pytest.mark.slow
@pytest.mark.study
def test_under_jit_a_result_gives_starts():
    first = jaxmc.sample(key(), conjugate())
    second = jax.jit(lambda y, init: jaxmc.sample(key(), conjugate(y), init=init))(Y + 4, first)
    assert_moments(second.check().samples["mu"], stats.norm(4, 0.5), second.ess)


def test_what_belongs_to_another_model_is_refused():
    first = jaxmc.sample(key(), conjugate())
    other = jaxmc.from_numpyro(sign_and_size)
    for sampler in (jaxmc.sample, jaxmc.hmc, jaxmc.metropolis):
        with pytest.raises(ValueError, match=r"result of another model.*'part'"):
            sampler(key(), other, 100, init=first)
        with pytest.raises(ValueError, match="names 'sing', which is no site"):
            sampler(key(), other, 100, init={"sing": 1.0, "size": 1.0})
