"""What the innermost loops use: plain pointers, so that small vectors stay in registers, and random numbers."""

from functools import reduce
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from app.kernels import WIDTH
from app.kernels.jit import inlined


@intrinsic
def vector(typing: Any, like: Any) -> Any:
    """Room on the stack for as many numbers as a tuple is long. It is not cleared."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(types.float64), size=len(like))

    return types.CPointer(types.float64)(like), build


@intrinsic
def flat(typing: Any, array: Any, offset: Any) -> Any:
    """A contiguous array's entries from `offset` on, unchecked."""
    assert array.layout == "C"

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.gep(data, [context.cast(builder, values[1], offset, types.intp)])

    return types.CPointer(array.dtype)(array, offset), build


@inlined
def cell(blocks: Any, at: int, size: int) -> Any:
    """One segment's `size` numbers in an array of blocks. Number k is at ``k * WIDTH``."""
    lane = at & (WIDTH - 1)
    return flat(blocks, (at - lane) * size + lane)


@intrinsic
def ends_in(typing: Any, array: Any, lengths: Any) -> Any:
    """Whether the array's last axes have these lengths."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shape = cgutils.unpack_tuple(builder, context.make_array(array)(context, builder, values[0]).shape)
        pairs = zip(shape[-len(lengths) :], cgutils.unpack_tuple(builder, values[1]), strict=True)
        return reduce(builder.and_, (builder.icmp_signed("==", *pair) for pair in pairs))

    return types.boolean(array, lengths), build


@inlined
def uniform(stream: np.ndarray) -> float:
    """In (0, 1), by xoshiro256+ (Blackman and Vigna, 2021)."""
    first = stream[0]
    second = stream[1]
    third = stream[2] ^ stream[0]
    fourth = stream[3] ^ stream[1]
    bits = first + stream[3]
    stream[0], stream[1], stream[2] = first ^ fourth, second ^ third, third ^ (second << np.uint64(17))
    stream[3] = (fourth << np.uint64(45)) | (fourth >> np.uint64(19))
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52
