"""jaxmc's density against NumPyro's: for every distribution, and for data in every form."""

import dataclasses
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.distributions import constraints, transforms
from numpyro.infer.util import log_density

import jaxmc

V, P = np.array([0.3, -0.4]), np.array([0.2, 0.3, 0.5])
SPD = np.array([[1.0, 0.3], [0.3, 1.0]])
TRIL, NORMAL, GAMMA = np.linalg.cholesky(SPD), dist.Normal(0.2, 1.1), dist.Gamma(2.0, 1.5)
COUNT, HALVES = dist.Poisson(2.0), dist.Categorical(np.array([0.4, 0.6]))

# Each group of classes takes the same arguments.
GROUPS = {
    "AsymmetricLaplace AsymmetricLaplaceQuantile": (0.2, 1.1, 0.4),
    "BernoulliLogits BernoulliProbs GeometricLogits GeometricProbs Unit Delta": (0.4,),
    "Chi2 Exponential HalfCauchy HalfNormal Poisson": (2.5,),
    "Beta Gamma GammaPoisson Gompertz InverseGamma Kumaraswamy LogUniform NegativeBinomial2 "
    "NegativeBinomialLogits Pareto Uniform Weibull": (1.5, 2.5),
    "BetaProportion Cauchy Gumbel HurdlePoisson Laplace Levy LogNormal Logistic Normal "
    "RelaxedBernoulliLogits SoftLaplace VonMises ZeroInflatedPoisson": (0.4, 1.5),
    "BetaBinomial BetaNegativeBinomial": (2.5, 3.5, 6),
    "BinomialLogits BinomialProbs GaussianRandomWalk": (0.4, 3),
    "CAR": (V, 0.4, 1.5, 1 - np.eye(2)),
    "CategoricalLogits CategoricalProbs Dirichlet ProjectedNormal": (P,),
    "CirculantNormal": (np.zeros(3), np.array([1.0, 0.2, 0.2])),
    "Dagum StudentT": (2.5, 1.5, 1.2),
    "DirichletMultinomial MultinomialLogits MultinomialProbs": (P, 5),
    "DiscreteUniform": (2, 6),
    "DoublyTruncatedPowerLaw": (-1.5, 1.0, 4.0),
    "EulerMaruyama": (np.arange(3.0), lambda x, t: (-x, 0.5), NORMAL),
    "ExpandedDistribution": (GAMMA, (2,)),
    "FoldedDistribution": (NORMAL,),
    "GaussianCopula": (GAMMA, SPD),
    "GaussianCopulaBeta": (1.5, 2.5, SPD),
    "GaussianStateSpace": (3, 0.5 * SPD, SPD),
    "HurdleGamma HurdleLogNormal": (0.4, 1.5, 1.2),
    "HurdleLogits HurdleProbs ZeroInflatedLogits ZeroInflatedProbs": (COUNT, 0.4),
    "ImproperUniform": (constraints.positive, (), ()),
    "Independent": (GAMMA.expand([2]), 1),
    "InverseWishart InverseWishartCholesky Wishart WishartCholesky": (4.0, SPD),
    "LKJ LKJCholesky": (3, 1.5),
    "LeftTruncatedDistribution RightTruncatedDistribution": (NORMAL, 0.5),
    "LeftTruncatedGamma RightTruncatedGamma": (GAMMA, 0.5),
    "LeftCensoredDistribution RightCensoredDistribution": (GAMMA, np.array([0, 1])),
    "IntervalCensoredDistribution": (GAMMA, np.array([0, 1]), np.array([0, 0])),
    "LowerTruncatedPowerLaw": (-2.5, 1.0),
    "LowRankMultivariateNormal": (V, V[:, None], np.ones(2)),
    "MaskedDistribution": (GAMMA, np.array([True, False])),
    "MatrixNormal": (SPD, TRIL, TRIL),
    "MixtureGeneral": (HALVES, [NORMAL, dist.Cauchy()]),
    "MixtureSameFamily": (HALVES, dist.Normal(V)),
    "MultivariateNormal": (V, SPD),
    "MultivariateStudentT": (4.0, V, TRIL),
    "NegativeBinomialProbs": (3.0, 0.4),
    "OrderedLogistic": (0.2, np.sort(V)),
    "SineBivariateVonMises": (0.1, 0.2, 2.0, 3.0, 0.5),
    "SineSkewed": (dist.VonMises(V[:1], 2.0).to_event(1), np.array([0.3])),
    "TransformedDistribution": (GAMMA, transforms.AffineTransform(1.0, 2.0)),
    "TruncatedPolyaGamma": (),
    "TwoSidedTruncatedDistribution": (NORMAL, 0.5, 2.0),
    "TwoSidedTruncatedGamma": (GAMMA, 0.5, 2.0),
    "ZeroSumNormal": (1.5, (3,)),
}
ARGUMENTS = {name: arguments for names, arguments in GROUPS.items() for name in names.split()}
REFUSED_AS_LATENT = {
    "Delta": "is a Delta",
    "HurdleGamma": "point mass",
    "HurdleLogNormal": "point mass",
    "IntervalCensoredDistribution": "is censored",
    "LeftCensoredDistribution": "is censored",
    "RightCensoredDistribution": "is censored",
    "ProjectedNormal": "no map to real coordinates",
}
VALUES = {
    "Delta": 0.4,
    "TransformedDistribution": 2.5,
    "Unit": np.zeros(0),
    "ProjectedNormal": np.array([0.6, 0.0, 0.8]),
    **dict.fromkeys(
        ["DirichletMultinomial", "MultinomialLogits", "MultinomialProbs"], np.array([1, 0, 4])
    ),
    "IntervalCensoredDistribution": np.array([[0.5, 1.5], [1.0, np.inf]]),
}
CLASSES = [
    name
    for name, value in vars(dist).items()
    if inspect.isclass(value) and issubclass(value, dist.Distribution) and name != "Distribution"
]


def some_value(name):
    distribution = getattr(dist, name)(*ARGUMENTS[name])
    if distribution.support.is_discrete:
        return jnp.full(distribution.shape(), 2 if name == "DiscreteUniform" else 1)
    transform = dist.biject_to(distribution.support)
    shape = transform.inverse_shape(distribution.shape())
    return transform(jnp.linspace(-0.6, 0.7, np.prod(shape, dtype=int)).reshape(shape))


@pytest.mark.slow
@pytest.mark.parametrize("name", CLASSES)
def test_each_distribution_as_likelihood_and_as_latent(name):
    assert name in ARGUMENTS, f"NumPyro has a new distribution, {name}: give it arguments here."
    refusal = REFUSED_AS_LATENT.get(name)

    def model(value, as_latent):
        distribution = getattr(dist, name)(*ARGUMENTS[name])
        numpyro.sample("other", dist.Normal())
        numpyro.sample("y", distribution, obs=value)
        if as_latent:
            numpyro.sample("x", distribution)

    def compare(value):
        position = {"other": 0.3} | ({} if refusal else {"x": value})
        target = jaxmc.from_numpyro(model, value, not refusal)
        at = target.at(target.point_of(target.latents(position)))
        known = log_density(model, (value, not refusal), {}, position)[0]
        return known, target.log_density(position), at.log_density - at.log_jacobian

    value = VALUES[name] if name in VALUES else jax.jit(lambda: some_value(name))()
    known, direct, through_coordinates = jax.jit(compare)(value)
    assert np.isfinite(known)
    np.testing.assert_allclose([direct, through_coordinates], known, rtol=2e-4, atol=1e-4)
    target = jaxmc.from_numpyro(model, np.asarray(value), not refusal)  # the checks on data pass
    # Only a distribution that holds a function of the user's is replaced by a recording.
    skeleton = target.program.computations.recordings.density.skeleton
    assert ("skeletons.Recorded'" in str(skeleton)) == (name == "EulerMaruyama")
    if refusal:
        with pytest.raises(ValueError, match=f"site 'x' .*{refusal}"):
            jaxmc.from_numpyro(model, np.asarray(value), True)


@dataclasses.dataclass
class Table:
    column: np.ndarray


ROWS, SHUFFLED = 5, [3, 0, 4, 1, 2]
DTYPES = [
    order + code
    for order in "<>"
    for code in ("i2", "i4", "i8", "u2", "u4", "u8", "f2", "f4", "f8")
]
DAY = np.timedelta64(1, "D")

# How to pack small whole numbers, and how a model would get a column of them back.
FORMS = {
    **{
        code: (lambda v, code=code: v.astype(code), lambda a: a)
        for code in [*DTYPES, "i1", "u1", "?", "g"]
    },
    "strided": (lambda v: np.repeat(v, 2)[::2], lambda a: a),
    "fortran": (lambda v: np.asfortranarray(np.c_[v, v]), lambda a: a[:, 1]),
    "posix": (lambda v: 1.7e9 + v, lambda t: t - 1.7e9),
    "nanoseconds": (lambda v: 17 * 10**17 + v * 10**9, lambda t: (t - t.min()) // 10**9),
    "masked": (lambda v: np.ma.masked_array(v, np.arange(ROWS) == 1), lambda a: a.filled(3)),
    "list": (lambda v: v.tolist(), np.asarray),
    "nested list": (lambda v: np.c_[v, v].tolist(), lambda a: np.asarray(a)[:, 0]),
    "tuple": (lambda v: tuple(v.tolist()), np.asarray),
    "series": (lambda v: pd.Series(v, SHUFFLED), lambda s: s.sort_index()),
    "aligned": (lambda v: pd.Series(v, SHUFFLED), lambda s: s + s.sort_index()),
    "nullable": (
        lambda v: pd.Series([None, *v[1:]], dtype="Int64"),
        lambda s: s.fillna(2).astype(float),
    ),
    "categorical": (lambda v: pd.Series(pd.Categorical(v.astype(str))), lambda s: s.cat.codes),
    "dates": (
        lambda v: pd.Series(np.datetime64("2024-01-01") + v * DAY),
        lambda s: (s - s.min()).dt.days,
    ),
    "frame": (
        lambda v: pd.DataFrame({"v": v, "g": list("ababa")}, SHUFFLED),
        lambda df: df.v - df.groupby("g").v.transform("min"),
    ),
    "polars series": (pl.Series, lambda s: s.cast(pl.Float64)),
    "polars frame": (
        lambda v: pl.DataFrame({"v": v}),
        lambda df: df.sort("v")["v"].cast(pl.Float64),
    ),
    "data array": (lambda v: xarray.DataArray(v, dims="row"), lambda a: a),
    "dataset": (lambda v: xarray.Dataset({"v": ("row", v)}), lambda data: data["v"]),
    "dict": (lambda v: {"z": v, "a": 2 * v}, lambda data: next(iter(data.values()))),
    "dataclass": (Table, lambda table: table.column),
}
PREPARATIONS = [
    lambda x: x,
    lambda x: (x - x.mean()) / (x.std() + 1),
    lambda x: np.log1p(x * 1.0),
    lambda x: x / (x.max() + 1.0),
    lambda x: x > 0.5,
]


def regression(data, unpack, prepare):
    column = np.asarray(prepare(unpack(data)), float)
    b = numpyro.sample("b", dist.Normal())
    numpyro.sample("y", dist.Normal(b * column), obs=column[::-1])


NUMBERS = st.lists(st.integers(0, 100), min_size=ROWS, max_size=ROWS).map(np.array)


@pytest.mark.parametrize("form", FORMS)
@settings(derandomize=True, deadline=None, database=None, max_examples=10)
@given(NUMBERS, st.sampled_from(PREPARATIONS))
def test_data_in_any_form_through_ordinary_preparation(form, numbers, prepare):
    pack, unpack = FORMS[form]
    arguments = pack(numbers), unpack, prepare
    known = log_density(regression, arguments, {}, {"b": 0.7})[0]
    found = jaxmc.from_numpyro(regression, *arguments).log_density({"b": 0.7})
    np.testing.assert_allclose(found, known, rtol=1e-5)


@pytest.mark.parametrize(
    "form", [*DTYPES, "g", "strided", "list", "series", "polars series", "data array"]
)
def test_data_that_go_to_jax_as_they_are(form):
    def direct(x):
        numpyro.sample("y", dist.Normal(numpyro.sample("b", dist.Normal()) * x), obs=x)

    numbers = np.array([4, 0, 7, 2, 9])
    known = log_density(direct, (numbers,), {}, {"b": 0.75})[0]
    found = jaxmc.from_numpyro(direct, FORMS[form][0](numbers)).log_density({"b": 0.75})
    np.testing.assert_allclose(found, known, rtol=1e-5)
