"""Functions of one point, compiled into indicators of a block.

Each function gets one small loop, compiled for the *types* of its `args`. Their values travel
as words, so new values compile nothing. Nothing here is cached on disk.
"""

import contextlib
import inspect
import pickle
import re
import warnings
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import lru_cache, partial
from types import CodeType, FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from numba.core.errors import NumbaError, UnsupportedBytecodeError
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, is_jitted

from .._base.lazy import lazy
from .._base.types import Array
from .._kernels.codegen import Lowering, Values
from .._kernels.jit import require_jit
from .._kernels.membership import ROUNDING, ProbabilityError
from .._kernels.native import address_of, view
from .._regions.probes import USE_SELECTION, Probes, UserIndicator, differ
from .._regions.program import Compiled
from .frozen import Fingerprint, declared, frozen, jitted_like, signatures_of, source_of
from .packing import OTHERWISE, own_copy, pack, type_of, unpacker
from .pickling import FROM_ANOTHER_PYTHON, dumps, importable

_INNER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


class JittedIndicator(UserIndicator):
    """`func(x, *args)` for one point, as `func` is today. `args` come from `own_copy`."""

    slow: bool | None = None
    foreign = False  # whether its code was pickled by a Python that did not record its version

    def __init__(self, func: Any, args: tuple[object, ...], soft: bool, probes: Probes | None = None) -> None:
        super().__init__(probes, soft)
        if not (is_jitted(func) or isinstance(func, CFunc) or inspect.isfunction(func)):
            raise TypeError(f"Numba cannot compile a {type(func).__name__}: write a function, {OTHERWISE[soft]}")
        self._func = func
        self.args = args
        self._fingerprint = Fingerprint(func)
        found = self._fingerprint
        self.may_change = found.uncopied or found.precompiled or importable(func)
        if not found.unbound:  # otherwise the first use freezes it, when its helpers have been defined
            _ = self.point

    @lazy
    def point(self) -> Dispatcher:
        """The frozen copy, as a jitted function of (x, *args)."""
        found = Fingerprint(self._func) if self._fingerprint.unbound else self._fingerprint
        with _explained(self._func, self.soft, self.foreign):
            return frozen(self._func, found.key, len(self.args), partial(_point_function, self._func, len(self.args)))

    @property
    def copy(self) -> Callable[..., object]:
        """The frozen copy in the user's own form: plain, or jitted."""
        return self.point.py_func if inspect.isfunction(self._func) else self.point

    @lazy
    def _compiled(self) -> Compiled:
        require_jit()
        with _explained(self._func, self.soft, self.foreign):
            if not isinstance(self._func, CFunc):  # in the copy, keyword-only parameters could take spare args
                _bind(source_of(self._func).__code__, len(self.args))
            try:
                loop = _loop(self.point, type_of(self.args), self.soft)
            except NumbaError:
                if (kinds := type_of(self.args, members=True)) == type_of(self.args):
                    raise
                loop = _loop(self.point, kinds, self.soft)
        params = np.frombuffer(b"".join(pack(self.args)), np.int64)
        compiled = Compiled(address_of(loop), params, (loop, self.args), self.soft)
        self.verify(lambda errors: compiled)
        return compiled

    def compile(self, errors: list[BaseException]) -> Compiled:
        return self._compiled

    def record(self, points: Array, answers: Array, *, final: bool) -> None:
        super().record(points, answers, final=final)
        if self._fingerprint.precompiled and self._contradicts(points, answers):
            warnings.warn(
                f"the oracle {self._func.__name__} was compiled earlier with other values of its globals, so a direct "
                "call gives other answers. The region uses today's values. Pass what changes as args",
                stacklevel=2,
            )

    def _contradicts(self, points: Array, answers: Array) -> bool:
        """Whether the user's own compiled function, with which they may have selected the rows, is out of date."""
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # not every function can be called so
            if Fingerprint(self._func).key == self._fingerprint.key and not isinstance(self._func, CFunc):
                args = deepcopy(self.args)  # writable arrays, which are what it was compiled for
                return bool(differ(np.array([self._func(x, *args) for x in points.copy()]), answers).any())
        return False

    def __reduce__(self) -> tuple[object, ...]:
        return _load, (dumps(self.copy), dumps(self.args), self.soft, self.probes)


_load_function = lru_cache(maxsize=32)(pickle.loads)


def _load(point: bytes, args: bytes, soft: bool, probes: Probes) -> JittedIndicator:
    return JittedIndicator(_load_function(point), own_copy(pickle.loads(args), soft), soft, probes)


def _bind(code: CodeType, count: int) -> None:
    if count >= code.co_argcount and not code.co_flags & inspect.CO_VARARGS:
        raise NumbaError(f"it takes {code.co_argcount} positional arguments, but gets x and {count} args")


def _point_function(func: object, n_args: int, copy: FunctionType) -> Dispatcher:
    """Jit the copy. A plain function divides as NumPy does; a cfunc would swallow its exceptions."""
    if not isinstance(func, CFunc):
        rules = {} if is_jitted(func) else {"error_model": "numpy"}
        return declared(jitted_like(func, copy, inline="never", **rules), func)

    inner = jitted_like(func, copy, **_INNER)
    (signature,) = signatures_of(func)
    first, *others = signature.args
    pointer = raw = isinstance(first, types.CPointer)
    if pointer:
        with contextlib.suppress(NumbaError):  # most such functions only index it, which an array can check
            inner.compile(signature.return_type(first.dtype[::1], *others))
            raw = False
    if raw or not pointer:
        inner.compile(signature)
    inner.disable_compile()
    counted = pointer and len(others) == n_args + 1
    integer = isinstance(signature.return_type, types.Integer)
    call = f"inner({'x.ctypes' if raw else 'x'}, {'len(x), ' if counted else ''}*args)"
    if integer:
        call += " != 0"
    adapter = eval(f"lambda x, *args: {call}", {"inner": inner, "__name__": copy.__module__})
    adapter.__name__ = copy.__name__
    return numba.njit(adapter)


@intrinsic
def _inline_calls(typing: Context) -> Lowering:
    """Inline the calls emitted so far, so that an oracle's set-up is hoisted out of the loop over points."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        for block in builder.function.blocks:
            for instruction in block.instructions:
                if isinstance(instruction, ir.CallInstr) and instruction.callee.name.startswith("_ZN"):
                    instruction.attributes.add("alwaysinline")
        return context.get_dummy_value()

    return types.none(), emit


@lru_cache(maxsize=256)
def _loop(point: Dispatcher, arg_types: types.BaseTuple, soft: bool) -> Dispatcher:
    """Compile the loop over a block."""
    unpack = unpacker(arg_types)

    def test(block: int, rows: int, d: int, out: int, params: int) -> None:
        hits = view(out, (rows,), np.uint8)
        args = unpack(params)
        for i in range(rows):
            hits[i] = bool(point(view(block + 8 * d * i, (d,), np.float64), *args))
        _inline_calls()

    def weigh(block: int, rows: int, d: int, out: int, params: int) -> None:
        hits = view(out, (rows,), np.uint8)
        args = unpack(params)
        for i in range(rows):
            x = view(block + 8 * d * i, (d,), np.float64)
            p = np.float64(point(x, *args))
            if not -ROUNDING <= p <= 1 + ROUNDING:
                raise ProbabilityError(p, x.copy())
            x[0] = min(max(p, 0.0), 1.0)
            hits[i] = p > 0
        _inline_calls()

    loop = numba.njit(weigh if soft else test, **_INNER)
    typing = loop.typingctx
    typing.refresh()
    signature = typing.resolve_function_type(numba.typeof(point), (types.float64[::1], *arg_types), {})
    if signature is None:
        raise NumbaError(f"its signature does not take a float64 vector and args of types {tuple(arg_types)}")
    returned, name = signature.return_type, point.__name__
    if soft and not isinstance(returned, types.Boolean | types.Integer | types.Float):
        raise TypeError(f"the selection {name} must return one probability, but returns {returned}")
    if not soft and not isinstance(returned, types.Boolean):
        hint = USE_SELECTION if isinstance(returned, types.Float) else ""
        raise TypeError(f"the oracle {name} must return one boolean, such as x[0] > 0, but returns {returned}{hint}")
    address_of(loop)
    return loop


@contextlib.contextmanager
def _explained(func: Any, soft: bool, foreign: bool) -> Iterator[None]:
    """Replace Numba's long report with its cause, and a remedy."""
    try:
        yield
    except (NumbaError, UnsupportedBytecodeError) as error:
        reason = _reason(error)
        remedy = "Keep to the NumPy and math that Numba supports, with @njit on any helper"
        if "matmul(" in reason:
            remedy = "Numba multiplies only float arrays of one dtype: convert both with np.asarray(w, float)"
        message = f"Numba cannot compile the oracle {func.__name__}: {reason}\n{remedy}, {OTHERWISE[soft]}."
        raise TypeError(f"{message} Or else {FROM_ANOTHER_PYTHON}." if foreign else message) from None
    except (LookupError, AssertionError, SystemError) as error:  # how Numba meets bytecode that is not this Python's
        if foreign:
            raise ValueError(f"the oracle {func.__name__} cannot be compiled: {FROM_ANOTHER_PYTHON}") from error
        raise


def _reason(error: Exception) -> str:
    """The first telling line of the report; for a missing implementation, the call that has none."""
    lines = [line.strip() for line in re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()]
    first = next((line for line in lines if line and not line.startswith(("Failed in", ">>>"))), "")
    if first.startswith("No implementation"):  # that line ends in "for signature:", and names Numba's own helpers
        call = next((line[line.find("(") :] for line in lines if line.startswith(">>>")), "")
        found = re.search(r"<(?:built-in function|function|ufunc) '?(\w+)", "\n".join(lines))
        name = "matmul" if "linalg.py" in str(error) and "dtype" in str(error) else found[1] if found else "a call"
        first = f"it has no implementation of {name}{call}"
    return first[:200]
