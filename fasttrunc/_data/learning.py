"""What a formula learns from the fitted rows. Its terms are evaluated on every row, and only then are rows left out."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import cloudpickle
import numpy as np

from .._base.checks import MAX_DIMENSION
from .._base.types import Array
from .encoding import Encoded, encoded, estimable, factors_of
from .factors import Factors, FactorValue, as_floats, callers_names, formulaic
from .formula import Formula, digest_of, outcome_of, parsed
from .formula_record import FormulaRecord
from .keys import as_objects, cells_of, coded
from .variables import is_date, is_number, variables_of


def learned(text: str, frames: Sequence[Any], reserved: Iterable[str], counted: Array, *, drop: bool) -> Formula:
    """From all these frames, whose rows count where `counted` says so. A dot leaves out the `reserved` columns."""
    columns, caller, n = variables_of(frames), callers_names(), len(counted)
    if not n:
        raise ValueError("too few rows: the data have none")
    factors = Factors()
    left = parsed(text, []).lhs
    values = {factor.expr: factors.learn(factor, columns, caller, n) for factor in factors_of(left)}
    taken = {*reserved, *columns.read}
    available = [name for name in columns if name not in taken]
    right = parsed(text, available).rhs
    if "1" in available and len(parsed(text, ["\0"]).rhs) > len(parsed(text, []).rhs):
        raise ValueError("the dot stands for a column labelled 1, which a formula takes for the intercept: rename it")
    values |= {factor.expr: factors.learn(factor, columns, caller, n) for factor in factors_of(right)}

    def read_by(terms: Iterable[Any]) -> list[str]:
        return list(dict.fromkeys(name for factor in factors_of(terms) for name in factors.reads[factor.expr]))

    plain = [term.factors[0] for term in [*left, *right] if len(term.factors) == 1]
    record = FormulaRecord(
        text=text,
        available=available,
        code=factors.code,
        reads=factors.reads,
        context=cloudpickle.dumps(factors.names),
        transforms=factors.transforms,
        outcomes={str(term): read_by([term]) for term in left},
        variables=read_by(right),
        kinds={
            name: (as_objects(np.asarray(each.cat.categories)), each.cat.ordered)
            for name, each in columns.read.items()
            if each.dtype == "category"
        },
        levels={},
        scales={},
        categories={},
        idle={},
        bases={},
        across={
            factor.expr: 0
            for factor in factors_of([*left, *right])
            if factors.reads_other_rows(factor, columns, values[factor.expr])
        },
        columns=[],
        aliases={},
        own=[each.expr for each in plain if each.eval_method.value == "lookup" and not values[each.expr].categorical],
        groups={},
        gaps=False,
    )
    return _fitted(Formula(record), columns, values, counted, drop)


def narrowed(common: Formula, data: Any, counted: Array, *, drop: bool) -> Formula:
    """For one of the data sets from which a formula was learned. It has those of the columns that the set can fit."""
    record = common.record
    columns = common.variables(data, dict.fromkeys(name for names in record["reads"].values() for name in names))
    values = common.values([*common.parsed.lhs, *common.parsed.rhs], columns, len(counted))
    return _fitted(common, columns, values, counted, drop)


def _fitted(
    earlier: Formula, columns: Mapping[str, Any], values: Mapping[str, FactorValue], counted: Array, drop: bool
) -> Formula:
    """Fill in what depends on which rows count. If the `earlier` formula has columns, no others are added."""
    record, sides = earlier.record.copy(), earlier.parsed
    common = record["columns"]
    for term in sides.lhs:
        outcome_of(term, values)
    if drop:
        counted = counted & ~np.any([value.missing for value in values.values()], 0)
    if not counted.any():
        raise ValueError(f"too few rows: none has a weight and all the terms of the formula {record['text']!r}")

    values = {factor.expr: values[factor.expr] for factor in factors_of(sides.rhs)}
    keys = {
        name: coded(each.single) for name, each in values.items() if each.categorical or each.single.dtype.kind == "b"
    }
    categories, idle = {}, {}
    for name in [name for name in keys if values[name].categorical]:
        seen = as_objects(keys[name].values)
        own = [seen[code] for code in np.unique(keys[name].codes[counted]) if code >= 0]
        if not own or len(own) > MAX_DIMENSION:
            raise ValueError(f"{name} has {len(own):,} levels in the rows that count, and needs 1 to {MAX_DIMENSION:,}")
        if common and name in record["categories"]:  # the columns must mean what they do in the other sets
            wanted = {*own, record["bases"][name]} if name in record["bases"] else set(record["categories"][name])
            own = [level for level in record["categories"][name] if level in wanted]
        categories[name] = own
        fitted = set(own)
        idle[name] = [level for level in seen if level not in fitted]
    design = encoded(sides.rhs, values, len(counted), categories, idle)

    # Truth values make cells too. Those that are constant in all the data are left to be refused.
    counts = {name: 2 if common else len(each.values) for name, each in keys.items()}
    counts |= {name: len(design.states.get(name, {}).get("categories", own)) for name, own in categories.items()}
    codes = {name: each.codes for name, each in keys.items()}
    record["columns"], aliases = estimable(design, counted, codes, counts, set(common) or None)
    record["aliases"] = record["aliases"] | aliases
    record["categories"], record["idle"], record["bases"] = categories, idle, _bases(design)
    record["groups"] = _groups(design, record)
    record["across"] = {name: digest_of(columns, record["reads"][name]) for name in record["across"] or ()}
    record["gaps"] = not counted.all()
    record["levels"], record["scales"] = {}, {}
    for name in record["variables"]:
        factors = {factor: values[factor].single[counted] for factor in categories if record["reads"][factor] == [name]}
        if levels := _levels(columns[name][counted], factors, design):
            record["levels"][name] = levels
        elif is_number(columns[name]) and np.isfinite(numbers := as_floats(columns[name])).any():
            record["scales"][name] = float(numbers[np.isfinite(numbers)].std())
    return Formula(record)


def _bases(design: Encoded) -> dict[str, Any]:
    bases = {}
    for name, state in design.states.items():
        contrasts = state["contrasts"].contrasts if "contrasts" in state else None
        if contrasts and type(contrasts) is formulaic().transforms.contrasts.TreatmentContrasts:
            (bases[name],) = set(state["categories"]) - set(contrasts.get_coding_column_names(state["categories"]))
    return bases


def _groups(design: Encoded, record: FormulaRecord) -> dict[str, list[str]]:
    """A variable's name stands for the terms that read it alone; or if there are none, for all that read it."""
    fitted = set(record["columns"])
    groups = {term.text: [design.labels[j] for j in term.places if design.labels[j] in fitted] for term in design.terms}
    reads = {term.text: {name for factor in term.factors for name in record["reads"][factor]} for term in design.terms}
    for name in record["variables"]:
        terms = [term for term in reads if reads[term] == {name}] or [term for term in reads if name in reads[term]]
        groups.setdefault(name, [label for term in terms for label in groups[term]])
    return groups


def _levels(column: Any, factors: Mapping[str, Any], design: Encoded) -> list[Any] | None:
    """Those of a variable. Numbers and dates have them only if one of its `factors` has a level for each value."""
    if not factors and (column.dtype.kind in "iuf" or is_date(column)):
        return None
    distinct, codes, _ = coded(column)
    levels = as_objects(distinct)
    present = set(levels)
    for name, factor in factors.items():
        own = coded(factor)
        if len(own.values) == len(levels) == cells_of([codes[codes >= 0], own.codes[codes >= 0]])[0].size:
            listed = design.states.get(name, {}).get("categories", ())
            return [level for level in listed if level in present] if present <= set(listed) else levels
    return None if column.dtype.kind in "iuf" or is_date(column) or len(levels) > MAX_DIMENSION else levels
