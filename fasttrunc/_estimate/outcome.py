"""What a solver is asked for, and what it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Literal, NamedTuple

from .._base.types import Array
from .._integrate.interface import LogMass
from .objective import Move, P

Status = Literal["converged", "boundary", "budget"]


@dataclass(frozen=True)
class StoppingRule:
    """Stop within `tol` standard errors of an estimate from n rows. `report` is told the error reached so far."""

    n: float
    tol: float
    report: Callable[[float], None]
    rough: bool = False  # whether the estimate is only a start, which needs no verdict

    @property
    def variance(self) -> float:
        """The variance allowed along one direction, in the Hessian's metric."""
        return max(self.tol**2 / self.n, 1e-200)


class Route(NamedTuple):
    """The user's `method` and `restarts`; and whether to spend the whole budget on a goal that looks out of reach."""

    method: str
    restarts: int
    insist: bool


@dataclass(frozen=True)
class Verdict:
    """How a run ended. `error` is in standard errors."""

    status: Status
    error: float
    method: str
    reason: str = ""

    def explained(self, tol: float) -> str:
        """The reason as sentences, if there is one."""
        short = f" The simulation error is about {self.error:.2g} standard errors, for tol={tol:g}."
        return self.reason and f"{self.reason}." + (short if self.status == "budget" else "")


class Measured(NamedTuple):
    """What a line or a pool of hits shows at the estimate, so that no later integral is needed."""

    information: Array  # one row's, along every feature of the estimate's own frame
    mass: LogMass
    log_odds: float = math.nan  # as in `Counted`, if the lost rows were counted
    discord: float = math.nan  # likewise


@dataclass(frozen=True, kw_only=True)
class Outcome(Verdict, Generic[P]):
    """The estimate, with the last step that led to it or what its solver `measured`."""

    parameters: P
    last: Move[P] | None = None
    variances: Array | None = None  # of its error along each kind of direction, if the Newton loop made it
    measured: Measured | None = None
