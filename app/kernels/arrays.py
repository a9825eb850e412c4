"""Making and filling arrays inside a kernel. numpy's own functions take seconds to compile."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array


@intrinsic
def aligned(typing: Any, shape: Any, dtype: Any = None) -> Any:
    """Zeros that start on a cache line, as lanes should; float32 by default."""
    kind = types.Array(getattr(dtype, "instance_type", types.float32), len(shape), "C")

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, values[0]), shape, strict=True)
        lengths = [context.cast(builder, *each, types.intp) for each in given]
        strides = [context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
        for length in reversed(lengths):
            strides.insert(0, builder.mul(strides[0], length))
        memory = context.nrt.meminfo_alloc_aligned_unchecked(builder, strides[0], 64)
        cgutils.guard_memory_error(context, builder, memory)
        data = context.nrt.meminfo_data(builder, memory)
        array = context.make_array(kind)(context, builder)
        cgutils.memset(builder, data, strides[0], 0)
        populate_array(array, builder.bitcast(data, array.data.type), lengths, strides[1:], strides[-1], memory)
        return array._getvalue()

    return kind(shape, dtype or types.none), build


@intrinsic
def fill(typing: Any, array: Any, value: Any) -> Any:
    """``array.fill(value)``."""
    assert array.layout == "C"

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        given = context.make_array(array)(context, builder, values[0])
        with cgutils.for_range(builder, given.nitems) as loop:
            builder.store(context.cast(builder, values[1], value, array.dtype), builder.gep(given.data, [loop.index]))

    return types.void(array, value), build


@intrinsic
def as_matrix(typing: Any, array: Any, rows: Any, columns: Any) -> Any:
    """`reshape` with no check and no count of references."""
    kind = types.Array(array.dtype, 2, "C")

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = context.make_array(array)(context, builder, values[0])
        view = context.make_array(kind)(context, builder)
        strides = [builder.mul(values[2], given.itemsize), given.itemsize]
        populate_array(view, given.data, list(values[1:]), strides, given.itemsize, meminfo=None)
        return view._getvalue()

    return kind(array, types.intp, types.intp), build
