"""What `regress` returns."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from .._base import checks
from .._base.lazy import lazy
from .._base.runtime import Runner
from .._base.types import Array, ColumnChoice
from .._data import containers, dask
from .._data.design import Design
from .._data.formula import Formula
from .._data.formula_record import migrated
from .._display import frames, regression_plot, summary
from .._display.marks import Cells
from .._distribution import Effort
from .._estimate.by_rows.fitted import Fitted
from .._estimate.family import Family
from .._frame.least_squares import LeastSquares, ordinary_fit
from .._inference.wald import quantile_of
from .._moments import Moments
from .._regions.region import Region
from .._stored import State, read_only
from .._warnings import caution
from .cell_counts import any_hidden, ends_given
from .check import Check, Scanned, check
from .evidence import Evidence
from .fit_result import FitResult
from .parameter_names import Naming
from .predictions import effect_rows, new_rows, not_dropped, predicted
from .result import Ending, Result, RowFacts

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class RegressionResult(Result):
    """The estimate that `regress` made. It is immutable, and can be pickled.

    Attributes
    ----------
    coef, coef_se : ndarray
        Shape (terms, k): the coefficients before truncation, the intercept first, and their standard errors.
    terms, outcomes : tuple
        The names of the rows of `coef`, and of its columns. A level of a predictor is named ``"column[level]"``.
    cov, cov_se, corr, corr_se : ndarray
        Shape (k, k): the residuals' covariance and correlations before truncation, and their standard errors.
    mass, log_mass : float
        The share of the population that is recorded: n / Σ 1/αᵢ, over the rows' own masses.
    method : str
        "exact", "rejection", or "importance" if only hidden cells were drawn; with no predictors, any route of `fit`.
    status, converged, mc_error, loglik, loglik_error, n_samples, n_draws, params, param_names, aic
        As in `FitResult`.
    """

    _fields = (
        *Result._fields,
        "coef",
        "cov",
        "_region",
        "_layout",
        "_examples",
        "_seed",
        "_workers",
        "_plain",
        "_formula",
    )
    coef: Array
    _region: Region
    _layout: Design
    _examples: Array  # some rows of its table
    _seed: int
    _workers: int | None
    _plain: FitResult | None  # the fit that this is, if all rows have one normal and one region

    def __init__(self) -> None:
        raise TypeError("a RegressionResult comes from fasttrunc.regress")

    @classmethod
    def _of(cls, fitted: Fitted, rows: RowFacts, ending: Ending, effort: Effort, plain: FitResult | None) -> Self:
        self = cls._blank()
        self._assign(ending, Moments._from_sums(fitted.sums, fitted.design.table_names), rows)
        self.coef = fitted.coef
        self.cov = fitted.cov
        self._region = fitted.region
        self._layout = fitted.design
        self._examples = fitted.examples
        self._seed = effort.seed
        self._workers = effort.workers
        self._plain = plain
        return self

    def _state(self) -> State:
        return super()._state() | {"layout": self._layout._asdict()}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        return super()._from_state(state | {"layout": Design(**state["layout"]), "formula": migrated(state["formula"])})

    @property
    def terms(self) -> tuple[Hashable, ...]:
        """The names of the rows of `coef`."""
        return self._layout.terms

    @property
    def outcomes(self) -> tuple[Hashable, ...]:
        """The names of its columns."""
        return tuple(map(self._layout.label, self._layout.outcomes))

    @property
    def coef_se(self) -> Array:
        """The standard errors of `coef`."""
        return read_only(self._errors.standard_errors[0])

    def conf_int(
        self,
        level: float = 0.95,
        of: Literal["coef", "cov", "corr"] = "coef",
        *,
        method: Literal["wald", "natural"] = "wald",
    ) -> Array:
        """Return confidence intervals.

        Parameters
        ----------
        level : float, default 0.95
        of : {"coef", "cov", "corr"}, default "coef"
        method : {"wald", "natural"}, default "wald"
            As in `FitResult.conf_int`.

        Returns
        -------
        ndarray
            The shape of the estimate, and a last axis with the lower and upper limits.
        """
        return self._conf_int(level, of, method, "coef")

    def predict(self, data: object, truncated: bool = False, *, censored: bool = False) -> Array:
        """Return each row's mean outcomes.

        Parameters
        ----------
        data : array_like, DataFrame, or Dask array or frame
            The predictors, found by label. Without labels: all the columns that were fitted, or just the predictors.
        truncated : bool, default False
            If true, the mean among recorded rows without measurement errors. The data then need any other columns
            that the region reads. Where the fit needed draws, so does this: it errs by up to 3% of a residual.
        censored : bool, default False
            If true, the mean after clipping to the fit's limits. With `truncated` too, that is the mean of what is
            recorded. Limits that were given by row, and not as names of columns, serve only the fitted rows.

        Returns
        -------
        ndarray
            Shape (n, k). If the fit left out rows, for a NaN or a weight of 0, a row that lacks a predictor gets NaN.
        """
        truncated = checks.flag(truncated, "truncated")
        limits = None
        if checks.flag(censored, "censored") and {"low", "high"} & set(ends_given(self._cells)):
            data = self._in_memory(data)
            limits = self._companions_for(data, ["low", "high"])
        elif truncated and self._plain:
            return np.tile(self._plain.distribution.moments().mean, (len(self.predict(data)), 1))
        elif self._formula:
            data = Formula(self._formula).expanded(data, outcomes=False)
        with Runner(self._workers) as runner:
            return predicted(self._fitted, data, limits, self._seed, runner, truncated=truncated, drop=self._has_gaps)

    def marginal_effects(self, data: object, truncated: bool = False, *, censored: bool = False) -> Any:
        """Return the average effect of each predictor on what `predict` gives. Needs pandas.

        The effect of a number is a slope, through every term that holds it. That of a level is its difference from the
        first level. Limits stay as they are. Standard errors are by the delta method, and take the rows as fixed.

        Parameters
        ----------
        data : array_like, DataFrame, or Dask array or frame
            The rows to average over, with the fit's weights. Those that the fit would drop are left out.
        truncated, censored : bool, default False
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            With the columns of `table`, and a row for each predictor or level, and each outcome.
        """
        truncated = checks.flag(truncated, "truncated")
        self._refuse_boundary()
        plain = data.compute() if dask.is_dask(data) and not self._formula else data  # type: ignore[attr-defined]
        expanded = self._expanded(plain)
        companions = self._companions_for(expanded, ["low", "high"] if checks.flag(censored, "censored") else [])
        companions = companions._replace(weights=self._weights_for(expanded))
        used = not_dropped(self._layout, expanded) if self._drops else True
        rows = new_rows(self._layout, expanded, companions, truncated=truncated, drop=self._drops, used=used)
        source = (Formula(self._formula), plain) if self._formula else None
        names, found = effect_rows(
            self._fitted, rows, source, truncated, self._seed, self._covariance, quantile_of(0.95)
        )
        return frames.frame(found, self._naming.by_outcome(names))

    @property
    def _has_gaps(self) -> bool:
        """Whether the fitted rows may have held a NaN."""
        return self._drops or self._weighted_rows is not None

    def _in_memory(self, data: Any) -> Any:
        data = self._expanded(data)
        return data.compute() if dask.is_dask(data) else data

    def _weights_for(self, data: Any) -> Any:
        if self._weighted_rows is None:
            return None
        name = (self._portable or {}).get("weights")
        if name in (containers.column_labels(data) or ()):
            return name
        weights = self._kept.of_fitted_rows(self._layout, data, "weights")
        if weights is None:
            caution("the fit had weights, but they are not known for these rows, so all of them count equally")
        return weights

    def summary(self) -> str:
        """Return tables of the fit beside ordinary least squares: a string that notebooks show as HTML."""
        ols, residual = self._least_squares.coef, self._least_squares.cov
        names = list(map(str, self.outcomes))
        ends = self._conf_int(0.95, "coef", "natural", "coef", summary.SHOWN)
        entries = np.indices(ends.shape[:2]).reshape(2, -1)
        p = self._intervals.pvalues((entries[0], entries[1])).reshape(ends.shape[:2])
        terms = list(map(str, self.terms))
        spreads = np.array([self.cov.diagonal(), self.cov_se.diagonal(), residual.diagonal()]).T
        each = [
            summary.coefficients(
                name, terms, self.coef[:, j], self.coef_se[:, j], p[:, j], ends[:, j], ols[:, j], tuple(spreads[j])
            )
            for j, name in enumerate(names[: summary.SHOWN])
        ]
        return self._summary("regression", self._region, each, names, residual)

    def plot(self, data: object = None, *, columns: ColumnChoice = None, ax: "Axes | None" = None) -> "Axes":
        """Draw an outcome against its fitted mean, or a predictor, with the fit and least squares. Needs Matplotlib.

        Parameters
        ----------
        data : array_like or DataFrame, optional
            The rows to show. By default, the few that the result keeps, unless any cell was censored or missing.
        columns : sequence, optional
            An outcome, and perhaps a numeric predictor. By default the first outcome, and the predictor if there is
            just one. The lines and the region are shown where the other columns equal their means.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        data = None if data is None else self._expanded(data)
        if self._plain and columns is None:
            outcomes = None if data is None else self._fitted.rows(data)
            return self._plain.plot(outcomes, ax=ax)
        fitted = self._fitted
        if data is not None and (hidden := self._cells_of(data, self._layout)):
            shown = regression_plot.Shown(*hidden, "data")
        else:
            rows = self._examples if data is None else fitted.rows(data)
            name = "data" if data is not None else None if any_hidden(self._cells) else "a few of the rows"
            shown = regression_plot.Shown(rows, Cells(rows[:, fitted.outcomes], rows[:, fitted.outcomes]), name)
        return regression_plot.draw(fitted, self._least_squares.coef, self.status, shown, columns, ax)

    def _check(self, scanned: Scanned, left_out: str) -> Check:
        law = self._plain.distribution if self._plain else None
        return check(scanned, self._fitted, self._typical, Family.BOTH, law, self._workers, left_out)

    @lazy
    def _evidence(self) -> Evidence:
        return self._plain._evidence if self._plain else Evidence(self._record, self.coef, self.cov, self._scale)

    @property
    def _coefficients(self) -> Array:
        return self.coef

    @property
    def _threads(self) -> int | None:
        return self._workers

    @property
    def _naming(self) -> Naming:
        return Naming(self._layout, True, Family.BOTH, self._formula["groups"] if self._formula else None)

    @property
    def _fitted(self) -> Fitted:
        return Fitted(self._layout, self._region, self._data._sums, self.coef, self.cov, self._examples)

    @lazy
    def _least_squares(self) -> LeastSquares:
        return ordinary_fit(self._fitted.sums, len(self._layout.slopes), len(self.cov), self._layout.intercept)

    def __repr__(self) -> str:
        facts = self.status, self.method, self.n_samples, self.mc_error
        return summary.brief("RegressionResult", *facts, coef=self.coef, cov=self.cov)
