"""The compiled inner loops that run many adjoint tracers at once, for the Jacobian's rows.

A state is float32 of shape (cells * layers, lanes), layers varying fastest, with one tracer a lane.
"""

import numpy as np

from parinv.arrays import Floats, Ints
from parinv.compiled import ANY_ORDER, kernel, two_forms
from parinv.transport.model.atmosphere import LAYERS


@two_forms("parinv.transport.model.intrinsics")
@kernel(fastmath=ANY_ORDER)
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
    """Take adjoint tracers one step back, in one pass over memory.

    result = columns @ (horizontal @ state), and surface += share * result[lowest layer]. Both
    matrices are given transposed, which makes this the adjoint of a step.

    Parameters
    ----------
    cells : (cells,)
        The order of the matrices' rows.
    columns : (cells, layers, layers)
        Each cell's vertical transport and mixing.
    starts, points, weights
        The horizontal matrix, as `AdjointStep` describes it.
    surface : (cells, lanes)
        The sensitivity to the surface flux so far.
    state, result : (cells * layers, lanes)
    column : (layers, lanes)
        Room for one cell.
    """
    # A count that is known when compiling would unroll these loops, and leave them unvectorised.
    lanes = state.shape[1]
    for place, cell in enumerate(cells):
        first = cell * LAYERS
        column[:] = 0
        for lowest in range(0, LAYERS, 4):
            stack = (place * LAYERS + lowest) // 4
            for entry in range(np.uint64(starts[stack]), np.uint64(starts[stack + 1])):
                for up in range(4):
                    weight, point = weights[entry, up], np.uint64(points[entry] + up)
                    for lane in range(lanes):
                        column[lowest + up, lane] += weight * state[point, lane]
        for row in range(LAYERS):
            for lane in range(lanes):
                total = np.float32(0)
                for layer in range(LAYERS):
                    total += columns[place, row, layer] * column[layer, lane]
                result[np.uint64(first + row), lane] = total
        for lane in range(lanes):
            surface[cell, lane] += np.float32(share) * result[first, lane]


@kernel(fastmath=ANY_ORDER)
def combine_neighbours(stencil: Ints, weights: Floats, state: Floats, result: Floats) -> None:
    """result[cell] = weights[cell] @ state[stencil[cell]], for the cells that have weights."""
    for cell in range(len(weights)):
        # Spelt out, the seven terms are summed in registers, in one pass.
        total, near, w = result[cell], stencil[cell], weights[cell]
        a, b, c, d = state[near[0]], state[near[1]], state[near[2]], state[near[3]]
        e, f, g = state[near[4]], state[near[5]], state[near[6]]
        wa, wb, wc, wd, we, wf, wg = w[0], w[1], w[2], w[3], w[4], w[5], w[6]
        for at in range(len(total)):
            first = wa * a[at] + wb * b[at] + wc * c[at] + wd * d[at]
            total[at] = first + we * e[at] + wf * f[at] + wg * g[at]


@kernel(fastmath={"contract"})
def force_samples(
    samples: Ints, shares: Floats, points: Ints, weights: Floats, state: Floats, values: Floats
) -> None:
    """Release adjoint tracer where the `samples` of one instant are taken: sampling's adjoint.

    state[points[samples]] += shares * weights[samples] * values[samples]. `points` and `weights`
    have shape (all samples, corners), and `values` (all samples, lanes).
    """
    for entry, sample in enumerate(samples):
        for corner in range(points.shape[1]):
            weight, point = shares[entry] * weights[sample, corner], points[sample, corner]
            for lane in range(state.shape[1]):
                state[point, lane] += np.float32(weight) * values[sample, lane]
