"""A result as text, and as a table for notebooks."""

import html
import textwrap
from typing import Any

import jax
import numpy as np

from jaxmc.checks import estimates
from jaxmc.checks.verdicts import reported
from jaxmc.runtime.pytrees import as_columns, is_traced

MOST_ROWS = 30  # about a screenful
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


def _rows(result: Any) -> tuple[list[str], list[np.ndarray], int]:
    """Labels and draws of the first scalars, latent sites first, and how many scalars there are in
    all.
    """
    labels: list[str] = []
    values = result._values
    columns = []
    total = 0
    info = result.target.program.info
    outputs = [name for name in (*info.outputs, *info.recovered) if name in values]
    for name in sorted(outputs, key=lambda name: name not in result._latents):
        for path, leaf in jax.tree.leaves_with_path(values[name]):
            draws = np.asarray(leaf)
            total += draws[0].size
            for _, index in zip(
                range(MOST_ROWS - len(labels)), np.ndindex(draws.shape[1:]), strict=False
            ):
                labels.append(
                    name
                    + jax.tree_util.keystr(path)
                    + (str(list(index)).replace(" ", "") if index else "")
                )
                columns.append(draws[(slice(None), *index)])
    return labels, columns, total


def _cells(result: Any) -> tuple[list[list[str]], int]:
    """A row for each of the first scalars, under a header, and how many are left out."""
    labels, columns, total = _rows(result)
    matrix = as_columns(columns)
    means, errors = np.asarray(estimates.mean(matrix, result._weighting))
    weights = np.asarray(result._weighting.weights(matrix), float)
    rows = [["", "mean", "sd", "2.5%", "97.5%", "mcse"]]
    for label, column, mean, error in zip(labels, columns, means, errors, strict=True):
        draws = column[weights > 0].astype(float)
        mass = weights[weights > 0]
        if not len(draws) or np.isnan(mean):
            rows.append([label, "nan"])
            continue
        with np.errstate(all="ignore"):
            sd = np.sqrt(np.average((draws - mean) ** 2, weights=mass))
            digits = int(np.clip(np.nan_to_num(np.log10(abs(mean) / sd)) + 3, 4, 8))
        ends = np.quantile(draws, [0.025, 0.975], weights=mass, method="inverted_cdf")
        cells = (
            f"{mean:.{digits}g}",
            f"{sd:.3g}",
            *(f"{end:.{digits}g}" for end in ends),
            f"{error:.2g}",
        )
        rows.append([label, *cells])
    return rows, total - len(labels)


def _as_text(rows: list[list[str]]) -> list[str]:
    width = max(len(row[0]) for row in rows)
    return [
        f"{label:{width}}" + "".join(f" {cell:>10}" for cell in cells) for label, *cells in rows
    ]


def summary(result: Any) -> str:
    return "\n".join(
        line
        for part in _parts(result)
        for line in ([part] if isinstance(part, str) else _as_text(part))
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
        count = int(np.sum(result.reliable))
        return [
            f"{kind}: a batch of shape {result._verdict.batch_shape}, of which {count} are reliable"
        ]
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
        rows, hidden = _cells(result)
        lines += [rows] + [f"... and {hidden:,} more"] * bool(hidden)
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
