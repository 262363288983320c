"""Observations as places and times at which the built-in model is read."""

import numpy as np

from parinv.arrays import Floats
from parinv.geometry.constants import SECONDS_PER_DAY
from parinv.geometry.period import Period
from parinv.observations import Observations
from parinv.transport.model.atmosphere import SCALE_HEIGHT
from parinv.transport.model.sampling import Samples, layer_weights

_SEA_LEVEL_HPA = 1013.25


def level_pressure(observations: Observations) -> Floats:
    """Return the hPa at which each value was taken, or else at which the model has its altitude."""
    modelled = _SEA_LEVEL_HPA * np.exp(-observations.alt / SCALE_HEIGHT)
    return np.where(np.isnan(observations.pressure), modelled, observations.pressure)


def samples_of(observations: Observations, period: Period) -> Samples:
    middle, half = period.elapsed(observations.time), observations.duration / SECONDS_PER_DAY / 2
    start, end = np.clip([middle - half, middle + half], 0, period.days)
    # The model's layers are of pressure, with one scale height. At 12 km that is 1.5 km off.
    level = SCALE_HEIGHT * np.log(_SEA_LEVEL_HPA / observations.pressure)
    alt = np.where(np.isnan(level), observations.alt, level)
    place = observations.lat, observations.lon, alt, observations.height
    layers = layer_weights(observations.slab_bottoms, observations.slab_weights)
    return Samples(*place, start, end, layers, observations.ranks)
