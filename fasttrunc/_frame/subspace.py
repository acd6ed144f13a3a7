"""Reduce and whiten, and undo both.

If the region depends only on u = Ax, then x given u is an ordinary regression, which
truncation does not touch. So only u is fitted or simulated, and the rest follows exactly.
"""

import numpy as np

from .._base import linalg as la
from .._base.lazy import lazy
from .._base.types import Array
from .._regions.embedding import ActiveSubspace
from .._regions.program import MembershipOracle
from .._regions.structure import Reduction, reduce, unreduced
from .model import Model


class Subspace:
    """The directions that matter to a region, whitened by (centre, cov), which also give the regression."""

    def __init__(
        self,
        oracle: MembershipOracle,
        centre: Array,
        cov: Array,
        active: ActiveSubspace | None = None,
        *,
        use_structure: bool = True,
    ) -> None:
        """Those directions are the `active` ones if any were detected, and else the ones that the shapes declare."""
        program = oracle.program
        self._centre = centre
        self._cov = cov
        if active:
            self._reduction = Reduction(active.columns, active.rows, active.embedded(program, centre, cov).program)
        else:
            self._reduction = reduce(program, np.sqrt(np.abs(cov.diagonal()))) if use_structure else unreduced(program)
        self.whole = len(self._reduction.columns) == program.d
        self.by_columns = not len(self._reduction.rows)
        self.oracle = oracle if self.whole else self._reduction.program.compile()

    @lazy
    def start(self) -> Model:
        """N(centre, cov), as the standard normal in a frame of u."""
        return Model.standard(self.restrict(self._centre), la.root(self.restrict_cov(self._cov)))

    def restrict(self, x: Array) -> Array:
        """Map a point, or rows, from x to u."""
        return x if self.whole else self._reduction.apply(x.T).T

    def restrict_cov(self, cov: Array) -> Array:
        """Map a covariance from x to u."""
        return self.restrict(self.restrict(cov).T)

    @lazy
    def _slopes(self) -> Array:
        """The regression of x on the whitened u of `start`."""
        return self.restrict(self._cov) @ self.start.white.T

    def lift(self, directions: Array) -> Array:
        """Map columns from u to x: how far x moves, on average, with each."""
        return directions if self.whole else self._slopes @ (self.start.white @ directions)

    def extend(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        """Complete a mean and a covariance of u to those of x."""
        if self.whole:
            return mean, cov
        # The columns that are cut are copied, since they can be far narrower than the normal, or far from its mean.
        columns = self._reduction.columns
        gain = self._slopes @ self.start.white
        residual = self._cov - self._slopes @ self._slopes.T
        residual[columns] = residual[:, columns] = 0
        gain[columns] = np.eye(len(columns), len(mean))
        full = self._centre + gain @ (mean - self.start.centre)
        full[columns] = mean[: len(columns)]
        return full, la.symmetric(residual + gain @ cov @ gain.T)

    def impose(self, x: Array, u: Array) -> Array:
        """Move untruncated draws `x` so that they have the given u, and keep their residuals."""
        moved = x + self.lift((u - self.restrict(x)).T).T
        columns = self._reduction.columns
        moved[:, columns] = u[:, : len(columns)]
        return moved
