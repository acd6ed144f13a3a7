"""Weighted nodes for the bounded cells of many rows: a normal with mean 0 on a box, in each."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._base.types import Array
from ..._kernels.boxes import BoxScratch, box_points
from ..line import profiles
from .row_draws import OUT_OF_CALLS
from .row_integral import RowError

EXACT_UP_TO = 3  # bounded cells in a row
NOT_FOUND = "no part of the region was found within the bounds of its censored or missing cells"
_VALUES = 1 << 18  # in the nodes that are held at a time

# Cubature: the trapezoid rule in t, where the fraction is Φ(t). Halving its step about doubles its digits.
_REACH = 6.0
_POINTS = 25, 49, 97, 193, 385
_AGREED = 1e-4  # a rule is accepted if the rule on every other point agrees to this much
_USABLE = 1e-2  # the finest rule need only agree to this much

# Draws are two random shifts of a lattice. With fewer for a row, the ratio's bias could show among many rows.
_FEWEST = 32
_MOST = 1 << 19  # draws for one row
LATTICE = 512  # points, beyond which a lattice is repeated with further shifts
LATTICE_GAIN = 16.0  # the most that one of its points is taken to be worth
_ENOUGH = 0.6  # of the effective draws wanted: a row with fewer is drawn again
_LEAST_WORTH = 0.25  # of the fewest draws, that must be effective
_WIDTHS = np.array([1.0, 3.0, 9.0, 27.0])  # each finds a region that lies up to about three times as many sd away
_BLIND_GROWTH = 8  # of a row's draws, when none of those has found it


class Nodes(NamedTuple):
    """For some of the rows that were given."""

    which: Array
    points: Array  # (n, c, N)
    shares: Array  # (n, N), which add up to 1; some are negative in `by_complement`
    log_mass: Array
    variance: Array | float = 0.0  # of that
    noise: Array | float = 0.0  # the variance of their moments, where one draw of the uncut normal has 1
    drawn: int = 0  # for these rows, and for others that were not kept

    @classmethod
    def of_cumulants(cls, cumulants: Array) -> "Nodes":
        """For one cell in each row, from `profiles.cumulants`."""
        points, shares = profiles.three_points(*cumulants[1:])
        return cls(np.arange(len(points)), points[:, None], shares, cumulants[0])


class CentredBoxes(NamedTuple):
    """The covariances, of shape (n, c, c), and the ends, of shape (n, c)."""

    cov: Array
    low: Array
    high: Array

    def points(self, rows: Array | slice, fractions: Array, shifts: Array) -> tuple[Array, Array, Array]:
        """The last three arguments of `box_points`."""
        low = self.low[rows]
        (n, c), count = low.shape, fractions.shape[1]
        out = np.empty((n, c, count)), np.zeros((n, count)), np.empty((n, 2))
        shapes = (c, c), (c, c), (c, c), (7, c), (c + 1, count)
        scratch = BoxScratch(np.empty(c, np.int64), *map(np.empty, shapes))
        box_points(self.cov[rows], low, self.high[rows], fractions, shifts, *out, scratch)
        return out


def by_cubature(box: CentredBoxes) -> Iterator[Nodes]:
    """The last coordinate is in closed form. Each row gets the first rule that agrees with its own coarse half."""
    n, c = box.low.shape
    if c == 1:
        sd = np.sqrt(box.cov[:, 0, 0])
        yield Nodes.of_cumulants(profiles.interval_cumulants(box.low[:, 0], box.high[:, 0], np.zeros(n), sd))
        return
    waiting = np.arange(n)
    for count in _POINTS:
        allowed = _USABLE if count == _POINTS[-1] else _AGREED
        failed = [waiting[:0]]
        for rows in chunks(waiting, 3 * c * count ** (c - 1)):
            points, shares, log_mass, error = _product_rule(box, rows, count)
            kept = ~(error > allowed)  # NaN is passed on
            failed.append(rows[~kept])
            yield Nodes(rows[kept], points[kept], shares[kept], log_mass[kept])
        waiting = np.concatenate(failed)
    if len(waiting):
        raise RowError("its censored cells are too nearly collinear to be integrated", int(waiting[0]), 0)


def _product_rule(box: CentredBoxes, rows: Array, count: int) -> tuple[Array, Array, Array, Array]:
    """The points, shares and log mass; and each row's error, in its mass and in its means."""
    n, c = len(rows), box.low.shape[1]
    fractions, log_rule, coarse = _trapezoids(count, c - 1)
    points, log_weights, last = box.points(rows, fractions, np.empty((0, 2, c)))
    each, axis = np.arange(n), last[:, 0].astype(np.int64)
    low, high, sd = (np.repeat(part, len(coarse)) for part in (box.low[rows, axis], box.high[rows, axis], last[:, 1]))
    log_line, *shape = profiles.interval_cumulants(low, high, points[each, axis].ravel(), sd).reshape(5, n, -1)
    log_weights += log_line + log_rule
    top = log_weights.max(1)
    weights = np.exp(log_weights - top[:, None])
    total = weights.sum(1)
    weights /= total[:, None]

    points[each, axis] = shape[0]
    deviations = points - np.einsum("ncj,nj->nc", points, weights)[..., None]
    moved = np.einsum("ncj,nj->nc", deviations, weights * coarse) / np.sqrt(box.cov[rows].diagonal(0, 1, 2))
    error = np.maximum(np.abs(weights @ coarse - 1), np.abs(moved).max(1))

    along, shares = profiles.three_points(*shape)
    points = np.repeat(points, 3, axis=2)
    points[each, axis] = along.reshape(n, -1)
    return points, (weights[..., None] * shares).reshape(n, -1), top + np.log(total), error


@cache
def _trapezoids(count: int, dimensions: int) -> tuple[Array, Array, Array]:
    """A product rule's fractions and log weights, and the factors that make it the rule of every other point."""
    t = np.linspace(-_REACH, _REACH, count)
    log_weights = -t * t / 2 - special.logsumexp(-t * t / 2)
    grid = np.indices((count,) * dimensions).reshape(dimensions, -1)
    return np.ascontiguousarray(special.ndtr(t)[grid]), log_weights[grid].sum(0), (2.0 * (grid % 2 == 0)).prod(0)


def by_draws(
    box: CentredBoxes,
    wanted: Array,
    chance: Callable[[Array, Array], Array] | None,
    rng: np.random.Generator,
    budget: float,
) -> Iterator[Nodes]:
    """Worth about as many exact draws as each row has `wanted`. `chance(rows, points)` weighs them further.

    Where no draw has any chance, wider normals are tried in turn, before more draws.
    """
    n, c = box.low.shape
    wanted = np.maximum(wanted, _LEAST_WORTH * _FEWEST / _ENOUGH)
    sizes = rounded(wanted, _FEWEST)
    waiting = np.ones(n, bool)
    widening = np.zeros(n, np.int64)  # positions in `_WIDTHS`
    spent = 0
    while waiting.any():
        size = int(sizes[waiting].min())
        for rows in chunks(np.flatnonzero(waiting & (sizes == size)), c * size):
            if (spent := spent + len(rows) * size) > budget:
                raise RowError(OUT_OF_CALLS, None, spent)
            points, log_weights = drawn_points(box, rows, _WIDTHS[widening[rows]], size, rng)
            if chance:
                log_weights += np.log(chance(rows, points))
            shares, log_mass, variance, worth = _normalised(log_weights)
            kept = ~(worth < (_ENOUGH * wanted[rows] if size < _MOST else _LEAST_WORTH * _FEWEST))
            widening[rows] = (widening[rows] + (worth == 0)) % len(_WIDTHS)
            wider = (worth == 0) & (widening[rows] > 0)
            if size == _MOST and not (kept | wider).all():
                raise RowError(NOT_FOUND, int(rows[~(kept | wider)][0]), spent)
            waiting[rows[kept]] = False
            growth = np.where(worth == 0, _BLIND_GROWTH, np.clip(wanted[rows] / np.maximum(worth, 1), 2, 64))
            sizes[rows] = np.where(wider, size, rounded(size * growth, size))
            noise = _noise(points, shares, box.cov[rows], worth)
            some = slice(None) if kept.all() else kept
            yield Nodes(
                rows[some], points[some], shares[some], log_mass[some], variance[some], noise[some], len(rows) * size
            )


def drawn_points(
    box: CentredBoxes, rows: Array, widths: Array, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Points from normals that are so many times as wide, with their log weights for the rows' own."""
    c = box.low.shape[1]
    cov = box.cov[rows]
    proposal = CentredBoxes(cov * widths[:, None, None] ** 2, box.low[rows], box.high[rows])
    points, log_weights, _ = proposal.points(slice(None), _fractions(size, c, rng), rng.random((len(rows), 2, c)))
    if len(wide := np.flatnonzero(widths > 1)):
        squares = (points[wide] * np.linalg.solve(cov[wide], points[wide])).sum(1)
        log_weights[wide] += c * np.log(widths[wide, None]) - (1 - widths[wide, None] ** -2) * squares / 2
    return points, log_weights


def _normalised(log_weights: Array) -> tuple[Array, Array, Array, Array]:
    """The shares, the log mass with its variance, and the worth.

    A ratio of weighted sums is biased, and that does not average out over rows. The two halves are independent,
    so where they have the shares (1 ± d)/2 of the weight, `beale_factors` and d²/2 remove the leading term.
    """
    top = np.maximum(log_weights.max(1), -1e300)
    weights = np.exp(log_weights - top[:, None]).reshape(len(top), 2, -1)
    halves = weights.sum(2)
    total = halves.sum(1)
    d = (halves[:, 0] - halves[:, 1]) / total
    worth = np.where(total == 0, 0, total**2 / np.einsum("nhj,nhj->n", weights, weights))
    weights *= (beale_factors(d) / total[:, None])[..., None]
    return weights.reshape(len(top), -1), top + np.log(total / log_weights.shape[1]) + d * d / 2, d * d, worth


def _noise(points: Array, shares: Array, cov: Array, worth: Array) -> Array:
    """From the difference between the two halves, in their first two moments. It is sound only over many rows.

    Those are whitened, since nearly collinear cells have their noise in differences that are slight in each cell.
    A lattice is usually far better than independent draws. Halves that agree by chance are not believed.
    """
    signed = shares * np.repeat([1.0, -1.0], shares.shape[1] // 2)
    signed -= shares * signed.sum(1, keepdims=True)
    white = np.linalg.inv(np.linalg.cholesky(cov))
    weighted = points * signed[:, None]
    means = np.square(white @ weighted.sum(2, keepdims=True)).mean((1, 2))
    products = np.square(white @ (weighted @ points.swapaxes(1, 2)) @ white.swapaxes(1, 2)).sum((1, 2))
    c = points.shape[1]
    return np.maximum(np.maximum(means, products / (c * (c + 1))), 1 / (LATTICE_GAIN * worth))


def beale_factors(d: Array) -> Array:
    """Beale's (1962) correction of a ratio, as a factor for each half's weights: (1 ± d)/(1 + d²). Their sum stays."""
    return (1 + d[:, None] * [1, -1]) / (1 + d * d)[:, None]


def rounded(sizes: Array, least: int) -> Array:
    """To powers of 2, which the lattices have."""
    return (2 ** np.rint(np.log2(np.clip(np.nan_to_num(sizes), least, _MOST)) + 0.25)).astype(np.int64)


def chunks(rows: Array, values: int) -> Iterator[Array]:
    """As many rows at a time as may be held, if each has so many values."""
    size = max(_VALUES // values, 1)
    return (rows[first : first + size] for first in range(0, len(rows), size))


def _fractions(size: int, dimensions: int, rng: np.random.Generator) -> Array:
    lattice = _korobov(min(size // 2, LATTICE), dimensions)
    offsets = rng.random((dimensions, size // lattice.shape[1], 1))
    return (lattice[:, None] + offsets).reshape(dimensions, size)


@cache
def _korobov(count: int, dimensions: int) -> Array:
    """The lattice i·(1, a, a², …)/count that is best by the P₂ criterion, with the first coordinates counting most."""
    powers = np.array([[pow(a, j, count) for j in range(dimensions)] for a in range(1, count // 2, 2)])
    points = powers[..., None] * np.arange(count) % count / count
    criterion = (1 + 2 * (points * points - points + 1 / 6) / np.arange(1, dimensions + 1)[:, None]).prod(1).mean(1)
    return points[criterion.round(12).argmin()]
