"""From evaluated factors to a design matrix, by formulaic; and the columns that empty cells cost it."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .._base.extras import require
from .._base.types import Array
from .factors import FactorValue, as_floats, formulaic
from .keys import as_objects, cells_of, coded
from .levels import not_a_level

_ALIASED = 1e-10  # the share of a column's squared length that the earlier ones leave, if they explain it
_INVOLVED = 1e-7  # a standardised coefficient that is more than rounding


class EncodedTerm(NamedTuple):
    """A term's text, its factors, and the positions of its columns."""

    text: str
    factors: list[str]
    places: range


class Encoded(NamedTuple):
    """A design matrix. A row that lacks a level is `lost`, and has NaN in that factor's columns."""

    matrix: Array
    labels: list[str]
    terms: list[EncodedTerm]
    lost: Array
    states: dict[str, dict[str, Any]]  # formulaic's, for each factor


def factors_of(terms: Iterable[Any]) -> list[Any]:
    """Each once, without the plain numbers."""
    return list(dict.fromkeys(each for term in terms for each in term.factors if each.eval_method.value != "literal"))


def places_of(column: Any, name: str, levels: list[Any], idle: Iterable[Any] = ()) -> Array:
    """The position of each value among the levels; −1 if it is missing, or `idle`."""
    distinct, codes, _ = coded(column)
    known = dict.fromkeys(idle, -1) | {level: i for i, level in enumerate(levels)}
    if strangers := [value for value in as_objects(distinct) if value not in known]:
        raise not_a_level(name, strangers[0], levels)
    return np.array([*(known[value] for value in as_objects(distinct)), -1])[codes]


def categorical(places: Array, levels: list[Any], *, ordered: bool = False) -> Any:
    """The inverse of `places_of`."""
    pandas = require("pandas", "formula", "a formula")
    return pandas.Categorical.from_codes(places, pandas.Index(levels, tupleize_cols=False), ordered)


def encoded(
    terms: Iterable[Any], values: Mapping[str, FactorValue], n: int,
    categories: Mapping[str, list[Any]], idle: Mapping[str, list[Any]],
) -> Encoded:  # fmt: skip
    """Formulaic looks each factor up, as numbers in float64 or as levels without gaps."""
    pandas, package = require("pandas", "formula", "a formula"), formulaic()
    context, lost = {}, {}
    for name, value in values.items():
        if name in categories:
            places = places_of(value.single, name, categories[name], idle.get(name, ()))
            lost[name] = places < 0
            parts = {None: pandas.Series(categorical(np.maximum(places, 0), categories[name]))}
        elif value.categorical and not value.missing.all():
            raise ValueError(f"{name} was fitted as a number, but these rows give it levels: has its type changed?")
        else:
            parts = {key: as_floats(part) for key, part in value.parts.items()}
        whole = parts.get(None, parts)
        context[name] = package.FactorValues(whole, value.metadata) if value.metadata else whole

    kinds = package.parser.types
    looked_up = [
        kinds.Term(
            [kinds.Factor(each.expr, eval_method="lookup") if each.expr in values else each for each in term.factors]
        )
        for term in terms
    ]
    spec = package.ModelSpec(package.SimpleFormula(looked_up, _ordering="none"), na_action="ignore")
    try:
        with np.errstate(all="ignore"):
            found = spec.get_model_matrix(pandas.DataFrame(index=range(n)), context=context)
    except package.errors.FormulaicError as error:
        raise ValueError(f"the formula cannot be applied to these rows: {error}") from None

    states = {name: state for name, (_, state) in found.model_spec.encoder_state.items()}
    for name, levels in categories.items():  # the user may have listed them in C()
        places_of(levels, name, states.get(name, {}).get("categories", levels))
    matrix, own, start = np.array(found, np.float64, order="F").reshape(n, -1), [], 0
    for term, _, columns in found.model_spec.structure:
        own.append(
            EncodedTerm(
                str(term), [each.expr for each in factors_of([term])], range(start, start := start + len(columns))
            )
        )
        for name in set(own[-1].factors) & set(lost):
            matrix[lost[name], own[-1].places.start : start] = np.nan
    return Encoded(matrix, list(found.columns), own, np.any([np.zeros(n, bool), *lost.values()], 0), states)


def estimable(
    design: Encoded, rows: Array, codes: Mapping[str, Array], counts: Mapping[str, int], allowed: set[str] | None
) -> tuple[list[str], dict[str, dict[str, float]]]:
    """The columns to fit to some rows; and the others that are not 0 there, as combinations of those.

    Only a term with an empty cell loses columns, so collinearity that the user wrote is still refused. `codes` has each
    row's level of the factors that make cells, and `counts` says how many levels each should have. Where one factor
    lacks its base, its next level takes that place. A term of several loses its last columns, as in R.
    """
    order: list[int] = []
    spare: set[int] = set()
    for term in design.terms:
        cells = [name for name in term.factors if name in codes]
        places = [j for j in term.places if allowed is None or design.labels[j] in allowed]
        order += places[::-1] if len(cells) == 1 else places
        if cells and cells_of([codes[name][rows] for name in cells])[0].size < math.prod(
            counts[name] for name in cells
        ):
            spare.update(places)
    if not spare:
        return [design.labels[j] for j in sorted(order)], {}

    matrix = design.matrix[rows & np.isfinite(design.matrix).all(1)]
    lengths = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    fitted = {j for j in order if lengths[j] or j not in spare}
    order = [j for j in order if lengths[j]]
    unit = matrix[:, order] / lengths[order]
    gram, factor = unit.T @ unit, np.zeros((len(order),) * 2)
    basis: list[int] = []
    aliases = {}
    for i, j in enumerate(order):
        k = len(basis)
        along = linalg.solve_triangular(factor[:k, :k], gram[basis, i], lower=True, check_finite=False)
        if (left := 1 - along @ along) > _ALIASED:
            factor[k, : k + 1] = *along, math.sqrt(left)
            basis.append(i)
        elif j in spare:
            fitted.remove(j)
            slopes = linalg.solve_triangular(factor[:k, :k].T, along, check_finite=False)
            aliases[design.labels[j]] = {
                design.labels[order[b]]: float(slope * lengths[j] / lengths[order[b]])
                for b, slope in zip(basis, slopes, strict=True)
                if abs(slope) > _INVOLVED
            }
    return [design.labels[j] for j in sorted(fitted)], aliases


def beyond_fit(design: Encoded, fitted: list[str], aliases: Mapping[str, Mapping[str, float]]) -> Array:
    """A mask of the rows in empty cells. There a column that was left out differs from what it was in the fit."""
    columns = dict(zip(design.labels, design.matrix.T, strict=True))
    beyond = np.zeros(len(design.matrix), bool)
    for label in columns.keys() - set(fitted):
        parts = [columns[label], *(-slope * columns.get(other, 0.0) for other, slope in aliases.get(label, {}).items())]
        beyond |= np.abs(sum(parts)) > math.sqrt(_ALIASED) * sum(map(np.abs, parts))
    return beyond
