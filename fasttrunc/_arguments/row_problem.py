"""From the arguments of `regress` to scanned rows: everything that can be refused is refused here."""

from collections.abc import Hashable, Iterable
from itertools import compress, pairwise

import numpy as np
from scipy import linalg

from .._base import linalg as la
from .._base.checks import MAX_DIMENSION
from .._base.runtime import Runner
from .._base.types import Array, ColumnChoice
from .._data import dask
from .._data.columns import Columns, as_columns, is_boolean, numbers
from .._data.companions import Companions
from .._data.design import TRUTH, Design
from .._data.findings import refuse_unseen
from .._data.levels import Levels
from .._data.reader import Reader
from .._data.scan import Scan
from .._estimate.by_rows.records import RowProblem
from .._frame.least_squares import second_moments
from .._frame.view import View
from .._kernels.census import EXACT
from .._moments import Moments
from .._regions.probes import probe_edge
from .._regions.program import Program
from .._regions.region import Region, listed, positions_of

_ABSENT = 1e-12  # the share of the weight that rounding can give a level with no rows
_INVOLVED = 1e-4  # a standardised coefficient that makes a column part of a collinear set


def read_regression(
    data: object,
    region: Region,
    outcomes: ColumnChoice,
    predictors: ColumnChoice,
    intercept: bool,
    companions: Companions,
    runner: Runner,
    *,
    slack: tuple[tuple[float, float], ...] = (),
    among_many: bool = False,
) -> RowProblem:
    """Check what is cheap first, then read the rows once. A set `among_many` may have one level of a predictor."""
    columns = columns_of(data)
    n = columns.n if companions.weights is None and columns.n else None
    design, program = design_of(data, columns, region, outcomes, predictors, intercept, n, 1 if among_many else 2)
    design = design._replace(slack=slack)
    while True:
        _refuse_large(len(design.terms), len(design.outcomes), n)
        reader = Reader(data if dask.is_dask(data) else columns, companions, design)
        view = View(program, design)
        scan = reader.scan(view, runner)
        if (
            revised := _revised(
                design, scan, truths=among_many or bool(scan.dropped.rows) or companions.weights is not None
            )
        ) == design:
            break
        design = revised
    _refuse_large(len(design.terms), len(design.outcomes), scan.sums.n)
    if scan.census:
        refuse_unseen(scan.census, tuple(map(design.label, design.outcomes)), pairs=True)
    examples = np.array(scan.examples)[:, view.seen]
    sd = np.sqrt(scan.sums.cov.diagonal())[view.seen]
    probe_edge(view.oracle, examples[0], sd * (view.outcomes >= 0), examples)
    return RowProblem(reader, view, design, scan)


def columns_of(data: object) -> Columns:
    """Those of a regression's data. Of Dask data, they hold no rows."""
    if isinstance(data, Moments):
        raise TypeError("regress needs the rows themselves, not Moments: each row has its own mass")
    return dask.schema_of(data) if dask.is_dask(data) else as_columns(data)


def design_of(
    data: object, columns: Columns, region: Region, outcomes: ColumnChoice, predictors: ColumnChoice,
    intercept: bool, n: int | None, fewest_levels: int = 2,
) -> tuple[Design, Program]:  # fmt: skip
    """What a regression reads, and its region on those columns. `n` is the number of rows, if that is known."""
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
    _refuse_large(len(xs) + intercept, len(ys), n)
    design = Design(columns.d, columns.names, tuple(ys), tuple(xs), intercept=intercept, visible=columns.visible)
    program = region._program(*design.visible_columns, ys)
    context = sorted(set(program.columns) - set(ys))
    levels = _levels(data, columns, xs, fewest_levels)
    coded = [j for j, own in zip(xs, levels, strict=True) if own is not None and not intercept]
    design = design._replace(levels=levels, context=tuple(context), saturated=coded[0] if coded else None)
    design = design._replace(limits=tuple(j for j in context if j in program.flat_columns))
    for j in (*ys, *context):
        numbers(columns.column(j), columns.label(j))
    return design, program


def _refuse_large(terms: int, outcomes: int, n: float | None) -> None:
    if terms + outcomes > MAX_DIMENSION + 1:
        hint = ". Rows are observations: are the data transposed?" if n is not None and n < terms + outcomes else ""
        raise ValueError(
            f"the regression has {terms:,} terms and {outcomes:,} outcomes, and the limit is {MAX_DIMENSION:,} "
            f"columns beside an intercept (each level of a predictor is a term){hint}"
        )
    if n == 0:
        raise ValueError("too few rows: the data have none, or every weight is zero")
    if n is not None and n < terms:
        raise ValueError(
            f"too few rows: {n:g} sample{'' if n == 1 else 's'} for {terms} terms (a weight counts as that many rows)"
        )


def _levels(data: object, columns: Columns, predictors: list[int], fewest: int) -> tuple[tuple[str, ...] | None, ...]:
    """As in `Design`."""
    others = [j for j in predictors if columns.column(j).dtype.kind not in "biuf"] if dask.is_frame(data) else []
    lazy = dict(zip(others, dask.levels(data, others), strict=True))
    found = list[tuple[str, ...] | None]()
    for j in predictors:
        if is_boolean(column := columns.column(j)):
            found.append(())
        elif levels := lazy[j] if j in lazy else Levels.of(column):
            if not fewest <= (count := len(levels.present)) <= MAX_DIMENSION:
                raise ValueError(
                    f"predictor {columns.label(j)!r} has {count:,} levels, and needs 2 to {MAX_DIMENSION:,}"
                )
            found.append(levels.ordered())
        else:
            numbers(column, columns.label(j))
            found.append(None)
    return tuple(found)


def _revised(design: Design, scan: Scan, *, truths: bool) -> Design:
    """Without the levels that no row which counts has; and without a `saturated` one's first, if that is implied.

    If `truths`, that goes for False and True too. Otherwise a constant one is left to be refused.
    """
    levels, idle = list(design.levels), list(design.idle)
    for i, (j, own, (start, stop)) in enumerate(zip(design.predictors, levels, pairwise(design.starts), strict=True)):
        if (own or (truths and own is not None)) and scan.sums.n:
            shares = scan.sums.mean[start:stop]
            held = (shares if j == design.saturated else np.append(1 - shares.sum(), shares)) > _ABSENT
            if not held.all():
                levels[i] = tuple(compress(own or TRUTH, held))
                idle += [(j, level) for level in compress(own or TRUTH, ~held)]
    if tuple(levels) != design.levels or design.saturated is None:
        return design._replace(levels=tuple(levels), idle=tuple(idle))
    p = len(design.slopes)
    first = design.starts[design.predictors.index(design.saturated)]
    moments = second_moments(scan.sums, False)[:p, :p]
    others = np.arange(p) != first
    implied = la.root(moments).shape[1] == la.root(moments[others][:, others]).shape[1]
    return design._replace(saturated=None) if implied else design


def collinearity(scan: Scan, design: Design) -> str | None:
    """Name the first term or outcome that the earlier ones explain, and those that explain it.

    Raise for a term, and for an outcome if there are errors or hidden cells. Otherwise return a warning.
    Outcomes with no exact cell are not compared with each other: their stand-ins may agree where they do not.
    """
    p, k = len(design.slopes), len(design.outcomes)
    bounds_only = scan.census.weights[EXACT] == 0 if scan.census else np.zeros(k, bool)
    others = [*range(p), *(p + np.flatnonzero(~bounds_only))]
    for j in (p + np.flatnonzero(bounds_only)).tolist():
        _collinear(scan, design, [*others, j])
    return _collinear(scan, design, others) if others else None


def _collinear(scan: Scan, design: Design, columns: list[int]) -> str | None:
    """Among these columns of the table, the terms first."""
    labels = design.table_names
    names = [labels[j] for j in columns]
    p = len(design.slopes)
    moments = second_moments(scan.start, design.intercept)[columns][:, columns]
    sd = np.sqrt(np.where(moments.diagonal() > 0, moments.diagonal(), 1))
    unit = moments / sd / sd[:, None]
    factor, info = linalg.lapack.dpotrf(unit, lower=1)
    left = np.append(factor.diagonal()[: info - 1 if info else None] ** 2, 0)
    left[scan.rows - design.intercept :] = 0  # the rows span no more, whatever rounding leaves
    if (j := int(np.argmax(left < la.COLLINEAR))) == len(names):
        return None
    slopes: Array = linalg.cho_solve((factor[:j, :j], True), unit[:j, j]) if j else np.empty(0)
    others = _quoted(names[i] for i in np.flatnonzero(np.abs(slopes) > _INVOLVED)[:8])
    what = f"a linear function of {others}" if others else "constant"
    if j < p:
        raise ValueError(
            f"the predictors are collinear: {names[j]!r} is {what}. Drop {'one of them' if others else 'it'}"
        )
    if scan.incomplete:
        raise ValueError(f"the column {names[j]!r} is {what} where it is seen, so its hidden cells have no estimate")
    if scan.noisy:
        raise ValueError(f"the column {names[j]!r} is {what}, so it has no spread of its own to tell from its errors")
    return f"the outcome {names[j]!r} is {what}, so the covariance of the residuals is singular."


def _quoted(names: Iterable[Hashable]) -> str:
    return ", ".join(map(repr, names))
