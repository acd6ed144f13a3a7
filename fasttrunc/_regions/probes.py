"""Where a copy cannot promise that a function stays the same, a few points with their answers check it."""

import contextlib
from collections.abc import Callable

import numpy as np

from .._base.types import Array
from .._kernels.membership import INSIDE, OUTSIDE
from .program import Compiled, Indicator, MembershipOracle, evaluate

Probes = dict[int, tuple[Array, Array, bool]]  # by dimension: points, their answers, and whether they hug the edge

_KEPT = 16  # points on each side
_CLOUD = np.geomspace(0.25, 8, 64)[:, None]  # how far the first points stray, in standard deviations
# Three rounds of eight steps bracket an edge to 1/512 of a segment: any change that would move a fit crosses a probe.
_ROUNDS, _STEPS = 3, 8


class UserIndicator(Indicator):
    """An indicator that runs the user's code. If it `may_change`, its first use leaves probes."""

    may_change = True

    def __init__(self, probes: Probes | None) -> None:
        self.probes = dict(probes or {})

    def wants(self, width: int, *, final: bool) -> bool:
        """Whether it lacks probes of this dimension, or has only rough ones when `final` ones are offered."""
        return self.may_change and (width not in self.probes or final > self.probes[width][2])

    def record(self, points: Array, answers: Array, *, final: bool) -> None:
        """Keep the first few points on each side."""
        kept = np.concatenate([np.flatnonzero(answers == side)[: _KEPT * (1 + final)] for side in (True, False)])
        self.probes[points.shape[1]] = points[kept], answers[kept], final

    def verify(self, compile: Callable[[list[BaseException]], Compiled]) -> None:
        """Raise unless every probe gets the answer that it got at first."""
        for points, answers, _ in list(self.probes.values()):
            if len(changed := np.flatnonzero(evaluate(compile, points) != answers)):
                point = np.array2string(points[changed[0]], precision=6, threshold=6, separator=", ")
                raise ValueError(
                    f"the oracle has changed since its first use: it held {point} to be "
                    f"{'inside' if answers[changed[0]] else 'outside'}, and now does not. Its code or a value that it "
                    "reads was edited or differs in this process, or it is random. Make a new Oracle after a change, "
                    "and pass the values that it needs as args"
                )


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
    state = np.zeros(len(points), np.int64)
    for k, ((indicator, columns), onward) in enumerate(zip(oracle.program.cuts, oracle.program.next, strict=True)):
        if np.isin(state, (INSIDE, OUTSIDE)).all():
            return
        if len(seen := points[state == k][:, columns]):
            answers = evaluate(indicator.compile, seen)
            state[state == k] = np.where(answers, *onward)
            if isinstance(indicator, UserIndicator) and indicator.wants(len(columns), final=final):
                indicator.record(seen, answers, final=final)
