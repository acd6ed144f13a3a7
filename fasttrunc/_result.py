"""What a fit returns."""

import math
import warnings
from typing import Any, Literal

import numpy as np
from scipy import special

from ._base import checks as check
from ._base.lazy import lazy
from ._base.types import Array, Names
from ._display import plot, summary
from ._distribution import TruncatedNormal
from ._moments import Moments
from ._solve.family import Family
from ._solve.outcome import Status
from ._sources.batch import ExhaustedError
from ._stored import Stored, read_only
from ._warnings import DataWarning


class FitResult(Stored):
    """The estimate that `fit` made. It is immutable, and can be pickled.

    `precision`, the mass, `loglik` and the standard errors are computed on first use. All but
    `precision` may call the oracle again, beyond ``max_draws``, from a seed that the fit fixed.

    Attributes
    ----------
    mean : ndarray
        Shape (d,): the mean before truncation.
    cov, precision : ndarray
        Shape (d, d): the covariance before truncation, and its (pseudo-)inverse.
    status : {"converged", "boundary", "budget"}
        "boundary" means that no finite estimate exists; "budget", that `tol` was not reached.
    converged : bool
    mc_error : float
        The estimated simulation error, in standard errors, like ``tol``.
    mean_se, cov_se : ndarray
        Standard errors, with the simulation error included. They are zero for known parameters.
    mass, log_mass : float
        The probability of the region under the estimate.
    loglik : float
        The truncated log-likelihood, summed over the rows.
    loglik_error : float
        One standard error of the simulation in `loglik`.
    n_samples : int or float
        The number of rows, or their total weight.
    n_draws : int
        The oracle calls that the solver made.
    method : str
        The route that ran: "exact", "rejection", "importance", "chains", "psgd" or "paper".
    feature_names : tuple or None
        The column labels, if the data had any.
    distribution : TruncatedNormal
        The fitted distribution.
    """

    _fields = ("distribution", "status", "mc_error", "n_draws", "method", "_data", "_free", "_reason", "_log_chance")
    distribution: TruncatedNormal
    status: Status
    mc_error: float
    n_draws: int
    method: str
    _data: Moments
    _free: str | None  # the value of a `Family`, or None if everything was known
    _reason: str
    _log_chance: float | None

    def __init__(self) -> None:
        raise TypeError("a FitResult comes from fasttrunc.fit")

    @property
    def mean(self) -> Array:
        """The mean before truncation."""
        return self.distribution.mean

    @property
    def cov(self) -> Array:
        """The covariance before truncation."""
        return self.distribution.cov

    @lazy
    def precision(self) -> Array:
        """The (pseudo-)inverse of `cov`."""
        return read_only(self.distribution._white.T @ self.distribution._white)

    @property
    def converged(self) -> bool:
        """Whether `status` is "converged"."""
        return self.status == "converged"

    @property
    def n_samples(self) -> float:
        """The number of rows, or their total weight."""
        return self._data.n

    @property
    def feature_names(self) -> Names:
        """The column labels, if the data had any."""
        return self._data._names

    @lazy
    def log_mass(self) -> float:
        """The log of `mass`; −inf if the fit failed in a region that cannot be sampled."""
        try:
            return self.distribution.log_mass()
        except ExhaustedError:
            if self.converged:
                raise
            return -math.inf

    @property
    def mass(self) -> float:
        """The probability of the region under the estimate."""
        return math.exp(self.log_mass)

    @property
    def loglik(self) -> float:
        """The truncated log-likelihood, summed over the rows; NaN if `log_mass` is −inf."""
        if self._log_chance is None:
            warnings.warn(
                "Moments hold no rows, so loglik lacks the sum of their log probabilities of being recorded. "
                "That is a constant: compare it only with fits under the same Selection",
                DataWarning,
                stacklevel=2,
            )
        return self._loglik

    @lazy
    def _loglik(self) -> float:
        if self.log_mass == -math.inf:
            return math.nan
        offset = self.distribution._white @ (self._data.mean - self.mean)
        distance = np.vdot(self.precision, self._data.cov) + offset @ offset
        return (self._log_chance or 0.0) - float(self.n_samples * (distance / 2 + self.distribution._log_normaliser))

    @property
    def loglik_error(self) -> float:
        """One standard error of the simulation in `loglik`; 0 where that is exact, and NaN where it is NaN."""
        return math.nan if self.log_mass == -math.inf else self.n_samples * self.distribution.log_mass_error()

    @property
    def mean_se(self) -> Array:
        """The standard errors of `mean`."""
        return self._errors[0]

    @property
    def cov_se(self) -> Array:
        """The standard errors of `cov`."""
        return self._errors[1]

    @lazy
    def _errors(self) -> tuple[Array, Array]:
        own = self.cov.diagonal()
        of_mean, of_cov = np.zeros_like(own), np.zeros_like(self.cov)
        if self._free is not None:
            try:
                with self.distribution._open(np.random.default_rng(self.distribution._seed + 1)) as truncation:
                    of_mean, of_cov = truncation.variances(Family(self._free), self.mc_error**2 / self.n_samples)
            except ExhaustedError:
                if self.converged:
                    raise
                of_mean, of_cov = own, np.outer(own, own) + self.cov**2  # `mc_error` then dominates
        factor = (1 + self.mc_error**2) / self.n_samples
        return read_only(np.sqrt(factor * of_mean)), read_only(np.sqrt(factor * of_cov))

    def conf_int(self, level: float = 0.95, *, of: Literal["mean", "cov"] = "mean") -> Array:
        """Return large-sample (Wald) confidence intervals.

        Parameters
        ----------
        level : float, default 0.95
        of : {"mean", "cov"}, default "mean"
            Intervals for variances are formed on the log scale, so they stay positive.

        Returns
        -------
        ndarray
            Shape (d, 2) or (d, d, 2): the lower and upper limits.
        """
        if check.positive(level, "level") >= 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}")
        if of not in ("mean", "cov"):
            raise ValueError(f'of must be "mean" or "cov", not {of!r}')
        reach = special.ndtri((1 + level) / 2) * np.array([-1, 1])
        if of == "mean":
            return self.mean[:, None] + self.mean_se[:, None] * reach
        limits = self.cov[..., None] + self.cov_se[..., None] * reach
        i = np.flatnonzero(self.cov.diagonal())
        ratio = self.cov_se[i, i, None] / self.cov[i, i, None]
        limits[i, i] = self.cov[i, i, None] * np.exp(np.clip(ratio * reach, -200, 200))
        return limits

    def summary(self) -> str:
        """Return a table of the fit beside the naive estimate: a string that notebooks show as HTML."""
        table = summary.Estimates(
            self.feature_names, self.mean, self.mean_se, self.conf_int(), self._data.mean,
            self.cov.diagonal(), self.cov_se.diagonal(), self._data.cov.diagonal(),
        )  # fmt: skip
        facts = {
            "region": repr(self.distribution.region),
            "rows": f"{self.n_samples:,.10g}",
            "mass kept": summary.probability(self.log_mass),
            "log-likelihood": f"{self.loglik:,.6g}" + f" ± {self.loglik_error:.1g}" * (self.loglik_error > 0),
            "method": f"{self.method}, {self.n_draws:,} oracle calls",
            "simulation error": f"{self.mc_error:.2g} standard errors",
        }
        return summary.render(self.status, self._reason, facts, table)

    def plot(self, data: Any = None, *, columns: Any = None, ax: Any = None) -> Any:
        """Draw the region, with the naive and the fitted normal, over the data. Needs Matplotlib.

        Parameters
        ----------
        data : array_like or DataFrame, optional
            The rows that were fitted: a histogram for one column, a scatter for two.
        columns : sequence, optional
            One or two positions or labels; by default the first two. The region is shown
            where the other columns equal their mean in the data.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot.draw(self.distribution, self._data, self.mass, self.status, data, columns, ax)

    def __repr__(self) -> str:
        return summary.brief(self.status, self.method, self.n_samples, self.mc_error, self.mean, self.cov)
