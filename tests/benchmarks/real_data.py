"""Posteriors on real data, from a checkout of posteriordb, in float64."""

import functools
import json
import os
import re
import sys
import warnings
import zipfile
from pathlib import Path

import against_nuts
import jax
import numpy as np
import shared
from numpyro.infer import NUTS
from posteriordb_models import POSTERIORS
from scipy import stats
from shared import cost_of, in_new_process, row, sized, some

WANTED = sized(10_000, 4_000)
HOW_TO_GET_IT = (
    "The real posteriors need posteriordb. Run `git clone --depth 1 "
    "https://github.com/stan-dev/posteriordb`, and name that folder with --posteriordb."
)


def database():
    """The folder that holds `data` and `reference_posteriors`, or None."""
    if "POSTERIORDB" not in os.environ:
        print(HOW_TO_GET_IT, file=sys.stderr)
        return None
    named = Path(os.environ["POSTERIORDB"])
    for folder in (named / "posterior_database", named):
        if (folder / "data" / "data").is_dir():
            return folder
    sys.exit(f"{named} has no posterior_database/data/data. {HOW_TO_GET_IT}")


def unzipped(path):
    try:
        with zipfile.ZipFile(path) as archive:
            return json.loads(archive.read(path.stem))
    except (OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
        sys.exit(f"{path} cannot be read: {error}. {HOW_TO_GET_IT}")


def model_of(name):
    data = unzipped(database() / "data" / "data" / f"{name.split('-')[0]}.json.zip")
    return functools.partial(POSTERIORS[name][1], {n: np.asarray(each) for n, each in data.items()})


def real_script(name, method):
    against_nuts.script(model_of(name), (), method)


@jax.enable_x64()
def posteriors():
    """NUTS has a dense mass matrix on the small ones, where that is its best."""
    warnings.simplefilter("ignore")
    if database() is None:
        return
    ratios = []
    for name, (label, _) in some(POSTERIORS.items()):
        model = model_of(name)
        each, result = against_nuts.compiled_fit("sample", model, (), WANTED)
        size = result.target.layout.size
        theirs = cost_of(NUTS(model, dense_mass=size <= 30), ()).compiled(WANTED)
        first = [in_new_process(real_script, name, by)[0] for by in ("jaxmc", "NUTS")]
        ratios.append((theirs / (each * WANTED), first[1] / first[0]))
        cells = {"Posterior": label, "Parameters": size, "Method": shared.method_of(result)}
        row(cells | dict(zip(("Ratio, compiled", "Ratio, new process"), ratios[-1], strict=True)))
    for label, (compiled, new) in {
        "Geometric mean": stats.gmean(ratios),
        "Least": np.min(ratios, axis=0),
    }.items():
        row({"All of them": label, "Ratio, compiled": compiled, "Ratio, new process": new})


def draws_of(result, column):
    """Stan names an element as in `theta[1]`, counting from one."""
    site, *indices = re.findall(r"\w+", column)
    return np.asarray(result.samples[site])[:, *(int(each) - 1 for each in indices)]


@jax.enable_x64()
def reference_draws():
    """The worst disagreement with posteriordb's own draws, for the posteriors that have them."""
    import jaxmc

    if database() is None:
        return
    for name, (label, _) in some(POSTERIORS.items()):
        path = database() / "reference_posteriors" / "draws" / "draws" / f"{name}.json.zip"
        if not path.exists():
            print(f"{name} has no reference draws in this checkout.", file=sys.stderr)
            continue
        chains = unzipped(path)
        result = jaxmc.sample(jax.random.key(0), jaxmc.from_numpyro(model_of(name)), WANTED)
        known = np.concatenate([list(chain.values()) for chain in chains], axis=1)
        found = np.stack([draws_of(result, column) for column in chains[0]])
        shifts = np.abs(found.mean(axis=1) - known.mean(axis=1)) / known.std(axis=1)
        row(
            {
                "Posterior": label,
                "Method": shared.method_of(result),
                "Mean off by, sd": shifts.max(),
                "Sd off by": f"{np.abs(found.std(axis=1) / known.std(axis=1) - 1).max():.1%}",
                "Kolmogorov distance": stats.ks_2samp(found, known, axis=1).statistic.max(),
            }
        )
