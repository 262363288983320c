"""A rank's part of the mesh."""

from dataclasses import dataclass

import numpy as np

from parinv.arrays import Floats, Ints
from parinv.geometry.mesh import Mesh, compact_order
from parinv.parallel import Communicator, Partition

FEWEST_CELLS = 32
"""Ranks past one for this many cells get none: they would only wait for messages."""


@dataclass(frozen=True, eq=False)
class Domain:
    """Its own cells are a run of `order`, which does not depend on the rank count.

    Its arrays hold those first, and then the two rings of cells around them, rank by rank.
    """

    order: Ints
    split: Partition
    cells: Ints
    """The mesh's numbers of all the cells that it holds."""
    faces: Ints
    """Those of the faces of `sloped`."""
    sloped: Ints
    """Its own cells and the first ring."""
    sides: Ints
    """Shape (cells, 6, 3): the neighbour, the face, and 1 if its normal points outward, else -1.
    A pentagon's sixth side leads to itself, through a face past the last."""
    sent: dict[int, Ints]
    received: dict[int, slice]
    communicator: Communicator

    @classmethod
    def of(cls, mesh: Mesh, communicator: Communicator, whole: bool = False) -> "Domain":
        """With `whole`, rank 0 has all the cells, and steps need no messages."""
        order, neighbours = compact_order(mesh.centres), mesh.neighbours()
        working = 1 if whole else min(communicator.size, max(1, mesh.size // FEWEST_CELLS))
        edges = np.arange(communicator.size + 1).clip(max=working) * mesh.size // working
        split, place = Partition(edges, communicator.rank), np.argsort(order)
        own = order[split.slice]
        near = np.union1d(own, neighbours[own])
        rings = np.sort(place[np.setdiff1d(neighbours[near], own)])
        cells, local = np.r_[own, order[rings]], np.zeros(mesh.size, dtype=np.int32)
        local[cells] = np.arange(len(cells))

        cuts = np.searchsorted(rings, edges)
        wanted = {
            rank: slice(cuts[rank], cuts[rank + 1])
            for rank in np.flatnonzero(np.diff(cuts)).tolist()
        }
        requests = communicator.gather({rank: rings[part] for rank, part in wanted.items()})
        sent = {
            rank: asked[split.rank] - split.mine.start
            for rank, asked in enumerate(requests)
            if split.rank in asked
        }
        received = {
            rank: slice(len(own) + part.start, len(own) + part.stop)
            for rank, part in wanted.items()
        }

        sloped = np.sort(local[near])
        face, outward = (table[cells[sloped]] for table in mesh.side_faces())
        around, real = neighbours[cells[sloped]], outward != 0
        faces = face[real][np.sort(np.unique(face[real], return_index=True)[1])]
        numbers = np.zeros(len(mesh.face_cells), dtype=np.int32)
        numbers[faces] = np.arange(len(faces))
        sides = np.zeros((len(cells), 6, 3), dtype=np.int32)
        sides[sloped] = np.stack(
            [local[around], np.where(real, numbers[face], len(faces)), outward], 2
        )
        return cls(order, split, cells, faces, sloped, sides, sent, received, communicator)

    @property
    def own(self) -> Ints:
        return self.cells[: len(self.split.mine)]

    def fill_rings(self, state: Floats) -> None:
        """Copy their owners' values. Ranks wait only for their neighbours."""
        if self.sent:
            self.communicator.trade(
                {rank: state.take(cells, axis=0) for rank, cells in self.sent.items()},
                {rank: state[part] for rank, part in self.received.items()},
            )
