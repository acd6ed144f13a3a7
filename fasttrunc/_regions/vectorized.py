"""Python callables on blocks of points, called back from the kernels."""

import ctypes
import pickle
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.types import Array
from .._kernels import membership
from .._kernels.native import address_of
from .pickling import dumps
from .program import Compiled, Indicator

_CALLBACK = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)


class VectorizedIndicator(Indicator):
    """`func(X, *args)` for an (m, d) array."""

    python = True

    def __init__(self, func: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.func, self.args = func, args
        self._lock = threading.Lock()  # we cannot know that the callable is thread-safe

    def compile(self, errors: list[BaseException]) -> Compiled:
        def call(block: int, rows: int, d: int, out: int) -> None:
            try:
                x = np.empty((rows, d))
                ctypes.memmove(x.ctypes.data, block, x.nbytes)
                with self._lock:
                    hits = _booleans(self.func(x, *self.args), rows)
                ctypes.memmove(out, hits.tobytes(), rows)
            except BaseException as error:  # `MembershipOracle.run` raises it again
                errors.append(error)

        callback = _CALLBACK(call)
        params = np.array([ctypes.cast(callback, ctypes.c_void_p).value], np.int64)
        return Compiled(address_of(membership.callback), params, callback)

    def __reduce__(self) -> tuple[Any, ...]:
        return _load, (dumps((self.func, self.args)),)


def _load(call: bytes) -> VectorizedIndicator:
    return VectorizedIndicator(*pickle.loads(call))


def _booleans(answer: Any, rows: int) -> Array:
    hits = np.asarray(answer)
    if hits.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"a vectorized oracle must return one boolean a row, but gave shape {hits.shape} for {rows}")
    if hits.dtype != bool and not (hits.dtype.kind in "iu" and ((hits == 0) | (hits == 1)).all()):
        raise TypeError(f"a vectorized oracle must return booleans (or integers 0 and 1), not these {hits.dtype}")
    return hits != 0
