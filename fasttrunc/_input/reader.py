"""One interface to rows in memory and rows in Dask."""

from collections.abc import Hashable
from typing import Any

from .._base.extras import is_instance
from .._base.runtime import Runner
from . import dask
from .findings import refuse_missing, refuse_outside
from .scan import Scan, Tester, scan_table
from .table import Table, as_table, as_weights


class Reader:
    """Knows the columns before any row is read. `table` is None for a Dask array."""

    def __init__(self, data: Any, weights: Any) -> None:
        self.table: Table | None = None
        self.names: tuple[Hashable, ...] | None = None
        if is_instance(data, "dask.dataframe", "DataFrame", "Series") or is_instance(data, "polars", "LazyFrame"):
            raise TypeError("a lazy data frame cannot be read: pass a Dask array (to_dask_array), or collect it")
        if is_instance(data, "dask.array", "Array"):
            self._array, self.d, self.weights = data, dask.width(data), weights
        else:
            table = self.table = as_table(data)
            self.d, self.names, self.weights = table.d, table.names, as_weights(weights, table.n)

    def scan(self, oracle: Tester | None, runner: Runner) -> Scan:
        """Read every row once, and raise if any is not finite or lies outside."""
        if self.table is None:
            scan = dask.scan_dask(self._array, self.weights, oracle)
        else:
            scan = scan_table(self.table, self.weights, oracle, runner)
        refuse_missing(scan, self.names)
        if oracle is not None:
            refuse_outside(scan, oracle)
        return scan
