"""The mean of a row's outcomes after any truncation and censoring, and how it moves with the parameters.

For any function c of the outcomes, the slope of E c in a parameter is the covariance of c with that parameter's score.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._base import linalg as la
from .._base.types import Array
from .._data.scan import Block
from .._estimate.by_rows.fitted import Fitted
from .._frame.row_frame import Rows
from .._frame.row_normals import Natural, RowNormals
from .._integrate.line import profiles
from .._integrate.stacked.quadrature import Quadrature
from .._integrate.stacked.row_draws import draw
from .._integrate.stacked.row_integral import RowError

_DRAWS = 1 << 22  # in all
_FEWEST = 256  # draws for each row
_MOST = 65536  # draws for each row
_CALLS_EACH = 1e5  # for one draw, at most
_VALUES = 1 << 20  # in a block
_NODES = 64  # about the values that a row takes without draws


class Response(NamedTuple):
    """For some rows. Outcome j's slopes are in the coefficients, and then in the lower triangle of Σ.

    If each outcome depends on its own mean and variance alone, `by_mean` and `by_cov` have just that one entry.
    """

    value: Array  # (n, k)
    by_mean: Array  # (n, k, k or 1)
    by_cov: Array  # (n, k, entries or 1)


class Responses:
    """Those of one fit, for so many `rows`. `limits` are the two of censoring, each of shape (rows or 1, k)."""

    def __init__(self, fitted: Fitted, truncated: bool, limits: tuple[Array, Array], rows: int, seed: int) -> None:
        self._fitted = fitted
        k = len(fitted.cov)
        self._limits = [np.broadcast_to(each, (rows, k)) for each in limits]
        self._seed = seed
        self._frame = frame = fitted.frame() if truncated and fitted.cov.any() else None
        self._line = None
        if frame and not frame.rank:
            self._frame = None
        elif frame and k == 1:
            self._line = Quadrature.applied(fitted.view, frame, frame.rows(Block.of(fitted.examples)), 1, np.inf)[0]
        self.draws = int(np.clip(_DRAWS // max(rows, 1), _FEWEST, _MOST)) if self._frame and not self._line else 0
        size = max(_VALUES // ((self.draws * k or _NODES) * k), 1)
        self.blocks = [slice(first, first + size) for first in range(0, rows, size)]

    def at(self, table: Array, which: slice, shifts: Iterable[Array]) -> Iterator[Response]:
        """For `which` rows, whose table this is, after each shift of their means. Draws need small ones."""
        means = self._fitted.linear(table)
        low, high = (each[which] for each in self._limits)
        line = self._in_frame(table, means) if self._line else None
        try:
            for some in [shifts] if self.draws else ([shift] for shift in shifts):
                with np.errstate(all="ignore"):
                    found = (
                        self._drawn(table, means, low, high, some, which)
                        if self.draws
                        else [self._exact(line, means, low, high, shift) for shift in some]
                    )
                if (lost := np.isnan(found[0].value).any(1)).any():
                    raise RowError("its mean is NaN", int(lost.argmax()), 0)
                yield from found
        except RowError as error:
            raise ValueError(
                f"row {which.start + (error.row or 0)} has no mean after truncation: "
                "no part of the region was found for it"
            ) from None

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
        if line and self._line and self._frame:
            sign = np.sign(self._frame.colour.item())
            rows, normals = line
            ends = np.sort(sign * np.hstack([a + shift, b + shift]), axis=1)
            moved = normals._replace(mean=sign * shift.T)
            found = self._line.cumulants(self._fitted.view, self._frame, rows, moved, ends)[0][:4, :, None]
            found[1], found[3] = sign * found[1] - shift, sign * found[3]
        else:
            found = profiles.interval_cumulants(a.ravel(), b.ravel(), np.zeros(a.size), np.ones(a.size))[:4].reshape(
                4, *a.shape
            )
        empty = ~(a < b) | ~(found[0] > -np.inf)
        return np.where(empty, np.array([-np.inf, 0, 0, 0])[:, None, None], np.nan_to_num(found))

    def _drawn(
        self, table: Array, means: Array, low: Array, high: Array, shifts: Iterable[Array], which: slice
    ) -> list[Response]:
        """One set of draws serves every shift. It reweights them where the region cuts, and moves them elsewhere."""
        frame, fitted = self._frame, self._fitted
        assert frame is not None
        rng = np.random.default_rng([self._seed, which.start])
        rows, normals = self._in_frame(table, fitted.examples[0, fitted.outcomes])
        cut = draw(fitted.view.oracle, frame, rows, normals, self.draws, rng, _CALLS_EACH * self.draws * len(table)).z
        rest = rng.standard_normal((*cut.shape[:2], frame.colour.shape[1] - frame.size))
        z = np.concatenate([cut, rest - rest.mean(0)], 2).swapaxes(0, 1)
        white = la.left_inverse(frame.colour)
        is_cut = np.arange(len(white)) < frame.size
        a, b = np.tril_indices(len(fitted.cov))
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
