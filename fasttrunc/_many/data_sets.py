"""The data sets of one call, and the share that each has of the arguments."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.extras import is_instance
from .._base.lazy import lazy
from .._base.types import Array
from .._data import containers, labels, per_cell
from .._data.companions import SUBJECTS, VECTORS, Companions, matched_to
from .._data.keys import as_labels, as_objects, cells_of, coded, indexable, keys_of
from .._data.table import is_grouped
from .._moments import Moments

_FORMS = "a (sets, n, d) array, a sequence of arrays, frames or Moments, or one frame that by= groups"


class DataSet(NamedTuple):
    """Rows with their companions, as `fit` takes them."""

    data: Any
    companions: Companions


class DataSets(ABC):
    """`groups` names the sets. `sizes` has their rows, or 0 where those are not in memory."""

    groups: Array
    sizes: Array
    companions: Companions  # as they were given
    named: Sequence[Any] = ()  # the columns that group the rows

    def __len__(self) -> int:
        return len(self.sizes)

    @abstractmethod
    def one(self, i: int) -> DataSet:
        """The set at this position."""

    @abstractmethod
    def stacked(self, run: range) -> DataSet | None:
        """The rows of several sets as one table; None if they must be read one by one."""

    @property
    @abstractmethod
    def typical(self) -> DataSet:
        """Data with the columns that the sets should have, and with the companions that do not go by row."""

    @abstractmethod
    def tables(self) -> Iterable[DataSet]:
        """All the rows, in tables that have those columns, or labelled ones."""

    def each(self, values: Any, name: str) -> list[Any] | Array:
        """An argument that has one entry for each set: in their order, or under their labels."""
        if isinstance(values, Mapping) or (is_instance(values, "pandas", "Series") and self._named_by(values)):
            labelled = {_key(label): entry for label, entry in values.items()}
            if lacking := [group for group in self._keys if group not in labelled]:
                raise ValueError(f"{name} has no entry for the data set {lacking[0]!r}")
            return [labelled[group] for group in self._keys]
        entries = values if isinstance(values, np.ndarray) else list(values)
        if len(entries) != len(self):
            raise ValueError(
                f"{name} must be one for all, or one for each of the {len(self)} data sets, not {len(entries)}"
            )
        return entries

    def _named_by(self, series: Any) -> bool:
        own = labels.of(series) or ()
        return not labels.is_default(own) or set(self._keys) <= set(own)

    @lazy
    def _keys(self) -> list[Any]:
        return list(map(_key, as_objects(self.groups)))

    def _by_label(self, values: Any, fitting: per_cell.Fitting) -> list[Any] | None:
        """Each set's entry of a companion that is labelled by the sets, and not by the columns; otherwise None."""
        own = tuple(values) if isinstance(values, Mapping) else labels.of(values, 0)
        if not own or set(own) & set(fitting.names or ()) or not set(self._keys) <= set(map(_key, own)):
            return None
        if labels.is_default(own) and (len(own) == fitting.k > 1 or len(own) != len(self)) and not _is_chosen(values):
            return None
        entries = values.values() if isinstance(values, Mapping) else _entries(values)
        return list(self.each(dict(zip(own, entries, strict=True)), "a companion"))


def data_sets(data: Any, by: Any, companions: Companions, outcomes: int | None) -> DataSets:
    """Without a number of `outcomes`, all columns are fitted but those that an argument names."""
    if containers.is_dask(data) or is_instance(data, "polars", "LazyFrame"):
        raise TypeError(
            "the data sets must be in memory, or listed one by one: compute the data first. "
            "To spread the work over a Dask cluster, pass executor=client.get_executor()"
        )
    if is_grouped(data):
        raise TypeError("pass the frame itself, and what it was grouped by as by=")
    found: DataSets
    if by is not None:
        found = _Grouped(data, by, companions, outcomes)
    elif containers.column_labels(data) is not None or isinstance(data, Moments | str) or not np.iterable(data):
        raise TypeError(f"the data must be {_FORMS}, but are one {type(data).__name__}")
    else:
        found = _Listed(data, companions, outcomes)
    if not len(found):
        raise ValueError("there are no data sets")
    return found


class _Listed(DataSets):
    """A companion whose first axis runs over the sets gives each its own."""

    def __init__(self, data: Any, companions: Companions, outcomes: int | None) -> None:
        self._items: Any
        if isinstance(data, np.ndarray) and data.dtype != object:
            if data.ndim not in (2, 3):
                raise ValueError(f"the data must be {_FORMS}, but have the shape {data.shape}")
            self._items = data
            self.sizes = np.full(len(data), data.shape[1])
        else:
            self._items = _without_own_names(list(data.values() if isinstance(data, Mapping) else data))
            self.sizes = np.array([_rows_of(item) for item in self._items], np.int64)
        self.groups = as_labels(list(data)) if isinstance(data, Mapping) else np.arange(len(self._items))
        self.companions = companions
        self._own: dict[str, Any] = {}
        self._by_row: dict[str, Any] = {}  # those that all sets share, row by row
        if not len(self):
            return
        layouts = [_layout_of(item) for item in (self._items if isinstance(self._items, list) else self._items[:1])]
        self._usual = Counter(filter(None, layouts)).most_common(1)[0][0] if any(layouts) else None
        self._first = self._items[layouts.index(self._usual)]
        named = set(per_cell.all_named(companions))
        width, names = self._usual or (1, None)
        self._k = outcomes or width - len(named & set(names or ()))
        fitting = per_cell.Fitting(self._first, self._k, names)
        for name, values in companions.given().items():
            index = containers.index_of(values)
            by_row = index is not None and len(index) != len(self) and len(index) in self.sizes
            if not by_row and (entries := self._by_label(values, fitting)):
                self._own[name] = entries
            elif self._is_own(name, values):
                if not labels.is_default(labels.of(values, 0)):  # this refuses labels that are not the sets'
                    self.each(dict.fromkeys(index), SUBJECTS.get(name, name))
                self._own[name] = _entries(values)
            elif _goes_by_row(name, values, fitting):
                self._by_row[name] = values

    def _is_own(self, name: str, values: Any) -> bool:
        if isinstance(values, str | Mapping) or not getattr(values, "ndim", isinstance(values, list | tuple)):
            return False
        if containers.is_dask(values) or len(values) != len(self):
            return False
        if any(isinstance(label, str) for label in (labels.of(values, 0) or ())):  # it goes by column
            return False
        try:
            shape = containers.shape_of(values)
        except ValueError:  # its entries differ in length
            return True
        n, k = "n" if np.ptp(self.sizes) else int(self.sizes[0]), self._k
        single = (
            [(n,)] if name in VECTORS else [(k,), (n, k), (n,) if k == 1 else (), (n, k, k) if name == "errors" else ()]
        )
        if name in VECTORS and len(shape) == 1 and (name == "clusters" or not per_cell.named_columns(values)):
            return False
        if shape in single and len(self) > 1:
            raise ValueError(
                f"{SUBJECTS.get(name, name)} has the shape {shape}, which could mean one entry for each data set, or "
                f"the same for all. Give it the shape ({len(self)}, 1, {k}) or ({len(self)}, {n}, {k}), or use a dict"
            )
        return shape not in single

    def one(self, i: int) -> DataSet:
        return DataSet(self._items[i], self.companions.including({name: own[i] for name, own in self._own.items()}))

    def stacked(self, run: range) -> DataSet | None:
        items = self._items[run.start : run.stop]
        sizes = self.sizes[run.start : run.stop]
        if isinstance(items, np.ndarray):
            data = items.reshape(len(items) * items.shape[1], -1 if items.size else 1)
        elif _are_plain(items):
            data = np.concatenate(items)
        else:
            return None
        given = {name: [values] * len(run) for name, values in self._by_row.items()}
        given |= {name: own[run.start : run.stop] for name, own in self._own.items()}
        by_row = {name: _one_after_another(name, entries, sizes, self._k) for name, entries in given.items()}
        return (
            None if any(each is None for each in by_row.values()) else DataSet(data, self.companions.including(by_row))
        )

    @property
    def typical(self) -> DataSet:
        return DataSet(self._first, self.companions.including(dict.fromkeys([*self._own, *self._by_row])))

    def tables(self) -> Iterable[DataSet]:
        labelled = self._usual is not None and self._usual[1] is not None
        for i, layout in enumerate(map(_layout_of, self._items)):
            if self.sizes[i] and layout and (layout == self._usual or (labelled and layout[1])):
                yield self.one(i)


class _Grouped(DataSets):
    """The companions are given for the whole table, as they are to `fit`."""

    def __init__(self, data: Any, by: Any, companions: Companions, outcomes: int | None) -> None:
        if not hasattr(data, "shape") or len(data.shape) > 2:
            raise TypeError(f"by= groups the rows of one frame or array, not of a {type(data).__name__} of data sets")
        index = containers.index_of(data)
        keys, self.named = _keys_of(data, by)
        self.groups, codes = _coded([matched_to(index, key, "by") for key in keys], len(data))
        self.sizes = np.bincount(codes, minlength=len(self.groups))
        self._order = np.argsort(codes, kind="stable")
        self._starts = np.append(0, np.cumsum(self.sizes))
        self._data = indexable(data if outcomes else containers.without(data, self.named))

        width, names = _layout_of(containers.without(self._data, per_cell.all_named(companions))) or (1, None)
        fitting = per_cell.Fitting(data, outcomes or width, names)
        self.companions = companions
        self._by_row = {}
        for name, values in companions.given().items():
            own = containers.index_of(values)
            by_row = own is not None and (len(own) == len(data) or (index is not None and index.isin(own).all()))
            if not by_row and name != "clusters" and (entries := self._by_label(values, fitting)):
                self._by_row[name] = _spread(entries, codes, None if name in VECTORS else fitting.k)
            elif _goes_by_row(name, values, fitting):
                self._by_row[name] = _matched(index, values, SUBJECTS.get(name, name), len(data))

    def one(self, i: int) -> DataSet:
        return self.stacked(range(i, i + 1))

    def stacked(self, run: range) -> DataSet:
        rows = self._order[self._starts[run.start] : self._starts[run.stop]]
        own = {name: _rows_at(values, rows) for name, values in self._by_row.items()}
        return DataSet(containers.rows_at(self._data, rows), self.companions.including(own))

    @property
    def typical(self) -> DataSet:
        return DataSet(self._data, self.companions.including(dict.fromkeys(self._by_row)))

    def tables(self) -> Iterable[DataSet]:
        return [DataSet(self._data, self.companions.including(self._by_row))]


def _rows_of(item: Any) -> int:
    if isinstance(item, Moments) or containers.is_dask(item) or not hasattr(item, "__len__"):
        return 0
    return len(item) if getattr(item, "ndim", 1) else 0


def _layout_of(item: Any) -> tuple[int, tuple[Hashable, ...] | None] | None:
    """The number of columns, and their labels. None if this is no table."""
    if isinstance(item, Moments):
        return len(item.mean), item._names
    try:
        shape = containers.shape_of(item)
    except ValueError:
        return None
    if len(shape) not in (1, 2) or shape == (0,):
        return None
    return shape[1] if len(shape) == 2 else 1, containers.column_labels(item)


def _goes_by_row(name: str, values: Any, fitting: per_cell.Fitting) -> bool:
    if isinstance(values, Mapping):
        return any(containers.shape_of(entry) for entry in values.values())
    if name in VECTORS or isinstance(values, str):
        return not isinstance(values, str)
    return per_cell.entries_of(values, fitting) is None


def _entries(values: Any) -> Sequence[Any] | Array:
    """Along the first axis."""
    if is_instance(values, "pandas", "DataFrame"):
        return [values.iloc[i] for i in range(len(values))]
    return values if isinstance(values, np.ndarray) else list(values)


def _are_plain(items: Sequence[Any]) -> bool:
    """Whether these are arrays of numbers that join without any change."""
    first = items[0]
    if not (type(first) is np.ndarray and first.ndim in (1, 2) and first.dtype.kind in "biuf"):
        return False
    kind = first.dtype, first.ndim, first.shape[1:]
    return all(type(item) is np.ndarray and (item.dtype, item.ndim, item.shape[1:]) == kind for item in items)


def _one_after_another(name: str, entries: Any, sizes: Array, k: int) -> Array | None:
    """The sets' own entries of a companion, as one array by row; None if they are in any but the plainest forms."""
    if isinstance(entries, list) and all(type(entry) in (float, int) for entry in entries):
        entries = np.array(entries)
    if isinstance(entries, list):
        by_row = _are_plain(entries) and [len(entry) for entry in entries] == sizes.tolist()
        return np.concatenate(entries) if by_row and (name == "weights" or entries[0].ndim == 2 or k == 1) else None
    if type(entries) is not np.ndarray or entries.dtype.kind not in "biuf":
        return None
    if name != "weights" and entries.shape[1:] in ((), (k,), (1, k)):
        return np.repeat(np.broadcast_to(entries.reshape(len(sizes), -1), (len(sizes), k)), sizes, 0)
    by_row = (
        entries.ndim > 1 and (sizes == entries.shape[1]).all() and (name == "weights" or entries.ndim == 3 or k == 1)
    )
    return entries.reshape(-1, *entries.shape[2:]) if by_row else None


def _keys_of(data: Any, by: Any) -> tuple[list[Any], list[Any]]:
    """The vectors that group the rows, and the labels of those that are columns of the data."""
    names = containers.column_labels(data) or ()
    several = isinstance(by, list | tuple) and by and all(isinstance(key, Hashable) and key in names for key in by)
    if several or isinstance(by, str) or not np.iterable(by):
        named = list(by) if several else [by]
        return [containers.column(data, label, "by") for label in named], named
    if isinstance(by, list | tuple) and by and len(by) != len(data):
        keys = [_keys_of(data, key) for key in by]
        return [vector for vectors, _ in keys for vector in vectors], [label for _, named in keys for label in named]
    return [by], []


def _coded(keys: list[Any], n: int) -> tuple[Array, Array]:
    """The distinct groups in order, and each row's position among them."""
    each = [keys_of(key, n, "by") for key in keys]
    if len(keys) == 1:
        return each[0].values, each[0].codes
    firsts, joint = cells_of([own.codes for own in each])
    return as_labels(list(zip(*(as_objects(own.values[own.codes[firsts]]) for own in each), strict=True))), joint


def _key(label: Any) -> Any:
    """NumPy's times are not found in a dict under Python's."""
    return as_objects(np.array([label]))[0] if isinstance(label, np.datetime64 | np.timedelta64) else label


def _is_chosen(values: Any) -> bool:
    """Whether labels that count from 0 were meant, as those of a dict or of a groupby are."""
    return isinstance(values, Mapping) or values.index.name is not None


def _without_own_names(items: list[Any]) -> list[Any]:
    """Series that have different names are so many samples of one variable."""
    if not (items and (is_instance(items[0], "pandas", "Series") or is_instance(items[0], "polars", "Series"))):
        return items
    kind = type(items[0])
    if len({item.name for item in items if isinstance(item, kind)}) == 1:
        return items
    nameless = "" if containers.index_of(items[0]) is None else None
    return [item.rename(nameless) if isinstance(item, kind) else item for item in items]


def _spread(entries: list[Any], codes: Array, k: int | None) -> Any:
    """One entry for each set, as one for each row; and for each of k columns."""
    if is_instance(entries[0], "pandas", "Series"):
        return {label: np.array([entry[label] for entry in entries])[codes] for label in entries[0].index}
    values = np.array(entries)[codes]
    return values if k is None or values.ndim > 1 else np.repeat(values[:, None], k, 1)


def _matched(index: Any, values: Any, subject: str, n: int) -> Any:
    if isinstance(values, Mapping):
        return {
            label: _matched(index, each, subject, n) if containers.shape_of(each) else each
            for label, each in values.items()
        }
    values = matched_to(index, values.compute() if containers.is_dask(values) else values, subject)
    if containers.shape_of(values)[:1] != (n,):
        raise ValueError(
            f"{subject} must have an entry for each of the {n} rows, not the shape {containers.shape_of(values)}"
        )
    if subject == "clusters":
        codes = coded(values).codes
        return np.where(codes < 0, np.nan, codes)
    if containers.index_of(values) is not None:  # it must not be matched a second time
        return values.set_axis(range(n) if index is None else index)
    return values if hasattr(values, "shape") else np.array(values)


def _rows_at(values: Any, rows: Array) -> Any:
    if isinstance(values, Mapping):
        return {label: _rows_at(each, rows) if containers.shape_of(each) else each for label, each in values.items()}
    return containers.rows_at(values, rows)
