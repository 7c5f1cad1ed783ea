"""Run by test_devices.py: with the name of a part on three devices, and with an address and a
rank as one of two processes.
"""

import json
import sys

import jax

if len(sys.argv) > 2:
    # With JAX 0.12.1, CPU processes that load their collectives from a shared compilation cache
    # wait for ever.
    jax.config.update("jax_enable_compilation_cache", False)
    jax.distributed.initialize(
        sys.argv[1],
        2,
        int(sys.argv[2]),
        initialization_timeout=120,
        coordinator_bind_address=sys.argv[1],
    )
else:
    jax.config.update("jax_num_cpu_devices", 3)

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import stats
from support import N, Y, assert_moments, chain_ess, conjugate, key, model

import jaxmc

mesh, figures = jax.make_mesh((jax.device_count(),), ("anything",)), {}
assert mesh.size > 1
SIZE = N - N % mesh.size
part = sys.argv[1] if jax.process_count() == 1 else "processes"
SAMPLERS = {
    "usual": ["importance", "sir", "hmc"],
    "others": ["metropolis", "rejection", "smc", "adaptive_rejection", "inverse_transform"],
    "processes": ["importance", "metropolis"],
}
for name in SAMPLERS[part]:
    result = getattr(jaxmc, name)(
        key(), conjugate(), 100 if name == "hmc" else SIZE, mesh=mesh
    ).check()
    mean, error = result.expectation(lambda draw: draw["mu"])
    figures[name] = float(mean), float(error), [float(part) for part in result.log_evidence or ()]
if part == "usual":
    # Random numbers belong to chunks of draws, and not to devices.
    assert (
        abs(
            jaxmc.importance(key(), conjugate(), SIZE).expectation().value["mu"]
            - figures["importance"][0]
        )
        < 1e-4
    )
    fits = jaxmc.sample_many(key(), model, Y + np.arange(4)[:, None], mesh=mesh).check()
    assert_moments(fits[3].samples["mu"], stats.norm(3.25, 0.5), fits.ess[3])
elif part == "others":
    # Compiled whole, as on a GPU, it is one program for all three.
    bowl = jaxmc.from_log_density(lambda x: -x @ x / 2, np.zeros(7))
    whole = jax.jit(lambda key: jaxmc.sir(key, bowl, N, mesh=mesh)).lower(key()).compile()
    assert "num_partitions=3" in whole.as_text()
    result = whole(key()).check()
    assert_moments(result.samples[:, 0], stats.norm(), result.ess)
    tail = jaxmc.truncated(key(), dist.Normal(), N, low=30.0, mesh=mesh).samples
    assert abs(tail - jaxmc.truncated(key(), dist.Normal(), N, low=30.0).samples).max() < 1e-4
    mcmc = MCMC(
        jaxmc.RandomWalkMetropolis(model),
        num_warmup=500,
        num_samples=N,
        num_chains=3,
        progress_bar=False,
    )
    mcmc.run(key(), Y)
    assert mcmc.chain_method == "parallel"
    draws = mcmc.get_samples()["mu"]
    figures["kernel"] = float(draws.mean()), float(0.5 / chain_ess(draws, 3) ** 0.5), []
    mcmc = MCMC(jaxmc.HMC(model), num_warmup=50, num_samples=N, num_chains=3, progress_bar=False)
    mcmc.run(key(), Y)
    draws = mcmc.get_samples()["mu"]
    figures["HMC"] = float(draws.mean()), float(0.5 / min(chain_ess(draws, 3), 3 * N) ** 0.5), []
else:
    ready = key(), conjugate()
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", "never written")
    with pytest.raises(ValueError, match="wait for ever"):
        jaxmc.importance(*ready, N, mesh=mesh)
print(json.dumps(figures))
