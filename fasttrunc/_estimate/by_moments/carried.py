"""Start from an earlier fit: keep its correction for truncation, and move it with the data.

The correction is the fitted normal less the naive one, in the natural parameters. Keeping it is a Newton step for the
change δ in the data's moments, with the information taken as I. So it errs by (H⁻¹ − I)δ, beside the fit's own error.
"""

from typing import NamedTuple

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import Model, bordered
from ..._frame.subspace import Subspace
from ..._integrate.truncation import Findings
from ..objective import REST
from .information import Information

_LEAST_PRECISION = 0.5  # of the earlier fit's least: a start that has lost more was not made for data like these
_FAR = 0.02  # the variance at which a start is no better than the data's own normal: chance gives it at 100 rows
_UNMODELLED = 0.02  # the mean square of H⁻¹ − I outside the features. Where it is more, a fresh batch shows that


class Earlier(NamedTuple):
    """A fit of other rows: what it `found` of the region, its normal, and the one that ignores the truncation.

    `variances` are its error along each kind of direction, with whatever a change of the region adds.
    """

    found: Findings
    fitted: tuple[Array, Array]
    naive: tuple[Array, Array]
    variances: Array


class Carried(NamedTuple):
    """The start, and the step that the change in the data has made: in the start's frame, and in the data's."""

    model: Model
    change: Array
    plain_change: Array
    variances: Array

    @classmethod
    def of(cls, earlier: Earlier, space: Subspace, frame: Model) -> "Carried | None":
        """`frame` whitens the naive normal of these data. None unless they are like the earlier ones."""
        fitted, naive = (_natural(space, frame, *normal) for normal in (earlier.fitted, earlier.naive))
        if fitted is None or naive is None or frame.rank < len(frame.centre):
            return None
        change = frame.theta - naive
        if not earlier.variances.max() + np.mean(change**2) < _FAR:
            return None
        moved = fitted + change
        if not la.definite(_LEAST_PRECISION * fitted[1:, 1:] - moved[1:, 1:], 0.0):
            return None
        model = frame.with_natural(moved[0, 1:], -moved[1:, 1:])
        turn = np.eye(frame.rank + 1)
        turn[1:, 1:] = frame.white @ model.colour
        return cls(model, turn.T @ change @ turn, change, earlier.variances)

    def error(self, information: Information, kinds: int, leftovers: Array) -> Array:
        """The start's variance along so many kinds of direction, as in `Quadratic`."""
        error = information.to_step(information.excess(information.coordinates(self.change)))
        missed, made = (information.mean_squares(each, information.coordinates(each)) for each in (error, self.change))
        drift = np.add(missed, _UNMODELLED * np.array(made))
        added = np.pad(drift, (0, kinds - len(drift)), "maximum")  # the numbers that users read may follow any of them
        added[leftovers] = drift[REST]
        return added + (self.variances if len(self.variances) == kinds else self.variances.max())


def _natural(space: Subspace, frame: Model, mean: Array, cov: Array) -> Array | None:
    """The step from nothing to this normal; None if it is singular."""
    precision = la.definite_inverse(frame.white @ space.restrict_cov(cov) @ frame.white.T)
    return None if precision is None else bordered(0.0, precision @ frame.to_y(space.restrict(mean)), -precision)
