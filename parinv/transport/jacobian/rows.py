"""One rank's rows of a Jacobian, each dense over a short window of time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parinv.arrays import Floats, Ints, Sparse
from parinv.gemm import Matrix, add_product, in_lines, times
from parinv.transport.jacobian.index import runs
from parinv.transport.jacobian.kernels import add_products, multiply
from parinv.transport.protocol import Products

_NONE = np.zeros((0, 0, 0))
_BLOCK = 3
"""From this many vectors on, a product is bound by arithmetic and not by reading the rows."""
_PRODUCTS_AT_ONCE = 1024
_LINES_AT_ONCE = 320


@dataclass(frozen=True, eq=False)
class WindowedRows:
    """A sparse matrix of footprints, with its products with fluxes and their adjoints.

    A flux has `width` cells at each of its times, which are called columns here. An observation
    sees only a few columns, its window. Its row holds one line, a map over the cells, for each.
    Under repeating winds, rows of different years share their lines.

    Blocks of k fluxes have shape (k, columns or more, width), and values (k, rows). Sums are in
    float64, unless the fluxes are float32.

    Parameters
    ----------
    lines : (lines, width), float32
    first_line : (rows,)
        Row i is the lines from `first_line[i]` on, one for each column of its window.
    window : (rows,)
        The number of each row's window.
    window_starts, window_columns
        Window w is `window_columns[window_starts[w] : window_starts[w + 1]]`.
    """

    lines: Floats
    first_line: Ints
    window: Ints
    window_starts: Ints
    window_columns: Ints

    def apply(self, block: Floats, start: Floats | None = None) -> Floats:
        """Return start + block @ rows.T."""
        values = np.zeros((len(block), len(self.window))) if start is None else start
        return self._multiply(block, values, np.ones(len(self.window)), _NONE)

    def add_adjoint(self, values: Floats, result: Floats) -> None:
        """result += values @ rows."""
        self._multiply(_NONE, values, np.ones(len(self.window)), result)

    def add_normal(self, block: Floats, start: Floats, weights: Floats, result: Floats) -> Floats:
        """Return values = apply(block, start), and add_adjoint(weights * values), in one pass."""
        return self._multiply(block, start, weights, result)

    def add_products(self, products: Products, responses: Floats) -> None:
        """Add to `responses`, (rows, products), the rows times each flux of `products`.

        Such a flux is a pattern in space times a function of time. Each line is projected on a
        pattern once, however many functions of time go with it.
        """
        spans = self.window_starts[self.window[:, None] + [0, 1]]
        for some, shares, patterns, pattern_of in products.batches(_PRODUCTS_AT_ONCE):
            dense = isinstance(self.lines, np.ndarray)
            projected = times(self.lines, patterns.T) if dense else self.lines @ patterns.T
            add_products(
                np.ascontiguousarray(projected),
                self.first_line,
                spans,
                self.window_columns,
                shares,
                pattern_of,
                some.start,
                responses,
            )

    def line_count(self) -> int:
        """Return how many lines one product visits."""
        return int(np.diff(self.window_starts)[self.window].sum())

    def reach(self, mix: Sparse) -> int:
        """Return the `line_count` of `self.mixed(mix)`, without making its lines."""
        ones = np.ones(len(self.window_columns))
        shape = (len(self.window_starts) - 1, mix.shape[0])
        windows = type(mix)((ones, self.window_columns, self.window_starts), shape=shape)
        return int(np.diff((windows @ abs(mix)).indptr)[self.window].sum())

    def mixed(self, mix: Sparse) -> "WindowedRows":
        """Return the rows for a flux on another time axis, where old flux = mix @ new flux.

        `mix` has shape (old columns, new columns). Each window gets a recipe, the small matrix that
        makes its new lines from its old. Rows that shared lines still do if their recipes agree.
        """
        entries = mix[self.window_columns]
        entry_line = np.arange(entries.shape[0]).repeat(np.diff(entries.indptr))
        windows: dict[bytes, tuple[int, Ints]] = {}
        recipes: dict[tuple[int, bytes], tuple[int, Floats]] = {}
        window_of, recipe_of = np.zeros((2, len(self.window_starts) - 1), dtype=np.int64)
        for old in range(len(window_of)):
            first, last = self.window_starts[old : old + 2]
            part = slice(entries.indptr[first], entries.indptr[last])
            columns, place = np.unique(entries.indices[part], return_inverse=True)
            matrix = np.zeros((len(columns), last - first))
            matrix[place, entry_line[part] - first] = entries.data[part]
            window_of[old] = windows.setdefault(columns.tobytes(), (len(windows), columns))[0]
            key = (len(columns), matrix.tobytes())
            recipe_of[old] = recipes.setdefault(key, (len(recipes), matrix))[0]

        matrices = [matrix for _, matrix in recipes.values()]
        keys, row = np.unique(
            self.first_line * len(matrices) + recipe_of[self.window], return_inverse=True
        )
        sources, recipe = np.divmod(keys, max(len(matrices), 1))
        starts = np.cumsum([0, *(len(matrices[number]) for number in recipe)])
        lines = np.empty((starts[-1], self.lines.shape[1]), dtype=np.float32)
        for source, number, start in zip(sources, recipe, starts, strict=False):
            matrix = matrices[number]
            lines[start : start + len(matrix)] = matrix @ self.lines[source:][: matrix.shape[1]]
        new = [columns for _, columns in windows.values()]
        return WindowedRows(
            lines,
            starts[row],
            window_of[self.window],
            np.cumsum([0, *map(len, new)]),
            np.concatenate([np.zeros(0, dtype=np.int64), *new]),
        )

    def _multiply(self, block: Floats, values: Floats, weights: Floats, result: Floats) -> Floats:
        assert result.flags.c_contiguous and self.lines.flags.c_contiguous
        if len(values) >= _BLOCK or np.float32 in (block.dtype, result.dtype):
            return self._multiply_blocks(block, values, weights, result)
        block = np.ascontiguousarray(block, dtype=np.float64)
        padded = np.pad(np.ascontiguousarray(values, dtype=np.float64), ((0, 0), (0, 1)))
        weights = np.append(weights, 0.0)
        multiply(self.lines, *self._quads, self.window_columns, block, padded, weights, result)
        return padded[:, :-1]

    def _multiply_blocks(
        self, block: Floats, values: Floats, weights: Floats, result: Floats
    ) -> Floats:
        """Do `_multiply` a column at a time, which pays for many vectors."""
        kind = np.float32 if np.float32 in (block.dtype, result.dtype) else np.float64
        turned = np.array(values.T, kind, order="C")
        if len(block):
            fluxes, sums = Matrix.of(in_lines(block)), Matrix.of(turned)
            for column, rows, lines, later in self._pieces:
                add_product(sums[rows], lines, fluxes[:, column].T, later)
        if len(result):
            fluxes, sums = Matrix.of(result), Matrix.of(turned * weights[:, None].astype(kind))
            for column, rows, lines, later in self._pieces:
                add_product(fluxes[:, column], sums[rows].T, lines, later)
        return np.ascontiguousarray(turned.T)

    @cached_property
    def _pieces(self) -> list[tuple[int, Ints, Matrix, Matrix | None]]:
        """Each column with some of the rows that see it, their lines, and those that come next."""
        lengths = np.diff(self.window_starts)[self.window]
        columns = self.window_columns[runs(self.window_starts[self.window], lengths)]
        rows = np.arange(len(lengths)).repeat(lengths)
        order, counts = np.argsort(columns, kind="stable"), np.bincount(columns)
        parts = [
            part
            for own in np.split(order, np.cumsum(counts))
            if len(own)
            for part in np.array_split(own, -(-len(own) // _LINES_AT_ONCE))
        ]
        entries = Matrix.of(self.lines)[runs(self.first_line, lengths)]
        lines = [entries[part] for part in parts]
        return [
            (int(columns[part[0]]), rows[part], own, later)
            for part, own, later in zip(parts, lines, [*lines[1:], None], strict=False)
        ]

    @cached_property
    def _quads(self) -> tuple[Ints, Ints, Ints]:
        """The rows in fours of one window: `firsts`, `outputs` and `spans` of `multiply`.

        Quads that share lines are neighbours in this order, so they find them in the cache.
        """
        count = len(self.window)
        order = np.lexsort([self.first_line, self.window])
        sizes = np.diff(np.flatnonzero(np.diff(self.window[order], prepend=-1, append=-1)))
        room = -(-sizes // 4) * 4
        outputs = np.full(room.sum(), count)
        outputs[runs(np.cumsum(room) - room, sizes)] = order
        outputs = outputs.reshape(-1, 4)
        outputs = outputs[np.argsort(self.first_line[outputs[:, 0]], kind="stable")]
        real = np.where(outputs < count, outputs, outputs[:, :1])
        spans = self.window_starts[self.window[real[:, :1]] + [0, 1]]
        return self.first_line[real], outputs, spans
