"""What `check` returns, and how it is made."""

import textwrap
import warnings
import zlib
from collections.abc import Callable
from html import escape
from typing import Any, Self

import numpy as np

from .._base.runtime import Runner
from .._base.types import Array
from .._data.design import Design
from .._data.reader import Reader
from .._data.scan import Scan, Tester
from .._display import check_plot, summary
from .._distribution import TruncatedNormal
from .._estimate.by_rows.fitted import Fitted
from .._estimate.count import Count, Counted
from .._estimate.family import Family
from .._inference.checking import replicates, rounding
from .._inference.checking.examine import examine
from .._inference.checking.projections import Projections
from .._inference.checking.report import Panel, chance, report
from .._inference.checking.skew import SKEWNESS, skew_shift
from .._stored import State, Stored
from .._warnings import DataWarning

Scanned = Callable[[Design, Tester, Runner], tuple[Reader, Scan]]  # reads the rows that are to be checked

_ROWS_EACH = 2  # that are compared with each replicate of all rows, at most: more would add little
_OTHER = 0.01  # standard errors by which the mean may differ from the fitted rows', as rounded `Moments` would make it
_LISTED = 4
_ROUNDED = (
    "The values look rounded, so each limit of censoring was moved to the middle of its rounding step, and the rows "
    "were fitted again for this check. Give the fit such limits too: with those given, it is biased."
)
_CAVEAT = (
    "Passing is no proof: mild skew often cannot be seen in the recorded rows, and still moves the fit. "
    f"If the population had a skewness of {SKEWNESS} along the cut or the censored column, each mean would be off by"
)


class Check(Stored):
    """How well the rows agree with a fit. It is immutable, and can be pickled.

    Attributes
    ----------
    pvalue : float
        For all the tests together. It is below 0.05 for about one right model in twenty.
    findings : tuple of str
        What is wrong, where, and a remedy; the worst first. There are none unless `pvalue` is below 0.05.
    skew_shift : ndarray
        How far each mean would move, in its units, if the population had a skewness of 0.1 along the cut or the
        censored column; with several, along the worst. For a regression, that is the mean at the predictors' average.
    """

    _fields = ("pvalue", "findings", "skew_shift", "_panels", "_names", "_rows", "_left_out")
    pvalue: float
    findings: tuple[str, ...]
    skew_shift: Array
    _panels: tuple[Panel, ...]
    _names: tuple[str, ...]
    _rows: tuple[int, float]  # that were compared, and that there are
    _left_out: str

    def __init__(self) -> None:
        raise TypeError("a Check comes from a result's check method")

    @classmethod
    def _from_state(cls, state: State) -> Self:
        """Up to format 2, a panel's empty interval had another name."""
        panels = tuple({"empty" if key == "void" else key: panel[key] for key in panel} for panel in state["panels"])
        return super()._from_state(state | {"panels": panels})

    def plot(self, ax: object = None) -> Any:
        """Draw the rows against the fitted truncated distribution, for up to three findings. Needs Matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            One for each finding. With no findings, the direction that fits least is shown.

        Returns
        -------
        matplotlib.axes.Axes
            That of the worst.
        """
        return check_plot.draw(self._panels, [chance(panel["pvalue"]) for panel in self._panels], ax)

    def _parts(self) -> tuple[str, str]:
        used, total = self._rows
        rows = f"{used:,} of {total:,.10g} rows" if used < total - 1 else f"{used:,} rows"
        verdict = "THE MODEL DOES NOT FIT" if self.findings else "no misfit found"
        largest = np.sort(np.argsort(-self.skew_shift)[:_LISTED])
        shifts = ", ".join(f"{self.skew_shift[j]:.2g} for {self._names[j]}" for j in largest)
        rest = ", and less for the others" if len(largest) < len(self._names) else ""
        return (
            f"Model check: {verdict} ({chance(self.pvalue)}, on {rows})",
            f"{_CAVEAT} {shifts}{rest}. {self._left_out}".rstrip(),
        )

    def __repr__(self) -> str:
        title, caveat = self._parts()
        found = [textwrap.fill(text, 100, initial_indent="  - ", subsequent_indent="    ") for text in self.findings]
        return "\n".join([title, *found, textwrap.fill(caveat, 100)])

    def _repr_html_(self) -> str:
        title, caveat = self._parts()
        found = "".join(f"<li>{escape(text)}</li>" for text in self.findings)
        return f"{summary.heading(title, '', bool(self.findings))}<ul>{found}</ul><p>{escape(caveat)}</p>"


def check(
    scanned: Scanned, fitted: Fitted, typical: Array | None, family: Family | None,
    law: TruncatedNormal | None, workers: int | None, left_out: str, counted: Counted | None = None,
) -> Check:  # fmt: skip
    """`law` is the distribution of every row, if they share one. The seed comes from the data, so a check repeats."""
    if not (fitted.cov.any() or typical is not None):
        raise ValueError("the fit has no residual spread, so there is nothing to check")
    with Runner(workers) as runner:
        reader, scan = scanned(fitted.design, fitted.view, runner)
        sums, own = scan.sums, fitted.sums
        if sums.n < len(fitted.coef) + 2:
            raise ValueError(f"too few rows to check: {sums.n:g}")
        slack = _OTHER * np.sqrt(own.cov.diagonal() / own.n) + 1e-12 * np.abs(own.mean)
        if abs(sums.n - own.n) > 1e-6 * own.n or (np.abs(sums.mean - own.mean) > slack)[: fitted.outcomes.stop].any():
            warnings.warn(
                f"these are not the rows that were fitted ({sums.n:,.10g}, for {own.n:,.10g}), so the check is only "
                "approximate. If the fit had weights, pass them as weights=",
                DataWarning,
                stacklevel=4,
            )
        seed = zlib.crc32(np.append(own.mean, own.cov.diagonal()).astype(np.float32).tobytes())
        count = replicates.wanted(sums.n, len(fitted.cov))
        sample = reader.sample(min(count * (_ROWS_EACH if law else 1) / sums.n, 1.0), runner)
        boxes = sample.whole().boxes if scan.incomplete else None
        if boxes and scan.census and (moved := rounding.before_rounding(boxes)):
            rows = sample.whole()
            sample = sample.holding(rows.x, rows.errors, moved)
            lost = Count(counted.n_outside / own.n) if counted else None
            fitted = rounding.refitted(fitted, sample, scan.census, typical, family, lost, runner, seed)
            left_out = f"{left_out} {_ROUNDED}"
        if scan.incomplete:
            sample = replicates.completed(sample, fitted, typical, seed)
        if law:
            both = replicates.Comparison(sample.whole().x, law.rvs(count, seed)[:, None], None)
        else:
            both = replicates.of_each(sample, count, fitted, typical, runner, seed)
        along = Projections(both._replace(boxes=boxes), fitted, typical, known_cov=family in (None, Family.MEAN))
        found = report(along, examine(along, np.random.default_rng([seed, 1]), counted))
        result = Check._blank()
        result.skew_shift = skew_shift(along, family, boxes)
    result.pvalue = found.pvalue
    result.findings = found.findings
    result._panels = found.panels
    result._names = tuple(str(fitted.design.label(j)) for j in fitted.design.outcomes)
    result._rows = len(both.rows), sums.n
    result._left_out = left_out
    return result
