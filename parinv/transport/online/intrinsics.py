"""The quicker form of `column`, which describes each function: a column in SIMD registers.

numba vectorises only loops, and a loop over twelve layers is too short for that to pay.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from parinv.transport.model.atmosphere import LAYERS

__all__ = [
    "above",
    "below",
    "element",
    "load",
    "lowest_layer",
    "maximum",
    "minimum",
    "prefetch",
    "store",
    "where_positive",
]

intrinsic: Any = extending.intrinsic  # Its type hints count the typing context as an argument.
# LLVM takes a vector of twelve apart at every branch, so a column is one of eight and one of four.
# Where registers are narrower than AVX-512's, LLVM splits these evenly.
_SPANS = range(8), range(8, LAYERS)
_PARTS = ir.LiteralStructType([ir.VectorType(ir.DoubleType(), len(span)) for span in _SPANS])
_FUSED = ["contract"]


class _Column(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Column")


COLUMN = _Column()


@register_model(_Column)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Column) -> None:
        super().__init__(manager, kind, _PARTS)


def _parts(builder: Any, column: Any) -> list[Any]:
    return cgutils.unpack_tuple(builder, column, len(_SPANS))


def _each(builder: Any, emit: Callable[..., Any], *columns: Any) -> Any:
    groups = zip(*(_parts(builder, column) for column in columns), strict=True)
    return cgutils.pack_struct(builder, [emit(*group) for group in groups])


def _shuffled(builder: Any, first: Any, second: Any, places: Sequence[int]) -> Any:
    picks = ir.VectorType(cgutils.int32_t, len(places))(list(places))
    return builder.shuffle_vector(first, second, picks)


def _shifted(builder: Any, column: Any, by: int) -> Any:
    """Return the column whose layer n is layer n + `by` of this, or zero if there is none."""
    low, high = _parts(builder, column)
    padded = _shuffled(builder, high, high.type(None), _SPANS[0])
    places = ([(layer + by) % (LAYERS + 1) for layer in span] for span in _SPANS)
    return cgutils.pack_struct(builder, [_shuffled(builder, low, padded, at) for at in places])


def _as_column(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == COLUMN:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_PARTS.elements[0](None), number, cgutils.int32_t(0))
    parts = [_shuffled(builder, first, first, [0] * len(span)) for span in _SPANS]
    return cgutils.pack_struct(builder, parts)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, width: int) -> Any:
    """Return that of array.reshape(-1, width)[index], which are the first two arguments."""
    array, index = signature.args[:2]
    data = context.make_array(array)(context, builder, arguments[0]).data
    number = context.cast(builder, arguments[1], index, types.intp)
    return builder.gep(data, [builder.mul(number, cgutils.intp_t(width))])


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    first = _address(context, builder, signature, arguments, LAYERS)
    element = context.get_value_type(signature.args[0].dtype)
    return [
        builder.bitcast(
            builder.gep(first, [cgutils.intp_t(span.start)]),
            ir.VectorType(element, len(span)).as_pointer(),
        )
        for span in _SPANS
    ]


@intrinsic
def element(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, 1))

    return array.dtype(array, index), generate


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The array may be of float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, signature, arguments)
        parts = [builder.load(address, align=4) for address in addresses]
        if array.dtype != types.float64:
            parts = [builder.fpext(*pair) for pair in zip(parts, _PARTS.elements, strict=True)]
        return cgutils.pack_struct(builder, parts)

    return COLUMN(array, index), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, signature, arguments)
        for part, address in zip(_parts(builder, arguments[2]), addresses, strict=True):
            builder.store(part, address, align=8)
        return context.get_dummy_value()

    return types.void(array, index, value), generate


def _prefetch(context: Any, builder: Any, addresses: Sequence[Any]) -> Any:
    kinds = [cgutils.voidptr_t, *[cgutils.int32_t] * 3]
    fetch = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(ir.VoidType(), kinds), "llvm.prefetch.p0"
    )
    to_read_soon = [cgutils.int32_t(flag) for flag in (0, 3, 1)]
    for address in addresses:
        builder.call(fetch, [builder.bitcast(address, cgutils.voidptr_t), *to_read_soon])
    return context.get_dummy_value()


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line where a column begins, and for the next if it is of float64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, signature, arguments)
        return _prefetch(context, builder, addresses[: 1 + (array.dtype == types.float64)])

    return types.void(array, index), generate


@intrinsic
def prefetch_element(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of array.flat[index]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _prefetch(context, builder, [_address(context, builder, signature, arguments, 1)])

    return types.void(array, index), generate


@intrinsic
def lowest_layer(_: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(_parts(builder, arguments[0])[0], cgutils.int32_t(0))

    return types.float64(column), generate


@intrinsic
def above(_: Any, column: Any) -> Any:
    """Each layer's upper neighbour, and zero for the top one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shifted(builder, arguments[0], 1)

    return COLUMN(column), generate


@intrinsic
def below(_: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shifted(builder, arguments[0], -1)

    return COLUMN(column), generate


@intrinsic
def where_positive(_: Any, test: Any, column: Any) -> Any:
    """Its other layers are zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def choose(tested: Any, part: Any) -> Any:
            zero = part.type(None)
            return builder.select(builder.fcmp_ordered(">", tested, zero), part, zero)

        return _each(builder, choose, *arguments)

    return COLUMN(test, column), generate


def _binary(emit: Callable[[Any, Any, Any], Any], *symbols: Any) -> Any:
    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(signature.args, arguments, strict=True)
            columns = (_as_column(context, builder, *pair) for pair in pairs)
            return _each(builder, partial(emit, builder), *columns)

        return COLUMN(left, right), generate

    def implementation(left: Any, right: Any) -> Any:
        def applied(left: Any, right: Any) -> Any:
            return operation(left, right)

        return applied if COLUMN in (left, right) else None

    for symbol in symbols:
        extending.overload(symbol, jit_options={"forceinline": True})(implementation)
    return operation


_binary(lambda builder, a, b: builder.fadd(a, b, flags=_FUSED), operator.add, operator.iadd)
_binary(lambda builder, a, b: builder.fsub(a, b, flags=_FUSED), operator.sub, operator.isub)
_binary(lambda builder, a, b: builder.fmul(a, b, flags=_FUSED), operator.mul, operator.imul)
_binary(lambda builder, a, b: builder.fdiv(a, b), operator.truediv)
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
