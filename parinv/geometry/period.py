"""The daily time axis of an inversion."""

from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np
from scipy import sparse

from parinv.arrays import Floats, Ints, Sparse, Times
from parinv.geometry.constants import SECONDS_PER_DAY


def decimal_year(times: Times) -> Floats:
    """Return times in years, whole at 1 January 00:00 UTC."""
    seconds = times.astype("datetime64[s]")
    year = seconds.astype("datetime64[Y]")
    first, last = year.astype("datetime64[s]"), (year + 1).astype("datetime64[s]")
    return 1970 + year.astype(np.int64) + (seconds - first) / (last - first)


def lengths(edges: Times, interval: str) -> Floats:
    """Return the spans between days in each "second", or each calendar "month" or "year"."""
    if interval == "year":
        return np.diff(decimal_year(edges))
    if interval == "month":
        month = edges.astype("datetime64[M]")
        first, last = month.astype("datetime64[D]"), (month + 1).astype("datetime64[D]")
        return np.diff(month.astype(np.int64)) + np.diff((edges - first) / (last - first))
    return np.diff(edges) / np.timedelta64(1, "s")


@dataclass(frozen=True)
class Period:
    """The UTC days from `start` up to, and not including, `end`."""

    start: date
    end: date

    def __str__(self) -> str:
        return f"{self.start} to {self.end}"

    @property
    def days(self) -> int:
        return (self.end - self.start).days

    @cached_property
    def edges(self) -> Times:
        """The midnights that bound the days, shape (days + 1,), datetime64[D]."""
        return np.datetime64(self.start, "D") + np.arange(self.days + 1)

    @cached_property
    def year_edges(self) -> Floats:
        """`edges` in decimal years."""
        return decimal_year(self.edges)

    def elapsed(self, times: Times) -> Floats:
        """Return days since the start."""
        return (times - self.edges[0]) / np.timedelta64(SECONDS_PER_DAY, "s")

    def cuts(self, unit: str) -> Ints:
        """Return the day indices that bound calendar months ("M") or years ("Y"), both ends too."""
        first_days = self.edges.astype(f"datetime64[{unit}]") == self.edges
        first_days[[0, -1]] = True
        return np.flatnonzero(first_days)

    def steps(self, name: str) -> Ints:
        """Return the day indices that bound each "day", "month" or "year"."""
        return self.cuts(name[0].upper())

    def means(self, cuts: Ints) -> Sparse:
        """Return the matrix that averages daily values between consecutive `cuts`."""
        shares = (1 / np.diff(cuts)).repeat(np.diff(cuts))
        return sparse.csr_array((shares, np.arange(self.days), cuts))

    def calendar_months(self) -> Sparse:
        """Return the matrix that gives each day its month's value, shape (days, 12)."""
        months = self.edges[:-1].astype("datetime64[M]").astype(np.int64) % 12
        entries = np.ones(self.days), months, np.arange(self.days + 1)
        return sparse.csr_array(entries, shape=(self.days, 12))

    def mean_year(self) -> Sparse:
        """Return the matrix that averages each calendar month's days, shape (12, days)."""
        months = self.calendar_months()
        return sparse.csr_array(sparse.diags_array(1 / months.sum(axis=0)) @ months.T)

    def whole_years(self) -> tuple["Period", int]:
        """Return the shortest span of whole years from the start that holds this, and its years."""
        day = min(self.start.day, 28) if self.start.month == 2 else self.start.day
        years = max(1, self.end.year - self.start.year)
        while (end := date(self.start.year + years, self.start.month, day)) < self.end:
            years += 1
        return Period(self.start, end), years

    def years_within(self) -> "Period | None":
        """Return the longest span of whole years from the start that this holds, if any."""
        span, count = self.whole_years()
        if span.end == self.end:
            return span
        return Period(self.start, span.end.replace(year=span.end.year - 1)) if count > 1 else None


ANY_YEAR = Period(date(2001, 1, 1), date(2002, 1, 1))
"""It stands for the years of a flux that is the same in all."""
