"""Wald's tests and intervals."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._base import checks
from .._base import linalg as la
from .._base.extras import is_instance
from .._base.types import Array
from .._data import labels

_DEPENDENT = 1e-10  # the least eigenvalue of the restrictions' correlations: below it, one follows from the others


class WaldTest(NamedTuple):
    """Wald's statistic, its degrees of freedom, and the p-value from the χ² distribution."""

    statistic: float
    df: int
    pvalue: float


class Restrictions(NamedTuple):
    """R on the parameters at some `positions`. `rows` says which of its rows each label stands for."""

    positions: Array
    matrix: Array
    rows: Mapping[Hashable, Sequence[int]]

    def target(self, value: Any) -> Array:
        """One number for all, or one for each row: by its label, if it has one."""
        df = len(self.matrix)
        own = tuple(value) if isinstance(value, Mapping) else labels.of(value, 0)
        target = checks.floats(list(value.values()) if isinstance(value, Mapping) else value, "value")
        if own and target.ndim == 1 and (set(own) <= set(self.rows) or not labels.is_default(own)):
            places = [self.rows.get(label, [-1]) for label in own]
            if sorted(rows := [row for each in places for row in each]) != list(range(df)):
                raise ValueError(
                    f"value cannot be matched by label: it has {list(own)!s:.200}, and the restrictions have "
                    f"{list(self.rows)!s:.200}. Correct the labels, or pass a plain array to go by position"
                )
            return target.repeat(list(map(len, places)))[np.argsort(rows)]
        if target.shape not in ((), (df,)):
            raise ValueError(
                f"value must be a number, or have one for each of the {df} restrictions, not {target.shape}"
            )
        return target


def restrictions_of(given: Any, places: Callable[[], Mapping[str, Sequence[int]]], size: int) -> Restrictions:
    """`places` gives the positions of each name, among so many parameters."""
    own = labels.of(given, 0) if len(getattr(given, "shape", ())) == 2 else None
    rows = {label: [i] for i, label in enumerate(own or ())}
    if isinstance(given, Mapping):
        columns, given = tuple(given), checks.floats(list(given.values()), "restrictions").T
        if not _are_names(columns):
            raise ValueError(f"the keys of the restrictions must be names from param_names, not {list(columns)!s:.200}")
    else:
        columns = () if is_instance(given, "pandas", "Series") and _are_names(given) else labels.of(given) or ()
    if _are_names(columns) and not labels.is_default(columns):
        positions = _positions(columns, places())
        if len(positions) != len(columns):
            raise ValueError("each column of the restrictions must name one parameter, as param_names does")
        return Restrictions(positions, np.atleast_2d(checks.floats(given, "restrictions")), rows)
    names = list(given) if np.iterable(given) and not isinstance(given, str) and not columns else [given]
    if _are_names(names):
        known = places()
        positions = _positions(names, known)
        row = {position: i for i, position in enumerate(positions.tolist())}
        rows = {name: [row[j] for j in each] for name, each in known.items() if all(j in row for j in each)}
        return Restrictions(positions, np.eye(len(positions)), rows)
    matrix = np.atleast_2d(checks.floats(given, "restrictions"))
    if matrix.ndim > 2 or matrix.shape[1] != size or not matrix.size:
        raise ValueError(
            f"restrictions must be names from param_names, or a matrix with a column for each of the {size:,} "
            f"parameters, but have the shape {matrix.shape}"
        )
    positions = np.flatnonzero(matrix.any(0))
    return Restrictions(positions, matrix[:, positions], rows)


def _are_names(values: Any) -> bool:
    return bool(len(values)) and all(isinstance(value, str) for value in values)


def _positions(names: Sequence[Any], places: Mapping[str, Sequence[int]]) -> Array:
    if unknown := [name for name in names if name not in places]:
        raise ValueError(f"{unknown[0]!r} is no free parameter. These names are known: {list(places)!s:.300}")
    return np.concatenate([places[name] for name in names])


def wald_test(misses: Array, spread: Array, clusters: int) -> WaldTest:
    """That some estimates with this covariance miss their targets by chance."""
    df = len(misses)
    if 0 < clusters <= df:
        raise ValueError(f"{clusters} clusters can test at most {clusters - 1} restrictions, not {df}")
    if np.isnan(spread).any():
        raise ValueError("the fit has no standard errors for these parameters, so they cannot be tested")
    sd = np.sqrt(np.maximum(spread.diagonal(), 0))
    values, vectors = la.eigh(spread / sd / sd[:, None]) if sd.all() else (np.zeros(1), sd)
    if values[0] < _DEPENDENT:
        raise ValueError(
            "the restrictions are not independent: one repeats the others, or concerns no uncertain number"
        )
    statistic = float(np.sum((misses / sd @ vectors) ** 2 / values))
    return WaldTest(statistic, df, float(special.chdtrc(df, statistic)))


def quantile_of(level: object) -> float:
    """The standard errors on each side of an interval at this level."""
    if (share := checks.positive(level, "level")) >= 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}")
    return float(special.ndtri((1 + share) / 2))
