"""The quasi-stationary seasonal cycle of station records (Kaminski 1998, 5.3).

Monthly means are fitted by a value for each site and calendar month, plus one growth for all.
"""

from dataclasses import replace

import numpy as np

from parinv.arrays import Floats, Ints
from parinv.errors import InputError
from parinv.geometry.constants import SECONDS_PER_DAY, SECONDS_PER_YEAR
from parinv.geometry.period import Period
from parinv.observations.means import month_of, month_spans, monthly_means
from parinv.observations.table import Observations

GROWTH = "GROWTH"
"""The site code of the last row, which is the growth in ppm a year."""
_FEWEST_YEARS = 3


def seasonal_cycle(values: Observations, period: Period, measurement_sigma: float) -> Observations:
    """Return the cycle, taken back to the period's start and dated in its first year.

    A variance is that of the fit plus that of the month's residuals, which stands for the
    differences between years. Validation sites have no say in the growth.
    """
    for code in values.site[values.moving | (values.site == GROWTH)][:1]:
        raise InputError(
            f"{code} is not a fixed site, which a seasonal cycle needs. Leave it out of "
            "observations.sites."
        )
    means, averaging = monthly_means(values, period)
    month, site = month_of(period, means.time) % 12, np.unique(means.site, return_inverse=True)[1]
    _, first, group, counts = np.unique(
        month * len(means) + site, return_index=True, return_inverse=True, return_counts=True
    )

    def mean(of: Floats) -> Floats:
        return np.bincount(group, of) / counts

    years = period.elapsed(means.time) * SECONDS_PER_DAY / SECONDS_PER_YEAR
    offsets = years - mean(years)[group]
    leverage = offsets * (means.role == "fit")
    if not leverage.any():
        raise InputError(
            f"No fitted site has the same month in two years of {period}, so the growth cannot be "
            "fitted. Lengthen the period."
        )
    leverage /= leverage @ offsets
    growth = leverage @ means.value
    cycle = mean(means.value - growth * years)
    squares = np.bincount(group, (means.value - growth * years - cycle[group]) ** 2)
    scatter = np.maximum(
        _variances(squares, counts - 1, site[first]),
        mean(measurement_sigma**2 / np.diff(averaging.indptr)),
    )
    of_growth = leverage**2 @ scatter[group]
    sigma = np.sqrt(np.r_[scatter + scatter / counts + mean(years) ** 2 * of_growth, of_growth])
    if not sigma.all():
        raise InputError(
            "The records repeat exactly from year to year, so their cycle has no sigma. Set "
            "observations.measurement_sigma above 0."
        )
    time, seconds = month_spans(period, month[first])
    rows = Observations.concatenate([means.subset(first), _growth_row(means)])
    return replace(
        rows,
        time=np.r_[time, period.edges[[period.days // 2]].astype("datetime64[s]")],
        duration=np.r_[seconds, 0],
        value=np.r_[cycle, growth],
        sigma=sigma,
        single_sigma=np.r_[sigma[:-1], np.inf],  # The growth is never an outlier.
    )


def _variances(squares: Floats, freedom: Ints, site: Ints) -> Floats:
    """A month of too few years takes its site's variance, and such a site that of all."""

    def pooled(sums: Floats, count: Floats, otherwise: Floats | float) -> Floats:
        return np.where(count >= _FEWEST_YEARS - 1, sums / np.maximum(count, 1), otherwise)

    by_site = np.bincount(site, squares), np.bincount(site, freedom)
    return pooled(squares, freedom, pooled(*by_site, squares.sum() / freedom.sum())[site])


def _growth_row(means: Observations) -> Observations:
    nowhere = np.full(1, np.nan)
    return replace(
        means.subset(np.flatnonzero(means.role == "fit")[:1]),
        site=np.array([GROWTH]),
        site_class=np.array([""]),
        lat=nowhere,
        lon=nowhere,
        alt=nowhere,
    )
