"""From the arguments of `regress` to scanned rows: everything that can be refused is refused here."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import linalg

from .._base import linalg as la
from .._base.checks import MAX_DIMENSION
from .._base.runtime import Runner
from .._base.types import Array
from .._input import dask
from .._input.columns import Columns, as_columns, is_boolean, levels_of, numbers
from .._input.design import Design
from .._input.reader import Reader
from .._input.scan import Scan
from .._moments import Moments
from .._regions.base import Region, listed, positions_of
from .._regions.probes import probe_edge
from .._rowwise.estimate import RowProblem
from .._rowwise.frame import second_moments
from .._rowwise.view import View

_INVOLVED = 1e-4  # a standardised coefficient that makes a column part of a collinear set


def read_regression(
    data: Any,
    region: Region,
    outcomes: Any,
    predictors: Any,
    intercept: bool,
    errors: Any,
    weights: Any,
    runner: Runner,
) -> RowProblem:
    """Check what is cheap first, then read the rows once."""
    if isinstance(data, Moments):
        raise TypeError("regress needs the rows themselves, not Moments: each row has its own mass")
    columns = dask.outline_of(data) if dask.is_dask(data) else as_columns(data)
    ys = positions_of(listed(outcomes, "outcomes"), columns.d, columns.names, "outcomes")
    given = (
        list(predictors)
        if np.iterable(predictors) and not isinstance(predictors, str | set | frozenset)
        else predictors
    )
    xs = (
        []
        if given is None or (isinstance(given, list) and not given)
        else positions_of(listed(given, "predictors"), columns.d, columns.names, "predictors")
    )
    if both := set(xs) & set(ys):
        raise ValueError(f"column {columns.label(min(both))!r} is both an outcome and a predictor")
    if not (xs or intercept):
        raise ValueError("there are no predictors and no intercept. To hold the mean at 0, use fit with known_mean")
    design = Design(columns.d, columns.names, tuple(ys), tuple(xs), intercept=intercept, visible=columns.visible)
    program = region._program(*design.visible_columns, ys)
    context = sorted(set(program.columns) - set(ys))
    design = design._replace(levels=_levels(data, columns, xs), context=tuple(context))
    for j in (*ys, *context):
        numbers(columns.column(j), columns.label(j))

    reader, view = Reader(data if dask.is_dask(data) else columns, weights, errors, design), View(program, design)
    scan = reader.scan(view, runner)
    if (n := scan.sums.n) < (least := len(design.terms)):
        raise ValueError(
            f"too few rows: {n:g} sample{'s' * (n != 1)} for {least} terms (a weight counts as that many rows)"
        )
    examples, sd = np.array(scan.examples)[:, view.seen], np.sqrt(scan.sums.cov.diagonal())[view.seen]
    probe_edge(view.oracle, examples[0], sd * (view.outcomes >= 0), examples)
    return RowProblem(reader, view, design, scan)


def _levels(data: Any, columns: Columns, predictors: list[int]) -> tuple[tuple[str, ...] | None, ...]:
    """As in `Design`."""
    values = {j: columns.column(j) for j in predictors}
    if dask.is_frame(data):
        unknown = [j for j in predictors if values[j].dtype.kind not in "biuf"]
        values |= zip(unknown, dask.distinct(data, unknown), strict=True)
    found = [[] if is_boolean(values[j]) else levels_of(values[j]) for j in predictors]
    for j, levels in zip(predictors, found, strict=True):
        if levels is None:
            numbers(values[j], columns.label(j))
        elif not is_boolean(values[j]) and not 1 < len(levels) <= MAX_DIMENSION:
            raise ValueError(
                f"predictor {columns.label(j)!r} has {len(levels):,} levels, and needs 2 to {MAX_DIMENSION:,}"
            )
    return tuple(None if levels is None else tuple(levels) for levels in found)


def collinearity(scan: Scan, design: Design) -> str | None:
    """Name the first term or outcome that the earlier ones explain, and those that explain it.

    Raise for a term; and for an outcome if it has errors, which could not leave it so. Otherwise return a warning.
    """
    names, p = [*design.slopes, *map(design.label, design.outcomes)], len(design.slopes)
    moments = second_moments(scan.start, design.intercept)[: len(names), : len(names)]
    sd = np.sqrt(np.where(moments.diagonal() > 0, moments.diagonal(), 1))
    unit = moments / sd / sd[:, None]
    factor, info = linalg.lapack.dpotrf(unit, lower=1)
    left = np.append(factor.diagonal()[: info - 1 if info else None] ** 2, 0)
    if (j := int(np.argmax(left < la.COLLINEAR))) == len(names):
        return None
    slopes: Array = linalg.cho_solve((factor[:j, :j], True), unit[:j, j]) if j else np.empty(0)
    others = _quoted(names[i] for i in np.flatnonzero(np.abs(slopes) > _INVOLVED)[:8])
    what = f"a linear function of {others}" if others else "constant"
    if j < p:
        raise ValueError(
            f"the predictors are collinear: {names[j]!r} is {what}. Drop {'one of them' if others else 'it'}"
        )
    if scan.noisy:
        raise ValueError(f"the column {names[j]!r} is {what}, so it has no spread of its own to tell from its errors")
    return f"the outcome {names[j]!r} is {what}, so the covariance of the residuals is singular."


def _quoted(names: Iterable[Any]) -> str:
    return ", ".join(map(repr, names))
