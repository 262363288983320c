"""Files of many soundings, in runs along a track, and a small job that fits them."""

import cases
import numpy as np
from observation_files import column_content, seconds, write_netcdf

import parinv
from parinv.job.load import job_from_keys

START = np.datetime64("2011-01-02T00:00:00").astype(np.int64)
PER_RUN = 20


def soundings(count, days=50, seed=0):
    """Return a Lite file's variables, in order of time. A tenth are flagged."""
    generator = np.random.default_rng(seed)
    run, place = np.divmod(np.arange(count), PER_RUN)
    runs = run[-1] + 1
    starts = np.sort(generator.choice(days * 1440, runs, replace=False)) * 60 + 3
    lat, lon = (
        np.degrees(np.arcsin(generator.uniform(-0.99, 0.99, runs))),
        360 * generator.random(runs),
    )
    lon[0] = 179.9
    variables = column_content(generator.uniform(0.5, 1.2, (count, 20)))[1]
    variables["pressure_levels"] = np.cumsum(generator.uniform(30, 70, (count, 20)), axis=1)
    variables["co2_profile_apriori"] = generator.uniform(380, 395, (count, 20))
    return variables | {
        "time": START + starts[run] + 0.75 * place,
        "xco2": generator.normal(389, 1.5, count),
        "latitude": lat[run] + 0.05 * place,
        "longitude": (lon[run] + 0.01 * place + 180) % 360 - 180,
        "xco2_uncertainty": generator.uniform(0.3, 1.2, count),
        "xco2_quality_flag": np.int8(generator.random(count) < 0.1),
        "land_fraction": generator.choice([0.0, 50.0, 100.0], count, p=[0.5, 0.1, 0.4]),
        "operation_mode": np.int8(generator.integers(0, 2, runs))[run],
    }


def write_soundings(path, variables, rows=slice(None), **changes):
    own = {name: values[rows] for name, values in variables.items()} | changes
    return write_netcdf(path, {"Platform": "OCO-2"}, own | {"time": seconds(own["time"])})


def write_mixture(folder, count=300, files=5):
    """Write soundings in files that cut their runs, one that repeats some, and some flasks."""
    variables = soundings(count)
    for number, rows in enumerate(np.array_split(np.arange(count - 1), files)):
        write_soundings(folder / f"oco-{number}.nc", variables, rows)
    write_soundings(folder / "oco-again.nc", variables, slice(count // 6, count // 4))
    for name, days in (("a", range(1, 20)), ("b", range(15, 28))):
        lines = [
            f"{site},2011-01-{day:02}T12:00:00Z,{place},{388 + (day + again) % 3}"
            for site, place in (("MLO", "19.5,-155.6,3400"), ("SPO", "-90,0,2815"))
            for day in days
            for again in range(1 + (day == 3))
        ]
        (folder / f"{name}.csv").write_text("\n".join(["site,time,lat,lon,alt,value_ppm", *lines]))
    return ["oco-*.nc", "*.csv"]


def sounding_job(folder, files, keys, twin=True):
    """Return the demo, which is in `folder`, for two months of the values in these files."""
    own = {"observations.network": False, "observations.files": files, "observations.sites": []}
    own |= {"period.end": "2011-03-01", "prior": cases.KERNEL_PRIOR, "output.flux": "month"}
    own |= {"transport.store": str(folder / "store")}
    job = parinv.load_job(folder / "job.toml", overrides=cases.SMALL | own).changed(keys)
    return job if twin else job_from_keys(job.resolved() | {"twin": None}, job.path, job.base, {})
