"""Immutable objects with a stable pickle format.

A pickle is a call to `restore` with a class name, a format version and a dict of plain
contents. Stored files name this module and its two `restore` functions, so none may ever move.
"""

from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numba.extending import overload

from ._base.types import Array

State = dict[str, Any]  # plain contents, under the names of the fields without their underscores

FORMAT = 5
# What earlier formats lacked, with the values that mean the same. A regression's layout has its own defaults.
_ADDED: State = {
    # In format 2:
    "labels": None,
    "unlabelled": False,
    "copy": None,
    "probes": {},
    "arg_labels": (),
    "outer": None,
    "rtol": 1e-4,
    "log_chance": 0.0,
    "record": None,
    "typical": None,
    "measured": None,
    # In format 3:
    "by_row": None,
    "python": None,
    "active": None,
    "counted": None,
    "cells": None,
    "left_out": "",
    # In format 4:
    "fitted_mass": None,
    "information": None,
    "weighted_rows": None,
    "robust": None,
    "portable": None,
    "formula": None,
    # In format 5:
    "variances": None,
}
_RENAMED = {"outline": "outer", "summed": "record"}  # in formats 3 and 5


class Stored:
    """Base class. `_fields` names the attributes that make up the state; any others are caches. Each is set once."""

    _fields: ClassVar[tuple[str, ...]]
    _classes: ClassVar[dict[str, type["Stored"]]] = {}

    def __init_subclass__(cls) -> None:
        Stored._classes.setdefault(cls.__name__, cls)

    @classmethod
    def _blank(cls) -> Self:
        """An instance whose fields the package is about to assign."""
        return object.__new__(cls)

    def _state(self) -> State:
        return {name.lstrip("_"): getattr(self, name) for name in self._fields}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        self = cls._blank()
        for name in cls._fields:
            setattr(self, name, state[name.lstrip("_")])
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return restore, (type(self).__name__, FORMAT, self._state())

    def __copy__(self) -> Self:
        other = self._blank()
        vars(other).update(vars(self))
        return other

    if not TYPE_CHECKING:  # or mypy would let any attribute be assigned

        def __setattr__(self, name: str, value: object) -> None:
            if name in vars(self) or not (name in self._fields or name.startswith("_")):
                raise AttributeError(f"{type(self).__name__} is immutable")
            vars(self)[name] = read_only(value) if isinstance(value, np.ndarray) else value

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")


def restore(name: str, version: int, state: State) -> Stored:
    """Rebuild a pickled object. Migrations from older formats belong here."""
    if version > FORMAT:
        raise ValueError(
            f"this {name} was stored in format {version}, and this fasttrunc reads up to {FORMAT}: upgrade it"
        )
    return Stored._classes[name]._from_state(_ADDED | {_RENAMED.get(key, key): value for key, value in state.items()})


def restore_overloads(func: object, state: tuple[Any, ...]) -> None:
    """Finish unpickling a helper that was made with `register_jitable` or `overload`, and tell Numba of it again."""
    finish, own, overloads = state
    finish(func, own)
    for implementation, options in overloads:
        overload(func, **options)(implementation)


def read_only(array: Array) -> Array:
    """Lock an array that we own."""
    array.flags.writeable = False
    return array
