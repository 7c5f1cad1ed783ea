"""Targets on their own: densities, data, refusals and caching."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax.flatten_util import ravel_pytree
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints
from numpyro.infer.util import log_density
from scipy import stats
from support import N, Y, assert_moments, compilations, conjugate, flat, key, model

import jaxmc

X = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 3.0]])
MU = {"mu": 0.5}


def constrained():
    high = numpyro.sample("a", dist.Exponential())
    numpyro.sample("b", dist.Uniform(0, high))
    numpyro.sample("c", dist.Dirichlet(jnp.ones(3)))
    flat("d", constraints.ordered_vector, (2,))

    def step(limit, _):
        return numpyro.sample("e", dist.Uniform(0, limit)), None

    scan(step, high, None, length=2, reverse=True)


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(arrays(float, 8, elements=st.floats(-4, 4)))
def test_points_round_trip_and_carry_the_right_jacobian(point):
    with jax.enable_x64():
        target = jaxmc.from_numpyro(constrained)
        at = target.at(point)
        np.testing.assert_allclose(target.point_of(at.values), point, atol=1e-8)
        np.testing.assert_allclose(
            at.log_density - at.log_jacobian, target.log_density(at.values), atol=1e-8
        )
        np.testing.assert_allclose(
            at.log_jacobian, np.linalg.slogdet(jacobian(target, point))[1], atol=1e-8
        )
        assert at.values["e"][0] < at.values["e"][1] < at.values["a"]


@jax.jit
def jacobian(target, point):
    def free_values(point):
        values = target.values_at(point)
        return ravel_pytree(values | {"c": values["c"][:2]})[0]

    return jax.jacobian(free_values)(point)


def test_log_density_is_numpyro_s_and_ignores_deterministic_entries():
    def doubled(y):
        twice = numpyro.deterministic("twice", 2 * numpyro.sample("s", dist.Gamma(2, 1)))
        with numpyro.handlers.scale(scale=3.0):
            numpyro.sample("y", dist.Normal(0, twice), obs=y)

    known, _ = log_density(doubled, (Y,), {}, {"s": 0.7})
    target = jaxmc.from_numpyro(doubled, Y)
    np.testing.assert_allclose(target.log_density({"s": 0.7, "twice": 99.0}), known, rtol=1e-6)
    assert target.log_density({"s": -1.0}) == -np.inf


def test_invalid_parameters_give_nan_but_not_behind_a_mask():
    def counts(mask):
        rate = numpyro.sample("rate", dist.Normal().expand([2]))
        numpyro.sample("y", dist.Poisson(rate).mask(mask), obs=jnp.zeros(2))

    position = {"rate": jnp.array([1.0, -1.0])}
    assert np.isnan(jaxmc.from_numpyro(counts, np.array([True, True])).log_density(position))
    assert np.isfinite(jaxmc.from_numpyro(counts, np.array([True, False])).log_density(position))


FORMS = [
    jnp.asarray(Y),
    Y.tolist(),
    [1, 2, 1],
    pd.Series(Y, index=[7, 8, 9]),
    Y.astype(int),
    pd.Series([1, 2, 1], dtype="Int64"),
]


@pytest.mark.parametrize("y", FORMS, ids=["jax", "list", "int list", "series", "int", "nullable"])
def test_every_form_of_data_gives_the_same_draws(y):
    draws = [jaxmc.sir(key(), conjugate(data), N).samples["mu"] for data in (y, Y)]
    np.testing.assert_allclose(*draws, atol=1e-4)


def test_booleans_and_frames():
    def logistic(x, y):
        numpyro.sample(
            "y", dist.Bernoulli(logits=x @ numpyro.sample("b", dist.Normal().expand([2]))), obs=y
        )

    def by_column(frame):
        b = numpyro.sample("b", dist.Normal().expand([2]))
        numpyro.sample("y", dist.Bernoulli(logits=b[0] + b[1] * frame.dose), obs=frame["y"])

    def by_pandas(frame):
        logistic(
            np.column_stack([np.ones(len(frame)), frame["dose"].values]), frame["y"].to_numpy()
        )

    y, position = np.array([True, False, True]), {"b": np.array([0.3, -0.4])}
    frame = pd.DataFrame({"dose": X[:, 1], "y": y, "name": list("abc")})
    known = jaxmc.from_numpyro(logistic, X, y.astype(float)).log_density(position)
    for arguments in (
        (logistic, X, y),
        (logistic, pd.DataFrame(X), frame.y),
        (by_column, frame),
        (by_pandas, frame),
    ):
        np.testing.assert_allclose(
            jaxmc.from_numpyro(*arguments).log_density(position), known, rtol=1e-6
        )
    doubled = jaxmc.from_numpyro(by_column, frame.assign(dose=2 * frame.dose))
    assert doubled.program is jaxmc.from_numpyro(by_column, frame).program


def test_a_dict_keeps_its_order():
    def first_column(columns):
        numpyro.sample("mu", dist.Normal(next(iter(columns.values()))))

    target = jaxmc.from_numpyro(first_column, {"z": 0.5, "a": 9.0})
    assert target.log_density(MU) == pytest.approx(stats.norm.logpdf(0))


@pytest.mark.parametrize(
    "y",
    [
        np.array([1, np.nan, 1]),
        pd.Series([1, None, 1], dtype="Int64"),
        np.ma.masked_equal([1, 2, 1], 2),
    ],
)
def test_missing_observations_name_their_site(y):
    with pytest.raises(ValueError, match=r"site 'y' contain NaN \(first at index \[1\]\)"):
        conjugate(y)


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("hits", [-1, 2.5, 11])
def test_impossible_observations_name_their_site(hits, validate):
    def binomial(trials, hits):
        p = numpyro.sample("p", dist.Uniform())
        numpyro.sample("hits", dist.Binomial(trials, p, validate_args=validate), obs=hits)

    with pytest.raises(ValueError, match="site 'hits' is outside the support"):
        jaxmc.from_numpyro(binomial, np.array([10, 10]), np.array([3, hits]))


def test_data_beyond_32_bits_are_refused():
    with pytest.raises(ValueError, match="float64"):
        conjugate(np.array([2**40, 1, 1]))


def test_models_that_need_the_values_of_their_data():
    def grouped(group, keep, y):
        mu = numpyro.sample("mu", dist.Normal().expand([len(np.unique(group))]))
        scale = 2.0 if jnp.max(keep) > 0 else 1.0
        numpyro.sample("y", dist.Normal(mu[group][keep], scale), obs=y[keep])

    keep = np.array([True, False, True])
    two, one = (
        jaxmc.from_numpyro(grouped, np.array(group), keep, Y) for group in ([0, 0, 1], [0, 0, 0])
    )
    assert (two.layout.size, one.layout.size) == (2, 1)
    assert jaxmc.from_numpyro(grouped, np.array([0, 0, 1]), keep, Y + 1).program is two.program
    result = jaxmc.sample(key(), one)
    assert_moments(result.samples["mu"], stats.norm(1 / 3, (2 / 3) ** 0.5), result.ess)
    with pytest.raises(TypeError, match="close over"):
        jax.jit(lambda group: jaxmc.from_numpyro(grouped, group, keep, Y))(np.array([0, 0, 1]))


def test_fifty_data_sets_share_one_compilation():
    means = []
    jaxmc.sample(key(), conjugate())
    arrays = len(jax.live_arrays())
    with compilations() as compiled:
        for shift in range(50):
            result = jaxmc.sample(key(shift), conjugate(Y + shift))
            means.append(np.asarray(result.samples["mu"]).mean())
    assert not compiled
    assert len(jax.live_arrays()) < arrays + 50
    np.testing.assert_allclose(means, 1 + 0.75 * np.arange(50), atol=4.5 * 0.5 / np.sqrt(N / 2))


def test_a_changed_closure_is_never_stale():
    y = Y.copy()

    def enclosing():
        model(y)

    before = jaxmc.from_numpyro(enclosing)
    assert jaxmc.from_numpyro(enclosing).program is before.program
    y = y + 1
    assert jaxmc.from_numpyro(enclosing).log_density(MU) == pytest.approx(
        conjugate(Y + 1).log_density(MU)
    )
    y[0] = 7
    assert jaxmc.from_numpyro(enclosing).log_density(MU) == pytest.approx(
        conjugate(y).log_density(MU)
    )
    assert before.log_density(MU) == pytest.approx(conjugate().log_density(MU))
    np.testing.assert_allclose(
        before.program.pointwise(MU, before.data)["y"], stats.norm.logpdf(Y, 0.5), rtol=1e-6
    )


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=2):
        numpyro.sample("x", dist.Normal())


def noisy():
    numpyro.sample("x", dist.Normal(jax.random.normal(numpyro.prng_key())))


def branching():
    numpyro.factor("f", 1.0 if numpyro.sample("x", dist.Normal()) > 0 else 0.0)


def enumerated():
    k = numpyro.sample("k", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
    numpyro.sample("x", dist.Uniform(0, 1.0 + k))


@pytest.mark.parametrize(
    ("refused", "message"),
    [
        (subsampled, "'rows' is subsampled"),
        (noisy, "'x' depends on numpyro.prng_key"),
        (lambda: numpyro.sample("y", dist.Normal(), obs=1.0), "no latent site.*'y'"),
        (lambda: numpyro.sample("u", dist.ProjectedNormal(jnp.ones(3))), "'u' has the support"),
        (lambda: numpyro.sample("d", dist.Delta(1.0)), "'d' is a Delta"),
        (branching, "jnp.where"),
        (enumerated, "support of site 'x' depends"),
        (3, "model must be"),
    ],
)
def test_what_cannot_be_sampled_is_refused(refused, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxmc.from_numpyro(refused)


def test_enumeration_says_how_to_install_funsor(monkeypatch):
    def marked():
        numpyro.sample(
            "x",
            dist.Normal(numpyro.sample("k", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})),
        )

    monkeypatch.setitem(sys.modules, "funsor", None)
    with pytest.raises(ImportError, match=r"'k'.*pip install funsor"):
        jaxmc.from_numpyro(marked)


def test_a_pytree_position_keeps_its_structure_and_dtypes():
    def density(position):
        return dist.Gamma(3.0).log_prob(position["scale"]) + dist.Poisson(4.0).log_prob(
            position["pair"][0]
        )

    start = {"scale": 1.0, "pair": (np.int16(2),)}
    support = {"scale": constraints.positive, "pair": (constraints.nonnegative_integer,)}
    result = jaxmc.sample(key(), jaxmc.from_log_density(density, start, support=support))
    assert result.samples["pair"][0].dtype == np.int16
    assert_moments(result.samples["pair"][0], stats.poisson(4), result.ess)
    assert_moments(result.samples["scale"], stats.gamma(3), result.ess)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (
            (lambda x: -(x**2), np.zeros(2)),
            {},
            r"must return a scalar, but it returned shape \(2,\)",
        ),
        ((lambda x: None, 0.0), {}, "must return a scalar"),
        ((jnp.sum, "text"), {}, "start must be"),
        ((jnp.sum, 0.0), {"support": constraints.simplex}, "support must be"),
        ((jnp.sum, {"a": 0.0}), {"support": {"b": constraints.real}}, "support must be"),
        ((0.0, jnp.sum), {}, "log_density must be"),
    ],
)
def test_bad_log_densities(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxmc.from_log_density(*arguments, **options)


def test_common_slips_are_pointed_out():
    def line(x, y):
        numpyro.sample("y", dist.Normal(x * numpyro.sample("slope", dist.Normal())), obs=y)

    with pytest.raises(ValueError, match=r"'y' broadcasts data of shape \(3, 1\)"):
        jaxmc.from_numpyro(line, Y, Y[:, None])
    with pytest.raises(ValueError, match=r"'y' has a value of shape \(2,\)"):
        jaxmc.from_numpyro(line, Y, Y[:2])
    with pytest.warns(UserWarning, match="only integers"):
        jaxmc.from_log_density(lambda x: -(x**2), 0)
    with pytest.raises(ValueError, match=r"'y' contain NaN \(first at index \[1\]"):
        jaxmc.from_numpyro(line, Y, [1, None, 2.0])
    assert (
        jaxmc.from_log_density(lambda x: -jnp.sum(x**2), [0.0, 0.0]).log_density([1.0, 2.0]) == -5
    )


def test_labels_that_count_from_one_are_refused(recwarn):
    def grouped(group, y):
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("means", dist.Normal().expand([3]))[group]), obs=y
        )

    jaxmc.from_numpyro(grouped, np.array([0, 2, 1]), Y)
    assert not recwarn
    with pytest.raises(ValueError, match="index 3 of an axis of length 3"):
        jaxmc.from_numpyro(grouped, np.array([1, 2, 3]), Y)
    with pytest.raises(ValueError, match="index 2 of an axis of length 2"):
        jaxmc.from_log_density(lambda x: -jnp.sum(x[:, np.array([1, 2])] ** 2), np.zeros((5, 2)))
