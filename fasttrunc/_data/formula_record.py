"""What a result keeps of its formula, in a plain form that opens without formulaic."""

import re
from typing import Any, TypedDict


class FormulaRecord(TypedDict):
    """A *factor* is a part such as `x` or `C(k)`, and a *term* a product of them. Each is under its own text."""

    text: str
    available: list[str]  # the columns that a dot stands for
    # As in `Factors`, with the caller's names pickled:
    code: dict[str, str]
    reads: dict[str, list[str]]
    context: bytes
    transforms: dict[str, Any]
    # Of the data's columns:
    outcomes: dict[str, list[str]]  # those that each outcome reads
    variables: list[str]  # those that the predictors read
    kinds: dict[str, tuple[list[Any], bool | None]]  # the categories of a Categorical, and whether they are ordered
    levels: dict[str, list[Any]]  # of those whose effects are differences
    scales: dict[str, float]  # the standard deviations of those whose effects are slopes
    # Of the factors:
    categories: dict[str, list[Any]]  # of each categorical one
    idle: dict[str, list[Any]]  # its further values, which only rows that did not count had
    bases: dict[str, Any]  # the level with which all its others are compared, if there is one
    across: dict[str, int] | None  # those that read other rows, with a digest of their columns; None if not known
    # Of the design matrix:
    columns: list[str]  # that were fitted
    aliases: dict[str, dict[str, float]]  # those that empty cells made combinations of these. Any others were 0
    own: list[str]  # those that are the data's own columns
    groups: dict[str, list[str]]  # the columns of each term, and of each variable
    gaps: bool  # whether some rows did not count


def migrated(stored: Any) -> FormulaRecord | None:
    """Format 4 kept each side of the formula apart, and knew less of it."""
    if stored is None or "predictors" not in stored:
        return stored
    predictors = stored["predictors"]
    transforms = {}
    for side in [*stored["outcomes"], predictors]:
        for key, state in side["transforms"].items():
            for name in side["variables"]:  # formulaic gave a quoted name a random ending, if the caller used it too
                plain = re.sub(r"\W", "_", name)
                key = key if plain == name else re.sub(rf"({plain})_[a-z]{{10}}\b", r"\1", key)
            transforms[key] = state
    of_levels = {name: stored["groups"][f"C({name})"] for name in stored["levels"] if f"C({name})" in stored["groups"]}
    return FormulaRecord(
        text=stored["text"],
        available=stored["available"],
        code={},
        reads={},
        context=stored["context"],
        transforms=transforms,
        outcomes={side["columns"][0]: side["variables"] for side in stored["outcomes"]},
        variables=predictors["variables"],
        kinds={name: (levels, None) for name, levels in stored["levels"].items()},
        levels=stored["levels"],
        scales={},
        categories=predictors["categories"],
        idle={},
        bases={},
        across=None,
        columns=predictors["columns"],
        aliases={},
        own=[
            name for side in [*stored["outcomes"], predictors] for name in side["columns"] if name in side["variables"]
        ],
        groups=of_levels | stored["groups"],
        gaps=False,
    )
