"""Eight doubles at a time, for the kernels' inner loops.

Those loops are short, and the compiler's own vectorisation spends most of each on overlap checks and leftovers. Here a
row is padded to whole lanes, and sums stay in registers. LLVM splits the eight to suit any processor. Nothing checks
bounds: an array must be C-contiguous, and as wide as `padded` says.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, register_model

from dhm.runtime.jit import Array, inlined, kernel

Operands = Sequence[ir.Value]
# What an intrinsic returns: its signature, and the function that writes its instructions.
Typed = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, Operands], ir.Value]]

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="dhm.Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: types.Type) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _Lanes()
# An intrinsic is written with a typing context as its first argument, which its callers do not pass.
_operation: Callable[[Any], Any] = intrinsic


@inlined
def padded(width: int) -> int:
    """The least whole number of lanes that holds this many columns, in columns."""
    return (width + LANES - 1) // LANES * LANES


def in_lanes(X: Array) -> Array:
    """A copy of a matrix, padded with zeros."""
    wide = np.zeros((len(X), -(-X.shape[1] // LANES) * LANES))
    wide[:, : X.shape[1]] = X
    return wide


@kernel
def aligned(rows: int, width: int) -> Array:
    """Zeros whose lanes never straddle two cache lines. `width` is already padded."""
    room = np.zeros(rows * width + LANES)
    skip = (LANES - np.int64(room.ctypes.data) // 8 % LANES) % LANES
    return room[skip : skip + rows * width].reshape((rows, width))


def _address(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Array, array: ir.Value, row: ir.Value, column: ir.Value
) -> ir.Value:
    array = context.make_array(kind)(context, builder, array)
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, array, [row, column]), _VECTOR.as_pointer())


def _repeated(builder: ir.IRBuilder, number: ir.Value) -> ir.Value:
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


@_operation
def zero(typing: Context) -> Typed:
    """Eight zeros."""
    return _LANES(), lambda context, builder, signature, arguments: _VECTOR(None)


@_operation
def read(typing: Context, array: types.Array, row: types.Integer, column: types.Integer) -> Typed:
    """array[row, column : column + 8]."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands) -> ir.Value:
        return builder.load(_address(context, builder, array, *arguments), align=8)

    return _LANES(array, types.intp, types.intp), build


@_operation
def write(typing: Context, array: types.Array, row: types.Integer, column: types.Integer, values: _Lanes) -> Typed:
    """array[row, column : column + 8] = values."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands) -> ir.Value:
        builder.store(arguments[3], _address(context, builder, array, *arguments[:3]), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, _LANES), build


@_operation
def plus(typing: Context, values: _Lanes, factor: types.Type, others: _Lanes) -> Typed:
    """values + factor * others, where the factor is one number or eight."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands) -> ir.Value:
        factors = arguments[1] if factor == _LANES else _repeated(builder, arguments[1])
        product = builder.fmul(factors, arguments[2], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return _LANES(_LANES, _LANES if factor == _LANES else types.float64, _LANES), build


@_operation
def summed(typing: Context, values: _Lanes) -> Typed:
    """The sum of the eight."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands) -> ir.Value:
        terms = [builder.extract_element(arguments[0], ir.IntType(32)(i)) for i in range(LANES)]
        while len(terms) > 1:
            terms = [builder.fadd(a, b) for a, b in zip(terms[::2], terms[1::2], strict=True)]
        return terms[0]

    return types.float64(_LANES), build
