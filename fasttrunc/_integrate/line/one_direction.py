"""One dimension needs no draws: Gauss–Legendre nodes stand in for them, to machine precision."""

from functools import cache
from typing import Self

import numpy as np
from scipy import special

from ..._base.types import Array
from ..._frame.model import Model
from ..interface import Integral, Simulation, Source
from .line_scan import SCAN_CALLS, known_intervals, scanned_intervals

_DEPTH = 60.0  # each side of an interval's peak is followed until the log density has fallen this far


@cache
def _nodes() -> tuple[Array, Array]:
    nodes, weights = special.roots_legendre(64)
    return (nodes + 1) / 2, weights / 2


class Line(Source):
    """A union of intervals, given in the coordinate of `frame`."""

    name, exact = "exact", True

    def __init__(self, simulation: Simulation, frame: Model, intervals: Array) -> None:
        super().__init__(simulation)
        self._frame, self.ends = frame, intervals

    @classmethod
    def applied(cls, simulation: Simulation, model: Model) -> Self | None:
        """Get the intervals from the region's shapes, or else from a scan of the oracle."""
        if model.rank != 1 or simulation.oracle.soft:
            return None
        line = simulation.oracle, model.centre, model.colour[:, 0]
        intervals = known_intervals(*line)
        if intervals is None and simulation.left >= 2 * SCAN_CALLS:
            intervals, calls = scanned_intervals(*line)
            simulation.calls += calls
        return None if intervals is None or not len(intervals) else cls(simulation, model, intervals)

    def intervals(self, model: Model) -> Array:
        """Rows (lower, upper) in the model's coordinate."""
        stretch = (self._frame.white @ model.colour).item()
        return np.sort((self.ends - self._frame.to_y(model.centre)) / stretch, axis=1)

    def draw(self, model: Model, calls: float = 0, keep: int = 0, moments: bool = True) -> Integral:
        """Integrate outwards from the highest point of each interval, so that no tail underflows."""
        nu, t, ends = model.nu.item(), model.t.item(), self.intervals(model)
        peak = np.clip(nu / t, ends[:, :1], ends[:, 1:])
        slope = nu - t * peak
        reach = 2 * _DEPTH / (np.abs(slope) + np.sqrt(slope * slope + 2 * t * _DEPTH))
        sides = np.clip(ends - peak, -reach, reach)[:, :, None]
        nodes, shares = _nodes()
        offset, height = sides * nodes, peak * (nu - t * peak / 2)
        drop = offset * (slope[:, None] - t * offset / 2)
        weights = (np.abs(sides) * shares * np.exp((height - height.max())[:, None] + drop)).ravel()
        points = np.column_stack([np.ones(weights.size), (peak[:, None] + offset).ravel()])

        # The normal's own exponent at the highest peak: `height` less its maximum would cancel.
        log_top = -(float(slope[height.argmax(), 0]) ** 2) / (2 * t)
        log_mass = min(0.0, log_top + np.log(weights.sum() * np.sqrt(t / (2 * np.pi))))
        return Integral("exact", ((points.T * weights) @ points)[None], points[:, 1:], weights, np.inf, 0, log_mass)
