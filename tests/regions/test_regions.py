import operator
import pickle
from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fasttrunc as ft
from fasttrunc._regions.structure import reduce as reduce_program

from .. import twins

X = np.random.default_rng(0).normal(size=(3000, 4))
A, SHAPE = np.random.default_rng(1).normal(size=(11, 4)), np.array([[2, 0.5], [0.5, 1]])


def product_is_positive(x):
    return x[0] * x[1] > 0


SHAPES = [
    (ft.Box(-1, 1.5), twins.in_box(X, -1, 1.5)),
    (ft.Box([0, -np.inf], 1, columns=[3, 1]), twins.in_box(X[:, [3, 1]], [0, -np.inf], 1)),
    (ft.Box(), np.ones(len(X), bool)),
    (ft.HalfSpace(A[0], 0.3), twins.in_polytope(X, A[:1], 0.3)),
    (ft.HalfSpace([0, 2, 0, 0], 0.3), X[:, 1] <= 0.15),
    (ft.Polytope(A, np.full(11, 3)), twins.in_polytope(X, A, 3)),
    (ft.Polytope(A[:2, :2], [1, np.inf], columns=[2, -1]), twins.in_polytope(X[:, 2:], A[:1, :2], 1)),
    (ft.Ball(0.2, 2), twins.in_ellipsoid(X, 0.2, np.eye(4), 2)),
    (ft.Ellipsoid([0, 1], SHAPE, 1.2, columns=[2, 0]), twins.in_ellipsoid(X[:, [2, 0]], [0, 1], SHAPE, 1.2)),
    (ft.Oracle(product_is_positive, columns=[1, 2]), X[:, 1] * X[:, 2] > 0),
    (ft.Oracle(lambda x, c: x[:, 0] > c, args=(0.4,), vectorized=True, columns=3), X[:, 3] > 0.4),
]
expressions = st.recursive(
    st.sampled_from(SHAPES),
    lambda inner: (
        inner.map(lambda a: (~a[0], ~a[1]))
        | st.builds(lambda op, a, b: tuple(map(op, a, b)), st.sampled_from([operator.and_, operator.or_]), inner, inner)
    ),
    max_leaves=8,
)


@pytest.mark.parametrize(("region", "expected"), SHAPES)
def test_shapes_match_their_twins(region, expected):
    assert region.contains(X).dtype == bool
    np.testing.assert_array_equal(region.contains(X), expected)


@given(expressions)
def test_combinations_follow_boolean_algebra_and_survive_pickling(case):
    region, expected = case
    np.testing.assert_array_equal(region.contains(X), expected)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(region)).contains(X), expected)


@given(expressions)
def test_a_reduced_region_keeps_the_same_rows(case):
    region, expected = case
    reduction = reduce_program(region._program(4, None), np.array([1, 1e-3, 50, 1]))
    if reduction.program.d:
        np.testing.assert_array_equal(reduction.program.compile().contains(reduction.apply(X.T).T), expected)
    else:
        assert len(set(expected)) == 1


def test_shapes_are_closed():
    for region in (ft.Box(0, 5), ft.HalfSpace([1, 1], 5), ft.Ball([0, 0], 5), ft.Ellipsoid([0, 0], np.eye(2) / 4, 10)):
        assert region.contains([[5, 0], [np.nextafter(5, 6), 0]]).tolist() == [True, False]


def test_vectors_and_nan():
    assert ft.Box([0, 0]).contains([1, 2]).tolist() == [True]
    assert ft.Box(0).contains([1, -2, np.inf]).tolist() == [True, False, True]
    assert (~ft.Box(0)).contains([np.nan, -1]).tolist() == [False, True]
    assert ft.Box(0).contains(np.empty((0, 3))).shape == (0,)


def test_deep_nesting_works_up_to_its_limit():
    region = reduce(lambda inner, i: ~(inner & ft.Box(upper=i)), range(2000), ft.Box(0))
    expected = reduce(lambda inner, i: ~(inner & (X[:, 0] <= i)), range(2000), X[:, 0] >= 0)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(region)).contains(X[:, 0]), expected)
    with pytest.raises(ValueError, match="at most 10,000 shapes"):
        reduce(lambda inner, _: inner | inner, range(60), region)


def test_parameters_are_copied_and_frozen():
    lower = np.zeros(2)
    box = ft.Box(lower)
    lower[:] = 9
    assert box.contains([1, 1])[0] and repr(box) == "Box(lower=[0.0, 0.0], upper=[inf, inf])"
    with pytest.raises(AttributeError, match="immutable"):
        box.lower = lower


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ft.Box([0, 2], [1, 1]), "lower > upper at position 1"),
        (lambda: ft.Box(np.nan), "NaN"),
        (lambda: ft.Box("0"), "real numbers"),
        (lambda: ft.Box([0, 0], [1, 1, 1]), "one length"),
        (lambda: ft.Box([0, 0], columns=[1]), "dimension 2"),
        (lambda: ft.Box(0, columns=[True, False]), "positions or labels"),
        (lambda: ft.Box(0, columns=[1, -3]).contains(X), "twice"),
        (lambda: ft.Box(0, columns=[4]).contains(X), "dimension 4"),
        (lambda: ft.Box(0, columns=["age"]).contains(X), "no labels"),
        (lambda: ft.Ball([0, 0], 1).contains(X), "dimension 2, but the data have 4"),
        (lambda: ft.Ball(0, -1), "radius"),
        (lambda: ft.HalfSpace([0, 0], 1), "all zero"),
        (lambda: ft.Polytope(A, [1, 2]), "shapes"),
        (lambda: ft.Ellipsoid([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: ft.Ellipsoid([0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: ft.Box(0) and ft.Box(1), "no truth value"),
        (lambda: ft.Box(0) & product_is_positive, "wrap functions in Oracle"),
    ],
)
def test_bad_regions_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
