"""Data as separate columns of any type, of which only those that are asked for are ever read."""

import contextlib
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from .._base.extras import is_instance
from .._base.types import Array, Names
from .table import Table, as_table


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
    if is_instance(data, "pandas", "Series") or is_instance(data, "polars", "Series"):
        return Columns(table.n, 1, table.names, lambda j: data, table.index)
    values = table.read(slice(None))
    if not isinstance(data, Table) and (dtype := np.asarray(data).dtype).kind == "f":
        values = values.astype(dtype, copy=False)  # their precision decides which values are at a limit
    return as_columns(values)._replace(names=table.names, row_labels=table.index)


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
    return type_name(column.dtype).startswith("bool")


def type_name(dtype: Any) -> str:
    """In lower case, for any library's type. NumPy takes 10 µs to spell one out."""
    return (dtype.type.__name__ if isinstance(dtype, np.dtype) else str(dtype)).lower()
