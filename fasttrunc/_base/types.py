"""Type aliases shared by every layer."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Real = type[np.floating[Any]]  # a precision to work in
Names = tuple[Hashable, ...] | None  # column labels, if there are any
ColumnChoice = Hashable | Iterable[Hashable]  # one position or label, or several in order
Seed = (
    int
    | np.integer
    | Sequence[int]
    | Array
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | None
)
Companion = ArrayLike | Mapping[Any, Any] | Sequence[Any] | None  # text is the name of a column
Limits = tuple[Companion, Companion]
