"""The levels of a text or categorical predictor, which are the same for every container and partitioning."""

import contextlib
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .._base.extras import is_instance, require
from .._base.types import Array


class Levels(NamedTuple):
    """The values that occur in some rows, and the order that was declared for them, if any."""

    present: frozenset[Hashable]
    declared: tuple[Hashable, ...] | None = None

    @classmethod
    def of(cls, column: Any) -> "Levels | None":
        """None for a column of numbers."""
        if is_instance(column, "polars", "Series"):
            polars = require("polars", "polars", "a Polars frame")
            if column.dtype not in (polars.String, polars.Categorical, polars.Enum):
                return None
            declared = tuple(column.dtype.categories) if column.dtype == polars.Enum else None
            return cls(frozenset(column.unique().drop_nulls().to_list()), declared)
        if is_instance(column, "pandas", "Series"):
            column = _without_views(column, slice(None))
            arrow = getattr(column.dtype, "pyarrow_dtype", None)
            if hasattr(arrow, "ordered"):  # a dictionary, whose order means something only if it says so
                values = column.array.__arrow_array__().unify_dictionaries().to_pandas()
                found = cls(frozenset(values.dropna().unique()), tuple(values.cat.categories))
                return found if arrow is not None and arrow.ordered else found._replace(declared=_sorted(found.present))
            if column.dtype == "category":
                return cls(frozenset(column.dropna().unique()), tuple(column.cat.categories))
            if column.dtype.kind not in "OUS":
                return None
            column = column.drop_duplicates().dropna().to_numpy(object)
        values = set(column.tolist()) if column.dtype.kind in "OUST" else set()
        if not any(isinstance(value, str | bytes) for value in values):
            return None
        return cls(frozenset(str(value) for value in values if value is not None and value == value))

    def merge(self, other: "Levels") -> "Levels":
        """Partitions that each made their own categories have sorted them, and the whole is then sorted too."""
        first, second = self.declared or (), other.declared or ()
        both = tuple(dict.fromkeys(max(first, second, key=len) + first + second))
        inferred = first == _sorted(first) and second == _sorted(second)
        return Levels(self.present | other.present, (_sorted(both) if inferred else both) or None)

    def ordered(self) -> tuple[str, ...]:
        """In the declared order, or else sorted."""
        return tuple(str(value) for value in self.declared or _sorted(self.present) if value in self.present)


def _without_views(column: Any, rows: slice | Array) -> Any:
    """Some rows of a pandas column. Little can be done with Arrow's `string_view`, so that becomes Python's text."""
    if str(getattr(column.dtype, "pyarrow_dtype", "")) != "string_view":
        return column.iloc[rows]
    values = column.array.__arrow_array__()
    if isinstance(rows, slice):
        return type(column)(values[rows].to_pylist(), dtype=object)
    return type(column)([values[row].as_py() for row in rows.tolist()], dtype=object)


def _sorted(values: Iterable[Any]) -> tuple[Hashable, ...]:
    with contextlib.suppress(TypeError):
        return tuple(sorted(values))
    return tuple(sorted(values, key=str))


def codes(column: Any, rows: slice | Array, levels: tuple[str, ...], label: Hashable | None) -> Array:
    """The position of each value among the levels, or −1 if it is missing. Without a `label`, so is a stranger."""
    if is_instance(column, "pandas", "Series"):
        found, seen = _without_views(column, rows).factorize()
    elif is_instance(column, "polars", "Series"):
        polars = require("polars", "polars", "a Polars frame")
        part = column[rows].fill_nan(None) if column.dtype.is_float() else column[rows]
        distinct = part.unique().drop_nulls()
        seen = distinct.to_list()
        kinds = polars.Enum(distinct.cast(polars.String))
        found = part.cast(polars.String).cast(kinds).to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
    else:
        values = column[rows]
        present = np.array([value is not None and value == value for value in values.tolist()], bool)
        found = np.full(len(values), -1)
        values = np.asarray(values)[present]
        _, firsts, found[present] = np.unique(values.astype(str), return_index=True, return_inverse=True)
        seen = values[firsts]
    places = _places(seen, levels)
    if label is not None and -1 in places:
        raise ValueError(
            f"column {label!r} holds {str(seen[places.index(-1)])!r}, which is not among its levels "
            f"{list(levels)!s:.200}"
        )
    return np.array([*places, -1])[found]


def _places(values: Iterable[Hashable], levels: tuple[str, ...]) -> list[int]:
    """Text is matched as it is written, and a number by its value, so 1.0 finds the level 1."""
    by_text = {level: i for i, level in enumerate(levels)}
    by_value = dict[Hashable, int]()
    for level, i in by_text.items():
        with contextlib.suppress(ValueError):
            by_value.setdefault(float(level), i)
    return [by_text.get(str(value), by_value.get(value, -1)) for value in values]
