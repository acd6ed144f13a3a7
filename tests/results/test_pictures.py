"""What a picture shows of censored and interval data."""

import pickle

import matplotlib.figure
import numpy as np
import pytest

import fasttrunc as ft


def drawn(result, *data):
    """The axes, and their artists by the labels in the legend."""
    ax = result.plot(*data, ax=matplotlib.figure.Figure().subplots())
    artists, labels = ax.get_legend_handles_labels()
    return ax, dict(zip(labels, artists, strict=True))


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_classes_are_a_histogram():
    floors = np.floor(normal(2000))
    x = np.full(2000, np.nan)
    result = ft.fit(x, ft.Box(), missing=(floors, floors + 1))
    ax, shown = drawn(result, x)
    heights = {bar.get_x(): bar.get_height() for bar in ax.containers[0]}
    assert heights[0] == pytest.approx(np.mean(floors == 0)) and "region" not in shown
    assert drawn(pickle.loads(pickle.dumps(result)), x)[0].has_data()


def test_the_log_of_zero_is_marked_at_the_limit():
    x = np.where(normal(200) < -0.5, -np.inf, normal(200))
    ax, shown = drawn(ft.fit(x, ft.Box(), censored=(-0.5, None)), x)
    share = np.mean(x < -0.5)
    assert shown[f"{share:.1%} censored below"].get_offsets()[0, 0] == -0.5
    assert sum(bar.get_height() * bar.get_width() for bar in ax.containers[0]) == pytest.approx(1 - share)


def test_a_scatter_tells_censored_cells_from_exact_ones_in_any_order():
    x, limits = normal(100, 2), np.column_stack([np.linspace(-1, 0, 100), np.full(100, -np.inf)])
    _, shown = drawn(ft.fit(x, ft.Box(), censored=(limits, None)), x[::-1])
    censored = x[:, 0] < limits[:, 0]
    np.testing.assert_array_equal(shown["data"].get_offsets(), x[~censored][::-1])
    np.testing.assert_array_equal(shown["censored, at the limit"].get_offsets()[:, 0], limits[censored, 0][::-1])


def test_a_regression_draws_intervals_and_names_the_rows_that_it_kept():
    x, noise = normal(2, 300)
    rows, floors = np.column_stack([np.full(300, np.nan), x]), np.floor(x + noise)
    result = ft.regress(rows, ft.Box(), 0, 1, missing=(floors, floors + 1))
    np.testing.assert_array_equal(np.array(drawn(result, rows)[1]["intervals"].get_segments())[:, 0, 1], floors)
    assert set(drawn(result)[1]) == {"least squares", "fitted mean, ± 2 sd"}
    rows = np.column_stack([x + noise, x])[x + noise > 0]
    assert {"a few of the rows", "region"} < set(drawn(ft.regress(rows, ft.Box(0), 0, 1))[1])
