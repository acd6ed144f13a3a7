"""From the user's arguments to checked moments: everything that can be refused is refused here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.lazy import lazy
from .._base.runtime import Runner
from .._base.types import Array, Names
from .._data import labels, measurement_errors, per_cell
from .._data.companions import Companions
from .._data.findings import column_name, refuse_unseen
from .._data.reader import Reader
from .._data.scan import Scan
from .._estimate.count import NOTHING_OUTSIDE, Count
from .._estimate.family import Family
from .._moments import Moments
from .._regions.probes import probe_edge
from .._regions.program import MembershipOracle, Program
from .._regions.region import Region
from .._regions.structure import reduce


@dataclass(frozen=True)
class Problem:
    """What is to be fitted. `scan` and `reader` are there unless the data were `Moments`."""

    moments: Moments
    oracle: MembershipOracle
    known_mean: Array | None
    known_cov: Array | None
    examples: Array
    errors: Array | None = None  # their variances, if all rows have the same
    scan: Scan | None = None
    reader: Reader | None = None
    n_outside: float | None = None

    @property
    def count(self) -> Count | None:
        """The likelihood's term for the rows that were lost, if they were counted."""
        return None if self.n_outside is None else Count(self.n_outside / self.moments.n)

    @property
    def family(self) -> Family | None:
        """The free parameters, if there are any."""
        return Family.of(self.known_mean, self.known_cov)

    @property
    def log_chance(self) -> float | None:
        """As in `Scan`; None if a selection's moments came without their rows."""
        return self.scan.log_chance if self.scan else None if self.oracle.soft else 0.0

    @lazy
    def naive(self) -> tuple[Array, Array]:
        """The estimate that ignores the truncation."""
        return naive_normal(self.moments, self.known_mean, self.known_cov)

    def rows_at(self, fractions: Array) -> Array:
        """The rows found at these fractions of the total weight."""
        assert self.reader is not None
        return self.reader.rows_at(fractions)

    def rank_warning(self, rank: int) -> str | None:
        """Describe data that span fewer dimensions than they have columns."""
        cov = self.naive[1]
        names = self.moments._names
        if rank == len(cov):
            return None
        if rank < (n := self.moments.n) <= len(cov) - (self.known_mean is not None):
            return (
                f"the data have {n:g} rows for {len(cov)} columns, so the covariance is singular, of rank {rank}. "
                "For one that can be inverted, use shrunk_cov(). Rows are observations: are the data transposed?"
            )
        constant = [column_name(int(j), names) for j in np.flatnonzero(cov.diagonal() == 0)]
        causes = [f"constant columns ({', '.join(constant[:8])})"] if constant else []
        if rank + len(constant) < len(cov):
            causes.append("collinear columns")
        return (
            f"the data have {' and '.join(causes)}, so their rank is {rank}, not {len(cov)}. "
            "They are fitted in the subspace that they span, and the covariance is singular."
        )


def naive_normal(data: Moments, known_mean: Array | None, known_cov: Array | None) -> tuple[Array, Array]:
    """The mean and covariance that fit the data best, with any known part in place."""
    mean, cov = data.mean, data.cov
    if known_mean is not None:
        cov = cov + np.outer(mean - known_mean, mean - known_mean)
        mean = known_mean
    return mean, cov if known_cov is None else known_cov


def read_problem(
    data: Any,
    region: Region,
    companions: Companions,
    known_mean: object,
    known_cov: object,
    n_outside: object,
    runner: Runner,
    method: str = "auto",
) -> Problem:
    """Check what is cheap first, then read the rows once."""
    region._refuse_limits_by_row()
    lost = None if n_outside is None else check.amount(n_outside, "n_outside")
    weights, errors = companions.weights, companions.errors
    reader = None if isinstance(data, Moments) else Reader(data, companions)
    if reader is None and companions.robust:
        raise ValueError("robust errors need the score of each row, so they need the rows themselves, not Moments")
    if reader is None and weights is not None:
        raise ValueError("weights cannot be applied to Moments: pass them to Moments.of")
    if reader is None and (companions.hides or companions.missing != "raise"):
        raise ValueError("censored= and missing= need the rows themselves: Moments do not say which cells were hidden")
    if method == "paper" and (reader is None or reader.table is None):
        raise ValueError('method="paper" takes a row a step, so it needs rows in memory, not Moments or Dask data')
    d, names = (reader.d, reader.names) if reader else (len(data.mean), data._names)
    mean, cov = checked_known(known_mean, known_cov, d, names, *region._label_orders)
    spread_by_count = bool(lost) and d == 1 and reader is not None and errors is None and mean is None
    spare = None if cov is not None or spread_by_count else int(mean is None)
    reduces = method == "auto" and errors is None and not companions.hides
    refuse_few = partial(_refuse_few, d=d, spare=spare, program=lambda: region._program(d, names) if reduces else None)
    if reader and reader.table and weights is None:
        refuse_few(reader.table.n)
    oracle = region._program(d, names).compile()
    if lost and not oracle.soft and not oracle.program.deciding_columns:
        raise ValueError(NOTHING_OUTSIDE)

    if reader is None:
        shared = None if errors is None else _shared_errors(errors, d, names)
        problem = Problem(data, oracle, mean, cov, np.empty((0, d)), _variances(shared))
        refuse_few(data.n)
        if not oracle.contains(data.mean[None])[0] and oracle.program.convex:
            raise ValueError("the mean of these moments lies outside the region, so their rows cannot lie inside")
    else:
        scan = reader.scan(oracle, runner)
        refuse_few(scan.sums.n)
        moments = Moments._from_sums(scan.sums, names)
        examples = np.array(scan.examples)
        problem = Problem(moments, oracle, mean, cov, examples, _variances(reader.shared_errors), scan, reader)
    if problem.scan and problem.scan.census and problem.family:
        refuse_unseen(problem.scan.census, names, pairs=cov is None)
    if not (problem.naive[1].diagonal().any() or spread_by_count):
        raise ValueError("the data have no variation at all: every row is the same")
    probe_edge(oracle, problem.moments.mean, np.sqrt(problem.naive[1].diagonal()), problem.examples)
    if lost is not None and problem.scan and problem.scan.noisy and problem.errors is None:
        raise ValueError(f"n_outside needs errors that all rows share, of shape ({d},): the lost rows' are not known")
    if lost and problem.scan and problem.scan.dropped.rows:  # dropping rows must not change the share that was recorded
        lost *= problem.moments.n / (problem.moments.n + problem.scan.dropped.weight)
    return replace(problem, n_outside=lost)


def checked_known(mean: Any, cov: Any, d: int, names: Names, *orders: Names) -> tuple[Array | None, Array | None]:
    """The known parameters, in the order of the columns. Without `names`, their labels must agree with `orders`."""
    own, mean, cov = labels.conformed_normal(mean, cov, names, ("known_mean", "known_cov"))
    if names is None:
        labels.refuse_two_orders(own, *orders)
    return (
        None if mean is None else check.vector(mean, "known_mean", d),
        None if cov is None else check.covariance(cov, "known_cov", d, definite=True),
    )


def _shared_errors(errors: object, d: int, names: Names) -> Array:
    fitting = per_cell.Fitting(None, d, names)
    if (
        per_cell.entries_of(errors, fitting) is None
        or not (cell := per_cell.resolved("errors", errors, fitting)[0]).shared
    ):
        raise ValueError(f"Moments hold no rows, so their errors must be the same for all, of shape ({d},)")
    return measurement_errors.checked(cell.constant)


def _variances(shared: Array | None) -> Array | None:
    return shared[0] ** 2 if shared is not None and shared.any() else None


def _refuse_few(n: float, d: int, spare: int | None, program: Callable[[], Program | None]) -> None:
    """A fit needs `spare` more rows than it has directions to fit; if that is None, one row will do.

    Given the region's `program`, those are only the directions that it reads.
    """
    if n == 0:
        raise ValueError("the data have no rows, or none with any weight")
    if n >= (least := 1 if spare is None else d + spare):
        return
    why = ""
    if spare is not None and (region := program()):
        reduction = reduce(region, np.ones(d))
        directions = len(reduction.columns) + len(reduction.rows)
        if n >= (least := max(directions, 1) + spare):
            return
        advice = "" if region.built_in else " (if your function ignores some columns, give it columns=)"
        why = f", since the region reads {directions} direction{'' if directions == 1 else 's'}{advice}"
    elif spare is not None:
        why = ", since errors, hidden cells and the other methods fit every direction"
    hint = ". Rows are observations: are the data transposed?" if 1 < n < d and n % 1 == 0 else ""
    raise ValueError(
        f"too few rows: {n:g} sample{'' if n == 1 else 's'} in {d} dimensions, where at least {least} are needed{why}. "
        f"A weight counts as that many rows{hint}"
    )
