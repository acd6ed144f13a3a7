"""Pickling for the functions that oracles hold."""

import inspect
import io
import operator
import sys
from typing import Any

import cloudpickle
import numba
from numba.core.ccallback import CFunc


class _Pickler(cloudpickle.Pickler):
    """Stores importable functions by name, lambdas and closures by value, and a cfunc as its parts."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, CFunc):
            return operator.call, (_Call(numba.cfunc, obj._sig), inspect.unwrap(obj))
        return super().reducer_override(obj)


class _Call:
    """Unpickles as the result of a call, so that a stored cfunc names nothing of ours."""

    def __init__(self, func: Any, *args: Any) -> None:
        self._call = func, args

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


def importable(func: Any) -> bool:
    """Whether this is a plain function that another process can find by its name."""
    module = sys.modules.get(func.__module__) if inspect.isfunction(func) and func.__module__ != "__main__" else None
    return getattr(module, func.__qualname__, None) is func


def dumps(value: Any) -> bytes:
    """Pickle anything that an oracle may hold."""
    with io.BytesIO() as file:
        _Pickler(file).dump(value)
        return file.getvalue()
