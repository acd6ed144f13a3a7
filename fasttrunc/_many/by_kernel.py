"""Data sets that are cut along one direction, or have one censored outcome. They go through the compiled solvers."""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._data.cells import PILE, Boxes, Piles
from .._data.findings import pile_warning
from .._data.scan import Block
from .._estimate.boundary import EXACT_FLOOR
from .._estimate.by_rows.one_outcome import AT_ONCE, Direction, OneOutcome, highest_of_two, solved
from .._estimate.count import CHANCE, deviance
from .._frame.view import View
from .._integrate.line import profiles
from .._kernels.censored import CensoredRows
from .._kernels.census import BELOW, BETWEEN, EXACT, MISSING
from .._kernels.many import CutFits, LeastSquares, count_strays, whitened
from .._kernels.one_outcome import CensoredSets
from .._kernels.profiles import SETTLED, Profile
from .._regions.region import Region
from .._regions.shapes import Box
from .plan import ManyPlan
from .solved import MAXIMUM, Parts, Solved
from .stack import Stack, asked, cautions_of, completed, least_squares_of, no_strays

_MOST_WORK = 2e8  # multiply-adds in one pass over a set's rows: a kernel that takes longer would hold off Ctrl-C


class LineCuts(NamedTuple):
    """Each region keeps the rows whose u = along·y lies between its two `ends`. There is one, or one for each set.

    `along` is zero for a region of any other kind. With a `view`, each row has its own ends.
    """

    along: Array
    ends: Array
    view: View | None = None

    @classmethod
    def of(cls, plan: ManyPlan, regions: list[Region]) -> "LineCuts":
        """A region that does not suit the data's columns is left to its set's own fit, unless it is the only one."""
        k = len(plan.design.outcomes)
        if len(regions) == 1:
            view = plan.view(regions[0])
            along, ends = _interval_of(view, plan)
            return cls(along[None], ends[None], view if view.by_row else None)
        if found := _of_boxes(plan, regions):
            return found
        known = {id(region): region for region in regions}
        each = {}
        for key, region in known.items():
            each[key] = np.zeros(k), np.zeros(2)
            try:
                if plan.program(region).convex and not (view := plan.view(region)).by_row:
                    each[key] = _interval_of(view, plan)
            except ValueError:
                continue
        along, ends = map(np.array, zip(*(each[id(region)] for region in regions), strict=True))
        return cls(along, ends)

    def of_sets(self, which: Array) -> tuple[Array, Array]:
        """`along` and `ends`, with a row for each of these sets."""
        places = which if len(self.along) > 1 else np.zeros(len(which), np.int64)
        return self.along.take(places, 0), self.ends.take(places, 0)


def _interval_of(view: View, plan: ManyPlan) -> tuple[Array, Array]:
    if (direction := Direction.of(view, len(plan.design.slopes))) is None:
        return np.zeros(len(plan.design.outcomes)), np.zeros(2)
    return direction.along, direction.limits(view, Block.of(np.zeros((1, len(plan.design.table_names)))))[0]


def _of_boxes(plan: ManyPlan, regions: list[Region]) -> LineCuts | None:
    """The same, with little work for each region, if all are boxes that differ only in their numbers."""
    first = regions[0]
    boxes = [box for box in regions if type(box) is Box and box._by_row is None and box._labels is None]
    if len(boxes) < len(regions) or len({(box.columns, box.lower.shape) for box in boxes}) > 1:
        return None
    columns = plan.program(first).cuts[0].columns.tolist()
    if not set(columns) <= set(plan.design.outcomes):
        return None
    ends = np.full((len(boxes), len(plan.design.outcomes), 2), [-np.inf, np.inf])
    places = [plan.design.outcomes.index(j) for j in columns]
    ends[:, places, 0] = np.array([box.lower for box in boxes]).reshape(len(boxes), -1)
    ends[:, places, 1] = np.array([box.upper for box in boxes]).reshape(len(boxes), -1)
    cut = np.isfinite(ends).any(2)
    column = cut.argmax(1)
    along = np.eye(ends.shape[1])[column]
    along[cut.sum(1) > 1] = 0
    return LineCuts(along, ends[np.arange(len(boxes)), column])


class Projected(NamedTuple):
    """The sets of a stack, with their least squares along one direction u each."""

    stack: Stack
    plain: LeastSquares
    loglik: Array  # of the least squares, less that of u
    along: Array
    coef: Array  # of u
    sd: Array  # of its residuals
    slopes: Array  # of the outcomes on u, for one sd

    @classmethod
    def of(cls, plan: ManyPlan, stack: Stack, along: Array) -> tuple["Projected", Array]:
        """With a mask of the sets that are sound."""
        plain, loglik, sound = least_squares_of(plan, stack.moments)
        image = np.einsum("sab,sb->sa", plain.cov, along)
        sd = np.sqrt(np.einsum("sa,sa->s", image, along))
        loglik += plain.n * (np.log(sd) + (math.log(2 * math.pi) + 1) / 2)
        coef = np.einsum("sia,sa->si", plain.coef, along)
        return cls(stack, plain, loglik, along, coef, sd, image / sd[:, None]), sound & (sd > 0)

    def taken(self, kept: Array) -> "Projected":
        """Only the sets that this mask keeps."""
        if kept.all():
            return self
        arrays = self.loglik, self.along, self.coef, self.sd, self.slopes
        return Projected(self.stack.taken(kept), self.plain.taken(kept), *(each[kept] for each in arrays))

    def solved(
        self, change: Array, variance: Array, modes: Array, loglik: Array, each: Parts, cautions: dict[int, str]
    ) -> Solved:
        """From the fit of u in its standard units, as in `CutFits`, and the log-likelihood of u in its own."""
        cut = CutFits(
            self.slopes[..., None], change[..., None], variance[:, None, None], modes[..., None], np.ones(len(loglik))
        )
        return Solved.of(self.stack, completed(self.plain, cut), self.loglik + loglik, each, cautions)


def by_kernels(plan: ManyPlan, intervals: LineCuts, counts: Array | None, stack: Stack) -> list[Solved]:
    """Those sets of a whole stack that the kernels settle. All that is unusual is left to a set's own fit."""
    design, block = plan.design, stack.block
    slopes, k = len(design.slopes), len(design.outcomes)
    if block.boxes and k > 1:
        return []
    along, ends = intervals.of_sets(stack.which)
    projected, sound = Projected.of(plan, stack, along)
    u = _values(block.x[:, slopes : slopes + k], intervals.along if len(intervals.along) == 1 else along, stack)
    if intervals.view:
        strays = asked(intervals.view, stack, slopes + k)[0]
    else:
        strays = no_strays(len(sound))
        judged = np.where(block.boxes.low[:, 0] < block.boxes.high[:, 0], np.nan, u) if block.boxes else u
        if np.isfinite(intervals.ends).any():
            count_strays(judged, stack.weights, stack.spans, ends, projected.sd, strays)
    sound &= ~strays.outside
    cautions = cautions_of(stack, strays)
    lost = None if counts is None else counts[stack.which]

    if plan.regression or block.boxes:
        sound &= (stack.sizes <= AT_ONCE) & (stack.sizes * (slopes + 2) ** 2 < _MOST_WORK)
        if lost is not None:
            sound &= np.isnan(lost)
        if k > 1:  # the results of several outcomes are stored along the direction that is cut
            sound &= np.isfinite(ends).any(1)
        return _by_rows(plan, projected.taken(sound), u, ends[sound], intervals.view, cautions)
    sound &= (ends[:, 0] < projected.coef[:, 0]) & (projected.coef[:, 0] < ends[:, 1])
    if lost is None:
        return _by_intervals(projected.taken(sound), ends[sound], cautions)
    # Between two ends, a count of most of the rows can give the likelihood several maxima.
    finite = np.isfinite(ends).sum(1)
    counted = sound & (lost >= 0) & (lost < np.where(finite == 1, np.inf, stack.moments.n)) & (finite > 0)
    counted &= stack.dropped == 0
    sound &= np.isnan(lost)
    found = _by_intervals(projected.taken(sound), ends[sound], cautions)
    return found + _with_counts(projected.taken(counted), ends[counted], lost[counted], cautions)


def _values(y: Array, along: Array, stack: Stack) -> Array:
    """Of u, in every row."""
    if len(along) > 1 and y.shape[1] > 1:
        return np.einsum("ia,ia->i", y, np.repeat(along, stack.sizes, 0))
    column = along[0].argmax()
    return (
        np.ascontiguousarray(y[:, column])
        if y.shape[1] == 1 or np.array_equal(along[0], np.eye(y.shape[1])[column])
        else y @ along[0]
    )


def _by_intervals(sets: Projected, ends: Array, cautions: dict[int, str]) -> list[Solved]:
    return by_profile(sets, profiles.of_intervals(ends, np.arange(len(ends) + 1)), {}, cautions)


def by_profile(sets: Projected, profile: Profile, each: Parts, cautions: dict[int, str]) -> list[Solved]:
    """For exact rows that share one normal. The profile of u has a line for each set, or one for all."""
    if not len(sets.sd):
        return []
    centre = np.ascontiguousarray(sets.coef[:, 0])
    nu, t, length = profiles.matched_normals(profile, centre, sets.sd, EXACT_FLOOR / 2)
    variance = 1 / t
    mean = nu * variance
    normal = centre + sets.sd * mean, sets.sd * np.sqrt(variance)
    log_mass, middle, spread, skewness, excess = profiles.line_cumulants(profile, *normal)
    spread /= sets.sd**2
    # The information is that of y, and of what ½y² leaves after its regression on y.
    n = sets.plain.n
    slope = (middle - centre) / sets.sd + skewness * np.sqrt(spread) / 2
    of_precision = 2 / (spread * np.sqrt(n * (excess + 2 - skewness**2)))
    modes = np.zeros((len(n), 2, 2))
    modes[:, 0, 0] = variance / np.sqrt(n * spread)
    modes[:, 1, 0] = variance * (mean - slope) * of_precision
    modes[:, 1, 1] = variance * variance * of_precision
    loglik = -n * (np.log(math.sqrt(2 * math.pi) * normal[1]) + t * (1 + mean * mean) / 2 + log_mass)
    loglik += np.nan_to_num(each.get("log_chance", 0.0))

    kept = (length < SETTLED) & np.isfinite(modes[:, 1, 0])
    if not kept.all():
        sets, each = sets.taken(kept), {name: values[kept] for name, values in each.items()}
        mean, variance, modes, loglik = mean[kept], variance[kept], modes[kept], loglik[kept]
    found = sets.solved(mean[:, None], variance, modes, loglik, each, cautions)
    return [found._replace(boundary=variance > 1 / EXACT_FLOOR)]


def _with_counts(sets: Projected, ends: Array, lost: Array, cautions: dict[int, str]) -> list[Solved]:
    """Two rows with half the weight each have a set's moments, and the compiled solver of censored rows takes those."""
    count = len(lost)
    if not count:
        return []
    n = sets.plain.n
    values = np.tile([-1.0, 1.0], count)
    limits = (ends - sets.coef) / sets.sd[:, None]
    rows = CensoredRows(np.empty((2 * count, 0)), values, values, np.repeat(n / 2, 2), limits)
    places = np.arange(count)[:, None] + np.arange(2)
    found = solved(rows, CensoredSets(2 * places, places, lost), np.tile([0.0, 1.0], (count, 1)), np.empty((count, 0)))
    mean, sd = found.estimate.T
    modes, definite = _modes(found)

    # As in `RowsAlone.discord`: the count's deviance, and the score statistic of the rows alone.
    log_mass, middle, spread, skewness, excess = profiles.interval_cumulants(limits[:, 0], limits[:, 1], mean, sd)
    first = -middle / np.sqrt(spread)
    second = (1 + middle**2) / spread - 1 - skewness * first
    log_odds = np.where(lost > 0, log_mass - np.log(-np.expm1(log_mass)), np.nan)
    of_rows = first**2 + second**2 / (excess + 2 - skewness**2)
    discord = n * (deviance(lost / n, log_odds) + of_rows)
    each = {"lost": lost, "log_odds": log_odds, "discord": discord}

    kept = found.converged & definite & ~(discord > CHANCE)
    each = {name: values[kept] for name, values in each.items()}
    loglik = found.loglik - n * np.log(sets.sd)
    return [sets.taken(kept).solved(mean[kept, None], sd[kept] ** 2, modes[kept], loglik[kept], each, cautions)]


def _by_rows(
    plan: ManyPlan, sets: Projected, u: Array, ends: Array, view: View | None, cautions: dict[int, str]
) -> list[Solved]:
    """For censored rows, or rows with predictors."""
    stack, block = sets.stack, sets.stack.block
    count, slopes = len(ends), len(plan.design.slopes)
    if not count:
        return []
    low, high = (np.array(end[:, 0]) for end in block.boxes[:2]) if block.boxes else (u, u)
    weights = np.ones(len(u)) if block.weights is None else block.weights
    places = np.arange(count)[:, None] + np.arange(2)
    places[~np.isfinite(ends).any(1)] = 0
    if view:
        ends, places = Direction(slopes, sets.along[0]).limits(view, block), stack.spans
    each: Parts = {"along": sets.along, "examples": stack.examples}
    kept = np.ones(count, bool)
    if block.boxes:
        each["kinds"] = kinds = _kinds(plan, stack, block.boxes, cautions)
        kept = (kinds[:, MISSING] == 0) & ((kinds[:, [EXACT, BETWEEN]].sum(1) > 0) | kinds[:, BELOW:BETWEEN].all(1))
    solver = highest_of_two if block.boxes and places.any() else solved
    found = solver(
        CensoredRows(block.x, low, high, weights, np.ascontiguousarray(ends)),
        CensoredSets(stack.spans, places, np.full(count, np.nan)),
        np.column_stack([sets.coef, sets.sd]),
        stack.moments.mean[:, :slopes],
    )
    modes, definite = _modes(found)
    kept &= found.converged & definite
    each |= zip(MAXIMUM, found.maximum, strict=True)
    each = {name: values[kept] for name, values in each.items()}
    sets, estimate, modes = sets.taken(kept), found.estimate[kept], modes[kept]
    modes /= sets.sd[:, None, None]
    modes[..., -1] /= sets.sd[:, None]
    change = (estimate[:, :-1] - sets.coef) / sets.sd[:, None]
    return [sets.solved(change, (estimate[:, -1] / sets.sd) ** 2, modes, found.loglik[kept], each, cautions)]


def _kinds(plan: ManyPlan, stack: Stack, boxes: Boxes, cautions: dict[int, str]) -> Array:
    """The weight of each kind of cell in each set. It adds to the `cautions` for any pile of exact values."""
    found = boxes.tallies(stack.block.weights, stack.spans)
    design = plan.design
    names = tuple(map(design.label, design.outcomes)) if plan.regression else design.names
    if stack.companions.low is not None or stack.companions.high is not None:
        for s in np.flatnonzero(found.ties.max((1, 2)) >= PILE).tolist():
            piles = Piles.of(found.ends[s], found.ties[s], boxes.taken(slice(*stack.spans[s])))
            if message := pile_warning(piles, names):
                cautions.setdefault(int(stack.which[s]), message)
    return found.weights[..., 0]


def _modes(found: OneOutcome) -> tuple[Array, Array]:
    """Independent errors in the coefficients and the variance, and a mask of the sets whose information is definite.

    A step (δ, g) adds sd·δ to the coefficients about their centre, and −2g·sd² to the variance.
    """
    modes, pivots = whitened(found.sums.information)
    sd = found.state.trial[:, -1]
    modes *= sd[:, None, None]
    modes[..., -1] *= -2 * sd[:, None]
    if found.has_intercept:
        modes[..., 0] -= np.einsum("smj,sj->sm", modes[..., 1:-1], found.state.centre)
    return modes, pivots > 0
