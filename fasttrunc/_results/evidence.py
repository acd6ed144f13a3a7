"""What the data say beyond the estimate: its mass, likelihood and uncertainty.

A fit row by row no longer has its rows, so its record has all three. A fit to moments works out the rest on first use.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._base.lazy import lazy
from .._base.types import Array
from .._distribution import TruncatedNormal
from .._estimate.count import Counted
from .._estimate.family import Family
from .._estimate.record import Record
from .._inference.recorded import recorded_uncertainty, untruncated
from .._inference.standard_errors import uncertainty_of
from .._inference.uncertainty import Uncertainty
from .._integrate.interface import LogMass
from .._integrate.simulation import ExhaustedError
from .._moments import Moments


@dataclass(frozen=True)
class Evidence:
    """What the solver's record says of this estimate. `scale` is about 1/n."""

    record: Record | None
    coef: Array
    cov: Array
    scale: float

    @property
    def _recorded(self) -> Record:
        assert self.record is not None
        return self.record

    @lazy
    def log_mass(self) -> float:
        """As in `Result`."""
        return self._recorded["log_mass"]

    @lazy
    def loglik(self) -> float:
        """As in `Result`."""
        return self._recorded["loglik"]

    @property
    def loglik_error(self) -> float:
        """As in `Result`."""
        return self._recorded["loglik_error"]

    @lazy
    def uncertainty(self) -> Uncertainty:
        """Of the coefficients and the covariance."""
        return recorded_uncertainty(self._recorded, self.coef, self.cov, self.scale)


@dataclass(frozen=True)
class MomentEvidence(Evidence):
    """`measured` is the distribution of the recorded values: that of the true ones, plus any errors."""

    measured: TruncatedNormal
    data: Moments
    family: Family | None
    mc_error: float
    converged: bool
    log_chance: float
    counted: Counted | None

    @lazy
    def log_mass(self) -> float:
        """It is −inf if the fit failed in a region that cannot be sampled."""
        try:
            return self.measured.log_mass()
        except ExhaustedError:
            if self.converged:
                raise
            return -math.inf

    @lazy
    def loglik(self) -> float:
        """It is NaN if `log_mass` is −inf."""
        if self.log_mass == -math.inf:
            return math.nan
        white = self.measured._white
        offset = white @ (self.data.mean - self.measured.mean)
        distance = np.vdot(white.T @ white, self.data.cov) + offset @ offset
        truncated = self.log_chance - float(self.data.n * (distance / 2 + self.measured._log_normaliser))
        if self.counted is None:
            return truncated
        lost = self.counted.n_outside
        return truncated + self.data.n * self.log_mass + (lost * self._log_outside.log if lost else 0.0)

    @property
    def loglik_error(self) -> float:
        """One standard error of the simulation in that."""
        if self.log_mass == -math.inf:
            return math.nan
        if self.counted is None:
            return self.data.n * self.measured.log_mass_error()
        return self.counted.n_outside and self.counted.n_outside * self._log_outside.error

    @lazy
    def _log_outside(self) -> LogMass:
        """The log of 1 − α. Where nearly all is recorded, the fit itself may have measured that better."""
        assert self.counted is not None
        lost = -math.expm1(self.log_mass)
        own = None
        if lost > 0:
            mass = math.exp(self.log_mass)
            own = LogMass(
                math.log(lost) if mass > lost else math.log1p(-mass), self.measured.log_mass_error() * mass / lost
            )
        log_odds = self.counted.log_odds
        if math.isnan(log_odds):
            return own or LogMass(-math.inf, 0.0)
        error = self.mc_error * math.sqrt(special.expit(log_odds) / self.counted.n_outside)
        return own if own and own.error < error else LogMass(float(special.log_expit(-log_odds)), error)

    @lazy
    def uncertainty(self) -> Uncertainty:
        """The errors add a constant to the covariance, so they change nothing else in this."""
        return replace(self._of_measured(), cov=self.cov)

    def _of_measured(self) -> Uncertainty:
        """Where nothing can be drawn it is that of an untruncated normal, and `mc_error` dominates."""
        measured, family, scale = self.measured, self.family, self.scale
        mean, cov = measured.mean, measured.cov
        if self.record:
            return recorded_uncertainty(self.record, self.coef, cov, scale)
        if family is None or (self.counted and not self.counted.n_outside):
            return untruncated(mean, cov, scale, family)
        counted = (self.counted, self.data) if self.counted else None
        try:
            with measured._open(np.random.default_rng(measured._seed + 1)) as truncation:
                return uncertainty_of(truncation, mean, cov, family, scale, counted, hinted=measured._hint is not None)
        except ExhaustedError:
            if self.converged:
                raise
        return untruncated(mean, cov, scale, family)
