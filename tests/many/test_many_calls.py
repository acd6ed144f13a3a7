"""The arguments of `fit_many` and `regress_many`, where they run, and what they return."""

import os
import signal
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fasttrunc as ft
from fasttrunc._many import routes

from .comparing import assert_same, quietly

FLOOR = ft.Box(lower=-0.5, columns="a")


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(3000, 2)), columns=["a", "b"])
    frame = frame.assign(site=rng.choice(["north", "east", "west"], 3000), year=rng.integers(2000, 2002, 3000))
    return frame[frame.a > -0.5]


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_groups_by_one_column_or_several(frame, library):
    data = frame if library == "pandas" else pl.DataFrame(frame.to_dict("list"))
    results = ft.fit_many(data, FLOOR, by=["site", "year"])
    parts = dict(list(frame.groupby(["site", "year"])))
    assert results.groups.tolist() == list(parts)
    assert_same(results, [quietly(ft.fit, part[["a", "b"]], FLOOR) for part in parts.values()])
    assert results[0].feature_names == ("a", "b")
    assert repr(results) == "Results: 6 data sets (6 converged); mean has the shape (6, 2)"


def test_regions_counts_and_weights_go_by_label(frame):
    floors = {"west": -0.5, "north": 0.0, "east": 0.5}
    data = frame[frame.a > frame.site.map(floors)]
    regions = {site: ft.Box(lower=floor, columns="a") for site, floor in floors.items()}
    counts = pd.Series({"north": 700, "west": 450, "east": 1000})
    weights = (data.year - 1999).sample(frac=1, random_state=0)
    results = ft.fit_many(data[["a", "b", "site"]], regions, by="site", n_outside=counts, weights=weights)
    singles = [
        quietly(ft.fit, part[["a", "b"]], regions[site], n_outside=counts[site], weights=weights)
        for site, part in data.groupby("site")
    ]
    assert_same(results, singles)


@pytest.mark.parametrize(
    "options",
    [{"known_mean": [0, 0]}, {"errors": [0.3, 0.1]}, {"censored": (None, 1.0)}],
    ids=lambda options: next(iter(options)),
)
def test_any_other_argument_works_set_by_set(frame, options):
    sets = [part[["a", "b"]] for _, part in frame.groupby("site")]
    assert_same(ft.fit_many(sets, FLOOR, **options), [quietly(ft.fit, x, FLOOR, **options) for x in sets])


def test_a_set_that_lacks_a_level_has_no_coefficient_for_it(frame):
    data = frame[(frame.site != "west") | (frame.year == 2000)]
    with pytest.warns(ft.DataWarning, match="For set 2001: it lacks some levels"):
        results = ft.regress_many(data, FLOOR, "a", ["site", "b"], by="year")
    single = ft.regress(data[data.year == 2001], FLOOR, "a", ["site", "b"])
    np.testing.assert_allclose(results.coef[1], np.insert(single.coef, 2, np.nan, 0))


def curved(p):
    return p[0] + 0.3 * p[1] ** 2 > -0.5


@pytest.mark.parametrize("options", [{}, {"known_cov": np.eye(2)}], ids=["shared", "alone"])
def test_a_seed_fixes_the_bits_wherever_the_work_runs(options):
    x = np.random.default_rng(0).normal(size=(6, 900, 2))
    sets = [rows[rows[:, 0] + 0.3 * rows[:, 1] ** 2 > -0.5] for rows in x]
    first = ft.fit_many(sets, curved, workers=1, rng=3, **options)
    with ThreadPoolExecutor(3) as executor:
        for where in {"workers": 4}, {"executor": executor}:
            np.testing.assert_array_equal(ft.fit_many(sets, curved, rng=3, **where, **options).mean, first.mean)


def test_memory_goes_with_the_results_and_not_with_the_rows():
    x = np.abs(np.random.default_rng(0).normal(1, 1, (20_000, 1000)).astype(np.float32))
    ft.fit_many(x[:2], ft.Box(0))
    tracemalloc.start()
    ft.fit_many(x, ft.Box(0), workers=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 2


def test_an_interrupt_ends_the_call(monkeypatch):
    calls, first = [], threading.Lock()
    by_kernels = routes.by_kernels

    def interrupted(*args):
        if first.acquire(blocking=False):  # a second Ctrl-C would rightly stop the wait for the threads
            os.kill(os.getpid(), signal.SIGINT)
        calls.append(time.sleep(0.05))
        return by_kernels(*args)

    monkeypatch.setattr(routes, "by_kernels", interrupted)
    x = np.broadcast_to(np.linspace(0.1, 2, 100), (1_000_000, 100))
    threads = threading.active_count()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with none
    try:
        with pytest.raises(KeyboardInterrupt):
            ft.fit_many(x, ft.Box(0), workers=2)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(calls) < 10 and threading.active_count() <= threads


def test_the_bar_counts_the_sets(frame, capsys):
    ft.regress_many(frame, FLOOR, "a", "b", by="site", progress=True)
    assert "3/3" in capsys.readouterr().err


def test_fit_points_to_fit_many(frame):
    with pytest.raises(ValueError, match="use fit_many"):
        ft.fit(np.ones((4, 30, 2)), ft.Box())
    with pytest.raises(TypeError, match="use fit_many"):
        ft.fit(frame.groupby("site"), FLOOR)


def test_faults_that_all_sets_would_share_are_raised(frame):
    for message, call in [
        ("but are one DataFrame", lambda: ft.fit_many(frame, FLOOR)),
        ("no data sets", lambda: ft.fit_many([], FLOOR)),
        ("'place', which is nowhere", lambda: ft.fit_many(frame, FLOOR, by="place")),
        ("by is missing in row 0", lambda: ft.fit_many(frame, FLOOR, by=frame.site.shift())),
        ("column 'site' holds text", lambda: ft.fit_many(frame, FLOOR, by="year")),
        ("one for each of the 3 data sets, not 2", lambda: ft.fit_many(frame, [FLOOR] * 2, by="site")),
        ("no entry for the data set 'east'", lambda: ft.fit_many(frame, {"west": FLOOR}, by="site")),
        ("could mean one entry for each", lambda: ft.fit_many(np.ones((2, 9, 2)), ft.Box(), censored=([0, 1], None))),
        ("indexed by position", lambda: ft.regress_many(frame, FLOOR, "a", by="site")["east"]),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_a_region_whose_labels_clash_with_a_known_mean_costs_only_its_own_set():
    x = np.abs(np.random.default_rng(0).normal(size=(2, 300, 2)))
    regions = [ft.Box(pd.Series([0.0, 0.0], labels)) for labels in (["b", "a"], ["a", "b"])]
    with pytest.warns(ft.ConvergenceWarning, match="1 invalid"):
        results = ft.fit_many(x, regions, known_mean=pd.Series([0.0, 0.0], ["a", "b"]))
    assert results.status.tolist() == ["invalid", "converged"]
