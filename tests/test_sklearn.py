import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import EmpiricalCovariance
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import check_estimator

import fasttrunc as ft
from fasttrunc.sklearn import TruncatedCovariance, TruncatedRegressor


@pytest.mark.filterwarnings("ignore::fasttrunc.DataWarning", "ignore::sklearn.exceptions.SkipTestWarning")
def test_it_passes_the_estimator_checks():
    statuses = [check["status"] for check in check_estimator(TruncatedCovariance(ft.Box()))]
    assert statuses.count("passed") > 30


def test_without_truncation_it_is_the_empirical_covariance(ridge):
    ours, theirs = TruncatedCovariance(ft.Box()).fit(ridge.x), EmpiricalCovariance().fit(ridge.x)
    for name in ("location_", "covariance_", "precision_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name))
    np.testing.assert_allclose(ours.mahalanobis(ridge.x), theirs.mahalanobis(ridge.x))
    assert ours.score(ridge.x[:50]) == pytest.approx(theirs.score(ridge.x[:50]))


def test_the_score_is_the_truncated_likelihood(ridge):
    model = TruncatedCovariance(ridge.oracle, random_state=np.random.RandomState(0)).fit(ridge.x)
    assert model.score(ridge.x) == pytest.approx(ridge.loglik(model.location_, model.covariance_) / 3000, abs=2e-3)
    assert cross_val_score(model, ridge.x).mean() > cross_val_score(EmpiricalCovariance(), ridge.x).mean() + 0.05


def test_labels_reach_the_region(ridge):
    frame, region = (
        pd.DataFrame(ridge.x, columns=list("abc")),
        ft.HalfSpace(-ridge.a[::-1], -ridge.cuts[0, 0], columns=list("cba")),
    )
    model = TruncatedCovariance(region).fit(frame)
    assert ridge.distance(model.location_, model.covariance_).max() < 1e-3 and np.isfinite(model.score(frame))


@pytest.mark.filterwarnings("ignore::fasttrunc.DataWarning", "ignore::sklearn.exceptions.SkipTestWarning")
def test_the_regressor_passes_the_estimator_checks():
    refused = {"check_sample_weight_equivalence_on_dense_data": "it has fewer rows than terms"}
    checks = check_estimator(TruncatedRegressor(ft.Box()), expected_failed_checks=refused)
    statuses = [check["status"] for check in checks]
    assert statuses.count("passed") > 30


@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
@pytest.mark.parametrize("intercept", [False, True])
def test_without_truncation_the_regressor_is_least_squares(ridge, shape, intercept):
    X, y = ridge.x[:, 1:], ridge.x[:, 0].reshape(shape)
    ours, theirs = TruncatedRegressor(ft.Box(), fit_intercept=intercept), LinearRegression(fit_intercept=intercept)
    np.testing.assert_allclose(ours.fit(X, y).predict(X), theirs.fit(X, y).predict(X))
    assert (ours.coef_.shape, np.shape(ours.intercept_)) == (theirs.coef_.shape, np.shape(theirs.intercept_))


def test_the_regressors_region_sees_y(ridge):
    frame = pd.DataFrame(ridge.x, columns=list("abc"))
    frame = frame[frame.b > (limit := frame.b.quantile(0.3))]
    expected = ft.regress(frame, ft.Box(limit, columns="b"), ["a", "b"], "c")
    for column in ("b", -1):
        model = TruncatedRegressor(ft.Box(limit, columns=column)).fit(frame[["c"]], frame[["a", "b"]])
        np.testing.assert_allclose(model.predict(frame[["c"]]), expected.predict(frame))
    np.testing.assert_allclose(model.result_.predict(frame[["c"]], True), expected.predict(frame, True))
    with pytest.raises(ValueError, match="'c', which is nowhere"):
        TruncatedRegressor(ft.Box(0, columns="c")).fit(frame[["c"]], frame.a)
