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
    element,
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
_CELLS_AHEAD = 16
_RUN = 16
"""So many cells go through one part of the vertical step before the next. A column's whole chain of
operations is too long for the processor to begin the next cell's beside it."""
_inlined = kernel(forceinline=True)
_two_forms = two_forms("parinv.transport.online.intrinsics")


@_inlined
def _add(array: Floats, index: int, value: Any) -> None:
    store(array, index, load(array, index) + value)


@_inlined
def _air(column_mass: Floats, risen: Floats, cell: int) -> tuple[Any, Any, Any]:
    """Return a cell's `mass`, the air that rises through each layer's top, and `between`."""
    mass, top = element(column_mass, cell) * load(THICKNESS, 0), load(risen, cell)
    return mass, top, mass - top + below(top)


@_inlined
def _allowed(lowest: Any, highest: Any, least: Any, most: Any, sent: Any, staying: Any) -> Any:
    """Return the share of a slope that keeps all air within the steps `lowest` <= 0 <= `highest`.

    The air that leaves is changed by `least` to `most`, which comes to the amount `sent`. The
    `staying` air makes up for it, so that the mean is kept. All is brought over one denominator,
    since a division costs as much as ten products.
    """
    up = maximum(most * staying, 0.0 - sent) + _TINY
    down = _TINY - minimum(least * staying, 0.0 - sent)
    room_above, room_below, both = highest * staying + _TINY, _TINY - lowest * staying, up * down
    return minimum(minimum(room_above * down, room_below * up), both) / both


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
        lowest, highest = minimum(minimum(over, under), 0.0), maximum(maximum(over, under), 0.0)
        least, most = minimum(upper, lower), maximum(upper, lower)
        share = _allowed(lowest, highest, least, most, up * upper + down * lower, mass - up - down)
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
def _mixed(steps: Floats, at: int, mixing: Floats, cell: int) -> Any:
    """Return the amounts that each layer gains by mixing, given the `steps` up to the next layer.

    They are differences of fluxes, made from differences of values. So tracer is conserved and a
    uniform one is unchanged, although `mixing` is rounded to float32.
    """
    first = cell * (LAYERS - 1)
    through = element(steps, at * LAYERS) * load(mixing, first)
    for edge in range(1, LAYERS - 1):
        through += element(steps, at * LAYERS + edge) * load(mixing, first + edge)
    return through - below(through)


@_inlined
def _look_down(risen: Floats, mixing: Floats, cell: int) -> None:
    """Fetch a later cell's mixing, in steps of a cache line: a fine mesh comes from memory."""
    later = cell + _CELLS_AHEAD
    prefetch(risen, later)
    for edge in range(LAYERS - 1):
        prefetch(mixing, later * (LAYERS - 1) + edge)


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
    cells, tracers = surface.shape
    steps, per_kg = np.empty((_RUN * tracers, LAYERS)), np.empty((_RUN, LAYERS))
    for first in range(0, cells, _RUN):
        run, start = range(first, min(first + _RUN, cells)), first * tracers
        for cell in run:
            _look_down(risen, mixing, cell)
            mass, top, between = _air(column_mass, risen, cell)
            store(per_kg, cell - first, 1.0 / between)
            for at in range(cell * tracers, (cell + 1) * tracers):
                value = load(state, at) + share * element(surface, at) * load(_LOWEST, 0)
                value = load(per_kg, cell - first) * _lifted(value, mass, top, limited)
                store(result, at, value)
                store(steps, at - start, above(value) - value)
        for cell in run:
            for at in range(cell * tracers, (cell + 1) * tracers):
                gained = _mixed(steps, at - start, mixing, cell)
                _add(result, at, load(per_kg, cell - first) * gained)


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
    cells, tracers = surface.shape
    steps = np.empty((_RUN * tracers, LAYERS))
    for first in range(0, cells, _RUN):
        run, start = range(first, min(first + _RUN, cells)), first * tracers
        for at in range(start, run.stop * tracers):
            store(steps, at - start, above(load(state, at)) - load(state, at))
        for cell in run:
            between = _air(column_mass, risen, cell)[2]
            for at in range(cell * tracers, (cell + 1) * tracers):
                gained = _mixed(steps, at - start, mixing, cell)
                store(result, at, load(state, at) + gained / between)
        for cell in run:
            _look_down(risen, mixing, cell)
            mass, top, between = _air(column_mass, risen, cell)
            for tracer in range(tracers):
                value = load(result, cell * tracers + tracer)
                if limited:
                    value = _lifted(value, between, 0.0 - top, True) / mass
                else:
                    value = _lifted_adjoint(value, mass, top) / mass
                store(result, cell * tracers + tracer, value)
                surface[cell, tracer] += share * lowest_layer(value)


@_inlined
def _side(sides: Ints, cell: int, side: int) -> tuple[int, int, int]:
    """Return sides[cell, side]: the neighbour, the face, and the sign of its normal."""
    at = 3 * (6 * cell + side)
    return element(sides, at), element(sides, at + 1), element(sides, at + 2)


@_inlined
def _weights(gradient: Floats, cell: int, side: int) -> tuple[float, float]:
    """Return gradient[cell, side]."""
    at = 2 * (6 * cell + side)
    return element(gradient, at), element(gradient, at + 1)


@_inlined
def _outflow(sides: Ints, across: Floats, cell: int, side: int, sense: float) -> tuple[int, Any]:
    """Return the first of the face's rows in `faces`, and the air that leaves by it."""
    _, face, outward = _side(sides, cell, side)
    return 3 * face, maximum(sense * outward * load(across, face), 0.0)


@_inlined
def _look_ahead(sides: Ints, risen: Floats, across: Floats, faces: Floats, cell: int) -> None:
    """Fetch a later cell's data. Faces are numbered as cells first meet them, three to a cell."""
    later = min(cell + _CELLS_AHEAD, len(sides) - 1)
    prefetch(risen, later)
    last = 0
    for side in range(6):
        last = max(last, _side(sides, later, side)[1])
    for face in range(last - 2, last + 1):
        prefetch(faces, 3 * face)
        prefetch(faces, 3 * face + 1)
        prefetch(faces, 3 * face + 2)
        prefetch(across, face)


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
        (other, face, _), (for_x, for_y) = _side(sides, cell, side), _weights(gradient, cell, side)
        step = load(state, other * tracers + tracer) - value
        x += for_x * step
        y += for_y * step
        lowest, highest = minimum(lowest, step), maximum(highest, step)
        exchanged = load(faces, 3 * face + 2)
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
        _look_ahead(sides, risen, across, faces, cell)
        for tracer in range(tracers):
            value, x, y, _, _, amount, _ = _surroundings(
                sides, gradient, faces, state, cell, tracer
            )
            amount += _air(column_mass, risen, cell)[2] * value
            for side in range(6):
                row, out = _outflow(sides, across, cell, side, 1.0)
                moved = out * (value + load(faces, row) * x + load(faces, row + 1) * y)
                _add(result, _side(sides, cell, side)[0] * tracers + tracer, moved)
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
        _look_ahead(sides, risen, across, faces, cell)
        for tracer in range(tracers):
            value, x, y, lowest, highest, amount, eddies = _surroundings(
                sides, gradient, faces, state, cell, tracer
            )
            mass, _, between = _air(column_mass, risen, cell)
            staying = between if sense > 0 else mass
            least = most = sent = load(_ZEROS, 0)
            for side in range(6):
                row, out = _outflow(sides, across, cell, side, sense)
                change = where_positive(out, load(faces, row) * x + load(faces, row + 1) * y)
                least, most = minimum(least, change), maximum(most, change)
                store(leaving, 2 * side, out)
                store(leaving, 2 * side + 1, change)
                sent += out * change
                staying -= out
            share = _allowed(lowest, highest, least, most, sent, staying - eddies)
            _add(result, cell * tracers + tracer, amount + staying * value - share * sent)
            for side in range(6):
                moved = load(leaving, 2 * side) * (value + share * load(leaving, 2 * side + 1))
                _add(result, _side(sides, cell, side)[0] * tracers + tracer, moved)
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
        _look_ahead(sides, risen, across, faces, cell)
        for tracer in range(tracers):
            at = cell * tracers + tracer
            value = load(state, at)
            x = y = amount = load(_ZEROS, 0)
            for side in range(6):
                row, out = _outflow(sides, across, cell, side, 1.0)
                step = load(state, _side(sides, cell, side)[0] * tracers + tracer) - value
                sent = out * step
                x += load(faces, row) * sent
                y += load(faces, row + 1) * sent
                amount += sent + load(faces, row + 2) * step
            for side in range(6):
                for_x, for_y = _weights(gradient, cell, side)
                moved = for_x * x + for_y * y
                _add(result, _side(sides, cell, side)[0] * tracers + tracer, moved)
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
                other = load(state, _side(sides, cell, side)[0] * tracers + tracer)
                joined = sides[cell, side, 2] * load(slanted, sides[cell, side, 1])
                amount += maximum(joined, 0.0) * (above(other) - value)
                amount += below(maximum(0.0 - joined, 0.0)) * (below(other) - value)
            _add(result, cell * tracers + tracer, per_kg * amount)
