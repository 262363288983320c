"""One rank's rows of a Jacobian, each dense over a short window of time."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from parinv.arrays import Floats, Ints, Sparse
from parinv.gemm import Matrix, add_product, in_lines, times
from parinv.transport.jacobian.index import numbers, runs
from parinv.transport.jacobian.kernels import add_products, combine_lines, multiply
from parinv.transport.protocol import Products

_NONE = np.zeros((0, 0, 0))
BLOCK = 3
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
        entries, edges = mix[self.window_columns].sorted_indices(), self.window_starts
        line = np.arange(entries.shape[0]).repeat(np.diff(entries.indptr))
        window = np.searchsorted(edges, line, "right") - 1
        keys, place = np.unique(window * mix.shape[1] + entries.indices, return_inverse=True)
        key_starts = np.searchsorted(keys, np.arange(len(edges)) * mix.shape[1])
        # A recipe's terms are (new line, old line, weight), by the new line.
        terms = np.column_stack([place - key_starts[window], line - edges[window], entries.data])
        terms, term_starts = terms[np.argsort(place, kind="stable")], entries.indptr[edges]
        columns = keys % mix.shape[1]
        window_of, recipe_of = _numbered(columns, key_starts), _numbered(terms, term_starts)

        pairs = self.first_line * len(edges) + recipe_of[self.window]
        _, leaders, row = np.unique(pairs, return_index=True, return_inverse=True)
        old, lengths = self.window[leaders], np.diff(key_starts)
        starts = np.r_[0, np.cumsum(lengths[old])]
        lines = np.empty((starts[-1], self.lines.shape[1]), dtype=np.float32)
        spans = term_starts[old[:, None] + [0, 1]].astype(np.int64)
        combine_lines(self.lines, self.first_line[leaders], spans, terms, starts, lines)
        kept = np.unique(window_of, return_index=True)[1]
        return WindowedRows(
            lines,
            starts[row],
            window_of[self.window],
            np.r_[0, np.cumsum(lengths[kept])],
            columns[runs(key_starts[kept], lengths[kept])],
        )

    def _multiply(self, block: Floats, values: Floats, weights: Floats, result: Floats) -> Floats:
        assert result.flags.c_contiguous and self.lines.flags.c_contiguous
        if len(values) >= BLOCK or np.float32 in (block.dtype, result.dtype):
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
    def _quads(self) -> tuple[Ints, Ints, Ints, Ints]:
        """The rows in fours of one window: `firsts` to `ahead` of `multiply`.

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
        firsts, ahead = self.first_line[real], np.full((len(real) + 1, 4), -1)
        distinct, first_read = np.unique(firsts, return_index=True)
        ahead.flat[first_read] = distinct
        return firsts, outputs, spans, ahead[1:]


def _numbered(values: Floats, starts: Ints) -> Ints:
    """Give the runs of `values` between `starts` the same number where they are equal."""
    return numbers(values[first:end].tobytes() for first, end in pairwise(starts.tolist()))
