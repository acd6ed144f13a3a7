"""The quadratic model of one pass over the rows, with the information held as a full matrix."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.parameters import parameters
from ..._frame.row_frame import RowFrame
from ..._frame.row_normals import Natural
from ..boundary import EXACT_FLOOR, FLOOR, KEEP, Margin
from ..climbing import Height, escape
from ..objective import NONLINEAR, REST, STIFF, Move, Quadratic
from .barrier import Constraints
from .likelihood import RowAccumulator

TOO_FLAT = "the likelihood is too nearly flat in some direction for draws to show a maximum"
_FLATTEST = 0.05  # the least share of the expected information that a step trusts the observed to be
_FLATTEST_DRAWN = 0.003  # the highest floor on that share with draws, where the likelihood need not be concave
_NO_INFORMATION = 1e-3  # without draws, the information of this share of one row is taken for zero
_ROUNDING = 1e-7  # so is a share within the error of cubature
_LEAST_DRAWN = 0.5  # rows' worth of information: with less, draws cannot tell a maximum from a slow rise without end
_STILL = 0.01  # a step's squared length, in standard errors, at which the score has all but vanished
_HELD = 1.1  # a step that leaves under this times `KEEP` of the least precision was held back by that constraint


class RowModel(NamedTuple):
    """Natural parameters, in a frame."""

    frame: RowFrame
    natural: Natural

    @classmethod
    def standard(cls, frame: RowFrame) -> "RowModel":
        """The frame's own normal."""
        return cls(frame, Natural.standard(frame.size, len(frame.coef)))

    @classmethod
    def of(cls, frame: RowFrame, coef: Array, cov: Array) -> "RowModel":
        """The model with this `estimate`."""
        precision = np.linalg.inv(frame.white @ cov @ frame.white.T)
        slopes = frame.white @ np.linalg.solve(frame.terms.T, coef - frame.coef).T
        return cls(frame, Natural(precision @ slopes, precision))

    @property
    def estimate(self) -> tuple[Array, Array]:
        """The coefficients, and the covariance of a row with typical errors, in the data's units."""
        cov = self.natural.cov
        return self.frame.undone(cov @ self.natural.nu, cov)


class RowQuadratic(Quadratic[RowModel]):
    """The score and the information that one pass has summed.

    Steps are vectors over the `free` parameters. `draws` and `pairs` are totals, and infinite if it is exact.
    Unless the likelihood is `concave` but for measurement errors, it may be all but flat, or have saddles.

    Attributes
    ----------
    flatness
        The most that the expected information exceeds the observed, which multiplies the variance of a step from draws.
    raised
        Whether the observed information was too slight to be measured in some direction, and had to be raised.
    weakest
        One row's least information about the coefficients, which is 1 without truncation or errors.
    flattest
        A step along which the likelihood has very little curvature, if there is one.
    flat
        Whether it has none there, and the score has vanished.
    """

    def __init__(
        self, model: RowModel, free: Array, sums: RowAccumulator, n: float, draws: float, pairs: float, *, concave: bool
    ) -> None:
        frame = model.frame
        self.parameters = model
        self.free = free
        self.sums = sums
        self.height = height_of(sums, frame, n)
        self.exact = draws == math.inf
        self.method = "exact" if self.exact else "rejection"
        self._n = n
        self._entries = parameters(frame.size, len(frame.coef))
        errors = None if frame.typical is None else (frame.white * np.sqrt(frame.typical))[:, frame.typical > 0]
        self._constraints = Constraints(model.natural, errors, self._entries, free)

        chosen = np.ix_(free, free) if len(free) < self._entries.size else ...
        self._score = np.asarray(sums.score)[free] / n
        self._expected = self._hessian = np.asarray(sums.information)[chosen] / n
        self.flatness = 1.0
        self.flattest: Array | None = None
        self.flat = False
        floor = max(_NO_INFORMATION / n, _ROUNDING) / 10
        if not self.exact:  # twice the error of the information
            floor = min(max(2 * math.sqrt(2 * len(free) / pairs), _LEAST_DRAWN / n, floor), _FLATTEST_DRAWN)
        floor = _FLATTEST if concave else floor
        spectrum: tuple[Array, Array] | None = None
        if np.ndim(sums.missing_information) and len(free):
            self._hessian = self._expected - np.asarray(sums.missing_information)[chosen] / n
            if not (self.exact and la.definite(self._hessian - _FLATTEST * self._expected, 0.0)):
                values, vectors = spectrum = linalg.eigh(self._hessian, self._expected)
                self._hessian, self.flatness = _raised(self._expected, values, vectors, floor, concave=concave)
        self._factor = np.linalg.cholesky(self._hessian)
        linear = (self._expected if concave else self._hessian)[
            np.ix_(self._entries.linear[free], self._entries.linear[free])
        ]
        self.weakest = float(la.eigh(linear)[0][0]) if linear.size else math.inf

        self._whole = self._nearest(self._score)
        if spectrum and not concave:
            self._examine(*spectrum, floor)
            self.bend = _bend(spectrum[0], self._whole @ self._expected @ spectrum[1], floor)
        self.margin = self._margin()
        stiff = np.arange(REST + 1) == STIFF  # every direction's information is measured
        self.groups = np.zeros(len(stiff), np.int64)
        self.counts = stiff * len(free)
        self.seen = stiff * float(self._whole @ self._hessian @ self._whole) / max(len(free), 1)
        self.noise = stiff * self.flatness / draws
        # A covariance from so many pairs errs by √(2·parameters/pairs) of the expected information. And where the
        # observed one had to be raised, a step covers an unknown part of the way.
        self.raised = self.flatness >= 1 / floor
        self.roughness = stiff * (2 * len(free) * self.flatness**2 / pairs + self.raised)

    @property
    def loglik(self) -> float:
        """Before the step, in the data's units, and without the probabilities of a selection."""
        return self._n * self.height.value

    def loglik_after(self, move: Move[RowModel]) -> tuple[float, float]:
        """As the quadratic predicts it, less the gain that the score's own noise promises; and its variance.

        For hidden cells that noise is only bounded, so the whole correction counts as uncertain. And a step of length
        ℓ gains what it promises only to within a share 2ℓ, as in `quadratic_remainder`.
        """
        promised = float((self._score - self._hessian @ move.step / 2) @ move.step)
        spurious = self._n * move.gains[STIFF] * len(self.free) * self.noise[STIFF] / self.flatness
        variance = self.sums.variance + (spurious**2 if self.sums.drawn.weight else 0.0)
        if not self.exact:
            variance += (self._n * promised) ** 2 * NONLINEAR * float(move.step @ self._expected @ move.step)
        return self.loglik + self._n * promised - spurious, variance

    @property
    def reach(self) -> float:
        """The mean square by which the whole step moves a row, in units of its own spread."""
        return float(self._whole @ self._expected @ self._whole)

    def trusted(self, gains: Array) -> float:
        """A step moves no row by more than that spread."""
        return 1 / math.sqrt(max(gains[STIFF] ** 2 * self.reach, 1))

    def step(self, gains: Array) -> Array:
        """On a constraint, a share of the whole step would be biased, so the share of the score is solved for anew."""
        gain = gains[STIFF]
        return self._whole if gain == 1 else self._nearest(gain * self._score)

    def moved(self, step: Array) -> RowModel:
        return self.parameters._replace(natural=self.parameters.natural.stepped(self._constraints.step(step)))

    def distance(self, first: RowModel, second: RowModel) -> float:
        difference = (self._vector(first) - self._vector(second))[self.free]
        return float(difference @ self._expected @ difference) / max(len(self.free), 1)

    def _solved(self, score: Array) -> Array:
        return linalg.cho_solve((self._factor.T, False), score, check_finite=False) if len(score) else score

    def _nearest(self, score: Array) -> Array:
        return self._constraints.nearest(self._hessian, score, self._solved(score))

    def _examine(self, values: Array, vectors: Array, floor: float) -> None:
        """Where the score has all but vanished, the information must show a maximum."""
        flattest = np.abs(values).argmin()
        if abs(values[flattest]) < _FLATTEST:
            self.flattest = self._constraints.step(vectors[:, flattest])
        if self._n * self._whole @ self._hessian @ self._whole > (_STILL if self.exact else len(values)):
            return
        if self.exact and abs(values[flattest]) < 10 * floor:
            self.flat = True
        elif values[0] < (0.0 if self.exact else -_FLATTEST) and self.parameters.frame.typical is None:
            self._score = self._score + escape(self._score @ vectors[:, 0]) * self._hessian @ vectors[:, 0]
            self._whole = self._nearest(self._score)
        elif not self.exact and values[0] < floor and self.parameters.frame.typical is None:
            self.doubt = TOO_FLAT

    def _vector(self, model: RowModel) -> Array:
        """The natural parameters of any model, in this frame."""
        natural = RowModel.of(self.parameters.frame, *model.estimate).natural
        return self._entries.gradient(np.hstack([natural.nu, -natural.precision / 2]))

    def _margin(self) -> Margin:
        natural = self.parameters.natural
        entries = self._entries
        floor = EXACT_FLOOR if self.exact else FLOOR
        least = float(la.eigh(natural.precision)[0][0])
        if entries.linear[self.free].all():
            return Margin(math.inf, 0.0, least, floor)
        value, direction = la.least_eigenpair(self.moved(self._whole).natural.precision)
        if value < _HELD * KEEP * least:
            unconstrained = self.moved(self._solved(self._score))
            value, direction = la.least_eigenpair(unconstrained.natural.precision)
        functional = entries.gradient(np.hstack([0 * natural.nu, np.outer(direction, direction)]))[self.free]
        return Margin(value, float(functional @ self._solved(functional)), least, floor)


def height_of(sums: RowAccumulator, frame: RowFrame, n: float) -> Height:
    """Add the normal's constant, the frame's volume, and the maximum over the directions that are not fitted."""
    rank = frame.colour.shape[1]
    constant = (rank * math.log(2 * math.pi) + rank - frame.size) / 2 + frame.log_volume
    return Height(sums.loglik / n - constant, sums.variance / n**2)


def _bend(values: Array, step: Array, floor: float) -> float:
    """For a step in the eigenvectors of the observed information, which has the shares `values` of the expected.

    The missing part of the information changes as fast as the complete rows' does. So a step is off by a share 2ℓ of
    itself, where ℓ is its length in their metric. That error lies in few directions, so it is not spread over all.
    """
    seen = np.clip(values, floor, 1)
    squares = (step * (1 - seen)) ** 2
    return min(NONLINEAR * float(squares.sum()), 1) * float(squares @ seen)


def _raised(expected: Array, values: Array, vectors: Array, floor: float, *, concave: bool) -> tuple[Array, float]:
    """The observed information from its spectrum, made definite, as only a maximum need make it; and its flatness."""
    values = np.where(values > 0, np.maximum(values, floor), _FLATTEST if concave else np.maximum(-values, _FLATTEST))
    half = expected @ vectors
    return (half * values) @ half.T, 1 / min(float(values.min()), 1)
