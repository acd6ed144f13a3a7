"""Regions given by the user's own function."""

import importlib.util
import pickle
from collections.abc import Callable
from typing import ClassVar, Self

import numba

from .._base import checks as check
from .._base.types import ColumnChoice, Names
from .._data import labels
from .._regions.program import Indicator
from .._regions.region import Region, Shape
from .._stored import State
from .jitted import JittedIndicator
from .packing import own_copy
from .pickling import FROM_ANOTHER_PYTHON, dumps, importable
from .vectorized import VectorizedIndicator

_BYTECODE = importlib.util.MAGIC_NUMBER, numba.__version__  # what a function stored by value depends on


class Function(Shape):
    """What `Oracle` and `Selection` share."""

    _soft: ClassVar[bool]
    _fields = ("func", "args", "vectorized", "columns")
    func: Callable[..., object]
    args: tuple[object, ...]
    vectorized: bool
    _call: JittedIndicator | VectorizedIndicator
    _arg_labels: tuple[tuple[str, Names], ...]  # of the Series and frames that became plain arrays
    _foreign: State | None = None  # the stored state, if its code is another Python's

    def __init__(
        self,
        func: Callable[..., object],
        args: tuple[object, ...] = (),
        vectorized: bool = False,
        *,
        columns: ColumnChoice = None,
    ) -> None:
        if not callable(func):
            raise TypeError(f"an oracle must be callable, not {func!r:.80}")
        if not isinstance(args, tuple):
            raise TypeError(f"args must be a tuple, such as args=(value,), not a {type(args).__name__}")
        vectorized = check.flag(vectorized, "vectorized")
        call = (
            VectorizedIndicator(func, args, self._soft)
            if vectorized
            else JittedIndicator(func, own_copy(args, self._soft), self._soft)
        )
        labelled = () if vectorized else tuple(labels.within(args, "args"))
        self.func = func
        self.args = call.args
        self.vectorized = vectorized
        self._call = call
        self._arg_labels = labelled
        self._set_columns(columns)

    def _indicator(self, width: int) -> Indicator:
        if self._foreign:
            raise ValueError(f"this {type(self).__name__} cannot be used: {FROM_ANOTHER_PYTHON}")
        return self._call

    def _shown(self) -> State:
        return {"func": "<from another Python>", "columns": self.columns} if self._foreign else super()._shown()

    def _order(self, seen: Names) -> list[int] | None:
        """A model finds its own columns. A function's arguments are not reordered: we cannot know their use."""
        if not self._foreign and isinstance(self._call, VectorizedIndicator) and (features := self._call.features):
            if seen and not set(features) & set(seen) and len(features) == len(seen):
                if not labels.is_default(seen):
                    labels.sources(features, seen, "the model", lenient=True)
                return None
            return labels.positions(features, seen, "the model")
        for name, own in self._arg_labels:
            if seen and own and own != seen and set(own) == set(seen):
                raise ValueError(
                    f"{name} is labelled {list(own)}, but a compiled oracle gets it as a plain array, beside the "
                    f"columns {list(seen)}. Put it in that order, or pass its .to_numpy() if the order is meant"
                )
        return None

    def _state(self) -> State:
        """A compiled function is stored as its frozen copy; an importable one by name too, for other Pythons."""
        if self._foreign:
            return self._foreign
        func = self.func
        copy = None
        if isinstance(self._call, JittedIndicator):
            func, copy = (func, (_BYTECODE, dumps(self._call.copy))) if importable(func) else (self._call.copy, None)
        python = None if getattr(self._call, "foreign", False) else _BYTECODE[0]
        extras = {"copy": copy, "probes": self._call.probes, "arg_labels": self._arg_labels, "python": python}
        return {"call": dumps((func, self.args)), "vectorized": self.vectorized, "columns": self.columns, **extras}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        """Another Python's code could crash this one, so it is not loaded. What holds the region still opens."""
        by_value = b"CodeType" in state["call"]
        if by_value and state["python"] not in (None, _BYTECODE[0]):
            return cls._from_another_python(state)
        try:
            return cls._loaded(state, foreign=by_value and state["python"] is None)
        except (LookupError, AssertionError, SystemError):
            if by_value and state["python"] is None:
                return cls._from_another_python(state)
            raise

    @classmethod
    def _from_another_python(cls, state: State) -> Self:
        self = cls._blank()
        self._foreign = state
        self.vectorized = state["vectorized"]
        self.columns = state["columns"]
        self._arg_labels = ()
        return self

    @classmethod
    def _loaded(cls, state: State, *, foreign: bool) -> Self:
        func, args = pickle.loads(state["call"])
        bytecode, copy = state["copy"] or (None, b"")
        self = cls._blank()
        self._call = cls(pickle.loads(copy) if bytecode == _BYTECODE else func, args, state["vectorized"])._call
        if isinstance(self._call, JittedIndicator):
            self._call.foreign = foreign
        self._call.probes.update(state["probes"])
        self.func = func
        self.args = self._call.args
        self.vectorized = state["vectorized"]
        self.columns = state["columns"]
        self._arg_labels = state["arg_labels"]
        return self


class Oracle(Function):
    """The points for which a function is true.

    Parameters
    ----------
    func : callable
        ``func(x, *args)`` takes one point, a float64 vector, and returns a boolean. It may be
        an ``@njit`` function, a ``cfunc``, or a plain function that Numba can compile. Its code,
        globals and closure are copied as they are now, so the region never changes afterwards.
    args : tuple, optional
        Numbers, arrays and tuples of them, which are copied. New values compile nothing.
    vectorized : bool, default False
        If true, `func` is any Python callable from an (m, d) array to m booleans, such as a
        classifier's ``predict``, and `args` may hold anything. Calls to it never overlap.
        A model that was trained on a frame is given one, with its own columns, found by label.
        It cannot be copied, so it is checked at each use, and raises if its answers have changed.
    columns : sequence, optional
        Positions or DataFrame labels. The function sees only these columns, in this order.
    """

    _soft = False


class Selection(Function):
    """A soft region: each point is recorded with a known probability.

    ``a & b`` multiplies two probabilities, ``~a`` is 1 − p, and ``a | b`` is the chance that either of two
    independent selections records the point. `contains` is p > 0. A constant factor changes no estimate.

    Parameters
    ----------
    func : callable
        ``func(x, *args)`` takes one point and returns a probability, from 0 to 1. It may have steps.
    args, vectorized, columns
        As in `Oracle`. It is compiled and copied in the same way.
    """

    _soft = True


def as_region(region: object) -> Region:
    """Accept a region, or a function of one point."""
    if isinstance(region, Region):
        return region
    if region is None:
        raise TypeError(
            "the region must be known: without it, different normals give the same data, and nothing can be "
            "estimated (Theorem 2 of Daskalakis et al., 2018). If nothing was cut off, pass Box()"
        )
    if not callable(region) or isinstance(region, type):
        raise TypeError(f"region must be a region, such as Box(lower=0), or a function of a point, not {region!r:.80}")
    return Oracle(region)
