"""aircraft.csv: the misfit aloft, by campaign, latitude and height.

With wrong vertical mixing, a wrong flux still fits surface sites. Aircraft tell the two apart.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from parinv.arrays import Floats, Ints
from parinv.io.tables import write_table
from parinv.observations import Observations
from parinv.transport.backends.samples import level_pressure

FILE = "aircraft.csv"
BAND_DEGREES, LAYER_HPA, FEWEST = 20, 200, 3
_GAP_DAYS, _LONGEST_DAYS = 20, 92
_LEAST_CLIMB = 500.0  # m, which tells an aircraft from a ship


def write_aircraft(
    folder: Path, observations: Observations, prior: Floats, posterior: Floats
) -> None:
    """Write the mean of modelled less observed in each box, if there are aircraft. Collective."""
    ranks, tracks = observations.ranks, observations.moving & ~observations.is_column
    own = _misfits(observations.subset(tracks), prior[tracks], posterior[tracks])
    if parts := [part for part in ranks.to_root(own) if len(part)]:
        own = pd.concat(parts, ignore_index=True)
    ranks.on_root(lambda: _write_boxes(folder, own))


def _misfits(observations: Observations, prior: Floats, posterior: Floats) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "site": observations.site,
            "role": np.where(observations.role == "validate", "validate", "fit"),
            "day": observations.time.astype("datetime64[D]"),
            "alt": observations.alt,
            "lat": (observations.lat + 80) // BAND_DEGREES * BAND_DEGREES - 70,
            "hpa": np.minimum(level_pressure(observations), 999) // LAYER_HPA * LAYER_HPA + 100,
            "prior": prior - observations.value,
            "posterior": posterior - observations.value,
        }
    )


def _write_boxes(folder: Path, values: pd.DataFrame) -> None:
    values = values[values.groupby("site").alt.transform(np.ptp) > _LEAST_CLIMB]
    if len(values):
        values["campaign"] = values.groupby("site").day.transform(_campaigns)
        boxes = values.groupby(["site", "role", "campaign", "lat", "hpa"]).agg(
            count=("prior", "size"), prior=("prior", "mean"), posterior=("posterior", "mean")
        )
        boxes = boxes.reset_index().astype({"lat": int, "hpa": int})
        write_table(boxes.assign(campaign=boxes.campaign.dt.strftime("%Y-%m-%d")), folder / FILE)


def _campaigns(days: pd.Series) -> Ints:
    """Return the first day of each value's campaign. Routine flights make one of each season."""
    distinct, which = np.unique(days.to_numpy("datetime64[D]"), return_inverse=True)
    firsts = distinct.copy()
    for at in range(1, len(distinct)):
        gap, length = (
            (distinct[at] - day).astype(int) for day in (distinct[at - 1], firsts[at - 1])
        )
        if gap <= _GAP_DAYS and length < _LONGEST_DAYS:
            firsts[at] = firsts[at - 1]
    return firsts[which].astype("datetime64[s]")


def box_rms(boxes: pd.DataFrame) -> float:
    """Return the RMS of the posterior's misfits, over the boxes that have enough values."""
    return float(np.sqrt((boxes.posterior[boxes["count"] >= FEWEST] ** 2).mean()))
