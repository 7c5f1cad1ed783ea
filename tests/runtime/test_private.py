"""Private names of JAX and NumPyro are used in one module."""

import ast
import re
from pathlib import Path

import jaxmc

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
    of_python = {"_asdict", "_fields", "_replace"}
    assert {name for name in used - own if re.match("_[a-z]", name)} <= of_python
    for path in SOURCES:
        assert not re.search(
            r"jax\.(_[a-z]|core\b|interpreters)|numpyro[\w.]*\._[a-z]", path.read_text("utf-8")
        ), path
