"""The few things that are asked of any container, without reading it: NumPy's, pandas', Polars' or Dask's."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.checks import unmasked
from .._base.extras import is_instance, require
from .._base.types import Array, Names
from . import labels
from .columns import Columns, is_boolean, type_name
from .keys import is_absent
from .table import as_table

# How far a value may lie from its limit, relative to that, and still be at it. Logs and products err by an ulp or two.
_DOUBLE = 4 * float(np.finfo(np.float64).eps)
_SINGLE = 2 * float(np.finfo(np.float32).eps)
_HALF = 0.5 * float(np.finfo(np.float16).eps)  # its own rounding alone: its neighbours are truly other values
_ROUNDINGS = {"float32": _SINGLE, "float[pyarrow]": _SINGLE, "float16": _HALF, "halffloat[pyarrow]": _HALF}


def is_frame(values: object) -> bool:
    """Whether this is a Dask DataFrame or Series."""
    return is_instance(values, "dask.dataframe", "DataFrame", "Series")


def is_dask(values: object) -> bool:
    """Whether this is a Dask array or frame."""
    return is_instance(values, "dask.array", "Array") or is_frame(values)


def shape_of(values: Any) -> tuple[Any, ...]:
    """A Dask frame's number of rows is NaN."""
    if is_frame(values):
        return math.nan, *values._meta.shape[1:]
    try:
        return tuple(values.shape) if hasattr(values, "shape") else np.shape(unmasked(values))
    except ValueError:
        raise ValueError(f"an argument must have a regular shape, unlike {values!r:.80}") from None


def index_of(data: Any) -> Any:
    """The row labels of pandas data in memory; otherwise None."""
    if isinstance(data, Columns):
        return data.row_labels
    return data.index if is_instance(data, "pandas", "Series", "DataFrame") else None


def column_labels(data: Any) -> Names:
    """Of a frame; otherwise None."""
    if isinstance(data, Columns):
        return data.names
    data = data._meta if is_frame(data) else data
    return labels.of(data) if len(getattr(data, "shape", ())) == 2 else None


def column(data: Any, label: str, subject: str) -> Any:
    """The one that an argument names."""
    names = column_labels(data)
    if names is None:
        raise TypeError(
            f"{subject} names the column {label!r}, but the data have no labels: pass a DataFrame, or real numbers"
        )
    if names.count(label) != 1:
        problem = "twice" if label in names else "nowhere"
        raise ValueError(f"{subject} names the column {label!r}, which is {problem} in {list(names)!s:.200}")
    return data.column(names.index(label)) if isinstance(data, Columns) else data[label]


def columns_at(frame: Any, positions: list[int]) -> Any:
    """A frame of the same kind, with just these."""
    return frame[:, positions] if is_instance(frame, "polars", "DataFrame") else frame.iloc[:, positions]


def with_columns(frame: Any, columns: dict[str, Array]) -> Any:
    """A new pandas or Polars frame, with these columns added at its end, or in place of those with their labels."""
    if is_instance(frame, "polars", "DataFrame"):
        series = require("polars", "polars", "a Polars frame").Series
        return frame.with_columns(series(name, values) for name, values in columns.items())
    frame = frame.copy(deep=False)
    for name in columns.keys() & set(frame.columns):
        frame[name] = columns[name]
    added = type(frame)({name: values for name, values in columns.items() if name not in frame.columns}, frame.index)
    return require("pandas", "pandas", "a frame").concat([frame, added], axis=1) if added.shape[1] else frame


def with_cells(data: Any, source: Any, positions: list[int], values: Array, changed: Array) -> Any:
    """A copy of the data, whose columns at these positions hold the `values` where those have `changed`.

    The positions are in the `source`, which may have further columns. Those of them that are meant are added.
    Floats keep their type, and other numbers become float64.
    """

    def filled(column: Any, j: int) -> Array:
        dtype = np.float32 if rounding(column.dtype) == _SINGLE else np.float64
        return np.where(changed[:, j], values[:, j], as_table(column).read(slice(None))[:, 0]).astype(dtype)

    if is_instance(data, "polars", "Series"):
        return type(data)(data.name, filled(data, 0))
    if is_instance(data, "pandas", "Series"):
        return type(data)(filled(data, 0), data.index, name=data.name)
    if is_instance(data, "polars", "DataFrame"):
        return with_columns(data, {source.columns[at]: filled(source[:, at], j) for j, at in enumerate(positions)})
    if is_instance(data, "pandas", "DataFrame"):
        frame = data.copy()
        for j, at in enumerate(positions):
            if at < data.shape[1]:
                frame.isetitem(at, filled(source.iloc[:, at], j))
            else:
                frame[source.columns[at]] = filled(source.iloc[:, at], j)
        return frame
    array = np.array(unmasked(data))
    array = array.astype(array.dtype if array.dtype.kind in "fO" else np.float64)
    table = array.reshape(len(array), -1 if array.size else len(positions))
    table[:, positions] = np.where(changed, values, table[:, positions])
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.masked_array(array, array != array)
    return array.tolist() if isinstance(data, list) else array


def rows_at(values: Any, rows: Array) -> Any:
    """A container of the same kind, with just the rows at these positions. Their pandas labels are dropped."""
    if is_instance(values, "pandas", "Series", "DataFrame"):
        return values.iloc[rows].reset_index(drop=True)
    return values[rows]


def without(data: Any, names: Sequence[str]) -> Any:
    """Leave out any columns that have these labels."""
    own = column_labels(data) if names else None
    if not own or not set(own) & set(names):
        return data
    return columns_at(data, [j for j, label in enumerate(own) if label not in names])


def side_by_side(vectors: list[Any], subject: str) -> Any:
    """As the columns of one table."""
    if all(map(is_frame, vectors)):
        return vectors[0].to_frame("0").assign(**{str(j): vector for j, vector in enumerate(vectors) if j})
    if any(map(is_dask, vectors)) or len({len(vector) for vector in vectors}) > 1:
        raise ValueError(f"the entries of {subject} that go by row must be equally long, and of one kind of container")
    return np.hstack([as_table(vector).read(slice(None)) for vector in vectors])


def first_row(table: Any) -> list[Any]:
    """Its entries, each with its own type."""
    if is_instance(table, "pandas", "DataFrame"):
        return [table.iat[0, j] for j in range(table.shape[1])]
    return list(table.row(0)) if is_instance(table, "polars", "DataFrame") else items(np.asanyarray(table)[0])


def items(vector: Any) -> list[Any]:
    """Likewise."""
    return list(vector.to_numpy() if is_instance(vector, "pandas", "Series") else vector)


def kinds(table: Any) -> tuple[Array, Array]:
    """For each column: whether it holds truth values, and its `rounding`."""
    if isinstance(table, Columns):
        columns = [table.column(j) for j in range(table.d)]
    elif is_instance(table, "polars", "DataFrame"):
        columns = table.get_columns()
    elif column_labels(table) is not None:
        columns = [table.iloc[:, [j]][label] for j, label in enumerate(table.columns)]
    else:
        array = table if hasattr(table, "dtype") else np.asarray(table)
        if array.dtype != object or len(shape_of(array)) < 2:
            width = math.prod(shape_of(array)[1:])
            return np.full(width, _holds_flags(array)), np.full(width, rounding(array.dtype))
        columns = list(array.T)
    return np.array([_holds_flags(each) for each in columns]), np.array([rounding(each.dtype) for each in columns])


def roundings(data: Any, positions: Sequence[int]) -> Array:
    """The `rounding` of some columns of the data, which need no look at their values."""
    if isinstance(data, Columns):
        return np.array([rounding(data.column(j).dtype) for j in positions])
    if column_labels(data) is not None:
        dtypes = list(data.dtypes)
        return np.array([rounding(dtypes[j]) for j in positions])
    return np.full(len(positions), rounding(data.dtype if hasattr(data, "dtype") else np.asarray(data).dtype))


def rounding(dtype: Any) -> float:
    """How far a value of this type may lie from a limit, relative to that, and still count as equal to it."""
    return _ROUNDINGS.get(type_name(dtype), _DOUBLE)


def _holds_flags(column: Any) -> bool:
    """A column of truth values that has gaps is one of objects."""
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind == "O"):
        return is_boolean(column)
    values = np.asarray(column.compute() if is_dask(column) else column).ravel()
    found = {isinstance(each, bool | np.bool_) for each in values if not is_absent(each)}
    return found == {True}
