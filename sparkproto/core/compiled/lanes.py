"""Short vectors as values, so that a loop keeps its running sums in the processor's registers.

LLVM turns each operation into the widest instructions that the processor has. Its own vectoriser
would keep the sums in memory, and leave the short loops over a row's features scalar.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, models, overload, register_jitable, register_model


def _has_avx512() -> bool:
    chosen = vars(config)["CPU_FEATURES"]
    return "+avx512f" in (codegen.get_host_cpu_features() if chosen is None else chosen)


#: Lanes of a vector in single precision, which run along rows. Four such sums take half of the
#: registers. No result depends on this number.
ROWS = 64 if _has_avx512() else 16
#: Lanes in double precision, which run along features.
FEATURES = 4
_INT = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, bits: int) -> None:
        self.bits = bits
        super().__init__(name=f"Lanes({bits})")


_SINGLE, _DOUBLE = Lanes(32), Lanes(64)
_VECTORS = {32: ir.VectorType(ir.FloatType(), ROWS), 64: ir.VectorType(ir.DoubleType(), FEATURES)}


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, _VECTORS[kind.bits])


@register_jitable(forceinline=True)
def spanned(width: int) -> int:
    """So many features, rounded up to whole vectors."""
    return (width + FEATURES - 1) // FEATURES * FEATURES


def _pointer(context: Any, builder: Any, kind: Any, args: Any, vector: Any) -> Any:
    """To a `vector` in the array `args[0]`, at the place `args[1]`."""
    data = context.make_array(kind)(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())


def _shuffled(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INT, len(lanes)), lanes)
    return builder.shuffle_vector(first, second, mask)


def _repeated(builder: Any, value: Any, vector: Any) -> Any:
    first = builder.insert_element(ir.Constant(vector, None), value, _INT(0))
    return _shuffled(builder, first, first, [0] * vector.count)


def _llvm(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    suffix = f"v{kind.count}f{32 if kind.element == ir.FloatType() else 64}"
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, vectors)


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    """The lanes of `array` from `at` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, array, args, _VECTORS[array.dtype.bitwidth])
        return builder.load(pointer, align=1)

    return Lanes(array.dtype.bitwidth)(array, types.intp), build


@intrinsic
def load_row(_: Any, array: Any, at: Any) -> Any:
    """`load` in double precision. Past the end of `array`, its last value is repeated."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        held = context.make_array(array)(context, builder, args[0])
        start = args[1]
        vector = ir.VectorType(context.get_value_type(array.dtype), FEATURES)
        last = builder.sub(held.nitems, start.type(1))
        is_within = builder.icmp_signed("<=", builder.add(start, start.type(FEATURES - 1)), last)
        with builder.if_else(is_within, likely=True) as (within, beyond):
            with within:
                whole = builder.load(_pointer(context, builder, array, args, vector), align=1)
                first = builder.block
            with beyond:
                part = ir.Constant(vector, None)
                for lane in range(FEATURES):
                    place = builder.add(start, start.type(lane))
                    place = builder.select(builder.icmp_signed("<", place, last), place, last)
                    value = builder.load(builder.gep(held.data, [place]))
                    part = builder.insert_element(part, value, _INT(lane))
                second = builder.block
        lanes = builder.phi(vector)
        lanes.add_incoming(whole, first)
        lanes.add_incoming(part, second)
        return lanes if vector == _VECTORS[64] else builder.fpext(lanes, _VECTORS[64])

    return _DOUBLE(array, types.intp), build


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start to fetch that place into the cache. It may lie outside the array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = _pointer(context, builder, array, args, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        builder.call(function, [pointer, _INT(0), _INT(2), _INT(1)])

    return types.void(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, array, args, args[2].type), align=1)

    return types.void(array, types.intp, lanes), build


@intrinsic
def store_transposed(
    _: Any, tile: Any, at: Any, stride: Any, a: Any, b: Any, c: Any, d: Any
) -> Any:
    """Four features of four rows into a `tile` of floats that has `stride` values a feature."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        short = ir.VectorType(ir.FloatType(), FEATURES)
        rows = [builder.fptrunc(row, short) for row in args[3:]]
        for half in (0, 2):
            woven = [half, half + 4, half + 1, half + 5]
            upper, lower = (_shuffled(builder, rows[at], rows[at + 1], woven) for at in (0, 2))
            for feature, lanes in enumerate(([0, 1, 4, 5], [2, 3, 6, 7]), start=half):
                place = builder.add(args[1], builder.mul(args[2], args[2].type(feature)))
                pointer = _pointer(context, builder, tile, (args[0], place), short)
                builder.store(_shuffled(builder, upper, lower, lanes), pointer, align=1)

    return types.void(tile, types.intp, types.intp, a, b, c, d), build


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """A float or a double in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _repeated(builder, args[0], _VECTORS[value.bitwidth])

    return Lanes(value.bitwidth)(value), build


@intrinsic
def spread(_: Any, array: Any, at: Any) -> Any:
    """`splat(array[at])`, without the check for an index that counts from the end."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _VECTORS[array.dtype.bitwidth]
        value = builder.load(_pointer(context, builder, array, args, vector.element))
        return _repeated(builder, value, vector)

    return Lanes(array.dtype.bitwidth)(array, types.intp), build


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the four doubles."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (whole,) = args
        halves = builder.fadd(*(_shuffled(builder, whole, whole, at) for at in ([0, 1], [2, 3])))
        return builder.fadd(*(builder.extract_element(halves, _INT(at)) for at in (0, 1)))

    return types.float64(lanes), build


@intrinsic
def keep_rolled(_: Any) -> Any:
    """An empty instruction, which stops LLVM from unrolling the loop around it.

    Unrolled, the loops run out of registers, and take longer both to compile and to run.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)

    return types.void(), build


@intrinsic
def keep_apart(_: Any) -> Any:
    """Stops LLVM from inlining the calling step, which then has all the registers to itself."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.function.attributes.discard("alwaysinline")
        builder.function.attributes.add("noinline")

    return types.void(), build


def _lanewise(operation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, args: operation(builder, *args)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c, in one instruction where the processor has it."""
    return a(a, b, c), _lanewise(lambda builder, *args: _llvm(builder, "fmuladd", *args))


@intrinsic
def magnitude(_: Any, a: Any) -> Any:
    return a(a), _lanewise(lambda builder, x: _llvm(builder, "fabs", x))


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def chosen(builder: Any, x: Any, y: Any, *choices: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", x, y), *choices)

    return a(a, b, then, otherwise), _lanewise(chosen)


@intrinsic
def if_known(_: Any, a: Any, then: Any) -> Any:
    """`then`, and zero in the lanes where `a` is NaN."""

    def chosen(builder: Any, x: Any, choice: Any) -> Any:
        return builder.select(builder.fcmp_ordered("ord", x, x), choice, ir.Constant(x.type, None))

    return a(a, then), _lanewise(chosen)


@intrinsic
def lanes_within(_: Any, a: Any, low: Any, high: Any) -> Any:
    """An integer with a bit for each lane in which low ≤ a ≤ high, the first lane lowest."""

    def marked(builder: Any, x: Any, least: Any, most: Any) -> Any:
        marks = builder.and_(*(builder.fcmp_ordered("<=", *two) for two in ((least, x), (x, most))))
        return builder.zext(builder.bitcast(marks, ir.IntType(x.type.count)), ir.IntType(64))

    return types.int64(a, low, high), _lanewise(marked)


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""
    return bits(bits), _lanewise(lambda builder, x: builder.cttz(x, cgutils.true_bit))


def _define(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def applied(_: Any, a: Any, b: Any) -> Any:
        return a(a, b), _lanewise(lambda builder, *args: getattr(builder, instruction)(*args))

    def typed(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return applied(a, b)

        return implementation if isinstance(a, Lanes) and a == b else None

    overload(symbol, jit_options={"forceinline": True})(typed)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
