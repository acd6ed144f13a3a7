"""A region on a line, as a union of intervals."""

from functools import cache

import numpy as np

from ..._base.types import Array
from ..._regions.line_search import ROUNDS, Lines
from ..._regions.program import MembershipOracle

_STEP = 3.02e-4  # of the grid, near the centre
_REACH = 1e4  # in units of `direction`
_MAX_EDGES = 2000  # more than this suggests pieces that the grid missed
SCAN_CALLS = (1 << 16) + _MAX_EDGES * ROUNDS


def known_intervals(oracle: MembershipOracle, centre: Array, direction: Array) -> Array | None:
    """Return rows (lower, upper) of the s with centre + s·direction inside, if the shapes give their edges."""
    edges, complete = _declared_edges(oracle, centre, direction)
    if not complete:
        return None
    return _between(edges, oracle.contains(centre + _interior(edges)[:, None] * direction))


def scanned_intervals(oracle: MembershipOracle, centre: Array, direction: Array) -> tuple[Array | None, int]:
    """Find the intervals on a grid, 3e-4 apart near the centre, and bisect each edge. Also count the calls."""
    grid = scan_grid(oracle, centre, direction, _REACH)
    hits = oracle.contains(centre + grid[:, None] * direction)
    changes = np.flatnonzero(hits[1:] != hits[:-1])
    if len(changes) > _MAX_EDGES:
        return None, len(grid)
    near, far, line = (
        grid[changes + ~hits[changes]],
        grid[changes + hits[changes]],
        np.zeros((2, len(changes)), np.int64),
    )
    edges = Lines(oracle, centre[None], direction[None]).bisected(line, near, far, ROUNDS)[0].mean(0)
    intervals = _between(edges, hits[np.append(0, changes + 1)])
    # A piece that holds a single grid point may have neighbours that hold none.
    resolved = len(intervals) > 0 and not (np.diff(changes) == 1).any()
    return intervals if resolved else None, len(grid) + ROUNDS * len(changes)


def scan_grid(oracle: MembershipOracle, centre: Array, direction: Array, reach: float) -> Array:
    """Points out to `reach`, and one between each two edges that the shapes declare."""
    grid, extra = _grid(reach), _interior(_declared_edges(oracle, centre, direction)[0])
    return np.insert(grid, np.searchsorted(grid, extra), extra)


@cache
def _grid(reach: float) -> Array:
    """Off-centre and uneven, so that no point lands on a lattice of the region's."""
    return np.sinh(np.arange(-np.arcsinh(reach), np.arcsinh(reach) + 0.1, _STEP))


def _declared_edges(oracle: MembershipOracle, centre: Array, direction: Array) -> tuple[Array, bool]:
    found = [p.indicator.edges() if len(centre) == 1 else None for p in oracle.program.cuts if len(p.columns)]
    edges = np.concatenate([[], *(e for e in found if e is not None)])
    return np.unique((edges[np.isfinite(edges)] - centre[0]) / direction[0]), all(e is not None for e in found)


def _interior(edges: Array) -> Array:
    """One point in each gap, the two unbounded ones included."""
    if not len(edges):
        return np.array([np.pi / 7])
    beyond = 1 + np.abs(edges).max() / 2
    return np.concatenate([edges[:1] - beyond, (edges[1:] + edges[:-1]) / 2, edges[-1:] + beyond])


def _between(edges: Array, inside: Array) -> Array:
    bounds = np.concatenate([[-np.inf], edges, [np.inf]])
    return np.column_stack([bounds[:-1], bounds[1:]])[inside]
