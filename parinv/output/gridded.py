"""CF netCDF files of fields on the flux grid, written by all ranks through one.

Each rank forms and compresses its own times, a few at once. Rank 0 alone opens the file, and copies
the compressed chunks into it, so no rank holds much of a field and HDF5 need not be parallel.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np

from parinv.arrays import Floats, Ints, Sparse
from parinv.geometry.flux_domain import Axes, Coordinate, FluxDomain
from parinv.geometry.period import Period
from parinv.io import hdf5
from parinv.io.files import whole_file
from parinv.io.progress import Progress
from parinv.output.chunks import ChunkPacker
from parinv.parallel import Communicator, Partition

FORMAT_VERSION = 1
FLUX_UNITS = "mol m-2 s-1"
_VALUES_IN_CHUNK = 1 << 16
_CELLS_IN_CHUNK = 1 << 12
"""Deflate looks back 32 kB, so it sees that a day repeats only if a day of a chunk is small."""
_VALUES_IN_ROUND = 1 << 22
"""Of each variable, that a rank packs before it sends them."""


@dataclass(frozen=True, eq=False)
class Frame:
    """The grid and the times of a file: means between the days `cuts`."""

    grid: FluxDomain
    period: Period
    cuts: Ints
    attributes: Mapping[str, str]
    communicator: Communicator

    @cached_property
    def tile(self) -> tuple[int, ...]:
        """The shape of a chunk in space. A fine grid's daily files are cut into bands."""
        rows, *others = self.grid.shape
        bands = -(-self.grid.size // _CELLS_IN_CHUNK) if self._is_daily else 1
        return -(-rows // bands), *others

    @cached_property
    def chunk(self) -> int:
        """The times in a chunk. Monthly and annual files have one, to share out evenly."""
        most = self.period.days if self._is_daily else 1
        return int(np.clip(_VALUES_IN_CHUNK // np.prod(self.tile), 1, most))

    @property
    def _is_daily(self) -> bool:
        return len(self.cuts) > self.period.days

    @cached_property
    def split(self) -> Partition:
        steps = len(self.cuts) - 1
        chunks = Partition.even(-(-steps // self.chunk), self.communicator)
        return Partition(np.minimum(chunks.edges * self.chunk, steps), chunks.rank)

    @cached_property
    def means(self) -> Sparse:
        return self.period.means(self.cuts)

    def parts(self) -> list[slice]:
        """Return this rank's chunks, counted from its first time."""
        return [slice(at, at + self.chunk) for at in range(0, len(self.split.mine), self.chunk)]


class Leading(NamedTuple):
    """An axis before time."""

    name: str
    numbers: Ints
    attributes: Mapping[str, str]


@contextmanager
def gridded_file(
    path: Path,
    frame: Frame,
    variables: Mapping[str, Mapping[str, Any]],
    leading: Leading | None = None,
) -> Iterator[Callable[..., None]]:
    """Yield a collective write(chunks, *sample). A chunk is one of this rank's `frame.parts()`,
    as a field for each variable."""
    communicator = frame.communicator
    with ExitStack() as stack:
        if communicator.is_root:
            scratch = stack.enter_context(whole_file(path))
            _create(scratch, frame, variables, leading)
            file = stack.enter_context(hdf5.writing(scratch, "r+"))

        def write(chunks: Iterable[Mapping[str, Floats]], *sample: int) -> None:
            packer = ChunkPacker(frame.chunk, int(np.prod(frame.tile)))
            own = zip(frame.split.mine[:: frame.chunk], chunks, strict=True)
            at_once = max(1, _VALUES_IN_ROUND // (frame.chunk * frame.grid.size))
            rounds = -(-int(np.diff(frame.split.edges).max()) // (frame.chunk * at_once))
            with Progress(f"Writing {path.name}", rounds, communicator) as progress:
                for _ in range(rounds):
                    packed = [(time, packer.packed(each)) for time, each in islice(own, at_once)]
                    for parts in communicator.to_root(packed):
                        _store(file, frame.tile, sample, parts)
                    progress.advance()

        yield write


def add_axes(file: Any, axes: Axes, days: Ints, start: str, time: str = "time") -> None:
    """Add a domain's axes to an open netCDF file, and an axis of time.

    `days` are the edges of the times, counted from the date `start`. `time` names their dimension.
    """
    calendar = {"units": f"days since {start} 00:00:00", "calendar": "proleptic_gregorian"}
    intervals = (days, {"standard_name": "time", "axis": "T", **calendar}), *axes.edges
    file.setncatts(axes.attributes)
    for coordinate in axes.auxiliary:
        _add(file, coordinate)
    file.createDimension("bnds", 2)
    for name, (edges, described) in zip((time, *axes.dimensions), intervals, strict=False):
        bounds = np.array(list(pairwise(edges)), dtype=float)
        named = {**described, "long_name": described["standard_name"], "bounds": f"{name}_bnds"}
        _add(file, Coordinate(name, (name,), bounds.mean(axis=1), named))
        _add(file, Coordinate(f"{name}_bnds", (name, "bnds"), bounds))


def add_areas(file: Any, domain: FluxDomain, name: str, dimensions: tuple[str, ...]) -> None:
    """Add the cells' areas, m2, as the variable `name`."""
    described = {"standard_name": "cell_area", "long_name": "cell area", "units": "m2"}
    _add(file, Coordinate(name, dimensions, domain.areas.reshape(domain.shape), described))


def _add(file: Any, coordinate: Coordinate) -> None:
    name, dimensions, values, attributes = coordinate
    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in file.dimensions:
            file.createDimension(dimension, size)
    variable = file.createVariable(name, str if values.dtype == object else "f8", dimensions)
    variable.setncatts(attributes)
    variable[:] = values


def _store(
    file: Any,
    tile: tuple[int, ...],
    sample: tuple[int, ...],
    parts: list[tuple[int, dict[str, list[bytes]]]],
) -> None:
    handles = {name: file[name].id for name in parts[0][1]} if parts else {}
    for time, variables in parts:
        for name, bands in variables.items():
            for band, data in enumerate(bands):
                corner = (*sample, time, band * tile[0], *[0] * len(tile[1:]))
                handles[name].write_direct_chunk(corner, data)


def _create(
    path: Path, frame: Frame, variables: Mapping[str, Mapping[str, Any]], leading: Leading | None
) -> None:
    grid, axes = frame.grid, frame.grid.axes()
    per_area = {"units": FLUX_UNITS, "cell_measures": "area: cell_area"}
    described = per_area if grid.has_areas else {"units": "mol s-1"}
    if labels := [each.name for each in axes.auxiliary if each.dimensions == axes.dimensions]:
        described["coordinates"] = " ".join(labels)
    with netCDF4.Dataset(path, "w") as file:
        version = np.int32(FORMAT_VERSION)
        file.setncatts({"Conventions": "CF-1.8", "format_version": version, **frame.attributes})
        add_axes(file, axes, frame.cuts, str(frame.period.start))
        if grid.has_areas:
            add_areas(file, grid, "cell_area", axes.dimensions)
        first = (leading.name,) if leading else ()
        if leading:
            file.createDimension(leading.name, len(leading.numbers))
            number = file.createVariable(leading.name, "i4", first)
            number.setncatts({**leading.attributes, "units": "1"})
            number[:] = leading.numbers
        for name, attributes in variables.items():
            file.createVariable(
                name,
                "<f4",
                (*first, "time", *axes.dimensions),
                zlib=True,
                complevel=1,
                shuffle=True,
                chunksizes=(*[1] * len(first), frame.chunk, *frame.tile),
                endian="little",
            ).setncatts({**described, **attributes})
