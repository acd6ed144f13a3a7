"""What a regression says of given rows after censoring, and the effects of its predictors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._base.runtime import Runner
from .._base.types import Array
from .._data import containers, per_cell
from .._data.companions import OPEN, SUBJECTS, Companions, matched_to
from .._data.design import Design
from .._data.formula import Formula
from .._data.table import as_weights
from .._display import frames
from .._estimate.by_rows.fitted import Fitted
from .._inference.contrasts import contrasts_of_design, contrasts_of_formula
from .._inference.effects import effects_of, gradient_positions
from .._inference.responses import Responses


class NewRows(NamedTuple):
    """The design's table, without its outcomes. `positions` says which of the data's rows these are."""

    table: Array
    limits: tuple[Array, Array]
    shares: Array
    positions: Array

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        data: Any,
        companions: Companions,
        *,
        truncated: bool,
        drop: bool,
        used: Array | bool = True,
    ) -> "NewRows":
        """For data in memory. It has the `used` rows that have a weight; with `drop`, only those without a NaN."""
        design = fitted.design
        source = design._replace(absent=design.outcomes + (() if truncated else design.context)).table(data)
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
        fitting = per_cell.Fitting(
            data, len(design.outcomes), design.names and tuple(map(design.label, design.outcomes))
        )
        low, high = (_limits(name, getattr(companions, name), fitting, source.n)[kept] for name in ("low", "high"))
        if (low > high).any():
            raise ValueError(f"the limits of censoring cross in row {kept[(low > high).any(1).argmax()]}")
        return cls(table[kept], (low, high), shares[kept] / (shares.sum() or 1), kept)


def not_dropped(design: Design, data: Any) -> Array | bool:
    """A mask of the rows that a fit with `missing="drop"` would use. New rows may lack the outcomes, and all pass."""
    try:
        complete: Array = ~np.isnan(design.table(data, lenient=True).read(slice(None))).any(1)  # type: ignore[assignment]
    except ValueError:
        return True
    return complete if complete.any() else True


def _limits(name: str, values: Any, fitting: per_cell.Fitting, n: int) -> Array:
    if values is None:
        return np.full((n, fitting.k), OPEN[name])
    cell, by_row = per_cell.resolved(name, values, fitting)
    if cell.flags.any():
        raise ValueError(
            f"{SUBJECTS[name]} was given as flags, which do not say at what limit the other rows would be censored"
        )
    by_row = matched_to(containers.index_of(fitting.data), by_row, SUBJECTS[name])
    return np.broadcast_to(cell.reader(name, by_row, n, np.asarray)(slice(None)), (n, fitting.k))


def censored_means(fitted: Fitted, rows: NewRows, truncated: bool, seed: int, workers: int | None) -> Array:
    """Of the outcomes, for each row."""
    responses = Responses(fitted, truncated, rows.limits, len(rows.table), seed)

    def of_block(which: slice) -> Array:
        table = rows.table[which]
        return next(responses.at(table, which, [np.zeros((len(table), len(fitted.cov)))])).value

    with Runner(workers) as runner:
        return np.concatenate(
            [np.empty((0, len(fitted.cov))), *runner.each(of_block, responses.blocks, 1e3 * len(rows.table))]
        )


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
    responses = Responses(fitted, truncated, rows.limits, len(rows.table), seed)
    positions = gradient_positions(fitted, responses)
    names: list[str] = []
    found = [np.empty((0, len(positions), 1 + positions.shape[1]))]
    with Runner(1):
        for each in contrasts:
            names += [change.name for change in each.changes]
            found.append(effects_of(each, fitted, responses, rows.table, rows.shares))
    values, gradients = np.split(np.concatenate(found), [1], 2)
    variances = np.empty(values.shape[:2])
    for j, own in enumerate(positions):
        cov = covariance(own)
        variances[:, j] = (gradients[:, j] @ np.nan_to_num(cov) * gradients[:, j]).sum(1)
        variances[gradients[:, j][:, np.isnan(cov.diagonal())].any(1), j] = np.nan
    return names, frames.linear_rows(values[..., 0], np.sqrt(np.maximum(variances, 0)), width)
