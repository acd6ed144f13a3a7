"""What a result keeps of its censored, missing and dropped cells."""

from typing import TypedDict

from .._data.cells import EXACT, KINDS, MISSING
from .._data.companions import SUBJECTS, Companions

_CALLED = "exact", "censored below", "censored above", "in an interval", "missing"


class CellCounts(TypedDict):
    """In a plain form that a result can store."""

    weights: list[float]  # of each kind of cell
    dropped: int  # rows
    missing: str  # as in `Companions`
    limits: list[str]  # the arguments that gave any


def counts_of(companions: Companions, weights: list[float] | None, dropped: int) -> CellCounts | None:
    """None for a fit that had neither `censored` nor `missing`."""
    if not (weights or companions.missing == "drop"):
        return None
    limits = sorted({SUBJECTS[name].partition("[")[0] for name in companions.given() if name in SUBJECTS})
    return CellCounts(weights=weights or [], dropped=dropped, missing=companions.missing, limits=limits)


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
