"""Reading the on-line model at the samples, on the ranks that hold their cells."""

from typing import Any

import numpy as np
from scipy import sparse

from parinv.arrays import Floats, Ints
from parinv.compiled import ANY_ORDER, kernel
from parinv.geometry.raster import unit_vectors
from parinv.parallel import Partition
from parinv.parallel.routing import deliver, partition_of
from parinv.transport.model.atmosphere import LAYERS
from parinv.transport.model.engine import TransportModel
from parinv.transport.model.sampling import Samples, point_levels, time_shares
from parinv.transport.online.domain import Domain

_SAMPLES_AT_ONCE = 20_000


class Readings:
    """A rank's parts of the samples: one reading for each sample that has a corner in its cells.

    A sample's weights are a product, of two instants, three cells and a profile, and are kept as
    those factors. Its value belongs to the rank that has it in `rows`. Arrays of readings have
    shape (`count`, tracers). Making one, `collect` and `spread` are collective.
    """

    def __init__(self, model: TransportModel, samples: Samples, domain: Domain) -> None:
        self._communicator = communicator = domain.communicator
        self.is_whole = samples.ranks.size == 1
        """Whether every rank was given all the samples."""
        if self.is_whole:
            self.rows = Partition.even(len(samples), communicator)
            samples = samples.subset(self.rows.slice)
        else:
            self.rows = partition_of(len(samples), communicator)
        self.samples = samples
        """Those of this rank's rows."""
        self._sent: dict[int, Ints] = {}
        arrived = deliver(self._parcels(model, samples, domain), communicator)
        edges = np.cumsum([0, *(len(parcel[0]) for parcel in arrived.values())]).tolist()
        self._received = dict(zip(arrived, map(slice, edges, edges[1:]), strict=True))
        self.count = count = edges[-1]

        width = max((parcel[0].layers.shape[1] for parcel in arrived.values()), default=0)
        cells, sideways = np.empty((count, 3), np.int32), np.empty((count, 3))
        layers, is_point = np.zeros((count, width), np.float32), np.empty(count, dtype=bool)
        steps, levels = model.steps_per_day, [np.empty((0, 3))]
        shares = [sparse.csr_array((model.regimes.size + 1, 0))]
        for rank, part in self._received.items():
            theirs, places, weights = arrived.pop(rank)
            for first in range(0, len(theirs), _SAMPLES_AT_ONCE):
                some = slice(first, first + _SAMPLES_AT_ONCE)
                own, local = theirs.subset(some), places[some] - domain.split.mine.start
                inside, points = (local >= 0) & (local < len(domain.own)), ~own.is_column
                cells[part][some], sideways[part][some] = inside * local, inside * weights[some]
                layers[part][some, : own.layers.shape[1]], is_point[part][some] = own.layers, points
                corners = domain.order[places[some][points]]
                levels.append(point_levels(own.subset(points), corners, model.atmosphere))
                shares.append(time_shares(own.start * steps, own.end * steps, model.regimes.size))
        joined = sparse.hstack(shares, format="csr")
        self._starts = joined.indptr.tolist()
        self._which, self._shares = joined.indices.astype(np.int32), joined.data
        point = np.where(is_point, np.cumsum(is_point, dtype=np.int32) - 1, np.int32(-1))
        self._factors = cells, sideways, point, np.concatenate(levels), layers
        self._per_kg = 1 / model.atmosphere.mass[domain.own]

    def any_at(self, instant: int) -> bool:
        return bool(self._starts[instant] < self._starts[instant + 1])

    def read(self, instant: int, state: Floats, values: Floats) -> None:
        """Add what one instant's `state`, (cells, tracers, layers), gives to the readings."""
        _read(*self._at(instant), state, values)

    def force(self, instant: int, state: Floats, forcing: Floats) -> None:
        """Add the adjoint of `read`, for each kg of air, to `state`."""
        _force(*self._at(instant), self._per_kg, state, forcing)

    def collect(self, values: Floats) -> Floats:
        """Return the sums of the readings for this rank's `rows`, (rows, tracers)."""
        if self._communicator.size == 1:
            return values
        parts = {rank: np.empty((len(rows), values.shape[1])) for rank, rows in self._sent.items()}
        self._trade({rank: values[part] for rank, part in self._received.items()}, parts)
        total = np.zeros((len(self.rows.mine), values.shape[1]))
        for rank, rows in self._sent.items():
            _add_rows(rows, parts[rank], total)
        return total

    def spread(self, values: Floats) -> Floats:
        """Return the value of its row for each reading. It is the adjoint of `collect`."""
        values = np.ascontiguousarray(values, dtype=float)
        if self._communicator.size == 1:
            return values
        forcing = np.empty((self.count, values.shape[1]))
        self._trade(
            {rank: values.take(rows, axis=0) for rank, rows in self._sent.items()},
            {rank: forcing[part] for rank, part in self._received.items()},
        )
        return forcing

    def _trade(self, outgoing: dict[int, Floats], incoming: dict[int, Floats]) -> None:
        if (own := self._communicator.rank) in outgoing:
            incoming[own][:] = outgoing.pop(own)
        self._communicator.trade(outgoing, {r: each for r, each in incoming.items() if r != own})

    def _at(self, instant: int) -> tuple[Any, ...]:
        entries = slice(self._starts[instant], self._starts[instant + 1])
        return self._which[entries], self._shares[entries], *self._factors

    def _parcels(
        self, model: TransportModel, samples: Samples, domain: Domain
    ) -> dict[int, tuple[Samples, Ints, Floats]]:
        """Return each rank's samples, their corners' places in `domain.order`, and the weights."""
        places, weights = np.empty((len(samples), 3), np.int32), np.empty((len(samples), 3))
        place = np.argsort(domain.order)
        for first in range(0, len(samples), _SAMPLES_AT_ONCE):
            some = slice(first, first + _SAMPLES_AT_ONCE)
            points = unit_vectors(samples.lat[some], samples.lon[some])
            cells, weights[some] = model.atmosphere.mesh.locate(points)
            places[some] = place[cells]
        if self._communicator.size == 1:
            return {0: (samples, places, weights)}
        edges = domain.split.edges
        owners = np.arange(len(edges) - 1, dtype=np.int32).repeat(np.diff(edges))[places]
        for rank in np.flatnonzero(np.bincount(owners.ravel())).tolist():
            self._sent[rank] = np.flatnonzero((owners == rank).any(axis=1)).astype(np.int32)
        return {
            rank: (samples.subset(rows), places[rows], weights[rows])
            for rank, rows in self._sent.items()
        }


@kernel(fastmath=ANY_ORDER)
def _read(
    which: Ints,
    shares: Floats,
    cells: Ints,
    sideways: Floats,
    point: Ints,
    levels: Floats,
    layers: Floats,
    state: Floats,
    values: Floats,
) -> None:
    """values[which] += shares * sum over corners of sideways * (profile . state[cells]).

    A column's profile is its `layers`. A `point` has a row of `levels`, and lies between two.
    """
    for entry, at in enumerate(which):
        for tracer in range(state.shape[1]):
            total = 0.0
            for corner in range(3):
                cell, found = cells[at, corner], 0.0
                if point[at] < 0:
                    for layer in range(LAYERS):
                        found += layers[at, layer] * state[cell, tracer, layer]
                else:
                    lower = min(int(levels[point[at], corner]), LAYERS - 2)
                    upper = levels[point[at], corner] - lower
                    found = (1 - upper) * state[cell, tracer, lower]
                    found += upper * state[cell, tracer, lower + 1]
                total += sideways[at, corner] * found
            values[at, tracer] += shares[entry] * total


@kernel(fastmath=ANY_ORDER)
def _force(
    which: Ints,
    shares: Floats,
    cells: Ints,
    sideways: Floats,
    point: Ints,
    levels: Floats,
    layers: Floats,
    per_kg: Floats,
    state: Floats,
    forcing: Floats,
) -> None:
    for entry, at in enumerate(which):
        for tracer in range(state.shape[1]):
            for corner in range(3):
                cell = cells[at, corner]
                weight = shares[entry] * forcing[at, tracer] * sideways[at, corner]
                if point[at] < 0:
                    for layer in range(LAYERS):
                        share = layers[at, layer] * per_kg[cell, layer]
                        state[cell, tracer, layer] += weight * share
                else:
                    lower = min(int(levels[point[at], corner]), LAYERS - 2)
                    upper = levels[point[at], corner] - lower
                    state[cell, tracer, lower] += weight * (1 - upper) * per_kg[cell, lower]
                    state[cell, tracer, lower + 1] += weight * upper * per_kg[cell, lower + 1]


@kernel()
def _add_rows(rows: Ints, values: Floats, total: Floats) -> None:
    for at, row in enumerate(rows):
        for tracer in range(values.shape[1]):
            total[row, tracer] += values[at, tracer]
