"""Each sampler on this device, against answers from closed forms and quadrature."""

import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import modes
import numpy as np
import numpyro
import numpyro.distributions as dist
import support
from shared import row, sized, some

import jaxmc

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])  # the eight schools (Rubin, 1981)
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools(errors, y):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    theta = numpyro.sample("theta", dist.Normal(mu, tau).expand(y.shape))
    numpyro.sample("y", dist.Normal(theta, errors), obs=y)


def verdict(sampler, target, quantity, mean, sd, log_evidence):
    count = {"hmc": 200, "metropolis": 1_000}.get(sampler, support.N)
    result = support.whatever_comes(getattr(jaxmc, sampler), support.key(), target, count)
    if not result.reliable:
        return "flagged"
    draws = quantity(support.equally_weighted(result).samples)
    misses = [(np.mean(draws) - mean) / sd * (1 / result.ess + 1 / len(draws)) ** -0.5]
    if result.log_evidence is not None and result.log_evidence.reliable:
        value, error = result.log_evidence
        misses.append((value - log_evidence) / (error + 1e-4))
    return "right" if np.abs(misses).max() < support.SIGMAS else "WRONG"


def outcomes():
    known = support.conjugate(), lambda draws: draws["mu"], 1, 0.5, support.LOG_EVIDENCE
    for sampler in some(("sample", "rejection", "importance", "sir", "metropolis", "hmc", "smc")):
        yield "A normal mean", sampler, verdict(sampler, *known)
    known = support.scale_posterior(ERRORS, EFFECTS)
    target = jaxmc.from_numpyro(schools, ERRORS, EFFECTS)
    for sampler in some(("sample", "hmc")):
        found = verdict(sampler, target, lambda draws: np.log(draws["tau"]), *known)
        yield "Eight schools, centred", sampler, found
    for size in some((2, 30)):
        found, _ = modes.outcome(modes.generate(0, 2, size))
        yield f"Two modes in {size} dimensions", "sample", found


def accuracy():
    failures = 0
    for label, sampler, found in outcomes():
        row({"Posterior": label, "Sampler": f"`{sampler}`", "Result": found})
        failures += found != "right"
    if failures:
        sys.exit(f"{failures} of the results are not right.")


def studies():
    """The checks that take too long for CI. They share their models and their code with tests."""
    root = Path(__file__).parents[2]
    chosen = sized([], ["-n0", "tests/end_to_end/test_features.py", "-k", "enumeration and import"])
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "report.xml"
        command = [sys.executable, "-m", "pytest", "-q", "-m", "study", f"--junitxml={report}"]
        command += ["-o", "faulthandler_timeout=0"]
        done = subprocess.run(command + chosen, cwd=root, stdout=sys.stderr)
        cases = ElementTree.parse(report).iter("testcase") if report.exists() else []
        for case in cases:
            name = case.get("name").removeprefix("test_").replace("_", " ")
            found = case[0].tag if len(case) else "right"
            row({"Study": name, "Seconds": float(case.get("time")), "Result": found})
    if done.returncode:
        sys.exit("The studies did not all pass. They need jaxmc[test].")
