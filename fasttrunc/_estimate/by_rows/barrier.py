"""A Newton step that keeps the precision positive, and the true covariance semi-definite."""

import math

import numpy as np
from scipy import linalg

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.parameters import Parameters
from ..._frame.row_normals import Natural
from .likelihood import RowAccumulator

KEEP = 0.25  # the share of its precision that a step leaves any direction
_FLATTEST = 0.05  # the least share of the expected information that a step trusts the observed to be
# The barrier's weight, for one row's information: the first; the last, as a share of what pressing on to a constraint gains;
# and the last where an estimate may lie on a constraint, as a singular one does.
_FIRST_WEIGHT, _LAST_WEIGHT, _FINE_WEIGHT = 0.1, 1e-4, 1e-13
_TOUCHING = 1e-10  # of a constraint's own scale: any nearer, and rounding would decide on which side a step ends
_TO_BOUNDARY, _MAX_ROUNDS = 0.9, 200  # of the way there, at most, which matches the weight's fall by 10


class Newton:
    """The quadratic model of one pass.

    Attributes
    ----------
    length
        The squared length of the whole allowed step, in standard errors.
    share
        How much of it moves no row by more than its own spread.
    flatness
        The most that the expected information exceeds the observed, which multiplies the variance of a step from draws.
    weakest
        One row's least information about the coefficients, which is 1 without truncation or errors.
    least, margin, leverage
        The least precision now; what a step without constraints would leave; and that one's sampling variance.
    """

    def __init__(
        self, model: Natural, errors: Array | None, entries: Parameters, free: Array, total: RowAccumulator, n: float
    ) -> None:
        chosen, self._constraints, self._n = np.ix_(free, free), _Constraints(model, errors, entries, free), n
        self._gradient, expected = np.asarray(total.gradient)[free] / n, np.asarray(total.information)[chosen] / n
        self._hessian, self.flatness = expected, 1.0
        if np.ndim(total.missing_information) and len(free):
            self._hessian, self.flatness = observed(expected, np.asarray(total.missing_information)[chosen] / n)
        if len(free) and not la.definite(self._hessian, 0.0):
            raise np.linalg.LinAlgError("the information is singular")
        linear = np.ix_(entries.linear[free], entries.linear[free])
        self.weakest = float(la.eigh(expected[linear])[0][0]) if expected[linear].size else math.inf
        self._whole = self._constraints.nearest(self._hessian, self._gradient)
        self.length = n * float(self._whole @ self._hessian @ self._whole)
        self.share = 1 / math.sqrt(max(self._whole @ expected @ self._whole, 1))
        self.least, self.margin, self.leverage = float(la.eigh(model.precision)[0][0]), math.inf, 0.0
        if not entries.linear[free].all():
            body = self._constraints.step(np.linalg.solve(self._hessian, self._gradient))[:, entries.p :]
            self.margin, direction = la.least_eigenpair(model.precision - body)
            functional = entries.gradient(np.hstack([0 * model.nu, np.outer(direction, direction)]))[free]
            self.leverage = float(functional @ np.linalg.solve(self._hessian, functional)) / n

    def taken(self, share: float) -> tuple[Array, float]:
        """The allowed step for this share of the gradient, and the gain in likelihood that it promises."""
        vector = self._whole if share == 1 else self._constraints.nearest(self._hessian, share * self._gradient)
        return self._constraints.step(vector), self._n * float((self._gradient - self._hessian @ vector / 2) @ vector)


def observed(information: Array, missing_information: Array) -> tuple[Array, float]:
    """The observed information, raised where need be, since only a maximum makes it definite; and its flatness."""
    values, vectors = linalg.eigh(information - missing_information, information)
    half = information @ vectors
    return (half * np.maximum(values, _FLATTEST)) @ half.T, 1 / min(max(values[0], _FLATTEST), 1)


class _Constraints:
    """What a step Θ must leave positive definite: (1 − KEEP)·T − Θ, and with typical errors RRᵀ, I − Rᵀ(T − Θ)R.

    The second says that Σ = (T − Θ)⁻¹ − RRᵀ is. Both are linear, so the nearest allowed step is a convex problem.
    """

    def __init__(self, model: Natural, errors: Array | None, entries: Parameters, free: Array) -> None:
        self._entries, self._free, t = entries, free, model.precision
        self._constraints = [((1 - KEEP) * t, np.eye(len(t)), -1.0)]
        if errors is not None and errors.size:
            self._constraints.append((np.eye(errors.shape[1]) - errors.T @ t @ errors, errors, 1.0))
        self._inside = entries.gradient(np.hstack([0 * model.nu, (1 - KEEP) * t / 4]))[free]

    def step(self, vector: Array) -> Array:
        """The step with these free parameters."""
        full = np.zeros(self._entries.size)
        full[self._free] = vector
        return self._entries.step(full)

    def nearest(self, hessian: Array, gradient: Array) -> Array:
        """Maximise gᵀφ − ½φᵀHφ; if a constraint is in the way, by Newton's method on a falling logarithmic barrier."""
        plain = np.linalg.solve(hessian, gradient)
        if self._entries.linear[self._free].all() or all(la.definite(room, 0.0) for room in self._rooms(plain)):
            return plain
        vector, weight, entries, free = self._inside, _FIRST_WEIGHT, self._entries, self._free
        at_stake = min(float(gradient @ plain), 1.0) * la.eigh(self._constraints[0][0])[0][0]
        last = _FINE_WEIGHT if len(self._constraints) > 1 else _LAST_WEIGHT * at_stake
        for _ in range(_MAX_ROUNDS):
            spectra = [la.eigh(room) for room in self._rooms(vector)]
            if spectra[0][0][0] <= 0 or (spectra[-1][0][0] < _TOUCHING and len(spectra) > 1):
                break
            whites = [
                (root @ vectors / np.sqrt(values)).T
                for (values, vectors), (_, root, _) in zip(spectra, self._constraints, strict=True)
            ]
            pushes = np.stack([white.T @ white for white in whites], -1)
            push = np.hstack([np.zeros((entries.k, entries.p)), pushes @ [sign for *_, sign in self._constraints]])
            slope = gradient - hessian @ vector + weight * entries.gradient(push)[free]
            move = np.linalg.solve(hessian + weight * entries.in_body(pushes, pushes)[np.ix_(free, free)], slope)
            body = self.step(move)[:, entries.p :]
            closing = max(
                la.eigh(-sign * white @ body @ white.T)[0][-1]
                for white, (*_, sign) in zip(whites, self._constraints, strict=True)
            )
            vector = vector + move * _TO_BOUNDARY / max(closing, _TO_BOUNDARY)
            if move @ slope < weight:
                if weight <= max(last, _FINE_WEIGHT):
                    break
                weight /= 10
        return vector

    def _rooms(self, vector: Array) -> list[Array]:
        body = self.step(vector)[:, self._entries.p :]
        return [room + sign * root.T @ body @ root for room, root, sign in self._constraints]
