"""A named tuple of arrays, passed to an inlined function by its address.

numba would pass every array's shape, strides and pointers one by one, hundreds in all, and most of the time to compile
would go on that. Once the function is inlined, the machine code is the same.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_cast, lower_getattr_generic, models, register_model


class Reference(types.Type):
    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"Reference({record})")

    @property
    def key(self) -> Any:
        return self.record

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if other == self.record else None

    def can_convert_to(self, context: Any, other: Any) -> Any:
        return self.can_convert_from(context, other)


@register_model(Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.record).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return dict(zip(kind.record.fields, kind.record, strict=True)).get(name)


@lower_getattr_generic(Reference)
def _field(context: Any, builder: Any, kind: Reference, address: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, address, 0, kind.record.fields.index(name)))


@lower_cast(types.BaseNamedTuple, Reference)
def _address(context: Any, builder: Any, given: Any, wanted: Reference, value: Any) -> Any:
    return cgutils.alloca_once_value(builder, value)


@lower_cast(Reference, types.BaseNamedTuple)
def _value(context: Any, builder: Any, given: Reference, wanted: Any, address: Any) -> Any:
    return builder.load(address)
