"""Many data sets on one pool of hits: each has its own weights, its own maximum and its own verdict.

Let z be the statistics, centred and whitened under the pool's own fit, in which the hits have the weights w. A set
whose rows have the mean statistic z̄ maximises δ·z̄ − log Σ w·exp(δ·z). For many sets at once, that is matrix products.
They climb by the same loop as a single fit. The verdict asks what `Judgement` asks.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._frame.least_squares import LeastSquares
from ..._integrate.pool.coverage import HitSample
from ..._integrate.pool.hits import GROUPS, HitPool, Places
from ..._kernels.many import exponentiate, whitened
from ..boundary import FLOOR, SURE, Margin
from ..by_moments.features import every_feature
from ..climbing import CLIMBED, FELL, Climbers
from ..record import Fits
from .ascent import Metric
from .judgement import DOUBT, LEVERAGE, ONE_HIT, Judgement, fewest_hits, sharpened
from .pool_fit import NEAR

_SETTLED = 0.02  # of the variance allowed along one direction: the squared length of a last step
_STALE = 0.001  # the squared length of a path after which the information is measured again
_SINGLE = 1e-5  # what float32 can add to a height
_SAMPLE = 2500  # hits that give the change of the information from the pool's own
_SAMPLE_EACH = 60  # and at least so many for each parameter
_WATCHED = 128  # places that are watched for each reason: their distance, their leverage and their risk
_FAINT = -40.0  # the log weight of a hit that counts for nothing, and is still a normal number in float32
_VALUES = 1 << 16  # weights that are held at a time, which stay in cache


class Reweighted(NamedTuple):
    """For each set. Variances are as in `objective`.

    `shortfall` is the factor by which the pool must grow to serve the set. It is infinite if the set is out of reach.
    """

    theta: Array  # its parameters, as in `PoolLikelihood`
    information: Array  # one row's, along every feature
    mass: Array  # the fields of a `LogMass`
    variance: Array
    shortfall: Array


def reweighted_fits(
    plain: LeastSquares, theta: Array, information: Array, moments: Array, lifted: Array
) -> tuple[Fits, Array]:
    """Carry each set's fit from the pool's frame to the one that whitens its own `moments` there.

    `lifted` has the slopes of its columns on the pool's coordinates.
    Also return what one row's log density gains over that of least squares.
    """
    r = theta.shape[1] - 1
    bridge = whitened(moments)[0]  # it carries ỹ from the one frame to the other
    back = moments @ bridge.swapaxes(1, 2)
    own = back.swapaxes(1, 2) @ theta @ back
    precision = -own[:, 1:, 1:]
    cov = np.linalg.inv(precision)
    change = own[:, :1, 1:] @ cov
    turn = every_feature(r).products(bridge)
    fits = Fits.of(plain, lifted @ back[:, 1:, 1:], change, cov, turn @ information @ turn.swapaxes(1, 2))
    distance = (change * own[:, :1, 1:]).sum((1, 2)) + precision.trace(0, 1, 2)
    return fits, (np.linalg.slogdet(precision)[1] + r - distance) / 2


class Reweighting:
    """The pool as it was judged, in the form that the products take."""

    def __init__(self, pool: HitPool, judgement: Judgement) -> None:
        point = judgement.point
        weighed = point.weighed
        self._pool = pool
        self._point = point
        self._features = features = every_feature(pool.frame.rank)
        self._centre = features.of_steps(weighed.moments)
        centred = self._statistics(pool.hits.points) - self._centre
        self._white = Metric.of((centred.T * weighed.weights) @ centred).white
        self._colour = np.linalg.inv(self._white)

        groups = pool.groups
        order = np.argsort(groups, kind="stable")
        sizes = np.bincount(groups, minlength=GROUPS)
        hits = self._rows(centred @ self._white, weighed.weights * len(groups))[order]
        self._hits = np.tile(self._rows(np.zeros((1, features.size)), np.zeros(1)), (GROUPS, sizes.max(), 1))
        self._hits[np.arange(sizes.max()) < sizes[:, None]] = hits
        self._columns = np.ascontiguousarray(self._hits.swapaxes(1, 2))

        sample = HitSample.of(pool, weighed, max(_SAMPLE, _SAMPLE_EACH * features.size))
        standard = self._standard(sample.places.points)
        self._sample = np.ascontiguousarray(self._rows(standard, sample.weights * len(groups)).T)
        self._squared = self._rows(2 * standard, sample.weights * sample.own * len(groups) ** 2).T
        self._pairs = np.tril_indices(features.size + 1)
        self._products = (self._sample[self._pairs[0]] * self._sample[self._pairs[1]]).T
        mean, spread = self._in_sample(np.zeros((1, features.size)))
        self._offsets = -mean[0], np.eye(features.size) - spread[0]  # what the sample lacks of the whole pool
        self._watched = self._most_telling(Places.joined([sample.places, pool.witnesses]))
        self._axis = judgement.noisiest @ self._colour.T

    def fitted(self, moments: Array, points: Array, chances: Array, allowed: Array) -> Reweighted:
        """For sets with these moments in the pool's frame. Equally many `points` of each, in turn, are witnesses."""
        found = _Maxima(self, (self._features.of_steps(moments) - self._centre) @ self._white, allowed)
        change = found.change @ self._white.T
        theta = self._point.theta + self._features.to_step(change)
        precisions, axes = np.linalg.eigh(-theta[:, 1:, 1:])
        near = np.einsum("sa,sab,sb->s", found.change, found.information, found.change) < NEAR
        near &= found.settled & (np.abs(np.log(precisions[:, 0] / self._point.least)) < NEAR)

        weakest = np.zeros(theta.shape)
        weakest[:, 1:, 1:] = 2 * axes[:, :, None, 0] * axes[:, None, :, 0]
        weakest = np.einsum("sab,sb->sa", found.whites, self._features.of_steps(weakest) @ self._white)
        margin = Margin(precisions[:, 0], (weakest * weakest).sum(1), precisions[:, 0], FLOOR)  # type: ignore[arg-type]
        errors = found.errors[..., :-1] @ found.whites.swapaxes(1, 2)
        along = [errors @ self._axis, np.einsum("sga,sa->sg", errors, weakest) / np.sqrt(margin.leverage)[:, None]]
        noise = np.maximum((errors * errors).mean(2).sum(1), DOUBT * np.square(along).sum(2).max(0))

        risk, leverage = self._one_hit(found, self._pool.placed(points, chances))
        squares = np.exp(_with_terms(found.change) @ self._squared).sum(1) / self._pool.hits.size**2
        fewest = fewest_hits(len(self._centre)) * squares * np.exp(-2 * found.log_total)
        goal = np.minimum(sharpened(allowed, margin), (margin.value - FLOOR) ** 2 / (SURE**2 * margin.leverage))
        shortfall = np.max([noise / goal, np.sqrt(risk / (ONE_HIT * goal)), leverage / LEVERAGE, fewest], 0)
        shortfall[~(near & (precisions[:, 0] > FLOOR) & (shortfall < np.inf))] = np.inf

        log_integral = (
            self._point.log_mass + _log_normaliser(self._point.theta) + found.log_total + change @ self._centre
        )
        log_mass = np.minimum(
            log_integral - _log_normaliser(np.where(near[:, None, None], theta, self._point.theta)), 0
        )
        return Reweighted(
            theta,
            self._colour.T @ found.information @ self._colour,
            np.column_stack([log_mass, np.linalg.norm(found.errors[..., -1], axis=1)]),
            np.maximum(noise, risk / ONE_HIT),
            shortfall,
        )

    def sums(self, steps: Array) -> Array:
        """Σ w·exp(δ·z)·(z, 1), for each set and each group."""
        terms = _with_terms(steps)
        sums = np.empty((GROUPS, *terms.shape), np.float32)
        weights = np.empty((max(_VALUES // self._hits.shape[1], 1), self._hits.shape[1]), np.float32)
        for group in range(GROUPS):
            for first in range(0, len(terms), len(weights)):
                some = slice(first, first + len(weights))
                own = np.matmul(terms[some], self._columns[group], out=weights[: len(terms[some])])
                exponentiate(own)
                np.matmul(own, self._hits[group], out=sums[group, some])
        return sums[..., :-1].swapaxes(0, 1).astype(np.float64) / self._pool.hits.size

    def predicted(self, steps: Array) -> tuple[Array, Array]:
        """The mean and the covariance of z there, from the pool's own and their change in the sample."""
        mean, spread = self._in_sample(steps)
        return mean + self._offsets[0] + steps @ self._offsets[1], spread + self._offsets[1]

    def _in_sample(self, steps: Array) -> tuple[Array, Array]:
        """The mean and the covariance of z there."""
        count, size = steps.shape
        moments = np.empty((count, size + 1, size + 1))
        left, right = self._pairs
        weights = _with_terms(steps) @ self._sample
        exponentiate(weights)
        moments[:, left, right] = moments[:, right, left] = weights @ self._products
        moments /= moments[:, -1:, -1:]
        return moments[:, -1, :-1], moments[:, :-1, :-1] - moments[:, :-1, -1:] * moments[:, -1:, :-1]

    def _one_hit(self, found: "_Maxima", own: Places) -> tuple[Array, Array]:
        """The largest risk and leverage, as in `Coverage`, at the watched places and at each set's `own`."""
        count, size = found.change.shape
        z, logs = self._watched
        shared = found.change @ z.T + logs, np.broadcast_to((z * z).sum(1), (count, len(z)))
        z = self._standard(own.points).reshape(count, -1, size)
        logs = self._log_weights(own).reshape(count, -1) + np.einsum("sia,sa->si", z, found.change)
        weights = np.exp(np.minimum(np.hstack([shared[0], logs]) - found.log_total[:, None], 0))
        # The inverse information is I + E, and no eigenvalue of E is above the root of ‖E²‖.
        excess = found.whites.swapaxes(1, 2) @ found.whites - np.eye(size)
        stretch = 1 + np.linalg.norm(excess @ excess, axis=(1, 2)) ** 0.5
        leverages = weights * np.hstack([shared[1], (z * z).sum(2)])
        return stretch * (weights * leverages).max(1), stretch * leverages.max(1)

    def _most_telling(self, places: Places) -> tuple[Array, Array]:
        """The z and the log weight of those places where one hit could matter to some set."""
        z, logs = self._standard(places.points), self._log_weights(places)
        lengths = np.log((z * z).sum(1))
        which = np.unique([np.argsort(-(power * logs + lengths))[:_WATCHED] for power in (0.2, 1, 2)])
        return z[which], logs[which]

    def _log_weights(self, places: Places) -> Array:
        return places.log_weights(self._point.weighed.normal) - self._point.weighed.log_mass

    def _statistics(self, points: Array) -> Array:
        left, right = self._features.pairs
        return (points[left] * points[right]).T * self._features.scale

    def _standard(self, points: Array) -> Array:
        return (self._statistics(points) - self._centre) @ self._white

    @staticmethod
    def _rows(z: Array, weights: Array) -> Array:
        """(z, 1, log weight), whose product with `_with_terms` is a set's log weight."""
        return np.column_stack([z, np.ones(len(z)), np.log(np.maximum(weights, math.exp(_FAINT)))]).astype(np.float32)


class _Maxima(Climbers):
    """Each set's, in the coordinates of z. A set that strays far from the pool's fit is given up.

    Attributes
    ----------
    change, settled
        δ, and whether that is the maximum. If not, it is 0.
    information, whites
        With the inverse of its Cholesky factor.
    log_total
        log Σ w·exp(δ·z).
    errors
        Of shape (sets, groups, z and 1). Their squares add up to the variances of the score and of `log_total`.
    """

    stale = _STALE
    steps, halvings = 12, 4  # more would take passes over the pool for a set that is better fitted alone

    def __init__(self, pool: Reweighting, targets: Array, allowed: Array) -> None:
        """The first two steps need no pass, and nor does the last."""
        self._pool = pool
        self._targets = targets
        self.change = np.where((targets * targets).sum(1, keepdims=True) < 2 * NEAR, targets, 0)
        mean, self.information = pool.predicted(self.change)
        self.whites = whitened(self.information)[0]
        self._aimed = np.zeros(targets.shape)
        first = self._newton(slice(None), mean)
        self.change += self._aimed / (1 + first[:, None])
        self._sums = pool.sums(self.change)

        self.settled = self.ascend(np.minimum(_SETTLED * targets.shape[1] * allowed, _STALE), first)
        totals = self._sums.sum(1)
        shares, mean = self._sums / totals[:, None, -1:], totals[:, :-1] / totals[:, -1:]
        self.change = np.where(self.settled[:, None], self.change + self._aimed, 0)
        self.log_total = np.where(self.settled, np.log(totals[:, -1]) + (self._aimed * mean).sum(1), 0)
        shares[..., :-1] -= shares[..., -1:] * mean[:, None]
        shares[..., -1] -= 1 / GROUPS
        self.errors = shares * math.sqrt(GROUPS / (GROUPS - 1))

    def aim(self, which: Array, renew: Array) -> Array:
        self._renew(which[renew])
        totals = self._sums[which].sum(1)
        lengths = self._newton(which, totals[:, :-1] / totals[:, -1:])
        return np.where(lengths < 2 * NEAR, lengths, np.nan)

    def move(self, which: Array, share: float) -> Array:
        step = share * self._aimed[which]
        sums = self._pool.sums(trial := self.change[which] + step)
        gain = (step * self._targets[which]).sum(1) - np.log(sums[..., -1].sum(1) / self._sums[which, :, -1].sum(1))
        taken = gain > -_SINGLE
        self.change[which[taken]], self._sums[which[taken]] = trial[taken], sums[taken]
        return np.where(taken, CLIMBED, FELL)

    def _renew(self, which: Array) -> None:
        self.information[which] = information = self._pool.predicted(self.change[which])[1]
        self.whites[which] = whitened(information)[0]

    def _newton(self, which: Array | slice, mean: Array) -> Array:
        """Aim from where z has this mean, and return the lengths."""
        scores = np.einsum("sab,sb->sa", self.whites[which], self._targets[which] - mean)
        self._aimed[which] = np.einsum("sa,sab->sb", scores, self.whites[which])
        return (scores * scores).sum(1)


def _with_terms(steps: Array) -> Array:
    terms = np.zeros((len(steps), steps.shape[1] + 2), np.float32)
    terms[:, :-2], terms[:, -1] = steps, 1
    return terms


def _log_normaliser(theta: Array) -> Array:
    """The log of the integral of exp(½ ỹᵀθỹ) over all space, less a constant."""
    precision, nu = -theta[..., 1:, 1:], theta[..., 1:, :1]
    return ((nu * np.linalg.solve(precision, nu)).sum((-2, -1)) - np.linalg.slogdet(precision)[1]) / 2
