"""What must be known of sampling weights and clusters before the rows are summed."""

from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .keys import cells_of, keys_of
from .scan import Block


class Tally(NamedTuple):
    """The rows that count, their total weight, and the distinct labels of their clusters."""

    rows: int = 0
    weight: float = 0.0
    labels: Array = np.empty(0)

    @property
    def clusters(self) -> int:
        """How many there are; 0 for none."""
        return len(self.labels)

    def merge(self, other: "Tally") -> "Tally":
        """Add the rows of `other`."""
        both = [each.labels for each in (self, other) if each.clusters] or [self.labels]
        labels = np.unique(np.concatenate(both), return_index=True)[0]  # a stable sort, which only merges the two
        return Tally(self.rows + other.rows, self.weight + other.weight, labels)


def tally_of(oracle: None, block: Block) -> Tally:
    """That of one block."""
    tally = Tally(len(block.x), len(block.x) if block.weights is None else float(block.weights.sum()))
    return tally if block.clusters is None else tally._replace(labels=np.unique(block.clusters))


def cluster_labels(ways: list[Any], n: int, weights: Array | None, *, whole: bool) -> Array:
    """Of the ways' combinations. Those of the `whole` data are codes, but a partition's must match any other's."""
    keys = [keys_of(values, n, "clusters", True if weights is None else weights > 0) for values in ways]
    if whole or not all(len(each.values) for each in keys):
        return keys[0].codes if len(keys) == 1 else cells_of([each.codes for each in keys])[1]
    labels = [(values.astype(str) if values.dtype.kind in "OT" else values)[codes] for values, codes, _ in keys]
    return labels[0] if len(keys) == 1 else np.asarray(np.rec.fromarrays(labels))
