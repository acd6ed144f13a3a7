"""The one interface to a normal over a region: what an integrator is asked for, and what it returns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base.lazy import lazy
from .._base.types import Array
from .._frame.model import Model, split
from .simulation import EmptyError, Simulation

# N draws can miss a part of the region that holds 3/N of its mass, and that can move a statistic by 3 of its
# standard deviations. So no batch errs by less than this over N.
_MISSED = 3.0
UNSEEN = _MISSED**2
MASS_KNOWN = 30  # effective draws that give the mass to a fifth


class Request(NamedTuple):
    """A request for one batch. Variances are those of one parameter, in units of one exact draw's."""

    effective: float  # at least about this many effective draws
    keep: int = 0  # rows for the sample
    variance: float = math.inf  # wanted from this batch
    goal: float = math.inf  # wanted in the end, which decides whether a costlier method pays
    work: float = 0.0  # a batch is not made smaller than this
    moments: bool = True  # if not, the sums need hold only each group's total weight
    patient: bool = True  # if not, `LostMassError` is raised when draws have become far costlier


@dataclass
class Integral:
    """A batch of weighted draws from one model, summed in independent groups; or the nodes of a quadrature rule."""

    method: str  # as in `FitResult`
    sums: Array  # (groups, r + 1, r + 1): Σ weight·ỹỹᵀ
    sample: Array  # (m, r): some of the draws
    weights: Array  # (m,)
    effective: float  # how many exact draws the batch is worth, before any control variate
    calls: int = 0
    log_mass: float | None = None
    control: Array | None = None  # like `sums`: steps of mean zero that cancel part of the error
    work: float = 0.0
    doubt: str | None = None  # why the batch's own error estimate cannot be trusted
    unseen: float = UNSEEN
    missed: float = 0.0  # the share of the mass that may lie where the draws do not go
    covariance: Callable[[Sequence[Array]], Array] | None = None  # of the features of some steps, in place of a sample
    covariance_of_products: Callable[[Array, Array, Array, Array], Array] | None = None  # faster: see `NodeMixture`
    log_ratio: Callable[[Array], Array] | None = None  # of the model's density to the proposal's, at any rows y
    pinned: Sequence[Array] = ()  # steps whose statistics the region is known to bound

    @classmethod
    def of_nodes(cls, y: Array, weights: Array, log_mass: float) -> "Integral":
        """A quadrature rule, whose nodes are rows."""
        points = np.column_stack([np.ones(len(y)), y])
        return cls("exact", ((points.T * weights) @ points)[None], y, weights, math.inf, 0, min(log_mass, 0.0))

    @lazy
    def moments(self) -> Array:
        """E[ỹỹᵀ] over all groups."""
        total = self.sums.sum(0)
        return total / total[0, 0]

    @property
    def mass(self) -> float | None:
        """The region's, if the batch has measured it to a fifth."""
        if self.log_mass is None or self.effective <= MASS_KNOWN:
            return None
        return max(math.exp(self.log_mass), 1e-100)

    @property
    def log_mass_variance(self) -> float:
        """From the spread of the groups' total weights."""
        if self.exact:
            return 0.0
        totals = self.sums[:, 0, 0].astype(np.float64)
        return float(totals.var(ddof=1) / totals.mean() ** 2 / len(totals)) + (_MISSED / self.effective) ** 2

    @lazy
    def sample_size(self) -> float:
        """What the sample would be worth, if its draws were independent."""
        return effective_size(self.weights)

    def half(self, second: bool) -> "Integral":
        """The first or the second half of the groups, with its part of the sample. The two are independent."""
        groups, rows = (slice(n // 2, None) if second else slice(n // 2) for n in (len(self.sums), len(self.sample)))
        control = None if self.control is None else self.control[groups]
        half = replace(self, sums=self.sums[groups], control=control, effective=self.effective / 2)
        return replace(half, sample=self.sample[rows], weights=self.weights[rows])

    def merge_groups(self) -> None:
        """Keep only their total. Once they have shown the noise, they would only hold memory through the next batch."""
        self.sums = self.sums.sum(0, keepdims=True)
        if self.control is not None:
            self.control = self.control.mean(0, keepdims=True)

    def thinned(self, rows: int) -> "Integral":
        """With an even part of the sample, of at least this many rows. A quadrature rule keeps all its nodes."""
        stride = len(self.sample) // max(rows, 1)
        return (
            self
            if stride < 2 or self.exact
            else replace(self, sample=self.sample[::stride], weights=self.weights[::stride])
        )

    @property
    def allowance(self) -> float:
        """The variance that is allowed for parts of the region that the draws have not shown."""
        return (self.unseen / self.effective) ** 2

    @property
    def exact(self) -> bool:
        """Whether this is a quadrature rule, with no error."""
        return self.effective == math.inf


class LogMass(NamedTuple):
    """The log of a region's probability, and one standard error of it."""

    log: float
    error: float


class Sampler(ABC):
    """Draws from one normal on one region, by attempts that each succeed with the chance mass/bound."""

    @property
    @abstractmethod
    def log_bound(self) -> float:
        """The log of that bound on the mass."""

    def expect(self, size: int) -> None:  # noqa: B027
        """Prepare for about this many draws. It may change `log_bound`."""

    @abstractmethod
    def attempt(self, count: int) -> Array:
        """The draws that come of this many attempts, in the oracle's coordinates."""


class Integrator(ABC):
    """Integrals of a normal over one region. It serves the solver, the standard errors and `TruncatedNormal`.

    The mass, the moments and the sampler are those of the integrator's own `model`. Only `integrate` takes another
    normal, as each step of a fit needs. `work` is in the units of `costs`. An `exact` integrator needs no draws.
    """

    exact = False

    def __init__(self, simulation: Simulation, model: Model) -> None:
        self.simulation = simulation
        self.model = model

    @abstractmethod
    def integrate(self, model: Model, request: Request) -> Integral:
        """The mass and the moments in the model's frame, with the means to find the fourth moments."""

    @abstractmethod
    def sampler(self) -> Sampler:
        """A way to independent draws."""

    def mass(self, rtol: float, work: float) -> LogMass:
        """To a relative error `rtol`, or as near as this much work comes. This form is for exact integrators."""
        try:
            return LogMass(self.integrate(self.model, Request(0)).log_mass or 0.0, 0.0)
        except EmptyError:
            return LogMass(-math.inf, 0.0)

    def moments(self, work: float) -> tuple[Array, Array]:
        """The mean and covariance after truncation, in the oracle's coordinates."""
        model = self.model
        mean, cov = split(self.integrate(model, Request(0, work=work)).moments)
        return model.to_x(mean), model.colour @ cov @ model.colour.T

    def cdf(self, x: Array) -> Array | None:
        """The distribution function of one column at all these values, if the integrator can give them at once."""
        return None

    @property
    def assumes_nothing(self) -> bool:
        """Whether the integrals so far need no `confirm`."""
        return True

    def confirm(self, model: Model, batch: Integral) -> bool:
        """Test at this model what the integrals so far have assumed. If that fails, later ones no longer assume it."""
        return True

    def learn(self, batch: Integral, variance: float) -> None:  # noqa: B027
        """Hear the variance that the latest integral turned out to have, which sizes the next."""


def effective_size(weights: Array) -> float:
    """Kish's effective sample size."""
    squares = weights @ weights
    return float(weights.sum() ** 2 / squares) if squares > 0 else 0.0
