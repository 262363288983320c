"""The winds of a user's files, and the other weather that they hold."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from parinv.arrays import Floats, Ints, Times
from parinv.errors import InputError, suggest
from parinv.geometry.period import Period
from parinv.transport.meteorology.catalogue import Catalogue, Entry
from parinv.transport.meteorology.quantities import (
    EASTWARD,
    NORTHWARD,
    PRESSURE,
    QUANTITIES,
    RAIN,
)
from parinv.transport.meteorology.reader import Reader
from parinv.transport.meteorology.timeline import Part, Timeline
from parinv.transport.model.atmosphere import Atmosphere
from parinv.transport.model.winds import WIND
from parinv.transport.settings import FIELDS

log = logging.getLogger(__name__)

_LONGEST_FOR_A_DAILY_CYCLE = 0.26  # days


@dataclass(frozen=True, eq=False)
class FileSeries:
    """A `Series`: the sum of its `components`, which share their times."""

    components: tuple[Timeline, ...]
    pressure: Timeline | None
    """The surface pressure that places its levels, if not the model's own."""
    year: int | None
    """A calendar year that serves all years (Kaminski 1998, 5.8)."""

    @property
    def repeats(self) -> bool:
        return self.components[0].axis.repeats

    @property
    def spacing_days(self) -> float:
        return self.components[0].axis.spacing_days

    def records(self, times: Times) -> Ints:
        if self.year is not None:  # A leap day that it lacks is 28 February again.
            months, days = times.astype("datetime64[M]"), times.astype("datetime64[D]")
            month = np.datetime64(f"{self.year}-01") + months.astype(np.int64) % 12
            last = (month + 1).astype("datetime64[D]") - 1
            day = np.minimum(month.astype("datetime64[D]") + (days - months), last)
            times = day + (times - days)
        return self.components[0].records(times)

    def needs(self, records: Ints, nearest: bool = False) -> list[tuple[Timeline, Ints]]:
        """Return all that has to be read for these records. `nearest` is as in `Timeline`."""
        needed = [(each, records) for each in self.components]
        if self.pressure is not None:
            times = self.components[0].middles[records]
            needed.append((self.pressure, self.pressure.records(times, nearest)))
        return needed

    def read(self, reader: Reader, records: Ints) -> Floats:
        pressure = None
        if self.pressure is not None:
            distinct, which = np.unique(self.needs(records)[-1][1], return_inverse=True)
            pressure = reader.read(self.pressure, distinct)[which]
        first, *others = (reader.read(each, records, pressure) for each in self.components)
        return sum(others, first)

    def on_mesh(self, atmosphere: Atmosphere) -> Callable[[int], Floats]:
        reader = Reader(atmosphere)
        return lru_cache(12)(lambda record: self.read(reader, np.array([record]))[0])


@dataclass(frozen=True, eq=False)
class Archive:
    """The `Winds` of files, read from them whenever a record is needed."""

    catalogue: Catalogue
    entries: Sequence[Entry]
    series: Mapping[str, FileSeries]
    by_record: bool
    """Whether it is known by the records that a period uses, which go through the store."""

    @classmethod
    def of(
        cls,
        catalogue: Catalogue,
        entries: Sequence[Entry],
        period: Period | None = None,
        fields: Sequence[str] | None = (),
        year: int | None = None,
    ) -> "Archive":
        """`fields` are those to use beside the winds; None takes all that can be used.

        With a `period`, dated files are known by their records in it, and else by their whole.
        """
        east, north = (_wind(catalogue, entries, name, period) for name in (EASTWARD, NORTHWARD))
        _require_pair(east, north)
        found = _fields(entries, fields, east, period)
        ground = found.get(PRESSURE)

        def series(*components: Timeline) -> FileSeries:
            holdings = [holding for _, holding in components[0].parts]
            pressure = ground if QUANTITIES[holdings[0].quantity].on_levels is not False else None
            if pressure is None and any(each.follows_ground for each in holdings):
                if not (parts := _parts(entries, PRESSURE)):
                    raise InputError(
                        f"{components[0].parts[0][0].path}: '{holdings[0].name}' is on hybrid "
                        "levels, which need the surface pressure. Add its file to transport.winds."
                    )
                pressure = Timeline.of(parts, period)
            return FileSeries(components, pressure, None if components[0].axis.repeats else year)

        all_series = {WIND: series(east, north)} | {key: series(t) for key, t in found.items()}
        return cls(catalogue, entries, all_series, period is not None and not east.axis.repeats)

    @property
    def label(self) -> str:
        wind = self.series[WIND]
        used = [each.components[0].words for name, each in self.series.items() if name != WIND]
        return (
            f"winds from {wind.components[0].describe()}"
            + f", {wind.year} repeated" * (wind.year is not None)
            + f", with the files' {', '.join(used)}" * bool(used)
        )

    @property
    def files(self) -> tuple[Path, ...]:
        if self.by_record:
            return ()
        timelines = (
            timeline
            for series in self.series.values()
            for timeline in (*series.components, series.pressure)
            if timeline is not None
        )
        return tuple(dict.fromkeys(entry.path for each in timelines for entry, _ in each.parts))


def _parts(entries: Sequence[Entry], quantity: str) -> list[Part]:
    return [(e, holding) for e in entries for holding in e.holdings if holding.quantity == quantity]


def _wind(
    catalogue: Catalogue, entries: Sequence[Entry], direction: str, period: Period | None
) -> Timeline:
    if not (parts := _parts(entries, direction)):
        name, others = catalogue.names.get(direction), {n for e in entries for n in e.fields}
        wanted = f"variable '{name}'" if name else f"{direction} wind on levels"
        raise InputError(
            f"{entries[0].path}: there is no {wanted}"
            f"{' here or in the other files' * (len(entries) > 1)}. Add its file, or set "
            f"transport.{direction}. {suggest(name or '', others)}"
        )
    return Timeline.of(parts, period)


def _require_pair(east: Timeline, north: Timeline) -> None:
    (file, first), (other_file, other) = east.parts[0], north.parts[0]
    if first.name == other.name and file is other_file:
        raise InputError(
            f"{file.path}: '{first.name}' is given as both winds. Correct transport.eastward or "
            "transport.northward."
        )
    if east.axis.calendar != north.axis.calendar or not np.array_equal(
        east.axis.edges, north.axis.edges
    ):
        raise InputError(
            f"{file.path}: the eastward wind has {len(east.axis)} records, {east.axis}, but the "
            f"northward wind of {other_file.path} has {len(north.axis)}, {north.axis}. Give both "
            "at the same times."
        )


def _fields(
    entries: Sequence[Entry], asked: Sequence[str] | None, wind: Timeline, period: Period | None
) -> dict[str, Timeline]:
    found: dict[str, Timeline] = {}
    for name in (name for name in FIELDS if asked is None or name in asked):
        parts, words = _parts(entries, name), QUANTITIES[name].words
        if asked is None and (not parts or (name == RAIN and "convective_flux" in found)):
            continue
        if not parts:
            raise InputError(
                f"{entries[0].path}: no file of transport.winds holds the {words}, by a name such "
                f"as {', '.join(QUANTITIES[name].names[:3])}. Add its file, or remove {name} from "
                "transport.fields."
            )
        timeline, unfit = Timeline.of(parts, period), ""
        if wind.axis.repeats and not timeline.axis.repeats:
            unfit = "is dated, and the winds are the same every year"
        elif name == "boundary_layer" and timeline.axis.spacing_days > _LONGEST_FOR_A_DAILY_CYCLE:
            unfit = "has no daily cycle, and a day's mean is far below what afternoon samples see"
        if unfit and asked is not None:
            raise InputError(
                f"{parts[0][0].path}: its {words} {unfit}. Remove {name} from transport.fields."
            )
        if unfit:
            log.warning("The %s of %s %s, so it is not used", words, parts[0][0].path, unfit)
        else:
            found[name] = timeline
    return found
