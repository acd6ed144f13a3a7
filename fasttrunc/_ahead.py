"""Compile every kernel ahead of use, by taking each route on a small problem."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np

from ._base.types import Array
from ._distribution import TruncatedNormal
from ._fit import fit, regress
from ._fit_many import fit_many
from ._oracles.oracle import Oracle, Selection
from ._regions.region import Region
from ._regions.shapes import Ball, Box, Ellipsoid, HalfSpace, Polytope

_ROWS = 2000
_STREAMED = 50_000  # rows: enough for a censored outcome to be summed by blocks
_WIDE = 130  # columns: enough for the solver's matrices to be float32
_ALIKE = 100  # the loading of a factor that makes the correlations too high for float32
_HUGE = 1e25  # a scale that float32 cannot hold, so the draws are float64


def compile_everything(report: Callable[[str], None]) -> None:
    """Fill the cache on disk. `report` is told of each route as it begins."""
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore"):
        for scale in (1.0, _HUGE):
            for name, d, region in _regions(scale):
                report(f"{name}, in {'float32' if scale == 1 else 'float64'}")
                _use(TruncatedNormal(np.zeros(d), scale**2 * (0.3 + 0.7 * np.eye(d)), region, rtol=0.01), rng)
            report("rows with their own normals")
            _use_rows(scale, rng)
        report("censored and missing cells")
        x = rng.normal(size=(_ROWS, 2))
        fit(x, Box(), censored=(0, None)).check(x)
        for rows in (_ROWS, _STREAMED):
            fit(rng.normal(size=rows), Box(), censored=(0, None))
        fit(np.where(x > 1.5, np.nan, x), Box(), missing="integrate")
        report("robust errors in many columns")
        wide = rng.normal(size=(_ROWS, _WIDE))
        for table in (wide, wide + _ALIKE * wide[:, :1]):
            fit(table, Box(), robust=True)
        report("many data sets")
        sets = np.abs(rng.normal(size=(4, _ROWS, 2)))
        _ = fit_many(sets, Box(lower=0, columns=0)).mean_se
        fit_many(sets[..., 0], Box(), censored=(0.5, None))
        fit_many(sets, Oracle(_few, (1.0,)), rng=0)
        report("the paper's algorithm")
        fit(x[x[:, 0] > 0], Box(lower=0, columns=0), method="paper", restarts=1, tol=10, rng=0)


def _regions(scale: float) -> Iterator[tuple[str, int, Region]]:
    small = Oracle(_small, (scale,))
    yield "one cut", 2, HalfSpace([1, 1], 0)
    yield "two tails", 1, ~Box(-scale, scale)
    yield "one soft cut", 1, Selection(_fading, (scale,))
    yield "a polygon", 2, Polytope([[1, 0], [0, 1], [-1, -1]], np.full(3, scale))
    yield "a box", 14, Box(-scale, 2 * scale)
    yield "the outside of a box", 4, ~Box(-scale, 2 * scale)
    yield "a ball", 4, Ball(np.zeros(4), 2 * scale)
    yield "an ellipsoid in a box", 3, Ellipsoid(np.zeros(3), np.eye(3), 2 * scale) & Box(lower=-scale)
    yield "a soft cut in a box", 3, Selection(_fading, (scale,)) & Box(lower=-scale)
    yield "an oracle", 10, small
    yield "an oracle on a few columns", 30, Oracle(_few, (scale,))
    yield "a rare oracle", 6, Oracle(_small, (scale / 6,))
    yield "a vectorized oracle", 2, Oracle(lambda x: np.abs(x).sum(1) < 2 * scale, vectorized=True)
    yield "a wide oracle", _WIDE, small
    yield "a wide box", _WIDE, Box(-3 * scale, 3 * scale)


def _use(law: TruncatedNormal, rng: np.random.Generator) -> None:
    x = law.rvs(_ROWS, rng)
    result = fit(x, law.region, tol=1, rng=0)
    result.summary()
    if x.shape[1] <= 2:
        law.cdf(x[:2])
        result.check(x)


def _use_rows(scale: float, rng: np.random.Generator) -> None:
    x = scale * rng.normal(size=(_ROWS, 3))
    x[:, :2] += x[:, 2:]
    for outcomes, region in [
        ([0], Box(lower=0, columns=0)),
        ([0], ~Box(0, scale, columns=0)),
        ([0], Selection(_fading, (scale,), columns=0)),
        ([0, 1], Box(lower=0, columns=[0, 1])),
    ]:
        rows = x[rng.random(_ROWS) < region.probability(x)]
        result = regress(rows, region, outcomes, 2, tol=1, rng=0)
        rows[:2, 2] = -6 * scale  # so far out that the row needs proposals of its own
        result.predict(rows[:2], truncated=True)


def _small(x: Array, scale: float) -> bool:
    return np.abs(x).mean() < 0.8 * scale


def _few(x: Array, scale: float) -> bool:
    return x[0] * x[1] > -0.1 * scale**2


def _fading(x: Array, scale: float) -> float:
    return 1 / (1 + np.exp(2 * x[0] / scale))
