"""Importance weights as bare arrays, in log space. A NaN counts as a weight of zero."""

from jaxmc.weights.arithmetic import ess
from jaxmc.weights.pareto import psis
from jaxmc.weights.resampling import resample

__all__ = ["ess", "psis", "resample"]
