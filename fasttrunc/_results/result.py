"""What the results of `fit` and `regress` share."""

import copy
import math
from functools import partial
from typing import ClassVar, NamedTuple, Self, cast

import numpy as np
from scipy import special

from .._base import checks
from .._base.lazy import lazy
from .._base.types import Array
from .._data.companions import Companions
from .._data.design import Design
from .._data.kept import Kept
from .._data.reader import Reader
from .._data.scan import Scan
from .._display import summary
from .._display.marks import Cells
from .._estimate.by_rows.records import RowEvidence
from .._estimate.count import Counted
from .._estimate.outcome import Status
from .._inference.intervals import UNCUT, IntervalKind, Intervals, Quantity
from .._inference.standard_errors import StoredInformation
from .._inference.uncertainty import correlations
from .._moments import Moments
from .._regions.region import Region
from .._stored import Stored, read_only
from .._warnings import ConvergenceWarning, caution
from .cell_counts import CellCounts, any_hidden, counts_of, facts, kind_of
from .check import Check, Scanned
from .evidence import OfMoments, OfRows

_FREQUENCIES = "taken as frequencies, of {:,} rows. If they are sampling weights, the errors are wrong"


class Ending(NamedTuple):
    """How a fit ended, and what a fit row by row kept. The fields are as in `Result`."""

    status: Status
    mc_error: float
    n_draws: int
    method: str
    reason: str
    summed: RowEvidence | None = None
    typical: Array | None = None
    counted: Counted | None = None
    information: StoredInformation | None = None


class RowFacts(NamedTuple):
    """What a result keeps of its rows, beside their moments. The fields are as in `Result`."""

    cells: CellCounts | None = None
    weighted: int | None = None
    kept: Kept = Kept()

    @classmethod
    def of(cls, reader: Reader | None, scan: Scan | None) -> "RowFacts":
        """From the rows that were read, if there were any."""
        if reader is None or scan is None:
            return cls()
        weighted = None if reader.companions.weights is None else scan.rows - scan.dropped.rows
        return cls(
            counts_of(reader.companions, scan.census and scan.census.weights.sum(1).tolist(), scan.dropped.rows),
            weighted,
            Kept.of(reader, scan),
        )


class Result(Stored):
    """Subclasses give `cov`, and the `_evidence`."""

    _fields: ClassVar[tuple[str, ...]] = (
        "status",
        "mc_error",
        "n_draws",
        "method",
        "_data",
        "_reason",
        "_summed",
        "_typical",
        "_counted",
        "_cells",
        "_weighted_rows",
    )
    status: Status
    mc_error: float
    n_draws: int
    method: str
    _data: Moments
    _reason: str
    _summed: RowEvidence | None  # what a fit row by row kept
    _typical: Array | None  # the variances of a typical row's measurement errors
    _counted: tuple[float, ...] | None  # the fields of a `Counted`; up to format 3, the first two
    _cells: CellCounts | None
    _weighted_rows: int | None  # how many rows there were, if they had weights
    _kept = Kept()  # the rows' companions, which are not stored
    cov: Array
    _evidence: OfMoments | OfRows

    def _record(self, ending: Ending, data: Moments, rows: RowFacts) -> None:
        self.status = ending.status
        self.mc_error = ending.mc_error
        self.n_draws = ending.n_draws
        self.method = ending.method
        self._reason = ending.reason
        self._summed = ending.summed
        self._typical = ending.typical
        self._counted = ending.counted and tuple(ending.counted)
        self._data = data
        self._kept = rows.kept
        self._weighted_rows = rows.weighted
        self._cells = rows.cells

    def _announced(self) -> Self:
        """Warn the caller of `fit` or `regress` of a failure, or of a singular estimate."""
        if not self.converged:
            caution(f'status "{self.status}": {self._reason}', ConvergenceWarning)
        else:
            caution(self._reason)
        return self

    def _without_rows(self) -> Self:
        """A copy that keeps no companions, as its pickle would not."""
        other = copy.copy(self)
        del vars(other)["_kept"]
        return other

    @property
    def converged(self) -> bool:
        """Whether `status` is "converged"."""
        return self.status == "converged"

    @property
    def n_samples(self) -> float:
        """The number of rows, or their total weight."""
        return self._data.n

    @property
    def log_mass(self) -> float:
        """The log of `mass`; −inf if the fit failed in a region that cannot be sampled."""
        return self._evidence.log_mass

    @property
    def mass(self) -> float:
        """The share of the population that is recorded: n / Σ 1/αᵢ, where rows have their own masses αᵢ."""
        return math.exp(self.log_mass)

    @property
    def loglik(self) -> float:
        """The truncated log-likelihood, summed over the rows; NaN if `log_mass` is −inf."""
        return self._evidence.loglik

    @property
    def loglik_error(self) -> float:
        """One standard error of the simulation in `loglik`; 0 where that is exact, and NaN where it is NaN."""
        return self._evidence.loglik_error

    @property
    def cov_se(self) -> Array:
        """The standard errors of `cov`."""
        return read_only(self._evidence.uncertainty.standard_errors[1])

    @lazy
    def corr(self) -> Array:
        """The correlations before truncation; NaN for a column with no variance."""
        return read_only(correlations(self.cov)[0])

    @property
    def corr_se(self) -> Array:
        """The standard errors of `corr`."""
        return read_only(self._evidence.uncertainty.corr_se)

    def check(
        self,
        data: object,
        *,
        weights: object = None,
        errors: object = None,
        censored: object = None,
        missing: object = None,
    ) -> Check:
        """Test whether the rows agree with a normal population, cut by the region as it was stated.

        It looks at the shape along each column and along the directions that the region distorts, allowing for
        the fitted parameters; and for parts of the region that hold no rows. Rounded values are allowed for.
        Censored and missing cells are drawn from the fit, so they can show no misfit.
        It also tests whether the rows agree with any `n_outside`.

        Parameters
        ----------
        data : array_like, DataFrame, or Dask array or frame
            The rows that were fitted. Of very many, an even sample is compared.
        weights, errors, censored, missing : optional
            By default copies of those that the fit was given, which find their rows in any order.
            A pickle does not keep them.

        Returns
        -------
        Check
            With `pvalue`, `findings`, `skew_shift` and `plot()`. It prints as a report.
        """
        if isinstance(data, Moments):
            raise TypeError("a check needs the rows themselves: their Moments always agree with the fit")
        if self._summed and self._typical is not None and errors is None and self._kept.companions.errors is None:
            raise ValueError("the fit had errors, which a pickle does not keep: pass them as errors=")
        kept = (
            self._kept if self._summed else self._kept._replace(companions=self._kept.companions._replace(errors=None))
        )
        passed = {"censored": censored, "missing": missing}
        for name in self._cells["limits"] if self._cells and not kept.companions.hides else ():
            if passed[name] is None:
                raise ValueError(f"the fit had limits in {name}=, which a pickle does not keep: pass them again")
        missing = (self._cells["missing"] if self._cells else "raise") if missing is None else missing
        given = Companions.of(weights, errors if self._summed else None, censored, missing)
        left_out = []
        if any_hidden(self._cells):
            left_out.append("Censored and missing cells were drawn from the fit, so they can show no misfit.")
        if self._counted and math.isnan(Counted(*self._counted).discord):
            left_out.append("The count of the rows outside was not tested.")
        return self._check(partial(kept.scanned, data, given), " ".join(left_out))

    def _cells_of(self, data: object, design: Design) -> tuple[Array, Cells] | None:
        """For a picture: the design's table, and its outcomes. None if the fit hid no cell, or these are other rows."""
        if not any_hidden(self._cells):
            return None
        try:
            rows = self._kept.limited(data, design).whole()
        except ValueError:
            return None
        return rows.boxes and (rows.boxes.raw, Cells(rows.boxes.low, rows.boxes.high))

    def _check(self, scanned: Scanned, left_out: str) -> Check:
        raise NotImplementedError

    @property
    def _intervals(self) -> Intervals:
        typical = np.diag(np.zeros(len(self.cov)) if self._typical is None else self._typical)
        return Intervals(self._evidence.uncertainty, typical, self.mass**UNCUT if any_hidden(self._cells) else 0.0)

    def _conf_int(self, level: float, of: str, method: IntervalKind, first: str, columns: int | None = None) -> Array:
        """For the first `columns`, or all. `first` is what the coefficients are called."""
        if checks.positive(level, "level") >= 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}")
        if of not in (first, "cov", "corr"):
            raise ValueError(f'of must be "{first}", "cov" or "corr", not {of!r}')
        if method not in ("wald", "natural"):
            raise ValueError(f'method must be "wald" or "natural", not {method!r}')
        known = self._evidence.uncertainty
        d = len(self.cov[:columns])
        out = np.empty((len(known.coef) if of == first else d, d, 2))
        i, j = np.indices(out.shape[:2]).reshape(2, -1) if of == first else np.triu_indices(d)
        quantity = "coef" if of == first else cast(Quantity, of)
        ends = self._intervals.limits(quantity, method, special.ndtri((1 + level) / 2), (i, j))
        out[i, j] = ends
        if of != first:
            out[j, i] = ends
        return out

    def _summary(
        self,
        model: str,
        region: Region,
        tables: list[summary.TextTable],
        names: list[str],
        naive: Array,
        note: str = "",
    ) -> str:
        """Add the facts, and the correlations beside those of the `naive` covariance."""
        error = self.loglik_error
        uncut = any_hidden(self._cells) and region._is_everything
        known = {
            "region": repr(region),
            "rows": f"{self.n_samples:,.10g}" + ("" if self._typical is None else ", with measurement errors"),
            **({"weights": _FREQUENCIES.format(self._weighted_rows)} if self._weighted_rows else {}),
            **({"rows outside": f"{self._counted[0]:,.10g}"} if self._counted else {}),
            **facts(self._cells),
            "mass kept": summary.probability(self.log_mass),
            "log-likelihood": f"{self._evidence.loglik:,.6g}" + (f" ± {error:.1g}" if error > 0 else "") + note,
            "method": f"{self.method}, {self.n_draws:,} oracle calls",
            "simulation error": f"{self.mc_error:.2g} standard errors",
        }
        if uncut:
            del known["region"], known["mass kept"]
        title = f"{kind_of(self._cells) if uncut else 'Truncated'} {model}"
        if 1 < len(self.cov) <= summary.CORRELATED:
            ends = self._conf_int(0.95, "corr", "natural", "")
            tables = [*tables, summary.correlations(names, self.corr, self.corr_se, ends, correlations(naive)[0])]
        return summary.render(title, self.status, self._reason, known, tables)

    def _of_rows(self, coef: Array) -> OfRows:
        assert self._summed is not None
        return OfRows(self._summed, coef, self.cov, (1 + self.mc_error**2) / self.n_samples)
