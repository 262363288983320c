"""One site's values, from all its files."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from parinv.arrays import Mask, Words
from parinv.errors import InputError
from parinv.geometry.period import Period
from parinv.observations.duplicates import by_precedence, repeated, superseded
from parinv.observations.instruments import network_of
from parinv.observations.reading import read_site
from parinv.observations.record import Lines, Platform, Record, Samples
from parinv.observations.replicates import pair_means, replicate_means
from parinv.observations.scales import offsets_of
from parinv.observations.selection import (
    other_inlets,
    outside_hours,
    outside_period,
    sift,
    too_variable,
)
from parinv.observations.settings import ObservationSettings, SiteSettings

_HOUR_SECONDS = 3600
_AT_SURFACE: tuple[Platform, ...] = ("ship", "moving", "fixed")
_FAMILIES: tuple[tuple[Platform, ...], ...] = (_AT_SURFACE, ("aircraft", "flying"))
"""The records of one family are merged, and all count as the first platform that any has."""


@dataclass(frozen=True)
class Account:
    """What became of the lines of the sites that were merged so far."""

    used: set[Path] = field(default_factory=set)
    scales: dict[str, Path] = field(default_factory=dict)
    """A file for each calibration scale in use."""
    dropped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    def add(self, later: "Account") -> None:
        self.used.update(later.used)
        self.scales.update(later.scales | self.scales)
        self.dropped.update(later.dropped)
        self.notes.extend(later.notes)


def merge_records(
    code: str,
    records: list[Record],
    settings: ObservationSettings,
    period: Period,
    account: Account,
) -> dict[Platform, Samples]:
    """Read a site's records of points, select values, count none twice, and average replicates."""
    read = read_site(records, settings) if records else {}
    _require_inlets(code, read, settings.for_site(code))
    account.notes.extend(_idle_choices(code, read, settings))
    earlier: dict[Platform, dict[Record, Lines]] = {}
    selected: dict[Platform, dict[Record, Samples]] = {}
    for record in by_precedence(read):
        lines, kind = read[record], _kind(record, read)
        kept = select(record, lines, earlier.setdefault(kind, {}), settings, period, account)
        earlier[kind][record] = lines
        if kept.any():
            samples, scales = lines.samples.subset(kept), lines.scale[kept]
            samples = calibrated(record, samples, scales, settings, account)
            selected.setdefault(kind, {})[record] = samples
    if settings.by_instrument:
        return {kind: _by_network(parts, account) for kind, parts in selected.items()}
    if settings.monthly_means:
        account.notes.extend(_mixed_means(code, selected.get("fixed", {})))
    return {kind: _averaged(parts, account) for kind, parts in selected.items()}


def calibrated(
    record: Record, samples: Samples, scales: Words, settings: ObservationSettings, account: Account
) -> Samples:
    """Return a record's selected values with the job's corrections, and note what is in use."""
    calibration = settings.for_site(record.site).calibration
    value = offsets_of(scales, settings.scale_offsets)
    value += calibration.gain * samples.value + calibration.offset
    for scale in set(scales):
        account.used.add(record.path)
        account.scales.setdefault(scale, record.path)
    return replace(samples, value=value)


def _kind(record: Record, read: Mapping[Record, Lines]) -> Platform:
    """Aircraft over a site are merged and weighted apart from its surface values."""
    family = next(family for family in _FAMILIES if record.platform in family)
    return next(kind for kind in family if any(other.platform == kind for other in read))


def select(
    record: Record,
    lines: Lines,
    preferred: Mapping[Record, Lines],
    settings: ObservationSettings,
    period: Period,
    account: Account,
) -> Mask:
    """Mark the lines that are used, and enter the others in the account."""
    choices, samples = settings.for_site(record.site), lines.samples
    outside, duplicate = outside_period(samples, period), repeated(record, lines)
    distinct = lines.accepted & ~duplicate
    account.notes.extend(lines.notes)
    for other, shared in superseded(record, lines, preferred, settings.by_instrument).items():
        if count := np.count_nonzero(shared & lines.accepted & ~outside & ~duplicate):
            account.notes.append(
                f"{record.path}: {count} values are left out, because {other.path} covers the "
                "same samples."
            )
        duplicate = duplicate | shared
    reasons = {"outside period": outside, **lines.faults, "duplicates": duplicate}
    if choices.inlets and record.platform == "fixed":
        reasons["inlets"] = other_inlets(samples, choices.inlets)
    hourly = _hourly(record, lines)
    reasons["hours"] = hourly & outside_hours(samples, choices.hours, record.utc_offset)
    if choices.variability is not None:
        rows, reasons["variability"] = hourly & distinct, np.zeros(len(samples), dtype=bool)
        reasons["variability"][rows] = too_variable(samples.subset(rows), choices.variability)
    kept, counts = sift(reasons)
    if counts["position"]:
        first = lines.number[reasons["position"] & ~outside & ~lines.flagged][0]
        account.notes.append(
            f"{record.path}: {counts['position']} values are left out for a missing or "
            f"impossible position; see line {first}."
        )
    account.dropped.update(counts)
    return kept


def _hourly(record: Record, lines: Lines) -> Mask:
    """Mark the values of an analyser at the surface that resolve the day."""
    at_surface = not record.flask and record.platform in _AT_SURFACE
    return at_surface & (lines.samples.duration <= _HOUR_SECONDS)


def _by_network(selected: Mapping[Record, Samples], account: Account) -> Samples:
    """Average each network's replicates apart: two networks' values at one time show the offset."""
    parts = []
    for name in sorted(set(map(network_of, selected))):
        own = {record: each for record, each in selected.items() if network_of(record) == name}
        samples = _averaged(own, account)
        parts.append(replace(samples, instrument=np.array(name)) if name else samples)
    return parts[0] if len(parts) == 1 else Samples.concatenate(parts)


def _mixed_means(code: str, records: Iterable[Record]) -> Iterator[str]:
    if len(names := sorted({network_of(record) or "unnamed" for record in records})) > 1:
        yield (
            f"The monthly means of {code} mix networks ({', '.join(names)}), so an offset between "
            'them is read as flux. With observations.errors = "lasting", each has its own.'
        )


def _averaged(selected: Mapping[Record, Samples], account: Account) -> Samples:
    flasks, parts = [], []
    for record, samples in selected.items():
        if record.flask:
            flasks.append(samples.subset(samples.duration == 0))
            samples = samples.subset(samples.duration > 0)
        parts.append(replicate_means(samples))
        if extra := len(samples) - len(parts[-1]):
            account.notes.append(
                f"{record.path}: {extra} values of {record.site} have the time and place of "
                "another, and are averaged with it."
            )
    if flasks:
        parts.append(pair_means(Samples.concatenate(flasks)))
    return parts[0] if len(parts) == 1 else Samples.concatenate(parts)


def _require_inlets(code: str, read: Mapping[Record, Lines], choices: SiteSettings) -> None:
    fixed = [lines.samples for record, lines in read.items() if record.platform == "fixed"]
    for inlet in choices.inlets:
        if all(other_inlets(samples, [inlet]).all() for samples in fixed):
            heights = sorted({round(h) for each in fixed for h in np.unique(each.height)} - {0})
            raise InputError(
                f"observations.site.{code}.inlets: {code} has no intake at {inlet:g} m. Its files "
                f"give these heights: {', '.join(map(str, heights[:30])) or '(none)'}."
            )


def _idle_choices(
    code: str, read: Mapping[Record, Lines], settings: ObservationSettings
) -> Iterator[str]:
    choices = settings.for_site(code)
    if (choices.hours != "all" or choices.variability is not None) and not any(
        _hourly(record, lines).any() for record, lines in read.items()
    ):
        yield (
            f"observations.site.{code}: hours and variability have no effect, because {code} has "
            "no hourly values."
        )
    overruled = (choices.sigma or choices.site_class) and settings.stated_sigma == "whole"
    if overruled and any(np.isfinite(lines.samples.sigma).any() for lines in read.values()):
        yield (
            f"observations.site.{code}: class and sigma have no effect on the values whose "
            'file gives their sigma, unless observations.stated_sigma = "measurement".'
        )
