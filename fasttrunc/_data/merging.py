"""Adding up what blocks of rows give."""

from collections.abc import Iterable
from functools import reduce
from typing import Protocol, Self, TypeVar


class Mergeable(Protocol):
    """What a run of rows adds up to."""

    def merge(self, other: Self) -> Self:
        """Append the rows of `other`."""


T = TypeVar("T", bound=Mergeable)


def merged(results: Iterable[T]) -> T:
    """One result for consecutive runs of rows."""
    return reduce(lambda first, second: first.merge(second), results)
