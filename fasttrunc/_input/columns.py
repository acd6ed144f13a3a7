"""Data as separate columns of any type, of which only those that are asked for are ever read."""

import contextlib
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from .._base.extras import is_instance, require
from .._base.types import Array, Names
from .table import as_table


class Columns(NamedTuple):
    """`column(j)` is a Series or a vector. Regions may name the first `visible` columns."""

    n: int
    d: int
    names: Names
    column: Callable[[int], Any]
    row_labels: Any = None
    visible: int | None = None

    def label(self, j: int) -> Hashable:
        """A column's label if it has one, and otherwise its position."""
        return self.names[j] if self.names else j


def as_columns(data: Any) -> Columns:
    """Wrap the data without copying or checking their values."""
    if isinstance(data, Columns):
        return data
    if is_instance(data, "pandas", "DataFrame"):
        return Columns(*data.shape, tuple(data.columns.tolist()), lambda j: data.iloc[:, j], data.index)  # type: ignore[call-arg]
    if is_instance(data, "polars", "DataFrame"):
        return Columns(data.height, data.width, tuple(data.columns), data.to_series)
    if isinstance(data, np.ndarray) and data.ndim == 2:
        array = data if np.ma.isMaskedArray(data) else np.asarray(data)
        return Columns(len(array), array.shape[1], None, lambda j: array[:, j])
    table = as_table(data)
    return as_columns(table.read(slice(None)))._replace(names=table.names, row_labels=table.index)


def numbers(column: Any, label: Hashable) -> Callable[[slice | Array], Array]:
    """A reader of one column, with NaN for missing values. It raises now unless they are real numbers."""
    if type(column) is np.ndarray and column.dtype.kind in "biuf":
        return column.__getitem__
    try:
        table = as_table(column)
    except TypeError as error:
        raise TypeError(str(error).replace("the data", f"the values of column {label!r}")) from None
    if is_instance(column, "pandas", "Series") and isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return column.to_numpy().__getitem__
    if is_instance(column, "polars", "Series") and column.dtype.is_float():
        with contextlib.suppress(RuntimeError):  # it has nulls, or several chunks
            return column.to_numpy(allow_copy=False).__getitem__
    return lambda rows: table.read(rows)[:, 0]


def is_boolean(column: Any) -> bool:
    """Whether a column holds truth values."""
    return str(column.dtype).lower().startswith("bool")


def levels_of(column: Any) -> list[str] | None:
    """The values that occur in a text or categorical column: in its declared order, or else sorted."""
    if is_instance(column, "polars", "Series"):
        polars = require("polars", "polars", "a Polars frame")
        if column.dtype not in (polars.String, polars.Categorical, polars.Enum):
            return None
        values = column.unique().drop_nulls()
        return (values if column.dtype == polars.Enum else values.cast(polars.String)).sort().to_list()
    if is_instance(column, "pandas", "Series"):
        if column.dtype == "category":
            return [str(level) for level in column.drop_duplicates().dropna().sort_values()]
        if column.dtype.kind not in "OUS":
            return None
        column = column.drop_duplicates().dropna().to_numpy(object)
    values = set(column.tolist()) if column.dtype.kind in "OUST" else set()
    if not any(isinstance(value, str | bytes) for value in values):
        return None
    return sorted({str(value) for value in values if value is not None and value == value})


def codes(column: Any, rows: slice | Array, levels: tuple[str, ...], label: Hashable) -> Array:
    """The position of each value among the levels, or −1 if it is missing."""
    if is_instance(column, "pandas", "Series"):
        found, seen = column.iloc[rows].factorize()
    elif is_instance(column, "polars", "Series"):
        polars = require("polars", "polars", "a Polars frame")
        text = column[rows].cast(polars.String)
        seen = text.unique().drop_nulls().to_list()
        found = text.cast(polars.Enum(seen)).to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
    else:
        values = column[rows]
        present, found = (
            np.array([value is not None and value == value for value in values], bool),
            np.full(len(values), -1),
        )
        seen, found[present] = np.unique(values[present].astype(str), return_inverse=True)
    place = {level: i for i, level in enumerate(levels)}
    if strangers := [str(value) for value in seen if str(value) not in place]:
        raise ValueError(
            f"column {label!r} holds {strangers[0]!r}, which is not among its levels {list(levels)!s:.200}"
        )
    return np.array([*(place[str(value)] for value in seen), -1])[found]
