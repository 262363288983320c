"""A small job on monthly fields, and its solution by the textbook forms."""

import cases
import netCDF4
import numpy as np
from scipy import linalg, sparse, stats

from parinv.job.inversion import Setup, linearise
from parinv.job.twin import twin_observations
from parinv.parallel import Communicator

MU = 1.7
KEYS = {
    "period.end": "2011-07-01",
    "observations.validate": ["CGO"],
    "output.flux": "month",
    "budgets.periods": ["month"],
    "solver.bound": 1e-5,
    "uncertainty": {"budget_tolerance": 1e-5, "maps": True, "eigenvectors": 200, "probes": 8},
}
PRIORS = {"bayesian": {}, "trend": cases.TREND_COMPONENTS}


def job_of(small_job, kind, **keys):
    components = {**cases.FIELD_COMPONENTS, **PRIORS[kind]}
    prior = {"preset": "none", "mu": MU, "components": components}
    return small_job(**KEYS | {"prior": prior} | keys)


class Dense:
    """Michalak's Eqs. 3 to 5, for the monthly land flux followed by the ocean's."""

    def __init__(self, job):
        self.setup = setup = Setup.of(job, Communicator())
        observations = (
            twin_observations(setup)[0] if job.settings.twin else setup.inputs.observations
        )
        self.linear = linearise(setup, job.path.parent / "store")
        self.observations = observations = self.linear.weighed(observations)
        self.problem = problem = self.linear.problem(observations, setup)
        self.months = job.period.means(job.period.steps("month"))
        cells, units = (
            sparse.eye_array(job.grid.size, format="csr"),
            np.eye(setup.prior.runs.length),
        )
        views = [setup.prior.view(self.months, cells, [name]) for name in ("land", "ocean")]
        self.to_flux = (
            1e6 * np.hstack([view.apply(units).reshape(len(units), -1) for view in views]).T
        )
        fitted, free = problem.weights > 0, setup.prior.trend.places
        self.response, self.z = problem.response.apply(units).T[fitted], problem.mismatch[fitted]
        self.q, self.x = setup.prior.correlate(units) / setup.prior.mu, units[:, free]
        self.sigma, self.hx = 1 / problem.weights[fitted], self.response[:, free]
        self.data = self.response @ self.q @ self.response.T + np.diag(self.sigma**2)
        system = np.block([[self.data, self.hx], [self.hx.T, np.zeros((len(free),) * 2)]])
        solved = np.linalg.solve(system, np.vstack([self.response @ self.q, self.x.T]))
        gain, multipliers = solved[: len(self.z)].T, solved[len(self.z) :]
        self.mean, self.signal = gain @ self.z, np.trace(self.response @ gain)
        self.covariance = self.q - self.x @ multipliers - self.q @ self.response.T @ gain.T

    def log_likelihood(self):
        """With a trend, the density of the contrasts that it leaves alone, per unit of it."""
        contrasts = linalg.null_space(self.hx.T) if self.hx.size else np.eye(len(self.z))
        density = stats.multivariate_normal(cov=contrasts.T @ self.data @ contrasts)
        return density.logpdf(self.z @ contrasts) - np.linalg.slogdet(self.hx.T @ self.hx)[1] / 2


def monthly(path, suffix):
    with netCDF4.Dataset(path) as file:
        fields = [file[f"{name}{suffix}"][:].filled(np.nan) for name in ("land", "ocean")]
    return 1e6 * np.stack(fields, axis=-4).reshape(*fields[0].shape[:-3], -1).astype(float)
