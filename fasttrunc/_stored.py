"""Immutable objects with a stable pickle format.

A pickle is a call to `restore` with a class name, a format version and a dict of plain
contents. Stored files name this module and its two `restore` functions, so none may ever move.
"""

from typing import Any, ClassVar, Self

import numpy as np
from numba.extending import overload

from ._base.types import Array

FORMAT = 3
# What earlier formats lacked, with the values that mean the same. A regression's layout has its own defaults.
_ADDED: dict[str, Any] = {
    # In format 2:
    "labels": None,
    "unlabelled": False,
    "copy": None,
    "probes": {},
    "arg_labels": (),
    "outline": None,
    "rtol": 1e-4,
    "log_chance": 0.0,
    "summed": None,
    "typical": None,
    "measured": None,
    # In format 3:
    "by_row": None,
    "python": None,
}


class Stored:
    """Base class. `_fields` names the attributes that make up the state; any others are caches."""

    _fields: ClassVar[tuple[str, ...]]
    _classes: ClassVar[dict[str, type["Stored"]]] = {}

    def __init_subclass__(cls) -> None:
        Stored._classes.setdefault(cls.__name__, cls)

    @classmethod
    def _of(cls, **fields: Any) -> Self:
        """Build from fields that are known to be valid."""
        self = object.__new__(cls)
        self._set(**fields)
        return self

    def _with(self, **fields: Any) -> Self:
        """A copy, with other values in some fields."""
        return self._of(**{name: getattr(self, name) for name in self._fields} | fields)

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            self.__dict__[name] = read_only(value) if isinstance(value, np.ndarray) else value

    def _state(self) -> dict[str, Any]:
        return {name.lstrip("_"): getattr(self, name) for name in self._fields}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls._of(**{name: state[name.lstrip("_")] for name in cls._fields})

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (type(self).__name__, FORMAT, self._state())

    def __copy__(self) -> Self:
        return self._of(**self.__dict__)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")


def restore(name: str, version: int, state: dict[str, Any]) -> Stored:
    """Rebuild a pickled object. Migrations from older formats belong here."""
    if version > FORMAT:
        raise ValueError(
            f"this {name} was stored in format {version}, and this fasttrunc reads up to {FORMAT}: upgrade it"
        )
    return Stored._classes[name]._from_state(_ADDED | state)


def restore_overloads(func: Any, state: tuple[Any, ...]) -> None:
    """Finish unpickling a helper that was made with `register_jitable` or `overload`, and tell Numba of it again."""
    finish, own, overloads = state
    finish(func, own)
    for implementation, options in overloads:
        overload(func, **options)(implementation)


def read_only(array: Array) -> Array:
    """Lock an array that we own."""
    array.flags.writeable = False
    return array
