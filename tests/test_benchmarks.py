"""Each benchmark runs, at a tiny size and with no demand on its time."""

import importlib
import json
import os
import re
import runpy
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import special, stats

SCRIPT = Path(__file__).parent / "benchmarks" / "run.py"
RUNNER = runpy.run_path(str(SCRIPT))
# Modules that fit the same models share a process, and so their compiled programs.
TOGETHER = ["shares against_nuts scaling", "hierarchical nested refits"]
APART = [each for each in RUNNER["MODULES"] if each not in " ".join(TOGETHER).split()]


def run(*arguments):
    environment = {
        "JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    environment |= {name: value for name, value in os.environ.items() if name != "POSTERIORDB"}
    command = [sys.executable, SCRIPT, "--tiny", *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def write_zipped(path, content):
    path.parent.mkdir(parents=True)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(path.stem, json.dumps(content))


@pytest.fixture
def posteriordb(tmp_path):
    """Its layout, with simulated schools and exact draws of their posterior."""
    rng = np.random.default_rng(0)
    y, error = rng.normal(4, 12, 8), 10.0
    tau = stats.halfcauchy(scale=5).ppf((np.arange(2_000) + 0.5) / 2_000)
    evidence = [stats.multivariate_normal(cov=25 + (t**2 + error**2) * np.eye(8)) for t in tau]
    tau = rng.choice(tau, 10_000, p=special.softmax([each.logpdf(y) for each in evidence]))
    precision = 1 / 25 + 8 / (tau**2 + error**2)
    mu = rng.normal(y.sum() / (tau**2 + error**2) / precision, precision**-0.5)
    pull = tau**2 / (tau**2 + error**2)
    columns = {"mu": mu, "tau": tau} | {
        f"theta[{n + 1}]": rng.normal(mu + pull * (y[n] - mu), error * pull**0.5) for n in range(8)
    }
    chains = [{name: each[n::2].tolist() for name, each in columns.items()} for n in range(2)]
    root, name = tmp_path / "posterior_database", "eight_schools-eight_schools_noncentered"
    data = {"J": 8, "y": y.tolist(), "sigma": [error] * 8}
    write_zipped(root / "data" / "data" / "eight_schools.json.zip", data)
    write_zipped(root / "reference_posteriors" / "draws" / "draws" / f"{name}.json.zip", chains)
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize("modules", TOGETHER + APART)
def test_each_benchmark_prints_a_table(modules, posteriordb):
    names = [name for each in modules.split() for name in RUNNER["MODULES"][each].split()]
    done = run(*names, "--posteriordb", posteriordb)
    assert done.returncode == 0, done.stderr
    parts = done.stdout.split("\n## ")[1:]
    assert [part.split(":")[0] for part in parts] == names
    assert all(re.search(r"^\| ", part, re.MULTILINE) for part in parts), done.stdout
    assert not re.search(r"\b(nan|inf)\b", done.stdout)
    if modules == "real_data":
        shift = float(done.stdout.splitlines()[-1].split("|")[3])
        assert 0 < shift < 4.5 * (1 / 2_000 + 1 / 10_000) ** 0.5


@pytest.mark.slow
def test_a_measurement_in_a_new_process_hands_back_its_value(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPT.parent)
    shared = importlib.import_module("shared")
    assert shared.spawned(shared.in_figures, 1_234)[1] == "1,234"


@pytest.mark.slow
def test_without_posteriordb_it_says_how_to_get_it(tmp_path):
    assert "git clone" in run("reference_draws").stderr
    done = run("reference_draws", "--posteriordb", tmp_path)
    assert done.returncode and "has no posterior_database" in done.stderr


def test_the_manual_has_a_place_for_the_table_of_each_timing():
    page = RUNNER["PAGE"].read_text(encoding="utf-8")
    places = set(re.findall(r"<!-- (\w+) -->", page)) - {"end"}
    assert places == RUNNER["BENCHMARKS"].keys() - {"accuracy", "studies"}
    new = RUNNER["with_tables"](page, "batch", "| new |")
    assert "<!-- batch -->\n\n| new |\n\n<!-- end -->" in new
    assert new.count("<!-- end -->") == len(places)
