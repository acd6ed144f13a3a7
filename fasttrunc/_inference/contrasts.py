"""How the terms of a regression change with each predictor."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .._data.design import Design
from .._data.encoding import factors_of
from .._data.factors import as_floats
from .._data.formula import USE_CENTER, Formula
from .._data.keys import as_labels, cells_of, coded
from .._data.variables import is_number
from .._warnings import caution

_NUDGE = 1e-5  # of a variable's scale, for the slopes of a formula's terms
_LEAST_SCALE = 1e-6  # of its largest value: a nudge must outweigh rounding
_ZERO = 1e-12  # of its scale: a smaller value is 0 but for rounding
_SMOOTH = 1e-3  # the relative gap between a term's two one-sided slopes, at which their mean errs by about 1e-6
_KINK = 0.1  # and the gap at which it is taken to have none
_VALUES = 1 << 22  # in one design matrix of changed rows


class Change(NamedTuple):
    """Of the terms at some `places`, for each row or for all. Its `values` are NaN if the effect has no estimate."""

    name: str
    places: Array
    values: Array

    @classmethod
    def of(cls, name: str, change: Array, which: Array | slice = slice(None)) -> "Change":
        """From a change in all the terms. `which` says which of its rows each of the data's has."""
        places = np.flatnonzero((change != 0).any(0))
        return cls(name, places, change[:, places][which])


class Contrasts(NamedTuple):
    """Those of one predictor: from the terms at its `base` level to each other, or else for a unit of a number."""

    changes: list[Change]
    base: Array | None = None


def contrasts_of_design(design: Design, table: Array) -> Iterator[Contrasts]:
    """In the order of the predictors. Each level is compared with the first."""
    names = design.slopes
    units = np.eye(len(names))
    for j, levels, start, stop in zip(design.predictors, design.coded, design.starts, design.starts[1:], strict=False):
        if levels is None:
            yield Contrasts([Change.of(str(names[start]), units[start : start + 1])])
            continue
        whole = j == design.saturated
        first = units[start] if whole else np.zeros(len(names))
        base = table[:, : len(names)].copy()
        base[:, start:stop] = first[start:stop]
        yield Contrasts([Change.of(str(names[i]), (units[i] - first)[None]) for i in range(start + whole, stop)], base)


def contrasts_of_formula(formula: Formula, data: Any, rows: Array) -> Iterator[Contrasts]:
    """Likewise for these rows of the data, through every term that holds each variable."""
    columns = formula.variables(data)
    if across := formula.across(formula.parsed.rhs, columns, len(data)):
        raise ValueError(f"{across[0]} reads other rows than its own, so a row has no effect of its own. {USE_CENTER}")
    columns = {name: column.iloc[rows] for name, column in columns.items()}
    for name, column in columns.items():
        levels = formula.record["levels"].get(name)
        if not levels and is_number(column):
            slopes = _derivatives(formula, columns, name)
            if slopes.any():
                yield Contrasts([Change.of(name, slopes)])
                continue
            values = coded(column).values.tolist()
            levels = values if len(values) == 2 else None
        if levels:
            yield _of_levels(formula, columns, name, levels)
        else:
            why = "enters only through steps" if is_number(column) else "is neither a number nor a few levels"
            caution(f"{name!r} {why}, so its effect is NaN. Compare predictions at chosen values of it")
            yield Contrasts([Change(name, np.zeros(1, np.int64), np.full((1, 1), np.nan))])


def _of_levels(formula: Formula, columns: Mapping[str, Any], name: str, levels: list[Any]) -> Contrasts:
    """Rows that agree in the variables which share a term with this one have the same changes."""
    record, n = formula.record, len(columns[name])
    reads = [
        {each for factor in factors_of([term]) for each in record["reads"].get(factor.expr, columns)}
        for term in formula.parsed.rhs
    ]
    partners = {each for names in reads if name in names for each in names} - {name}
    firsts, which = cells_of([np.zeros(n, np.int64), *(coded(columns[each]).codes for each in sorted(partners))])
    choices = type(columns[name])(as_labels(levels)).infer_objects()
    choices = choices.astype(columns[name].dtype) if columns[name].dtype == "category" else choices

    def slopes(rows: Array, chosen: Array) -> Array:
        changed = {each: column.iloc[rows] for each, column in columns.items()}
        changed[name] = choices.iloc[chosen].set_axis(changed[name].index)
        return formula.slopes(changed, len(rows))[0]

    base = slopes(np.arange(n), np.zeros(n, np.int64))
    size = max(_VALUES // (len(firsts) * max(base.shape[1], 1)), 1)
    changes = []
    for start in range(1, len(levels), size):
        some = np.arange(start, min(start + size, len(levels)))
        found = slopes(np.tile(firsts, len(some)), some.repeat(len(firsts))).reshape(len(some), len(firsts), -1)
        changes += [
            Change.of(f"{name}[{levels[i]}]", each - base[firsts], which) for i, each in zip(some, found, strict=True)
        ]
    if lacking := [change.name for change in changes if np.isnan(change.values).any()]:
        caution(f"the effect of {lacking[0]} is NaN: some rows would have levels that no fitted row had together")
    return Contrasts(changes, base)


def _derivatives(formula: Formula, columns: Mapping[str, Any], name: str) -> Array:
    """Steps go by the column's scale. Where a term bends within one, as a log does near 0, they go by the value.

    At a jump or a kink, a term gets the lesser of its one-sided slopes.
    """
    values = as_floats(columns[name])
    sizes = np.nan_to_num(np.abs(values))
    scale = max(formula.record["scales"].get(name, np.nan_to_num(values).std()), _LEAST_SCALE * sizes.max()) or 1.0
    ahead, behind = _one_sided(formula, columns, name, np.full(len(values), _NUDGE * scale))
    with np.errstate(invalid="ignore"):
        bent = ~(np.abs(ahead - behind) <= _SMOOTH * np.abs(ahead + behind))
    if (bent := bent & ((_ZERO * scale < sizes) & (sizes < scale))[:, None]).any():
        finer = _one_sided(formula, columns, name, _NUDGE * np.where(bent.any(1), sizes, scale))
        ahead, behind = np.where(bent, finer, (ahead, behind))
    if len(wrong := np.flatnonzero(~np.isfinite(ahead + behind).all(1))):
        raise ValueError(
            f"the formula has no finite slope in {name!r} at {values[wrong[0]]:g}, so it has no average effect"
        )
    smooth = np.abs(ahead - behind) <= _KINK * np.abs(ahead + behind)
    return np.where(smooth, (ahead + behind) / 2, np.median([ahead, behind, 0 * ahead], 0))


def _one_sided(formula: Formula, columns: Mapping[str, Any], name: str, steps: Array) -> tuple[Array, Array]:
    """The slopes ahead and behind. At a spline's end there is only one, and a missing value has none."""
    column = columns[name]
    values = as_floats(column)

    def slopes(moved: Array) -> Array:
        return formula.slopes({**columns, name: type(column)(moved, column.index)}, len(values))[0]

    here, sides = slopes(values), []
    for moved in values + steps, values - steps:
        try:
            there = slopes(moved)
        except ValueError:  # a spline refuses to go beyond the rows that it was fitted to
            there = slopes(moved := np.clip(moved, np.nanmin(values), np.nanmax(values)))
        with np.errstate(invalid="ignore"):
            sides.append(
                (np.where(np.isnan(values)[:, None], 0, (there - here) / (moved - values)[:, None]), moved == values)
            )
    (ahead, at_top), (behind, at_bottom) = sides
    ahead[at_top], behind[at_bottom] = behind[at_top], ahead[at_bottom]
    return ahead, behind
