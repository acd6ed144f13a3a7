"""The Newton step when the rows that were lost have been counted. `count` has the formulas.

The count can pin the mass a million times as tightly as the rows do. So a step is that of sequential quadratic
programming, with μ as the Lagrange multiplier. The count's own term is kept whole, and not made quadratic.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import Model
from ..._integrate.interface import Integral
from ..climbing import escape
from ..count import RESOLVED, RESOLVED_EXACTLY, Count, RowsAlone
from ..family import Family
from .information import Information, inner

_FAINT = 1e-9  # a squared γ that says nothing of the multiplier, as at a centre of symmetry
_LEAST_SIGNAL = 0.25  # the share of γ's squared length that is taken to be real, however noisy it is
_ROUNDS = 12  # of conjugate gradients, at most
_SOLVED = 1e-4  # the squared relative error that a step may keep
FLATTEST = 0.05  # the least share of its first two terms that the information is trusted to be
_NEAR = 0.01  # a saddle is looked for when the squared length of the step is below this
_CONCAVE = 0.1  # the likelihood has no saddle where μ/(1 − α) is below this
_MOST_WEIGHT = 4.0  # of μ/(1 − α), by which the information's last term multiplies the error of an approximate H
_ERROR_OF_H = 0.15  # relative, when it is approximate


class Odds(NamedTuple):
    """The log odds ℓ of the region's mass, as one batch measured them."""

    log: float
    variance: float
    gradient: Array  # γ
    shared: float = 0.0  # what γ·score lacks on average, since the two have the same noise

    @property
    def lost(self) -> float:
        """1 − α."""
        return float(special.expit(-self.log))

    def squared_length(self, image: Array) -> float:
        """γ·image, for γ itself or H⁻¹γ, less what noise adds to it."""
        whole = max(inner(self.gradient, image), 1e-300)
        return max(whole - self.shared / self.lost, _LEAST_SIGNAL * whole)


class CountedStep:
    """From the Newton step of the rows alone, for the score with the multiplier `guess`, to that with the count.

    Attributes
    ----------
    normal
        H⁻¹γ: the step that changes ℓ at the least cost to the rows.
    leverage, curvature, share
        γᵀH⁻¹γ; w; and the share of the information about ℓ that is the count's.
    log_odds, alone
        Those that the step predicts; and those that it would without the count.
    flatness
        The factor by which the information's last term may raise the variance of a step.
    """

    def __init__(self, model: Model, family: Family, batch: Integral, count: Count, odds: Odds) -> None:
        """The multiplier that leaves the shortest score is the guess."""
        self.count = count
        self.odds = odds
        self._model = model
        self._family = family
        self._exact = batch.exact
        self._score = family.project(model.data_moments - controlled(batch), model)
        along = inner(self._score, odds.gradient) + odds.shared
        guess = (_FAINT * count.multiplier(odds.log) - along) / (_FAINT + odds.squared_length(odds.gradient))
        self.guess = min(max(guess, -count.ratio), 1.0)

    def amendment(self, information: Information, step: Array) -> Array:
        """What must be added to that step. It sets the attributes."""
        count, odds = self.count, self.odds
        self._information = information
        precise = self._exact and information.features.complete  # if not, the errors of H must not be multiplied
        self._resolved = odds.lost >= (RESOLVED_EXACTLY if precise else max(RESOLVED, abs(self.guess) / _MOST_WEIGHT))
        self.normal = self._inverse(odds.gradient)
        self.leverage = odds.squared_length(self.normal)
        alone = odds.log + inner(odds.gradient, step - self.guess * self.normal) + odds.shared
        self.alone = RowsAlone(alone, self.leverage)
        self.log_odds = count.balanced(alone, self.leverage)
        self.curvature = count.curvature(self.log_odds)
        self.share = 1 - 1 / (1 + self.curvature * self.leverage)

        scoring = step + (count.multiplier(self.log_odds) - self.guess) * self.normal
        whole = self._observed(scoring)
        score = self._score + count.multiplier(odds.log) * odds.gradient
        length = self._squared_length(scoring)
        if (self._exact or length > _NEAR) and inner(score, whole) <= 0:
            whole = scoring
        self.flatness = max(self._squared_length(whole) / (length or 1), 1)
        if not self._resolved and abs(self.guess) > _CONCAVE:
            self.flatness = 1 / FLATTEST
        elif self._resolved and length < _NEAR and abs(self.guess) > _CONCAVE * odds.lost:
            least, direction = self._flattest()
            unsure = 0.0 if precise else _ERROR_OF_H * abs(self.guess) / odds.lost
            self.flatness = max(self.flatness, 1 / max(least - unsure, FLATTEST))
            if least + unsure < 0:  # a saddle
                whole = scoring + escape(inner(score, direction)) * direction
        return whole - step

    def outside_excess(self, step: Array) -> Array:
        """(Var_out t − Var_in t)·step, where the batch can show it."""
        odds = self.odds
        if not self._resolved:
            return 0 * step
        whole = self._family.project(self._model.covariance_times(step), self._model)
        along = (1 - odds.lost) * inner(odds.gradient, step)
        return la.symmetric((whole - self._information.times(step)) / odds.lost - along * odds.gradient)

    def weakest_leverage(self) -> float:
        """As in `Margin`. The count holds a small precision far more firmly than the rows do."""
        model = self._model
        axis = np.eye(1, model.rank + 1, 1 + int(model.t.argmin()))
        functional = self._family.project(2 * axis.T @ axis, model)
        return self._squared_length(self._observed(self._preconditioned(functional)))

    def _inverse(self, score: Array) -> Array:
        information = self._information
        return score + information.to_step(information.excess(information.coordinates(score)))

    def _preconditioned(self, score: Array) -> Array:
        """P⁻¹·score, where P is the information's first two terms."""
        return self._inverse(score) - self.normal * (self.share * inner(self.normal, score) / self.leverage)

    def _observed(self, scoring: Array) -> Array:
        """From the solution for P to that for the whole information, by conjugate gradients."""
        length = self._squared_length(scoring)
        step = scoring
        residual = -self.guess * self.outside_excess(scoring)
        direction = image = 0 * step  # the image is P·direction
        before = math.inf
        for _ in range(_ROUNDS):
            move = self._preconditioned(residual)
            size = inner(residual, move)
            if size <= length * (min(_SOLVED, length) if self._exact else _SOLVED):
                break
            direction = move + size / before * direction
            image = residual + size / before * image
            whole = image + self.guess * self.outside_excess(direction)
            if inner(direction, whole) < FLATTEST * inner(direction, image):
                break
            share = size / inner(direction, whole)
            step = step + share * direction
            residual = residual - share * whole
            before = size
        return step

    def _flattest(self) -> tuple[float, Array]:
        """The least ratio of the information to P, and its direction, among some steps of a Krylov space."""
        model = self._model
        start = np.random.default_rng(0).standard_normal((model.rank + 1,) * 2)
        start[0, 0] = 0
        score = self._family.project(start + start.T, model)
        steps: list[Array] = []
        scores: list[Array] = []  # P·step
        images: list[Array] = []  # the last term·step
        for _ in range(min(_ROUNDS, self._family.size(model.rank))):
            whole = inner(score, self._preconditioned(score))
            for step, earlier in zip(steps, scores, strict=True):
                score = score - inner(step, score) * earlier
            step = self._preconditioned(score)
            if (size := inner(score, step)) <= _SOLVED**2 * whole:
                break
            steps.append(step / math.sqrt(size))
            scores.append(score / math.sqrt(size))
            images.append(score := self.guess * self.outside_excess(steps[-1]))
        values, vectors = la.eigh(np.array([[inner(step, image) for step in steps] for image in images]))
        return 1 + float(values[0]), np.tensordot(vectors[:, 0], steps, 1)

    def _squared_length(self, step: Array) -> float:
        return self._information.squared_length(step) + self.curvature * inner(self.odds.gradient, step) ** 2


def controlled(batch: Integral) -> Array:
    """The batch's moments, less the error that its control variate explains."""
    moments = batch.moments.astype(np.float64)
    return moments if batch.control is None else moments - batch.control.mean(0)
