"""From winds on the mesh to air-mass fluxes that agree with every cell's mass."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from parinv.arrays import Floats, Sparse
from parinv.geometry.constants import GRAVITY
from parinv.geometry.mesh import Mesh
from parinv.transport.model.atmosphere import THICKNESS, Atmosphere


@dataclass(frozen=True, eq=False)
class Airflow:
    """Resolved motion during one record, which leaves the mass of `air` as it is."""

    air: Atmosphere
    across: Floats
    """kg s-1 through each face along its normal, shape (faces, layers)."""
    velocity: Floats
    """m s-1 through each face and along it, shape (faces, layers, 2)."""
    outflow: Floats
    """Net kg s-1 that leave each cell sideways, shape (cells, layers); zero over a column."""
    rise: Floats
    """kg s-1 upward between layers, shape (cells, layers - 1)."""
    openness: Floats
    """The kg s-1 that a diffusivity of 1 m2 s-1 exchanges through each face, (faces, layers)."""


def divergence(mesh: Mesh) -> Sparse:
    """Return the matrix that sums fluxes through faces to each cell's net outflow."""
    faces = len(mesh.face_cells)
    entries = (mesh.face_cells.ravel(), np.arange(faces).repeat(2))
    return sparse.csr_array((np.tile([1.0, -1.0], faces), entries), shape=(mesh.size, faces))


class AirflowBuilder:
    """Removes each column's net divergence, and finds the flow that changes the columns' mass.

    Winds and surface pressure from an archive never agree well enough for continuity. The cure in
    both cases is the least flow, alike in all layers, that has the wanted divergence.
    """

    def __init__(self, atmosphere: Atmosphere) -> None:
        self._mesh = mesh = atmosphere.mesh
        self._lengths, self._spans = mesh.face_lengths, mesh.face_spans
        self._divergence = divergence(mesh)
        openness = sparse.diags_array(atmosphere.face_pressure * self._lengths / self._spans)
        self._gradient = (openness @ self._divergence.T).tocsr()[:, 1:]
        self._poisson = splu((self._divergence @ self._gradient)[1:].tocsc())
        self._side_faces, self._outward = mesh.side_faces()

    def __call__(self, wind: Floats, air: Atmosphere, drift: Floats | None = None) -> Airflow:
        """`drift` is a further wind through the faces."""
        walls = np.outer(air.face_pressure * self._lengths / GRAVITY, THICKNESS)
        velocity = wind.astype(np.float64)
        if drift is not None:
            velocity[:, :, 0] += drift
        across = walls * velocity[:, :, 0]
        across -= np.outer(self._flow(self._divergence @ across.sum(axis=1)), THICKNESS)
        velocity[:, :, 0] = across / walls
        outflow = self._divergence @ across
        rise = -np.cumsum(outflow, axis=1)[:, :-1]
        return Airflow(air, across, velocity, outflow, rise, walls / self._spans[:, None])

    def transfer(self, old: Atmosphere, new: Atmosphere, adjoint: bool, upwind: bool) -> Floats:
        """Return the move of air that takes the columns from the `old` masses to the `new`.

        The result is the weights of a cell and its six neighbours in its new mixing ratio, shape
        (cells, 7). Those of the `adjoint` are for a state per kg of air. The air that crosses a
        face has the mean value of its two cells, or with `upwind` that of the one that it leaves.
        """
        before, after = old.column_mass, new.column_mass
        leaving = self._flow(before - after)[self._side_faces] * self._outward
        own = leaving > 0 if upwind else 0.5
        gains = leaving * own / before[:, None] if adjoint else leaving * (own - 1) / after[:, None]
        return np.column_stack([1 - gains.sum(axis=1), gains])

    def _flow(self, outflow: Floats) -> Floats:
        return self._gradient @ self._poisson.solve(outflow[1:])
