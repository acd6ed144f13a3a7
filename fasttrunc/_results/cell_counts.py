"""What a result keeps of its censored, missing and dropped cells."""

from typing import TypedDict

from .._data.cells import EXACT, KINDS, MISSING
from .._data.companions import SUBJECTS
from .._data.reader import Reader
from .._data.scan import Scan

_CALLED = "exact", "censored below", "censored above", "in an interval", "missing"


class CellCounts(TypedDict):
    """In a plain form that a result can store."""

    weights: list[float]  # of each kind of cell
    dropped: int  # rows
    missing: str  # as in `Companions`
    limits: list[str]  # the arguments that gave any


def counts_of(reader: Reader | None, scan: Scan | None) -> CellCounts | None:
    """None for a fit that had neither `censored` nor `missing`."""
    if reader is None or scan is None or not (scan.census or reader.companions.missing == "drop"):
        return None
    limits = sorted({SUBJECTS[name].partition("[")[0] for name in reader.companions.given() if name in SUBJECTS})
    weights = scan.census.weights.sum(1).tolist() if scan.census else []
    return CellCounts(weights=weights, dropped=scan.dropped.rows, missing=reader.companions.missing, limits=limits)


def any_hidden(counts: CellCounts | None) -> bool:
    """Whether some cell was censored or missing."""
    return counts is not None and any(counts["weights"][EXACT + 1 :])


def kind_of(counts: CellCounts | None) -> str:
    """What to call a fit whose cells were hidden, and whose rows were not truncated."""
    return "Censored" if counts and any(counts["weights"][EXACT + 1 : MISSING]) else "Incomplete-data"


def facts(counts: CellCounts | None) -> dict[str, str]:
    """For a summary."""
    found = {}
    if counts and counts["missing"] == "drop":
        found["rows dropped"] = f"{counts['dropped']:,}, for a missing value"
    if counts and counts["weights"]:
        weights = counts["weights"]
        found["cells"] = ", ".join(f"{weights[kind]:,.10g} {_CALLED[kind]}" for kind in KINDS if weights[kind])
    return found
