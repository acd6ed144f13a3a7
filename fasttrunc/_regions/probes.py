"""Where a copy cannot promise that a function stays the same, a few points with their answers check it."""

import contextlib
from collections.abc import Callable

import numpy as np

from .._base.types import Array
from .program import Compiled, Indicator, MembershipOracle, evaluate, show_point

Probes = dict[int, tuple[Array, Array, bool]]  # by dimension: points, their answers, and whether they hug the edge

USE_SELECTION = ". If that is the probability of being recorded, use Selection(func)"
_KEPT = 16  # points on each side
_CLOUD = np.geomspace(0.25, 8, 64)[:, None]  # how far the first points stray, in standard deviations
# Three rounds of eight steps bracket an edge to 1/512 of a segment. So any change that would move a fit crosses a
# probe.
_ROUNDS = 3
_STEPS = 8  # in each round
_SAME = 1e-5  # relative: a probability may round otherwise in another block, or on another machine


class UserIndicator(Indicator):
    """An indicator that runs the user's code. If it `may_change`, its first use leaves probes."""

    may_change = True

    def __init__(self, probes: Probes | None, soft: bool) -> None:
        self.probes = dict(probes or {})
        self.soft = soft

    def wants(self, width: int, *, final: bool) -> bool:
        """Whether it lacks probes of this dimension, or has only rough ones when `final` ones are offered."""
        return self.may_change and (width not in self.probes or final > self.probes[width][2])

    def record(self, points: Array, answers: Array, *, final: bool) -> None:
        """Keep the first few points on each side."""
        kept = np.concatenate([np.flatnonzero((answers > 0) == side)[: _KEPT * (1 + final)] for side in (True, False)])
        self.probes[points.shape[1]] = points[kept], answers[kept], final

    def verify(self, compile: Callable[[list[BaseException]], Compiled]) -> None:
        """Raise unless every probe gets the answer that it got at first."""
        for points, answers, _ in list(self.probes.values()):
            if len(changed := np.flatnonzero(differ(evaluate(compile, points), answers))):
                then = answers[changed[0]]
                held = f"have probability {then:.6g}" if self.soft else "be inside" if then else "be outside"
                raise ValueError(
                    f"the oracle has changed since its first use: it held {show_point(points[changed[0]])} to "
                    f"{held}, and now does not. Its code or a value that it "
                    "reads was edited or differs in this process, or it is random. Make a new Oracle after a change, "
                    "and pass the values that it needs as args"
                )


def differ(first: Array, second: Array) -> Array:
    """Which of two sets of answers disagree."""
    return ~np.isclose(first * 1.0, second * 1.0, _SAME, _SAME**3)


def probe_rows(oracle: MembershipOracle, rows: Array, inside: Array) -> None:
    """Leave probes from rows that were just tested."""
    if _wanted(oracle, final=False):
        _record(oracle, np.concatenate([rows[inside][:_KEPT], rows[~inside][:_KEPT]]), final=False)


def probe_edge(oracle: MembershipOracle, centre: Array, sd: Array, examples: Array) -> None:
    """Leave probes on both sides of the region's edge, near these data."""
    if not _wanted(oracle, final=True):
        return
    points = np.vstack([examples[:_KEPT], centre])
    cloud = centre + sd * _CLOUD * np.random.default_rng(0).standard_normal((len(_CLOUD), len(centre)))
    with contextlib.suppress(Exception):  # the fit itself may never ask about such points
        wider = np.vstack([points, cloud])
        inside = oracle.contains(wider)
        if inside.any() and not inside.all():
            ends = (np.resize(wider[side], (_KEPT, len(centre))) for side in (inside, ~inside))
            wider = np.vstack([*_bracket(oracle, *ends), wider])
        points = wider
    with contextlib.suppress(Exception):  # the caller's own use will raise it, where it matters
        _record(oracle, points, final=True)


def _bracket(oracle: MembershipOracle, near: Array, far: Array) -> tuple[Array, Array]:
    """Close in on an edge between each pair, then step back so that rounding cannot flip an answer."""
    for _ in range(_ROUNDS):
        step = (far - near) / _STEPS
        grid = near[:, None] + np.arange(1, _STEPS)[:, None] * step[:, None]
        inside = oracle.contains(grid.reshape(-1, near.shape[1])).reshape(len(near), -1)
        near = near + np.cumprod(inside, axis=1).sum(1, keepdims=True) * step
        far = near + step
    return near - step / 2, far + step / 2


def _wanted(oracle: MembershipOracle, *, final: bool) -> bool:
    cuts = oracle.program.cuts
    return any(isinstance(f, UserIndicator) and f.wants(len(columns), final=final) for f, columns in cuts)


def _record(oracle: MembershipOracle, points: Array, *, final: bool) -> None:
    """Walk the program, so that each cut sees only the points that reach it."""
    reached = {0: np.ones(len(points), bool)}
    for k, ((indicator, columns), onward) in enumerate(zip(oracle.program.cuts, oracle.program.next, strict=True)):
        if k in reached and len(rows := np.flatnonzero(reached.pop(k))):
            answers = evaluate(indicator.compile, seen := points[rows][:, columns])
            for target, taken in zip(onward.tolist(), (answers > 0, answers < 1), strict=True):
                reached.setdefault(target, np.zeros(len(points), bool))[rows[taken]] = True
            if isinstance(indicator, UserIndicator) and indicator.wants(len(columns), final=final):
                indicator.record(seen, answers, final=final)
