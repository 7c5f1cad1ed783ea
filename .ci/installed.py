"""Run the quickstart against an installed jaxmc: it must not warn, and its result must reload."""

import runpy
import sys
import warnings
from pathlib import Path

import arviz

import jaxmc

assert "site-packages" in jaxmc.__file__ and Path(jaxmc.__file__).with_name("py.typed").exists()
warnings.simplefilter("error", jaxmc.ReliabilityWarning)
warnings.filterwarnings("error", module="jaxmc")
saved = runpy.run_path(sys.argv[1])["idata"]
assert arviz.from_netcdf("quickstart.nc").posterior["theta"].equals(saved.posterior["theta"])
