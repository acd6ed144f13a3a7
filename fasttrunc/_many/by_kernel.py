"""Data sets that are cut along one direction, or have one censored outcome. They go through the compiled solvers."""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._data.cells import PILE, Boxes, Piles
from .._data.findings import pile_warning
from .._data.scan import Block
from .._estimate.by_moments.on_line import LineFits, counted_lines, matched_lines
from .._estimate.by_rows.one_outcome import AT_ONCE, Direction, highest_of_two, solved
from .._estimate.one_cut import Projected
from .._frame.view import View
from .._integrate.line import profiles
from .._kernels.censored import CensoredRows
from .._kernels.census import BELOW, BETWEEN, EXACT, MISSING
from .._kernels.one_outcome import CensoredSets
from .._kernels.profiles import Profile
from .._regions.region import Region
from .._regions.shapes import Box
from .plan import ManyPlan
from .solved import Parts, Solved
from .stack import Stack, asked, asked_of_intervals, cautions_of, least_squares_of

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


def by_kernels(plan: ManyPlan, intervals: LineCuts, counts: Array | None, stack: Stack) -> list[Solved]:
    """Those sets of a whole stack that the kernels settle. All that is unusual is left to a set's own fit."""
    design, block = plan.design, stack.block
    slopes, k = len(design.slopes), len(design.outcomes)
    if block.boxes and k > 1:
        return []
    along, ends = intervals.of_sets(stack.which)
    plain, log_volume, sound = least_squares_of(design, stack.moments)
    projected = Projected.of(plain, log_volume, along)
    u = _values(block.x[:, slopes : slopes + k], intervals.along if len(intervals.along) == 1 else along, stack)
    if intervals.view:
        strays = asked(intervals.view, stack, slopes + k)
    else:
        judged = np.where(block.boxes.low[:, 0] < block.boxes.high[:, 0], np.nan, u) if block.boxes else u
        strays = asked_of_intervals(judged, ends, projected.sd, stack)
    sound &= (projected.sd > 0) & (strays.outside == 0)
    cautions = cautions_of(stack, strays)
    lost = np.full(len(sound), np.nan) if counts is None else counts[stack.which]

    if plan.regression or block.boxes:
        sound &= (stack.sizes <= AT_ONCE) & (stack.sizes * (slopes + 2) ** 2 < _MOST_WORK) & np.isnan(lost)
        if not sound.any():
            return []
        return [_by_rows(plan, stack.taken(sound), projected.taken(sound), u, ends[sound], intervals, cautions)]

    sound &= (ends[:, 0] < projected.coef[:, 0]) & (projected.coef[:, 0] < ends[:, 1])
    parts = []
    if (kept := sound & np.isnan(lost)).any():
        profile = profiles.of_intervals(ends[kept], np.arange(np.count_nonzero(kept) + 1))
        parts.append(by_profile(stack.taken(kept), projected.taken(kept), profile, {}, cautions))
    if (kept := sound & (lost >= 0) & (stack.dropped == 0)).any():
        sets = projected.taken(kept)
        found = counted_lines((ends[kept] - sets.coef) / sets.sd[:, None], sets.plain.n, lost[kept])
        each = {"lost": lost[kept], "log_odds": found.log_odds, "discord": found.discord}
        parts.append(_of_lines(stack.taken(kept), sets, found, each, cautions))
    return parts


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


def by_profile(stack: Stack, sets: Projected, profile: Profile, each: Parts, cautions: dict[int, str]) -> Solved:
    """For exact rows that share one normal. The profile of u has a line for each set, or one for all."""
    found = matched_lines(profile, np.ascontiguousarray(sets.coef[:, 0]), sets.sd, sets.plain.n)
    return _of_lines(stack, sets, found, each, cautions)


def _of_lines(stack: Stack, sets: Projected, found: LineFits, each: Parts, cautions: dict[int, str]) -> Solved:
    fits = sets.fits(found.mean[:, None], found.variance, found.information)
    loglik = sets.loglik + found.loglik - sets.plain.n * np.log(sets.sd)
    return Solved.of(stack, fits, loglik, each, cautions, found.settled, found.boundary)


def _by_rows(
    plan: ManyPlan, stack: Stack, sets: Projected, u: Array, ends: Array, cuts: LineCuts, cautions: dict[int, str]
) -> Solved:
    """For censored rows, or rows with predictors."""
    block = stack.block
    count, slopes = len(ends), len(plan.design.slopes)
    low, high = (np.array(end[:, 0]) for end in block.boxes[:2]) if block.boxes else (u, u)
    weights = np.ones(len(u)) if block.weights is None else block.weights
    places = np.arange(count)[:, None] + np.arange(2)
    places[~np.isfinite(ends).any(1)] = 0
    if cuts.view:
        ends, places = Direction(slopes, cuts.along[0]).limits(cuts.view, block), stack.spans
    each: Parts = {"examples": stack.examples}
    kept = np.ones(count, bool)
    if block.boxes:
        each["kinds"] = kinds = _kinds(plan, stack, block.boxes, cautions)
        kept = (kinds[:, MISSING] == 0) & ((kinds[:, [EXACT, BETWEEN]].sum(1) > 0) | kinds[:, BELOW:BETWEEN].all(1))
    solver = highest_of_two if block.boxes and places.any() else solved
    found = solver(
        CensoredRows(block.x, low, high, weights, np.ascontiguousarray(ends)),
        CensoredSets(stack.spans, places, np.full(count, np.nan)),
        sets.start,
        stack.moments.mean[:, :slopes],
    )
    each["log_mass"] = found.log_mass
    return Solved.of(stack, found.fits(sets), sets.loglik + found.loglik, each, cautions, kept & found.converged)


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
