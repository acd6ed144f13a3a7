"""Each column's cells, grouped by the size of their errors. That shows which errors are typical, in any order of rows.

People mark a missing cell by a huge error. Such cells say nothing, so they must count neither in the typical error
nor in the moments that a fit starts from, however many they are.
"""

from typing import NamedTuple

import numpy as np

from .._base.types import Array

_HUGE = 100.0  # an error variance this many times a column's measured one leaves its cell a hundredth of the weight
_GRID_STEP = 0.5  # between the logs of the variances that are tried
_GRID_MARGIN = 7.0  # the grid starts this far below the log of the least variance
_NO_ERROR = -1100  # the key of errors of zero: below any float's exponent


class ErrorBins(NamedTuple):
    """Under each error's binary exponent, for each column: the weight, mean, scatter and total error variance."""

    bins: dict[int, Array]

    @classmethod
    def of(cls, x: Array, variances: Array, weights: Array | None) -> "ErrorBins":
        """From the measured columns of some rows, and their errors."""
        keys = np.where(variances > 0, np.frexp(variances)[1], _NO_ERROR)
        k = x.shape[1]
        present = np.flatnonzero(np.bincount(keys.ravel() - _NO_ERROR))
        cells = np.broadcast_to(np.searchsorted(present, keys - _NO_ERROR) * k + np.arange(k), x.shape)
        shares = np.ones((len(x), 1)) if weights is None else weights[:, None]

        def total(values: Array | float) -> Array:
            return np.bincount(cells.ravel(), np.broadcast_to(shares * values, x.shape).ravel(), len(present) * k)

        weight = total(1.0)
        mean = total(x) / np.where(weight > 0, weight, 1)
        sums = np.reshape([weight, mean, total((x - mean[cells]) ** 2), total(variances)], (4, -1, k))
        return cls(dict(zip((present + _NO_ERROR).tolist(), sums.transpose(1, 0, 2), strict=True)))

    def merge(self, other: "ErrorBins") -> "ErrorBins":
        """With the cells of `other`."""
        bins = self.bins | other.bins
        for key in self.bins.keys() & other.bins.keys():
            a, mean, *_ = self.bins[key]
            b, others, *_ = other.bins[key]
            share = b / np.where(b > 0, a + b, 1)
            both = bins[key] = self.bins[key] + other.bins[key]
            both[1] = mean + share * (others - mean)
            both[2] += a * share * (others - mean) ** 2
        return ErrorBins(bins)

    @property
    def unequal(self) -> bool:
        """Whether some column's errors fall in several bins."""
        return bool((np.count_nonzero(self._table()[0], axis=0) > 1).any())

    def one_by_one(self) -> tuple[Array, Array]:
        """Each column's mean and true variance, roughly: the best on a grid, if nothing were cut or predicted."""
        found = []
        for weight, mean, scatter, errors in (column[:, column[0] > 0] for column in self._table().transpose(2, 0, 1)):
            sizes = np.concatenate([errors, scatter / weight, np.diff(mean) ** 2])
            logs = np.log(sizes[sizes > 0] if sizes.any() else [1.0])
            grid = np.exp(np.arange(logs.min() - _GRID_MARGIN, logs.max() + 2 * _GRID_STEP, _GRID_STEP))
            measured = grid[:, None] + errors
            precisions = weight * (measured[:, :1] / measured)
            centres = precisions @ mean / precisions.sum(1)
            with np.errstate(over="ignore"):
                cost = weight * np.log(measured) + (scatter + weight * (mean - centres[:, None]) ** 2) / measured
            best = cost.sum(1).argmin()
            found.append((centres[best], grid[best]))
        centre, variance = np.transpose(found)
        return centre, variance

    def typical(self, true: Array) -> Array:
        """Each column's median error variance, among the cells that say something of these true variances."""
        weight, _, _, errors = self._table()
        measured = true + errors
        least = np.where(weight > 0, measured, np.inf).min(0)
        share = least / np.maximum(measured, least).clip(1e-300) if least.all() else (measured <= least) * 1.0
        counted = np.cumsum(weight * np.minimum(_HUGE * share, 1) ** 2, 0)
        return np.take_along_axis(errors, np.argmax(counted >= counted[-1] / 2, 0)[None], 0)[0]

    @property
    def largest(self) -> Array:
        """Each column's largest error variance, to a factor of two."""
        return self._table()[3].max(0)

    def any_huge(self, measured: Array) -> bool:
        """Whether some cell's error dwarfs its column's measured variance."""
        return bool((self.largest > _HUGE * measured).any())

    def _table(self) -> Array:
        """Of shape (4, bins, k), in the order of the errors, with their mean variance in the last place."""
        table = np.stack([self.bins[key] for key in sorted(self.bins)], 1)
        table[3] /= np.where(table[0] > 0, table[0], 1)
        return table


def tamed(x: Array, variances: Array, centre: Array, measured: Array) -> Array:
    """Pull each cell with a huge error towards the centre, until it has the `measured` variance of the others."""
    huge = variances > _HUGE * measured
    return np.where(huge, centre + (x - centre) * np.sqrt(measured / np.where(huge, variances, 1)), x)
