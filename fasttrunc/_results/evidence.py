"""What the data say beyond the estimate: its mass, likelihood and uncertainty.

A fit to moments can work them out on first use. A fit row by row no longer has its rows, so it keeps what it summed.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._base.lazy import lazy
from .._base.types import Array
from .._distribution import TruncatedNormal
from .._estimate.by_rows.records import RowEvidence
from .._estimate.count import Counted
from .._estimate.family import Family
from .._frame.model import bordered
from .._frame.parameters import parameters
from .._inference.functionals import LowRank
from .._inference.standard_errors import StoredInformation, uncertainty_of, untruncated
from .._inference.uncertainty import Uncertainty, modes_of
from .._integrate.interface import LogMass
from .._integrate.simulation import ExhaustedError
from .._moments import Moments


@dataclass(frozen=True)
class OfMoments:
    """The evidence of a fit to moments.

    `measured` is the distribution of the recorded values: that of the true ones, `cov`, plus any errors.
    """

    measured: TruncatedNormal
    cov: Array
    data: Moments
    family: Family | None
    mc_error: float
    converged: bool
    log_chance: float
    counted: Counted | None
    information: StoredInformation | None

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
        """Where nothing can be drawn it is that of an untruncated normal, and `mc_error` dominates."""
        measured = self.measured
        n = self.data.n
        base = bordered(1.0, 0 * measured.mean, measured.cov)
        if self.family is None:
            base = np.zeros_like(base)
        scale = (1 + self.mc_error**2) / n
        if self.family is not None and self.counted and not self.counted.n_outside:
            return replace(untruncated(measured.mean, measured.cov, scale, self.family), cov=self.cov)
        if self.family is not None and self.information:
            return replace(self.information.uncertainty(measured.mean, measured.cov, scale, self.family), cov=self.cov)
        if self.family is not None:
            try:
                with measured._open(np.random.default_rng(measured._seed + 1)) as truncation:
                    normal = measured.mean, measured.cov
                    hinted = measured._hint is not None
                    counted = (self.counted, self.data) if self.counted else None
                    found = uncertainty_of(truncation, *normal, self.family, scale, counted, hinted=hinted)
                    return replace(found, cov=self.cov)
            except ExhaustedError:
                if self.converged:
                    raise
        return Uncertainty(measured.mean[None], self.cov, scale, base, lambda: iter(()))


class OfRows:
    """From the record that a fit row by row keeps."""

    def __init__(self, record: RowEvidence, coef: Array, cov: Array, scale: float) -> None:
        self._record = record
        self._estimate = coef, cov, scale
        self.log_mass = record["log_mass"]
        self.loglik = record["loglik"]
        self.loglik_error = record["loglik_error"]

    @lazy
    def uncertainty(self) -> Uncertainty:
        """Known parameters are left out of it exactly, not by cancellation."""
        gain, size = self._record["gain"], self._record["size"]
        p = len(self._estimate[0])
        entries = parameters(size, p)

        def steps(rows: Array) -> Array:
            whole = np.zeros((len(rows), p + size, p + size))
            whole[:, p:] = half = entries.step(rows)
            whole[:, :p, p:] = half[..., :p].transpose(0, 2, 1)
            return whole

        whole = self._record["free"] == Family.BOTH.value
        excess = self._record["inverse"] - np.eye(entries.size) if whole else self._record["inverse"]
        base = gain @ gain.T if whole else np.zeros((len(gain), len(gain)))
        parts = (LowRank(gain[:, : p + size], entries.bilinear, excess),) if size else ()
        return Uncertainty(*self._estimate, base, modes_of(excess, steps, gain[:, : p + size], p), parts=parts)
