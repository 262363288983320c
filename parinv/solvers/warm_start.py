"""Starting a solve from the misfits that an earlier run was left with.

At the solution p = C G' R^-1 (observed - modelled) / mu. So in observation space the misfits are
all that a solution is, whatever its period and the layout of its parameters.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from parinv.arrays import Floats, Mask, Times, Words
from parinv.errors import InputError
from parinv.io.fit_table import fit_path, read_fit_table
from parinv.observations import Observations, ObservationSettings
from parinv.observations.errors.table import errors_of
from parinv.solvers.problem import Problem


@dataclass(frozen=True, eq=False)
class EarlierFit:
    """What an earlier run made of today's values. The arrays go with the table."""

    observations: Observations
    """With that run's sigmas."""
    fitted: Mask
    residuals: Floats
    """Observed less posterior, and 0 where it did not fit the value."""

    @classmethod
    def read(cls, folder: Path, observations: Observations) -> "EarlierFit":
        """They come from the table of the fit, which every method and every release writes."""
        span = observations.time[[0, -1]] if len(observations) else np.zeros(2, "datetime64[s]")
        path, fit = fit_path(folder), read_fit_table(folder, between=span)
        try:
            times = fit["time"].dt.tz_localize(None).to_numpy(dtype="datetime64[s]")
            residual = fit["observed"] - fit["posterior"] + fit.get("boundary_offset", 0)
            table = pd.DataFrame({"residual": residual, "sigma": fit["sigma"]}, dtype=float)
            table = table.set_axis(_labels(fit["site"].to_numpy(dtype=object), times))
            table = table[(fit["role"] == "fit").to_numpy()]
        except (KeyError, ValueError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path}: it is not as parinv wrote it ({error!r}). Restore it, or run that job "
                "again."
            ) from None
        residuals, sigma = table.reindex(_labels(observations.site, observations.time)).to_numpy().T
        fitted = np.isfinite(residuals) & np.isfinite(sigma) & (sigma > 0)
        weighed = replace(observations, sigma=np.where(fitted, sigma, observations.sigma))
        return cls(weighed, fitted, np.where(fitted, residuals, 0))

    def forcing(self, problem: Problem, settings: ObservationSettings) -> Floats:
        """Return this rank's part of y, for which p = C G' y is about that run's. Collective."""
        rows = problem.rows
        errors = errors_of(self.observations, self.fitted, settings, rows, problem.communicator)
        residuals = self.observations.to_rows(self.residuals, rows)
        return errors.whiten_adjoint(errors.whiten(residuals)) / problem.mu


def _labels(sites: Words, times: Times) -> pd.MultiIndex:
    """Values of one site and time, as from a tower's inlets, are told apart by their order."""
    table = pd.DataFrame({"site": sites, "time": times.astype("datetime64[s]").astype(np.int64)})
    return pd.MultiIndex.from_frame(table.assign(order=table.groupby(["site", "time"]).cumcount()))
