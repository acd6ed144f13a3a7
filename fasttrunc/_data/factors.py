"""The factors of a formula, such as `np.log(x)` or `C(k)`: evaluated by formulaic, on every row, and watched."""

import ast
import builtins
import copy
import functools
import inspect
import re
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._base.extras import require
from .._base.types import Array
from .companions import matched_to
from .keys import coded
from .variables import Watched, as_variable, is_date, is_number

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")  # a string, or a name in backticks
_SPELT = "_spelt_"  # begins a name that spells any text in hexadecimal
_OWN = "_formulaic_"  # begins a second name for each of its transforms, which no column hides
_SAME = 1e-6  # relative: above the rounding of float32, which differs between a vector's lanes and its tail


def formulaic() -> Any:
    """The module."""
    purpose = "a formula, and whatever applies it to rows (predict, marginal_effects, impute, check and plot),"
    return require("formulaic", "formula", purpose)


class FactorValue(NamedTuple):
    """A factor on some rows. It has one Series under the key None, or several; and any of formulaic's `metadata`."""

    parts: dict[Any, Any]
    categorical: bool
    metadata: Any

    @property
    def single(self) -> Any:
        """The Series, or the first."""
        return next(iter(self.parts.values()))

    @property
    def missing(self) -> Array:
        """A mask of the rows."""
        return np.any([part.isna().to_numpy() for part in self.parts.values()], 0)

    def agrees(self, other: "FactorValue | None", rows: Array | slice = slice(None), where: Any = True) -> bool:
        """Whether some of its rows are the `other`, but for rounding."""
        if other is None or list(other.parts) != list(self.parts):
            return False
        for mine, theirs in zip(self.parts.values(), other.parts.values(), strict=True):
            if is_number(mine) and is_number(theirs):
                whole = as_floats(mine)
                scale = np.abs(whole[np.isfinite(whole)]).mean() if np.isfinite(whole).any() else 0.0
                same = np.isclose(whole[rows], as_floats(theirs), _SAME, _SAME * scale, equal_nan=True)
            else:
                same = mine.to_numpy(object, na_value=None)[rows] == theirs.to_numpy(object, na_value=None)
            if not np.all(same, where=where):
                return False
        return True


@dataclass
class Factors:
    """What the factors have learned, each under its own text.

    Attributes
    ----------
    code
        The Python that is run for it.
    reads
        The columns that it read.
    names
        The values that they took from the caller.
    transforms
        The states of `center` and its like.
    """

    code: dict[str, str] = field(default_factory=dict)
    reads: dict[str, list[str]] = field(default_factory=dict)
    names: dict[str, Any] = field(default_factory=dict)
    transforms: dict[str, Any] = field(default_factory=dict)

    def learn(self, factor: Any, columns: Mapping[str, Any], caller: Mapping[str, Any], n: int) -> FactorValue:
        """Evaluate a factor for the first time, on n rows."""
        scope = ChainMap(self.names, caller)  # type: ignore[arg-type]
        names, watched = Watched(scope, scope.__getitem__), Watched(columns, columns.__getitem__)
        if factor.eval_method.value == "python":
            tree = ast.parse(
                _QUOTED.sub(lambda found: found[1] or _identifier(found[2]), factor.expr).strip(), mode="eval"
            )
            self.code[factor.expr] = ast.unparse(_Constants(columns, caller, self.names).visit(tree))
        value, self.transforms = self._unwrapped(factor, watched, names, n)
        self.reads[factor.expr] = list(watched.read)
        self.names |= names.read
        for name, each in names.read.items():
            if (isinstance(each, list) or hasattr(each, "__array__")) and np.shape(each)[:1] == (n,):
                raise ValueError(f"the formula reads {_text(name)!r}, which is not in the data: make it a column")
        return value

    def value(self, factor: Any, columns: Mapping[str, Any], n: int) -> FactorValue:
        """Evaluate it on other rows."""
        value, transforms = self._unwrapped(factor, Watched(columns, columns.__getitem__), self.names, n)
        if any(state and not self.transforms.get(key) for key, state in transforms.items()):
            raise ValueError(f"this result has not kept what {factor.expr} learned from the fitted rows: fit it again")
        return value

    def reads_other_rows(self, factor: Any, columns: Mapping[str, Any], value: FactorValue) -> bool:
        """Whether a row's `value` changes with its company: in two shuffled halves, or for an extreme row alone."""
        read = {name: columns[name] for name in self.reads.get(factor.expr, columns)}
        n = len(value.single)
        if factor.eval_method.value != "python" or n < 2:
            return False
        ranks = np.where(
            value.missing, np.nan, coded(value.single).codes if value.categorical else as_floats(value.single)
        )
        extremes = {np.argsort(ranks)[0], np.argsort(-ranks)[0], *(each.isna().argmax() for each in read.values())}
        halves = np.array_split(np.random.default_rng(0).permutation(n), 2)
        for rows in [*halves, *(np.array([row, row]) for row in extremes)]:
            try:
                there = self.value(factor, {name: each.iloc[rows] for name, each in read.items()}, len(rows))
            except (ValueError, TypeError):
                return True
            if not value.agrees(there, rows):
                return True
        return False

    def _unwrapped(
        self, factor: Any, columns: Watched, names: Mapping[str, Any], n: int
    ) -> tuple[FactorValue, dict[str, Any]]:
        """With the transforms' states after it. Whole numbers stay whole, unless they wrap.

        They have wrapped if floats give another result, and Python's integers, which have no limit, do not side with
        them. Floats also serve where whole or nullable numbers raise an error.
        """

        def tried(convert: Callable[[Any], Any]) -> tuple[FactorValue, dict[str, Any]] | Exception:
            transforms = copy.deepcopy(self.transforms)
            try:
                return self._evaluated(
                    factor, Watched(columns, lambda name: convert(columns[name])), names, transforms, n
                ), transforms
            except Exception as error:  # the user's own code may raise anything
                return error

        found = tried(lambda column: column.copy())
        if factor.eval_method.value == "python" and any(map(_is_whole, columns.read.values())):
            floats = tried(lambda column: _as_type(column, np.float64))
            if isinstance(found, Exception):
                found = found if isinstance(floats, Exception) else floats
            elif not isinstance(floats, Exception):
                complete = np.all([each.notna().to_numpy() for each in columns.read.values()], 0)
                if not found[0].agrees(floats[0], where=complete):
                    exact = tried(lambda column: _as_type(column, object))
                    if isinstance(exact, Exception) or not found[0].agrees(exact[0], where=complete):
                        found = floats
        if isinstance(found, Exception):
            kind = TypeError if isinstance(found, TypeError) else ValueError
            raise kind(f"the formula's {factor.expr} cannot be evaluated: {_legible(str(found))}") from found
        return found

    def _evaluated(
        self, factor: Any, columns: Watched, names: Mapping[str, Any], transforms: dict[str, Any], n: int
    ) -> FactorValue:
        utils = formulaic().utils
        layer = utils.layered_mapping.LayeredMapping
        spelt = {name: _text(name) for name in re.findall(rf"{_SPELT}\w+", self.code.get(factor.expr, ""))}
        quoted = Watched(
            [name for name in spelt if spelt[name] in columns and name[-1] != "_"], lambda name: columns[spelt[name]]
        )
        scope = layer(layer(columns, quoted, name="data"), layer(names, name="context"), _transforms())
        if factor.eval_method.value == "python":
            code, spec = self.code.get(factor.expr, factor.expr), formulaic().ModelSpec([])
            with np.errstate(all="ignore"):
                value = utils.stateful_transforms.stateful_eval(code, scope, None, transforms, spec)
        elif factor.expr in scope:
            value = scope[factor.expr]
        else:
            raise NameError(f"it is not among the data's columns {list(columns)!s:.200}")

        metadata = getattr(value, "__formulaic_metadata__", None)
        parts = utils.cast.as_columns(value)
        parts = (
            {key: parts[key] for key in parts if not str(key).startswith("__")}
            if isinstance(parts, dict)
            else {None: parts}
        )
        index = next((each.index for each in columns.read.values()), None)
        parts = {key: _by_row(getattr(part, "__wrapped__", part), index, n, factor.expr) for key, part in parts.items()}
        declared = metadata is not None and metadata.kind.value == "categorical"
        if not declared and any(map(is_date, parts.values())):
            raise TypeError("it holds dates or durations. Make them a number, such as of days, or levels, by C()")
        return FactorValue(parts, None in parts and (declared or not is_number(parts[None])), metadata)


def _by_row(part: Any, index: Any, n: int, name: str) -> Any:
    """A Series that was put in another order is matched by its labels. One that was made anew has none."""
    if isinstance(part, int | float | np.number):
        part = np.full(n, part)
    if np.shape(part) != (n,):
        raise ValueError(f"it must have a value for each of the {n} rows, but has the shape {np.shape(part)}")
    column = as_variable(part, name)
    if not column.index.equals(require("pandas", "formula", "a formula").RangeIndex(n)):
        column = matched_to(index, column, "its values")
    return column.reset_index(drop=True)


def as_floats(column: Any) -> Array:
    """A variable of numbers, with NaN where it is missing."""
    return column.to_numpy(np.float64, na_value=np.nan)


def _is_whole(column: Any) -> bool:
    return column.dtype.kind in "iu" or (is_number(column) and not isinstance(column.dtype, np.dtype))


def _as_type(column: Any, dtype: Any) -> Any:
    if not _is_whole(column):
        return column.copy()
    return type(column)(column.to_numpy(dtype, na_value=np.nan), column.index, dtype, column.name)


@functools.cache
def _transforms() -> dict[str, Any]:
    """Formulaic's own. Those that a single NaN would spoil learn from the values that are there."""

    def skipping_gaps(transform: Any) -> Any:
        @functools.wraps(transform)
        def wrapper(data: Any, *args: Any, _state: dict[str, Any], **kwargs: Any) -> Any:
            if not isinstance(data, dict):
                data = as_floats(data) if np.ndim(data) == 1 and hasattr(data, "isna") else np.asarray(data, np.float64)
                if not _state:
                    transform(data[np.isfinite(data).reshape(len(data), -1).all(1)], *args, _state=_state, **kwargs)
            return transform(data, *args, _state=_state, **kwargs)

        return wrapper

    own = formulaic().transforms.TRANSFORMS
    own = own | {name: skipping_gaps(own[name]) for name in ("center", "scale", "standardize")}
    return own | {_OWN + name: each for name, each in own.items()}


class _Constants(ast.NodeTransformer):
    """Replaces each part that reads only the caller's names by its value, so that a result keeps nothing more."""

    def __init__(self, columns: Mapping[str, Any], caller: Mapping[str, Any], values: dict[str, Any]) -> None:
        self._columns = columns
        self._caller = caller
        self._values = values

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp):
            return node  # its names are its own
        names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        if isinstance(node, ast.Attribute | ast.Subscript | ast.Call) and self._are_callers(names):
            scope = {name: self._caller[name] for name in names if name in self._caller}
            try:
                return self._constant(ast.unparse(node), eval(ast.unparse(node), scope))
            except Exception:  # the evaluation itself will report it
                return node
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):  # a column or a number cannot be called
            name = node.func.id
            if name in self._columns or not callable(self._caller.get(name, print)):
                if callable(self._caller.get(name)) or hasattr(builtins, name):
                    function = self._caller[name] if callable(self._caller.get(name)) else getattr(builtins, name)
                    node.func = self._constant(f"{name}(…)", function)
                elif name in _transforms():
                    node.func = ast.Name(_OWN + name, ast.Load())
        return self.generic_visit(node)

    def _are_callers(self, names: set[str]) -> bool:
        if any(name in self._columns or not (name in self._caller or hasattr(builtins, name)) for name in names):
            return False
        return any(name in self._caller and not inspect.ismodule(self._caller[name]) for name in names)

    def _constant(self, text: str, value: object) -> ast.Name:
        name = f"{_SPELT}{text.encode().hex()}_"  # no column is spelt with the last character
        self._values[name] = value
        return ast.Name(name, ast.Load())


def _identifier(name: str) -> str:
    """Formulaic's own would depend on which other names are about."""
    return f" {name if name.isidentifier() else _SPELT + name.encode().hex()} "


def _text(name: str) -> str:
    return bytes.fromhex(name.removeprefix(_SPELT).rstrip("_")).decode() if name.startswith(_SPELT) else name


def _legible(message: str) -> str:
    return re.sub(rf"{_SPELT}\w+", lambda found: _text(found[0]), message)


def callers_names() -> Mapping[str, Any]:
    """Those that are visible where the user called the package."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __name__.partition(".")[0]:
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals) if frame else {}
