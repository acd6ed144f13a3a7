"""Python callables on blocks of points, called back from the kernels."""

import ctypes
import os
import pickle
import threading
import uuid
from collections.abc import Callable, Hashable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from .._base.types import Array
from .._kernels import membership
from .._kernels.native import address_of
from .pickling import dumps
from .probes import Probes, UserIndicator
from .program import Compiled

_CALLBACK = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)


class _Turn:
    """A lock for one callable in this process, however many Oracles and unpickled copies hold it."""

    def __init__(self) -> None:
        self.lock = threading.RLock()


_turns: WeakValueDictionary[Hashable, _Turn] = WeakValueDictionary()
_registry = _Turn()  # guards `_turns`
_PROCESS = uuid.uuid4()


def _after_fork() -> None:
    for turn in (_registry, *_turns.values()):
        turn.lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class VectorizedIndicator(UserIndicator):
    """`func(X, *args)` for an (m, d) array. Calls take turns: we cannot know that it is thread-safe."""

    python = True

    def __init__(
        self, func: Callable[..., Any], args: tuple[Any, ...], probes: Probes | None = None, owner: Hashable = None
    ) -> None:
        """`owner` names the callable in the process that it came from."""
        super().__init__(probes)
        self.func, self.args = func, args
        self._owner = owner or (_PROCESS, id(getattr(func, "__self__", func)))
        with _registry.lock:
            self._turn = _turns.setdefault(self._owner, _Turn())

    def check(self) -> None:
        self.verify(self.compile)

    def compile(self, errors: list[BaseException]) -> Compiled:
        def call(block: int, rows: int, d: int, out: int) -> None:
            try:
                x = np.empty((rows, d))
                ctypes.memmove(x.ctypes.data, block, x.nbytes)
                with self._turn.lock:
                    hits = _booleans(self.func(x, *self.args), rows)
                ctypes.memmove(out, hits.tobytes(), rows)
            except BaseException as error:  # `MembershipOracle.run` raises it again
                errors.append(error)

        callback = _CALLBACK(call)
        params = np.array([ctypes.cast(callback, ctypes.c_void_p).value], np.int64)
        return Compiled(address_of(membership.callback), params, callback)

    def __reduce__(self) -> tuple[Any, ...]:
        return _load, (dumps((self.func, self.args)), self.probes, self._owner)


def _load(call: bytes, probes: Probes, owner: Hashable) -> VectorizedIndicator:
    return VectorizedIndicator(*pickle.loads(call), probes, owner)  # type: ignore[call-arg]


def _booleans(answer: Any, rows: int) -> Array:
    hits = np.asarray(answer)
    if hits.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"a vectorized oracle must return one boolean a row, but gave shape {hits.shape} for {rows}")
    if hits.dtype != bool and not (hits.dtype.kind in "iu" and ((hits == 0) | (hits == 1)).all()):
        raise TypeError(f"a vectorized oracle must return booleans (or integers 0 and 1), not these {hits.dtype}")
    return hits != 0
