"""sites.csv: each site's usual position, and its misfits."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from parinv.arrays import Floats, Ints
from parinv.observations import Observations
from parinv.parallel import Communicator

_PLACE = ("lat", "lon", "alt")
_Tally: TypeAlias = tuple[Floats, Ints]
"""Distinct values, and how often each occurs."""


def site_table(
    observations: Observations, codes: list[str], site: Ints, prior: Floats, posterior: Floats
) -> pd.DataFrame:
    """Return a row for each of all the `codes`, which `site` numbers. Collective.

    The misfits leave out the values that were rejected.
    """
    kept = observations.role != "rejected"

    def total(values: Floats | None) -> Floats:
        return observations.ranks.sum(np.bincount(site, values, len(codes)))

    def mean(values: Floats) -> Floats:
        known = kept & ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            return total(np.where(known, values, 0)) / total(known)

    misfit = posterior - observations.value
    return pd.DataFrame(
        {
            "site": codes,
            "role": np.where(total(observations.role == "validate"), "validate", "fit"),
            **_commonest(observations, site, len(codes)),
            "count": total(None).astype(int),
            "rejected": total(~kept).astype(int),
            "prior_rms": np.sqrt(mean((prior - observations.value) ** 2)),
            "posterior_rms": np.sqrt(mean(misfit**2)),
            "bias": mean(misfit),
        }
    )


def _commonest(observations: Observations, site: Ints, count: int) -> dict[str, Floats]:
    """Return each site's mode of each coordinate: the least, if several are as common."""
    order, found = np.argsort(site, kind="stable"), {}
    rows = np.split(order, np.cumsum(np.bincount(site, minlength=count))[:-1])
    for name in _PLACE:
        values = getattr(observations, name)
        tallies = [np.unique(values[own], return_counts=True) for own in rows]
        found[name] = _modes(tallies, observations.ranks)
    return found


def _modes(tallies: list[_Tally], ranks: Communicator) -> Floats:
    """A satellite's values are nearly all distinct, so each is counted on a rank that it picks."""
    picks = [(1e6 * np.nan_to_num(values)).astype(np.int64) % 65537 for values, _ in tallies]
    parcels = [
        [(values[own], counts[own]) for (values, counts), own in zip(tallies, masks, strict=True)]
        for masks in ([pick % ranks.size == rank for pick in picks] for rank in range(ranks.size))
    ]
    best = [_best(parts) for parts in zip(*ranks.deal(parcels), strict=True)]
    return np.concatenate([_best(parts)[0] for parts in zip(*ranks.gather(best), strict=True)])


def _best(parts: tuple[_Tally, ...]) -> _Tally:
    values, counts = map(np.concatenate, zip(*parts, strict=True))
    if not len(values):
        return values, counts
    values, number = np.unique(values, return_inverse=True)
    counts = np.bincount(number, counts)
    return values[[counts.argmax()]], counts[[counts.argmax()]]
