"""A mesh of triangles on the unit sphere, and its linear basis functions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import ConvexHull, KDTree

from parinv.arrays import Floats, Ints, Sparse


@dataclass(frozen=True, eq=False)
class Triangles:
    """The Delaunay triangles of `nodes`, which must surround the sphere."""

    nodes: Floats

    @cached_property
    def corners(self) -> Ints:
        return ConvexHull(self.nodes).simplices

    @cached_property
    def mass(self) -> Floats:
        """The integral of each basis function."""
        return np.bincount(self.corners.ravel(), self._areas.repeat(3) / 3, len(self.nodes))

    @cached_property
    def stiffness(self) -> Sparse:
        """The integrals of the products of their gradients."""
        products = np.einsum("tix,tjx->tij", self._edges, self._edges)
        places = self.corners.repeat(3, axis=1).ravel(), np.tile(self.corners, 3).ravel()
        entries = (products / (4 * self._areas[:, None, None])).ravel()
        return sparse.csc_array((entries, places), shape=(len(self.nodes),) * 2)

    def basis_at(self, points: Floats) -> Sparse:
        """Return the basis functions' values, shape (points, nodes).

        A ray leaves through the plane with the largest product of the ray and that plane's pole.
        One more coordinate turns the search for it into one for the nearest neighbour.
        """
        inverses = np.linalg.inv(self.nodes[self.corners])
        poles = inverses.sum(axis=2)
        squares = np.sum(poles**2, axis=1)
        tree = KDTree(np.column_stack([poles, np.sqrt(squares.max() - squares)]))
        found = tree.query(np.pad(points, ((0, 0), (0, 1))))[1]
        shares = np.einsum("px,pxi->pi", points, inverses[found])
        shares /= shares.sum(axis=1, keepdims=True)
        entries = shares.ravel(), self.corners[found].ravel(), 3 * np.arange(len(points) + 1)
        return sparse.csr_array(entries, shape=(len(points), len(self.nodes)))

    @cached_property
    def _edges(self) -> Floats:
        """The one that faces each corner."""
        points = self.nodes[self.corners]
        return np.roll(points, 1, axis=1) - np.roll(points, -1, axis=1)

    @cached_property
    def _areas(self) -> Floats:
        return np.linalg.norm(np.cross(self._edges[:, 0], self._edges[:, 1]), axis=1) / 2
