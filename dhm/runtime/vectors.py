"""A cache line of numbers as one value in a kernel: 16 singles or 8 doubles, with ordinary arithmetic.

`lanes.py` serves the engines' matrix products. This serves loops that do the same formula for many independent cases,
which the compiler will not vectorise once they touch more than a few arrays. A plain number stands for a vector of
itself. Nothing checks bounds: an array must be C-contiguous, with a last axis of whole vectors.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from dhm.runtime.lanes import Operands, Typed

SINGLES, DOUBLES = 16, 8
_operation: Callable[[Any], Any] = intrinsic


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        super().__init__(name=f"dhm.Vector[{dtype}]")
        self.dtype, self.count = dtype, 512 // dtype.bitwidth


def _in_llvm(kind: _Vector) -> ir.VectorType:
    return ir.VectorType(ir.FloatType() if kind.count == SINGLES else ir.DoubleType(), kind.count)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: _Vector) -> None:
        super().__init__(manager, kind, _in_llvm(kind))


def _kind(*kinds: types.Type) -> _Vector | None:
    return next((kind for kind in kinds if isinstance(kind, _Vector)), None)


def _spread(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands) -> list[ir.Value]:
    """The arguments as vectors."""
    kind, found = signature.return_type, []
    for own, value in zip(signature.args, arguments, strict=True):
        if not isinstance(own, _Vector):
            number = context.cast(builder, value, own, kind.dtype)
            value = builder.insert_element(_in_llvm(kind)(None), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), kind.count)(None))
        found.append(value)
    return found


def _define(function: Callable[[Any, Any], Any], instruction: str) -> None:
    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands) -> ir.Value:
        return getattr(builder, instruction)(*_spread(context, builder, signature, arguments), flags=["contract"])

    type_callable(function)(lambda _: lambda left, right: _kind(left, right))
    for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(function, *kinds)(build)


for _function, _name in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define(_function, _name)


def _address(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands) -> ir.Value:
    kind, place = signature.args[:2]
    parts = zip(cgutils.unpack_tuple(builder, arguments[1]), place, strict=True)
    indices = [context.cast(builder, index, own, types.intp) for index, own in parts]
    first = cgutils.get_item_pointer(
        context, builder, kind, context.make_array(kind)(context, builder, arguments[0]), indices
    )
    return builder.bitcast(first, _in_llvm(_Vector(kind.dtype)).as_pointer())


@_operation
def load(typing: Context, array: types.Array, place: types.BaseTuple) -> Typed:
    """The vector that starts at array[place]."""
    return _Vector(array.dtype)(array, place), lambda *given: given[1].load(_address(*given), align=4)


@_operation
def store(typing: Context, array: types.Array, place: types.BaseTuple, values: _Vector) -> Typed:
    """The inverse of `load`."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands) -> ir.Value:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(array, place, _Vector(array.dtype)), build


@_operation
def filled(typing: Context, array: types.Array, number: types.Number) -> Typed:
    """One number, as a vector of an array's kind."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands) -> ir.Value:
        return _spread(context, builder, signature.return_type(number), arguments[1:])[0]

    return _Vector(array.dtype)(array, number), build


@_operation
def if_less(typing: Context, a: types.Type, b: types.Type, then: types.Type, otherwise: types.Type) -> Typed:
    """`then` where a < b, and `otherwise` elsewhere."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands) -> ir.Value:
        left, right, *choices = _spread(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered("<", left, right), *choices)

    return Signature(_kind(a, b, then, otherwise), (a, b, then, otherwise), None), build


@_operation
def root(typing: Context, values: _Vector) -> Typed:
    """The square roots."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands) -> ir.Value:
        kind, name = _in_llvm(values), f"llvm.sqrt.v{values.count}f{values.dtype.bitwidth}"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name), arguments
        )

    return values(values), build


@_operation
def total(typing: Context, values: _Vector) -> Typed:
    """The sum, by halves."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands) -> ir.Value:
        left, count = arguments[0], values.count
        while count := count // 2:
            masks = (ir.VectorType(ir.IntType(32), count)([*range(start, start + count)]) for start in (0, count))
            left = builder.fadd(*[builder.shuffle_vector(left, left, mask) for mask in masks])
        return builder.extract_element(left, ir.IntType(32)(0))

    return values.dtype(values), build
