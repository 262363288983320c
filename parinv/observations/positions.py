"""Positions for the files that give none."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from parinv.errors import InputError
from parinv.observations.record import Lines, Record
from parinv.observations.settings import SiteSettings
from parinv.observations.sites import built_in_sites

_NAMES = ("lat", "lon", "alt")
_SAME_SITE_DEGREES = 1.0
Place = dict[str, float]


def with_positions(read: Mapping[Record, Lines], choices: SiteSettings) -> dict[Record, Lines]:
    """Fill in what a site's files lack: from the job, another file, or the built-in table."""
    return {record: _placed(record, read, choices) for record in read}


def _placed(record: Record, read: Mapping[Record, Lines], choices: SiteSettings) -> Lines:
    lines = read[record]
    samples = lines.samples
    if record.platform in ("ship", "aircraft", "column") or np.isnan(samples.value).all():
        return lines
    lacking = [name for name in _NAMES if np.isnan(getattr(samples, name)).all()]
    if not samples.height.any():
        lacking.append("height")
    given = choices.model_dump(include={*_NAMES, "height"}, exclude_none=True)
    found = {name: given[name] for name in lacking if name in given}
    notes = [_note(record, found, "the job")] if found else []
    if needed := [name for name in lacking if name not in found and name != "height"]:
        known = _usual(lines) | found
        donors = (donor for donor in _donors(record, read) if _same_site(known, donor[1]))
        source, place = next(donors, ("", {}))
        if not source:
            keys = ", ".join(f"observations.site.{record.site}.{name}" for name in needed)
            raise InputError(
                f"{record.path}: the file gives no {', '.join(needed)} for the site {record.site}. "
                f"Set {keys} (degrees north and east, metres above sea level)."
            )
        if "alt" in needed and "height" in place:
            if "height" in known:
                place["alt"] += known["height"] - place["height"]
            else:
                needed.append("height")
        borrowed = {name: place[name] for name in needed}
        notes.append(_note(record, borrowed, source))
        found |= borrowed
    if "lon" in found and found["lon"] > 180:
        found["lon"] -= 360
    constants: dict[str, Any] = {name: np.array(value) for name, value in found.items()}
    filled = replace(samples, **constants)
    return replace(lines, samples=filled, borrowed="alt" in found, notes=(*lines.notes, *notes))


def _donors(record: Record, read: Mapping[Record, Lines]) -> Iterator[tuple[str, Place]]:
    """Files of the same kind come first: flasks and analysers seldom share an intake."""
    for other in sorted(read, key=lambda other: (other.flask != record.flask, other.path)):
        if other.platform == "fixed" and set(place := _usual(read[other])) >= set(_NAMES):
            yield str(other.path), place
    site = built_in_sites().get(record.site)
    if site and np.isfinite(site.lat):
        yield "the built-in site table", {name: getattr(site, name) for name in _NAMES}


def _usual(lines: Lines) -> Place:
    """Return those coordinates that are known of the line with the median altitude."""
    samples = lines.samples
    known = sum(np.isfinite(getattr(samples, name)).astype(int) for name in _NAMES)
    if not len(samples):
        return {}
    rows = np.flatnonzero(known == np.max(known))
    row = rows[np.argsort(samples.alt[rows], kind="stable")[len(rows) // 2]]
    place = {name: float(getattr(samples, name)[row]) for name in _NAMES}
    place["height"] = float(samples.height[row]) or np.nan
    return {name: value for name, value in place.items() if np.isfinite(value)}


def _same_site(known: Place, other: Place) -> bool:
    north, east = (known.get(name, other[name]) - other[name] for name in ("lat", "lon"))
    east = ((east + 180) % 360 - 180) * np.cos(np.radians(other["lat"]))
    return bool(np.hypot(north, east) <= _SAME_SITE_DEGREES)


def _note(record: Record, place: Place, source: str) -> str:
    listed = ", ".join(f"{name} {value:g}" for name, value in place.items())
    return f"{record.path}: {record.site} takes {listed} from {source}."
