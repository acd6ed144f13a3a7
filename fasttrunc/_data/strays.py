"""What a region says of recorded rows: some may lie outside it, or on its edge as rounded and clipped values do.

Data set s has the rows `spans[s, 0]` to `spans[s, 1]`, and together the sets fill the table.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.types import Array

Ask = Callable[[Array], Array]  # from rows to whether each lies inside, or to its chance of being recorded

_ROWS, _VALUES = 256, 8192  # the sample of one set that is tested for lying on the edge has at least so many
# Many sets get a glance first, at so many rows of each and of all. Sets of one stack are seldom rounded differently.
_GLANCE_EACH, _GLANCE = 64, 8192


class Strays(NamedTuple):
    """All but the `answers`, which are the region's for each row, have an entry for each set."""

    answers: Array
    outside: Array  # rows
    log_chance: Array  # Σ weight·log(the chance of being recorded)
    edge_rows: Array  # in a sample
    edge_weight: Array  # that those stand for

    @classmethod
    def none(cls, sets: int) -> "Strays":
        """For sets whose rows need no test."""
        return cls(np.empty(0, bool), *np.zeros((4, sets)))


def strays_of(ask: Ask, x: Array, weights: Array | None, spans: Array, sd: Array, moved: int) -> Strays:
    """Each set's columns have this `sd`, and only the first `moved` are random. A row of weight 0 is not judged."""
    firsts = spans[:, 0]
    answers = ask(x)
    found = Strays.none(len(spans))._replace(answers=answers)
    if not answers.all():
        found.outside[:] = np.add.reduceat((answers == 0) & (weights is None or weights > 0), firsts)
    if answers.dtype != bool:
        logs = np.log(np.where(answers > 0, answers, 1))
        found.log_chance[:] = np.add.reduceat(logs if weights is None else weights * logs, firsts)

    enough = max(_ROWS, _VALUES // x.shape[1])
    for size in sorted({min(max(_GLANCE_EACH, _GLANCE // len(spans)), enough), enough}):
        rows, sets, strides = _sampled(spans, size)
        on_edge = _on_edge(ask, x[rows], sd[sets], moved) * (1.0 if weights is None else weights[rows])
        if not on_edge.any():
            break
        sets = np.broadcast_to(sets, on_edge.shape)
        found.edge_rows[:] = np.bincount(sets, on_edge > 0)
        found.edge_weight[:] = strides * np.bincount(sets, on_edge)
    return found


def edge_width(x: Array, sd: Array) -> Array:
    """The most that the test of an edge moves a value."""
    return 2.5e-9 * sd + 2.5e-14 * np.abs(x)


def _sampled(spans: Array, size: int) -> tuple[Array | slice, Array | int, Array | int]:
    """At least so many rows of each set, or all of them; the set of each; and each set's stride."""
    if len(spans) == 1:
        stride = max(int(spans[0, 1]) // size, 1)
        return slice(None, None, stride), 0, stride
    sizes = spans[:, 1] - spans[:, 0]
    strides = np.maximum(sizes // size, 1)
    counts = -(-sizes // strides)
    sets = np.repeat(np.arange(len(spans)), counts)
    places = np.arange(len(sets)) - (np.cumsum(counts) - counts)[sets]
    return spans[sets, 0] + strides[sets] * places, sets, strides


def _on_edge(ask: Ask, x: Array, sd: Array, moved: int) -> Array:
    """A row is on the edge if the smallest nudge, one way or the other, takes it out."""
    # Unequal entries, so that the nudge is parallel to no face that people would write.
    nudge = edge_width(x, sd) * (0.6 + 0.4 * np.sin(np.arange(1, x.shape[1] + 1)))
    nudge[:, moved:] = 0
    inside = ask(np.concatenate([x + nudge, x - nudge]))
    return ~np.logical_and(inside[: len(x)], inside[len(x) :])
