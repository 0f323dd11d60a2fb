"""Sixteen floats as one value, for loops too short for the compiler to vectorise well.

LLVM maps them to whatever vector registers the machine has. Lanes take +, −, × and ÷ with each
other. Arrays here are 2-D with contiguous rows, and nothing checks their bounds. `load`, `store`
and `splat_at` follow their array's precision; the rest is float32.
"""

import operator
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
# Whether 16 lanes fit one register. If not, a loop can keep only half as many sums in flight.
WIDE_REGISTERS = bool(binding.get_host_cpu_features().get("avx512f"))
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Lanes(types.Type):
    """numba's name for the vector type."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


_lanes = _Lanes(types.float32)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def padded(length: int) -> int:
    """The next whole number of vectors' worth."""
    return -(-length // LANES) * LANES


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Any:
    parts = context.make_array(kind)(context, builder, array)
    start = cgutils.pointer_add(
        builder, parts.data, builder.mul(row, builder.extract_value(parts.strides, 0))
    )
    return builder.gep(start, [column])


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(first, second, mask)


def _spread(builder: Any, value: Any) -> Any:
    one = builder.insert_element(
        ir.VectorType(value.type, LANES)(ir.Undefined), value, ir.IntType(32)(0)
    )
    return _shuffle(builder, one, one, [0] * LANES)


@intrinsic
def load(_: Any, array: Any, row: Any, column: Any) -> Any:
    """array[row, column : column + 16]."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values)
        vector = context.get_value_type(_Lanes(array.dtype))
        return builder.load(builder.bitcast(address, vector.as_pointer()), align=4)

    return _Lanes(array.dtype)(array, types.intp, types.intp), emit


@intrinsic
def store(_: Any, array: Any, row: Any, column: Any, lanes: Any) -> Any:
    """array[row, column : column + 16] = lanes."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        address = _address(context, builder, array, *values[:3])
        builder.store(values[3], builder.bitcast(address, values[3].type.as_pointer()), align=4)

    return types.void(array, types.intp, types.intp, _Lanes(array.dtype)), emit


def _halves(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> list[Any]:
    half = ir.VectorType(ir.FloatType(), LANES // 2).as_pointer()
    rows = row, builder.add(row, row.type(1))
    return [builder.bitcast(_address(context, builder, kind, array, i, column), half) for i in rows]


@intrinsic
def load_two(_: Any, array: Any, row: Any, column: Any) -> Any:
    """array[row : row + 2, column : column + 8], flattened."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        top, bottom = (
            builder.load(at, align=4) for at in _halves(context, builder, array, *values)
        )
        return _shuffle(builder, top, bottom, list(range(LANES)))

    return _lanes(array, types.intp, types.intp), emit


@intrinsic
def store_two(_: Any, array: Any, row: Any, column: Any, lanes: Any) -> Any:
    """array[row : row + 2, column : column + 8] = lanes."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        for start, at in zip((0, 8), _halves(context, builder, array, *values[:3]), strict=True):
            half = _shuffle(builder, values[3], values[3], list(range(start, start + 8)))
            builder.store(half, at, align=4)

    return types.void(array, types.intp, types.intp, _lanes), emit


@intrinsic
def load_half(_: Any, array: Any, row: Any, column: Any) -> Any:
    """array[row, column : column + 8], twice. LLVM drops the work on a half that is not stored."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        half = builder.load(_halves(context, builder, array, *values)[0], align=4)
        return _shuffle(builder, half, half, list(range(LANES)))

    return _lanes(array, types.intp, types.intp), emit


@intrinsic
def store_half(_: Any, array: Any, row: Any, column: Any, lanes: Any) -> Any:
    """array[row, column : column + 8] = lanes[:8]."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        half = _shuffle(builder, values[3], values[3], list(range(LANES // 2)))
        builder.store(half, _halves(context, builder, array, *values[:3])[0], align=4)

    return types.void(array, types.intp, types.intp, _lanes), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """One number in every lane."""
    return _lanes(types.float32), lambda _, builder, __, values: _spread(builder, values[0])


@intrinsic
def splat_at(_: Any, array: Any, row: Any, column: Any) -> Any:
    """array[row, column] in every lane."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _spread(builder, builder.load(_address(context, builder, array, *values)))

    return _Lanes(array.dtype)(array, types.intp, types.intp), emit


@intrinsic
def bits_of(_: Any, value: Any) -> Any:
    """One float's bits, as an integer of the same width."""
    whole = ir.IntType(value.bitwidth)
    signature = types.Integer.from_bitwidth(value.bitwidth)(value)
    return signature, lambda _, builder, __, values: builder.bitcast(values[0], whole)


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        sums = values[0]
        for shift in (8, 4, 2, 1):
            turned = _shuffle(builder, sums, sums, [lane ^ shift for lane in range(LANES)])
            sums = builder.fadd(sums, turned)
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float32(_lanes), emit


@intrinsic
def transpose_block(_: Any, source: Any, target: Any, row: Any, column: Any) -> Any:
    """Copy the 16×16 block at source[row, column] to target[column, row], transposed."""
    half = LANES // 2
    zipped = [lane // 2 + LANES * (lane % 2) for lane in range(LANES)]

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        def line(kind: Any, array: Any, top: Any, left: Any, offset: int) -> Any:
            address = _address(
                context, builder, kind, array, builder.add(top, top.type(offset)), left
            )
            return builder.bitcast(address, _VECTOR.as_pointer())

        old, new, top, left = values
        lines = [builder.load(line(source, old, top, left, i), align=4) for i in range(LANES)]
        for _ in range(4):  # four perfect shuffles make a transpose
            lines = [
                _shuffle(builder, lines[i], lines[i + half], [lane + start for lane in zipped])
                for i in range(half)
                for start in (0, half)
            ]
        for i, lanes in enumerate(lines):
            builder.store(lanes, line(target, new, left, top, i), align=4)

    return types.void(source, target, types.intp, types.intp), emit


def _define(instruction: str, *operators: Any) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=["contract"])

        return left(left, left), emit

    def choose(left: Any, right: Any) -> Any:
        fits = isinstance(left, _Lanes) and left == right
        return (lambda left, right: apply(left, right)) if fits else None

    for symbol in operators:
        overload(symbol, strict=False)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
