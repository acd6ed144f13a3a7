"""Regions given by the user's own function."""

import pickle
from collections.abc import Callable
from typing import Any, Self

from .._base import checks as check
from .base import Region, Shape
from .jitted import JittedIndicator, own_copy
from .pickling import dumps
from .program import Indicator
from .vectorized import VectorizedIndicator


class Oracle(Shape):
    """The points for which a function is true.

    Parameters
    ----------
    func : callable
        ``func(x, *args)`` takes one point, a float64 vector, and returns a boolean. It may be
        an ``@njit`` function, a ``cfunc``, or a plain function that Numba can compile.
    args : tuple, optional
        Numbers, arrays and tuples of them, which are copied. New values compile nothing.
        Numba freezes globals and closure variables, so pass here whatever changes.
    vectorized : bool, default False
        If true, `func` is any Python callable from an (m, d) array to m booleans, such as a
        classifier's ``predict``, and `args` may hold anything. Calls to it never overlap.
    columns : sequence, optional
        Positions or DataFrame labels. The function sees only these columns, in this order.
    """

    _fields = ("func", "args", "vectorized", "columns")
    func: Callable[..., Any]
    args: tuple[Any, ...]
    vectorized: bool
    _call: Indicator

    def __init__(
        self, func: Callable[..., Any], args: tuple[Any, ...] = (), vectorized: bool = False, *, columns: Any = None
    ) -> None:
        if not callable(func):
            raise TypeError(f"an oracle must be callable, not {func!r:.80}")
        if not isinstance(args, tuple):
            raise TypeError(f"args must be a tuple, such as args=(value,), not a {type(args).__name__}")
        vectorized = check.flag(vectorized, "vectorized")
        args = args if vectorized else own_copy(args)
        call = (VectorizedIndicator if vectorized else JittedIndicator)(func, args)
        self._set(func=func, args=args, vectorized=vectorized, _call=call)
        self._set_columns(columns)

    def _indicator(self, width: int) -> Indicator:
        return self._call

    def _state(self) -> dict[str, Any]:
        call = dumps((self.func, self.args))
        return {"call": call, "vectorized": self.vectorized, "columns": self.columns}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        func, args = pickle.loads(state["call"])
        return cls(func, args, state["vectorized"], columns=state["columns"])


def as_region(region: Any) -> Region:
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
