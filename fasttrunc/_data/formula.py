"""A formula, applied to rows. Its terms become further columns of the data, and the regression reads those."""

import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import cloudpickle
import numpy as np

from .._base.extras import require
from .._base.lazy import lazy
from .._base.types import Array
from .._warnings import caution
from . import containers
from .columns import is_boolean
from .encoding import Encoded, beyond_fit, categorical, encoded, factors_of, places_of
from .factors import Factors, FactorValue, as_floats, formulaic
from .formula_record import FormulaRecord
from .variables import as_variable, labels_of, variable

USE_CENTER = "To centre or scale a variable, use center() or scale(); otherwise make the term a column"


def is_formula(outcomes: object, data: object) -> bool:
    """Text with a tilde is a formula, unless a column has that label."""
    return isinstance(outcomes, str) and "~" in outcomes and outcomes not in (containers.column_labels(data) or ())


class Formula:
    """A record, with the means to apply it to rows."""

    def __init__(self, record: FormulaRecord) -> None:
        self.record = record
        self.outcomes = list(record["outcomes"])
        self.intercept = "1" in record["groups"]
        self.predictors = record["columns"][int(self.intercept) :]

    def __reduce__(self) -> tuple[object, ...]:
        return Formula, (self.record,)

    @lazy
    def parsed(self) -> Any:
        """With the sides `lhs` and `rhs`."""
        return parsed(self.record["text"], self.record["available"])

    @lazy
    def factors(self) -> Factors:
        """With all that they have learned."""
        record = self.record
        formulaic()
        return Factors(record["code"], record["reads"], cloudpickle.loads(record["context"]), record["transforms"])

    def expanded(self, data: Any, *, outcomes: bool = True) -> Any:
        """A frame of the same kind, with a column for each term, and for any `outcomes` that the data can give."""
        record, present, n = self.record, labels_of(data), len(data)
        added = {}
        for term, (label, names) in zip(self.parsed.lhs if outcomes else (), record["outcomes"].items(), strict=False):
            columns = self.variables(data, names) if set(names) <= present.keys() else None
            if columns is not None and not self._misplaced([term], columns, n):
                added[label] = outcome_of(term, self.values([term], columns, n)) if n else np.empty(0)
        columns = self.variables(data)
        if misplaced := self._misplaced(self.parsed.rhs, columns, n):
            raise ValueError(
                f"{misplaced} reads other rows than its own, so it is known only for the fitted rows, in their order. "
                + USE_CENTER
            )
        matrix, lost = self.slopes(columns, n, strict=not record["gaps"])
        added |= dict(zip(self.predictors, matrix.T, strict=True))
        if not np.isnan(matrix[lost]).any(1).all():  # a factor with one level has no column in which to be missing
            return containers.with_columns(data, {name: np.where(lost, np.nan, each) for name, each in added.items()})
        own = [name for name in record["own"] if present.get(name) == name and not is_boolean(data[name])]
        return containers.with_columns(data, {name: each for name, each in added.items() if name not in own})

    def variables(self, data: Any, names: Iterable[str] | None = None) -> dict[str, Any]:
        """Those of the predictors, by default. Each has the categories that it had in the fit, or none."""
        names = self.record["variables"] if names is None else names
        return {name: self._as_fitted(variable(data, name), name) for name in names}

    def _as_fitted(self, column: Any, name: str) -> Any:
        levels, ordered = self.record["kinds"].get(name, (None, None))
        if levels is not None and ordered is None:  # format 4 had only the categories that occurred, in their order
            if column.dtype != "category":
                return column
            levels, ordered = [each for each in column.cat.categories if each in levels], column.cat.ordered
        if levels is None:
            return as_variable(column.astype(object), name) if column.dtype == "category" else column
        values = categorical(places_of(column, name, levels), levels, ordered=bool(ordered))
        return type(column)(values, column.index, name=column.name)

    def values(self, terms: Iterable[Any], columns: Mapping[str, Any], n: int) -> dict[str, FactorValue]:
        """Of these terms' factors."""
        return {factor.expr: self.factors.value(factor, columns, n) for factor in factors_of(terms)}

    def design(self, values: Mapping[str, FactorValue], n: int) -> Encoded:
        """All of formulaic's columns for the predictors."""
        return encoded(self.parsed.rhs, values, n, self.record["categories"], self.record["idle"])

    def slopes(self, columns: Mapping[str, Any], n: int, *, strict: bool = False) -> tuple[Array, Array]:
        """The fitted columns but the intercept, and a mask of the rows that lack a level, or lie in an empty cell."""
        if not n:
            return np.empty((0, len(self.predictors))), np.zeros(0, bool)
        record = self.record
        design = self.design(self.values(self.parsed.rhs, columns, n), n)
        places = {label: j for j, label in enumerate(design.labels)}
        if lacking := [label for label in self.predictors if label not in places]:
            raise ValueError(f"these rows do not give the term {lacking[0]!r}: has a column changed its type?")
        matrix = design.matrix[:, [places[label] for label in self.predictors]]
        for j, label in enumerate(self.predictors):
            if label in record["own"]:
                matrix[:, j] = as_floats(columns[label])
        beyond = beyond_fit(design, record["columns"], record["aliases"])
        if strict and beyond.any():
            raise ValueError(f"row {beyond.argmax()} has levels that no fitted row had together, so it has no estimate")
        matrix[beyond] = np.nan
        return matrix, design.lost | beyond

    def across(self, terms: Iterable[Any], columns: Mapping[str, Any], n: int) -> list[str]:
        """The factors of these terms that read other rows. A record of format 4 does not say, so these rows do."""
        if (known := self.record["across"]) is not None:
            return [factor.expr for factor in factors_of(terms) if factor.expr in known]
        each = ((factor, self.factors.value(factor, columns, n)) for factor in factors_of(terms) if n)
        return [factor.expr for factor, value in each if self.factors.reads_other_rows(factor, columns, value)]

    def _misplaced(self, terms: Iterable[Any], columns: Mapping[str, Any], n: int) -> str | None:
        """A factor that reads other rows, if these are not the fitted ones."""
        known = self.record["across"]
        for name in self.across(terms, columns, n):
            if known is None:
                caution(f"{name} reads other rows than its own, so it is right only for the fitted rows. {USE_CENTER}")
            elif n and known[name] != digest_of(columns, self.record["reads"][name]):
                return name
        return None


def parsed(text: str, available: list[str]) -> Any:
    """A dot stands for the `available` columns."""
    package = formulaic()
    try:
        found = package.Formula(text, _context={"__formulaic_variables_available__": available})
    except (package.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(f"{text!r} is neither a column nor a valid formula: {error}") from None
    sides = [getattr(found, side, None) for side in ("lhs", "rhs")]
    if not (all(isinstance(side, package.SimpleFormula) for side in sides) and factors_of(found.lhs)):
        raise ValueError(f'a formula must have the form "outcomes ~ predictors", unlike {text!r}')
    return found


def outcome_of(term: Any, values: Mapping[str, FactorValue]) -> Array:
    """A float32 stays one, since its precision decides which values are at a limit."""
    own = [values[factor.expr] for factor in factors_of([term])]
    if not own or any(value.categorical or len(value.parts) > 1 for value in own):
        raise TypeError(f"each outcome of a formula must be one column of numbers, unlike {term}")
    if len(term.factors) == 1 and own[0].single.dtype in (np.float16, np.float32):
        return own[0].single.to_numpy()
    numbers = [float(factor.expr) for factor in term.factors if factor.expr not in values]
    return np.prod(numbers) * np.prod([as_floats(value.single) for value in own], 0)


def digest_of(columns: Mapping[str, Any], names: list[str]) -> int:
    """Of some columns' values, in their order."""
    hashed = require("pandas", "formula", "a formula").util.hash_pandas_object
    return zlib.crc32(b"".join(hashed(columns[name], index=False).to_numpy().tobytes() for name in names))
