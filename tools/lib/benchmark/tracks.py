"""Synthetic daily files of soundings, laid out as OCO-2's Lite files are."""

from datetime import date, timedelta
from pathlib import Path

import netCDF4
import numpy as np

from parinv.arrays import Floats

_ORBIT_SECONDS, _INCLINATION, _CROSSING_HOUR = 5928.0, np.radians(98.2), 13.6
_LOWEST_SUN = 0.25
"""The cosine of the solar zenith angle below which there is no sounding."""
_SCENE_SECONDS, _CLEAR = 20.0, 0.25
"""Clouds are drawn for stretches of track of this length, and leave this share."""
_LEVELS = np.linspace(1e-4, 1, 20)


def write_tracks(folder: Path, start: date, days: int, soundings: int) -> None:
    """Write a file a day, with as many clear soundings in each. Their values are all 400 ppm."""
    folder.mkdir(parents=True, exist_ok=True)
    for number, count in enumerate(np.diff(np.arange(days + 1) * soundings // days)):
        day, generator = start + timedelta(number), np.random.default_rng(number)
        scenes = np.arange(0, 86400, _SCENE_SECONDS)
        lit = _track(day, scenes)[2] > _LOWEST_SUN
        clear = scenes[lit & (generator.random(len(scenes)) < _CLEAR)]
        seconds = np.sort(generator.choice(clear, count) + _SCENE_SECONDS * generator.random(count))
        _write(folder / f"oco2_LtCO2_{day:%y%m%d}.nc4", day, seconds, generator)


def _midnight(day: date) -> float:
    return 86400.0 * (day - date(1970, 1, 1)).days


def _track(day: date, seconds: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the latitude and longitude under a sun-synchronous orbit, and the sun's cosine."""
    angle = 2 * np.pi * (_midnight(day) + seconds) / _ORBIT_SECONDS
    lat = np.arcsin(np.sin(_INCLINATION) * np.sin(angle))
    hour = np.arctan2(np.cos(_INCLINATION) * np.sin(angle), np.cos(angle))
    hour += np.radians(15 * (_CROSSING_HOUR - 12))
    sun = np.radians(-23.44) * np.cos(2 * np.pi * (day.timetuple().tm_yday + 10) / 365.25)
    cosine = np.sin(lat) * np.sin(sun) + np.cos(lat) * np.cos(sun) * np.cos(hour)
    return np.degrees(lat), (np.degrees(hour) - seconds / 240) % 360 - 180, cosine


def _write(path: Path, day: date, seconds: Floats, generator: np.random.Generator) -> None:
    count, (lat, lon, sun) = len(seconds), _track(day, seconds)
    share = np.r_[0.5, np.ones(len(_LEVELS) - 2), 0.5] / (len(_LEVELS) - 1)
    # A low sun makes a retrieval less sensitive aloft.
    aloft = 0.25 + 0.3 * sun[:, None] + generator.normal(0, 0.02, (count, 1))
    prior = 394 + 6 * _LEVELS
    vectors = {
        "xco2": np.full(count, 400.0),
        "xco2_apriori": np.full(count, share @ prior),
        "xco2_uncertainty": generator.uniform(0.4, 0.9, count),
        "latitude": lat,
        "longitude": lon,
    }
    profiles = {
        "pressure_levels": np.outer(generator.uniform(950, 1020, count), _LEVELS),
        "pressure_weight": share,
        "xco2_averaging_kernel": 1.02 - (1 - aloft) * (1 - _LEVELS) ** 2,
        "co2_profile_apriori": prior,
    }
    with netCDF4.Dataset(path, "w") as file:
        file.Platform = "OCO-2"
        axes = (
            file.createDimension("sounding_id", count),
            file.createDimension("levels", len(share)),
        )
        time = file.createVariable("time", "f8", axes[:1])
        time.units, time[:] = "seconds since 1970-01-01 00:00:00", _midnight(day) + seconds
        file.createVariable("xco2_quality_flag", "i1", axes[:1])[:] = np.zeros(count, np.int8)
        for name, values in vectors.items():
            file.createVariable(name, "f4", axes[:1])[:] = values
        for name, values in profiles.items():
            file.createVariable(name, "f4", axes)[:] = np.broadcast_to(values, (count, len(share)))
        file["xco2"].units = "ppm"
