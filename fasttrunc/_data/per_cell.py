"""Companions with an entry for each cell, such as errors or detection limits: from any form to one."""

import decimal
import math
import numbers as number_types
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import unmasked
from .._base.extras import is_instance
from .._base.types import Array, Names
from . import containers, labels
from .companions import OPEN, SUBJECTS, Companions, matched_to
from .keys import is_absent
from .table import as_table

RowReader = Callable[[slice | Array], Array]


class Fitting(NamedTuple):
    """The data, which may hold companions as columns, and the number and the labels of the columns that are fitted."""

    data: Any
    k: int
    names: Names


class PerCell(NamedTuple):
    """Where each fitted column finds its entries: in a column of the companion's own table, or in a constant."""

    source: Array  # (k,): that column, or −1
    constant: Array  # (1, k)
    flags: Array  # (k,): whether the entries are truth values
    rounding: Array  # (k,): as in `containers.rounding`

    @property
    def shared(self) -> bool:
        """Whether all rows have the same."""
        return bool((self.source < 0).all() and not self.flags.any())

    def reader(self, name: str, values: Any, n: int, recorded: RowReader) -> RowReader:
        """For a companion's `values` by row. A flag that is set gives the `recorded` value as the limit."""
        if self.shared:
            return lambda rows: self.constant
        own = None if values is None else _table(name, values, n, self.source)
        direct = own is not None and np.array_equal(self.source, np.arange(own.d))

        def read(rows: slice | Array) -> Array:
            entries = self.constant if own is None else own.read(rows)
            if own is not None and not direct:
                entries = np.where(self.source < 0, self.constant, entries[:, self.source])
            if self.flags.any():
                entries = np.where(self.flags, _flagged(name, entries, recorded(rows), self.flags), entries)
            return np.where(np.isnan(entries), OPEN[name], entries) if name in OPEN else entries

        return read


def resolved(name: str, values: Any, fitting: Fitting) -> tuple[PerCell, Any]:
    """The companion of this name in `Companions`; and what it holds by row, if anything."""
    subject = SUBJECTS.get(name, name)
    if (listed := entries_of(values, fitting)) is None:
        cell, values = _of_table(name, values, fitting)
    else:
        own, entries = listed
        source = _sources(name, own, fitting, (len(entries),)) if own or len(entries) > 1 else [0] * fitting.k
        cell, values = _of_entries(name, [entries[i] if i >= 0 else OPEN.get(name, 0.0) for i in source], fitting)
    if cell.flags.any() and name not in ("low", "high"):
        raise TypeError(f"{subject} must be real numbers, not truth values: only censored= takes flags")
    return cell, values


def entries_of(values: Any, fitting: Fitting | None = None) -> tuple[Names, list[Any]] | None:
    """The labels and the entries of a form that goes by column, or of a scalar; None for one that goes by row."""
    if isinstance(values, float | int | str):
        return None, [values]
    if isinstance(values, Mapping):
        return tuple(values), list(values.values())
    shape = containers.shape_of(values)
    if containers.is_dask(values) and shape not in ((), (fitting and fitting.k,)):
        return None
    values = values.compute() if containers.is_dask(values) else values
    if len(shape) == 2 and shape[0] == 1:
        return labels.of(values), containers.first_row(values)
    if len(shape) > 1 or (shape and fitting and not _by_column(values, shape[0], fitting)):
        return None
    if shape and fitting and shape[0] != fitting.k and labels.is_default(labels.of(values)):
        return None
    return labels.of(values), containers.items(values) if shape else [np.asanyarray(values)[()]]


def all_named(companions: Companions) -> list[str]:
    """The columns of the data that any of them names. Text in a vector of clusters names no column."""
    given = companions.given()
    if not isinstance(companions.clusters, str):
        given.pop("clusters", None)
    return [label for values in given.values() for label in named_columns(values)]


def named_columns(values: Any) -> list[str]:
    """The columns of the data that a companion names."""
    if isinstance(values, str):
        return [values]
    if isinstance(values, Mapping | list | tuple):
        entries = list(values.values() if isinstance(values, Mapping) else values)
    elif getattr(getattr(values, "dtype", None), "kind", "f") in "OUT" and not containers.is_dask(values):
        entries = list(np.asarray(values).flat)
    else:
        return []
    return [str(entry) for entry in entries if isinstance(entry, str)]


def only_names(values: Any) -> bool:
    """Whether a companion names columns, and holds no rows of its own."""
    vectors = isinstance(values, Mapping) and any(containers.shape_of(entry) for entry in values.values())
    return bool(named_columns(values)) and not vectors


def plain(values: Any) -> str | list[Any] | dict[Hashable, Any]:
    """Such a companion, in Python's own types."""
    if isinstance(values, str):
        return values
    own, entries = entries_of(values) or (None, [])
    entries = [str(entry) if isinstance(entry, str) else _number(entry, "an entry") for entry in entries]
    return dict(zip(own, entries, strict=True)) if own and not labels.is_default(own) else entries


def numbers(values: object, subject: str) -> Array:
    """In float64, with NaN where they are masked."""
    if np.asarray(values).dtype.kind not in "biuf":
        raise TypeError(f"{subject} must be real numbers")
    return np.asarray(unmasked(values), np.float64)


def _by_column(vector: Any, length: int, fitting: Fitting) -> bool:
    """With one fitted column a vector goes by row, unless it has one entry, or its labels name that column."""
    if fitting.k > 1 or length == 1:
        return True
    name = fitting.names and fitting.names[0]
    if not (isinstance(name, str) and is_instance(vector, "pandas", "Series") and name in vector.index):
        return False
    return not vector.index.equals(containers.index_of(fitting.data))


def _sources(name: str, own: Names, fitting: Fitting, shape: tuple[Any, ...]) -> list[int]:
    """For each fitted column, its place along the last axis of a companion of this shape; or −1."""
    found = labels.sources(own, fitting.names, SUBJECTS.get(name, name), lenient=name == "errors", quiet=len(shape) > 1)
    if found is None and shape[-1] != fitting.k:
        raise misshapen(name, fitting.k, "n", shape)
    return list(range(fitting.k)) if found is None else found


def _of_table(name: str, values: Any, fitting: Fitting) -> tuple[PerCell, Any]:
    shape = containers.shape_of(values)
    if len(shape) > 2 or (len(shape) == 1 and fitting.k > 1):
        raise misshapen(name, fitting.k, "n", shape)
    source = np.zeros(1, np.int64)
    if len(shape) == 2 and not shape[1] == fitting.k == 1:  # the name of a single column by row is its own affair
        own = containers.column_labels(values)
        source = np.array(_sources(name, own, fitting, shape))
        if own and not np.array_equal(source, np.arange(shape[1])):
            values = containers.columns_at(values, source[source >= 0].tolist())
            source[source >= 0] = np.arange(np.count_nonzero(source >= 0))
    flags, rounding = (np.append(each, 0)[source] for each in containers.kinds(values))
    return PerCell(source, np.full((1, fitting.k), OPEN.get(name, 0.0)), flags > 0, rounding), values


def _of_entries(name: str, entries: list[Any], fitting: Fitting) -> tuple[PerCell, Any]:
    """One for each fitted column: a number, a truth value, nothing, the name of a column, or a vector by row."""
    subject = SUBJECTS.get(name, name)
    k = fitting.k
    cell = PerCell(np.full(k, -1), np.full((1, k), np.nan), np.zeros(k, bool), np.zeros(k))
    vectors: list[Any] = []
    places: dict[Hashable, int] = {}
    for j, entry in enumerate(entries):
        if isinstance(entry, str) or containers.shape_of(entry):
            key = entry if isinstance(entry, str) else id(entry)
            if key not in places:
                places[key] = len(vectors)
                vectors.append(containers.column(fitting.data, entry, subject) if isinstance(entry, str) else entry)
            cell.source[j] = places[key]
            if len(containers.shape_of(vectors[places[key]])) > 1:
                raise ValueError(f"an entry of {subject} must be a number, a column's name, or one value for each row")
            (cell.flags[j],), (cell.rounding[j],) = containers.kinds(vectors[places[key]])
        else:
            cell.constant[0, j] = _number(entry, subject)
            cell.flags[j] = isinstance(entry, bool | np.bool_)
            cell.rounding[j] = containers.rounding(getattr(entry, "dtype", None))
    if name in OPEN:
        cell.constant[np.isnan(cell.constant)] = OPEN[name]
    if len(vectors) > 1:
        index = containers.index_of(fitting.data)
        return cell, containers.side_by_side([matched_to(index, vector, subject) for vector in vectors], subject)
    return cell, vectors[0] if vectors else None


def _number(entry: Any, subject: str) -> float:
    if entry is np.ma.masked or is_absent(entry):
        return math.nan
    if not isinstance(entry, number_types.Real | np.bool_ | decimal.Decimal):
        raise TypeError(f"{subject} must be real numbers, not {entry!r:.60}")
    return float(entry)


def _table(name: str, values: Any, n: int, source: Array) -> Any:
    if (shape := containers.shape_of(values))[0] != n:
        raise misshapen(name, len(source), n, shape)
    try:
        return as_table(values)
    except TypeError:
        raise TypeError(f"{SUBJECTS.get(name, name)} must be real numbers") from None


def _flagged(name: str, entries: Array, recorded: Array, flags: Array) -> Array:
    if (np.isnan(entries) & flags & ~np.isnan(recorded)).any():
        raise ValueError(f"a flag of {SUBJECTS[name]} is missing, though its value is not: say whether it is censored")
    return np.where(entries == 1, recorded, np.nan)


def misshapen(name: str, k: int, n: int | str, shape: tuple[Any, ...]) -> ValueError:
    """The error for a companion of this shape, where k columns of n rows are fitted."""
    if name == "errors":
        wanted = f"standard deviations of shape ({k},) or ({n}, {k}), or covariances of shape ({n}, {k}, {k}), but have"
    else:
        wanted = f"a number, or of shape ({k},) or ({n}, {k}), but has"
    return ValueError(f"{SUBJECTS.get(name, name)} must be {wanted} shape {shape}")
