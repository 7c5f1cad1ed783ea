"""Private names of JAX and NumPyro are used in one module, which says when one is missing."""

import ast
import re
import runpy
from pathlib import Path

import jax
import numpyro.distributions as dist
import pytest
from support import Y, conjugate

import jaxmc
from jaxmc.runtime import private

SOURCES = [path for path in Path(jaxmc.__file__).parent.rglob("*.py") if path.name != "private.py"]


def test_no_other_module_uses_one():
    nodes = [node for path in SOURCES for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    own = {getattr(node, "name", getattr(node, "id", None)) for node in nodes}
    own |= {
        node.attr
        for node in nodes
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and ast.unparse(node.value) == "self"
    }
    of_python = {"_fields", "_replace"}
    assert {name for name in used - own if re.match("_[a-z]", name)} <= of_python
    for path in SOURCES:
        assert not re.search(
            r"jax\.(_[a-z]|core\b|interpreters)|numpyro[\w.]*\._[a-z]", path.read_text("utf-8")
        ), path


def test_a_version_of_jax_that_lacks_one(monkeypatch):
    monkeypatch.delattr(jax.core, "ShapedArray")
    with pytest.raises(ImportError, match=r"needs jax\.core\.ShapedArray, which JAX .* Upgrade"):
        runpy.run_path(private.__file__)


def test_a_version_of_numpyro_that_lacks_one(monkeypatch):
    monkeypatch.delattr(dist.Distribution, "_validate_sample")
    with pytest.raises(ImportError, match=r"needs Distribution\._validate_sample"):
        conjugate(Y + 1)
