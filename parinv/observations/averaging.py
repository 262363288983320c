"""Means of soundings over ten seconds, or over a cell and an hour (Baker et al. 2022)."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from parinv.arrays import Floats
from parinv.errors import InputError
from parinv.geometry.constants import EARTH_RADIUS
from parinv.geometry.raster import unit_vectors
from parinv.observations.columns import numbered
from parinv.observations.record import Samples
from parinv.observations.settings import ObservationSettings
from parinv.parallel.routing import even_ranks

_SECONDS = {"ten-seconds": 10, "cell-hour": 3600}
_FARTHEST = 500e3  # m from the mean of ten seconds, in which a satellite flies 70 km


def averaged(code: str, soundings: Samples, settings: ObservationSettings) -> Samples:
    """Return one value for each bin and mode of a sensor's soundings. Collective.

    With weights w in proportion to 1 / sigma^2, and a correlation c between any two errors,

        variance of the mean = (1 - c) sum(w^2 sigma^2) + c sum(w sigma)^2

    The soundings' slabs must be the same layers. The kernels and the prior terms take the same
    weights as the values, so the mean is modelled as the mean of its soundings would be.
    """
    keys = settings.average
    assert keys.bins is not None
    seconds = _SECONDS[keys.bins]
    soundings = soundings.dealt(
        even_ranks(soundings.start.astype(np.int64) // seconds, soundings.ranks)
    )
    return soundings.ranks.together(
        lambda: _means(code, soundings, seconds, settings) if len(soundings) else soundings
    )


def _means(code: str, soundings: Samples, seconds: int, settings: ObservationSettings) -> Samples:
    keys, (modes, mode) = settings.average, numbered(soundings.instrument)
    slot, within = np.divmod(soundings.start.astype(np.int64), seconds)
    bins = [mode, slot]
    if keys.bins == "cell-hour":
        corner = np.minimum(soundings.lat + 90, np.nextafter(180, 0)), (soundings.lon + 180) % 360
        bins += [each // keys.cell_degrees for each in corner]
    # Sums then run in an order that the files and the ranks have no say in.
    order = np.lexsort([soundings.value, soundings.lon, soundings.lat, within, *bins])
    opens = np.r_[True, np.any([np.diff(each[order]) != 0 for each in bins], axis=0)]
    starts, first = np.r_[np.flatnonzero(opens), len(order)], order[opens]
    number = np.empty(len(order), dtype=np.int64)
    number[order] = np.cumsum(opens) - 1
    members = sparse.csr_array((np.ones(len(order)), order, starts))

    unstated = np.isnan(soundings.sigma)
    sigma = np.where(unstated, settings.measurement_sigma, soundings.sigma)
    weights = np.where((members @ unstated > 0)[number], 1.0, sigma) ** -2
    weights /= (members @ weights)[number]
    shares = sparse.csr_array((weights[order], order, starts))

    def mean(values: Floats) -> Floats:
        return np.asarray(shares @ values)

    on_land = np.array([name.startswith("land") for name in modes])[mode[first]]
    shared = np.where(on_land, keys.land_correlation, keys.ocean_correlation)
    points = unit_vectors(soundings.lat, soundings.lon)
    centres = mean(points)
    if keys.bins == "ten-seconds":
        apart = EARTH_RADIUS * np.linalg.norm(points - centres[number], axis=1) > _FARTHEST
        for time in np.sort(soundings.start[apart])[:1]:
            raise InputError(
                f"{code} has soundings around {time} that lie too far apart for one satellite. Set "
                'observations.average.bins = "cell-hour", or give each satellite a site_code.'
            )
    x, y, z = centres.T
    return replace(
        soundings.subset(first),
        start=(seconds * slot[first] + np.rint(mean(within)).astype(np.int64)).astype("M8[s]"),
        lat=np.degrees(np.arctan2(z, np.hypot(x, y))),
        lon=np.degrees(np.arctan2(y, x)),
        alt=mean(soundings.alt),
        value=mean(soundings.value),
        sigma=np.sqrt((1 - shared) * mean(weights * sigma**2) + shared * mean(sigma) ** 2),
        prior_term=mean(soundings.prior_term),
        slab_weights=mean(soundings.slab_weights).astype(soundings.slab_weights.dtype),
    ).lean()
