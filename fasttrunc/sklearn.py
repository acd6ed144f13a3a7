"""A scikit-learn covariance estimator. Needs the extra fasttrunc[sklearn]."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np

from . import _fit
from ._base import extras as _extras
from ._base.types import Array as _Array
from ._input import labels as _labels
from ._input.table import as_table as _as_table

if not TYPE_CHECKING:
    _extras.require("sklearn", "sklearn", "fasttrunc.sklearn")

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["TruncatedCovariance"]


class TruncatedCovariance(BaseEstimator):
    """The maximum-likelihood mean and covariance of a normal that was recorded only inside a region.

    Parameters
    ----------
    region : region or callable
    known_mean, known_cov, method, tol, restarts, max_draws, workers
        As in `fasttrunc.fit`.
    random_state : int, RandomState or Generator, optional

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

    def __init__(
        self,
        region: Any,
        *,
        known_mean: Any = None,
        known_cov: Any = None,
        method: Any = "auto",
        tol: float = 0.25,
        restarts: int | None = None,
        max_draws: int | None = None,
        workers: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.region = region
        self.known_mean = known_mean
        self.known_cov = known_cov
        self.method = method
        self.tol = tol
        self.restarts = restarts
        self.max_draws = max_draws
        self.workers = workers
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the rows of `X`, which must all lie inside the region. `y` is ignored."""
        checked = validate_data(self, X)
        options = self.get_params(deep=False)
        rng = options.pop("random_state")
        if isinstance(rng, np.random.RandomState):
            rng = rng.randint(2**31, size=4)
        labelled = _labels.of(X) is not None
        self.result_ = _fit.fit(X if labelled else checked, rng=rng, **options)
        self.location_ = self.result_.mean.copy()
        self.covariance_ = self.result_.cov.copy()
        self.precision_ = self.result_.precision.copy()
        return self

    def mahalanobis(self, X: Any) -> _Array:
        """Return the squared Mahalanobis distance of each row, as scikit-learn's own estimators do."""
        centred = self._rows(X) - self.location_
        return np.einsum("ij,ij->i", centred @ self.precision_, centred)

    def score(self, X: Any, y: Any = None) -> float:
        """Return the mean truncated log-likelihood of the rows: −inf if any lies outside. `y` is ignored."""
        rows = self._rows(X)
        return float(self.result_.distribution.logpdf(rows).mean())

    def _rows(self, X: Any) -> _Array:
        check_is_fitted(self)
        rows = validate_data(self, X, reset=False)  # it compares only labels that are text
        return rows if _labels.of(X) is None else _as_table(X).conformed(self.result_.feature_names).read(slice(None))
