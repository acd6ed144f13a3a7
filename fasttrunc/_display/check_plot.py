"""Pictures of a check: the rows, counted in bins, against the fitted truncated distribution."""

from typing import Any

import numpy as np

from .._inference.checking.report import Panel
from . import canvas
from .canvas import ALARM, DATA, FIT


def draw(panels: tuple[Panel, ...], titles: list[str], ax: Any) -> Any:
    """See `Check.plot`. Counts are on a square-root scale, where their noise is even and the tails show."""
    if ax is None:
        ax = canvas.pyplot().subplots(1, len(panels), figsize=(4.4 * len(panels), 3.6), layout="constrained")[1]
    for one, panel, title in zip(np.ravel(ax), panels, titles, strict=False):
        edges = panel["edges"]
        one.stairs(panel["seen"], edges, fill=True, color=DATA, alpha=0.4, label="rows")
        one.stairs(panel["fitted"], edges, color=FIT, linewidth=1.8, label="fitted")
        if panel["empty"]:
            one.axvspan(
                *np.clip(panel["empty"], edges[0], edges[-1]), color=ALARM, alpha=0.2, linewidth=0, label="no rows"
            )
        one.set_yscale("function", functions=(lambda y: np.sqrt(np.maximum(y, 0)), np.square))
        one.set_xlabel(panel["label"], **canvas.PLAIN)
        one.set(ylabel="rows (square-root scale)", title=title, ylim=(0, None))
        one.legend(fontsize="small")
    return np.ravel(ax)[0]
