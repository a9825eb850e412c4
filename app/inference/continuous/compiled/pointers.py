"""Plain pointers for the innermost loops. With lengths known at compile time, small vectors stay in registers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _on_stack(power: int) -> Any:
    def allocate(typing: Any, like: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return cgutils.alloca_once(builder, context.get_value_type(types.float64), size=len(like) ** power)

        return types.CPointer(types.float64)(like), build

    return intrinsic(allocate)


# Room for as many numbers as a tuple is long, or for their square. It is not cleared.
vector, matrix = _on_stack(1), _on_stack(2)


@intrinsic
def flat(typing: Any, array: Any, offset: Any) -> Any:
    """A contiguous array's entries from `offset` on, unchecked."""
    assert array.layout == "C"

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.gep(data, [context.cast(builder, values[1], offset, types.intp)])

    return types.CPointer(array.dtype)(array, offset), build


@intrinsic
def prefetch(typing: Any, pointer: Any) -> Any:
    """Start to load what is there into the cache. No address is wrong."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        to_read, to_keep, as_data = map(cgutils.int32_t, (0, 3, 1))
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(values[0], cgutils.voidptr_t), to_read, to_keep, as_data])

    return types.void(pointer), build
