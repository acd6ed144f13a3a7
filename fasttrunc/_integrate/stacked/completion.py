"""What hidden cells add to a row's terms, by the identities of Fisher and of Louis (1982).

The score is the complete row's, averaged over its box. So it is that of the row completed by its mean there, plus a
term in its covariance there. The observed information lacks the variance there of the complete row's score.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._data.scan import Block
from ..._frame.parameters import Parameters, parameters
from ..._frame.row_frame import RowFrame, Rows
from ..._frame.row_normals import Natural
from ..._frame.view import View
from ..._kernels.hidden import Mixture, MixtureScratch, add_linear_terms, add_mixtures
from .hidden_cells import HiddenCells, Part, Scaled, each_times

_STRIP = 1 << 14  # values in a factor of one matrix product, which stay in cache


class CellDraws(NamedTuple):
    """The draws for hidden cells: their number, the weight of their rows, and Σ weight²·`Nodes.noise`."""

    draws: int = 0
    weight: float = 0.0
    noise: float = 0.0

    def merge(self, other: "CellDraws") -> "CellDraws":
        """Append the rows of `other`."""
        return CellDraws(self.draws + other.draws, self.weight + other.weight, self.noise + other.noise)


class Completion:
    """Of one block. It moves each hidden cell to its mean in `rows`, which are the block in the frame.

    Attributes
    ----------
    log_masses
        Of the box of each row that has one, given the row's exact cells.
    loglik, variance
        What the log-likelihood of that lacks, and the simulation's variance in it.
    spread
        (k, k, rows): weight times the covariance of η. If all rows have the same errors, it is (k, k, 1): the sum.
    information
        Σ weight·Var(statistics).
    """

    def __init__(
        self, frame: RowFrame, model: Natural, cells: HiddenCells, view: View, block: Block, rows: Rows
    ) -> None:
        self._scaled = scaled = Scaled(frame, model, block, rows)
        self._free = free = parameters(frame.size, len(frame.coef))
        self._places = free.places
        # A row's own errors make η a dense function of its cells. Otherwise u stands for η until the end.
        own_errors = frame.typical is not None and rows.excess.shape[2] == len(block.x)
        self._to_statistic = model.cov @ scaled.colour.T if own_errors else None
        self._means = np.empty((len(scaled.which), free.p + free.k))
        self._means[:, : free.p] = x = rows.x.T[scaled.which]
        mean = model.cov @ model.nu
        self._means[:, free.p :] = x @ (mean if own_errors else scaled.colour @ mean).T
        self._moved = np.zeros_like(scaled.residual)  # from the stand-ins to the means
        self._half = np.zeros((free.size,) * 2)
        self._entries: list[tuple[Array, Array, Array]] = []
        self.log_masses = np.zeros(len(scaled.which))
        self.loglik = self.variance = 0.0
        self.drawn = CellDraws()
        for part in cells.parts(view, scaled, block.place):
            self._add(part)

        rows.y.T[scaled.which] += self._moved @ scaled.white.T
        if len(rows.residuals):
            rows.residuals.T[scaled.which] += self._moved * scaled.scale
        pairs, owners, values = map(np.concatenate, zip(*self._entries or [_NO_ENTRIES], strict=True))
        self._lower = pairs, owners, values
        self.spread = self._spreads() if own_errors else self._summed_spread()
        self.information = self._information(pairs, owners, values)

    def covs(self) -> Array:
        """The covariance of η in each row, of shape (k, k, rows)."""
        weights = self._scaled.block.weights
        covs = self._spreads() if weights is None else self._spreads() / weights
        if self._to_statistic is not None:
            return covs
        white = self._scaled.white
        return np.einsum("ab,bcn,dc->adn", white, covs, white, optimize=True)

    def _add(self, part: Part) -> None:
        scaled = self._scaled
        rows, hidden, normal, nodes = part
        weights = scaled.weights[rows]
        shift = np.einsum("ncj,nj->nc", nodes.points, nodes.shares)
        cells = rows[:, None], hidden
        self._moved[cells] = normal.mean + np.einsum("nmc,nc->nm", normal.gain, shift) - scaled.residual[cells]

        # The density at the box's mean is lower than at the conditional mean, from which the integral is measured.
        fall = np.einsum("na,nab,nb->n", shift, normal.precision, shift) / 2
        volume = (normal.log_determinant + hidden.shape[1] * math.log(2 * math.pi)) / 2
        self.loglik += float(weights @ (nodes.log_mass + fall + volume + np.log(scaled.scale)[hidden].sum(1)))
        self.log_masses[rows] = nodes.log_mass
        if nodes.drawn:
            self.variance += float(np.sum(weights**2 * nodes.variance))
            self.drawn = self.drawn.merge(CellDraws(nodes.drawn, weights.sum(), np.sum(weights**2 * nodes.noise)))

        mixture = Mixture(hidden, normal.gain, normal.residual, nodes.points - shift[..., None], nodes.shares)
        deviation = scaled.residual[rows] + self._moved[rows]
        if self._to_statistic is not None:
            whole = self._to_statistic @ scaled.precision[rows]
            deviation = each_times(whole, deviation)
            loads = np.take_along_axis(whole, hidden[:, None], 2)
            active = np.tile(np.arange(self._free.k), (len(rows), 1))
            residual = loads @ normal.residual @ loads.transpose(0, 2, 1)
            mixture = mixture._replace(active=active, gain=loads @ normal.gain, residual=residual)
        self._means[rows, self._free.p :] += deviation
        self._add_mixture(rows, mixture)

    def _add_mixture(self, rows: Array, mixture: Mixture) -> None:
        m, count = mixture.active.shape[1], mixture.shares.shape[1]
        a, b = np.tril_indices(m)
        places = np.column_stack([a, b, a])
        features = m + len(places)
        gram, negative = np.zeros((2, features, features))
        scratch = MixtureScratch(np.empty((m, count)), np.empty((features, count)), gram, negative, places)
        weights = self._scaled.weights[rows]
        cov = np.empty((len(rows), m, m))
        mixture = Mixture(*map(np.ascontiguousarray, mixture))
        add_mixtures(mixture, self._means[rows], weights, self._places, cov, self._half, scratch)
        first, second = mixture.active[:, a], mixture.active[:, b]
        pairs = np.maximum(first, second) * self._free.k + np.minimum(first, second)
        self._entries.append((pairs.ravel(), np.repeat(rows, len(a)), (cov[:, a, b] * weights[:, None]).ravel()))

    def _summed_spread(self) -> Array:
        k = self._free.k
        pairs, _, values = self._lower
        lower = np.bincount(pairs, values, k * k).reshape(k, k)
        return (self._scaled.white @ (lower + np.tril(lower, -1).T) @ self._scaled.white.T)[..., None]

    def _spreads(self) -> Array:
        k = self._free.k
        pairs, rows, values = self._lower
        spread = np.zeros((k, k, len(self._scaled.block.x)))
        own = self._scaled.which[rows]
        spread[pairs // k, pairs % k, own] = spread[pairs % k, pairs // k, own] = values
        return spread

    def _information(self, pairs: Array, rows: Array, values: Array) -> Array:
        free = self._free
        q = free.p + free.k
        order = np.argsort(pairs.astype(np.int16), kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(pairs, minlength=free.k**2)))
        scratch = np.empty((2, max(_STRIP // q, q), q)), np.empty((q, q))
        add_linear_terms(starts, rows[order], values[order], self._means, self._places, self._half, *scratch)
        half = self._half
        if self._to_statistic is None:
            half = _whitened(free, self._scaled.white, half)
        half *= free.scale * free.scale[:, None]
        return half + half.T


_NO_ENTRIES = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)


def _whitened(free: Parameters, white: Array, matrix: Array) -> Array:
    """Carry both axes of a matrix from the products of u to those of white·u."""
    k = free.k
    i, j = np.triu_indices(k)
    places = free.places[:, free.p :]
    linear = k * free.p
    for _ in range(2):
        out = np.empty(matrix.shape)
        out[:linear] = (white @ matrix[:linear].reshape(k, -1)).reshape(linear, -1)
        squares = white @ (white @ matrix[places].reshape(k, -1)).reshape(k, k, -1)
        out[linear:] = squares[i, j]
        matrix = np.ascontiguousarray(out.T)
    return matrix
