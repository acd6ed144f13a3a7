"""Dask arrays and frames, worked on block by block where they lie."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._base.extras import is_instance, require
from .._base.types import Array, Names
from .columns import Columns, as_columns
from .merging import merged
from .table import as_table, check_dtype, check_width

_FAN_IN = 8


def is_frame(data: Any) -> bool:
    """Whether this is a Dask DataFrame or Series."""
    return is_instance(data, "dask.dataframe", "DataFrame", "Series")


def is_dask(data: Any) -> bool:
    """Whether this is a Dask array or frame."""
    return is_instance(data, "dask.array", "Array") or is_frame(data)


def columns_of(data: Any) -> tuple[int, Names]:
    """Check the types and the shape, and return the number of columns and their labels. The rows may be uncounted."""
    if is_frame(data):
        table = as_table(data._meta)
        return table.d, table.names
    check_dtype(data.dtype)
    if data.ndim not in (1, 2):
        raise ValueError(f"the data must have shape (n, d) or (n,), not {data.shape}")
    d = data.shape[1] if data.ndim == 2 else 1
    if np.isnan(d):
        raise ValueError("the Dask array has an unknown number of columns: call compute_chunk_sizes() first")
    check_width(data.shape[0], d)
    return d, None


def is_uncounted(data: Any) -> bool:
    """Whether these are Dask data whose number of rows is not known."""
    return is_frame(data) or (is_dask(data) and data.ndim > 0 and bool(np.isnan(data.shape[0])))


def map_rows(data: Any, test: Callable[[Any], Array], kind: type) -> Any:
    """Lazy answers, in the data's own blocks: the only kind of mask that can index uncounted rows."""
    if is_frame(data):
        meta = require("pandas", "pandas", "a Dask frame").Series(dtype=kind)
        return data.map_partitions(lambda part: type(meta)(test(part), part.index), meta=meta)
    rows = data[:, None] if data.ndim == 1 else data.rechunk({1: -1})
    return rows.map_blocks(lambda block: test(block), drop_axis=1, meta=np.empty(0, kind))


def outline_of(data: Any) -> Columns:
    """The columns of some data, with none of their rows."""
    return as_columns(data._meta if is_frame(data) else np.empty((0, columns_of(data)[0]), data.dtype))


def distinct(data: Any, positions: list[int]) -> list[Any]:
    """For each of a frame's columns, a Series of the values that occur in it. They are found in one pass."""
    return list(
        require("dask", "dask", "Dask data").compute(*(data[data.columns[j]].drop_duplicates() for j in positions))
    )


def only(data: Any, positions: list[int]) -> Any:
    """A frame with just these columns, so that no others are loaded."""
    return (
        data[[data.columns[j] for j in positions]] if positions and data.ndim == 2 and data.columns.is_unique else data
    )


def pieces(data: Any, **companions: Any) -> list[tuple[Any, ...]]:
    """For each block of rows: its chunks of columns, then its share of each companion, all delayed."""
    blocks = [[part] for part in data.to_delayed()] if is_frame(data) else _blocks_by_row(data)
    shares = ([None] * len(blocks) if x is None else _shares(data, blocks, x, name) for name, x in companions.items())
    return list(zip(blocks, *shares, strict=True))


def fold(func: Callable[..., Any], oracle: Any, parts: list[tuple[Any, ...]]) -> Any:
    """Merge `func(oracle, number, *piece)` over the pieces, on Dask's current scheduler. Only the results travel."""
    delayed = require("dask", "dask", "Dask data").delayed
    shared = delayed(partial(func, oracle))
    results = [shared(number, *piece) for number, piece in enumerate(parts)]
    while len(results) > 1:
        results = [delayed(merged)(results[i : i + _FAN_IN]) for i in range(0, len(results), _FAN_IN)]
    return results[0].compute()


def _blocks_by_row(array: Any) -> list[list[Any]]:
    return array.to_delayed().reshape(array.numblocks[0], -1).tolist()


def _shares(data: Any, blocks: list[list[Any]], values: Any, name: str) -> list[Any]:
    """Cut something that has an entry for each row as the data are cut."""
    dask, arrays = (require(module, "dask", "Dask data") for module in ("dask", "dask.array"))
    if is_frame(data) and is_instance(values, "pandas", "Series", "DataFrame"):
        raise ValueError(
            f"{name} in a pandas {type(values).__name__} cannot be matched to a Dask frame, whose index may repeat in "
            "each partition: pass columns of that frame, or a plain array to go by position"
        )
    if not is_frame(values):
        values = arrays.asarray(values if is_dask(values) else np.asarray(values))
        if not values.ndim:
            raise ValueError(f"{name} must have one entry a row")
        values = values.rechunk(dict.fromkeys(range(1, values.ndim), -1))
    if is_uncounted(values):
        if values.npartitions != len(blocks):
            raise ValueError(
                f"{name} must have one entry a row, but have {values.npartitions} blocks for the data's {len(blocks)}"
            )
        return values.to_delayed() if is_frame(values) else list(values.to_delayed().ravel())
    sizes = dask.compute(*(dask.delayed(len)(row[0]) for row in blocks)) if is_uncounted(data) else data.chunks[0]
    if len(values) != sum(sizes):
        raise ValueError(f"{name} must have one entry a row, but have {len(values)} for {sum(sizes)} rows")
    return list(values.rechunk({0: sizes}).to_delayed().ravel())
