"""What a solver is asked for, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Literal, NamedTuple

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
        return self.reason and f"{self.reason}." + short * (self.status == "budget")


@dataclass(frozen=True, kw_only=True)
class Outcome(Verdict, Generic[P]):
    """The estimate, and the last step that led to it."""

    parameters: P
    last: Move[P] | None = None
