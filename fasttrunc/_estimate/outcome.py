"""What a solver is asked for, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from .._frame.model import Model
from .by_moments.information import Information

Status = Literal["converged", "boundary", "budget"]

BOUNDARY = (
    "no finite estimate exists: in some direction the data are more spread out than any normal cut to this "
    "region, so the likelihood keeps rising as the variance grows. The values returned are only a point on "
    "that path. Check the region and the normality of the data, collect more rows, or pass known_mean or known_cov"
)


@dataclass(frozen=True)
class StoppingRule:
    """Stop within `tol` standard errors of an estimate from n rows. `report` is told the error reached so far."""

    n: float
    tol: float
    report: Callable[[float], None]

    @property
    def variance(self) -> float:
        """The variance allowed along one direction, in the Hessian's metric."""
        return max(self.tol**2 / self.n, 1e-200)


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
class Outcome(Verdict):
    """`information` belongs to `measured`, the last model that was drawn from."""

    model: Model
    measured: Model | None = None
    information: Information | None = None
