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
from ..objective import REST, STIFF, Move, Quadratic
from .barrier import Constraints
from .likelihood import RowAccumulator

_FLATTEST = 0.05  # the least share of the expected information that a step trusts the observed to be
_HELD = 1.1  # a step that leaves under this times `KEEP` of the least precision was held back by that constraint


class RowModel(NamedTuple):
    """Natural parameters, in a frame."""

    frame: RowFrame
    natural: Natural

    @classmethod
    def standard(cls, frame: RowFrame) -> "RowModel":
        """The frame's own normal."""
        return cls(frame, Natural.standard(frame.size, len(frame.coef)))

    @property
    def estimate(self) -> tuple[Array, Array]:
        """The coefficients, and the covariance of a row with typical errors, in the data's units."""
        cov = self.natural.cov
        return self.frame.undone(cov @ self.natural.nu, cov)


class RowQuadratic(Quadratic[RowModel]):
    """The score and the information that one pass has summed.

    Steps are vectors over the `free` parameters. `draws` and `pairs` are totals, and infinite if it is exact.

    Attributes
    ----------
    flatness
        The most that the expected information exceeds the observed, which multiplies the variance of a step from draws.
    weakest
        One row's least information about the coefficients, which is 1 without truncation or errors.
    """

    def __init__(
        self, model: RowModel, free: Array, sums: RowAccumulator, n: float, draws: float, pairs: float
    ) -> None:
        frame = model.frame
        self.parameters = model
        self.free = free
        self.sums = sums
        self.exact = draws == math.inf
        self.method = "exact" if self.exact else "rejection"
        self._n = n
        self._entries = parameters(frame.size, len(frame.coef))
        errors = None if frame.typical is None else (frame.white * np.sqrt(frame.typical))[:, frame.typical > 0]
        self._constraints = Constraints(model.natural, errors, self._entries, free)

        chosen = np.ix_(free, free)
        self._score = np.asarray(sums.score)[free] / n
        self._expected = self._hessian = np.asarray(sums.information)[chosen] / n
        self.flatness = 1.0
        if np.ndim(sums.missing_information) and len(free):
            missing = np.asarray(sums.missing_information)[chosen] / n
            self._hessian, self.flatness = _observed(self._expected, missing)
        if len(free) and not la.definite(self._hessian, 0.0):
            raise np.linalg.LinAlgError("the information is singular")
        linear = self._expected[np.ix_(self._entries.linear[free], self._entries.linear[free])]
        self.weakest = float(la.eigh(linear)[0][0]) if linear.size else math.inf

        self._whole = self._constraints.nearest(self._hessian, self._score)
        self.margin = self._margin()
        stiff = np.arange(REST + 1) == STIFF  # every direction's information is measured
        self.groups = np.zeros(len(stiff), np.int64)
        self.counts = stiff * len(free)
        self.seen = stiff * float(self._whole @ self._hessian @ self._whole) / max(len(free), 1)
        self.noise = stiff * self.flatness / draws
        # A covariance from so many pairs errs by √(2·parameters/pairs) of the expected information. And where the
        # observed one had to be raised, a step covers an unknown part of the way.
        raised = self.flatness >= 1 / _FLATTEST
        self.roughness = stiff * (2 * len(free) * self.flatness**2 / pairs + raised)

    @property
    def loglik(self) -> float:
        """Before the step, in the data's units, and without the probabilities of a selection."""
        return loglik_of(self.sums, self.parameters.frame, self._n)

    def loglik_after(self, move: Move[RowModel]) -> float:
        """As the quadratic predicts it, less the gain that the score's own noise promises."""
        promised = float((self._score - self._hessian @ move.step / 2) @ move.step)
        return self.loglik + self._n * (
            promised - move.gains[STIFF] * len(self.free) * self.noise[STIFF] / self.flatness
        )

    def trusted(self, gains: Array) -> float:
        """A step moves no row by more than its own spread."""
        return 1 / math.sqrt(max(gains[STIFF] ** 2 * self._whole @ self._expected @ self._whole, 1))

    def step(self, gains: Array) -> Array:
        """On a constraint, a share of the whole step would be biased, so the share of the score is solved for anew."""
        gain = gains[STIFF]
        return self._whole if gain == 1 else self._constraints.nearest(self._hessian, gain * self._score)

    def moved(self, step: Array) -> RowModel:
        return self.parameters._replace(natural=self.parameters.natural.stepped(self._constraints.step(step)))

    def distance(self, first: RowModel, second: RowModel) -> float:
        difference = (self._vector(first) - self._vector(second))[self.free]
        return float(difference @ self._expected @ difference) / max(len(self.free), 1)

    def _vector(self, model: RowModel) -> Array:
        """The natural parameters of any model, in this frame."""
        frame = self.parameters.frame
        coef, cov = model.estimate
        precision = np.linalg.inv(frame.white @ cov @ frame.white.T)
        slopes = frame.white @ np.linalg.solve(frame.terms.T, coef - frame.coef).T
        return self._entries.gradient(np.hstack([precision @ slopes, -precision / 2]))

    def _margin(self) -> Margin:
        natural = self.parameters.natural
        entries = self._entries
        floor = EXACT_FLOOR if self.exact else FLOOR
        least = float(la.eigh(natural.precision)[0][0])
        if entries.linear[self.free].all():
            return Margin(math.inf, 0.0, least, floor)
        value, direction = la.least_eigenpair(self.moved(self._whole).natural.precision)
        if value < _HELD * KEEP * least:
            unconstrained = self.moved(np.linalg.solve(self._hessian, self._score))
            value, direction = la.least_eigenpair(unconstrained.natural.precision)
        functional = entries.gradient(np.hstack([0 * natural.nu, np.outer(direction, direction)]))[self.free]
        return Margin(value, float(functional @ np.linalg.solve(self._hessian, functional)), least, floor)


def loglik_of(sums: RowAccumulator, frame: RowFrame, n: float) -> float:
    """Add the normal's constant, the frame's volume, and the maximum over the directions that are not fitted."""
    rank = frame.colour.shape[1]
    return sums.loglik - n * ((rank * math.log(2 * math.pi) + rank - frame.size) / 2 + frame.log_volume)


def _observed(expected: Array, missing: Array) -> tuple[Array, float]:
    """The observed information, raised where need be, since only a maximum makes it definite; and its flatness."""
    values, vectors = linalg.eigh(expected - missing, expected)
    half = expected @ vectors
    return (half * np.maximum(values, _FLATTEST)) @ half.T, 1 / min(max(values[0], _FLATTEST), 1)
