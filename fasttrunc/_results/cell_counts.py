"""What a result keeps of its censored, missing and dropped cells."""

from typing import NotRequired, TypedDict

from .._data.companions import SUBJECTS, Companions
from .._kernels.census import EXACT, KINDS, MISSING

_CALLED = "exact", "censored below", "censored above", "in an interval", "missing"


class CellCounts(TypedDict):
    """In a plain form that a result can store."""

    weights: list[float]  # of each kind of cell
    dropped: int  # rows
    missing: str  # as in `Companions`
    limits: list[str]  # the arguments that gave any
    ends: NotRequired[list[str]]  # which of their ends did, under the names in `Companions`; from format 4


def counts_of(companions: Companions, weights: list[float] | None, dropped: int) -> CellCounts | None:
    """None for a fit that had neither `censored` nor `missing`."""
    if not (weights or companions.missing == "drop"):
        return None
    ends = [name for name in companions.given() if name in SUBJECTS]
    limits = sorted({SUBJECTS[name].partition("[")[0] for name in ends})
    return CellCounts(weights=weights or [], dropped=dropped, missing=companions.missing, limits=limits, ends=ends)


def ends_given(counts: CellCounts | None) -> list[str]:
    """The ends that had limits. An older result knows only the arguments, so both ends of each count."""
    if counts is None:
        return []
    return counts.get(
        "ends", [name for name, subject in SUBJECTS.items() if subject.startswith(tuple(counts["limits"]))]
    )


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
        found["cells"] = ", ".join(
            f"{weights[kind]:,.{4 if weights[kind] % 1 and weights[kind] < 1e4 else 10}g} {_CALLED[kind]}"
            for kind in KINDS
            if weights[kind]
        )
    return found
