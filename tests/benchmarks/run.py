"""Check jaxmc's answers on this device, and time it against its peers. The report is Markdown."""

import argparse
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
PAGE = HERE.parents[1] / "docs" / "performance.md"
MODULES = {
    "known_answers": "accuracy studies",
    "real_data": "posteriors reference_draws",
    "against_nuts": "many dimension",
    "nested": "fields",
    "discrete": "discrete",
    "scaling": "memory",
}
BENCHMARKS = {name: module for module, names in MODULES.items() for name in names.split()}


def run_here(name):
    import jax

    sys.path.append(str(HERE.parent))  # for the tests' models
    device = jax.devices()[0].device_kind
    print(f"\n## {name}: JAX {jax.__version__}, {device}, {os.cpu_count()} cores", flush=True)
    importlib.import_module("shared").heading.clear()
    getattr(importlib.import_module(BENCHMARKS[name]), name)()


def run_apart(name):
    """Its tables, or None if it fails. It inherits no compilations and no memory from another."""
    lines = []
    with subprocess.Popen(
        [sys.executable, __file__, name], stdout=subprocess.PIPE, text=True
    ) as run:
        for line in run.stdout:
            print(line, end="", flush=True)
            lines += [line] * (line == "\n" or line.startswith("|"))
    return None if run.returncode else "".join(lines).strip()


def with_tables(page, name, tables):
    place = re.compile(f"(<!-- {name} -->).*?(<!-- end -->)", re.DOTALL)
    return place.sub(lambda found: f"{found[1]}\n\n{tables}\n\n{found[2]}", page)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(BENCHMARKS)}")
    parser.add_argument("--posteriordb", type=Path, metavar="FOLDER", help="a checkout of it")
    use = parser.add_mutually_exclusive_group()
    use.add_argument("--write", action="store_true", help="put the tables into the manual")
    use.add_argument("--tiny", action="store_true", help="only see that each benchmark runs")
    options = parser.parse_args()
    checks = MODULES["known_answers"].split() if options.write else []  # which the manual omits
    names = options.names or [name for name in BENCHMARKS if name not in checks]
    if unknown := set(names) - BENCHMARKS.keys():
        parser.error(f"no benchmark is named {unknown.pop()}; choose from {', '.join(BENCHMARKS)}")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # processes share the GPU
    if options.posteriordb:
        os.environ["POSTERIORDB"] = str(options.posteriordb.expanduser().resolve())
    if options.tiny:
        os.environ["JAXMC_TINY_BENCHMARKS"] = "1"
    if options.tiny or (len(names) == 1 and not options.write):
        for name in names:
            run_here(name)
        return
    failed = []
    for name in names:
        tables = run_apart(name)
        failed += [name] * (tables is None)
        if options.write and tables:
            PAGE.write_text(with_tables(PAGE.read_text("utf-8"), name, tables), "utf-8")
            if name == "posteriors":
                importlib.import_module("pictures").speed()
    if failed:
        sys.exit(f"These failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
