"""Which stored row belongs to which observation, and which days its columns stand for."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from parinv.arrays import Ints, Sparse
from parinv.geometry.constants import SECONDS_PER_DAY


@dataclass(frozen=True, eq=False)
class RowIndex:
    """The layout of a Jacobian, whole on every rank. Days count from the period's start."""

    bins: Ints
    """First and past-the-last day of every run of days that flux is summed over, (bins, 2)."""
    window_starts: Ints
    window_bins: Ints
    """Window w consists of window_bins[window_starts[w] : window_starts[w + 1]], oldest first."""
    observation_window: Ints
    observation_month: Ints
    """The month at whose start each observation's near field ends and its far field begins."""
    observation_row: Ints
    row_starts: Ints
    """Row r has the footprints row_starts[r] : row_starts[r + 1], one for each bin."""
    part_rows: Ints
    """File p holds the rows part_rows[p] : part_rows[p + 1]."""
    month_edges: Ints
    month_bins: Ints
    """The bins of each month that the far field carries, (months, 2)."""
    month_kind: Ints
    """Months of one kind have the same transport, and share a file."""

    @cached_property
    def row_lengths(self) -> Ints:
        return np.diff(self.row_starts)

    def seconds(self, chosen: Ints) -> Sparse:
        """Return the matrix that integrates daily rates over each chosen bin, (chosen, days)."""
        first, last = self.bins[chosen].T
        starts = np.r_[0, np.cumsum(last - first)]
        days = runs(first, last - first)
        shape = (len(chosen), self.month_edges[-1])
        return sparse.csr_array((np.full(len(days), float(SECONDS_PER_DAY)), days, starts), shape)


def runs(firsts: Ints, lengths: Ints) -> Ints:
    """Return range(first, first + length) for each pair, joined."""
    return (firsts - np.cumsum(lengths) + lengths).repeat(lengths) + np.arange(lengths.sum())


def numbers(keys: Iterable[Hashable]) -> Ints:
    """Number the keys by their first appearance."""
    seen: dict[Hashable, int] = {}
    return np.array([seen.setdefault(key, len(seen)) for key in keys], dtype=np.int64)
