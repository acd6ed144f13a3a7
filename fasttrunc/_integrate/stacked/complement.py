"""Nodes for boxes that hold nearly all of their normal: the whole normal, less draws of what lies outside.

Such a row tells the fit very little, and all of that lies in the outside. Draws of the inside would drown it in noise.
The outside is cut into boxes by the first cell that is out of bounds, and the side on which it is.
"""

import math
from collections.abc import Iterator
from functools import cache
from itertools import combinations, product

import numpy as np
from scipy import special

from ..._base.types import Array
from .box_nodes import LATTICE, LATTICE_GAIN, CentredBoxes, Nodes, chunks, drawn_points, rounded

_MANY = 1000  # draws that a row wants, from which the many parts of its outside are worth setting up
_NEARLY_WHOLE = 0.2  # the most that may lie outside. There the two ways to draw are about equally good
_TRIED = 256  # points that give that share to 0.025. They are fixed, so that a row keeps its way from pass to pass
_WORTH = 8.0  # draws of the outside, times its mass, that replace one of the inside: its statistics are larger
_FEWEST = 16  # draws of each part of the outside
_MOST = 1 << 16  # draws of each part of the outside


def suits(box: CentredBoxes, wanted: Array) -> Array:
    """A mask of the rows that are better integrated so, if they want so many draws."""
    many = wanted > _MANY
    c = box.low.shape[1]
    # Cells that move together are out of bounds together, so the sum of their chances can be far too high.
    for some in chunks(np.flatnonzero(many), c * _TRIED):
        points = np.linalg.cholesky(box.cov[some]) @ np.random.default_rng(0).standard_normal((c, _TRIED))
        outside = (points < box.low[some, :, None]) | (points > box.high[some, :, None])
        many[some] = outside.any(1).mean(1) < _NEARLY_WHOLE
    return many


def _outside_bound(box: CentredBoxes) -> Array:
    """For each row, the sum of its cells' chances of being out of bounds."""
    sd = np.sqrt(box.cov.diagonal(0, 1, 2))
    return (special.ndtr(box.low / sd) + special.ndtr(-box.high / sd)).sum(1)


def by_complement(box: CentredBoxes, rows: Array, wanted: Array, rng: np.random.Generator) -> Iterator[Nodes]:
    """For some rows, with signed shares. They are worth far more than the `wanted` draws of the inside."""
    c = box.low.shape[1]
    own = CentredBoxes(*(each[rows] for each in box))
    parts = _outside(own)
    count = parts.low.shape[1]
    sizes = rounded(np.minimum(_WORTH * wanted * _outside_bound(own) / count, _MOST), _FEWEST)
    unit_points, unit_shares = _normal_rule(c)
    for size in np.unique(sizes).tolist():
        for some in chunks(np.flatnonzero(sizes == size), c * (count * size + len(unit_shares))):
            n = len(some)
            low, high = parts.low[some].reshape(-1, c), parts.high[some].reshape(-1, c)
            real = np.flatnonzero((low < high).all(1))
            pieces = CentredBoxes(np.repeat(own.cov[some], count, 0), low, high)
            points, weights = np.zeros((n * count, c, size)), np.zeros((n * count, size))
            points[real], log_weights = drawn_points(pieces, real, np.ones(len(real)), size, rng)
            weights[real] = np.exp(log_weights) / size
            points = points.reshape(n, count, c, size).transpose(0, 2, 1, 3).reshape(n, c, -1)
            weights = weights.reshape(n, -1)

            mass = 1 - weights.sum(1)
            shares = weights / mass[:, None]
            variance, noise = _errors(points / np.sqrt(own.cov[some].diagonal(0, 1, 2))[..., None], shares, size)
            points = np.concatenate([np.linalg.cholesky(own.cov[some]) @ unit_points, points], axis=2)
            shares = np.hstack([unit_shares / mass[:, None], -shares])
            yield Nodes(rows[some], points, shares, np.log(mass), variance, noise, len(real) * size)


def _outside(box: CentredBoxes) -> CentredBoxes:
    """The ends have the shape (rows, parts, c). A part may be empty in some rows."""
    c = box.low.shape[1]
    lows, highs = [], []
    for j in range(c):
        for start, end in ((-np.inf, box.low[:, j]), (box.high[:, j], np.inf)):
            if np.any(start < end):
                low, high = np.where(np.arange(c) < j, box.low, -np.inf), np.where(np.arange(c) < j, box.high, np.inf)
                low[:, j], high[:, j] = start, end
                lows.append(low)
                highs.append(high)
    return CentredBoxes(box.cov, np.stack(lows, 1), np.stack(highs, 1))


def _errors(z: Array, shares: Array, size: int) -> tuple[Array, Array]:
    """The `variance` and `noise` of `Nodes`, from the spread between the independent shifts of each part's lattice.

    Few shifts can agree by chance. So a lattice is believed to gain no more than `LATTICE_GAIN` for each further one.
    """
    shifts = max(size // LATTICE, 2)
    squares = (z * z - 1) / math.sqrt(2)

    def variance(terms: Array) -> Array:
        sums = terms.reshape(*terms.shape[:2], -1, shifts, size // shifts).sum(4)
        return shifts * sums.var(3, ddof=1).sum(2).mean(1)

    shares = shares[:, None]
    least = ((squares * shares) ** 2).sum(2).mean(1) / (LATTICE_GAIN * (shifts - 1))
    return variance(shares), np.max([variance(z * shares), variance(squares * shares), least], axis=0)


@cache
def _normal_rule(c: int) -> tuple[Array, Array]:
    """Stroud's 2c² + 1 points and shares, which give a standard normal's moments up to the fifth."""
    axes = math.sqrt(c + 2) * np.eye(c)
    pairs = [(a * u + b * v) / math.sqrt(2) for u, v in combinations(axes, 2) for a, b in product((1, -1), repeat=2)]
    shares = np.repeat([2 * (c + 2), (4 - c) / 2, 1], [1, 2 * c, len(pairs)]) / (c + 2) ** 2
    return np.vstack([np.zeros(c), axes, -axes, *pairs]).T, shares
