"""Labelled parameters are matched by label, or refused. Unlabelled ones are positional.

The default labels of pandas and Polars (0, 1, … or column_0, …) count only where they do match.
"""

import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from .._base.extras import is_instance
from .._base.types import Names
from .._warnings import caution


def of(value: Any, axis: int = -1) -> Names:
    """The labels along one axis of a Series or a frame."""
    if value is None or isinstance(value, np.ndarray | float | int):
        return None
    if is_instance(value, "pandas", "Series", "DataFrame"):
        return tuple(value.axes[axis].tolist())
    return tuple(value.columns) if axis == -1 and is_instance(value, "polars", "DataFrame") else None


def within(value: object, name: str) -> Iterator[tuple[str, Names]]:
    """Every set of labels in a nested tuple, with its place."""
    if isinstance(value, tuple):
        for i, item in enumerate(value):
            yield from within(item, f"{name}[{i}]")
    elif not isinstance(value, np.ndarray | int | float):
        yield from ((name, own) for own in (of(value), of(value, 0)) if own)


def is_default(labels: Names) -> bool:
    """Whether these are no labels, or those that nobody chose."""
    return labels is None or all(label in (i, f"column_{i}") for i, label in enumerate(labels))


def leading(*candidates: Names) -> Names:
    """The labels that several parameters are to follow: the first chosen ones, or else the first."""
    present = [labels for labels in candidates if labels is not None]
    return next((labels for labels in present if not is_default(labels)), present[0] if present else None)


def positions(labels: Names, names: Names, subject: str) -> list[int] | None:
    """Where each label stands in `names`; None if positions are to be used as they are."""
    if labels is None or names is None or labels == names:
        return None
    place = {name: i for i, name in enumerate(names)}
    strangers = [label for label in labels if label not in place]
    if is_default(labels) and (strangers or len(labels) != len(names)):
        return None
    if strangers or len(set(labels)) < len(labels) or sum(map(set(labels).__contains__, names)) > len(labels):
        fault = f"the label {strangers[0]!r} is not among" if strangers else "a label is repeated in it or in"
        raise ValueError(
            f"{subject} cannot be matched by label: {fault} {list(names)!s:.200}. "
            "Correct the labels, or pass a plain array to go by position"
        )
    return [place[label] for label in labels]


def order(labels: Names, names: Names, subject: str) -> list[int] | None:
    """The permutation that puts labelled entries in the order of `names`, all of which they must cover."""
    found = positions(labels, names, subject)
    if found is not None and names is not None and len(found) < len(names):
        raise ValueError(f"{subject} has no entry for {next(n for i, n in enumerate(names) if i not in found)!r}")
    return None if found is None else np.argsort(found).tolist()


def conformed(value: object, names: Names, subject: str, axis: int = -1) -> Any:
    """A parameter with one axis in the order of `names`."""
    permutation = order(of(value, axis), names, subject)
    return value if permutation is None else np.take(np.asarray(value), permutation, axis)


def conformed_square(matrix: Any, names: Names, subject: str) -> Any:
    """A matrix with both axes in the order of `names`. An axis without labels of its own follows the other."""
    rows = of(matrix, 0)
    columns = of(matrix)
    if columns is None or np.ndim(matrix) != 2 or len(set(np.shape(matrix))) > 1:
        return matrix
    values = np.asarray(matrix)
    names = names or leading(columns, rows)
    for axis, own in enumerate([leading(rows, columns), leading(columns, rows)]):
        mine = of(matrix, -axis)
        permutation = order(mine if mine and set(mine) == set(own or ()) else own, names, subject)
        values = values if permutation is None else np.take(values, permutation, axis)
    return values


def conformed_normal(mean: object, cov: object, names: Names, subjects: tuple[str, str]) -> tuple[Names, Any, Any]:
    """A mean and a covariance in the order of `names`, or else of their own labels, which are returned too."""
    names = names or leading(of(mean), of(cov), of(cov, 0))
    return names, conformed(mean, names, subjects[0]), conformed_square(cov, names, subjects[1])


def refuse_two_orders(*candidates: Names) -> None:
    """With no labels on the data, parameters are positional; which cannot be right for two orders of one set."""
    first: dict[frozenset[Hashable], tuple[Hashable, ...]] = {}
    for labels in filter(None, candidates):
        if (other := first.setdefault(frozenset(labels), labels)) != labels:
            raise ValueError(
                f"parameters are labelled in two orders, {list(other)!s:.200} and {list(labels)!s:.200}, and the "
                "data have no labels to settle it: pass a DataFrame, or put them in one order"
            )


def sources(own: Names, names: Names, subject: str, *, lenient: bool, quiet: bool = False) -> list[int] | None:
    """For each of the fitted columns, the place of its entry among a companion's, or −1; None to go by position.

    Entries for other columns are left out only if every fitted one has its own: otherwise they may be misspelt.
    Labels such as "mass_err" go by position if they name the columns in order. If `lenient`, so do any others,
    with a warning unless `quiet`.
    """
    if own is None or names is None or own == names:
        return None
    covers = set(names) <= set(own)
    if is_default(own) and not covers:
        return None
    if set(own) & set(names) or not own:
        matched = tuple(label for label in own if label in names) if covers else own
        positions(matched, names, subject)
        place = {label: i for i, label in enumerate(own)}
        return [place.get(name, -1) for name in names]

    hinted = tuple(_named_by(str(label), names) for label in own)
    if hinted == names:
        return None
    listing = f"the labels of {subject}, {list(own)!s:.200},"
    if len(hinted) == len(names) and set(hinted) == set(names):
        raise ValueError(
            f"{listing} seem not to be in the order of {list(names)!s:.200}. "
            "Put them in that order, or pass a plain array to go by position"
        )
    if not lenient or len(own) != len(names):
        positions(own, names, subject)
    if not quiet:
        caution(f"{listing} are not those of {list(names)!s:.200}, so they went by position. Pass an array to say so")
    return None


def _named_by(label: str, names: tuple[Hashable, ...]) -> Hashable:
    """The longest name that is a word of the label; or, among several names, one with which it begins or ends."""
    text = _words(label)
    tests: list[Callable[[str], bool]] = [lambda name: f" {name} " in f" {text} "]
    if len(names) > 1:
        tests += [text.startswith, text.endswith]
    for test in tests:
        if found := [name for name in names if test(_words(str(name)))]:
            return max(found, key=lambda name: (len(str(name)), str(name) in label))
    return None


def _words(label: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", label.casefold()))
