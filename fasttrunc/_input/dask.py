"""Dask arrays, scanned block by block where they lie."""

from functools import reduce
from typing import Any

import numpy as np

from .._base.extras import require
from .._base.runtime import serial_blas
from .._base.types import Array
from .scan import Scan, Tester, scan_block
from .table import as_table, as_weights, check_dtype, check_width

_FAN_IN = 8


def width(array: Any) -> int:
    """Check the array's type and shape, and return its number of columns. The rows may be uncounted."""
    check_dtype(array.dtype)
    if array.ndim not in (1, 2):
        raise ValueError(f"the data must have shape (n, d) or (n,), not {array.shape}")
    d = array.shape[1] if array.ndim == 2 else 1
    if np.isnan(d):
        raise ValueError("the Dask array has an unknown number of columns: call compute_chunk_sizes() first")
    check_width(array.shape[0], d)
    return d


def scan_dask(array: Any, weights: Any, oracle: Tester | None) -> Scan:
    """Compute each block once, on Dask's current scheduler. Only the scans travel."""
    dask, arrays = (require(module, "dask", "a Dask array") for module in ("dask", "dask.array"))
    blocks = array.to_delayed().reshape(array.numblocks[0], -1)
    shares = [None] * len(blocks)
    if weights is not None:
        weights = arrays.asarray(weights)
        known = not np.isnan(array.shape[0])
        if weights.ndim != 1 or (weights.shape[0] != array.shape[0] if known else weights.npartitions != len(blocks)):
            raise ValueError(f"weights must have one entry a row, but have shape {weights.shape} for {array.shape}")
        shares = (weights.rechunk((array.chunks[0],)) if known else weights).to_delayed()

    shared = dask.delayed(oracle, traverse=False)
    scans = [dask.delayed(_scan_pieces)(shared, list(row), share) for row, share in zip(blocks, shares, strict=True)]
    while len(scans) > 1:
        scans = [dask.delayed(_merge)(scans[i : i + _FAN_IN]) for i in range(0, len(scans), _FAN_IN)]
    return scans[0].compute()


def _scan_pieces(oracle: Tester | None, pieces: list[Array], weights: Array | None) -> Scan:
    x = np.column_stack([as_table(piece).read(slice(None)) for piece in pieces])
    with serial_blas:
        return scan_block(oracle, x, as_weights(weights, len(x)))


def _merge(scans: list[Scan]) -> Scan:
    return reduce(Scan.merge, scans)
