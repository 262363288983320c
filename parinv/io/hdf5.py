"""parinv's own HDF5 files: versioned, checksummed, written whole, and free of the rank count."""

import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parinv.arrays import Floats
from parinv.errors import InputError
from parinv.io.files import whole_file
from parinv.parallel import Communicator, IndexRanges, Windows

_CHUNK_BYTES = 1 << 18


@dataclass(frozen=True, eq=False)
class Shared:
    """This rank's part, `runs`, of the last axis of an array of shape (k, length)."""

    values: Floats | Sequence[Floats]
    ranges: IndexRanges


@dataclass(frozen=True, eq=False)
class Split:
    """This rank's part of a vector, which is saved with one axis and its own type."""

    values: Floats
    ranges: IndexRanges


class _Forgiving(io.FileIO):
    """Keeps a failed write from HDF5, which would ignore it in a destructor or crash at exit."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while len(left) and self.failure is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextmanager
def writing(path: Path, mode: str) -> Iterator[h5py.File]:
    """Open a file with mode "w" or "r+", and raise at the end if any write failed."""
    with _Forgiving(path, mode[0] + "+") as stream:
        try:
            with h5py.File(stream, mode) as file:
                yield file
        finally:
            if stream.failure is not None:
                raise stream.failure


@contextmanager
def creating(path: Path, version: int, attributes: Mapping[str, Any]) -> Iterator[h5py.File]:
    with whole_file(path) as scratch, writing(scratch, "w") as file:
        file.attrs.update(format_version=version, **attributes)
        yield file


@contextmanager
def naming_damage(path: Path, cure: str) -> Iterator[None]:
    """Turn what h5py raises for a damaged file into an InputError."""
    try:
        yield
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(f"{path}: cannot be read ({error}). {cure}") from None


@contextmanager
def reading(path: Path, version: int, cure: str) -> Iterator[h5py.File]:
    """Open a file of at most this version. Damage found in the block becomes an InputError."""
    with naming_damage(path, cure), h5py.File(path, "r", locking=False) as file:
        if file.attrs["format_version"] > version:
            raise InputError(
                f"{path}: format version {file.attrs['format_version']} is newer than this "
                f"parinv reads ({version}). Upgrade parinv."
            )
        yield file


def put(file: h5py.File, name: str, values: Floats, squeeze: bool = False) -> None:
    """Write an array with a checksum, and compressed if `squeeze`."""
    if values.size == 0 or values.ndim == 0:
        file.create_dataset(name, data=values)
        return
    rows = int(np.clip(_CHUNK_BYTES // values[0].nbytes, 1, len(values)))
    filters = {"shuffle": True, "compression": 1} if squeeze else {}
    chunks = (rows, *values.shape[1:])
    file.create_dataset(name, data=values, fletcher32=True, chunks=chunks, **filters)


def _put_split(file: Any, name: str, vector: Split, communicator: Communicator) -> None:
    length, kind = vector.ranges.length, vector.values.dtype
    if communicator.is_root:
        chunks = (min(length, _CHUNK_BYTES // 8),)
        file.create_dataset(name, (length,), kind, chunks=chunks, fletcher32=True)
    for _, columns, values in Windows(1, vector.ranges, communicator).gathered(vector.values[None]):
        file[name][columns] = values[0].astype(kind)


def save(
    path: Path,
    version: int,
    attributes: Mapping[str, Any],
    arrays: Mapping[str, Floats | Shared | Split],
    communicator: Communicator,
) -> None:
    """Write plain arrays from rank 0, and shared ones through it. Collective.

    A checksummed chunk is read and written whole for any change, so each is put together first.
    """
    with ExitStack() as stack:
        root = communicator.is_root
        file: Any = stack.enter_context(creating(path, version, attributes)) if root else None
        for name, array in arrays.items():
            if isinstance(array, Split):
                _put_split(file, name, array, communicator)
                continue
            if not isinstance(array, Shared):
                if root:
                    put(file, name, array)
                continue
            count, length = len(array.values), array.ranges.length
            if root:
                chunks = (1, min(length, _CHUNK_BYTES // 8)) if count and length else None
                dataset = file.create_dataset(
                    name, (count, length), "f8", chunks=chunks, fletcher32=bool(chunks)
                )
            windows = Windows(count, array.ranges, communicator)
            for rows, columns, values in windows.gathered(array.values):
                dataset[rows, columns] = values


def shared_rows(dataset: h5py.Dataset, ranges: IndexRanges) -> int:
    """Return the rows of an array that was saved as `Shared`, which must have that length."""
    if dataset.shape[1] != ranges.length:
        raise OSError(f"{dataset.name} has length {dataset.shape[1]}, not {ranges.length}")
    return len(dataset)


def own_part(dataset: Any, ranges: IndexRanges) -> Floats:
    """Return this rank's part of such an array.

    In a file of `reading_once` this is collective. In another, each rank reads all the chunks that
    it has any part of.
    """
    if not isinstance(dataset, h5py.Dataset):
        return dataset.own_part(ranges)
    empty = np.zeros((shared_rows(dataset, ranges), 0))
    return np.hstack([empty, *(dataset[:, place] for _, place in ranges.pairs())])
