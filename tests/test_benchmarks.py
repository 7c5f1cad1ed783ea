"""The benchmarks can be imported, and the manual has a place for each one's table."""

import importlib
import re
import runpy
from pathlib import Path

SCRIPT = Path(__file__).parent / "benchmarks" / "run.py"
RUNNER = runpy.run_path(str(SCRIPT))


def test_each_benchmark_is_there(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPT.parent)
    for name, module in RUNNER["BENCHMARKS"].items():
        assert callable(getattr(importlib.import_module(module), name))


def test_the_manual_has_a_place_for_the_table_of_each_timing():
    page = RUNNER["PAGE"].read_text(encoding="utf-8")
    places = set(re.findall(r"<!-- (\w+) -->", page)) - {"end"}
    assert places == RUNNER["BENCHMARKS"].keys() - {"accuracy", "studies"}
    new = RUNNER["with_tables"](page, "many", "| new |")
    assert "<!-- many -->\n\n| new |\n\n<!-- end -->" in new
    assert new.count("<!-- end -->") == len(places)
