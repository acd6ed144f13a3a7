"""Turn what a scan found into errors and warnings."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from .._base.extras import is_instance
from .._base.types import Array
from .._kernels.census import ABOVE, BELOW, BETWEEN, EXACT
from .cells import Census, Piles
from .companions import SUBJECTS
from .scan import Scan, Tester


def column_name(position: int, names: Sequence[Hashable] | None) -> str:
    """A column's label if it has one, and otherwise its position."""
    return repr(names[position]) if names else str(position)


def refuse_missing(scan: Scan, names: Sequence[Hashable] | None, missing: str) -> None:
    """Raise unless every value, and every moment, is finite, and the errors are sound. `missing` is the argument."""
    if scan.bad_errors:
        raise ValueError(f"the errors of row {scan.bad_errors[0]} {scan.bad_errors[1]}")
    if scan.missing:
        row, column, value = scan.missing
        held = "a missing value (NaN, null or masked)" if np.isnan(value) else f"an infinite value ({value})"
        advice = '. A fit can leave such rows out by missing="drop", or use their other cells with missing="integrate"'
        if missing == "integrate":
            advice = '. Only the fitted columns can be integrated over: drop these rows, or pass missing="drop"'
        place = f"in row {row}, column {column_name(column, names)}"
        raise ValueError(f"the data have {held} {place}{advice if np.isnan(value) else ''}")
    if not np.isfinite(scan.sums.cov.trace()):
        raise ValueError("the data are so large that their variance overflows float64: rescale them")


def refuse_outside(scan: Scan, oracle: Tester, data: object) -> None:
    """Raise if any row lies outside the region, with a guess at the reason."""
    if not scan.outside:
        return
    numbers = ", ".join(str(row) for row, _ in scan.strays[:5]) + (", …" if scan.outside > 5 else "")
    x = np.array([point for _, point in scan.strays])
    towards = scan.sums.mean - x
    nudge = 0.02 * towards + 1e-6 * np.abs(x) * np.sign(towards)
    if scan.outside >= 0.9 * scan.tested:
        advice = "The rule looks inverted: the region must describe the rows that were kept. Try ~region."
    elif (oracle.contains(x + nudge) | oracle.contains(x - nudge)).all():
        advice = "They miss it narrowly, which looks like rounding: widen the region to the rounding limits."
    else:
        advice = f"Every recorded row must lie inside: correct the region, or keep {_selection(data)}."
    where = "lie outside the region"
    if oracle.soft:
        where += ": they have probability 0 of being recorded"
    raise ValueError(f"{scan.outside} of {scan.tested} rows {where} (rows {numbers}). {advice}")


def _selection(data: Any) -> str:
    """How to keep the rows inside, for this kind of data."""
    if data is None:
        return "only those that do"
    if is_instance(data, "polars", "DataFrame", "Series"):
        return f"data.filter(region.contains(data){'.tolist()' if len(data.shape) == 1 else ''})"
    return f"{'data' if hasattr(data, 'shape') else 'np.asarray(data)'}[region.contains(data)]"


def refuse_unseen(census: Census, names: Sequence[Hashable] | None, *, pairs: bool) -> None:
    """Raise for an outcome that has no estimate, or for one of the `pairs` whose covariance has none."""
    for j, weights in enumerate(census.weights.T):
        if not (weights[EXACT] or weights[BETWEEN] or (weights[BELOW] and weights[ABOVE])):
            state = "censored on one side" if weights[BELOW] or weights[ABOVE] else "missing"
            raise ValueError(
                f"column {column_name(j, names)} is {state} throughout, so it has no estimate: leave it out"
            )
    if pairs and not census.together.all():
        first, second = (column_name(int(j), names) for j in np.argwhere(~census.together)[0])
        raise ValueError(
            f"columns {first} and {second} are never seen together, so their covariance has no estimate: "
            "leave one of them out"
        )


def edge_warning(n: float, d: int, rows: int, weight: float) -> str | None:
    """Describe a pile of rows on the edge, if it is large enough to move the fit. They stand for this `weight`."""
    # A box drawn tightly round the data has 2d rows on its edge, which is no sign of rounding.
    many = max(5, min(2 * d + 1, 0.05 * n), min(0.005 * n, 0.5 * np.sqrt(n)))
    if weight < many or (rows < 3 and weight < 0.02 * n):
        return None
    return (
        f"about {min(weight / n, 1):.1%} of the rows lie exactly on the region's edge, which can bias "
        "the fit badly. If the data are rounded, put the edge half a rounding step beyond the last value kept. "
        "If values were clipped to the edge, the data are censored, not truncated: give that limit as censored=, "
        "and leave it out of the region."
    )


def flags_warning(name: str, chunks: Iterable[Array]) -> str | None:
    """Describe limits by row that are all 0 or 1 in some column. They are read only while that may be so."""
    zeros = ones = others = np.zeros(1, bool)
    for limits in chunks:
        zeros = zeros | (limits == 0).any(0)
        ones = ones | (limits == 1).any(0)
        others = others | (np.isfinite(limits) & (limits != 0) & (limits != 1)).any(0)
        if others.all():
            break
    if not (zeros & ones & ~others).any():
        return None
    return (
        f"{SUBJECTS[name]} holds only 0 and 1, and they were taken as limits. If they are flags that say which values "
        "are censored, pass them as booleans, as in flags == 1"
    )


def pile_warning(piles: Piles, names: Sequence[Hashable] | None) -> str | None:
    """Describe equal exact values at one end of a column."""
    if not piles.counts.any():
        return None
    side, j = np.unravel_index(piles.counts.argmax(), piles.counts.shape)
    value = float(piles.ends[side, j] * (1 if side else -1))
    return (
        f"column {column_name(int(j), names)} has {piles.counts[side, j]:,} values of {value!r} at its "
        f"{'top' if side else 'bottom'}, which were taken as exact. If they are censored, give that very number as "
        "their limit"
    )
