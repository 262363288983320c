"""Each sensor's soundings, from files that the ranks read apart.

A sensor may have thousands of files, so no rank reads them all. Where two files overlap in time,
the preferred one's times and places are sent to the rank that has the other.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parinv.arrays import Floats, Mask
from parinv.geometry.period import Period
from parinv.observations.averaging import averaged
from parinv.observations.columns import no_entries, numbered
from parinv.observations.duplicates import precedence
from parinv.observations.instruments import NamedNetworks, network_of
from parinv.observations.merge import Account, calibrated, select
from parinv.observations.reading import read_site
from parinv.observations.record import Lines, Record, Samples
from parinv.observations.selection import outside_period
from parinv.observations.settings import ObservationSettings
from parinv.observations.shares import SharedFiles, in_turn
from parinv.observations.slabs import on_layers
from parinv.parallel import Communicator
from parinv.parallel.routing import deliver


@dataclass(frozen=True)
class _File:
    lines: Lines
    """All of them, with only what tells duplicates."""
    usable: Mask
    samples: Samples
    """The usable ones, whole."""


def read_soundings(
    files: SharedFiles,
    records: list[Record],
    networks: NamedNetworks,
    period: Period,
    layers: Floats | None,
    ranks: Communicator,
) -> tuple[dict[str, Samples], dict[Any, Account]]:
    """Return each sensor's selected soundings, split among the ranks. Collective.

    The accounts are of this rank's files, under keys that sort by sensor and then by precedence.
    `layers` are the edges of those that take the place of the retrievals' slabs, if any do.
    """
    settings, named = files.settings, ranks.together(lambda: list(map(networks.named, records)))
    mine = (at for at, record in enumerate(records) if files.reader[record.path] == ranks.rank)
    own = in_turn(
        mine, lambda at: _read(files.opened(records[at]), settings, period, layers), ranks
    )
    outlines = {at: (precedence(named[at], own[at].lines), own[at].lines.span) for at in own}
    outlines = {at: found for each in ranks.gather(outlines) for at, found in each.items()}
    keys = {at: (named[at].site, 1, outlines[at][0]) for at in outlines}
    number = {key: at for at, key in keys.items()}
    spans = np.array([outlines[at][1] for at in range(len(records))]).reshape(-1, 2)

    def overlapping(at: int) -> list[int]:
        near = np.flatnonzero((spans[:, 0] <= spans[at, 1]) & (spans[:, 1] >= spans[at, 0]))
        same = (other for other in near.tolist() if named[other].site == named[at].site)
        return sorted(same, key=keys.__getitem__)

    parcels: dict[int, dict[tuple[int, int], Lines]] = {}
    for at, file in own.items():
        times = file.lines.samples.start.astype(np.float64)
        for other in (other for other in overlapping(at) if keys[other] > keys[at]):
            near = (times >= spans[other, 0]) & (times <= spans[other, 1])
            parcel = parcels.setdefault(files.reader[records[other].path], {})
            parcel[at, other] = _bare(file.lines, near)
    preferred = {pair: it for each in deliver(parcels, ranks).values() for pair, it in each.items()}
    accounts = {keys[at]: Account() for at in own}

    def selected(key: Any) -> Samples:
        at, account = number[key], accounts[key]
        file, earlier = own.pop(at), (other for other in overlapping(at) if keys[other] < key)
        others = {named[other]: preferred.pop((other, at)) for other in earlier}
        kept = select(named[at], file.lines, others, settings, period, account)
        samples, scales = file.samples.subset(kept[file.usable]), file.lines.scale[kept]
        return calibrated(named[at], samples, scales, settings, account)

    chosen = in_turn(accounts, selected, ranks)
    groups: dict[tuple[str, str], list[Samples]] = {}
    for key in sorted(number):
        record = named[number[key]]
        parts = groups.setdefault((record.site, network_of(record) * settings.by_instrument), [])
        parts += [chosen.pop(key)] if key in chosen else []
    sensors: dict[str, list[Samples]] = {}
    for code, name in sorted(groups):
        samples = replace(Samples.concatenate([*groups.pop((code, name)), _none()]), ranks=ranks)
        if settings.average.bins:
            samples = averaged(code, samples, settings)
        if name or not settings.by_instrument:
            samples = replace(samples, instrument=np.array(name, object if name else None))
        sensors.setdefault(code, []).append(samples)
    return {code: Samples.concatenate(parts) for code, parts in sensors.items()}, accounts


def _read(
    record: Record, settings: ObservationSettings, period: Period, layers: Floats | None
) -> _File:
    (lines,) = read_site([record], settings).values()
    usable = lines.accepted & ~outside_period(lines.samples, period)
    samples = lines.samples.subset(usable).lean()
    if layers is not None:
        samples = on_layers(samples, layers)
    modes, mode = numbered(samples.instrument)
    if any(modes):  # Rows then share their words.
        samples = replace(samples, instrument=np.array(modes, object)[mode])
    return _File(_bare(lines, slice(None)), usable, samples)


def _bare(lines: Lines, rows: Mask | slice) -> Lines:
    known = lines.samples
    place = {name: getattr(known, name) for name in ("start", "lat", "lon", "alt", "value")}
    samples = Samples(duration=known.duration, height=known.height, **place).subset(rows).lean()
    return replace(
        lines,
        samples=samples,
        number=lines.number[rows].astype(np.int32),
        **{name: getattr(lines, name)[rows] for name in ("flagged", "local", "repeated", "event")},
        scale=lines.scale[rows],
    )


def _none() -> Samples:
    nothing = np.zeros(0)
    times = nothing.astype("datetime64[s]"), nothing.astype(np.int64)
    return Samples(*times, nothing, nothing, nothing, nothing, nothing, slab_weights=no_entries())
