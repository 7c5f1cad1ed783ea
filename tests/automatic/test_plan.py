"""The plan of `sample`, its one budget, and its choice among attempts."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from support import assert_evidence, assert_mean, conjugate, key, says, whatever_comes

import jaxmc
from jaxmc.automatic import costs
from jaxmc.automatic.loop import faults
from jaxmc.automatic.plan import NONE, Structure, plan
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.runtime import streams


def tried(structure, *outcomes):
    """The methods that run if they fail with these problems, the last of them over and over."""
    names, seen = [], NONE
    for step in plan(structure):
        if step.is_due(seen):
            seen |= outcomes[min(len(names), len(outcomes) - 1)]
            names.append(step.method.name.lower())
    return " ".join(names)


HEAVY, APART, SLOW = Problem.HEAVY_TAIL, Problem.UNMIXED, Problem.SLOW_MIXING


@pytest.mark.parametrize(
    ("structure", "outcomes", "methods"),
    [
        (Structure(3), [HEAVY, SLOW], "mixture chains smc"),
        (Structure(3, is_cheap=False, suits_a_flow=True), [HEAVY, SLOW], "mixture flow chains smc"),
        (Structure(3, suits_a_flow=True), [HEAVY, SLOW], "mixture chains smc"),
        (Structure(3), [HEAVY, APART], "mixture chains modes smc"),
        (Structure(3), [Problem.MISSED_MODE], "mixture smc"),
        (Structure(3, starts_from_prior=False), [Problem.FUNNEL], "mixture chains"),
        (Structure(50, num_rows=2_000), [HEAVY], "mixture chains smc"),
        (Structure(50, num_rows=100), [SLOW], "chains"),
        (Structure(10, True, has_field=True), [HEAVY, SLOW], "nested marginal chains"),
        (Structure(10, True, has_field=True), [Problem.MISSED_MODE, SLOW], "nested chains"),
        (Structure(40), [APART], "chains modes mixture smc"),
        (Structure(400), [APART | Problem.RELABELLED], "chains"),
        (Structure(40), [APART | Problem.RELABELLED], "chains mixture smc"),
        (Structure(15, is_cheap=False), [Problem.MISSED_MODE | Problem.RELABELLED], "mixture"),
        (Structure(400, starts_from_prior=False), [Problem.UNWEIGHED], "chains modes"),
    ],
)
def test_the_order_of_the_methods(structure, outcomes, methods):
    assert tried(structure, *outcomes) == methods


def counts(y):
    tau = numpyro.sample("tau", dist.HalfNormal(2))
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", dist.Poisson(jnp.exp(numpyro.sample("x", dist.Normal(0, tau)))), obs=y)


def relevances(x, y):
    tau = numpyro.sample("tau", dist.HalfNormal())
    scaled = x * jnp.exp(numpyro.sample("log_scale", dist.Normal(0, tau).expand(x.shape[1:])))
    numpyro.sample("y", dist.MultivariateNormal(0, scaled @ scaled.T + np.eye(len(y))), obs=y)


def test_a_site_that_shapes_a_covariance_is_no_field():
    target = jaxmc.from_numpyro(relevances, np.eye(6, 20), np.ones(6))
    assert tried(Structure.of(target), SLOW) == "chains"


def test_the_structure_of_a_model():
    assert Structure.of(conjugate()) == Structure(1, suits_a_flow=True)
    assert Structure.of(jaxmc.from_numpyro(counts, np.arange(40))) == Structure(41, True, True)


@pytest.mark.slow
def test_chains_are_expected_to_be_slow_where_the_field_pins_its_scale():
    """Given n centred effects, log tau has the precision 2n. Without data, its prior's is 1."""

    def effects(y, is_centred):
        tau = numpyro.sample("tau", dist.LogNormal())
        x = numpyro.sample("x", dist.Normal(0, tau if is_centred else 1).expand([200]))
        numpyro.sample("y", dist.Normal(x if is_centred else tau * x, 1e4), obs=y)

    def gradients(is_centred):
        target = jaxmc.from_numpyro(effects, np.zeros(200), is_centred)
        return costs.chain_gradients(streams.fixed(), jaxmc.proposals.nested_laplace(key(), target))

    # The memories are 1 + 401 and 1 + 1, each with the error of a variance from 64 draws.
    assert gradients(True) > 100 * gradients(False)


def test_nearly_good_draws_rank_before_worse_ones_unless_they_have_lost_mass():
    ranked = [
        (Problem.LOW_ESS, 1_900),
        (SLOW, 300),
        (APART, 2_500),
        (APART | Problem.DIVERGENT, 3_000),
        (Problem.DISAGREEMENT, 4_000),
    ]
    assert all(faults(*first) < faults(*second) for first, second in itertools.pairwise(ranked))


@pytest.mark.slow
@pytest.mark.study
def test_a_costly_curved_model_gets_a_flow():
    def curved(y):
        a = numpyro.sample("a", dist.Normal().expand([3]))
        b = numpyro.sample("b", dist.Normal(0, 100).expand([3]))
        numpyro.sample("y", dist.Normal(b - a**2, 0.3 * len(y) ** 0.5), obs=y)

    result = jaxmc.sample(key(), jaxmc.from_numpyro(curved, np.zeros((1_000, 3))))
    assert result.attempts[-1] == "sir with a flow: reliable"
    assert_mean(result.samples["b"], 1, (2 + 0.3**2) ** 0.5, result.ess)


@pytest.fixture(scope="module")
def sparse_counts():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(rng.normal(0, 1.5, 300)))
    return y, jaxmc.from_numpyro(counts, y)


@pytest.mark.slow
def test_weights_that_are_only_too_few_get_more_proposals(sparse_counts):
    y, target = sparse_counts
    result = jaxmc.sample(key(), target, 1_000)
    assert len(result.attempts) == 1 and result.diagnostics.num_proposals > 2_400  # two rounds
    tau, step = np.linspace(0.9, 2.3, 300, retstep=True)
    nodes = np.linspace(-7, 7, 1_000)
    rates = np.exp(tau[:, None] * nodes)
    shares = special.softmax(-(nodes**2) / 2)
    each = np.log([stats.poisson.pmf(count, rates) @ shares for count in range(y.max() + 1)])
    heights = each[y].sum(axis=0) + stats.halfnorm.logpdf(tau, scale=2)
    weights = special.softmax(heights)
    mean = weights @ tau
    assert_mean(result.samples["tau"], mean, np.sqrt(weights @ tau**2 - mean**2), result.ess)
    assert_evidence(result, special.logsumexp(heights, b=step))


@pytest.mark.slow
def test_the_budget_bounds_a_field_and_its_draws_are_kept(sparse_counts):
    result = whatever_comes(jaxmc.sample, key(), sparse_counts[1], max_evaluations=6_000)
    assert result.method == "sir" and result.diagnostics.num_proposals <= 6_000
    assert result.attempts[1:] == (
        "smc with the field integrated out: skipped, for want of budget",
        "hmc: skipped, for want of budget",
    )
    assert says(result, "raise max_evaluations")


@pytest.mark.slow
def test_the_budget_is_not_given_anew_to_each_bound_on_counts():
    def abundance(y):
        rate = numpyro.sample("rate", dist.Gamma(400.0, 1.0))
        total = numpyro.sample("total", dist.Poisson(rate).expand([len(y)]))
        numpyro.sample("y", dist.Binomial(total, 0.01), obs=y)

    target = jaxmc.from_numpyro(abundance, np.full(20, 4))
    result = whatever_comes(jaxmc.sample, key(), target, max_evaluations=8_000)
    assert "cut off" in result.attempts[0] and not result.reliable
    assert all("for want of budget" in line for line in result.attempts[1:])
