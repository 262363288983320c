"""What the observations say of their own offsets."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from parinv.arrays import Floats, Ints
from parinv.observations import Observations
from parinv.observations.errors.base import BOUNDARY, Offsets
from parinv.solvers.posterior import Posterior, Quantities

FAR = 3.0
"""An offset past this many prior sigmas marks a site that the model does not represent."""
_TOLERANCE = 0.05
"""Of their sigmas, which are for judging sites. There are many, so each must be cheap."""


def offset_table(
    offsets: Offsets, means: Floats, observations: Observations, posterior: Posterior | None
) -> pd.DataFrame:
    """Return the labels of those that any fitted value has, with `prior_sd`, `posterior` and
    `posterior_sd` in ppm. The last is empty without a `posterior`. Collective."""
    fitted = observations.role == "fit"
    seen = np.flatnonzero(observations.ranks.sum(abs(offsets.basis).T @ fitted))
    prior, variances = np.diag(offsets.covariance)[seen], np.full(len(seen), np.nan)
    if posterior is not None:
        stacked = partial(sparse.vstack, format="csr")
        own = observations.to_rows(offsets.basis, posterior.problem.rows, stacked)
        offsets = replace(offsets, basis=own)
        edges, exact = offsets.of_boundary[seen], posterior.settings.budget_tolerance
        variances[edges] = _variances(offsets, seen[edges], posterior, exact, "edges")
        variances[~edges] = _variances(offsets, seen[~edges], posterior, _TOLERANCE, "offsets")
    columns = {
        "prior_sd": np.sqrt(prior),
        "posterior": means[seen],
        "posterior_sd": np.sqrt(variances),
    }
    return offsets.labels.iloc[seen].assign(**columns)


def _variances(
    offsets: Offsets, chosen: Ints, posterior: Posterior, tolerance: float, name: str
) -> Floats:
    """The offsets' basis has this rank's rows of the problem."""
    if not len(chosen):
        return np.zeros(0)
    own, prior = offsets.basis, np.diag(offsets.covariance)

    def quantities(some: slice) -> Quantities:
        return Quantities(None, offsets.covariance[chosen[some]] @ own.T, prior[chosen[some]])

    return posterior.quantity_variances(quantities, len(chosen), tolerance, name)


def far_offsets(table: pd.DataFrame) -> list[str]:
    """Return the names that have a term far past its prior."""
    names = table.name.where(table.kind != BOUNDARY, "the " + table.name + " edge")
    return list(dict.fromkeys(names[table.posterior.abs() > FAR * table.prior_sd]))
