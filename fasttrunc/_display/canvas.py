"""What all pictures share. Matplotlib is imported on first use."""

from types import ModuleType
from typing import TYPE_CHECKING, Any

from .._base.extras import require
from .._base.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

REGION = "#dcebdc"
DATA = "#555555"
NAIVE = "#e08214"
FIT = "#2166ac"
ALARM = "#c0392b"
_SURE = "#a8d0a8"  # darker than a hard region, so that grades of it show
PLAIN = {"parse_math": False, "usetex": False}  # a label is text, even with $ or _ in it


def pyplot() -> ModuleType:
    """The module."""
    return require("matplotlib.pyplot", "plot", "plot()")


def axes(ax: "Axes | None") -> "Axes":
    """The user's, or new ones."""
    return ax or pyplot().subplots(layout="constrained")[1]


def is_soft(chances: Array) -> bool:
    """Whether any lies between 0 and 1."""
    return bool((chances % 1).any())


def shade(ax: "Axes", x: Array, y: Array, chances: Array, **placing: Any) -> None:
    """A region on a grid. A soft one goes from white at a probability of 0 to green at the largest in view."""
    if not is_soft(chances):
        ax.contourf(x, y, chances, levels=[0.5, 1.5], colors=[REGION], **placing)
        return
    colours = require("matplotlib.colors", "plot", "plot()").LinearSegmentedColormap.from_list("", ["white", _SURE])
    ax.pcolormesh(x, y, chances, cmap=colours, vmin=0, shading="nearest", zorder=0, rasterized=True, **placing)


def finish(ax: "Axes", labels: list[str], status: str, shading: str | None) -> "Axes":
    """Name the axes and any shading, and show a failure."""
    if shading:
        ax.fill([], [], color=REGION, label=shading)
    ax.set_xlabel(labels[0]).set(**PLAIN)
    ax.set_ylabel(labels[1]).set(**PLAIN)
    if status != "converged":
        ax.set_title(f"NOT CONVERGED ({status})", color=ALARM)
    ax.legend(loc="upper left", fontsize="small")
    return ax


def shading(soft: bool, partial: bool) -> str:
    """What the shaded area is."""
    what = "chance of being recorded" if soft else "region"
    return f"{what}, at the other columns' means" if partial else what
