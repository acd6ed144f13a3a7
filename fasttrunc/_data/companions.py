"""A row travels with its companions, such as its weight and its errors. This is how they are matched to it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from .._base.checks import flag
from .._base.extras import is_instance, require
from .._base.types import Array
from .containers import is_dask
from .keys import indexable

# What messages call the companions that users pass in pairs.
SUBJECTS = {"low": "censored[0]", "high": "censored[1]", "lower": "missing[0]", "upper": "missing[1]"}
OPEN = {"low": -np.inf, "high": np.inf, "lower": -np.inf, "upper": np.inf}
GROUPINGS = "clusters", "crossed"
VECTORS = "weights", *GROUPINGS  # the companions that have one entry for a whole row
_SETTINGS = "missing", "robust", "sampled"  # the fields that have none
_CHOICES = "raise", "drop", "integrate"


class Companions(NamedTuple):
    """Arguments that can have an entry for each row, in any container; or None. And what a NaN in the data means.

    `low` and `high` are the limits of censoring, and `lower` and `upper` the bounds of a NaN cell.
    If the rows were `sampled`, their weights are sampling weights. `crossed` is a second way of clustering.
    """

    weights: Any = None
    errors: Any = None
    low: Any = None
    high: Any = None
    lower: Any = None
    upper: Any = None
    missing: str = "raise"
    clusters: Any = None
    crossed: Any = None
    robust: bool = False
    sampled: bool = False

    @classmethod
    def of(cls, weights: object, errors: object, censored: object, missing: object) -> "Companions":
        """From the user's arguments."""
        if censored is not None and not _is_pair(censored):
            raise TypeError(f"censored must be a pair (low, high), either of which may be None, not {censored!r:.80}")
        if not (_is_pair(missing) or (isinstance(missing, str) and missing in _CHOICES)):
            raise ValueError(
                f'missing must be "raise", "drop", "integrate" or a pair of bounds (lower, upper), not {missing!r:.80}'
            )
        low, high = censored if _is_pair(censored) else (None, None)
        lower, upper = missing if _is_pair(missing) else (None, None)
        return cls(weights, errors, low, high, lower, upper, missing if isinstance(missing, str) else "integrate")

    def with_design(self, robust: object, clusters: object, sampling_weights: object) -> "Companions":
        """With the arguments that say how the rows were sampled."""
        sampled = sampling_weights is not None
        if sampled and self.weights is not None:
            raise ValueError(
                "weights and sampling_weights cannot be combined: weights say how often a row occurred, and "
                "sampling_weights how many members of the population it stands for. Give one of them"
            )
        robust = flag(robust, "robust") or sampled or clusters is not None
        weights = sampling_weights if sampled else self.weights
        own = self._replace(weights=weights, clusters=clusters, robust=robust, sampled=sampled)
        if _is_pair(clusters) and all(isinstance(name, str) for name in clusters):  # two rows could give no errors
            return own._replace(clusters=clusters[0], crossed=clusters[1])
        return own

    @property
    def unclustered(self) -> "Companions":
        """Without the clusters, which only the fit itself needs."""
        return self._replace(clusters=None, crossed=None)

    @property
    def hides(self) -> bool:
        """Whether a cell may be known only to lie in some interval."""
        return self.missing == "integrate" or self.low is not None or self.high is not None

    @property
    def plain(self) -> bool:
        """Whether weights and limits are all that the rows have."""
        return self.errors is None and not self.robust

    def given(self) -> dict[str, Any]:
        """Those that are not None."""
        return {name: values for name, values in self._asdict().items() if values is not None and name not in _SETTINGS}

    def including(self, values: Mapping[str, Any]) -> "Companions":
        """With these in place of its own."""
        return self._replace(**values)

    def matched(self, index: object) -> "Companions":
        """In the order of rows in memory that have this pandas index, or None."""
        given = self.given().items()
        loaded = {name: values.compute() if is_dask(values) else values for name, values in given}
        return self.including(
            {name: matched_to(index, each, SUBJECTS.get(name, name)) for name, each in loaded.items()}
        )


def _is_pair(value: object) -> TypeGuard[Sequence[object]]:
    return isinstance(value, tuple | list) and len(value) == 2


def matched_to(index: Any, values: Any, name: str) -> Any:
    """A companion in the order of rows in memory that have this pandas index, or None."""
    if index is None or not is_instance(values, "pandas", "Series", "DataFrame"):
        return values
    own = values.index
    index = _levels_like(index, own, name)
    if own.equals(index):
        return values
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
    return indexable(values).iloc[found]


def _levels_like(index: Any, own: Any, name: str) -> Any:
    """The data's index with the levels that a companion's has, in that order. Levels go by name if all have one."""
    names, wanted = list(index.names), list(own.names)
    if index.nlevels == 1 or names == wanted or None in names or None in wanted:
        return index
    if not set(wanted) <= set(names):
        raise ValueError(
            f"{name} cannot be matched to the data's index: its levels are {wanted}, and the data's are {names}. "
            f"Correct their names, or pass {name}.to_numpy() to go by position"
        )
    levels = [index.get_level_values(level) for level in wanted]
    return type(own).from_arrays(levels) if hasattr(own, "levels") else levels[0]


def _stacked(found: Array) -> bool:
    """Whether these are the labels of several frames that each counted from 0, and so name no row of the whole."""
    counts = np.bincount(found)
    return bool(len(found) and counts[0] > 1 and (np.diff(counts) <= 0).all())
