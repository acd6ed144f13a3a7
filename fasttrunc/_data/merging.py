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
    """One result for consecutive runs of rows. Equally long runs merge first, so a result that grows costs n·log n."""
    pending: list[T] = []
    for count, result in enumerate(results, 1):
        pending.append(result)
        for _ in range((count & -count).bit_length() - 1):
            later = pending.pop()
            pending[-1] = pending[-1].merge(later)
    return reduce(lambda first, second: first.merge(second), pending)
