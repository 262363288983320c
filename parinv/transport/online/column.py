"""The layers of one cell as a single value, so that a kernel reads like its formula.

A column is LAYERS float64 values, the lowest first. It has +, -, * and /, layer by layer, with
another column or a number. Arrays that hold columns are contiguous, with the layers last, and
`load` and `store` count whole columns. All this works only inside compiled kernels.

This is the plain form, in which a column is a tuple and needs no memory. `intrinsics` has the same
functions on SIMD registers.
"""

import operator
from collections import namedtuple
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numba import extending, types

from parinv.arrays import Floats
from parinv.compiled import kernel
from parinv.transport.model.atmosphere import LAYERS

Column = cast(Any, namedtuple)("Column", [f"layer_{n}" for n in range(LAYERS)])
_OPTIONS: Any = {"forceinline": True, "fastmath": {"contract"}, "error_model": "numpy"}
_inlined = kernel(**_OPTIONS)


def _as_column(x: Any) -> Any:
    """Return a column as it is, and a number in every layer."""


@extending.overload(_as_column, jit_options=_OPTIONS, strict=False)
def _as_column_by_type(x: Any) -> Any:
    if isinstance(x, types.Number):
        return lambda x: Column(x, x, x, x, x, x, x, x, x, x, x, x)
    return lambda x: x


def _binary(formula: Callable[[float, float], float], *symbols: Any) -> Any:
    """Return a `formula` of two numbers for columns, and make it the meaning of the `symbols`."""
    f = _inlined(formula)

    @_inlined
    def by_layer(a: Any, b: Any) -> Any:
        # numba cannot build a tuple in a loop.
        low = f(a[0], b[0]), f(a[1], b[1]), f(a[2], b[2]), f(a[3], b[3])
        middle = f(a[4], b[4]), f(a[5], b[5]), f(a[6], b[6]), f(a[7], b[7])
        high = f(a[8], b[8]), f(a[9], b[9]), f(a[10], b[10]), f(a[11], b[11])
        return Column(*low, *middle, *high)

    def operation(a: Any, b: Any) -> Any:
        return by_layer(_as_column(a), _as_column(b))

    def implementation(a: Any, b: Any) -> Any:
        classes = [getattr(operand, "instance_class", None) for operand in (a, b)]
        return operation if Column in classes else None

    for symbol in symbols:
        extending.overload(symbol, jit_options=_OPTIONS)(implementation)
    return _inlined(operation)


_binary(lambda a, b: a + b, operator.add, operator.iadd)
_binary(lambda a, b: a - b, operator.sub, operator.isub)
_binary(lambda a, b: a * b, operator.mul, operator.imul)
_binary(lambda a, b: a / b, operator.truediv)
minimum = _binary(lambda a, b: a if a < b else b)
maximum = _binary(lambda a, b: a if a > b else b)
where_positive = _binary(lambda test, value: value if test > 0 else 0.0)
"""where_positive(test, column) is `column` in the layers where test > 0, and zero in the rest."""


@_inlined
def _four(array: Floats, at: int) -> tuple[Any, ...]:
    flat, wide = array.flat, np.float64
    return wide(flat[at]), wide(flat[at + 1]), wide(flat[at + 2]), wide(flat[at + 3])


@_inlined
def element(array: Any, index: int) -> Any:
    """Return array.flat[index], without the strides and the wrap-around of an array's indexing."""
    return array.flat[index]


@_inlined
def load(array: Floats, index: int) -> Any:
    """Return array.reshape(-1, LAYERS)[index]. The array may be of float32."""
    first = index * LAYERS
    return Column(*_four(array, first), *_four(array, first + 4), *_four(array, first + 8))


@_inlined
def store(array: Floats, index: int, column: Any) -> None:
    """array.reshape(-1, LAYERS)[index] = column, for a float64 array."""
    for n in range(LAYERS):
        array.flat[index * LAYERS + n] = column[n]


@_inlined
def prefetch(array: Floats, index: int) -> None:
    """Hint that a column will soon be loaded. Plain numba cannot, so this does nothing."""


@_inlined
def lowest_layer(column: Any) -> float:
    """Return the value at the surface."""
    return column[0]


@_inlined
def above(column: Any) -> Any:
    """Return each layer's upper neighbour, and zero for the top one."""
    return Column(*column[1:], 0.0)


@_inlined
def below(column: Any) -> Any:
    """Return each layer's lower neighbour, and zero for the lowest one."""
    return Column(0.0, *column[:-1])
