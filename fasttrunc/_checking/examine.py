"""Run every test, allow for their number, and put what they found in words."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .._input import noise
from .._rowwise.fitted import Fitted
from .._rowwise.frame import whitened_terms
from .._solve.family import Family
from . import shape, voids, wording
from .directions import Directions, directions, name
from .replicates import Comparison, round_alike

# How the chance of a false alarm is shared. The last two are counts, whose tests use less than they are given.
_SHAPE, _ENDS, _SPACES = 0.7, 0.3, 0.05
_LEVEL, _MOST_FINDINGS, _PANELS, _EDGE_BINS = 0.05, 8, 3, 20
_SHARED, _SKEWED = 4, 1 << 18  # directions that are regressed out of all; and values from which `skew_shift` comes
_FEWEST_SKEWED = 4000  # replicates for that, which give it to a tenth
_MOVED_AXES = 2


class Test(NamedTuple):
    """`pvalue` allows for all the other tests. `void` is None for a test of shape."""

    pvalue: float
    direction: int
    void: voids.Void | None = None
    edge: tuple[Array, Array | float] | None = None  # for one that is no face: the replicates near it, and the move


class Examination:
    """`typical` holds the variances of a typical row's errors."""

    def __init__(self, both: Comparison, fitted: Fitted, typical: Array | None, rng: np.random.Generator) -> None:
        self._both, self._fitted, outcomes = both, fitted, fitted.outcomes
        self._measured = fitted.cov if typical is None else fitted.cov + np.diag(typical)
        rounded, self._own = round_alike(both, outcomes), both.replicates.shape[1] > 1
        means = fitted.linear(both.rows)
        residuals = both.rows[:, outcomes] - means
        found = directions(fitted, self._measured)
        spread = ((found.rows[:, outcomes] @ self._measured) * found.rows[:, outcomes]).sum(1) > 0
        self._directions = Directions(found.rows[spread], found.cut[spread], found.axes, found.flat)

        self._x = np.ones((1, 1), np.float32)
        if self._own:
            design = np.vstack([np.ones((int(fitted.design.intercept), len(means))), both.rows[:, : outcomes.start].T])
            self._x = (whitened_terms(fitted.sums, outcomes.start, fitted.design.intercept) @ design).astype(np.float32)
        self._sd, self._typical_sd = self._spreads()
        self._seen = self._standardised(residuals[None])
        self._drawn = self._standardised(both.replicates[..., outcomes] - (means if self._own else means[0]))
        order = np.lexsort((-np.arange(len(self._sd)), ~self._directions.cut))
        self._shapes = shape.shapes(self._seen, self._drawn, self._x, order[:_SHARED].tolist(), rng)

        self._pool = both.replicates.reshape(-1, both.rows.shape[1])
        if rounded:  # a replicate that rounding took outside would not have been recorded
            self._pool = self._pool[fitted.view.contains(self._pool)]
        self._each = both.replicates[..., 0].size / len(both.rows)  # replicates for each row

    def report(self, family: Family | None) -> dict[str, Any]:
        """The fields of a `Check`."""
        count = self._shapes.worth / _SHAPE
        tests = [Test(_adjusted(p, count), j) for j, p in enumerate(self._shapes.pvalues.tolist())]
        tests = sorted([*self._voids(), *tests], key=lambda test: test.pvalue)
        found = [test for test in tests if test.pvalue < _LEVEL][:_MOST_FINDINGS]
        shown: dict[int, Test] = {}  # one picture a direction
        for test in found or [test for test in tests if test.void is None][:1]:
            shown.setdefault(-1 if test.edge else test.direction, test)
        return {
            "pvalue": min(test.pvalue for test in tests),
            "findings": tuple(map(self._finding, found)),
            "skew_shift": self._skew_shift(family),
            "_panels": tuple(map(self._panel, list(shown.values())[:_PANELS])),
        }

    def _spreads(self) -> tuple[Array, Array]:
        """Along each direction, before truncation: of each row, and of a typical one."""
        a, errors = self._directions.rows[:, self._fitted.outcomes], self._both.errors
        typical = ((a @ self._measured) * a).sum(1)[:, None]
        if errors is None:
            return np.sqrt(typical), np.sqrt(typical)
        own = (a * a) @ noise.variances(errors).T if errors.ndim == 2 else np.einsum("naj,aj->an", a @ errors, a)
        return np.sqrt(((a @ self._fitted.cov) * a).sum(1)[:, None] + own), np.sqrt(typical)

    def _standardised(self, residuals: Array) -> shape.Residuals:
        a = self._directions.rows[:, self._fitted.outcomes]
        values = (a @ residuals.reshape(-1, a.shape[1]).T).reshape(len(a), *residuals.shape[:2])
        values = np.divide(values, self._sd[:, None], out=np.empty(values.shape, np.float32))
        precision = (self._typical_sd / self._sd).astype(np.float32)[:, None]
        return shape.Residuals(values, values if self._both.errors is None else values * precision)

    def _voids(self) -> Iterator[Test]:
        rows, pool, each = self._both.rows, self._pool, self._directions.rows
        moves = [] if self._directions.flat else self._moves()
        ends, log_share = (2 * len(each) + len(moves)) / _ENDS, -math.log1p(1 / self._each)
        for j, (seen, drawn) in enumerate(zip(each @ rows.T, each @ pool.T, strict=True)):
            for void, count in zip(
                voids.along(seen, drawn), (ends, ends, len(each) * len(rows) / _SPACES), strict=True
            ):
                yield Test(_adjusted(math.exp(log_share * void.size), count), j, void)
        if moves:  # one finding will do for all of them
            nears = [voids.near_edge(rows, pool, partial(self._leaves, move)) for move in moves]
            near, move = max(zip(nears, moves, strict=True), key=lambda pair: len(pair[0]))
            yield Test(_adjusted(math.exp(log_share * len(near)), ends), 0, voids.Void(len(near), 0, 0), (near, move))

    def _moves(self) -> list[Array | float]:
        """Ways towards an edge: away from the rows' mean and back to it, and along each distorted axis."""
        axes, spread = self._directions.axes[:_MOVED_AXES], self._fitted.sums.cov[(self._fitted.outcomes,) * 2]
        moves = axes @ self._measured
        moves *= (np.sqrt(((axes @ spread) * axes).sum(1)) / (moves * axes).sum(1))[:, None]
        return [*([1.0, -1.0] * (len(spread) > 1)), *moves, *-moves]

    def _leaves(self, move: Array | float, rows: Array, size: float) -> Array:
        step = np.zeros(rows.shape[1])
        step[self._fitted.outcomes] = size * move
        return ~self._fitted.view.contains(
            rows + step if np.ndim(move) else rows * (1 + step) - step * self._fitted.sums.mean
        )

    def _skew_shift(self, family: Family | None) -> Array:
        """The largest over the cuts. A mean moves with a cut's own by its regression on it."""
        cuts, cov = np.flatnonzero(self._directions.cut), self._fitted.cov
        if not len(cuts) or family in (None, Family.COV):
            return np.zeros(len(cov))
        a, n = self._directions.rows[cuts, self._fitted.outcomes], self._drawn.values.shape[2]
        size, true = max(_SKEWED // (len(cuts) * (len(self._x) + 2)), _FEWEST_SKEWED), ((a @ cov) * a).sum(1)[:, None]
        draws, rows = shape.thinned(n, size)
        drawn = shape.Residuals(*(part[cuts, draws, rows] for part in self._drawn))
        share, x = (np.sqrt(true) / self._sd[cuts])[:, None, rows], self._x[:, rows]
        shifts = shape.skew_shifts(drawn, x, share, family is Family.BOTH)[:, None] * self._typical_sd[cuts]
        return np.abs(shifts * (a @ cov) / np.where(true > 0, true, 1)).max(0)

    def _name(self, direction: int) -> str:
        design = self._fitted.design
        names = list(map(str, (*design.slopes, *map(design.label, design.outcomes + design.context))))
        return name(self._directions.rows[direction], names, np.sqrt(self._fitted.sums.cov.diagonal()))

    def _finding(self, test: Test) -> str:
        j, label = test.direction, self._name(test.direction)
        if test.void is None:
            residual = bool(self._fitted.design.slopes)
            return wording.misshapen(
                label, self._shapes.skewed[j], self._shapes.heavy[j], residual, self._fitted.view.soft, test.pvalue
            )
        expected = test.void.size / self._each
        if test.edge is not None:
            near = test.edge[0][:, self._fitted.outcomes]
            point = near[np.linalg.norm(near - near.mean(0), axis=1).argmin()]
            return wording.bare_edge(self._fitted.region, point, expected, test.pvalue)
        return wording.empty(
            label, test.void, float(np.std(self._both.rows @ self._directions.rows[j])), expected, test.pvalue
        )

    def _panel(self, test: Test) -> dict[str, Any]:
        """Plain contents for a picture: the rows and the replicates, counted in bins."""
        j, label, pair, span = test.direction, self._name(test.direction), (self._both.rows, self._pool), None
        if test.edge is not None:
            edges, label = np.linspace(0, voids.FIRST_MOVE, _EDGE_BINS + 1), "distance to the edge, in the rows' spread"
            near = [x[self._leaves(test.edge[1], x, edges[-1])] for x in pair]
            counts = [np.diff([self._leaves(test.edge[1], x, size).sum() for size in edges]) for x in near]
        else:
            values = [x @ self._directions.rows[j] for x in pair]
            if test.void is None and self._own:
                values, label = (
                    [x.values[j].ravel() for x in (self._seen, self._drawn)],
                    f"standardised residual of {label}",
                )
            edges, span = wording.bins(*values), test.void and test.void[1:]
            counts = [np.histogram(x, len(edges) - 1, (edges[0], edges[-1]))[0] for x in values]
        return {
            "label": label,
            "edges": edges,
            "seen": counts[0],
            "fitted": counts[1] / self._each,
            "void": span,
            "pvalue": test.pvalue,
        }


def _adjusted(pvalue: float, count: float) -> float:
    """Šidák's: the chance that the least of so many independent p-values is as small."""
    return -math.expm1(count * math.log1p(-pvalue)) if pvalue < 1 else 1.0
