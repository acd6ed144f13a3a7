"""What an oracle is given is what the user meant it to get."""

import array
import collections
import enum
import warnings

import numba
import numpy as np
import pandas as pd
import pytest
from numba.core.errors import NumbaPerformanceWarning
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeClassifier

import fasttrunc as ft


def above_first(x, limits):
    return x[0] > limits[0]


class Corner(enum.Enum):
    FAR = (5, 6)


class Lookup:
    def __len__(self):
        return 2

    def __getitem__(self, key):
        return [5.0, 6.0][key]


def typed_dict():
    values = numba.typed.Dict()
    values[0] = 5.0
    return values


@pytest.mark.parametrize(
    "make",
    [
        typed_dict,
        lambda: [typed_dict()],
        lambda: collections.UserDict({0: 5.0}),
        lambda: collections.ChainMap({0: 5.0}),
        lambda: [np.ma.array([5.0, 6.0], mask=[True, False])],
        lambda: Corner.FAR,
        Lookup,
    ],
)
def test_what_an_array_cannot_stand_for_is_refused(make):
    with pytest.raises(TypeError, match=r"args\[0\]"):
        ft.Oracle(above_first, (make(),))


@pytest.mark.parametrize("kind", [list, collections.deque, numba.typed.List, pd.Series, lambda x: array.array("d", x)])
def test_a_sequence_is_indexed_as_it_was(kind):
    assert ft.Oracle(above_first, (kind([5.0, 6.0]),)).contains([[4.9], [5.1]]).tolist() == [False, True]


def test_a_pipeline_gets_a_frame_with_its_own_columns():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 3)), columns=list("abc"))
    model = make_pipeline(make_column_transformer(("passthrough", ["c"])), DecisionTreeClassifier(max_depth=1))
    model.fit(frame[["c", "a"]], frame.c > 0)
    region = ft.Oracle(model.predict, vectorized=True)
    kept = frame[model.predict(frame[["c", "a"]])]
    with warnings.catch_warnings(action="error"):
        assert region.contains(frame).sum() == len(kept) == region.contains(frame[["c", "a"]].to_numpy()).sum()
        result = ft.fit(kept, region, rng=0)
    twin = ft.fit(kept, ft.Box(model[-1].tree_.threshold[0], columns="c"))
    assert np.abs((result.mean - twin.mean) / twin.mean_se).max() < 0.75
    with pytest.raises(ValueError, match="the model cannot be matched"):
        region.contains(frame[["a", "b"]])


def test_a_sweep_over_a_closure_is_pointed_to_args_once():
    def above(limit):
        return lambda x: x[0] > limit + 0.125

    with pytest.warns(NumbaPerformanceWarning, match="args=") as caught:
        regions = [ft.Oracle(above(limit)) for limit in range(30)]
    assert len(caught) == 1 and regions[-1].contains([29.0, 30.0]).tolist() == [False, True]
