"""Every data set goes by the first route that takes it: kernels, a shared profile or pool, or its own fit."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from typing import TypeVar

import numpy as np

from .._base.runtime import Runner
from .._base.types import Array
from .._display.progress import counting_bar
from .._regions.region import Region
from .by_kernel import LineCuts, by_kernels
from .by_sharing import FEWEST, Summaries, by_sharing
from .collected import Results
from .data_sets import DataSets
from .one_by_one import one_by_one
from .plan import ManyPlan
from .solved import Solved
from .stack import Stack, runs_of, stacks_of

T = TypeVar("T")

_SHARED_SETS = 8192  # that are compared with each other for a shared pool
_VALUE_WORK = 3.0  # for each value in a stack


def solve_many(plan: ManyPlan, sets: DataSets, regions: list[Region], counts: Array | None) -> Results:
    """There is one region for all the sets, or one for each."""
    options = plan.options
    seed = int(options.rng.bit_generator.random_raw()) >> 1
    cuts = LineCuts.of(plan, regions)
    left = np.ones(len(sets), bool)
    parts, alone = [], []
    with Runner(options.workers, options.executor) as runner, counting_bar(options.progress, len(sets)) as done:
        for part in _together(plan, sets, regions, cuts, counts, runner):
            left[part.which] = False
            parts.append(part)
            done(len(part.which))
        for each in one_by_one(plan, sets, np.flatnonzero(left), regions, counts, seed, runner):
            alone.append(each)
            done(1)
    return Results._of(plan, sets.groups, regions, seed, parts, alone)


def _together(
    plan: ManyPlan, sets: DataSets, regions: list[Region], cuts: LineCuts, counts: Array | None, runner: Runner
) -> Iterator[Solved]:
    """The sets that need no fit of their own."""
    if not plan.suits_stacks(sets):
        return
    width = len(plan.design.table_names)
    runs = runs_of(sets, width)

    def each_stack(func: Callable[[Stack], T], some: list[range]) -> Iterator[T]:
        work = _VALUE_WORK * width * sum(float(sets.sizes[run.start : run.stop].sum()) for run in some)
        tasks = ((plan, sets, run, func) for run in some)
        return (each for found in runner.map(_of_run, None, tasks, work, local=True) for each in found)

    if cuts.along.any():
        yield from (part for parts in each_stack(partial(by_kernels, plan, cuts, counts), runs) for part in parts)
        return
    if len(regions) > 1 or len(sets) < FEWEST or plan.regression or counts is not None or plan.options.restarts > 1:
        return
    if sets.companions.hides:
        return
    summed = partial(Summaries.of, plan, plan.view(regions[0]))
    oracle = plan.program(regions[0]).compile()
    for _, some in groupby(runs, lambda run: run.start // _SHARED_SETS):
        kinds: dict[tuple[object, ...], list[Summaries]] = {}
        # If the user's function raises, the sets' own fits show which of them that concerns.
        with contextlib.suppress(*([] if oracle.program.built_in else [Exception])):
            for part in each_stack(summed, list(some)):
                if len(part.log_chance):
                    kinds.setdefault((part.witnesses.shape[1], *part.stack.companions.given()), []).append(part)
            for parts in kinds.values():
                yield from by_sharing(plan, oracle, Summaries.joined(parts), runner, plan.options.rng)


def _of_run(_: None, plan: ManyPlan, sets: DataSets, run: range, func: Callable[[Stack], T]) -> list[T]:
    """A bad set's numbers are NaN, and it is left to its own fit."""
    with np.errstate(all="ignore"):
        return [func(stack._replace(portable=plan.portable)) for stack in stacks_of(plan, sets, run)]
