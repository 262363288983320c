"""One step of on-line transport and its adjoint: `model.scheme` in flux form, limited or not.

A state is mixing ratios in ppm, of shape (cells, tracers, layers). Air is in kg, and an amount of
tracer in ppm kg. `Domain` and `Flows` describe the other arrays. A step lifts and mixes each
column, which takes its air from `mass` to `between`, and then carries air sideways, which takes it
back. An adjoint state is held per kg of air, so that the same kernels with the winds reversed are
the continuous adjoint.

The limiter scales a cell's slope until all air that leaves it, and the air that stays, lies within
the values of the cell and its neighbours. Every new value is a mean of such air.
"""

from typing import Any

import numpy as np

from parinv.arrays import Floats, Ints
from parinv.compiled import kernel, two_forms
from parinv.transport.model.atmosphere import LAYERS, THICKNESS
from parinv.transport.model.scheme import SLOPE
from parinv.transport.online.column import (
    above,
    below,
    load,
    lowest_layer,
    maximum,
    minimum,
    prefetch,
    store,
    where_positive,
)

_LOWEST, _ZEROS = np.eye(LAYERS)[0].copy(), np.zeros(LAYERS)
_TINY = 1e-100  # It makes 0 / 0 in the limiter 1, with no branch.
_CELLS_AHEAD = 6
_inlined = kernel(forceinline=True)
_two_forms = two_forms("parinv.transport.online.intrinsics")


@_inlined
def _air(column_mass: Floats, risen: Floats, cell: int) -> tuple[Any, Any, Any]:
    """Return a cell's `mass`, the air that rises through each layer's top, and `between`."""
    mass, top = column_mass[cell] * load(THICKNESS, 0), load(risen, cell)
    return mass, top, mass - top + below(top)


@_inlined
def _allowed(room_below: Any, room_above: Any, least: Any, most: Any) -> Any:
    """Return the share of changes from `least` <= 0 to `most` >= 0 that there is room for."""
    up, down = (room_above + _TINY) / (most + _TINY), (room_below + _TINY) / (_TINY - least)
    return minimum(minimum(up, down), 1.0)


@_inlined
def _leaving(mass: Any, top: Any) -> tuple[Any, Any, Any, Any]:
    """Return the air that leaves each layer upward and downward, and where each part's middle is.

    The middles are in layer depths from the layer's centre. Leaving air has the value there.
    """
    up, down, half = maximum(top, 0.0), maximum(0.0 - below(top), 0.0), 0.5 / mass
    return up, down, 0.5 - up * half, down * half - 0.5


@_inlined
def _lifted(value: Any, mass: Any, top: Any, limited: bool) -> Any:
    """Return the amounts of tracer after the vertical wind."""
    up, down, upper, lower = _leaving(mass, top)
    over, under = above(value) - value, below(value) - value
    slope = load(SLOPE, 0) * (over - under)
    upper, lower = upper * slope, lower * slope
    if limited:
        # The air that stays makes up for what leaves, so that the layer's mean is kept.
        rest = (up * upper + down * lower) / (up + down - mass)
        share = _allowed(
            0.0 - minimum(minimum(over, under), 0.0),
            maximum(maximum(over, under), 0.0),
            minimum(minimum(upper, lower), rest),
            maximum(maximum(upper, lower), rest),
        )
        upper, lower = share * upper, share * lower
    rising, sinking = up * (value + upper), down * (value + lower)
    return mass * value - rising - sinking + below(rising) + above(sinking)


@_inlined
def _lifted_adjoint(value: Any, mass: Any, top: Any) -> Any:
    """The exact adjoint of `_lifted` without the limiter."""
    up, down, upper, lower = _leaving(mass, top)
    rising, sinking = up * (above(value) - value), down * (below(value) - value)
    slope = load(SLOPE, 0) * (upper * rising + lower * sinking)
    return mass * value + rising + sinking + below(slope) - above(slope)


@_inlined
def _mixed(value: Any, mixing: Floats, cell: int, steps: Floats) -> Any:
    """Return the amounts that each layer gains by mixing. `steps` is room for one column.

    They are differences of fluxes, made from differences of values. So tracer is conserved and a
    uniform one is unchanged, although `mixing` is rounded to float32.
    """
    store(steps, 0, above(value) - value)
    first = cell * (LAYERS - 1)
    through = steps[0] * load(mixing, first)
    for edge in range(1, LAYERS - 1):
        through += steps[edge] * load(mixing, first + edge)
    return through - below(through)


@_two_forms
@kernel()
def lift_and_mix(
    column_mass: Floats,
    risen: Floats,
    mixing: Floats,
    limited: bool,
    share: float,
    surface: Floats,
    state: Floats,
    result: Floats,
) -> None:
    """The vertical half of a step, from `state` into `result`: emission, wind and mixing.

    The lowest layer gains share * surface, which is in ppm and has shape (own cells, tracers).
    """
    (cells, tracers), steps = surface.shape, np.empty(LAYERS)
    for cell in range(cells):
        mass, top, between = _air(column_mass, risen, cell)
        per_kg = 1.0 / between
        for tracer in range(tracers):
            at = cell * tracers + tracer
            value = load(state, at) + share * surface[cell, tracer] * load(_LOWEST, 0)
            value = per_kg * _lifted(value, mass, top, limited)
            store(result, at, value + per_kg * _mixed(value, mixing, cell, steps))


@_two_forms
@kernel()
def mix_and_lower(
    column_mass: Floats,
    risen: Floats,
    mixing: Floats,
    limited: bool,
    share: float,
    surface: Floats,
    state: Floats,
    result: Floats,
) -> None:
    """The adjoint of `lift_and_mix`, exact or `limited`. It adds to `surface`."""
    (cells, tracers), steps = surface.shape, np.empty(LAYERS)
    for cell in range(cells):
        mass, top, between = _air(column_mass, risen, cell)
        for tracer in range(tracers):
            at = cell * tracers + tracer
            value = load(state, at)
            value += _mixed(value, mixing, cell, steps) / between
            if limited:
                value = _lifted(value, between, 0.0 - top, True) / mass
            else:
                value = _lifted_adjoint(value, mass, top) / mass
            store(result, at, value)
            surface[cell, tracer] += share * lowest_layer(value)


@_inlined
def _outflow(sides: Ints, across: Floats, cell: int, side: int, sense: float) -> tuple[int, Any]:
    """Return the first of the face's rows in `faces`, and the air that leaves by it."""
    face = sides[cell, side, 1]
    return 3 * face, maximum(sense * sides[cell, side, 2] * load(across, face), 0.0)


@_inlined
def _add(array: Floats, index: int, value: Any) -> None:
    store(array, index, load(array, index) + value)


@_inlined
def _look_ahead(
    sides: Ints, across: Floats, faces: Floats, state: Floats, result: Floats, cell: int, side: int
) -> None:
    """Fetch a later cell's data: a fine mesh comes from memory, in no foreseeable order."""
    later = min(cell + _CELLS_AHEAD, len(sides) - 1)
    other, face = sides[later, side, 0] * state.shape[1], sides[later, side, 1]
    prefetch(faces, 3 * face)
    prefetch(faces, 3 * face + 1)
    prefetch(faces, 3 * face + 2)
    prefetch(across, face)
    prefetch(state, other)
    prefetch(result, other)


@_inlined
def _surroundings(
    sides: Ints, gradient: Floats, faces: Floats, state: Floats, cell: int, tracer: int
) -> tuple[Any, ...]:
    """Return a cell's value, its slope along two axes, the least and greatest step to a neighbour,
    and the tracer and the air that eddies bring."""
    tracers = state.shape[1]
    value = load(state, cell * tracers + tracer)
    x = y = lowest = highest = amount = eddies = load(_ZEROS, 0)
    for side in range(6):
        step = load(state, sides[cell, side, 0] * tracers + tracer) - value
        x += gradient[cell, side, 0] * step
        y += gradient[cell, side, 1] * step
        lowest, highest = minimum(lowest, step), maximum(highest, step)
        exchanged = load(faces, 3 * sides[cell, side, 1] + 2)
        amount += exchanged * step
        eddies += exchanged
    return value, x, y, lowest, highest, amount, eddies


@_two_forms
@kernel()
def carry(
    sloped: Ints,
    sides: Ints,
    gradient: Floats,
    column_mass: Floats,
    risen: Floats,
    across: Floats,
    faces: Floats,
    state: Floats,
    result: Floats,
    own: int,
) -> None:
    """The horizontal half of a step, from `state` into `result`: wind and eddies.

    Each cell of `sloped` sends its neighbours what leaves it. Only the first `own` cells of
    `result` get all that comes to them, and are turned back from amounts into mixing ratios.
    """
    tracers = state.shape[1]
    result.fill(0)
    for cell in sloped:
        for tracer in range(tracers):
            value, x, y, _, _, amount, _ = _surroundings(
                sides, gradient, faces, state, cell, tracer
            )
            amount += _air(column_mass, risen, cell)[2] * value
            for side in range(6):
                _look_ahead(sides, across, faces, state, result, cell, side)
                row, out = _outflow(sides, across, cell, side, 1.0)
                moved = out * (value + load(faces, row) * x + load(faces, row + 1) * y)
                _add(result, sides[cell, side, 0] * tracers + tracer, moved)
                amount -= moved
            _add(result, cell * tracers + tracer, amount)
    for cell in range(own):
        for at in range(cell * tracers, (cell + 1) * tracers):
            store(result, at, load(result, at) / (column_mass[cell] * load(THICKNESS, 0)))


@_two_forms
@kernel()
def carry_limited(
    sloped: Ints,
    sides: Ints,
    gradient: Floats,
    column_mass: Floats,
    risen: Floats,
    across: Floats,
    faces: Floats,
    state: Floats,
    result: Floats,
    own: int,
    sense: float,
) -> None:
    """`carry` with the limiter, and against the wind if `sense` is -1."""
    tracers, leaving = state.shape[1], np.empty((12, LAYERS))
    result.fill(0)
    for cell in sloped:
        for tracer in range(tracers):
            value, x, y, lowest, highest, amount, eddies = _surroundings(
                sides, gradient, faces, state, cell, tracer
            )
            mass, _, between = _air(column_mass, risen, cell)
            staying = between if sense > 0 else mass
            least = most = sent = load(_ZEROS, 0)
            for side in range(6):
                _look_ahead(sides, across, faces, state, result, cell, side)
                row, out = _outflow(sides, across, cell, side, sense)
                change = where_positive(out, load(faces, row) * x + load(faces, row + 1) * y)
                least, most = minimum(least, change), maximum(most, change)
                store(leaving, 2 * side, out)
                store(leaving, 2 * side + 1, change)
                sent += out * change
                staying -= out
            rest = sent / (eddies - staying)
            share = _allowed(0.0 - lowest, highest, minimum(least, rest), maximum(most, rest))
            _add(result, cell * tracers + tracer, amount + staying * value - share * sent)
            for side in range(6):
                moved = load(leaving, 2 * side) * (value + share * load(leaving, 2 * side + 1))
                _add(result, sides[cell, side, 0] * tracers + tracer, moved)
    for cell in range(own):
        mass, _, between = _air(column_mass, risen, cell)
        for at in range(cell * tracers, (cell + 1) * tracers):
            store(result, at, load(result, at) / (mass if sense > 0 else between))


@_two_forms
@kernel()
def carry_adjoint(
    sloped: Ints,
    sides: Ints,
    gradient: Floats,
    column_mass: Floats,
    risen: Floats,
    across: Floats,
    faces: Floats,
    state: Floats,
    result: Floats,
    own: int,
) -> None:
    """The exact adjoint of `carry` without the limiter."""
    tracers = state.shape[1]
    result.fill(0)
    for cell in sloped:
        for tracer in range(tracers):
            at = cell * tracers + tracer
            value = load(state, at)
            x = y = amount = load(_ZEROS, 0)
            for side in range(6):
                _look_ahead(sides, across, faces, state, result, cell, side)
                row, out = _outflow(sides, across, cell, side, 1.0)
                step = load(state, sides[cell, side, 0] * tracers + tracer) - value
                sent = out * step
                x += load(faces, row) * sent
                y += load(faces, row + 1) * sent
                amount += sent + load(faces, row + 2) * step
            for side in range(6):
                moved = gradient[cell, side, 0] * x + gradient[cell, side, 1] * y
                _add(result, sides[cell, side, 0] * tracers + tracer, moved)
                amount -= moved
            _add(result, at, amount)
    for cell in range(own):
        per_kg = 1.0 / _air(column_mass, risen, cell)[2]
        for at in range(cell * tracers, (cell + 1) * tracers):
            store(result, at, load(state, at) + per_kg * load(result, at))


@_two_forms
@kernel()
def add_slanted(
    sides: Ints,
    column_mass: Floats,
    risen: Floats,
    slanted: Floats,
    state: Floats,
    result: Floats,
    own: int,
    adjoint: bool,
) -> None:
    """Add what eddies exchange along slopes to the result of `carry`, or of its adjoint.

    An exchange is its own adjoint, but for the air that the amounts are divided by.
    """
    tracers = state.shape[1]
    for cell in range(own):
        mass, _, between = _air(column_mass, risen, cell)
        per_kg = 1.0 / (between if adjoint else mass)
        for tracer in range(tracers):
            value, amount = load(state, cell * tracers + tracer), load(_ZEROS, 0)
            for side in range(6):
                other = load(state, sides[cell, side, 0] * tracers + tracer)
                joined = sides[cell, side, 2] * load(slanted, sides[cell, side, 1])
                amount += maximum(joined, 0.0) * (above(other) - value)
                amount += below(maximum(0.0 - joined, 0.0)) * (below(other) - value)
            _add(result, cell * tracers + tracer, per_kg * amount)
