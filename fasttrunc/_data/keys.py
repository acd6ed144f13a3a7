"""A vector of labels in any container, as its distinct values and an integer code for each row."""

import sys
from typing import Any, NamedTuple

import numpy as np

from .._base.extras import is_instance, require
from .._base.types import Array


class Coded(NamedTuple):
    """`values` occur in some row, and are sorted, or in their `declared` order. A missing entry has the code −1."""

    values: Array
    codes: Array
    declared: tuple[Any, ...] | None = None


def coded(vector: Any) -> Coded:
    """From a list, a NumPy array, or a vector of pandas or Polars."""
    if is_instance(vector, "polars", "Series"):
        return _from_polars(vector)
    if is_instance(vector, "pandas", "Series", "Index", "Categorical") or hasattr(vector, "factorize"):
        return _from_pandas(vector)
    array = vector if isinstance(vector, np.ndarray) else as_labels(list(vector))
    values, absent = np.ma.getdata(array), np.ma.getmaskarray(array)
    codes = np.full(len(array), -1)
    if values.dtype.kind in "OT":
        places: dict[Any, int] = {}
        codes[~absent] = [-1 if is_absent(each) else places.setdefault(each, len(places)) for each in values[~absent]]
        return _in_order(as_labels(list(places)), codes)
    present = ~absent & (values == values)
    distinct, codes[present] = np.unique(values[present], return_inverse=True)
    return Coded(distinct, codes)


def _from_polars(vector: Any) -> Coded:
    polars = require("polars", "polars", "a Polars frame")
    declared = tuple(vector.dtype.categories) if vector.dtype == polars.Enum else None
    if vector.dtype in (polars.Categorical, polars.Null):
        vector = vector.cast(polars.String)
    elif vector.dtype.is_float():
        vector = vector.fill_nan(None)
    distinct = vector.unique().drop_nulls().sort()
    ranks = (vector.to_physical() if declared else vector).rank("dense").cast(polars.Int64).fill_null(0)
    values = as_labels(distinct.to_list()) if getattr(vector.dtype, "time_zone", None) else distinct.to_numpy()
    return Coded(values, ranks.to_numpy() - 1, declared)


def _from_pandas(vector: Any) -> Coded:
    column = indexable(require("pandas", "pandas", "a Series").Series(vector))
    arrow = getattr(column.dtype, "pyarrow_dtype", None)
    if arrow is not None and hasattr(arrow, "ordered"):  # a dictionary, whose order means something only if it says so
        column = column.array.__arrow_array__().unify_dictionaries().to_pandas()
        column = column if arrow.ordered else column.cat.reorder_categories(column.cat.categories.sort_values())
    if column.dtype == "category":
        codes, distinct = column.factorize(sort=True)
        return Coded(np.asarray(distinct), codes, tuple(column.cat.categories))
    codes, distinct = column.factorize()
    return _in_order(np.asarray(distinct), codes)


def _in_order(values: Array, codes: Array) -> Coded:
    """Values that cannot be compared are sorted as text."""
    try:
        order = np.argsort(values)
    except TypeError:
        order = np.argsort([str(value) for value in values])
    return Coded(values[order], np.append(np.argsort(order), -1)[codes])


def keys_of(vector: Any, n: int, subject: str, needed: Array | bool = True) -> Coded:
    """An argument that sorts n rows into groups. A row that is not `needed` may lack its entry."""
    if (shape := vector.shape if hasattr(vector, "shape") else np.shape(vector)) != (n,):
        raise ValueError(
            f"{subject} must name a column, or have an entry for each of the {n} rows, not the shape {shape}"
        )
    found = coded(vector)
    if (absent := (found.codes < 0) & needed).any():
        raise ValueError(f"{subject} is missing in row {absent.argmax()}: drop such rows, or give them a value")
    return found


def cells_of(codes: list[Array]) -> tuple[Array, Array]:
    """For the distinct combinations of some codes, in order: a row that has each; and each row's combination."""
    firsts, joint = np.zeros(1, np.int64), np.zeros(len(codes[0]), np.int64)
    for more in codes:
        _, firsts, joint = np.unique(joint * (more.max(initial=0) + 2) + more, return_index=True, return_inverse=True)
    return firsts, joint


def indexable(data: Any) -> Any:
    """Pandas can take no rows from Arrow's `string_view`, so such a column becomes Python's text."""
    if is_instance(data, "pandas", "Series") and _is_view(data.dtype):
        return type(data)(data.array.__arrow_array__().to_pylist(), data.index, object, data.name)
    if is_instance(data, "pandas", "DataFrame"):
        for position in np.flatnonzero([_is_view(dtype) for dtype in data.dtypes]).tolist():
            data = data.copy(deep=False)
            data.isetitem(position, indexable(data.iloc[:, position]))
    return data


def _is_view(dtype: Any) -> bool:
    return str(getattr(dtype, "pyarrow_dtype", "")) == "string_view"


def is_absent(entry: Any) -> bool:
    """Whether this is None, NaN, or pandas' own missing value."""
    return entry is None or type(entry).__name__ == "NAType" or entry != entry


def as_labels(values: list[Any]) -> Array:
    """A vector of objects, which keeps tuples whole."""
    return np.fromiter(values, object, len(values))


def as_objects(values: Array) -> list[Any]:
    """Python's own, which a dict can look up. `tolist` would turn times in nanoseconds into integers."""
    if values.dtype.kind in "Mm" and np.datetime_data(values.dtype)[0] == "ns":
        return list(sys.modules["pandas"].Index(values) if "pandas" in sys.modules else values)
    return values.tolist()
