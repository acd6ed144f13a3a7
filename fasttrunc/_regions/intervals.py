"""A region on a line, as a union of intervals."""

import numpy as np

from .._base.types import Array
from .program import MembershipOracle

_GRID = 1 << 16
_REACH = 1e4  # in units of `direction`
_MAX_EDGES = 2000  # more than this suggests pieces that the grid missed
_BISECTIONS = 42
SCAN_CALLS = _GRID + _MAX_EDGES * _BISECTIONS


def known_intervals(oracle: MembershipOracle, centre: Array, direction: Array) -> Array | None:
    """Return rows (lower, upper) of the s with centre + s·direction inside, if the shapes give their edges."""
    edges, complete = _declared_edges(oracle, centre, direction)
    if not complete:
        return None
    return _between(edges, oracle.contains(centre + _interior(edges)[:, None] * direction))


def scanned_intervals(oracle: MembershipOracle, centre: Array, direction: Array) -> tuple[Array | None, int]:
    """Find the intervals on a grid, 3e-4 apart near the centre, and bisect each edge. Also count the calls."""

    def inside(s: Array) -> Array:
        return oracle.contains(centre + s[:, None] * direction)

    # Off-centre and uneven, so that no point lands on a lattice of the region's.
    grid = np.sinh(np.linspace(-np.arcsinh(_REACH), np.arcsinh(_REACH) + 0.1, _GRID))
    grid = np.union1d(grid, _interior(_declared_edges(oracle, centre, direction)[0]))
    hits = inside(grid)
    changes = np.flatnonzero(hits[1:] != hits[:-1])
    if len(changes) > _MAX_EDGES:
        return None, len(grid)
    low, high = grid[changes], grid[changes + 1]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        unchanged = inside(middle) == hits[changes]
        low, high = np.where(unchanged, middle, low), np.where(unchanged, high, middle)
    intervals = _between((low + high) / 2, hits[np.append(0, changes + 1)])
    # A piece that holds a single grid point may have neighbours that hold none.
    resolved = len(intervals) > 0 and not (np.diff(changes) == 1).any()
    return intervals if resolved else None, len(grid) + _BISECTIONS * len(changes)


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
