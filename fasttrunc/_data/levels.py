"""The levels of a text or categorical predictor, which are the same for every container and partitioning."""

import contextlib
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .columns import type_name
from .keys import as_objects, coded

STRANGER = -2  # the place of a value that is no level; a missing one has −1
_PLAIN = "bool", "int", "uint", "float", "double", "date", "time"  # how the names of types that have no levels begin


class Levels(NamedTuple):
    """The values that occur in some rows, and the order that was declared for them, if any."""

    present: frozenset[Hashable]
    declared: tuple[Hashable, ...] | None = None

    @classmethod
    def of(cls, column: Any, rows: Array | slice = slice(None)) -> "Levels | None":
        """Those in some of its rows. None for a column that holds neither text nor categories."""
        if type_name(column.dtype).startswith(_PLAIN):
            return None
        values, codes, declared = coded(column)
        present = as_objects(values[np.bincount(codes[rows] + 1, minlength=len(values) + 1)[1:] > 0])
        if declared is not None:
            return cls(frozenset(present), declared)
        return cls(frozenset(map(str, present))) if any(isinstance(value, str | bytes) for value in values) else None

    def merge(self, other: "Levels") -> "Levels":
        """Partitions that each made their own categories have sorted them, and the whole is then sorted too."""
        first, second = self.declared or (), other.declared or ()
        both = tuple(dict.fromkeys(max(first, second, key=len) + first + second))
        inferred = first == _sorted(first) and second == _sorted(second)
        return Levels(self.present | other.present, (_sorted(both) if inferred else both) or None)

    def ordered(self) -> tuple[str, ...]:
        """In the declared order, or else sorted."""
        return tuple(str(value) for value in self.declared or _sorted(self.present) if value in self.present)


def _sorted(values: Iterable[Any]) -> tuple[Hashable, ...]:
    with contextlib.suppress(TypeError):
        return tuple(sorted(values))
    return tuple(sorted(values, key=str))


def places_among(values: list[Any], levels: Iterable[str], idle: Iterable[str]) -> Array:
    """The place of each value among the levels, and then −1, so that codes can index it. An `idle` level has −1 too.

    Text is matched as it is written, and a number by its value, so 1.0 finds the level 1.
    """
    by_text = dict.fromkeys(idle, -1) | {level: i for i, level in enumerate(levels)}
    by_value = dict[Hashable, int]()
    for level, i in by_text.items():
        with contextlib.suppress(ValueError):
            by_value.setdefault(float(level), i)
    return np.array([*(by_text.get(str(value), by_value.get(value, STRANGER)) for value in values), -1])


def not_a_level(label: Hashable, value: object, levels: Iterable[object]) -> ValueError:
    """The error for a value that no fitted row had."""
    return ValueError(f"column {label!r} holds {value!r}, which is not among its levels {list(levels)!s:.200}")
