"""Copies of the user's functions that hold today's code and values for good.

Numba reads a function's globals whenever it happens to compile it: later, or in another process.
So we compile a private copy, which has its own globals, closure and jitted helpers. Equal code
with equal values gets the same copy, and so compiles once.
"""

import builtins
import contextlib
import dis
import enum
import hashlib
import inspect
from collections.abc import Callable, Hashable
from functools import lru_cache
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from numba.core.errors import NumbaPerformanceWarning
from numba.core.typing import Signature
from numba.experimental.jitclass.base import JitClassType
from numba.extending import is_jitted

from .._warnings import caution

# Numba knows these by identity, and nobody keeps settings in them.
_LIBRARIES = {"builtins", "cmath", "ctypes", "heapq", "math", "numba", "numpy", "operator", "random", "scipy"}
_REMEMBERED = 512  # copies; each oracle has two entries
_SWEEP = 10  # compilations of one function, which suggest a loop
_COPY = "__frozen__"  # marks the globals of a copy

_copies: dict[Hashable, Dispatcher] = {}
_compilations: WeakKeyDictionary[CodeType, int] = WeakKeyDictionary()
_first_seen: WeakKeyDictionary[FunctionType, int] = WeakKeyDictionary()


class Fingerprint:
    """A key to a function's code, and to every value that the code can reach.

    Attributes
    ----------
    unbound
        Some name has no value yet.
    uncopied
        It reaches a function that Numba knows by identity, so that no copy can stand in for it.
    precompiled
        It reaches a jitted function that reads outside values and was compiled before, perhaps with others.
    """

    def __init__(self, func: object, callers: tuple[object, ...] = ()) -> None:
        self.unbound = self.uncopied = self.precompiled = False
        self._seen: dict[int, int] = {}
        self._callers = callers
        self._values = 0
        self.key = self._function(func)

    def _function(self, func: object) -> tuple[object, ...]:
        if id(func) in self._seen:
            return "again", self._seen[id(func)]
        self._seen[id(func)] = len(self._seen)
        values = self._values
        source = source_of(func)
        code, names, attributes = _read(source.__code__)
        outside = [source.__globals__.get(name, vars(builtins).get(name, _UNBOUND)) for name in names]
        defaults = source.__defaults__, tuple((source.__kwdefaults__ or {}).items())
        reached = self._value((*outside, *map(_contents, source.__closure__ or ()), *defaults), attributes)
        compiled = isinstance(func, CFunc) or bool(getattr(func, "overloads", None))
        compiled &= _COPY not in source.__globals__  # a copy's values cannot have changed
        self.precompiled |= compiled and self._values > values
        return type(func), code, reached, repr(options_of(func)), tuple(signatures_of(func))

    def _value(self, value: Any, attributes: tuple[str, ...], inside: tuple[object, ...] = ()) -> Any:
        self.unbound |= value is _UNBOUND
        if value is None:
            return None
        if isinstance(value, tuple):
            return type(value), *(self._value(item, attributes, inside) for item in value)
        if is_jitted(value):
            return self._function(value)
        if _is_users_module(value) and value not in inside:
            return self._value(tuple(_members(value, attributes).items()), attributes, (*inside, value))
        if isinstance(value, np.ndarray | np.generic):
            self._values += 1
            return type(value), value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
        if isinstance(value, int | float | complex | str | bytes | enum.Enum):
            self._values += 1
            return type(value), repr(value)
        if isinstance(value, JitClassType):
            kind = value.class_type
            accessors = [each for prop in kind.jit_props.values() for each in prop.values()]
            for method in (*kind.jit_methods.values(), *kind.jit_static_methods.values(), *accessors):
                self._refuse_changed(method.py_func)
        elif callable(value) and inspect.isfunction(source := inspect.unwrap(value)) and _is_users(source.__module__):
            self._refuse_changed(source)
        return _Identity(value)

    def _refuse_changed(self, helper: FunctionType) -> None:
        self.uncopied = True
        if helper in self._callers:
            return
        now = Fingerprint(helper, (*self._callers, helper))
        if not now.unbound and _first_seen.setdefault(helper, hash(now.key)) != hash(now.key):
            raise ValueError(
                f"the oracle calls {helper.__qualname__}, whose code or values have changed since it was first used, "
                "and Numba keeps what it compiled then. Make it an @njit function, or pass it what changes"
            )


class _Identity:
    """Compares by identity, and keeps the object alive so that its id is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


_UNBOUND = object()


def frozen(func: object, key: Hashable, role: Hashable, jit: Callable[[FunctionType], Dispatcher]) -> Dispatcher:
    """Return `jit` of a copy of `func`, whose fingerprint is `key`. `role` tells one `jit` from another."""
    if (copy := _copies.pop((key, role), None)) is None:
        if role is not None:
            _count_compilation(source_of(func).__code__)
        copy = jit(plain := _Copier().function(source_of(func)))
        _copies[Fingerprint(plain if inspect.isfunction(func) else copy).key, role] = copy  # as pickles bring it back
    _copies[key, role] = copy  # the newest come last
    for old in list(_copies)[:-_REMEMBERED] if len(_copies) > _REMEMBERED else ():
        _copies.pop(old, None)
    return copy


def _count_compilation(code: CodeType) -> None:
    """Numba never frees what it has compiled, so a sweep over a closure's values is pointed to `args`, once."""
    _compilations[code] = _compilations.get(code, 0) + 1
    if _compilations[code] == _SWEEP:
        caution(
            f"the oracle {code.co_name} has been compiled {_SWEEP} times, with other values in its closure or globals. "
            "Each takes a moment, and about a megabyte for good. Pass what changes as args=, which compiles once",
            NumbaPerformanceWarning,
        )


def frozen_helper(func: Dispatcher) -> Dispatcher:
    """The copy of a jitted function that is passed in `args`."""
    return frozen(func, Fingerprint(func).key, None, lambda copy: declared(jitted_like(func, copy), func))


def source_of(func: Any) -> FunctionType:
    """The Python function behind a jitted function or a cfunc."""
    return func.py_func if is_jitted(func) else func.__wrapped__ if isinstance(func, CFunc) else func


def options_of(func: object) -> dict[str, Any]:
    """The flags that it was jitted with."""
    compiler = getattr(func, "_compiler", None)
    options = {"locals": compiler.locals, **compiler.targetoptions} if compiler else {}
    return {name: value for name, value in sorted(options.items()) if value is not None}


def signatures_of(func: Any) -> list[Signature]:
    """The signatures that it is restricted to, if it is."""
    if isinstance(func, CFunc):
        return [func._sig]
    return func.nopython_signatures if is_jitted(func) and not func._can_compile else []


def jitted_like(func: object, copy: FunctionType, **overrides: object) -> Dispatcher:
    """Jit a copy with the flags of `func`, and with checked indices. LLVM moves the checks out of loops."""
    return numba.jit(**{"nopython": True, "boundscheck": True, **options_of(func), **overrides})(copy)


def declared(dispatcher: Dispatcher, func: object) -> Dispatcher:
    """Restrict it to the signatures of `func`."""
    for signature in (signatures := signatures_of(func)):
        dispatcher.compile(signature)
    if signatures:
        dispatcher.disable_compile()
    return dispatcher


class _Copier:
    """Follows what `Fingerprint` follows."""

    def __init__(self) -> None:
        self._helpers: dict[int, Dispatcher] = {}

    def function(self, source: FunctionType, owner: Dispatcher | None = None) -> FunctionType:
        code = source.__code__
        names, attributes = _read(code)[1:]
        keywords = code.co_varnames[code.co_argcount :][: code.co_kwonlyargcount]
        defaults = source.__defaults__ or ()
        keyword_defaults = source.__kwdefaults__ or {}
        if keywords and set(keywords) <= set(keyword_defaults) and not code.co_flags & inspect.CO_VARARGS:
            # Numba cannot fill in keyword-only defaults, so they become ordinary ones.
            code = code.replace(co_argcount=code.co_argcount + len(keywords), co_kwonlyargcount=0)
            defaults = *defaults, *(keyword_defaults[name] for name in keywords)
            keyword_defaults = {}
        cells = tuple(CellType() for _ in source.__closure__ or ())
        copy = FunctionType(
            code, {"__name__": source.__module__, "__builtins__": builtins, _COPY: True}, source.__name__, None, cells
        )
        copy.__defaults__ = self._value(defaults, attributes) or None
        copy.__kwdefaults__ = dict(keyword_defaults)
        if owner is not None:  # before its values, which may lead back to it
            self._helpers[id(owner)] = jitted_like(owner, copy)
        for name in set(names) & source.__globals__.keys():
            copy.__globals__[name] = self._value(source.__globals__[name], attributes)
        for cell, value in zip(cells, map(_contents, source.__closure__ or ()), strict=True):
            if value is not _UNBOUND:
                cell.cell_contents = self._value(value, attributes)
        return copy

    def _value(self, value: Any, attributes: tuple[str, ...], inside: tuple[object, ...] = ()) -> Any:
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(self._value(item, attributes, inside) for item in value)
        if is_jitted(value):
            if id(value) not in self._helpers:
                self.function(value.py_func, value)
                declared(self._helpers[id(value)], value)
            return self._helpers[id(value)]
        if _is_users_module(value) and value not in inside:
            stand_in = ModuleType(f"frozen {value.__name__.removeprefix('frozen ')}")  # no import finds this name
            for name, member in _members(value, attributes).items():
                setattr(stand_in, name, self._value(member, attributes, (*inside, value)))
            return stand_in
        return value.copy("K") if isinstance(value, np.ndarray | np.void) else value


@lru_cache(maxsize=_REMEMBERED)
def _read(code: CodeType) -> tuple[Hashable, tuple[str, ...], tuple[str, ...]]:
    """A key to the code that ignores where it was written; the globals that it reads; and all its names."""
    inner = [_read(value) for value in code.co_consts if isinstance(value, CodeType)]
    names = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    constants = [None if isinstance(value, CodeType) else value for value in code.co_consts]
    layout = code.co_argcount, code.co_kwonlyargcount, code.co_flags & ~inspect.CO_NESTED, code.co_varnames
    key = code.co_name, code.co_code, code.co_exceptiontable, code.co_names, layout, repr(constants)
    return (
        (*key, *(each[0] for each in inner)),
        tuple(sorted(set(names).union(*(each[1] for each in inner)))),
        tuple(sorted(set(code.co_names).union(*(each[2] for each in inner)))),
    )


def _contents(cell: CellType) -> Any:
    with contextlib.suppress(ValueError):
        return cell.cell_contents
    return _UNBOUND


def _members(module: ModuleType, attributes: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(module, name) for name in attributes if hasattr(module, name)}


def _is_users(module: str | None) -> bool:
    return (module or "").partition(".")[0] not in _LIBRARIES


def _is_users_module(value: object) -> bool:
    return isinstance(value, ModuleType) and _is_users(value.__name__)
