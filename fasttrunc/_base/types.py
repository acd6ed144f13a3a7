"""Type aliases shared by every layer."""

from collections.abc import Hashable
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Names = tuple[Hashable, ...] | None  # column labels, if there are any
