"""The route that takes any data set: its own fit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.runtime import Runner
from .._base.types import Array
from .._regions.region import Region
from .._results.result import Result
from .._warnings import withheld
from .data_sets import DataSet, DataSets
from .plan import ManyPlan

_TASK_SETS = 16  # the most sets in one task
_TASKS = 32  # that the sets are cut into, if there are enough


class Alone(NamedTuple):
    """One set's result or error, and its first warning."""

    position: int
    result: Result | Exception
    caution: str | None


class _Member(NamedTuple):
    position: int
    own: DataSet
    region: Region
    n_outside: float | None


def one_by_one(
    plan: ManyPlan, sets: DataSets, which: Array, regions: list[Region], counts: Array | None, seed: int, runner: Runner
) -> Iterator[Alone]:
    """The seed of each set's fit depends on its position alone."""

    def members(positions: Array) -> Iterator[_Member]:
        for i in positions.tolist():
            count = None if counts is None or np.isnan(counts[i]) else float(counts[i])
            yield _Member(i, sets.one(i), regions[i % len(regions)], count)

    if not runner.remote:
        yield from (_fitted(plan, member, seed, runner) for member in members(which))
        return
    size = min(len(which) // _TASKS + 1, _TASK_SETS)
    portable = replace(plan, options=replace(plan.options, executor=None))
    tasks = ((portable, list(members(which[first : first + size])), seed) for first in range(0, len(which), size))
    for done in runner.map(_on_worker, None, tasks, np.inf):
        yield from done


def _on_worker(_: None, plan: ManyPlan, members: list[_Member], seed: int) -> list[Alone]:
    with Runner(1) as runner:
        return [_fitted(plan, member, seed, runner) for member in members]


def _fitted(plan: ManyPlan, member: _Member, seed: int, runner: Runner) -> Alone:
    result: Result | Exception
    with withheld() as cautions:
        try:
            result = plan.fitted(member.own, member.region, member.n_outside, [seed, member.position], runner)
        except Exception as error:  # even one from the user's own oracle must cost no other set its result
            result = error.with_traceback(None)
        else:
            result = result._without_rows()
            if result.converged:
                result._announced()
    return Alone(member.position, result, cautions[0][1] if cautions else None)
