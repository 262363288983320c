"""The quicker form of `kernels.step_adjoint`, with each point's tracers in SIMD registers.

numba vectorises a loop over tracers only through memory, with a load and a store for every term of
a sum. These operations let a sum over a stencil stay in registers, and four sums at a time keep the
processor's pipelines full. A state is contiguous float32 of shape (points, LANES).
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from parinv.arrays import Floats, Ints
from parinv.compiled import kernel
from parinv.transport.lanes import LANES
from parinv.transport.model.atmosphere import LAYERS

__all__ = ["step_adjoint"]

intrinsic: Any = extending.intrinsic  # Its type hints count the typing context as an argument.


class Lanes(types.Type):
    """numba's type of LANES numbers that are one LLVM vector."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    state, point = signature.args[:2]
    data = context.make_array(state)(context, builder, arguments[0]).data
    vector = context.get_value_type(Lanes(state.dtype))
    index = context.cast(builder, arguments[1], point, types.intp)
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [index])


@intrinsic
def zero(_: Any, state: Any) -> Any:
    """Return zeros in the precision of `state`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return Lanes(state.dtype)(state), generate


@intrinsic
def load(_: Any, state: Any, point: Any) -> Any:
    """Return state[point]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return Lanes(state.dtype)(state, point), generate


@intrinsic
def store(_: Any, state: Any, point: Any, value: Any) -> Any:
    """state[point] = value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.void(state, point, value), generate


@intrinsic
def add_scaled(_: Any, total: Any, weight: Any, value: Any) -> Any:
    """Return total + weight * value, for a number `weight`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0].type
        scalar = context.cast(builder, arguments[1], weight, total.dtype)
        first = builder.insert_element(vector(ir.Undefined), scalar, cgutils.int32_t(0))
        everywhere = ir.VectorType(cgutils.int32_t, vector.count)(None)
        spread = builder.shuffle_vector(first, first, everywhere)
        product = builder.fmul(spread, arguments[2], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return total(total, weight, value), generate


@kernel(inline="always")
def _store_stack(target: Floats, first: int, s0: Any, s1: Any, s2: Any, s3: Any) -> None:
    store(target, first, s0)
    store(target, first + 1, s1)
    store(target, first + 2, s2)
    store(target, first + 3, s3)


@kernel(inline="always")
def _mix(columns: Floats, place: int, source: Floats, target: Floats, to: int) -> None:
    """target[to : to + LAYERS] = the matrix at that `place` of the flat `columns` @ source."""
    for row in range(0, LAYERS, 4):
        s0 = s1 = s2 = s3 = zero(source)
        for layer in range(LAYERS):
            value, at = load(source, layer), (place * LAYERS + row) * LAYERS + layer
            s0 = add_scaled(s0, columns[np.uint64(at)], value)
            s1 = add_scaled(s1, columns[np.uint64(at + LAYERS)], value)
            s2 = add_scaled(s2, columns[np.uint64(at + 2 * LAYERS)], value)
            s3 = add_scaled(s3, columns[np.uint64(at + 3 * LAYERS)], value)
        _store_stack(target, to + row, s0, s1, s2, s3)


@kernel(inline="always")
def _spread(
    starts: Ints, points: Ints, weights: Floats, stack: int, source: Floats, target: Floats, to: int
) -> None:
    """target[to : to + 4] = the stack's four rows of the horizontal matrix @ source."""
    s0 = s1 = s2 = s3 = zero(source)
    for entry in range(starts[stack], starts[stack + 1]):
        point, at = points[np.uint64(entry)], 4 * entry
        s0 = add_scaled(s0, weights[np.uint64(at)], load(source, point))
        s1 = add_scaled(s1, weights[np.uint64(at + 1)], load(source, point + 1))
        s2 = add_scaled(s2, weights[np.uint64(at + 2)], load(source, point + 2))
        s3 = add_scaled(s3, weights[np.uint64(at + 3)], load(source, point + 3))
    _store_stack(target, to, s0, s1, s2, s3)


@kernel()
def step_adjoint(
    cells: Ints,
    columns: Floats,
    starts: Ints,
    points: Ints,
    weights: Floats,
    share: float,
    surface: Floats,
    state: Floats,
    column: Floats,
    result: Floats,
) -> None:
    """The same as `kernels.step_adjoint`."""
    by_stack, by_column = weights.ravel(), columns.ravel()
    for place, cell in enumerate(cells):
        first = cell * LAYERS
        for layer in range(0, LAYERS, 4):
            _spread(starts, points, by_stack, (place * LAYERS + layer) // 4, state, column, layer)
        _mix(by_column, place, column, result, first)
        store(surface, cell, add_scaled(load(surface, cell), share, load(result, first)))
