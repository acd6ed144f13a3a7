"""One view of arrays, lists and data frames, read in float64 a chunk at a time."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.checks import MAX_DIMENSION, unmasked
from .._base.extras import is_instance, require
from .._base.types import Array, Names
from . import labels

NO_LIMIT = 1e150  # stands for an infinite limit, which a face that ignores it would multiply by 0
MANY = "For many data sets, use fit_many or regress_many"
_CHUNK = 1 << 18  # values; wide data take longer chunks, so that merging stays cheap beside the product
Needed = Callable[[int, Names], set[int]] | None  # from the number of columns and their labels to some positions


@dataclass(frozen=True)
class Table:
    """`read(rows)` gives those rows, with NaN for missing values. It may be a view: never write to it."""

    n: int
    d: int
    names: Names
    read: Callable[[slice | Array], Array]
    index: Any = None  # the row labels of pandas data

    def conformed(self, names: Names) -> "Table":
        """The same rows, with labelled columns in the order of `names`."""
        order = labels.order(self.names, names, "the data")
        return self if order is None else replace(self, names=names, read=lambda rows: self.read(rows)[:, order])

    def chunks(self, size: int | None = None) -> list[slice]:
        """Cut the rows by the shape alone, so that sums do not depend on the layout or the workers."""
        size = size or max(_CHUNK // self.d, min(4 * self.d, 8 * _CHUNK // self.d))
        return [slice(first, min(first + size, self.n)) for first in range(0, self.n, size)]


def as_table(data: Any, point: int | None = None, needed: Needed = None) -> Table:
    """Wrap the data without copying them. A vector is a column, unless its length is `point`.

    A frame's columns that hold no numbers are refused; or, if they are not among the `needed`, read as zeros.
    """
    if isinstance(data, Table):
        return data
    if is_grouped(data):
        raise TypeError(f"the data are a groupby. {MANY}, with the frame itself and by=")
    if is_instance(data, "polars", "LazyFrame"):
        raise TypeError("a Polars LazyFrame cannot be read: pass data.collect()")
    if is_instance(data, "dask.dataframe", "DataFrame", "Series") or is_instance(data, "dask.array", "Array"):
        data = data.compute()
    if is_instance(data, "pandas", "DataFrame", "Series"):
        table = _from_pandas(data, needed)
    elif is_instance(data, "polars", "DataFrame", "Series"):
        table = _from_polars(data, needed)
    else:
        table = _from_array(data, point)
    check_width(table.n, table.d)
    return table


def is_grouped(values: object) -> bool:
    """Whether this is a groupby, of pandas, Polars or Dask."""
    return type(values).__name__.endswith("GroupBy")


def check_width(n: float, d: int) -> None:
    """Refuse data whose covariance would not fit in memory."""
    if d == 0:
        raise ValueError("the data have no columns")
    if d > MAX_DIMENSION:
        hint = ". Rows are observations: are the data transposed?" if n < d else ""
        raise ValueError(f"the data have shape ({n}, {d}), and the limit is {MAX_DIMENSION} columns{hint}")


def check_dtype(dtype: np.dtype[np.generic]) -> None:
    """Refuse an array that does not hold real numbers."""
    if dtype.kind not in "biuf":
        held = {"c": "complex numbers", "U": "text", "S": "text", "T": "text"}.get(dtype.kind, f"dtype {dtype}")
        raise TypeError(f"the data must be real numbers, but hold {held}")


def as_weights(weights: Any, n: int, dropped: Array | None = None) -> Array | None:
    """Return one finite, non-negative float for each of n rows. A row that is `dropped` may have none."""
    if weights is None:
        return None
    if np.shape(weights) != (n,):
        raise ValueError(f"weights must have one entry a row, shape ({n},), but have shape {np.shape(weights)}")
    try:
        values = as_table(weights).read(slice(None))[:, 0]
    except TypeError:
        raise TypeError("weights must be real numbers") from None
    if dropped is not None:
        values = np.where(dropped & np.isnan(values), 0.0, values)
    bad = ~(np.isfinite(values) & (values >= 0))
    if bad.any():
        raise ValueError(f"weights must be finite and not negative, but row {bad.argmax()} has {values[bad][0]}")
    return values


def _from_array(data: object, point: int | None) -> Table:
    if is_instance(data, "scipy.sparse", "sparray", "spmatrix"):
        raise TypeError("the data are sparse: convert them with .toarray()")
    try:
        array = np.asarray(unmasked(data) if isinstance(data, list | tuple) else data)
    except ValueError:
        raise ValueError(f"the data's rows have different lengths. {MANY}") from None
    if array.ndim == 0 and array.dtype.kind not in "biuf":
        raise TypeError(f"the data must be an array or a DataFrame of real numbers, not a {type(data).__name__}")
    if array.ndim > 2:
        many = f". {MANY}" if array.ndim == 3 else ""
        raise ValueError(f"the data must have shape (n, d) or (n,), not {array.shape}{many}")
    if array.dtype == object:
        array = _from_objects(array, "the data hold")
    check_dtype(array.dtype)
    if array.ndim < 2:
        array = array[None].reshape(1, -1) if array.size == point else array.reshape(-1, 1)
    mask = np.ma.getmaskarray(data).reshape(array.shape) if isinstance(data, np.ma.MaskedArray) else None

    def read(rows: slice | Array) -> Array:
        block = np.ascontiguousarray(array[rows], np.float64)
        return block if mask is None else np.where(mask[rows], np.nan, block)

    return Table(*array.shape, None, read)  # type: ignore[call-arg]


def _from_objects(array: Array, subject: str) -> Array:
    kinds = set(map(type, array.flat))
    if any(issubclass(kind, str | bytes) for kind in kinds):
        raise TypeError(f"{subject} text, where real numbers are needed")
    if any(issubclass(kind, complex | np.complexfloating) for kind in kinds):
        raise TypeError(f"{subject} complex numbers, where real numbers are needed")
    if absent := [kind for kind in kinds if kind.__name__ == "NAType"]:  # pandas' own missing value
        array = np.reshape([None if isinstance(each, absent[0]) else each for each in array.flat], array.shape)
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{subject} objects that are not real numbers: {error}") from None


def _from_pandas(data: Any, needed: Needed) -> Table:
    frame = data if data.ndim == 2 else data.to_frame()
    names = None if data.ndim == 1 and data.name is None else tuple(frame.columns.tolist())
    for position, (name, dtype) in enumerate(frame.dtypes.items()):
        if needed and dtype.kind not in "biuf" and position not in needed(frame.shape[1], names):
            frame = frame.copy(deep=False)
            frame.isetitem(position, False)
        elif _needs_conversion(dtype):
            frame = frame.copy(deep=False)
            frame.isetitem(position, _converted(frame.iloc[:, position]))
        elif isinstance(dtype, np.dtype) and dtype.kind == "O":
            _from_objects(frame.iloc[:, position].dropna().to_numpy(), f"column {name!r} holds")
        elif dtype.kind not in "biuf":
            raise _not_numeric(name, dtype)

    # pandas fills in missing objects only if it may keep them as objects.
    through = object if any(dtype.kind == "O" for dtype in frame.dtypes) else np.float64

    def read(rows: slice | Array) -> Array:
        return np.ascontiguousarray(frame.iloc[rows].to_numpy(through, na_value=np.nan), np.float64)

    return Table(len(frame), frame.shape[1], names, read, frame.index)


def _needs_conversion(dtype: Any) -> bool:
    """A big-endian column cannot be indexed, and pandas sees no numbers in Arrow's decimals and nulls."""
    return not getattr(dtype, "isnative", True) or str(getattr(dtype, "pyarrow_dtype", "")).startswith(
        ("decimal", "null")
    )


def _converted(column: Any) -> Array:
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy().astype(column.dtype.newbyteorder("="))
    return column.array.__arrow_array__().cast("float64").to_numpy()


def _from_polars(data: Any, needed: Needed) -> Table:
    polars = require("polars", "polars", "a Polars frame")
    frame = data.to_frame() if isinstance(data, polars.Series) else data
    names = tuple(frame.columns) if frame.columns != [""] else None
    for position, (name, dtype) in enumerate(frame.schema.items()):
        if not (dtype.is_numeric() or dtype in (polars.Boolean, polars.Null)):
            if not needed or position in needed(frame.width, names):
                raise _not_numeric(name, dtype)
            frame = frame.with_columns(polars.lit(False).alias(name))
    return Table(len(frame), frame.width, names, lambda rows: frame[rows].cast(polars.Float64).to_numpy(order="c"))


def _not_numeric(name: Hashable, dtype: object) -> TypeError:
    held = "text" if str(dtype).lower().startswith("str") else f"{dtype} values"
    return TypeError(f"column {name!r} holds {held}, where real numbers are needed: drop or convert it")
