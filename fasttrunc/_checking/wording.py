"""Findings as sentences: what was seen, where, and what to do about it."""

import math
from typing import Any

import numpy as np

from .._base.types import Array
from .._regions.program import show_point
from .voids import Void

_SHOWN = 8  # standard deviations, in a picture


def chance(pvalue: float) -> str:
    """Far in the tail, a p-value is only as good as its normal approximation."""
    return "p < 1e-10" if pvalue < 1e-10 else f"p = {pvalue:.2g}"


def misshapen(label: str, skewed: float, heavy: float, residual: bool, soft: bool, pvalue: float) -> str:
    """`skewed` and `heavy` are in standard errors."""
    if abs(skewed) > abs(heavy):
        what, remedy = f"more skewed to the {'right' if skewed > 0 else 'left'}", "log" if skewed > 0 else "square"
    else:
        what, remedy = "heavier in the tails" if heavy > 0 else "flatter", "log" * bool(heavy > 0)
    remedies = [f"Check the {'selection' if soft else 'region'}", "look for outliers, or for groups to fit apart"]
    remedies += ["add a predictor"] * residual + [
        "or fit a transformed column" + (remedy and f", such as its {remedy}")
    ]
    subject = f"The {'residuals' if residual else 'values'} of {label}"
    return f"{subject} are {what} than the fit allows ({chance(pvalue)}). {'; '.join(remedies)}."


def empty(label: str, void: Void, sd: float, expected: float, pvalue: float) -> str:
    """`sd` sets the digits that are shown."""
    low, high = (f"{end:.{max(2 - math.floor(math.log10(sd or 1)), 0)}f}" for end in void[1:])
    if math.isfinite(void.low) and math.isfinite(void.high):
        where, remedy = f"between {low} and {high}", "If such rows were left out, take that band from the region"
    else:
        where = f"below {high}" if math.isfinite(void.high) else f"above {low}"
        remedy = "If rows were cut there, move the region's edge to it, or add that cut"
    return f"No row has {label} {where}, where the fit expects about {expected:,.0f} ({chance(pvalue)}). {remedy}."


def bare_edge(region: Any, point: Array, expected: float, pvalue: float) -> str:
    """For an edge that is not flat."""
    return (
        f"No row lies just inside an edge of {region!r:.80}, such as near {show_point(point)}, where the fit expects "
        f"{expected:,.0f} or more ({chance(pvalue)}). Check the rule: the rows seem to have been cut by a stricter one."
    )


def bins(seen: Array, drawn: Array) -> Array:
    """Equal ones over nearly all of both. Rounded values get whole steps in each, or they would look ragged."""
    reach = drawn.mean() + _SHOWN * drawn.std() * np.array([-1, 1])
    low, high = np.clip([min(seen.min(), drawn.min()), max(seen.max(), drawn.max())], *reach)
    width = (high - low) / np.clip(2 * len(seen) ** (1 / 3), 10, 60) or 1.0
    if 1 < len(values := np.unique(seen[:4096])) < len(seen[:4096]) / 2:
        step = np.median(np.diff(values))
        low, width = values[0] - step * (math.ceil((values[0] - low) / step) + 0.5), step * math.ceil(width / step)
    return low + width * np.arange(math.ceil((high - low) / width) + 1)
