"""Nearly singular covariances, tiny pieces, huge errors, infinite coefficients and lesser maxima."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import fasttrunc as ft
from fasttrunc._inference.uncertainty import Uncertainty

from ..random_shapes import random_case, scores
from ..surveys import estimates

INF = np.inf


@pytest.mark.parametrize(("d", "scale", "mass", "mean"), [(8, 1, 0.3475, -0.919), (20, 0.3, 0.1305, -0.896)])
def test_a_gaussian_process_below_zero(d, scale, mass, mean):
    """Plain draws give these figures."""
    t = np.linspace(0, 1, d)
    law = ft.TruncatedNormal(0 * t, np.exp(-(np.subtract.outer(t, t) ** 2) / (2 * scale**2)), ft.Box(upper=0))
    assert law.mass() == pytest.approx(mass, abs=4e-4) and law.moments().mean[0] == pytest.approx(mean, abs=2e-3)
    assert law.rvs(20_000, rng=0)[:, 0].mean() == pytest.approx(mean, abs=0.02)


@pytest.mark.parametrize("seed", [0, 18, 28, 41, 190, *range(300, 315)])
def test_random_shapes_and_spectra_against_rejection(seed):
    law, hits = random_case(seed)
    assert len(hits) < 1000 or scores(law, hits).max() < 4.5


@pytest.mark.parametrize("d", [1, 2, 5])
def test_a_slight_piece_far_away_holds_most_of_a_variance(d):
    """In more columns the far pieces lie along the others, and widen the thin one by their share alone."""
    thin, edge = 2 * special.ndtr(5e-4) - 1, 6.3 if d == 1 else 4.5
    far = special.ndtr(-edge) * max(d - 1, 1)
    others = ft.Box(edge) if d == 1 else ~ft.Box(upper=edge, columns=list(range(1, d)))
    law = ft.TruncatedNormal(np.zeros(d), np.eye(d), ft.Box(-5e-4, 5e-4, columns=0) | others)
    beyond = stats.truncnorm(edge, INF).moment(2) if d == 1 else 1
    expected = (thin * 5e-4**2 / 3 + far * beyond) / (thin + far)
    assert law.moments().cov[0, 0] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("size", [1, 50])
def test_few_draws_share_a_union_fairly(size):
    triangle = ft.Polytope([[-1, 0], [0, -1], [1, 1]], [-4, -4, 8.3])
    edge = special.ndtri(ft.TruncatedNormal([0, 0], np.eye(2), triangle).mass() ** 0.5)
    law = ft.TruncatedNormal([0, 0], np.eye(2), triangle | ft.Box(upper=edge))
    drawn = np.concatenate([law.rvs(size, rng=seed) for seed in range(1500 if size == 1 else 200)])
    assert abs((drawn[:, 0] > 0).mean() - 0.5) < 1.6 / np.sqrt(len(drawn))


@pytest.mark.parametrize("d", [2, 3, 4, 5])
def test_cdf_at_many_points(d):
    rng = np.random.default_rng(d)
    root, mean = np.eye(d) + rng.normal(0, 0.3, (d, d)), rng.normal(size=d)
    cov, lower = root @ root.T, mean - rng.uniform(0.5, 2, d)
    x = np.vstack([lower + rng.exponential(2, (20, d)), np.full(d, INF), lower - 1, np.full(d, np.nan)])
    law = ft.TruncatedNormal(mean, cov, ft.Box(lower), rtol=1e-5)
    expected = stats.multivariate_normal(mean, cov, seed=0).cdf(x[:21], lower_limit=lower)
    np.testing.assert_allclose(law.cdf(x) * law.mass(), [*expected, 0, np.nan], atol=3e-5)


def test_cdf_in_a_union_and_far_in_a_tail():
    law = ft.TruncatedNormal([0, 0], np.eye(2), ft.Box(upper=-40) | ft.Box(40))
    share = np.exp(special.log_ndtr(-40.01) - special.log_ndtr(-40))
    np.testing.assert_allclose(law.cdf([[0, 0], [-40.01, 0], [40.01, INF]]), [0.5, share / 2, 1 - share / 2], rtol=1e-7)


@pytest.mark.parametrize("region", [ft.Ball([5, 5, 0], 1) & ft.Box(upper=5.5), lambda x: x[0] * x[1] > 12])
def test_approximate_draws_say_so(region):
    with pytest.warns(ft.ConvergenceWarning, match="approximate, and not independent"):
        ft.TruncatedNormal([0.5, 0.5, 0], np.eye(3), region).rvs(100_000 if callable(region) else 10, rng=0)


def with_missing_cells(share, size, column=2, cell="noise", seed=0):
    """Column 0 is cut. The rows and the cells that are lost do not depend on `size`."""
    rng = np.random.default_rng(seed)
    true = rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), 2200)
    errors, z, lost = rng.uniform(0.2, 0.4, true.shape), rng.normal(size=true.shape), rng.random(2200) < share
    errors[lost, column] = size
    x = true + errors * z
    x[lost, column] = size * z[lost, column] if cell == "noise" else cell
    return x[x[:, 0] > -0.5], errors[x[:, 0] > -0.5]


def limit_of_missing(x, errors):
    """The maximum of the likelihood in which cells with huge errors are left out, by SciPy."""
    lost, upper = errors > 100, np.tril_indices(3)

    def cost(v):
        root = np.zeros((3, 3))
        root[upper] = v[3:]
        total = root @ root.T + np.where(lost, 0, errors**2)[:, None] * np.eye(3)
        total, gaps = np.where(lost[:, None] | lost[..., None], np.eye(3), total), np.where(lost, 0, x - v[:3])
        mass = np.where(lost[:, 0], 0, special.log_ndtr((v[0] + 0.5) / np.sqrt(total[:, 0, 0])))
        distance = (np.linalg.solve(total, gaps[..., None])[..., 0] * gaps).sum(1)
        return np.mean((distance + np.linalg.slogdet(total)[1]) / 2 + mass)

    v = optimize.minimize(cost, [0, 0, 0, 1, 0.5, 0.9, 0.5, 0.3, 0.8], method="BFGS", tol=1e-7).x
    root = np.zeros((3, 3))
    root[upper] = v[3:]
    return np.append(v[:3], (root @ root.T)[np.triu_indices(3)])


@pytest.mark.parametrize(
    ("share", "column", "cell"), [(0.2, 2, "noise"), (0.6, 2, "noise"), (0.9, 1, -999), (0.6, 0, "noise")]
)
def test_the_answer_tends_to_its_limit_as_an_error_grows(share, column, cell):
    expected = limit_of_missing(*with_missing_cells(share, 1e9, column, cell))
    for size in (1e4, 1e9, 1e30, 1e100):
        x, errors = with_missing_cells(share, size, column, cell)
        found, se = estimates(ft.fit(x, ft.Box(-0.5, columns=0), errors=errors))
        assert np.abs((found - expected) / se).max() < (0.02 if size == 1e4 else 2e-3)


def test_huge_errors_by_draws_and_through_an_oracle():
    x, errors = with_missing_cells(0.6, 1e9)
    expected = limit_of_missing(x, errors)
    for region, method in ((ft.Box(-0.5, columns=0), "psgd"), (ft.Oracle(lambda v: v[0] > -0.5, columns=0), "auto")):
        found, se = estimates(ft.fit(x, region, errors=errors, method=method, rng=0))
        assert np.abs((found - expected) / se).max() < 0.6


def test_errors_that_are_huge_only_beside_the_residuals():
    rng = np.random.default_rng(0)
    x, errors = rng.normal(0, 1e5, 800), np.where(rng.random(800) < 0.7, 1e4, 0.3)
    data, sound = np.column_stack([x + np.hypot(1, errors) * rng.normal(size=800), x]), errors < 1
    found, expected = (ft.regress(data[rows], ft.Box(), 0, 1, errors=errors[rows]) for rows in (slice(None), sound))
    assert found.cov.item() == pytest.approx(expected.cov.item(), rel=1e-3)


def test_neither_the_order_of_the_rows_nor_their_last_bits_matter():
    x, errors = with_missing_cells(0.45, 1e6)
    first, rng = ft.fit(x, ft.Box(-0.5, columns=0), errors=errors), np.random.default_rng(0)
    for order in (np.argsort(errors[:, 2]), np.argsort(-errors[:, 2]), *(rng.permutation(len(x)) for _ in range(6))):
        nudged = x[order] * (1 + 2e-16 * rng.integers(-4, 5, x.shape))
        other = ft.fit(nudged, ft.Box(-0.5, columns=0), errors=errors[order])
        np.testing.assert_allclose(estimates(other), estimates(first), rtol=1e-5)
        np.testing.assert_allclose(other._typical, first._typical, rtol=1e-9)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("region", "outcomes"),
    [(ft.Box(0), "y"), (ft.Oracle(lambda v: v[0] >= 0), "y"), (ft.Box(0, columns=["y", "w"]), ["y", "w"])],
    ids=["shape", "oracle", "draws"],
)
def test_a_level_whose_only_row_is_on_the_limit(seed, region, outcomes):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(1, 1, (300, 3)), columns=["y", "w", "x"]).query("y > 0 and w > 0")
    frame["g"] = rng.choice(["a", "b"], len(frame))
    rest = ft.regress(frame, region, outcomes, ["x", "g"], rng=0)
    frame = pd.concat([frame, pd.DataFrame({"y": [0.0], "w": 1.0, "x": 0.3, "g": "c"})])
    with pytest.warns(ft.ConvergenceWarning, match=r"no finite estimate exists for 'g\[c\]':"):
        result = ft.regress(frame, region, outcomes, ["x", "g"], rng=0)
    assert result.status == "boundary"
    np.testing.assert_allclose(result.coef_se[:3], rest.coef_se, rtol=0.35)
    assert (np.abs(result.coef[:3] - rest.coef) < 0.8 * rest.coef_se).all()


def test_rows_on_opposite_edges_have_a_finite_coefficient():
    y = np.append(stats.truncnorm(-2, 2).rvs(200, random_state=0), [-2, 2])
    assert ft.regress(np.column_stack([y, np.arange(202) >= 200]), ft.Box(-2, 2), 0, 1).converged


def test_a_negative_variance_is_not_clipped_in_silence():
    modes = [(np.array([-5.0]), np.array([[[1.0], [0.0]]]))]
    uncertainty = Uncertainty(np.zeros((1, 1)), np.eye(1), 0.01, np.eye(2), lambda: iter(modes))
    with pytest.warns(ft.ConvergenceWarning, match="standard errors are NaN"):
        of_coef, of_cov = uncertainty.standard_errors
    assert np.isnan(of_coef).all() and of_cov.item() == pytest.approx(0.02**0.5)


def best_of_a_meta_analysis(y, variances, design):
    """The log-likelihood's maximum over a fine grid of τ²."""
    weights = 1 / (np.append(0, np.geomspace(1e-6, 100, 2000))[:, None] + variances)
    weighted = design.T * weights[:, None]
    residuals = y - np.linalg.solve(weighted @ design, (weighted @ y)[..., None])[..., 0] @ design.T
    return np.max(np.log(weights / (2 * np.pi)).sum(1) - (weights * residuals**2).sum(1)) / 2


def test_the_highest_of_several_maxima():
    cases = [((2.68, 1.32, 2.12, 2.57), (0.247, 0.0065, 0.0093, 0.227), (0.35, 0.27, 0.80, 0.46))]
    for rng in map(np.random.default_rng, range(150)):
        variances = np.exp(rng.uniform(-6, 0, n := rng.integers(4, 8)))
        cases.append((rng.normal(size=n) * np.sqrt(0.05 + 3 * variances), variances, rng.random(n)))
    for y, variances, x in (map(np.array, case) for case in cases):
        with warnings.catch_warnings(action="ignore", category=ft.DataWarning):
            result = ft.regress(np.column_stack([y, x]), ft.Box(), 0, 1, errors=np.sqrt(variances))
        assert result.loglik > best_of_a_meta_analysis(y, variances, np.column_stack([x**0, x])) - 1e-5
