"""Raw memory, and calls by address.

A membership test is a compiled function `test(x, rows, columns, hits, params)` of five
integers: `x` is the address of a float64 block that the test may overwrite, `hits` that of
one byte for each row, and `params` that of whatever else the test needs. Kernels call it by
address, so a new test never recompiles them.
"""

from functools import lru_cache

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from .codegen import Lowering, Values
from .jit import require_jit

TEST_ARGS = (types.int64,) * 5
_I64 = ir.IntType(64)


@lru_cache(maxsize=512)
def address_of(dispatcher: Dispatcher) -> int:
    """Compile a membership test, and return its entry point under Numba's calling convention."""
    require_jit()
    with global_compiler_lock:  # forks wait for it
        dispatcher.compile(TEST_ARGS)
        compiled = dispatcher.overloads[TEST_ARGS]
        return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def borrow(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Array, address: ir.Value, shape: list[ir.Value]
) -> ir.Value:
    """Emit a C-ordered array over foreign memory. It has no reference count for threads to fight over."""
    array = context.make_array(kind)(context, builder)
    item = context.get_data_type(kind.dtype)
    strides = [_I64(context.get_abi_sizeof(item))]
    for length in reversed(shape):
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(address, item.as_pointer())
    context.populate_array(array, data=data, shape=shape, strides=strides[1:], itemsize=strides[-1], meminfo=None)
    return array._getvalue()


@intrinsic
def view(typing: Context, address: types.Type, shape: types.Type, dtype: types.Type) -> Lowering:
    """`view(address, shape, dtype)`: the array at that address."""
    kind = types.Array(dtype.dtype, len(shape), "C")

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        return borrow(context, builder, kind, args[0], cgutils.unpack_tuple(builder, args[1]))

    return kind(types.int64, types.UniTuple(types.int64, len(shape)), dtype), emit


@intrinsic
def start(typing: Context, array: types.Type) -> Lowering:
    """`start(array)`: the address of its first element."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        return builder.ptrtoint(context.make_array(array)(context, builder, args[0]).data, _I64)

    return types.int64(array), emit


@intrinsic
def call_test(
    typing: Context,
    test: types.Type,
    x: types.Type,
    rows: types.Type,
    columns: types.Type,
    hits: types.Type,
    params: types.Type,
) -> Lowering:
    """Call the membership test at address `test`. Its exceptions propagate."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        convention = context.call_conv
        target = builder.inttoptr(args[0], convention.get_function_type(types.none, TEST_ARGS).as_pointer())
        status, _ = convention.call_function(builder, target, types.none, TEST_ARGS, args[1:])
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, *TEST_ARGS), emit


@intrinsic
def call_c(
    typing: Context, function: types.Type, x: types.Type, rows: types.Type, columns: types.Type, hits: types.Type
) -> Lowering:
    """Call the C function of four integers at address `function`."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        kind = ir.FunctionType(ir.VoidType(), [_I64] * 4)
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])
        return context.get_dummy_value()

    return types.none(*TEST_ARGS), emit


@intrinsic
def trailing_zeros(typing: Context, value: types.Type) -> Lowering:
    """The position of the lowest set bit of a uint64."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.uint64(types.uint64), emit


@intrinsic
def recast(typing: Context, value: types.Type) -> Lowering:
    """The same 32 bits as an int32 if `value` is a float32, and the other way round."""
    source, target = (value, types.int32) if value == types.float32 else (types.int32, types.float32)

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        return builder.bitcast(args[0], context.get_value_type(target))

    return target(source), emit
