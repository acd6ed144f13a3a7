"""Eight signed sums of eight rows, in vector instructions. LLVM does not vectorise a loop over so many arrays."""

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from .._base.types import Array
from .codegen import Lowering, Values
from .jit import helper

TERMS = 8  # rows in a group, and columns in a vector
_INT = ir.IntType(64)


@intrinsic
def _mix_columns(
    typing: Context, rows: types.Type, members: types.Type, sign: types.Type,
    centre: types.Type, out: types.Type, first: types.Type,
) -> Lowering:  # fmt: skip
    """`mix`, for the eight columns from the `first`."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        source, which, middle, target = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 1, 3, 4)
        )
        width = cgutils.unpack_tuple(builder, source.shape)[1]
        narrow, wide = (ir.VectorType(kind, TERMS) for kind in (context.get_value_type(rows.dtype), ir.DoubleType()))

        def vector(array: ir.Value, row: ir.Value, kind: ir.Type) -> ir.Value:
            return builder.bitcast(
                builder.gep(array, [builder.add(builder.mul(row, width), args[5])]), kind.as_pointer()
            )

        places = [builder.load(builder.gep(which.data, [_INT(i)])) for i in range(TERMS)]
        sums = [builder.load(vector(source.data, place, narrow), align=1) for place in places]
        for bit in 1, 2, 4:
            sums = [
                builder.fsub(sums[i ^ bit], sums[i]) if i & bit else builder.fadd(sums[i], sums[i ^ bit])
                for i in range(TERMS)
            ]
        scale = wide(ir.Undefined)
        for lane in range(TERMS):
            scale = builder.insert_element(scale, args[2], _INT(lane))
        offset = builder.load(vector(middle.data, _INT(0), wide), align=1)
        for i, each in enumerate(sums):
            each = builder.fmul(each if narrow == wide else builder.fpext(each, wide), scale, flags=["contract"])
            builder.store(builder.fadd(offset, each, flags=["contract"]), vector(target.data, _INT(i), wide), align=1)
        return context.get_dummy_value()

    return types.none(rows, members, types.float64, centre, out, types.int64), emit


@helper
def mix(rows: Array, members: Array, scale: float, centre: Array, out: Array) -> None:
    """Write centre + scale·H·rows[members] to `out`, where H is Sylvester's Hadamard matrix of order 8.

    There must be at least 8 columns. The last vector overlaps the one before it.
    """
    last = rows.shape[1] - TERMS
    for first in range(0, rows.shape[1], TERMS):
        _mix_columns(rows, members, scale, centre, out, min(first, last))
