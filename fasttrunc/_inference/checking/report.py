"""Findings as sentences, which say what was seen, where, and what to do about it; and as counts for a picture."""

import math
from typing import NamedTuple, TypedDict

import numpy as np

from ..._base.types import Array
from ..._regions.program import show_point
from .checked_directions import name
from .empty_parts import FIRST_MOVE
from .examine import BareEdge, EmptyPart, Miscounted, Misshapen, Test
from .projections import Projections
from .volatility import Volatility, bias_of_variances

Pictured = Misshapen | EmptyPart | BareEdge

_LEVEL = 0.05  # of a finding
_MOST_FINDINGS = 8
_CLEAR = 0.1  # of `bias_of_variances`: several times its noise
_PANELS = 3  # in a picture
_SHOWN = 8  # a picture reaches this many standard deviations from the mean
_EDGE_BINS = 20  # bins in the picture of an edge


class Panel(TypedDict):
    """The rows and the replicates along one direction, counted in bins: plain contents, which a `Check` stores."""

    label: str
    edges: Array
    seen: Array
    fitted: Array
    empty: tuple[float, float] | None  # an interval that holds no rows
    pvalue: float


class Report(NamedTuple):
    """As in `Check`."""

    pvalue: float
    findings: tuple[str, ...]
    panels: tuple[Panel, ...]


def report(along: Projections, tests: list[Test]) -> Report:
    """From tests in order, the worst first."""
    found = [test for test in tests if test.pvalue < _LEVEL][:_MOST_FINDINGS]
    shown: dict[int, Pictured] = {}
    for test in [test for test in found if isinstance(test, Pictured)] or [
        test for test in tests if isinstance(test, Misshapen)
    ][:1]:
        shown.setdefault(-1 if isinstance(test, BareEdge) else test.direction, test)  # one picture a direction
    panels = tuple(_panel(along, test) for test in list(shown.values())[:_PANELS])
    return Report(tests[0].pvalue, tuple(_finding(along, test) for test in found), panels)


def _finding(along: Projections, test: Test) -> str:
    if isinstance(test, Miscounted):
        return f"{test.counted.disagreement(along.fitted.sums.n)} ({chance(test.pvalue)})."
    if isinstance(test, Volatility):
        return _volatile(along, test)
    if isinstance(test, Misshapen):
        return _misshapen(along, test)
    return _empty(along, test) if isinstance(test, EmptyPart) else _bare_edge(along, test)


def chance(pvalue: float) -> str:
    """Far in the tail, a p-value is only as good as its normal approximation."""
    return "p < 1e-10" if pvalue < 1e-10 else f"p = {pvalue:.2g}"


def _label(along: Projections, direction: int) -> str:
    names = list(map(str, along.fitted.design.table_names))
    return name(along.directions.rows[direction], names, np.sqrt(along.fitted.sums.cov.diagonal()))


def _misshapen(along: Projections, test: Misshapen) -> str:
    residual = bool(along.fitted.design.slopes)
    right = test.skewed > 0
    heavy = test.heavy > 0
    if abs(test.skewed) > abs(test.heavy):
        what = f"more skewed to the {'right' if right else 'left'}"
        remedy = "log" if right else "square"
    else:
        what = "heavier in the tails" if heavy else "flatter"
        remedy = "log" if heavy else ""
    remedies = [
        f"Check the {'selection' if along.fitted.view.soft else 'region'}",
        "look for outliers, or for groups to fit apart",
    ]
    if residual:
        remedies.append("add a predictor")
    remedies.append("or fit a transformed column" + (f", such as its {remedy}" if remedy else ""))
    subject = f"The {'residuals' if residual else 'values'} of {_label(along, test.direction)}"
    return f"{subject} are {what} than the fit allows ({chance(test.pvalue)}). {'; '.join(remedies)}."


def _volatile(along: Projections, test: Volatility) -> str:
    heavy = test.ratio > 1
    seen = f"The rows' Mahalanobis distances vary {'more' if heavy else 'less'} than the fit allows"
    cause = (
        "The tails are heavy in all columns at once, as when they share a volatility"
        if heavy
        else "Rows may have been scaled to one size, or cut by their size"
    )
    bias = bias_of_variances(along) * (1 if heavy else -1)
    effects = ["the standard errors of the variances are too small"] if heavy else []
    if abs(bias) > _CLEAR:
        effects.insert(0, f"the fitted variances are probably too {'large' if bias > 0 else 'small'}")
    effect = f" In this region, {', and '.join(effects)}." if effects else ""
    remedy = (
        "Fit calm and volatile periods apart, or divide each row by its volatility" if heavy else "Check the region"
    )
    return f"{seen} ({chance(test.pvalue)}). {cause}.{effect} {remedy}."


def _empty(along: Projections, test: EmptyPart) -> str:
    interval = test.interval
    sd = np.std(along.rows @ along.directions.rows[test.direction])
    low, high = (f"{end:.{max(2 - math.floor(math.log10(sd or 1)), 0)}f}" for end in interval[1:])
    if math.isfinite(interval.low) and math.isfinite(interval.high):
        where = f"between {low} and {high}"
        remedy = "If such rows were left out, take that band from the region"
    else:
        where = f"below {high}" if math.isfinite(interval.high) else f"above {low}"
        remedy = "If rows were cut there, move the region's edge to it, or add that cut"
    expected = f"where the fit expects about {interval.size / along.each:,.0f} ({chance(test.pvalue)})"
    return f"No row has {_label(along, test.direction)} {where}, {expected}. {remedy}."


def _bare_edge(along: Projections, test: BareEdge) -> str:
    near = test.near[:, along.fitted.outcomes]
    point = show_point(near[np.linalg.norm(near - near.mean(0), axis=1).argmin()])
    return (
        f"No row lies just inside an edge of {along.fitted.region!r:.80}, such as near {point}, where the fit expects "
        f"{len(near) / along.each:,.0f} or more ({chance(test.pvalue)}). "
        "Check the rule: the rows seem to have been cut by a stricter one."
    )


def _panel(along: Projections, test: Pictured) -> Panel:
    if isinstance(test, BareEdge):
        edges = np.linspace(0, FIRST_MOVE, _EDGE_BINS + 1)
        label = "distance to the edge, in the rows' spread"
        near = [x[along.leaves(test.move, x, edges[-1])] for x in (along.rows, along.pool)]
        seen, drawn = (np.diff([along.leaves(test.move, x, size).sum() for size in edges]) for x in near)
    else:
        j = test.direction
        label = _label(along, test.direction)
        values = [x @ along.directions.rows[j] for x in (along.rows, along.pool)]
        if isinstance(test, Misshapen) and along.by_row:
            values = [x.values[j].ravel() for x in (along.seen, along.drawn)]
            label = f"standardised residual of {label}"
        edges = _bins(*values)
        seen, drawn = (np.histogram(x, len(edges) - 1, (edges[0], edges[-1]))[0] for x in values)
    interval = test.interval[1:] if isinstance(test, EmptyPart) else None
    return {
        "label": label,
        "edges": edges,
        "seen": seen,
        "fitted": drawn / along.each,
        "empty": interval,
        "pvalue": test.pvalue,
    }


def _bins(seen: Array, drawn: Array) -> Array:
    """Equal ones over nearly all of both. Rounded values get whole steps in each, or they would look ragged."""
    reach = drawn.mean() + _SHOWN * drawn.std() * np.array([-1, 1])
    low, high = np.clip([min(seen.min(), drawn.min()), max(seen.max(), drawn.max())], *reach)
    width = (high - low) / np.clip(2 * len(seen) ** (1 / 3), 10, 60) or 1.0
    if 1 < len(values := np.unique(seen[:4096])) < len(seen[:4096]) / 2:
        step = np.median(np.diff(values))
        low = values[0] - step * (math.ceil((values[0] - low) / step) + 0.5)
        width = step * math.ceil(width / step)
    return low + width * np.arange(math.ceil((high - low) / width) + 1)
