"""The rows of sums of many samples, from one sweep of adjoint tracers back through the period.

Each sum is released as a tracer of its own in its stage of about half a month. Old tracers grow
smooth and alike, so at the start of a stage all are replaced by their few leading combinations,
which go on through the stage before. Thus the lanes in use do not grow with the period, and

    lanes[n] = footprints[n] @ flux[n] + handed[n] @ (the combinations among lanes[n - 1])

gives the sums stage by stage. The rows are right to a few per cent, and conserve mass.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from parinv.arrays import Floats, Ints, Sparse
from parinv.geometry.mesh import icosahedral_mesh
from parinv.io.progress import Progress
from parinv.parallel import Communicator, Exchange, Partition
from parinv.transport.binning import Bins
from parinv.transport.lanes import LANES
from parinv.transport.model.atmosphere import LAYERS, SIGMA
from parinv.transport.model.engine import Tracers, TransportModel
from parinv.transport.model.sampling import Samples

_MOMENTS = 4
"""Within a stage, a footprint is a polynomial in time with this many terms."""
_CARRIED = 64
"""The fewest combinations that are handed on."""
_FLOOR = 1e-18  # Keeps a spreading plume's edge out of the slow subnormal range.
_METRES_ALIKE = 100.0
_SCALES = ((2, 0.25, 0.1), (1, 0.7, 1.0))
"""Anomalies of the air that a tracer may meet: the mesh of their centres, their radius in Earth
radii, and their size."""


class _Stage(NamedTuple):
    footprints: Floats
    """Shape (lanes, moments, this rank's cells), float32."""
    handed: Floats
    """Shape (lanes, the combinations that the stage before carries)."""
    carried: int
    """The first lanes are combinations of later sums, and the others are this stage's own."""

    def matrix(self, precision: Any) -> Floats:
        lanes, terms, cells = self.footprints.shape
        return self.footprints.reshape(lanes, terms * cells).astype(precision, copy=False)


@dataclass(frozen=True, eq=False)
class BinnedRows:
    """From an on-line transport's input to the sums, as `Binnable.binned` describes.

    Products are as precise as their blocks.
    """

    input_shape: tuple[int, ...]
    moments: Sparse
    """From this rank's knots to the moments that they reach."""
    exchange: Exchange
    stages: list[_Stage]
    joined: Sparse
    """Shape (pieces, bins). A piece is the part of a sum that lies in one stage."""
    communicator: Communicator

    @classmethod
    def of(
        cls,
        model: TransportModel,
        samples: Samples,
        bins: Bins,
        seconds: Sparse,
        order: Ints,
        communicator: Communicator,
    ) -> "BinnedRows":
        """Sweep through the period. Collective.

        Args:
            samples: This rank's, as `bins` numbers them.
            seconds: How long each of this rank's knots lasts on each day, (days, knots).
            order: The mesh's cells in the order of the input's places.
        """
        lengths = np.diff(bins.edges)
        terms = min(_MOMENTS, int(lengths.min()))
        shapes = [_polynomials(days, terms) for days in lengths]
        cells = Partition.even(len(order), communicator)
        sweep = _Sweep(model, order[cells.slice], communicator)
        releases = _releases(samples, bins, model, communicator)
        stages, pieces = list[_Stage](), list[Ints]()
        model.keep_days(1)
        with Progress("The preconditioner's rows", len(shapes), communicator) as progress:
            for number in reversed(range(len(shapes))):
                own, lanes = np.unique(releases[number].bin, return_inverse=True)
                handed = sweep.make_room(len(own))
                if stages:
                    stages[0] = stages[0]._replace(handed=handed)
                days = range(*bins.edges[number : number + 2])
                footprints = sweep.through(days, shapes[number], releases[number], lanes)
                stages.insert(0, _Stage(footprints, np.zeros((len(footprints), 0)), len(handed.T)))
                pieces.insert(0, own)
                progress.advance()
        model.keep_days(0)

        moments = sparse.block_diag(list(map(sparse.coo_array, shapes)), format="csr") @ seconds
        moments = sparse.csr_array(moments)
        reached = np.flatnonzero(np.diff(moments.indptr))
        have = range(reached[0], reached[-1] + 1) if len(reached) else range(0)
        tiles = (have, range(len(order))), (range(moments.shape[0]), cells.mine)
        return cls(
            (seconds.shape[1], len(order)),
            moments[have.start : have.stop],
            Exchange(*tiles, communicator),
            stages,
            sparse.eye_array(bins.count, format="csr")[np.concatenate(pieces)],
            communicator,
        )

    def apply(self, block: Floats) -> Floats:
        moments = self.exchange.apply(_each(self.moments, block))
        moments = moments.reshape(len(block), len(self.stages), -1)
        carried, pieces = np.zeros((len(block), 0)), []
        for number, stage in enumerate(self.stages):
            lanes = moments[:, number] @ stage.matrix(moments.dtype).T + carried @ stage.handed.T
            carried = lanes[:, : stage.carried]
            pieces.append(lanes[:, stage.carried :])
        return self.communicator.sum(np.hstack(pieces) @ self.joined)

    def adjoint(self, block: Floats) -> Floats:
        pieces, count = block @ self.joined.T, len(block)
        _, terms, cells = self.stages[0].footprints.shape
        moments = np.zeros((count, len(self.stages), terms * cells), block.dtype)
        carried: Floats = np.zeros((count, 0))
        end = pieces.shape[1]
        for number, stage in reversed(list(enumerate(self.stages))):
            first = end - len(stage.footprints) + stage.carried
            lanes: Floats = np.hstack([carried, pieces[:, first:end]])
            if lanes.any():
                moments[:, number] = lanes.astype(block.dtype) @ stage.matrix(block.dtype)
            carried, end = lanes @ stage.handed, first
        moments = moments.reshape(count, len(self.stages) * terms, cells)
        return _each(self.moments.T.tocsr(), self.exchange.adjoint(moments))


def _each(matrix: Sparse, block: Floats) -> Floats:
    matrix = matrix.astype(block.dtype)
    return np.array([matrix @ each for each in block])


class _Releases(NamedTuple):
    """Samples with the weight that each has in its bin."""

    samples: Samples
    bin: Ints
    weights: Floats


class _Sweep:
    """The tracers of one stage. Batches of lanes are dealt out to the ranks in turn."""

    def __init__(self, model: TransportModel, cells: Ints, communicator: Communicator) -> None:
        self._model, self._cells, self._communicator = model, cells, communicator
        self._states = np.zeros((model.atmosphere.points, 0), np.float32)
        self._lanes = 0
        anomalies = []
        for level, radius, size in _SCALES:
            cosines = icosahedral_mesh(level).centres @ model.atmosphere.mesh.centres.T
            anomalies.append(size * np.exp((cosines - 1) / radius**2))
        self._anomalies = np.vstack(anomalies).astype(np.float32)
        # Anomalies start at the ground, and reach up to various heights.
        self._profiles = (SIGMA ** np.array([[0.0], [0.5], [2.0], [6.0]])).astype(np.float32)

    def make_room(self, count: int) -> Floats:
        """Combine the tracers, to fill the batches beside `count` new ones. Return the mixture."""
        held = self._states.shape[1]
        kept = min(held, _CARRIED + -(_CARRIED + count) % LANES)
        mixture = np.eye(held)
        if kept < held:
            mixture = self._communicator.on_root(partial(self._leading, kept))
            self._states = self._states @ mixture.astype(np.float32)
        self._lanes = kept + count
        return mixture

    def through(self, days: range, shapes: Floats, releases: _Releases, lanes: Ints) -> Floats:
        """Go back through `days`, and return the footprints' moments at this rank's cells."""
        model, communicator, cells = (
            self._model,
            self._communicator,
            self._model.atmosphere.mesh.size,
        )
        lanes, sampler = self._states.shape[1] + lanes, model.sampler(releases.samples)
        firsts, batches = range(0, self._lanes, LANES), []
        for first in firsts[communicator.rank :: communicator.size]:
            tracers, old = Tracers(model.atmosphere), self._states[:, first : first + LANES]
            tracers.state[:] = _FLOOR
            tracers.state[:, : old.shape[1]] += old
            forcing = np.zeros((len(lanes), LANES), np.float32)
            inside = np.flatnonzero(lanes // LANES == first // LANES)
            forcing[inside, lanes[inside] - first] = releases.weights[inside]
            batches.append((tracers, forcing, np.empty((len(days), cells, LANES), np.float32)))

        def run() -> list[tuple[Floats, Floats]]:
            for day in reversed(days):
                for tracers, forcing, daily in batches:
                    daily[day - days.start] = model.adjoint(tracers, day, sampler, forcing)
            return [
                (tracers.state, np.tensordot(shapes.astype(np.float32), daily, 1))
                for tracers, _, daily in batches
            ]

        found = communicator.gather(communicator.together(run))
        self._states = np.empty((len(self._states), len(firsts) * LANES), np.float32)
        footprints = np.empty((len(firsts) * LANES, len(shapes), len(self._cells)), np.float32)
        for number, first in enumerate(firsts):
            state, moments = found[number % communicator.size][number // communicator.size]
            self._states[:, first : first + LANES] = state
            footprints[first : first + LANES] = moments[:, self._cells].transpose(2, 0, 1)
        self._states = self._states[:, : self._lanes]
        return footprints[: self._lanes]

    def _leading(self, count: int) -> Floats:
        """Return the orthonormal mixtures that meet most of the anomalies. The first has all the
        mass, whose signal never fades."""
        lanes = self._states.shape[1]
        weighed = self._profiles @ self._states.reshape(-1, LAYERS, lanes)
        met = (self._anomalies @ weighed.reshape(len(weighed), -1)).reshape(-1, lanes).astype(float)
        mass = self._states.sum(axis=0, dtype=float)
        turn = linalg.qr(mass[:, None])[0]
        met = met @ turn[:, 1:]
        others = np.linalg.eigh(met.T @ met)[1][:, ::-1][:, : count - 1]
        return np.column_stack([turn[:, 0], turn[:, 1:] @ others])


def _polynomials(days: int, terms: int) -> Floats:
    """Return orthonormal ones, (terms, days)."""
    return np.linalg.qr(np.vander(np.linspace(-1, 1, days), terms, increasing=True))[0].T


def _releases(
    samples: Samples, bins: Bins, model: TransportModel, communicator: Communicator
) -> list[_Releases]:
    """Return all ranks' samples by stage. One that spans stages is cut into its parts."""
    own = _merged(samples, bins, model)
    fields: dict[str, Any] = {name: np.concatenate(communicator.gather(own[name])) for name in own}
    number, weights = fields.pop("bin"), fields.pop("weights")
    whole = Samples(**fields)
    step, found = 1 / model.steps_per_day, []
    length = whole.end - whole.start
    # A short one goes whole to the stage in which it ends.
    start = np.where(length > 1, whole.start, np.nextafter(whole.end, -1))
    for first, last in pairwise(bins.edges):
        before = first if first else -np.inf
        inside = np.flatnonzero((whole.end > before) & (start < last))
        some = whole.subset(inside)
        overlap = np.minimum(some.end, last) - np.maximum(some.start, first)
        share = np.where(length[inside] > 1, overlap / length[inside].clip(min=1), 1.0)
        # The instant at which a stage starts belongs to the stage before.
        times = np.clip([some.start, some.end], first + step * bool(first), last)
        some = replace(some, start=times[0], end=times[1])
        found.append(_Releases(some, number[inside], share * weights[inside]))
    return found


def _merged(samples: Samples, bins: Bins, model: TransportModel) -> dict[str, Floats]:
    """Replace a bin's samples within one step and half a cell by one at their centre.

    Return the fields of those samples, with the `bin` and the `weights` of each.
    """
    degrees = np.degrees(np.sqrt(np.pi / model.atmosphere.mesh.size))
    lon, steps, point = samples.lon % 360, model.steps_per_day, ~samples.is_column
    key = bins.number.astype(np.int64)
    for values, unit in (
        (samples.start, 1 / steps),
        (samples.end - samples.start, 1 / steps),
        (samples.lat + 90, degrees),
        (lon, degrees),
        (np.where(point, np.nan_to_num(samples.alt).clip(min=0) + _METRES_ALIKE, 0), _METRES_ALIKE),
    ):
        box = (values / unit).astype(np.int64)
        if key.max(initial=0) > 2**40:
            key = np.unique(key, return_inverse=True)[1]
        key = key * (box.max(initial=0) + 1) + box
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    entries = bins.weights, group, np.arange(len(group) + 1)
    sums = sparse.csc_array(entries, shape=(len(first), len(group)))
    weights = sums @ np.ones(len(group))
    used = np.flatnonzero(weights)
    end = samples.end
    given = {"lon": lon, "length": end - samples.start, "end": end, "layers": samples.layers}
    given |= {name: getattr(samples, name) for name in ("lat", "alt", "height")}
    means = {name: ((sums @ values)[used].T / weights[used]).T for name, values in given.items()}
    means["layers"] = np.pad(means["layers"], ((0, 0), (0, LAYERS - samples.layers.shape[1])))
    means["end"] = means["end"].clip(max=model.period.days)  # Rounding may have put it past that.
    means["start"] = (means["end"] - means.pop("length")).clip(min=0)
    return means | {"bin": bins.number[first[used]], "weights": weights[used]}
