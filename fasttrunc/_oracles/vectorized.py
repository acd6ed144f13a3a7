"""Python callables on blocks of points, called back from the kernels."""

import ctypes
import os
import pickle
import threading
import uuid
from collections.abc import Callable, Hashable
from functools import partial
from importlib.util import find_spec
from weakref import WeakValueDictionary

import numpy as np

from .._base.extras import require
from .._base.types import Array, Names
from .._kernels import membership
from .._kernels.native import address_of
from .._regions.probes import USE_SELECTION, Probes, UserIndicator
from .._regions.program import Compiled, no_probability
from .pickling import dumps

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
        self,
        func: Callable[..., object],
        args: tuple[object, ...],
        soft: bool,
        probes: Probes | None = None,
        owner: Hashable = None,
    ) -> None:
        """`owner` names the callable in the process that it came from."""
        super().__init__(probes, soft)
        self.func = func
        self.args = args
        self._owner = owner or (_PROCESS, id(getattr(func, "__self__", func)))
        with _registry.lock:
            self._turn = _turns.setdefault(self._owner, _Turn())

    @property
    def features(self) -> Names:
        """The columns that a method's object was trained on, if that is an estimator that was given a frame."""
        names = getattr(getattr(self.func, "__self__", self.func), "feature_names_in_", None)
        return None if names is None else tuple(map(str, names))

    def check(self) -> None:
        self.verify(self.compile)

    def compile(self, errors: list[BaseException]) -> Compiled:
        as_given = _framer(self.features)

        def call(block: int, rows: int, d: int, out: int) -> None:
            try:
                x = np.ctypeslib.as_array((ctypes.c_double * (rows * d)).from_address(block)).reshape(rows, d)
                with self._turn.lock:
                    answer = np.array(self.func(as_given(x.copy()), *self.args))
                if self.soft:
                    x[:, 0] = answer = _probabilities(answer, x)
                ctypes.memmove(out, (answer > 0 if self.soft else _booleans(answer, rows)).tobytes(), rows)
            except BaseException as error:  # `MembershipOracle.run` raises it again
                errors.append(error)

        callback = _CALLBACK(call)
        params = np.array([ctypes.cast(callback, ctypes.c_void_p).value], np.int64)
        return Compiled(address_of(membership.callback), params, callback, self.soft)

    def __reduce__(self) -> tuple[object, ...]:
        return _load, (dumps((self.func, self.args)), self.soft, self.probes, self._owner)


def _load(call: bytes, soft: bool, probes: Probes, owner: Hashable) -> VectorizedIndicator:
    return VectorizedIndicator(*pickle.loads(call), soft, probes, owner)  # type: ignore[call-arg]


def _framer(features: Names) -> Callable[[Array], object]:
    """Such an estimator needs a frame again. Points of another width are passed on, for it to refuse."""
    if features is None:
        return lambda x: x
    names = list(features)
    if find_spec("pandas") or not find_spec("polars"):
        frame = partial(
            require("pandas", "pandas", "a model that was trained on a frame").DataFrame, columns=names, copy=False
        )
    else:
        frame = partial(require("polars", "polars", "a frame").DataFrame, schema=names, orient="row")
    return lambda x: frame(x) if x.shape[1] == len(names) else x


def _booleans(hits: Array, rows: int) -> Array:
    if hits.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"a vectorized oracle must return one boolean a row, but gave shape {hits.shape} for {rows}")
    if hits.dtype != bool and not (hits.dtype.kind in "iu" and ((hits == 0) | (hits == 1)).all()):
        hint = USE_SELECTION if hits.dtype.kind == "f" else ""
        raise TypeError(f"a vectorized oracle must return booleans (or integers 0 and 1), not these {hits.dtype}{hint}")
    return hits != 0


def _probabilities(answer: Array, x: Array) -> Array:
    if answer.shape not in ((len(x),), (len(x), 1)) or answer.dtype.kind not in "biuf":
        raise ValueError(
            f"a vectorized selection must return one probability a row, but gave {answer.dtype} of shape "
            f"{answer.shape} for {len(x)}"
        )
    p = answer.ravel().astype(np.float64)
    if len(bad := np.flatnonzero(~(np.abs(p - 0.5) <= 0.5 + membership.ROUNDING))):
        raise no_probability(p[bad[0]], x[bad[0]])
    return p.clip(0, 1)
