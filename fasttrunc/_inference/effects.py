"""Average marginal effects, and their gradients in the parameters for the delta method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._estimate.by_rows.fitted import Fitted
from .contrasts import Change, Contrasts
from .responses import Limits, Response, Responses

_SHIFT = 1e-3  # standard deviations: the most that a row's mean moves in a central difference, which then errs by 1e-7


class NewRows(NamedTuple):
    """Rows to average over: the design's table without its outcomes, and which of the data's rows these are."""

    table: Array
    limits: Limits
    shares: Array
    positions: Array


def gradient_positions(fitted: Fitted, responses: Responses) -> Array:
    """For each outcome, the free parameters on which its mean depends."""
    p, k = fitted.coef.shape
    if responses.draws:
        return np.tile(np.arange(k * p + k * (k + 1) // 2), (k, 1))
    outcomes = np.arange(k)[:, None]
    return np.hstack([k * np.arange(p) + outcomes, k * p + outcomes * (outcomes + 3) // 2])


def effects_of(contrasts: Contrasts, fitted: Fitted, responses: Responses, rows: NewRows) -> Array:
    """For each change and outcome: its average effect, then the gradient."""
    table = rows.table
    out = np.full((len(contrasts.changes), len(fitted.cov), 1 + gradient_positions(fitted, responses).shape[1]), np.nan)
    known = [i for i, change in enumerate(contrasts.changes) if not np.isnan(change.values).any()]
    changes = [contrasts.changes[i] for i in known]
    changes = [each._replace(values=np.broadcast_to(each.values, (len(table), len(each.places)))) for each in changes]
    if not changes:
        return out
    if contrasts.base is None:
        step = _step(changes[0], fitted, table)
        moves = [changes[0]._replace(values=sign * step * changes[0].values) for sign in (1, -1)]
        high, low = _averages(moves, fitted, responses, rows, small=True)
        # A covariance among h draws is too small by 1/h.
        out[known] = (high - low) / (2 * step * (1 - 1 / responses.draws if responses.draws else 1))
    else:
        table = np.hstack([contrasts.base, table[:, contrasts.base.shape[1] :]])
        moves = [Change("", np.empty(0, np.int64), np.empty((len(table), 0))), *changes]
        found = _averages(moves, fitted, responses, rows._replace(table=table), small=False)
        out[known] = found[1:] - found[0]
    return out


def _step(change: Change, fitted: Fitted, table: Array) -> float:
    """The second length keeps the terms' own change small where the means do not move."""
    sd = np.sqrt(fitted.cov.diagonal())
    sizes = np.abs(change.values)
    of_means = np.abs(change.values @ fitted.coef[fitted.design.intercept + change.places]) / np.where(
        sd > 0, sd, np.inf
    )
    of_terms = sizes / (1e-300 + np.abs(table[:, change.places]).max(0) + sizes)
    return _SHIFT / max(of_means.max(), of_terms.max(), 1e-100)


def _averages(moves: list[Change], fitted: Fitted, responses: Responses, every: NewRows, *, small: bool) -> Array:
    """After each move, and for each outcome: the mean of its value, and of its slopes in the coefficients and in Σ."""
    first, slopes = int(fitted.design.intercept), len(fitted.design.slopes)
    totals = []
    for top in range(0, len(every.table), responses.block):
        which = slice(top, top + responses.block)
        rows, weights = every.table[which], every.shares[which]
        limits = every.limits[0][which], every.limits[1][which]
        own = [move._replace(values=move.values[which]) for move in moves]
        sums = []
        for move, response in zip(own, _responses(own, fitted, responses, rows, limits, top, small), strict=True):
            n, k, m = response.by_mean.shape
            by_mean = response.by_mean.reshape(n, k * m) * weights[:, None]
            by_coef = np.vstack([by_mean.sum(0, keepdims=True)[:first], rows[:, :slopes].T @ by_mean])
            by_coef[first + move.places] += move.values.T @ by_mean
            by_coef = by_coef.reshape(-1, k, m).swapaxes(0, 1).reshape(k, -1)
            sums.append(np.column_stack([weights @ response.value, by_coef, np.tensordot(weights, response.by_cov, 1)]))
        totals.append(sums)
    return np.sum(totals, 0)


def _responses(
    moves: list[Change], fitted: Fitted, responses: Responses, rows: Array, limits: Limits, first: int, small: bool
) -> Iterator[Response]:
    """Draws serve only small shifts of the means, so a large move gets its own."""
    if small or not responses.draws:
        yield from responses.at(
            rows, limits, first, (move.values @ fitted.coef[fitted.design.intercept + move.places] for move in moves)
        )
        return
    for move in moves:
        moved = rows.copy()
        moved[:, move.places] += move.values
        yield from responses.at(moved, limits, first, [np.zeros((len(rows), len(fitted.cov)))])
