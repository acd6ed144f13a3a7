"""What `fit_many` and `regress_many` return."""

import builtins
import operator
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from .._base.lazy import lazy
from .._base.types import Array
from .._data import labels
from .._data.design import TRUTH, Design
from .._data.formula_record import FormulaRecord, migrated
from .._data.keys import as_objects
from .._display import frames
from .._estimate.family import Family
from .._regions.region import Region
from .._results.fit_result import FitResult
from .._results.parameter_names import Naming
from .._results.regression_result import RegressionResult
from .._results.reporting import table_rows
from .._results.result import Result
from .._stored import State, Stored, read_only
from .._warnings import ConvergenceWarning, caution, withheld
from .one_by_one import Alone
from .plan import ManyPlan
from .solved import Parts, Solved
from .stored_parts import Setting, errors_of, result_at, with_records

STATUSES = np.array(["converged", "boundary", "budget", "invalid"])
_CONVERGED, _BOUNDARY, _BUDGET, _INVALID = range(4)
_OTHER_TERMS = (
    "it lacks some levels of a predictor, so the coefficients that it cannot compare with the others' are NaN"
)


class Results(Stored):
    """The estimates that `fit_many` or `regress_many` made. It is immutable, and can be pickled.

    ``len(results)`` counts the data sets. ``results[i]`` is the `FitResult` or `RegressionResult` of the set at
    position i. For a set whose status is "invalid", it raises the error that says why.

    Attributes
    ----------
    groups : ndarray
        The values of ``by`` in order, the keys of a dict, or the positions.
    mean, mean_se : ndarray
        Shape (sets, d). Only `fit_many` gives them.
    coef, coef_se : ndarray
        Shape (sets, terms, k). Only `regress_many` gives them.
    cov, cov_se : ndarray
        Shape (sets, d, d) or (sets, k, k).
    loglik, n_samples : ndarray
        Shape (sets,). Like the estimates, they are NaN for an invalid set.
    status : ndarray
        "converged", "boundary", "budget" or "invalid".
    converged : ndarray of bool
    """

    _fields = (
        "groups",
        "_codes",
        "_parts",
        "_alone",
        "_errors",
        "_layout",
        "_regression",
        "_regions",
        "_tol",
        "_seed",
        "_workers",
        "_formula",
    )
    groups: Array
    _codes: Array  # positions in `STATUSES`
    _parts: list[Parts]  # the sets that were fitted together: the fields of a `Solved`, and its estimates
    _alone: dict[int, Result]
    _errors: dict[int, tuple[str, str]]  # the name of each one's class, and its message
    _layout: Design
    _regression: bool
    _regions: list[Region]
    _tol: float
    _seed: int
    _workers: int | None
    _formula: FormulaRecord | None

    def __init__(self) -> None:
        raise TypeError("Results come from fasttrunc.fit_many or fasttrunc.regress_many")

    @classmethod
    def _of(
        cls, plan: ManyPlan, groups: Array, regions: list[Region], seed: int, parts: list[Solved], alone: list[Alone]
    ) -> Self:
        """It also gives the warnings."""
        self = cls._blank()
        self.groups = np.array(groups)
        self._layout = plan.design
        self._regression = plan.regression is not None
        self._formula = plan.regression.formula.record if plan.regression and plan.regression.formula else None
        self._regions = regions
        self._tol = plan.options.tol
        self._seed = seed
        self._workers = plan.options.workers
        self._parts = [
            {"which": part.which, "each": part.each, "shared": part.shared} | part.estimates
            for part in parts
            if len(part.which)
        ]
        self._alone = {i: result for i, result, _ in alone if isinstance(result, Result)}
        self._errors = {i: (type(error).__name__, str(error)) for i, error, _ in alone if isinstance(error, Exception)}
        codes = np.full(len(groups), _INVALID, np.int8)
        cautions = {}
        for part in parts:
            codes[part.which] = np.where(part.boundary, _BOUNDARY, _CONVERGED)
            cautions.update(part.cautions)
        for i, result, message in alone:
            cautions.pop(i, None)
            if isinstance(result, Result):
                codes[i] = STATUSES.tolist().index(result.status)
                if message := message or (_OTHER_TERMS if (self._places(result)[0] < 0).any() else None):
                    cautions[i] = message
        self._codes = codes
        self._announce(cautions)
        return self

    def _announce(self, cautions: dict[int, str]) -> None:
        if len(failed := np.flatnonzero(self._codes)):
            first = int(failed[0])
            reason = self._errors[first][1] if first in self._errors else self[first]._reason
            caution(
                f"{len(failed):,} of {len(self):,} data sets did not converge ({self._tally(1)}): see status. "
                f'The first is {self._called(first)}, with the status "{STATUSES[self._codes[first]]}": {reason}',
                ConvergenceWarning,
            )
        if cautions:
            first = min(cautions)
            counted = f"{len(cautions):,} of {len(self):,} data sets have a warning"
            caution(f"{counted}. For {self._called(first)}: {cautions[first]}")

    def _called(self, i: int) -> str:
        return f"set {as_objects(self.groups[i : i + 1])[0]!r}"

    def _tally(self, first: int = 0) -> str:
        counts = np.bincount(self._codes, minlength=len(STATUSES))
        return ", ".join(
            f"{count:,} {name}" for count, name in zip(counts[first:], STATUSES[first:], strict=True) if count
        )

    def _state(self) -> State:
        return super()._state() | {"layout": self._layout._asdict()}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        layout = Design(**state["layout"])
        parts = [with_records(part, layout) for part in state["parts"]]
        return super()._from_state(state | {"layout": layout, "parts": parts, "formula": migrated(state["formula"])})

    def __len__(self) -> int:
        return len(self._codes)

    def __getitem__(self, position: int) -> Any:
        try:
            i = range(len(self))[operator.index(position)]
        except TypeError:
            raise TypeError(f"results are indexed by position, not by {position!r:.60}: look it up in groups") from None
        except IndexError:
            raise IndexError(f"there are {len(self):,} results, so none is at the position {position}") from None
        if i in self._errors:
            name, message = self._errors[i]
            kind = getattr(builtins, name, None)
            raise (
                kind(message)
                if isinstance(kind, type) and issubclass(kind, Exception)
                else RuntimeError(f"{name}: {message}")
            )
        if i in self._alone:
            return self._alone[i]
        number, place = self._addresses[i]
        region = self._regions[i % len(self._regions)]
        setting = Setting(self._layout, self._regression, region, self._tol, self._seed + i, self._workers)
        result = result_at(self._parts[number], place, self._codes[i] == _BOUNDARY, setting)
        if isinstance(result, RegressionResult):
            result._formula = self._formula
        return result

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    @lazy
    def _addresses(self) -> Array:
        """Each set's part, and its place in that."""
        addresses = np.zeros((len(self), 2), np.int64)
        for number, part in enumerate(self._parts):
            addresses[part["which"], 0] = number
            addresses[part["which"], 1] = np.arange(len(part["which"]))
        return addresses

    @lazy
    def status(self) -> Array:
        """Of each set."""
        return read_only(STATUSES[self._codes])

    @lazy
    def converged(self) -> Array:
        """Whether each `status` is "converged"."""
        return read_only(self._codes == _CONVERGED)

    @lazy
    def n_samples(self) -> Array:
        """The number of each set's rows, or their total weight."""
        return self._gathered("n_samples", ())

    @lazy
    def loglik(self) -> Array:
        """Each set's log-likelihood."""
        return self._gathered("loglik", ())

    @lazy
    def mean(self) -> Array:
        """The means before truncation."""
        return self._coefficients("mean", "coef")[:, 0]

    @lazy
    def mean_se(self) -> Array:
        """The standard errors of `mean`."""
        return self._coefficients("mean_se", "coef_se")[:, 0]

    @lazy
    def coef(self) -> Array:
        """The coefficients before truncation, the intercept first."""
        return self._coefficients("coef", "coef")

    @lazy
    def coef_se(self) -> Array:
        """The standard errors of `coef`."""
        return self._coefficients("coef_se", "coef_se")

    @lazy
    def cov(self) -> Array:
        """The covariances before truncation."""
        return self._gathered("cov", (len(self._layout.outcomes),) * 2)

    @lazy
    def cov_se(self) -> Array:
        """The standard errors of `cov`."""
        return self._gathered("cov_se", self.cov.shape[1:])

    def table(self, level: float = 0.95) -> Any:
        """Return the sets' tables, stacked. Needs pandas.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            As `FitResult.table` gives it, indexed by group and parameter. An invalid set has NaN.
        """
        first = next(iter(self._alone.values()), None)
        naming = Naming(self._layout, self._regression, first._naming.family if first else Family.BOTH)
        coef = (self.coef, self.coef_se) if self._regression else (self.mean[:, None], self.mean_se[:, None])
        estimates = *coef, self.cov, self.cov_se, self._gathered("corr_se", self.cov.shape[1:])
        rows = table_rows(naming, estimates, self._codes == _BOUNDARY, level)
        return frames.frame(rows, naming.of_table(), self.groups)

    def _coefficients(self, name: str, stored: str) -> Array:
        if self._regression != (name == stored):
            raise AttributeError(f"the results of {'regress_many' if self._regression else 'fit_many'} have no {name}")
        return self._gathered(name, (len(self._layout.terms), len(self._layout.outcomes)), stored)

    def _gathered(self, name: str, shape: tuple[int, ...], stored: str = "") -> Array:
        """An attribute of every set. Those that were fitted alone may compute it now, as any result does."""
        out = np.full((len(self), *shape), np.nan)
        for part in self._parts:
            source = errors_of(part, whole=not stored) if name.endswith("_se") else part
            out[part["which"]] = part["each"]["n"] if name == "n_samples" else source[stored or name]
        doubts = []
        for i, result in self._alone.items():
            with withheld() as own:
                values = getattr(result, name)
            doubts += own[:1] if result.converged else []  # of the others, the user has been warned
            if shape:
                terms, columns = self._places(result)
                rows = terms if stored else columns
                values = np.where(rows[:, None] < 0, np.nan, np.atleast_2d(values)[np.ix_(rows, columns)])
            out[i] = values
        if doubts:
            caution(f"{name} is in doubt for {len(doubts):,} of {len(self):,} data sets: {doubts[0][1]}", doubts[0][0])
        return read_only(out)

    def _places(self, result: Result) -> tuple[Array, Array]:
        """Where a set's own result has each of the common terms, or −1; and each of the common columns.

        A term is not the common one if the set measures it from another level.
        """
        design = self._layout
        columns = np.arange(len(design.outcomes))
        if isinstance(result, FitResult):
            order = labels.order(result.feature_names, design.names, "this data set")
            return np.zeros(1, np.int64), columns if order is None else np.array(order)
        assert isinstance(result, RegressionResult)
        own = result._layout
        if self._formula and result._formula:  # a term that stands in for one that was left out has another meaning
            aliases = result._formula["aliases"]
            mixed = {label for lost in aliases.keys() - self._formula["aliases"].keys() for label in aliases[lost]}
            place = {label: i for i, label in enumerate(result._formula["columns"]) if label not in mixed}
            return np.array([place.get(label, -1) for label in self._formula["columns"]]), columns
        if own.coded == design.coded and own.levels == design.levels:
            return np.arange(len(design.terms)), columns
        first = int(design.intercept)
        moved = [
            a is not None and b is not None and (a or TRUTH)[0] != (b or TRUTH)[0] and j != design.saturated
            for j, a, b in zip(design.predictors, design.levels, own.levels, strict=True)
        ]
        terms = [-1 if any(moved) else 0] * first
        for j, other, common, coded, start in zip(
            design.predictors, moved, design.coded, own.coded, own.starts, strict=False
        ):
            lost = other or (j == design.saturated and any(moved))
            own_places = {level: i for i, level in enumerate(coded or ())}
            places = [0] if common is None else [own_places.get(level, -1) for level in common]
            terms += [-1 if lost or place < 0 else first + start + place for place in places]
        return np.array(terms), columns

    def __repr__(self) -> str:
        name = "coef" if self._regression else "mean"
        return f"Results: {len(self):,} data sets ({self._tally()}); {name} has the shape {getattr(self, name).shape}"
