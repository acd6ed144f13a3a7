"""The types that Numba hands to an intrinsic, for its annotations."""

from collections.abc import Callable, Sequence

from llvmlite import ir
from numba.core.base import BaseContext
from numba.core.typing import Signature

Values = Sequence[ir.Value]
Emitter = Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value]
Lowering = tuple[Signature, Emitter]  # what an intrinsic returns for some argument types
