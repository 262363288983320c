"""Deciding which rows to build: lag bins, and the rows that observations can share."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from parinv.arrays import Ints
from parinv.geometry.constants import EARTH_RADIUS
from parinv.geometry.raster import unit_vectors
from parinv.transport.jacobian.index import RowIndex, numbers
from parinv.transport.model.engine import TransportModel
from parinv.transport.model.sampling import Samples
from parinv.transport.settings import TransportSettings

_WIDEST_BIN = 16
_AGE_IN_WIDTHS = 2
_ROWS_IN_PART = 256
_SAME_PLACE = 10e3  # m
_SAME_HEIGHT = 30.0  # m
_INSTANT = 1.01 / 24  # days


@dataclass(frozen=True, eq=False)
class Plan:
    """An index, with a sample for each row. The rows of one part have the same window start."""

    index: RowIndex
    samples: Samples
    row_shift: Ints
    """The days by which each row's sample was moved, to join others with the same winds."""
    row_window: Ints

    def bins(self, row: int) -> Ints:
        """Return the first and past-the-last day of each of a row's bins, as it is built."""
        index, window = self.index, self.row_window[row]
        chosen = index.window_bins[index.window_starts[window] : index.window_starts[window + 1]]
        return index.bins[chosen] + self.row_shift[row]

    def days(self) -> Ints:
        """Return the first and past-the-last day of every row, as it is built, (rows, 2)."""
        index = self.index
        ends = index.window_starts[self.row_window[:, None] + [0, 1]] - [0, 1]
        return index.bins[index.window_bins[ends], [0, 1]] + self.row_shift[:, None]


def reach_days(settings: TransportSettings) -> int:
    """Return how many days the rows that open in one month run through, with a few to spare."""
    return settings.window_days + 36


def plan_rows(model: TransportModel, samples: Samples, settings: TransportSettings) -> Plan:
    """Two observations share a row only if place, time of day and every day's winds agree."""
    period = model.period
    if settings.share_rows and model.repeats:
        samples = _rounded(samples, period.days)
    months = period.cuts("M")
    day_month = np.arange(len(months) - 1).repeat(np.diff(months))
    day_offset = np.arange(period.days) - months[day_month]
    day_kind = row_numbers(np.column_stack([model.regimes, day_offset, model.mass_regimes()]))[1]

    last_day = np.maximum(np.ceil(samples.end).astype(int) - 1, 0)
    first_day = np.minimum(samples.start.astype(int), last_day)
    month = day_month[np.maximum(first_day - settings.window_days, 0)]
    origin = months[month]
    leaders, window = row_numbers(np.column_stack([first_day, last_day]))
    spans = np.column_stack([origin, first_day, last_day])[leaders]
    window_bins, lengths = _lag_bins(spans, day_offset, months[day_month + 1])
    weather = numbers(day_kind[start : last + 1].tobytes() for start, _, last in spans.tolist())

    ages = np.round([samples.start - origin, samples.end - origin], 7)
    place = [samples.lat, samples.lon, samples.alt, samples.height, samples.layers]
    members, row = row_numbers(np.column_stack([weather[window], *place, *ages]))

    # Rows whose windows open on the same winds are moved to the first such month, and run together.
    reach = int((last_day - origin).max()) + 1
    outlook = numbers(day_kind[start : start + reach].tobytes() for start in months[:-1])
    opening = months[np.unique(outlook, return_index=True)[1]][outlook[month[members]]]
    shift = opening - origin[members]
    order = np.lexsort([samples.end[members] + shift, opening])
    members, shift, opening = members[order], shift[order], opening[order]
    in_run = np.arange(len(members)) - np.searchsorted(opening, opening)

    carried = months[: month.max() + 1]
    middles = np.minimum(carried[:-1] + _WIDEST_BIN, carried[1:])
    halves = np.column_stack([carried[:-1], middles, middles, carried[1:]]).reshape(-1, 2)
    all_bins = np.concatenate([window_bins, halves])
    distinct, bin_numbers = row_numbers(all_bins)
    index = RowIndex(
        bins=all_bins[distinct],
        window_starts=np.r_[0, np.cumsum(lengths)],
        window_bins=bin_numbers[: lengths.sum()],
        observation_window=window,
        observation_month=month,
        observation_row=np.argsort(order)[row],
        row_starts=np.r_[0, np.cumsum(lengths[window[members]])],
        part_rows=np.r_[np.flatnonzero(in_run % _ROWS_IN_PART == 0), len(members)],
        month_edges=months,
        month_bins=bin_numbers[lengths.sum() :].reshape(-1, 2),
        month_kind=numbers(days.tobytes() for days in np.split(day_kind, carried)[1:-1]),
    )
    rows = samples.subset(members)
    rows = replace(rows, start=rows.start + shift, end=rows.end + shift)
    return Plan(index, rows, shift, window[members])


def _lag_bins(spans: Ints, day_offset: Ints, month_end: Ints) -> tuple[Ints, Ints]:
    """Cover each window with bins that widen with age and line up within their month.

    `spans` has each window's origin, and its sample's first and last day. Return the edges of all
    bins, window by window, and how many each window has.
    """
    window, day, found = np.arange(len(spans)), spans[:, 0], []
    while len(window):
        end, width = day + 1, 2
        while width <= _WIDEST_BIN:
            wider = np.minimum(day + width, month_end[day])
            old_enough = spans[window, 1] + 1 - wider >= _AGE_IN_WIDTHS * width
            end = np.where(old_enough & (day_offset[day] % width == 0), wider, end)
            width *= 2
        found.append(np.column_stack([window, day, end]))
        going = end <= spans[window, 2]
        window, day = window[going], end[going]
    bins = np.concatenate(found)
    return bins[np.argsort(bins[:, 0], kind="stable"), 1:], np.bincount(bins[:, 0])


def _rounded(samples: Samples, days: int) -> Samples:
    """Round the points. Each column has its own kernel, and would share no row anyway."""
    points = np.flatnonzero(~samples.is_column)
    result = samples.subset(np.arange(len(samples)))
    if len(points):
        moved = _rounded_points(samples.subset(points), days).arrays
        for name in moved.keys() - {"layers"}:
            getattr(result, name)[points] = moved[name]
    return result


def _rounded_points(samples: Samples, days: int) -> Samples:
    """Move samples to the commonest position near them, and to that place's usual time of day."""
    positions = np.column_stack([samples.lat, samples.lon, samples.alt, samples.height])
    leaders, position = row_numbers(positions)
    places = positions[leaders]
    points = unit_vectors(places[:, 0], places[:, 1])
    tree = KDTree(points)
    home = np.full(len(places), -1)
    for place in np.argsort(-np.bincount(position), kind="stable"):
        if home[place] < 0:
            near = np.array(tree.query_ball_point(points[place], _SAME_PLACE / EARTH_RADIUS))
            level = np.abs(places[near, 2:] - places[place, 2:]).max(axis=1) <= _SAME_HEIGHT
            home[near[level & (home[near] < 0)]] = place
    site = home[position]

    middle = (samples.start + samples.end) / 2
    instant = samples.end - samples.start <= _INSTANT
    turn = np.exp(2j * np.pi * middle) * instant
    usual = np.angle(np.bincount(site, turn.real) + 1j * np.bincount(site, turn.imag)) / 2 / np.pi
    hour = np.round(usual[site] * 1024) / 1024
    moved = np.round(middle - hour) + hour
    movable = instant & (moved > 0) & (moved <= days)
    times = np.where(movable, moved, [samples.start, samples.end])
    return Samples(*places[site].T, *times)


def row_numbers(table: Ints) -> tuple[Ints, Ints]:
    """Return the first of each set of equal rows, in sorted order, and every row's set."""
    order = np.lexsort(table.T[::-1])
    new = np.r_[True, (table[order[1:]] != table[order[:-1]]).any(axis=1)]
    sets = np.empty(len(table), dtype=np.int64)
    sets[order] = np.cumsum(new) - 1
    return order[new], sets
