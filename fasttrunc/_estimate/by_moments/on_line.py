"""Whole fits in one direction, for a stack of data sets whose rows share a normal. A single fit is a stack of one."""

import math
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._frame.model import Model
from ..._integrate.interface import LogMass
from ..._integrate.line import profiles
from ..._integrate.line.one_direction import Line
from ..._kernels.censored import CensoredRows
from ..._kernels.one_outcome import CensoredSets
from ..._kernels.profiles import SETTLED, Profile
from ..boundary import BOUNDARY, EXACT_FLOOR
from ..by_rows.one_outcome import solved
from ..count import CHANCE, Count, deviance
from ..outcome import Measured, Outcome


class LineFits(NamedTuple):
    """Each set's normal, in the units that give its rows a mean of 0 and a variance of 1."""

    settled: Array
    mean: Array
    variance: Array
    information: Array  # one row's, along y and y²/√2
    log_mass: Array
    loglik: Array
    log_odds: Array | None = None  # as in `Counted`, if the lost rows were counted
    discord: Array | None = None  # likewise

    @property
    def boundary(self) -> Array:
        """Whether the variance has no finite estimate."""
        return self.variance > 1 / EXACT_FLOOR


def matched_lines(profile: Profile, centre: Array, sd: Array, n: Array) -> LineFits:
    """For n rows with this mean and this sd. The profile has a line for each set, or one for all."""
    nu, t, length = profiles.matched_normals(profile, centre, sd, EXACT_FLOOR / 2)
    mean = nu / t
    log_mass, _, spread, skewness, excess = profiles.line_cumulants(profile, centre + sd * mean, sd / np.sqrt(t))
    spread /= sd * sd  # it is 1, except on the boundary
    information = np.empty((len(t), 2, 2))
    information[:, 0, 0] = spread
    information[:, 0, 1] = information[:, 1, 0] = skewness * spread * np.sqrt(spread / 2)
    information[:, 1, 1] = spread * spread * (1 + excess / 2)
    loglik = n * ((np.log(t / (2 * math.pi)) - t - nu * mean) / 2 - log_mass)
    return LineFits(length < SETTLED, mean, 1 / t, information, log_mass, loglik)


def counted_lines(limits: Array, n: Array, lost: Array) -> LineFits:
    """For n rows between two limits in those units. Two rows at ±1, with half the weight each, stand for them.

    A count that the rows contradict, or one of most of the rows between two finite limits, can give the likelihood
    several maxima. Such a set is not `settled`.
    """
    count = len(lost)
    values = np.tile([-1.0, 1.0], count)
    rows = CensoredRows(np.empty((2 * count, 0)), values, values, np.repeat(n / 2, 2), limits)
    places = np.arange(count)[:, None] + np.arange(2)
    found = solved(rows, CensoredSets(2 * places, places, lost), np.tile([0.0, 1.0], (count, 1)), np.empty((count, 0)))
    mean, sd = found.estimate.T
    information = found.information(np.ones((count, 1, 1)), mean[:, None], sd)

    # As in `RowsAlone.discord`: the count's deviance, and the score statistic of the rows alone.
    log_mass, middle, spread, skewness, excess = profiles.interval_cumulants(limits[:, 0], limits[:, 1], mean, sd)
    first = -middle / np.sqrt(spread)
    second = (1 + middle**2) / spread - 1 - skewness * first
    log_odds = np.where(lost > 0, log_mass - np.log(-np.expm1(log_mass)), np.nan)
    of_rows = first**2 + second**2 / (excess + 2 - skewness**2)
    discord = n * (deviance(lost / n, log_odds) + of_rows)

    finite = np.isfinite(limits).sum(1)
    settled = found.converged & ~(discord > CHANCE) & ((finite == 1) | ((finite == 2) & (lost < n)))
    return LineFits(settled, mean, sd * sd, information, log_mass, found.loglik, log_odds, discord)


def solved_line(frame: Model, line: Line, n: float, count: Count | None) -> Outcome[Model] | None:
    """For the one set that this frame whitens; None if it is not settled, or has a count and several intervals."""
    profile, sign = line.in_frame(frame)
    if count and not profiles.is_one_interval(profile):
        return None
    rows = np.array([n], np.float64)
    with np.errstate(all="ignore"):  # the numbers of a set that is not settled may be anything
        if count:
            found = counted_lines(profile.ends, rows, count.ratio * rows)
        else:
            found = matched_lines(profile, np.zeros(1), np.ones(1), rows)
    if not found.settled[0]:
        return None
    model = Model(frame.centre, sign * frame.colour, found.mean / found.variance, 1 / found.variance)
    if found.boundary[0]:
        return Outcome("boundary", 0.0, "exact", BOUNDARY, parameters=model)
    counted = (each.item() for each in (found.log_odds, found.discord) if each is not None)
    measured = Measured(found.information[0], LogMass(min(found.log_mass.item(), 0), 0), *counted)
    return Outcome("converged", 0.0, "exact", parameters=model, measured=measured)
