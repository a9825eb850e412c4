"""Sixteen numbers as one value inside a kernel, so that scalar-looking code runs on the CPU's vector units.

A lane is a node, a particle or a chain. numba vectorises only long, simple loops, and the recursions over time are
neither. LLVM splits these vectors where the CPU's own are narrower. Plain numbers stand for the same in every lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from app.kernels import WIDTH as WIDTH

Lanes = Any


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), WIDTH))


def _positions(values: list[int]) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), values)


def _as(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    vector = context.get_value_type(wanted)
    if not isinstance(given, Vector):
        empty = ir.Constant(vector, None)
        first = builder.insert_element(empty, context.cast(builder, value, given, wanted.dtype), ir.IntType(32)(0))
        return builder.shuffle_vector(first, empty, _positions([0] * WIDTH))
    if given == wanted:
        return value
    if isinstance(wanted.dtype, types.Integer) and wanted.dtype.bitwidth == 64:
        return builder.sext(value, vector)
    if not isinstance(given.dtype, types.Float):
        return builder.uitofp(value, vector)
    return (builder.fpext if wanted.dtype == types.float64 else builder.fptrunc)(value, vector)


def _first_vector(*kinds: Any) -> Vector | None:
    return next((kind for kind in kinds if isinstance(kind, Vector)), None)


def _binary(functions: list[Any], build: Callable[..., Any], compares: bool = False) -> None:
    """The operands take the type of the first that is a vector."""

    def result(left: Any, right: Any) -> Vector | None:
        return (kind := _first_vector(left, right)) and (Vector(types.boolean) if compares else kind)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = _first_vector(*signature.args)
        assert kind is not None
        left, right = (_as(context, builder, *each, kind) for each in zip(values, signature.args, strict=True))
        return build(builder, left, right, isinstance(kind.dtype, types.Float))

    for function in functions:
        type_callable(function)(lambda context: result)
        for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(function, *pair)(lower)


def _arithmetic(real: str, whole: str) -> Callable[..., Any]:
    return lambda builder, left, right, is_real: getattr(builder, real if is_real else whole)(left, right)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, left, right, real: (builder.fcmp_ordered if real else builder.icmp_signed)(sign, left, right)


def larger(left: Lanes, right: Lanes) -> Lanes:
    """`max`, within a kernel."""


_binary([larger], lambda builder, left, right, _: builder.select(builder.fcmp_ordered(">", left, right), left, right))
for _name, _real, _whole in (
    ("add", "fadd", "add"), ("sub", "fsub", "sub"), ("mul", "fmul", "mul"), ("truediv", "fdiv", ""),
    ("and", "", "and_"), ("or", "", "or_"), ("xor", "", "xor"), ("lshift", "", "shl"), ("rshift", "", "lshr"),
):  # fmt: skip
    _binary([getattr(operator, f"__{_name}__"), getattr(operator, f"__i{_name}__")], _arithmetic(_real, _whole))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _binary([getattr(operator, _name)], _comparison(_sign), compares=True)


def _conversion(dtype: Any) -> Any:
    def convert(typing: Any, value: Any) -> Any:
        kind = Vector(dtype)
        return kind(value), lambda context, builder, _, args: _as(context, builder, args[0], value, kind)

    return intrinsic(convert)


single, double, small = map(_conversion, (types.float32, types.float64, types.int8))


def _reading(dtype: Any) -> Any:
    def reinterpret(typing: Any, value: Any) -> Any:
        kind = Vector(dtype)
        return kind(value), lambda context, builder, _, args: builder.bitcast(args[0], context.get_value_type(kind))

    return intrinsic(reinterpret)


to_bits = _reading(types.uint32)
from_bits = _reading(types.float32)


def _library(name: str) -> Any:
    """These go lane by lane, so they are for rare work."""

    def apply(typing: Any, value: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = ir.FunctionType(values[0].type, [values[0].type])
            symbol = f"llvm.{name}.v{WIDTH}f"
            function = cgutils.get_or_insert_function(builder.module, kind, f"{symbol}{value.dtype.bitwidth}")
            return builder.call(function, values)

        return value(value), build

    return intrinsic(apply)


exp = _library("exp")
log = _library("log")


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    kind = _first_vector(chosen, other) or Vector(types.float32)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        options = (_as(context, builder, *each, kind) for each in zip(values[1:], (chosen, other), strict=True))
        return builder.select(values[0], *options)

    return kind(mask, chosen, other), build


@intrinsic
def anywhere(typing: Any, mask: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))

    return types.boolean(mask), build


@intrinsic
def summed(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total = values[0]
        half = WIDTH
        while half := half // 2:
            total = builder.fadd(
                total, builder.shuffle_vector(total, total, _positions([i ^ half for i in range(WIDTH)]))
            )
        return builder.extract_element(total, ir.IntType(32)(0))

    return value.dtype(value), build


@intrinsic
def in_lane(typing: Any, value: Any, lane: Any) -> Any:
    return value.dtype(value, lane), lambda context, builder, _, args: builder.extract_element(*args)


@intrinsic
def lane_numbers(typing: Any) -> Any:
    return Vector(types.int32)(), lambda *_: _positions(list(range(WIDTH)))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: list[Any], lanes: bool = True) -> Any:
    index = index + [context.get_constant(types.intp, 0)] * (kind.ndim - len(index))
    pointer = cgutils.get_item_pointer(context, builder, kind, context.make_array(kind)(context, builder, array), index)
    return builder.bitcast(pointer, context.get_value_type(Vector(kind.dtype)).as_pointer()) if lanes else pointer


def _whole_numbers(context: Any, builder: Any, values: list[Any], kinds: Any) -> list[Any]:
    return [context.cast(builder, value, kind, types.intp) for value, kind in zip(values, kinds, strict=True)]


def _loading(broadcast: bool) -> Any:
    def load(typing: Any, array: Any, *index: Any) -> Any:
        assert array.layout == "C"
        lanes = len(index) < array.ndim
        kind = Vector(array.dtype) if lanes or broadcast else array.dtype

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            place = _whole_numbers(context, builder, cgutils.unpack_tuple(builder, values[1]), index)
            loaded = builder.load(_address(context, builder, array, values[0], place, lanes), align=1)
            return _as(context, builder, loaded, array.dtype, kind) if broadcast and not lanes else loaded

        return kind(array, types.StarArgTuple.from_types(index)), build

    return intrinsic(load)


# ``array[index]``, unchecked. The lanes are the array's last axis. With no axis left, `get` gives the one number to
# all lanes, and `read` leaves it a plain number.
get = _loading(True)
read = _loading(False)


@intrinsic
def put(typing: Any, array: Any, *index_and_value: Any) -> Any:
    """``array[index, :] = value``, unchecked."""
    assert array.layout == "C" and len(index_and_value) == array.ndim

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        *index, value = cgutils.unpack_tuple(builder, values[1])
        place = _whole_numbers(context, builder, index, index_and_value[:-1])
        value = _as(context, builder, value, index_and_value[-1], Vector(array.dtype))
        builder.store(value, _address(context, builder, array, values[0], place), align=1)

    return types.void(array, types.StarArgTuple.from_types(index_and_value)), build


def _transposition(into_lanes: bool) -> Any:
    """``lanes[column : column + WIDTH] = table[rows, column : column + WIDTH].T``, or the other way round."""

    def transpose(typing: Any, table: Any, rows: Any, lanes: Any, column: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
            in_table = []
            in_lanes = []
            for lane in (context.get_constant(types.intp, number) for number in range(WIDTH)):
                row = builder.load(_address(context, builder, rows, values[1], [lane], lanes=False))
                in_table.append(_address(context, builder, table, values[0], [row, values[3]]))
                in_lanes.append(_address(context, builder, lanes, values[2], [builder.add(values[3], lane)]))
            sources, targets = (in_table, in_lanes) if into_lanes else (in_lanes, in_table)
            tile = [builder.load(source, align=1) for source in sources]
            half = WIDTH // 2
            riffles = [_positions([first + i // 2 + i % 2 * WIDTH for i in range(WIDTH)]) for first in (0, half)]
            for _ in range(half.bit_length()):
                tile = [
                    builder.shuffle_vector(tile[i], tile[i + half], order) for i in range(half) for order in riffles
                ]
            for vector, target in zip(tile, targets, strict=True):
                builder.store(vector, target, align=1)

        return types.void(table, rows, lanes, types.intp), build

    return intrinsic(transpose)


tile_into_lanes = _transposition(True)
tile_into_rows = _transposition(False)
