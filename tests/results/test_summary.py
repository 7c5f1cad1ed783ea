"""A result as a table."""

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import N, assert_close, conjugate, key

import jaxmc

pytestmark = pytest.mark.stacks
NAMES = [f"shop {n}" for n in range(40)]


def shops():
    with numpyro.plate("shop", 40):
        sales = numpyro.sample("sales", dist.Normal(jnp.arange(40.0)))
    numpyro.deterministic("ends", {"first": sales[0], "fixed": 3.0})
    numpyro.sample("table", dist.Normal().expand([2, 2]))


@pytest.fixture(scope="module")
def result():
    return jaxmc.hmc(key(), jaxmc.from_numpyro(shops), 100)


def test_every_element_has_the_figures_of_arviz(result):
    table = result.summary(coords={"shop": NAMES})
    assert len(table) == 46 and {"sales[shop 39]", "table[1,0]", "ends.first"} <= set(table.index)
    sales = result.summary("sales", probabilities=[0.5])
    assert list(sales) == ["mean", "sd", "50%", "mcse", "ess", "r_hat"]
    assert_close(sales["mean"], np.arange(40), sales["mcse"])
    exported = result.to_arviz()
    np.testing.assert_allclose(sales["50%"], np.median(result.samples["sales"], 0), atol=0.01)
    np.testing.assert_allclose(sales["ess"], az.ess(exported, var_names="sales")["sales"], 5e-3)
    np.testing.assert_allclose(sales["r_hat"], az.rhat(exported, var_names="sales")["sales"], 2e-4)
    with pytest.raises(ValueError, match=r"one or more of this result's .*not 'sale'"):
        result.summary("sale")


def test_the_printed_form_shows_each_site_and_the_worst_elements(result):
    slow = np.array(result.samples["sales"])
    slow[:, 37] = np.sort(slow[:, 37])
    changed = result._replace(samples=result.samples | {"sales": slow})
    text = str(changed)
    assert all(name in text for name in ("sales[37]", "table[1,1]", "ends['fixed']", "r_hat"))
    assert text.count("sales[") == 3 and "the 3 of 40 with the lowest ess" in text
    assert "<td>sales[37]</td>" in changed._repr_html_()


def test_weights_count():
    weighted = jaxmc.importance(key(), conjugate(), N, proposal=dist.Normal(0.0, 2.0))
    row = weighted.summary().loc["mu"]
    assert_close(row["mean"], 1, row["mcse"])
    # A quantile at 2.5% has 2.7 times the error of a mean.
    assert_close(row[["2.5%", "97.5%"]], stats.norm(1, 0.5).interval(0.95), 2.7 * row["mcse"])
    assert np.isnan(row["r_hat"]) and 0.2 * N < row["ess"] < 0.7 * N
