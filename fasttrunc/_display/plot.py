"""Pictures of a fit, in one or two of its columns."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.extras import require
from .._base.types import Array, Names
from .._distribution import TruncatedNormal
from .._input.table import as_table
from .._moments import Moments
from .._regions.base import as_columns, positions_of

_REGION, _DATA, _NAIVE, _FIT = "#dcebdc", "#555555", "#e08214", "#2166ac"
_SURE = "#a8d0a8"  # darker than a hard region, so that grades of it show
_MAX_POINTS = 5000


def draw(fitted: TruncatedNormal, naive: Moments, mass: float, status: str, data: Any, columns: Any, ax: Any) -> Any:
    """See `FitResult.plot`."""
    pyplot = require("matplotlib.pyplot", "plot", "plot()")
    d, names = len(naive.mean), naive._names
    shown = positions_of(range(min(d, 2)) if columns is None else as_columns(columns), d, names)
    if len(shown) not in (1, 2):
        raise ValueError(f"columns must name one or two columns, not {len(shown)}")
    if not naive.cov.diagonal()[shown].all():
        raise ValueError("a constant column cannot be plotted: choose others with columns=")
    points = None if data is None else _read(data, d, names, shown)
    ax = ax or pyplot.subplots(layout="constrained")[1]

    # Show the fitted normal, unless it lies so far away that the data would shrink to a dot.
    centre, sd, wide = naive.mean[shown], *(np.sqrt(cov.diagonal()[shown]) for cov in (naive.cov, fitted.cov))
    low = np.clip(fitted.mean[shown] - 3.2 * wide, centre - 15 * sd, centre - 3.5 * sd)
    high = np.clip(fitted.mean[shown] + 3.2 * wide, centre + 3.5 * sd, centre + 15 * sd)

    def inside(grid: Array) -> Array:
        x = np.tile(naive.mean, (len(grid), 1))
        x[:, shown] = grid
        return oracle.probability(x)

    oracle, normals = fitted._program.compile(), [(n.mean[shown], n.cov[np.ix_(shown, shown)]) for n in (naive, fitted)]
    if len(shown) == 1:
        _histogram(ax, np.linspace(low[0], high[0], 1000), inside, points, normals, mass)
    else:
        _scatter(ax, np.linspace(low, high, 300).T, inside, points, normals)
    labels = [str(names[j]) if names else f"x{j}" for j in shown] + ["density"]
    shading = "chance of being recorded" if oracle.soft else "region"
    ax.fill([], [], color=_REGION, label=shading + ", at the other columns' means" * (d > len(shown)))
    ax.set_xlabel(labels[0], parse_math=False, usetex=False)  # a label is text, even with $ or _ in it
    ax.set_ylabel(labels[1], parse_math=False, usetex=False)
    ax.set_xlim(low[0], high[0])
    if status != "converged":
        ax.set_title(f"NOT CONVERGED ({status})", color="#c0392b")
    ax.legend(loc="upper left", fontsize="small")
    return ax


def _read(data: Any, d: int, names: Names, shown: list[int]) -> Array:
    table = as_table(data)
    if table.d != d:
        raise ValueError(f"the fit has {d} columns, but the data have {table.d}")
    table = table.conformed(names)
    return np.concatenate([table.read(rows)[:, shown] for rows in table.chunks()])


Normals = list[tuple[Array, Array]]


def _is_soft(chances: Array) -> bool:
    return bool((chances % 1).any())


def _shade(ax: Any, x: Array, y: Array, chances: Array, **placing: Any) -> None:
    """From white at a probability of 0 to green at the largest in view."""
    colours = require("matplotlib.colors", "plot", "plot()").LinearSegmentedColormap.from_list("", ["white", _SURE])
    ax.pcolormesh(x, y, chances, cmap=colours, vmin=0, shading="nearest", zorder=0, rasterized=True, **placing)


def _histogram(
    ax: Any, grid: Array, inside: Callable[[Array], Array], points: Array | None, normals: Normals, mass: float
) -> None:
    """The fitted curve is divided by the mass, so that it follows the histogram inside the region."""
    kept = inside(grid[:, None])
    if soft := _is_soft(kept):
        _shade(ax, grid, np.array([0.25, 0.75]), np.tile(kept, (2, 1)), transform=ax.get_xaxis_transform())
    else:
        ax.fill_between(grid, 0, 1, where=kept > 0, color=_REGION, linewidth=0, transform=ax.get_xaxis_transform())
    top = 0.0
    if points is not None:
        bins = int(np.clip(2 * len(points) ** (1 / 3), 8, 80))
        top = ax.hist(points[:, 0], bins, density=True, color=_DATA, alpha=0.4, label="data")[0].max()
    curves = [np.exp(-((grid - m) ** 2) / (2 * v[0])) / np.sqrt(2 * np.pi * v[0]) for m, v in normals]
    curves[1] /= max(mass, 1e-300)
    ax.plot(grid, curves[0], "--", color=_NAIVE, label="naive normal")
    ax.plot(grid, curves[1], color=_FIT, label="fitted normal ÷ mass")
    if soft:
        ax.plot(grid, curves[1] * kept, ":", color=_FIT, label="that, times the chance")
    top = max(top, curves[0].max())
    ax.set_ylim(0, 1.1 * np.clip(curves[1].max(), top, 3 * top))


def _scatter(ax: Any, axes: Array, inside: Callable[[Array], Array], points: Array | None, normals: Normals) -> None:
    kept = np.array([inside(np.column_stack([axes[0], np.full(axes.shape[1], y)])) for y in axes[1]])
    if _is_soft(kept):
        _shade(ax, axes[0], axes[1], kept)
    else:
        ax.contourf(*axes, kept, levels=[0.5, 1.5], colors=[_REGION])
    if points is not None:
        thinned = points[:: -(-len(points) // _MAX_POINTS)]
        ax.scatter(*thinned.T, s=5, color=_DATA, alpha=0.35, linewidths=0, label="data")
    angle = np.linspace(0, 2 * np.pi, 200)
    styles = [("naive", _NAIVE, "--"), ("fitted", _FIT, "-")]
    for (mean, cov), (name, colour, line) in zip(normals, styles, strict=True):
        sd = np.sqrt(cov.diagonal())
        lag = np.arccos(np.clip(cov[0, 1] / sd.prod(), -1, 1))
        ring = sd * np.column_stack([np.cos(angle), np.cos(angle - lag)])
        ax.plot(*(mean + ring).T, line, color=colour)
        ax.plot(*(mean + 2 * ring).T, line, color=colour, label=f"{name} normal, 1 and 2 sd")
        ax.plot(*mean, "+", color=colour, markersize=9)
    ax.set_ylim(axes[1, 0], axes[1, -1])
