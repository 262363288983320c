"""The icosahedral mesh: Voronoi cells around the vertices of a subdivided icosahedron."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import ConvexHull, KDTree

from parinv.arrays import Floats, Ints, Sparse
from parinv.geometry.constants import EARTH_RADIUS
from parinv.geometry.raster import Raster, unit_vectors

_SAMPLES_ACROSS_CELL = 16
_SMALLEST_HALF = 16


def lat_lon(points: Floats) -> tuple[Floats, Floats]:
    """Return latitude and longitude in degrees, the inverse of `unit_vectors`."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def normalised(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def arc(first: Floats, second: Floats) -> Floats:
    """Return the angle between unit vectors."""
    return 2 * np.arcsin(np.linalg.norm(first - second, axis=-1) / 2)


def compact_order(points: Floats) -> Ints:
    """Return an order in which every run of points lies close together, by halving them."""
    if len(points) <= _SMALLEST_HALF:
        return np.arange(len(points))
    rounded = points.round(9)  # Ties then fall the same way on every machine.
    along = np.argsort(rounded[:, np.ptp(rounded, axis=0).round(6).argmax()], kind="stable")
    return np.concatenate([half[compact_order(points[half])] for half in np.array_split(along, 2)])


@dataclass(frozen=True, eq=False)
class Mesh:
    """10 * 4**level + 2 cells. Points are unit vectors; a face is the side between two cells."""

    level: int
    centres: Floats
    centroids: Floats
    areas: Floats
    """m2."""
    triangles: Ints
    """The three cells that meet at each corner."""
    face_cells: Ints
    """The two cells of each face; its normal points from the first to the second."""
    face_ends: Floats
    """Shape (faces, 2, 3)."""

    @property
    def size(self) -> int:
        return len(self.centres)

    @property
    def face_lengths(self) -> Floats:
        """m."""
        return EARTH_RADIUS * arc(self.face_ends[:, 0], self.face_ends[:, 1])

    @property
    def face_spans(self) -> Floats:
        """The distance between the centres on either side of each face, m."""
        return EARTH_RADIUS * arc(*self.centres[self.face_cells.T])

    @property
    def face_normals(self) -> Floats:
        first, second = self.centres[self.face_cells.T]
        return normalised(second - first)

    def neighbours(self) -> Ints:
        """Return shape (cells, 6). A pentagon lists itself as its sixth."""
        pairs = np.concatenate([self.face_cells, self.face_cells[:, ::-1]])
        cell, other = pairs[np.lexsort(pairs.T[::-1])].T
        table = np.repeat(np.arange(self.size)[:, None], 6, axis=1)
        table[cell, np.arange(len(cell)) - np.searchsorted(cell, cell)] = other
        return table

    def side_faces(self) -> tuple[Ints, Ints]:
        """Return the face to each of `neighbours`, and 1 if its normal points outward, else -1.

        Both have shape (cells, 6). A pentagon's sixth side has face 0, and the sign 0.
        """
        cells, around = np.arange(self.size)[:, None], self.neighbours()
        keys = np.minimum(cells, around) * self.size + np.maximum(cells, around)
        faces = np.searchsorted(self.face_cells.astype(np.int64) @ [self.size, 1], keys)
        return faces * (around != cells), np.sign(around - cells)

    def spiral(self) -> Ints:
        """Return all cells along a path from neighbour to neighbour, which winds from pole to pole.

        It keeps to the edge of the cells that it has left behind, and jumps only at a dead end.
        """
        around, left, path = self.neighbours().tolist(), set(range(1, self.size)), [0]
        while left:
            ways = [
                (len(left.intersection(around[at])), at) for at in around[path[-1]] if at in left
            ]
            path.append(min(ways)[1] if ways else min(left))
            left.remove(path[-1])
        return np.array(path)

    def locate(self, points: Floats) -> tuple[Ints, Floats]:
        """Return the three cells around each point and their linear weights, both (points, 3)."""
        middles, inverses = self._triangle_finder
        _, nearby = middles.query(points, k=4)
        weights = np.einsum("pcij,pi->pcj", inverses[nearby], points)
        chosen = np.arange(len(points)), weights.min(axis=2).argmax(axis=1)
        inside = weights[chosen].clip(min=0)
        return self.triangles[nearby[chosen]], inside / inside.sum(axis=1, keepdims=True)

    @cached_property
    def _triangle_finder(self) -> tuple[KDTree, Floats]:
        """The triangles' middles, and the inverses of their corners' matrices."""
        corners = self.centres[self.triangles]
        return KDTree(normalised(corners.sum(axis=1))), np.linalg.inv(corners)

    def overlap_areas(self, grid: Raster) -> Sparse:
        """Return the m2 of each grid cell in each mesh cell, shape (mesh cells, grid cells).

        Grid cells are cut into small pieces that each go whole to one mesh cell, so a column sums
        to its cell's area exactly.
        """
        step = np.degrees(np.sqrt(4 * np.pi / self.size)) / _SAMPLES_ACROSS_CELL

        def refine(edges: Floats) -> tuple[Floats, Ints]:
            parts, count = int(np.ceil(np.diff(edges).max() / step)), len(edges) - 1
            fine = np.interp(np.arange(count * parts + 1) / parts, np.arange(count + 1), edges)
            return fine, np.arange(count).repeat(parts)

        (lat_edges, rows), (lon_edges, columns) = refine(grid.lat_edges), refine(grid.lon_edges)
        pieces = Raster(lat_edges, lon_edges)
        # The nudge decides ties on the mesh's planes of symmetry the same way on every machine.
        points = unit_vectors(pieces.lat[:, None] + 1e-6, pieces.lon + 3e-6).reshape(-1, 3)
        _, owners = KDTree(self.centres).query(points)
        parents = (rows[:, None] * grid.shape[1] + columns).ravel()
        return sparse.csr_array((pieces.areas, (owners, parents)), shape=(self.size, grid.size))


@cache
def icosahedral_mesh(level: int) -> Mesh:
    """Return the mesh with a pentagon at each pole, cells numbered from south to north."""
    centres = _vertices(level)
    triangles = np.unique(np.sort(ConvexHull(centres).simplices, axis=1), axis=0)
    first, second, third = centres[triangles.T]
    corners = normalised(np.cross(second - first, third - first))
    corners *= np.sign(np.sum(corners * first, axis=1, keepdims=True))
    sides = _sides(triangles)
    order = np.lexsort(sides.T[::-1])
    face_cells = sides[order[::2]]
    face_ends = corners[order // 3].reshape(-1, 2, 3)

    areas, moments = np.zeros(len(centres)), np.zeros_like(centres)
    start, end = face_ends[:, 0], face_ends[:, 1]
    for cells in face_cells.T:
        apex = centres[cells]
        volume = np.abs(np.sum(apex * np.cross(start, end), axis=1))
        excess = 2 * np.arctan2(volume, 1 + np.sum(apex * start + start * end + end * apex, axis=1))
        np.add.at(areas, cells, excess * EARTH_RADIUS**2)
        np.add.at(moments, cells, excess[:, None] * normalised(apex + start + end))
    return Mesh(level, centres, normalised(moments), areas, triangles, face_cells, face_ends)


def _sides(triangles: Ints) -> Ints:
    return np.sort(triangles[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2), axis=1)


def _vertices(level: int) -> Floats:
    ring = np.degrees(np.arctan(0.5)) * (-1.0) ** np.arange(10)
    points = unit_vectors(np.r_[-90.0, 90.0, ring], np.r_[0.0, 0.0, 36.0 * np.arange(10)])
    for _ in range(level):
        sides = np.unique(_sides(ConvexHull(points).simplices), axis=0)
        points = np.concatenate([points, normalised(points[sides].sum(axis=1))])
    return points[np.lexsort(np.round(points, 9).T)]
