"""A row travels with its companions, such as its weight and its errors. This is how they are matched to it."""

from typing import Any, NamedTuple

import numpy as np

from .._base.extras import is_instance, require
from .._base.types import Array


class Companions(NamedTuple):
    """Arguments with an entry for each row, in any container; or None. The fields are named as users name them."""

    weights: Any = None
    errors: Any = None

    def given(self) -> dict[str, Any]:
        """Those that are not None."""
        return {name: values for name, values in self._asdict().items() if values is not None}

    def matched(self, index: object) -> "Companions":
        """In the order of rows in memory that have this pandas index, or None."""
        return Companions(**{name: _matched(values, index, name) for name, values in self.given().items()})


def _matched(values: Any, index: Any, name: str) -> Any:
    if is_instance(values, "dask.array", "Array") or is_instance(values, "dask.dataframe", "DataFrame", "Series"):
        values = values.compute()
    if index is None or not is_instance(values, "pandas", "Series", "DataFrame") or values.index.equals(index):
        return values
    own = values.index
    found = own.get_indexer(index) if own.is_unique else np.array([-1])
    default = own.equals(require("pandas", "pandas", "a Series").RangeIndex(len(index)))
    if default and ((found < 0).any() or _stacked(found)):  # nobody chose these labels, and they do not match
        return values
    if (found < 0).any():
        fault = f"they lack the label {index[found < 0].tolist()[0]!r}" if own.is_unique else "their labels repeat"
        raise ValueError(
            f"{name} cannot be matched to the data's index: {fault}. "
            f"Correct the index, or pass {name}.to_numpy() to go by position"
        )
    return values.iloc[found]


def _stacked(labels: Array) -> bool:
    """Whether these are the labels of several frames that each counted from 0, and so name no row of the whole."""
    counts = np.bincount(labels)
    return bool(len(labels) and counts[0] > 1 and (np.diff(counts) <= 0).all())
