"""SciPy's BLAS and LAPACK, callable from kernels on C-ordered float32 or float64 arrays.

The routines are linked by name: an address baked into a kernel would defeat the disk cache.
"""

import sys
from collections.abc import Callable

import scipy
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import get_cython_function_address, intrinsic

from .._base.types import Array
from .codegen import Lowering, Values

_LAPACK = "dsyevd", "dposv"
ROUTINES = ("sgemm", "dgemm", "ssyrk", "dsyrk", *_LAPACK)
for _name in ROUTINES:
    _module = "scipy.linalg.cython_lapack" if _name in _LAPACK else "scipy.linalg.cython_blas"
    binding.add_symbol(f"fasttrunc_{_name}", get_cython_function_address(_module, _name))

# Integers go by reference, and on a little-endian machine the start of an int64 is the same number as an int32.
# So one kernel serves a BLAS with either width.
_BYTE, _INT = ir.IntType(8), ir.IntType(64 if sys.byteorder == "little" else 32)
if sys.byteorder != "little" and scipy.show_config("dicts")["Build Dependencies"]["blas"].get("cython blas ilp64"):
    raise ImportError("on a big-endian machine, fasttrunc needs a SciPy whose BLAS has 32-bit integers (not ILP64)")
# Below this width a full product beats the symmetric one, which packs its operands first.
_SYRK_WIDTH = 32


class _Fortran:
    """Emits calls for one intrinsic. A C-ordered matrix is its own transpose to Fortran."""

    def __init__(self, context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> None:
        self.builder = builder
        dtype = signature.args[0].dtype
        self.prefix = "s" if dtype == types.float32 else "d"
        self.real = context.get_value_type(dtype)
        arrays = [context.make_array(t)(context, builder, a) for t, a in zip(signature.args, args, strict=True)]
        self.data = [array.data for array in arrays]
        self.shapes = [[builder.trunc(n, _INT) for n in cgutils.unpack_tuple(builder, a.shape)] for a in arrays]

    def __call__(self, name: str, *values: ir.Value | str | float) -> None:
        pointers = [self.builder.bitcast(self._by_reference(value), cgutils.voidptr_t) for value in values]
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(values))
        symbol = f"fasttrunc_{self.prefix}{name}"
        self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, symbol), pointers)

    def lapack(self, name: str, *values: ir.Value | str | float) -> ir.Value:
        """Call a routine whose last argument is `info`, and return that."""
        info = cgutils.alloca_once_value(self.builder, _INT(0))
        self(name, *values, info)
        return self.builder.trunc(self.builder.load(info), ir.IntType(32))

    def _by_reference(self, value: ir.Value | str | float) -> ir.Value:
        if isinstance(value, str):
            value = _BYTE(ord(value))
        elif isinstance(value, float):
            value = self.real(value)
        if isinstance(value.type, ir.PointerType):
            return value
        return cgutils.alloca_once_value(self.builder, value)


def _product(left: str, right: str) -> Callable[[Array, Array, Array], None]:
    """Make `f(a, b, out)`, which writes the product of a and b, each as it is ("N") or transposed ("T")."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        call = _Fortran(context, builder, signature, args)
        a, b, result = call.data
        a_shape, b_shape, (rows, width) = call.shapes
        inner = a_shape[left == "N"]
        call("gemm", right, left, width, rows, inner, 1.0, b, b_shape[1], a, a_shape[1], 0.0, result, width)
        return context.get_dummy_value()

    return intrinsic(lambda typing, a, b, out: (types.none(a, b, out), emit))


# No dimension may be zero.
matmul = _product("N", "N")
transpose_matmul = _product("T", "N")
matmul_by_transpose = _product("N", "T")


@intrinsic
def solve_definite(typing: Context, matrix: types.Type, vector: types.Type) -> Lowering:
    """`solve_definite(matrix, vector)`: solve in place, from the lower triangle. Returns LAPACK's `info`."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        call = _Fortran(context, builder, signature, args)
        order, _ = call.shapes[0]
        return call.lapack("posv", "U", order, _INT(1), call.data[0], order, call.data[1], order)

    return types.int32(matrix, vector), emit


def _gram(outer: bool) -> Callable[[Array, Array], None]:
    """Make `f(a, out)`, which writes the lower triangle of a·aᵀ or of aᵀ·a, packed at the start of `out`."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        call = _Fortran(context, builder, signature, args)
        rows, width = call.shapes[0]
        a, result = call.data
        (order, inner), (first, second) = ((rows, width), "TN") if outer else ((width, rows), "NT")
        with builder.if_else(builder.icmp_signed("<", order, _INT(_SYRK_WIDTH))) as (narrow, wide):
            with narrow:
                call("gemm", first, second, order, order, inner, 1.0, a, width, a, width, 0.0, result, order)
            with wide:
                call("syrk", "U", first, order, inner, 1.0, a, width, 0.0, result, order)
        return context.get_dummy_value()

    return intrinsic(lambda typing, a, out: (types.none(a, out), emit))


gram, outer_gram = _gram(outer=False), _gram(outer=True)


@intrinsic
def eigh(typing: Context, matrix: types.Type, values: types.Type, work: types.Type, int_work: types.Type) -> Lowering:
    """`eigh(matrix, values, work, int_work)`: eigenvectors replace the rows. `int_work` is int64. Returns `info`."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        call = _Fortran(context, builder, signature, args)
        (order, _), _, (reals,), (ints,) = call.shapes
        a, w, real_space, int_space = call.data
        return call.lapack("syevd", "V", "U", order, a, order, w, real_space, reals, int_space, ints)

    return types.int32(matrix, values, work, int_work), emit
