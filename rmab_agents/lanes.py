"""A Numba value that holds one number for each of `LANES` particles or arms.

Our matrices are tiny and our loops irregular, so the compiler does not vectorise them unaided.
Written with these operations, every multiply-add serves `LANES` of them at once, on any processor.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from rmab_gym.checks import Array

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def padded(array: Array) -> Array:
    """`array` as C-ordered float64, its last entry repeated until the last axis is a whole number of lanes."""
    missing = -array.shape[-1] % LANES
    if missing:
        array = np.concatenate([array, array[..., -1:].repeat(missing, axis=-1)], axis=-1)
    return np.ascontiguousarray(array, np.float64)


def aligned(shape: tuple[int, ...]) -> Array:
    """An empty float64 array that starts on a cache line, as NumPy's own need not."""
    size = math.prod(shape)
    room = np.empty(size + 8)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + size].reshape(shape)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_lanes = _Lanes()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = cgutils.unpack_tuple(builder, arguments[1])
    index = [context.cast(builder, i, kind, types.intp) for i, kind in zip(index, signature.args[1], strict=True)]
    first = cgutils.get_item_pointer(context, builder, signature.args[0], array, index)
    return builder.bitcast(first, _VECTOR.as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """The `LANES` numbers that start at the tuple `index` of a C-ordered float64 array. Not bounds-checked."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8, typ=_VECTOR)

    return _lanes(array, index), build


@intrinsic
def store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, index, _lanes), build


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start to bring into the cache the numbers that `load` would read there."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, number, number, number])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        first = builder.bitcast(_address(context, builder, signature, arguments), byte)
        for offset in range(0, 8 * LANES, 64):
            builder.call(fetch, [builder.gep(first, [number(offset)]), number(0), number(3), number(1)])

    return types.void(array, index), build


@intrinsic
def fill(typing_context: Any, number: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _lanes(types.float64), build


@intrinsic
def root(typing_context: Any, square: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64"), arguments)

    return _lanes(_lanes), build


@intrinsic
def total(typing_context: Any, values: Any) -> Any:
    """The sum over the lanes, in a fixed order."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, width = arguments[0], LANES
        while (width := width // 2) > 0:
            halves = (ir.VectorType(ir.IntType(32), width)(list(range(at, at + width))) for at in (0, width))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, half) for half in halves))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(_lanes), build


def _operator(symbol: Any, instruction: str) -> None:
    """Let `symbol` join two sets of lanes."""

    @intrinsic
    def apply(typing_context: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return _lanes(_lanes, _lanes), build

    @overload(symbol)
    def choose(left: Any, right: Any) -> Any:
        def join(left: Any, right: Any) -> Any:
            return apply(left, right)

        return join if left == right == _lanes else None


_operator(operator.add, "fadd")
_operator(operator.sub, "fsub")
_operator(operator.mul, "fmul")
_operator(operator.truediv, "fdiv")
