"""A new Oracle sees today's code and values, and stays that region everywhere."""

import copy
import importlib
import multiprocessing
import pickle
import sys
from concurrent.futures import ProcessPoolExecutor

import numba
import numpy as np
import pytest
from numba.core import event
from sklearn.base import clone

import fasttrunc as ft
from fasttrunc._oracles import oracle
from fasttrunc.sklearn import TruncatedCovariance

X = np.random.default_rng(0).normal(size=(20_000, 3))
HIGH = X[X[:, 0] > 1]
SOURCE = """
import sys, numba, numpy as np
from numba.extending import register_jitable
LIMIT, BIG, cfg = 0.0, np.zeros(200_000), sys.modules[__name__]
def by_global(x): return x[0] > LIMIT
def by_attribute(x): return x[0] > cfg.LIMIT
def by_big_array(x): return x[0] > BIG[int(abs(x[1])) % 7]
def by_inner_code(x): return sum([x[0] > LIMIT for _ in range(2)]) > 0
@numba.njit("f8(i8)")
def limit(depth): return LIMIT if depth == 0 else limit(depth - 1)
def by_helper(x): return x[0] > cfg.limit(2)
jitted = numba.njit(by_global)
def on_rows(x): return x[:, 0] > LIMIT
@register_jitable
def registered(): return LIMIT
def by_registered(x): return x[0] > registered()
"""


@pytest.fixture
def cfg(tmp_path, monkeypatch):
    (tmp_path / "survey_rules.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("survey_rules")
    del sys.modules["survey_rules"]


def move(cfg, limit):
    cfg.LIMIT = cfg.BIG[:] = limit


def cuts_at(region, limit):
    return np.array_equal(region.contains(X), X[:, 0] > limit)


@pytest.mark.parametrize("name", ["by_global", "by_attribute", "by_big_array", "by_inner_code", "by_helper", "jitted"])
def test_each_oracle_keeps_the_values_that_it_was_made_with(cfg, name):
    func = getattr(cfg, name)
    used, unused = ft.Oracle(func), ft.Oracle(func)
    assert cuts_at(used, 0)
    move(cfg, 1.0)
    later = ft.Oracle(func)
    move(cfg, 2.0)
    for region, limit in ((used, 0), (unused, 0), (later, 1)):
        assert all(cuts_at(r, limit) for r in (region, copy.deepcopy(region), pickle.loads(pickle.dumps(region))))


def test_code_edited_in_place_as_by_autoreload(cfg):
    before = ft.Oracle(cfg.by_global)
    cfg.by_global.__code__ = (lambda x: x[0] > 1).__code__
    assert abs(ft.fit(HIGH, cfg.by_global, rng=0).mean[0]) < 0.5 and cuts_at(before, 0)


def test_closures_defaults_and_names_that_are_bound_later():
    limits = np.zeros(1)

    def func(x, shift=limits):
        return x[0] > limits[0] + shift[0]

    early, unbound = ft.Oracle(func), ft.Oracle(lambda x: x[0] > late)
    limits[0] = late = 0.5
    assert cuts_at(early, 0) and cuts_at(ft.Oracle(func), 1) and cuts_at(unbound, late)


def test_workers_that_import_their_own_copy(cfg):
    move(cfg, 1.0)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        remote = ft.fit(HIGH, cfg.by_attribute, executor=pool, rng=0)
        assert remote.mean.tobytes() == ft.fit(HIGH, cfg.by_attribute, rng=0).mean.tobytes()
        for region in (ft.Oracle(cfg.on_rows, vectorized=True), ft.Oracle(cfg.by_registered)):
            with pytest.raises(ValueError, match="has changed since its first use"):
                ft.fit(HIGH, region & ft.Box(-9), executor=pool, rng=0)


@pytest.mark.parametrize("limit", [-1, 0.98, 1.02])
def test_a_vectorized_oracle_that_changes_raises(cfg, limit):
    move(cfg, 1.0)
    region = ft.Oracle(cfg.on_rows, vectorized=True)
    result = ft.fit(HIGH, region, rng=0)
    move(cfg, limit)
    for use in (lambda: result.mass, lambda: pickle.loads(pickle.dumps(region)).contains(X)):
        with pytest.raises(ValueError, match="has changed"):
            use()
    assert cuts_at(ft.Oracle(cfg.on_rows, vectorized=True), limit)


def test_another_python_loads_by_name_and_checks(cfg, monkeypatch):
    stored = pickle.dumps(ft.fit(X[X[:, 0] > 0], cfg.by_global, rng=0))
    monkeypatch.setattr(oracle, "_BYTECODE", "another")
    assert cuts_at(pickle.loads(stored).distribution.region, 0)
    move(cfg, 0.1)
    with pytest.raises(ValueError, match="has changed"):
        pickle.loads(stored).distribution.region.contains(X)


def test_what_numba_keeps_from_an_earlier_compilation_is_noticed(cfg):
    assert cfg.jitted(HIGH[0]) and cuts_at(ft.Oracle(cfg.by_registered), 0)
    move(cfg, 1.0)
    with pytest.warns(UserWarning, match="compiled earlier with other values"):
        assert abs(ft.fit(HIGH, cfg.jitted, rng=0).mean[0]) < 0.5
    with pytest.raises(ValueError, match="calls registered"):
        ft.Oracle(cfg.by_registered)


@pytest.mark.parametrize("wrap", [numba.njit, lambda func: func])
def test_equal_code_and_values_compile_once(wrap):
    def model(limit, weights):
        return TruncatedCovariance(ft.Oracle(wrap(lambda x: x[0] * weights[0] > limit)), random_state=0)

    model(1, np.ones(1)).fit(HIGH)
    with event.install_recorder("numba:compile") as compiled:
        for make in (lambda m: m, clone, lambda m: pickle.loads(pickle.dumps(m))):
            make(model(1, np.ones(1))).fit(HIGH)
    assert not compiled.buffer
