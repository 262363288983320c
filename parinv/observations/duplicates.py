"""Finding the air that a site's files report more than once."""

import re
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path

import numpy as np

from parinv.arrays import Floats, Ints, Mask
from parinv.errors import InputError
from parinv.observations.record import NO_EVENT, Lines, Record, Samples
from parinv.observations.replicates import first_alike

SAME_INTAKE_METRES = 5.0
_REDATED_DAYS = 3
_DAYS_PER_EVENT = 1_000_000
_MONTH_SECONDS = 28 * 86400
_MOST_INLETS = 20


def by_precedence(read: Mapping[Record, Lines]) -> list[Record]:
    """Return the records with the finest averaging first, and among those the latest release."""
    return sorted(read, key=lambda record: precedence(record, read[record]))


def precedence(record: Record, lines: Lines) -> tuple[int, float, Path]:
    return *_rank(record, lines), record.path


def repeated(record: Record, lines: Lines) -> Mask:
    """Mark the lines that repeat an earlier line of the same file."""
    if record.flask or record.replicates or record.platform == "column":
        return lines.repeated
    rows = np.flatnonzero(lines.accepted & (lines.samples.duration > 0))
    first, values = rows[first_alike(lines.samples.subset(rows))], lines.samples.value
    if (clashes := values[first] != values[rows]).any():
        raise InputError(
            f"{record.path}, line {lines.number[rows[clashes][0]]}: a second, different mean for "
            f"the time and intake of line {lines.number[first[clashes][0]]}. Delete one of them."
        )
    marked = lines.repeated.copy()
    marked[rows[first != rows]] = True
    return marked


def superseded(
    record: Record, lines: Lines, preferred: Mapping[Record, Lines], by_network: bool = False
) -> dict[Record, Mask]:
    """Mark, for each preferred record of the site, the lines whose air it reports too.

    A flagged line supersedes as well, so that an older release cannot bring back a value that
    the provider has since withdrawn. `by_network` lets the user's names tell two records apart.
    """
    covered = {}
    for other, theirs in preferred.items():
        if other.path == record.path:  # The networks of one table, whose rows all count.
            continue
        apart = _independent(record, other, by_network)
        margin = _REDATED_DAYS * 86400 * record.flask
        if max(lines.span[0] - theirs.span[1], theirs.span[0] - lines.span[1]) > margin:
            continue
        if not (shared := _shared(record, lines, other, theirs, apart)).any():
            continue
        rivals = _rank(record, lines) == _rank(other, theirs) and not apart
        if rivals and not np.array_equal(
            _verdicts(lines, shared),
            _verdicts(theirs, _shared(other, theirs, record, lines, apart)),
        ):
            raise InputError(
                f"{other.path} and {record.path} hold the same record of {record.site} with "
                "different values or flags, and neither is the later release. Leave one out."
            )
        covered[other] = shared
    return covered


def _rank(record: Record, lines: Lines) -> tuple[int, float]:
    age = (datetime.max - (record.released or datetime.min)).total_seconds()
    return min(lines.usual_duration, _MONTH_SECONDS), age


def _independent(record: Record, other: Record, by_network: bool) -> bool:
    """Flasks and an analyser measure apart, as do two laboratories. A user's table may be any."""
    if by_network and record.network and other.network and record.network != other.network:
        return True
    if record.replicates or other.replicates:
        return False
    labs = {re.split(r"[^A-Z]", each.lab.upper())[0] for each in (record, other)} - {""}
    return record.flask != other.flask or len(labs) > 1


def _shared(record: Record, lines: Lines, other: Record, theirs: Lines, apart: bool) -> Mask:
    if apart:
        # Values that mostly agree are one laboratory's, which two data centres name differently.
        copies = _copies(lines.samples, theirs.samples)
        simultaneous = np.isin(lines.samples.middle, theirs.samples.middle) & lines.accepted
        return copies & (copies.sum() > simultaneous.sum() / 2)
    if record.replicates or other.replicates:  # It is no release of the other, so it fills gaps.
        usable = theirs.accepted
        theirs = Lines(
            theirs.samples.subset(usable), theirs.number[usable], borrowed=theirs.borrowed
        )
    mine, known = lines.samples, theirs.samples
    shared = np.zeros(len(mine), dtype=bool)
    flasks = record.flask and other.flask
    if record.platform == other.platform == "fixed":
        for rows, their_rows in _intakes(lines, theirs):
            shared[rows] = _same_time(mine.subset(rows), known.subset(their_rows), flasks)
    else:
        shared = np.isin(_track_keys(mine), _track_keys(known))
    if (numbered := lines.event != NO_EVENT).any() and (theirs.event != NO_EVENT).any():
        unnumbered = np.isin(mine.start, known.start[theirs.event == NO_EVENT])
        shared = np.where(numbered, _same_events(lines, theirs) | (shared & unnumbered), shared)
    return shared


def _same_time(mine: Samples, theirs: Samples, flasks: bool) -> Mask:
    """Means overlap. An instant covers a mean if both are of flasks, or if it is its copy."""
    spans = theirs if flasks else theirs.subset(theirs.duration > 0)
    second = np.timedelta64(1, "s")
    starts, ends = np.sort(spans.start), np.sort(np.maximum(spans.end, spans.start + second))
    overlap = np.searchsorted(starts, mine.end) > np.searchsorted(ends, mine.start, side="right")
    same_instant = np.isin(mine.start, theirs.start[theirs.duration == 0])
    return _copies(mine, theirs) | np.where(mine.duration > 0, overlap, same_instant)


def _copies(mine: Samples, theirs: Samples) -> Mask:
    same = np.isin(_keys(mine.middle, mine.value), _keys(theirs.middle, theirs.value))
    return same & np.isfinite(mine.value)


def _same_events(lines: Lines, other: Lines) -> Mask:
    keys, known = _event_keys(lines), np.sort(_event_keys(other))
    return np.searchsorted(known, keys - _REDATED_DAYS) < np.searchsorted(
        known, keys + _REDATED_DAYS, side="right"
    )


def _event_keys(lines: Lines) -> Ints:
    days = lines.samples.start.astype("datetime64[D]").astype(np.int64)
    return lines.event * _DAYS_PER_EVENT + days


def _track_keys(samples: Samples) -> Ints:
    return _keys(samples.middle, samples.lat, samples.lon, samples.alt / 1e4)


def _keys(times: Ints, *values: Floats) -> Ints:
    """Return a hash of each row's time and of its values, to a thousandth."""
    keys = times.astype(np.int64)
    for each in values:
        thousandths = np.rint(1000 * np.nan_to_num(each).clip(-1e9, 1e9)).astype(int)
        keys = keys * 1_000_000_007 + thousandths
    return keys


def _intakes(lines: Lines, other: Lines) -> Iterator[tuple[Mask, Mask]]:
    """Yield the rows of both records that are of one intake. An unknown one matches any."""
    mine, theirs = lines.samples.height, other.samples.height
    if not mine.any() and not theirs.any() and not (lines.borrowed or other.borrowed):
        mine, theirs = lines.samples.alt, other.samples.alt
    levels, others = np.unique(mine[lines.accepted]), np.unique(theirs[other.accepted])
    levels, others = levels[levels > 0], others[others > 0]
    if (_is_tower(lines) or _is_tower(other)) and 0 < len(levels) <= _MOST_INLETS:
        for level in levels:
            yield mine == level, ~(theirs > 0) | (np.abs(theirs - level) <= SAME_INTAKE_METRES)
        yield ~np.isin(mine, levels), np.ones(len(theirs), bool)
    elif not len(levels) or not len(others) or _any_near(levels, others):
        yield np.ones(len(mine), bool), np.ones(len(theirs), bool)


def _any_near(levels: Floats, others: Floats) -> bool:
    below = np.searchsorted(others, levels - SAME_INTAKE_METRES)
    return bool((below < np.searchsorted(others, levels + SAME_INTAKE_METRES, "right")).any())


def _is_tower(lines: Lines) -> bool:
    """A tower has several intakes on one day, on most days. Elsewhere the intake was moved."""
    samples = lines.samples.subset(lines.accepted)
    days = samples.start.astype("datetime64[D]")
    return len(np.unique(_keys(days, samples.alt / 1e3))) > 1.5 * len(np.unique(days))


def _verdicts(lines: Lines, shared: Mask) -> Ints:
    accepted = lines.samples.subset(shared & lines.accepted)
    return np.unique(_keys(accepted.middle, accepted.value))
