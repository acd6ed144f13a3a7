"""Dask arrays and frames, worked on block by block where they lie."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from .._base.blas_threads import serial_blas
from .._base.extras import is_instance, require
from .._base.types import Array, Names
from .scan import Scan, Tester, scan_block
from .table import as_table, as_weights, check_dtype, check_width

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


def scan_dask(data: Any, weights: Any, oracle: Tester | None) -> Scan:
    """Compute each block once, on Dask's current scheduler. Only the scans travel."""
    dask = require("dask", "dask", "Dask data")
    blocks = [[part] for part in data.to_delayed()] if is_frame(data) else _blocks_by_row(data)
    shares = [None] * len(blocks) if weights is None else _shares(data, blocks, weights)
    shared = dask.delayed(oracle, traverse=False)
    scans = [dask.delayed(_scan_pieces)(shared, row, share) for row, share in zip(blocks, shares, strict=True)]
    while len(scans) > 1:
        scans = [dask.delayed(_merge)(scans[i : i + _FAN_IN]) for i in range(0, len(scans), _FAN_IN)]
    return scans[0].compute()


def _blocks_by_row(array: Any) -> list[list[Any]]:
    return array.to_delayed().reshape(array.numblocks[0], -1).tolist()


def _shares(data: Any, blocks: list[list[Any]], weights: Any) -> list[Any]:
    """The weights of each block."""
    dask, arrays = (require(module, "dask", "Dask data") for module in ("dask", "dask.array"))
    if is_frame(data) and is_instance(weights, "pandas", "Series"):
        raise ValueError(
            "weights in a pandas Series cannot be matched to a Dask frame, whose index may repeat in each partition: "
            "pass a column of that frame, or a plain array to go by position"
        )
    weights = weights if is_frame(weights) else arrays.asarray(weights)
    if weights.ndim != 1:
        raise ValueError("weights must have one entry a row, but have more than one dimension")
    if is_uncounted(weights):
        if weights.npartitions != len(blocks):
            raise ValueError(
                f"weights must have one entry a row, but have {weights.npartitions} blocks for the data's {len(blocks)}"
            )
        return list(weights.to_delayed())
    sizes = dask.compute(*(dask.delayed(len)(row[0]) for row in blocks)) if is_uncounted(data) else data.chunks[0]
    if len(weights) != sum(sizes):
        raise ValueError(f"weights must have one entry a row, but have {len(weights)} for {sum(sizes)} rows")
    return list(weights.rechunk((sizes,)).to_delayed())


def _scan_pieces(oracle: Tester | None, pieces: list[Any], weights: Any) -> Scan:
    tables = [as_table(piece) for piece in pieces]
    x = np.column_stack([table.read(slice(None)) for table in tables])
    with serial_blas:
        return scan_block(oracle, x, as_weights(weights, tables[0]))


def _merge(scans: list[Scan]) -> Scan:
    return reduce(Scan.merge, scans)
