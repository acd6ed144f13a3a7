import pickle
import threading
from pathlib import Path

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest

import fasttrunc as ft
from fasttrunc._stored import FORMAT, restore


def test_the_public_names():
    assert {name for name in dir(ft) if not name.startswith("_")} - {"sklearn", "baseline"} == set(ft.__all__)
    assert all(getattr(ft, name).__doc__ for name in ft.__all__)


def test_a_result_is_immutable(ridge):
    result = ft.fit(ridge.x, ridge.region)
    for name in ("mean", "status", "precision", "anything"):
        with pytest.raises(AttributeError):
            setattr(result, name, 0)
    for array in (result.mean, result.cov, result.precision, result.mean_se, result.cov_se):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def test_a_result_survives_pickling_whole(ridge):
    a, cut = ridge.a, ridge.cuts[0, 0]
    result = ft.fit(ridge.x, lambda x: np.sum(x * a) >= cut, rng=0)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.summary() == result.summary() and copy.loglik == result.loglik and not copy.mean.flags.writeable
    np.testing.assert_array_equal(copy.cov_se, result.cov_se)


def test_pickles_of_format_1_open():
    stored = pickle.loads((Path(__file__).parent.parent / "format_1.pickle").read_bytes())
    points = [[0.5, 0.5], [3, 0.5], [-3, 0.5]]
    inside = {name: region.contains(points).tolist() for name, region in stored["regions"].items()}
    first, outer = [True, False, False], [True, False, True]
    assert inside == {
        "box": first,
        "half": outer,
        "faces": first,
        "ball": first,
        "ellipse": first,
        "oracle": outer,
        "mixed": [False, False, True],
    }
    assert stored["moments"].n == 75 and stored["law"].mass() == pytest.approx(0.5)
    result = stored["result"]
    assert result.converged and result.feature_names == ("a", "b") and result.n_samples == 4
    assert result.mean == pytest.approx([2.5, 2.5]) and result.mean_se == pytest.approx([1.25**0.5 / 2] * 2)


def test_pickles_of_format_2_open():
    stored = pickle.loads((Path(__file__).parent.parent / "format_2.pickle").read_bytes())
    points = pd.DataFrame({"b": [-1.0, 1.0], "a": [1.0, -1.0]})
    assert stored["labelled"].contains(points).tolist() == [True, False]
    assert stored["law"].mass() == pytest.approx(1 / 5, rel=0.01) and stored["law"].log_mass_error() > 0
    result = stored["result"]
    assert result.converged and (abs(result.mean) < result.mean_se).all() and result.loglik_error < 1
    assert result.mass == pytest.approx(1 / 5, rel=0.15)
    regression, new = stored["regression"], pd.DataFrame({"g": ["b"], "x": [0.0]})
    assert regression.terms == ("intercept", "x", "g[b]") and regression.predict(new, truncated=True) > 0
    assert [regression.coef[1, 0], regression.coef_se[1, 0]] == pytest.approx([1.0119, 0.1595], abs=1e-4)
    assert [stored["noisy"].mean_se[0], stored["noisy"].loglik] == pytest.approx([0.4680, -366.2998], abs=1e-4)
    assert "Model check" in repr(stored["check"]) and stored["selection"].probability([-0.5]) == 0.5


def test_pickles_of_format_3_open():
    stored = pickle.loads((Path(__file__).parent.parent / "format_3.pickle").read_bytes())
    new = pd.DataFrame({"y": [0.5, 0.5], "floor": [-np.inf, 1.0], "g": ["a", "b"]})
    assert stored["box"].contains(new).tolist() == [True, False] and "'floor'" in repr(stored["box"])
    regression = stored["regression"]
    assert regression.terms == ("g[a]", "g[b]")
    before, after = regression.predict(new)[:, 0], regression.predict(new, truncated=True)[:, 0]
    assert before == pytest.approx([0, 1], abs=0.3) and after[0] == pytest.approx(before[0]) and after[1] > 1.5


def test_a_format_3_fit_holds_its_unread_columns_where_it_verified_them():
    """The fit of `test_unread_columns_stay_where_they_were_verified`, as format 3 stored it."""
    result = pickle.loads((Path(__file__).parent.parent / "format_3_subspace.pickle").read_bytes())
    assert result.mass == pytest.approx(0.5, abs=0.03)


def test_pickles_of_format_4_open():
    stored = pickle.loads((Path(__file__).parent.parent / "format_4.pickle").read_bytes())
    pooled, exact = stored["pooled"], stored["exact"]
    assert pooled.method == "importance" and pooled.mass == pytest.approx(exact.mass, rel=0.03)
    np.testing.assert_allclose(pooled.cov_se, exact.cov_se, rtol=0.1)


@pytest.mark.parametrize("name", ["floors", "counted", "censored", "two outcomes", "shared"])
def test_many_results_of_format_4_give_what_they_gave(name):
    """The file holds each set's covariance of the parameters, log-likelihood and mass, from that release."""
    results, then = pickle.loads((Path(__file__).parent.parent / "format_4_many.pickle").read_bytes())[name]
    for opened in results, pickle.loads(pickle.dumps(results)):
        for own, (cov, loglik, mass) in zip(opened, then, strict=True):
            sd = np.sqrt(cov.diagonal())
            np.testing.assert_allclose(own.cov_params() / sd / sd[:, None], cov / sd / sd[:, None], atol=1e-6)
            assert own.loglik == pytest.approx(loglik, abs=1e-6) and own.mass == pytest.approx(mass, rel=1e-6)


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="upgrade"):
        restore("Box", FORMAT + 1, {})


def test_the_summary(ridge):
    result = ft.fit(pd.DataFrame(ridge.x, columns=["a", "<script>", "c"]), ridge.region)
    summary = result.summary()
    _, mean, error, _, _, naive, *_ = next(line for line in summary.splitlines() if line.startswith("a ")).split()
    assert [float(mean), float(naive)] == pytest.approx(
        [result.mean[0], ridge.x[:, 0].mean()], abs=result.mean_se[0] / 10
    )
    assert float(error) == pytest.approx(result.mean_se[0], rel=0.05) and repr(summary) == str(summary)
    assert "&lt;script&gt;" in summary._repr_html_() and "<script>" not in summary._repr_html_()


def test_progress_shows_the_error_and_changes_nothing(ridge, capsys):
    threads = threading.active_count()
    result = ft.fit(ridge.x, ridge.oracle, progress=True, rng=0)
    assert f"error {result.mc_error:.3g} s.e." in capsys.readouterr().err and threading.active_count() <= threads
    np.testing.assert_array_equal(result.cov, ft.fit(ridge.x, ridge.oracle, rng=0).cov)


def axes():
    return matplotlib.figure.Figure().subplots()


def test_a_histogram_with_the_fitted_curve_over_it():
    x = np.abs(np.random.default_rng(0).normal(size=20_000))
    ax = ft.fit(x, ft.Box(0)).plot(x, ax=axes())
    grid, curve = ax.lines[1].get_data()
    assert np.interp(0.5, grid, curve) == pytest.approx(np.sqrt(2 / np.pi) * np.exp(-0.125), rel=0.02)
    assert ax.collections[0].get_paths()[0].vertices[:, 0].min() == pytest.approx(0, abs=0.01)


def test_a_scatter_with_the_fitted_rings_over_it(ridge):
    result = ft.fit(pd.DataFrame(ridge.x, columns=list("abc")), ridge.region)
    ax = result.plot(ridge.x, columns=["c", "a"], ax=axes())
    ring = ax.lines[4].get_xydata() - result.mean[[2, 0]]
    np.testing.assert_allclose(np.sum(ring @ np.linalg.inv(result.cov[np.ix_([2, 0], [2, 0])]) * ring, 1), 4)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("c", "a")
    with pytest.raises(ValueError, match="one or two"):
        result.plot(columns=[0, 1, 2])
