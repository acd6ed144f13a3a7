"""A picture of a regression: one outcome, against its fitted mean or a predictor."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._base.types import Array, ColumnChoice
from .._estimate.by_rows.fitted import Fitted
from .._regions.region import listed, positions_of
from . import canvas, marks
from .canvas import FIT, NAIVE
from .marks import Cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 250


class Shown(NamedTuple):
    """Rows of the design's table, with their outcomes. With no `name`, they only set the range."""

    rows: Array
    outcomes: Cells
    name: str | None


def draw(fitted: Fitted, ols: Array, status: str, shown: Shown, columns: ColumnChoice, ax: "Axes | None") -> "Axes":
    """See `RegressionResult.plot`."""
    design = fitted.design
    rows = shown.rows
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

    cells = Cells(*(np.column_stack([across, end[:, outcome]]) for end in shown.outcomes)).shown([0, 1])
    x = np.linspace(*_range(across), _GRID)
    ax = canvas.axes(ax)
    sd = np.sqrt(fitted.cov[outcome, outcome])
    path = mean + (x - centre)[:, None] * move
    fit = fitted.linear(path)[:, outcome]
    naive = fitted.linear(path, ols)[:, outcome]
    spread = np.sqrt(cov[p + outcome, p + outcome])
    reach = mean[p + outcome] + 8 * spread * np.array([-1, 1])
    y = np.linspace(*_range(np.append(cells.places[:, 1], np.clip([fit - 2 * sd, fit + 2 * sd], *reach))), _GRID)
    view = fitted.view
    shading = canvas.shading(view.soft, len(view.seen) > 1) if view.soft or view.deciding_columns else None
    if shading:
        chances = [view.probability(np.where(np.arange(len(mean)) == p + outcome, value, path)) for value in y]
        canvas.shade(ax, x, y, np.array(chances))
    ax.plot(x, naive, "--", color=NAIVE, label="least squares")
    ax.plot(x, fit, color=FIT, label="fitted mean, ± 2 sd")
    ax.plot(x, fit[:, None] + [-2 * sd, 2 * sd], color=FIT, linewidth=0.6)
    if shown.name:
        marks.scatter(ax, cells, shown.name)
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    name = str(design.label(design.outcomes[outcome]))
    labels = [f"fitted mean of {name}" if term is None else str(design.slopes[term]), name]
    return canvas.finish(ax, labels, status, shading)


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
