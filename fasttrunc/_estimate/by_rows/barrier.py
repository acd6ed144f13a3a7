"""The best step that keeps the precision positive and the true covariance semi-definite, by a logarithmic barrier."""

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.parameters import Parameters
from ..._frame.row_normals import Natural
from ..boundary import KEEP

_FIRST_WEIGHT = 0.1  # the barrier's, for one row's information
_LAST_WEIGHT = 1e-4  # as a share of what pressing on to a constraint gains
_FINE_WEIGHT = 1e-13  # the last, where an estimate may lie on a constraint, as a singular one does
_TOUCHING = 1e-10  # of a constraint's own scale: any nearer, and rounding would decide on which side a step ends
_TO_BOUNDARY = 0.9  # a step goes at most this share of the way, which matches the barrier's fall by a factor of 10
_MAX_ROUNDS = 200  # of Newton's method


class Constraints:
    """What a step Θ must leave positive definite: (1 − KEEP)·T − Θ, and with typical errors RRᵀ, I − Rᵀ(T − Θ)R.

    The second says that Σ = (T − Θ)⁻¹ − RRᵀ is. Both are linear, so the nearest allowed step is a convex problem.
    """

    def __init__(self, model: Natural, errors: Array | None, entries: Parameters, free: Array) -> None:
        self._entries = entries
        self._free = free
        t = model.precision
        self._constraints = [((1 - KEEP) * t, np.eye(len(t)), -1.0)]
        if errors is not None and errors.size:
            self._constraints.append((np.eye(errors.shape[1]) - errors.T @ t @ errors, errors, 1.0))
        self._inside = entries.gradient(np.hstack([0 * model.nu, (1 - KEEP) * t / 4]))[free]

    def step(self, vector: Array) -> Array:
        """The step with these free parameters."""
        full = np.zeros(self._entries.size)
        full[self._free] = vector
        return self._entries.step(full)

    def nearest(self, hessian: Array, gradient: Array, plain: Array) -> Array:
        """Maximise gᵀφ − ½φᵀHφ. If a constraint is in the way of the `plain` H⁻¹g, follow a falling barrier."""
        if self._entries.linear[self._free].all() or all(la.definite(room, 0.0) for room in self._rooms(plain)):
            return plain
        vector = self._inside
        weight = _FIRST_WEIGHT
        entries = self._entries
        free = self._free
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
