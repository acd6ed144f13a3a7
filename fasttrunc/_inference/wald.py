"""Wald's tests and intervals."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._base import checks
from .._base import linalg as la
from .._base.extras import is_instance
from .._base.types import Array

_DEPENDENT = 1e-10  # the least eigenvalue of the restrictions' correlations: below it, one follows from the others


class WaldTest(NamedTuple):
    """Wald's statistic, its degrees of freedom, and the p-value from the χ² distribution."""

    statistic: float
    df: int
    pvalue: float


def restrictions_of(given: Any, places: Callable[[], Mapping[str, Sequence[int]]], size: int) -> tuple[Array, Array]:
    """The positions of the parameters that are involved, and R on those. `places` gives the positions of each name."""
    if is_instance(given, "pandas", "DataFrame") or (is_instance(given, "pandas", "Series") and not _are_names(given)):
        labels = list(given.columns if given.ndim == 2 else given.index)
        if _are_names(labels):
            positions = _positions(labels, places())
            if len(positions) == len(labels):
                return positions, np.atleast_2d(checks.floats(given, "restrictions"))
            raise ValueError("each column of the restrictions must name one parameter, as param_names does")
    names = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if _are_names(names):
        positions = _positions(names, places())
        return positions, np.eye(len(positions))
    matrix = np.atleast_2d(checks.floats(given, "restrictions"))
    if matrix.ndim > 2 or matrix.shape[1] != size or not matrix.size:
        raise ValueError(
            f"restrictions must be names from param_names, or a matrix with a column for each of the {size:,} "
            f"parameters, but have the shape {matrix.shape}"
        )
    positions = np.flatnonzero(matrix.any(0))
    return positions, matrix[:, positions]


def _are_names(values: Any) -> bool:
    return bool(len(values)) and all(isinstance(value, str) for value in values)


def _positions(names: list[str], places: Mapping[str, Sequence[int]]) -> Array:
    if unknown := [name for name in names if name not in places]:
        raise ValueError(f"{unknown[0]!r} is no free parameter. These names are known: {list(places)!s:.300}")
    return np.concatenate([places[name] for name in names])


def wald_test(matrix: Array, params: Array, cov: Array, value: object, clusters: int) -> WaldTest:
    """That matrix·params = value, where the params have this covariance."""
    df = len(matrix)
    target = checks.floats(value, "value")
    if target.shape not in ((), (df,)):
        raise ValueError(f"value must be a number, or have one for each of the {df} restrictions, not {target.shape}")
    if 0 < clusters <= df:
        raise ValueError(f"{clusters} clusters can test at most {clusters - 1} restrictions, not {df}")
    spread = matrix @ cov @ matrix.T
    if np.isnan(spread).any():
        raise ValueError("the fit has no standard errors for these parameters, so they cannot be tested")
    sd = np.sqrt(np.maximum(spread.diagonal(), 0))
    values, vectors = la.eigh(spread / sd / sd[:, None]) if sd.all() else (np.zeros(1), sd)
    if values[0] < _DEPENDENT:
        raise ValueError(
            "the restrictions are not independent: one repeats the others, or concerns no uncertain number"
        )
    statistic = float(np.sum(((matrix @ params - target) / sd @ vectors) ** 2 / values))
    return WaldTest(statistic, df, float(special.chdtrc(df, statistic)))


def quantile_of(level: object) -> float:
    """The standard errors on each side of an interval at this level."""
    if (share := checks.positive(level, "level")) >= 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}")
    return float(special.ndtri((1 + share) / 2))
