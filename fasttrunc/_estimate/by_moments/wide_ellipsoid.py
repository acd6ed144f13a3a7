"""Newton's method for a ball or an ellipsoid in many directions, where no feature needs to be chosen.

In coordinates z that make the normal standard and the shape diagonal, the information times a step costs only d². So
conjugate gradients solve for the whole Newton step. Only the change to new coordinates after each step costs d³.
The first steps change the diagonal alone, which needs no new coordinates.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import Model
from ..._integrate.quadric.ellipsoids import DiagonalShape, Ellipsoids
from ..._integrate.quadric.node_mixture import NodeMixture
from ..._integrate.simulation import ExhaustedError
from ..boundary import KEEP
from ..climbing import CLIMBED, FELL, Climbers
from ..outcome import Outcome

_DIAGONAL = 1e-4  # the squared length of a step, for one row, at which the diagonal has done what it can
_SETTLED = 1e-6  # over √n: that of a last step. It leaves about its square, which is 1e-6 standard errors
_ROUNDING = 1e-11  # in one row's log-likelihood, for each direction
_ROUNDS = 60  # of conjugate gradients
_ROUGH = 1e-3  # the share of the squared residual that they may leave. Near the maximum, it is the step's own length
_LEAST_PRECISION = 1e-3  # relative to the data's: nearer the boundary, the general loop decides


class _Point(NamedTuple):
    """The data are z = mean + root·y, where y whitens them. Diagonal matrices are vectors, here and in steps."""

    shape: DiagonalShape
    mean: Array
    root: Array
    log_volume: float  # of `root`

    def stepped(self, origin: Array, slope: Array, body: Array, *, turned: bool = True) -> "_Point | None":
        """Add slope·(z − origin) + ½(z − origin)ᵀ·body·(z − origin) to the log density; None if that is too far.

        Unless it is `turned`, the new point's shape is of no use.
        """
        scales, centre, constant = self.shape
        if body.ndim == 1:
            if body.max() > 1 - KEEP:
                return None
            unit = np.sqrt(1 - body)
            shift = (slope - body * origin) / (1 - body)
            shape = DiagonalShape(scales / (1 - body), unit * (centre - shift), constant)
            return _Point(shape, unit * (self.mean - shift), unit * self.root, self.log_volume + np.log(unit).sum())
        if np.vdot(body, body) > (1 - KEEP) ** 2 and not la.definite(-body, 1 - KEEP):
            return None
        factor = lapack.dpotrf(la.identity(len(body)) - body, lower=1)[0]
        shift = linalg.cho_solve((factor, True), slope - body @ origin)
        log_volume = self.log_volume + np.log(factor.diagonal()).sum()
        turn = factor.T
        if turned:
            half = lapack.dtrtri(factor, lower=1)[0] * np.sqrt(scales)
            scales, vectors = la.eigh(half @ half.T)
            scales = np.maximum(scales, np.finfo(float).eps * scales[-1])
            turn = blas.dtrmm(1.0, factor, vectors, lower=1).T
        root = turn * self.root if self.root.ndim == 1 else turn @ self.root
        return _Point(
            DiagonalShape(scales, turn @ (centre - shift), constant), turn @ (self.mean - shift), root, log_volume
        )

    def loglik(self, mixture: NodeMixture) -> float:
        """For one row, less a constant."""
        return float(self.log_volume - (np.vdot(self.root, self.root) + self.mean @ self.mean) / 2 - mixture.log_mass)


def solved_ellipsoid(frame: Model, ellipsoids: Ellipsoids, n: float) -> Outcome[Model] | None:
    """The whole fit, from a frame that whitens the data; None if the steps do not settle well inside the boundary."""
    shape, vectors = ellipsoids.diagonalised(frame)
    point: _Point | None = _Point(shape, np.zeros(frame.rank), np.ones(frame.rank), 0.0)
    try:
        for whole, goal in (False, _DIAGONAL), (True, max(_SETTLED / math.sqrt(n), _ROUNDING)):
            point = point and _InEllipsoid(ellipsoids, point, goal, whole=whole).summit()
    except ExhaustedError:
        return None
    if point is None or not la.definite(point.root @ point.root.T, -_LEAST_PRECISION):
        return None
    colour = np.linalg.solve(point.root.T, (frame.colour @ vectors).T).T
    return Outcome("converged", 0.0, "exact", parameters=Model.standard(frame.centre - colour @ point.mean, colour))


class _InEllipsoid(Climbers):
    """One set, which climbs over all the parameters, or else over the diagonal."""

    steps, halvings = 30, 8  # the general loop is better where more are needed

    def __init__(self, ellipsoids: Ellipsoids, point: _Point, goal: float, *, whole: bool) -> None:
        self._ellipsoids = ellipsoids
        self._point = point
        self._goal = goal
        self._whole = whole
        self._mixture, self._origin = ellipsoids.centred(point.shape)

    def summit(self) -> _Point | None:
        """The maximum, if it is reached."""
        arrived = self.ascend(np.array([self._goal]))[0]
        return self._point.stepped(self._origin, *self._step, turned=False) if arrived else None

    def aim(self, which: Array, renew: Array) -> float:
        point, mixture = self._point, self._mixture
        gap = point.mean - self._origin
        if self._whole:
            cov = np.diag(point.root**2) if point.root.ndim == 1 else point.root @ point.root.T
            score = gap, cov + np.outer(gap, gap) - mixture.cov
        else:
            score = gap, point.root**2 + gap * gap - (mixture.weights @ (mixture.means**2 + mixture.variances)).real
        self._step, length = _newton_step(mixture, score, self._goal)
        sunk = point.root.ndim == 1 and point.root.min() ** 2 < _LEAST_PRECISION
        return math.nan if sunk or math.isinf(length) else length

    def move(self, which: Array, share: float) -> int:
        if trial := self._point.stepped(self._origin, share * self._step[0], share * self._step[1]):
            there = self._ellipsoids.centred(trial.shape)
            if trial.loglik(there[0]) > self._point.loglik(self._mixture) - _ROUNDING * len(self._origin):
                self._point, (self._mixture, self._origin) = trial, there
                return CLIMBED
        return FELL


def _newton_step(mixture: NodeMixture, score: tuple[Array, Array], goal: float) -> tuple[tuple[Array, Array], float]:
    """With its squared length, or NaN. The preconditioner is the information of a single node with no mean."""
    weighted = mixture.variances.T * mixture.weights
    pairs = (
        weighted @ mixture.variances if score[1].ndim == 2 else (weighted * mixture.variances.T).sum(1)
    ).real.copy()
    scales = np.abs(weighted.sum(1).real), np.abs(pairs)

    def inner(first: tuple[Array, ...] | list[Array], second: tuple[Array, ...] | list[Array]) -> float:
        return float(first[0] @ second[0] + np.vdot(first[1], second[1]) / 2)

    step = [np.zeros(part.shape) for part in score]
    residual = [part.copy() for part in score]
    direction = [part / scale for part, scale in zip(residual, scales, strict=True)]
    size = first = inner(residual, direction)
    for _ in range(_ROUNDS):
        if size <= max(first * min(_ROUGH, first), _ROUGH * goal**2):
            return (step[0], step[1]), inner(step, score)
        image = mixture.covariance_times(direction[0], direction[1], pairs)
        if not (curvature := inner(direction, image)) > 0:
            break
        for part in range(2):
            step[part] += size / curvature * direction[part]
            residual[part] -= size / curvature * image[part]
        scaled = [part / scale for part, scale in zip(residual, scales, strict=True)]
        before, size = size, inner(residual, scaled)
        direction = [new + size / before * old for new, old in zip(scaled, direction, strict=True)]
    return (step[0], step[1]), math.nan
