"""Vectors for numba: short runs of floats that stay in registers.

An auto-vectorized loop keeps its accumulator in memory; these keep it in registers. They are
LLVM's generic vectors, which it lowers to AVX-512, AVX2 or NEON, so no kernel names an
instruction set. Arrays are C-contiguous, and offsets count elements from their start.

A vector's width must be known when compiling. It is given as a tuple, `lanes(n)`, because a
tuple's length is part of its type: numba then compiles a kernel once for each width it meets.

numba's cache watches only a kernel's own file: after editing this one, run `make clean`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

LINE_BYTES = 64
_INT32 = ir.IntType(32)
intrinsic: Any = extending.intrinsic  # its callers leave out the first parameter

Lanes = tuple[bool, ...]


def lanes(count: int) -> Lanes:
    return (True,) * count


class Vector(types.Type):
    """numba's type for one SIMD vector."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype = dtype
        self.lanes = count
        scalar = ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType()
        self.llvm = ir.VectorType(scalar, self.lanes)
        super().__init__(f"Vector({dtype} x {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """How numba represents a `Vector` in LLVM."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _call(builder: Any, name: str, returns: Any, *args: Any) -> Any:
    signature = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _shuffle(builder: Any, left: Any, right: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.VectorType(_INT32, len(picks))(picks))


def _broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    single = builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, _INT32(0))
    return _shuffle(builder, single, single, [0] * lanes)


class _Span:
    """Emits the loads and stores of one vector's worth of an array."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> None:
        self.builder = builder
        self.array = context.make_array(kind)(context, builder, array)
        self.offset = offset
        self.alignment = kind.dtype.bitwidth // 8

    def pointer(self, vector: Any) -> Any:
        element = self.builder.gep(self.array.data, [self.offset])
        return self.builder.bitcast(element, vector.as_pointer())

    def load(self, vector: Any) -> Any:
        return self.builder.load(self.pointer(vector), align=self.alignment, typ=vector)

    def store(self, value: Any) -> None:
        self.builder.store(value, self.pointer(value.type), align=self.alignment)


@intrinsic
def zeros(_: Any, array: Any, width: Any) -> Any:
    """A vector of zeros with the array's dtype."""
    vector = Vector(array.dtype, len(width))
    return vector(array, width), lambda *_: vector.llvm(None)


@intrinsic
def load(_: Any, array: Any, offset: Any, width: Any) -> Any:
    """Read a vector. Bounds are the caller's duty."""
    vector = Vector(array.dtype, len(width))

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _Span(context, builder, array, args[0], args[1]).load(vector.llvm)

    return vector(array, types.intp, width), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector. Bounds are the caller's duty."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        _Span(context, builder, array, args[0], args[1]).store(args[2])

    return types.void(array, types.intp, vector), emit


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache line that holds an element. Never faults."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = _Span(context, builder, array, args[0], args[1]).pointer(ir.IntType(8))
        for_reading = _INT32(0)
        keep_close = _INT32(3)
        data = _INT32(1)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, for_reading, keep_close, data)

    return types.void(array, types.intp), emit


def _pairwise(operation: Callable[..., Any]) -> Any:
    """An intrinsic that reduces a vector's lanes to one number, half against half."""

    @intrinsic
    def reduce(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            value = args[0]
            half = vector.lanes // 2
            while half:
                low = _shuffle(builder, value, value, list(range(half)))
                high = _shuffle(builder, value, value, list(range(half, 2 * half)))
                value = operation(builder, low, high)
                half = half // 2
            return builder.extract_element(value, _INT32(0))

        return vector.dtype(vector), emit

    return reduce


@intrinsic
def four_totals(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """A vector of the sums of four vectors' lanes. They share their last shuffles."""
    four = Vector(a.dtype, 4)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        def added(left: Any, right: Any, picks: list[int], offset: int) -> Any:
            low = _shuffle(builder, left, right, picks)
            high = _shuffle(builder, left, right, [pick + offset for pick in picks])
            return builder.fadd(low, high)

        def in_four_lanes(value: Any) -> Any:
            count = a.lanes
            if count < 4:  # the picks beyond it are zeros
                return _shuffle(builder, value, a.llvm(None), [min(k, count) for k in range(4)])
            while count > 4:
                count //= 2
                value = added(value, value, list(range(count)), count)
            return value

        first, second, third, fourth = map(in_four_lanes, args)
        evens = [0, 2, 4, 6]
        return added(added(first, second, evens, 1), added(third, fourth, evens, 1), evens, 1)

    return four(a, b, c, d), emit


@intrinsic
def nonzero_lanes(_: Any, vector: Any) -> Any:
    """A bit for each lane that is not zero, with the first lane lowest."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        differs = builder.fcmp_unordered("!=", args[0], vector.llvm(None))
        return builder.zext(builder.bitcast(differs, ir.IntType(vector.lanes)), ir.IntType(64))

    return types.int64(vector), emit


@intrinsic
def lowest_lane(_: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""
    return bits(bits), lambda context, builder, _, args: builder.cttz(args[0], ir.IntType(1)(1))


@intrinsic
def transpose_square(
    _: Any, source: Any, start: Any, stride: Any, target: Any, to: Any, to_stride: Any
) -> Any:
    """Copy a square whose side is one cache line, transposed, by log2(side) perfect shuffles."""
    line = Vector(source.dtype, LINE_BYTES * 8 // source.dtype.bitwidth)
    side = line.lanes
    half = line.lanes // 2
    interleavings = [
        [lane + offset for lane in range(first, first + half) for offset in (0, side)]
        for first in (0, half)
    ]

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        def row(kind: Any, array: Any, first: Any, step: Any, index: int) -> _Span:
            offset = builder.add(first, builder.mul(step, step.type(index)))
            return _Span(context, builder, kind, array, offset)

        rows = [row(source, args[0], args[1], args[2], i).load(line.llvm) for i in range(side)]
        for _stage in range(half.bit_length()):
            rows = [
                _shuffle(builder, rows[i], rows[i + half], picks)
                for i in range(half)
                for picks in interleavings
            ]
        for i, value in enumerate(rows):
            row(target, args[3], args[4], args[5], i).store(value)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), emit


def _lanewise(operation: Callable[..., Any]) -> Callable[..., Any]:
    """What emits an operation on two operands. One may be a scalar, which is broadcast."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = signature.return_type
        operands = [
            value
            if isinstance(kind, Vector)
            else _broadcast(builder, context.cast(builder, value, kind, vector.dtype), vector.lanes)
            for value, kind in zip(args, signature.args, strict=True)
        ]
        return operation(builder, *operands)

    return emit


def _vector_among(left: Any, right: Any) -> Vector | None:
    return next((kind for kind in (left, right) if isinstance(kind, Vector)), None)


def _define(symbol: Any, instruction: str) -> None:
    """Teach numba an operator. An `overload` would compile a function for each pair of types."""
    # "contract" lets a product and a sum fuse into one multiply-add.
    emit = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))
    extending.type_callable(symbol)(lambda context: _vector_among)
    for operands in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        extending.lower_builtin(symbol, *operands)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _larger(builder: Any, a: Any, b: Any) -> Any:
    """The second operand wins over a NaN in the first."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    vector: Any = _vector_among(left, right)
    return vector(left, right), _lanewise(_larger)


largest = _pairwise(_larger)
total = _pairwise(lambda builder, a, b: builder.fadd(a, b))
