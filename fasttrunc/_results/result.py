"""What the results of `fit` and `regress` share."""

import copy
import math
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple, Self, cast

import numpy as np

from .._base import checks
from .._base.lazy import lazy
from .._base.types import Array, Seed
from .._data import dask
from .._data.companions import SUBJECTS, Companions
from .._data.design import Design
from .._data.formula import Formula
from .._data.formula_record import FormulaRecord
from .._data.kept import Kept
from .._data.reader import Reader
from .._data.scan import Scan
from .._display import summary
from .._display.marks import Cells
from .._estimate.by_rows.fitted import Fitted
from .._estimate.count import Counted
from .._estimate.outcome import Status
from .._estimate.record import Record
from .._inference.intervals import UNCUT, IntervalKind, Intervals, Quantity
from .._inference.row_scores import RowScorer
from .._inference.sandwich import RobustRecord
from .._inference.uncertainty import correlations
from .._inference.wald import quantile_of
from .._moments import Moments
from .._regions.region import Region
from .._stored import Stored, read_only
from .._warnings import ConvergenceWarning, caution
from .cell_counts import CellCounts, any_hidden, counts_of, ends_given, facts, kind_of
from .check import Check, Scanned
from .evidence import Evidence, MomentEvidence
from .imputation import Imputer
from .reporting import Reporting

_FREQUENCIES = "taken as frequencies, of {:,} rows. For sampling weights, use sampling_weights="
_NOT_INDEPENDENT = "The check takes the rows for independent ones of equal weight, so its p may be too small."


class Ending(NamedTuple):
    """How a fit ended, and what its solver left. The fields are as in `Result`."""

    status: Status
    mc_error: float
    n_draws: int
    method: str
    reason: str
    record: Record | None = None
    typical: Array | None = None
    counted: Counted | None = None
    variances: Array | None = None


class RowFacts(NamedTuple):
    """What a result keeps of its rows, beside their moments. The fields are as in `Result`."""

    cells: CellCounts | None = None
    weighted: int | None = None
    kept: Kept = Kept()
    portable: dict[str, Any] | None = None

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
            reader.portable(),
        )


class Result(Reporting, Stored):
    """Subclasses give `cov`, and the `_evidence`."""

    _fields: ClassVar[tuple[str, ...]] = (
        "status",
        "mc_error",
        "n_draws",
        "method",
        "_data",
        "_reason",
        "_record",
        "_typical",
        "_counted",
        "_cells",
        "_weighted_rows",
        "_robust",
        "_portable",
    )
    status: Status
    mc_error: float
    n_draws: int
    method: str
    _data: Moments
    _reason: str
    _record: Record | None
    _typical: Array | None  # the variances of a typical row's measurement errors
    _counted: tuple[float, ...] | None  # the fields of a `Counted`; up to format 3, the first two
    _cells: CellCounts | None
    _weighted_rows: int | None  # how many rows there were, if they had weights
    _robust: RobustRecord | None = None
    _portable: dict[str, Any] | None  # as in `Reader`
    _formula: FormulaRecord | None = None
    _kept = Kept()  # the rows' companions, which are not stored
    cov: Array
    _evidence: Evidence

    def _assign(self, ending: Ending, data: Moments, rows: RowFacts) -> None:
        self.status = ending.status
        self.mc_error = ending.mc_error
        self.n_draws = ending.n_draws
        self.method = ending.method
        self._reason = ending.reason
        self._record = ending.record
        self._typical = ending.typical
        self._counted = ending.counted and tuple(ending.counted)
        self._data = data
        self._kept = rows.kept
        self._weighted_rows = rows.weighted
        self._cells = rows.cells
        self._portable = rows.portable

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
    def loglik_error(self) -> float:
        """One standard error of the simulation in `loglik`; 0 where that is exact, and NaN where it is NaN."""
        return self._evidence.loglik_error

    @property
    def cov_se(self) -> Array:
        """The standard errors of `cov`."""
        return read_only(self._errors.standard_errors[1])

    @lazy
    def corr(self) -> Array:
        """The correlations before truncation; NaN for a column with no variance."""
        return read_only(correlations(self.cov)[0])

    @property
    def corr_se(self) -> Array:
        """The standard errors of `corr`."""
        return read_only(self._errors.corr_se)

    def shrunk_cov(self, shrinkage: float | Literal["auto"] = "auto") -> Array:
        """Return `cov` with its correlations shrunk towards 0, which suits data with few rows for each column.

        Parameters
        ----------
        shrinkage : float or "auto", default "auto"
            The share of each correlation that is taken away, from 0 to 1. "auto" is Σ corr_se² / Σ corr², off the
            diagonal (Schäfer and Strimmer, 2005).

        Returns
        -------
        ndarray
            The shape of `cov`, with the same variances.
        """
        others = ~np.eye(len(self.cov), dtype=bool)
        if (share := checks.shrinkage(shrinkage)) is None:
            pairs = others & ~np.isnan(self.corr)
            noise, size = (float(np.sum(each[pairs] ** 2)) for each in (self.corr_se, self.corr))
            if math.isnan(noise):
                raise ValueError("the fit has no standard errors to estimate the shrinkage from: give it as a number")
            share = noise / size if size > noise else 1.0
        return np.where(others, (1 - share) * self.cov, self.cov)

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
        the fitted parameters; for a volatility that the columns share; and for parts of the region that hold no rows.
        Rounded values are allowed for.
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
        if self._by_rows and self._typical is not None and errors is None and self._kept.companions.errors is None:
            raise ValueError("the fit had errors, which a pickle does not keep: pass them as errors=")
        kept = (
            self._kept if self._by_rows else self._kept._replace(companions=self._kept.companions._replace(errors=None))
        )
        passed = {"censored": censored, "missing": missing}
        for name in self._cells["limits"] if self._cells and not kept.companions.hides else ():
            if passed[name] is None:
                raise ValueError(f"the fit had limits in {name}=, which a pickle does not keep: pass them again")
        missing = (self._cells["missing"] if self._cells else "raise") if missing is None else missing
        given = Companions.of(weights, errors if self._by_rows else None, censored, missing)
        left_out = []
        if self._robust and (self._robust["sampled"] or self._robust["clusters"]):
            given = given._replace(sampled=self._robust["sampled"])
            left_out.append(_NOT_INDEPENDENT)
        if any_hidden(self._cells):
            left_out.append("Censored and missing cells were drawn from the fit, so they can show no misfit.")
        if self._counted and math.isnan(Counted(*self._counted).discord):
            left_out.append("The count of the rows outside was not tested.")
        return self._check(partial(kept.scanned, self._expanded(data), given), " ".join(left_out))

    def impute(self, data: object, draws: int | None = None, rng: Seed = None) -> Any:
        """Return the data with each censored or missing cell filled in, given its row, its bounds and the region.

        Means understate the spread, so use draws for anything but a cell's best guess. Draws take the estimate as
        known, so they leave out its own uncertainty.

        Parameters
        ----------
        data : array_like, DataFrame, Series, or Dask array or frame
            Any NaN among the fitted columns is a missing cell. If the fit's limits or errors were given by row, and
            not as names of columns, these must be the rows that were fitted. It is never changed.
        draws : int, optional
            The number of random completions. By default, each cell gets its conditional mean.
        rng : optional
            Anything that `numpy.random.default_rng` takes.

        Returns
        -------
        container or list of them
            Of the same kind as `data`, with its labels. An outcome that a formula transforms is a further column.
        """
        count = None if draws is None else checks.count(draws, "draws")
        if not self.cov.any() or isinstance(data, Moments):
            raise ValueError("cells can be imputed only in rows, and from a fit that has some spread")
        names = [*SUBJECTS, *(["errors"] if self._typical is not None else [])]
        companions = self._companions_for(data if dask.is_dask(data) else self._expanded(data), names)
        formula = Formula(self._formula) if self._formula else None
        imputer = Imputer(
            self._fitted, self._typical, companions._replace(missing="integrate"), self._drops, formula, self._threads
        )
        if count is None:
            return imputer.completed(data, None)
        return [imputer.completed(data, int(seed)) for seed in checks.generator(rng).integers(1 << 62, size=count)]

    @property
    def _threads(self) -> int | None:
        """The fit's `workers`."""
        raise NotImplementedError

    @property
    def _drops(self) -> bool:
        """Whether the fit left out the rows that have a NaN."""
        return self._cells is not None and self._cells["missing"] == "drop"

    def _expanded(self, data: Any) -> Any:
        """With the columns of the formula, if there is one."""
        return Formula(self._formula).expanded(data) if self._formula else data

    def _companions_for(self, data: Any, names: list[str]) -> Companions:
        """Those of the fit's companions that have these names, for other rows or the same."""
        portable = self._portable or {}
        given = ends_given(self._cells)
        found = {}
        for name in names:
            if name in portable:
                found[name] = portable[name]
            elif name == "errors" and not self._by_rows and self._typical is not None:
                found[name] = np.sqrt(self._typical)
            elif name in given or name == "errors":
                found[name] = None if dask.is_dask(data) else self._kept.of_fitted_rows(self._fitted.design, data, name)
                if found[name] is None:
                    raise ValueError(
                        f"the fit's {SUBJECTS.get(name, name)} went by row, so it is known only for the fitted rows, "
                        "in memory and with their outcomes, and a pickle does not keep it. "
                        "Give the fit a column's name instead"
                    )
        return Companions().including(found)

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
    def _fitted(self) -> Fitted:
        """Made anew for each use, since an interrupt stops its compiled region for good."""
        raise NotImplementedError

    @property
    def _lost(self) -> float:
        return self._counted[0] if self._counted else 0.0

    def _moment_scorer(self) -> RowScorer:
        evidence = self._evidence
        white = evidence.measured._white if isinstance(evidence, MomentEvidence) else np.empty((0, len(self.cov)))
        return RowScorer.by_moments(self._fitted, white, counted=self._counted is not None or not len(white))

    @property
    def _intervals(self) -> Intervals:
        typical = np.diag(np.zeros(len(self.cov)) if self._typical is None else self._typical)
        censored = self.mass**UNCUT if any_hidden(self._cells) else 0.0
        return Intervals(self._evidence.uncertainty, typical, censored, self._errors)

    def _conf_int(self, level: float, of: str, method: IntervalKind, first: str, columns: int | None = None) -> Array:
        """For the first `columns`, or all. `first` is what the coefficients are called."""
        width = quantile_of(level)
        if of not in (first, "cov", "corr"):
            raise ValueError(f'of must be "{first}", "cov" or "corr", not {of!r}')
        if method not in ("wald", "natural"):
            raise ValueError(f'method must be "wald" or "natural", not {method!r}')
        known = self._evidence.uncertainty
        d = len(self.cov[:columns])
        out = np.empty((len(known.coef) if of == first else d, d, 2))
        i, j = np.indices(out.shape[:2]).reshape(2, -1) if of == first else np.triu_indices(d)
        quantity = "coef" if of == first else cast(Quantity, of)
        ends = self._intervals.limits(quantity, method, width, (i, j))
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
            **self._sampling(),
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

    def _sampling(self) -> dict[str, str]:
        """For a summary: what the weights were taken for, and whether the errors are robust."""
        known = {}
        if self._weighted_rows:
            sampled = self._robust and self._robust["sampled"]
            known["weights"] = "sampling weights" if sampled else _FREQUENCIES.format(self._weighted_rows)
        if self._robust:
            counts = " × ".join(f"{count:,}" for count in self._robust.get("crossed", [self._robust["clusters"]]))
            clusters = f", for {counts} clusters" if self._robust["clusters"] else ""
            known["standard errors"] = f"robust (sandwich){clusters}"
        return known

    @property
    def _by_rows(self) -> bool:
        """Whether each row had a term of its own in the likelihood."""
        return self._record is not None and "loglik" in self._record

    @property
    def _scale(self) -> float:
        """From one row's inverse information to a variance, with the simulation's own."""
        return (1 + self.mc_error**2) / self.n_samples
