"""Pictures of a fit, in one or two of its columns."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.types import Array, ColumnChoice, Names
from .._data.containers import column_labels, is_dask
from .._data.design import Design
from .._data.table import as_table
from .._distribution import TruncatedNormal
from .._moments import Moments
from .._regions.region import listed, positions_of
from . import canvas, marks, summary
from .canvas import FIT, NAIVE, REGION
from .marks import Cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_THINNEST = 0.003  # of the data's spread: a column whose errors explain all of it is drawn as a spike this wide


def draw(
    fitted: TruncatedNormal,
    naive: Moments,
    mass: float,
    status: str,
    data: object,
    hidden: Cells | None,
    columns: ColumnChoice,
    ax: "Axes | None",
) -> "Axes":
    """See `FitResult.plot`. `hidden` has the cells of the data, if any were censored or missing."""
    canvas.pyplot()
    d = len(naive.mean)
    names = naive._names
    shown = positions_of(range(min(d, 2)) if columns is None else listed(columns), d, names)
    if len(shown) not in (1, 2):
        raise ValueError(f"columns must name one or two columns, not {len(shown)}")
    if not naive.cov.diagonal()[shown].all():
        raise ValueError("a constant column cannot be plotted: choose others with columns=")
    points = hidden.shown(shown) if hidden else None if data is None else _read(data, d, names, shown)
    ax = canvas.axes(ax)

    # Show the fitted normal, unless it lies so far away that the data would shrink to a dot.
    centre = naive.mean[shown]
    sd, wide = (np.sqrt(cov.diagonal()[shown]) for cov in (naive.cov, fitted.cov))
    low = np.clip(fitted.mean[shown] - 3.2 * wide, centre - 15 * sd, centre - 3.5 * sd)
    high = np.clip(fitted.mean[shown] + 3.2 * wide, centre + 3.5 * sd, centre + 15 * sd)

    def inside(grid: Array) -> Array:
        if uncut:  # nothing is shaded
            return np.zeros(len(grid))
        x = np.tile(naive.mean, (len(grid), 1))
        x[:, shown] = grid
        return oracle.probability(x)

    oracle = fitted._program.compile()
    uncut = not (oracle.soft or oracle.deciding_columns)
    least = 0.0 if wide.all() else np.diag(_THINNEST * sd) ** 2
    normals = [(n.mean[shown], n.cov[np.ix_(shown, shown)] + least) for n in (naive, fitted)]
    if len(shown) == 1:
        _histogram(ax, np.linspace(low[0], high[0], 1000), inside, points, normals, None if uncut else mass)
    else:
        _scatter(ax, np.linspace(low, high, 300).T, inside, points, normals)
    ax.set_xlim(low[0], high[0])
    labels = [summary.labels(names, d)[j] for j in shown] + ["density"]
    return canvas.finish(ax, labels, status, None if uncut else canvas.shading(oracle.soft, d > len(shown)))


def _read(data: Any, d: int, names: Names, shown: list[int]) -> Cells:
    data = data.compute() if is_dask(data) else data
    given = column_labels(data)
    table = Design.of_all(d, names).table(data) if names and given and set(names) < set(given) else as_table(data)
    if table.d != d:
        raise ValueError(f"the fit has {d} columns, but the data have {table.d}")
    table = table.conformed(names)
    values = np.concatenate([table.read(rows)[:, shown] for rows in table.chunks()])
    return Cells(values, values).shown(list(range(len(shown))))


Normals = list[tuple[Array, Array]]


def _histogram(
    ax: "Axes",
    grid: Array,
    inside: Callable[[Array], Array],
    points: Cells | None,
    normals: Normals,
    mass: float | None,
) -> None:
    """The fitted curve is divided by any mass, so that it follows the histogram inside the region."""
    kept = inside(grid[:, None])
    if soft := canvas.is_soft(kept):
        canvas.shade(ax, grid, np.array([0.25, 0.75]), np.tile(kept, (2, 1)), transform=ax.get_xaxis_transform())
    else:
        ax.fill_between(grid, 0, 1, where=kept > 0, color=REGION, linewidth=0, transform=ax.get_xaxis_transform())
    curves = [np.exp(-((grid - m) ** 2) / (2 * v[0])) / np.sqrt(2 * np.pi * v[0]) for m, v in normals]
    curves[1] /= 1 if mass is None else max(mass, 1e-300)
    ax.plot(grid, curves[0], "--", color=NAIVE, label="naive normal")
    ax.plot(grid, curves[1], color=FIT, label="fitted normal" if mass is None else "fitted normal ÷ mass")
    if soft:
        ax.plot(grid, curves[1] * kept, ":", color=FIT, label="that, times the chance")
    top = max(marks.histogram(ax, points, (grid[0], grid[-1])) if points else 0.0, curves[0].max())
    ax.set_ylim(0, 1.1 * np.clip(curves[1].max(), top, 3 * top))


def _scatter(ax: "Axes", axes: Array, inside: Callable[[Array], Array], points: Cells | None, normals: Normals) -> None:
    kept = np.array([inside(np.column_stack([axes[0], np.full(axes.shape[1], y)])) for y in axes[1]])
    canvas.shade(ax, axes[0], axes[1], kept)
    angle = np.linspace(0, 2 * np.pi, 200)
    styles = [("naive", NAIVE, "--"), ("fitted", FIT, "-")]
    for (mean, cov), (name, colour, line) in zip(normals, styles, strict=True):
        sd = np.sqrt(cov.diagonal())
        lag = np.arccos(np.clip(cov[0, 1] / sd.prod(), -1, 1))
        ring = sd * np.column_stack([np.cos(angle), np.cos(angle - lag)])
        ax.plot(*(mean + ring).T, line, color=colour)
        ax.plot(*(mean + 2 * ring).T, line, color=colour, label=f"{name} normal, 1 and 2 sd")
        ax.plot(*mean, "+", color=colour, markersize=9)
    if points:
        marks.scatter(ax, points)
    ax.set_ylim(axes[1, 0], axes[1, -1])
