"""Functions of one point, compiled into membership tests.

Each function gets one small loop over a block, compiled for the *types* of its `args`. Their
values travel as 64-bit words, so new values compile nothing. Nothing here is cached on disk.
"""

import contextlib
import inspect
import pickle
import re
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.core.errors import NumbaError, UnsupportedBytecodeError
from numba.extending import intrinsic, is_jitted

from .._base.types import Array
from .._kernels.native import address_of, borrow, view
from .pickling import dumps
from .program import Compiled, Indicator

_INNER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_OTHERWISE = "or pass Oracle(func, vectorized=True), where func maps an (m, d) array to m booleans"


class JittedIndicator(Indicator):
    """`func(x, *args)` for one point; `args` come from `own_copy`."""

    def __init__(self, func: Any, args: tuple[Any, ...]) -> None:
        if not (is_jitted(func) or isinstance(func, CFunc) or inspect.isfunction(func)):
            raise TypeError(f"Numba cannot compile a {type(func).__name__}: write a function, {_OTHERWISE}")
        self.func, self.args = func, args

    @cached_property
    def _compiled(self) -> Compiled:
        loop = _loop(self.func, _type_of(self.args), _frozen_values(self.func))
        return Compiled(address_of(loop), np.frombuffer(b"".join(_words(self.args)), np.int64), (loop, self.args))

    def compile(self, errors: list[BaseException]) -> Compiled:
        return self._compiled

    def rehearse(self, point: Array) -> None:
        """Run the function once in Python, which checks indices where Numba would read stray memory."""
        if isinstance(self.func, CFunc) and _takes_pointer(self.func):
            return
        try:
            with np.errstate(all="ignore"):
                inspect.unwrap(self.func)(np.array(point, np.float64), *self.args)
        except IndexError as error:
            raise ValueError(
                f"the oracle fails on a point of dimension {len(point)} ({error}): is it for another dimension?"
            ) from error
        except Exception:  # the compiled function has the last word on anything else
            pass

    def __reduce__(self) -> tuple[Any, ...]:
        return _load, (dumps(self.func), dumps(self.args))


_load_function = lru_cache(maxsize=32)(pickle.loads)  # a worker compiles an oracle once, not once a task


def _load(func: bytes, args: bytes) -> JittedIndicator:
    return JittedIndicator(_load_function(func), own_copy(pickle.loads(args)))


def own_copy(value: Any) -> Any:
    """Copy an argument into a form that `_words` can pack."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(own_copy(item) for item in value)
    if value is None or is_jitted(value) or isinstance(value, bool | int | float | np.number | np.bool_):
        return value
    with contextlib.suppress(ValueError):
        array = np.array(value, order="C")
        if array.dtype.kind in "biufc":
            return array.astype(array.dtype.newbyteorder("="), copy=False)
    raise TypeError(
        f"args of a compiled oracle may hold numbers, arrays, jitted functions and tuples, not {value!r:.60}: "
        f"convert it, {_OTHERWISE}"
    )


_TYPES: dict[Any, Any] = {}


def _type_of(args: tuple[Any, ...]) -> Any:
    """`numba.typeof`, remembered: it would take a tenth of a small fit."""

    def outline(value: Any) -> Any:
        if isinstance(value, tuple):
            return type(value), *map(outline, value)
        if isinstance(value, np.ndarray):
            return value.dtype, value.ndim
        return value if is_jitted(value) else (type(value), isinstance(value, int) and not -(2**63) <= value < 2**63)

    key = outline(args)
    if key not in _TYPES:
        _TYPES[key] = numba.typeof(args)
    return _TYPES[key]


def _words(value: Any) -> Iterator[bytes]:
    """Pack `args`: an array as its address and shape, and a number in a slot of 16 bytes."""
    if isinstance(value, tuple):
        for item in value:
            yield from _words(item)
    elif isinstance(value, np.ndarray):
        yield np.array([value.ctypes.data, *value.shape], np.int64).tobytes()
    elif value is not None and not is_jitted(value):
        yield np.array(value).tobytes().ljust(16, b"\0")


def _unpacker(kind: Any) -> Any:
    """Make the compiled inverse of `_words`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        position = 0

        def load(item: Any, size: int) -> Any:
            nonlocal position
            address, position = builder.add(args[0], ir.IntType(64)(position)), position + size
            return context.unpack_value(
                builder, item, builder.inttoptr(address, context.get_data_type(item).as_pointer())
            )

        def build(item: Any) -> Any:
            if isinstance(item, types.BaseTuple):
                return context.make_tuple(builder, item, [build(member) for member in item])
            if isinstance(item, types.Array):
                address, *shape = (load(types.int64, 8) for _ in range(item.ndim + 1))
                return borrow(context, builder, item, address, shape)
            if isinstance(item, types.Number | types.Boolean):
                return load(item, 16)
            return cgutils.get_null_value(context.get_value_type(item))  # the type says it all

        return build(kind)

    return intrinsic(lambda typing, params: (kind(types.int64), emit))


@intrinsic
def _inline_calls(typing: Any) -> Any:
    """Inline the calls emitted so far, so that an oracle's set-up is hoisted out of the loop over points."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for block in builder.function.blocks:
            for instruction in block.instructions:
                if isinstance(instruction, ir.CallInstr) and instruction.callee.name.startswith("_ZN"):
                    instruction.attributes.add("alwaysinline")
        return context.get_dummy_value()

    return types.none(), emit


def _frozen_values(func: Any) -> tuple[Any, ...]:
    """What Numba would freeze in a plain function, so that a new `Oracle` sees today's values."""
    if not inspect.isfunction(func):
        return ()
    values = [func.__globals__.get(name) for name in func.__code__.co_names]
    with contextlib.suppress(ValueError):  # an empty cell
        values += [cell.cell_contents for cell in func.__closure__ or ()]
    return tuple(_fingerprint(value) for value in values)


def _fingerprint(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_fingerprint, value))
    if isinstance(value, np.ndarray):
        return value.shape, hash(value.tobytes())
    return repr(value) if isinstance(value, int | float | str | np.generic) else id(value)


def _takes_pointer(func: Any) -> bool:
    return isinstance(func._sig.args[0], types.CPointer)


def _point_function(func: Any, n_args: int) -> Callable[..., Any]:
    """Return a jitted function of (x, *args). A cfunc is compiled anew, since it would swallow exceptions."""
    if not isinstance(func, CFunc):
        return func if is_jitted(func) else numba.njit(**_INNER)(func)
    inner = numba.njit(func._sig, **_INNER)(inspect.unwrap(func))
    if not _takes_pointer(func):
        return inner
    if len(func._sig.args) == n_args + 2:
        return numba.njit(**_INNER)(lambda x, *args: inner(x.ctypes, len(x), *args))
    return numba.njit(**_INNER)(lambda x, *args: inner(x.ctypes, *args))


@lru_cache(maxsize=256)
def _loop(func: Any, arg_types: Any, frozen: tuple[Any, ...]) -> Any:
    """Compile the loop over a block. `frozen` serves only as part of the key."""
    name = getattr(func, "__name__", "oracle")
    try:
        point, unpack = _point_function(func, len(arg_types)), _unpacker(arg_types)

        @numba.njit(**_INNER)
        def loop(block: int, rows: int, d: int, out: int, params: int) -> None:
            hits, args = view(out, (rows,), np.uint8), unpack(params)
            for i in range(rows):
                hits[i] = bool(point(view(block + 8 * d * i, (d,), np.float64), *args))
            _inline_calls()

        typing = loop.typingctx
        typing.refresh()
        signature = typing.resolve_function_type(numba.typeof(point), (types.float64[::1], *arg_types), {})
        if signature is None:
            raise NumbaError(f"its signature does not take a float64 vector and args of types {tuple(arg_types)}")
        returned = signature.return_type
        if not (isinstance(returned, types.Boolean) or (isinstance(func, CFunc) and returned in types.integer_domain)):
            raise TypeError(f"the oracle {name} must return one boolean, such as x[0] > 0, but returns {returned}")
        address_of(loop)
    except (NumbaError, UnsupportedBytecodeError) as error:
        raise TypeError(
            f"Numba cannot compile the oracle {name}: {_reason(error)}\n"
            f"Keep to the NumPy and math that Numba supports, with @njit on any helper, {_OTHERWISE}."
        ) from None
    return loop


def _reason(error: Exception) -> str:
    """Pick the telling line out of Numba's report."""
    lines = [line.strip() for line in re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()]
    telling = [line for line in lines if line and not line.startswith(("Failed in", ">>>"))]
    return " ".join(telling[:1])[:200]
