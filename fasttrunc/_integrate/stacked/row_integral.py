"""The integrator's interface, for a stack of normals: what each row's truncated normal expects of its statistic."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..._base.types import Array
from ..._frame.row_frame import RowFrame, Rows
from ..._frame.row_normals import RowNormals
from ..._frame.view import View


class Masses(NamedTuple):
    """Estimates of each row's mass α."""

    log: Array
    variance: Array  # of `log`
    log_inverse: Array  # the log of an unbiased estimate of 1/α


class RowIntegral(NamedTuple):
    """What the truncated normals of some rows expect of η. A row may come several times, with shares of its weight."""

    which: Array  # of the rows that were given
    rows: Rows
    normals: RowNormals
    mean: Array  # (k, n)
    spread: Array  # (k, k, n): weight times covariance; or (k, k, 1), their sum, if the rows share their factor
    covs: Callable[[], Array]  # each row's own covariance, of shape (k, k, n or 1)
    information: Array  # the weighted sum of the covariances of the parameters' statistics
    masses: Masses
    calls: int


class RowError(Exception):
    """No answer can be had for a row, or for any if `row` is None. So many `calls` were spent."""

    def __init__(self, reason: str, row: int | None, calls: int) -> None:
        super().__init__(reason, row, calls)
        self.reason = reason
        self.row = row
        self.calls = calls


class RowIntegrator(ABC):
    """`Integrator.integrate`, for all the rows of a block at once.

    `draws` and `pairs` of draws are counted for one unit of weight. They are infinite if the integrals are `exact`.
    """

    exact = True
    draws = math.inf
    pairs = math.inf

    @abstractmethod
    def integrate(
        self, view: View, frame: RowFrame, rows: Rows, normals: RowNormals, place: tuple[int, int]
    ) -> Iterator[RowIntegral]:
        """In one or more parts. `place` tells the block from all others."""

    def nodes(self, view: View, frame: RowFrame) -> int:
        """The work of a quadrature for each row, as a number of oracle calls."""
        return 0
