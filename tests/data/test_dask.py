import contextlib
import os
import time
from concurrent.futures import Executor

import dask
import dask.array as da
import dask.dataframe as dd
import numba
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import fasttrunc as ft
from fasttrunc._integrate.monte_carlo import adaptive, prospects
from fasttrunc._integrate.monte_carlo.chains import Chains
from fasttrunc._integrate.proposals.independent import Rejection

from ..blocks import Blocks, line, sphere
from ..reference import Ridge

PROBLEM = Ridge.half_space(10, 20_000, 0.2, 0)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def same_bits(a, b):
    assert (a.mean.tobytes(), a.cov.tobytes(), a.n_draws) == (b.mean.tobytes(), b.cov.tobytes(), b.n_draws)


def test_each_block_is_computed_once():
    seen = []
    array = da.from_array(PROBLEM.x, chunks=(1500, 4)).map_blocks(
        lambda x: seen.append(x.size) or x, meta=PROBLEM.x[:0]
    )
    result = ft.fit(array, PROBLEM.region)
    assert sum(seen) == PROBLEM.x.size
    np.testing.assert_allclose(result.cov, ft.fit(PROBLEM.x, PROBLEM.region).cov, rtol=1e-9)


def test_weights_and_uncounted_rows():
    weights, array = np.arange(20_000) % 3, da.from_array(PROBLEM.x, chunks=(3000, 10))
    np.testing.assert_allclose(ft.Moments.of(array, weights).cov, np.cov(PROBLEM.x.T, fweights=weights, bias=True))
    filtered = array[da.arange(20_000, chunks=3000) >= 7000]
    np.testing.assert_allclose(ft.Moments.of(filtered).cov, np.cov(PROBLEM.x[7000:].T, bias=True))


def test_a_frame_keeps_its_labels_and_takes_weights():
    frame = pd.DataFrame(PROBLEM.x, columns=list("abcdefghij")).assign(w=np.arange(20_000) % 3)
    lazy, region = dd.from_pandas(frame, npartitions=3), ft.HalfSpace(pd.Series(-PROBLEM.a, list("abcdefghij")), 0)
    kept, columns = lazy[region.contains(lazy)], list("jihgfedcba")
    local = frame[region.contains(frame)]
    expected = ft.Moments.of(local[columns], local.w)
    for weights in (kept.w, local.w.to_numpy()):
        np.testing.assert_allclose(ft.Moments.of(kept[columns], weights).cov, expected.cov)
    assert ft.fit(lazy[columns], ft.Box(-99, columns="c")).feature_names == tuple(columns)
    with pytest.raises(ValueError, match="cannot be matched to a Dask frame"):
        ft.Moments.of(kept[columns], local.w)


@pytest.mark.parametrize(("value", "message"), [(np.nan, "row 12345"), (-1e3, r"1 of 20000.*rows 12345")])
def test_bad_rows_are_numbered_across_blocks(value, message):
    x = PROBLEM.x.copy()
    x[12_345] = value * PROBLEM.a
    with pytest.raises(ValueError, match=message):
        ft.fit(da.from_array(x, chunks=(1000, 10)), PROBLEM.region)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_cluster_gives_the_local_result(client, vectorized):
    a, cut = PROBLEM.a, PROBLEM.cuts[0, 0]
    func = (lambda x: x @ a >= cut) if vectorized else numba.njit(lambda x: np.sum(x * a) >= cut)
    oracle, array = ft.Oracle(func, vectorized=vectorized), da.from_array(PROBLEM.x, chunks=(3000, 10))
    with client.as_current(), dask.config.set(scheduler=client):
        spread = ft.fit(array, oracle, executor=client.get_executor(), rng=3)
    same_bits(spread, ft.fit(array, oracle, rng=3))
    # Moments have no rows to serve as witnesses, so their fit makes other calls. Its estimate is the same.
    assert spread.cov.tobytes() == ft.fit(ft.Moments.of(array), oracle, rng=3).cov.tobytes()


RUNNING = []


def notices_overlap(x):
    RUNNING.append(None)
    time.sleep(1e-3)
    assert len(RUNNING) == 1
    RUNNING.pop()
    return PROBLEM.inside(x)


def test_calls_to_a_vectorized_oracle_take_turns_on_a_threaded_worker():
    options = {"threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with Client(n_workers=1, processes=False, set_as_default=False, **options) as threaded:
        oracle = ft.Oracle(notices_overlap, vectorized=True)
        assert ft.fit(PROBLEM.x[:500], oracle, executor=threaded.get_executor(), rng=0).converged


@pytest.mark.parametrize(("block", "method"), [(sphere(2, 0.6, 1), "chains"), (line((0, np.inf)), "importance")])
def test_chains_and_tilted_draws_on_a_cluster(client, block, method, monkeypatch):
    if method == "chains":  # weighted draws cost about as much here, so chance would choose
        monkeypatch.setattr(adaptive, "METHODS", (Rejection, Chains))
        monkeypatch.setattr(prospects, "_RAREST", np.inf)
    problem = Blocks(24, 100, [block] * 12)
    local = ft.fit(problem.x, problem.oracle, tol=1, rng=1)
    assert local.method == method
    same_bits(ft.fit(problem.x, problem.oracle, tol=1, rng=1, executor=client.get_executor()), local)


class Saboteur(Executor):
    """Kills one worker of our own cluster part-way through the second batch."""

    def __init__(self, client):
        self.client, self.inner, self.tasks = client, client.get_executor(), 0

    def submit(self, *call):
        self.tasks += 1
        if self.tasks == 24:
            with contextlib.suppress(OSError):
                self.client.run(os._exit, 1, workers=[min(self.client.nthreads())])
        return self.inner.submit(*call)


def test_a_worker_killed_part_way(client):
    before, executor = set(client.run(os.getpid).values()), Saboteur(client)
    problem = Blocks(5, 20_000, [sphere(5, 0, 0.5)])  # a half-space is integrated exactly, in too few tasks
    same_bits(ft.fit(problem.x, problem.oracle, executor=executor, rng=0), ft.fit(problem.x, problem.oracle, rng=0))
    assert executor.tasks > 40 and len(before - set(client.run(os.getpid).values())) == 1
