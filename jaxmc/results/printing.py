"""A result as text, and as a table for notebooks."""

import html
import textwrap
from typing import Any

import jax
import numpy as np

from jaxmc.diagnostics.verdicts import reported
from jaxmc.results import members, tables
from jaxmc.runtime.pytrees import is_traced, on_host

MOST_ELEMENTS = 10  # of a site that is shown whole
NUM_WORST = 3
SHOWN = (
    "num_proposals",
    "acceptance_rate",
    "pareto_k",
    "log_bound",
    "r_hat",
    "bulk_ess",
    "tail_ess",
    "num_divergences",
    "num_temperatures",
    "cdf_error",
)


def _cells(label: str, row: dict[str, float]) -> list[str]:
    if np.isnan(row["mean"]):
        return [label, "nan"]
    with np.errstate(all="ignore"):
        digits = int(np.clip(np.nan_to_num(np.log10(np.abs(row["mean"]) / row["sd"])) + 3, 4, 8))
    formats = {"sd": ".3g", "mcse": ".2g", "ess": ",.0f", "r_hat": ".3f"}
    return [
        label,
        *(format(value, formats.get(name, f".{digits}g")) for name, value in row.items()),
    ]


def _table(result: Any) -> tuple[list[list[str]], list[str]]:
    """Rows for every site under a header, and a note for each site that is not shown whole."""
    weighting = on_host(result._weighting)
    labels, columns, notes = [], [], []
    for name, leaf in tables.leaves_of(tables.sites_of(result)):
        draws = leaf.reshape(len(leaf), -1)
        shown = np.arange(draws.shape[1])
        if len(shown) > MOST_ELEMENTS:
            shown = tables.least_efficient(draws, weighting, NUM_WORST)
            notes.append(f"{name}: the {NUM_WORST} of {draws.shape[1]:,} with the lowest ess")
        labels += [tables.label(name, np.unravel_index(n, leaf.shape[1:])) for n in shown]
        columns.append(draws[:, shown])
    found = tables.figures(np.concatenate(columns, axis=1), weighting, np.array([0.025, 0.975]))
    if not weighting.num_chains:
        del found["r_hat"]
    rows = (dict(zip(found, row, strict=True)) for row in zip(*found.values(), strict=True))
    return [["", *found], *map(_cells, labels, rows)], notes


def aligned(rows: list[list[str]]) -> list[str]:
    width = max(len(row[0]) for row in rows)
    return [f"{label:{width}}" + "".join(f" {cell:>9}" for cell in cells) for label, *cells in rows]


def as_text(result: Any) -> str:
    return "\n".join(
        line
        for part in _parts(result)
        for line in ([part] if isinstance(part, str) else aligned(part))
    )


def as_html(result: Any) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    def block(part: str | list[list[str]]) -> str:
        if isinstance(part, str):
            return f"<div>{html.escape(part)}</div>"
        body = "".join(row(cells, "td") for cells in part[1:])
        return f"<table><thead>{row(part[0], 'th')}</thead><tbody>{body}</tbody></table>"

    return "".join(map(block, _parts(result)))


def _parts(result: Any) -> list[Any]:
    """Lines of text, with the table's cells among them."""
    kind = f"{type(result).__name__} by {result.method}"
    passed = getattr(result._verdict, "passed", None)
    if is_traced(result) or not isinstance(passed, np.ndarray | jax.Array):
        return [f"{kind} (traced)"]
    if result._verdict.batch_shape:
        heading = f"{kind}: a batch of shape {result._verdict.batch_shape}"
        return [heading, *members.table(result.reliable, result.ess, on_host(result.log_evidence))]
    figures = {
        name: np.asarray(value).item() for name, value in reported(result.diagnostics).items()
    }
    shown = [
        f"{name} {figures[name]:{',' if isinstance(figures[name], int) else '.4g'}}"
        for name in SHOWN
        if name in figures
    ]
    if "bound_estimated" in figures:
        shown.append("bound " + ("estimated" if figures["bound_estimated"] else "supplied"))
    if not figures.get("checked_in_float64", True):
        shown.append("not checked in float64")
    if figures.get("num_nan"):
        shown.append(f"{figures['num_nan']:,} NaN densities taken as zero")
    lines: list[Any] = [f"{kind}: {result._size():,} draws, ess {float(result.ess):,.0f}"]
    if getattr(result, "_normalized", False):
        lines.append("The target is normalised: each expectation is judged by its own integrand.")
    else:
        rows, notes = _table(result)
        lines += [rows, *notes] + ["summary() has every element."] * bool(notes)
    if result.log_evidence is not None:
        lines.append(
            f"log evidence {float(result.log_evidence.value):.3f} ± "
            f"{float(result.log_evidence.standard_error):.2g}"
        )
    lines += [", ".join(shown)] * bool(shown)
    lines += [f"tried {attempt}" for attempt in result.attempts] * (len(result.attempts) > 1)
    lines.append("reliable" if result.reliable else "NOT RELIABLE")
    lines += [
        textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ")
        for text in result.problems
    ]
    return lines
