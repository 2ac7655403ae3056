"""A cache line of numbers as one value in a kernel: 16 singles or 8 doubles, with ordinary arithmetic.

`lanes.py` serves the engines' matrix products. This serves loops that do the same formula for many independent cases,
which the compiler will not vectorise once they touch more than a few arrays. A plain number stands for a vector of
itself. A *tile* is several vectors of doubles end to end, one for each of `COLUMNS` columns, and a vector stands for a
tile of itself. Nothing checks bounds: an array must be C-contiguous, with a last axis of whole vectors.
"""

import operator
from collections.abc import Callable, Iterable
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
COLUMNS = 4
TILE = COLUMNS * DOUBLES
_operation: Callable[[Any], Any] = intrinsic


class _Vector(types.Type):
    def __init__(self, dtype: Any, count: int = 0) -> None:
        self.dtype, self.count = dtype, count or 512 // dtype.bitwidth
        super().__init__(name=f"dhm.Vector[{self.count} x {dtype}]")


def _in_llvm(kind: _Vector) -> ir.VectorType:
    return ir.VectorType(ir.FloatType() if kind.dtype.bitwidth == 32 else ir.DoubleType(), kind.count)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: _Vector) -> None:
        super().__init__(manager, kind, _in_llvm(kind))


def _kind(*kinds: types.Type) -> _Vector | None:
    return max((kind for kind in kinds if isinstance(kind, _Vector)), key=lambda kind: kind.count, default=None)


def _picked(builder: ir.IRBuilder, values: ir.Value, places: Iterable[int]) -> ir.Value:
    mask = list(places)
    return builder.shuffle_vector(values, values, ir.VectorType(ir.IntType(32), len(mask))(mask))


def _spread(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands) -> list[ir.Value]:
    """The arguments as vectors."""
    kind, found = signature.return_type, []
    for own, value in zip(signature.args, arguments, strict=True):
        if not isinstance(own, _Vector):
            number = context.cast(builder, value, own, kind.dtype)
            value = builder.insert_element(_in_llvm(kind)(None), number, ir.IntType(32)(0))
            value = _picked(builder, value, [0] * kind.count)
        elif own.count < kind.count:
            value = _picked(builder, value, (i % own.count for i in range(kind.count)))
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


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands, vector: _Vector
) -> ir.Value:
    kind, place = signature.args[:2]
    parts = zip(cgutils.unpack_tuple(builder, arguments[1]), place, strict=True)
    indices = [context.cast(builder, index, own, types.intp) for index, own in parts]
    first = cgutils.get_item_pointer(
        context, builder, kind, context.make_array(kind)(context, builder, arguments[0]), indices
    )
    return builder.bitcast(first, _in_llvm(vector).as_pointer())


def _loader(count: int) -> Any:
    def read(typing: Context, array: types.Array, place: types.BaseTuple) -> Typed:
        def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands) -> ir.Value:
            return builder.load(_address(context, builder, signature, arguments, signature.return_type), align=4)

        return _Vector(array.dtype, count)(array, place), build

    return _operation(read)


# What starts at array[place]: a vector, a tile, or one number for each of a tile's columns.
load, load_tile, load_columns = _loader(0), _loader(TILE), _loader(COLUMNS)


@_operation
def store(typing: Context, array: types.Array, place: types.BaseTuple, values: _Vector) -> Typed:
    """The inverse of any load."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands) -> ir.Value:
        builder.store(arguments[2], _address(context, builder, signature, arguments, values), align=4)
        return context.get_dummy_value()

    return types.none(array, place, values), build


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


def _halved(builder: ir.IRBuilder, values: ir.Value, until: int) -> ir.Value:
    while (half := values.type.count // 2) >= until:
        values = builder.fadd(_picked(builder, values, range(half)), _picked(builder, values, range(half, 2 * half)))
    return values


@_operation
def total(typing: Context, values: _Vector) -> Typed:
    """The sum, by halves."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands) -> ir.Value:
        return builder.extract_element(_halved(builder, arguments[0], 1), ir.IntType(32)(0))

    return values.dtype(values), build


@_operation
def across_columns(typing: Context, tile: _Vector) -> Typed:
    """The sum of a tile's vectors."""
    return _Vector(tile.dtype)(tile), lambda _, builder, __, arguments: _halved(builder, arguments[0], DOUBLES)


@_operation
def by_column(typing: Context, tile: _Vector) -> Typed:
    """The sum of each of a tile's vectors."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands) -> ir.Value:
        values = arguments[0]
        while (count := values.type.count) > COLUMNS:
            values = builder.fadd(*[_picked(builder, values, range(first, count, 2)) for first in (0, 1)])
        return values

    return _Vector(tile.dtype, COLUMNS)(tile), build


@_operation
def as_tile(typing: Context, array: types.Array, place: types.BaseTuple) -> Typed:
    """The tile whose vectors repeat the numbers from array[place] on."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands) -> ir.Value:
        numbers = builder.load(_address(context, builder, signature, arguments, _Vector(array.dtype, COLUMNS)), align=4)
        return _picked(builder, numbers, (i // DOUBLES for i in range(TILE)))

    return _Vector(array.dtype, TILE)(array, place), build


@_operation
def blank_tile(typing: Context) -> Typed:
    """A tile of zeros."""
    kind = _Vector(types.float64, TILE)
    return kind(), lambda *_: _in_llvm(kind)(None)
