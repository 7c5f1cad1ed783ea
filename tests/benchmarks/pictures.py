"""Redraw the manual's pictures: the tutorial's and an example's by their own code, and the speed
chart from the benchmark output that docs/performance.md records.
"""

import contextlib
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parents[2] / "docs"


def tutorial():
    names = {}
    for block in re.findall(r"```python\n(.*?)```", Path("tutorial.md").read_text(), re.DOTALL):
        exec(block, names)


def speed():
    table = (DOCS / "performance.md").read_text().split("<!-- posteriors -->")[1].split("\n\n")[1]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()[2:]]
    labels = [f"{name} ({size})" for name, size, *_ in rows]
    figure, ax = plt.subplots(figsize=(7, 4.6), layout="constrained")
    for column, marker, label in ((3, "o", "compiled"), (4, "s", "new process")):
        ax.semilogx(
            [float(row[column].replace(",", "")) for row in rows], labels, marker, label=label
        )
    ax.axvline(1, color="grey")
    ticks = 0.5, 1, 2, 5, 10, 20, 50, 100
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_xticks([], minor=True)
    ax.set_xlabel("times as fast as NUTS")
    ax.invert_yaxis()
    ax.grid(axis="y", alpha=0.3)
    ax.legend()
    figure.savefig(DOCS / "speed.png")


if __name__ == "__main__":
    with contextlib.chdir(DOCS):
        tutorial()
        speed()
        runpy.run_path(str(DOCS.parent / "examples" / "local_level.py"))
