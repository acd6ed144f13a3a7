"""The probability of being recorded along a line, as polynomials between its steps. Lengths are in moves."""

import numpy as np
from numpy.polynomial import chebyshev

from ..._base.types import Array
from ..._kernels import profiles as kernels
from ..._kernels.profiles import NODES, TERMS, Profile
from ..._regions.line_search import ROUNDS, Lines

_POINTS = chebyshev.chebpts2(TERMS)  # they include both ends, so no step hides between two cells
_TO_SERIES, _TO_VALUES = (
    np.linalg.inv(chebyshev.chebvander(_POINTS, TERMS - 1)).T,
    chebyshev.chebvander(NODES, TERMS - 1).T,
)
_RTOL = 1e-10  # of a cell's last coefficients
# In a cell this narrow, an error is put down to the function's own rounding: that of float32, or of 1 − p in float64.
_NARROW = 0.25
_NOISE = 1e-6
_CANCELLED = 1e-15
_THINNEST = 1e-9  # a cell that is not split again
_STEP_SHARE = 0.5  # of a cell's variation, between two neighbouring points, that suggests a step
_MISMATCH = 1e-4  # relative: a point of the scan that is this far from its polynomial shows a missed feature


def of_intervals(ends: Array, first: Array) -> Profile:
    """A probability of 1 on some intervals, which `first` divides among the lines."""
    nothing = np.empty((0, TERMS))
    return Profile(first, np.ascontiguousarray(ends), np.zeros(len(ends)), nothing, nothing)


def missed(profile: Profile, line: int, grid: Array, seen: Array, floor: float = 0.0) -> Array:
    """Which points of a rising grid have another probability than the profile gives them."""
    cells = slice(*profile.first[line : line + 2])
    starts = np.searchsorted(grid, profile.ends[cells, 0])
    stops = np.searchsorted(grid, profile.ends[cells, 1], "right")
    counts = np.diff(np.append(starts, len(grid)))
    cell = np.repeat(np.arange(cells.start, cells.stop), counts)
    covered = slice(len(grid) - len(cell), None)
    expected = np.zeros(len(grid))
    bound = np.zeros(len(grid))
    bound[covered] = np.repeat(np.exp(profile.log_top[cells]), counts)
    expected[covered] = ratios(profile, cell, grid[covered]) * (
        np.arange(len(grid))[covered] < np.repeat(stops, counts)
    )
    return np.flatnonzero(np.abs(seen - expected * bound) > _MISMATCH * bound + max(floor, 10 * _CANCELLED))


def ratios(profile: Profile, cells: Array, points: Array) -> Array:
    """The probability at each point of a cell, over that cell's bound."""
    out = np.empty(len(points))
    kernels.ratios(profile, cells, np.array(points), out, np.zeros((3, 64)))
    return out


def cumulants(profile: Profile, mean: Array, sd: Array, ends: Array | None = None) -> Array:
    """For each row: the log mass, mean, variance, skewness and excess kurtosis of a normal times the probability.

    With `ends`, of shape (rows, 2), it is only the part between them.
    """
    ends = np.empty((0, 2)) if ends is None else np.ascontiguousarray(ends)
    out = np.empty((5, len(mean)))
    kernels.cumulants(profile, *map(np.array, (mean, sd)), ends, out, np.empty((8, TERMS)))
    return out


def line_cumulants(profile: Profile, mean: Array, sd: Array) -> Array:
    """`cumulants`, in closed form where the profile allows that. Its kernel compiles in a third of the time."""
    if not is_one_interval(profile):
        return cumulants(profile, mean, sd)
    low, high = profile.ends.T + np.zeros(len(mean))
    found = interval_cumulants(low, high, mean, sd)
    found[0] += profile.log_top
    return found


def three_points(mean: Array, variance: Array, skewness: Array, excess: Array) -> tuple[Array, Array]:
    """Points and weights with these cumulants, along a new last axis. A step needs no higher moment than the fourth."""
    half = np.sqrt(
        np.maximum(excess + 2 - skewness**2, 0) + 1 + skewness**2 / 4
    )  # only rounding makes the first negative
    a, b = skewness / 2 + half, skewness / 2 - half
    weights = np.stack([1 / (a * (a - b)), 1 / (b * (b - a)), np.maximum(1 + 1 / (a * b), 0)], -1)
    sd = np.sqrt(variance)
    return np.stack([mean + sd * a, mean + sd * b, mean], -1), weights


def matched_normals(profile: Profile, centres: Array, scales: Array, floor: float) -> Array:
    """The normals that give these means and standard deviations after truncation, each on its line or on the only one.

    The rows of the answer are ν and t ≥ `floor` in those standard units, and the squared length of the last step.
    """
    out = np.empty((3, len(centres)))
    out[0], out[1], out[2] = 0.0, 1.0, np.inf
    if is_one_interval(profile):
        low, high = profile.ends.T
        kernels.match_intervals((low - centres) / scales, (high - centres) / scales, floor, out)
    if not (out[2] < kernels.SETTLED).all():  # most fits never need this kernel, and are spared its compilation
        kernels.match(profile, centres, scales, floor, out, np.empty((8, TERMS)))
    return out


def is_one_interval(profile: Profile) -> bool:
    """Whether each line has a single cell, with a constant probability."""
    first = profile.first
    return len(profile.ends) == len(first) - 1 and not len(profile.series) and bool((first[1:] > first[:-1]).all())


def interval_cumulants(low: Array, high: Array, mean: Array, sd: Array) -> Array:
    """`cumulants`, for a probability of 1 on one interval a row."""
    out = np.empty((5, len(mean)))
    kernels.interval_cumulants(*map(np.array, (low, high, mean, sd)), out)
    if len(hard := np.flatnonzero(np.isnan(out[0]))):
        profile = of_intervals(np.column_stack([low[hard], high[hard]]), np.arange(len(hard) + 1))
        out[:, hard] = cumulants(profile, mean[hard], sd[hard])
    return out


def resolved(lines: Lines, edges: Array, floor: Array, most: float) -> tuple[Profile | None, int]:
    """Split the cells between each line's `edges` until polynomials fit; None if that takes over `most` cells.

    An error whose integral is under a line's `floor` does not matter. Beyond the edges the probability is taken
    to stay as it is. Also count the calls.
    """
    owner = np.repeat(np.arange(len(edges)), edges.shape[1] - 1)
    low = edges[:, :-1].ravel()
    high = edges[:, 1:].ravel()
    count = 0
    calls = 2 * len(edges)
    outer = lines.at(np.arange(len(edges)), edges[:, [0, -1]])
    far = np.full(len(edges), np.inf)
    found = [
        (np.arange(len(edges)), *ends, np.outer(outer[:, side], np.eye(1, TERMS)))
        for side, ends in enumerate([(-far, edges[:, 0]), (edges[:, -1], far)])
    ]
    while len(owner):
        if (count := count + len(owner)) > most:
            return None, calls
        width = high - low
        s = low[:, None] + width[:, None] * ((_POINTS + 1) / 2)
        s[:, -1] = high
        p = lines.at(owner, s)
        series = (p - p[:, :1]) @ _TO_SERIES  # a constant then has exactly one term
        series[:, 0] += p[:, 0]
        error = np.abs(series[:, -3:]) @ np.ones(3)
        size = np.abs(series[:, 0])
        allowed = np.where(width > _NARROW, _RTOL * size, _NOISE * size + _CANCELLED)
        fits = (error <= allowed) | (error * width <= floor[owner]) | (width < _THINNEST)
        found.append((owner[fits], low[fits], high[fits], series[fits]))
        owner = owner[~fits]
        s = s[~fits]
        p = p[~fits]
        left, right, more = _splits(lines, owner, s, p)
        owner = np.tile(owner, 2)
        low = np.append(s[:, 0], right)
        high = np.append(left, s[:, -1])
        owner = owner[low < high]
        low, high = low[low < high], high[low < high]
        calls += more + width.size * TERMS
    return _assembled(len(edges), *map(np.concatenate, zip(*found, strict=True))), calls


def _splits(lines: Lines, owner: Array, s: Array, p: Array) -> tuple[Array, Array, int]:
    """Where each cell's first part ends and its second begins: on either side of a step, or else in the middle."""
    left = (s[:, 0] + s[:, -1]) / 2
    changes = np.abs(np.diff(p))
    right = left.copy()
    at = changes.argmax(1)
    rows = np.flatnonzero((changes.max(1) > _STEP_SHARE * changes.sum(1)) | (changes == 0).any(1))
    if len(rows):
        at = at[rows]
        line = np.array([owner[rows], 0 * rows])
        rising = p[rows, at + 1] > p[rows, at]
        level = (p[rows, at] + p[rows, at + 1]) / 2
        ends = np.sort(lines.bisected(line, s[rows, at + rising], s[rows, at + ~rising], ROUNDS, level)[0].T)
        ends += lines.rounding(owner[rows], ends[:, 0])[:, None] * [-1, 1]  # so that each is surely on its own side
        sheer = np.ptp(lines.at(owner[rows], ends), axis=1) > _NOISE * changes[rows, at]
        left[rows[sheer]], right[rows[sheer]] = ends[sheer].T
    return left, right, len(rows) * (ROUNDS + 2)


def _assembled(lines: int, owner: Array, low: Array, high: Array, series: Array) -> Profile:
    """Put the cells in order, join neighbours with one constant probability, and drop those with none."""
    order = np.lexsort((low, owner))
    top = np.abs(series) @ np.ones(TERMS)
    owner = owner[order]
    low = low[order]
    high = high[order]
    level = series[order, 0]
    top = top[order]
    flat = level == top
    joined = flat[1:] & flat[:-1] & (level[1:] == level[:-1]) & (owner[1:] == owner[:-1])
    starts = np.flatnonzero(np.append(True, ~joined))
    stops = np.flatnonzero(np.append(~joined, True))
    starts, stops = starts[top[starts] > 0], stops[top[starts] > 0]
    series = series[order[starts]] / top[starts, None]
    first = np.searchsorted(owner[starts], np.arange(lines + 1))
    ends = np.column_stack([low[starts], high[stops]])
    return Profile(first, ends, np.log(top[starts]), series, series @ _TO_VALUES)
