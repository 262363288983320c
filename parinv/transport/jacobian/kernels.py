"""Products of a Jacobian's float32 rows with one or two float64 vectors, summed in float64.

BLAS has no product of mixed precision, and for so few vectors widening the rows for it would cost
more than the product. `WindowedRows` describes how the rows are held.
"""

import numpy as np

from parinv.arrays import Floats, Ints
from parinv.compiled import ANY_ORDER, kernel, two_forms

_CELLS_AT_ONCE = 128
"""Between requests for the next rows. More requests at once would stall the processor."""


@kernel(inline="always")
def _quad_lines(lines: Floats, firsts: Ints, step: int) -> tuple[Floats, ...]:
    later = lines[step:]
    return later[firsts[0]], later[firsts[1]], later[firsts[2]], later[firsts[3]]


@kernel(forceinline=True)
def fetch(lines: Floats, first: int, step: int, west: int, east: int) -> None:
    """Hint that lines[first + step, west:east] will soon be read, unless `first` is negative.

    Plain numba cannot, so this does nothing.
    """


@two_forms("parinv.transport.jacobian.intrinsics")
@kernel(fastmath=ANY_ORDER)
def multiply(
    lines: Floats,
    firsts: Ints,
    outputs: Ints,
    spans: Ints,
    ahead: Ints,
    columns: Ints,
    block: Floats,
    values: Floats,
    weights: Floats,
    result: Floats,
) -> None:
    """values += block @ rows.T, then result += (weights * values) @ rows, reading each row once.

    Rows come in quads, four with the same window, which share each load of `block` and `result`.
    A quad is still in the cache for the second product, and the next one is fetched meanwhile.

    Parameters
    ----------
    lines : (lines, width), float32
    firsts, outputs : (quads, 4)
        Each row's first line, and its place in `values`. A short quad is padded with a spare
        last place, whose weight is zero.
    spans : (quads, 2)
        Quad q meets the columns `columns[spans[q, 0] : spans[q, 1]]`.
    ahead : (quads, 4)
        The next quad's `firsts`, or -1 for rows whose lines an earlier quad has read.
    block, result : (k, columns, width)
        An empty `block` skips the first product, and an empty `result` the second.
    values : (k, rows + 1)
    weights : (rows + 1,)
    """
    scales, width = np.empty(4), lines.shape[1]
    fused = len(block) > 0 and len(result) > 0
    stride = _CELLS_AT_ONCE if fused else width
    for vector in range(len(values)):
        for quad in range(len(firsts)):
            window, places = columns[spans[quad, 0] : spans[quad, 1]], outputs[quad]
            s0 = s1 = s2 = s3 = 0.0
            for step in range(len(window) if len(block) else 0):
                a, b, c, d = _quad_lines(lines, firsts[quad], step)
                x = block[vector, window[step]]
                for west in range(0, width, stride):
                    east = min(west + stride, width)
                    for row in range(2 if fused else 0):
                        fetch(lines, ahead[quad, row], step, west, east)
                    for cell in range(np.uint64(west), np.uint64(east)):
                        s0 += a[cell] * x[cell]
                        s1 += b[cell] * x[cell]
                        s2 += c[cell] * x[cell]
                        s3 += d[cell] * x[cell]
            for row, total in enumerate((s0, s1, s2, s3)):
                values[vector, places[row]] += total
                scales[row] = weights[places[row]] * values[vector, places[row]]
            s0, s1, s2, s3 = scales
            for step in range(len(window) if len(result) else 0):
                a, b, c, d = _quad_lines(lines, firsts[quad], step)
                x = result[vector, window[step]]
                for west in range(0, width, stride):
                    east = min(west + stride, width)
                    for row in range(2, 4 if fused else 0):
                        fetch(lines, ahead[quad, row], step, west, east)
                    for cell in range(np.uint64(west), np.uint64(east)):
                        x[cell] += s0 * a[cell] + s1 * b[cell] + s2 * c[cell] + s3 * d[cell]


@kernel(fastmath=ANY_ORDER)
def add_products(
    projected: Floats,
    first_line: Ints,
    spans: Ints,
    columns: Ints,
    times: Floats,
    pattern_of: Ints,
    offset: int,
    responses: Floats,
) -> None:
    """Add the rows' responses to fluxes that are each a pattern in space times a function of time.

    responses[row, offset + c] += sum(projected[line, pattern_of[c]] * times[column, c]), over the
    row's lines and their columns `columns[spans[row, 0] : spans[row, 1]]`. `projected` is
    (lines, patterns), each line's dot product with each pattern, and `times` is (columns, fluxes).
    """
    spread = np.empty(len(pattern_of), dtype=np.float32)
    for row in range(len(first_line)):
        total = responses[row, offset : offset + len(pattern_of)]
        for step in range(spans[row, 1] - spans[row, 0]):
            line, time = projected[first_line[row] + step], times[columns[spans[row, 0] + step]]
            # Picking first lets the second loop vectorise. An unsigned index needs no wrap-around.
            for at in range(len(spread)):
                spread[at] = line[np.uint64(pattern_of[at])]
            for at in range(len(spread)):
                total[at] += spread[at] * time[at]


@kernel(fastmath={"contract"})
def combine_lines(
    lines: Floats, firsts: Ints, spans: Ints, terms: Floats, starts: Ints, result: Floats
) -> None:
    """Make each row's new lines from its old, summing in float64.

    For each (new, old, weight) of `terms[spans[row, 0] : spans[row, 1]]`, which are sorted by
    `new`, result[starts[row] + new] gets weight * lines[firsts[row] + old].
    """
    total = np.zeros(lines.shape[1])
    for row in range(len(firsts)):
        for term in range(spans[row, 0], spans[row, 1]):
            new, weight = terms[term, 0], terms[term, 2]
            line = lines[firsts[row] + int(terms[term, 1])]
            for cell in range(len(total)):
                total[cell] += weight * line[cell]
            if term + 1 == spans[row, 1] or terms[term + 1, 0] != new:
                line = result[starts[row] + int(new)]
                for cell in range(len(total)):
                    line[cell], total[cell] = total[cell], 0
