"""The method of Daskalakis, Gouleakis, Tzamos and Zampetakis (2018) in careful NumPy, to race on your own problem.

Whiten the rows, and write the normal as exp(ν·y − ½ yᵀTy). The log-likelihood is concave in (ν, T), and its gradient is
the rows' moments less those of draws from the truncated normal. So draw by rejection, step along that gradient, project
T onto the definite matrices, and average the iterates' means and covariances. An average of T would be too large by its
own noise. Only the checks of the input and the oracle are fasttrunc's own.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from . import _fit
from ._arguments.problem import read_problem
from ._base import checks
from ._base.runtime import Runner
from ._base.types import Array, Seed
from ._data.companions import Companions
from ._distribution import MeanAndCov
from ._moments import Moments
from ._oracles.oracle import as_region
from ._regions.region import Region
from ._warnings import ConvergenceWarning, caution, withheld

__all__ = ["Race", "compare", "fit"]

_WARM_UP = 16  # steps on a quarter of the draws, which are left out of the average
_AVERAGED = 24  # steps that share n/tol² hits, the fewest that can reach `tol`
_HITS_EACH = 5  # in any step, for each column. With fewer, noise drives T to its floor and the iterates diverge
_RATE = 0.5  # of each step. The curvature is about 1 in whitened coordinates, and half of that keeps the noise low
_LEAST_PRECISION = 0.02  # to which T is projected
_BLOCK = 4096  # proposals at a time, which stay in cache
_CALLS_EACH = 500  # for one hit, at which a step gives up
_SHORT = 4  # times `tol`: so much of the way, if it is still left, is more than noise

Sampler = Callable[[Array, Array, Array, float], tuple[Array, Array] | None]


def fit(data: object, region: Region | Callable[..., object], *, tol: float = 0.25, rng: Seed = None) -> MeanAndCov:
    """Estimate the mean and the covariance by projected gradient descent, on all of BLAS's threads.

    It takes 40 steps, and has no stopping rule. Along a direction that the region flattens, it can end several standard
    errors short. It is a rival for benchmarks: for an estimate, use `fasttrunc.fit`.

    Parameters
    ----------
    data, region, tol, rng
        As in `fasttrunc.fit`.

    Returns
    -------
    MeanAndCov
        The named pair ``(mean, cov)``.

    Warns
    -----
    ConvergenceWarning
        If its draws stopped hitting the region, or the estimate was plainly still moving.
    """
    estimate, _, doubt = _run(data, as_region(region), checks.positive(tol, "tol"), checks.generator(rng))
    caution(doubt and f"the baseline stopped short: {doubt}", ConvergenceWarning)
    return estimate


def _run(data: object, region: Region, tol: float, rng: np.random.Generator) -> tuple[MeanAndCov, int, str]:
    """With the oracle calls, and any doubt."""
    with Runner() as runner:
        problem = read_problem(data, region, Companions(), None, None, None, runner)
    oracle, calls = problem.oracle, 0

    def inside(x: Array) -> Array:
        nonlocal calls
        calls += len(x)
        return oracle.probability(x) > rng.random(len(x)) if oracle.soft else oracle.contains(x)

    estimate, doubt = _descend(problem.moments, partial(_by_rejection, inside, rng), tol)
    return estimate, calls, doubt


def _by_rejection(
    inside: Callable[[Array], Array],
    rng: np.random.Generator,
    centre: Array,
    factor: Array,
    origin: Array,
    quota: float,
) -> tuple[Array, Array] | None:
    """The first two moments about `origin` of so many draws centre + z·factor that lie inside; None if it gives up."""
    hits, tried, first, second = 0, 0, np.zeros(len(centre)), np.zeros(factor.shape)
    while hits < quota:
        if tried > _CALLS_EACH * (hits + _BLOCK / 8):
            return None
        rows = int(min(1.1 * (quota - hits) * (tried + 1) / (hits + 1) + 16, _BLOCK))  # no more than it needs
        x = rng.standard_normal((rows, len(centre))) @ factor
        x += centre
        x = x[inside(x)] - origin
        hits, tried = hits + len(x), tried + rows
        first += x.sum(0)
        second += x.T @ x
    return first / hits, second / hits


def _descend(data: Moments, sampler: Sampler, tol: float) -> tuple[MeanAndCov, str]:
    """The estimate, and any doubt. The `sampler` takes the last four arguments of `_by_rejection`."""
    d = len(data.mean)
    try:
        colour = np.linalg.cholesky(data.cov)
    except np.linalg.LinAlgError:
        raise ValueError("the baseline needs more rows than columns, and no column that the others explain") from None
    white = np.linalg.inv(colour)
    nu, precision, root, mean = np.zeros(d), np.eye(d), np.eye(d), np.zeros(d)
    origin = first = np.eye(d + 1, d)  # the whitened covariance, above the whitened mean
    halves, doubt = np.zeros((2, d + 1, d)), ""  # the sums of the earlier and of the later iterates that are averaged
    for step in range(-_WARM_UP, _AVERAGED):
        quota = max(data.n / tol**2 / _AVERAGED / (4 if step < 0 else 1), _HITS_EACH * d)
        moments = sampler(data.mean + colour @ mean, (colour @ root).T, data.mean, quota)
        if moments is None:
            doubt = f"at step {step + _WARM_UP + 1}, under one of its draws in {_CALLS_EACH} fell inside the region"
            break
        nu = nu - _RATE * white @ moments[0]
        values, vectors = np.linalg.eigh(precision + _RATE * (white @ moments[1] @ white.T - np.eye(d)))
        values = values.clip(_LEAST_PRECISION)
        precision = (vectors * values) @ vectors.T
        root = vectors / np.sqrt(values)
        mean = root @ (nu @ root)
        if step == -_WARM_UP:
            first = np.vstack([root @ root.T, mean])
        elif step >= 0:
            halves[2 * step // _AVERAGED] += np.vstack([root @ root.T, mean])
    average = np.vstack([root @ root.T, mean]) if doubt else halves.sum(0) / _AVERAGED
    if not doubt:
        last = (halves[1] - halves[0]) / (_AVERAGED / 2) ** 2
        if (left := _left(average - origin, (first - origin) / _RATE, last / _RATE, data.n)) > _SHORT * tol:
            doubt = f"the estimate was still moving, with about {left:.0f} standard errors to go along its way"
    cov = colour @ average[:d] @ colour.T
    return MeanAndCov(data.mean + colour @ average[d], (cov + cov.T) / 2), doubt


def _left(way: Array, first: Array, last: Array, n: float) -> float:
    """The Newton step that is left along `way`, in standard errors, from the first and last gradients."""
    metric = np.append(np.full(len(way) - 1, 0.5), 1)[:, None]
    length, before, after = ((metric * way * each).sum() for each in (way, first, last))
    return float(after * np.sqrt(n / min(before - after, length))) if before > after else 0.0


class Race(NamedTuple):
    """What `compare` measured. It prints as a table.

    Attributes
    ----------
    seconds, calls, baseline_seconds, baseline_calls
        Each side's time for one warm fit, and its oracle calls.
    speedup : float
        The baseline's time over fasttrunc's. It compares like with like only if there are no `notes`.
    gap, largest_gap : float
        Between the two estimates, in standard errors: the root mean square over all entries, and the largest.
    notes : tuple of str
        Any measured sign that the two answers are not of equal accuracy.
    """

    seconds: float
    calls: int
    baseline_seconds: float
    baseline_calls: int
    speedup: float
    gap: float
    largest_gap: float
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        gap = f"gap {self.gap:.2g} standard errors, and {self.largest_gap:.2g} at most"
        lines = [
            f"{'':10}{'seconds':>10}{'oracle calls':>16}",
            f"{'fasttrunc':10}{self.seconds:10.3g}{self.calls:16,}",
            f"{'baseline':10}{self.baseline_seconds:10.3g}{self.baseline_calls:16,}",
            f"not at equal accuracy; {gap}" if self.notes else f"speedup {self.speedup:.3g}; {gap}",
        ]
        return "\n".join([*lines, *self.notes])


def compare(data: object, region: Region | Callable[..., object], *, tol: float = 0.25, rng: Seed = None) -> Race:
    """Time `fasttrunc.fit` and the baseline on one problem, and measure how far apart their answers are.

    A first fit is not timed, so that neither side compiles in the race. Neither time includes standard errors.

    Parameters
    ----------
    data, region, tol, rng
        As in `fasttrunc.fit`.

    Returns
    -------
    Race
    """
    region, tol, seed = as_region(region), checks.positive(tol, "tol"), checks.seed(rng)
    _fit.fit(data, region, tol=tol, rng=seed)
    with withheld():  # the warnings have just been given
        started = time.perf_counter()
        ours = _fit.fit(data, region, tol=tol, rng=seed)
        seconds = time.perf_counter() - started
    started = time.perf_counter()
    theirs, calls, doubt = _run(data, region, tol, np.random.default_rng(seed))
    their_seconds = time.perf_counter() - started

    lower = np.tril_indices(len(ours.mean))
    gaps = np.append((theirs.mean - ours.mean) / ours.mean_se, ((theirs.cov - ours.cov) / ours.cov_se)[lower])
    gap, largest = float(np.sqrt(np.mean(gaps**2))), float(np.abs(gaps).max())
    notes = [] if ours.converged else [f'fasttrunc ended with the status "{ours.status}".']
    if doubt:
        notes.append(f"The baseline stopped short: {doubt}.")
    if not gap <= 2 * tol:
        notes.append("The two answers disagree by over twice tol.")
    return Race(seconds, ours.n_draws, their_seconds, calls, their_seconds / seconds, gap, largest, tuple(notes))
