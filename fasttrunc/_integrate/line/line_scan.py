"""Find the profile of any oracle or selection along one line, from its answers on a fine grid."""

from functools import cache

import numpy as np

from ..._base.types import Array
from ..._kernels.profiles import Profile
from ..._regions.line_search import ROUNDS, Lines
from ..._regions.program import MembershipOracle
from . import limits, profiles

_STEP = 3.02e-4  # of the grid, near the centre
REACH = 40.0  # for a selection. The normal's density underflows there, and a formula like eˣ/(1 + eˣ) soon overflows
_HARD_REACH = 1e4
_MAX_STEPS = 2000  # more than this suggests pieces that the grid missed
_FIRST_CELLS = 24
_MOST_CELLS = 6000
_REPAIRS = 6  # rounds of adding the grid's points that the polynomials missed
SCAN_CALLS = (1 << 16) + _MAX_STEPS * ROUNDS


def scanned(oracle: MembershipOracle, centre: Array, direction: Array) -> tuple[Profile | None, int]:
    """The probability at centre + s·direction; None if it is empty, or too intricate. Also count the calls.

    A probability that is constant between steps has those bisected. Any other is fitted by polynomials.
    """
    lines = Lines(oracle, centre[None], direction[None])
    grid = _grid(REACH if oracle.soft else _HARD_REACH)
    declared = limits.between_edges(lines)[2][0]
    grid = np.insert(grid, np.searchsorted(grid, declared), declared)
    seen = lines.at(np.zeros(1, np.int64), grid[None])[0]
    steps = np.flatnonzero(seen[1:] != seen[:-1])
    profile: Profile | None
    # A piece that holds a single grid point may have neighbours that hold none.
    if len(steps) <= _MAX_STEPS and not (np.diff(steps) == 1).any():
        profile, calls = _stepped(lines, grid, seen, steps)
    else:
        profile, calls = _curved(lines, grid, seen) if oracle.soft else (None, 0)
    return profile if profile and len(profile.ends) else None, len(grid) + calls


def _stepped(lines: Lines, grid: Array, seen: Array, steps: Array) -> tuple[Profile, int]:
    rising = seen[steps + 1] > seen[steps]
    level = (seen[steps] + seen[steps + 1]) / 2
    line = np.zeros((2, len(steps)), np.int64)
    spare = (_MAX_STEPS - len(steps)) * ROUNDS
    brackets, calls = lines.sectioned(line, grid[steps + rising], grid[steps + ~rising], ROUNDS, spare, level)
    edges = brackets.mean(0)
    ends = np.column_stack([np.append(-np.inf, edges), np.append(edges, np.inf)])
    values = seen[np.append(0, steps + 1)]
    profile = profiles.of_intervals(ends[values > 0], np.array([0, np.count_nonzero(values)]))
    return profile._replace(log_top=np.log(values[values > 0])), calls


def _curved(lines: Lines, grid: Array, seen: Array) -> tuple[Profile | None, int]:
    edges = grid[np.linspace(0, len(grid) - 1, _FIRST_CELLS + 1).astype(np.int64)]
    calls = 0
    for _ in range(_REPAIRS):
        profile, more = profiles.resolved(lines, edges[None], np.zeros(1), _MOST_CELLS)
        calls += more
        if profile is None or not len(wrong := profiles.missed(profile, 0, grid, seen)):
            return profile, calls
        edges = np.union1d(edges, grid[wrong[np.diff(wrong, prepend=-2) > 1]])
    return None, calls


@cache
def _grid(reach: float) -> Array:
    """Off-centre and uneven, so that no point lands on a lattice of the region's."""
    return np.sinh(np.arange(-np.arcsinh(reach), np.arcsinh(reach) + 0.1, _STEP))
