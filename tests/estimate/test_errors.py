import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import fasttrunc as ft

from ..reference import probit, score_in
from ..surveys import Survey, above, estimates, noise, population

A = np.array([1.0, -0.6, 0.4])
FLOOR = ft.HalfSpace(-A, 0.2)


def measured(n, p=0, seed=0, diagonal=False):
    """Rows of outcomes and predictors, their errors as `fit` takes them, and the survey."""
    design, y, rng = population(n, p, 3, seed)
    covariances, added = noise(n, 3, rng)
    given = covariances
    if diagonal:
        given = np.sqrt(covariances.diagonal(0, 1, 2))
        covariances, added = covariances * np.eye(3), given * rng.standard_normal((n, 3))
    y += added
    kept = y @ A >= -0.2
    survey = Survey(design[kept], y[kept], A, above(-0.2), covariances[kept])
    return np.column_stack([y, design[:, 1:]])[kept], given[kept], survey


@pytest.mark.parametrize("diagonal", [False, True])
def test_one_direction_is_exact_with_observed_information(diagonal):
    x, errors, survey = measured(600, diagonal=diagonal)
    survey.assert_exact(ft.fit(x, FLOOR, errors=errors))
    data, errors, survey = measured(600, p=2, diagonal=diagonal)
    survey.weights = np.random.default_rng(0).integers(0, 3, len(data))
    survey.assert_exact(ft.regress(data, FLOOR, [0, 1, 2], [3, 4], errors=errors, weights=survey.weights))


@pytest.mark.parametrize("how", [{}, {"method": "psgd", "restarts": 3}])
def test_draws_reach_the_maximum(how):
    x, errors, survey = measured(8000)
    region = FLOOR if how else ft.Oracle(score_in, (A, np.array([[-0.2, np.inf]])))
    result = ft.fit(x, region, errors=errors, rng=0, **how)
    assert survey.assert_close(result) < 4 and result.method == how.get("method", "rejection")


def test_a_meta_analysis_with_steps_in_its_selection():
    rng, edges, levels = np.random.default_rng(1), np.array([0.0, 1.64, 1.96]), np.array([0.2, 0.4, 0.7, 1.0])
    se = rng.uniform(0.1, 0.5, 200)
    y = rng.normal(0.2, np.hypot(0.25, se))
    region = ft.Selection(lambda x, e, p: p[np.searchsorted(e, x[0] / x[1])], (edges, levels), columns=["y", "se"])
    studies = pd.DataFrame({"y": y, "se": se})
    studies = studies[rng.random(200) < region.probability(studies)]

    def log_mass(mean, sd):
        beyond = special.ndtr((mean[:, None] - edges * studies.se.to_numpy()[:, None]) / sd[:, None])
        return np.log(levels[0] + beyond @ np.diff(levels))

    y, se = studies.to_numpy().T
    survey = Survey(np.ones((len(y), 1)), y[:, None], np.ones(1), log_mass, se[:, None, None] ** 2)
    result = ft.regress(studies, region, "y", errors=studies.se)
    survey.assert_exact(result, constant=np.log(region.probability(studies)).sum())


def test_a_selection_on_one_column_with_unequal_errors():
    x, errors, survey = measured(1000, diagonal=True)
    survey.a, survey.log_mass = np.eye(3)[1], lambda mean, sd: special.log_ndtr(mean / np.hypot(1, sd))
    result = ft.fit(x, ft.Selection(probit, (np.ones(1), 0.0), columns=1), errors=errors)
    survey.assert_exact(result, constant=special.log_ndtr(x[:, 1]).sum())


def test_known_parameters():
    x, errors, survey = measured(600)
    free = ft.fit(x, FLOOR, errors=errors)
    result = ft.fit(x, FLOOR, errors=errors, known_mean=free.mean + 0.1)
    survey.assert_exact(result, free=slice(3, None))
    assert not result.mean_se.any() and (result.mean == free.mean + 0.1).all()
    result = ft.fit(x, FLOOR, errors=errors, known_cov=1.2 * free.cov)
    survey.assert_exact(result, free=slice(3))
    assert not result.cov_se.any() and (result.cov == 1.2 * free.cov).all()
    result = ft.fit(x, FLOOR, errors=errors, known_mean=free.mean, known_cov=free.cov)
    assert result.loglik == pytest.approx(free.loglik) and not result.mean_se.any()


def test_errors_of_zero_change_no_bit(ridge):
    plain = ft.fit(ridge.x, ridge.oracle, rng=0)
    for errors in (0, np.zeros(3), np.zeros_like(ridge.x), np.zeros((len(ridge.x), 3, 3))):
        np.testing.assert_array_equal(estimates(ft.fit(ridge.x, ridge.oracle, errors=errors, rng=0)), estimates(plain))


def test_shared_errors_need_only_the_moments():
    x, _, survey = measured(600)
    sd = np.array([0.3, 0.0, 0.2])
    survey.errors = np.diag(sd**2)
    for data, errors in [(x, sd), (ft.Moments.of(x), sd), (x, np.tile(sd, (len(x), 1)))]:
        survey.assert_exact(result := ft.fit(data, FLOOR, errors=errors))
        np.testing.assert_allclose(result.conf_int(method="natural"), ft.fit(x, FLOOR).conf_int(method="natural"), 1e-5)


def test_huge_errors_mark_missing_values():
    x, errors, survey = measured(600, diagonal=True)
    survey.a, survey.log_mass, lost = np.eye(3)[0], lambda mean, sd: 0 * mean, np.arange(len(x)) % 7 == 0
    errors[lost, 2] = 1e6
    survey.errors[lost, 2, 2] = 1e12
    x[lost, 2] = survey.y[lost, 2] = 1e6 * np.random.default_rng(0).normal(size=lost.sum())
    survey.assert_exact(ft.fit(x, ft.Box(), errors=errors))


@pytest.mark.parametrize("route", ["by row", "shared", "draws"])
def test_errors_that_explain_all_the_spread(route):
    rng = np.random.default_rng(2)
    sd = np.full((900, 2), 0.5) if route == "shared" else rng.uniform(0.3, 0.7, (900, 2))
    x = rng.normal(size=(900, 1)) * [1, 0.5] + 0.85 * sd * rng.normal(size=(900, 2))
    x, sd = x[x[:, 0] >= -0.5], sd[x[:, 0] >= -0.5]
    survey = Survey(np.ones((len(x), 1)), x, np.eye(2)[0], above(-0.5), sd[..., None] ** 2 * np.eye(2))
    best = optimize.minimize(lambda v: -survey.loglik(v[None, :2], np.outer(v[2:], v[2:])), [0, 0, 1, 0.5], tol=1e-9).x
    region, how = ft.Box(lower=-0.5, columns=0), {"method": "psgd", "rng": 0} if route == "draws" else {}
    with pytest.warns(ft.DataWarning, match="explain all the spread in 1 of 2"):
        result = ft.fit(x, region, errors=sd[0] if route == "shared" else sd, **how)
    assert result.converged and "singular" in result.summary() and abs(np.linalg.eigvalsh(result.cov)[0]) < 1e-14
    np.testing.assert_allclose(
        [result.mean, *result.cov], [best[:2], *np.outer(best[2:], best[2:])], atol=0.03 if how else 1e-5
    )


def test_no_spread_at_all_gives_the_weighted_mean():
    y, se = np.array([0.1, 0.2, 0.15, 0.12, 0.3]), np.array([0.2, 0.3, 0.1, 0.4, 0.5])
    with pytest.warns(ft.DataWarning, match="explain all the spread,"):
        result = ft.fit(y, ft.Box(), errors=se)
    assert result.cov.item() == 0 and result.mean.item() == pytest.approx(np.average(y, weights=se**-2))
    assert result.mean_se.item() == pytest.approx(np.sum(se**-2) ** -0.5) and "singular" in result.summary()
    assert result.conf_int(of="cov", method="natural")[0, 0, 0] == 0


def test_labels_and_dask():
    x, errors, _ = measured(900, diagonal=True)
    expected = estimates(ft.fit(x, FLOOR, errors=errors))
    frame, sd = (pd.DataFrame(values, columns=list("abc")) for values in (x, errors))
    lazy = da.from_array(x, chunks=(200, 2))
    cases = [(frame, sd[list("cab")][::-1]), (frame, sd.add_suffix("_err")), (lazy, errors)]
    for data, given in [*cases, (lazy, da.from_array(errors[..., None] ** 2 * np.eye(3), chunks=(150, 2, 2)))]:
        np.testing.assert_allclose(estimates(ft.fit(data, FLOOR, errors=given)), expected, rtol=1e-5)
    with pytest.raises(ValueError, match="seem not to be in the order"):
        ft.fit(frame, FLOOR, errors=sd[list("cab")].add_suffix("_err"))
    shared = ft.fit(frame, FLOOR, errors=pd.Series({"c": 0.3, "a": 0.1, "b": 0.2}))
    np.testing.assert_array_equal(shared.cov, ft.fit(x, FLOOR, errors=[0.1, 0.2, 0.3]).cov)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ([-0.1, 0, 0], "row 250 must not be negative"),
        ([0, np.nan, 0], "row 250 must be finite, but hold nan"),
        ([0, np.inf, 0], "row 250 must be finite"),
        (np.diag([1, 1, -1]), "row 250 must not be negative"),
        (1.5 - np.eye(3) / 2, "row 250 must be positive semi-definite"),
        (np.eye(3)[[1, 0, 2]], "row 250 must be positive semi-definite"),
        (np.tri(3), "row 250 must be symmetric"),
    ],
)
def test_bad_errors_name_their_row(entries, message, lazy):
    x, errors, _ = measured(900, diagonal=np.ndim(entries) == 1)
    errors[250] = entries
    with pytest.raises(ValueError, match=message):
        ft.fit(da.from_array(x, chunks=100) if lazy else x, FLOOR, errors=errors)


def test_other_mistakes_are_named():
    x, errors, _ = measured(200)
    for wrong in (errors[1:], np.eye(3), np.ones(2), np.ones(len(x))):
        with pytest.raises(ValueError, match=r"shape \(3,\) or .* but have shape"):
            ft.fit(x, FLOOR, errors=wrong)
    with pytest.raises(ValueError, match="must not be negative"):
        ft.fit(x, FLOOR, errors=[0.1, -1, 0])
    with pytest.raises(ValueError, match="Moments hold no rows"):
        ft.fit(ft.Moments.of(x), FLOOR, errors=errors)
    with pytest.raises(ValueError, match="no place for errors"):
        ft.fit(x, FLOOR, errors=errors, method="paper")


@pytest.mark.filterwarnings("ignore::fasttrunc.DataWarning")
def test_errors_far_larger_than_the_spread():
    """The estimate presses hard on its wall, and the observed information is far flatter than the expected."""
    gaps = []
    for seed in range(9):
        _, y, rng = population(2000, 0, 3, seed)
        errors, added = noise(len(y), 3, rng, size=4)
        kept = (y + added) @ A > (limit := np.quantile((y + added) @ A, 0.9))
        regions = ft.HalfSpace(-A, -limit), ft.Oracle(score_in, (A, np.array([[limit, np.inf]])))
        exact, drawn = (ft.fit((y + added)[kept], region, errors=errors[kept], rng=0) for region in regions)
        assert exact.converged and drawn.converged
        gaps.append(np.abs((exact.mean - drawn.mean) / exact.mean_se).max() / drawn.mc_error)
    assert np.median(gaps) < 1.5
