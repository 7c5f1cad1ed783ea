"""An analysis from end to end: fit, check, draw more, predict, compare, refit and forecast.

The data are simulated: the yields of plots on 12 farms, at different doses of fertiliser, and
the price of the crop by month.
"""

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.contrib.control_flow import scan
from scipy import signal

import jaxmc

rng = np.random.default_rng(0)
farms = [f"farm {letter}" for letter in "ABCDEFGHIJKL"]
quality = rng.normal(0, 1, len(farms))


def harvest(size):
    farm, dose = rng.permutation(size) % len(farms), rng.normal(size=size)
    crop = rng.normal(2 + 0.5 * dose + quality[farm])
    return pd.DataFrame(
        {"farm": pd.Categorical.from_codes(farm, farms), "dose": dose, "crop": crop}
    )


def by_farm(farm, dose, num_farms, crop=None):
    level, slope = (numpyro.sample(name, dist.Normal(0, 5)) for name in ("level", "slope"))
    spread = numpyro.sample("spread", dist.HalfNormal())
    with numpyro.plate("farm_name", num_farms):
        effect = numpyro.sample("effect", dist.Normal(level, spread))
    with numpyro.plate("plot", len(dose)):
        numpyro.sample("crop", dist.Normal(effect[farm] + slope * dose), obs=crop)


def all_alike(farm, dose, num_farms, crop=None):
    level, slope = (numpyro.sample(name, dist.Normal(0, 5)) for name in ("level", "slope"))
    with numpyro.plate("plot", len(dose)):
        numpyro.sample("crop", dist.Normal(level + slope * dose), obs=crop)


def target(model, frame):
    columns = frame["farm"].cat.codes.to_numpy(), frame["dose"].to_numpy()
    return jaxmc.from_numpyro(model, *columns, len(farms), frame["crop"].to_numpy())


keys = iter(jax.random.split(jax.random.key(0), 11))
plots = harvest(120)

# Fit, and check.
result = jaxmc.sample(next(keys), target(by_farm, plots))
print(result)
print(result.summary(["slope", "effect"], coords={"farm_name": farms}).round(2))
print(az.loo(result.to_arviz(log_likelihood=True)))

# Draw more.
result = result.extend(next(keys), 4_000)
print(f"Now {len(result.samples['slope']):,} draws, with an ESS of {result.ess:,.0f}.")

# Predict for farm A, and for a thirteenth that the fit has not seen.
predictions = result.predict(next(keys), np.array([0, 12]), np.ones(2), len(farms) + 1)
print("Mean and sd of the crop:", predictions["crop"].mean(axis=0), predictions["crop"].std(axis=0))
idata = result.to_arviz(coords={"farm_name": farms}, predictions=predictions)

# Predict farm A over a grid of doses, and then a new farm in its place.
doses = np.linspace(-2, 2, 5)
grid = np.zeros(len(doses), int), doses, len(farms)
curve = result.predict(next(keys), *grid)["crop"]
print("Farm A by dose:", curve.mean(axis=0))
unseen = result.predictive(redraw="effect")(next(keys), *grid)["crop"]
print("Any new farm by dose:", unseen.mean(axis=0))

# Compare with a simpler model: on a new plot of a known farm, and on a whole new farm.
simpler = jaxmc.sample(next(keys), target(all_alike, plots))
new_plot = {"by farm": jaxmc.leave_one_out(result), "all alike": jaxmc.leave_one_out(simpler)}
comparison = jaxmc.compare(new_plot)
print(comparison.round(1))
new_farm = jaxmc.cross_validate(next(keys), result, folds=plots["farm"])
print("by farm, on a new farm:", new_farm)

# Refit when the next harvest is in.
more_plots = pd.concat([plots, harvest(60)])
updated = jaxmc.sample(next(keys), target(by_farm, more_plots), init=result)
print(*updated.attempts, sep="\n")


def monthly(prices, future=0):
    memory = numpyro.sample("memory", dist.Normal())

    def month(last, _):
        price = numpyro.sample("price", dist.Normal(memory * last))
        return price, price

    with numpyro.handlers.condition(data={"price": prices}):
        scan(month, 0.0, None, length=len(prices) + future)


# Forecast the price for three months, by letting the scan run past its data.
prices = signal.lfilter([1], [1, -0.8], rng.normal(size=60))
series = jaxmc.sample(next(keys), jaxmc.from_numpyro(monthly, prices))
forecast = series.predict(next(keys), prices, future=3)["price"][:, -3:]
print(f"From {prices[-1]:.2f} to", forecast.mean(axis=0), "±", forecast.std(axis=0))
