"""The records of one quantity in many files, and which of them is in force when."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parinv.arrays import Ints, Times
from parinv.errors import InputError
from parinv.geometry.constants import SECONDS_PER_DAY
from parinv.geometry.period import Period
from parinv.io.cf_calendar import day_spans, month_starts, months_at
from parinv.io.cf_time import TimeAxis, join_times
from parinv.transport.meteorology.catalogue import Entry
from parinv.transport.meteorology.quantities import QUANTITIES
from parinv.transport.meteorology.source import Holding

Part = tuple[Entry, Holding]


@dataclass(frozen=True, eq=False)
class Timeline:
    parts: tuple[Part, ...]
    """The files that `axis` numbers."""
    axis: TimeAxis
    last: int
    """The latest record that may be used."""

    @classmethod
    def of(cls, parts: Sequence[Part], period: Period | None) -> "Timeline":
        """With a `period`, files outside it play no part, nor does a snapshot of its very end."""
        if period is not None and all(each.stamps.kind == "dated" for _, each in parts):
            parts = _near(parts, period)
        for fault in (each.fault for _, each in parts if each.fault):
            raise InputError(fault)
        stamps = [each.stamps for _, each in parts]
        if len(parts) == len(stamps[0].times) == 1:
            return cls(tuple(parts), TimeAxis.constant(), 0)
        axis = join_times(stamps, [entry.path for entry, _ in parts], instants=True)
        last = len(axis) - 1
        if period is not None and not axis.repeats:
            end = day_spans(period.edges[-2:-1], axis.calendar)[1][0]
            last = max(0, int(np.count_nonzero(axis.edges[1:] + axis.edges[:-1] < 2 * end)) - 1)
            last = last if axis.spacing_days < 1 else len(axis) - 1
        return cls(tuple(parts), axis, last)

    @property
    def words(self) -> str:
        return QUANTITIES[self.parts[0][1].quantity].words

    def describe(self) -> str:
        axis, count = self.axis, len(self.parts)
        if len(axis) == 1:
            when = "one record, used at all times"
        else:
            when = f"a climatology of {len(axis)} records" if axis.repeats else ""
        more = f" and {count - 1} more" if count > 1 else ""
        return f"{self.parts[0][0].path.name}{more} ({when or f'{len(axis)} records, {axis}'})"

    def records(self, times: Times, nearest: bool = False) -> Ints:
        """Return the record in force at each time. Outside them, take the `nearest` or fail."""
        axis, days = self.axis, times.astype("datetime64[D]")
        lower, upper = axis.spans(days)
        seconds = (times - days) / np.timedelta64(1, "s")
        positions = lower + seconds * ((upper - lower) / SECONDS_PER_DAY)
        records = np.searchsorted(axis.edges, positions, "right") - 1
        outside = (records < 0) | (records >= len(axis))
        if outside.any() and not nearest:
            raise InputError(
                f"{self.parts[0][0].path}: the records of the {self.words} cover {axis}, but they "
                f"are needed at {times[outside].min().astype('datetime64[m]')}. Add files to "
                "transport.winds, or shorten the period."
            )
        return records.clip(0, self.last)

    @cached_property
    def middles(self) -> Times:
        """Each record's middle, as a real time. A climatology's lie in 1970."""
        edges, calendar = self.axis.edges, self.axis.calendar
        middles = (edges[1:] + edges[:-1]) // 2
        months = months_at(middles, calendar)
        first, length = month_starts(months, calendar), month_starts(months + 1, calendar)
        real, real_end = month_starts(months, "standard"), month_starts(months + 1, "standard")
        within = (middles - first) * (real_end - real) // (length - first)
        return (real + within).astype("datetime64[s]")

    def by_file(self, records: Ints) -> Iterator[tuple[Part, Ints, Ints]]:
        """Yield each file, the places in `records` of those that it holds, and its own numbers."""
        files, indices = self.axis.files[records], self.axis.indices[records]
        for file in np.unique(files):
            places = np.flatnonzero(files == file)
            places = places[np.argsort(indices[places], kind="stable")]
            yield self.parts[file], places, indices[places]


def _near(parts: Sequence[Part], period: Period) -> Sequence[Part]:
    """Return the files with a stamp within a step and a half of the period, if enough have."""
    steps = np.diff(np.unique(np.concatenate([each.stamps.times for _, each in parts])))
    margin = 1.5 * np.sort(steps)[(len(steps) - 1) // 2] if len(steps) else np.inf

    def is_near(holding: Holding) -> bool:
        lower, upper = day_spans(period.edges[[0, -2]], holding.stamps.calendar)
        times = holding.stamps.times
        return bool(times.max() > lower[0] - margin and times.min() < upper[1] + margin)

    near = [part for part in parts if is_near(part[1])]
    return near if sum(len(each.stamps.times) for _, each in near) > 1 else parts
