"""A transport's rows a few at a time, in the order of time, for the smoother."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from scipy import sparse

from parinv.arrays import Floats, Ints, Mask, Sparse
from parinv.parallel import Communicator
from parinv.transport.protocol import Transport

KnotFlux: TypeAlias = Callable[[Ints], Floats]
"""Gives k fluxes at these knots, on the transport's places: shape (k, knots, places)."""

_ROWS_AT_ONCE = 48


class Rows(NamedTuple):
    """`rows` has shape (n, knots, places), and `values` is (k, n). Every rank has them whole."""

    knots: Ints
    rows: Floats
    values: Floats

    @classmethod
    def of(cls, knots: Ints, rows: Floats, wanted: Mask, flux: KnotFlux) -> "Rows":
        """Return the rows at the wanted knots, and the values of all."""
        values = np.tensordot(flux(knots), rows, axes=((1, 2), (1, 2)))
        return cls(knots[wanted[knots]], rows[:, wanted[knots]], values)

    def plus(self, other: "Rows") -> "Rows":
        knots = np.union1d(self.knots, other.knots)
        rows = np.zeros((len(self.rows), len(knots), self.rows.shape[2]))
        for part in (self, other):
            rows[:, np.searchsorted(knots, part.knots)] += part.rows
        return Rows(knots, rows, self.values + other.values)


class Sweep(Protocol):
    def step(self, mix: Sparse, wanted: Mask, first_day: int, flux: KnotFlux) -> Rows:
        """Return the rows of mix @ values at the `wanted` knots that they feel. Collective.

        No wanted knot reaches back before `first_day`, and the flux before it is final.
        """


@runtime_checkable
class Sweeping(Protocol):
    def sweep(self) -> Sweep: ...


def sweep_of(transport: Transport, communicator: Communicator) -> Sweep:
    return transport.sweep() if isinstance(transport, Sweeping) else _Whole(transport, communicator)


def on_knots(time: Sparse, rows: Floats, communicator: Communicator) -> tuple[Ints, Floats]:
    """Return the knots that any rank's rows act on through `time`, and the sum of those rows."""
    knots = reduce(np.union1d, communicator.gather(np.unique(time.indices)))
    turned = sparse.csr_array(time[:, knots].T)
    return knots, communicator.sum([turned @ row for row in rows])


@dataclass(frozen=True, eq=False)
class _Whole:
    """For any transport. Each step takes products over the whole period."""

    transport: Transport
    communicator: Communicator

    def step(self, mix: Sparse, wanted: Mask, first_day: int, flux: KnotFlux) -> Rows:
        transport, own = self.transport, mix[:, self.transport.rows.slice]
        time, count = sparse.csr_array(transport.time), mix.shape[0]
        needed = np.unique(time.indices)
        values = transport.apply(np.array([time[:, needed] @ each for each in flux(needed)]))
        time = sparse.csr_array(time @ sparse.diags_array(1.0 * wanted))
        time.eliminate_zeros()
        parts = []
        for first in range(0, count, _ROWS_AT_ONCE):
            rows = transport.adjoint(own[first : first + _ROWS_AT_ONCE].toarray())
            felt = np.flatnonzero(rows.any(axis=(0, 2)) & (np.diff(time.indptr) > 0))
            parts.append(on_knots(time[felt], rows[:, felt], self.communicator))
        knots = reduce(np.union1d, (knots for knots, _ in parts))
        whole = np.zeros((count, len(knots), transport.space.shape[0]))
        for number, (some, rows) in enumerate(parts):
            whole[number * _ROWS_AT_ONCE :][: len(rows), np.searchsorted(knots, some)] = rows
        return Rows(knots, whole, self.communicator.sum(values @ own.T))
