"""The user's columns as a formula sees them: pandas Series, with every row, that are converted only when read."""

import datetime
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._base.extras import is_instance, require
from . import containers
from .columns import numbers
from .keys import coded, indexable, is_absent

_DATES = datetime.date, datetime.time, datetime.timedelta


class Watched(Mapping[str, Any]):
    """Some names, whose values are fetched on first use. `read` has those that were used, in that order."""

    def __init__(self, names: Collection[str], fetch: Callable[[str], Any]) -> None:
        self._names = names
        self._fetch = fetch
        self.read: dict[str, Any] = {}

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        if name not in self.read:
            self.read[name] = self._fetch(name)
        return self.read[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def labels_of(frame: Any) -> dict[str, Any]:
    """A frame's labels, under the text that names each in a formula."""
    if containers.is_dask(frame):
        raise TypeError(
            "a formula needs a frame in memory, since its levels and transforms depend on all the rows. Compute the "
            "Dask data first; or add its terms as columns, and name the outcomes and the predictors"
        )
    if (labels := containers.column_labels(frame)) is None:
        raise TypeError(f"a formula needs a pandas or Polars DataFrame, not a {type(frame).__name__}")
    return {str(label): label for label in labels} | {label: label for label in labels if isinstance(label, str)}


def variable(frame: Any, name: str) -> Any:
    """The column that a formula names."""
    return as_variable(containers.column(frame, labels_of(frame).get(name, name), "the formula"), name)


def variables_of(frames: Sequence[Any]) -> Watched:
    """The first frame's columns, with the rows of all. Those of a frame that lacks one are missing."""
    pandas = require("pandas", "formula", "a formula")

    def stacked(name: str) -> Any:
        parts = [
            variable(frame, name) if name in labels_of(frame) else pandas.Series(np.nan, range(len(frame)))
            for frame in frames
        ]
        if len(parts) == 1:
            return parts[0]
        whole = as_variable(pandas.concat(parts), name)
        return whole if all(name in labels_of(frame) for frame in frames) else whole.reset_index(drop=True)

    return Watched(labels_of(frames[0]), stacked)


def as_variable(column: Any, name: str) -> Any:
    """Text becomes objects, and numbers that were held as objects become floats. All else keeps its type."""
    pandas = require("pandas", "formula", "a formula")
    if is_instance(column, "polars", "Series"):
        if column.dtype.is_numeric() or str(column.dtype) == "Boolean":
            return as_variable(pandas.Series(column.to_numpy(), name=name), name)
        values, codes, declared = coded(column)
        found = pandas.Series(pandas.Categorical.from_codes(codes, values), name=name)
        return (
            found.cat.set_categories(declared, ordered=True) if declared else found.astype(found.cat.categories.dtype)
        )
    column = indexable(column if isinstance(column, pandas.Series) else pandas.Series(column))
    arrow = getattr(column.dtype, "pyarrow_dtype", None)
    if arrow is not None and hasattr(arrow, "ordered"):
        return column.astype(object).astype(pandas.CategoricalDtype(coded(column).declared, arrow.ordered))
    if column.dtype == "category" or column.dtype.kind not in "OUS":
        return column
    if is_date(column) or not any(isinstance(value, str | bytes | tuple) for value in column):
        try:
            return pandas.Series(numbers(column, name)(slice(None)), column.index, name=column.name)
        except TypeError:
            return column
    return column.astype(object)


def is_date(column: Any) -> bool:
    """Whether a variable holds dates, times or durations."""
    if column.dtype == object:
        return isinstance(next((value for value in column if not is_absent(value)), None), _DATES)
    return column.dtype.kind in "Mm" or str(column.dtype).startswith("period")


def is_number(column: Any) -> bool:
    """Whether it holds numbers or truth values."""
    return column.dtype.kind in "biuf"
