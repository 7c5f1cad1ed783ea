"""Self-tuning Monte Carlo for NumPyro models.

A result is right, or it says that it is not and what to try.
"""

import numpyro as _numpyro

# ArviZ 1.x leaves a lazy module under this name. Importing a submodule first would load that twice.
_numpyro.__version__  # noqa: B018

from jaxmc import moved as _moved
from jaxmc import plots, proposals, weights
from jaxmc.analysis.comparison import log_bayes_factor, model_probabilities
from jaxmc.analysis.evidence import bridge_sampling
from jaxmc.analysis.foreign import from_mcmc
from jaxmc.analysis.influence import LeaveOneOut
from jaxmc.analysis.loo import leave_one_out
from jaxmc.analysis.reweighting import reweight
from jaxmc.analysis.scores import compare
from jaxmc.analysis.validation import CrossValidation, cross_validate
from jaxmc.automatic.many import sample_many
from jaxmc.automatic.sample import sample
from jaxmc.diagnostics.estimates import Estimate
from jaxmc.diagnostics.verdicts import Diagnostics
from jaxmc.importance_sampling.importance import importance
from jaxmc.importance_sampling.integration import integrate
from jaxmc.importance_sampling.rejection import rejection
from jaxmc.importance_sampling.sir import sir
from jaxmc.mcmc.hmc import hmc
from jaxmc.mcmc.metropolis import metropolis
from jaxmc.mcmc.step import hmc_init, hmc_step, hmc_warm_up, metropolis_init, metropolis_step
from jaxmc.model.building import from_log_density, from_numpyro
from jaxmc.model.target import Target
from jaxmc.numpyro_kernel.auto import Auto
from jaxmc.numpyro_kernel.kernels import HMC, RandomWalkMetropolis
from jaxmc.results.draws import Draws
from jaxmc.results.fits import Fits
from jaxmc.results.restoring import from_arviz
from jaxmc.results.weighted import WeightedDraws
from jaxmc.runtime.errors import ReliabilityWarning, SamplingError
from jaxmc.tempering.smc import smc
from jaxmc.univariate.adaptive_rejection import adaptive_rejection
from jaxmc.univariate.inversion import inverse_transform
from jaxmc.univariate.truncation import truncated

_moved.register()

__version__ = "0.1.0"

__all__ = [
    "HMC",
    "Auto",
    "CrossValidation",
    "Diagnostics",
    "Draws",
    "Estimate",
    "Fits",
    "LeaveOneOut",
    "RandomWalkMetropolis",
    "ReliabilityWarning",
    "SamplingError",
    "Target",
    "WeightedDraws",
    "adaptive_rejection",
    "bridge_sampling",
    "compare",
    "cross_validate",
    "from_arviz",
    "from_log_density",
    "from_mcmc",
    "from_numpyro",
    "hmc",
    "hmc_init",
    "hmc_step",
    "hmc_warm_up",
    "importance",
    "integrate",
    "inverse_transform",
    "leave_one_out",
    "log_bayes_factor",
    "metropolis",
    "metropolis_init",
    "metropolis_step",
    "model_probabilities",
    "plots",
    "proposals",
    "rejection",
    "reweight",
    "sample",
    "sample_many",
    "sir",
    "smc",
    "truncated",
    "weights",
]
