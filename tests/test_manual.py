"""The public interface, its docstrings, and the code in the README and the manual."""

import ast
import dataclasses
import doctest
import functools
import graphlib
import inspect
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import pytest
from support import Y, conjugate, key, model

import jaxmc
from jaxmc.mcmc.step import HMCInfo, HMCState, MetropolisInfo, MetropolisState
from jaxmc.model.target import Unconstrained
from jaxmc.proposals.student import StudentMixture

ROOT = Path(__file__).parents[1]
LAYERS = [
    "runtime",
    "weights",
    "model",
    "marginal",
    "optimize",
    "proposals",
    "diagnostics",
    "results",
    "importance_sampling",
    "mcmc",
    "univariate",
    "tempering",
    "automatic",
    "analysis",
    "plots",
    "numpyro_kernel",
    "moved",
    "__init__",
]


def public(module=jaxmc, prefix="jaxmc"):
    for name in module.__all__:
        value = getattr(module, name)
        yield from (
            public(value, f"{prefix}.{name}")
            if inspect.ismodule(value)
            else [(f"{prefix}.{name}", value)]
        )


PUBLIC = dict(public())
KERNELS = jaxmc.Auto, jaxmc.HMC, jaxmc.RandomWalkMetropolis


def call_shape(function):
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(parameters))


def interface():
    for name, value in PUBLIC.items():
        if not inspect.isclass(value):
            yield name + call_shape(value)
            continue
        yield name + (call_shape(value) if value in KERNELS else "")
        if value is jaxmc.Fits:
            yield from (f"{name}.{member}" for member in vars(value) if member[0] != "_")
        if dataclasses.is_dataclass(value) and value is not jaxmc.Target:
            yield from (
                f"{name}.{field.name}"
                for field in dataclasses.fields(value)
                if field.name[0] != "_"
            )
            for member, item in inspect.getmembers(value):
                is_property = isinstance(item, property | functools.cached_property)
                if member[0] != "_" and (inspect.isfunction(item) or is_property):
                    yield f"{name}.{member}" + (
                        call_shape(item) if inspect.isfunction(item) else ""
                    )
    yield "jaxmc.Target.log_density" + call_shape(jaxmc.Target.log_density)
    # Members of returned objects whose classes have no public name.
    yield "jaxmc.proposals.laplace().mode" + call_shape(StudentMixture.mode)
    yield "jaxmc.metropolis_init()." + MetropolisState._fields[0]
    yield from (f"jaxmc.metropolis_step()[1].{field}" for field in MetropolisInfo._fields)
    yield "jaxmc.Target.unconstrained.size"
    for name in ("log_density", "constrain", "unconstrain"):
        yield f"jaxmc.Target.unconstrained.{name}" + call_shape(getattr(Unconstrained, name))
    yield from (f"jaxmc.hmc_init().{field}" for field in HMCState._fields[:2])
    yield from (f"jaxmc.hmc_step()[1].{field}" for field in HMCInfo._fields)
    yield from (f"jaxmc.SamplingError.{field}" for field in vars(jaxmc.SamplingError("")))


def test_the_public_interface_is_as_recorded():
    """Lines may be added to the record. Changing or removing one breaks users' programs."""
    assert list(interface()) == (ROOT / "tests" / "data" / "interface.txt").read_text().splitlines()


METHODS = [
    f"Draws.{name}"
    for name in (
        "expectation",
        "quantile",
        "running_expectation",
        "summary",
        "extend",
        "predict",
        "predictive",
        "to_arviz",
    )
]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*PUBLIC, *(f"jaxmc.{method}" for method in METHODS)])
def test_each_docstring_has_an_example_that_runs(name, scratch):
    names = {
        "jax": jax,
        "jnp": jnp,
        "numpyro": numpyro,
        "dist": dist,
        "constraints": dist.constraints,
        "jaxmc": jaxmc,
    }
    names |= {"key": key(), "model": model, "y": Y, "target": conjugate()}
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(pkgutil.resolve_name(name)), names, name, None, None
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


SLOW_PAGES = "batching", "custom", "tutorial"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in SLOW_PAGES))
        for page in PAGES
    ],
)
def test_the_code_and_links_of_each_page(page, scratch):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "manual"}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    assert text.startswith("# ")
    assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", text))


def test_each_public_name_is_listed_by_its_task():
    listed = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    assert {name.rpartition(".")[2] for name in PUBLIC} <= listed


def test_imports_point_down():
    for path in (ROOT / "jaxmc").rglob("*.py"):
        own = LAYERS.index(path.relative_to(ROOT / "jaxmc").parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxmc"):
                assert LAYERS.index([*node.module.split("."), "__init__"][1]) <= own, (
                    f"{path} imports {node.module}"
                )


def test_no_modules_import_each_other():
    def imported(path):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxmc"):
                yield node.module
                yield from (f"{node.module}.{alias.name}" for alias in node.names)

    graph = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): set(imported(path))
        for path in (ROOT / "jaxmc").rglob("*.py")
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())  # it raises at a cycle
    assert order.index("jaxmc.model.target") < order.index("jaxmc.automatic.sample")


def test_the_algorithms_see_a_density_and_no_target():
    """Only proposals that users make or call themselves know of positions and models."""
    facing_users = {
        "base",
        "default",
        "fitted",
        "flow",
        "guides",
        "moves",
        "resolving",
        "student",
        "supplied",
    }
    layers = "model/graph", "model/numpyro", "optimize", "proposals", "mcmc/kernels", "mcmc/adapt"
    for layer in layers:
        for path in (ROOT / "jaxmc" / layer).glob("*.py"):
            if layer != "proposals" or path.stem not in facing_users:
                assert "jaxmc.model.target" not in path.read_text(encoding="utf-8"), path
