"""The offsets of sites, networks and sensors: which values share each, and how large it may be."""

from collections.abc import Callable
from itertools import chain

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from parinv.arrays import Floats, Ints, Sparse, Words
from parinv.errors import InputError, suggest
from parinv.geometry.constants import SECONDS_PER_YEAR
from parinv.geometry.period import decimal_year
from parinv.observations.columns import numbered
from parinv.observations.errors.base import Offsets
from parinv.observations.settings import ObservationSettings
from parinv.observations.table import Observations

TERMS = ("constant", "cos1", "sin1", "cos2", "sin2")
MOST_OFFSETS = 6000
_BAND_DEGREES, _LAYER_METRES = 20.0, 2000.0


def site_values(observations: Observations, settings: ObservationSettings, key: str) -> Floats:
    """Return `constant`, `cycle`, `correlated` or `days` for each value, by its site or class.

    Collective.
    """
    values = np.full(len(observations), np.nan)
    for name, value in getattr(settings.lasting, key).items():
        values[observations.site_class == name] = value
    for code, site in settings.site.items():
        if (value := getattr(site, key)) is not None:
            values[observations.site == code] = value
    for code in chain(*observations.ranks.gather(observations.site[np.isnan(values)][:1])):
        problem = (
            f"The site {code} has no class, so its lasting errors have no size. Set "
            f"observations.site.{code}.class, or observations.default_class for all such sites."
        )
        raise observations.ranks.everywhere(InputError(problem))
    # A column has the offsets of its sensor instead.
    return values if key == "days" else values * settings.sigma_scale * ~observations.is_column


def records(observations: Observations, by_inlet: bool) -> tuple[Ints, Observations]:
    """Number the places whose weather is shared: fixed sites, and bands and layers of a track.

    A site's columns and its surface values may share a code, but not their errors. Returns the
    numbers, and the first value of each as a whole table. Collective.
    """

    def keys(values: Observations) -> list[Floats]:
        cells = (each * values.moving for each in _band_and_layer(values))
        inlet = np.where(values.moving, 0, values.inlet * by_inlet)
        return [numbered(values.site)[1], values.moving, *cells, inlet, values.is_column]

    return _kinds(observations, keys)


def harmonics(observations: Observations) -> Floats:
    """Return TERMS at each value, (values, 5). A mean over a long time sees less of a wave."""
    phase = 2 * np.pi * (decimal_year(observations.time) % 1)
    waves = [
        wave(number * phase) * np.sinc(number * observations.duration / SECONDS_PER_YEAR)
        for number in (1, 2)
        for wave in (np.cos, np.sin)
    ]
    return np.column_stack([np.ones(len(phase)), *waves])


def offsets_of(observations: Observations, settings: ObservationSettings) -> Offsets:
    """Return those that have a size. Raises InputError if they are too many. Collective."""

    def instruments(values: Observations) -> list[Floats]:
        return [numbered(values.site)[1], numbered(values.instrument)[1], values.is_column]

    record, places = records(observations, by_inlet=True)
    kind, firsts = _kinds(observations, instruments)
    keys, column = settings.lasting, firsts.is_column
    site, instrument = firsts.site.astype(str), firsts.instrument.astype(str)
    mode, named = np.char.add(np.char.add(site, " "), instrument), instrument != ""
    names = {
        "network": np.where(named & ~column, instrument, ""),
        "sensor": np.where(column, site, ""),
        "mode": np.where(named & column, mode, ""),
    }
    parts = observations.ranks.together(
        lambda: [
            _of_sites(observations, record, places, settings),
            *(_shared(key, names[key], kind, getattr(keys, key), settings) for key in names),
        ]
    )
    labels = pd.concat([part.labels for part in parts], ignore_index=True)
    basis = sparse.hstack([part.basis for part in parts], format="csr")
    return Offsets(labels, basis, linalg.block_diag(*(part.covariance for part in parts)))


def require_known_names(offsets: Offsets, settings: ObservationSettings) -> None:
    known = offsets.labels.name[offsets.labels.kind != "site"].tolist()
    for name, sigma in settings.lasting.named.items():
        if sigma and name.casefold() not in map(str.casefold, known):
            raise InputError(
                f"observations.lasting.named: no network, sensor or mode is '{name}'. "
                f"{suggest(name, known)}"
            )


def _of_sites(
    observations: Observations, record: Ints, firsts: Observations, settings: ObservationSettings
) -> Offsets:
    """A site's inlets, and the parts of a track, each have their own, with a correlation."""
    constant, cycle = (site_values(firsts, settings, key) for key in ("constant", "cycle"))
    sigmas = np.column_stack([constant, *[cycle] * 4]).ravel()
    kept, count = np.flatnonzero(sigmas), len(TERMS)
    _require_few(len(kept))
    sized = (constant + cycle > 0)[record]
    terms = harmonics(observations.subset(sized)).ravel()
    entries = terms, (count * record[sized, None] + np.arange(count)).ravel()
    basis: Sparse = sparse.csr_array(
        (*entries, count * np.r_[0, np.cumsum(sized)]), shape=(len(record), len(sigmas))
    )
    owners, term = firsts.subset(kept // count), kept % count
    site = numbered(owners.site)[1]
    shared = settings.lasting.inlet_correlation
    correlation = shared * np.equal.outer(count * site + term, count * site + term) + (
        1 - shared
    ) * np.eye(len(kept))
    labels = {
        "kind": "site",
        "name": owners.site.astype(str),
        "part": _parts(owners),
    }
    return Offsets(
        pd.DataFrame({**labels, "term": np.array(TERMS)[term]}),
        basis[:, kept],
        correlation * np.outer(sigmas[kept], sigmas[kept]),
    )


def _band_and_layer(values: Observations) -> tuple[Floats, Floats]:
    """Return their southern edge in degrees, and their bottom in m."""
    lat, alt = np.nan_to_num(values.lat), np.nan_to_num(values.alt).clip(min=0)
    return lat // _BAND_DEGREES * _BAND_DEGREES, alt // _LAYER_METRES * _LAYER_METRES


def _parts(values: Observations) -> list[str]:
    south, bottom = _band_and_layer(values)
    return [
        f"latitude {lat:g} to {lat + _BAND_DEGREES:g}" + f", from {alt:g} m" * bool(alt)
        if moving
        else f"{inlet:g} m" * bool(inlet)
        for moving, lat, alt, inlet in zip(values.moving, south, bottom, values.inlet, strict=True)
    ]


def _shared(
    kind: str, names: Words, which: Ints, sigma: float, settings: ObservationSettings
) -> Offsets:
    """Return one constant for each name. A value has `names[which]`, and none if empty."""
    found, number = np.unique(names.astype(str), return_inverse=True)
    given = {name.casefold(): value for name, value in settings.lasting.named.items()}
    sigmas = settings.sigma_scale * np.array(
        [given.get(name.casefold(), sigma) * bool(name) for name in found]
    )
    kept = np.flatnonzero(sigmas)
    _require_few(len(kept))
    basis = sparse.csr_array(
        (np.ones(len(which)), number[which], np.arange(len(which) + 1)),
        shape=(len(which), len(found)),
    )
    labels = pd.DataFrame({"kind": kind, "name": found[kept], "part": "", "term": TERMS[0]})
    return Offsets(labels, basis[:, kept], np.diag(sigmas[kept] ** 2))


def _kinds(
    observations: Observations, keys: Callable[[Observations], list[Floats]]
) -> tuple[Ints, Observations]:
    """Return `_groups` of all ranks' values, with the first of each as a whole table."""
    own, first = _groups(*keys(observations))
    leaders = observations.subset(first)
    known = leaders.whole()
    number, first = _groups(*keys(known))
    return number[leaders.partition().slice][own], known.subset(first)


def _groups(*columns: Floats) -> tuple[Ints, Ints]:
    """Return each row's number among the distinct rows, in sorted order, and the first of each."""
    key = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        number, distinct = pd.factorize(np.ascontiguousarray(column), sort=True)
        key = key * len(distinct) + number
    _, first, number = np.unique(key, return_index=True, return_inverse=True)
    return number, first


def _require_few(count: int) -> None:
    if count > MOST_OFFSETS:
        raise InputError(
            f"The observations have {count:,} offsets, and the limit is {MOST_OFFSETS:,}. Set "
            "observations.lasting.cycle = 0, or give fewer sites or instruments."
        )
