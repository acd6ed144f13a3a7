"""A region that cuts one direction of the outcomes needs no draws, whatever limits each row has."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._frame.parameters import parameters
from ..._frame.row_frame import RowFrame, Rows
from ..._frame.row_normals import RowNormals, outer_squares
from ..._frame.view import View
from ..._kernels.profiles import Profile
from ..._regions.line_search import Lines
from ..line import limits, profiles
from ..line.line_scan import REACH, SCAN_CALLS, scanned
from .row_integral import Masses, RowError, RowIntegral, RowIntegrator

# An oracle that reads a row's other columns is scanned for each row. These are the first cells' edges, in the row's
# standard deviations from its recorded value.
_EDGES = np.array([-REACH, -9, -4.5, -2, 0, 2, 4.5, 9, REACH])
_HARD_REACH = 1000.0  # a hard oracle is followed this far, which costs little
_FINENESS = 1, 4, 16  # parts of each such cell: the least that misses nothing of some rows' fine grids is used
_CHECKED = 32  # rows whose scan is checked on a fine grid
_CHECK_GRID = np.linspace(-8, 8.1, 2048)  # that grid, in standard deviations
_NEGLIGIBLE = 1e-13  # of the probability at the recorded value
_MOST_CELLS = 600  # for each row, on average
_SCANNED = 300  # about the calls of one row's scan
_PASSES = 12  # that a budget must allow
_COVERED = 0.75 * REACH  # a scan that serves all rows must reach well beyond each


@dataclass(frozen=True)
class Quadrature(RowIntegrator):
    """The direction is y[0]. `common` is the profile of all rows, where a unit is `stretch` of that."""

    common: Profile | None = None
    stretch: float = 1.0
    fineness: int = 1

    @classmethod
    def applied(
        cls, view: View, frame: RowFrame, examples: Rows, rows: int, budget: float
    ) -> tuple["Quadrature | None", int]:
        """None if there are more directions, or the oracle is too intricate, or too slow. Also count the calls."""
        if frame.rank > 1 or view.oracle.program.built_in or not frame.rank:
            return cls() if frame.rank <= 1 else None, 0
        if budget < 2 * SCAN_CALLS:
            return None, 0
        if not view.by_row and frame.colour.shape[0] == frame.colour.shape[1]:
            k = slice(frame.slopes, frame.slopes + len(frame.colour))
            stretch = max(float(np.sqrt(frame.white[0] @ frame.sums.cov[k, k] @ frame.white[0])), 1.0)
            common, calls = scanned(view.oracle, frame.sums.mean[view.seen], stretch * frame.moves[0])
            return common and cls(common, stretch), calls
        some = examples.taken(slice(None, None, -(-len(examples.weights) // _CHECKED)))
        lines = _lines(view, frame, some)
        grids = some.y[0, :, None] + _scale(frame, some) * _CHECK_GRID
        seen = lines.at(np.arange(len(grids)), grids)
        calls = grids.size
        for fineness in _FINENESS:
            profile, floor, more = cls(fineness=fineness)._scanned(frame, lines, some)
            calls += more
            if profile is None or _PASSES * more * rows / len(grids) > budget:
                break
            if not any(
                len(profiles.missed(profile, i, *each))
                for i, each in enumerate(zip(grids, seen, 1e3 * floor, strict=True))
            ):
                return cls(fineness=fineness), calls
        return None, calls

    def nodes(self, view: View, frame: RowFrame) -> int:
        """An oracle without a common profile is scanned for each row, in each pass."""
        return _SCANNED if frame.rank and not (view.oracle.program.built_in or self.common) else 0

    def cumulants(
        self, view: View, frame: RowFrame, rows: Rows, normals: RowNormals, ends: Array | None = None
    ) -> tuple[Array, int]:
        """Of y[0] in each row, or of its part between two `ends`, as `profiles.cumulants` gives them; and the calls."""
        mean = normals.mean[0]
        lines = _lines(view, frame, rows)
        sd = np.broadcast_to(normals.sd, mean.shape)
        program = view.oracle.program
        if not frame.rank:
            return np.array([np.log(view.oracle.probability(lines.origins)), mean, sd * sd, 0 * sd, 0 * sd]), 0
        if program.built_in and program.convex:
            low, high = limits.limits(lines)
            if ends is not None:
                low, high = np.maximum(low, ends[:, 0]), np.minimum(high, ends[:, 1])
            return profiles.interval_cumulants(low, high, mean, sd), 0
        if program.built_in:
            return profiles.cumulants(limits.intervals(lines), mean, sd, ends), 0
        if self.common and (np.abs(rows.shift + rows.y[0]) + _scale(frame, rows)[:, 0]).max() < _COVERED * self.stretch:
            ends = None if ends is None else (rows.shift[:, None] + ends) / self.stretch
            out = profiles.cumulants(self.common, (rows.shift + mean) / self.stretch, sd / self.stretch, ends)
            out[1], out[2] = out[1] * self.stretch - rows.shift, out[2] * self.stretch**2
            return out, 0
        profile, _, calls = self._scanned(frame, lines, rows)
        if profile is None:
            raise RowError("the region is too intricate along the outcome to be integrated for each row", None, calls)
        return profiles.cumulants(profile, mean, sd, ends), calls

    def integrate(
        self, view: View, frame: RowFrame, rows: Rows, normals: RowNormals, place: tuple[int, int]
    ) -> Iterator[RowIntegral]:
        """Only z[0] is truncated. So η is normal, but for a skewness s and an excess kurtosis κ along one vector b.

        With v = Δ·(x, E η) and C = Cov η, a step's statistic has the variance
        vᵀCv + ½ tr(ΘCΘC) + s(bᵀv)(bᵀΘb) + ¼κ(bᵀΘb)².
        """
        (log_mass, centre, variance, skewness, excess), calls = self.cumulants(view, frame, rows, normals)
        if not np.isfinite(excess).all():
            raise RowError(
                "the region has no volume there, or too little to find", int(np.isfinite(excess).argmin()), calls
            )
        along = normals.gain[:, 0] / normals.sd
        mean = normals.mean + along * (centre - normals.mean[0])
        line = _LineShape(along, variance, skewness, excess)
        across = outer_squares(normals.gain[:, 1:])
        spread, information = _information(rows, across, mean, line)
        n = len(rows.weights)
        masses = Masses(log_mass, np.zeros(n), -log_mass)
        yield RowIntegral(
            np.arange(n), rows, normals, mean, spread, partial(line.covs, across), information, masses, calls
        )

    def _scanned(self, frame: RowFrame, lines: Lines, rows: Rows) -> tuple[Profile | None, Array, int]:
        edges = _EDGES if lines.oracle.soft else np.concatenate([[-_HARD_REACH], _EDGES, [_HARD_REACH]])
        edges = np.interp(np.arange((len(edges) - 1) * self.fineness + 1) / self.fineness, np.arange(len(edges)), edges)
        floor = _NEGLIGIBLE * lines.at(np.arange(len(rows.weights)), rows.y[:1].T)[:, 0]
        profile, calls = profiles.resolved(
            lines, rows.y[:1].T + _scale(frame, rows) * edges, floor, _MOST_CELLS * len(floor)
        )
        return profile, floor, calls + len(floor)


class _LineShape(NamedTuple):
    """How η moves with y[0], and the cumulants of that in each row."""

    along: Array
    variance: Array
    skewness: Array
    excess: Array

    def covs(self, across: Array) -> Array:
        """The covariance of η in each row. `across` is that given y[0]."""
        return across + self.along[:, None] * self.along * self.variance


def _information(rows: Rows, across: Array, mean: Array, line: _LineShape) -> tuple[Array, Array]:
    """The `spread` and `information` of `RowIntegral`."""
    k, n = mean.shape
    weights = rows.weights
    free = parameters(k, len(rows.x))
    b = line.along * np.sqrt(line.variance)
    cov = line.covs(across)
    spread = weights * cov
    both = np.vstack([rows.x, mean])
    squares = b[free.left[~free.linear]] * b[free.right[~free.linear] - free.p] * (2 * free.scale[~free.linear, None])
    cubes = (b[:, None] * (weights * line.skewness * squares)).reshape(-1, n)
    skewed = free.gradient((cubes @ both.T).reshape(k, len(squares), -1).transpose(0, 2, 1)) / 2
    information = free.on_vectors(spread, both) + free.in_body(spread, cov) / 2
    information[:, ~free.linear] += skewed
    information[~free.linear] += skewed.T
    information[np.ix_(~free.linear, ~free.linear)] += (weights * line.excess / 4 * squares) @ squares.T
    return spread, information


def _lines(view: View, frame: RowFrame, rows: Rows) -> Lines:
    return Lines(view.oracle, rows.origins.T, frame.moves[:1])


def _scale(frame: RowFrame, rows: Rows) -> Array:
    """Each row's standard deviation, as the frame has it. It is the same in every pass, so the cells are too."""
    return np.sqrt(1 + np.maximum(frame.white[0] @ np.tensordot(frame.white[0], rows.excess, 1), -0.99))[:, None]
