"""The route that takes any data set: its own fit, which learns from the one before it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.runtime import Runner
from .._base.types import Array
from .._estimate.by_moments.reduced_fit import Earlier
from .._regions.region import Region
from .._results.fit_result import FitResult
from .._results.result import Result
from .._warnings import withheld
from .data_sets import DataSet, DataSets
from .plan import ManyPlan

_CHAIN = 16  # the most sets in one task. Each learns from the one before, and the first from the very first set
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
    shares_region: bool


def one_by_one(
    plan: ManyPlan, sets: DataSets, which: Array, regions: list[Region], counts: Array | None, seed: int, runner: Runner
) -> Iterator[Alone]:
    """The seed of each set's fit depends on its position alone."""

    def members(positions: Array) -> Iterator[_Member]:
        for i in positions.tolist():
            count = None if counts is None or np.isnan(counts[i]) else float(counts[i])
            yield _Member(i, sets.one(i), regions[i % len(regions)], count, len(regions) == 1)

    earlier = None
    first = 0
    with Runner(runner.workers) as local:
        for alone in _chained(plan, members(which[:_CHAIN]), seed, local, None):
            first += 1
            yield alone
            if not isinstance(alone.result, Exception):
                earlier = _learned(alone.result)
                break
        size = min(len(which) // _TASKS + 1, _CHAIN)
        chains = (members(which[start : start + size]) for start in range(first, len(which), size))
        if not runner.remote:
            for chain in chains:
                yield from _chained(plan, chain, seed, local, earlier)
            return
    portable = replace(plan, options=replace(plan.options, executor=None))
    for done in runner.map(_on_worker, None, ((portable, list(chain), seed, earlier) for chain in chains), np.inf):
        yield from done


def _on_worker(_: None, plan: ManyPlan, chain: list[_Member], seed: int, earlier: Earlier | None) -> list[Alone]:
    with Runner(1) as runner:
        return list(_chained(plan, iter(chain), seed, runner, earlier))


def _chained(
    plan: ManyPlan, chain: Iterator[_Member], seed: int, runner: Runner, earlier: Earlier | None
) -> Iterator[Alone]:
    for position, own, region, count, shares_region in chain:
        result: Result | Exception
        with withheld() as cautions:
            try:
                result = plan.fitted(own, region, count, [seed, position], runner, earlier if shares_region else None)
            except Exception as error:  # even one from the user's own oracle must cost no other set its result
                result = error.with_traceback(None)
            else:
                result = result._without_rows()
                earlier = _learned(result) or earlier
                if result.converged:
                    result._announced()
        yield Alone(position, result, cautions[0][1] if cautions else None)


def _learned(result: Result) -> Earlier | None:
    if not (isinstance(result, FitResult) and result.converged and result.distribution._hint):
        return None
    law = result._measured or result.distribution
    return Earlier(law._findings, law.mean, law.cov)
