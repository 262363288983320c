"""Where flux lives: the one interface to a grid, a mesh or named regions.

A new kind is one file with a class that is a `FluxDomain`. If its cells have positions, it inherits
from `FluxMap`. Every rank holds a whole domain, and nothing here communicates.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from parinv.arrays import Floats, Ints, Mask, Sparse
from parinv.geometry.box import Box
from parinv.geometry.mesh import Mesh, compact_order
from parinv.geometry.raster import Raster

LATITUDE = {"standard_name": "latitude", "axis": "Y", "units": "degrees_north"}
LONGITUDE = {"standard_name": "longitude", "axis": "X", "units": "degrees_east"}


class Coordinate(NamedTuple):
    """A variable that says where or what the cells are. `values` are floats or str objects."""

    name: str
    dimensions: tuple[str, ...]
    values: NDArray[Any]
    attributes: Mapping[str, str] = {}


class Axes(NamedTuple):
    """The axes of a field after time, in a CF netCDF file. parinv.output.gridded writes them."""

    dimensions: tuple[str, ...]
    """One name for each entry of the domain's shape."""
    edges: tuple[tuple[Floats, Mapping[str, str]], ...] = ()
    """If the dimensions are cut into intervals: the edges and the attributes of each."""
    auxiliary: tuple[Coordinate, ...] = ()
    """Auxiliary coordinates (CF 5.2), and their bounds."""
    attributes: Mapping[str, Any] = {}
    """Global attributes, by which a reader can make the domain again."""


class FluxDomain(Protocol):
    """The cells that carry flux. A field is a flat array with a value for each.

    `str()` describes it for the log, as in "72 x 48 cells".
    """

    @property
    def size(self) -> int:
        """The number of cells."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a field in a file, or as a plug-in gets it. Its product is `size`."""

    @property
    def areas(self) -> Floats:
        """What turns each cell's flux into mol s-1, shape (size,): m2, or 1 without `has_areas`."""

    @property
    def has_areas(self) -> bool:
        """Whether flux is in mol m-2 s-1. If not, it is in mol s-1 of each cell."""

    @property
    def land_fraction(self) -> Floats:
        """The share of each cell that is land, 0 to 1, shape (size,)."""

    @property
    def is_global(self) -> bool:
        """Whether the cells are known to cover the Earth, so that it has global budgets."""

    @property
    def is_regional(self) -> bool:
        """Whether they are known to cover only a part, so that air comes in from outside."""

    @property
    def names(self) -> tuple[str, ...]:
        """The names by which jobs and tables refer to the cells, in order. Empty if none."""

    @property
    def files(self) -> tuple[Path, ...]:
        """The user's files that define it, which a run hashes and messages name."""

    @property
    def definition(self) -> Mapping[str, Any]:
        """What tells another program which cells these are, under the names of `ModelRequest`."""

    def axes(self) -> Axes:
        """Return the dimensions and coordinates of a field in a netCDF file."""

    def box_fractions(self, box: Box) -> Floats:
        """Return the share of each cell inside a box, shape (size,). InputError if unknown."""

    def in_order(self, active: Mask) -> Ints:
        """Return the numbers of the `active` cells, with neighbours close together."""

    def patterns(self, draw: Callable[[Raster, Mask], Sparse], active: Mask) -> Sparse:
        """Return a prior's elements in space, which are defined on latitudes and longitudes.

        Parameters
        ----------
        draw
            Takes a raster of equal steps and its active cells, and returns the elements there,
            shape (raster cells, elements), with a sum of squares of 1 in each active cell.
        active
            The cells that have flux, shape (size,).

        Returns
        -------
        Shape (size, elements), again with a sum of squares of 1 in each active cell.
        """

    def __hash__(self) -> int:
        """By identity. What is derived from a domain may be cached under it."""
        return id(self)

    def on_map(self, refusal: str) -> "FluxMap":
        """Return itself, for a use that needs positions. Without any, raise InputError(refusal)."""


class FluxMap(FluxDomain, Protocol):
    """A domain whose cells have positions on the sphere.

    Fields, masks and boxes reach it in two steps: they are remapped exactly to its `raster`, and
    `from_raster` averages them from there.
    """

    names: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()
    has_areas: bool = True

    @property
    def centres(self) -> Floats:
        """Points on the unit sphere, shape (size, 3)."""

    @property
    def cell_size(self) -> float:
        """The longest distance across a cell, in Earth radii."""

    @property
    def raster(self) -> Raster:
        """The latitude-longitude cells by way of which fields reach these."""

    def from_raster(self, values: Any) -> Any:
        """Return each cell's mean, (size, ...), of dense or sparse (raster cells, ...)."""

    def shares_from_raster(self, shares: Sparse) -> Sparse:
        """Return a region's shares of area, land and ocean, (3, size), from (3, raster cells)."""

    def overlap_areas(self, raster: Raster) -> Sparse:
        """Return the m2 of each cell in each cell of any raster, shape (raster cells, size)."""

    def areas_in(self, mesh: Mesh) -> Sparse:
        """Return the m2 of each cell in each of the transport model's, (mesh cells, size)."""

    def even_points(self) -> Floats:
        """Return unit vectors about a cell apart, (points, 3), as nodes for triangles."""

    def subdivided(self, parts: int) -> tuple[Raster, Sparse]:
        """Return a finer raster for integrals, and its m2 in each cell, (size, raster cells).

        `parts` is how many of its cells are wanted across one of these.
        """

    @property
    def is_regional(self) -> bool:
        return not self.is_global

    def box_fractions(self, box: Box) -> Floats:
        return np.asarray(self.from_raster(box.fractions(self.raster)))

    def in_order(self, active: Mask) -> Ints:
        cells = np.flatnonzero(active)
        return cells[compact_order(self.centres[cells])]

    def on_map(self, refusal: str) -> "FluxMap":
        return self


@lru_cache(1)
def areas_in(mesh: Mesh, cells: FluxMap) -> Sparse:
    """Return the m2 of each flux cell in each cell of a mesh, shape (mesh cells, flux cells).

    A Jacobian and its two checks all ask for it, and share the answer.
    """
    return cells.areas_in(mesh)
