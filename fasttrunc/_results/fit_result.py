"""What `fit` returns."""

import warnings
from typing import TYPE_CHECKING, Literal, Self

from .._arguments.problem import Problem
from .._base.lazy import lazy
from .._base.types import Array, ColumnChoice, Names
from .._data.design import Design
from .._display import plot, summary
from .._distribution import TruncatedNormal
from .._estimate.by_rows.fitted import Fitted
from .._estimate.count import Counted
from .._estimate.family import Family
from .._estimate.record import record_of_normal
from .._moments import Moments
from .._stored import State, read_only
from .._warnings import DataWarning
from .check import Check, Scanned, check
from .evidence import Evidence, MomentEvidence
from .parameter_names import Naming
from .result import Ending, Result, RowFacts

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FitResult(Result):
    """The estimate that `fit` made. It is immutable, and can be pickled.

    `precision`, the mass, `loglik` and the standard errors are computed on first use. If the region reads many
    directions, all but `precision` may call the oracle again, beyond ``max_draws``, from a seed that the fit fixed.

    Attributes
    ----------
    mean : ndarray
        Shape (d,): the mean before truncation.
    cov, precision : ndarray
        Shape (d, d): the covariance before truncation, and its (pseudo-)inverse.
    corr : ndarray
        Shape (d, d): the correlations before truncation.
    status : {"converged", "boundary", "budget"}
        "boundary" means that no finite estimate exists; "budget", that `tol` was not reached.
    converged : bool
    mc_error : float
        The estimated simulation error, in standard errors, like ``tol``.
    mean_se, cov_se, corr_se : ndarray
        Standard errors, with the simulation error included. They are zero for known parameters.
    mass, log_mass : float
        The probability of the region under the estimate. With errors by row, n / Σ 1/αᵢ over the rows' own.
    loglik : float
        The truncated log-likelihood, summed over the rows.
    loglik_error : float
        One standard error of the simulation in `loglik`.
    params, param_names, aic
        The free parameters as one vector, their names, and Akaike's criterion.
    n_samples : int or float
        The number of rows, or their total weight.
    n_draws : int
        The oracle calls that the solver made.
    method : str
        The route that ran: "exact", "rejection", "importance", "chains", "psgd" or "paper".
    feature_names : tuple or None
        The column labels, if the data had any.
    distribution : TruncatedNormal
        The fitted distribution, without any measurement errors.
    """

    _fields = (*Result._fields, "distribution", "_free", "_log_chance", "_measured", "_variances")
    distribution: TruncatedNormal
    _free: str | None  # the value of a `Family`, or None if everything was known
    _log_chance: float | None  # as in `Problem`
    _measured: TruncatedNormal | None  # the distribution of the recorded values, if all rows have the same errors
    _variances: Array | None  # as in `Outcome`, for a later fit that starts from this one

    def __init__(self) -> None:
        raise TypeError("a FitResult comes from fasttrunc.fit")

    @classmethod
    def _of(cls, problem: Problem, ending: Ending, true: TruncatedNormal, measured: TruncatedNormal | None) -> Self:
        rows = RowFacts.of(problem.reader, problem.scan)
        return cls._made(problem.moments, rows, problem.family, problem.log_chance, ending, true, measured)

    @classmethod
    def _made(
        cls, data: Moments, rows: RowFacts, family: Family | None, log_chance: float | None,
        ending: Ending, true: TruncatedNormal, measured: TruncatedNormal | None = None,
    ) -> Self:  # fmt: skip
        self = cls._blank()
        self._assign(ending, data, rows)
        self.distribution = true
        self._measured = measured
        self._free = family.value if family else None
        self._log_chance = log_chance
        self._variances = ending.variances
        return self

    @classmethod
    def _from_state(cls, state: State) -> Self:
        """Format 4 kept a pool's information in a form of its own."""
        if state["information"]:
            slopes, nu, t, information = state["information"]
            state = state | {"record": record_of_normal(slopes, nu, t, information, Family(state["free"]))}
        return super()._from_state(state)

    @property
    def mean(self) -> Array:
        """The mean before truncation."""
        return self.distribution.mean

    @property
    def cov(self) -> Array:  # type: ignore[override]
        """The covariance before truncation."""
        return self.distribution.cov

    @property
    def precision(self) -> Array:
        """The (pseudo-)inverse of `cov`."""
        return self.distribution._precision

    @property
    def feature_names(self) -> Names:
        """The column labels, if the data had any."""
        return self._data._names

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
        return self._evidence.loglik

    @property
    def mean_se(self) -> Array:
        """The standard errors of `mean`."""
        return read_only(self._errors.standard_errors[0][0])

    @property
    def _family(self) -> Family | None:
        return Family(self._free) if self._free else None

    @property
    def _coefficients(self) -> Array:
        return self.mean[None]

    @property
    def _threads(self) -> int | None:
        return self.distribution._workers

    @property
    def _naming(self) -> Naming:
        return Naming(Design.of_all(len(self.mean), self.feature_names), False, self._family)

    @property
    def _fitted(self) -> Fitted:
        """As a regression on nothing."""
        region, mean = self.distribution.region, self.mean[None]
        return Fitted(self._naming.design, region, self._data._sums, mean, self.cov, self._data.mean[None])

    @lazy
    def _evidence(self) -> Evidence:
        recorded = self._record, self.mean[None], self.cov, self._scale
        if self._by_rows:
            return Evidence(*recorded)
        measured = self._measured or self.distribution
        counted = Counted(*self._counted) if self._counted else None
        log_chance = self._log_chance or 0.0
        return MomentEvidence(
            *recorded, measured, self._data, self._family, self.mc_error, self.converged, log_chance, counted
        )

    def conf_int(
        self,
        level: float = 0.95,
        *,
        of: Literal["mean", "cov", "corr"] = "mean",
        method: Literal["wald", "natural"] = "wald",
    ) -> Array:
        """Return confidence intervals.

        Parameters
        ----------
        level : float, default 0.95
        of : {"mean", "cov", "corr"}, default "mean"
            Intervals for variances are never negative, and those for correlations stay within [−1, 1].
        method : {"wald", "natural"}, default "wald"
            "wald" needs thousands of rows where much was cut off. "natural" holds from about 50. It is
            lopsided, and a limit is infinite where the data cannot rule out an unbounded variance.

        Returns
        -------
        ndarray
            Shape (d, 2) for the mean, or (d, d, 2): the lower and upper limits.
        """
        limits = self._conf_int(level, of, method, "mean")
        return limits[0] if of == "mean" else limits

    def summary(self) -> str:
        """Return tables of the fit beside the naive estimate: a string that notebooks show as HTML."""
        names = summary.labels(self.feature_names, len(self.mean))
        naive = self._data
        ends = self._conf_int(0.95, "mean", "natural", "mean", summary.SHOWN)[0]
        table = summary.columns(names, self.mean, self.mean_se, ends, naive.mean, self.cov, self.cov_se, naive.cov)
        note = ", less a constant" if self._log_chance is None else ""
        return self._summary("normal fit", self.distribution.region, [table], names, naive.cov, note)

    def plot(self, data: object = None, *, columns: ColumnChoice = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the region, with the naive and the fitted normal, over the data. Needs Matplotlib.

        Parameters
        ----------
        data : array_like or DataFrame, optional
            The rows that were fitted: a histogram for one column, a scatter for two. Censored cells are marked
            at their limits, unless the result has been pickled.
        columns : sequence, optional
            One or two positions or labels; by default the first two. The region is shown
            where the other columns equal their mean in the data.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        hidden = None if data is None else self._cells_of(data, self._naming.design)
        return plot.draw(self.distribution, self._data, self.mass, self.status, data, hidden and hidden[1], columns, ax)

    def _check(self, scanned: Scanned, left_out: str) -> Check:
        law = self._measured or self.distribution
        counted = Counted(*self._counted) if self._counted else None
        return check(
            scanned,
            self._fitted,
            self._typical,
            self._family,
            None if self._by_rows else law,
            law._workers,
            left_out,
            counted,
        )

    def __repr__(self) -> str:
        return summary.brief(
            "FitResult", self.status, self.method, self.n_samples, self.mc_error, mean=self.mean, cov=self.cov
        )
