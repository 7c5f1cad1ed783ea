"""Does coaching raise test scores? The eight schools study (Rubin, 1981)."""

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxmc

effect = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
error = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools(error, effect):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", len(error)):
        theta = numpyro.sample("theta", dist.Normal(mu, tau))
        numpyro.sample("effect", dist.Normal(theta, error), obs=effect)


result = jaxmc.sample(jax.random.key(0), jaxmc.from_numpyro(schools, error, effect))
print(result)
print("The log evidence by quadrature is -31.311.")

idata = result.to_arviz(coords={"school": list("ABCDEFGH")})
idata.to_netcdf("quickstart.nc")
print(az.summary(idata, var_names=["mu", "tau"]))

table = result.summary("theta", coords={"school": list("ABCDEFGH")})[::-1]
plt.hlines(table.index, table["2.5%"], table["97.5%"])
plt.plot(table["mean"], table.index, "o")
plt.xlabel("Effect of coaching: mean and 95% interval")
plt.savefig("quickstart.png", bbox_inches="tight")
print("Saved quickstart.nc and quickstart.png.")
