"""A fit as text and as HTML, with each figure rounded to its uncertainty."""

import math
import textwrap
from collections.abc import Hashable, Sequence
from html import escape
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._base.types import Array

SHOWN = 60  # rows of a table, at most
CORRELATED = 8  # correlations are listed for up to this many columns
_WHOLE = 3  # the place of an error's second figure from which whole numbers have five figures of it
_INFERENCE = "s.e.", "z", "p", "95% interval"
_METHOD = '{} are by Fieller\'s method, as in conf_int(method="natural"){}.'
_ADVICE = "The fit assumes a normal population, and the region as stated. Test both with check(data)."


class TextTable(NamedTuple):
    """`more` counts the rows that are left out."""

    header: tuple[str, ...]
    rows: list[tuple[str, ...]]
    more: int = 0

    def without(self, names: tuple[str, ...]) -> "TextTable":
        """Leave out some columns. The first holds the user's own names, and stays."""
        kept = [j for j, name in enumerate(self.header) if j == 0 or name not in names]
        header, *rows = (tuple(row[j] for j in kept) for row in (self.header, *self.rows))
        return TextTable(header, rows, self.more)


class Summary(str):
    """Text that shows itself without quotes, and as HTML in a notebook."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def render(title: str, status: str, reason: str, facts: dict[str, str], tables: list[TextTable]) -> Summary:
    """Lay out both forms. A failure comes first, where it cannot be missed. Without a maximum there are no tests."""
    if status == "boundary":
        tables = [table.without(_INFERENCE) for table in tables]
    notes = [_ADVICE]
    if status != "boundary":
        tested = any("p" in table.header[1:] for table in tables)
        notes.insert(
            0, _METHOD.format("Intervals and p", "; z is coef/s.e") if tested else _METHOD.format("Intervals", "")
        )
    title = f"{title}: {_verdict(status)}"
    lines = [title, *textwrap.wrap(reason, 100), *(f"  {name:18}{value}" for name, value in facts.items())]
    html = [heading(title, reason, status != "converged"), _table(list(facts.items()))]
    for header, rows, more in tables:
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        rest = [f"… and {more} more"] if more else []
        padded = ([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])] for name, *cells in (header, *rows))
        lines += ["", *("  ".join(cells).rstrip() for cells in padded), *rest]
        html += [_table(rows, header), *rest]
    summary = Summary("\n".join([*lines, "", *notes]))
    summary._html = "".join([*html, f"<p>{escape(' '.join(notes), quote=False)}</p>"])
    return summary


def heading(title: str, text: str, alarming: bool) -> str:
    """In HTML."""
    colour = ' style="background:#c0392b;color:white;padding:4px"' if alarming else ""
    return f"<div{colour}><b>{escape(title)}</b> {escape(text)}</div>"


def labels(names: Sequence[Hashable] | None, d: int) -> list[str]:
    """The columns' names as text."""
    return [str(name) for name in names] if names else [f"x{j}" for j in range(d)]


def columns(
    names: list[str], mean: Array, se: Array, ends: Array, naive: Array, cov: Array, cov_se: Array, naive_cov: Array
) -> TextTable:
    """Each column's mean and standard deviation."""
    rows = [
        (names[j], *_estimate(mean[j], se[j], ends[j], naive[j]), *_spread(cov[j, j], cov_se[j, j], naive_cov[j, j]))
        for j in range(len(ends))
    ]
    return TextTable(
        ("", "mean", "s.e.", "95% interval", "naive mean", "sd", "s.e.", "naive sd"), rows, len(names) - len(rows)
    )


def coefficients(
    outcome: str,
    terms: list[str],
    coef: Array,
    se: Array,
    p: Array,
    ends: Array,
    ols: Array,
    spread: tuple[float, float, float],
) -> TextTable:
    """One outcome's, and then its residual standard deviation. `spread` has the variance, its s.e., and that of OLS."""
    rows = []
    for j, term in enumerate(terms[:SHOWN]):
        value, error, interval, naive = _estimate(coef[j], se[j], ends[j], ols[j])
        z = coef[j] / (se[j] or math.nan)
        rows.append((term, value, error, f"{z:.2f}", "<0.001" if p[j] < 0.001 else f"{p[j]:.3f}", interval, naive))
    sd, error, naive = _spread(*spread)
    header = (outcome, "coef", "s.e.", "z", "p", "95% interval", "OLS")
    return TextTable(header, [*rows, ("residual sd", sd, error, "", "", "", naive)], len(terms) - len(rows))


def correlations(names: list[str], corr: Array, se: Array, ends: Array, naive: Array) -> TextTable:
    """Each pair's."""
    pairs = combinations(range(len(names)), 2)
    rows = [(f"{names[i]}, {names[j]}", *_estimate(corr[i, j], se[i, j], ends[i, j], naive[i, j])) for i, j in pairs]
    return TextTable(("", "correlation", "s.e.", "95% interval", "naive"), rows)


def brief(kind: str, status: str, method: str, n: float, error: float, **arrays: Array) -> str:
    """A few lines that need no further simulation."""
    with np.printoptions(precision=5, threshold=36, edgeitems=3, linewidth=100):
        shown = [f"\n  {name:4} = {np.array2string(array, prefix=' ' * 9)}" for name, array in arrays.items()]
    return f"{kind}: {_verdict(status)}, method={method!r}, n_samples={n:.10g}, mc_error={error:.2g}{''.join(shown)}"


def probability(log: float) -> str:
    """Show a probability that may underflow."""
    return f"{math.exp(log):.3g}" if log > -700 or log == -math.inf else f"exp({log:.4g})"


def _verdict(status: str) -> str:
    return status if status == "converged" else f"NOT CONVERGED ({status})"


def _estimate(value: float, error: float, ends: Array, naive: float) -> tuple[str, ...]:
    shown, se, low, high, beside = _rounded(error, value, error, *ends, naive)
    return shown, se, f"[{low}, {high}]", beside


def _spread(variance: float, error: float, naive: float) -> list[str]:
    sd = math.sqrt(variance)
    se = error / (2 * sd) if sd else 0.0
    return _rounded(se, sd, se, math.sqrt(naive))


def _rounded(error: float, *values: float) -> list[str]:
    """Keep the digits that two figures of the error reach, and two decimals at least, as printed tables do."""
    if not 0 < error < math.inf:
        return [f"{value:.6g}" for value in values]
    place = math.floor(math.log10(error)) - 1
    if -9 <= place <= 6:
        decimals = max(-place, 2) if place < _WHOLE else 0
        return [f"{round(value, decimals) + 0.0:.{decimals}f}" for value in values]
    digits = [math.floor(math.log10(abs(v))) - place if 0 < abs(v) < math.inf else 1 for v in values]
    return [f"{v:.{min(16, max(0, n))}e}" for v, n in zip(values, digits, strict=True)]


def _table(rows: Sequence[Sequence[str]], header: Sequence[str] = ()) -> str:
    head = "".join(f"<th>{escape(cell)}</th>" for cell in header)
    body = ["".join([f"<th>{escape(name)}</th>", *(f"<td>{escape(c)}</td>" for c in cells)]) for name, *cells in rows]
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in [head, *body] if row) + "</table>"
