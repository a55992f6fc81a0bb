"""Scratch space in which a kernel lays envs side by side, for the CPU's vector registers."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 128  # envs at a time. Their scratch stays in the first-level cache.


@intrinsic
def on_stack(context: Any, layout: Any) -> Any:
    """In a kernel, an unset record of the dtype `layout` that lasts until the kernel returns.

    LLVM knows that no array overlaps it, so it vectorises loops over its fields.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        slot = cgutils.alloca_once(builder, ir.IntType(8), size=layout.dtype.size)
        slot.align = 64
        return builder.bitcast(slot, context.get_value_type(layout.dtype))

    return layout.dtype(layout), build
