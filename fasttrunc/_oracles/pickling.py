"""Pickling for the functions that oracles hold."""

import inspect
import io
import operator
import sys
from typing import Any

import cloudpickle
import numba
from numba.core.ccallback import CFunc
from numba.core.registry import cpu_target

from .._stored import restore_overloads

FROM_ANOTHER_PYTHON = (
    "its code was pickled by another version of Python, whose bytecode this one cannot run. Use that version, or "
    "build the region anew. A function that can be imported from a module is stored by name, and so loads anywhere"
)


class _Pickler(cloudpickle.Pickler):
    """Stores importable functions by name, lambdas and closures by value, and a cfunc as its parts."""

    def reducer_override(self, obj: object) -> Any:
        if isinstance(obj, CFunc):
            return operator.call, (_Call(numba.cfunc, obj._sig), inspect.unwrap(obj))
        reduced = super().reducer_override(obj)
        if inspect.isfunction(obj) and reduced is not NotImplemented and (overloads := _overloads(obj)):
            make, args, state, _, _, finish = reduced  # Numba knows it by identity, which a copy does not share
            return make, args, (finish, state, overloads), None, None, restore_overloads
        return reduced


def _overloads(func: object) -> list[tuple[Any, dict[str, Any]]]:
    """What `overload` was told of a function."""
    cpu_target.typing_context.refresh()
    try:
        templates = cpu_target.typing_context.resolve_value_type(func).templates
    except ValueError:
        return []
    options = "jit_options", "strict", "inline"
    known = [(each._overload_func, each._jit_options, each._strict, each._inline.value) for each in templates]
    return [(implementation, dict(zip(options, values, strict=True))) for implementation, *values in known]


class _Call:
    """Unpickles as the result of a call, so that a stored cfunc names nothing of ours."""

    def __init__(self, func: object, *args: object) -> None:
        self._call = func, args

    def __reduce__(self) -> tuple[object, ...]:
        return self._call


def importable(func: Any) -> bool:
    """Whether this is a plain function that another process can find by its name."""
    module = sys.modules.get(func.__module__) if inspect.isfunction(func) and func.__module__ != "__main__" else None
    return getattr(module, func.__qualname__, None) is func


def dumps(value: object) -> bytes:
    """Pickle anything that an oracle may hold."""
    with io.BytesIO() as file:
        _Pickler(file).dump(value)
        return file.getvalue()
