"""The companions that a result keeps for its check: copies of its own, which find their rows in any order."""

import copy
from typing import Any, NamedTuple

import numpy as np

from .._base.runtime import Runner
from .._base.types import Array
from . import containers, dask
from .companions import SUBJECTS, Companions
from .design import Design
from .per_cell import named_columns, only_names
from .reader import Reader
from .scan import Scan, Tester, row_keys


class Kept(NamedTuple):
    """`keys` stand for the rows that count, if those were in memory. `digest` is as in `Scan`.

    `counted` says which rows those are, unless all are. `named` has the companions that only name columns.
    """

    companions: Companions = Companions()
    keys: Array | None = None
    digest: tuple[int, int] | None = None
    counted: Array | None = None
    named: Companions = Companions()

    @classmethod
    def of(cls, reader: Reader | None, scan: Scan | None) -> "Kept":
        """From the rows that were fitted, if there were any."""
        if reader is None or scan is None or not (reader.companions.given() or reader.companions.missing != "raise"):
            return cls()
        keys = np.concatenate(scan.keys) if scan.keys else None
        counted = None if reader.weights is None else reader.weights > 0
        given = reader.companions._replace(clusters=None).given()
        named = {name: copy.copy(values) for name, values in given.items() if only_names(values)}
        digest = None if reader.companions.sampled else scan.digest  # their scale depends on the order of a sum
        return cls(reader.copies(), keys, digest, counted, Companions().including(named))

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
        if len(keys) == len(values) and np.array_equal(keys if self.counted is None else keys[self.counted], self.keys):
            return values
        if self.counted is not None and not self.counted.all() and name != "weights":  # such rows have no keys
            return None
        found = self._in_order(design, data, {name: values})[name]
        return None if found is values else found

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
        """Equal rows are interchangeable. If the rows are not the fitted ones, the companions go by position."""
        assert self.keys is not None
        keys = _keys_of(design, data)
        counted = np.arange(len(self.keys)) if self.counted is None else np.flatnonzero(self.counted)
        order = np.argsort(keys, kind="stable")
        mine = np.argsort(self.keys, kind="stable")
        wanted = self.keys[mine]
        places = np.searchsorted(keys[order], wanted) + np.arange(len(wanted)) - np.searchsorted(wanted, wanted)
        if places[-1] >= len(keys) or (keys[order[places]] != wanted).any():
            return own
        spare = np.empty(0, np.int64) if self.counted is None else np.flatnonzero(~self.counted)
        if len(keys) > len(wanted) and not len(spare):
            return own
        sources = np.resize(spare, len(keys)) if len(spare) else np.empty(len(keys), np.int64)
        sources[order[places]] = counted[mine]
        return {name: values[sources] if values.ndim > (name != "weights") else values for name, values in own.items()}


def _keys_of(design: Design, data: object) -> Array:
    table = design.table(data, lenient=True)
    return np.concatenate([row_keys(table.read(rows)) for rows in table.chunks() or [slice(0)]])
