"""The mean of a row's outcomes after any truncation and censoring, and how it moves with the parameters.

For any function c of the outcomes, the slope of E c in a parameter is the covariance of c with that parameter's score.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._base import linalg as la
from .._base.types import Array
from .._data.scan import Block
from .._estimate.by_rows.fitted import CALLS_EACH, Fitted
from .._frame.row_frame import Rows
from .._frame.row_normals import Natural, RowNormals
from .._integrate.line import profiles
from .._integrate.stacked.quadrature import Quadrature
from .._integrate.stacked.row_draws import MOST_EACH, draw
from .._integrate.stacked.row_integral import RowError

_MEAN_DRAWS = 1 << 23, 1024  # in all, and for each row at least: its mean then errs by 3% of a residual
_SLOPE_DRAWS = 1 << 22, 256  # likewise for slopes, whose errors are averaged over the rows
_MOST = 65536  # draws for each row
_VALUES = 1 << 20  # in a block
_NODES = 64  # about the values that a row takes without draws

Limits = tuple[Array, Array]  # the two of censoring, each of shape (rows, k)


class Response(NamedTuple):
    """For some rows. Outcome j's slopes are in the coefficients, and then in the lower triangle of Σ.

    If each outcome depends on its own mean and variance alone, `by_mean` and `by_cov` have just that one entry.
    """

    value: Array  # (n, k)
    by_mean: Array  # (n, k, k or 1)
    by_cov: Array  # (n, k, entries or 1)


class Responses:
    """Those of one fit, for so many `rows`, which are best taken `block` at a time.

    Several outcomes that the region cuts need draws, unless their means are wanted without `slopes` and not `censored`.
    """

    def __init__(self, fitted: Fitted, truncated: bool, rows: int, seed: int, *, slopes: bool, censored: bool) -> None:
        self._fitted = fitted
        self._seed = seed
        k = len(fitted.cov)
        frame = fitted.frame() if truncated and fitted.cov.any() else None
        self._frame = frame = frame if frame and frame.rank else None
        exact = fitted.exact_integrator(frame, rows) if frame and (k == 1 or not (slopes or censored)) else None
        self._integrator = exact
        total, fewest = _SLOPE_DRAWS if slopes else _MEAN_DRAWS
        self.draws = int(np.clip(total // max(rows, 1), fewest, _MOST)) if frame and not exact else 0
        self.block = max(_VALUES // ((self.draws * k or _NODES) * (k if slopes else 1)), 1)

    def means(self, table: Array, limits: Limits | None, place: tuple[int, int]) -> Array:
        """For some rows, which `place` tells from all others. A row whose region is not found gets NaN."""
        means = self._fitted.linear(table)
        if not len(table) or not (self._frame or limits):
            return means
        try:
            with np.errstate(all="ignore"):
                if limits:
                    return self._clipped(table, means, limits, place)
                return means + self._shift(table, means, place)
        except RowError as error:
            means[error.row or 0] = np.nan
            return means

    def at(self, table: Array, limits: Limits, first: int, shifts: Iterable[Array]) -> Iterator[Response]:
        """For the rows from the `first` on, after each shift of their means. Draws need small ones."""
        means = self._fitted.linear(table)
        line = self._in_frame(table, means) if self._integrator else None
        try:
            for some in [shifts] if self.draws else ([shift] for shift in shifts):
                with np.errstate(all="ignore"):
                    found = (
                        self._drawn(self._sample(table, (first,)), means, *limits, some)
                        if self.draws
                        else [self._exact(line, means, *limits, shift) for shift in some]
                    )
                if (lost := np.isnan(found[0].value).any(1)).any():
                    raise RowError("its mean is NaN", int(lost.argmax()), 0)
                yield from found
        except RowError as error:
            raise not_found(first + (error.row or 0)) from None

    def _shift(self, table: Array, means: Array, place: tuple[int, int]) -> Array:
        """How far truncation alone moves the means."""
        frame = self._frame
        assert frame is not None
        if self._integrator:
            (found,) = self._integrator.integrate(self._fitted.view, frame, *self._in_frame(table, means), place)
            mean = found.mean.T
        else:
            # A rare row is given up after work in proportion to its draws, so it comes several times, for a few each.
            mean = self._cut(table, self._rng(place), MOST_EACH).mean(0, np.float64)
        return mean @ frame.colour[:, : frame.size].T

    def _clipped(self, table: Array, means: Array, limits: Limits, place: tuple[int, int]) -> Array:
        """The means after censoring too."""
        if self.draws and self._frame:
            values = means[:, None] + self._sample(table, place) @ self._frame.colour.T
            return np.clip(values, limits[0][:, None], limits[1][:, None]).mean(1)
        return self._exact(self._in_frame(table, means) if self._frame else None, means, *limits, 0 * means).value

    def _in_frame(self, table: Array, outcomes: Array) -> tuple[Rows, RowNormals]:
        """The search for a row's region starts from these outcomes."""
        assert self._frame is not None
        table = table.copy()
        table[:, self._fitted.outcomes] = outcomes
        rows = self._frame.rows(Block.of(table))
        return rows, RowNormals.of(Natural.standard(self._frame.size, len(self._frame.coef)), self._frame, rows)

    def _exact(
        self, line: tuple[Rows, RowNormals] | None, means: Array, low: Array, high: Array, shift: Array
    ) -> Response:
        """The limits cut the line into three pieces, on each of which c is linear in the standard residual z."""
        sd = np.sqrt(self._fitted.cov.diagonal())
        unit = np.where(sd > 0, sd, 1.0)
        centre = means + shift
        if line is None and not (np.isfinite(low).any() or np.isfinite(high).any()):
            return Response(centre, np.ones((*centre.shape, 1)), np.zeros((*centre.shape, 1)))
        a, b = ((each - centre) / unit for each in (low, high))
        far = np.full(a.shape, np.inf)
        pieces = [self._piece(line, shift / unit, *ends) for ends in ((-far, a), (a, b), (b, far))]
        log_mass, first, variance, skewness = np.array(pieces).swapaxes(0, 1)
        shares = np.exp(log_mass - log_mass.max(0))
        shares /= shares.sum(0)
        second = variance + first * first
        third = skewness * variance**1.5 + first * (3 * variance + first * first)
        a, b = np.where(shares[0] > 0, a, 0), np.where(shares[2] > 0, b, 0)
        value = shares[0] * a + shares[1] * first[1] + shares[2] * b
        by_z = (
            shares[0] * a * first[0]
            + shares[1] * second[1]
            + shares[2] * b * first[2]
            - value * (shares * first).sum(0)
        )
        by_square = (
            shares[0] * a * second[0]
            + shares[1] * third[1]
            + shares[2] * b * second[2]
            - value * (shares * second).sum(0)
        )
        # Summed piece by piece, a mean that is nearly its limit keeps its digits.
        mean = np.where(shares > 0, shares * np.array([low, centre + sd * first[1], high]), 0 * shares).sum(0)
        return Response(np.clip(mean, low, high), by_z[..., None], (by_square / (2 * unit))[..., None])

    def _piece(self, line: tuple[Rows, RowNormals] | None, shift: Array, a: Array, b: Array) -> Array:
        """The log mass, mean, variance and skewness of z between a and b."""
        if line and isinstance(self._integrator, Quadrature) and self._frame and (a < b).any():
            sign = np.sign(self._frame.colour.item())
            rows, normals = line
            ends = np.sort(sign * np.hstack([a + shift, b + shift]), axis=1)
            moved = normals._replace(mean=sign * shift.T)
            found = self._integrator.cumulants(self._fitted.view, self._frame, rows, moved, ends)[0][:4, :, None]
            found[1], found[3] = sign * found[1] - shift, sign * found[3]
        else:
            found = profiles.interval_cumulants(a.ravel(), b.ravel(), np.zeros(a.size), np.ones(a.size))[:4].reshape(
                4, *a.shape
            )
        empty = ~(a < b) | ~(found[0] > -np.inf)
        return np.where(empty, np.array([-np.inf, 0, 0, 0])[:, None, None], np.nan_to_num(found))

    def _rng(self, place: tuple[int, ...]) -> np.random.Generator:
        return np.random.default_rng([self._seed, *place])

    def _cut(self, table: Array, rng: np.random.Generator, each: int) -> Array:
        """The standard residuals that the region cuts, of shape (draws, rows, size). They are made `each` at a time."""
        frame, fitted, n = self._frame, self._fitted, len(table)
        assert frame is not None
        rows, normals = self._in_frame(np.tile(table, (self.draws // each, 1)), fitted.examples[0, fitted.outcomes])
        try:
            z = draw(fitted.view.oracle, frame, rows, normals, each, rng, CALLS_EACH * self.draws * n).z
        except RowError as error:
            raise RowError(error.reason, error.row and error.row % n, error.calls) from None
        return z.reshape(-1, n, frame.size)

    def _sample(self, table: Array, place: tuple[int, ...]) -> Array:
        """All the standard residuals, of shape (rows, draws, k)."""
        assert self._frame is not None
        cut = self._cut(table, rng := self._rng(place), self.draws)
        rest = rng.standard_normal((*cut.shape[:2], self._frame.colour.shape[1] - self._frame.size))
        return np.concatenate([cut, rest - rest.mean(0)], 2).swapaxes(0, 1)

    def _drawn(self, z: Array, means: Array, low: Array, high: Array, shifts: Iterable[Array]) -> list[Response]:
        """One sample serves every shift. It reweights the draws where the region cuts, and moves them elsewhere."""
        frame = self._frame
        assert frame is not None
        white = la.left_inverse(frame.colour)
        is_cut = np.arange(len(white)) < frame.size
        a, b = np.tril_indices(len(frame.colour))
        found = []
        for shift in shifts:
            step = (shift @ white.T)[:, None]
            weights = np.exp((z * step * is_cut).sum(2, keepdims=True))
            weights /= weights.sum(1, keepdims=True)
            values = np.clip(means[:, None] + (z + step * ~is_cut) @ frame.colour.T, low[:, None], high[:, None])
            value = (weights * values).sum(1)
            centred = (weights * (values - value[:, None])).swapaxes(1, 2)
            pulled = (z - step * is_cut) @ white
            found.append(
                Response(
                    value, centred @ pulled, centred @ (pulled[..., a] * pulled[..., b]) * np.where(a == b, 0.5, 1)
                )
            )
        return found


def not_found(row: int) -> ValueError:
    """The error for a row that has no mean."""
    return ValueError(f"row {row} has no mean after truncation: no part of the region was found for it")
