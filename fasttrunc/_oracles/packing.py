"""The `args` of a compiled oracle: copied, typed, packed into 64-bit words, and unpacked in compiled code.

A scalar's type and its bytes both come from one NumPy conversion, so they cannot disagree.
"""

import array as arrays
import contextlib
import enum
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, is_jitted

from .._base.checks import is_masked
from .._kernels.codegen import Values
from .._kernels.native import borrow
from .._stored import read_only
from .frozen import frozen_helper

OTHERWISE = {  # by whether the function is soft
    False: "or pass Oracle(func, vectorized=True), where func maps an (m, d) array to m booleans",
    True: "or pass Selection(func, vectorized=True), where func maps an (m, d) array to m probabilities",
}
_SLOT = 16  # bytes for a number: the widest is complex128
_DTYPES = {np.dtype(code) for code in ["?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8", "c8", "c16"]}


def own_copy(value: object, soft: bool, name: str = "args") -> Any:
    """Copy an argument into a form that `pack` takes, or refuse it by name."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(own_copy(item, soft, f"{name}[{i}]") for i, item in enumerate(value))
    if value is None or is_jitted(value):
        return value and frozen_helper(value)
    with contextlib.suppress(ValueError, TypeError):
        array = np.array(_plain(value), order="C")
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        if array.dtype in _DTYPES and _is_array_like(value) and not is_masked(value):
            if array.ndim or isinstance(value, np.ndarray):
                return read_only(array)
            if not isinstance(value, enum.Enum):
                return value if isinstance(value, np.generic) else array.item()
            if numba.typeof(value).dtype == numba.from_dtype(array.dtype):
                return value
    held = f"an array of {value.dtype}" if type(value) is np.ndarray else f"{value!r:.60}"
    raise TypeError(
        f"{name} is {held}, but the args of a compiled oracle may hold only numbers, arrays of them without "
        f"masked entries (of at most 64 bits, and not float16), jitted functions and tuples: convert it, "
        f"{OTHERWISE[soft]}"
    )


def type_of(value: object, *, members: bool = False) -> types.Type:
    """Like `numba.typeof`, which is slow, and turns a tuple of jitted functions into function pointers.

    An IntEnum is a plain integer unless `members` are asked for: Numba cannot mix those with floats.
    """
    if isinstance(value, tuple):
        return _tuple_type(type(value), *(type_of(item, members=members) for item in value))
    if isinstance(value, np.ndarray):
        return _array_type(value.dtype, value.ndim)
    if (
        value is None
        or is_jitted(value)
        or (isinstance(value, enum.Enum) and (members or not isinstance(value, int | float)))
    ):
        return numba.typeof(value)
    return _array_type(np.array(_plain(value)).dtype, 0).dtype


def pack(value: object) -> Iterator[bytes]:
    """An array travels as its address and shape. None and jitted functions need nothing: their type says it all."""
    if isinstance(value, tuple):
        for item in value:
            yield from pack(item)
    elif isinstance(value, np.ndarray):
        yield np.array([value.ctypes.data, *value.shape], np.int64).tobytes()
    elif value is not None and not is_jitted(value):
        yield np.array(_plain(value)).tobytes().ljust(_SLOT, b"\0")


def unpacker(kind: types.Type) -> Callable[[int], tuple[object, ...]]:
    """Make the compiled inverse of `pack`."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        position = 0

        def load(item: types.Type, size: int) -> ir.Value:
            nonlocal position
            address = builder.add(args[0], ir.IntType(64)(position))
            position = position + size
            pointer = builder.inttoptr(address, context.get_data_type(item).as_pointer())
            return context.unpack_value(builder, item, pointer)

        def build(item: types.Type) -> ir.Value:
            if isinstance(item, types.BaseTuple):
                return context.make_tuple(builder, item, [build(member) for member in item])
            if isinstance(item, types.Array):
                address, *shape = (load(types.int64, 8) for _ in range(item.ndim + 1))
                return borrow(context, builder, item, address, shape)
            if isinstance(item, types.Dispatcher):
                return context.get_constant_generic(builder, item, item.dispatcher)
            if item == types.none:
                return cgutils.get_null_value(context.get_value_type(item))
            return load(item, _SLOT)

        return build(kind)

    return intrinsic(lambda typing, params: (kind(types.int64), emit))


def _is_array_like(value: object) -> bool:
    """Whether it is indexed as its array is. NumPy also makes one of a mapping's keys, and of any object's items."""
    if isinstance(value, enum.Enum):
        return np.ndim(value.value) == 0
    if isinstance(value, Mapping):
        return False
    if hasattr(value, "__array__") or isinstance(value, int | float | complex | range | arrays.array | memoryview):
        return True
    return isinstance(value, Sequence) and all(map(_is_array_like, value))


def _plain(value: object) -> Any:
    return value.value if isinstance(value, enum.Enum) else value


@cache
def _array_type(dtype: np.dtype[np.generic], ndim: int) -> types.Array:
    return types.Array(numba.from_dtype(dtype), ndim, "C")


@cache
def _tuple_type(cls: type, *members: types.Type) -> types.Type:
    uniform = len(set(members)) == 1
    if hasattr(cls, "_fields"):
        return types.NamedUniTuple(members[0], len(members), cls) if uniform else types.NamedTuple(members, cls)
    if uniform:
        return types.UniTuple(members[0], len(members))
    only_functions = members and all(isinstance(member, types.Dispatcher) for member in members)
    return (types.StarArgTuple if only_functions else types.Tuple)(members)
