"""One interface to rows in memory and rows in Dask."""

from typing import Any

from .._base.runtime import Runner
from . import dask
from .findings import refuse_missing, refuse_outside
from .scan import Scan, Tester, scan_table
from .table import Table, as_table, as_weights


class Reader:
    """Knows the columns before any row is read. `table` is None for Dask data."""

    def __init__(self, data: Any, weights: Any) -> None:
        self._data, self.weights = data, weights
        self.table: Table | None = None
        if dask.is_dask(data):
            self.d, self.names = dask.columns_of(data)
        else:
            table = self.table = as_table(data)
            self.d, self.names, self.weights = table.d, table.names, as_weights(weights, table)

    def scan(self, oracle: Tester | None, runner: Runner) -> Scan:
        """Read every row once, and raise if any is not finite or lies outside."""
        if self.table is None:
            scan = dask.scan_dask(self._data, self.weights, oracle)
        else:
            scan = scan_table(self.table, self.weights, oracle, runner)
        refuse_missing(scan, self.names)
        if oracle is not None:
            refuse_outside(scan, oracle, self._data)
        return scan
