"""From a formula and the other arguments of `regress` to scanned rows. The region and the limits see its outcomes."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._base.runtime import Runner
from .._base.types import Array
from .._data import containers, per_cell
from .._data.columns import as_columns, numbers
from .._data.companions import SUBJECTS, Companions
from .._data.encoding import factors_of
from .._data.factors import as_floats
from .._data.formula import Formula, outcome_of
from .._data.keys import coded
from .._data.learning import learned
from .._data.levels import Levels
from .._data.reader import Reader
from .._data.table import as_weights
from .._data.variables import is_number, labels_of
from .._estimate.by_rows.records import RowProblem
from .._frame.view import View
from .._regions.region import Region
from .._warnings import caution
from .row_problem import read_regression

# In standard deviations. The last of 30 rows lies about 0.1 from a limit that cuts them.
_NEAR = 0.25
_FAR = 0.5
_STEP = 1e-3  # of an outcome's range: a larger move is a step, such as that of rounding down, and no rounding error
_AT_LIMIT = 1e-6  # relative, which allows for float32


def formula_of(
    text: str, predictors: object, intercept: bool, tables: Sequence[tuple[Any, Companions]],
    region: Region, reserved: Iterable[str] = (),
) -> Formula:  # fmt: skip
    """Learned from these frames. A dot stands for no column that is `reserved`, or that a companion names."""
    if predictors is not None and (isinstance(predictors, str) or not np.iterable(predictors) or list(predictors)):
        raise ValueError(f"the formula {text!r} names the predictors, so none may be given beside it")
    frames, companions = [data for data, _ in tables], tables[0][1]
    labels_of(frames[0])
    counted = [counted_rows(data, own, region._named_columns) for data, own in tables]
    reserved = [*per_cell.all_named(companions), *reserved]
    text = text if intercept else f"{text} - 1"
    return learned(text, frames, reserved, np.concatenate(counted), drop=companions.missing == "drop")


def counted_rows(data: Any, companions: Companions, read: Iterable[Any]) -> Array:
    """A mask of the rows that have a weight, and that are not dropped for a gap in a column that is `read`.

    Any fault in the weights or the columns is left for the fit to name.
    """
    columns = as_columns(data)
    counted = np.ones(columns.n, bool)
    places = {label: j for j, label in enumerate(columns.names or ())} | {j: j for j in range(columns.d)}
    try:
        for j in [places[label] for label in read if label in places and companions.missing == "drop"]:
            column = columns.column(j)
            counted &= coded(column).codes >= 0 if Levels.of(column) else ~np.isnan(numbers(column, j)(slice(None)))
        weights = companions.weights
        weights = containers.column(data, weights, "weights") if isinstance(weights, str) else weights
        weights = Companions(weights).matched(columns.row_labels).weights
        found = as_weights(weights, columns.n, np.ones(columns.n, bool))
    except (ValueError, TypeError):
        return counted
    return counted if found is None else counted & (found > 0)


def read_formula(
    formula: Formula, data: Any, region: Region, companions: Companions, runner: Runner, *, among_many: bool = False
) -> RowProblem:
    """As `read_regression` does."""
    refuse_raw_columns(formula, data, region, companions)
    arguments = formula.outcomes, formula.predictors, formula.intercept, companions, runner
    slack = slack_of(formula, data) if companions.hides else ()
    scanned = read_regression(formula.expanded(data), region, *arguments, slack=slack, among_many=among_many)
    caution(slip_warning(formula, data, scanned.reader, scanned.view))
    return scanned


def refuse_raw_columns(formula: Formula, data: Any, region: Region, companions: Companions) -> None:
    """Raise if the region reads a column from which an outcome is computed.

    That column would be taken as given, so the region would cut nothing. A predictor is given anyway.
    """
    record, labels = formula.record, containers.column_labels(data) or ()
    read = {str(labels[j] if isinstance(j, int) and j < len(labels) else j) for j in region._named_columns}
    by_row = [factor.expr for factor in factors_of(formula.parsed.rhs) if factor.expr not in (record["across"] or ())]
    given = {name for factor in by_row for name in record["reads"][factor]}
    for outcome, names in record["outcomes"].items():
        for name in read & set(names) - set(formula.outcomes) - (given if len(names) > 1 else set()):
            raise ValueError(
                f"the region reads the column {name!r}, but the outcome is {outcome!r}, which it then does not cut. "
                f"State it for the outcome itself, with any limit transformed as {name} is: as in "
                f"Box(lower=np.log(3), columns={outcome!r}) for a logarithm that is cut at 3"
            )
    for name in {*read, *per_cell.all_named(companions)} & set(formula.predictors) & set(record["variables"]):
        if name not in record["own"]:
            raise ValueError(f"the formula scales the column {name!r}, which another argument reads: use I() for that")


def slack_of(formula: Formula, data: Any) -> tuple[tuple[float, float], ...]:
    """How far the rounding of its columns moves each outcome, at its least and at its largest value."""
    slack = []
    for term, (label, names) in zip(formula.parsed.lhs, formula.record["outcomes"].items(), strict=True):
        columns, n = formula.variables(data, names), len(data)
        values = outcome_of(term, formula.values([term], columns, n)).astype(np.float64)
        moved = np.zeros(n)
        for name, column in columns.items():
            if column.dtype.kind == "f" and label not in formula.record["own"]:
                beside = column * (1 + containers.rounding(column.dtype))
                moved += np.abs(outcome_of(term, formula.values([term], columns | {name: beside}, n)) - values)
        moved[~(moved < _STEP * np.ptp(np.nan_to_num(values, posinf=0, neginf=0)))] = 0
        slack.append((float(moved[np.argsort(values)[0]]), float(moved[np.argsort(-values)[0]])))
    return tuple(slack)


def slip_warning(formula: Formula, data: Any, reader: Reader, view: View) -> str | None:
    """Describe a limit that a raw column plainly obeys, where the outcome that is computed from it has none."""
    raws = [
        (j, name, as_floats(column))
        for j, (label, names) in enumerate(formula.record["outcomes"].items())
        for name, column in formula.variables(data, names).items()
        if label not in formula.record["own"] and is_number(column)
    ]
    if not raws:
        return None
    block, limits = reader.whole(), reader.copies()
    table = block.boxes.raw if block.boxes else block.x
    for j, name, raw in raws:
        place = len(formula.predictors) + j
        seen = np.isfinite(raw[block.numbers] + table[:, place])
        rows, raw = table[seen], raw[block.numbers][seen]

        def inside(values: Array, rows: Array = rows, place: int = place) -> bool:
            return bool(view.contains(np.hstack([rows[:, :place], values[:, None], rows[:, place + 1 :]])).all())

        subject = "the region" if len(raw) and _slipped(inside, raw, rows[:, place]) else None
        for end, sign in ("low", 1), ("high", -1):
            if (own := getattr(limits, end)) is not None and len(raw):
                limit = np.broadcast_to(own, (block.rows, len(formula.outcomes)))[block.numbers, j][seen]
                at_limit = [np.isclose(values, limit, _AT_LIMIT, 0).sum() for values in (raw, rows[:, place])]
                if at_limit[0] > at_limit[1] + 1 and (sign * (raw - limit) >= -_AT_LIMIT * np.abs(raw)).all():
                    subject = SUBJECTS[end]
        if subject:
            outcome = formula.outcomes[j]
            return (
                f"{subject} acts on the outcome {outcome!r}, which does not end at its limit, though the column "
                f"{name!r} does. If the limit is for {name}, transform it likewise, as in np.log(3) for 3"
            )
    return None


def _slipped(inside: Callable[[Array], bool], raw: Array, outcome: Array) -> bool:
    if not inside(raw):
        return False
    return any(
        not inside(raw + sign * _NEAR * raw.std()) and inside(outcome + sign * _FAR * outcome.std()) for sign in (1, -1)
    )
