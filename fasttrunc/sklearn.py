"""Estimators for scikit-learn. They need the extra fasttrunc[sklearn]."""

from collections.abc import Callable
from dataclasses import replace as _replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from . import _fit
from ._base import checks as _checks
from ._base import extras as _extras
from ._base.types import Array as _Array
from ._base.types import Names as _Names
from ._base.types import Seed as _Seed
from ._data import labels as _labels
from ._data.columns import Columns as _Columns
from ._data.table import as_table as _as_table

if not TYPE_CHECKING:
    _extras.require("sklearn", "sklearn", "fasttrunc.sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["TruncatedCovariance", "TruncatedRegressor"]


class TruncatedCovariance(BaseEstimator):
    """The maximum-likelihood mean and covariance of a normal that was recorded only inside a region.

    Parameters
    ----------
    region : region or callable
    known_mean, known_cov, method, tol, restarts, max_draws, workers
        As in `fasttrunc.fit`.
    random_state : int, RandomState or Generator, optional
    shrinkage : float or "auto", optional
        If given, the covariance is `FitResult.shrunk_cov` with that argument.

    Attributes
    ----------
    location_ : ndarray
        Shape (d,): the mean before truncation.
    covariance_, precision_ : ndarray
        Shape (d, d).
    result_ : FitResult
        The whole fit, with its status and standard errors.
    n_features_in_ : int
    feature_names_in_ : ndarray
        Present if the columns had text labels.
    """

    shrinkage: float | Literal["auto"] | None = None  # for an estimator that was pickled before it had one

    def __init__(
        self,
        region: object,
        *,
        known_mean: object = None,
        known_cov: object = None,
        method: Literal["auto", "psgd", "paper"] = "auto",
        tol: float = 0.25,
        restarts: int | None = None,
        max_draws: int | None = None,
        workers: int | None = None,
        random_state: _Seed | np.random.RandomState = None,
        shrinkage: float | Literal["auto"] | None = None,
    ) -> None:
        self.region = region
        self.shrinkage = shrinkage
        self.known_mean = known_mean
        self.known_cov = known_cov
        self.method = method
        self.tol = tol
        self.restarts = restarts
        self.max_draws = max_draws
        self.workers = workers
        self.random_state = random_state

    def fit(self, X: object, y: object = None) -> Self:
        """Fit the rows of `X`, which must all lie inside the region. `y` is ignored."""
        checked = validate_data(self, X)
        options = _options(self)
        if options.pop("shrinkage") is not None:
            _checks.shrinkage(self.shrinkage)
        self.result_ = _fit.fit(_replace(_as_table(checked), names=_labels.of(X)), **options)
        self._shrunk = (
            None
            if self.shrinkage is None
            else self.result_.distribution._with_cov(self.result_.shrunk_cov(self.shrinkage))
        )
        self.location_ = self.result_.mean.copy()
        self.covariance_ = self._distribution.cov.copy()
        self.precision_ = self._distribution._precision.copy()
        return self

    def mahalanobis(self, X: object) -> _Array:
        """Return the squared Mahalanobis distance of each row, as scikit-learn's own estimators do."""
        centred = self._rows(X) - self.location_
        return np.einsum("ij,ij->i", centred @ self.precision_, centred)

    def score(self, X: object, y: object = None) -> float:
        """Return the mean truncated log-likelihood of the rows: −inf if any lies outside. `y` is ignored."""
        rows = self._rows(X)
        return float(self._distribution.logpdf(rows).mean())

    @property
    def _distribution(self) -> Any:
        return getattr(self, "_shrunk", None) or self.result_.distribution

    def _rows(self, X: object) -> _Array:
        return _checked(self, X, lambda: self.result_.feature_names)


class TruncatedRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A linear regression by maximum likelihood, for rows that were recorded only when y lay inside a region.

    Parameters
    ----------
    region : region or callable
        It sees y, which may have several columns. For limits by row, use `fasttrunc.regress`.
    fit_intercept : bool, default True
    tol, max_draws, workers
        As in `fasttrunc.fit`.
    random_state : int, RandomState or Generator, optional

    Attributes
    ----------
    coef_, intercept_ : ndarray
        Shaped as in `sklearn.linear_model.LinearRegression`.
    result_ : RegressionResult
        The whole fit, with its status and standard errors. Its data are the columns of y, and then those of X.
    n_features_in_ : int
    feature_names_in_ : ndarray
        Present if the columns had text labels.
    """

    def __init__(
        self,
        region: object,
        *,
        fit_intercept: bool = True,
        tol: float = 0.25,
        max_draws: int | None = None,
        workers: int | None = None,
        random_state: _Seed | np.random.RandomState = None,
    ) -> None:
        self.region = region
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_draws = max_draws
        self.workers = workers
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: object = None) -> Self:
        """Fit the rows, whose `y` must all lie inside the region. `sample_weight` holds frequencies, by position."""
        own = _labels.of(y) if getattr(y, "ndim", 2) == 2 else None
        own = own or ((y.name,) if getattr(y, "name", None) else None)
        self._features = _labels.of(X)
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True)
        outcomes = y.reshape(len(y), -1)
        options = _options(self)
        columns = [*outcomes.T, *X.T]
        k = outcomes.shape[1]
        names = own and (*own, *(self._features or (f"x{j}" for j in range(X.shape[1]))))
        names = names or (self._features and (*(f"y{j}" for j in range(k)), *self._features))
        data = _Columns(len(X), len(columns), names, columns.__getitem__, visible=k)
        intercept = options.pop("fit_intercept")
        weights = None if sample_weight is None else np.asarray(sample_weight)
        weights = np.full(len(X), weights) if weights is not None and not weights.ndim else weights
        self.result_ = _fit.regress(
            data, outcomes=range(k), predictors=range(k, data.d), intercept=intercept, weights=weights, **options
        )
        coef = self.result_.coef.T if y.ndim == 2 else self.result_.coef[:, 0]
        self.coef_ = coef[..., int(intercept) :].copy()
        self.intercept_ = coef.T[0].copy() if intercept else 0.0
        return self

    def predict(self, X: object) -> _Array:
        """Return the mean of y before truncation. For the mean after it, use ``result_.predict``."""
        return _checked(self, X, lambda: self._features) @ self.coef_.T + self.intercept_

    def score(self, X: object, y: object, sample_weight: object = None) -> float:
        """Return R² against the mean after truncation, which is what recorded values of `y` can be compared with."""
        rows = _checked(self, X, lambda: self._features)
        return float(r2_score(y, self.result_.predict(rows, truncated=True), sample_weight=sample_weight))


def _options(estimator: Any) -> dict[str, Any]:
    """Its parameters, as `fit` takes them."""
    options = estimator.get_params(deep=False)
    rng = options.pop("random_state")
    return options | {"rng": rng.randint(2**31, size=4) if isinstance(rng, np.random.RandomState) else rng}


def _checked(estimator: object, X: object, names: Callable[[], _Names]) -> _Array:
    """The rows, with their columns in the fitted order. `validate_data` compares only labels that are text."""
    check_is_fitted(estimator)
    rows = validate_data(estimator, X, reset=False)
    order = _labels.order(_labels.of(X), names(), "the data")
    return rows if order is None else rows[:, order]
