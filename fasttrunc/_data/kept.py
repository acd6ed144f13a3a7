"""The companions that a result keeps for its check: copies of its own, which find their rows in any order."""

import contextlib
import copy
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.runtime import Runner
from .._base.types import Array
from . import containers, dask
from .companions import SUBJECTS, Companions, matched_to
from .design import Design
from .keys import coded
from .per_cell import named_columns, only_names
from .reader import Reader
from .scan import Scan, Tester, row_keys
from .table import Table


class Kept(NamedTuple):
    """`keys` stand for the rows that count, if those were in memory. `digest` is as in `Scan`.

    `counted` says which rows those are, unless all are. `named` has the companions that only name columns.
    `marks` tell rows apart that are equal in all that was fitted: the companions that were Series, under their names,
    and the rows' own labels, under None.
    """

    companions: Companions = Companions()
    keys: Array | None = None
    digest: tuple[int, int] | None = None
    counted: Array | None = None
    named: Companions = Companions()
    marks: tuple[tuple[Hashable, Any], ...] = ()

    @classmethod
    def of(cls, reader: Reader | None, scan: Scan | None) -> "Kept":
        """From the rows that were fitted, if there were any."""
        if reader is None or scan is None or not (reader.companions.given() or reader.companions.missing != "raise"):
            return cls()
        keys = np.concatenate(scan.keys) if scan.keys else None
        counted = None if reader.weights is None else reader.weights > 0
        given = reader.companions.unclustered.given()
        named = {name: copy.copy(values) for name, values in given.items() if only_names(values)}
        digest = None if reader.companions.sampled else scan.digest  # their scale depends on the order of a sum
        marks = tuple(_marks_of(given, reader.table)) if reader.table and keys is not None else ()
        return cls(reader.copies(), keys, digest, counted, Companions().including(named), marks)

    def scanned(
        self, data: object, given: Companions, design: Design, oracle: Tester, runner: Runner
    ) -> tuple[Reader, Scan]:
        """Read these rows with the `given` companions, and with the kept ones for the rest."""
        own = {name: values for name, values in self.companions.given().items() if name not in given.given()}
        own = self._for_rows(design, data, own)
        reader = Reader(data, given._replace(**own), design)
        scan = reader.scan(oracle, runner)
        if (
            own
            and not given.given()
            and self.digest
            and scan.digest[0] == self.digest[0]
            and scan.digest != self.digest
        ):
            names = " and ".join(dict.fromkeys(f"{SUBJECTS.get(name, name).partition('[')[0]}=" for name in own))
            raise ValueError(f"the rows are not in the order in which they were fitted: pass their {names} too")
        return reader, scan

    def limited(self, data: Any, design: Design) -> Reader:
        """These rows in memory, with the kept limits alone. Any NaN is a missing cell."""
        data = data.compute() if dask.is_dask(data) else data
        own = {name: values for name, values in self.companions.given().items() if name in SUBJECTS}
        return Reader(data, Companions(missing="integrate").including(self._for_rows(design, data, own)), design)

    def of_fitted_rows(self, design: Design, data: Any, name: str) -> Array | None:
        """A companion that went by row, in the order of these rows in memory; None unless they are the fitted ones."""
        values = self.companions.given().get(name)
        if values is None or self.keys is None:
            return None
        try:
            keys = _keys_of(design, data)
        except ValueError:  # they lack the outcomes
            return None
        if values.ndim <= (name != "weights"):
            return values
        sources, kinds = self._sources(data, keys)
        if sources is None:
            return None
        counted = np.arange(len(values)) if self.counted is None else np.flatnonzero(self.counted)
        if kinds is not None and len(counted) < len(values) and name != "weights":  # the other rows have no keys
            return None
        if kinds is not None and len(np.unique(kinds)) < len(
            np.unique(kinds + row_keys(values[counted].reshape(len(kinds), -1)))
        ):
            raise ValueError(
                f"the fit's {SUBJECTS.get(name, name)} went by row, and these rows are in another order. Some are "
                "equal, and have no labels to tell them apart: keep their index, or give the fit a column's name"
            )
        return values[sources]

    def _for_rows(self, design: Design, data: object, own: dict[str, Any]) -> dict[str, Any]:
        """Columns that were named are read from these data, if they have them."""
        present = set(containers.column_labels(data) or ())
        named = {
            name: values
            for name, values in self.named.given().items()
            if name in own and set(named_columns(values)) <= present
        }
        own = {name: values for name, values in own.items() if name not in named}
        if own and self.keys is not None and not dask.is_dask(data):
            own = self._in_order(design, data, own)
        return own | named

    def _in_order(self, design: Design, data: object, own: dict[str, Any]) -> dict[str, Any]:
        """To a check, equal rows are interchangeable. For other rows than the fitted, companions go by position."""
        sources = self._sources(data, _keys_of(design, data))[0]
        if sources is None:
            return own
        return {name: values[sources] if values.ndim > (name != "weights") else values for name, values in own.items()}

    def _sources(self, data: Any, keys: Array) -> tuple[Array | None, Array | None]:
        """The fitted row that each of these is, or None. If they have moved, also the keys by which they were found."""
        assert self.keys is not None
        counted = np.ones(len(self.keys), bool) if self.counted is None else self.counted
        marked, labelled = list[tuple[Array, Array]](), list[tuple[Array, Array]]()  # marks that these data have too
        for name, mine in self.marks:
            present = name is not None and (containers.column_labels(data) or ()).count(name) == 1
            if (theirs := data[name] if present else containers.index_of(data) if name is None else None) is not None:
                both = _alike(mine, theirs)
                (marked if present else labelled).append((both[: len(mine)][counted], both[len(mine) :]))
        for marks in marked + labelled, marked, labelled, []:
            mine, theirs = (
                row_keys(np.column_stack(each).view(np.float64)) for each in zip((self.keys, keys), *marks, strict=True)
            )
            if len(theirs) == len(counted) and np.array_equal(theirs[counted], mine):
                return np.arange(len(counted)), None
            if (sources := _matched(mine, theirs, counted)) is not None:
                return sources, mine
        return None, None


def _marks_of(companions: dict[str, Any], table: Table) -> Iterator[tuple[Hashable, Any]]:
    for name, values in companions.items():
        for entry in values.values() if isinstance(values, Mapping) else [values]:
            if getattr(entry, "name", None) and not dask.is_dask(entry) and containers.shape_of(entry) == (table.n,):
                with contextlib.suppress(ValueError):  # it goes by column
                    yield entry.name, np.array(matched_to(table.index, entry, name))
    if table.index is not None:
        yield None, table.index


def _alike(first: Any, second: Any) -> Array:
    """One code for each entry of both, which is the same for equal entries."""
    both = first.append(second) if hasattr(first, "append") else np.concatenate([first, np.asarray(second)])
    return coded(both.to_flat_index() if hasattr(both, "to_flat_index") else both).codes.astype(np.uint64)


def _matched(mine: Array, theirs: Array, counted: Array) -> Array | None:
    """For each of their keys, a fitted row that has it. Further rows stand for those that did not count, if any."""
    order, own = np.argsort(theirs, kind="stable"), np.argsort(mine, kind="stable")
    wanted = mine[own]
    places = np.searchsorted(theirs[order], wanted) + np.arange(len(wanted)) - np.searchsorted(wanted, wanted)
    spare = np.flatnonzero(~counted)
    if (
        places.max() >= len(theirs)
        or (theirs[order[places]] != wanted).any()
        or (len(theirs) > len(mine) and not len(spare))
    ):
        return None
    sources = np.resize(spare, len(theirs)) if len(spare) else np.empty(len(theirs), np.int64)
    sources[order[places]] = np.flatnonzero(counted)[own]
    return sources


def _keys_of(design: Design, data: object) -> Array:
    table = design.table(data, lenient=True)
    return np.concatenate([row_keys(table.read(rows)) for rows in table.chunks() or [slice(0)]])
