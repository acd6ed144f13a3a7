import collections
import enum
import functools
import pickle

import numba
import numpy as np
import pytest
from numba import types
from numba.core import event
from numba.experimental import jitclass
from scipy import stats

import fasttrunc as ft

X = np.random.default_rng(0).normal(size=(4000, 2))
KEPT = X[X[:, 0] + X[:, 1] > 0.5]


def above(x, level):
    return x[0] + x[1] > level


def above_with_length(x, d, level):
    return x[0] + x[d - 1] > level


@pytest.mark.parametrize(
    "make",
    [
        lambda: above,
        lambda: numba.njit(above),
        lambda: numba.njit("boolean(float64[:], float64)")(above),
        lambda: numba.cfunc("boolean(float64[::1], float64)")(above),
        lambda: numba.cfunc(types.boolean(types.CPointer(types.float64), types.float64))(above),
        lambda: numba.cfunc(types.intc(types.CPointer(types.float64), types.intc, types.float64))(above_with_length),
    ],
)
def test_every_kind_of_function_gives_the_same_fit(make):
    expected = ft.fit(KEPT, ft.Oracle(above, args=(0.5,)), rng=0)
    oracle = ft.Oracle(make(), args=(0.5,))
    for region in (oracle, pickle.loads(pickle.dumps(oracle))):
        np.testing.assert_array_equal(ft.fit(KEPT, region, rng=0).cov, expected.cov)


def test_a_classifier_is_an_oracle(ridge):
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression().fit(ridge.x[:2], [0, 1])
    model.coef_, model.intercept_ = ridge.a[None], -ridge.cuts[0, :1]
    result = ft.fit(ridge.x, ft.Oracle(model.predict, vectorized=True), rng=0)
    assert result.converged and ridge.distance(result.mean, result.cov).max() < 0.5


def test_args_of_every_type_arrive_whole():
    pair = collections.namedtuple("pair", "low high")

    def check(x, flag, small, matrix, listed, nested, nothing, function):
        return (
            flag and small == 3 and matrix[1, 0] == 3 and matrix.shape == (2, 3) and listed[1] == 2.5
            and nested[0].high == 7 and nested[1] == np.float32(0.25) and nothing is None and function(x, 0.5)
        )  # fmt: skip

    matrix = np.asfortranarray(np.arange(6, dtype=">i2").reshape(2, 3))
    args = (True, np.int8(3), matrix, [1, 2.5], (pair(0.5, 7), np.float32(0.25)), None, numba.njit(above))
    np.testing.assert_array_equal(ft.Oracle(check, args).contains(X), X.sum(1) > 0.5)


class Level(enum.IntEnum):
    ONE = 1


class Side(enum.Enum):
    LOW, HIGH = -0.5, 1.0


SQUARE, CUBE = numba.njit("f8(f8)")(lambda v: v * v), numba.njit("f8(f8)")(lambda v: v**3)


@pytest.mark.filterwarnings("ignore::numba.core.errors.NumbaExperimentalFeatureWarning")
@pytest.mark.parametrize(
    ("func", "args"),
    [
        (lambda x, f: f(x[0]) > 1 and x[0] > 0, (SQUARE,)),
        (lambda x, f, g: g(x[0]) > f(x[0]), (SQUARE, CUBE)),
        (lambda x, fs: fs[1](x[0]) > fs[0](x[0]), ((SQUARE, CUBE),)),
        (lambda x, level, a: a[0] * x[0] > level, (Level.ONE, np.ones(1))),
        (lambda x, level: level == Level.ONE and x[0] > level.value, (Level.ONE,)),
        (lambda x, side, a: side == Side.HIGH and x[0] > side.value * a[0], (Side.HIGH, [1])),
        (lambda x, big, z: big > np.uint64(2**63) and x[0] > z.imag, (2**63 + 1, 1j)),
    ],
)
def test_functions_enums_and_wide_numbers_arrive_whole(func, args):
    np.testing.assert_array_equal(ft.Oracle(func, args).contains(X), X[:, 0] > 1)


@pytest.mark.parametrize(
    "value",
    [2**70, np.float16(1), np.timedelta64(1), np.ones(2, np.float16), np.ma.masked_less([0, 1], 1), "1", [[1], []],
     enum.Enum("Word", {"A": "a"}).A, above],
    ids=lambda value: type(value).__name__,
)  # fmt: skip
def test_other_args_are_refused_by_name(value):
    with pytest.raises(TypeError, match=r"args\[1\]\[0\] is"):
        ft.Oracle(above, (0.5, (value,)))


def with_keywords(x, scale=1.0, *, level=1.0):
    return scale * x[0] > level


@pytest.mark.parametrize(
    "func",
    [
        with_keywords,
        numba.njit(with_keywords),
        numba.njit(inline="always")(lambda x: x[0] > 1),
        lambda x: 1 / np.exp(-800 * abs(x[0])) > 0 and x[0] > 1,
    ],
)
def test_it_behaves_as_its_python_does(func):
    np.testing.assert_array_equal(ft.Oracle(func).contains(X), X[:, 0] > 1)


def test_new_args_and_second_fits_compile_nothing():
    def reaches(x, a, level):
        return np.sum(a[:2] * x) > level

    ft.fit(KEPT, ft.Oracle(reaches, args=(np.ones(2), 0.5)), rng=0)
    with event.install_recorder("numba:compile") as compiled:
        result = ft.fit(X[X[:, 0] > -0.3], ft.Oracle(reaches, args=(np.array([1.0, 0, 5]), -0.3)), rng=0)
    assert not compiled.buffer and np.abs(result.mean).max() < 0.2


def test_a_new_oracle_compiles_no_kernel():
    ft.fit(KEPT, ft.Oracle(above, args=(0.5,)), rng=0)
    with event.install_recorder("numba:compile") as compiled:
        ft.fit(KEPT, lambda x: x[1] > 0.5 - x[0], rng=0)
    modules = {entry.data["dispatcher"].py_func.__module__ for _, entry in compiled.buffer}
    assert __name__ in modules and not any("_kernels" in module for module in modules)


@pytest.mark.parametrize("wrap", [numba.njit, lambda func: func])
def test_closures_from_one_factory_stay_distinct(wrap):
    def factory(level):
        return ft.Oracle(wrap(lambda x: x[0] > level))

    low, high = factory(-1.0), factory(1.0)
    np.testing.assert_array_equal((low & ~high).contains(X), np.abs(X[:, 0]) < 1)


def unpacks_three(x):
    a, b, c = x
    return a + b > c


def fussy(x):
    if x[0] + x[1] < -0.5:
        raise ArithmeticError("too low", x[0])
    return x[0] + x[1] > 0.5


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: fussy,
        lambda: ft.Oracle(numba.cfunc("boolean(float64[:])")(fussy)) & ft.Box(-50),
        lambda: ft.Oracle(lambda rows: [fussy(x) for x in rows], vectorized=True),
    ],
)
def test_an_exception_reaches_the_caller(make, method):
    with pytest.raises(ArithmeticError, match="too low"):
        ft.fit(KEPT, make(), method=method, rng=0)


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("vectorized", [False, True])
def test_an_oracle_that_writes_harms_nothing(method, vectorized):
    def vandal(x, writes):
        answer = x.T[0] + x.T[1] > 0.5
        if writes:
            x[:] = -99
        return answer

    data = KEPT[:200].copy()
    regions = (ft.Oracle(vandal, (writes,), vectorized) & ft.Box(-50) for writes in (True, False))
    harmed, clean = (ft.fit(data, region, method=method, tol=2, restarts=1, rng=0) for region in regions)
    np.testing.assert_array_equal(harmed.cov, clean.cov)
    np.testing.assert_array_equal(data, KEPT[:200])


def test_a_later_part_sees_only_the_rows_that_reach_it():
    np.testing.assert_array_equal((ft.Box(0) & ft.Oracle(fussy)).contains(X), (X >= 0).all(1) & (X.sum(1) > 0.5))
    table = ft.Oracle(lambda x, t: x[1] > t[int(x[0])], (np.zeros(4),))
    assert (ft.Box(0, 3.99, columns=[0]) & table).contains([[7, 1], [1, 1]]).tolist() == [False, True]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lambda x: pickle.dumps(x) > b"", "cannot compile.*\n.*vectorized=True"),
        (lambda: lambda x: above(x, 0), "@njit on any helper"),
        (lambda: functools.partial(above, level=0), "write a function"),
        (lambda: above, "cannot compile"),
        (lambda: numba.njit("boolean(int64[:])")(fussy), "signature"),
        (lambda: lambda x: x[0] + x[1], "one boolean.*float64"),
        (lambda: lambda x: x > 0, "one boolean.*array"),
        (lambda: lambda x: None, "one boolean"),
        (lambda: lambda x: x[0] + x[2] > 0, "dimension 2"),
        (lambda: lambda x: x[0] + x[1] > 0.5 or x[2] > 0, "dimension 2: an index"),
        (lambda: numba.njit(lambda x: x[0] + x[1] > 0 or x[-3] > 0), "dimension 2: an index"),
        (lambda: numba.cfunc("b1(CPointer(f8))")(lambda x: x[0] + x[1] > 0.5 or x[2] > 0), "dimension 2: an index"),
        (lambda: ft.Oracle(lambda x, w: sum([x[j] * w[j] for j in range(2)]) > 0, ([1.0],)), "an index"),
        (lambda: unpacks_three, "dimension 2: it unpacks"),
        (lambda: ft.Oracle(lambda x, w: x @ w > 0, ([1, 1],)), r"matmul\(array\(float64.*int64.*\n.*w, float"),
        (lambda: ft.Oracle(with_keywords, (1.0, 0.0)), "takes 2 positional"),
        (lambda: ft.Oracle(above, args=0.5), "must be a tuple"),
        (lambda: ft.Oracle(above, args=({},)), "numbers, arrays"),
        (lambda: ft.Oracle(lambda x: x[:, 0], vectorized=True), "booleans"),
        (lambda: ft.Oracle(lambda x: x > 0, vectorized=True), "one boolean a row"),
    ],
)
def test_a_bad_oracle_gets_a_short_error(make, message):
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        ft.fit(KEPT, make())
    assert len(str(caught.value)) < 450


def test_a_global_that_is_read_through_a_jitclass():
    space = {"numba": numba, "jitclass": jitclass, "LIMIT": 0.0}
    source = (
        "@jitclass([])\nclass Rule:\n    def __init__(self): pass\n    def holds(self, x): return x[0] > LIMIT\n"
        "def inside(x): return Rule().holds(x)"
    )
    exec(source, space)
    region = ft.Oracle(space["inside"])
    assert region.contains([0.5, -0.5]).tolist() == [True, False] and region._call.probes
    space["LIMIT"] = 1.0
    with pytest.raises(ValueError, match=r"Rule\.holds, whose code or values have changed"):
        ft.Oracle(space["inside"])


def test_advice_suits_a_selection():
    with pytest.raises(ValueError, match="divide them all by the largest"):
        ft.Selection(lambda x: 3.0).probability([0.0])
    with pytest.raises(TypeError, match=r"Selection\(func, vectorized=True\).* probabilities"):
        ft.Selection(lambda x: stats.norm.cdf(x[0])).probability([0.0])


def test_another_pythons_lambda_opens_and_says_why_it_cannot_run(monkeypatch):
    result = ft.fit([0.5, 1, 2, 2.5, 1.5], lambda x: x[0] > 0)
    with monkeypatch.context() as patch:
        patch.setattr("fasttrunc._oracles.oracle._BYTECODE", (b"other", "0"))
        stored = pickle.dumps(result)
    opened = pickle.loads(pickle.dumps(pickle.loads(stored)))
    assert opened.mean == result.mean and "another Python" in repr(opened.distribution.region)
    with pytest.raises(ValueError, match="another version of Python"):
        opened.distribution.mass()
