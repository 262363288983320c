"""The meteorology stage: each record read once, and kept on the mesh in a file for each month."""

import hashlib
import logging
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parinv.arrays import Floats, Ints, Times
from parinv.errors import InputError, Interrupted
from parinv.io import hdf5
from parinv.io.files import fingerprint, make_writable
from parinv.io.progress import Progress
from parinv.parallel import Communicator
from parinv.transport.meteorology.archive import Archive, FileSeries
from parinv.transport.meteorology.reader import Reader, probe
from parinv.transport.model.atmosphere import LAYERS, Atmosphere
from parinv.transport.model.winds import WIND

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_CURE = "Delete this file, and the meteorology stage makes it again."
_RECORDS_AT_ONCE, _TIMED_VALUES = 8, 2_000_000


@dataclass(frozen=True, eq=False)
class Month:
    """The records of one series that a period needs from one month, and the file for them.

    Its name has a hash of the files that they come from, so a changed file is read again.
    """

    series: FileSeries
    records: Ints
    path: Path

    @property
    def times(self) -> Ints:
        return self.series.components[0].middles[self.records].astype(np.int64)

    def opened(self) -> AbstractContextManager[h5py.File]:
        return hdf5.reading(self.path, FORMAT_VERSION, _CURE)

    def digests(self) -> Ints | None:
        """Return the digests of its records from the file, unless any is not there."""
        if not self.path.exists():
            return None
        with self.opened() as file:
            times, digests = file["times"][()], file["digests"][()]
        return (
            digests[np.searchsorted(times, self.times)]
            if np.isin(self.times, times).all()
            else None
        )

    def write(self, reader: Reader) -> None:
        """What the file holds already, for another period or from another run, is kept."""
        if self.digests() is not None:
            return
        times, values = self.times, self.series.read(reader, self.records)
        if self.path.exists():
            with self.opened() as file:
                times, first = np.unique(np.r_[file["times"][()], times], return_index=True)
                values = np.concatenate([file["values"][()], values])[first]
        with hdf5.creating(self.path, FORMAT_VERSION, {}) as file:
            hdf5.put(file, "times", times)
            hdf5.put(file, "digests", np.array([_digest(record) for record in values]))
            hdf5.put(file, "values", values)


def _digest(record: Floats) -> int:
    """Hash a record to 15 bits of its largest value, and 48 bits in all.

    Sines and logarithms differ in their last bit between machines, and even between calls. The same
    file must give the same hash all the same.
    """
    exponent = int(np.frexp(np.abs(record).max())[1])
    rounded = np.rint(np.ldexp(record, 15 - exponent)).astype("<i4")
    return int.from_bytes(hashlib.sha256(rounded.tobytes() + b"%d" % exponent).digest()[:6])


class StoredSeries:
    """A `Series` that is read from its months' files, or from the archive where they lack."""

    def __init__(self, name: str, series: FileSeries, times: Times, folder: Path) -> None:
        self._series, self.records = series, series.records
        self.repeats, self.spacing_days = series.repeats, series.spacing_days
        self.used = used = np.unique(series.records(times))
        middles = series.components[0].middles[used].astype("datetime64[M]")
        months, self._firsts = np.unique(middles, return_index=True)
        self.months = [
            Month(series, records, folder / f"{name}-{month}-{_sources(series, month)}.h5")
            for month, records in zip(months, np.split(used, self._firsts[1:]), strict=True)
        ]
        self.found: list[Ints | None] = [None] * len(self.months)
        """Each month's `digests`, as far as that is known."""

    def digests(self, records: Ints) -> Ints:
        """Return a hash of each record's values on the mesh, once the months are stored."""
        every = np.concatenate([each for each in self.found if each is not None])
        assert len(every) == len(self.used)
        return every[np.searchsorted(self.used, records)]

    def on_mesh(self, atmosphere: Atmosphere) -> Callable[[int], Floats]:
        reader = Reader(atmosphere)

        @lru_cache(2)
        def block(number: int, first: int) -> Floats:
            month, some = self.months[number], slice(first, first + _RECORDS_AT_ONCE)
            if (found := self.found[number]) is None:
                return self._series.read(reader, month.records[some])
            with month.opened() as file:
                # Another job may have added records since, so they are found by their times.
                rows = np.searchsorted(file["times"][()], month.times[some])
                if not np.array_equal(file["digests"][()][rows], found[some]):
                    raise InputError(f"{month.path}: it changed during the run. Run it again.")
                return file["values"][rows[0] : rows[-1] + 1][rows - rows[0]]

        def read(record: int) -> Floats:
            place = int(np.searchsorted(self.used, record))
            number = int(np.searchsorted(self._firsts, place, "right")) - 1
            first, within = divmod(place - int(self._firsts[number]), _RECORDS_AT_ONCE)
            return block(number, first * _RECORDS_AT_ONCE)[within]

        return read


def _sources(series: FileSeries, month: np.datetime64) -> str:
    """Return a hash of the files and variables that a month's records come from."""
    timeline, found = series.components[0], []
    first, end = np.searchsorted(timeline.middles, np.array([month, month + 1], "datetime64[s]"))
    records = np.arange(first, min(end, timeline.last + 1))
    for each, needed in series.needs(records, nearest=True):
        parts = (each.parts[file] for file in np.unique(each.axis.files[needed]))
        found.append([(str(e.path), e.size, e.modified, held.name) for e, held in parts])
    return fingerprint(found)[:12]


class StoredWeather:
    """The `Winds` of a period, in the store `root`. `times` are those of the model's steps.

    Making one reads nothing. Methods that take a communicator are collective.
    """

    files: tuple[Path, ...] = ()

    def __init__(self, archive: Archive, atmosphere: Atmosphere, times: Times, root: Path) -> None:
        self._archive, self._atmosphere, self._times = archive, atmosphere, times
        self.label, self.folder = archive.label, root / f"level-{atmosphere.mesh.level}"
        self.series = {
            name: StoredSeries(name, each, times, self.folder)
            for name, each in archive.series.items()
        }
        self.seconds = 0.0
        """What one rank would take to read the missing months, as judged by a few records."""

    @property
    def missing(self) -> list[Month]:
        return [
            month
            for series in self.series.values()
            for month, found in zip(series.months, series.found, strict=True)
            if found is None
        ]

    @property
    def working_bytes(self) -> float:
        """What a rank needs to make a month: that a few times over, and some of the file's."""
        records = max(len(month.records) for month in self.series[WIND].months)
        values = self._archive.series[WIND].components[0].parts[0][1].values
        month = 8 * LAYERS * len(self._atmosphere.mesh.face_cells) * records
        return 4 * month + 30 * min(max(values, _TIMED_VALUES), 25e6)

    @cached_property
    def digest(self) -> str:
        """A hash of the weather of every step, once the months are stored."""
        steps = [each.digests(each.records(self._times)) for each in self.series.values()]
        return fingerprint(list(self.series), steps)

    def describe(self) -> dict[str, Any]:
        """Return what summary.json says of it."""
        counts = {name: len(each.used) for name, each in self.series.items()}
        return {"folder": str(self.folder), "records": counts, "digest": self.digest}

    def look(self, communicator: Communicator) -> None:
        """Find what the store has, and raise InputError for faults in what is still to be read."""
        self._find(communicator)
        self.seconds = communicator.on_root(self._try_missing)

    def fill(self, communicator: Communicator, stopping: Callable[[], bool] = bool) -> None:
        """Write the months that are missing. Any number of runs may do so at once."""
        archive, missing = self._archive, self.missing

        def begin() -> None:
            make_writable(self.folder, "Set transport.meteorology to another folder.")
            archive.catalogue.remember(archive.entries)

        def work() -> None:
            reader, mine = Reader(self._atmosphere), self._share(missing, communicator)
            with Progress("Meteorology", len(mine), communicator) as progress:
                for month in mine:
                    if stopping():
                        raise Interrupted(
                            "The months so far are stored. Run the same command again to go on."
                        )
                    month.write(reader)
                    progress.advance()

        if missing:
            communicator.on_root(begin)
            log.info("Storing %d months of weather in %s", len(missing), self.folder)
            communicator.together(work)
            self._find(communicator)

    @staticmethod
    def _share(months: list[Month], communicator: Communicator) -> list[Month]:
        """Each rank takes a run of each series' months, since a file often holds a year."""
        by_series: dict[int, list[Month]] = {}
        for month in months:
            by_series.setdefault(id(month.series), []).append(month)
        return [
            run[number]
            for run in by_series.values()
            for number in np.array_split(range(len(run)), communicator.size)[communicator.rank]
        ]

    def _find(self, communicator: Communicator) -> None:
        found = communicator.on_root(
            lambda: [[month.digests() for month in each.months] for each in self.series.values()]
        )
        for series, own in zip(self.series.values(), found, strict=True):
            series.found = own

    def _try_missing(self) -> float:
        """Read the first and the last record of each series whole, and probe the others."""
        seconds, reader = 0.0, Reader(self._atmosphere)
        for series in self._archive.series.values():
            if lacking := [month.records for month in self.missing if month.series is series]:
                records = np.concatenate(lacking)
                for timeline, needed in series.needs(records):
                    for (entry, _), _, _ in timeline.by_file(needed):
                        entry.require_present()
                    probe(timeline, np.unique(needed))
                series.read(reader, records[:1])
                count = int(
                    np.clip(
                        _TIMED_VALUES // series.components[0].parts[0][1].values, 1, len(records)
                    )
                )
                start = time.perf_counter()
                series.read(reader, records[-count:])
                seconds += (time.perf_counter() - start) * len(records) / count
        return seconds
