"""A fit as text and as HTML, with each figure rounded to its uncertainty."""

import math
import textwrap
from collections.abc import Hashable, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from .._base.types import Array

_HEADER = ("", "mean", "s.e.", "95% interval", "naive mean", "sd", "s.e.", "naive sd")
_MAX_ROWS = 60


class Estimates(NamedTuple):
    """One entry for each column of the data."""

    names: Sequence[Hashable] | None
    mean: Array
    mean_se: Array
    interval: Array
    naive_mean: Array
    variance: Array
    variance_se: Array
    naive_variance: Array


class Summary(str):
    """Text that shows itself without quotes, and as HTML in a notebook."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def render(status: str, reason: str, facts: dict[str, str], estimates: Estimates) -> Summary:
    """Lay out both forms. A failure comes first, where it cannot be missed."""
    d = len(estimates.mean)
    rows = [_row(estimates, j) for j in range(min(d, _MAX_ROWS))]
    title = f"Truncated normal fit: {_verdict(status)}"
    more = [f"… and {d - _MAX_ROWS} more columns"] * (d > _MAX_ROWS)

    widths = [max(map(len, column)) for column in zip(_HEADER, *rows, strict=True)]
    lines = [title, *textwrap.wrap(reason, 100), *(f"  {name:18}{value}" for name, value in facts.items()), ""]
    for name, *cells in (_HEADER, *rows):
        lines.append("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
    summary = Summary("\n".join(lines + more))

    colour = "" if status == "converged" else ' style="background:#c0392b;color:white;padding:4px"'
    html = [f"<div{colour}><b>{escape(title)}</b> {escape(reason)}</div>", _table(list(facts.items()))]
    summary._html = "".join([*html, _table(rows, _HEADER), *more])
    return summary


def brief(status: str, method: str, n: float, error: float, mean: Array, cov: Array) -> str:
    """A few lines that need no further simulation."""
    with np.printoptions(precision=5, threshold=36, edgeitems=3, linewidth=100):
        shown = [np.array2string(array, prefix=" " * 9) for array in (mean, cov)]
    facts = f"method={method!r}, n_samples={n:.10g}, mc_error={error:.2g}"
    return f"FitResult: {_verdict(status)}, {facts}\n  mean = {shown[0]}\n  cov  = {shown[1]}"


def probability(log: float) -> str:
    """Show a probability that may underflow."""
    return f"{math.exp(log):.3g}" if log > -700 or log == -math.inf else f"exp({log:.4g})"


def _verdict(status: str) -> str:
    return status if status == "converged" else f"NOT CONVERGED ({status})"


def _row(e: Estimates, j: int) -> tuple[str, ...]:
    sd = math.sqrt(e.variance[j])
    sd_se = e.variance_se[j] / (2 * sd) if sd else 0.0
    mean, mean_se, low, high, naive = _rounded(e.mean_se[j], e.mean[j], e.mean_se[j], *e.interval[j], e.naive_mean[j])
    spread = _rounded(sd_se, sd, sd_se, math.sqrt(e.naive_variance[j]))
    return (str(e.names[j]) if e.names else f"x{j}", mean, mean_se, f"[{low}, {high}]", naive, *spread)


def _rounded(error: float, *values: float) -> list[str]:
    """Keep the digits that two figures of the error reach."""
    if not error > 0:
        return [f"{value:.6g}" for value in values]
    place = math.floor(math.log10(error)) - 1
    if -9 <= place <= 6:
        return [f"{round(value, -place) + 0.0:.{max(0, -place)}f}" for value in values]
    return [f"{v:.{min(16, max(0, math.floor(math.log10(abs(v) or error)) - place))}e}" for v in values]


def _table(rows: Sequence[Sequence[str]], header: Sequence[str] = ()) -> str:
    head = "".join(f"<th>{escape(cell)}</th>" for cell in header)
    body = ["".join([f"<th>{escape(name)}</th>", *(f"<td>{escape(c)}</td>" for c in cells)]) for name, *cells in rows]
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in [head, *body] if row) + "</table>"
