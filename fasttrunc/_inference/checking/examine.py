"""Run every test, and allow for their number."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._estimate.count import Counted
from . import empty_parts, smooth_tests
from .projections import Displacement, Projections
from .volatility import Volatility, volatility

# How the chance of a false alarm is shared. The last two are counts, whose tests use less than they are given.
_SHAPE = 0.7
_ENDS = 0.3
_SPACES = 0.05
_VOLATILITY = 0.15  # of all those, for the spread of the distances
_COUNT = 0.3  # of the whole, for a count of the rows that were lost
_SHARED = 4  # directions whose products are regressed out of all


class Misshapen(NamedTuple):
    """A test of shape: the rows' excess of skewness and of tails, in standard errors."""

    pvalue: float
    direction: int
    skewed: float
    heavy: float


class EmptyPart(NamedTuple):
    """A part of one direction that holds no rows."""

    pvalue: float
    direction: int
    interval: empty_parts.EmptyInterval


class BareEdge(NamedTuple):
    """The replicates that a move finds nearer to an edge than any row."""

    pvalue: float
    move: Displacement
    near: Array


class Miscounted(NamedTuple):
    """The test of the count, which the fit has made."""

    pvalue: float
    counted: Counted


Test = Misshapen | EmptyPart | BareEdge | Volatility | Miscounted


def examine(along: Projections, rng: np.random.Generator, counted: Counted | None) -> list[Test]:
    """Every test, the worst first. Each p-value allows for all the others."""
    cut = along.directions.cut
    shared = np.lexsort((-np.arange(len(cut)), ~cut))[:_SHARED].tolist()  # cuts first, and distorted axes before faces
    pvalues, z, worth = smooth_tests.shapes(along.seen, along.drawn, along.terms, shared, rng)
    tests = list(_empty_parts(along))
    tests += [Misshapen(_adjusted(p, worth / _SHAPE), j, *z[j].tolist()) for j, p in enumerate(pvalues.tolist())]
    if spread := volatility(along):
        tests = _beside(tests, spread, _VOLATILITY)
    if counted and not math.isnan(counted.discord):
        tests = _beside(tests, Miscounted(counted.pvalue, counted), _COUNT)
    return sorted(tests, key=lambda test: test.pvalue)


def _beside(tests: list[Test], other: Test, share: float) -> list[Test]:
    """With one more test, which gets this share of the chance of a false alarm."""
    shares = [1 - share] * len(tests) + [share]
    return [
        test._replace(pvalue=_adjusted(test.pvalue, 1 / own)) for test, own in zip([*tests, other], shares, strict=True)
    ]


def _empty_parts(along: Projections) -> Iterator[Test]:
    rows = along.directions.rows
    moves = [] if along.directions.flat else along.moves()
    share = along.each / (1 + along.each)
    ends = (2 * len(rows) + len(moves)) / _ENDS
    spaces = len(rows) * len(along.rows) / _SPACES
    for j, (seen, drawn) in enumerate(zip(rows @ along.rows.T, rows @ along.pool.T, strict=True)):
        for interval, count in zip(empty_parts.along(seen, drawn), (ends, ends, spaces), strict=True):
            yield EmptyPart(_adjusted(share**interval.size, count), j, interval)
    if moves:  # one finding will do for all of them
        nears = [empty_parts.near_edge(along.rows, along.pool, partial(along.leaves, move)) for move in moves]
        move, near = max(zip(moves, nears, strict=True), key=lambda pair: len(pair[1]))
        yield BareEdge(_adjusted(share ** len(near), ends), move, near)


def _adjusted(pvalue: float, count: float) -> float:
    """Šidák's: the chance that the least of so many independent p-values is as small."""
    return -math.expm1(count * math.log1p(-pvalue)) if pvalue < 1 else 1.0
