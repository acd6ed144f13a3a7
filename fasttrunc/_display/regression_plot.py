"""A picture of a regression: one outcome, against its fitted mean or a predictor."""

from typing import TYPE_CHECKING

import numpy as np

from .._base.types import Array, ColumnChoice
from .._estimate.by_rows.fitted import Fitted
from .._regions.region import listed, positions_of
from . import canvas
from .canvas import FIT, NAIVE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 250


def draw(fitted: Fitted, ols: Array, status: str, rows: Array, columns: ColumnChoice, ax: "Axes | None") -> "Axes":
    """See `RegressionResult.plot`. `rows` are of the design's table."""
    design = fitted.design
    _, mean, cov = fitted.sums
    p = len(fitted.design.slopes)
    outcome, term = _chosen(fitted, columns)
    slopes = fitted.coef[design.intercept :, outcome] if term is None else np.eye(p)[term]
    across = fitted.linear(rows)[:, outcome] if term is None else rows[:, term]
    centre = fitted.linear(mean[None])[0, outcome] if term is None else mean[term]
    move = np.zeros(len(mean))  # of the predictors, for each unit across: against the fitted mean, as in the data
    move[:p] = cov[:p, :p] @ slopes / (slopes @ cov[:p, :p] @ slopes or 1) if term is None else slopes
    for i, j in enumerate(design.context, p + len(design.outcomes)):
        move[i] = move[_term(fitted, j)] if j in design.predictors else 0

    x = np.linspace(*_range(across), _GRID)
    ax = canvas.axes(ax)
    sd = np.sqrt(fitted.cov[outcome, outcome])
    path = mean + (x - centre)[:, None] * move
    fit = fitted.linear(path)[:, outcome]
    naive = fitted.linear(path, ols)[:, outcome]
    spread = np.sqrt(cov[p + outcome, p + outcome])
    y = np.linspace(
        *_range(np.append(rows[:, p + outcome], np.clip(fit - 2 * sd, mean[p + outcome] - 8 * spread, None))), _GRID
    )
    chances = [fitted.view.probability(np.where(np.arange(len(mean)) == p + outcome, value, path)) for value in y]
    canvas.shade(ax, x, y, np.array(chances))
    canvas.scatter(ax, np.column_stack([across, rows[:, p + outcome]]))
    ax.plot(x, naive, "--", color=NAIVE, label="least squares")
    ax.plot(x, fit, color=FIT, label="fitted mean, ± 2 sd")
    ax.plot(x, fit[:, None] + [-2 * sd, 2 * sd], color=FIT, linewidth=0.6)
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    name = str(design.label(design.outcomes[outcome]))
    labels = [f"fitted mean of {name}" if term is None else str(design.slopes[term]), name]
    return canvas.finish(ax, labels, status, canvas.shading(fitted.view.soft, len(fitted.view.seen) > 1))


def _chosen(fitted: Fitted, columns: ColumnChoice) -> tuple[int, int | None]:
    """The outcome's number, and the term's, or None for the fitted mean."""
    design = fitted.design
    if columns is None:
        return 0, 0 if len(design.slopes) == 1 else None
    named = positions_of(listed(columns), design.width, design.names)
    outcomes = [j for j in named if j in design.outcomes]
    numeric = [j for j, levels in zip(design.predictors, design.levels, strict=True) if j in named and not levels]
    if len(outcomes) != 1 or len(numeric) != len(named) - 1 or len(numeric) > 1:
        raise ValueError("columns must name one outcome, and at most one numeric predictor")
    return design.outcomes.index(outcomes[0]), _term(fitted, numeric[0]) if numeric else None


def _term(fitted: Fitted, position: int) -> int:
    return fitted.design.starts[fitted.design.predictors.index(position) + 1] - 1


def _range(values: Array) -> tuple[float, float]:
    margin = 0.05 * (np.nanmax(values) - np.nanmin(values)) or 1.0
    return np.nanmin(values) - margin, np.nanmax(values) + margin
