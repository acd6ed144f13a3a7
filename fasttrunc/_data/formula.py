"""A formula, by formulaic. Its terms become further columns of the data, and the regression reads those."""

import inspect
import re
import warnings
from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypedDict

import cloudpickle
import numpy as np

from .._base.extras import is_instance, require
from .._base.types import Array
from . import containers
from .columns import is_boolean, numbers
from .levels import Levels


class Side(TypedDict):
    """Some terms that are evaluated together, with what their transforms learned from the fitted rows."""

    variables: list[str]  # the data's columns that they read
    transforms: dict[str, Any]
    categories: dict[str, list[Any]]
    columns: list[str]


class FormulaRecord(TypedDict):
    """In a plain form that a result can store, and that opens without formulaic."""

    text: str
    available: list[str]  # the columns that a dot stands for
    context: bytes  # the caller's own names that it uses, pickled
    outcomes: list[Side]
    predictors: Side
    groups: dict[str, list[str]]  # the columns of each term
    levels: dict[str, list[Any]]  # of each variable that is categorical


def is_formula(outcomes: object, data: object) -> bool:
    """Text with a tilde is a formula, unless a column has that label."""
    return isinstance(outcomes, str) and "~" in outcomes and outcomes not in (containers.column_labels(data) or ())


class Formula(NamedTuple):
    """A record, with the means to apply it to rows."""

    record: FormulaRecord

    @classmethod
    def learned(
        cls, text: str, frames: Sequence[Any], reserved: Iterable[str], *, intercept: bool, drop: bool
    ) -> "Formula":
        """From the rows of all these frames. A dot leaves out the `reserved` columns."""
        for frame in frames:
            _refuse_other_data(frame)
        labels = [label for label in containers.column_labels(frames[0]) or () if isinstance(label, str)]
        available = [label for label in labels if label not in set(reserved)]
        text = text if intercept else f"{text} - 1"
        parsed = _parsed(text, available)
        context = _callers_names()
        pandas = require("pandas", "formula", "a formula")
        read = _mentioned([*parsed.lhs, *parsed.rhs], labels)
        rows = pandas.concat([variables_of(frame, read) for frame in frames], ignore_index=True)
        if drop:  # a level that only dropped rows have must get no term
            rows = rows.dropna()

        specs = [_spec(each, rows, context, text) for each in _sides(parsed)]
        roots = {name.partition(".")[0] for spec in specs for name in spec.variables_by_source.get("context", ())}
        used = {name: context[name] for name in sorted(roots) if name in context}
        for name, value in used.items():
            if (isinstance(value, list) or hasattr(value, "__array__")) and np.shape(value)[:1] == (len(frames[0]),):
                raise ValueError(f"the formula reads {name!r}, which is not in the data: make it a column")
        *outcomes, predictors = (_side_of(spec, read) for spec in specs)
        if any(len(side["columns"]) != 1 or side["categories"] for side in outcomes):
            raise TypeError(f"each outcome of the formula {text!r} must be one column of numbers")
        groups = {str(term): list(columns) for term, _, columns in specs[-1].structure}
        levels = _levels_of(rows[predictors["variables"]].dropna(), predictors["categories"])
        return cls(
            FormulaRecord(
                text=text,
                available=available,
                context=cloudpickle.dumps(used),
                outcomes=outcomes,
                predictors=predictors,
                groups=groups,
                levels=levels,
            )
        )

    @property
    def outcomes(self) -> list[str]:
        """The labels of their columns."""
        return [side["columns"][0] for side in self.record["outcomes"]]

    @property
    def intercept(self) -> bool:
        """Whether it has one."""
        return "1" in self.record["groups"]

    @property
    def predictors(self) -> list[str]:
        """The labels of the terms' columns, without the intercept."""
        return self.record["predictors"]["columns"][int(self.intercept) :]

    def expanded(self, data: Any) -> Any:
        """A frame of the same kind, with a column for each term, and for each outcome that the data can give."""
        _refuse_other_data(data)
        *of_outcomes, of_predictors = self._specs()
        present = set(containers.column_labels(data) or ())
        added = {}
        for side, spec in zip(self.record["outcomes"], of_outcomes, strict=True):
            if side["columns"] != side["variables"] and set(side["variables"]) <= present:
                added[side["columns"][0]] = self._evaluated(side, spec, variables_of(data, side["variables"]))[:, 0]
        variables = self.record["predictors"]["variables"]
        terms = self._evaluated(self.record["predictors"], of_predictors, variables_of(data, variables))
        for name, values in zip(self.predictors, terms.T[int(self.intercept) :], strict=True):
            if name not in variables or is_boolean(data[name]):
                added[name] = values
        return containers.with_columns(data, added)

    def slopes(self, rows: Any) -> Array:
        """The terms without the intercept, for a pandas frame of the variables."""
        return self._evaluated(self.record["predictors"], self._specs()[-1], rows)[:, int(self.intercept) :]

    def _specs(self) -> list[Any]:
        formulaic = _formulaic()
        categorical = formulaic.parser.types.Factor.Kind.CATEGORICAL
        sides = [*self.record["outcomes"], self.record["predictors"]]
        return [
            formulaic.ModelSpec(
                formula,
                na_action="ignore",
                transform_state=cloudpickle.loads(cloudpickle.dumps(side["transforms"])),
                encoder_state={
                    name: (categorical, {"categories": list(each)}) for name, each in side["categories"].items()
                },
            )
            for formula, side in zip(_sides(_parsed(self.record["text"], self.record["available"])), sides, strict=True)
        ]

    def _evaluated(self, side: Side, spec: Any, rows: Any) -> Array:
        """A row that lacks a variable gets NaN: formulaic would give it the first level."""
        complete = rows.notna().all(axis=1).to_numpy()
        values = np.full((len(rows), len(side["columns"])), np.nan)
        if complete.any():
            for name, levels in self.record["levels"].items():
                if name in rows and len(strange := rows[name][complete & ~rows[name].isin(levels)]):
                    raise ValueError(
                        f"column {name!r} holds {strange.tolist()[0]!r}, which is not among its levels {levels!s:.200}"
                    )
            context = cloudpickle.loads(self.record["context"])
            matrix = _matrix(spec, rows[complete].reset_index(drop=True), context, self.record["text"])
            if list(matrix.columns) != side["columns"]:
                raise ValueError(
                    f"these rows give the terms {list(matrix.columns)!s:.200}, not those that were fitted: "
                    "has a column changed its type?"
                )
            values[complete] = matrix.to_numpy(np.float64, na_value=np.nan)
        return values


def variables_of(data: Any, names: Sequence[str]) -> Any:
    """Those columns as a pandas frame with a plain index. Numbers are NumPy's, and categories are those that occur."""
    pandas = require("pandas", "formula", "a formula")
    columns = {}
    for name in names:
        column = containers.column(data, name, "the formula")
        levels = Levels.of(column)
        if is_instance(column, "polars", "Series"):
            declared = levels and levels.declared
            column = pandas.Series(pandas.Categorical(column.to_list(), declared) if declared else column.to_numpy())
        if column.dtype == "category":
            column = column.cat.remove_unused_categories()
        elif levels:
            column = column.astype(object)
        elif column.dtype.kind in "biufO":
            whole = column.dtype.kind in "biu" and not column.isna().any()
            values = numbers(column, name)(slice(None))
            column = pandas.Series(values.astype((bool if is_boolean(column) else np.int64) if whole else np.float64))
        columns[name] = column.reset_index(drop=True)
    return pandas.DataFrame(columns, pandas.RangeIndex(len(data)))


def _formulaic() -> Any:
    return require(
        "formulaic",
        "formula",
        "a formula, and whatever applies it to rows (predict, marginal_effects, impute, check and plot),",
    )


def _refuse_other_data(data: Any) -> None:
    if containers.is_dask(data):
        raise TypeError(
            "a formula needs a frame in memory, since its levels and transforms depend on all the rows. Compute the "
            "Dask data first; or add its terms as columns, and name the outcomes and the predictors"
        )
    if not (is_instance(data, "pandas", "DataFrame") or is_instance(data, "polars", "DataFrame")):
        raise TypeError(f"a formula needs a pandas or Polars DataFrame, not a {type(data).__name__}")


def _parsed(text: str, available: list[str]) -> Any:
    formulaic = _formulaic()
    try:
        parsed = formulaic.Formula(text, _context={"__formulaic_variables_available__": available})
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(f"{text!r} is neither a column nor a valid formula: {error}") from None
    if not all(isinstance(getattr(parsed, side, None), formulaic.SimpleFormula) for side in ("lhs", "rhs")) or not len(
        parsed.lhs
    ):
        raise ValueError(f'a formula must have the form "outcomes ~ predictors", unlike {text!r}')
    return parsed


def _sides(parsed: Any) -> list[Any]:
    """Each outcome alone, since each may be missing alone; and then the predictors."""
    return [*(type(parsed.lhs)([term]) for term in parsed.lhs), parsed.rhs]


def _mentioned(terms: Iterable[Any], labels: list[str]) -> list[str]:
    """The labels that occur in these terms, in that order. Formulaic's own list lacks its transforms' arguments."""
    text = " ".join(factor.expr for term in terms for factor in term.factors)
    found = {label: re.search(rf"(?<![\w.]){re.escape(label)}(?![\w(])", text) for label in labels}
    return [label for _, label in sorted((match.start(), label) for label, match in found.items() if match)]


def _spec(formula: Any, rows: Any, context: Mapping[str, Any], text: str) -> Any:
    names = _mentioned(formula, list(rows))
    own = variables_of(rows[names].dropna(), names)
    if not len(own):
        raise ValueError(f"no row has all the variables of the formula {text!r}")
    return _matrix(_formulaic().ModelSpec(formula, na_action="ignore"), own, context, text).model_spec


def _matrix(spec: Any, rows: Any, context: Mapping[str, Any], text: str) -> Any:
    errors = _formulaic().errors
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="error", category=errors.DataMismatchWarning):
            return spec.get_model_matrix(rows, context=context)
    except (errors.FormulaicError, errors.DataMismatchWarning) as error:
        raise ValueError(f"the formula {text!r} cannot be applied to these rows: {error}") from None


def _side_of(spec: Any, labels: list[str]) -> Side:
    read = {part for name in spec.variables_by_source.get("data", ()) for part in (name, name.partition(".")[0])}
    in_order = (name for term in spec.formula for name in _mentioned([term], labels) if name in read)
    return Side(
        variables=list(dict.fromkeys(in_order)),
        transforms=dict(spec.transform_state),
        categories={
            name: list(state["categories"]) for name, (_, state) in spec.encoder_state.items() if "categories" in state
        },
        columns=list(spec.column_names),
    )


def _levels_of(rows: Any, categories: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """A variable is categorical if it holds no numbers, or if some factor has just its values as categories."""
    levels = {}
    for name in rows:
        values = set(rows[name].unique().tolist())
        own = [each for factor, each in categories.items() if name in factor and set(each) == values]
        if own or rows[name].dtype.kind not in "iuf":
            levels[name] = own[0] if own else sorted(values)
    return levels


def _callers_names() -> Mapping[str, Any]:
    """Those that are visible where the user called the package."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __name__.partition(".")[0]:
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals) if frame else {}
