"""Dask arrays and frames, worked on block by block where they lie."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base.extras import require
from .._base.types import Array, Names
from .._warnings import DataWarning
from .columns import Columns, as_columns
from .companions import SUBJECTS, Companions
from .containers import index_of, is_dask, is_frame, shape_of
from .levels import Levels
from .merging import merged
from .table import as_table, check_dtype, check_width

_FAN_IN = 8
_SHUFFLES = "diskshuffle", "p2p", "shuffle-barrier"  # in the names of tasks whose rows arrive in no fixed order


class Partition(NamedTuple):
    """A block of rows in memory, with its share of the companions."""

    rows: Any
    companions: Companions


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


def map_parts(data: Any, func: Callable[..., Any]) -> Any:
    """Lazy data of the same kind: `func(rows, part=number)` of each partition."""
    if is_frame(data):
        # Dask's own `partition_info` counts anew once some partitions are selected.
        delayed, frames = require("dask", "dask", "Dask data").delayed, require("dask.dataframe", "dask", "Dask data")
        parts = [delayed(func)(rows, part=number) for number, rows in enumerate(data.to_delayed(optimize_graph=False))]
        known = data.known_divisions and len(parts) == data.npartitions
        return frames.from_delayed(parts, func(data._meta), data.divisions if known else None, verify_meta=False)
    rows = data if data.ndim == 1 else data.rechunk({1: -1})
    meta = func(np.empty((0, *data.shape[1:]), data.dtype))
    return rows.map_blocks(lambda block, block_id=None: func(block, part=block_id[0]), meta=meta)


def schema_of(data: Any) -> Columns:
    """The columns of some data, with none of their rows."""
    return as_columns(data._meta if is_frame(data) else np.empty((0, columns_of(data)[0]), data.dtype))


def levels(data: object, positions: list[int]) -> list[Levels | None]:
    """Those of some of a frame's columns, found in one pass."""
    if not positions:
        return []
    dask = require("dask", "dask", "Dask data")
    frame, places = only(data, dict(enumerate(positions)))
    found = dask.compute(*(dask.delayed(_levels_in)(part, list(places.values())) for part in frame.to_delayed()))
    return [merged(each) if (each := list(filter(None, column))) else None for column in zip(*found, strict=True)]


def only(data: Any, places: dict[int, int]) -> tuple[Any, dict[int, int]]:
    """A frame with just the columns at these places, so that no others are loaded; and their new places."""
    if not (places and is_frame(data) and data.ndim == 2 and data.columns.is_unique):
        return data, places
    kept = sorted(set(places.values()))
    return data[[data.columns[j] for j in kept]], {key: kept.index(place) for key, place in places.items()}


def partitions(data: Any, companions: Companions) -> list[Any]:
    """A delayed `Partition` for each block of rows.

    Frames go into one expression before it is optimised. Apart, each would get a shuffle and partitions of its own.
    """
    dask = require("dask", "dask", "Dask data")
    given = companions.given()
    frames = {name: values for name, values in given.items() if is_frame(data) and is_frame(values)}
    for name, values in frames.items():
        _refuse_other_blocks(SUBJECTS.get(name, name), values.npartitions, data.npartitions)
    if frames:
        meta = require("pandas", "pandas", "a Dask frame").Series(dtype=object)
        options = {"meta": meta, "enforce_metadata": False, "align_dataframes": False}
        blocks = data.map_partitions(partial(_of_frames, tuple(frames)), *frames.values(), **options).to_delayed()
    else:
        chunks = [[part] for part in data.to_delayed()] if is_frame(data) else _blocks_by_row(data)
        blocks = [dask.delayed(_of_chunks)(*row) for row in chunks]
    for name in [name for name in given if name not in frames]:
        subject = SUBJECTS.get(name, name)
        if any(word in str(key) for key in blocks[0].__dask_graph__() for word in _SHUFFLES):
            warnings.warn(
                f"the Dask data come from a shuffle, which may order their rows anew each time, so {subject} cannot go "
                f"by position safely. Pass the data and {subject} as columns of one Dask frame, or persist() it first",
                DataWarning,
                stacklevel=5,
            )
        shares = _shares(data, blocks, given[name], subject)
        blocks = [dask.delayed(_joined)(block, name, share) for block, share in zip(blocks, shares, strict=True)]
    return blocks


def fold(func: Callable[..., object], oracle: Any, parts: list[Any]) -> Any:
    """Merge `func(oracle, number, partition)` over the pieces, on Dask's current scheduler. Only the results travel."""
    delayed = require("dask", "dask", "Dask data").delayed
    shared = delayed(partial(func, oracle))
    results = [shared(number, partition) for number, partition in enumerate(parts)]
    while len(results) > 1:
        results = [delayed(merged)(results[i : i + _FAN_IN]) for i in range(0, len(results), _FAN_IN)]
    try:
        return results[0].compute()
    except BaseException:
        if oracle is not None:  # Dask leaves its threads running
            oracle.stop()
        raise


def _levels_in(part: object, places: list[int]) -> list[Levels | None]:
    return [Levels.of(as_columns(part).column(j)) for j in places]


def _of_frames(names: tuple[str, ...], rows: object, *values: object) -> Partition:
    return Partition(rows, Companions().including(dict(zip(names, values, strict=True))))


def _of_chunks(*chunks: Any) -> Partition:
    stack = np.ma.hstack if any(map(np.ma.isMaskedArray, chunks)) else np.hstack
    return Partition(chunks[0] if len(chunks) == 1 else stack(chunks), Companions())


def _joined(partition: Partition, name: str, values: object) -> Partition:
    return Partition(partition.rows, partition.companions.including({name: values}))


def _length(partition: Partition) -> int:
    return len(partition.rows)


def _refuse_other_blocks(name: str, own: int, wanted: int) -> None:
    if own != wanted:
        raise ValueError(
            f"{name} must have one entry a row, but have {own} blocks for the data's {wanted}. "
            "Pass both as columns of one Dask frame"
        )


def _blocks_by_row(array: Any) -> list[list[Any]]:
    return array.to_delayed().reshape(array.numblocks[0], -1).tolist()


def refuse_labelled(data: Any, values: Any, name: str) -> None:
    """Raise for a companion in memory whose rows have labels, beside a Dask frame."""
    if is_frame(data) and index_of(values) is not None:
        raise ValueError(
            f"{name} in a pandas {type(values).__name__} cannot be matched to a Dask frame, whose index may repeat in "
            "each partition: pass columns of that frame, or a plain array to go by position"
        )


def _shares(data: Any, blocks: list[Any], values: Any, name: str) -> list[Any]:
    """Cut something that has an entry for each row as the data are cut."""
    dask, arrays = (require(module, "dask", "Dask data") for module in ("dask", "dask.array"))
    refuse_labelled(data, values, name)
    if not (is_dask(values) or isinstance(values, np.ndarray)) and len(shape := shape_of(values)) in (1, 2):
        values = as_table(values).read(slice(None)).reshape(shape)  # NumPy would make objects of missing values
    if not is_frame(values):
        values = values if is_dask(values) else arrays.from_array(np.asanyarray(values), asarray=False)
        if not values.ndim:
            raise ValueError(f"{name} must have one entry a row")
        values = values.rechunk(dict.fromkeys(range(1, values.ndim), -1))
    if is_uncounted(values):
        shares = values.to_delayed() if is_frame(values) else list(values.to_delayed().ravel())
        _refuse_other_blocks(name, len(shares), len(blocks))
        return shares
    sizes = dask.compute(*(dask.delayed(_length)(block) for block in blocks)) if is_uncounted(data) else data.chunks[0]
    if len(values) != sum(sizes):
        raise ValueError(f"{name} must have one entry a row, but have {len(values)} for {sum(sizes)} rows")
    return list(values.rechunk({0: sizes}).to_delayed().ravel())
