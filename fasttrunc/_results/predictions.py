"""What a regression says of given rows: their means, and the effects of its predictors."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._base.runtime import Runner
from .._base.types import Array
from .._data import containers, per_cell
from .._data.companions import OPEN, SUBJECTS, Companions, matched_to
from .._data.design import Design
from .._data.formula import Formula
from .._data.reader import Gathered, Reader
from .._data.scan import Block
from .._data.table import as_weights
from .._display import frames
from .._estimate.by_rows.fitted import Fitted
from .._frame.view import View
from .._inference.contrasts import contrasts_of_design, contrasts_of_formula
from .._inference.effects import NewRows, effects_of, gradient_positions
from .._inference.responses import Limits, Responses, not_found
from .._integrate import costs


def predicted(
    fitted: Fitted, data: Any, censoring: Companions | None, seed: int, runner: Runner, *, truncated: bool, drop: bool
) -> Array:
    """Each row's mean outcomes. With `drop`, a row that holds a NaN gets NaN. With `censoring`, all are in memory."""
    reader = Reader(data, Companions(missing="drop" if drop else "raise"), _without_outcomes(fitted.design, truncated))
    n = reader.scan(None, runner).rows
    limits = None if censoring is None else _limits(fitted.design, data, censoring, n)
    responses = Responses(fitted, truncated, n, seed, slopes=False, censored=limits is not None)
    work = costs.row(1, len(fitted.coef), responses.draws)
    func = partial(_means, responses, limits)
    view = fitted.view if truncated else None
    parts = reader.fold(func, view, runner, work, responses.block, local=limits is not None).parts
    means, lost = map(np.concatenate, zip(*parts, strict=True))
    if lost.any():
        raise not_found(int(lost.argmax()))
    return means


def _means(responses: Responses, limits: Limits | None, view: View | None, block: Block) -> Gathered:
    """With a mask of the rows whose region was not found."""
    own = limits and _of_rows(limits, block.place[1] * responses.block + block.numbers)
    found = responses.means(block.x, own, block.place)
    means, lost = np.full((block.rows, found.shape[1]), np.nan), np.zeros(block.rows, bool)
    means[block.numbers] = found
    lost[block.numbers] = np.isnan(found).any(1)
    return Gathered([(means, lost)])


def new_rows(
    design: Design, data: Any, companions: Companions, *, truncated: bool, drop: bool, used: Array | bool
) -> NewRows:
    """For data in memory. It has the `used` rows that have a weight; with `drop`, only those without a NaN."""
    source = _without_outcomes(design, truncated).table(data)
    table = np.ascontiguousarray(source.read(slice(None)))
    holed = np.isnan(table).any(1)
    weights = companions.weights
    weights = containers.column(data, weights, "weights") if isinstance(weights, str) else weights
    shares = as_weights(matched_to(source.index, weights, "weights"), source.n, holed | ~np.asarray(used))
    shares = (np.ones(source.n) if shares is None else shares) * (used & ~(holed & drop))
    if len(wrong := np.argwhere(~np.isfinite(table) & (shares > 0)[:, None])):
        row, column = wrong[0]
        raise ValueError(f"column {design.table_names[column]!r} has {table[row, column]} in row {row}")

    kept = np.flatnonzero(shares)
    limits = _of_rows(_limits(design, data, companions, source.n), kept)
    return NewRows(table[kept], limits, shares[kept] / (shares.sum() or 1), kept)


def not_dropped(design: Design, data: Any) -> Array | bool:
    """A mask of the rows that a fit with `missing="drop"` would use. New rows may lack the outcomes, and all pass."""
    try:
        complete: Array = ~np.isnan(design.table(data, lenient=True).read(slice(None))).any(1)  # type: ignore[assignment]
    except ValueError:
        return True
    return complete if complete.any() else True


def _without_outcomes(design: Design, truncated: bool) -> Design:
    return design._replace(absent=design.outcomes + (() if truncated else design.context))


def _limits(design: Design, data: Any, companions: Companions, n: int) -> Limits:
    fitting = per_cell.Fitting(data, len(design.outcomes), design.names and tuple(map(design.label, design.outcomes)))
    return _limit("low", companions.low, fitting, n), _limit("high", companions.high, fitting, n)


def _of_rows(limits: Limits, rows: Array) -> Limits:
    low, high = limits[0][rows], limits[1][rows]
    if (crossed := (low > high).any(1)).any():
        raise ValueError(f"the limits of censoring cross in row {rows[crossed.argmax()]}")
    return low, high


def _limit(name: str, values: Any, fitting: per_cell.Fitting, n: int) -> Array:
    if values is None:
        return np.full((n, fitting.k), OPEN[name])
    cell, by_row = per_cell.resolved(name, values, fitting)
    if cell.flags.any():
        raise ValueError(
            f"{SUBJECTS[name]} was given as flags, which do not say at what limit the other rows would be censored"
        )
    by_row = matched_to(containers.index_of(fitting.data), by_row, SUBJECTS[name])
    return np.broadcast_to(cell.reader(name, by_row, n, np.asarray)(slice(None)), (n, fitting.k))


def effect_rows(
    fitted: Fitted, rows: NewRows, source: tuple[Formula, Any] | None, truncated: bool, seed: int,
    covariance: Callable[[Array], Array], width: float,
) -> tuple[list[str], Array]:  # fmt: skip
    """The predictors' names, and a table's row for each of them and each outcome. `source` is any formula and data."""
    if not len(rows.table):
        raise ValueError("there are no rows to average the effects over")
    contrasts = (
        contrasts_of_formula(*source, rows.positions) if source else contrasts_of_design(fitted.design, rows.table)
    )
    responses = Responses(fitted, truncated, len(rows.table), seed, slopes=True, censored=True)
    positions = gradient_positions(fitted, responses)
    names: list[str] = []
    found = [np.empty((0, len(positions), 1 + positions.shape[1]))]
    with Runner(1):
        for each in contrasts:
            names += [change.name for change in each.changes]
            found.append(effects_of(each, fitted, responses, rows))
    values, gradients = np.split(np.concatenate(found), [1], 2)
    variances = np.empty(values.shape[:2])
    for j, own in enumerate(positions):
        cov = covariance(own)
        variances[:, j] = (gradients[:, j] @ np.nan_to_num(cov) * gradients[:, j]).sum(1)
        variances[gradients[:, j][:, np.isnan(cov.diagonal())].any(1), j] = np.nan
    return names, frames.linear_rows(values[..., 0], np.sqrt(np.maximum(variances, 0)), width)
