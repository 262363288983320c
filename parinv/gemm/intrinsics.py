"""The quicker form of `kernels.tile`, whose sums stay in SIMD registers."""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from parinv.gemm.kernels import PACE_BITS, TILE_ROWS, TILE_VECTORS, VECTOR_BYTES

__all__ = ["tile"]

intrinsic: Any = extending.intrinsic  # Its type hints count the typing context as an argument.


@intrinsic
def tile(_: Any, work: Any, places: Any, vectors: Any, ahead: Any, done: Any, pace: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers, addresses = (
            context.make_array(signature.args[at])(context, builder, arguments[at]).data
            for at in (0, 3)
        )
        fetching = addresses, *arguments[4:]
        layout = cgutils.unpack_tuple(builder, arguments[1])
        lanes = 8 * VECTOR_BYTES // work.dtype.bitwidth
        for count in range(1, TILE_VECTORS + 1):
            with builder.if_then(builder.icmp_signed("==", arguments[2], cgutils.intp_t(count))):
                vector = ir.VectorType(context.get_value_type(work.dtype), lanes)
                _sum_tile(builder, numbers, layout, vector, count, fetching)
        return context.get_dummy_value()

    whole = types.intp
    return types.void(work, types.UniTuple(whole, 5), whole, ahead, whole, whole), generate


def _sum_tile(
    builder: Any, numbers: Any, places: Any, vector: Any, count: int, fetching: Any
) -> None:
    sums, left, right, stride, depth = places

    def address(first: Any, row: Any, distance: Any, column: Any) -> Any:
        row, column = (cgutils.intp_t(at) if isinstance(at, int) else at for at in (row, column))
        place = builder.add(builder.add(first, builder.mul(row, distance)), column)
        return builder.gep(numbers, [place])

    def vector_at(first: Any, row: Any, number: int) -> Any:
        place = address(first, row, stride, number * vector.count)
        return builder.bitcast(place, vector.as_pointer())

    totals = [
        [cgutils.alloca_once_value(builder, vector(None)) for _ in range(count)]
        for _ in range(TILE_ROWS)
    ]
    everywhere = ir.VectorType(cgutils.int32_t, vector.count)(None)
    with cgutils.for_range(builder, depth) as loop:
        _fetch(builder, loop.index, *fetching)
        line = [builder.load(vector_at(right, loop.index, at), align=4) for at in range(count)]
        for row, own in enumerate(totals):
            weight = builder.load(address(left, row, depth, loop.index))
            first = builder.insert_element(vector(ir.Undefined), weight, cgutils.int32_t(0))
            spread = builder.shuffle_vector(first, first, everywhere)
            for total, values in zip(own, line, strict=True):
                product = builder.fmul(spread, values, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    for row, own in enumerate(totals):
        for at, total in enumerate(own):
            builder.store(builder.load(total), vector_at(sums, row, at), align=4)


def _fetch(builder: Any, step: Any, addresses: Any, done: Any, pace: Any) -> None:
    """Ask for a line of data, to be read from the second cache. A bad address does no harm."""
    number = builder.lshr(builder.mul(builder.add(done, step), pace), cgutils.intp_t(PACE_BITS))
    line = builder.inttoptr(builder.load(builder.gep(addresses, [number])), cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
    prefetch = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
    builder.call(prefetch, [line, *map(cgutils.int32_t, (0, 2, 1))])
