"""Means of flasks filled together (Rödenbeck 2.2), and of values for one time and place."""

from dataclasses import replace
from typing import Any

import numpy as np

from parinv.arrays import Floats, Ints, Mask
from parinv.observations.record import Samples

_SAME_TIME = np.timedelta64(3600, "s")
_SAME_PLACE_DEGREES = 0.5
_SAME_LEVEL_METRES = 100.0
_AVERAGED = ("lat", "alt", "height", "value", "sigma", "background", "pressure")


def pair_means(flasks: Samples) -> Samples:
    """Average each of a site's flasks with those filled at that place in the hour after it."""
    flasks = flasks.subset(
        np.lexsort((flasks.value, flasks.height, flasks.lon, flasks.lat, flasks.alt, flasks.start))
    )
    return _means(flasks, _leaders(flasks))


def replicate_means(samples: Samples) -> Samples:
    """Average the values that have the same interval and intake."""
    first = first_alike(samples)
    return samples if (first == np.arange(len(first))).all() else _means(samples, first)


def first_alike(samples: Samples) -> Ints:
    """Return, for each row, the first row with the same interval and intake."""
    first = np.arange(len(samples))
    if (samples.start[1:] > samples.start[:-1]).all():
        return first
    keys = samples.lat, samples.lon, samples.height, samples.alt, samples.duration, samples.start
    order = np.lexsort(keys)
    opens = np.append(True, np.any([np.diff(key[order]).astype(bool) for key in keys], axis=0))
    first[order] = order[opens][np.cumsum(opens) - 1]
    return first


def _means(samples: Samples, leaders: Ints) -> Samples:
    """A mean keeps its values' mean sigma: replicates share the model's error."""
    leaders, group, counts = np.unique(leaders, return_inverse=True, return_counts=True)
    first = samples.subset(leaders)

    def mean_offset(offsets: Floats) -> Floats:
        return np.bincount(group, offsets, len(leaders)) / counts

    def mean(name: str) -> Any:
        base = getattr(first, name)
        return base + mean_offset(getattr(samples, name) - base[group])

    delay = mean_offset((samples.start - first.start[group]).astype(np.float64))
    return replace(
        first,
        start=first.start + np.rint(delay).astype("timedelta64[s]"),
        lon=_wrapped(first.lon + mean_offset(_wrapped(samples.lon - first.lon[group]))),
        **{name: mean(name) for name in _AVERAGED},
    )


def _leaders(flasks: Samples) -> Ints:
    """Return the first row of each row's group, for flasks in order of time."""
    leaders = np.empty(len(flasks), dtype=np.int64)
    waiting = np.arange(len(flasks))
    while len(waiting):
        opens_run = np.append(True, np.diff(flasks.start[waiting]) > _SAME_TIME)
        leaders[waiting] = waiting[opens_run][np.cumsum(opens_run) - 1]
        waiting = waiting[~_together(flasks.subset(waiting), flasks.subset(leaders[waiting]))]
    return leaders


def _together(flasks: Samples, leaders: Samples) -> Mask:
    eastward = _wrapped(flasks.lon - leaders.lon) * np.cos(np.radians(leaders.lat))
    return (
        (flasks.start - leaders.start <= _SAME_TIME)
        & (np.hypot(flasks.lat - leaders.lat, eastward) <= _SAME_PLACE_DEGREES)
        & (np.abs(flasks.alt - leaders.alt) <= _SAME_LEVEL_METRES)
    )


def _wrapped(degrees: Floats) -> Floats:
    return degrees - 360 * np.round(degrees / 360)
