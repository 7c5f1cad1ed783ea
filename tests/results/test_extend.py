"""More draws, and the draws that are left after Ctrl-C."""

import pickle

import fields
import jax
import jax.numpy as jnp
import modes
import numpy as np
import pytest
from scipy import stats
from support import (
    LOG_EVIDENCE,
    N,
    assert_chance,
    assert_close,
    assert_evidence,
    assert_mean,
    assert_moments,
    conjugate,
    equally_weighted,
    key,
    moment_ess,
    says,
    whatever_comes,
)

import jaxmc
from jaxmc.diagnostics import chains
from jaxmc.diagnostics.report import weight_report
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.importance_sampling import reservoir
from jaxmc.mcmc import rounds
from jaxmc.mcmc.adapt import lockstep, warmup
from jaxmc.proposals import base
from jaxmc.proposals import modes as search
from jaxmc.results import pooling
from jaxmc.weights.running import RunningWeights

POSTERIOR = stats.norm(1, 0.5)


def forbid_tuning(monkeypatch):
    monkeypatch.delattr(warmup, "warm_up")
    monkeypatch.delattr(search, "for_search")


@pytest.mark.parametrize(
    ("name", "size"),
    [("sample", N), ("importance", N), ("rejection", N), ("hmc", 100), ("metropolis", 1_000)],
)
def test_a_pickled_result_goes_on_with_no_tuning(name, size, monkeypatch):
    first = getattr(jaxmc, name)(key(), conjugate(), size)
    forbid_tuning(monkeypatch)
    # With the same key, and a number that the chains do not divide.
    longer = pickle.loads(pickle.dumps(first)).extend(key(), 1_001).extend(key(), 2 * N).check()
    old, new = (np.asarray(each._values["mu"]) for each in (first, longer))
    assert len(new) == len(old) + 1_001 + 2 * N and np.array_equal(new[: len(old)], old)
    assert not np.isin(new[len(old) + 100 :], old).mean() > 0.05
    assert 0.7 < longer.ess / len(new) / (first.ess / len(old)) < 1.4
    draws = equally_weighted(longer)
    assert_moments(draws.samples["mu"], POSTERIOR, moment_ess(draws))
    if name != "metropolis":
        assert_evidence(longer, LOG_EVIDENCE)
        assert longer.log_evidence.standard_error < first.log_evidence.standard_error


def test_chains_stay_whole_and_are_judged_as_a_whole():
    short = whatever_comes(jaxmc.metropolis, key(), conjugate(), 40)
    assert says(short, "too slowly")
    longer = short.extend(key(1), 4_003).extend(key(1), 7_997).check()
    exported = longer.to_arviz().posterior["mu"].values
    assert exported.shape == (8, 1_540)
    # A walk often stays where it is, and only within a chain is a draw followed by its copy.
    assert (np.diff(exported) == 0).mean() > 0.4
    known = chains.examine(exported.T.reshape(1, -1), np.zeros(exported.size), 8)
    assert longer.diagnostics.r_hat == pytest.approx(known.r_hat[0])


def test_longer_chains_do_not_mend_a_second_mode():
    def density(x):
        return jnp.logaddexp(-2 * (x - 8) ** 2, -2 * (x + 8) ** 2)

    target = jaxmc.from_log_density(density, 0.0)
    apart = whatever_comes(
        jaxmc.hmc, key(), target, 100, init=np.tile([8.0, -8.0], 20), num_chains=40
    )
    assert says(whatever_comes(apart.extend, key(), N), "not mixed")


@pytest.mark.slow
def test_a_population_of_smc():
    longer = jaxmc.smc(key(), conjugate(), N).extend(key(), N).check()
    assert_moments(longer.samples["mu"], POSTERIOR, longer.ess)
    assert_evidence(longer, LOG_EVIDENCE)


@pytest.mark.slow
def test_a_nested_proposal():
    case = fields.CASES["nested"]
    first = jaxmc.sample(key(), jaxmc.from_numpyro(case.model, case.data()))
    longer = pickle.loads(pickle.dumps(first)).extend(key(), N).check()
    mean, sd, log_evidence, _ = case.posterior(case.data())
    assert longer.ess > 1.6 * first.ess
    assert_mean(np.log(longer.samples["tau"]), mean, sd, longer.ess)
    assert_evidence(longer, log_evidence)


@pytest.mark.slow
def test_weighed_modes():
    mixture = modes.generate(0, 2, 20)
    outcome, first = modes.outcome(mixture)
    assert outcome == "right" and first.method == "hmc in each mode"
    longer = pickle.loads(pickle.dumps(first)).extend(key(), N).check()
    assert first.ess < longer.ess <= 2.1 * first.ess
    is_first = (
        np.abs(longer.samples["x"][:, 0, 0] - mixture.means[0, 0, 0]) < 5 * mixture.factors.max()
    )
    assert_chance(is_first, mixture.masses[::2].sum(), longer.ess)


@pytest.mark.slow
def test_under_jit():
    first = jaxmc.hmc(key(), conjugate(), 100)
    longer = jax.jit(lambda result: result.extend(key(), N))(first).check()
    assert_moments(longer.samples["mu"], POSTERIOR, moment_ess(longer))


def test_what_cannot_go_on_is_refused():
    with pytest.raises(ValueError, match="by importance, resampled, hold no chains"):
        jaxmc.importance(key(), conjugate(), N).resample(key(), 100).extend(key(), 100)
    with pytest.raises(ValueError, match="num_samples must be at least 1"):
        jaxmc.sample(key(), conjugate()).extend(key(), 0)


def interrupted(monkeypatch, module, name, when, sampler, *args):
    """The result of a fit in which Ctrl-C is pressed at a call of this function."""
    function, calls = getattr(module, name), []

    def impatient(*args):
        calls.append(args)
        if when(calls):
            raise KeyboardInterrupt
        return function(*args)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(module, name, impatient)
        sampler(key(), conjugate(), *args)
    return caught.value.result


def from_row(first):
    return lambda calls: len(calls[-1]) > 4 and calls[-1][4] >= first


def test_interrupted_chains(monkeypatch):
    kept = interrupted(monkeypatch, lockstep, "advance", from_row(128), jaxmc.hmc, 10_000).check()
    whole = jaxmc.hmc(key(), conjugate(), 128)
    np.testing.assert_array_equal(kept.samples["mu"], whole.samples["mu"])
    longer = kept.extend(key(), N).check()
    assert_moments(longer.samples["mu"], POSTERIOR, moment_ess(longer))

    monkeypatch.setattr(rounds, "NUMBERS_PER_CALL", 1)
    few = interrupted(monkeypatch, lockstep, "advance", from_row(3), jaxmc.hmc, 10_000)
    assert says(few, "effective sample size") and few.extend(key(), 2 * N).reliable
    assert interrupted(monkeypatch, lockstep, "advance", len, jaxmc.hmc, 100) is None


def test_an_interrupt_while_parts_become_draws_loses_none(monkeypatch):
    monkeypatch.setattr(base, "PART_NUMBERS", 1)
    whole = jaxmc.sample(key(), conjugate(), 10_000).check()
    assert_moments(whole.samples["mu"], POSTERIOR, whole.ess)
    rounds_begun = []
    convert = reservoir.Round._part_by_part

    class Parts(dict):
        def __delitem__(self, start):
            super().__delitem__(start)
            if len(self) == 2:
                raise KeyboardInterrupt

    def interruptible(self, *arrays):
        if not rounds_begun:
            rounds_begun.append(self)
            self.parts = Parts(self.parts)
        return convert(self, *arrays)

    monkeypatch.setattr(reservoir.Round, "_part_by_part", interruptible)
    with pytest.raises(KeyboardInterrupt) as caught:
        jaxmc.sample(key(), conjugate(), 10_000)
    np.testing.assert_array_equal(caught.value.result.samples["mu"], whole.samples["mu"])


def test_interrupted_weights(monkeypatch):
    monkeypatch.setattr(base, "PART_NUMBERS", 1)
    kept = interrupted(
        monkeypatch, base, "propose", lambda calls: len(calls) > 3, jaxmc.sample, 100_000
    ).check()
    assert 4_000 < len(kept.samples["mu"]) < 3 * 2_048
    longer = kept.extend(key(), N).check()
    assert_moments(longer.samples["mu"], POSTERIOR, longer.ess)
    assert_evidence(longer, LOG_EVIDENCE)


def test_the_pooled_evidence_is_the_mean_of_all_weights():
    """Eight runs of log-normal weights, whose efficiency is 0.1 and whose mean is 1."""
    template = jaxmc.sir(key(), conjugate(), N)
    rng = np.random.default_rng(0)
    misses = []
    for log_weights in rng.normal(-np.log(10) / 2, np.log(10) ** 0.5, (300, 8, 1_000)):
        runs = []
        for own in log_weights.astype(np.float32):
            report = weight_report(RunningWeights.empty(1_000).add(own), 100.0)
            runs.append(
                template._replace(log_evidence=report.log_evidence, diagnostics=report.diagnostics)
            )
        pooled = runs[0]
        for run in runs[1:]:
            report = pooling.report_of_both(pooled, run, 100.0, Problem(0))
            pooled = run._replace(log_evidence=report.log_evidence, diagnostics=report.diagnostics)
        weights = np.exp(log_weights)
        assert pooled.log_evidence.value == pytest.approx(np.log(weights.mean()), abs=1e-5)
        assert pooled.diagnostics.weight_ess == pytest.approx(
            weights.sum() ** 2 / (weights**2).sum(), 1e-3
        )
        misses.append(abs(pooled.log_evidence.value) / pooled.log_evidence.standard_error)
    assert_close(np.mean(np.array(misses) < 1.96), 0.95, np.sqrt(0.95 * 0.05 / 300))
