"""Average marginal effects, and their gradients in the parameters for the delta method."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .._data.design import Design
from .._data.formula import Formula
from .._estimate.by_rows.fitted import Fitted
from .responses import Response, Responses

_SHIFT = 1e-3  # standard deviations: the most that a row's mean moves in a central difference, which then errs by 1e-7
_NUDGE = 1e-5  # of a variable's size, for the slopes of a formula's terms
_KINK = 0.1  # the relative gap between a term's two one-sided slopes at which it is taken to have none


class Contrast(NamedTuple):
    """How the terms change with a predictor: from a `base` level to another, or else for each unit of a number."""

    name: str
    change: Array  # (rows or 1, slopes)
    base: Array | None = None


class Effect(NamedTuple):
    """On each outcome. Row j of `gradient` is in the free parameters at the positions in row j of `positions`."""

    value: Array
    gradient: Array
    positions: Array


def contrasts_of_design(design: Design, table: Array) -> Iterator[Contrast]:
    """In the order of the predictors. Each level is compared with the first."""
    names = design.slopes
    units = np.eye(len(names))
    for j, coded, start, stop in zip(design.predictors, design.coded, design.starts, design.starts[1:], strict=False):
        if coded is None:
            yield Contrast(str(names[start]), units[start : start + 1])
            continue
        whole = j == design.saturated
        first = units[start] if whole else np.zeros(len(names))
        base = table[:, : len(names)].copy()
        base[:, start:stop] = first[start:stop]
        for term in range(start + int(whole), stop):
            yield Contrast(str(names[term]), (units[term] - first)[None], base)


def contrasts_of_formula(formula: Formula, rows: Any) -> Iterator[Contrast]:
    """Likewise, through every term that holds each variable. `rows` is a pandas frame of the variables."""
    slopes = formula.slopes(rows)
    for name in formula.record["predictors"]["variables"]:
        if levels := formula.record["levels"].get(name):
            base = formula.slopes(rows.assign(**{name: levels[0]}))
            for level in levels[1:]:
                yield Contrast(f"{name}[{level}]", formula.slopes(rows.assign(**{name: level})) - base, base)
        else:
            yield Contrast(name, _derivatives(formula, rows, name, slopes))


def _derivatives(formula: Formula, rows: Any, name: str, slopes: Array) -> Array:
    """At a jump or a kink, a term gets the lesser of its one-sided slopes. At a spline's end, it has only one."""
    values = rows[name].to_numpy(np.float64)
    scale = values.std() or 1.0
    step = _NUDGE * np.where(values == 0, scale, np.minimum(np.abs(values), scale))
    sides = []
    for sign in 1, -1:
        moved = values + sign * step
        try:
            there = formula.slopes(rows.assign(**{name: moved}))
        except ValueError:  # a spline refuses to go beyond the rows that it was fitted to
            moved = np.clip(moved, values.min(), values.max())
            there = formula.slopes(rows.assign(**{name: moved}))
        with np.errstate(invalid="ignore"):
            sides.append(((there - slopes) / (moved - values)[:, None], moved == values))
    (ahead, at_top), (behind, at_bottom) = sides
    ahead[at_top], behind[at_bottom] = behind[at_top], ahead[at_bottom]
    if len(wrong := np.flatnonzero(~np.isfinite(ahead + behind).all(1))):
        raise ValueError(
            f"the formula has no finite slope in {name!r} at {values[wrong[0]]:g}, so it has no average effect"
        )
    smooth = np.abs(ahead - behind) <= _KINK * np.abs(ahead + behind)
    return np.where(smooth, (ahead + behind) / 2, np.median([ahead, behind, 0 * ahead], 0))


def effect_of(contrast: Contrast, fitted: Fitted, responses: Responses, table: Array, shares: Array) -> Effect:
    """Averaged over the rows of the design's `table`, with these shares."""
    p, k = fitted.coef.shape
    slopes = len(fitted.design.slopes)
    change = np.broadcast_to(contrast.change, (len(table), slopes))
    shift = change @ fitted.coef[p - slopes :]
    # The second length keeps the terms' own change small where the means do not move.
    sd = np.sqrt(fitted.cov.diagonal())
    lengths = (
        np.abs(shift) / np.where(sd > 0, sd, np.inf),
        np.abs(change) / (1e-300 + np.abs(table[:, :slopes]).max(0, initial=0) + np.abs(change)),
    )
    step = _SHIFT / max(*(each.max() for each in lengths), 1e-100)

    total = 0.0
    for which in responses.blocks:
        rows = table[which]
        if contrast.base is None:
            found = list(responses.at(rows, which, [step * shift[which], -step * shift[which]]))
            terms = [rows[:, :slopes] + sign * step * change[which] for sign in (1, -1)]
        else:
            terms = [contrast.base[which] + change[which], contrast.base[which]]
            found = [
                next(responses.at(np.hstack([each, rows[:, slopes:]]), which, [0 * shift[which]])) for each in terms
            ]
        high, low = (_summed(response, each, shares[which], p) for response, each in zip(found, terms, strict=True))
        total = total + (high - low)
    if contrast.base is None:  # a covariance among h draws is too small by 1/h
        total = total / (2 * step * (1 - 1 / responses.draws if responses.draws else 1))

    outcomes = np.arange(k)[:, None]
    own = np.hstack([k * np.arange(p) + outcomes, k * p + outcomes * (outcomes + 3) // 2])
    whole = np.asarray(total)
    return Effect(whole[:, 0], whole[:, 1:], np.tile(np.arange(whole.shape[1] - 1), (k, 1)) if responses.draws else own)


def _summed(response: Response, slopes: Array, shares: Array, p: int) -> Array:
    """For each outcome: the mean of its value, and then of its slopes in the coefficients and in Σ."""
    terms = np.hstack([np.ones((len(slopes), p - slopes.shape[1])), slopes]) * shares[:, None]
    by_coef = np.einsum("nt,njm->jtm", terms, response.by_mean, optimize=True)
    return np.column_stack(
        [shares @ response.value, by_coef.reshape(len(by_coef), -1), np.tensordot(shares, response.by_cov, 1)]
    )
